"""Recursive least squares: a fit that gains or loses one row in O(p^2).

A row (x, y) of weight w, which is negative if it leaves, meets a fit of total weight W. With

    d = x - mean(x),    e = y - mean(y) - coef'd,    P = the inverse of the centred X'WX,    g = Pd,

Welford's update of the centred X'WX and the Sherman-Morrison formula give

    (1)  D = 1 + w / W + w d'Pd          which is 1 + w * leverage
    (2)  coef += (w / D) e g
    (3)  rss  += (w / D) e^2
    (4)  P    -= (w / D) gg'
    (5)  means += (row - means) w / (W + w)

P is kept as a root S, with P = S'S, so that collinear columns cost half as many digits. Then (4) is
Carlson's update, under which a triangular S stays so. With u = Sd, and starting from a_0 = 1 + w / W and
g = 0, each row S_i in turn gives

    (6)  a_i = a_(i-1) + w u_i^2
    (7)  S_i, g = sqrt(a_(i-1) / a_i) (S_i - g w u_i / a_(i-1)),  g + u_i S_i

S has a row for each direction in which the rows vary. So if columns are collinear, P is a generalised
inverse, and slopes of minimum norm stay so. A row that would change the rank or cost accuracy is refused,
and the caller has to fit afresh.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from iboss_stream._inference.fits.lstsq import Fit, least_squares
from iboss_stream._jit import inlined, inner

# Rounding errors of about 1e-16, magnified this much, leave some 11 correct digits.
_MAX_AMPLIFICATION = 2e4
# Rows that leave may cancel three digits: of D, of the residual sum of squares, or of a slope's precision.
_MIN_SHARE_LEFT = 1e-3
# A residual this small beside the response is only rounding, as when the fit is perfect.
_NEGLIGIBLE_RESIDUAL = 1e-9
# A column whose range is below this share of its mean varies only by rounding.
_CONSTANT_SPREAD = 1e-13
# Centred rows are linearly dependent, so their Gram matrix needs this share of its mean diagonal added.
_JITTER = 1e-9
# A compiled loop takes this many numbers at a time, and is slow on any that are left over.
_VECTOR_CELLS = 16


class RecursiveFit(NamedTuple):
    """A fit of rank q on p covariates. A scalar is an array of one, so that a kernel can change it."""

    # The means are origin + shift, with the response last. Kept apart, a large offset costs no digits.
    origin: np.ndarray
    shift: np.ndarray
    weight: np.ndarray
    coef: np.ndarray
    rss: np.ndarray
    root: np.ndarray  # S, (q, p)
    widths: np.ndarray  # beyond these, the rows of S are 0
    variances: np.ndarray  # the diagonal of P

    relations: np.ndarray  # (p - q, p): relations @ d is 0 in every fitted row
    tolerance: np.ndarray  # how far rounding alone may take a row from each relation
    max_variances: np.ndarray
    amplification: np.ndarray  # an estimate of how much the updates have magnified rounding errors

    # Work space, since a kernel cannot allocate
    offset: np.ndarray  # d, and then y - mean(y)
    whitened: np.ndarray  # u
    gain: np.ndarray  # g


def _start(
    means: np.ndarray,
    weight: float,
    coef: np.ndarray,
    rss: float,
    root: np.ndarray,
    relations: np.ndarray,
    tolerance: np.ndarray,
) -> RecursiveFit:
    variances = np.square(root).sum(axis=0)
    p = len(coef)
    widths = np.full(len(root), p)
    if not np.triu(root, 1).any():
        widths = np.minimum((np.arange(len(root)) // _VECTOR_CELLS + 1) * _VECTOR_CELLS, p)
    return RecursiveFit(
        origin=means,
        shift=np.zeros(len(means)),
        weight=np.array([weight], np.float64),
        coef=np.array(coef),
        rss=np.array([rss]),
        root=np.array(root, order="C"),
        widths=widths,
        variances=variances,
        relations=relations,
        tolerance=tolerance,
        max_variances=variances / _MIN_SHARE_LEFT,
        amplification=np.zeros(1),
        offset=np.zeros(len(means)),
        whitened=np.zeros(len(root)),
        gain=np.zeros(len(coef)),
    )


def _fixed(means: np.ndarray, weight: float, coef: np.ndarray, root: np.ndarray) -> RecursiveFit:
    """A fit that refuses every row. It has no residual, which `apply_row` takes as a loss of accuracy."""
    return _start(means, weight, coef, np.nan, root, np.zeros((0, len(coef))), np.zeros(0))


def empty_fit(p: int) -> RecursiveFit:
    """It predicts 0."""
    return _fixed(np.zeros(p + 1), 1.0, np.zeros(p), np.zeros((0, p)))


def continued(fit: Fit, ranges: np.ndarray) -> RecursiveFit:
    """Go on from an exact fit. If its slopes are not unique, those with the least |ranges * coef|."""
    center, coef, root = fit.center, fit.coef, fit.root
    aliased = np.delete(np.arange(len(ranges)), fit.kept)
    relations = np.eye(len(ranges))[aliased]
    if aliasing := fit.aliasing:
        relations[:, fit.kept] = -aliasing.relations
        shares = aliasing.shares(ranges)
        center = aliasing.center
        coef = aliasing.minimum_norm(coef, shares)
        root = aliasing.minimum_norm(root, shares)
    means = np.append(center, fit.level)
    return _start(means, fit.weight, coef, fit.rss, root.T, relations, fit.slack[aliased])


def fit_rows(rows: np.ndarray, weights: np.ndarray) -> RecursiveFit:
    """Each row holds the covariates, and then the response."""
    n, p = rows[:, :-1].shape
    if not n:
        return empty_fit(p)
    ranges = np.ptp(rows[:, :-1], axis=0)
    if n > p:
        return continued(least_squares(rows[:, :-1], rows[:, -1], weights), ranges)
    # With so few rows Z, the same slopes cost far less as Z' (ZZ')^-1 y.
    means, centred = center_rows(rows, weights)
    ranges[ranges <= _CONSTANT_SPREAD * np.abs(means[:-1])] = np.inf  # which gives a slope of 0
    Z = centred[:, :-1] / ranges
    gram = Z @ Z.T
    gram += _JITTER * (gram.trace() / n or 1.0) * np.eye(n)
    root = np.linalg.solve(gram, Z) / ranges
    return _fixed(means, weights.sum(), centred[:, -1] @ root, root)


def center_rows(rows: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weighted means, and sqrt(weight) * (row - means) for each row."""
    # Subtracting a row first makes a constant column exactly 0, and a large offset harmless.
    shifted = rows - rows[0]
    mean = weights @ shifted / weights.sum()
    return rows[0] + mean, (shifted - mean) * np.sqrt(weights)[:, None]


