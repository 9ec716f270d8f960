"""Least squares with an intercept, by a centred, scaled, rank-revealing QR or, where safe, by Cholesky."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from iboss_stream._inference.estimability import Aliasing
from iboss_stream._sketch.crossproducts import CrossProducts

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
    """Weighted least squares, as y = level + (x - center)'coef."""

    kept: np.ndarray
    """The columns that are not aliased. `coef`, `center` and `root` cover only these."""
    coef: np.ndarray
    center: np.ndarray
    """The weighted means of the columns."""
    level: float
    """The fitted value at `center`."""
    root: np.ndarray
    """Upper triangular, with root @ root.T the inverse of the centred X'WX."""
    weight: float
    """The total weight of the rows."""
    rss: float
    condition: float
    """About the condition number of the columns scaled to unit norm: the Frobenius norm of their R^-1."""
    slack: np.ndarray
    """For every column, the norm of a residual that is still mere rounding."""
    aliasing: Aliasing | None = None
    """How the other columns depend on the kept ones, or None if all are kept."""

    @property
    def intercept(self) -> float:
        return float(self.level - self.center @ self.coef)

    def whitened(self, X: np.ndarray) -> np.ndarray:
        """The rows in coordinates in which the centred X'WX is the identity."""
        return (X[:, self.kept] - self.center) @ self.root

    def residuals(self, X: np.ndarray, y: np.ndarray) -> np.ndarray:
        return (y - self.level) - (X[:, self.kept] - self.center) @ self.coef

    def leverage(self, whitened: np.ndarray, weights: np.ndarray | float = 1.0) -> np.ndarray:
        """h = w (1 / sum(w) + x'(X'WX)^-1 x), with x centred."""
        return weights * (1 / self.weight + np.einsum("ij,ij->i", whitened, whitened))


def least_squares(X: np.ndarray, y: np.ndarray, weights: np.ndarray | None = None) -> Fit:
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
    scatter = table.T @ table
    scale = np.sqrt(scatter.diagonal())
    mean = origin + shift
    noise = _noise(scale, mean, weight, _ROW_NOISE)
    if (quick := _by_cholesky(scatter, scale, noise)) is None:
        table /= np.where(scale > 0, scale, 1.0)
        return _by_qr(table, scale, mean, weight, noise)
    coef, root, condition = quick
    # One step of refinement against the rows gives back the digits that the cross-products lost.
    Z = table[:, :-1]
    residuals = table[:, -1] - Z @ coef
    step = residuals @ Z @ root  # in whitened coordinates, so it lowers the rss by its squared length
    rss = max(float(residuals @ residuals - step @ step), 0.0)
    kept = np.arange(len(coef))
    slack = noise * scale[:-1]
    return Fit(kept, coef + root @ step, mean[:-1], float(mean[-1]), root, weight, rss, condition, slack)


def least_squares_from(cross: CrossProducts, columns: list[int], weight: float) -> Fit:
    """From centred cross-products, on some of their columns. `weight` is the total of their rows."""
    index = np.array([*columns, -1])
    scatter = cross.scatter.take(index, 0).take(index, 1)
    mean = (cross.origin + cross.mean)[index]
    scale = np.sqrt(np.maximum(scatter.diagonal(), 0.0))
    noise = _noise(scale, mean, weight, _CROSS_NOISE)
    if (quick := _by_cholesky(scatter, scale, noise)) is not None:
        coef, root, condition = quick
        rss = max(float(scatter[-1, -1] - scatter[-1, :-1] @ coef), 0.0)  # y'y - y'Xb
        kept = np.arange(len(coef))
        slack = noise * scale[:-1]
        return Fit(kept, coef, mean[:-1], float(mean[-1]), root, weight, rss, condition, slack)
    # QR needs rows. If the correlations are V diag(values) V', the rows of sqrt(values) V' have them too.
    safe = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(scatter / np.outer(safe, safe))
    values[values < 4 * _EPS * values[-1]] = 0.0  # rounding, which the square root would magnify
    table = np.sqrt(values)[:, None] * vectors.T
    table[:, ~(scale > 0)] = 0.0
    return _by_qr(table, scale, mean, weight, noise)


def triangle(table: np.ndarray) -> np.ndarray:
    """R of the QR decomposition."""
    return np.asarray(np.linalg.qr(table, mode="r"))


def _noise(scale: np.ndarray, mean: np.ndarray, weight: float, floor: float) -> np.ndarray:
    """The rounding error in each covariate, as a share of its centred norm.

    Rounding a value costs eps times its size, which for a column far from 0 can be much of its spread.
    """
    rounding = _EPS * weight**0.5 * np.abs(mean[:-1])
    return floor + rounding / np.where(scale[:-1] > 0, scale[:-1], 1.0)


def _by_cholesky(
    scatter: np.ndarray, scale: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float] | None:
    """The slopes, `Fit.root` and the condition number, or None unless the columns are far from collinear."""
    unit = scale[:-1, None]
    if not len(unit) or not unit.min() > _LEAST_NORM:
        return None
    try:  # with NumPy, since importing scipy.linalg would take as long as thousands of fits
        inverse = np.linalg.inv(np.linalg.cholesky(scatter[:-1, :-1] / (unit * unit.T), upper=True))
    except np.linalg.LinAlgError:
        return None
    condition = float((inverse * inverse).sum()) ** 0.5
    # Below 1 / sum(noise), no column can be near the threshold at which `_reveal_rank` would alias it.
    if not condition < min(_WELL_CONDITIONED, 1 / noise.sum()):
        return None
    root = inverse / unit
    coef = root @ (scatter[-1, :-1] @ root)  # (X'WX)^-1 X'Wy
    return coef, root, condition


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
