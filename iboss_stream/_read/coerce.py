"""Tells apart the kinds of in-memory data, and makes a batch of each."""

from __future__ import annotations

import functools
import itertools
import os
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from iboss_stream._batches.batch import Batch, Columns, Remarks
from iboss_stream._batches.cells import is_scalar
from iboss_stream._batches.choice import (
    HEAD_ROWS,
    CellCounts,
    Preview,
    PreviewBlock,
    Survey,
    census,
    profile_columns,
)
from iboss_stream._batches.records import IN_RECORD, Packer, Unreadable, check_spelling, field_names
from iboss_stream._errors import InputError, listing
from iboss_stream._read.arrays import beside, from_array
from iboss_stream._read.frames import FrameReader, is_frame

_SEARCH_ROWS = 2**16
"""The rows that are converted at a time in the search for an empty column's first value."""


def is_record(data: object) -> bool:
    """A dict of cells, as opposed to a dict of columns."""
    return isinstance(data, Mapping) and (
        not data or any(is_scalar(value) or isinstance(value, Mapping) for value in data.values())
    )


class _RecordReader:
    """A list of dicts, with the members of a `FrameReader`."""

    def __init__(self, records: Sequence[Any]) -> None:
        self.records = records
        self.size = len(records)

    def batch(self, columns: Columns, rows: slice = slice(None)) -> Batch:
        packer = Packer(columns, self.records[0])
        return packer.unpack(packer.pack(self.records[rows]))


class _MemoryPreview(Preview):
    """The cells of a frame or of records, whose first rows have been read already."""

    def __init__(
        self,
        table: FrameReader | _RecordReader,
        first_rows: Batch,
        columns: Columns,
        present: Mapping[str, int],
    ) -> None:
        self._table = table
        self._first_rows = first_rows
        self._columns = columns
        self._present = present

    def blocks(self, names: list[str]) -> Iterator[PreviewBlock]:
        # The target and the weights are counted too, to tell whether they hold times.
        numbers = self._first_rows.numbers(self._columns)
        counts = {name: census(column) for name, column in numbers.items()}
        yield PreviewBlock(self._table.size, lambda names, most: counts)

    def later_blocks(self, names: list[str]) -> Iterator[PreviewBlock]:
        for start in range(self._first_rows.size, self._table.size, _SEARCH_ROWS):
            yield PreviewBlock(_SEARCH_ROWS, functools.partial(self._count, start))

    def presence(self, names: Sequence[str]) -> tuple[Collection[str], Mapping[str, int]]:
        table = self._table
        first = field_names(table.records[:1]) if isinstance(table, _RecordReader) else self._present
        return first, {name: self._present[name] for name in names}

    def _count(self, start: int, names: list[str], most: int) -> CellCounts:
        counts = {}
        for name in names:  # one at a time, so that many empty columns take no more memory than one
            alone = Columns((name,), None)
            batch = self._table.batch(alone, slice(start, start + most))
            counts[name] = census(batch.numbers(alone)[name])
        return counts


