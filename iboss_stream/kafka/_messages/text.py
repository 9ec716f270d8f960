"""Messages of JSON and of CSV lines."""

from __future__ import annotations

import contextlib
import csv
import io
import operator
from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import chain
from types import GenericAlias
from typing import Any, Literal, NamedTuple, cast

import msgspec
import numpy as np

from iboss_stream._batches.batch import MALFORMED, Columns
from iboss_stream._batches.records import Unreadable
from iboss_stream._batches.spelling import fold, read_written
from iboss_stream._errors import option, unknown_column
from iboss_stream._read.scan.scanner import CsvScanner, JsonScanner
from iboss_stream.kafka._messages.envelopes import (
    ENVELOPE_FIELDS,
    FLAT_INSERTS,
    JSON_ERRORS,
    MARKS,
    open_outline,
    parse_json,
)
from iboss_stream.kafka._messages.lines import scan_lines
from iboss_stream.kafka._messages.rows import MessageBatch, Reader, lacked_metadata
from iboss_stream.kafka._messages.table import Messages, is_metadata

_MAX_PROBED = 8  # messages in which to look for an object that a scanner could take
_MARK_PREFIX = "\0"  # keeps the mark of a change event apart from the row's own field of that name
_USUAL_MARKS = {
    key: Literal[tuple(word for word in usual if type(word) is not bool)]
    for key, usual in FLAT_INSERTS.items()
}


def _plain_objects(names: Sequence[str]) -> Callable[[bytes], Sequence[Any]]:
    """What reads the cells of an object, or of an array of them, at least twice as fast as through dicts.

    That raises unless each object has all these fields, and no mark of an update or a delete. This function
    raises ValueError for names that msgspec does not take: a repeated one, or one with a quote.
    """
    row = _struct(names, _USUAL_MARKS)
    decode = msgspec.json.Decoder(row | GenericAlias(list, row)).decode
    pick = operator.attrgetter(*(".".join(map(_attribute, name.split("."))) for name in names))

    def cells(value: bytes) -> Sequence[Any]:
        found = decode(value)
        return list(chain.from_iterable(map(pick, found))) if type(found) is list else pick(found)

    return cells


def _struct(names: Sequence[str], optional: dict[str, Any]) -> Any:
    """A type with a cell at each dotted name."""
    below = defaultdict(list)
    for name in names:
        key, dot, rest = name.partition(".")
        below[key].append(rest if dot else None)
    if any(None in rests and len(rests) > 1 for rests in below.values()):
        raise ValueError("a field is wanted twice")
    fields: list[Any] = [
        (_attribute(key), Any if rests == [None] else _struct(cast(list[str], rests), {}))
        for key, rests in below.items()
    ]
    # A key with the dots in it comes before the nested field, so an object that has one must not fit.
    optional = {name: _Absent for name in names if "." in name} | optional
    fields += [(f"optional{at}", kind, None) for at, kind in enumerate(optional.values())]
    keys = dict(zip((field[0] for field in fields), [*below, *optional], strict=True))
    return msgspec.defstruct("Row", fields, rename=keys, gc=False)


def _attribute(key: str) -> str:
    return f"field{key.encode().hex()}"


class _Absent:
    """No JSON value has this type."""


class _Layout(NamedTuple):
    """What the objects that one scanner takes have in common."""

    lacked: tuple[str, ...]
    """The wanted columns that come from the message, and not from the object."""
    marks: tuple[str, ...]
    """The label under which to scan each of `MARKS` that they have."""


