"""Protobuf messages. A kernel takes the usual ones, and the protobuf library reads the rest."""

from __future__ import annotations

import datetime as dt
import functools
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from google.protobuf import json_format, message_factory, unknown_fields
from google.protobuf.descriptor import FieldDescriptor as Field
from google.protobuf.message import DecodeError

from iboss_stream._batches.batch import MALFORMED, Columns
from iboss_stream._batches.cells import Instant, in_utc
from iboss_stream._batches.records import Unreadable
from iboss_stream.kafka._messages import protoc, slots, wire
from iboss_stream.kafka._messages.envelopes import unwrap
from iboss_stream.kafka._messages.logical import Scaled, Ticks, meaning
from iboss_stream.kafka._messages.rows import MessageBatch, Reader, Refusal, read_by_code
from iboss_stream.kafka._messages.schemas import MAX_CACHED, Schema
from iboss_stream.kafka._messages.slots import OPAQUE, Leaf, Path, Shortcut, SlotArrays
from iboss_stream.kafka._messages.table import Messages

_FIRST_MESSAGE = b"\0"
_VARINT = re.compile(rb"[\x80-\xff]*[\x00-\x7f]")
_MAX_INDEXES = 64
_MAX_OUTLINE_DEPTH = 32
_MAX_SECONDS = 2**38  # Protobuf's timestamps end with the year 9999, a little earlier
_TIMESTAMP = "google.protobuf.Timestamp"
_WRAPPERS = {
    f"google.protobuf.{kind}Value"
    for kind in ("Double", "Float", "Int64", "UInt64", "Int32", "UInt32", "Bool", "String", "Bytes")
} | {"google.type.Decimal"}


def _unzigzag(_: bytes, raw: np.ndarray) -> slots.Cells:
    return (raw.view(np.uint64) >> 1).view(np.int64) ^ -(raw & 1)


def _as(dtype: type) -> Callable[[bytes, np.ndarray], slots.Cells]:
    return lambda _, raw: raw.astype(dtype)


_SCALARS: dict[int, tuple[int, Any]] = {  # the wire type, and what reads the slot
    Field.TYPE_DOUBLE: (wire.EIGHT_BYTES, slots.doubles),
    Field.TYPE_FLOAT: (wire.FOUR_BYTES, slots.floats),
    Field.TYPE_INT64: (wire.VARINT, slots.integers),
    Field.TYPE_UINT64: (wire.VARINT, _as(np.uint64)),
    Field.TYPE_INT32: (wire.VARINT, _as(np.int32)),
    Field.TYPE_UINT32: (wire.VARINT, _as(np.uint32)),
    Field.TYPE_SINT64: (wire.VARINT, _unzigzag),
    Field.TYPE_SINT32: (wire.VARINT, lambda blob, raw: _unzigzag(blob, raw & 0xFFFFFFFF)),
    Field.TYPE_FIXED64: (wire.EIGHT_BYTES, _as(np.uint64)),
    Field.TYPE_SFIXED64: (wire.EIGHT_BYTES, slots.integers),
    Field.TYPE_FIXED32: (wire.FOUR_BYTES, _as(np.uint32)),
    Field.TYPE_SFIXED32: (wire.FOUR_BYTES, _as(np.int32)),
    Field.TYPE_BOOL: (wire.VARINT, slots.booleans),
    Field.TYPE_STRING: (wire.DELIMITED, slots.strings),
    Field.TYPE_BYTES: (wire.DELIMITED, slots.spans),
    Field.TYPE_ENUM: (wire.VARINT, None),
    Field.TYPE_MESSAGE: (wire.DELIMITED, None),
}


class _Indexes(NamedTuple):
    """The way to a message among those of its file."""

    lead: bytes
    """As it stands before the payload."""
    path: tuple[int, ...]


class ProtobufReader(Reader):
    """A file may define many messages, so each payload starts with the indexes that lead to its own."""

    def __init__(self, columns: Columns, schema: Schema) -> None:
        super().__init__(columns)
        self.kind = f"Protobuf of schema {schema.id}"
        self._id = schema.id
        self._file = protoc.load(schema)
        self._reader = functools.lru_cache(MAX_CACHED)(self._make_reader)

    def records(self, value: bytes) -> list[Any]:
        return self._reader(_indexes(value)).records(value)

    def read(self, messages: Messages) -> list[MessageBatch]:
        values = messages.values
        first = _indexes(values.get(0) or b"")
        if first and values.first(len(first.lead)).equal_to(first.lead).all():
            return self._reader(first).read(messages)
        distinct: dict[_Indexes | None, int] = {}
        codes = [distinct.setdefault(_indexes(value), len(distinct)) for value in values]
        return read_by_code(list(map(self._reader, distinct)), np.array(codes), messages)

    def _make_reader(self, indexes: _Indexes | None) -> Reader:
        # Confluent's Java client counts the messages that the schema's text declares, so not the entry of a
        # map<K, V>. Its Python client counts every entry, and a Java client that normalizes counts none.
        # No index leads to an entry, so the first way of counting that leads elsewhere is taken.
        counts: list[Callable[[Any], bool]] = [
            lambda message: message.full_name not in self._file.implied,
            lambda message: True,
            lambda message: not message.GetOptions().map_entry,
        ]
        found = (_message_at(self._file.descriptor, indexes.path, counted) for counted in counts if indexes)
        descriptor = next(filter(None, found), None)
        if indexes is None or descriptor is None:
            why = Unreadable(MALFORMED, f"its indexes lead to no message of Protobuf schema {self._id}")
            return Refusal(self.columns, self.kind, why)
        return _MessageReader(self.columns, descriptor, len(indexes.lead), f"Protobuf schema {self._id}")


