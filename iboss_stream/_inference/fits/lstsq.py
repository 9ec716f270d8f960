"""Least squares, by a centred, scaled, rank-revealing QR or, where safe, by Cholesky."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from iboss_stream._inference.fits.estimability import Aliasing

Floats = Any
"""A number, or an array with one for each of many fits."""

_EPS = np.finfo(np.float64).eps
# A unit column is aliased when what the earlier ones leave of it is below this noise, magnified by their
# coefficients. Cross-products hold half the digits that rows do.
_ROW_NOISE = 1e-12
_CROSS_NOISE = 1e-7
# Up to this condition number, the inverse from cross-products is right to 12 digits.
_WELL_CONDITIONED = 100.0
# The cross-products of columns with a smaller norm would lose digits to underflow.
_LEAST_NORM = 1e-140
# In a relation among unit columns, a term is rounding if it is below both this and the columns' noise.
_NEGLIGIBLE_TERM = 1e-10
_SMALL = 6  # columns
_MANY = 200  # matrices
# A leverage this close to 1 is 1 but for rounding: the fit passes through the row.
LEVERAGE_MARGIN = 1e-10


class Observations(NamedTuple):
    """Rows to fit. A row's error has a variance inversely proportional to its weight."""

    X: np.ndarray
    y: np.ndarray
    weights: np.ndarray | None = None

    @property
    def w(self) -> np.ndarray:
        """The weights, or ones."""
        return np.ones(len(self.y)) if self.weights is None else self.weights

    def take(self, rows: np.ndarray) -> Observations:
        return Observations(self.X[rows], self.y[rows], None if self.weights is None else self.weights[rows])

    def followed_by(self, other: Observations) -> Observations:
        weights = None if self.weights is None else np.concatenate([self.weights, other.w])
        return Observations(np.vstack([self.X, other.X]), np.concatenate([self.y, other.y]), weights)


@dataclass(frozen=True)
class Fit:
    """Weighted least squares, as y = level + (x - center)'coef.

    A fit without an intercept is one with a further row at the origin, of infinite weight. So its `center`
    and `level` are 0 and its `weight` is infinite, and every formula here holds for it as it stands.

    `by_cholesky` can give many fits as one. Then their axes come first, in all but `kept`.
    """

    kept: np.ndarray
    """The columns that are not aliased. `coef`, `center` and `root` cover only these."""
    coef: np.ndarray
    center: np.ndarray
    """The weighted means of the columns."""
    level: Floats
    """The fitted value at `center`."""
    root: np.ndarray
    """Upper triangular, with root @ root.T the inverse of the centred X'WX."""
    weight: Floats
    """The total weight of the rows."""
    rss: Floats
    condition: Floats
    """About the condition number of the columns scaled to unit norm: the Frobenius norm of their R^-1."""
    slack: np.ndarray
    """For every column, the norm of a residual that is still mere rounding."""
    aliasing: Aliasing | None = None
    """How the other columns depend on the kept ones, or None if all are kept."""

    @property
    def has_intercept(self) -> bool:
        return bool(np.isfinite(self.weight).all())

    @property
    def intercept(self) -> Floats:
        return self.level - (self.center * self.coef).sum(axis=-1)

    @property
    def unit_variances(self) -> np.ndarray:
        """The diagonal of (X'WX)^-1."""
        return (self.root * self.root).sum(axis=-1)

    def whitened(self, X: np.ndarray) -> np.ndarray:
        """The rows in coordinates in which the centred X'WX is the identity."""
        return (X[:, self.kept] - self.center) @ self.root

    def residuals(self, X: np.ndarray, y: np.ndarray) -> np.ndarray:
        return (y - self.level) - (X[:, self.kept] - self.center) @ self.coef

    def leverage(self, whitened: np.ndarray, weights: np.ndarray | float = 1.0) -> np.ndarray:
        """h = w (1 / sum(w) + x'(X'WX)^-1 x), with x centred."""
        return weights * (1 / self.weight + np.einsum("ij,ij->i", whitened, whitened))


def least_squares(
    X: np.ndarray, y: np.ndarray, weights: np.ndarray | None = None, intercept: bool = True
) -> Fit:
    """Of columns that are collinear, the later ones are aliased, as in R."""
    table = np.empty((len(y), X.shape[1] + 1), order="F")
    table[:, :-1] = X
    table[:, -1] = y
    # Subtracting a row first makes a constant column exactly 0, and a large offset harmless.
    origin = table[0].copy()
    table -= origin
    weight = float(len(y) if weights is None else weights.sum())
    shift = (table.sum(axis=0) if weights is None else weights @ table) / weight
    table -= shift
    if weights is not None:
        table *= np.sqrt(weights)[:, None]
    mean = origin + shift
    if not intercept:
        return _through_origin(table, mean, weight, _ROW_NOISE)
    scatter = table.T @ table
    fit, is_safe = by_cholesky(scatter, mean, weight, _ROW_NOISE)
    if not is_safe:
        scale, noise = _scale_and_noise(scatter, mean, weight, _ROW_NOISE)
        table /= np.where(scale > 0, scale, 1.0)
        return _by_qr(table, scale, mean, weight, noise)
    # One step of refinement against the rows gives back the digits that the cross-products lost.
    Z = table[:, :-1]
    residuals = table[:, -1] - Z @ fit.coef
    step = residuals @ Z @ fit.root  # in whitened coordinates, so it lowers the rss by its squared length
    rss = max(float(residuals @ residuals - step @ step), 0.0)
    return replace(fit, coef=fit.coef + fit.root @ step, rss=rss)


