"""Rows of totals. Left in, a total would be the most extreme row of all.

A row is skipped if it has a total's label and every column in use adds up, or if they add up exactly and it
is so large that it needs no label. Where only part of that holds, reading stops, and the user must say.
"""

from __future__ import annotations

import functools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from iboss_stream._errors import InputError, option
from iboss_stream._jit import kernel
from iboss_stream._read.files.columns import Choice
from iboss_stream._read.files.part import Rows

_LABEL = re.compile(
    r"(?:(?P<total>(?:sub-? ?|[^,]+ )?tota(?:ls?|le|al)|sum(?:m[ae])?|(?:ins)?gesamt(?:summe)?|all)"
    r"|average|avg|mean|median|min(?:imum)?|max(?:imum)?|count|st\w*\.? ?dev)(?: \(.*\))?:?"
)
_ROUNDING = 0.01  # the most by which a total may differ from the sum of rounded cells, as a share of it
_FOOT_ROWS = 4  # a total, and the statistics below it
_SEARCHED_ROWS = 10_000
"""So many rows below the top or a total are all searched. Further down, a total would stand out."""
_STANDS_OUT = 2.2  # times the largest ordinary value of a column
_WINDOW_ROWS = 1024
_MAX_COLUMNS = 8  # so many tell a total as well as all would
_MAX_SUBTOTALS = 32  # that a total may span, unless it goes back to the top


class _Row(NamedTuple):
    rows: Rows
    at: int
    values: np.ndarray

    def label(self, above: int = 0) -> re.Match[str] | None:
        row = self.rows.cells_of(self.at - above)
        cells = (cell for cell in (row.values() if isinstance(row, dict) else row) if isinstance(cell, str))
        return next(filter(None, (_LABEL.fullmatch(cell.strip().lower()) for cell in cells)), None)

    def is_level(self, label: str) -> bool:
        """Whether one of the ten rows above has the same label, and is an ordinary row."""
        steps = (above for above in range(1, min(self.at, 10) + 1) if self.at - above not in self.rows.broken)
        return any(other and other[0] == label for other in map(self.label, steps))


