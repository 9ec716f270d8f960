"""What each HTTP route answers."""

from __future__ import annotations

import json
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from aiohttp import web

from iboss_stream import Selector, Window, Windowed
from iboss_stream._api.answers import IntervalRequest, check_answerable, describe_doubts
from iboss_stream._api.predicting import Assignment, predictor
from iboss_stream._api.segments import Segment
from iboss_stream._errors import InputError, OptionError, listing
from iboss_stream.kafka._grouping import Query
from iboss_stream.kafka._kind import ModelKind
from iboss_stream.kafka._messages.envelopes import parse_json
from iboss_stream.kafka._options import DaemonOptions
from iboss_stream.kafka._partitions.finality import SentMark
from iboss_stream.kafka._partitions.states import PartitionStates
from iboss_stream.kafka._partitions.windows import Selection, edge_number
from iboss_stream.kafka._snapshot import Snapshot, coverage

_MOST_FITS_WARNED_OF = 20


class Routes:
    """One method for each path. They run on worker threads."""

    def __init__(self, options: DaemonOptions, kind: ModelKind, states: PartitionStates) -> None:
        self._options = options
        self._kind = kind
        self._states = states
        self._page: tuple[Snapshot, str] | None = None
        self._cache: _SnapshotCache | None = None

    def estimate(self, query: Query, _: bytes) -> web.Response:
        method, cov = self._method_and_cov(query, "anytime")
        anytime = _switch(query, "anytime", self._options.anytime)
        cache = self._current()
        segment = self._segment(cache, query)
        content = segment.selector.estimate(method, cov).to_dict(anytime=anytime)
        return _answer(segment, content, cache.snapshot)

    def predict(self, query: Query, body: bytes) -> web.Response:
        rows = parse_json(body)
        for index, row in enumerate(rows):
            if not isinstance(row, dict):
                raise InputError(f"row {index} of the body: {row.detail}")
        method, cov = self._method_and_cov(query, "interval", "level")
        cache = self._current()
        interval = None
        if "interval" in query or "level" in query:
            interval = IntervalRequest(_level(query), _first(query, "interval", "prediction"))
        # A window that the request names is used whatever it holds. Otherwise the model chooses.
        whole = Selection(cache.snapshot.model, None)
        model, named_window = self._selection(cache, query) if "start" in query else whole
        key = self._kind.grouping.key_in(query) or None
        result, assignments = predictor(model, method, cov, key).predict(rows, interval)

        content: dict[str, Any] = {"prediction": _finite_or_null(result.mean)}
        if interval is not None:
            lower, upper = result.bounds.T
            content |= {"lower": _finite_or_null(lower), "upper": _finite_or_null(upper)}
        if isinstance(cache.snapshot.model, Windowed):
            content["window_starts"] = _window_starts(assignments, named_window, len(rows))
        content["warnings"] = [*describe_doubts(result.doubts, len(rows)), *_fit_warnings(assignments)]
        if not assignments:  # no row has a fit, and this says why if the request's key is the cause
            return _answer(self._segment(cache, query), content, cache.snapshot)
        windows = [each.segment.window for each in assignments if each.segment.window is not None]
        newest = max(windows, key=lambda window: edge_number(window.start), default=named_window)
        first = assignments[0].segment
        segment = Segment(first.selector, first.key if key else None, self._with_finality(newest))
        return _answer(segment, content, cache.snapshot)

    def subdata(self, query: Query, _: bytes) -> web.Response:
        cache = self._current()
        segment = self._segment(cache, query)
        return _answer(segment, {"subdata": segment.selector.subdata().to_dict()}, cache.snapshot)

    def diagnostics(self, query: Query, _: bytes) -> web.Response:
        cache = self._current()
        segment = self._segment(cache, query)
        return _answer(segment, segment.selector.diagnostics().to_dict(), cache.snapshot)

    def groups(self, query: Query, _: bytes) -> web.Response:
        grouping = self._kind.grouping.require()
        _check_parameters(query, self._kind.windowing.query_parameters)
        cache = self._current()
        groups, window = self._selection(cache, query)
        found = [
            Segment(groups, grouping.by_column(key)).place() | {"n": n} for key, n in groups.sizes().items()
        ]
        return _answer(Segment(groups, None, window), {"groups": found}, cache.snapshot)

    def windows(self, query: Query, _: bytes) -> web.Response:
        snapshot = self._states.shared_snapshot()
        sizes = self._kind.windowing.sizes(snapshot.model)
        _check_parameters(query, ())
        found = []
        for start, end, n in sizes:
            window = self._with_finality(Window(start, end, None, False))
            found.append(Segment(snapshot.selector, None, window).place() | {"n": n})
        return to_json({"windows": found} | coverage(snapshot))

    def state(self, *_: object) -> web.Response:
        headers = {"Content-Disposition": f'attachment; filename="{self._options.topic}.iboss"'}
        return web.Response(body=self._states.shared_snapshot().model.to_bytes(), headers=headers)

    def report(self) -> str:
        from iboss_stream.report import render

        snapshot = self._states.shared_snapshot()
        if self._page is None or self._page[0] is not snapshot:
            self._page = (snapshot, render(snapshot.model, refresh=self._options.every))
        return self._page[1]

    def overall(self) -> tuple[Selector, int | None]:
        """What a request without a key or a start is answered from, and how many groups that merges."""
        cache = self._current()
        return cache.segment(None, ()).selector, self._kind.grouping.count(cache.selection(None).model)

    def _current(self) -> _SnapshotCache:
        snapshot = self._states.shared_snapshot()
        cache = self._cache  # a scrape may replace it meanwhile, from another thread
        if cache is None or cache.snapshot is not snapshot:
            cache = self._cache = _SnapshotCache(snapshot, self._kind)
        return cache

    def _method_and_cov(self, query: Query, *other_parameters: str) -> tuple[Any, Any]:
        kind = self._kind
        selecting = (*kind.grouping.query_parameters, *kind.windowing.query_parameters)
        _check_parameters(query, ("method", "cov", *other_parameters, *selecting))
        method = _first(query, "method", self._options.method)
        # The daemon's `cov` was chosen for its own method, and may not suit another.
        default_cov = self._options.cov if method == self._options.method else None
        cov = _first(query, "cov", default_cov)
        check_answerable(kind.template, method, cov)
        return method, cov

    def _selection(self, cache: _SnapshotCache, query: Query) -> Selection:
        model, window = cache.selection(_first(query, "start"))
        return Selection(model, self._with_finality(window))

    def _segment(self, cache: _SnapshotCache, query: Query) -> Segment:
        segment = cache.segment(_first(query, "start"), self._kind.grouping.key_in(query))
        return replace(segment, window=self._selection(cache, query).window)

    def _with_finality(self, window: Window | None) -> Window | None:
        """Only the group's mark says whether a window is final. The merged model cannot know."""
        if window is None:
            return None
        return replace(window, final=edge_number(window.end) <= SentMark.of(self._states).final)


