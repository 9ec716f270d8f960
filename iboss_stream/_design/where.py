"""The filter that `where` spells: the columns that it needs read, and the rows that it lets through."""

from __future__ import annotations

import ast
import functools
import keyword
import re
from dataclasses import dataclass, replace

import numpy as np

from iboss_stream._data.batch import Batch, Columns, FilterColumns
from iboss_stream._data.column import NOT_NUMERIC, Fault
from iboss_stream._design.conditions import Condition, FilterCells, Translator, Uses
from iboss_stream._design.design_batch import reject
from iboss_stream._design.expressions import MOST_CHARACTERS, QUOTED, without_backticks
from iboss_stream._errors import InputError, OptionError

_SQL_WORDS = re.compile(r"\b(AND|OR|NOT|IN|IS|NULL|BETWEEN|LIKE)\b|<>|&&|\|\|")
_FOREIGN_CONSTANTS = {"true": "True", "false": "False", "null": "'is None'"}
_COMPARED_WORD = re.compile(r"\b(\w+)\s*(?:[<>]|[=!]=|(?:not +)?in\b|is\b)")
_SINGLE_EQUALS = re.compile(r"(?<![<>=!])=(?!=)")


@dataclass(frozen=True)
class RowFilter:
    condition: Condition
    uses: Uses
    fixed: frozenset[str]
    """The columns that have one value in all the rows that pass."""
    canonical: str
    """The same for two spellings that differ only in spaces, quotes and brackets."""

    def wanted(self, columns: Columns) -> Columns:
        """A model's columns, and those that only the filter reads."""
        uses = self.uses
        labels = _others([*uses.texts, *uses.paired], columns.labels)
        untyped = _others(uses.present, (*columns.labels, *labels))
        numbers = _others([*uses.numbers, *uses.dates, *untyped], columns.numbers)
        # To filter on a covariate must not take it out of the fit. But a constant or a code is no covariate.
        eligible = _others([*numbers, *labels], (*columns.names, *self.fixed, *uses.texts, *uses.dates))
        own = FilterColumns(numbers, tuple(name for name in numbers if name in uses.dates), labels, eligible)
        return replace(columns, labels=(*columns.labels, *labels), filter=own)

    def apply(self, batch: Batch, columns: Columns) -> tuple[Batch, np.ndarray]:
        """The batch with the model's `columns` alone, and the rows that are not filtered out.

        Those are the rows for which the condition holds, and the rows of which it cannot be told because
        they are damaged. The latter have a fault, so that they are skipped and reported.
        """
        wanted = self.wanted(columns)
        cells = FilterCells(batch.numbers(wanted), batch.labels)
        absent = [name for name in wanted.filter.numbers if name not in cells.numbers]
        absent += [name for name in wanted.filter.labels if name not in cells.labels]
        if absent:
            raise InputError(f"the batch lacks the column {absent[0]!r}, which the filter reads")
        with np.errstate(all="ignore"):  # log(-1) and the like are NaN, as an empty cell is
            holds, fails = self.condition(cells)

        unreadable = self._unreadable(cells, ~(holds | fails))
        own = wanted.filter.numbers
        faults = [fault for fault in batch.faults if fault.column not in own]
        passes = np.array(np.broadcast_to(holds, batch.size))
        for fault in (*unreadable, *(fault for fault in faults if fault.column is None)):
            passes[fault.rows] = True
        y = batch.y
        if unreadable:
            y = np.array(y, np.float64)
            for fault in unreadable:
                y[fault.rows] = np.nan  # which is how a sketch knows to skip the row
        batch = replace(
            batch,
            y=y,
            faults=[*(f for f in faults if f.column is None), *unreadable, *(f for f in faults if f.column)],
            labels={name: batch.labels[name] for name in columns.labels},
            timed={name: marks for name, marks in batch.timed.items() if name not in own},
            tested={},
        )
        return batch, np.flatnonzero(passes)

    def _unreadable(self, cells: FilterCells, undecided: np.ndarray) -> list[Fault]:
        """The undecided rows with a cell that is neither empty nor of the kind that it is compared with."""
        faults: list[Fault] = []
        if not undecided.any():
            return faults
        for name in dict.fromkeys([*self.uses.numbers, *self.uses.dates]):
            column = cells.numbers[name]
            faults += filter(None, (fault.among(undecided) for fault in column.faults))
            if name in self.uses.dates:
                filled = ~np.isnan(column.values)
                plain = filled if column.timed is None else filled & ~column.timed
                reject(faults, NOT_NUMERIC, name, plain & undecided, lambda row: "a number, not a date")
        return faults


@functools.lru_cache(maxsize=32)
def parse_filter(text: str) -> RowFilter:
    """The filter that a text spells. Whatever is wrong with it raises an `OptionError`."""
    if len(text) > MOST_CHARACTERS:
        raise OptionError(f"the filter has {len(text):,} characters; the limit is {MOST_CHARACTERS:,}")
    try:
        return _parse(text)
    except (RecursionError, MemoryError):
        reason = "it is nested too deeply"
    except SyntaxError as error:
        reason = _syntax_hint(text) or error.msg
    except ValueError as error:  # our own OptionError is one
        reason = str(error)
    raise OptionError(f"cannot use the filter {text!r:.200}: {reason}")


def _parse(text: str) -> RowFilter:
    source, quoted = without_backticks(text)
    if not source.strip():
        raise OptionError("it is empty")
    if "#" in _unquoted(text):  # Python would drop the rest as a comment
        raise OptionError("a name with # in it goes in backticks")
    node = ast.parse(" ".join(source.splitlines()).strip(), mode="eval").body
    for side in (
        side for part in ast.walk(node) if isinstance(part, ast.Compare) for side in part.comparators
    ):
        if isinstance(side, ast.Name) and (meant := _FOREIGN_CONSTANTS.get(side.id.lower())):
            raise OptionError(f"write {meant} for {side.id}, or put a column of that name in backticks")
    translator = Translator(quoted)
    condition = translator.condition(node)
    if not any(vars(translator.uses).values()):
        raise OptionError("it names no column")
    fixed = frozenset(translator.fixed_columns(node))
    for name in ast.walk(node):
        if isinstance(name, ast.Name):
            name.id = quoted.get(name.id, name.id)
    return RowFilter(condition, translator.uses, fixed, ast.dump(node))


def _syntax_hint(text: str) -> str | None:
    bare = _unquoted(text)
    if _SINGLE_EQUALS.search(bare):
        return "write == to compare"
    if _SQL_WORDS.search(bare):
        return "write it as in Python, with 'and', 'or', 'not', 'in [...]', 'is None' and !="
    for word in _COMPARED_WORD.findall(bare):
        if keyword.iskeyword(word) and word not in ("and", "or", "not", "None", "True", "False"):
            return f"{word!r} is a word of Python's; put the column's name in backticks: `{word}`"
    return None


def _unquoted(text: str) -> str:
    return QUOTED.sub("", text)


def _others(names: list[str], taken: tuple[str, ...]) -> tuple[str, ...]:
    """Each of the names once, unless it is taken."""
    return tuple(name for name in dict.fromkeys(names) if name not in taken)
