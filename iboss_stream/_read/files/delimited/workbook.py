"""A sheet of an xlsx workbook. Its header is found as in a text table, and its cells keep their types."""

from __future__ import annotations

import datetime as dt
import itertools
import warnings
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from iboss_stream._batches.batch import Batch
from iboss_stream._batches.spelling import fold
from iboss_stream._errors import IBOSSError, InputError, listing, option, require
from iboss_stream._read.files.columns import Choice
from iboss_stream._read.files.delimited.grid import CellGrid, as_words
from iboss_stream._read.files.delimited.layout import Layout, LayoutFinder, asked_names
from iboss_stream._read.files.delimited.records import Record
from iboss_stream._read.files.options import MAX_LINES_ABOVE
from iboss_stream._read.files.part import Part
from iboss_stream._read.files.source import Source
from iboss_stream._read.files.table import Request

_PART_ROWS = 2000
_TOP_ROWS = 100  # in which a sheet must show the names asked for, to be chosen among several
_WIDEST_GAP = 100


def read_workbook(source: Source, choice: Choice) -> Iterator[Batch]:
    openpyxl = require("openpyxl", "xlsx")
    with source.on_disk() as path, open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file).open("xl/workbook.xml") as part:
                if b"purl.oclc.org/ooxml/spreadsheetml" in part.read(4096):
                    raise InputError(
                        f"{source.name} is in the Strict Open XML format, which is not read; "
                        "save it as an ordinary Excel workbook or as CSV"
                    )
            with warnings.catch_warnings(action="ignore"):  # about styles and other things not read
                book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # some programs store a wrong size, which would cut the table short
            sheet = _choose(book.worksheets, choice, source.name)
            named = replace(source, name=f"{source.name}, sheet {sheet.title!r}", repeatable=True)
            if layout := _find_layout(sheet, choice, named.name):
                yield from _Sheet(sheet, named, choice, layout).batches()
        except IBOSSError:
            raise
        except Exception as error:  # openpyxl lets the errors of zip, XML and its own parsing through
            raise InputError(f"{source.name} is not a readable xlsx workbook: {error}") from error


def _choose(sheets: list[Any], choice: Choice, where: str) -> Any:
    """The sheet that is named, or else the only one with the columns asked for."""
    if (title := choice.options.sheet) is not None:
        for sheet in sheets:
            if fold(sheet.title) == fold(str(title)):
                return sheet
        titles = listing(sheet.title for sheet in sheets)
        raise InputError(f"{where} has no sheet {title!r}; its sheets are {titles}")
    words = {
        sheet: {fold(word) for row in _top(sheet, choice, _TOP_ROWS) for word in row.cells}
        for sheet in sheets
    }
    filled = [sheet for sheet in sheets if words[sheet]] or sheets[:1]
    fitting = [sheet for sheet in filled if choice.asked(where) <= words[sheet]] or filled
    if len(fitting) > 1:
        titles = listing(sheet.title for sheet in fitting)
        raise InputError(f"{where} has the sheets {titles}; choose one with {option('sheet')}")
    return fitting[0]


def _top(sheet: Any, choice: Choice, count: int) -> list[Record]:
    """The first rows that are not empty, as text."""
    rows = enumerate(sheet.iter_rows(choice.options.skip_lines + 1, values_only=True))
    records = (Record(at, at + 1, as_words(list(map(_plain, row)))) for at, row in rows)
    return list(itertools.islice((record for record in records if any(record.cells)), count))


def _find_layout(sheet: Any, choice: Choice, where: str) -> Layout | None:
    top = _top(sheet, choice, MAX_LINES_ABOVE)
    width = 0
    for at in sorted({at for record in top for at, word in enumerate(record.cells) if word}):
        if not width or at < width + _WIDEST_GAP:  # a stray cell far to the right is no part of the table
            width = at + 1
    padded = [record._replace(cells=(record.cells + [""] * width)[:width]) for record in top]
    records = [record for record in padded if any(record.cells)]
    asked = asked_names(choice, where)
    return LayoutFinder([","], lambda _: records, b",", asked, choice.options, where).find()


class _Sheet(CellGrid):
    def __init__(self, sheet: Any, source: Source, choice: Choice, layout: Layout) -> None:
        super().__init__(source, choice, layout, has_points=False)
        self._sheet = sheet

    def parts(self, request: Request) -> Iterator[Part]:
        rows = self._sheet.iter_rows(self.first_line, max_col=len(self.layout.names), values_only=True)
        records = enumerate(rows, self.first_line)
        while some := dict(itertools.islice(records, _PART_ROWS)):
            part = self.part_of(((line, list(map(_plain, row))) for line, row in some.items()), request)
            part.as_stored = some
            yield part

    def original_rows(self, part: Any, cells_of: Callable[[int], Any], rows: np.ndarray) -> Any:
        return super().original_rows(part, lambda row: part.as_stored[part.lines[row]], rows)


def _plain(cell: object) -> object:
    """A time of day becomes a duration, and text is kept to one line."""
    if isinstance(cell, dt.time):
        return dt.datetime.combine(dt.date.min, cell) - dt.datetime.min
    return " ".join(cell.splitlines()) if isinstance(cell, str) else cell
