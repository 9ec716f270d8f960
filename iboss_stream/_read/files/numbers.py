"""The cells of a file as numbers. Its text has one decimal mark, which is shown or given, never guessed."""

from __future__ import annotations

import functools
import itertools
import math
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from iboss_stream._batches.cells import to_number
from iboss_stream._batches.choice import HEAD_ROWS, census
from iboss_stream._batches.column import Labels, Names, NumberColumn
from iboss_stream._batches.spelling import (
    CURRENCY,
    decimal_of,
    kind_of_cell,
    label_under,
    read_number,
    read_time,
)
from iboss_stream._errors import InputError, option
from iboss_stream._read.files.missing import Missing
from iboss_stream._read.scan.result import Scan

Cells = NumberColumn | Sequence[object]
"""A column that has its values already, or its cells as Python objects."""
Locator = Callable[[int], str]

_USUAL = {
    ".": re.compile(r"-?+(?:[1-9]\d?+\d?+(?:,\d\d\d)++|\d++)(?:\.\d++)?+(?:[eE][-+]?\d++)?+", re.A),
    # Only a decimal comma makes a point a separator of thousands beyond doubt.
    ",": re.compile(r"-?+(?:[1-9]\d?+\d?+(?:\.\d\d\d)++(?=,)|\d++)(?:,\d++)?+(?:[eE][-+]?\d++)?+", re.A),
}


class Numbers:
    """Reads the columns in use of one file. A typed cell has no say in the mark, and is not subject to it."""

    def __init__(self, missing: Missing, given_mark: str | None, has_points: bool) -> None:
        """`has_points` says that 1.234 shows a decimal point, as between commas, where none could be bare."""
        self.mark = given_mark
        self._is_given = given_mark is not None
        self._has_points = has_points
        self._missing = missing
        self._currencies: dict[str, str] = {}

    @property
    def known_mark(self) -> str:
        """Empty while nothing has shown it."""
        return self.mark or ("." if self._has_points else "")

    def read(self, columns: Mapping[str, Cells], locate: Locator) -> dict[str, NumberColumn]:
        written = {
            name: cells
            for name, cells in columns.items()
            if not isinstance(cells, NumberColumn) and str in set(map(type, cells))
        }
        self.mark = self.mark or self._find_mark(written, locate)
        return {
            name: self._column(written[name], name, locate) if name in written else _typed(cells, name)
            for name, cells in columns.items()
        }

    def labels(self, labels: Labels) -> Labels:
        """Under a decimal comma, the label 0,50 is the number 0.5. Under a point, 1,030 is 1030."""
        mark = self.mark or ("." if self._has_points else ",")
        if not (self.mark == "," or labels.names.derived(_may_have_thousands)):
            return labels
        names = [
            label_under(mark, cell) if name and type(cell) is str and self._is_punctuated(cell) else name
            for cell, name in zip(labels.cells, labels.names, strict=True)
        ]
        return replace(labels, names=Names(names))

    def accepts(self, scan: Scan) -> bool:
        """Whether the scanner assumed the right mark. If that is in doubt, `read` must see the cells."""
        if not (scan.has_fractions or scan.has_three_decimals):
            return True
        if scan.has_fractions or (self._has_points and scan.mark == "."):
            self.mark = self.mark or scan.mark
        return self.mark == scan.mark

    def census(self, cells: Cells) -> Counter[str]:
        """How many cells hold a number under either mark, a time and text."""
        column = _typed(cells, None)
        counts = census(self._missing.numbers(column._replace(faults=()), self.mark))
        others = Counter(str(cell) for fault in column.faults for cell in fault.values)
        for cell, times in itertools.islice(others.items(), HEAD_ROWS):
            if not self._missing.matches(cell, self.mark):
                counts[kind_of_cell(cell)] += times
        return counts

    def _is_punctuated(self, cell: str) -> bool:
        """Whether it may be a number that Python would not read, or would read as another."""
        return "," in cell or not cell.isascii() or (self.mark == "," and "." in cell)

    def _mark_of(self, cell: object) -> str | None:
        """The mark that a cell shows, if any, or '?' if it is a different number under each."""
        if type(cell) is not str or not ("." in cell or "," in cell) or self._missing.matches(cell, None):
            return None
        mark = decimal_of(cell)
        return "." if mark == "?" and self._has_points and "." in cell else mark

    def _find_mark(self, columns: Mapping[str, Sequence[object]], locate: Locator) -> str | None:
        doubts = []
        for name, cells in columns.items():
            for cell in dict.fromkeys(cell for cell in cells if type(cell) is str):
                mark = self._mark_of(cell)
                if mark == "?":
                    doubts.append((name, cell))
                elif mark:
                    return mark
        if not doubts:
            return None
        name, cell = doubts[0]
        point, comma = (f"{read_number(cell, mark):g} with {option('decimal', mark)}" for mark in ".,")
        raise InputError(
            f"{locate(columns[name].index(cell))}: {cell!r} in column {name!r} is {point} and {comma} "
            "and the columns in use do not tell which; give one of the two"
        )

    def _column(self, cells: Sequence[object], name: str, locate: Locator) -> NumberColumn:
        """The usual spellings take a shortcut, and each other distinct text goes through the rule once."""
        mark = self.mark or "."
        is_usual = _USUAL[mark].fullmatch
        thousands = "," if mark == "." else "."
        usual = [
            float(cell.replace(thousands, "").replace(",", "."))
            if type(cell) is str and is_usual(cell)
            else math.nan
            for cell in cells
        ]
        values = np.array(usual)
        rows = np.flatnonzero(np.isnan(values))

        @functools.cache
        def value_of(text: str) -> float | None:
            if not self._is_given and self._mark_of(text) not in (None, "?", mark):
                raise InputError(
                    f"{locate(cells.index(text))}: {text!r} in column {name!r} has another decimal mark than "
                    f"the {mark!r} of other cells in use; say which is right with {option('decimal')}"
                )
            return self._value(text, name, mark)

        def rule(cell: object) -> float | None:
            return value_of(cell) if type(cell) is str else to_number(cell)

        others = NumberColumn.by_rule([cells[row] for row in rows.tolist()], name, rule)
        return NumberColumn(values).patched(rows, others)

    def _value(self, text: str, name: str, mark: str) -> float | None:
        if self._missing.matches(text, mark):
            return math.nan
        if (value := read_number(text, mark)) is None:
            return read_time(text)
        currency = CURRENCY.search(text)
        is_second_currency = currency and self._currencies.setdefault(name, currency[0]) != currency[0]
        return None if is_second_currency else value


def _may_have_thousands(names: Names) -> bool:
    written = "".join(filter(None, names))
    return any(separator in written for separator in ",\xa0\u202f")


def _typed(cells: Cells, name: str | None) -> NumberColumn:
    return cells if isinstance(cells, NumberColumn) else NumberColumn.of(cells, name, to_number)
