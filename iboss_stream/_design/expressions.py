"""The row-wise arithmetic of formulas and filters. It is interpreted here, and never run as Python."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from iboss_stream._errors import OptionError

MOST_CHARACTERS = 100_000
FUNCTIONS: dict[str, Any] = {
    "I": np.positive,
    "abs": np.abs,
    "log": np.log,
    "log2": np.log2,
    "log10": np.log10,
    "log1p": np.log1p,
    "exp": np.exp,
    "expm1": np.expm1,
    "sqrt": np.sqrt,
    "cbrt": np.cbrt,
    "square": np.square,
    "sign": np.sign,
    "sin": np.sin,
    "cos": np.cos,
    "tanh": np.tanh,
    "arcsinh": np.arcsinh,
    "floor": np.floor,
    "ceil": np.ceil,
    "minimum": np.minimum,
    "maximum": np.maximum,
}
_OPERATORS: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
_CONSTANTS = {
    f"{module}.{name}": getattr(np, name) for module in ("np", "numpy", "math") for name in ("pi", "e")
}
# Transforms of formulaic, R and NumPy whose value for one row depends on the other rows
_WHOLE_DATA = {"center", "scale", "standardize", "poly", "bs", "cr", "cc", "cs", "lag", "mean", "std", "rank"}
_LARGEST_LITERAL = 1e300  # an int much beyond this would overflow a float
QUOTED = re.compile(r"""`(?P<name>[^`]*)`|'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\"""")

Inputs = Mapping[str, np.ndarray]
Evaluate = Callable[[Inputs], np.ndarray]


class NotAllowedError(OptionError):
    """A part of an expression is none of the things that are interpreted."""

    def __init__(self, node: ast.expr) -> None:
        super().__init__(
            f"{ast.unparse(node)!r:.80} is not allowed in a formula, which may hold columns, numbers, "
            f"arithmetic, comparisons, C() and {', '.join(FUNCTIONS)}"
        )
        self.node = node


def without_backticks(text: str) -> tuple[str, dict[str, str]]:
    """The text with an identifier for each `quoted name`, so that Python can parse it, and those names."""
    quoted: dict[str, str] = {}

    def identifier(match: re.Match[str]) -> str:
        if match["name"] is None:  # text in quotes, which may hold backticks of its own
            return match[0]
        name = f"_quoted_{len(quoted)}_"
        quoted[name] = match["name"]
        return f" {name} "

    return QUOTED.sub(identifier, text), quoted


def column_name(node: ast.expr, quoted: Mapping[str, str]) -> str | None:
    """The column that a node names: a, a.b, or a name that stood in backticks. None for any other node.

    `quoted` maps the identifiers that replaced such names back to them.
    """
    if isinstance(node, ast.Name):
        return quoted.get(node.id, node.id)
    if isinstance(node, ast.Attribute):
        owner = column_name(node.value, quoted)
        if owner:
            return f"{owner}.{node.attr}"
    return None


def translate(node: ast.expr, quoted: Mapping[str, str], used: list[str]) -> Evaluate:
    """An expression as a function of the columns. The columns that it reads are added to `used`."""
    # Constants come first, since np.pi would also pass for a column with a dot in its name.
    if isinstance(node, ast.Attribute) and ast.unparse(node) in _CONSTANTS:
        return _constant(_CONSTANTS[ast.unparse(node)])
    name = column_name(node, quoted)
    if name is not None:
        used.append(name)
        return lambda columns: columns[name]
    match node:
        case ast.Constant(value=int() | float() as number) if abs(number) < _LARGEST_LITERAL:
            return _constant(float(number))

    function, operands = _operation(node)
    arguments = [translate(operand, quoted, used) for operand in operands]

    def evaluate(columns: Inputs) -> np.ndarray:
        values = [argument(columns) for argument in arguments]
        return np.asarray(function(*values), np.float64)  # so a comparison gives 0 or 1

    return evaluate


def _constant(number: float) -> Evaluate:
    return lambda columns: np.asarray(number)


def _operation(node: ast.expr) -> tuple[np.ufunc, list[ast.expr]]:
    """The function that a node applies, and its operands. Whatever is not listed here is refused."""
    match node:
        case ast.BinOp(op=op) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)], [node.left, node.right]
        case ast.UnaryOp(op=op) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)], [node.operand]
        case ast.Compare(ops=[op], comparators=[right]) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)], [node.left, right]
        case ast.Call():
            name = (column_name(node.func, {}) or "").removeprefix("np.")
            if name in _WHOLE_DATA:
                raise OptionError(
                    f"{name}() needs the whole data, which a stream never has; "
                    "write it with fixed numbers, such as I((x - 10) / 2) or I(x**2)"
                )
            # A ufunc would take any further argument as an array to write to.
            if name in FUNCTIONS and not node.keywords and len(node.args) == FUNCTIONS[name].nin:
                return FUNCTIONS[name], node.args
    raise NotAllowedError(node)
