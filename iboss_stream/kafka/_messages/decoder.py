"""Sends each message to the reader for its format or schema, and puts the rows back in order."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from iboss_stream._batches.batch import MALFORMED, Columns
from iboss_stream._batches.records import Unreadable
from iboss_stream._errors import option
from iboss_stream._options import ValueFormat
from iboss_stream.kafka._messages import hints
from iboss_stream.kafka._messages.arrow import ARROW_STARTS, ArrowReader
from iboss_stream.kafka._messages.buffers import ByteStrings
from iboss_stream.kafka._messages.envelopes import DELETE, OP_HEADER, UPDATE, change_in_header
from iboss_stream.kafka._messages.options import MessageOptions
from iboss_stream.kafka._messages.registry import BadSchemaError, RegistryError
from iboss_stream.kafka._messages.rows import MessageBatch, Reader, Refusal, interleave, read_by_code
from iboss_stream.kafka._messages.schemas import FRAME_BYTES, ID_HEADER, Schema, Schemas, split_frame
from iboss_stream.kafka._messages.table import Message, Messages
from iboss_stream.kafka._messages.text import CsvReader, JsonReader

TOMBSTONE = "tombstone"
NOT_BAD = frozenset({TOMBSTONE, UPDATE, DELETE})
"""The reasons to skip a message with which nothing is wrong."""
# By a value's first byte: whether it may be framed for a registry, or be Arrow data. The last is for no byte.
_TELLING_START = np.isin(np.arange(257), [0, *(start[0] for start in ARROW_STARTS)])


class _Route(NamedTuple):
    """A reader, and how to make a value into the payload that it takes."""

    reader: Reader
    cut: int = 0
    lead: bytes = b""
    """Protobuf's message indexes, where they came in the header."""

    def records(self, message: Message) -> list[Any]:
        return self.reader.records(self.lead + (message.value or b"")[self.cut :])

    def read(self, messages: Messages) -> list[MessageBatch]:
        payloads = messages.values.after(self.cut)
        if self.lead:
            payloads = ByteStrings.of(self.lead + value for value in payloads)
        return self.reader.read(replace(messages, values=payloads))


class _Head(NamedTuple):
    """All that decides a message's route."""

    start: bytes | None
    """The value's first bytes, if they can tell anything. None for a tombstone."""
    schema_header: bytes | None = None
    op_header: bytes | None = None


