"""Tables for people, as text and as HTML."""

from __future__ import annotations

import html
import math
import textwrap
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from iboss_stream._errors import listing, printable
from iboss_stream._inference.checks.misfit import misfit_of
from iboss_stream._inference.covariances.table import COVARIANCES
from iboss_stream._inference.fits.data import FitData
from iboss_stream._inference.fits.solution import Solution, spread
from iboss_stream._inference.results.goodness import Goodness
from iboss_stream._inference.results.keyed_advice import keyed_note
from iboss_stream._inference.results.tables import Coefficients
from iboss_stream._inference.solving import METHODS, ON_ALL_ROWS
from iboss_stream._pickling import Versioned

_NO_MATH = "tex2jax_ignore mathjax_ignore"  # or a notebook would typeset what stands between two dollar signs


class Summary(Versioned, str):
    """A table with a heading and notes. It is its own text, and shows as HTML in a notebook."""

    __module__ = "iboss_stream"

    html: str

    def __new__(cls, text: str, html: str = "") -> Summary:
        summary = super().__new__(cls, text)
        summary.html = html
        return summary

    def _parts(self) -> dict[str, Any]:
        return {"html": self.html}

    def _assemble(self, html: str) -> None:
        self.html = html

    @classmethod
    def of(cls, heading: Sequence[str], table: Sequence[Sequence[str]], notes: Sequence[str]) -> Summary:
        """The first line of `heading` is the title, and the first row of `table` names the columns."""
        table = [[printable(cell) for cell in row] for row in table]
        return cls(_as_text(heading, table, notes), _as_html(heading, table, notes))

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.html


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
        f"<div class='{_NO_MATH}'><p><strong>{title}</strong><br>{'<br>'.join(facts)}</p>"
        f"<table><thead><tr>{_elements('th', table[0])}</tr></thead><tbody>{body}</tbody></table>"
        f"{_elements('p', notes)}</div>"
    )


def _elements(tag: str, texts: Sequence[str]) -> str:
    return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)


def frame_html(heading: Sequence[str], frame: Any) -> str:
    """A polars frame under a heading. Of a large one, polars shows the first and last rows and columns."""
    import polars as pl

    with pl.Config(tbl_rows=40, tbl_cols=24, fmt_str_lengths=100, tbl_hide_dataframe_shape=True):
        return f"<div class='{_NO_MATH}'>{_elements('p', heading)}{frame._repr_html_()}</div>"


def number(value: float, form: str = ".6g") -> str:
    return "" if math.isnan(value) else format(value, form)


