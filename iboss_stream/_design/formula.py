"""A formula as terms and factors. formulaic parses it; nothing in it is ever executed."""

from __future__ import annotations

import ast
import functools
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from keyword import iskeyword
from typing import Any

from iboss_stream._batches.cells import to_label
from iboss_stream._design.design import MAX_FEATURES
from iboss_stream._design.expressions import (
    FUNCTIONS,
    Evaluate,
    column_name,
    parsing,
    syntax_tree,
    translate,
)
from iboss_stream._errors import OptionError
from iboss_stream._options import combination, formula_parts, unquoted

_NAME = "[A-Za-z][A-Za-z0-9_]*+"
_PLAIN_TERM = rf" *+(?:C\({_NAME}\)|{_NAME}) *+"
_PLAIN_SUM = re.compile(rf" *+{_NAME} *+~{_PLAIN_TERM}(?:\+{_PLAIN_TERM})*+")
_MAX_TERMS = 200_000
_HIGHEST_POWER = 64  # any higher gives too many terms as well, and would be slow to compute
_ALLOWED = f"a formula may hold columns, numbers, + - * / **, comparisons, C() and {', '.join(FUNCTIONS)}"
_COMBINING = re.compile(r"(`[^`]*`)|\^(?=\s*(?:[^\W\d]|`))")  # a name in backticks, or a ^ before a name
_INSTRUMENTS_LAST = (
    "instruments come last, as in 'y ~ x | price ~ cost' or 'y ~ x | store | price ~ cost + tax'"
)
_WAYS_TO_WRITE_C = (
    "write C(column), C(column, Treatment('b')) to make 'b' the reference level, "
    "or C(column, levels=['a', 'b']), whose first level is the reference"
)


@dataclass(frozen=True)
class Factor:
    """A column, a number computed from columns, or a categorical column."""

    name: str
    inputs: tuple[str, ...]
    """The columns that it reads."""
    evaluate: Evaluate | None
    """None for a categorical factor, whose one input holds its labels."""
    declared: tuple[str, ...] | None = None
    """The levels, if the formula lists them."""
    reference: str | None = None
    """The level that the others are compared with, if the formula names it."""

    @property
    def is_categorical(self) -> bool:
        return self.evaluate is None

    @property
    def column(self) -> str:
        """The first input. A categorical factor has no other."""
        return self.inputs[0]


Term = tuple[Factor, ...]
"""A main effect, or the interaction of several factors."""


@dataclass(frozen=True)
class Formula:
    text: str
    response: Factor
    terms: tuple[Term, ...]
    """Without the intercept."""
    absorbed: tuple[str, ...] = ()
    """The columns after a bar."""
    more_responses: tuple[Factor, ...] = ()
    instruments: tuple[Term, ...] = ()
    """Those that are not among the `terms`."""
    reduced_form: Formula | None = None
    """With instruments, the formula that has them in place of the endogenous terms."""
    has_intercept: bool = True

    @property
    def responses(self) -> tuple[Factor, ...]:
        return self.response, *self.more_responses

    @property
    def target(self) -> str:
        """The raw column that is read as y: the first of the response's that no term reads."""
        read = {name for factor in self.factors for name in factor.inputs}
        return next(name for name in self.response.inputs if name not in read)

    @property
    def factors(self) -> list[Factor]:
        """Each factor of the terms and the instruments once, in order of appearance."""
        terms = (*self.terms, *self.instruments)
        return list({factor.name: factor for term in terms for factor in term}.values())


@functools.lru_cache(maxsize=32)
def parse(text: str, most_terms: int = _MAX_TERMS) -> Formula:
    """The formula that a text spells. Whatever is wrong with it raises an `OptionError`."""
    if (formula := _plain_sum(text)) is not None:
        return formula
    import formulaic

    # Bad text makes formulaic raise any of these.
    errors = (formulaic.errors.FormulaicError, SyntaxError, ValueError, TypeError, KeyError, AttributeError)
    with parsing("formula", text, errors):
        formula = _with_instruments(
            text, functools.partial(_parse, formulaic=formulaic, most_terms=most_terms)
        )
        _check_factors(formula)
    return formula


def _plain_sum(text: str) -> Formula | None:
    """The commonest formulas, such as y ~ a + C(g), without formulaic.

    Importing that loads all of pandas, which adds a third to a command's time and memory on a large file.
    """
    if text.count("+") > MAX_FEATURES or not _PLAIN_SUM.fullmatch(text):
        return None
    parts = [part.strip() for part in re.split("[~+]", text)]
    names = [part.removeprefix("C(").removesuffix(")") for part in parts]
    if len(set(names)) < len(names) or any(map(iskeyword, names)):
        return None
    response, *factors = (_factor_of(part, part == name) for part, name in zip(parts, names, strict=True))
    return Formula(text, response, tuple((factor,) for factor in factors))


