"""Which single rows may wait in a buffer, and which must go to the state at once."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from iboss_stream._batches.batch import Columns
from iboss_stream._batches.cells import to_label
from iboss_stream._design.design import Design
from iboss_stream._design.label_facts import GAP_WORDS, LabelFacts
from iboss_stream._state.state import State


def screen_of(state: State) -> Callable[[Sequence[Any]], bool] | None:
    """A test of whether a row of cells may wait in a buffer, or None if every row may.

    A row may not if it could raise or change the columns, since that would then happen too late.
    """
    design = state.design
    columns = state.columns
    if state.undated:  # they would only wait there instead
        return lambda cells: True
    if design is None or state.store.may_refuse or (state.time_reader and not state.n):
        return _never
    if state.options.on_invalid == "raise":
        is_plain = columns == Columns(design.columns, design.response)
        return _within_bounds(design) if is_plain else _never
    screens = [_has_known_levels(design, columns, state.label_facts)] if design.discovers else []
    if (rule := state.options.time_rule).needs_zones:
        names = [*(name for name in columns.numbers if name != columns.target), *columns.labels]
        places = [at for at, name in enumerate(names) if name in state.time_columns]
        screens.append(lambda cells: not any(rule.lacks_zone(cells[at]) for at in places))
    return (lambda cells: all(screen(cells) for screen in screens)) if screens else None


def _never(cells: Sequence[Any]) -> bool:
    return False


def _within_bounds(design: Design) -> Callable[[Sequence[Any]], bool]:
    spans = design.bounds.T.tolist()
    return lambda cells: all(
        isinstance(x, float | int) and low <= x <= high for x, (low, high) in zip(cells, spans, strict=True)
    )


def _has_known_levels(design: Design, columns: Columns, facts: LabelFacts) -> Callable[[Sequence[Any]], bool]:
    first_label = len(columns.numbers) - 1  # in a row of cells, labels stand just before the target
    known = [
        (
            first_label + columns.labels.index(name),
            {*each, None, *(GAP_WORDS if facts.numeric.get(name) else ())},
        )
        for name, each in design.levels.items()
    ]
    return lambda cells: all(to_label(cells[at]) in levels for at, levels in known)