def least_squares_from(scatter: np.ndarray, mean: np.ndarray, weight: float, intercept: bool = True) -> Fit:
    """From the centred cross-products and the means of rows of this total weight. The response is last."""
    fit, is_safe = by_cholesky(scatter, mean, weight)
    if is_safe and intercept:
        return fit
    scale, noise = _scale_and_noise(scatter, mean, weight, _CROSS_NOISE)
    # QR needs rows. If the correlations are V diag(values) V', the rows of sqrt(values) V' have them too.
    safe = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(scatter / np.outer(safe, safe))
    values[values < 4 * _EPS * values[-1]] = 0.0  # rounding, which the square root would magnify
    table = np.sqrt(values)[:, None] * vectors.T
    table[:, ~(scale > 0)] = 0.0
    if not intercept:
        return _through_origin(table * scale, mean, weight, _CROSS_NOISE)
    return _by_qr(table, scale, mean, weight, noise)


def _through_origin(centred: np.ndarray, mean: np.ndarray, weight: float, least_noise: float) -> Fit:
    """From rows whose cross-products are the centred ones.

    Moments about 0 would lose every digit at means of 1e8. But they are those of these rows and one more,
    sqrt(weight) times the means, and QR keeps the digits of both if that heavy row comes first.
    """
    table = np.vstack([np.sqrt(weight) * mean, centred])
    scale = np.linalg.norm(table, axis=0)
    table /= np.where(scale > 0, scale, 1.0)
    spread = np.linalg.norm(table[1:, :-1], axis=0)
    fit = _by_qr(table, scale, np.zeros_like(mean), weight, _ROW_NOISE + least_noise * spread)
    # Only the centred part has been squared, so the means cost half the digits that collinearity does.
    of_spread = np.linalg.norm((spread * scale[:-1])[fit.kept, None] * fit.root)
    return replace(fit, weight=np.inf, condition=float(max(of_spread, fit.condition**0.5)))


def triangle(table: np.ndarray) -> np.ndarray:
    """R of the QR decomposition."""
    return np.asarray(np.linalg.qr(table, mode="r"))


def by_cholesky(
    scatter: np.ndarray, mean: np.ndarray, weight: Floats, least_noise: float = _CROSS_NOISE
) -> tuple[Fit, np.ndarray]:
    """One fit or a stack of them; and which are safe to use, since their columns are far from collinear."""
    scale, noise = _scale_and_noise(scatter, mean, weight, least_noise)
    norms = scale[..., :-1]
    has_spread = norms > _LEAST_NORM
    unit = np.where(has_spread, norms, 1.0)[..., None]
    inverse = _inverse_root(scatter[..., :-1, :-1] / (unit * transposed(unit)))
    with np.errstate(all="ignore"):  # a fit that is not safe may overflow
        condition = (inverse * inverse).sum(axis=(-2, -1)) ** 0.5
        root = inverse / unit
        explained = scatter[..., -1:, :-1] @ root  # y'WX, whitened
        coef = (explained @ transposed(root))[..., 0, :]
        rss = np.maximum(scatter[..., -1, -1] - (explained * explained).sum(axis=(-2, -1)), 0.0)
    # Below 1 / sum(noise), no column can be near the threshold at which `_reveal_rank` would alias it.
    is_safe = has_spread.all(axis=-1) & (condition < _WELL_CONDITIONED) & (condition * noise.sum(axis=-1) < 1)
    kept = np.arange(norms.shape[-1])
    level = mean.take(-1, axis=-1)
    return Fit(kept, coef, mean[..., :-1], level, root, weight, rss, condition, noise * norms), is_safe


def transposed(matrices: np.ndarray) -> np.ndarray:
    return matrices.swapaxes(-1, -2)


def _are_many_and_small(stack: np.ndarray) -> bool:
    """Then BLAS and LAPACK cost several times as much for each matrix as loops along the stack do."""
    return stack.ndim > 1 and len(stack) >= _MANY and stack.shape[-1] <= _SMALL


def along_stack(stack: np.ndarray) -> np.ndarray:
    """The same vectors or matrices, laid out so that NumPy's loops are long."""
    return np.asfortranarray(stack) if _are_many_and_small(stack) else stack