def _with_instruments(text: str, parse_plain: Callable[[str], Formula]) -> Formula:
    model, effects, endogenous, instruments = formula_parts(text)
    if endogenous is None or instruments is None:
        return parse_plain(text)
    if not endogenous.strip() or instruments.strip() in ("", "0", "1"):
        raise OptionError(_INSTRUMENTS_LAST)
    structural = parse_plain(f"{model} + ({endogenous}) {effects}")
    reduced = parse_plain(f"{model} + ({instruments}) {effects}")
    exogenous = set(map(names_in, reduced.terms))
    instrumented = parse_plain(f"{model[: unquoted(model).find('~')]} ~ {endogenous}").terms
    if both := [term for term in instrumented if names_in(term) in exogenous]:
        name = ":".join(factor.name for factor in both[0])
        raise OptionError(f"{name!r} is endogenous, so name it only between the last '|' and its '~'")
    included = set(map(names_in, structural.terms))
    excluded = tuple(term for term in reduced.terms if names_in(term) not in included)
    has_levels = any(factor.is_categorical for term in excluded for factor in term)
    if len(excluded) < len(instrumented) and not has_levels:
        raise OptionError(
            f"{len(instrumented)} endogenous term(s) need as many instruments that are not covariates "
            f"themselves, and there are {len(excluded)}"
        )
    return replace(structural, text=text, instruments=excluded, reduced_form=reduced)


def names_in(term: Term) -> frozenset[str]:
    return frozenset(factor.name for factor in term)


def _parse(text: str, formulaic: Any, most_terms: int) -> Formula:
    # formulaic's time for a sum grows with the square of its length, and a short text such as
    # (a + b + c)**30 would keep it busy for ever. So count the terms first.
    parser = formulaic.parser.DefaultFormulaParser()
    # After a bar, fixest's a^b is each combination, which formulaic spells a:b.
    model = formula_parts(text).model
    spelt = model + _COMBINING.sub(lambda found: found[1] or ":", text[len(model) :])
    if unquoted(text).count("~") > 1:
        raise OptionError(_INSTRUMENTS_LAST)
    if text.count("+") > 2 * MAX_FEATURES or _count_terms(root := parser.get_ast(spelt)) > most_terms:
        raise OptionError("it expands to too many terms")
    for base, exponent in lone_powers(root):
        example = f"I({base if base.isidentifier() else 'x'}**{exponent.token})"
        raise OptionError(
            "a power crosses terms with each other, and leaves a single one as it is. For the power of a "
            f"number, put it inside I(), as in {example}"
        )
    parsed = formulaic.Formula(spelt)
    left = getattr(parsed, "lhs", None)
    right = getattr(parsed, "rhs", None)
    absorbed: tuple[str, ...] = ()
    if isinstance(right, tuple) and len(right) == 2:
        absorbed = _absorbed_columns(right[1])
        right = right[0]
    if not (isinstance(left, formulaic.SimpleFormula) and isinstance(right, formulaic.SimpleFormula)):
        raise OptionError("it needs the form 'y ~ a + b'")

    responses = [_factor(term.factors[0]) for term in left if len(term.factors) == 1]
    terms = [term for term in right if term != "1"]
    has_intercept = len(terms) < len(right) or bool(absorbed)  # the effects span it, as in fixest
    if not responses or not terms:
        raise OptionError("it needs a response and at least one term")
    if len(responses) < len(left) or any(each.is_categorical for each in responses):
        raise OptionError("a response must be a number; arithmetic goes inside a function, as in I(a / b)")
    response, *more = responses
    factors = tuple(tuple(map(_factor, term.factors)) for term in terms)
    return Formula(text, response, factors, absorbed, more_responses=tuple(more), has_intercept=has_intercept)


def _absorbed_columns(part: Any) -> tuple[str, ...]:
    """What stands after the bar. A name there is categorical anyway, so C() is allowed but not needed."""
    terms = [tuple(map(_factor, term.factors)) for term in part if term != "1"]
    factors = [factor for term in terms for factor in term]
    if not factors or any(f.name not in (f.column, f"C({f.column})") or f.declared for f in factors):
        raise OptionError("after '|', name the columns to absorb, as in 'y ~ x | store + city^hour'")
    return tuple(dict.fromkeys(combination([factor.column for factor in term]) for term in terms))


