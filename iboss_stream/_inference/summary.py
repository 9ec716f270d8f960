"""Tables for people, as text and as HTML."""

from __future__ import annotations

import html
import math
import textwrap
from collections.abc import Mapping, Sequence

import numpy as np

from iboss_stream._errors import listing
from iboss_stream._inference.covariances import COVARIANCES
from iboss_stream._inference.data import FitData
from iboss_stream._inference.goodness import Goodness
from iboss_stream._inference.methods import METHODS
from iboss_stream._inference.solution import Solution


class Summary(str):
    """A table with a heading and notes. It is its own text, and shows as HTML in a notebook."""

    _html = ""

    def __new__(cls, text: str, markup: str = "") -> Summary:
        summary = super().__new__(cls, text)
        vars(summary)["_html"] = markup
        return summary

    @classmethod
    def of(cls, heading: Sequence[str], table: Sequence[Sequence[str]], notes: Sequence[str]) -> Summary:
        """The first line of `heading` is the title, and the first row of `table` names the columns."""
        table = [[printable(cell) for cell in row] for row in table]
        return cls(_as_text(heading, table, notes), _as_html(heading, table, notes))

    @property
    def html(self) -> str:
        return self._html

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def _as_text(heading: Sequence[str], table: Sequence[Sequence[str]], notes: Sequence[str]) -> str:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = []
    for name, *values in table:
        cells = [name.ljust(widths[0]), *map(str.rjust, values, widths[1:])]
        lines.append("  ".join(cells).rstrip())
    rule = "-" * max(map(len, lines))
    # Notes quote flags and paths, which must not be broken across lines.
    wrapper = textwrap.TextWrapper(
        max(len(rule), 80), subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
    )
    wrapped = [wrapper.fill(printable(note)) for note in notes]
    return "\n".join([*map(printable, heading), "", lines[0], rule, *lines[1:], rule, *wrapped])


def _as_html(heading: Sequence[str], table: Sequence[Sequence[str]], notes: Sequence[str]) -> str:
    title, *facts = map(html.escape, heading)
    body = "".join(f"<tr>{_elements('td', row)}</tr>" for row in table[1:])
    return (
        f"<div><p><strong>{title}</strong><br>{'<br>'.join(facts)}</p>"
        f"<table><thead><tr>{_elements('th', table[0])}</tr></thead><tbody>{body}</tbody></table>"
        f"{_elements('p', notes)}</div>"
    )


def _elements(tag: str, texts: Sequence[str]) -> str:
    return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)


def printable(text: str) -> str:
    """Control characters in a name are shown, not sent to the terminal."""
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)


def number(value: float, form: str = ".6g") -> str:
    return "" if math.isnan(value) else format(value, form)


def estimate_summary(
    data: FitData,
    solution: Solution,
    goodness: Goodness,
    table: np.ndarray,
    level: float,
    anytime: bool,
    far_from_refined: Mapping[str, float],
    warnings: Sequence[str],
) -> Summary:
    """`table` is that of the solution's `Coefficients`."""
    tails = [f"[{(1 - level) / 2:.4g}", f"{(1 + level) / 2:.4g}]"]
    rows = [["", "estimate", "std err", "t", "P>|t|", *tails]]
    for name, values in zip(["intercept", *data.features], table, strict=True):
        rows.append([name, *_coefficient_cells(*values)])
    if solution.penalty is not None:
        rows = [row[:2] for row in rows]
    notes = [_about(data, solution)]
    if solution.fallback:
        notes.append(solution.fallback)
    if solution.classic_only:
        names = listing(data.features[solution.kept[at]] for at in solution.classic_only)
        notes.append(f"These rest on one or two blocks, and so have classic errors: {names}.")
    if anytime and solution.penalty is None:
        notes.append("Intervals and p-values are anytime-valid: they hold over any number of looks.")
    if far_from_refined:
        rows = [[*row, cell] for row, cell in zip(rows, _refined_column(data, far_from_refined), strict=True)]
        notes.append(
            "The last column is the refined fit to all rows. A * marks where this fit is far from it."
        )
    title = METHODS[solution.method].title
    heading = [
        f"{title}: {data.target}",
        *_filter(data),
        *_absorbed(data),
        _facts(data, solution),
        *_overall(goodness),
    ]
    return Summary.of(heading, rows, [*notes, *(f"Warning: {warning}" for warning in warnings)])


