"""A column of cells as numbers or as labels. The shortcuts here give what `cells` gives cell by cell."""

from __future__ import annotations

import contextlib
import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from iboss_stream._batches.cells import (
    NaiveSeconds,
    Seconds,
    is_in_utc,
    is_scalar,
    seconds_since_1970,
    to_label,
    to_number,
)
from iboss_stream._batches.spelling import column_rule, decimal_of, read_written

T = TypeVar("T")

NOT_NUMERIC = "not_numeric"
AMBIGUOUS = "ambiguous"

CellRule = Callable[[Any], float | None]
PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
_NOT_A_TIME = np.iinfo(np.int64).min  # how NumPy stores NaT
_REMEMBERED = 2**15
_LONGEST_REMEMBERED = 64
_PLAIN = {float, int, bool, type(None), np.float64}


@dataclass(frozen=True)
class Fault:
    """Rows that are unusable for a reason that a bare NaN would not tell.

    The rows stay in the batch, so that they keep their position, and hold NaN in `column`
    (in every column when `column` is None).
    """

    reason: str
    column: str | None
    rows: np.ndarray
    """Ascending indices into the batch."""
    values: Sequence[object]
    """What stood in the cell, or what is wrong with the record: one entry per row."""

    def among(self, mask: np.ndarray) -> Fault | None:
        """The fault of those of its rows that are in the mask, if any are."""
        entries = np.flatnonzero(mask[self.rows])
        values = LazyValues(entries, self.values.__getitem__)
        return replace(self, rows=self.rows[entries], values=values) if len(entries) else None

    def taken(self, rows: np.ndarray) -> Fault | None:
        """The fault, if any is left, once these rows have been taken and numbered from 0."""
        entries = np.searchsorted(self.rows, rows)
        places = np.flatnonzero(self.rows.take(entries, mode="clip") == rows)
        values = LazyValues(entries[places], self.values.__getitem__)
        return replace(self, rows=places, values=values) if len(places) else None


def reject(
    faults: list[Fault],
    reason: str,
    column: str | None,
    mask: np.ndarray,
    value_of: Callable[[int], object] = lambda row: None,
) -> None:
    """Add a fault for the rows in the mask, if there are any."""
    if len(rows := np.flatnonzero(mask)):
        faults.append(Fault(reason, column, rows, LazyValues(rows, value_of)))


@dataclass(frozen=True)
class LazyValues(Sequence[object]):
    """A fault's values, worked out only for the few that are shown."""

    rows: np.ndarray
    value_of: Callable[[int], object]

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, at: Any) -> Any:
        rows = self.rows[at]
        return replace(self, rows=rows) if isinstance(at, slice) else self.value_of(int(rows))


