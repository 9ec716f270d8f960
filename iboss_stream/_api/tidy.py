"""The estimates of many segments as one table, with a row for each segment and term."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from iboss_stream._api.estimate import TIDY_TEXTS
from iboss_stream._api.segments import Segment
from iboss_stream._errors import IBOSSError
from iboss_stream._inference.results.tables import MEASURES, to_native
from iboss_stream._options import Cov, Method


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
    tables = [np.zeros((0, len(MEASURES)))]
    for segment in segments:
        names = ["intercept", *(segment.selector.features or ())]
        try:
            estimate = segment.selector.estimate(method, cov)
        except IBOSSError as error:  # one segment's trouble must not cost the others their answer
            tables.append(np.full((len(names), len(MEASURES)), np.nan))
            notes += [str(error)] * len(names)
            methods += [None] * len(names)
            covs += [None] * len(names)
        else:
            tables.append(estimate._table(level, anytime))
            notes += estimate._notes()
            methods += [estimate.method] * len(names)
            covs += [estimate.cov_type] * len(names)
        span = () if segment.window is None else (segment.window.start, segment.window.end)
        places += [[*span, *(segment.key or {}).values()]] * len(names)
        terms += names
        counts += [segment.selector.n] * len(names)

    # The user's key columns keep their names, and ours give way.
    by = options.get("by", [])
    by = [by] if isinstance(by, str) else by
    span_names = [_unused(name, by) for name in ("start", "end") if "window" in options]
    columns: dict[str, Any] = {
        name: _of_one_type([place[at] for place in places]) for at, name in enumerate([*span_names, *by])
    }
    own = {"term": terms, **dict(zip(MEASURES, np.vstack(tables).T.copy(), strict=True)), "n": counts}
    own |= zip(TIDY_TEXTS, (notes, methods, covs), strict=True)
    columns |= {_unused(name, by): column for name, column in own.items()}
    return to_native(columns, backend, tuple(_unused(name, by) for name in TIDY_TEXTS))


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
