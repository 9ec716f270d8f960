"""The lines below a header, of a text table or a sheet: which are rows, and which end the reading."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from iboss_stream._batches.spelling import TEXT, fold, kind_of_cell
from iboss_stream._errors import InputError, option
from iboss_stream._read.files.columns import Choice, Header, Plan
from iboss_stream._read.files.delimited.layout import Layout
from iboss_stream._read.files.delimited.records import has_number, starts_comment
from iboss_stream._read.files.options import MAX_LINES_ABOVE
from iboss_stream._read.files.part import Part
from iboss_stream._read.files.source import Source
from iboss_stream._read.files.table import FileTable, Request

_STARTS_NUMBER = re.compile(r"[^\w#]*\d")
_REMARK = re.compile(r"##?(?: |$)|```")
"""A row may start with # too, as in #ff0000, but then no space follows."""


@dataclass
class GridPart(Part):
    places: dict[str, int]
    rows: list[Sequence[Any]] = field(default_factory=list)
    as_stored: dict[int, Sequence[Any]] = field(default_factory=dict)
    """A sheet's cells by line, before they were made plain."""

    def column(self, name: str, most: int | None = None) -> list[object]:
        at = self.places[name]
        return [row[at] if at < len(row) else None for row in self.rows[:most]]

    def cells_of(self, row: int) -> Sequence[object]:
        return self.rows[row]


class CellGrid(FileTable):
    def __init__(self, source: Source, choice: Choice, layout: Layout, has_points: bool) -> None:
        header = Header(layout.names, source.name, _hint(layout, choice))
        super().__init__(source, choice, header, has_points)
        self.layout = layout
        self._own_header = _spelling(layout.header)
        self.first_line = choice.options.skip_lines + layout.lines_above + 1
        # The names that were asked for, in their order, but for those that the folders give.
        found = (header.find(name) for name in choice.wanted.numbers)
        self._asked = [header.places[name] for name in found if name in header.places]
        self._number_place = self._asked[-1] if self._asked else 0
        """Where every sound row has a number or a gap."""
        self._heading: tuple[int, str] | None = None
        """The line and one word of what may be the header of a second table, or only a remark at the foot."""

    def plan(self) -> Plan:
        plan = super().plan()

        def sample(name: str) -> list[list[str]]:
            at = self.header.places[name]
            return [row.cells[at : at + 1] for row in self.layout.rows]

        for name, given in zip(self.header.names, self.layout.names, strict=True):
            if not given and not any("".join(cell).strip() for cell in sample(name)):
                plan.left_out.pop(name, None)  # a delimiter at the end of each line makes no column
        for later, first in self.header.repeats.items():
            if first in plan.used and later not in plan.used and sample(first) != sample(later):
                raise InputError(
                    f"{self.source.name} has two different columns both named {first!r}; rename them "
                    f"with {option('columns')}, or name both in {option('features')} as {first},{later}"
                )
        return plan

    def original_rows(self, part: Any, cells_of: Callable[[int], Any], rows: np.ndarray) -> Any:
        columns = itertools.zip_longest(*map(cells_of, rows.tolist()))
        named = zip(self.header.names, self.layout.names, columns, strict=False)
        # A delimiter at the end of each line makes no column.
        return {name: cells for name, given, cells in named if given or any(cells)}

    def part_of(self, records: Iterable[tuple[int, Sequence[Any]]], request: Request) -> GridPart:
        """The rows among some records, each of which comes with the number of its line."""
        part = GridPart(places=self.header.places)
        widths = range(max(self.layout.least, self._number_place + 1), len(self.layout.names) + 1)
        for line, cells in records:
            is_usual = len(cells) in widths and _STARTS_NUMBER.match(str(cells[self._number_place]))
            if not is_usual or "#" in str(cells[0]) or self._heading:
                words = as_words(cells)
                if self._is_no_row(words):
                    continue
                self._check_table(line, words, request)
                if problem := self._problem(words):
                    part.broken[len(part.rows)] = problem
                    cells = ()
            part.lines.append(line)
            part.rows.append(cells)
        return part

    def _is_no_row(self, words: list[str]) -> bool:
        if not any(words):
            # Predictions must line up with empty rows too. In a table of one column, those are blank lines.
            return not self.choice.is_predicting or len(words) < 2 <= len(self.layout.names)
        if starts_comment(words) and not self.layout.fits(words):
            return True
        if _REMARK.match(words[0]):
            return not has_number(words)
        return _spelling(words) == self._own_header

    def _problem(self, words: list[str]) -> str | None:
        if words and _REMARK.match(words[0]):
            return "a row that starts like a comment"
        if not any(words) or self.layout.fits(words):
            return None
        return f"{len(words)} {'cell' if len(words) == 1 else 'cells'} instead of {len(self.layout.names)}"

    def _check_table(self, line: int, words: list[str], request: Request) -> None:
        """Stop at a second header: a line below the first row with a different word in each column in use."""
        if has_number(words):
            self.check_no_heading_above(line)
            return
        if not self.layout.rows or line <= self.choice.options.skip_lines + self.layout.rows[0].stop:
            return  # such as a line of units
        used = self._asked if request.preview else [self.header.places[name] for name in request.numbers]
        cells = {words[at] for at in used if at < len(words) and kind_of_cell(words[at]) == TEXT}
        cells = {cell for cell in cells if not self.choice.missing.matches(cell, None)}
        if not used or len(cells) < len(used) or len(words) < 2:
            return
        is_fitting = not self.choice.is_predicting
        if self.choice.asked(self.source.name) <= set(map(fold, words)) and (is_fitting or len(used) > 1):
            raise self._second_table(line, words[used[-1]])
        if is_fitting and len(used) > 1:  # one word in one column is only a bad cell
            self._heading = line, words[used[-1]]

    def check_no_heading_above(self, line: int) -> None:
        """There are numbers on this line."""
        if self._heading and self._heading[0] < line:
            raise self._second_table(*self._heading)

    def _second_table(self, line: int, word: str) -> InputError:
        return InputError(
            f"{self.locate(line)} starts a second table; give each table as a file of its own, "
            f"{option('skip_lines', line - 1)} to read from there "
            f"or, if it is a row, {option('missing', word)}"
        )


def as_words(cells: Sequence[object]) -> list[str]:
    return ["" if cell is None else str(cell).strip() for cell in cells]


def _spelling(words: Sequence[str]) -> list[str]:
    return [fold(word).lstrip("# ") for word in words if word]


def _hint(layout: Layout, choice: Choice) -> str:
    """What to add to the error for a column that is not there."""
    if choice.options.columns is not None or len(layout.header) > 1:
        return ""
    return (
        f"If it has no header, name its columns with {option('columns')}, and if its names are numbers, give "
        f"{option('header', True)}. Otherwise give {option('delimiter')} or, for more than "
        f"{MAX_LINES_ABOVE:,} lines above the header, {option('skip_lines')}"
    )
