"""Which columns are features, and which hold times: the one rule for every route.

A route supplies a `Preview` of its cells. `profile_columns` counts them, and `choose_features` decides.
"""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from iboss_stream._batches.batch import Batch, Columns
from iboss_stream._batches.column import AMBIGUOUS, NOT_NUMERIC, Fault, NumberColumn
from iboss_stream._batches.spelling import EMPTY, NUMBER, TEXT, TIME

HEAD_ROWS = 1000
"""A column is judged by its cells in this many first rows of the stream."""

# Reasons for which a column is left out, besides the kind of its cells.
UNNAMED = "unnamed index"
LATE = "not in the first records"

_DATE = "date"
MIN_DATE = 1e8  # seconds: three years, which few durations reach and few dates are from 1970
# The names that pandas, Arrow, Dask and R's readr give to a row index that has none.
_INDEX_NAME = re.compile(r"|Unnamed: \d+(\.\d+)?|__index_level_\d+__|__null_dask_index__|\.\.\.1")

CellCounts = Mapping[str, Counter[str]]
"""For each column, how many of its cells are of each kind. A column with no value may be absent."""


class PreviewBlock(NamedTuple):
    """Consecutive rows, whose cells are parsed only when they are counted."""

    size: int
    count_cells: Callable[[list[str], int], CellCounts]
    """Counts the cells of the given columns, and perhaps of others, in at most so many first rows."""


class Preview(ABC):
    """A look at the cells of some data that does not use them up."""

    is_live = False
    """Whether the next block may have to be waited for, as from a pipe."""

    @abstractmethod
    def blocks(self, names: list[str]) -> Iterator[PreviewBlock]:
        """The data from their first row. Only these columns will be counted."""

    def later_blocks(self, names: list[str]) -> Iterator[PreviewBlock]:
        """The same, except that the rows which were counted already may be passed over."""
        return self.blocks(names)

    def may_look_further(self) -> bool:
        """Whether one more block is worth its memory and its wait."""
        return True

    def presence(self, names: Sequence[str]) -> tuple[Collection[str], Mapping[str, int]]:
        """The columns that the first row has, and how many of the first rows have each of `names`.

        Only records can lack a column, so a table need not count.
        """
        return frozenset(names), {}


@dataclass(frozen=True)
class Profile:
    """What the first rows of a stream tell about its columns."""

    rows: int = 0
    """The rows seen. Only the first `HEAD_ROWS` of them were counted."""
    counts: CellCounts = field(default_factory=dict)
    """Has every candidate, in the order of the data."""
    known: Mapping[str, str] = field(default_factory=dict)
    """Verdicts that overrule the counts: a kind, or a route's own reason against a column."""
    first: Collection[str] = ()
    """The columns that the first row has."""
    present: Mapping[str, int] = field(default_factory=dict)
    """How many of the counted rows have each candidate, even if only as an empty cell."""
    has_schema: bool = False
    """Whether the data say which columns there are, as a frame does and records do not."""

    def merge(self, later: Profile) -> Profile:
        """The profile of these rows followed by those. No column is added to a schema."""
        counts = dict(self.counts)
        for name, more in later.counts.items():
            if name in counts:
                counts[name] = counts[name] + more
            elif not self.has_schema:
                counts[name] = more
        return Profile(
            rows=self.rows + later.rows,
            counts=counts,
            known={**self.known, **later.known},
            first=self.first or later.first,
            present=Counter(self.present) + Counter(later.present),
            has_schema=self.has_schema or later.has_schema,
        )

    def kind(self, name: str) -> str:
        """What a column holds, or the route's reason against it."""
        return self.known.get(name) or _kind_of(self.counts[name])

    def is_optional(self, name: str) -> bool:
        """Whether only a minority of records carry a field. As a feature, it would cost all the others."""
        if name in self.first:
            return False
        return 2 * self.present.get(name, 0) < min(self.rows, HEAD_ROWS)

    def time_columns(self, names: Sequence[str]) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """Those of these columns in which a time counts as seconds, and those of them that hold dates."""
        counts = {name: self.counts.get(name, Counter()) for name in names}
        # Nothing speaks against times in a column that has not been seen.
        unseen = {name for name in names if not any(counts[name].values()) and not self.present.get(name)}
        times = tuple(name for name in names if name in unseen or holds_times(counts[name]))
        return times, tuple(name for name in names if holds_dates(counts[name]))


class Survey(NamedTuple):
    """The first rows of some named data in memory, before any of their columns is chosen."""

    batch: Batch
    """Every column that might be a feature is among its features."""
    profile: Profile

    @property
    def size(self) -> int:
        """The rows of all the data, which may be more than the batch holds."""
        return self.profile.rows


