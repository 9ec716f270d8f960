"""Why rows were skipped: found for each batch, and counted over the stream."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from iboss_stream._batches import batch as reasons
from iboss_stream._batches.batch import Batch
from iboss_stream._batches.column import AMBIGUOUS, NOT_NUMERIC, Fault, LazyValues

_MAX_BLAMED = 3  # the largest tallies that a description always names
_PHRASES = {
    reasons.MISSING: "a missing value",
    reasons.INFINITE: "an infinite value",
    NOT_NUMERIC: "a value that is not a number",
    AMBIGUOUS: "a number whose decimal mark is in doubt",
    reasons.OUT_OF_BOUNDS: "a value out of bounds",
    reasons.NO_ZONE: "a time that names no zone",
    reasons.MIXED_DATES: "a date with its day and month in another order than the earlier ones",
    reasons.MALFORMED: "a malformed record",
    reasons.UNKNOWN_LEVEL: "a level that was not declared",
    reasons.UNDEFINED: "an undefined term",
    reasons.LATE: "a late time",
    reasons.TOO_MANY_GROUPS: "a key past the limit of groups",
    reasons.TOO_MANY_PANES: "a time past the limit of panes",
    reasons.TOO_MANY_CELLS: "levels past the limit of absorbed cells",
    reasons.OUT_OF_MEMORY: "the limit of memory",
    "tombstone": "a message without a value",
    "cdc_update": "a change event that updates a row",
    "cdc_delete": "a change event that deletes rows",
}


class Skip(NamedTuple):
    """One skipped row, as `update` passes it to `on_skip`.

    Attributes
    ----------
    row
        Its index in the batch.
    reason
        The key under which `skipped` counts it.
    column
        The column at fault, or None if it is the whole record.
    value
        What stood in the cell, or what is wrong with the record.
    """

    row: int
    reason: str
    column: str | None
    value: object


Skip.__module__ = "iboss_stream"  # so that a pickle names the public path


class Bounded(NamedTuple):
    """A numeric column, with its lowest and its highest valid value."""

    name: str | None
    cells: np.ndarray
    low: float
    high: float


def explain(batch: Batch, rows: np.ndarray, columns: Iterable[Bounded]) -> list[Fault]:
    """Give each invalid row among `rows` exactly one fault: the reader's, or else its first bad cell."""
    faults = []
    if batch.faults:
        unexplained = np.zeros(batch.size, bool)
        unexplained[rows] = True
        for fault in batch.faults:
            if own := fault.among(unexplained):
                faults.append(own)
                unexplained[own.rows] = False
        rows = rows[unexplained[rows]]

    # `rows` now shrinks to those that no column so far has explained.
    for name, column, low, high in columns:
        if not len(rows):
            break
        cells = np.asarray(column[rows], np.float64)
        good = (cells >= low) & (cells <= high)
        if good.all():
            continue
        kinds = {
            reasons.MISSING: np.isnan(cells),
            reasons.INFINITE: np.isinf(cells),
            reasons.OUT_OF_BOUNDS: np.isfinite(cells) & ~good,
        }
        for reason, hit in kinds.items():
            if hit.any():
                values = cells[hit]
                faults.append(Fault(reason, name, rows[hit], LazyValues(np.arange(len(values)), values.item)))
        rows = rows[good]
    return faults


def find_faults(batch: Batch, columns: Sequence[Bounded]) -> list[Fault]:
    """`explain` for all the rows of a batch."""
    good = np.ones(batch.size, bool)
    for _, cells, low, high in columns:
        good &= (cells >= low) & (cells <= high)
    for fault in batch.faults:
        good[fault.rows] = False
    return explain(batch, np.flatnonzero(~good), columns)


def each_skip(faults: Iterable[Fault]) -> Iterator[Skip]:
    """The rows of all faults, in the order of the batch."""
    skips = [
        Skip(row, fault.reason, fault.column, value)
        for fault in faults
        for row, value in zip(fault.rows.tolist(), fault.values, strict=True)
    ]
    return iter(sorted(skips, key=lambda skip: skip.row))


def _what(reason: str, column: str | None) -> str:
    phrase = _PHRASES.get(reason, f"the fault {reason!r}")
    return phrase if column is None else f"{phrase} in {column!r}"


def _example(fault: Fault, place: Callable[[int], str], at: int = 0) -> str:
    value = fault.values[at]
    shown = "" if fault.reason == reasons.MISSING or value is None else f": {value!r:.120}"
    return f"{place(int(fault.rows[at]))}{shown}"


def describe_first(faults: Iterable[Fault], place: Callable[[int], str]) -> str:
    fault = min(faults, key=lambda fault: fault.rows[0])
    return f"{_what(fault.reason, fault.column)} at {_example(fault, place)}"


@dataclass(frozen=True)
class Tally:
    """The rows skipped for one reason in one column."""

    reason: str
    column: str | None
    count: int
    first: str
    """Where the first of them stood, and after a colon, what it held."""


@dataclass(frozen=True)
class SkipCounts:
    """Skipped rows by reason and column, each kind with the place of its first."""

    tallies: tuple[Tally, ...] = ()

    def plus(self, tallies: Iterable[Tally]) -> SkipCounts:
        kinds = {(tally.reason, tally.column): tally for tally in self.tallies}
        for tally in tallies:
            key = (tally.reason, tally.column)
            known = kinds.get(key)
            kinds[key] = Tally(*key, known.count + tally.count, known.first) if known else tally
        return SkipCounts(tuple(kinds.values()))

    def with_faults(self, faults: Iterable[Fault], place: Callable[[int], str]) -> SkipCounts:
        counts = self
        for fault in sorted(faults, key=lambda fault: fault.rows[0]):
            counts = counts.with_rows(fault, 0, len(fault.rows), place)
        return counts

    @property
    def total(self) -> int:
        return sum(tally.count for tally in self.tallies)

    def with_rows(self, fault: Fault, at: int, count: int, place: Callable[[int], str]) -> SkipCounts:
        """With `count` of a fault's rows, the first of which is its entry `at`."""
        # Finding a row's place can be slow, so it is done only for the first of its kind.
        is_known = any(
            tally.column == fault.column and tally.reason == fault.reason for tally in self.tallies
        )
        return self.plus(
            [Tally(fault.reason, fault.column, count, "" if is_known else _example(fault, place, at))]
        )

    def without_cells(self) -> SkipCounts:
        return SkipCounts(tuple(replace(each, first=each.first.partition(": ")[0]) for each in self.tallies))

    def by_reason(self) -> dict[str, int]:
        found = sorted({tally.reason for tally in self.tallies})
        return {reason: sum(t.count for t in self.tallies if t.reason == reason) for reason in found}

    def describe(self, used: int) -> str | None:
        """One sentence that names the columns most to blame, and at least one for every reason."""
        if not self.tallies:
            return None
        ranked = sorted(self.tallies, key=lambda tally: -tally.count)
        # Going backwards, the largest tally of each reason is written last.
        leaders = {tally.reason: tally for tally in reversed(ranked)}.values()
        named = [tally for rank, tally in enumerate(ranked) if rank < _MAX_BLAMED or tally in leaders]
        skipped = self.total
        parts = [f"{t.count:,} for {_what(t.reason, t.column)} (first at {t.first})" for t in named]
        if rest := skipped - sum(tally.count for tally in named):
            parts.append(f"{rest:,} for other columns")
        total = skipped + used
        return f"Skipped {skipped:,} of {total:,} rows ({100 * skipped / total:.3g}%): {'; '.join(parts)}."
