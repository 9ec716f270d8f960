"""The conditions of `where`. They are interpreted here, and never run as Python.

The logic is SQL's: a comparison with an empty cell is neither true nor false, and nor is its negation. So a
condition gives each row 1 if it holds, -1 if it fails and 0 if neither. Then `and` is the minimum, `or` the
maximum and `not` the negative, as in Kleene's logic.
"""

from __future__ import annotations

import ast
import contextlib
import functools
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from iboss_stream._batches.cells import to_label, to_number
from iboss_stream._batches.column import Labels, NumberColumn
from iboss_stream._batches.spelling import label_under
from iboss_stream._design.expressions import OPERATORS, column_name, translate
from iboss_stream._errors import OptionError

_OPPOSITES: dict[type, type] = {ast.NotEq: ast.Eq, ast.NotIn: ast.In, ast.IsNot: ast.Is}
_MIRRORED: dict[type, type] = {ast.Lt: ast.Gt, ast.LtE: ast.GtE, ast.Gt: ast.Lt, ast.GtE: ast.LtE}
_ALLOWED = (
    "a filter may hold columns, numbers, quoted text, the arithmetic of formulas, comparisons, "
    "'and', 'or', 'not', 'in [...]' and 'is None'"
)
_LIKE_A_DATE = re.compile(r"\d+([-/.])\w+\1\d+|.*\d.* (19|20)\d\d\b")
_WHOLE_DATE = re.compile(r"\d\d?([-/.])\d\d?\1\d{4}")
LARGEST_EXACT = 2**53  # a whole number beyond this, such as an id, may share its float with others


class FilterCells(NamedTuple):
    """The columns of some rows, by name."""

    numbers: Mapping[str, NumberColumn]
    labels: Mapping[str, Labels]
    times: Mapping[str, NumberColumn]
    """Those that may hold times, as the rule for times reads them."""


Condition = Callable[[FilterCells], np.ndarray]
Moment = Callable[[str, bool], float | None]
"""The seconds since 1970 of a text, if it is a time. The flag says that it could hardly be anything else."""
_Test = Callable[[Any, Any], np.ndarray]


