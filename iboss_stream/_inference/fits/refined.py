"""The residual sum of squares of the fit to all rows, and the error of sampling its cross-products."""

from __future__ import annotations

import numpy as np

from iboss_stream._inference.fits.data import FitData

_RESOLVED = 32 * np.finfo(np.float64).eps
"""Rounding moves a residual sum of squares by up to 1/16 of this share of the squares that cancel in it."""
_SOLVER_ROUNDING = 1e-13
"""The relative error of slopes from cross-products, for each unit of the condition number."""
_LEAST_SAMPLED = 10
"""With fewer sampled rows than this, the selected ones help to measure the residuals."""


def overall_rss(data: FitData) -> float:
    """That of the fit to all rows. If rounding hides it and no row is kept, it is the most that it can be."""
    fit = data.overall_fit
    least = _least_resolved_rss(data)
    if fit.rss >= least or not data.k:
        return max(float(fit.rss), least)
    # A lost residual would give intervals of no width, so it is measured on the kept rows instead.
    rows = data.others if len(data.others.y) >= _LEAST_SAMPLED else data.pooled
    return float(np.mean(rows.w * fit.residuals(rows.X, rows.y) ** 2)) * data.n


def unresolved_sd(data: FitData) -> float | None:
    """The least residual standard deviation that the cross-products could show, if the real one is below it.

    It is None for a perfect fit too. Any misfit, however rare, would have moved the slopes by more than
    their rounding, and the kept rows would show that.
    """
    least = _least_resolved_rss(data)
    is_unresolved = data.overall_fit.rss < least and overall_rss(data) > rounding_rss(data)
    return (least / data.n) ** 0.5 if is_unresolved else None


def rounding_rss(data: FitData) -> float:
    """What the rounding of slopes from cross-products may add to the residual sum of squares.

    It grows with the sums of squares of the response, of the terms, and of the response's mean. The mean is
    taken out before the products are formed, so it counts for much less.
    """
    fit = data.overall_fit
    assert data.cross is not None
    size = (
        data.cross.response_scatter
        + np.sum(fit.coef**2 / fit.unit_variances)
        + 1e-6 * data.weight * data.cross.means[-1] ** 2
    )
    return float((_SOLVER_ROUNDING * fit.condition) ** 2 * size)


def _least_resolved_rss(data: FitData) -> float:
    """It is 0 where the fit is to the rows themselves."""
    fit = data.overall_fit
    if (cross := data.fitted_cross) is None:
        return 0.0
    return float(_RESOLVED * (cross.response_scatter + fit.coef**2 @ cross.scatter.diagonal()[fit.kept]))


def sampling_factor(data: FitData) -> np.ndarray | None:
    """F such that root F F' root' is the covariance of the refined slopes about the exact ones.

    It is None if the slopes are exact, or there are none.
    """
    fit = data.overall_fit
    rows = None if data.fitted_cross is None else data.fitted_cross.error
    if rows is None or not len(rows) or not len(fit.kept):
        return None
    # A picked row errs by its covariates times the gap between its epoch's pilot fit and the final one.
    covariates = rows[:, fit.kept]
    gap = rows[:, -1] - covariates @ fit.coef
    return ((covariates * gap[:, None]) @ fit.root).T
