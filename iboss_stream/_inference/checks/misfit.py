"""Do the extremes and the bulk of the data agree about the slopes?"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from iboss_stream._inference.fits.data import FitData, computed_once
from iboss_stream._inference.fits.lstsq import least_squares

_LEAST_SPARE_ROWS = 10
"""The sample needs this many rows beyond one for each slope."""
_EXACT_FIT = 1e-12
"""Residuals below this share of the response are only rounding, and there is nothing to test."""
_LEAST_ONE_MINUS_H = 1e-8
"""A row of leverage 1 has a residual of mere rounding, which must not be divided by 0."""


@dataclass(frozen=True)
class Misfit:
    pvalue: float
    """NaN when there are too few sampled rows outside the subdata to compare with."""
    z: np.ndarray
    """For each feature, the difference between its two slopes in standard errors, or NaN."""


@computed_once
def misfit_of(data: FitData) -> Misfit:
    """Test that the subdata and the other sampled rows have the same slopes.

    The covariance of the difference comes from the leave-one-out residuals of the fit with common
    slopes, not of the two separate fits. The statistic is then nearly a sum of independent terms over
    the root of their squares, whose tails stay light however uneven the leverages and variances are.
    """
    X, y, weights = data.pooled
    k = data.k
    p = X.shape[1]
    z = np.full(p, np.nan)
    if len(y) - k < p + _LEAST_SPARE_ROWS or data.stages is not None:
        return Misfit(np.nan, z)

    # In both models the sampled rows have an intercept of their own. In the second they also have p
    # differences of slope. Subtracting one of their rows keeps those columns apart from that intercept.
    sampled = (np.arange(len(y)) >= k)[:, None]
    common = np.hstack([X, sampled])
    separate = np.hstack([common, sampled * (X - X[k])])
    null = least_squares(common, y, weights)
    alternative = least_squares(separate, y, weights)
    tested = alternative.kept > p
    if not tested.any():
        return Misfit(np.nan, z)
    if np.sqrt(null.rss / null.weight) <= _EXACT_FIT * np.abs(y).max():
        return Misfit(1.0, z)

    # A score test. Whitening is triangular, so `basis` spans what the differences add to the common model.
    w = data.pooled.w
    residuals = w * null.residuals(common, y)
    left_out = residuals / np.maximum(1 - null.leverage(null.whitened(common), w), _LEAST_ONE_MINUS_H)
    basis = alternative.whitened(separate)[:, tested]
    score = residuals @ basis
    terms = basis * left_out[:, None]
    variance = terms.T @ terms
    statistic = score @ np.linalg.pinv(variance, hermitian=True) @ score
    pvalue = float(special.chdtrc(tested.sum(), max(statistic, 0.0)))

    # Undoing the whitening turns the score into the differences of slope, and its variance into theirs.
    to_slopes = alternative.root[np.ix_(tested, tested)]
    with np.errstate(all="ignore"):
        stderr = np.sqrt(np.einsum("ij,ij->i", to_slopes @ variance, to_slopes))
        z[alternative.kept[tested] - p - 1] = to_slopes @ score / stderr
    return Misfit(pvalue, z)