def _check_factors(formula: Formula) -> None:
    read = {name for factor in formula.factors for name in factor.inputs}
    for response in formula.responses:
        if read.issuperset(response.inputs):
            raise OptionError(f"the response {response.column!r} cannot also be a covariate")
    declarations = {
        (factor.name, factor.declared, factor.reference) for term in formula.terms for factor in term
    }
    if len(declarations) > len(formula.factors):
        raise OptionError("a categorical column must have the same levels and reference in every term")


def lone_powers(root: Any) -> Iterator[tuple[str, Any]]:
    """In formulaic's syntax tree, each single term that is raised to a power: its text and the exponent."""
    pending = [root]
    while pending:
        node = pending.pop()
        pending += getattr(node, "args", ())
        if getattr(getattr(node, "operator", None), "symbol", None) in ("**", "^"):
            base, exponent = node.args
            is_short = _count_terms(base) <= 2  # such as (x - 1); a long one could be slow to expand
            is_single = is_short and sum(term != "1" for term in base.to_terms()) == 1
            if is_single and getattr(exponent, "token", "1") != "1":
                yield getattr(base, "token", ""), exponent


def _count_terms(root: Any) -> int:
    """An upper bound on the terms that formulaic would build from a syntax tree, up to just too many."""
    total = 0
    # A sum of n terms is a tree n levels deep, so sums go on this stack and not into a recursion.
    pending = [root]
    while pending:
        node = pending.pop()
        operator = getattr(node, "operator", None)
        symbol = getattr(operator, "symbol", None)
        if symbol is None:  # a leaf
            total += 1
        elif symbol in ("**", "^"):
            token = getattr(node.args[1], "token", "")
            if symbol == "^" and token.isidentifier():  # fixest's way to combine absorbed columns
                raise OptionError("'^' combines columns only after '|'. Before it, write C(a):C(b)")
            power = int(token) if token.isdigit() else 1
            total += max(_count_terms(node.args[0]), 2) ** min(power, _HIGHEST_POWER)
        elif symbol in ("*", ":", "/", "in"):
            left, right = map(_count_terms, node.args)
            total += left * right
            if symbol != ":":  # the others may keep their operands' own terms too
                total += left + right
        elif symbol == ".":
            raise OptionError("'.' is not supported; name the covariates")
        else:
            pending += node.args
    return min(total, _MAX_TERMS + 1)


def _factor(factor: Any) -> Factor:
    """Our factor for one of formulaic's."""
    return _factor_of(factor.expr, is_name=factor.eval_method.value == "lookup")


def _factor_of(text: str, is_name: bool) -> Factor:
    if is_name:
        return Factor(text, (text,), lambda columns: columns[text])
    node = syntax_tree(text)
    if isinstance(node, ast.Call) and column_name(node.func) == "C":
        return _categorical(node)
    inputs: list[str] = []
    evaluate = translate(node, inputs, _ALLOWED)
    if not inputs:
        raise OptionError(f"{text!r} names no column")
    return Factor(text, tuple(inputs), evaluate)


def _categorical(call: ast.Call) -> Factor:
    """The factor for C(column), perhaps with a Treatment(reference) and with levels=[...]."""
    column = column_name(call.args[0]) if len(call.args) in (1, 2) else None
    keywords = [keyword.arg for keyword in call.keywords]
    if column is None or keywords not in ([], ["levels"]):
        raise OptionError(_WAYS_TO_WRITE_C)
    declared = _declared_levels(call.keywords[0].value, column) if keywords else None
    reference = _reference(call.args[1]) if len(call.args) == 2 else None
    if declared and reference not in (None, *declared):
        raise OptionError(f"the reference {reference!r} is not among the levels of {column!r}")
    return Factor(f"C({column})", (column,), None, declared, reference)


def _reference(node: ast.expr) -> str:
    """The level in Treatment(level), as patsy writes it, or in formulaic's contr.treatment(level)."""
    match node:
        case (
            ast.Call(args=[given], keywords=[])
            | ast.Call(args=[], keywords=[ast.keyword(arg="reference" | "base", value=given)])
        ) if ast.unparse(node.func) in ("Treatment", "contr.treatment"):
            is_literal = isinstance(given, ast.Constant | ast.UnaryOp)
            if is_literal and (level := to_label(ast.literal_eval(given))):
                return level
    raise OptionError(_WAYS_TO_WRITE_C)


def _declared_levels(node: ast.expr, column: str) -> tuple[str, ...]:
    given = ast.literal_eval(node)
    levels = tuple(to_label(level) or "" for level in given) if isinstance(given, list | tuple) else ()
    if len(levels) < 2 or "" in levels or len(set(levels)) < len(levels):
        raise OptionError(f"the levels of {column!r} must be a list of two or more different values")
    return levels