def _message_at(file: Any, indexes: tuple[int, ...], is_counted: Callable[[Any], bool]) -> Any:
    descriptor = None
    choices = list(file.message_types_by_name.values())
    for index in indexes:
        choices = list(filter(is_counted, choices))
        if not 0 <= index < len(choices) or choices[index].GetOptions().map_entry:
            return None
        descriptor = choices[index]
        choices = list(descriptor.nested_types)
    return descriptor


def _indexes(value: bytes) -> _Indexes | None:
    """They are zigzag varints that follow their count."""
    if value.startswith(_FIRST_MESSAGE):
        return _Indexes(_FIRST_MESSAGE, (0,))
    numbers = []
    for varint in _VARINT.finditer(value[:_MAX_INDEXES]):
        number = sum((byte & 127) << 7 * place for place, byte in enumerate(varint[0]))
        numbers.append((number >> 1) ^ -(number & 1))
        if len(numbers) == numbers[0] + 1:
            return _Indexes(value[: varint.end()], tuple(numbers[1:]))
    return None


class _MessageReader(Reader):
    def __init__(self, columns: Columns, descriptor: Any, lead: int, schema: str) -> None:
        super().__init__(columns)
        self._parse = message_factory.GetMessageClass(descriptor).FromString
        self._lead = lead
        self._broken = Unreadable(MALFORMED, f"its bytes do not fit {descriptor.full_name} of {schema}")
        self._plans: dict[str, list[tuple[str, bool, Callable[[Any], Any] | None]]] = {}
        self._room = slots.MAX_OUTLINED
        self._shortcut = Shortcut.find(self._outline(descriptor, (), ()), columns)
        if self._shortcut is not None:
            self._fields = np.array(sorted(_program(descriptor, self._shortcut)), np.int64)

    def records(self, value: bytes) -> list[Any]:
        try:
            return unwrap([self._record(self._parse(value[self._lead :]))])
        except (DecodeError, ValueError, RecursionError):
            return [self._broken]

    def read(self, messages: Messages) -> list[MessageBatch]:
        if self._shortcut is None:
            return super().read(messages)
        scan = SlotArrays(messages.values.after(self._lead), len(self._shortcut.slots))
        wire.walk_protobuf(*scan.payloads, self._fields, *scan.workspace)
        return self._shortcut.read(scan, messages, lambda rows: Reader.read(self, messages[rows]))

    def _record(self, message: Any) -> dict[str, Any]:
        """A field that cannot be told from absent has its default, as Protobuf defines: 0 for a number."""
        descriptor = message.DESCRIPTOR
        for stray in unknown_fields.UnknownFieldSet(message):
            # The library sets aside a field that comes with the wrong type, which would then be read as 0.
            field = descriptor.fields_by_number.get(stray.field_number)
            if field is not None and field.enum_type is None:
                raise DecodeError
        if (plan := self._plans.get(descriptor.full_name)) is None:
            plan = [(each.name, _nullable(each), self._converter(each)) for each in descriptor.fields]
            self._plans[descriptor.full_name] = plan
        record: dict[str, Any] = {}
        for name, nullable, convert in plan:
            if nullable and not message.HasField(name):
                record[name] = None
            else:
                record[name] = convert(getattr(message, name)) if convert else getattr(message, name)
        return record

    def _converter(self, field: Any) -> Callable[[Any], Any] | None:
        inner = field.message_type
        if inner is not None and inner.GetOptions().map_entry:
            each = self._converter(inner.fields_by_name["value"]) or (lambda value: value)
            return lambda pairs: {str(key): each(value) for key, value in pairs.items()}
        one = _logical_type(field)
        if field.enum_type is not None:
            one = _symbols(field.enum_type)
        elif inner is not None:
            one = _WELL_KNOWN.get(inner.full_name, self._record)
            if scaled := _logical_type(field):
                return lambda value: list(value) if field.is_repeated else scaled(self._record(value))
        return (lambda values: list(map(one, values) if one else values)) if field.is_repeated else one

    def _outline(self, descriptor: Any, path: Path, around: tuple[str, ...]) -> Any:
        self._room -= len(descriptor.fields)
        if descriptor.full_name in around or len(around) > _MAX_OUTLINE_DEPTH or self._room < 0:
            return OPAQUE
        around = (*around, descriptor.full_name)
        return {field.name: self._outline_field(field, path, around) for field in descriptor.fields}

    def _outline_field(self, field: Any, outer: Path, around: tuple[str, ...]) -> Any:
        path = (*outer, field.name)
        inner = field.message_type
        logical = _logical_type(field)
        if field.is_repeated or field.type not in _SCALARS or field.has_default_value:
            return OPAQUE
        witness = path if field.has_presence else outer
        if inner is None:
            if field.enum_type is not None:
                if field.enum_type.is_closed:
                    return OPAQUE
                symbol = _symbols(field.enum_type)
                return Leaf((path,), witness, lambda _, raw: list(map(symbol, raw.astype(np.int32).tolist())))
            return OPAQUE if logical else Leaf((path,), witness, _SCALARS[field.type][1])
        if inner.full_name == _TIMESTAMP:
            return Leaf(((*path, "seconds"), (*path, "nanos")), path, _timestamps)
        if inner.full_name in _WRAPPERS:
            return Leaf(((*path, "value"),), path, _SCALARS[inner.fields[0].type][1])
        return OPAQUE if logical or inner.full_name in _WELL_KNOWN else self._outline(inner, path, around)


