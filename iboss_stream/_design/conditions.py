"""The conditions of `where`. They are interpreted here, and never run as Python.

The logic is SQL's: a comparison with an empty cell is neither true nor false, and nor is its negation.
"""

from __future__ import annotations

import ast
import functools
import itertools
import math
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from iboss_stream._data.cells import key_name, to_label, to_number
from iboss_stream._data.column import Labels, NumberColumn
from iboss_stream._data.spelling import read_time
from iboss_stream._design.expressions import NotAllowedError, column_name, translate
from iboss_stream._errors import OptionError

_COMPARISONS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
_MIRRORED = {ast.Lt: ast.Gt, ast.LtE: ast.GtE, ast.Gt: ast.Lt, ast.GtE: ast.LtE}
_YEAR_LAST_DATE = re.compile(r"\s*\d\d?[-/.](?:\d\d?|[A-Za-z]{3})[-/.]\d\d")
_LARGEST_EXACT = 2**53  # a whole number beyond this, such as an id, may share its float with others


class Truth(NamedTuple):
    """For each row, whether a condition holds and whether it fails. An empty cell may leave it at neither."""

    holds: np.ndarray
    fails: np.ndarray

    @classmethod
    def of(cls, outcome: np.ndarray, known: np.ndarray) -> Truth:
        return cls(outcome & known, ~outcome & known)

    def negated(self) -> Truth:
        return Truth(self.fails, self.holds)

    def both(self, other: Truth) -> Truth:
        return Truth(self.holds & other.holds, self.fails | other.fails)

    def either(self, other: Truth) -> Truth:
        return Truth(self.holds | other.holds, self.fails & other.fails)


class FilterCells(NamedTuple):
    """The columns of some rows, by name."""

    numbers: Mapping[str, NumberColumn]
    labels: Mapping[str, Labels]


Condition = Callable[[FilterCells], Truth]


@dataclass
class Uses:
    """The columns that a condition reads, by the way in which it reads them. One may be in several lists."""

    numbers: list[str] = field(default_factory=list)
    dates: list[str] = field(default_factory=list)
    """Compared with a date."""
    texts: list[str] = field(default_factory=list)
    """Compared with quoted text."""
    paired: list[str] = field(default_factory=list)
    """Tested for equality with another column, so they may hold numbers or text."""
    present: list[str] = field(default_factory=list)
    """Only tested for being empty."""


