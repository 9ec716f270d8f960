"""R-squared and F of any fit, over all n rows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from iboss_stream._inference.fits.data import FitData
from iboss_stream._inference.fits.refined import overall_rss
from iboss_stream._inference.fits.solution import Solution
from iboss_stream._inference.results.wald import has_enough_df, wald_test
from iboss_stream._inference.solving import ON_ALL_ROWS, solve_overall


class Goodness(NamedTuple):
    r2: float = np.nan
    adj_r2: float = np.nan
    fvalue: float = np.nan
    f_pvalue: float = np.nan
    within_r2: float = np.nan


def goodness_of(data: FitData, solution: Solution) -> Goodness:
    """Measure the solution's own predictions.

    No fit predicts the rows better than least squares on all of them, so any other fit's F is conservative.
    """
    if data.overall_fit is None:
        return Goodness()
    rss, total = _sums_of_squares(data, solution)
    if data.absorbed is None:
        return _goodness(data, solution, rss, total, total)
    goodness = _goodness(data, solution, rss, total, data.absorbed.response_scatter)
    return goodness._replace(within_r2=1 - rss / total) if total > 0 else goodness


def _goodness(data: FitData, solution: Solution, rss: float, total: float, with_effects: float) -> Goodness:
    """`total` is what the slopes could explain. R-squared counts what absorbed effects explain too."""
    if not with_effects > 0:
        return Goodness()
    r2 = 1 - rss / with_effects
    rank = len(solution.kept)
    df = data.n - rank - 1 - data.absorbed_df(data.n)
    if df <= 0 or solution.penalty is not None:
        return Goodness(r2)
    adjusted = 1 - (1 - r2) * (data.n - 1) / df
    if not rank:
        return Goodness(r2, adjusted)
    if solution.cov_df is not None:  # sums of squares know nothing of blocks or clusters
        if not has_enough_df(solution, rank):
            return Goodness(r2, adjusted)
        test = wald_test(solution, np.eye(rank + 1)[1:], solution.coef)
        return Goodness(r2, adjusted, test.statistic, test.pvalue)
    overall = solution if solution.method in ON_ALL_ROWS else solve_overall(data)
    # F = (explained / rank) / (rss / df). Sampled cross-products inflate the slopes' variance by kappa.
    fvalue = max(total - rss, 0.0) / rank / (overall.kappa * rss / df) if rss else np.inf
    return Goodness(r2, adjusted, fvalue, float(special.fdtrc(rank, df, fvalue)))


def _sums_of_squares(data: FitData, solution: Solution) -> tuple[float, float]:
    """The residual and the total sum of squares over all rows.

    Slopes that are `gap` away from those of least squares add gap' X'WX gap to its residual sum.
    """
    best = data.overall_fit
    cross = data.cross
    assert best is not None
    gap = np.zeros(len(data.features))
    gap[solution.kept] = solution.coef
    gap[best.kept] -= best.coef
    if cross is not None and data.n > data.k:
        excess = gap @ cross.scatter[:-1, :-1] @ gap
        total = cross.response_scatter
    else:
        rows = data.selected.values
        excess = rows.w @ ((rows.X - data.means[:-1]) @ gap) ** 2
        y = rows.y - rows.y[0]  # so that a constant response has a total of exactly 0
        total = rows.w @ (y - np.average(y, weights=rows.w)) ** 2
    return overall_rss(data) + max(float(excess), 0.0), float(total)
