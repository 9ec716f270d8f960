"""The filter that `where` spells: the columns that it needs read, and the rows that it lets through."""

from __future__ import annotations

import ast
import keyword
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from iboss_stream._batches.batch import Batch, Columns, FilterColumns
from iboss_stream._batches.column import NOT_NUMERIC, Fault, Labels, NumberColumn, reject
from iboss_stream._design.conditions import (
    LARGEST_EXACT,
    Condition,
    FilterCells,
    Moment,
    Translator,
    fixed_columns,
)
from iboss_stream._design.expressions import QUOTED, parsing, syntax_tree
from iboss_stream._errors import InputError, OptionError

_SQL_WORDS = re.compile(r"\b(AND|OR|NOT|IN|IS|NULL|BETWEEN|LIKE)\b|<>|&&|\|\|")
_FOREIGN_CONSTANTS = {"true": "True", "false": "False", "null": "'is None'"}
_COMPARED_WORD = re.compile(r"\b(\w+)\s*(?:[<>]|[=!]=|(?:not +)?in\b|is\b)")
# Python would take a date without quotes for arithmetic. What is quoted matches too, to be left alone.
_BARE_DATE = re.compile(
    QUOTED.pattern
    + r"""| (?<![\w.]) (?P<date>
        (?: [12]\d{3} (?P<mark>[-/.]) \d\d? (?P=mark) \d\d?
          | \d\d? (?P<sign>[-/.]) \d\d? (?P=sign) [12]\d{3}
          | \d\d?/\d\d?/\d\d
          | (?:19|20)\d\d-(?:0\d|1[0-2])
        )
        (?: [T ] \d\d?:\d\d [\d:.]* (?: Z | [-+]\d\d:?\d\d )? )?
    ) (?![\w.])""",
    re.VERBOSE,
)
_SINGLE_EQUALS = re.compile(r"(?<![<>=!])=(?!=)")


@dataclass(frozen=True)
class RowFilter:
    condition: Condition
    uses: Translator
    """For its lists of columns."""
    fixed: frozenset[str | None]
    """The columns that have one value in all the rows that pass."""
    has_format: bool
    """Whether dates have a stated format, and so are read from the cells as they were written."""

    def wanted(self, columns: Columns) -> Columns:
        """A model's columns, and those that only the filter reads."""
        uses = self.uses
        written, read = (uses.dates, []) if self.has_format else ([], uses.dates)
        labels = _others([*uses.texts, *uses.paired, *written], columns.labels)
        untyped = _others(uses.present, (*columns.labels, *labels))
        numbers = _others([*uses.numbers, *read, *untyped], columns.numbers)
        # To filter on a covariate must not take it out of the fit. But a constant or a code is no covariate.
        eligible = _others([*numbers, *labels], (*columns.names, *self.fixed, *uses.texts, *uses.dates))
        own = FilterColumns(numbers, labels, eligible)
        return replace(columns, labels=(*columns.labels, *labels), filter=own)

    def time_cells(self, batch: Batch, columns: Columns) -> dict[str, NumberColumn | Labels]:
        """The columns that are compared with a date, or that may hold dates, as their reader left them."""
        uses = self.uses
        if not (uses.dates or uses.ordered):
            return {}
        cells = self._cells(batch, self.wanted(columns), {})
        of_dates = cells.labels if self.has_format else cells.numbers
        return {name: cells.numbers[name] for name in uses.ordered} | {
            name: of_dates[name] for name in uses.dates
        }

    def apply(
        self, batch: Batch, columns: Columns, times: Mapping[str, NumberColumn]
    ) -> tuple[Batch, np.ndarray]:
        """The batch with the model's `columns` alone, and the rows that are not filtered out.

        Those are the rows for which the condition holds, and the rows of which it cannot be told because
        they are damaged. The latter have a fault, so that they are skipped and reported. `times` are the
        `time_cells`, once read.
        """
        wanted = self.wanted(columns)
        cells = self._cells(batch, wanted, times)
        with np.errstate(all="ignore"):  # log(-1) and the like are NaN, as an empty cell is
            truth = np.broadcast_to(self.condition(cells), batch.size)

        unreadable = self._unreadable(cells, truth == 0)
        own = wanted.filter.numbers
        of_records = [fault for fault in batch.faults if fault.column is None]
        of_cells = [fault for fault in batch.faults if fault.column not in (None, *own)]
        passes = truth > 0
        y: Any = np.array(batch.y, np.float64) if unreadable else batch.y
        for fault in of_records:
            passes[fault.rows] = True
        for fault in unreadable:
            passes[fault.rows] = True
            y[fault.rows] = np.nan  # which is how a sketch knows to skip the row
        batch = replace(
            batch,
            y=y,
            faults=[*of_records, *unreadable, *of_cells],
            labels={name: batch.labels[name] for name in columns.labels},
            timed={name: marks for name, marks in batch.timed.items() if name not in own},
            extra={name: batch.extra[name] for name in columns.extra},
        )
        return batch, np.flatnonzero(passes)

    def _cells(self, batch: Batch, wanted: Columns, times: Mapping[str, NumberColumn]) -> FilterCells:
        cells = FilterCells(batch.numbers(wanted), batch.labels, times)
        absent = [name for name in wanted.filter.numbers if name not in cells.numbers]
        absent += [name for name in wanted.filter.labels if name not in cells.labels]
        if absent:
            raise InputError(f"the batch lacks the column {absent[0]!r}, which the filter reads")
        return cells

    def _unreadable(self, cells: FilterCells, undecided: np.ndarray) -> list[Fault]:
        """The undecided rows with a cell that is neither empty nor of the kind that it is compared with."""
        faults: list[Fault] = []
        if not undecided.any():
            return faults
        for name in dict.fromkeys([*self.uses.numbers, *self.uses.dates]):
            column = cells.times.get(name) or cells.numbers[name]
            faults += filter(None, (fault.among(undecided) for fault in column.faults))
            if name in self.uses.dates:
                plain = ~np.isnan(column.values) & ~column.is_time
                reject(faults, NOT_NUMERIC, name, plain & undecided, lambda row: "a number, not a date")
        for name in self.uses.divided:
            if (is_rounded := undecided & (np.abs(cells.numbers[name].values) >= float(LARGEST_EXACT))).any():
                reject(faults, NOT_NUMERIC, name, is_rounded, lambda row: "too long for an exact remainder")
        return faults


