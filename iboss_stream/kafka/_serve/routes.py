"""What each HTTP route answers."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from iboss_stream import Selector, Window, Windowed
from iboss_stream._api.answers import IntervalRequest, check_answerable, describe_doubts
from iboss_stream._api.base import asking
from iboss_stream._api.predicting import Assignment, predictor
from iboss_stream._api.segments import Segment
from iboss_stream._design.formula import parse
from iboss_stream._errors import IBOSSError, InputError, OptionError, listing
from iboss_stream.kafka._messages.envelopes import parse_json
from iboss_stream.kafka._partitions.finality import SentMark
from iboss_stream.kafka._partitions.states import PartitionStates
from iboss_stream.kafka._partitions.windows import edge_number
from iboss_stream.kafka._serve.view import NotFoundError, View, by_column, key_columns
from iboss_stream.kafka._snapshot import coverage

Query = Any
"""The parameters in a URL, as aiohttp holds them: `get` gives the first of a name, and `getall` each."""

_MAX_FITS_WARNED_OF = 20
_MAX_TERMS = 5000  # a few characters can expand to so many more that a request would take seconds
_SWITCH = {"true": True, "1": True, "false": False, "0": False}


class Routes:
    """A method for each path that answers in JSON. They run on worker threads."""

    def __init__(self, states: PartitionStates) -> None:
        self._states = states
        self._key_columns = key_columns(states.template)
        self._has_windows = isinstance(states.template, Windowed)
        self._view: View | None = None

    def view(self) -> View:
        snapshot = self._states.shared_snapshot()
        view = self._view  # a scrape may replace it meanwhile, from another thread
        if view is None or view.snapshot is not snapshot:
            view = self._view = View(snapshot)
        return view

    def estimate(self, query: Query) -> dict[str, Any]:
        method, cov = self._method_and_cov(query, "anytime")
        anytime = _SWITCH.get(query.get("anytime", str(bool(self._states.options.anytime))).lower())
        if anytime is None:
            raise OptionError(f"anytime must be true or false, not {query['anytime']!r}")
        return self._about(query, lambda selector: selector.estimate(method, cov).to_dict(anytime=anytime))

    def predict(self, query: Query, body: bytes) -> dict[str, Any]:
        rows = parse_json(body)
        for index, row in enumerate(rows):
            if not isinstance(row, dict):
                raise InputError(f"row {index} of the body: {row.detail}")
        method, cov = self._method_and_cov(query, "interval", "level")
        interval = _interval(query)
        view = self.view()
        # A window that the request names is used whatever it holds. Otherwise the model chooses.
        named = view.window(query["start"]) if "start" in query else Segment(view.snapshot.selector)
        key = self._key(query) or None
        result, assignments = predictor(_asked(named.selector, query), method, cov, key).predict(
            rows, interval
        )

        content: dict[str, Any] = {"prediction": _finite_or_null(result.mean)}
        if interval is not None:
            lower, upper = result.bounds.T
            content |= {"lower": _finite_or_null(lower), "upper": _finite_or_null(upper)}
        if self._has_windows:
            content["window_starts"] = _window_starts(assignments, named.window, len(rows))
        content["warnings"] = [*describe_doubts(result.doubts, len(rows)), *_fit_warnings(assignments)]

        if not assignments:  # no row has a fit, and this says why if the request's key is the cause
            return self._answer(view, view.segment(query.get("start"), key or ()), content)
        windows = [each.segment.window for each in assignments if each.segment.window is not None]
        newest = max(windows, key=lambda window: edge_number(window.start), default=named.window)
        first = assignments[0].segment
        return self._answer(view, Segment(first.selector, first.key if key else None, newest), content)

    def subdata(self, query: Query) -> dict[str, Any]:
        return self._about(query, lambda selector: {"subdata": selector.subdata().to_dict()})

    def diagnostics(self, query: Query) -> dict[str, Any]:
        return self._about(query, lambda selector: selector.diagnostics().to_dict())

    def groups(self, query: Query) -> dict[str, Any]:
        if not self._key_columns:
            raise NotFoundError("this daemon's model has no groups")
        _check_parameters(query, ["start"] if self._has_windows else [])
        view = self.view()
        whole = view.window(query.get("start"))
        groups: Any = whole.selector
        found = [
            Segment(groups, by_column(self._key_columns, key)).place() | {"n": n}
            for key, n in groups.sizes().items()
        ]
        return self._answer(view, whole, {"groups": found})

    def windows(self, query: Query) -> dict[str, Any]:
        if not self._has_windows:
            raise NotFoundError("this daemon's model has no windows")
        _check_parameters(query, [])
        snapshot = self._states.shared_snapshot()
        found = [
            self._place(Segment(snapshot.selector, None, Window(start, end, None, False))) | {"n": n}
            for start, end, n in snapshot.selector.sizes()
        ]
        return {"windows": found} | coverage(snapshot)

    def _method_and_cov(self, query: Query, *other_parameters: str) -> tuple[Any, Any]:
        selecting = {"key": self._key_columns, "start": self._has_windows}
        _check_parameters(
            query,
            ["method", "cov", "target", "formula", *other_parameters, *filter(selecting.get, selecting)],
        )
        options = self._states.options
        method = query.get("method", options.method)
        cov = query.get("cov", options.cov)
        try:
            check_answerable(self._states.template, method, cov)
        except IBOSSError:
            # The daemon's `cov` was chosen for its own method, and may not suit another.
            cov = query.get("cov")
            check_answerable(self._states.template, method, cov)
        return method, cov

    def _key(self, query: Query) -> tuple[str, ...]:
        key = tuple(query.getall("key", ()) if self._key_columns else ())
        if key and len(key) != len(self._key_columns):
            raise OptionError(f"give key once for each of {listing(self._key_columns)}, in that order")
        return key

    def _about(self, query: Query, content: Callable[[Selector], dict[str, Any]]) -> dict[str, Any]:
        """The answer for the group and the window that the request names."""
        view = self.view()
        segment = view.segment(query.get("start"), self._key(query))
        return self._answer(view, segment, content(_asked(segment.selector, query)))

    def _answer(self, view: View, segment: Segment, content: dict[str, Any]) -> dict[str, Any]:
        """The content, with the group and the window that it is for, and the records that it covers."""
        return self._place(segment) | content | coverage(view.snapshot)

    def _place(self, segment: Segment) -> dict[str, Any]:
        place = segment.place()
        if segment.window is not None:  # only the group's mark knows this, and the merged model cannot
            place["final"] = edge_number(segment.window.end) <= SentMark.of(self._states).final
        return place


def _asked(model: Any, query: Query) -> Any:
    """A formula is only text here: its terms are looked up among the columns kept."""
    if "formula" in query:
        parse(query["formula"], _MAX_TERMS)
    return asking(model, query.get("target"), query.get("formula"))


def _window_starts(assignments: Sequence[Assignment], named: Window | None, rows: int) -> list[Any]:
    """The start of the window that each row was predicted from, or None for a row that had no fit."""
    starts = np.full(rows, None)
    for each in assignments:
        starts[each.rows] = replace(each.segment, window=each.segment.window or named).place()["start"]
    return list(starts)


def _fit_warnings(assignments: Sequence[Assignment]) -> list[str]:
    """Those of the fits that were used. One that is not common to all of them says whose it is."""
    shown = assignments[:_MAX_FITS_WARNED_OF]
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


def _interval(query: Query) -> IntervalRequest | None:
    if "interval" not in query and "level" not in query:
        return None
    try:
        level = float(query.get("level", 0.95))
    except ValueError:
        raise OptionError(f"level must be a number such as 0.95, not {query['level']!r}") from None
    return IntervalRequest(level, query.get("interval", "prediction"))


def _finite_or_null(values: Any) -> list[float | None]:
    return [value if math.isfinite(value) else None for value in values.tolist()]