class Totals:
    def __init__(self, names: Sequence[str], choice: Choice, locate: Callable[[int], str]) -> None:
        self._names = names[-_MAX_COLUMNS:]
        self._skips_doubts = choice.options.totals is True
        self._is_predicting = choice.is_predicting  # a total does the other predictions no harm
        self._locate = locate
        # Of the ordinary rows so far:
        self._count = 0
        self._sums = np.zeros(len(self._names))
        self._largest = np.zeros(len(self._names))  # among those that were searched
        self._starts = [self._sums]
        """The sums at the top and at each of the latest totals: a total goes back to one of those."""
        self._count_at_total = 0
        self._first: _Row | None = None
        """A first row with a total's label, which only the end of the table can judge."""
        self._foot: tuple[_Row, int] | None = None
        """A row that is in doubt if it turns out to be in the foot, and the rows above it."""

    def marked(self, parts: Iterator[Rows], most_held: int) -> Iterator[Rows]:
        """The same parts, with their totals among the broken rows. Some wait for a first row's verdict."""
        held: list[Rows] = []
        seen = 0
        for seen, rows in enumerate(parts, 1):
            self._search(rows)
            held.append(rows)
            if self._first and seen == most_held + 1 and not self._skips_doubts:
                del self._first.rows.broken[self._first.at]  # it is used for now
            if not self._first or seen > most_held:
                yield from held
                held = []
        if self._foot and self._count - self._foot[1] <= _FOOT_ROWS:
            self._doubt(self._foot[0], "may be the total of the rows above")
        if first := self._first:
            some, every = self._adds_up(first.values)
            is_total = (held and every) or (some and self._doubt(first, "may be the total of the rows below"))
            if held and not is_total:
                del first.rows.broken[first.at]
        yield from held

    @np.errstate(all="ignore")
    def _search(self, rows: Rows) -> None:
        columns = [rows.numbers[name].values for name in self._names]
        foot = len(rows.lines) - _FOOT_ROWS
        at = 0
        while at < len(rows.lines):
            if at < foot and self._count - self._count_at_total > _SEARCHED_ROWS:
                at += self._pass_over([column[at:foot] for column in columns])
            window = np.array([column[at : at + _WINDOW_ROWS] for column in columns], np.float64)
            at = self._search_window(window, rows, at)

    def _pass_over(self, columns: list[np.ndarray]) -> int:
        """Add the rows before the first that stands out. Returns how many they are."""
        sums, largest = np.array([_sum_and_largest(column) for column in columns]).T
        limits = _STANDS_OUT * self._largest
        count = len(columns[0])
        if (largest > limits).any():
            sizes = np.nan_to_num(np.abs(columns), posinf=0)
            count = int(np.argmax((sizes > limits[:, None]).any(axis=0)))
            sums = np.array([_sum_and_largest(column[:count])[0] for column in columns])
        self._sums = self._sums + sums
        self._count += count
        return count

    def _search_window(self, window: np.ndarray, rows: Rows, start: int) -> int:
        """Judge rows up to the first that is no ordinary one. Returns the place of the next in `rows`."""
        known = np.isfinite(window)
        places = np.flatnonzero(known.any(axis=0))
        table = np.where(known, window, 0).take(places, axis=1)
        above = self._sums[:, None] + np.cumsum(table, axis=1) - table

        # Labels are slow to look up, so the numbers choose the suspects.
        is_sum = _is_near(table, above) | _is_near(table, above - self._starts[-1][:, None])
        suspects = (is_sum & (table != 0)).any(axis=0)
        suspects[:1] |= self._count == self._count_at_total
        foot = np.searchsorted(start + places, len(rows.lines) - _FOOT_ROWS)
        suspects[foot:] |= _is_large(window[:, places[foot:]], above[:, foot:])

        done = 0
        for at in np.flatnonzero(suspects).tolist():
            self._add(table[:, done:at])
            done = at
            row = _Row(rows, start + int(places[at]), window[:, places[at]])
            if self._is_total(row):
                rows.broken[row.at] = "a row of totals"
                self._starts[1:] = [*self._starts[1:][-_MAX_SUBTOTALS:], self._sums]
                self._count_at_total = self._count
                return row.at + 1
        self._add(table[:, done:])
        return start + window.shape[1]

    def _add(self, table: np.ndarray) -> None:
        self._count += table.shape[1]
        self._sums = self._sums + table.sum(axis=1)
        self._largest = np.maximum(self._largest, np.abs(table).max(axis=1, initial=0))

    def _is_total(self, row: _Row) -> bool:
        label = row.label()
        if label is None:
            return self._count > 2 and not self._is_predicting and self._is_unlabelled_total(row)
        if not self._count:
            self._first = self._first or (row if label["total"] else None)
            return self._first is row
        if row.is_level(label[0]):
            return False
        if not label["total"]:  # a statistic, if it follows a total. Max is also a first name.
            is_max = bool(_is_near(row.values, self._largest).any())
            return self._count == self._count_at_total and (label[0] != "max" or is_max)
        some, every = self._adds_up(row.values)
        if every or some:
            return every or self._doubt(row, f"is labelled {label[0]!r}, but only some columns in use add up")
        return self._count > 2 and _is_large(row.values, self._sums) and self._doubt_at_foot(row)

    def _is_unlabelled_total(self, row: _Row) -> bool:
        """Real rows add up too, as in 10, 20, 30 or a series that doubles, but do not stand out so."""
        sizes = np.nan_to_num(np.abs(row.values) / self._largest, posinf=0)
        if sizes.max() < _STANDS_OUT or np.count_nonzero(sizes) < 2 or not self._adds_up(row.values)[1]:
            return False
        return (sizes.max() > 5 and self._adds_up(row.values, 1e-7)[1]) or self._doubt_at_foot(row)

    def _adds_up(self, values: np.ndarray, tolerance: float = _ROUNDING) -> tuple[bool, bool]:
        """Whether some columns hold a sum that is not 0, and whether all the others do too or are empty.

        The first is too likely by chance with fewer than three rows to add, and the second with one.
        """
        is_sum = _is_near(values, self._sums - np.array(self._starts), tolerance)
        some = (is_sum & (values != 0)).any(axis=1)
        every = some & (is_sum | ~np.isfinite(values)).all(axis=1)
        return self._count > 2 and some.any(), self._count > 1 and every.any()

    def _doubt_at_foot(self, row: _Row) -> bool:
        self._foot = row, self._count
        return self._skips_doubts

    def _doubt(self, row: _Row, why: str) -> bool:
        """Whether to skip the row, if the user has said."""
        if not (self._skips_doubts or self._is_predicting):
            raise InputError(
                f"{self._locate(row.rows.lines[row.at])} {why}; skip it with {option('totals', True)}, "
                f"or use it with {option('totals', False)}"
            )
        return self._skips_doubts


def _is_near(values: np.ndarray, others: np.ndarray, tolerance: float = _ROUNDING) -> np.ndarray:
    return np.abs(values - others) <= tolerance * np.abs(values) + 1e-9


def _is_large(values: np.ndarray, sums: np.ndarray) -> Any:
    """As a total is that also covers other rows, or cells that could not be read."""
    return ~(np.abs(values) < 0.8 * np.abs(sums)).any(axis=0)


@functools.partial(kernel, fastmath={"reassoc"})
def _sum_and_largest(values: np.ndarray) -> tuple[float, float]:
    """Of the finite values. NumPy takes six times as long to pass over the gaps."""
    total = 0.0
    largest: Any = 0  # as bits, whose order is that of the sizes, and whose maximum LLVM takes in vectors
    for at in range(len(values)):
        value = np.float64(values[at] if abs(values[at]) < np.inf else 0.0)
        total += value
        largest = max(largest, np.float64(abs(value)).view(np.int64))
    return total, np.int64(largest).view(np.float64)
