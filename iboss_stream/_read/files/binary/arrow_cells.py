"""The arrays of a Parquet or Arrow file as numbers, times, text and labels."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa

from iboss_stream._batches.column import PER_SECOND, Labels, NumberColumn
from iboss_stream._errors import InputError
from iboss_stream._read.frames import arrow_labels
from iboss_stream._read.scan.labels import Texts, Vocabulary
from iboss_stream._read.scan.result import Scan


def as_times(column: Any) -> NumberColumn:
    type = column.type
    naive = pa.types.is_date(type) or (pa.types.is_timestamp(type) and type.tz is None)
    return NumberColumn.of_seconds(as_floats(column), naive=naive)


def as_event_times(column: Any) -> np.ndarray:
    """Numbers since 1970. Integers stay so if they can, as a float would round nanoseconds."""
    return _stored(column) if pa.types.is_int64(column.type) and not column.null_count else as_floats(column)


def as_floats(column: Any) -> np.ndarray:
    """The column as floats, in place if it can be. pyarrow's own to_numpy would import pandas."""
    type = column.type
    if column.null_count == len(column):
        return np.full(len(column), np.nan)
    if pa.types.is_decimal(type):
        column = column.cast(pa.string()).cast(pa.float64())  # the direct cast is not correctly rounded
    elif pa.types.is_boolean(type):
        column = column.cast(pa.uint8())
    stored = values = _stored(column)
    if pa.types.is_timestamp(type) and type.unit == "ns":  # as in `seconds_since_1970`
        values = values // 1000 / 1e6
    elif pa.types.is_date32(type):
        values = values * 86_400.0
    elif pa.types.is_temporal(type):
        values = values / PER_SECOND["ms" if pa.types.is_date64(type) else type.unit]
    elif values.dtype not in (np.float32, np.float64):
        values = values.astype(np.float64)
    if column.null_count:
        values = values.copy() if values is stored else values
        values[_absent(column)] = np.nan
    return values


def _stored(column: Any) -> np.ndarray:
    """A view of the numbers in an array's buffer. That of an empty cell means nothing."""
    type = column.type
    code = "f" if pa.types.is_floating(type) else "u" if pa.types.is_unsigned_integer(type) else "i"
    stop = column.offset + len(column)
    return np.frombuffer(column.buffers()[1], f"{code}{type.bit_width // 8}", stop)[column.offset :]


def _absent(column: Any) -> np.ndarray:
    """The rows that have no value. To assign by a mask would take five times as long."""
    if not column.null_count:
        return np.zeros(0, np.intp)
    bits = np.frombuffer(column.buffers()[0], np.uint8)
    absent = np.unpackbits(~bits, count=column.offset + len(column), bitorder="little")
    return np.flatnonzero(absent[column.offset :].view(bool))


def _codes(column: Any, for_absent: int) -> np.ndarray:
    """Those of a dictionary array."""
    codes = _stored(column.indices).astype(np.intp)
    codes[_absent(column.indices)] = for_absent
    return codes


def _texts(cells: Any) -> Texts:
    cells = cells if is_string(cells.type) else cells.cast(pa.large_string())
    _, offsets, data = cells.buffers()
    offset_type = np.int32 if pa.types.is_string(cells.type) else np.int64
    edges = np.frombuffer(offsets, offset_type, cells.offset + len(cells) + 1)[cells.offset :]
    return Texts(np.frombuffer(data or b"", np.uint8)[edges[0] : edges[-1]], edges - edges[0])


def is_string(type: Any) -> bool:
    return bool(pa.types.is_string(type) or pa.types.is_large_string(type))


def scanned(column: Any, mark: str, accepts: Callable[[Scan], bool]) -> NumberColumn | None:
    """A column of text, if the scanner can read every cell of it."""
    from iboss_stream._read.scan.scanner import CsvScanner

    is_encoded = pa.types.is_dictionary(column.type)
    cells = column.dictionary if is_encoded else column
    if cells.null_count == len(cells):
        return None
    text, edges = _texts(cells)
    sizes = np.diff(edges)
    # The scanner would take a quote for CSV's own. An empty cell's bytes mean nothing, if it has any.
    if not len(text) or (text == ord('"')).any() or sizes[_absent(cells)].any():
        return None
    lines = np.insert(text, edges[1:], ord("\n"))
    scan = CsvScanner(1, b"\t", {"": 0}, {}, mark=mark).scan(lines, edges + np.arange(len(edges)))
    if scan is None or not (scan.plain | (sizes == 0)).all() or not accepts(scan):
        return None
    numbers = scan.numbers[""]
    if not is_encoded:
        return numbers
    empty = _absent(column.indices)
    taken = numbers.take(_codes(column, 0))
    return taken.patched(empty, NumberColumn(np.full(len(empty), np.nan))) if len(empty) else taken


def as_labels(column: Any, vocabulary: Vocabulary) -> Labels:
    if pa.types.is_nested(column.type):
        raise InputError(f"values of type {column.type} cannot be the levels of a category")
    column = column.cast(pa.string()) if pa.types.is_binary(column.type) else column
    if is_string(column.type) or pa.types.is_integer(column.type):
        column = column.dictionary_encode()
    if _suits_vocabulary(column):
        distinct = column.dictionary
        empty = [None] if column.null_count else []  # an entry of no bytes, for the absent
        text, edges = _texts(distinct)
        entries = Texts(text, np.pad(edges, (0, len(empty)), "edge"))
        return vocabulary.labels(_codes(column, len(distinct)), entries, lambda: distinct.to_pylist() + empty)
    try:
        return arrow_labels(column)
    except pa.ArrowNotImplementedError:
        return Labels.of(column.to_pylist())


def _suits_vocabulary(column: Any) -> bool:
    """Not if its cells have an order, or might differ although they are spelt alike."""
    if not pa.types.is_dictionary(column.type) or column.type.ordered:
        return False
    distinct = column.dictionary
    is_plain = is_string(distinct.type) or pa.types.is_integer(distinct.type)
    return is_plain and not distinct.null_count and 0 < len(distinct) <= len(column)
