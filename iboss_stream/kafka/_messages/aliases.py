"""Avro fields that were renamed with an alias. Each gets whichever of its names the model asks for."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any

from iboss_stream._batches.spelling import fold
from iboss_stream.kafka._messages.registry import BadSchemaError
from iboss_stream.kafka._messages.schemas import load_json

_MAX_ALIASES = 20
_Name = tuple[str, str]
"""Of a record, without its namespace, and of a field in it."""


def follow_aliases(schemas: list[Any], wanted: Sequence[str], other_versions: Iterator[str]) -> None:
    """Rename fields in place. The other versions are drawn only while a name is lacking.

    A schema knows the old names of its fields, but only a later version knows their new ones.
    """
    needed = list(map(fold, wanted))
    asked = {part for name in needed for part in (name, *name.split("."))}
    records = list(_records(schemas))
    synonyms: dict[_Name, set[_Name]] = {}
    for version in chain([schemas], _readable(other_versions)):
        _learn(version, synonyms)
        for record in records:
            _rename(record, asked, synonyms)
        present = {fold(field["name"]) for record in records for field in _fields(record)}
        if all(name in present or present.issuperset(name.split(".")) for name in needed):
            return


def _learn(schema: Any, synonyms: dict[_Name, set[_Name]]) -> None:
    """Every name of a field leads to the one set of all its names."""
    for record in _records(schema):
        for field in _fields(record):
            if len(_names(field)) > 1:
                names = {(owner, name) for owner in _names(record) for name in _names(field)}
                names = names.union(*(synonyms.get(name, ()) for name in names))
                synonyms.update(dict.fromkeys(names, names))


def _rename(record: dict[str, Any], asked: set[str], synonyms: dict[_Name, set[_Name]]) -> None:
    """A field of the very name goes before any alias."""
    taken = {fold(field["name"]) for field in _fields(record)}
    for field in _fields(record):
        others = sorted(name for _, name in synonyms.get((_names(record)[0], field["name"]), ()))
        free = [name for name in others if fold(name) in asked and fold(name) not in taken]
        if free and fold(field["name"]) not in asked:
            field["name"] = free[0]
            taken.add(fold(free[0]))


def _records(schema: Any) -> Iterator[dict[str, Any]]:
    if type(schema) is list:
        for each in schema:
            yield from _records(each)
    elif type(schema) is dict:
        if type(schema.get("fields")) is list and type(schema.get("name")) is str:
            yield schema
        yield from _records([schema.get(key) for key in ("type", "fields", "items", "values")])


def _fields(record: dict[str, Any]) -> list[dict[str, Any]]:
    return [field for field in record["fields"] if type(field) is dict and type(field.get("name")) is str]


def _names(named: dict[str, Any]) -> list[str]:
    """Its own first."""
    aliases = named.get("aliases")
    names = [named["name"], *(aliases[:_MAX_ALIASES] if type(aliases) is list else ())]
    return [name.rpartition(".")[2] for name in names if type(name) is str]


def _readable(texts: Iterator[str]) -> Iterator[Any]:
    """Another version that cannot be read says nothing against this one."""
    for text in texts:
        with contextlib.suppress(BadSchemaError):
            yield load_json(text)