@dataclass
class Translator:
    """Turns a syntax tree into a `Condition`, and lists its columns by the way in which it reads them."""

    moment: Moment
    numbers: list[str] = field(default_factory=list)
    dates: list[str] = field(default_factory=list)
    """Compared with a date."""
    texts: list[str] = field(default_factory=list)
    """Compared with quoted text."""
    paired: list[str] = field(default_factory=list)
    """Compared with another column for equality, or with a long integer. They are read as written too."""
    ordered: list[str] = field(default_factory=list)
    """Those of `numbers` that are put in order with another column, so they may hold times."""
    divided: list[str] = field(default_factory=list)
    """Those of `numbers` of which a remainder is taken."""
    present: list[str] = field(default_factory=list)
    """Only tested for being empty."""

    def condition(self, node: ast.expr) -> Condition:
        match node:
            case ast.BoolOp(op=op):
                join = np.minimum if isinstance(op, ast.And) else np.maximum
                return _joined(join, map(self.condition, node.values))
            case ast.UnaryOp(op=ast.Not()):
                return _negated(self.condition(node.operand))
            case ast.Compare():
                # As in Python, a < b < c means a < b and b < c.
                lefts = [node.left, *node.comparators]
                return _joined(
                    np.minimum, map(self._comparison, lefts, map(type, node.ops), node.comparators)
                )
        if column_name(node) is None:
            self._number(node)  # which refuses in its own words what is not even arithmetic
            raise OptionError(f"{ast.unparse(node)!r:.80} is no condition; compare it with something")
        return self._comparison(node, ast.NotEq, ast.Constant(0))  # a column of truth values

    def _comparison(self, left: ast.expr, op: type, right: ast.expr) -> Condition:
        if op in _OPPOSITES:
            return _negated(self._comparison(left, _OPPOSITES[op], right))
        if op is ast.In:
            items = right.elts if isinstance(right, ast.List | ast.Tuple | ast.Set) else []
            if not items or not all(map(_is_literal, items)):
                raise OptionError("'in' takes a list of values, as in origin in ['JFK', 'LGA']")
            return self._with_literals(left, ast.Eq, items)
        if _is_literal(left):  # from here on, any literal stands on the right
            left, right = right, left
            op = _MIRRORED.get(op, op)
        if op is ast.Is:
            if ast.unparse(right) != "None":
                raise OptionError("'is' goes only with None; compare values with == or !=")
            return functools.partial(_is_empty, _use(left, self.present, "None"))
        if _is_literal(right):
            return self._with_literals(left, op, [right])
        first = column_name(left)
        second = column_name(right)
        if op is ast.Eq and first is not None and second is not None:
            self.paired += [first, second]
            return functools.partial(_are_equal, first, second)
        if first is not None and second is not None:
            self.ordered += [first, second]
            self.numbers += [first, second]
            return lambda cells: _compare_numbers(
                cells.times[first].values, OPERATORS[op], cells.times[second].values
            )
        a = self._number(left)
        b = self._number(right)
        return lambda cells: _compare_numbers(a(cells), OPERATORS[op], b(cells))

    def _with_literals(self, node: ast.expr, op: type, literals: list[ast.expr]) -> Condition:
        """The literals say whether the cells are dates, text or numbers. Only equality may have several."""
        values = list(map(ast.literal_eval, literals))
        if any(to_label(value) is None for value in values):
            raise OptionError("nothing equals an empty cell; write 'is None' or 'is not None'")
        test: _Test = np.isin if len(values) > 1 else OPERATORS[op]

        moments = [
            self.moment(value, op is not ast.Eq or bool(_WHOLE_DATE.match(value)))
            if isinstance(value, str)
            else None
            for value in values
        ]
        if None not in moments:
            return functools.partial(_test_dates, _use(node, self.dates, "a date"), test, np.array(moments))
        if any(isinstance(value, str) or (op is ast.Eq and _is_long_integer(value)) for value in values):
            texts = set(map(to_label, values))  # as cells that held them would be named
            if op is ast.Eq:  # also in a file, under either decimal mark
                texts |= {
                    label_under(mark, each) for each in values if isinstance(each, str) for mark in ".,"
                }
            passes = texts.__contains__ if op is ast.Eq else _alphabetical(op, *texts)
            return functools.partial(_test_texts, _use(node, self.texts, "text"), passes)
        number = self._number(node)
        if _is_long_integer(values[0]) and (name := column_name(node)) is not None:
            self.paired.append(name)
            return functools.partial(_test_long_integer, name, test, values[0])
        constants = np.array([translate(literal, [], _ALLOWED)({}) for literal in literals])
        return lambda cells: _test_numbers(number(cells), test, constants)

    def _number(self, node: ast.expr) -> Callable[[FilterCells], np.ndarray]:
        """The values of some arithmetic, which are NaN where one of its cells is."""
        names: list[str] = []
        evaluate = translate(node, names, _ALLOWED)
        self.numbers += names
        column = column_name(node)
        is_remainder = any(isinstance(each, ast.Mod) for each in ast.walk(node))
        self.divided += names if is_remainder else []

        def number(cells: FilterCells) -> np.ndarray:
            if column is not None:  # floats keep their precision
                values = cells.numbers[column].values
                return values if values.dtype.kind == "f" else values.astype(np.float64)
            floats = {name: np.asarray(cells.numbers[name].values, np.float64) for name in names}
            values = evaluate(floats)
            for each in floats.values():  # (a > 0) + 1 and a ** 0 would hide a NaN
                is_known = np.abs(each) < LARGEST_EXACT if is_remainder else ~np.isnan(each)
                values = np.where(is_known, values, np.nan)
            return values

        return number


def fixed_columns(node: ast.expr) -> set[str | None]:
    """The columns that have one value in all rows for which the condition holds."""
    match node:
        case ast.BoolOp(op=ast.And()):
            return set().union(*map(fixed_columns, node.values))
        case ast.Compare(left=left, ops=[ast.Eq() | ast.Is()], comparators=[right]):
            return {column_name(one) for one, other in ((left, right), (right, left)) if _is_literal(other)}
        case ast.UnaryOp(op=ast.Not()):
            return {column_name(node.operand)}
    return {column_name(node)}


