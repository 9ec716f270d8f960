"""R-squared and F of any fit, over all n rows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from iboss_stream._inference.fits.data import FitData
from iboss_stream._inference.fits.refined import overall_rss
from iboss_stream._inference.fits.solution import Solution
from iboss_stream._inference.results.wald import slopes_test
from iboss_stream._inference.solving import ON_ALL_ROWS, solve_overall


class Goodness(NamedTuple):
    r2: float = np.nan
    within_r2: float = np.nan
    adj_r2: float = np.nan
    fvalue: float = np.nan
    f_pvalue: float = np.nan


def goodness_of(data: FitData, solution: Solution) -> Goodness:
    """Measure the solution's own predictions.

    No fit predicts the rows better than least squares on all of them, so any other fit's F is conservative.
    """
    if not data.has_overall_fit:
        return Goodness()
    # `total` is what the slopes could explain. R-squared counts what absorbed effects explain too.
    rss, total = _sums_of_squares(data, solution)
    with_effects = total if data.absorbed is None else data.absorbed.response_scatter
    r2 = 1 - rss / with_effects if with_effects > 0 else np.nan
    within_r2 = 1 - rss / total if data.absorbed is not None and total > 0 else np.nan
    df = data.effective_n - len(solution.kept) - 1 - data.absorbed_df(data.n)
    if df <= 0 or solution.penalty is not None or np.isnan(r2):
        return Goodness(r2, within_r2)
    total_df = data.effective_n - data.has_intercept
    return Goodness(r2, within_r2, 1 - (1 - r2) * total_df / df, *_f_test(data, solution, rss, total, df))


def _f_test(data: FitData, solution: Solution, rss: float, total: float, df: int) -> tuple[float, float]:
    """The statistic and the p-value for all slopes being 0 or, in a first stage, those of the instruments."""
    rank = len(solution.kept)
    if not rank or data.has_flat_response:
        return np.nan, np.nan
    # Sums of squares know nothing of blocks, clusters, decays or instruments.
    if solution.cov_df is not None or data.decay or data.stages or data.instruments is not None:
        tested = solution.kept if data.instruments is None else data.instruments
        test = slopes_test(solution, np.isin(solution.kept, tested))
        return test.statistic, test.pvalue
    overall = solution if solution.method in ON_ALL_ROWS else solve_overall(data)
    # F = (explained / rank) / (rss / df). Sampled cross-products inflate the slopes' variance by kappa.
    fvalue = max(total - rss, 0.0) / rank / (overall.kappa * rss / df) if rss else np.inf
    return fvalue, float(special.fdtrc(rank, df, fvalue))


def _sums_of_squares(data: FitData, solution: Solution) -> tuple[float, float]:
    """The residual and the total sum of squares over all rows.

    Slopes that are `gap` away from those of least squares add gap' X'WX gap to its residual sum. With no
    intercept, the sums are about 0, as in R.
    """
    best = data.overall_fit
    gap = np.zeros(len(data.features))
    gap[solution.kept] = solution.coef
    gap[best.kept] -= best.coef
    if (cross := data.fitted_cross) is not None:
        excess = gap @ cross.scatter[:-1, :-1] @ gap
        total = cross.response_scatter
        if not data.has_intercept:
            excess += data.weight * (cross.means[:-1] @ gap) ** 2
            total += data.weight * cross.means[-1] ** 2
    else:
        rows = data.selected.values
        excess = rows.w @ ((rows.X - data.means[:-1]) @ gap) ** 2
        y = rows.y - rows.y[0]  # so that a constant response has a total of exactly 0
        total = rows.w @ (y - np.average(y, weights=rows.w) if data.has_intercept else rows.y) ** 2
    return overall_rss(data) + max(float(excess), 0.0), float(total)
