"""How results are pickled: as their public name, a version, and plain data that names no class of ours."""

from __future__ import annotations

import dataclasses
import functools
import importlib
from collections.abc import Mapping
from typing import Any, ClassVar, get_args, get_type_hints

from iboss_stream._errors import StateError

VERSION = 4
"""The names of the records' fields are the format. To change one, raise this and migrate the older data."""


class Versioned:
    """A dataclass needs no more than to inherit this. Another class says what its parts are."""

    _records: ClassVar[Mapping[str, type]] = {}
    """The parts that are private dataclasses or named tuples. They are stored as dicts."""

    def _parts(self) -> dict[str, Any]:
        return _fields(self)

    def _assemble(self, *args: Any, **parts: Any) -> None:
        type(self).__init__(self, **parts)

    def __getstate__(self) -> tuple[int, dict[str, Any]]:
        return VERSION, {name: _plain(part) for name, part in self._parts().items()}

    def __setstate__(self, state: Any) -> None:
        version, parts = state if isinstance(state, tuple) and isinstance(state[0], int) else (0, state)
        if version > VERSION:
            raise StateError(
                f"the pickle has format version {version}, from a later release; upgrade to open it"
            )
        if version < VERSION:
            parts = importlib.import_module("iboss_stream._migrations.pickles").upgraded(type(self), parts)
        self._assemble(**{name: _rebuilt(self._records.get(name), part) for name, part in parts.items()})


def _is_record(kind: Any) -> bool:
    has_fields = dataclasses.is_dataclass(kind) or hasattr(kind, "_fields")
    return has_fields and not issubclass(kind, Versioned)


def _fields(record: Any) -> dict[str, Any]:
    if isinstance(record, tuple):
        return dict(zip(record._fields, record, strict=True))  # type: ignore[attr-defined]
    return {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}


def _plain(value: Any) -> Any:
    if _is_record(type(value)):
        return {name: _plain(part) for name, part in _fields(value).items()}
    return tuple(map(_plain, value)) if type(value) is tuple else value


def _rebuilt(kind: type | None, stored: Any) -> Any:
    """The inverse of `_plain`, for a place that holds a record of this kind, several of them, or None."""
    if kind is None or stored is None:
        return stored
    if isinstance(stored, tuple):
        return tuple(_rebuilt(kind, each) for each in stored)
    return kind(**{name: _rebuilt(_records_in(kind).get(name), part) for name, part in stored.items()})


@functools.cache
def _records_in(kind: type) -> dict[str, type]:
    hints = get_type_hints(kind).items()
    return {name: each for name, hint in hints for each in (hint, *get_args(hint)) if _is_record(each)}
