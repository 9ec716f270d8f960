"""Avro messages. A kernel checks each against its schema, and fastavro reads those that it cannot."""

from __future__ import annotations

import io
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import fastavro
import numpy as np

from iboss_stream._batches.batch import MALFORMED, Columns
from iboss_stream._batches.records import Unreadable
from iboss_stream.kafka._messages import slots, wire
from iboss_stream.kafka._messages.aliases import follow_aliases
from iboss_stream.kafka._messages.buffers import ByteStrings
from iboss_stream.kafka._messages.envelopes import unwrap
from iboss_stream.kafka._messages.logical import Scaled, Ticks, meaning
from iboss_stream.kafka._messages.registry import BadSchemaError
from iboss_stream.kafka._messages.rows import MessageBatch, Reader
from iboss_stream.kafka._messages.schemas import MAX_DEPTH, Schema, load_json
from iboss_stream.kafka._messages.slots import OPAQUE, Leaf, Path, Shortcut, SlotArrays
from iboss_stream.kafka._messages.table import Messages, is_metadata

_PRIMITIVES: dict[str, tuple[int, int, Any]] = {  # the kind of node, its bytes, and what reads its slot
    "null": (wire.NULL, 0, None),
    "boolean": (wire.BOOLEAN, 0, slots.booleans),
    "int": (wire.INT, 0, slots.integers),
    "long": (wire.LONG, 0, slots.integers),
    "float": (wire.BITS, 4, slots.floats),
    "double": (wire.BITS, 8, slots.doubles),
    "bytes": (wire.BYTES, 0, slots.spans),
    "string": (wire.BYTES, 0, slots.strings),
}
_ROOT = "_iboss_stream_root"

# fastavro's own logical types fail a whole record for one date beyond the year 9999, and know nothing of
# Connect's. So each is replaced by this one, which applies the function that the schema carries.
_OURS = "iboss-stream"
_READERS: dict[str, Any] = fastavro.read.LOGICAL_READERS
for _stored in ("int", "long", "bytes", "fixed", "record"):
    _READERS[f"{_stored}-{_OURS}"] = lambda value, schema, _: schema[_OURS](value)


@dataclass(eq=False)
class _Type:
    """A type of the schema, with its names resolved."""

    kind: int
    size: int = 0
    inner: list[_Type] = field(default_factory=list)
    """The fields, the branches, or the one type of the items."""
    names: list[str] = field(default_factory=list)
    read: Callable[..., slots.Cells] | None = None
    """None where the shortcut cannot make a cell of it."""


class AvroReader(Reader):
    def __init__(self, columns: Columns, schema: Schema) -> None:
        super().__init__(columns)
        self.kind = f"Avro of schema {schema.id}"
        named: dict[str, Any] = {}
        parts = list(map(load_json, (*schema.references.values(), schema.text)))
        follow_aliases(parts, [name for name in columns.names if not is_metadata(name)], schema.versions())
        try:
            for reference in parts[:-1]:
                fastavro.parse_schema(_with_our_types(reference), named)
            # Only a record remembers the types of its references, so the root becomes the field of one.
            whole = {"name": "root", "type": _with_our_types(parts[-1])}
            self._schema = fastavro.parse_schema({"type": "record", "name": _ROOT, "fields": [whole]}, named)
            root = _resolved(_ROOT, named, {}).inner[0]
            self._shortcut = Shortcut.find(_outline(root, itertools.count()), columns)
            self._program = _program(root, self._shortcut)
        except BadSchemaError:
            raise
        except Exception as error:  # fastavro meets a wrong schema with errors of every kind
            raise BadSchemaError(f"it is no valid Avro schema ({error!r:.200})") from None
        self._broken = Unreadable(MALFORMED, f"its bytes do not fit Avro schema {schema.id}")

    def records(self, value: bytes) -> list[Any]:
        return self._decode(value, self._scan(ByteStrings.of([value])).verdicts[0])

    def read(self, messages: Messages) -> list[MessageBatch]:
        scan = self._scan(messages.values)

        def by_library(rows: np.ndarray) -> list[MessageBatch]:
            rest = messages[rows]
            return [self.gather(map(self._decode, rest.values, scan.verdicts[rows].tolist()), rest)]

        if self._shortcut is None:
            return by_library(np.arange(len(messages)))
        return self._shortcut.read(scan, messages, by_library)

    def _scan(self, values: ByteStrings) -> SlotArrays:
        scan = SlotArrays(values, len(self._shortcut.slots) if self._shortcut else 0)
        wire.walk_avro(*scan.payloads, *self._program, *scan.workspace)
        return scan

    def _decode(self, value: bytes, verdict: int) -> list[Any]:
        """fastavro trusts the counts and the depth in its input, so the kernel must pass it first."""
        if verdict == wire.BROKEN:
            return [self._broken]
        try:
            found: Any = fastavro.schemaless_reader(
                io.BytesIO(value), self._schema, handle_unicode_errors="replace"
            )
        except (ValueError, EOFError, IndexError, OverflowError):
            return [self._broken]
        return unwrap([found["root"]])


