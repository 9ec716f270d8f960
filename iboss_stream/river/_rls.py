"""Recursive least squares: a fit that gains or loses one row in O(p^2), by the Sherman-Morrison formula.

The recursion works on whitened rows, that is, in the basis in which the rows of the last exact fit were
orthonormal. There the precision matrix starts as the identity. So the rounding error depends on how far the
rows have moved since, and not on how collinear they are. Once they have moved far, or their rank may have
changed, an update is refused, and the caller has to refit.

Nothing here checks an index. `_refit.py` sizes every array from p and q as the fields say, and `kept` and
`aliased` hold indices below p. The exception is the result of `fixed_fit`, which no kernel here may be given.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from iboss_stream._jit import inlined, inner
from iboss_stream._sketch.kernels.pinned import reader

UPDATE = 1.0
DOWNDATE = -1.0

# Rounding errors of about 1e-16, magnified this much, leave some 11 correct digits.
_MAX_AMPLIFICATION = 2e4
# A downdate divides by 1 - leverage. Near 0, the row that leaves is all that holds up some direction.
_MIN_DENOMINATOR = 1e-3
# Subtracting more than this share of the residual sum of squares would cancel three of its digits.
_MAX_RSS_SHARE = 0.999
# A residual this small beside the response is only rounding, as when the fit is perfect.
_NEGLIGIBLE_RESIDUAL = 1e-9


class RecursiveFit(NamedTuple):
    """A fit on p covariates, of which q are not aliased. A scalar is an array of one, so that it can change.

    A row x of weight w is whitened to u = sqrt(w) * [intercept_scale, whitener @ (x - center)[kept]].
    """

    # Fixed by the last exact fit
    kept: np.ndarray  # (q,)
    aliased: np.ndarray  # (p - q,)
    center: np.ndarray  # (p + 1,), the means, with the response last
    whitener: np.ndarray  # (q, q), lower triangular
    intercept_scale: np.ndarray  # 1 / sqrt(total weight), which gives the column of ones a norm of 1
    initial_coef: np.ndarray  # (q,)
    alias_coef: np.ndarray  # (p - q, q), each aliased column in terms of the kept ones
    alias_shares: np.ndarray  # (p - q, q), as `Aliasing.shares` gives them
    alias_tolerance: np.ndarray  # (p - q,), how far rounding alone may take a row from that relation
    leverage_weights: np.ndarray  # (p,), see `eigenvalue_bound`

    # Changed by each row
    coef: np.ndarray  # (p,), of minimum norm; as of the last `refresh_coef`
    coef_change: np.ndarray  # (q + 1,), since the exact fit, in the whitened basis
    covariance: np.ndarray  # (q + 1, q + 1), the inverse of the precision matrix, which is the sum of uu'
    rss: np.ndarray
    amplification: np.ndarray  # an estimate of how much the updates have magnified rounding errors
    # No eigenvalue of `covariance` is larger. So the leverage at an offset from the means is at most
    # eigenvalue_bound * (leverage_weights @ offset**2), which costs only O(p).
    eigenvalue_bound: np.ndarray

    # Work space, since a kernel cannot allocate
    centred: np.ndarray  # (q,)
    whitened: np.ndarray  # (q + 1,), u
    gain: np.ndarray  # (q + 1,), covariance @ u


def fixed_fit(coef: np.ndarray, whitener: np.ndarray) -> RecursiveFit:
    """Slopes that cannot be updated. The leverage at an offset from the means is |whitener @ offset|^2."""
    p = len(coef)
    unused = np.zeros(0)
    return RecursiveFit(
        kept=np.arange(p),
        aliased=np.arange(0),
        center=unused,
        whitener=whitener,
        intercept_scale=unused,
        initial_coef=unused,
        alias_coef=np.zeros((0, 0)),
        alias_shares=np.zeros((0, 0)),
        alias_tolerance=unused,
        # By Cauchy-Schwarz, |whitener @ offset|^2 is at most the product of the two sums of squares.
        leverage_weights=np.full(p, (whitener * whitener).sum()),
        coef=coef,
        coef_change=unused,
        covariance=np.eye(len(whitener) + 1),
        rss=np.array([np.nan]),
        amplification=unused,
        eigenvalue_bound=np.ones(1),
        centred=unused,
        whitened=unused,
        gain=unused,
    )


recursive_fit_at = reader(fixed_fit(np.zeros(0), np.zeros((0, 0))))


def _dot(a: np.ndarray, b: np.ndarray, size: int) -> float:
    total = 0.0
    for j in range(size):
        total += a[j] * b[j]
    return total


# Letting the compiler reorder the sum lets it use vector instructions.
_dot = inner(_dot, fastmath={"reassoc", "contract"}, forceinline=True)


@inlined
def _whiten(fit: RecursiveFit, intercept: float, root_weight: float) -> float:
    """Fill in `whitened` and `gain` from `centred`, and return the leverage, u' covariance u."""
    q = len(fit.kept)
    fit.whitened[0] = root_weight * intercept
    for i in range(q):
        fit.whitened[i + 1] = root_weight * _dot(fit.whitener[i], fit.centred, i + 1)
    for i in range(q + 1):
        fit.gain[i] = _dot(fit.covariance[i], fit.whitened, q + 1)
    return _dot(fit.gain, fit.whitened, q + 1)