def profile_columns(
    preview: Preview,
    names: Sequence[str],
    known: Mapping[str, str],
    room: int = HEAD_ROWS,
    has_schema: bool = True,
) -> Profile:
    """Judge each column by its first `room` rows or, if it is empty there, where it first has a value.

    `names` are the candidates, in order. The cells of those that are `known` need not be read.
    """
    counts = {name: Counter[str]() for name in names}
    unknown = [name for name in names if name not in known]

    rows = 0
    for size, count in preview.blocks(unknown):
        _add_counts(counts, count(unknown, room - rows))
        rows += size
        # A live source gives its first answer from what has arrived.
        if rows >= room or (size and preview.is_live):
            break
    if not rows:
        # With nothing to count, any column may yet hold numbers.
        return Profile(0, counts, {**dict.fromkeys(unknown, NUMBER), **known}, has_schema=has_schema)

    # Sorted data may leave a column empty for a long while, so search on for its first values.
    empty = [name for name in unknown if _kind_of(counts[name]) == EMPTY]
    if empty:
        for size, count in preview.later_blocks(empty):
            _add_counts(counts, count(empty, size))
            empty = [name for name in empty if _kind_of(counts[name]) == EMPTY]
            if not empty:
                break
            if not preview.may_look_further():
                # To leave these out would lose them silently. As features, their gaps are counted as skips.
                known = {**known, **dict.fromkeys(empty, NUMBER)}
                break

    first, present = preview.presence(names)
    return Profile(rows, counts, known, first, present, has_schema)


def _add_counts(counts: dict[str, Counter[str]], more: CellCounts) -> None:
    for name, cells in more.items():
        counts[name] = counts[name] + cells if counts.get(name) else cells


def choose_features(
    profile: Profile, named: Collection[str], hoped_for: Collection[str] = (), keep_empty: bool = False
) -> tuple[tuple[str, ...], dict[str, str]]:
    """The features, and the columns left out, each with its reason.

    The `named` columns have another role, such as the target. A column that an option mentions is
    `hoped_for`: it is a feature even while it is empty or rare. `keep_empty` admits every empty column.
    """
    features = []
    left_out = {}
    for name in profile.counts:
        if name in named:
            continue
        kind = profile.kind(name)
        if _INDEX_NAME.fullmatch(name):
            left_out[name] = UNNAMED
        elif kind == NUMBER and name not in hoped_for and profile.is_optional(name):
            left_out[name] = LATE
        elif kind == NUMBER or (kind == EMPTY and (keep_empty or name in hoped_for)):
            features.append(name)
        else:
            left_out[name] = kind
    return tuple(features), left_out


def census(column: NumberColumn) -> Counter[str]:
    """How many cells hold a NUMBER, a TIME and TEXT, and how many of the times are dates."""
    filled = int(np.count_nonzero(column.values == column.values))  # NaN differs from itself
    times = 0 if column.timed is None else int(column.timed.sum())
    dates = int((np.abs(column.values[column.timed]) >= MIN_DATE).sum()) if times else 0
    texts = sum(len(fault.rows) for fault in column.faults if fault.reason != AMBIGUOUS)
    doubtful = sum(len(fault.rows) for fault in column.faults) - texts
    return Counter({NUMBER: filled - times + doubtful, TIME: times, _DATE: dates, TEXT: texts})


def holds_times(counts: Mapping[str, int]) -> bool:
    """Among mostly numbers a time is a stray, and would be the column's most extreme value."""
    return counts.get(TIME, 0) >= max(counts.get(NUMBER, 0), 1)


def holds_dates(counts: Mapping[str, int]) -> bool:
    """Whether a column holds times, and most of them are dates rather than durations."""
    return holds_times(counts) and 2 * counts.get(_DATE, 0) > counts[TIME]


def _kind_of(counts: Mapping[str, int]) -> str:
    """What a column holds. A few words do not make a column of numbers text."""
    usual = TIME if holds_times(counts) else NUMBER
    if counts.get(TEXT, 0) > counts.get(usual, 0):
        return TEXT
    return usual if counts.get(usual) else EMPTY


def without_strays(
    batch: Batch, columns: Columns, times: Collection[str] | None, dates: Collection[str] = ()
) -> Batch:
    """The batch with a fault for each cell of the wrong kind, which would be its column's most extreme.

    Those are times outside the columns of `times` (None allows them anywhere), and in the columns of
    `dates` plain numbers too small to be seconds since 1970.
    """
    timeless = [name for name in batch.timed if times is not None and name not in (*times, columns.time)]
    if not (timeless or dates):
        return batch
    numbers = batch.numbers(columns)
    for name in numbers.keys() & {*timeless, *dates}:
        column = numbers[name]
        strays = column.is_time if name in timeless else ~column.is_time & (np.abs(column.values) < MIN_DATE)
        if len(rows := np.flatnonzero(strays)):
            detail = "a date or time" if name in timeless else "a number among dates"
            faults = [*column.faults, Fault(NOT_NUMERIC, name, rows, [detail] * len(rows))]
            numbers[name] = NumberColumn(np.where(strays, np.nan, column.values), faults)
            batch = batch.with_numbers(columns, numbers)
    return batch
