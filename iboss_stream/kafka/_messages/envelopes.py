"""From a decoded document to its rows, through arrays, JSON in a string, Connect and Debezium."""

from __future__ import annotations

import contextlib
import functools
import json
from collections.abc import Callable, Mapping
from typing import Any

import msgspec
import numpy as np

from iboss_stream._batches.batch import MALFORMED
from iboss_stream._batches.column import Labels
from iboss_stream._batches.records import Unreadable
from iboss_stream.kafka._messages.logical import meaning

UPDATE = "cdc_update"
DELETE = "cdc_delete"
OP_HEADER = "__op"
INSERTS = ("c", "r")
"""Debezium's `op` for a new row, and for a row of a snapshot."""
FLAT_INSERTS = {"__op": (None, *INSERTS), "__deleted": (None, "false", False)}
"""The marks that Debezium can leave on a flattened event, with the values that a new row has."""
MARKS: dict[str, tuple[Any, ...]] = {"op": INSERTS, **FLAT_INSERTS}
ENVELOPE_FIELDS = ("payload", "before", "after")
"""A name that starts so could find a cell in an envelope that has not been opened, and so not judged."""
JSON_ERRORS = (msgspec.DecodeError, ValueError, RecursionError)

_CHANGES = {
    "u": Unreadable(UPDATE, "an update"),
    "d": Unreadable(DELETE, "a delete"),
    "t": Unreadable(DELETE, "a truncation"),
}
_NO_OBJECT = Unreadable(MALFORMED, "not a JSON object")
_MAX_WRAPPINGS = 4
_CONNECT_START = b'{"schema"'
_MAX_CACHED_BYTES = 2**17


class _Envelope(msgspec.Struct, forbid_unknown_fields=True):
    schema: msgspec.Raw
    payload: Any


_decode_envelope = msgspec.json.Decoder(_Envelope).decode
_decode_lines = msgspec.json.Decoder().decode_lines


def parse_json(text: bytes | str) -> list[Any]:
    """A dict or an `Unreadable` for each row of a JSON object, a JSON array or JSON Lines."""
    if text[: len(_CONNECT_START)] == _CONNECT_START:
        # Every message repeats its schema, which is most of its bytes. A known one is not parsed again.
        with contextlib.suppress(*JSON_ERRORS):
            envelope = _decode_envelope(text)
            if len(envelope.schema) <= _MAX_CACHED_BYTES:
                return _connect_rows(envelope.payload, _known_converter(bytes(envelope.schema)), 1)
    return unwrap(documents(text))


def documents(text: bytes | str) -> list[Any]:
    """The JSON values in the text, with an `Unreadable` for each that is broken."""
    try:
        found = _decode_lines(text)
    except JSON_ERRORS:
        found = []
    return found or _salvage(text if isinstance(text, str) else text.decode("utf-8-sig", errors="replace"))


def unwrap(found: list[Any], wrappings: int = 0) -> list[Any]:
    """A dict or an `Unreadable` for each row in the documents."""
    rows = []
    for document in found:
        for each in document if type(document) is list else (document,):
            if type(each) is Unreadable or (type(each) is dict and not _may_wrap(each)):
                rows.append(each)
            elif wrappings >= _MAX_WRAPPINGS:
                rows.append(_NO_OBJECT)
            elif type(each) is dict:
                rows += _open(each, wrappings + 1)
            elif type(each) is str and each.lstrip().startswith(("{", "[", '"')):
                rows += unwrap(documents(each), wrappings + 1)
            else:
                rows.append(_NO_OBJECT)
    return rows


def change_in_header(content: bytes) -> Unreadable | None:
    """What the header `__op` says, unless the event is a new row."""
    return _CHANGES.get(change_op(content) or "")


def change_op(content: bytes) -> str | None:
    """The operation in the header `__op`. Connect may write a header as JSON."""
    op: Any = content.decode(errors="replace")
    if op.startswith(('"', "{")):
        found = _lenient(op)
        op = found.get("payload") if type(found) is dict else found
    return op if type(op) is str else None


def is_change_event(row: Any) -> bool:
    """Whether one of the rows of `unwrap` came from Debezium, with its envelope or flattened."""
    if type(row) is Unreadable:
        return row.reason in (UPDATE, DELETE)
    return "__op" in row or has_change_fields(row)


def is_connect_envelope(record: Mapping[str, Any]) -> bool:
    return len(record) == 2 and "schema" in record and "payload" in record


def has_change_fields(record: Mapping[str, Any]) -> bool:
    """Whether the record is laid out as a Debezium event. Some converters leave out the null fields."""
    source = record.get("source")
    return "op" in record and (
        ("before" in record and "after" in record) or (type(source) is dict and "connector" in source)
    )


