"""Turns batches of rows into messages, in a form that the daemon reads."""

from __future__ import annotations

import io
import json
import math
import re
from collections.abc import Callable, Iterator, Mapping
from functools import cache, partial
from typing import Any

import msgspec
import numpy as np

from iboss_stream._errors import InputError, OptionError, listing, option, require
from iboss_stream.kafka._messages.registry import SchemaRegistry

ColumnArrays = Mapping[str, np.ndarray]
"""Equally long columns: numbers with NaN for an empty cell, or objects (text, numbers or None)."""

_MESSAGE_BYTES = 900_000  # a broker's default limit is a little over 1,000,000
_SLICE_ROWS = 4096  # only about so many rows are Python objects at a time


Encoding = Callable[[ColumnArrays], Iterator[tuple[bytes, int]]]
"""Makes messages of rows, each with its number of rows."""


def encoding_for(
    topic: str, value_format: str, rows_per_message: int | None, registry: SchemaRegistry | None
) -> Encoding:
    if value_format == "json":
        return partial(json_messages, size=rows_per_message or 1)
    if value_format == "arrow":
        return partial(arrow_messages, size=rows_per_message or 10_000)
    if registry is None:
        raise OptionError(f"{option('value_format', 'avro')} needs {option('schema_registry')}")
    if rows_per_message not in (None, 1):
        raise OptionError(f"an Avro message holds one row, so leave out {option('rows_per_message')}")
    require("fastavro", "registry")
    return partial(_avro_messages, register=cache(partial(registry.register, f"{topic}-value")))


def json_messages(columns: ColumnArrays, size: int) -> Iterator[tuple[bytes, int]]:
    """One object a message, or JSON Lines of `size` of them, each with its number of rows."""
    encoder = msgspec.json.Encoder()
    step = size * max(1, _SLICE_ROWS // size)  # a whole number of messages
    for start in range(0, _length(columns), step):
        cells = [_cells(column[start : start + step]) for column in columns.values()]
        rows = [dict(zip(columns, row, strict=True)) for row in zip(*cells, strict=True)]
        for first in range(0, len(rows), size):
            part = rows[first : first + size]
            yield encoder.encode_lines(part)[:-1], len(part)


def arrow_messages(columns: ColumnArrays, size: int) -> Iterator[tuple[bytes, int]]:
    """Arrow IPC streams of one batch, of `size` rows or as many as fit in a message."""
    import pyarrow as pa

    def array(column: np.ndarray) -> pa.Array:
        if column.dtype != object or _kinds(column) == {int}:
            return pa.array(column, from_pandas=True)
        return pa.array([None if cell is None else str(cell) for cell in column], pa.string())

    table = pa.table({name: array(column) for name, column in columns.items()})
    start = 0
    while start < table.num_rows:
        part = table.slice(start, size)
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, part.schema) as writer:
            writer.write_table(part)
        value = sink.getvalue()
        if value.size > _MESSAGE_BYTES and part.num_rows > 1:
            # Try again with as many rows as should fit, less a margin since rows differ in size.
            size = max(1, int(part.num_rows * 0.95 * _MESSAGE_BYTES / value.size))
        else:
            yield value.to_pybytes(), part.num_rows
            start += part.num_rows


def _avro_messages(columns: ColumnArrays, register: Callable[[str], int]) -> Iterator[tuple[bytes, int]]:
    """One record a message, framed with the id that `register` gives its schema."""
    import fastavro

    if unfit := [name for name in columns if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name)]:
        raise InputError(
            f"an Avro field's name has only letters, digits and '_', and starts with no digit, so "
            f"{listing(unfit)} cannot be sent; rename with {option('columns')}, or send JSON"
        )
    fields = [
        {"name": name, "type": ["null", *_avro_types(column)], "default": None}
        for name, column in columns.items()
    ]
    schema = {"type": "record", "name": "Row", "namespace": "iboss_stream", "fields": fields}
    frame = b"\0" + register(json.dumps(schema)).to_bytes(4)
    parsed = fastavro.parse_schema(schema)
    for start in range(0, _length(columns), _SLICE_ROWS):
        parts = (column[start : start + _SLICE_ROWS] for column in columns.values())
        cells = [(part if part.dtype == object else part.astype(float)).tolist() for part in parts]
        for row in zip(*cells, strict=True):
            # NaN alone differs from itself. It is left out, and so written as null.
            record = {name: cell for name, cell in zip(columns, row, strict=True) if cell == cell}
            out = io.BytesIO()
            fastavro.schemaless_writer(out, parsed, record)
            yield frame + out.getvalue(), 1


def _avro_types(column: np.ndarray) -> list[str]:
    if column.dtype != object:
        return ["double"]
    return ["string"] if _kinds(column) <= {str} else ["long", "double", "string"]


def _kinds(column: np.ndarray) -> set[type]:
    return set(map(type, column)) - {type(None)}


def _length(columns: ColumnArrays) -> int:
    return len(next(iter(columns.values())))


def _cells(column: np.ndarray) -> list[Any]:
    """NaN is written as null."""
    cells = column.tolist()
    if column.dtype.kind == "f" and (column == np.trunc(column)).any():
        return list(map(plain, cells))
    return cells


def plain(cell: float) -> float | int | str:
    """JSON has no infinity, so that goes as text. A whole number loses its point if it is surely exact."""
    if math.isinf(cell):
        return str(cell)
    return int(cell) if cell.is_integer() and abs(cell) < 2**53 else cell
