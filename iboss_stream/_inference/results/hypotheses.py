"""Hypotheses about coefficients, read from text as linear restrictions. Nothing in them is executed."""

from __future__ import annotations

import ast
import math
import re
from collections.abc import Sequence

import numpy as np
import scipy  # it loads its linear algebra on first use, which a plain fit never makes

from iboss_stream._errors import OptionError, unknown_column

INTERCEPT = "intercept"
_LEVEL = re.compile(r"\[(?:(?!\]:).)*\](?=:|$)", re.DOTALL)
"""The level in a feature's name, as in C(g)[T.a]:x."""
_CODING = re.compile(r"(C\([^,()]+),(?:[^()]|\([^()]*\))*\)")
"""A categorical factor with more than its column, as in C(g, Treatment('a')). Features are named without."""
_BRACKETS = r"\((?:[^()]|\([^()]*\))*\)|\[[^\[\]]*\]"
"""The arguments of a call, two deep at most, or a level."""
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_DEPENDENT = 1e-12
"""A restriction, scaled to 1, follows from others if they leave less than this of it."""
_ABSORBED = "absorbed effects have no standard errors. To test them, fit them as a C() term instead"
_HINT = "write linear equations such as 'a = 2*b', or the name of a feature or term"


def restrictions(
    hypotheses: Sequence[str], features: Sequence[str], kept: np.ndarray, absorbed: Sequence[str]
) -> np.ndarray:
    """Rows r with r @ (intercept, the kept slopes, 1) = 0 if the hypotheses hold. None repeats the others."""
    if not hypotheses:
        raise OptionError(f"there is nothing to test: {_HINT}")
    rows = []
    for text in hypotheses:
        if not isinstance(text, str):
            raise OptionError(f"a hypothesis must be text, not {text!r:.80}: {_HINT}")
        try:
            rows += _rows_of(text.strip(), features, kept)
        except OptionError as error:
            is_absorbed = any(text.strip() in (name, f"C({name})") for name in absorbed)
            raise OptionError(f"cannot test {text!r:.200}: {_ABSORBED if is_absorbed else error}") from None
    return _independent(np.array(rows)[:, [0, *(kept + 1), -1]])


def _rows_of(text: str, features: Sequence[str], kept: np.ndarray) -> list[np.ndarray]:
    """Each row covers the intercept, every feature and the constant."""
    aliased = np.setdiff1d(np.arange(len(features)), kept)
    if text not in features and (columns := _columns_of_term(text, features)):
        # An aliased level adds nothing to the model, so a term is tested without it.
        estimated = np.setdiff1d(columns, aliased)
        if not len(estimated):
            raise OptionError("all of its columns are aliased")
        return [_unit(j + 1, len(features) + 2) for j in estimated]
    rows = _equations(text, [INTERCEPT, *features])
    for j in aliased:
        if any(row[j + 1] for row in rows):
            raise OptionError(f"{features[j]!r} is aliased, so it has no slope")
    return rows


def term_of(feature: str) -> str:
    return _LEVEL.sub("", feature)


def _columns_of_term(text: str, features: Sequence[str]) -> list[int]:
    wanted = _factors(_CODING.sub(r"\1)", text))
    return [j for j, name in enumerate(features) if _factors(term_of(name)) == wanted]


def _factors(term: str) -> set[str]:
    return set(re.sub("[ `]", "", term).split(":"))


def _equations(text: str, names: Sequence[str]) -> list[np.ndarray]:
    """Equations may be chained, as in a = b = c, or listed with commas. With no "=", the right side is 0."""
    rows = []
    try:
        root = ast.parse(_as_python(text, names), mode="eval").body
        for node in root.elts if isinstance(root, ast.Tuple) else [root]:
            sides = (
                [node.left, *node.comparators] if isinstance(node, ast.Compare) else [node, ast.Constant(0)]
            )
            with np.errstate(all="ignore"):  # what overflows is refused below
                first, *others = (_linear(side, len(names) + 1) for side in sides)
                rows += [first - other if first[:-1].any() else other - first for other in others]
    except (SyntaxError, RecursionError, MemoryError):
        raise OptionError(_HINT) from None
    if not rows or not all(row[:-1].any() for row in rows):
        raise OptionError("it says nothing about any coefficient")
    if not np.isfinite(rows).all():
        raise OptionError("its numbers must be finite")
    return rows


