"""The row-wise arithmetic of formulas and filters. It is interpreted here, and never run as Python."""

from __future__ import annotations

import ast
import contextlib
import operator
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from iboss_stream._errors import OptionError
from iboss_stream._guesses import answer_to

_MAX_CHARACTERS = 100_000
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
OPERATORS: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
_CONSTANTS = {
    f"{module}.{name}": getattr(np, name) for module in ("np", "numpy", "math") for name in ("pi", "e")
}
_LARGEST_LITERAL = 1e300  # an int much beyond this would overflow a float
QUOTED = re.compile(r"""`(?P<name>[^`]*)`|'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\"""")

Evaluate = Callable[[Mapping[str, np.ndarray]], np.ndarray]


@contextlib.contextmanager
def parsing(what: str, text: str, errors: tuple[type[Exception], ...] = (ValueError,)) -> Iterator[None]:
    """These errors become an `OptionError` that quotes the text. Our own are ValueErrors."""
    if len(text) > _MAX_CHARACTERS:
        raise OptionError(f"the {what} has {len(text):,} characters; the limit is {_MAX_CHARACTERS:,}")
    try:
        yield
    except (RecursionError, MemoryError):
        raise OptionError(f"cannot use the {what} {text!r:.200}: it is nested too deeply") from None
    except errors as error:
        reason = str(error).partition("\n")[0]
        raise OptionError(f"cannot use the {what} {text!r:.200}: {reason}") from None


def syntax_tree(text: str) -> ast.expr:
    """Python's, in which a `quoted name` is a name that has kept its backticks."""
    quoted: dict[str, str] = {}

    def identifier(match: re.Match[str]) -> str:
        if match["name"] is None:  # text in quotes, which may hold backticks of its own
            return match[0]
        name = f"_quoted_{len(quoted)}_"
        quoted[name] = match[0]
        return f" {name} "

    source = " ".join(QUOTED.sub(identifier, text).splitlines())
    tree = ast.parse(source.strip(), mode="eval").body
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = quoted.get(node.id, node.id)
    return tree


def column_name(node: ast.expr) -> str | None:
    """The column that a node names: a, a.b, or a name in backticks. None for any other node."""
    match node:
        case ast.Name():
            return node.id.strip("`")
        case ast.Attribute() if (owner := column_name(node.value)) and ast.unparse(node) not in _CONSTANTS:
            return f"{owner}.{node.attr}"
    return None


def translate(node: ast.expr, used: list[str], allowed: str) -> Evaluate:
    """An expression as a function of the columns. The columns that it reads are added to `used`.

    `allowed` ends the error for a part that is not interpreted.
    """
    if (name := column_name(node)) is not None:
        used.append(name)
        return lambda columns: columns[name]
    match node:
        case ast.Attribute() if constant := _CONSTANTS.get(ast.unparse(node)):
            return lambda columns: np.asarray(constant)
        case ast.Constant(value=int() | float() as number) if abs(number) < _LARGEST_LITERAL:
            return lambda columns: np.asarray(number, np.float64)
    function, operands = _operation(node, allowed)
    arguments = [translate(operand, used, allowed) for operand in operands]
    # As floats, so that a comparison gives 0 or 1.
    return lambda columns: np.asarray(function(*[argument(columns) for argument in arguments]), np.float64)


def _operation(node: ast.expr, allowed: str) -> tuple[Callable[..., Any], list[ast.expr]]:
    """The function that a node applies, and its operands. Whatever is not listed here is refused."""
    match node:
        case ast.BinOp(op=op) if type(op) in OPERATORS:
            return OPERATORS[type(op)], [node.left, node.right]
        case ast.UnaryOp(op=op) if type(op) in OPERATORS:
            return OPERATORS[type(op)], [node.operand]
        case ast.Compare(ops=[op], comparators=[right]) if type(op) in OPERATORS:
            return OPERATORS[type(op)], [node.left, right]
        case ast.Call():
            name = (column_name(node.func) or "").removeprefix("np.")
            if name not in FUNCTIONS and (advice := answer_to("function", name.rpartition(".")[2])):
                raise OptionError(f"{name}() {advice}")
            # A ufunc would take any further argument as an array to write to.
            if name in FUNCTIONS and not node.keywords and len(node.args) == FUNCTIONS[name].nin:
                return FUNCTIONS[name], node.args
    raise OptionError(f"{ast.unparse(node)!r:.80} is not allowed; {allowed}")