def _with_our_types(schema: Any) -> Any:
    """Also without defaults, which a writer's schema does not need and which are often invalid."""
    if type(schema) is list:
        return list(map(_with_our_types, schema))
    if type(schema) is not dict:
        return schema
    kept = {key: schema[key] for key in ("name", "namespace", "symbols", "size") if key in schema}
    kept |= {
        key: _with_our_types(schema[key]) for key in ("type", "items", "values", "fields") if key in schema
    }
    convert = meaning(schema.get("logicalType"), schema)
    convert = convert or meaning(schema.get("connect.name"), schema.get("connect.parameters"))
    fitting = ("int", "long") if isinstance(convert, Ticks) else ("bytes", "fixed", "record")
    return kept | {"logicalType": _OURS, _OURS: convert} if convert and kept["type"] in fitting else kept


def _resolved(schema: Any, named: dict[str, Any], records: dict[str, _Type], depth: int = 0) -> _Type:
    """`named` has the schema of each name, and `records` those that are begun, since one may hold itself."""
    if depth > MAX_DEPTH:
        raise BadSchemaError(f"it is nested more than {MAX_DEPTH} deep")
    if type(schema) is list:
        return _Type(wire.UNION, len(schema), [_resolved(each, named, records, depth + 1) for each in schema])
    if type(schema) is str:
        schema = {"type": schema} if schema in _PRIMITIVES else named[schema]
    name = schema["type"]
    convert = schema.get(_OURS)
    if name in ("record", "error"):
        if schema["name"] not in records:
            made = records[schema["name"]] = _Type(wire.RECORD, len(schema["fields"]))
            made.names = [] if convert else [each["name"] for each in schema["fields"]]
            made.inner = [_resolved(each["type"], named, records, depth + 1) for each in schema["fields"]]
        return records[schema["name"]]
    if name in ("array", "map"):
        items = _resolved(schema["items" if name == "array" else "values"], named, records, depth + 1)
        return _Type(wire.ARRAY if name == "array" else wire.MAP, 1, [items])
    if name == "enum":
        symbols = np.array(schema["symbols"] or [None], object)
        return _Type(wire.ENUM, len(schema["symbols"]), read=lambda _, raw: symbols[raw].tolist())
    kind, size, read = (wire.FIXED, schema["size"], slots.spans) if name == "fixed" else _PRIMITIVES[name]
    if isinstance(convert, Ticks):
        return _Type(kind, read=lambda _, raw: _times(raw, convert))
    if isinstance(convert, Scaled):
        return _Type(kind, size, read=lambda blob, raw: list(map(convert, slots.spans(blob, raw))))
    return _Type(kind, size, read=read)


def _times(raw: np.ndarray, ticks: Ticks) -> slots.Cells:
    return raw.view(ticks.dtype) if ticks.holds(raw).all() else list(map(ticks, raw.tolist()))


def _usual_branch(union: _Type) -> _Type | None:
    """The one that the shortcut reads. A message that takes another, besides null, goes to fastavro."""
    return next((each for each in union.inner if each.kind != wire.NULL), None)


def _outline(
    node: _Type | None, visits: Iterator[int], path: Path = (), around: tuple[_Type, ...] = ()
) -> Any:
    if node is not None and node.kind == wire.UNION:
        node = _usual_branch(node)
    if node is None or node in around or next(visits) >= slots.MAX_OUTLINED:
        return OPAQUE
    if node.names:
        pairs = zip(node.names, node.inner, strict=True)
        return {name: _outline(each, visits, (*path, name), (*around, node)) for name, each in pairs}
    return OPAQUE if node.read is None else Leaf((path,), path, node.read)


def _program(root: _Type, shortcut: Shortcut | None) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and links for the kernel. A type is written out anew where it leads to a slot."""
    nodes: list[tuple[int, int, int, int]] = []
    links: list[int] = []
    shared: dict[_Type, int] = {}

    def add(node: _Type, path: Path | None, decline: bool = False) -> int:
        """Returns its index. `path` is None within a field that is not wanted."""
        if shortcut is None or path not in shortcut.ways:
            path = None
        index = len(nodes)
        if path is None and not decline and shared.setdefault(node, index) != index:
            return shared[node]
        slot = wire.DECLINE if decline else wire.NO_SLOT
        if shortcut and node.read and path:
            slot = shortcut.slots.get(path, slot)
        first = len(links)
        nodes.append((node.kind, first, node.size, slot))
        links.extend([0] * len(node.inner))
        for at, each in enumerate(node.inner):
            if path is None:
                links[first + at] = add(each, None)
            elif node.kind == wire.RECORD:
                links[first + at] = add(each, (*path, node.names[at]))
            elif each is _usual_branch(node):
                links[first + at] = add(each, path)
            else:
                links[first + at] = add(each, None, decline=each.kind != wire.NULL or not path)
        return index

    add(root, ())
    return np.array(nodes, np.int64), np.array(links, np.int64)
