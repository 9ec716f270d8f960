"""Prometheus metrics. Those with a `partition` label cover this member only, so they add up over a group."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Iterable, Iterator
from datetime import datetime
from types import SimpleNamespace
from typing import Any

import prometheus_client
from prometheus_client.core import CounterMetricFamily as Counter
from prometheus_client.core import GaugeMetricFamily as Gauge
from prometheus_client.core import Metric

from iboss_stream import Grouped, Windowed
from iboss_stream._api.segments import segments
from iboss_stream._api.tidy import largest_slices
from iboss_stream._batches.batch import LATE, TOO_MANY_GROUPS
from iboss_stream._errors import IBOSSError
from iboss_stream.kafka._consume.health import Health
from iboss_stream.kafka._partitions.partition import Partition
from iboss_stream.kafka._partitions.states import PartitionStates
from iboss_stream.kafka._serve.routes import Routes
from iboss_stream.kafka._serve.view import View, key_columns

_BY_PARTITION = {
    "iboss_rows": (Counter, "Rows used."),
    "iboss_filtered": (Counter, "Rows that the filter left out."),
    "iboss_lag": (Gauge, "Committed offsets not yet read."),
    "iboss_checkpoint_age_seconds": (Gauge, "Time since a checkpoint held all rows read."),
    "iboss_gap_offsets": (Counter, "Offsets that expired or could not be read."),
    "iboss_late_rows": (Counter, "Rows skipped because their windows had closed."),
    "iboss_watermark_seconds": (Gauge, "Event time up to which windows have closed."),
    "iboss_refused_key_rows": (Counter, "Rows skipped because there were too many keys."),
}
# There may be any number of groups, and Prometheus keeps a series for each set of labels.
_MOST_GROUPS = 100
_MOST_GROUP_SLOPES = 2000


def scrape(states: PartitionStates, health: Health, routes: Routes) -> bytes:
    metrics = [
        Gauge("iboss_healthy", "1 unless the daemon is stuck.", not health.problems()),
        Counter("iboss_dead_letters_lost", "Dead letters not delivered.", health.skips.letters.lost),
        *_of_partitions(states, health),
    ]
    with contextlib.suppress(IBOSSError):  # no rows yet
        metrics += _of_estimate(states, routes.view())
    registry: Any = SimpleNamespace(collect=lambda: metrics)
    return prometheus_client.generate_latest(registry)


def _of_partitions(states: PartitionStates, health: Health) -> Iterable[Metric]:
    families = {name: kind(name, text, labels=["partition"]) for name, (kind, text) in _BY_PARTITION.items()}
    skipped = Counter("iboss_skipped", "Rows skipped.", labels=["partition", "reason"])
    for number, each in states.owned.items():
        with each.lock:
            for name, value in _values(each, health.ends.get(number, 0)).items():
                families[name].add_metric([str(number)], value)
            for reason, count in each.model.skipped.items():
                skipped.add_metric([str(number), reason], count)
    return [*(family for family in families.values() if family.samples), skipped]


def _values(partition: Partition, end: int) -> dict[str, float]:
    """Those of `_BY_PARTITION` that apply to its model."""
    model = partition.model
    values = {
        "iboss_rows": model.n,
        "iboss_filtered": model.filtered,
        "iboss_lag": max(0, end - partition.offset),
        "iboss_checkpoint_age_seconds": time.monotonic() - partition.saved_at,
        "iboss_gap_offsets": sum(stop - start for start, stop in partition.gaps),
    }
    if key_columns(model):
        values["iboss_refused_key_rows"] = model.skipped.get(TOO_MANY_GROUPS, 0)
    if isinstance(model, Windowed):
        values["iboss_late_rows"] = model.skipped.get(LATE, 0)
        if isinstance(model.watermark, datetime):
            values["iboss_watermark_seconds"] = model.watermark.timestamp()
    return values


def _of_estimate(states: PartitionStates, view: View) -> Iterator[Metric]:
    """Of what a request without a key or a start is answered from."""
    if isinstance(groups := view.window(None).selector, Grouped):
        yield from _of_groups(states, groups)
    selector = view.segment(None, ()).selector
    by_target = ["target"] if len(selector.targets) > 1 else []
    intercept = Gauge("iboss_intercept", "The intercept.", labels=by_target)
    warnings = Gauge("iboss_estimate_warnings", "Warnings that the estimate carries.", labels=by_target)
    slopes = Gauge("iboss_coefficient", "Slope.", labels=["feature", *by_target])
    errors = Gauge("iboss_coefficient_stderr", "Standard error of the slope.", labels=["feature", *by_target])
    for segment in segments(selector):
        estimate = segment.selector.estimate(states.options.method, states.options.cov)
        target = [estimate.target] if by_target else []
        intercept.add_metric(target, estimate.intercept)
        warnings.add_metric(target, len(estimate.warnings))
        for feature, slope, stderr in zip(estimate.features, estimate.coef, estimate.stderr, strict=True):
            slopes.add_metric([feature, *target], slope)
            errors.add_metric([feature, *target], stderr)
    yield Gauge("iboss_estimate_rows", "Rows behind the estimate, over the whole topic.", selector.n)
    yield from (intercept, warnings, slopes, errors)


def _of_groups(states: PartitionStates, groups: Grouped) -> Iterable[Metric]:
    # A column's name is any text, so it cannot name a label.
    by_key = ["key", *(f"key{at + 1}" for at in range(1, len(key_columns(groups))))]
    targets = groups.targets
    features = groups.features or []
    labels = [*by_key, "feature", "target"] if len(targets) > 1 else [*by_key, "feature"]
    count = Gauge("iboss_groups", "Groups, over the whole topic; in the latest window, if any.", len(groups))
    rows = Gauge("iboss_group_rows", "Rows of one of the largest groups.", labels=by_key)
    slopes = Gauge("iboss_group_coefficient", "Slope in one of the largest groups.", labels=labels)
    errors = Gauge("iboss_group_coefficient_stderr", "Standard error of that slope.", labels=labels)
    most = min(_MOST_GROUPS, _MOST_GROUP_SLOPES // max(len(features) * len(targets), 1))
    for group in largest_slices(groups, most, states.options.method, states.options.cov):
        key = [
            cell.encode(errors="backslashreplace").decode() for cell in group.key
        ]  # JSON has lone surrogates
        rows.add_metric(key, group.n)
        for target, table in zip(targets, group.table, strict=True):
            for feature, (slope, stderr, *_) in zip(features, table[1:], strict=True):
                values = [*key, feature, target][: len(labels)]
                slopes.add_metric(values, slope)
                errors.add_metric(values, stderr)
    return count, rows, slopes, errors