def _nullable(field: Any) -> bool:
    return field.has_presence and not field.has_default_value


def _program(root: Any, shortcut: Shortcut) -> list[tuple[int, int, int, int]]:
    """The kernel's fields. One that would clear a wanted member of its `oneof` is declined."""
    fields = []
    messages: list[tuple[Any, Path]] = [(root, ())]
    for number, (descriptor, outer) in enumerate(messages):
        wanted = [field for field in descriptor.fields if (*outer, field.name) in shortcut.ways]
        rivals = {
            rival.number
            for field in wanted
            for rival in (field.containing_oneof.fields if field.containing_oneof else ())
            if rival.number != field.number
        }
        fields += [(number << 32 | rival, wire.VARINT, wire.DECLINE, 0) for rival in rivals]
        for field in (field for field in wanted if field.number not in rivals):
            path = (*outer, field.name)
            inner = 0
            if field.message_type is not None:
                inner = len(messages)
                messages.append((field.message_type, path))
            slot = shortcut.slots.get(path, wire.NO_SLOT)
            fields.append((number << 32 | field.number, _SCALARS[field.type][0], slot, inner))
    return fields


def _logical_type(field: Any) -> Callable[[Any], Any] | None:
    """The one that Kafka Connect's converter has named, by the field's type or in its options."""
    if field.message_type is not None:
        return Scaled(None) if field.message_type.full_name.endswith("VariableScaleDecimal") else None
    try:
        meta = field.containing_type.file.pool.FindExtensionByName("confluent.field_meta")
    except KeyError:
        return None
    # Only a class from the schema's own pool knows that option.
    parse = message_factory.GetMessageClass(meta.containing_type).FromString
    options = parse(field.GetOptions().SerializeToString())
    found = meaning(options.Extensions[meta].params.get("connect.name"), None)
    return found if isinstance(found, Ticks) else None


def _symbols(enum: Any) -> Callable[[int], str]:
    names = {value.number: value.name for value in reversed(enum.values)}
    return lambda number: names.get(number) or f"{enum.name} {number}"


def _timestamp(seconds: int, nanos: int) -> Any:
    if abs(seconds) > _MAX_SECONDS:
        return "a time out of range"
    return Instant(np.datetime64(seconds * 10**6 + nanos // 1000, "us"))


def _timestamps(_: bytes, seconds: np.ndarray, nanos: np.ndarray) -> slots.Cells:
    nanos = nanos.astype(np.int32)
    if ((seconds < -_MAX_SECONDS) | (seconds > _MAX_SECONDS)).any():
        return list(map(_timestamp, seconds.tolist(), nanos.tolist()))
    return (seconds * 10**6 + nanos // 1000).view(in_utc("M8[us]"))


def _date(date: Any) -> Any:
    try:
        return np.datetime64(dt.date(date.year, date.month, date.day))
    except ValueError:
        return "an incomplete date"


def _json(message: Any) -> Any:
    try:
        return json_format.MessageToDict(message)
    except (json_format.Error, ValueError):  # JSON has no NaN
        return "a Struct that holds a number that is not finite"


_NANOSECONDS = Ticks(np.dtype("m8[ns]"))
_WELL_KNOWN: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys(_WRAPPERS, lambda wrapper: wrapper.value),
    **dict.fromkeys((f"google.protobuf.{name}" for name in ("Struct", "Value", "ListValue")), _json),
    _TIMESTAMP: lambda time: _timestamp(time.seconds, time.nanos),
    "google.protobuf.Duration": lambda span: _NANOSECONDS(span.seconds * 10**9 + span.nanos),
    "google.type.Date": _date,
    "google.type.TimeOfDay": lambda t: _NANOSECONDS(
        ((t.hours * 60 + t.minutes) * 60 + t.seconds) * 10**9 + t.nanos
    ),
    "google.type.Money": lambda money: (money.units * 10**9 + money.nanos) / 10**9,
    "confluent.type.Decimal": lambda decimal: Scaled(decimal.scale)(decimal.value),
}