def parse_filter(text: str, moment: Moment, has_format: bool) -> RowFilter:
    """The filter that a text spells. Whatever is wrong with it raises an `OptionError`."""
    with parsing("filter", text):
        tree = _checked_tree(text)
        translator = Translator(moment)
        condition = translator.condition(tree)
        if not any(names for names in vars(translator).values() if isinstance(names, list)):
            raise OptionError("it names no column")
        return RowFilter(condition, translator, frozenset(fixed_columns(tree)), has_format)


def canonical(text: str) -> str:
    """The same for two spellings of a filter that differ only in spaces, quotes and brackets."""
    tree = _checked_tree(text)
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = node.id.strip("`")
    return ast.dump(tree)


def _checked_tree(text: str) -> ast.expr:
    """The habits of SQL, pandas and JSON are refused, each with what to write instead."""
    text = _BARE_DATE.sub(lambda found: repr(found[0]) if found["date"] else found[0], text)
    bare = QUOTED.sub("", text)
    if not text.strip():
        raise OptionError("it is empty")
    if "#" in bare:  # Python would drop the rest as a comment
        raise OptionError("a name with # in it goes in backticks")
    try:
        tree = syntax_tree(text)
    except SyntaxError as error:
        raise OptionError(_syntax_hint(bare) or error.msg) from None
    if set(bare) & set("&|~"):
        raise OptionError("write 'and', 'or' and 'not' in place of &, | and ~")
    for side in (
        side for node in ast.walk(tree) if isinstance(node, ast.Compare) for side in node.comparators
    ):
        if isinstance(side, ast.Name) and (meant := _FOREIGN_CONSTANTS.get(side.id.lower())):
            raise OptionError(f"write {meant} for {side.id}, or put a column of that name in backticks")
    return tree


def _syntax_hint(bare: str) -> str | None:
    """`bare` is the filter without what stands in quotes."""
    if _SINGLE_EQUALS.search(bare):
        return "write == to compare"
    if _SQL_WORDS.search(bare):
        return "write it as in Python, with 'and', 'or', 'not', 'in [...]', 'is None' and !="
    for word in _COMPARED_WORD.findall(bare):
        if keyword.iskeyword(word) and word not in ("and", "or", "not", "None", "True", "False"):
            return f"{word!r} is a word of Python's; put the column's name in backticks: `{word}`"
    return None


def _others(names: list[str], taken: tuple[str | None, ...]) -> tuple[str, ...]:
    """Each of the names once, unless it is taken."""
    return tuple(name for name in dict.fromkeys(names) if name not in taken)