class Input:
    """The arguments of `update` or `predict`, whose shape is told once. With y None, X holds any target."""

    def __init__(self, X: Any, y: Any = None, w: Any = None) -> None:
        check_order(X, y, w)
        if isinstance(X, np.ndarray) and X.dtype.names:
            X = {name: X[name] for name in X.dtype.names}
        elif hasattr(X, "iloc") and X.ndim == 1 and is_scalar(y) and X.index.dtype.kind != "i":
            X = X.to_dict()  # one row of a pandas frame, to be matched by name
        X = as_records(X) or as_record(X) or X
        X = [X] if is_record(X) else X
        self._X = X
        self._y = y
        self._w = w
        self._table: FrameReader | _RecordReader | None = None
        if isinstance(X, list | tuple) and any(
            isinstance(record, Mapping | Unreadable) for record in X[:HEAD_ROWS]
        ):
            self._table = _RecordReader(X)
        elif isinstance(X, Mapping) or is_frame(X):
            self._table = FrameReader(X)

    @property
    def is_named(self) -> bool:
        return self._table is not None and self._table.size > 0

    def has(self, name: str, rows: int | None = None) -> bool:
        """Whether a frame has the column, or any of so many first records has the field."""
        if isinstance(self._table, _RecordReader):
            return name in field_names(self._table.records[:rows])
        return self._table is not None and name in self._table.names

    def check_names(self, columns: Columns) -> None:
        """A frame refuses a column that it lacks as it is read. A record would only lose its row."""
        if isinstance(self._table, _RecordReader):
            filtered_on = (*columns.filter.numbers, *columns.filter.labels)
            check_spelling(self._table.records, self._inside(columns).names, filtered_on)

    def batch(self, columns: Columns, rows: slice = slice(None)) -> Batch:
        """The features must be known, unless X is an array."""
        if columns.extra and (responses := self._responses()) is not None:
            return self._with_responses(responses, columns, rows)
        inside = self._inside(columns)
        y = self._y
        if self._table is not None:
            batch = self._table.batch(inside, rows)
            size = self._table.size
        else:
            predicting = y is None and columns.target is None
            batch = from_array(
                self._X, inside, len(columns.features or ()) != 1 if predicting else is_scalar(y)
            )
            size = batch.size
            if y is None and not predicting and size:
                raise InputError("an array holds no named target: pass y as well, as in update(X, y)")
        if self._w is not None:
            weights = _beside(self._w, size, "w", columns.weight, rows)
            batch = replace(_with_marks_of(weights, batch), weight=weights.y)
        if y is not None:
            response = _beside(y, size, "y", columns.target, rows)
            batch = replace(_with_marks_of(response, batch), y=response.y)
        return batch

    def _responses(self) -> Input | None:
        """y as a table, if it holds several responses and not just the first."""
        y = self._y
        X = self._X
        is_one_row = self._table.size == 1 if self._table else np.ndim(X) == 1 and np.shape(y) != np.shape(X)
        if getattr(y, "shape", ())[1:] == (1,):
            return None
        if isinstance(y, Mapping) or _is_table(y):
            return Input(y)
        return Input([y]) if is_one_row and np.size(y) > 1 else None

    def _with_responses(self, responses: Input, columns: Columns, rows: slice) -> Batch:
        target = str(columns.target)
        names = (target, *columns.extra)
        if not responses.is_named and (shape := np.shape(responses._X))[1:] != (len(names),):
            raise InputError(f"y needs a column for each of {listing(names)}, not the shape {shape}")
        whole = responses.batch(Columns(names, None))
        X = [self._X] if whole.size == 1 and not self._table and np.ndim(self._X) == 1 else self._X
        batch = Input(X, whole.column(0), self._w).batch(replace(columns, extra=()), rows)
        given = whole.cut(*rows.indices(whole.size)[:2]) if self._table else whole
        extra = {name: given.column(j) for j, name in enumerate(columns.extra, 1)}
        return replace(_with_marks_of(given, batch), extra={**batch.extra, **extra})

    def survey(self, columns: Columns, rows: int, default_target: bool) -> Survey:
        """Every column of the first rows, for the choice of features."""
        table = self._table
        assert table is not None
        present: Mapping[str, int]
        if isinstance(table, FrameReader):
            present = dict.fromkeys(table.names, min(rows, table.size))
            unfit = table.unfit()
        else:
            present = field_names(table.records[:rows])
            unfit = {}
        weights = getattr(self._w, "name", None)
        if isinstance(weights, str) and weights in present:
            unfit[weights] = "the weights"

        reserved = columns.reserved
        candidates = tuple(name for name in present if name not in reserved)
        every_column = replace(columns, features=candidates)
        batch = self.batch(every_column, slice(rows))
        if default_target and self._y is not None and columns.target in present:
            self.check_target(str(columns.target), "the default name of the target")
        preview = _MemoryPreview(table, batch, every_column, present)
        has_schema = isinstance(table, FrameReader)
        return Survey(batch, profile_columns(preview, candidates, unfit, rows, has_schema))

    def check_target(self, name: str, why: str) -> None:
        """A column that has the target's name, though nobody chose that, is dropped only if it is y."""
        table = self._table
        if table is None or not table.size or not self.has(name, HEAD_ROWS):
            return
        own = table.batch(Columns((name,), None), slice(HEAD_ROWS)).column(0)
        given = beside(self._y, table.size, "y", name).values[:HEAD_ROWS]
        if not np.array_equal(own, given, equal_nan=True):
            raise InputError(
                f"X has a column {name!r}, which is also {why}, but y holds other values; give the target "
                f"another name to use that column as a feature, or target={name!r} to leave it out"
            )

    def _inside(self, columns: Columns) -> Columns:
        """The columns that X itself must hold."""
        apart = {
            name: None for name, given in (("target", self._y), ("weight", self._w)) if given is not None
        }
        if columns.extra and self._responses() is not None:
            columns = replace(columns, extra=())
        return replace(columns, **apart) if apart else columns  # type: ignore[arg-type]