class JsonReader(Reader):
    """Has two shortcuts: the scanner for plain lines, and msgspec for other messages with plain objects."""

    kind = "JSON"

    def __init__(self, columns: Columns) -> None:
        super().__init__(columns)
        names = self.packer.cells({name: name for name in columns.names})
        self._plain_cells = None
        is_simple = not any(
            name.partition(".")[0] in ENVELOPE_FIELDS or is_metadata(name) for name in columns.names
        )
        if columns.target is not None and len(names) > 1 and is_simple:
            with contextlib.suppress(ValueError):
                self._plain_cells = _plain_objects(names)

    def records(self, value: bytes) -> list[Any]:
        return parse_json(value)

    def read(self, messages: Messages) -> list[MessageBatch]:
        taken = messages.values.first_bytes() == ord("{")
        objects = messages if taken.all() else messages[taken]
        if (layout := self._first_layout(objects)) is None:
            return self._parse(messages)
        marks = {label: MARKS[label.removeprefix(_MARK_PREFIX)] for label in layout.marks}
        parts, plain = scan_lines(self._scanner(layout), self.columns, objects, marks)
        taken[taken] = plain
        return parts if taken.all() else [*parts, *self._parse(messages[~taken])]

    def _first_layout(self, messages: Messages) -> _Layout | None:
        for value in messages.values[:_MAX_PROBED]:
            with contextlib.suppress(*JSON_ERRORS):
                if opened := open_outline(msgspec.json.decode(value.partition(b"\n")[0])):
                    return self._layout(*opened)
        return None

    def _layout(self, row: dict[str, Any], marks: dict[str, Any]) -> _Layout:
        # A scanner reads a field only once, so a mark that is also a wanted column keeps that name.
        wanted = [name for name in marks if name in self.columns.labels and row[name] == marks[name]]
        labels = tuple(name if name in wanted else _MARK_PREFIX + name for name in marks)
        return _Layout(tuple(lacked_metadata(row, self.columns)), labels)

    def _scanner(self, layout: _Layout) -> JsonScanner:
        def unwrap(outline: Any) -> dict[str, Any] | None:
            opened = open_outline(outline)
            if opened is None or self._layout(*opened) != layout:
                return None
            row, marks = opened
            return row | {_MARK_PREFIX + name: place for name, place in marks.items()}

        numbers = [name for name in self.columns.numbers if name not in layout.lacked]
        labels = [name for name in self.columns.labels if name not in layout.lacked]
        return JsonScanner(numbers, list(dict.fromkeys([*labels, *layout.marks])), unwrap=unwrap)

    def _parse(self, messages: Messages) -> list[MessageBatch]:
        if self._plain_cells is None:
            return super().read(messages)
        cells: list[Any] = []
        sizes = []
        for value in messages.values:
            try:
                own = self._plain_cells(value)
            except JSON_ERRORS:
                own = self.packer.pack(self.records(value))
            cells += own
            sizes.append(len(own))
        counts = np.array(sizes) // self.packer.width
        return [MessageBatch.of(self.packer.unpack(cells), counts, messages.offsets)]


class CsvReader(Reader):
    """One line or several in each message. A line that repeats the names is a header, and no row."""

    kind = "text"

    def __init__(self, columns: Columns, names: Sequence[str], delimiter: str) -> None:
        super().__init__(columns)
        self._names = names
        self._delimiter = delimiter
        self._header = list(map(fold, names))
        self._first_cells = {spelt for name in names for spelt in (name, name.lower(), name.upper())}
        places = {}
        for name in columns.names:
            if name in names:
                places[name] = names.index(name)
            elif self._header.count(fold(name)) == 1:
                places[name] = self._header.index(fold(name))
            elif not is_metadata(name):
                raise unknown_column(name, names, option("columns"))
        numbers = {name: places[name] for name in columns.numbers if name in places}
        labels = {name: places[name] for name in columns.labels if name in places}
        self._scanner = None
        if any(read_written(name) is None for name in numbers):  # or a header would pass for a row
            self._scanner = CsvScanner(len(names), delimiter.encode(), numbers, labels)

    def read(self, messages: Messages) -> list[MessageBatch]:
        if self._scanner is None:
            return super().read(messages)
        parts, taken = scan_lines(self._scanner, self.columns, messages)
        return parts if taken.all() else [*parts, *super().read(messages[~taken])]

    def records(self, value: bytes) -> list[Any]:
        text = value.decode("utf-8", "replace").removeprefix("\ufeff")
        try:
            lines: list[Any] = self._split(text)
        except csv.Error:
            lines = list(map(self._split_one, filter(str.strip, text.split("\n"))))
        rows: list[Any] = []
        for cells in lines:
            if type(cells) is Unreadable:
                rows.append(cells)
            elif len(cells) != len(self._names):
                detail = f"{len(cells)} fields, where {option('columns')} names {len(self._names)}"
                rows.append(Unreadable(MALFORMED, detail))
            elif cells[0] not in self._first_cells or sorted(map(fold, cells)) != sorted(self._header):
                rows.append(dict(zip(self._names, cells, strict=True)))
            elif list(map(fold, cells)) != self._header:
                detail = f"its header has the columns in another order than {option('columns')}"
                return [Unreadable(MALFORMED, detail)] * max(len(lines) - 1, 1)
        return rows if lines else [Unreadable(MALFORMED, "an empty message")]

    def _split(self, text: str) -> list[list[str]]:
        if text and not ('"' in text or "\n" in text or "\r" in text):
            return [text.split(self._delimiter)]
        lines = csv.reader(io.StringIO(text, newline=""), delimiter=self._delimiter, strict=True)
        return [cells for cells in lines if cells]

    def _split_one(self, line: str) -> list[str] | Unreadable:
        try:
            return self._split(line)[0]
        except csv.Error as error:
            return Unreadable(MALFORMED, f"not CSV ({error}): {line[:60]}")
