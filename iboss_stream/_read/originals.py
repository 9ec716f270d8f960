"""Whole rows, as their source has them. Any source gives batches that can hand some over as a frame."""

from __future__ import annotations

import contextlib
import functools
import itertools
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import narwhals as nw
import numpy as np
import polars as pl

from iboss_stream._batches.batch import Batch, Columns, Originals, Remarks
from iboss_stream._batches.cells import MISSING_WORDS, is_missing
from iboss_stream._batches.choice import HEAD_ROWS
from iboss_stream._batches.records import IN_RECORD, Unreadable, flattened
from iboss_stream._errors import InputError
from iboss_stream._read.arrays import as_array
from iboss_stream._read.coerce import Input, as_records, as_row, check_order, is_pair
from iboss_stream._read.files.write import text_of
from iboss_stream._read.frames import is_frame

# Spellings that lose nothing as numbers: no leading zero or plus, and no more digits than the type holds.
_INTEGER = r"^(0|-?[1-9][0-9]{0,17})$"
_FRACTION = r"^-?(0|[1-9][0-9]{0,14})(%s[0-9]+)?([eE][-+][0-9]+)?$"


def with_originals(
    items: Iterable[Any], wanted: Columns, read: Callable[..., Iterable[Any]]
) -> Iterator[Batch | Remarks]:
    """The items of a source as batches, single rows a block at a time. `read` takes files and options."""
    is_first = True
    for is_row, run in itertools.groupby(items, lambda item: as_row(item) is not None):
        for item in _blocks(run) if is_row else run:
            if isinstance(item, Batch | Remarks):
                yield item
            elif isinstance(item, os.PathLike):
                yield from read([item], {})
            else:
                table = _named(item)
                given = Input(table)
                if is_first:
                    given.check_names(wanted)
                is_first = False
                yield replace(given.batch(wanted), originals=Originals(functools.partial(take_rows, table)))


def _blocks(rows: Iterator[Any]) -> Iterator[list[Any]]:
    records = (_record(*as_row(row)) for row in rows)  # type: ignore[misc]
    while block := list(itertools.islice(records, HEAD_ROWS)):
        yield block


def _record(x: Any, y: Any) -> dict[Any, object] | Unreadable:
    """A copy, since a caller may reuse its dict."""
    if y is IN_RECORD:
        return flattened(x) if isinstance(x, Mapping) else Unreadable.instead_of(x)
    return _with_response(flattened(x) if isinstance(x, Mapping) else _by_place(x), y)


def _named(item: Any) -> Any:
    """A batch as a frame, a dict of columns or records. An array's columns are x0, x1 and so on."""
    records = as_records(item) or item
    if isinstance(records, list) and any(isinstance(each, Mapping | Unreadable) for each in records[:2]):
        return [_record(each, IN_RECORD) for each in records]
    if is_pair(item):
        check_order(item[0], item[1])
        X, y = _named(item[0]), as_array(item[1], "y").ravel()
        return _with_response({each.name: each.to_numpy() for each in as_frame(X)}, y)
    if isinstance(item, Mapping):
        check_order(item)
        return {name: as_array(column, f"column {name!r}") for name, column in item.items()}
    if is_frame(item):
        return item
    array = as_array(item, "X")
    if array.dtype.names:
        return {name: array[name] for name in array.dtype.names}
    return _by_place(np.atleast_2d(array.T))


def _by_place(cells: Iterable[Any]) -> dict[str, Any]:
    return {f"x{j}": cell for j, cell in enumerate(cells)}


def _with_response(columns: dict[str, Any], y: Any) -> dict[str, Any]:
    if "y" in columns:
        raise InputError("X has a column 'y', and y is given too; pass one table that holds both")
    return columns | {"y": y}


def take_rows(table: Any, rows: np.ndarray) -> Any:
    """A copy of some rows of a table in memory."""
    if isinstance(table, list):
        return [table[row] for row in rows.tolist()]
    if isinstance(table, dict):
        return {name: column[rows] for name, column in table.items()}
    if hasattr(table, "iloc"):
        return table.iloc[rows]
    return (
        pl.DataFrame(table)[rows] if hasattr(table, "num_rows") else nw.from_native(table)[rows].to_native()
    )


def as_frame(table: Any) -> pl.DataFrame:
    """Of what `Originals.take` gives."""
    if isinstance(table, list):
        records = [each if isinstance(each, dict) else {} for each in table]
        names = dict.fromkeys(itertools.chain.from_iterable(records))
        table = {name: [record.get(name) for record in records] for name in names}
    elif hasattr(table, "iloc"):  # a level of the index is a column too, unless it only numbers the rows
        levels = [
            at
            for at, name in enumerate(table.index.names)
            if name not in table and (name or table.index.get_level_values(at).dtype.kind != "i")
        ]
        table = dict(table.reset_index(levels).items())
    if not isinstance(table, dict):
        return pl.DataFrame(table)
    return pl.DataFrame({str(name): _series(cells) for name, cells in table.items()})


def stacked(frames: Sequence[pl.DataFrame]) -> pl.DataFrame:
    """Left to find a common type itself, polars would round long ids and turn dates into numbers."""
    if frames and all(frame.schema == frames[0].schema for frame in frames):
        return pl.concat(frames, rechunk=True)
    columns = {}
    for name in dict.fromkeys(name for frame in frames for name in frame.columns):
        parts = [
            frame[name] if name in frame else pl.repeat(None, len(frame), eager=True) for frame in frames
        ]
        dtype, *others = {part.dtype for part in parts if part.dtype != pl.Null} or [pl.Null]
        if others:
            columns[name] = _series([cell for part in parts for cell in part.to_list()])
        else:
            columns[name] = pl.concat([part.cast(dtype) for part in parts], rechunk=True)
    return pl.DataFrame(columns)


def _series(cells: Any) -> pl.Series:
    """Cells become text unless one type holds them all unchanged."""
    if not re.match("object|period|interval", str(getattr(cells, "dtype", "object"))):
        with contextlib.suppress(TypeError, ValueError):
            return pl.Series(cells)
    plain = [_plain(cell) for cell in cells]
    with contextlib.suppress(Exception, pl.exceptions.PanicException):  # polars refuses in many ways
        series = pl.Series(plain, strict=False)
        if series.dtype != pl.Object and series.to_list() == plain:
            return series
    return pl.Series([None if cell is None else text_of(cell) for cell in plain], dtype=pl.String)


def _plain(cell: Any) -> Any:
    """A NaN is a gap, which must not make floats of the ids beside it."""
    cell = cell.tolist() if isinstance(cell, np.number | np.bool_ | np.str_ | np.ndarray) else cell
    return None if is_missing(cell) or (isinstance(cell, float) and cell != cell) else cell


def as_numbers(column: pl.Series, mark: str) -> pl.Series:
    """A column from a file without types, as numbers if it has only plain ones and gaps."""
    if column.dtype != pl.String:
        return column
    text = column.str.strip_chars()
    text = text.set(text.str.to_lowercase().is_in(MISSING_WORDS).fill_null(False), None)
    if text.null_count() == len(text):
        return column
    if text.str.contains(_INTEGER).all():
        return text.cast(pl.Int64)
    if mark and text.str.contains(_FRACTION % f"[{mark}]").all():
        return text.str.replace(",", ".").cast(pl.Float64)
    return column
