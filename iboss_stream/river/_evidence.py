"""How much the fitted rows can vouch for. Bagging repeats rows, and a repeat adds weight but no evidence."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from iboss_stream._inference.fits.estimability import count_distinct, distinct_points, has_enough_rows

# The variance of a prediction, in units of the noise, up to which least squares is simply trusted.
_MAX_LEVERAGE = 4.0
_MAX_LEVERAGE_WITH_FEW_ROWS = 1.0
# A singular value below this share of the largest is only rounding.
_RANK_TOLERANCE = 1e-13


class Evidence(NamedTuple):
    """What the rows of an exact fit amount to."""

    distinct_fitted: float
    """The distinct rows among those fitted."""
    is_enough: bool
    max_distance: float
    """The highest leverage that is simply trusted, times the total weight of all rows."""
    learnt_points: np.ndarray
    """The distinct covariates of the subdata if its rows repeat, and otherwise none."""

    @classmethod
    def of(cls, subdata: np.ndarray, n: float, fits_all_rows: bool) -> Evidence:
        """The subdata has the response last. Rows outside it are taken to repeat as often as those in it."""
        X = subdata[:, :-1]
        in_subdata = count_distinct(X, subdata[:, -1])
        distinct = n * in_subdata / max(len(subdata), 1)
        is_enough = has_enough_rows(distinct, X.shape[1])
        # The noise meant is that of a distinct row of average weight, which is the total over `distinct`.
        max_leverage = _MAX_LEVERAGE if is_enough else _MAX_LEVERAGE_WITH_FEW_ROWS
        return cls(
            distinct_fitted=distinct if fits_all_rows else in_subdata,
            is_enough=is_enough,
            max_distance=max_leverage * distinct,
            learnt_points=np.array(distinct_points(X) if in_subdata < len(subdata) else X[:0], order="C"),
        )

    def surrounds(self, X: np.ndarray) -> np.ndarray:
        """Whether each row would have a low leverage if each of `learnt_points` had been learnt just once.

        All of those points do. So a rare level is not doubted only because the common ones repeat.
        """
        points = self.learnt_points
        center = points.mean(axis=0)
        scale = np.ptp(points, axis=0)
        scale[scale == 0] = np.inf  # a constant column has no slope
        whitened = (X - center) / scale @ np.linalg.pinv((points - center) / scale, _RANK_TOLERANCE)
        return np.asarray((whitened * whitened).sum(axis=1) <= _MAX_LEVERAGE_WITH_FEW_ROWS)
