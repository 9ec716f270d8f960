"""The columns whose keys split rows into groups, and the numbering of a batch's groups."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from iboss_stream._batches.column import Fault
from iboss_stream._errors import OptionError, option
from iboss_stream._options import check_limit, check_names

_LONG_RUN = 16  # rows on average, from which it is quicker to number the runs than the rows


@dataclass(frozen=True)
class Grouping:
    """With no columns, all rows are one group, whose key is ()."""

    by: tuple[str, ...] = ()
    single: bool = False
    """Whether `by` was one name rather than a list, so that a key is one cell rather than a tuple."""
    max_groups: int | None = None

    @classmethod
    def of(cls, by: Any, max_groups: int | None) -> Grouping:
        single = isinstance(by, str | int)
        names = () if by is None else check_names("by", [by] if single else by)
        if not names:
            raise OptionError(f"{option('by')} must name at least one column")
        return cls(names, single, check_limit("max_groups", max_groups))

    @classmethod
    def among(cls, keywords: dict[str, Any]) -> Grouping:
        """The inverse of `keywords`, which may stand among others."""
        return cls.of(keywords["by"], keywords["max_groups"]) if "by" in keywords else cls()

    def keywords(self) -> dict[str, Any]:
        if not self.by:
            return {}
        return {"by": self.by[0] if self.single else list(self.by), "max_groups": self.max_groups}


class RowCodes(NamedTuple):
    """A number for each row of a batch. Rows that come in long runs, as ordered times do, share an entry."""

    codes: np.ndarray
    """For each run if there are `edges`, else for each row."""
    edges: np.ndarray | None = None
    """Where each run begins, and where the last ends."""

    def at(self, rows: np.ndarray) -> np.ndarray:
        return self.codes[rows if self.edges is None else np.searchsorted(self.edges, rows, "right") - 1]

    def by_row(self) -> np.ndarray:
        return self.codes if self.edges is None else np.repeat(self.codes, np.diff(self.edges))


def run_edges(columns: Sequence[np.ndarray], size: int, mean_length: int) -> np.ndarray | None:
    """The edges of the runs in which no column changes, or None if they are on average shorter than this."""
    if not columns:
        return np.array([0, size])
    changes = functools.reduce(np.logical_or, (column[1:] != column[:-1] for column in columns))
    if np.count_nonzero(changes) > size // mean_length + 1:
        return None
    return np.concatenate([[0], np.flatnonzero(changes) + 1, [size]])


def factorize(
    columns: Sequence[np.ndarray], size: int, rejected: Sequence[Fault]
) -> tuple[RowCodes, np.ndarray]:
    """Number the distinct rows of some integer columns in order of appearance. Rejected rows get -1.

    Returns the rows' numbers, and the first row that has each number. With no columns, all rows are alike.
    """
    if not rejected and (edges := run_edges(columns, size, _LONG_RUN)) is not None:
        starts = edges[:-1]
        if len(starts) == 1:
            return RowCodes(starts, edges), starts
        numbers, first_runs = _number([column[starts] for column in columns])
        return RowCodes(numbers, edges), starts[first_runs]
    numbers, firsts = _number(columns or [np.zeros(size, np.intp)], rejected)
    return RowCodes(numbers), firsts


def _number(columns: Sequence[np.ndarray], rejected: Sequence[Fault] = ()) -> tuple[np.ndarray, np.ndarray]:
    size = len(columns[0])
    codes, count = _dense_codes(columns)
    for fault in rejected:
        codes[fault.rows] = count  # a code of their own, which is given no number
    first_row = np.full(count + 1, size)
    np.minimum.at(first_row, codes, np.arange(size))
    firsts = np.sort(first_row[:count][first_row[:count] < size])
    numbers = np.full(count + 1, -1)
    numbers[codes[firsts]] = np.arange(len(firsts))
    return numbers[codes], firsts


def _dense_codes(columns: Sequence[np.ndarray]) -> tuple[np.ndarray, int]:
    """A code for each distinct row, and a bound on the codes that is small enough for a table.

    The columns are the digits of the code. Sorting is slow, so it is used only where the range is too wide.
    """
    size = len(columns[0])
    codes = np.zeros((), np.intp)
    count = 1
    for column in columns:
        low = int(column.min())
        span = int(column.max()) - low + 1
        if span > size:
            distinct, digits = np.unique(column, return_inverse=True)
            span = len(distinct)
        else:
            digits = column - low
        codes = (digits if count == 1 else codes * span + digits).astype(np.intp, copy=False)
        count *= span
        if count > 4 * size:
            distinct, codes = np.unique(codes, return_inverse=True)
            count = len(distinct)
    return codes, count