@inner
def sherman_morrison(address: int, row: np.ndarray, weight: float, sign: float) -> bool:
    """Add a row to the pinned fit (UPDATE), or take one out (DOWNDATE).

    `row` starts with the p covariates and the response. False means that this would lose accuracy, and that
    the fit must not be used again.
    """
    fit = recursive_fit_at(address)
    q = len(fit.kept)
    y = row[len(fit.coef)]
    root_weight = np.sqrt(weight)
    for i in range(q):
        column = fit.kept[i]
        fit.centred[i] = row[column] - fit.center[column]

    # A row that breaks the relation between an aliased column and the kept ones raises the rank.
    for i in range(len(fit.aliased)):
        column = fit.aliased[i]
        departure = row[column] - fit.center[column] - _dot(fit.alias_coef[i], fit.centred, q)
        if root_weight * abs(departure) > fit.alias_tolerance[i]:
            return False

    # With covariance C and gain g = Cu, the inverse of (precision + sign * uu') is
    # C - sign * gg' / (1 + sign * u'Cu).
    denominator = 1 + sign * _whiten(fit, fit.intercept_scale[0], root_weight)
    if denominator < _MIN_DENOMINATOR:
        return False
    covariance_change = _dot(fit.gain, fit.gain, q + 1) / denominator  # the norm of that correction

    # Errors grow with the change to the precision, the change to the covariance, and the division.
    precision_change = _dot(fit.whitened, fit.whitened, q + 1)
    fit.amplification[0] += precision_change + covariance_change + 1 / denominator
    if not fit.amplification[0] < _MAX_AMPLIFICATION:  # written so that NaN fails too
        return False

    # With e the row's weighted residual before the change, the rss changes by sign * e^2 / denominator.
    initial_residual = y - fit.center[-1] - _dot(fit.initial_coef, fit.centred, q)
    residual = root_weight * initial_residual - _dot(fit.coef_change, fit.whitened, q + 1)
    rss_decrease = -sign * residual * residual / denominator
    cancels = rss_decrease > _MAX_RSS_SHARE * fit.rss[0]  # as when an outlier leaves
    if cancels and abs(residual) > _NEGLIGIBLE_RESIDUAL * root_weight * abs(y):
        return False
    fit.rss[0] -= rss_decrease

    # An update can only shrink the covariance. A downdate adds at most its norm to an eigenvalue (Weyl).
    if sign == DOWNDATE:
        fit.eigenvalue_bound[0] += covariance_change

    # The coefficients change by sign * g * e / denominator.
    for i in range(q + 1):
        step = sign * fit.gain[i] / denominator
        fit.coef_change[i] += step * residual
        covariance_row = fit.covariance[i]
        for j in range(q + 1):
            covariance_row[j] -= step * fit.gain[j]
    return True


@inlined
def refresh_coef(fit: RecursiveFit) -> None:
    """Set `coef` from initial_coef + whitener' @ coef_change[1:]. Once is enough after several updates."""
    q = len(fit.kept)
    slopes = fit.centred  # which is free between updates
    for j in range(q):
        slopes[j] = fit.initial_coef[j]
    for i in range(q):
        change = fit.coef_change[i + 1]
        whitener_row = fit.whitener[i]
        for j in range(i + 1):
            slopes[j] += change * whitener_row[j]
    for j in range(q):
        fit.coef[fit.kept[j]] = slopes[j]
    # Each aliased column takes its share from the kept ones, as in `Aliasing.minimum_norm`.
    for i in range(len(fit.aliased)):
        share = _dot(fit.alias_shares[i], slopes, q)
        fit.coef[fit.aliased[i]] = share
        if share:
            for j in range(q):
                fit.coef[fit.kept[j]] -= share * fit.alias_coef[i, j]


@inlined
def tighten_eigenvalue_bound(fit: RecursiveFit) -> None:
    """No eigenvalue of the covariance C exceeds 1 + |C - I|, in the Frobenius norm. This costs O(p^2)."""
    squared_norm = 0.0
    for i in range(len(fit.covariance)):
        row = fit.covariance[i]
        squared_norm += _dot(row, row, len(row)) - 2 * row[i] + 1
    # Rounding can leave the sum just below 0.
    fit.eigenvalue_bound[0] = min(fit.eigenvalue_bound[0], 1 + np.sqrt(abs(squared_norm)))


@inlined
def leverage_one(fit: RecursiveFit, offset: np.ndarray) -> float:
    """The variance that the slopes give a prediction at an offset from the means, in units of the noise."""
    q = len(fit.kept)
    for j in range(q):
        fit.centred[j] = offset[fit.kept[j]]
    # The minimum-norm slopes predict what the kept ones do at the nearest point that keeps every relation.
    for i in range(len(fit.aliased)):
        departure = offset[fit.aliased[i]]
        for j in range(q):
            departure -= fit.alias_coef[i, j] * offset[fit.kept[j]]
        for j in range(q):
            fit.centred[j] += departure * fit.alias_shares[i, j]
    return _whiten(fit, 0.0, 1.0)


def leverage_many(fit: RecursiveFit, offsets: np.ndarray) -> np.ndarray:
    """`leverage_one` at each row of `offsets`. This is plain NumPy, so it also takes a fixed fit."""
    if len(fit.aliased):
        on_kept = offsets[:, fit.kept]
        offsets = on_kept + (offsets[:, fit.aliased] - on_kept @ fit.alias_coef.T) @ fit.alias_shares
    whitened = offsets @ fit.whitener.T
    return np.asarray((whitened @ fit.covariance[1:, 1:] * whitened).sum(axis=1))