class NumberColumn(NamedTuple):
    values: np.ndarray
    """Of any real dtype. A cell that is empty or unreadable is NaN."""
    faults: Sequence[Fault] = ()
    timed: np.ndarray | None = None
    """Which cells were dates, times or durations, if any may have been."""
    naive: np.ndarray | None = None
    """Which were dates, or times that named no zone, if any may have been."""

    @classmethod
    def of(
        cls, cells: np.ndarray | Sequence[Any], name: str | None, rule: CellRule | None = None
    ) -> NumberColumn:
        """A cell that is no number becomes a fault of the column `name`.

        Text is read by `column_rule`, unless a cell must mean the same whatever comes with it.
        """
        if isinstance(cells, np.ndarray):
            if cells.dtype.kind in "fiub":
                return cls(cells)
            if cells.dtype.kind in "mM":
                return cls.of_seconds(
                    _seconds(cells), naive=cells.dtype.kind == "M" and not is_in_utc(cells.dtype)
                )
            cells = cells.tolist()
        kinds = set(map(type, cells))
        # Convert the whole column at once if its types allow it. If that fails, go cell by cell.
        with contextlib.suppress(OverflowError, ValueError):
            if kinds <= _PLAIN:
                return cls(np.array(cells, np.float64))
            if kinds == {str} and rule in (None, to_number, read_written) and "_" not in "".join(cells):
                return cls(np.fromiter(map(float, cells), np.float64, len(cells)))
        column = cls.by_rule(cells, name, rule or column_rule(cells))
        return column if rule is to_number else column._replace(faults=_told_apart(column.faults))

    @classmethod
    def by_rule(cls, cells: Sequence[Any], name: str | None, rule: CellRule) -> NumberColumn:
        """As `of`, but even a plain number means only what the rule says."""
        numbers = list(map(rule, cells))
        kinds = set(map(type, numbers))
        faults = []
        if type(None) in kinds:
            rows = [row for row, number in enumerate(numbers) if number is None]
            shown = [cells[row] if is_scalar(cells[row]) else type(cells[row]).__name__ for row in rows]
            faults.append(Fault(NOT_NUMERIC, name, np.array(rows), shown))
        values = np.array(numbers, np.float64)
        if kinds.isdisjoint((Seconds, NaiveSeconds)):
            return cls(values, faults)
        timed = np.array([isinstance(number, Seconds) for number in numbers]) & ~np.isnan(values)
        naive = np.array([type(number) is NaiveSeconds for number in numbers]) & timed
        return cls(values, faults, timed, naive if NaiveSeconds in kinds else None)

    @classmethod
    def of_seconds(cls, values: np.ndarray, naive: bool = False) -> NumberColumn:
        """A column whose type says that it holds times."""
        timed = values == values
        return cls(values, (), timed, timed.copy() if naive else None)

    @property
    def is_time(self) -> np.ndarray:
        """As `timed`, but for any column."""
        return np.zeros(len(self.values), bool) if self.timed is None else self.timed

    def take(self, rows: np.ndarray) -> NumberColumn:
        """A copy of some cells."""
        faults = [taken for fault in self.faults if (taken := fault.taken(rows))]
        marks = (None if each is None else each.take(rows) for each in (self.timed, self.naive))
        return NumberColumn(self.values.take(rows), faults, *marks)

    def patched(self, rows: np.ndarray, patch: NumberColumn) -> NumberColumn:
        """With other cells at these ascending rows. This column has no faults, and its arrays are reused."""

        def marks(own: np.ndarray | None, new: np.ndarray | None) -> np.ndarray | None:
            own = np.zeros(len(self.values), bool) if own is None else own
            own[rows] = False if new is None else new
            return own if own.any() else None

        self.values[rows] = patch.values
        faults = [replace(fault, rows=rows[fault.rows]) for fault in patch.faults]
        return NumberColumn(
            self.values, faults, marks(self.timed, patch.timed), marks(self.naive, patch.naive)
        )


def _told_apart(faults: Sequence[Fault]) -> list[Fault]:
    """Text such as 1,234 is no dirt. It is a number, but one of two."""
    told: list[Fault] = []
    for fault in faults:
        is_ambiguous = np.zeros(fault.rows[-1] + 1, bool)
        is_ambiguous[fault.rows] = [type(cell) is str and _is_ambiguous(cell) for cell in fault.values]
        both = (fault.among(~is_ambiguous), replace(fault, reason=AMBIGUOUS).among(is_ambiguous))
        told += filter(None, both)
    return told


def _is_ambiguous(text: str) -> bool:
    return ("," in text or "." in text) and decimal_of(text) == "?"


def _seconds(times: np.ndarray) -> np.ndarray:
    """Durations in seconds, or dates in seconds since 1970."""
    unit, count = np.datetime_data(times.dtype)
    is_date = times.dtype.kind == "M"
    # Without NaT the ticks can be divided as plain integers, which is quicker.
    if count == 1 and unit in PER_SECOND and len(times) and times.view(np.int64).min() > _NOT_A_TIME:
        ticks = times.view(np.int64)
        return ticks // 1000 / 1e6 if is_date and unit == "ns" else ticks / PER_SECOND[unit]
    return seconds_since_1970(times) if is_date else times / np.timedelta64(1, "s")


