"""Tables for people, as text and as HTML."""

from __future__ import annotations

import html
import math
import textwrap
from collections.abc import Sequence

import numpy as np

from iboss_stream._inference.methods import Solution
from iboss_stream._inference.snapshot import Snapshot

_TITLES = {
    "iboss": "IBOSS least squares",
    "weighted": "Weighted least squares",
    "uniform": "Least squares on a uniform sample",
    "full": "Least squares on all rows",
    "ridge": "Ridge on the IBOSS subdata",
    "lasso": "Lasso on the IBOSS subdata",
    "elasticnet": "Elastic net on the IBOSS subdata",
}
_ERRORS = {
    "classic": "Standard errors assume equal variances.",
    "hc3": "Standard errors are HC3, robust to unequal variances.",
    "sampling": "Standard errors are sandwich errors for the sampling of rows.",
    None: "A penalised fit has no valid standard errors.",
}


class Summary(str):
    """A table with a heading and notes. It is its own text, and shows as HTML in a notebook."""

    _html = ""

    @classmethod
    def _of(cls, heading: Sequence[str], table: Sequence[Sequence[str]], notes: Sequence[str]) -> Summary:
        table = [[printable(cell) for cell in row] for row in table]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
            for row in table
        ]
        rule = "-" * len(lines[0])
        wrapped = [
            textwrap.fill(
                printable(note),
                max(len(rule), 80),
                subsequent_indent="  ",
                break_long_words=False,
                break_on_hyphens=False,
            )
            for note in notes
        ]
        summary = cls("\n".join([*map(printable, heading), "", lines[0], rule, *lines[1:], rule, *wrapped]))

        def cells(tag: str, row: Sequence[str]) -> str:
            return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in row)}</tr>"

        title, *facts = map(html.escape, heading)
        body = "".join(cells("td", row) for row in table[1:])
        summary._html = (
            f"<div><p><strong>{title}</strong><br>{'<br>'.join(facts)}</p>"
            f"<table><thead>{cells('th', table[0])}</thead><tbody>{body}</tbody></table>"
            f"{''.join(f'<p>{html.escape(note)}</p>' for note in notes)}</div>"
        )
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def printable(text: str) -> str:
    """Control characters in a name are shown, not sent to the terminal."""
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)


def number(value: float, form: str = ".6g") -> str:
    return "" if math.isnan(value) else format(value, form)


def estimate_summary(
    snapshot: Snapshot, solution: Solution, table: np.ndarray, level: float, warnings: Sequence[str]
) -> Summary:
    subdata = snapshot.subdata
    facts = [f"n = {snapshot.n:,}", f"rows fitted = {solution.rows:,}"]
    if solution.df > 0:
        facts.append(f"residual sd = {math.sqrt(solution.sigma2):.4g} on {solution.df:,} df")
    facts += [f"{name} = {value:.3g}" for name, value in (solution.penalty or {}).items()]
    if not math.isnan(pvalue := snapshot.misfit.pvalue):
        facts.append(f"misfit p = {pvalue:.2g}")
    rows = [["", "estimate", "std err", "t", "P>|t|", f"[{(1 - level) / 2:.4g}", f"{(1 + level) / 2:.4g}]"]]
    for name, (coef, stderr, t, p, low, high) in zip(["intercept", *subdata.features], table, strict=True):
        shown = "<0.001" if p < 0.001 else number(p, ".3f")
        tests = [number(t, ".2f" if abs(t) < 1e6 else ".2g"), shown]
        rows.append(
            [name, number(coef) or "aliased", number(stderr, ".4g"), *tests, number(low), number(high)]
        )
    if solution.penalty is not None:
        rows = [row[:2] for row in rows]
    about = (
        "All rows were fitted."
        if solution.rows == snapshot.n
        else "The intercept is adjusted to the means of all n rows."
    )
    notes = [f"{about} {_ERRORS[solution.cov_type]}", *(f"Warning: {warning}" for warning in warnings)]
    return Summary._of([f"{_TITLES[solution.method]}: {subdata.target}", ", ".join(facts)], rows, notes)
