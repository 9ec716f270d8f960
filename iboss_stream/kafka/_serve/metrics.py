"""Prometheus metrics. Those with a `partition` label cover this member only, so they add up over a group."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Iterator

from prometheus_client.core import CounterMetricFamily as Counter
from prometheus_client.core import GaugeMetricFamily as Gauge
from prometheus_client.core import Metric

from iboss_stream._data.batch import LATE, TOO_MANY_GROUPS
from iboss_stream._errors import IBOSSError
from iboss_stream.kafka._consume.health import Health
from iboss_stream.kafka._consume.skips import SkipReporter
from iboss_stream.kafka._kind import ModelKind
from iboss_stream.kafka._options import DaemonOptions
from iboss_stream.kafka._partitions.states import PartitionStates
from iboss_stream.kafka._serve.routes import Routes


class Metrics:
    def __init__(
        self,
        options: DaemonOptions,
        kind: ModelKind,
        states: PartitionStates,
        health: Health,
        skips: SkipReporter,
        routes: Routes,
    ) -> None:
        self._routes = routes
        self._options = options
        self._kind = kind
        self._states = states
        self._health = health
        self._skips = skips

    def collect(self) -> Iterator[Metric]:
        yield Gauge("iboss_healthy", "1 unless the daemon is stuck.", not self._health.problems())
        yield Counter("iboss_dead_letters_lost", "Dead letters not delivered.", self._skips.lost_letters)
        yield from self._partitions()
        yield from self._groups_and_windows()
        with contextlib.suppress(IBOSSError):  # no rows yet
            yield from self._estimate()

    def _partitions(self) -> list[Metric]:
        by = ["partition"]
        rows = Counter("iboss_rows", "Rows used.", labels=by)
        skipped = Counter("iboss_skipped", "Rows skipped.", labels=[*by, "reason"])
        filtered = Counter("iboss_filtered", "Rows that the filter left out.", labels=by)
        lag = Gauge("iboss_lag", "Committed offsets not yet read.", labels=by)
        age = Gauge("iboss_checkpoint_age_seconds", "Time since a checkpoint held all rows read.", labels=by)
        gaps = Counter("iboss_gap_offsets", "Offsets that expired or could not be read.", labels=by)
        for number, each in self._states.owned.items():
            label = [str(number)]
            with each.lock:
                rows.add_metric(label, each.model.n)
                filtered.add_metric(label, each.model.filtered)
                for reason, count in each.model.skipped.items():
                    skipped.add_metric([*label, reason], count)
            lag.add_metric(label, max(0, self._health.ends.get(number, 0) - each.offset))
            age.add_metric(label, time.monotonic() - each.saved_at)
            gaps.add_metric(label, sum(stop - start for start, stop in each.gaps))
        return [rows, skipped, filtered, lag, age, gaps]

    def _groups_and_windows(self) -> list[Metric]:
        """No label holds a key, since there may be any number of them."""
        by = ["partition"]
        late = Counter("iboss_late_rows", "Rows skipped because their windows had closed.", labels=by)
        refused = Counter(
            "iboss_refused_key_rows", "Rows skipped because there were too many keys.", labels=by
        )
        passed = Gauge("iboss_watermark_seconds", "Event time up to which windows have closed.", labels=by)
        for number, each in self._states.owned.items():
            label = [str(number)]
            skipped = each.model.skipped
            late.add_metric(label, skipped.get(LATE, 0))
            refused.add_metric(label, skipped.get(TOO_MANY_GROUPS, 0))
            if (seconds := self._kind.windowing.watermark_seconds(each.model)) is not None:
                passed.add_metric(label, seconds)
        offered = (*self._kind.windowing.metric_names, *self._kind.grouping.metric_names)
        return [family for family in (late, passed, refused) if family.name in offered]

    def _estimate(self) -> Iterator[Metric]:
        selector, groups = self._routes.overall()
        if groups is not None:
            yield Gauge("iboss_groups", "Groups, over the whole topic; in the latest window, if any.", groups)
        estimate = selector.estimate(method=self._options.method, cov=self._options.cov)
        yield Gauge("iboss_estimate_rows", "Rows behind the estimate, over the whole topic.", estimate.n)
        yield Gauge("iboss_intercept", "The adjusted intercept.", estimate.intercept)
        yield Gauge("iboss_estimate_warnings", "Warnings that the estimate carries.", len(estimate.warnings))
        for name, text, values in (
            ("iboss_coefficient", "Slope.", estimate.coef),
            ("iboss_coefficient_stderr", "Standard error of the slope.", estimate.stderr),
        ):
            family = Gauge(name, text, labels=["feature"])
            for feature, value in zip(estimate.features, values, strict=True):
                family.add_metric([feature], value)
            yield family