def _as_python(text: str, names: Sequence[str]) -> str:
    """Write name number j as _j. A name may hold any character, so the longest that fits is taken."""
    number_of = {name: j for j, name in enumerate(names)}
    # A name such as "2024" or "7" is a number in an equation, unless it stands alone or in backticks.
    bare = [name for name in names if name and (name == text or not re.fullmatch(_NUMBER, name))]
    known = "|".join(map(re.escape, sorted(bare, key=len, reverse=True)))
    token = re.compile(
        rf"`(?P<quoted>[^`]*)`|(?P<name>{known})(?![\w.\[(:])|(?P<number>{_NUMBER})(?!\w)"
        rf"|(?P<equals>==?)|(?P<sign>[-+*/(),])|(?P<other>(?:{_BRACKETS}|[^\s=+*/(),-])+)"
    )
    words = []
    for match in token.finditer(text):
        kind = match.lastgroup
        assert kind is not None
        word = match[kind]
        if kind in ("quoted", "name", "other"):
            words.append(f"_{number_of[word] if word in number_of else _respelt(word, names)}")
        elif kind == "number":
            words.append(repr(float(word)) if math.isfinite(float(word)) else word)  # Python refuses 07
        else:
            words.append("==" if kind == "equals" else word)
    return " ".join(words)


def _respelt(word: str, names: Sequence[str]) -> int:
    """The number of the name that a formula may spell as `word`: I(a**2), or C(g, Treatment('a'))[T.b]."""
    levels = _LEVEL.findall(word)
    columns = _columns_of_term(term_of(word), names)
    spelt_alike = [j for j in columns if _LEVEL.findall(names[j]) == levels]
    # Of an interaction of two categorical factors, the levels alone would not say which is whose.
    if len(spelt_alike) != 1 or len(levels) > 1:
        raise _unknown(word, names)
    return spelt_alike[0]


def _unknown(word: str, names: Sequence[str]) -> OptionError:
    if columns := _columns_of_term(word, names):
        return OptionError(
            f"{word!r} is a term: test it alone, or name a column such as {names[columns[0]]!r}"
        )
    if not re.search(r"\w", word):
        return OptionError(_HINT)
    return OptionError(str(unknown_column(word, dict.fromkeys([*names, *map(term_of, names)]), "the model")))


def _linear(node: ast.expr, width: int) -> np.ndarray:
    """An expression's multiplier for each name, and then its constant."""
    match node:
        case ast.Name(id=name):
            return _unit(int(name[1:]), width)
        case ast.Constant(value=int() | float() as number):
            return number * _unit(-1, width)
        case ast.UnaryOp(op=ast.USub()):
            return -_linear(node.operand, width)
        case ast.UnaryOp(op=ast.UAdd()):
            return _linear(node.operand, width)
        case ast.BinOp(op=operator):
            left = _linear(node.left, width)
            right = _linear(node.right, width)
            match operator:
                case ast.Add():
                    return left + right
                case ast.Sub():
                    return left - right
                case ast.Mult() if not left[:-1].any():
                    return left[-1] * right
                case ast.Mult() if not right[:-1].any():
                    return left * right[-1]
                case ast.Div() if not right[:-1].any():
                    return left / right[-1]
    raise OptionError(_HINT)


def _unit(at: int, width: int) -> np.ndarray:
    row = np.zeros(width)
    row[at] = 1.0
    return row


def _independent(given: np.ndarray) -> np.ndarray:
    """Drop the restrictions that follow from others, and refuse those that contradict them."""
    rows = given / np.abs(given[:, :-1]).max(axis=1, keepdims=True)
    # Pivoting puts first the rows that span the rest.
    triangle, order = scipy.linalg.qr(rows[:, :-1].T, mode="r", pivoting=True)
    rank = int((np.abs(triangle.diagonal()) > _DEPENDENT).sum())
    chosen = rows[order[:rank]]
    # The other rows are combinations of the chosen ones, so their constants must be as well.
    weights = np.linalg.solve(triangle[:rank, :rank], triangle[:rank, rank:])
    gaps = rows[order[rank:], -1] - chosen[:, -1] @ weights
    if (np.abs(gaps) > _DEPENDENT * np.abs(rows[:, -1]).max()).any():
        raise OptionError("the hypotheses contradict each other")
    return np.asarray(given[order[:rank]])