class _SnapshotCache:
    """A snapshot's windows and groups that were asked for lately, with the fits that they have cached."""

    def __init__(self, snapshot: Snapshot, kind: ModelKind) -> None:
        # Neither function refers to `self`, so an outdated snapshot is freed at once.
        @lru_cache(8)
        def selection(start: str | None) -> Selection:
            return kind.windowing.select(snapshot.model, start)

        @lru_cache(64)
        def segment(start: str | None, key: tuple[str, ...]) -> Segment:
            return kind.grouping.select(selection(start).model, key)

        self.snapshot = snapshot
        self.selection = selection
        self.segment = segment


def to_json(content: object, status: int = 200) -> web.Response:
    text = json.dumps(content, allow_nan=False) + "\n"
    return web.Response(text=text, status=status, content_type="application/json")


def _answer(segment: Segment, content: dict[str, Any], snapshot: Snapshot) -> web.Response:
    """The content, with the group and the window that it is for, and the records that it covers."""
    return to_json(segment.place() | content | coverage(snapshot))


def _window_starts(assignments: Sequence[Assignment], named: Window | None, rows: int) -> list[Any]:
    """The start of the window that each row was predicted from, or None for a row that had no fit."""
    starts = np.full(rows, None)
    for each in assignments:
        starts[each.rows] = replace(each.segment, window=each.segment.window or named).place()["start"]
    return list(starts)


def _fit_warnings(assignments: Sequence[Assignment]) -> list[str]:
    """Those of the fits that were used. One that is not common to all of them says whose it is."""
    shown = assignments[:_MOST_FITS_WARNED_OF]
    labels = defaultdict(list)
    for each in shown:
        for warning in each.estimate.warnings:
            labels[warning].append(each.segment.label)
    warnings = [
        warning if len(whose) == len(assignments) else f"{'; '.join(whose)}: {warning}"
        for warning, whose in labels.items()
    ]
    if len(assignments) > len(shown):
        warnings.append(
            f"{len(assignments) - len(shown):,} more fits were used; /estimate has their warnings."
        )
    return warnings


def _check_parameters(query: Query, known: Sequence[str]) -> None:
    if unknown := sorted(set(query).difference(known)):
        raise OptionError(f"unknown query parameter {listing(unknown)}; there are {listing(known) or 'none'}")


def _first(query: Query, name: str, default: str | None = None) -> Any:
    return query[name][0] if name in query else default


def _switch(query: Query, name: str, default: bool) -> bool:
    if name not in query:
        return default
    text = _first(query, name)
    if text.lower() not in ("true", "1", "false", "0"):
        raise OptionError(f"{name} must be true or false, not {text!r}")
    return text.lower() in ("true", "1")


def _level(query: Query) -> float:
    text = _first(query, "level", "0.95")
    try:
        return float(text)
    except ValueError:
        raise OptionError(f"level must be a number such as 0.95, not {text!r}") from None


def _finite_or_null(values: Any) -> list[float | None]:
    return [value if math.isfinite(value) else None for value in values.tolist()]
