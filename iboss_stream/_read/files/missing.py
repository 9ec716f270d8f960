"""The user's own spellings of an empty cell. They mean the same in every format."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from iboss_stream._batches.cells import TRUTH_WORDS
from iboss_stream._batches.column import Labels, Names, NumberColumn
from iboss_stream._batches.spelling import read_number, read_time


class Missing:
    """Each word matches as text in any case and, if it is a number or a date, by its value.

    A word such as -9,999 is read with the decimal mark of the file, or else with a point.
    """

    def __init__(self, words: Iterable[str]) -> None:
        self.words = {word.strip().lower() for word in words}
        self._codes = {
            mark: {value for word in self.words - set(TRUTH_WORDS) for value in _value(word.upper(), mark)}
            for mark in ".,"
        }

    @property
    def suits_scanner(self) -> bool:
        """The scanner gives only values, so it cannot tell the word true from the number 1."""
        return self.words.isdisjoint(TRUTH_WORDS)

    def matches(self, cell: str, mark: str | None) -> bool:
        if not self.words:
            return False
        mark = mark or "."
        return cell.strip().lower() in self.words or not self._codes[mark].isdisjoint(_value(cell, mark))

    def numbers(self, column: NumberColumn, mark: str | None) -> NumberColumn:
        """A code is compared at the precision of the column, as -999.9 is another number in 32 bits."""
        if not (codes := list(self._codes[mark or "."])):
            return column
        values = column.values
        with np.errstate(over="ignore"):
            stored = np.array(codes, values.dtype if values.dtype.kind == "f" else np.float64)
            widened = np.array(codes, np.float32)
        if not (empty := np.isin(values, [*stored, *widened[widened % 1 > 0]])).any():
            return column
        timed = None if column.timed is None else column.timed & ~empty
        return column._replace(values=np.where(empty, np.nan, values), timed=timed)

    def labels(self, labels: Labels, mark: str | None) -> Labels:
        if not self.words:
            return labels

        def is_empty(cell: object, name: str | None) -> bool:
            return name is None or self.matches(cell if isinstance(cell, str) else name, mark)

        pairs = zip(labels.cells, labels.names, strict=True)
        return replace(labels, names=Names(None if is_empty(cell, name) else name for cell, name in pairs))


def _value(text: str, mark: str) -> list[float]:
    """What the text means under this mark, or else under the other or as a time. Empty if it has no value."""
    readings = (read_number(text, mark), read_number(text, "," if mark == "." else "."), read_time(text))
    return [value for value in readings if value is not None and not math.isnan(value)][:1]
