"""Standard errors from blocks of the stream: `cov="robust"`."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from iboss_stream._inference.covariances.jackknife import Jackknife, WhitenedBlocks, overall_jackknife
from iboss_stream._inference.fits.data import FitData
from iboss_stream._inference.fits.lstsq import Fit
from iboss_stream._inference.fits.solution import Drift, Regression, Solution
from iboss_stream._sketch.crossproducts import CrossProducts
from iboss_stream._sketch.table import Table

_FEW_BLOCKS = 4.0
"""With fewer effective blocks, a dummy's jackknife misses much of its error."""
_ROUNDING = 1e-9
"""A share of the total weight that is as good as none."""
_WHOLE = 1e-8
"""How far rounding may move a whole number."""


def robust(data: FitData, regression: Regression) -> Solution:
    """The delete-a-block jackknife, with the classic errors as a floor.

    Where cross-products are sketched, each block has a sampling error of its own, so both include kappa.
    """
    end_to_end = _from_blocks(data, regression)
    if data.side_by_side is None or end_to_end.floor is None:
        return end_to_end
    # The arrangement that shows more dependence leads: it gives the correlations and the degrees of freedom.
    both = end_to_end, _from_blocks(data.side_by_side, regression)
    measured = 1 + np.setdiff1d(np.arange(len(end_to_end.coef)), both[0].confined + both[1].confined)
    other, leading = sorted(both, key=lambda each: np.log1p(_design_effects(each)[measured]).sum())
    return replace(leading, rivals=(other,), plain_stderr=max(leading.plain_stderr, other.plain_stderr))


def _design_effects(solution: Solution) -> np.ndarray:
    """The jackknife's variances over the classic ones."""
    assert solution.floor is not None
    classic = (solution.floor**2).sum(axis=1)
    return np.asarray((solution.factor**2).sum(axis=1) / np.where(classic > 0, classic, np.inf))


def _from_blocks(data: FitData, regression: Regression) -> Solution:
    classic = regression.solution
    fit = regression.fit
    assert fit is not None
    if classic.df <= 0:
        return replace(classic, cov_type="robust")
    jackknife = overall_jackknife(data)
    solution = with_jackknife(classic, fit, jackknife)
    if not (few := on_few_blocks(jackknife)).any():
        return solution
    steps = few * _steps_of(data)[fit.kept]
    confined = tuple(np.flatnonzero(jackknife.confined).tolist())
    return replace(solution, confined=confined, drift=_drift(data, fit, classic.sigma2, steps))


def with_jackknife(classic: Solution, fit: Fit, jackknife: Jackknife) -> Solution:
    """For one fit or a stack of them, as if no slope rested on few blocks."""
    factor = jackknife.factor
    on_plain_intercept = factor[..., :1, :] - fit.center[..., None, :] @ factor[..., 1:, :]
    return replace(
        classic,
        cov_type="robust",
        factor=factor,
        floor=classic.factor,
        cov_df=np.minimum(np.maximum(jackknife.blocks - 1, 1), classic.df),
        plain_stderr=np.maximum(np.linalg.norm(on_plain_intercept, axis=(-2, -1)), classic.plain_stderr),
    )


def on_few_blocks(jackknife: Jackknife) -> np.ndarray:
    return jackknife.confined | (jackknife.effective_blocks < _FEW_BLOCKS)


def dummy_steps(blocks: Table, cross: CrossProducts) -> np.ndarray:
    """For each feature that has the moments of two whole numbers, such as 1 and 2, their distance. Else 0.

    If x is either a or a + h, then E(x - a)^2 = h E(x - a). A dummy on few blocks is a in most of the others.
    """
    # The median of the blocks' means, for which np.nanmedian takes five times as long.
    means = np.sort(np.where(blocks.counts[..., None] > 0, blocks.origins + blocks.offsets, np.inf), axis=-2)
    used = np.count_nonzero(blocks.counts, axis=-1)[..., None, None]
    low, high = (np.take_along_axis(means, at, axis=-2)[..., 0, :] for at in ((used - 1) // 2, used // 2))
    gaps = (cross.origin - np.rint((low + high) / 2)) + cross.mean
    variances = cross.scatter.diagonal(axis1=-2, axis2=-1) / np.asarray(cross.weight)[..., None]
    steps = np.abs((variances + gaps**2) / np.where(gaps == 0, np.inf, gaps))
    return np.where(np.abs(steps - np.rint(steps)) <= _WHOLE, np.rint(steps), 0.0)[..., :-1]


def _steps_of(data: FitData) -> np.ndarray:
    assert data.cross is not None and data.blocks is not None
    if data.cross.error is None:
        return dummy_steps(data.blocks, data.cross)
    # A sampled X'X has no exact variances.
    X = data.pooled.X
    return np.asarray(np.ptp(X, axis=0) * ((X.min(axis=0) == X) | (X.max(axis=0) == X)).all(axis=0))


def _drift(data: FitData, fit: Fit, sigma2: float, steps: np.ndarray) -> Drift | None:
    """A dummy over one stretch of the stream takes up the residuals' level there, which other blocks show.

    With m the blocks' column sums, the constant included, their sums of residuals r have the covariance
    sigma2 M, where M = diag(weights) - m (X'WX)^-1 m'. So r'r / (sigma2 tr M) is about 1 for independent
    rows, on (tr M)^2 / tr M^2 degrees of freedom (Satterthwaite).
    """
    assert data.blocks is not None
    dummies = np.flatnonzero(steps)
    weights = data.blocks.weights
    whitened = WhitenedBlocks(data.blocks, fit)
    m = weights[:, None] * whitened.means
    r = weights * whitened.mean_residuals
    M = np.diag(weights) - m @ m.T
    # The dummies may mark the blocks exactly, or the fit be perfect. Then the sums are 0 and show nothing.
    if not (len(dummies) and M.trace() > _ROUNDING * data.weight and sigma2 > 0):
        return None
    rows = data.n / data.weight / (fit.unit_variances * steps**2)[dummies]
    df = M.trace() ** 2 / (M * M).sum()
    return Drift(dummies, float(r @ r / (sigma2 * M.trace())), max(float(df), 1.0), np.maximum(rows, 1.0))