def _beside(values: Any, size: int, what: str, name: str | None, rows: slice) -> Batch:
    """Some rows of a column that was passed apart from X, as the `y` of a batch."""
    column = beside(values, size, what, name or what)
    timed = {} if column.timed is None or name is None else {name: column.timed}
    return Batch(size, (), (), column.values, faults=column.faults, timed=timed).cut(*rows.indices(size)[:2])


def _with_marks_of(column: Batch, batch: Batch) -> Batch:
    return replace(batch, faults=[*batch.faults, *column.faults], timed={**batch.timed, **column.timed})


def weights_in(X: Any, name: str) -> np.ndarray | None:
    """The weights of rows to predict, or None if they come without that column."""
    if isinstance(X, Batch):
        return X.weight
    given = Input(X)
    return given.batch(Columns((), None, weight=name)).weight if given.has(name) else None


def check_order(X: Any, y: Any = None, w: Any = None) -> None:
    """Rows are paired by position, which pandas users do not expect after sorting only one side."""
    parts = {f"X[{name!r}]": column for name, column in X.items()} if isinstance(X, Mapping) else {"X": X}
    indexes = {name: part.index for name, part in (parts | {"y": y, "w": w}).items() if hasattr(part, "iloc")}
    for (first, index), (name, other) in itertools.product(list(indexes.items())[:1], indexes.items()):
        if not index.equals(other) and index.isin(other).all() and other.isin(index).all():
            raise InputError(
                f"{first} and {name} have the same index in different orders; pass {name}.loc[{first}.index] "
                f"to pair rows by label, or {name}.to_numpy() to pair them by position"
            )


def as_row(item: Any) -> tuple[Any, Any] | None:
    """(x, y) if an item of a stream is one row, usable or not; None if it is a batch, a path or remarks."""
    if type(item) is dict and type(next(iter(item.values()), None)) in (float, int, str):
        return item, IN_RECORD
    # A named tuple may also be a pair, as in Example(x=[1, 2], y=3).
    if (record := as_record(item)) is not None and not (is_pair(item) and not is_scalar(item[0])):
        return record, IN_RECORD
    if is_pair(item):
        x: Any = as_record(item[0]) or item[0]
        y = item[1]
        if _is_table(x) or not is_scalar(y):
            return None
        if is_scalar(x):
            return [x], y
        if hasattr(x, "iloc") and x.index.dtype.kind != "i":
            return x.to_dict(), y  # one row of a pandas frame, to be matched by name
        return x, y
    if isinstance(item, Batch | Remarks | os.PathLike) or _is_table(item) or getattr(item, "ndim", 0) > 0:
        return None
    return item, IN_RECORD


def as_records(item: Any) -> list[Any] | None:
    """Dicts, if an item is a list of rows that know their columns, as `fetchmany` may give."""
    if isinstance(item, list) and item and as_record(item[0]) is not None:
        return [as_record(row) or row for row in item]
    return None


def as_record(row: Any) -> dict[str, Any] | None:
    """A dict, if a row is no mapping, yet knows its columns."""
    if type(row) in (tuple, list, dict, np.ndarray):
        return None
    if hasattr(row, "_asdict"):  # a named tuple, or a row of SQLAlchemy
        return row._asdict() if any(map(is_scalar, row)) else None
    if isinstance(row, np.void) and row.dtype.names:
        return {name: row[name] for name in row.dtype.names}
    if not hasattr(row, "keys") or isinstance(row, Mapping) or is_frame(row) or getattr(row, "ndim", 0) > 0:
        return None
    return dict(row)  # a row of sqlite3 or asyncpg


def is_pair(item: Any) -> bool:
    return isinstance(item, tuple | list) and len(item) == 2 and not isinstance(item[1], Mapping)


def is_whole(source: Any, responses: int = 1) -> bool:
    """Whether a source is one batch, such as (X, y), rather than an iterable of rows or batches."""
    if not (isinstance(source, tuple) and is_pair(source)):
        return isinstance(source, Mapping | np.ndarray) or is_frame(source)
    X, y = source
    if is_scalar(X) or is_scalar(y) or isinstance(X, tuple | Mapping):
        return False
    if isinstance(X, list) and len(X) == 2 and is_scalar(X[1]):
        return False
    return not _is_table(y) or getattr(y, "shape", ())[1:] in ((1,), (responses,))


def _is_table(data: Any) -> bool:
    if isinstance(data, list | tuple):
        return not data or not is_scalar(data[0])
    return (
        is_frame(data) or getattr(data, "ndim", 0) == 2 or (isinstance(data, Mapping) and not is_record(data))
    )
