"""What a state has to tell the user about its rows and columns, whatever the fit."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from iboss_stream._batches.column import NOT_NUMERIC
from iboss_stream._batches.files_read import passed_note
from iboss_stream._batches.lookalikes import lookalike_note
from iboss_stream._design.design import Design
from iboss_stream._errors import NoDataError, listing, option
from iboss_stream._state.state import State


def notes_of(state: State) -> Iterator[str]:
    if skips := state.describe(state.skips, state.n):
        yield skips
    if state.left_out:
        reasons = ", ".join(dict.fromkeys(state.left_out.values()))
        yield f"Columns not used as features ({reasons}): {listing(state.left_out, 20)}."
    if state.files.passed:
        yield passed_note(state.files.passed)
    yield from state.notes
    yield from state.label_facts.notes(state.discreet)
    if state.design is None:
        return
    yield from _order_notes(state.design, state.orders)
    for name, levels in state.design.levels.items():
        if note := lookalike_note("levels", name, levels):
            yield note


def no_data(state: State) -> NoDataError:
    """The error for a state with no usable row, which says what became of the rows that arrived."""
    reasons = [_filter_note(state), state.describe(state.skips, 0), *state.notes]
    why = " ".join(filter(None, reasons)) or "No rows have arrived."
    if NOT_NUMERIC in state.skips.by_reason():
        if state.options.formula:
            why += " In a formula, a column of text goes inside C()."
        else:
            why += f" For a column of text, use C() in a {option('formula')}, or {option('absorb')}."
    return NoDataError(f"there are no usable rows to estimate from. {why}")


def _filter_note(state: State) -> str | None:
    if not state.filtered:
        return None
    rows = state.filtered + state.skips.total + state.n
    return f"The filter {state.options.where!r:.200} left out {state.filtered:,} of {rows:,} rows."


def _order_notes(design: Design, orders: Mapping[str, tuple[str, ...]]) -> Iterator[str]:
    """For each ordered categorical column whose order the formula does not follow."""
    for name, declared in orders.items():
        levels = design.levels[name]
        in_order = tuple(level for level in declared if level in levels)
        if in_order != levels and name not in design.references:
            yield (
                f"The levels of {name!r} are sorted, so the reference is {levels[0]!r}. To keep the column's "
                f"own order, write C({name}, levels={list(in_order)!r})."
            )