class Decoder:
    """Reads the values of messages as rows. A message that cannot be read gives a row with a fault."""

    def __init__(self, columns: Columns, options: MessageOptions | None = None) -> None:
        self._columns = columns
        self.options = options = options or MessageOptions()
        self._schemas = (
            None if options.registry is None else Schemas(options.registry, self._reader_for, options.topic)
        )
        self._arrow = ArrowReader(columns)
        self._tombstones = Refusal(columns, "a tombstone", Unreadable(TOMBSTONE, "a message without a value"))
        self._unframed: Reader = JsonReader(columns)
        if options.columns is not None:
            self._unframed = CsvReader(columns, options.columns, options.delimiter)
        elif self.options.value_format == "arrow":
            self._unframed = self._arrow
        elif self.options.value_format in ("avro", "protobuf"):
            self._unframed = self._refusal("it names no schema, at its start or in a header")

    def decode(self, messages: Messages) -> Iterator[MessageBatch]:
        """The rows of whole messages, in order. A `RegistryError` leaves the rest unread."""
        if not len(messages):
            return
        codes, routes = self._routes(messages)
        arrow = np.array([route.reader is self._arrow for route in routes])[codes]
        # Arrow messages go one at a time, since each may unpack to millions of rows.
        edges = [0, *(1 + np.flatnonzero(arrow[1:] | arrow[:-1])).tolist(), len(messages)]
        for run in map(slice, edges, edges[1:]):
            yield interleave(read_by_code(routes, codes[run], messages[run]))

    def hint(self, message: Message) -> str:
        """Sentences on what a skipped message holds, and on which option or name would read it."""
        try:
            route = self._route_of(message)
        except RegistryError as error:
            return f"The message's schema cannot be had: {error}."
        records = route.records(message)
        said = hints.describe(route.reader.kind, records, message, self._columns)
        if route.reader is self._unframed and not any(type(each) is dict for each in records):
            said += f" {hints.other_formats()}"
        return "".join(character if character.isprintable() else " " for character in said)

    def records(self, message: Message) -> list[Any]:
        """A dict of all fields, or an `Unreadable`, for each of its rows. It may raise `RegistryError`."""
        return self._route_of(message).records(message)

    def _route_of(self, message: Message) -> _Route:
        return self._routes(Messages.of([message]))[1][0]

    def _routes(self, messages: Messages) -> tuple[np.ndarray, list[_Route]]:
        """The distinct routes, after each message's index among them."""
        values = messages.values
        telling = _TELLING_START[values.first_bytes()]
        # Without a registry, JSON can still be read although a header names its schema.
        schema_headers = None if self._schemas is None else messages.header(ID_HEADER)
        if schema_headers is not None:
            telling &= schema_headers.lengths <= 0  # the other values start with their payloads
        codes, starts = values.first(FRAME_BYTES * telling).distinct()
        heads = list(map(_Head, starts))
        for field, header in (("schema_header", schema_headers), ("op_header", messages.header(OP_HEADER))):
            if header is not None:
                header_codes, contents = header.distinct()
                pairs, codes = np.unique(codes * len(contents) + header_codes, return_inverse=True)
                heads = [
                    heads[pair // len(contents)]._replace(**{field: contents[pair % len(contents)]})
                    for pair in pairs.tolist()
                ]
        index: dict[_Route, int] = {}
        route_of_head = [index.setdefault(self._route(head), len(index)) for head in heads]
        return np.array(route_of_head)[codes], list(index)

    def _route(self, head: _Head) -> _Route:
        if head.start is None:
            return _Route(self._tombstones)
        if head.op_header and (change := change_in_header(head.op_header)):
            return _Route(Refusal(self._columns, "a change event", change))
        if self.options.value_format in ("csv", "arrow"):
            return _Route(self._unframed)
        frame = split_frame(head.schema_header or head.start)
        if frame is None:
            if head.schema_header:
                return _Route(self._refusal(f"its header {ID_HEADER} holds no schema id"))
            arrow = self.options.value_format == "auto" and head.start.startswith(ARROW_STARTS)
            return _Route(self._arrow if arrow else self._unframed)
        schema_id, indexes = frame
        if self._schemas is None:
            return _Route(self._refusal(f"it names schema {schema_id}; give {option('schema_registry')}"))
        if isinstance(found := self._schemas.find(schema_id), str):
            return _Route(self._refusal(f"it names schema {schema_id}, but {found}"))
        return _Route(found, lead=indexes) if head.schema_header else _Route(found, cut=FRAME_BYTES)

    def _refusal(self, detail: str) -> Reader:
        return Refusal(self._columns, "framed for a schema registry", Unreadable(MALFORMED, detail))

    def _reader_for(self, schema: Schema) -> Reader:
        chosen = self.options.value_format
        if chosen not in ("auto", schema.type):
            raise BadSchemaError(
                f"that is {schema.type:.20}, which {option('value_format', chosen)} excludes"
            )
        if schema.type == "avro":
            from iboss_stream.kafka._messages.avro import AvroReader

            return AvroReader(self._columns, schema)
        if schema.type == "protobuf":
            from iboss_stream.kafka._messages.protobuf import ProtobufReader

            return ProtobufReader(self._columns, schema)
        if schema.type == "json":
            from iboss_stream.kafka._messages.json_schema import JsonSchemaReader

            return JsonSchemaReader(self._columns, schema)
        raise BadSchemaError(f"its type, {schema.type!r:.30}, is none that can be read")


def compile_readers(value_format: ValueFormat) -> None:
    """Have the kernels that need no schema compiled, or loaded from their cache, before they are needed."""
    ByteStrings.of([b"a", b"b"]).distinct()
    if value_format in ("auto", "json", "csv"):
        is_csv = value_format == "csv"
        decoder = Decoder(Columns(("x",), "y"), MessageOptions.of(columns=["x", "y"] if is_csv else None))
        list(decoder.decode(Messages.of([Message(0, b"1,2" if is_csv else b'{"x": 1, "y": 2}')])))