def estimate_summary(
    data: FitData,
    solution: Solution,
    goodness: Goodness,
    coefficients: Coefficients,
    level: float,
    anytime: bool,
    far_from_refined: Mapping[str, float],
    first_stage_f: Mapping[str, float],
    warnings: Sequence[str],
) -> Summary:
    table = coefficients.table(level, anytime)
    tails = [f"[{(1 - level) / 2:.4g}", f"{(1 + level) / 2:.4g}]"]
    rows = [["", "estimate", "std err", "t", "P>|t|", *tails]]
    for name, values in zip(["intercept", *data.features], table, strict=True):
        rows.append([name, *_coefficient_cells(*values)])
    if solution.penalty is not None:
        rows = [row[:2] for row in rows]
    notes = [_about(data, solution)]
    if coefficients.is_floored.any():
        for row, is_floored in zip(rows, [False, *coefficients.is_floored], strict=True):
            row[2] += " c" if is_floored else "  "
        notes.append(
            "A c marks a classic error, which is the larger there. Its p-value and interval are the more "
            "cautious of both kinds, each on its own df."
        )
    if solution.fallback:
        notes.append(solution.fallback)
    notes += _on_confined(data, solution)
    if anytime and solution.penalty is None:
        notes.append("Intervals and p-values are anytime-valid: they hold over any number of looks.")
    if solution.method in ON_ALL_ROWS and data.k and data.stages is None:
        rows = _beside(rows, "iboss", iboss_coefficients(data))
        notes.append(f"The last column is the IBOSS fit to the {data.k:,} selected rows.")
    elif far_from_refined:
        fit = data.overall_fit
        refined = np.append(fit.intercept, spread(fit.coef, fit.kept, len(data.features)))
        rows = _beside(rows, "refined", refined, far_from_refined)
        notes.append(
            "The last column is the refined fit to all rows. A * marks where this fit is far from it."
        )
    rows[1:] = rows[1:][data.shown]
    title = METHODS[solution.method].title if data.stages is None else "Two-stage least squares"
    heading = [
        f"{title}: {data.target}",
        *_about_rows(data),
        *_about_instruments(data, first_stage_f),
        _facts(data, solution),
        *_overall(goodness, "F of the instruments" if data.instruments else "F"),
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


def _about_rows(data: FitData) -> Iterator[str]:
    if (where := data.provenance.where) is not None:
        filtered = data.provenance.filtered
        yield f"where {' '.join(where.split())}" + (f" ({filtered:,} rows filtered out)" if filtered else "")
    if (half_life := data.provenance.half_life) is not None:
        length = half_life if isinstance(half_life, str) else f"{half_life:,} rows"
        yield f"Half-life: {length}; effective number of rows = {data.effective_n:,}"
    if data.absorbed is not None:
        factors = (f"{factor.column} ({len(factor.keys):,} levels)" for factor in data.absorbed.factors)
        singletons = f"; {data.absorbed.singletons:,} singleton row(s)" if data.absorbed.singletons else ""
        yield f"Absorbed: {', '.join(factors)}{singletons}"


def _about_instruments(data: FitData, first_stage_f: Mapping[str, float]) -> Iterator[str]:
    if data.stages is not None:
        stage = data.stages.first[0]
        yield f"Instruments: {listing(stage.features[j] for j in stage.instruments or ())}"
        strengths = (f"{number(F, '.5g') or 'undefined'} for {name!r}" for name, F in first_stage_f.items())
        yield f"First-stage F: {', '.join(strengths)}"


def _facts(data: FitData, solution: Solution) -> str:
    facts = [f"n = {data.n:,}", f"rows fitted = {solution.rows:,}"]
    if solution.df > 0 and not data.has_flat_response:
        facts.append(f"residual sd = {math.sqrt(solution.sigma2):.4g} on {solution.df:,} df")
    facts += [f"{name} = {value:.3g}" for name, value in (solution.penalty or {}).items()]
    if not math.isnan(pvalue := misfit_of(data).pvalue):
        facts.append(f"misfit p = {pvalue:.2g}")
    return ", ".join(facts)


def _overall(goodness: Goodness, f_name: str) -> list[str]:
    if math.isnan(goodness.r2):
        return []
    shares = {"R-squared": goodness.r2, "adjusted": goodness.adj_r2, "within": goodness.within_r2}
    facts = [f"{name} = {share:.4f}" for name, share in shares.items() if not math.isnan(share)]
    if not math.isnan(pvalue := goodness.f_pvalue):
        significance = "p < 0.001" if pvalue < 0.001 else f"p = {pvalue:.3f}"
        facts.append(f"{f_name} = {goodness.fvalue:.5g} ({significance})")
    return [f"Over all rows: {', '.join(facts)}"]


def _about(data: FitData, solution: Solution) -> str:
    if solution.kappa > 1:
        about = f"All rows were fitted, with kappa = {solution.kappa:.3f} times the variance of an exact fit."
    elif solution.rows == data.n:
        about = "All rows were fitted."
    elif not data.has_intercept:
        about = "The rows kept were fitted."
    else:
        about = "The intercept is adjusted to the means of all n rows."
    if not data.has_intercept:
        about += " There is no intercept, so R-squared and F are measured from 0."
    covariance = COVARIANCES[solution.cov_type]
    note = keyed_note(data, solution) or covariance.note.format(df=solution.t_df)
    if data.is_weighted:
        note = f"Rows are weighted. {covariance.weighted_note or note}"
    if data.absorbed is not None:
        about += " The absorbed effects average 0, so the intercept is that of an average row."
    return f"{about} {note}"


def _on_confined(data: FitData, solution: Solution) -> Iterator[str]:
    names = [data.features[j] for j in solution.kept]
    if classic := solution.classic_only:
        named = listing(names[at] for at in classic)
        yield f"These rest on one or two blocks, and so have classic errors: {named}."
    if rough := [names[at] for at in solution.confined if at not in classic]:
        yield (
            f"These dummies rest on one or two blocks: {listing(rough)}. Their errors and the F test are "
            "rough, and come from how far the residuals' level moves between blocks."
        )


def iboss_coefficients(data: FitData) -> np.ndarray:
    """The paper's fit: its adjusted intercept, and then every feature's slope or NaN."""
    fit = data.fit
    intercept = data.means[-1] - data.means[fit.kept] @ fit.coef
    return np.append(intercept, spread(fit.coef, fit.kept, len(data.features)))


def _beside(
    rows: list[list[str]], title: str, values: np.ndarray, marked: Collection[str] = ()
) -> list[list[str]]:
    """The table with another fit's coefficients. Each cell has room for a mark, so digits line up."""
    cells = [title, *(number(value) or "aliased" for value in values)]
    marks = ["  ", "  ", *(" *" if row[0] in marked else "  " for row in rows[2:])]
    return [[*row, cell + mark] for row, cell, mark in zip(rows, cells, marks, strict=True)]
