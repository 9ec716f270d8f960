"""Tables inside a JSON object, as web services and pandas write them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from iboss_stream._batches.cells import MAX_DEPTH
from iboss_stream._batches.choice import HEAD_ROWS
from iboss_stream._batches.records import field_names, fields
from iboss_stream._batches.spelling import fold
from iboss_stream._errors import InputError, listing, option
from iboss_stream._read.files.json.records import Records


class Unwrapper:
    """If a file's first record holds a table with the columns asked for, so do all, in the same place."""

    def __init__(self, first: list[dict[str, Any]], asked: set[str], sheet: str | None, where: str) -> None:
        self._asked = asked
        self.place = self._choose(first, sheet, where)
        """The table's dotted name, or None if the records are the rows."""

    def rows(self, outer: Records) -> Records:
        if self.place is None:
            return outer
        records = Records(text_bytes=outer.text_bytes)
        for at, (whole, line) in enumerate(zip(outer.objects, outer.lines, strict=True)):
            tables = (rows for place, rows in self._tables(whole, ()) if place == self.place)
            for row in next(tables, [None]):
                records.add(row, line, outer.broken.get(at, "not a JSON object with rows"))
        return records

    def _choose(self, objects: list[dict[str, Any]], sheet: str | None, where: str) -> str | None:
        tables = {place: rows for place, rows in self._tables(objects[0], ()) if rows}
        if named := [place for place in tables if sheet is not None and fold(place) == fold(sheet)]:
            return named[0]
        own = {fold(key) for key, cell in fields(objects[0]) if not isinstance(cell, list)}
        if self._asked <= own and len(objects) > 1:
            return None
        names = {place: set(map(fold, field_names(rows[:HEAD_ROWS]))) for place, rows in tables.items()}
        fitting = [place for place in tables if self._asked <= names[place]]
        if not fitting and len(tables) == 1 and not self._asked & own and len(objects) == 1:
            return next(iter(tables))  # so that the error lists its columns
        if len(fitting) > 1:
            raise InputError(f"{where} has the tables {listing(fitting)}; choose one with {option('sheet')}")
        return fitting[0] if fitting else None

    def _tables(self, whole: dict[str, Any], path: tuple[str, ...]) -> Iterator[tuple[str, list[Any]]]:
        """Each table with its dotted name. The object itself is '.'."""
        if (rows := self._as_table(whole)) is not None:
            yield ".".join(path) or ".", rows
            return
        for key, value in whole.items():
            if isinstance(value, list) and (not value or dict in map(type, value[:HEAD_ROWS])):
                yield ".".join((*path, key)), value
            elif isinstance(value, dict) and len(path) < MAX_DEPTH:
                yield from self._tables(value, (*path, key))

    def _as_table(self, whole: dict[str, Any]) -> list[Any] | None:
        """The rows of names beside lists of cells, or of columns like those that are asked for."""
        names = whole.get("columns")
        data = whole.get("data", whole.get("rows"))
        if isinstance(names, list) and isinstance(data, list) and list in map(type, data[:1]):
            keys = [str(name.get("name") if isinstance(name, dict) else name) for name in names]
            whole_rows = (row if isinstance(row, list) and len(row) == len(keys) else None for row in data)
            return [row and dict(zip(keys, row, strict=True)) for row in whole_rows]
        like = next((value for key, value in whole.items() if fold(key) in self._asked), None)
        if not isinstance(like, list | dict):
            return None
        index = like.keys() if isinstance(like, dict) else range(len(like))
        columns = {
            key: [value[at] for at in index]
            for key, value in whole.items()
            if type(value) is type(like)
            and len(value) == len(like)
            and (isinstance(value, list) or set(value) == set(index))
        }
        if not self._asked <= set(map(fold, columns)):
            return None
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