class Translator:
    """Turns a syntax tree into a `Condition`, and notes the columns in `uses`."""

    def __init__(self, quoted: Mapping[str, str]) -> None:
        self._quoted = quoted
        self.uses = Uses()

    def condition(self, node: ast.expr) -> Condition:
        match node:
            case ast.BoolOp(op=ast.And()):
                return _joined(Truth.both, [self.condition(part) for part in node.values])
            case ast.BoolOp(op=ast.Or()):
                return _joined(Truth.either, [self.condition(part) for part in node.values])
            case ast.UnaryOp(op=ast.Not()):
                return _negated(self.condition(node.operand))
            case ast.Compare():
                # As in Python, a < b < c means a < b and b < c.
                links = zip(node.ops, itertools.pairwise([node.left, *node.comparators]), strict=True)
                return _joined(Truth.both, [self._comparison(left, op, right) for op, (left, right) in links])
        if self._column(node) is None:
            self._number(node)  # which refuses in its own words what is not even arithmetic
            raise OptionError(f"{self._shown(node)} is no condition; compare it with something")
        return self._on_numbers(node, operator.ne, ast.Constant(0))  # a column of truth values

    def fixed_columns(self, node: ast.expr) -> set[str]:
        """The columns that have one value in all rows for which the condition holds."""
        match node:
            case ast.BoolOp(op=ast.And()):
                return set().union(*map(self.fixed_columns, node.values))
            case ast.Compare(ops=[ast.Eq() | ast.Is()], comparators=[right]):
                sides = (node.left, right), (right, node.left)
                found = [self._column(one) for one, other in sides if _literal(other) is not _NO_LITERAL]
            case ast.UnaryOp(op=ast.Not()):
                found = [self._column(node.operand)]
            case _:
                found = [self._column(node)]
        return {name for name in found if name is not None}

    def _comparison(self, left: ast.expr, op: ast.cmpop, right: ast.expr) -> Condition:
        if isinstance(op, ast.In | ast.NotIn):
            membership = self._membership(left, right)
            return membership if isinstance(op, ast.In) else _negated(membership)
        if _literal(left) is not _NO_LITERAL:  # from here on, any literal stands on the right
            left, right = right, left
            op = _MIRRORED.get(type(op), type(op))()
        value = _literal(right)
        if isinstance(op, ast.Is | ast.IsNot) and value is None:
            emptiness = self._emptiness(left)
            return emptiness if isinstance(op, ast.Is) else _negated(emptiness)
        if isinstance(op, ast.Is | ast.IsNot):
            raise OptionError("'is' goes only with None; compare values with == or !=")
        _check_value(value)

        compare = _COMPARISONS[type(op)]
        is_equality = isinstance(op, ast.Eq | ast.NotEq)
        if (moment := _moment(value)) is not None:
            return self._on_dates(left, lambda seconds: compare(seconds, moment))
        if isinstance(value, str) and not is_equality:
            _check_alphabetical(value)
        if isinstance(value, str) or (is_equality and _is_long_integer(value)):
            text = _text(value)
            return self._on_text(left, lambda cell: compare(cell, text))
        first = self._column(left)
        second = self._column(right)
        if is_equality and first is not None and second is not None:
            self.uses.paired += [first, second]
            equality = functools.partial(_are_equal, first, second)
            return equality if isinstance(op, ast.Eq) else _negated(equality)
        return self._on_numbers(left, compare, right)

    def _membership(self, left: ast.expr, right: ast.expr) -> Condition:
        items = right.elts if isinstance(right, ast.List | ast.Tuple | ast.Set) else []
        values = list(map(_literal, items))
        if not values or any(value is _NO_LITERAL for value in values):
            raise OptionError("'in' takes a list of values, as in origin in ['JFK', 'LGA']")
        for value in values:
            _check_value(value)
        moments = list(map(_moment, values))
        if None not in moments:
            return self._on_dates(left, lambda seconds: np.isin(seconds, np.array(moments)))
        if any(isinstance(value, str) or _is_long_integer(value) for value in values):
            return self._on_text(left, set(map(_text, values)).__contains__)

        number = self._number(left)
        choices = np.array([float(self._number(item)(_NO_CELLS)) for item in items])

        def condition(cells: FilterCells) -> Truth:
            numbers = number(cells)
            return Truth.of(np.isin(numbers, choices.astype(numbers.dtype)), ~np.isnan(numbers))

        return condition

    def _on_numbers(self, left: ast.expr, compare: Callable[[Any, Any], Any], right: ast.expr) -> Condition:
        first = self._number(left)
        second = self._number(right)

        def condition(cells: FilterCells) -> Truth:
            a = first(cells)
            b = second(cells)
            if not b.ndim:  # a constant takes the column's precision: 0.1 is another number in 32 bits
                b = b.astype(a.dtype)
            return Truth.of(compare(a, b), ~(np.isnan(a) | np.isnan(b)))

        return condition

    def _on_dates(self, node: ast.expr, test: Callable[[np.ndarray], np.ndarray]) -> Condition:
        name = self._required_column(node, "compared with a date")
        self.uses.dates.append(name)

        def condition(cells: FilterCells) -> Truth:
            column = cells.numbers[name]
            # A plain number could be a year, a count of milliseconds, or no time at all.
            timed = np.zeros(len(column.values), bool) if column.timed is None else column.timed
            return Truth.of(test(column.values), timed)

        return condition

    def _on_text(self, node: ast.expr, test: Callable[[str], bool]) -> Condition:
        name = self._required_column(node, "compared with text")
        self.uses.texts.append(name)

        def condition(cells: FilterCells) -> Truth:
            labels = cells.labels[name].as_keys()
            outcome = labels.mapped(lambda cell: cell is not None and test(cell), bool)
            return Truth.of(outcome, labels.mapped(bool, bool))

        return condition

    def _emptiness(self, node: ast.expr) -> Condition:
        name = self._required_column(node, "compared with None")
        self.uses.present.append(name)

        def condition(cells: FilterCells) -> Truth:
            if name in cells.labels:
                empty = cells.labels[name].mapped(operator.not_, bool)
            else:
                empty = np.isnan(cells.numbers[name].values)
                for fault in cells.numbers[name].faults:  # a cell that is no number is NaN too, but not empty
                    empty[fault.rows] = False
            return Truth(empty, ~empty)

        return condition

    def _number(self, node: ast.expr) -> Callable[[FilterCells], np.ndarray]:
        """The values of some arithmetic, which are NaN where one of its cells is."""
        names: list[str] = []
        try:
            evaluate = translate(node, self._quoted, names)
        except NotAllowedError as error:
            raise OptionError(self._refusal(error.node)) from None
        self.uses.numbers += names
        is_column = self._column(node) is not None

        def number(cells: FilterCells) -> np.ndarray:
            columns = {name: cells.numbers[name].values for name in names}
            if is_column and columns[names[0]].dtype.kind == "f":
                return columns[names[0]]
            floats = {name: np.asarray(column, np.float64) for name, column in columns.items()}
            values = evaluate(floats)
            for column in () if is_column else floats.values():  # (a > 0) + 1 and a ** 0 would hide a NaN
                values = np.where(np.isnan(column), np.nan, values)
            return values

        return number

    def _column(self, node: ast.expr) -> str | None:
        return column_name(node, self._quoted)

    def _required_column(self, node: ast.expr, purpose: str) -> str:
        name = self._column(node)
        if name is None:
            raise OptionError(f"only a column can be {purpose}, not {self._shown(node)}")
        return name

    def _refusal(self, node: ast.expr) -> str:
        if isinstance(getattr(node, "op", None), ast.BitAnd | ast.BitOr | ast.Invert):
            return "write 'and', 'or' and 'not' in place of &, | and ~"
        return (
            f"{self._shown(node)} is not allowed; a filter may hold columns, numbers, quoted text, the "
            "arithmetic of formulas, comparisons, 'and', 'or', 'not', 'in [...]' and 'is None'"
        )

    def _shown(self, node: ast.expr) -> str:
        text = ast.unparse(node)
        for identifier, name in self._quoted.items():
            text = text.replace(identifier, f"`{name}`")
        return f"{text!r:.80}"


