"""Messages of JSON and of CSV lines."""

from __future__ import annotations

import contextlib
import csv
import io
import operator
from collections.abc import Mapping, Sequence
from types import GenericAlias
from typing import Any, Literal, NamedTuple

import msgspec

from iboss_stream._data.batch import MALFORMED, Columns
from iboss_stream._data.records import Unreadable
from iboss_stream._data.spelling import fold, read_written
from iboss_stream._errors import option, unknown_column
from iboss_stream._read.scan.scanner import CsvScanner, JsonScanner
from iboss_stream.kafka._messages.envelopes import (
    FLAT_INSERTS,
    JSON_ERRORS,
    MARKS,
    leads_into_envelope,
    open_outline,
    parse_json,
)
from iboss_stream.kafka._messages.lines import scan_lines
from iboss_stream.kafka._messages.rows import MessageBatch, Reader, group, lacked_metadata
from iboss_stream.kafka._messages.table import Messages, is_metadata

_MOST_PROBED = 8  # messages in which to look for an object that a scanner could take
_MARK_PREFIX = "\0"  # keeps the mark of a change event apart from the row's own field of that name
_USUAL_MARKS = {
    key: Literal[tuple(word for word in usual if type(word) is not bool)]
    for key, usual in FLAT_INSERTS.items()
}


class _Shape:
    """Decodes objects that have the given fields and no mark of an update or delete, without making dicts.

    Raises ValueError for names that msgspec does not take: a repeated one, or one with a quote.
    """

    def __init__(self, paths: Sequence[list[str]]) -> None:
        row, attributes = _struct(paths, _USUAL_MARKS)
        self.one = msgspec.json.Decoder(row).decode
        self._lines = msgspec.json.Decoder(row | GenericAlias(list, row)).decode_lines
        self.cells = operator.attrgetter(*attributes)

    def many(self, value: bytes) -> list[Any]:
        found = self._lines(value)
        if list in set(map(type, found)):
            return [row for each in found for row in (each if type(each) is list else (each,))]
        if not found:
            raise ValueError("an empty message")
        return found


def _struct(paths: Sequence[list[str]], optional: Mapping[str, Any]) -> tuple[Any, list[str]]:
    """A type with a cell at each path, and the dotted attribute that leads to each."""
    kinds: list[tuple[str, Any]] = []
    attributes = [""] * len(paths)
    for key, places in group([path[0] for path in paths]).items():
        kind: Any = Any
        inner = [""]
        if all(len(paths[at]) > 1 for at in places):
            kind, inner = _struct([paths[at][1:] for at in places], {})
        elif len(places) > 1:
            raise ValueError(f"{key!r} is wanted twice")
        for at, attribute in zip(places, inner, strict=True):
            attributes[at] = f"f{len(kinds)}.{attribute}".rstrip(".")
        kinds.append((key, kind))
    # A key with the dots in it comes before the nested field, so an object that has one must not fit.
    optional = {".".join(path): _Absent for path in paths if len(path) > 1} | dict(optional)
    fields: list[Any] = [(f"f{at}", kind) for at, (_, kind) in enumerate(kinds)]
    fields += [(f"f{at}", kind, None) for at, kind in enumerate(optional.values(), len(kinds))]
    keys = dict(zip((field[0] for field in fields), [*dict(kinds), *optional], strict=True))
    return msgspec.defstruct("Row", fields, rename=keys, gc=False, omit_defaults=True), attributes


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
        self._cells = None
        is_simple = not any(leads_into_envelope(name) or is_metadata(name) for name in columns.names)
        if columns.target is not None and len(names) > 1 and is_simple:
            with contextlib.suppress(ValueError):
                self._cells = _Shape([name.split(".") for name in names])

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
        for value in messages.values[:_MOST_PROBED]:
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
        if self._cells is None:
            return super().read(messages)
        cells: list[Any] = []
        counts: dict[int, int] = {}
        one, pick, width = self._cells.one, self._cells.cells, self.packer.width
        for at, value in enumerate(messages.values):
            try:
                cells += pick(one(value))
            except JSON_ERRORS:
                try:
                    found = [cell for row in self._cells.many(value) for cell in pick(row)]
                except JSON_ERRORS:
                    found = self.packer.pack(self.records(value))
                cells += found
                counts[at] = len(found) // width
        each = [counts.get(at, 1) for at in range(len(messages))] if counts else None
        return [MessageBatch.of(self.packer.unpack(cells), each, messages.offsets)]


class CsvReader(Reader):
    """One line or several in each message. A line that repeats the names is a header, and no row."""

    kind = "text"

    def __init__(self, columns: Columns, names: Sequence[str], delimiter: str) -> None:
        super().__init__(columns)
        self._names, self._delimiter = names, delimiter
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