def with_envelope(row: dict[str, Any], envelope: Mapping[str, Any]) -> dict[str, Any]:
    """The row's own fields, and behind them the envelope's, such as `after.x` and `source.ts_ms`."""
    return {**envelope, **row}


def open_outline(outline: Any) -> tuple[dict[str, Any], dict[str, Any]] | None:
    """For a shortcut, which sees the layout of many records at once, with a stand-in for each cell.

    Returns the row, and the stand-in for each of `MARKS` that the layout has. None if only the cells can
    tell what the row is.
    """
    if type(outline) is not dict or is_connect_envelope(outline):
        return None
    marks = {}
    if has_change_fields(outline):
        after = outline.get("after")
        if type(after) is not dict or is_connect_envelope(after) or has_change_fields(after):
            return None
        marks["op"] = outline["op"]
        outline = with_envelope(after, outline)
    return outline, marks | {name: outline[name] for name in FLAT_INSERTS if name in outline}


def is_usual(marks: Labels, usual: tuple[Any, ...]) -> np.ndarray:
    """Which rows have one of the usual cells, and so are new rows."""
    return np.array([cell in usual for cell in marks.cells], np.bool_)[marks.codes]


def _may_wrap(record: dict[str, Any]) -> bool:
    return "payload" in record or "op" in record or "__op" in record or "__deleted" in record


def _open(record: dict[str, Any], wrappings: int) -> list[Any]:
    if is_connect_envelope(record) and type(record["schema"]) in (dict, type(None)):
        try:
            return _connect_rows(record["payload"], _converter(record["schema"]), wrappings)
        except RecursionError:
            return [Unreadable(MALFORMED, "nested too deeply")]
    if has_change_fields(record) and type(record.get("after")) in (dict, str, type(None)):
        if record["op"] in INSERTS:
            after = unwrap([record.get("after")], wrappings)  # MongoDB's connector writes it in a string
            return _inside(after, record) if len(after) == 1 else [_NO_OBJECT]
        if type(record["op"]) is str and record["op"] in _CHANGES:
            return [_CHANGES[record["op"]]]
    if type(op := record.get("__op")) is str and op in _CHANGES:
        return [_CHANGES[op]]
    if record.get("__deleted") in ("true", True):
        return [_CHANGES["d"]]
    return [record]


def _inside(found: list[Any], envelope: dict[str, Any]) -> list[Any]:
    return [with_envelope(row, envelope) if type(row) is dict else row for row in found]


def _connect_rows(payload: Any, convert: Callable[[Any], Any] | None, wrappings: int) -> list[Any]:
    if payload is None:
        return [Unreadable(MALFORMED, "a Connect envelope without a payload")]
    payload = convert(payload) if convert else payload
    return _inside(unwrap([payload], wrappings), {"payload": payload})


@functools.lru_cache(maxsize=64)
def _known_converter(schema: bytes) -> Callable[[Any], Any] | None:
    return _converter(msgspec.json.decode(schema, type=dict | None))


def _converter(schema: Any) -> Callable[[Any], Any] | None:
    """What decodes the decimals and times in a value of this Connect schema. None if it has none."""
    if type(schema) is not dict:
        return None
    if "name" in schema and (convert := meaning(schema["name"], schema.get("parameters"))):
        return convert
    if type(fields := schema.get("fields")) is list:
        named = {str(field.get("field")): each for field in fields if (each := _converter(field))}
        return functools.partial(_convert_fields, named.get) if named else None
    if "items" in schema and (item := _converter(schema["items"])):
        return lambda value: list(map(item, value)) if type(value) is list else value
    if "values" in schema and (entry := _converter(schema["values"])):
        return functools.partial(_convert_fields, lambda _: entry)
    return None


def _convert_fields(converter_of: Callable[[str], Any], value: Any) -> Any:
    if type(value) is not dict:
        return value
    return {key: convert(cell) if (convert := converter_of(key)) else cell for key, cell in value.items()}


def _salvage(text: str) -> list[Any]:
    """Take the NaN and Infinity that Python's json writes, and the good lines around a broken one."""
    whole = _lenient(text)
    if type(whole) is Unreadable:
        lines = [line for line in text.split("\n") if line.strip()]
        parsed = [_lenient(line) for line in lines]
        # An indented object is a part of one broken document, not a line of JSON Lines.
        if any(type(each) is dict and line[0] == "{" for line, each in zip(lines, parsed, strict=True)):
            return parsed
    return [whole]


def _lenient(text: str) -> Any:
    try:
        return json.loads(text, strict=False, parse_int=_integer)
    except JSON_ERRORS as error:
        return Unreadable(MALFORMED, f"not JSON ({error}): {text[:60]}")


def _integer(digits: str) -> int | float:
    return int(digits) if len(digits) < 300 else float(digits)