_NO_LITERAL: Any = object()
_NO_CELLS = FilterCells({}, {})


def _literal(node: ast.expr) -> Any:
    """The number, text or None that a node spells, or else _NO_LITERAL."""
    match node:
        case ast.Constant(value=int() | float() | str() | None as value):
            return value
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float() as number)):
            return -number
    return _NO_LITERAL


def _check_value(value: Any) -> None:
    if value is None or (isinstance(value, str) and not value.strip()):
        raise OptionError("nothing equals an empty cell; write 'is None' or 'is not None'")


def _check_alphabetical(text: str) -> None:
    """Text is ordered by its characters, so '9' is above '100', which nobody means of a number or a date."""
    if to_number(text) is not None or _YEAR_LAST_DATE.match(text):
        raise OptionError(
            f"{text!r} would be compared as text, character by character; write a number without quotes, "
            "and a date as in '2025-03-01'"
        )


def _moment(value: Any) -> float | None:
    """Seconds since 1970, if the value is the text of a date."""
    seconds = read_time(value) if isinstance(value, str) else None
    return None if seconds is None or math.isnan(seconds) else float(seconds)


def _is_long_integer(value: Any) -> bool:
    return isinstance(value, int) and abs(value) >= _LARGEST_EXACT


def _text(value: Any) -> str | None:
    """The value as a cell that held it would be named."""
    return key_name(to_label(value))


def _are_equal(first: str, second: str, cells: FilterCells) -> Truth:
    """Two cells are equal if they spell the same number, or else the same text."""
    codes: dict[object, int] = {None: -1}

    def code(text: str | None) -> int:
        number = to_number(text)
        is_exact = number is not None and abs(number) < _LARGEST_EXACT  # which NaN is not
        return codes.setdefault(number if is_exact else text, len(codes))

    a = cells.labels[first].as_keys().mapped(code)
    b = cells.labels[second].as_keys().mapped(code)
    return Truth.of(a == b, (a >= 0) & (b >= 0))


def _joined(join: Callable[[Truth, Truth], Truth], parts: Sequence[Condition]) -> Condition:
    return lambda cells: functools.reduce(join, (part(cells) for part in parts))


def _negated(condition: Condition) -> Condition:
    return lambda cells: condition(cells).negated()