# Letting the compiler reorder and fuse arithmetic lets it use vector instructions.
_vectorised = partial(inner, fastmath={"reassoc", "contract"}, forceinline=True)


@_vectorised
def dot(a: np.ndarray, b: np.ndarray) -> float:
    """b may be the longer."""
    total = 0.0
    for j in range(len(a)):
        total += a[j] * b[j]
    return total


@_vectorised
def _add_multiple(a: np.ndarray, factor: float, b: np.ndarray) -> None:
    """a += factor * b"""
    for j in range(len(a)):
        a[j] += factor * b[j]


@_vectorised
def leverage_bound(fit: RecursiveFit) -> float:
    """At the fit's `offset`, d'Pd is at most (sum of |d_j| sqrt(P_jj))^2, which costs only O(p)."""
    total = 0.0
    for j in range(len(fit.variances)):
        total += abs(fit.offset[j]) * np.sqrt(fit.variances[j])
    return total * total


@inlined
def whiten(fit: RecursiveFit) -> float:
    """Set u from the fit's `offset`, and return d'Pd."""
    for i in range(len(fit.root)):
        fit.whitened[i] = dot(fit.root[i, : fit.widths[i]], fit.offset)
    return dot(fit.whitened, fit.whitened)


@_vectorised
def _update_root(fit: RecursiveFit, w: float, a: float) -> None:
    """From u and a_0. It leaves g in `gain`."""
    g = fit.gain
    for j in range(len(g)):
        g[j] = 0.0
    for i in range(len(fit.root)):
        u = fit.whitened[i]
        factor = w * u / a
        previous = a
        a += w * u * u  # (6)
        scale = np.sqrt(previous / a)
        row = fit.root[i]
        for j in range(fit.widths[i]):  # (7)
            cell = row[j]
            row[j] = scale * (cell - factor * g[j])
            g[j] += u * cell


@inlined
def apply_row(fit: RecursiveFit, row: np.ndarray, w: float) -> bool:
    """Add a row or, if w is negative, take it out. After False the fit must not be used again.

    `row` starts with the p covariates and the response.
    """
    p = len(fit.coef)
    for j in range(p + 1):
        fit.offset[j] = (row[j] - fit.origin[j]) - fit.shift[j]
    for i in range(len(fit.relations)):
        if np.sqrt(abs(w)) * abs(dot(fit.relations[i], fit.offset)) > fit.tolerance[i]:
            return False  # the rank rises

    growth = 1 + w / fit.weight[0]
    D = growth + w * whiten(fit)  # (1)
    fit.amplification[0] += max(D, 1 / D)
    # Near 0, the row that leaves is all that holds up some direction. Written so, NaN fails too.
    if not (D > _MIN_SHARE_LEFT and fit.amplification[0] < _MAX_AMPLIFICATION):
        return False

    step = w / D
    e = fit.offset[p] - dot(fit.coef, fit.offset)
    rss = fit.rss[0] + step * e * e  # (3)
    cancels = rss < _MIN_SHARE_LEFT * fit.rss[0]  # as when an outlier leaves
    if np.isnan(rss) or (cancels and abs(e) > _NEGLIGIBLE_RESIDUAL * abs(row[p])):
        return False
    fit.rss[0] = max(rss, 0.0)

    _update_root(fit, w, growth)
    _add_multiple(fit.coef, step * e, fit.gain)  # (2)
    fit.weight[0] += w
    _add_multiple(fit.shift, w / fit.weight[0], fit.offset)  # (5)

    is_accurate = True
    for j in range(p):
        fit.variances[j] -= step * fit.gain[j] * fit.gain[j]  # (4)
        is_accurate &= fit.variances[j] <= fit.max_variances[j]
    return is_accurate