_remembered_label = functools.lru_cache(_REMEMBERED)(to_label)  # one batch after another has the same labels


def _are_short(texts: Sequence[str | None]) -> bool:
    return max(map(len, filter(None, texts)), default=0) <= _LONGEST_REMEMBERED


class Names(list[str | None]):
    """Those of some labels. They never change, so batches that share them share what follows from them."""

    @functools.cached_property
    def is_empty(self) -> np.ndarray:
        return (
            np.zeros(len(self), bool) if all(self) else np.fromiter(map(operator.not_, self), bool, len(self))
        )

    @functools.cached_property
    def longest(self) -> int:
        return max(map(len, filter(None, self)), default=0)

    def derived(self, function: Callable[[Names], T]) -> T:
        """The function of them, which is called once."""
        known: dict[Any, T] = vars(self)
        if function not in known:
            known[function] = function(self)
        return known[function]


@dataclass(frozen=True)
class Labels:
    """A column of levels or group keys: each row's index into the distinct cells."""

    codes: np.ndarray
    cells: Sequence[Any]
    """As they stood in the data. Some may be in no row, and several may have one name."""
    names: Names
    """Beside `cells`; None for an empty one."""
    ordered: bool = False
    """Whether `cells` are in an order that the data declare."""

    @classmethod
    def of(cls, cells: np.ndarray | Sequence[Any]) -> Labels:
        if isinstance(cells, np.ndarray):
            # `tolist` would turn times in nanoseconds into integers.
            cells = list(cells) if cells.dtype.kind in "mM" else cells.tolist()
        kinds = set(map(type, cells)) - {type(None), str}
        if len(kinds) < 2 or not kinds & {bool, np.bool_}:  # True would be found under 1
            try:
                index = {cell: code for code, cell in enumerate(dict.fromkeys(cells))}
                return cls.encoded(np.fromiter(map(index.__getitem__, cells), np.int64), list(index))
            except (TypeError, ValueError):
                pass  # a cell cannot be hashed, so each row gets a code of its own
        return cls.encoded(np.arange(len(cells)), cells)

    @classmethod
    def encoded(cls, codes: np.ndarray, cells: Sequence[Any], ordered: bool = False) -> Labels:
        # For integers `str` gives the same names as `to_label`, and sooner.
        kinds = set(map(type, cells))
        name_of: Callable[[Any], str | None] = str if kinds == {int} else to_label
        if kinds <= {str, type(None)} and len(cells) <= _REMEMBERED and _are_short(cells):
            name_of = _remembered_label
        return cls(codes, cells, Names(map(name_of, cells)), ordered)

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: slice | np.ndarray) -> Labels:
        return replace(self, codes=self.codes[rows])

    def name_of(self, row: int) -> str | None:
        return self.names[self.codes[row]]

    def mapped(self, function: Callable[[str | None], object], dtype: type = np.int64) -> np.ndarray:
        """The function of each row's name, called once for each distinct cell."""
        return np.fromiter(map(function, self.names), dtype, len(self.names))[self.codes]

    def emptied(self, rows: np.ndarray) -> Labels:
        codes = self.codes.astype(np.int64)
        codes[rows] = len(self.cells)
        return replace(self, codes=codes, cells=[*self.cells, None], names=Names([*self.names, None]))

    def compact(self) -> Labels:
        """Without the cells that are in no row. A piece of a batch has all those of the batch."""
        used, codes = np.unique(self.codes, return_inverse=True)
        cells, names = ([each[code] for code in used.tolist()] for each in (self.cells, self.names))
        return replace(self, codes=codes, cells=cells, names=Names(names))

    def tolist(self) -> list[str | None]:
        return list(map(self.names.__getitem__, self.codes.tolist()))