def products(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a @ b, where a is a stack that lies `along_stack`."""
    return np.einsum("...ij,...jk->...ik", a, b, order="F") if _are_many_and_small(a) else a @ b


def inverses(matrices: np.ndarray) -> np.ndarray:
    """Of matrices that need no pivoting, as positive definite and triangular ones do not."""
    if matrices.ndim != 3 or not _are_many_and_small(matrices):
        return np.linalg.inv(matrices)
    cells = matrices.T.copy()
    with np.errstate(all="ignore"):
        for j in range(len(cells)):  # Gauss and Jordan's method
            column = cells[:, j].copy()
            cells[:, j] = 0.0
            cells[j, j] = 1.0
            row = cells[j] / column[j]
            cells -= column[:, None] * row
            cells[j] = row
    return cells.T


def _inverse_root(correlations: np.ndarray) -> np.ndarray:
    """R^-1 for each R'R, or NaN where there is none."""
    try:  # with NumPy, since importing scipy.linalg would take as long as thousands of fits
        return inverses(transposed(np.linalg.cholesky(correlations)))
    except np.linalg.LinAlgError:  # one singular matrix fails its whole stack
        if correlations.ndim == 2:
            return np.full_like(correlations, np.nan)
        return np.array([_inverse_root(each) for each in correlations])


def _scale_and_noise(
    scatter: np.ndarray, mean: np.ndarray, weight: Floats, least: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each column's centred norm; and the rounding error in each covariate, as a share of that.

    Rounding a value costs eps times its size, which for a column far from 0 can be much of its spread.
    """
    scale = np.sqrt(np.maximum(scatter.diagonal(axis1=-2, axis2=-1), 0.0))
    norms = scale[..., :-1]
    rounding = _EPS * np.sqrt(weight)[..., None] * np.abs(mean[..., :-1])
    return scale, least + rounding / np.where(norms > 0, norms, 1.0)


def _by_qr(table: np.ndarray, scale: np.ndarray, mean: np.ndarray, weight: float, noise: np.ndarray) -> Fit:
    """`table` holds unit columns, the response last."""
    p = table.shape[1] - 1
    R = triangle(table)
    kept, inverse, slack = _reveal_rank(R, noise)
    rank = len(kept)
    root = inverse / scale[kept, None]
    # R's last column is Q'y. Its first `rank` entries give the slopes, and the others are the residual.
    coef = np.linalg.solve(np.triu(R[:rank, kept]), R[:rank, p]) * scale[p] / scale[kept]
    rss = float(R[rank:, p] @ R[rank:, p] * scale[p] ** 2)
    condition = float(np.linalg.norm(inverse))
    aliasing = None
    if rank < p:
        aliased = np.delete(np.arange(p), kept)
        # An aliased column's part of R is its regression on the kept ones, as the last is the response's.
        relations = (inverse @ R[:rank, aliased]).T
        relations[np.abs(relations) < np.minimum(slack[aliased, None], _NEGLIGIBLE_TERM)] = 0.0
        relations *= scale[aliased, None] / scale[kept]
        aliasing = Aliasing(kept, aliased, mean[:p], relations, (slack * scale[:p])[aliased] / weight**0.5)
    slack = slack * scale[:p]
    return Fit(kept, coef, mean[kept], float(mean[p]), root, weight, rss, condition, slack, aliasing)


def _reveal_rank(R: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Choose columns from left to right, and make R triangular in them, in place.

    Returns the chosen columns, the inverse of their triangle, and every column's threshold.
    """
    p = len(noise)
    # Usually every column passes, and the loop's test can be made for all of them at once.
    if len(R) >= p and (np.abs(np.diag(R)[:p]) > noise).all():
        inverse = np.linalg.inv(R[:p, :p])
        if (noise @ np.abs(inverse) < 1).all():
            return np.arange(p), inverse, noise
    kept: list[int] = []
    inverse = np.zeros((p, p))
    slack = noise.copy()
    for j in range(p):
        rank = len(kept)
        # Regress column j on the chosen ones. What is left of it holds their noise, times the coefficients.
        on_earlier = inverse[:rank, :rank] @ R[:rank, j]
        slack[j] += np.abs(on_earlier) @ noise[kept]
        left = R[rank : j + 1, j]
        size = np.sqrt(left @ left)
        if size <= slack[j]:
            continue
        if len(left) > 1:  # a Householder reflection gathers what is left into one row
            normal = left.copy()
            normal[0] += np.copysign(size, left[0])
            block = R[rank : j + 1, j:]
            block -= np.outer(normal, normal @ block * (2 / (normal @ normal)))
        # The inverse of [[A, b], [0, d]] is [[A^-1, -A^-1 b / d], [0, 1 / d]].
        inverse[:rank, rank] = -on_earlier / R[rank, j]
        inverse[rank, rank] = 1 / R[rank, j]
        kept.append(j)
    return np.array(kept, np.int64), inverse[: len(kept), : len(kept)], slack
