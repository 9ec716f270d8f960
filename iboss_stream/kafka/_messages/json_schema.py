"""JSON that is framed with the id of a JSON Schema. The schema is read only for Connect's logical types."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

from iboss_stream._batches.batch import Columns
from iboss_stream.kafka._messages.envelopes import documents, unwrap
from iboss_stream.kafka._messages.logical import meaning
from iboss_stream.kafka._messages.registry import BadSchemaError
from iboss_stream.kafka._messages.rows import MessageBatch, Reader
from iboss_stream.kafka._messages.schemas import MAX_DEPTH, Schema, load_json
from iboss_stream.kafka._messages.table import Messages
from iboss_stream.kafka._messages.text import JsonReader

Conversion = tuple[tuple[str, ...], Callable[[Any], Any]]
"""The path of a field, and what makes a cell of its stored value."""
_MAX_VISITS = 200_000
_MARKS = ("org.apache.kafka.connect.data.", "io.debezium.")


class JsonSchemaReader(JsonReader):
    def __init__(self, columns: Columns, schema: Schema) -> None:
        super().__init__(columns)
        self.kind = f"JSON of schema {schema.id}"
        self._conversions = _conversions(schema)

    def records(self, value: bytes) -> list[Any]:
        found = documents(value)
        for path, convert in self._conversions:
            for record in found:
                for name in path[:-1]:
                    record = record.get(name) if type(record) is dict else None
                if type(record) is dict and path[-1] in record:
                    record[path[-1]] = convert(record[path[-1]])
        return unwrap(found)

    def read(self, messages: Messages) -> list[MessageBatch]:
        return Reader.read(self, messages) if self._conversions else super().read(messages)


def _conversions(schema: Schema) -> list[Conversion]:
    others = {name: load_json(text) for name, text in schema.references.items()}
    root = load_json(schema.text)
    if not any(mark in text for text in (schema.text, *schema.references.values()) for mark in _MARKS):
        return []
    found: dict[tuple[str, ...], Callable[[Any], Any]] = {}
    visits = itertools.count()

    def visit(node: Any, document: Any, path: tuple[str, ...], around: tuple[int, ...]) -> None:
        if next(visits) > _MAX_VISITS:
            raise BadSchemaError(f"it describes more than {_MAX_VISITS:,} fields")
        if type(node) is not dict or id(node) in around or len(around) > MAX_DEPTH:
            return
        # Connect puts the name of a logical type in the title. Anyone may give a field the title 'date'.
        is_named = path and str(node.get("title")).startswith(_MARKS)
        if is_named and (convert := meaning(node["title"], node.get("connect.parameters"))):
            found[path] = convert
            return
        around = (*around, id(node))
        if type(reference := node.get("$ref")) is str:
            name, _, pointer = reference.partition("#")
            other = others.get(name) if name else document
            visit(_follow(other, pointer), other, path, around)
        for key in ("oneOf", "anyOf", "allOf"):
            for each in node[key] if type(node.get(key)) is list else ():
                visit(each, document, path, around)
        if type(node.get("properties")) is dict:
            for name, each in node["properties"].items():
                visit(each, document, (*path, name), around)

    visit(root, root, (), ())
    return list(found.items())


def _follow(node: Any, pointer: str) -> Any:
    for key in pointer.split("/")[1:]:
        node = node.get(key.replace("~1", "/").replace("~0", "~")) if type(node) is dict else None
    return node
