"""Where a fit to a few rows departs from the fit to all of them."""

from __future__ import annotations

import numpy as np
from scipy import special

from iboss_stream._inference.fits.data import FitData
from iboss_stream._inference.fits.refined import rounding_rss
from iboss_stream._inference.fits.solution import Solution, spread
from iboss_stream._inference.solving import solve_overall

LEVEL = 0.01
"""The most that the comparison fires, over all slopes together, when the model is right."""
_RELATION_TOLERANCE = 1e-10
"""A linear relation among columns holds if it is off by less than this share of its terms' sizes."""


def far_from_refined(data: FitData, solution: Solution) -> dict[str, float]:
    """The refined slope wherever this fit is further from it than its standard error allows, worst first."""
    if solution.rows == data.n or solution.penalty is not None or not data.has_overall_fit:
        return {}
    overall = data.overall_fit
    kept = solution.kept
    p = len(data.features)
    slopes = spread(overall.coef, overall.kept, p)[kept]
    gap = np.abs(solution.coef - slopes)
    # Where only cross-products alias a column, the refined slopes have another meaning. A warning says so.
    if solution.df <= 0 or not len(kept) or np.isnan(gap).any():
        return {}
    variance = (solution.factor[1:] ** 2).sum(axis=1)
    if solution.equal_variance_stderr is not None:  # a sandwich is often too small where leverages are high
        variance = np.maximum(variance, solution.equal_variance_stderr**2)
    # Two-sided t tests with Bonferroni's correction: a slope is far if (gap / critical)^2 > variance.
    critical = special.stdtrit(solution.t_df, LEVEL / 2 / len(kept))
    squares = (gap / critical) ** 2
    if (squares <= variance).all():  # the further variance is dear, and could only confirm this
        return {}
    variance += spread(_further_variance(data), overall.kept, p)[kept]
    far = np.flatnonzero(squares > variance)
    worst_first = far[np.argsort(variance[far] / squares[far])]
    return {data.features[kept[j]]: float(slopes[j]) for j in worst_first}


def _further_variance(data: FitData) -> np.ndarray:
    """What the refined fit's own errors add to the variance of another fit's distance from it.

    Under the model, that variance is the other fit's, less the exact fit's, plus the sampling error.
    """
    refined = solve_overall(data)
    unit = data.overall_fit.unit_variances
    exact = refined.sigma2 * unit
    sampling = np.sum(refined.factor[1:] ** 2, axis=1) - exact
    # With no noise in the data, both variances vanish and only rounding separates the fits.
    return np.maximum(sampling - exact, 0.0) + rounding_rss(data) * unit


def lost_to_rounding(data: FitData) -> list[int]:
    """The columns that cross-products must alias, though the subdata shows them not to be collinear."""
    if not data.k or data.fitted_cross is None or data.overall_fit.aliasing is None:
        return []
    kept = data.overall_fit.kept
    return np.setdiff1d(data.fit.kept, kept).tolist() if len(kept) < len(data.fit.kept) else []


def aliased_only_here(data: FitData, solution: Solution) -> list[int]:
    """The columns that are aliased among the fitted rows, though not in the data."""
    if solution.aliasing is None or solution.rows == data.n:
        return []
    aliased = solution.aliasing.aliased
    if data.has_overall_fit:
        return np.intersect1d(aliased, data.overall_fit.kept).tolist()
    # A linear relation that held in every row would hold for the means of all rows too.
    departures = solution.aliasing.departures(data.means[None, :-1], _RELATION_TOLERANCE)
    return aliased[departures[0] != 0].tolist()