def _use(node: ast.expr, among: list[str], compared_with: str) -> str:
    """The column that a node must be, which is added to a list."""
    name = column_name(node)
    if name is None:
        raise OptionError(
            f"only a column can be compared with {compared_with}, not {ast.unparse(node)!r:.80}"
        )
    among.append(name)
    return name


def _is_literal(node: ast.expr) -> bool:
    """Whether a node spells a number, text or None."""
    match node:
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float() as number)):
            return not isinstance(number, bool)
    return isinstance(node, ast.Constant) and isinstance(node.value, int | float | str | None)


def _is_long_integer(value: Any) -> bool:
    return isinstance(value, int) and abs(value) >= LARGEST_EXACT


def _alphabetical(op: type, text: Any) -> Callable[[Any], bool]:
    """Text is ordered by its characters, so '9' is above '100', which nobody means of a number or a date."""
    if to_number(text) is not None or _LIKE_A_DATE.match(text):
        raise OptionError(
            f"{text!r} would be compared as text, character by character; write a number without quotes, "
            "and a date as in '2025-03-01'"
        )
    return lambda cell: cell is not None and OPERATORS[op](cell, text)


def _truth(outcome: np.ndarray, known: np.ndarray) -> np.ndarray:
    return np.subtract(outcome & known, ~outcome & known, dtype=np.int8)


def _test_numbers(numbers: np.ndarray, test: _Test, constants: np.ndarray) -> np.ndarray:
    """Constants take the column's precision: 0.1 is another number in 32 bits."""
    return _truth(test(numbers, constants.astype(numbers.dtype)), ~np.isnan(numbers))


def _test_long_integer(name: str, test: _Test, constant: int, cells: FilterCells) -> np.ndarray:
    """Rounding to floats keeps the order, so only a tie needs the cell as it was written."""
    numbers = cells.numbers[name].values.astype(np.float64)
    outcome = test(numbers, float(constant))
    ties = np.flatnonzero(numbers == float(constant))
    labels = cells.labels[name]
    for row in ties.tolist():
        with contextlib.suppress(ArithmeticError):  # a spelling such as $1,000 is only known as a float
            outcome[row] = test(Decimal(str(labels.name_of(row))), constant)
    return _truth(outcome, ~np.isnan(numbers))


def _compare_numbers(a: np.ndarray, test: _Test, b: np.ndarray) -> np.ndarray:
    # A constant such as 1/10 is rounded as in `_test_numbers`.
    return _truth(test(a, b if b.ndim else b.astype(a.dtype)), ~(np.isnan(a) | np.isnan(b)))


def _test_dates(name: str, test: _Test, moments: np.ndarray, cells: FilterCells) -> np.ndarray:
    """A plain number that has no clear unit is left undecided. It could be a year, or no time at all."""
    column = cells.times[name]
    return _truth(test(column.values, moments), column.is_time)


def _test_texts(name: str, passes: Callable[[Any], bool], cells: FilterCells) -> np.ndarray:
    labels = cells.labels[name]
    return _truth(labels.mapped(passes, bool), labels.mapped(bool, bool))


def _is_empty(name: str, cells: FilterCells) -> np.ndarray:
    if name in cells.labels:
        return cells.labels[name].mapped(lambda cell: -1 if cell else 1, np.int8)
    truth = np.where(np.isnan(cells.numbers[name].values), np.int8(1), np.int8(-1))
    for fault in cells.numbers[name].faults:  # a cell that is no number is NaN too, but not empty
        truth[fault.rows] = -1
    return truth


def _are_equal(first: str, second: str, cells: FilterCells) -> np.ndarray:
    """Two cells are equal if they are one label. A truth value also equals its number."""
    codes: dict[str | None, int] = {None: -1, "0": 0, "false": 0, "1": 1, "true": 1}
    a, b = (
        cells.labels[name].mapped(lambda label: codes.setdefault(label, len(codes)))
        for name in (first, second)
    )
    return _truth(a == b, (a >= 0) & (b >= 0))


def _joined(join: np.ufunc, conditions: Iterable[Condition]) -> Condition:
    parts = list(conditions)
    return lambda cells: functools.reduce(join, (part(cells) for part in parts))


def _negated(condition: Condition) -> Condition:
    return lambda cells: -condition(cells)