def _coefficient_cells(coef: float, stderr: float, t: float, p: float, low: float, high: float) -> list[str]:
    return [
        number(coef) or "aliased",
        number(stderr, ".4g"),
        number(t, ".2f" if abs(t) < 1e6 else ".2g"),
        "<0.001" if p < 0.001 else number(p, ".3f"),
        number(low),
        number(high),
    ]


def _filter(data: FitData) -> list[str]:
    if data.where is None:
        return []
    left_out = f" ({data.filtered:,} rows filtered out)" if data.filtered else ""
    return [f"where {' '.join(data.where.split())}{left_out}"]


def _absorbed(data: FitData) -> list[str]:
    if data.absorbed is None:
        return []
    factors = (f"{factor.column} ({len(factor.keys):,} levels)" for factor in data.absorbed.factors)
    return [f"Absorbed: {', '.join(factors)}"]


def _facts(data: FitData, solution: Solution) -> str:
    facts = [f"n = {data.n:,}", f"rows fitted = {solution.rows:,}"]
    if solution.df > 0:
        facts.append(f"residual sd = {math.sqrt(solution.sigma2):.4g} on {solution.df:,} df")
    facts += [f"{name} = {value:.3g}" for name, value in (solution.penalty or {}).items()]
    if not math.isnan(pvalue := data.misfit.pvalue):
        facts.append(f"misfit p = {pvalue:.2g}")
    return ", ".join(facts)


def _overall(goodness: Goodness) -> list[str]:
    if math.isnan(goodness.r2):
        return []
    facts = [f"R-squared = {goodness.r2:.4f}"]
    if not math.isnan(goodness.adj_r2):
        facts.append(f"adjusted = {goodness.adj_r2:.4f}")
    if not math.isnan(goodness.within_r2):
        facts.append(f"within = {goodness.within_r2:.4f}")
    if not math.isnan(pvalue := goodness.f_pvalue):
        significance = "p < 0.001" if pvalue < 0.001 else f"p = {pvalue:.3f}"
        facts.append(f"F = {goodness.fvalue:.5g} ({significance})")
    return [f"Over all rows: {', '.join(facts)}"]


def _about(data: FitData, solution: Solution) -> str:
    if solution.kappa > 1:
        about = f"All rows were fitted, with kappa = {solution.kappa:.3f} times the variance of an exact fit."
    elif solution.rows == data.n:
        about = "All rows were fitted."
    else:
        about = "The intercept is adjusted to the means of all n rows."
    covariance = COVARIANCES[solution.cov_type]
    note = covariance.note
    if data.selected.values.weights is not None:
        note = f"Rows are weighted. {covariance.weighted_note or note}"
    if data.absorbed is not None:
        about += " The absorbed effects average 0, so the intercept is that of an average row."
    clusters = " and ".join(data.clusters.columns) if data.clusters else ""
    return f"{about} {note.format(df=solution.t_df, count=solution.t_df + 1, clusters=clusters)}"


def _refined_column(data: FitData, far: Mapping[str, float]) -> list[str]:
    """Every cell ends in two characters for a mark, so that the digits line up."""
    fit = data.overall_fit
    assert fit is not None
    cells = ["aliased  "] * len(data.features)
    for j, slope in zip(fit.kept, fit.coef, strict=True):
        cells[j] = f"{number(slope)} {'*' if data.features[j] in far else ' '}"
    return ["refined  ", f"{number(fit.intercept)}  ", *cells]
