"""The estimates of many segments as one table, with a row for each segment and term."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from iboss_stream._api.answers import REFINED, default_tables_of
from iboss_stream._api.base import state_of
from iboss_stream._api.estimate import TIDY_TEXTS
from iboss_stream._api.segments import Segment
from iboss_stream._api.selector import Selector
from iboss_stream._errors import IBOSSError
from iboss_stream._inference.results.tables import MEASURES, to_native
from iboss_stream._options import Cov, Method

_MOST_STACKED = 256  # more would save little, and a window's merged panes are held until it is solved
_MOST_CELLS = 2**17  # in one block's matrix of each fit in a stack


class _Answer(NamedTuple):
    """One segment's part of the table: a row and a note for each term."""

    table: np.ndarray
    notes: Sequence[str | None]
    method: str | None
    cov_type: str | None


def tidy_frame(
    segments: Iterable[Segment],
    options: Mapping[str, Any],
    method: Method | None,
    cov: Cov | None,
    level: float = 0.95,
    backend: Any = "polars",
    anytime: bool = False,
) -> Any:
    """`options` are those of the segments' model. They decide the columns, also of an empty table."""
    places: list[list[Any]] = []
    terms: list[str] = []
    counts: list[int] = []
    notes: list[str | None] = []
    methods: list[str | None] = []
    covs: list[str | None] = []
    targets: list[str | None] = []
    tables = [np.zeros((0, len(MEASURES)))]
    for segment, found in _answered(iter(segments), method, cov, level, anytime):
        state = state_of(segment.selector)
        shown = slice(0 if state.design is None or state.roles.design.has_intercept else 1, None)
        rows = len(found.table[shown])
        span = () if segment.window is None else (segment.window.start, segment.window.end)
        places += [[*span, *(segment.key or {}).values()]] * rows
        terms += ["intercept", *(segment.selector.features or ())][shown]
        counts += [segment.selector.n] * rows
        tables.append(found.table[shown])
        notes += found.notes[shown]
        methods += [found.method] * rows
        covs += [found.cov_type] * rows
        targets += [segment.selector.target] * rows

    # The user's key columns keep their names, and ours give way.
    by = options.get("by", [])
    by = [by] if isinstance(by, str) else by
    span_names = [_unused(name, by) for name in ("start", "end") if "window" in options]
    columns: dict[str, Any] = {
        name: _of_one_type([place[at] for place in places]) for at, name in enumerate([*span_names, *by])
    }
    own = {"term": terms, **dict(zip(MEASURES, np.vstack(tables).T.copy(), strict=True)), "n": counts}
    own |= zip(TIDY_TEXTS, (notes, methods, covs, targets), strict=True)
    columns |= {_unused(name, by): column for name, column in own.items()}
    return to_native(columns, backend, tuple(_unused(name, by) for name in TIDY_TEXTS))


def _answered(
    segments: Iterator[Segment], method: Method | None, cov: Cov | None, level: float, anytime: bool
) -> Iterator[tuple[Segment, _Answer]]:
    """Default fits are solved in stacks, but for the odd ones."""
    is_default = method in (None, REFINED.name) and cov is None
    for first in segments:
        width = len(first.selector.features or ()) + 1
        size = min(_MOST_STACKED, _MOST_CELLS // width**2) if is_default else 1
        some = [first, *itertools.islice(segments, max(size - 1, 0))]
        states = [state_of(segment.selector) for segment in some]
        stacked: dict[int, tuple[str, np.ndarray]] = {}
        for target in {segment.target for segment in some} if len(some) > 1 else ():
            places = [at for at, segment in enumerate(some) if segment.target == target]
            found = default_tables_of([states[at] for at in places], level, anytime)
            stacked |= {places[at]: answer for at, answer in found.items()}
        for at, segment in enumerate(some):
            if at in stacked:
                cov_type, table = stacked[at]
                yield segment, _Answer(table, [None] * width, REFINED.name, cov_type)
            else:
                yield segment, _alone(segment.selector, method, cov, level, anytime)


def _alone(
    selector: Selector, method: Method | None, cov: Cov | None, level: float, anytime: bool
) -> _Answer:
    try:
        estimate = selector.estimate(method, cov)
    except IBOSSError as error:  # one segment's trouble must not cost the others their answer
        rows = len(selector.features or ()) + 1
        return _Answer(np.full((rows, len(MEASURES)), np.nan), [str(error)] * rows, None, None)
    return _Answer(estimate._table(level, anytime), estimate._notes(), estimate.method, estimate.cov_type)


def _of_one_type(cells: list[Any]) -> list[Any]:
    """A frame's column has one type, though the data's keys need not have."""
    kinds = set(map(type, cells))
    if kinds == {int, float}:
        return list(map(float, cells))
    return cells if len(kinds) < 2 else list(map(str, cells))


def _unused(name: str, taken: Sequence[str]) -> str:
    while name in taken:
        name += "_"
    return name
