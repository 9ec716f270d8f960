"""Sandwich covariances: sums over the fitted rows of the square of each one's influence."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from iboss_stream._inference.fits.data import FitData
from iboss_stream._inference.fits.lstsq import LEVERAGE_MARGIN, triangle
from iboss_stream._inference.fits.solution import Regression, RowSet, Solution


def hc3(data: FitData, regression: Regression) -> Solution:
    """MacKinnon and White's HC3, extended to mean(y) over all n rows."""
    # Absorbed effects take up part of each row's error, as their dummies would.
    sandwich = _Sandwich(data, regression, regression.rows.effect_leverage(data))
    fit = sandwich.fit
    errors = sandwich.errors
    stands_for = sandwich.stands_for
    # The rows that were not fitted still bear on mean(y). Their errors are taken to be like those of
    # sampled rows, which come last, since errors at the extremes may be of another size.
    if regression.rows is RowSet.SUBDATA and len(data.others.y):
        typical = data.others.w * fit.residuals(data.others.X, data.others.y)
    else:
        typical = errors[stands_for == stands_for[-1]]
    unfitted = np.zeros((1, len(fit.kept) + 1))
    unfitted[0, 0] = np.sqrt((data.n - len(errors)) * np.mean(typical**2)) / data.weight
    return sandwich.solution("hc3", errors / data.weight, errors * stands_for, unfitted, 0.0)


def sampling(data: FitData, regression: Regression) -> Solution:
    """The error of having sampled the rows, plus the classic error that a fit to all rows would have."""
    classic = regression.solution
    stands_for = regression.stands_for
    if stands_for is None:  # every row was kept
        return classic
    sandwich = _Sandwich(data, regression)
    # A row that stands for m rows was kept with chance 1/m, which gives its term the variance m (m - 1)
    # times its square. So the subdata adds no sampling error, and neither does mean(y), which is exact.
    errors = sandwich.errors * np.sqrt(stands_for * (stands_for - 1))
    on_mean = np.zeros(len(errors))
    return sandwich.solution("sampling", on_mean, errors, classic.factor.T, classic.plain_stderr)


class _Sandwich:
    """Each fitted row's leave-one-out error, and how far a unit of that error moves the slopes."""

    def __init__(
        self, data: FitData, regression: Regression, effect_leverage: np.ndarray | float = 0.0
    ) -> None:
        assert regression.fit is not None
        rows = regression.rows.observations(data)
        self.fit = fit = regression.fit
        self.classic = regression.solution
        self.w = rows.w
        self.stands_for = np.ones(len(rows.y)) if regression.stands_for is None else regression.stands_for
        self.sigma = np.nan_to_num(self.classic.sigma2**0.5)

        whitened = fit.whitened(rows.X)
        # Row i is (X'WX)^-1 x_i, with X centred.
        self.slopes_per_error = whitened @ fit.root.T
        # A row of leverage h and residual e would have the residual e / (1 - h) if it were left out.
        one_minus_h = 1 - fit.leverage(whitened, self.stands_for * self.w) - effect_leverage
        left_out = self.w * fit.residuals(rows.X, rows.y) / np.maximum(one_minus_h, LEVERAGE_MARGIN)
        # A row of leverage 1 is fitted exactly and says nothing of its own variance: it gets the pooled one.
        self.errors = np.where(one_minus_h > LEVERAGE_MARGIN, left_out, self.sigma * np.sqrt(self.w))

    def solution(
        self, name: str, on_mean: np.ndarray, errors: np.ndarray, further: np.ndarray, further_plain: float
    ) -> Solution:
        """Each row moves mean(y) by `on_mean`, and the slopes in proportion to `errors`.

        The rows of `further` are other independent influences on (mean(y), coef), and `further_plain` is the
        standard error that they give the plain intercept.
        """
        on_slopes = self.slopes_per_error * errors[:, None]
        influence = np.vstack([np.column_stack([on_mean, on_slopes]), np.nan_to_num(further)])
        # The covariance is influence' influence, which equals R'R, and R has only rank + 1 rows.
        factor = triangle(influence).T
        # The plain intercept is level - center'coef, and a unit of error moves the level by 1 / weight.
        on_plain_intercept = errors * (1 / self.fit.weight - self.slopes_per_error @ self.fit.center)
        plain_stderr = float(np.hypot(np.linalg.norm(on_plain_intercept), further_plain))
        if self.classic.df <= 0:
            factor = np.full_like(factor, np.nan)
            plain_stderr = np.nan
        unit_variance = (self.stands_for**2 * self.w) @ self.slopes_per_error**2
        return replace(
            self.classic,
            cov_type=name,
            factor=factor,
            plain_stderr=plain_stderr,
            equal_variance_stderr=self.sigma * np.sqrt(unit_variance),
        )
