"""Do the slopes vary along the stream by more than a fit's standard errors allow?"""

from __future__ import annotations

import numpy as np
from scipy import special

from iboss_stream._inference.covariances.jackknife import Jackknife, overall_jackknife
from iboss_stream._inference.covariances.table import CLASSIC, CLUSTER, NO_ERRORS, ROBUST
from iboss_stream._inference.fits.data import FitData
from iboss_stream._inference.fits.solution import Solution, spread
from iboss_stream._inference.solving import ON_ALL_ROWS, solve_overall

LEVEL = 0.005
"""About how often the test fires, over all slopes together, for independent rows with equal variances.

The misfit test and the comparison with the refined fit take 1% each, and all three should stay under 3%.
"""
_NO_NOISE = 1e-12
"""Residuals with less than this share of the response's sum of squares are rounding, and show nothing."""


def too_narrow(data: FitData, solution: Solution) -> dict[str, float]:
    """The features on which the blocks contradict errors that assume independent rows or clusters.

    The worst comes first. Each has the robust error of the fit to all rows over the classic one or, if the
    solution is clustered, over the larger of that and its own.
    """
    if data.blocks is None or data.cross is None or len(data.blocks) < 2:
        return {}
    # With blocks, a fallback means that the rows are too few for those to be believed.
    if solution.cov_type in (ROBUST.name, NO_ERRORS.name) or solution.fallback or solution.t_df <= 0:
        return {}
    fit = data.overall_fit
    if not fit.rss > _NO_NOISE * data.cross.response_scatter:
        return {}
    is_classic = solution.cov_type == CLASSIC.name
    overall = solution if is_classic and solution.method in ON_ALL_ROWS else solve_overall(data)
    assumed = allowed = _variances(overall)
    if not is_classic:
        # A sandwich allows for unequal variances or for clusters, so only what goes beyond it counts.
        own = spread(_variances(solution), solution.kept, len(data.features))[fit.kept]
        allowed = np.fmax(assumed, own)
        if solution.cov_type == CLUSTER.name:
            assumed = allowed

    arrangements = [data] if data.side_by_side is None else [data, data.side_by_side]
    level = LEVEL / len(arrangements)
    factors = np.max([_factors(overall_jackknife(each), assumed, allowed, level) for each in arrangements], 0)
    return {data.features[fit.kept[at]]: float(factors[at]) for at in np.argsort(-factors) if factors[at]}


def _factors(jackknife: Jackknife, assumed: np.ndarray, allowed: np.ndarray, level: float) -> np.ndarray:
    """Each slope's jackknife error over the assumed one, or 0 if its variance is within what is allowed."""
    tested = ~jackknife.confined
    squares = (jackknife.shifts[:, 1:] ** 2).sum(axis=0)
    # The sum of squared shifts over its expectation is about chi-squared over its degrees of freedom
    # (Satterthwaite). The fit itself takes one. Bonferroni's correction covers all slopes together.
    ratio = squares / (jackknife.expected.sum(axis=0) * allowed)
    df = np.maximum(jackknife.effective_blocks - 1, 1.0)
    found = tested & (special.chdtrc(df, df * ratio) * tested.sum() < level)
    return np.where(found, np.linalg.norm(jackknife.factor[1:], axis=1) / np.sqrt(assumed), 0.0)


def _variances(solution: Solution) -> np.ndarray:
    return np.asarray((solution.factor[1:] ** 2).sum(axis=1))
