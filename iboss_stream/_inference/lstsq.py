"""Least squares with an intercept, by a centred, scaled, rank-revealing QR."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from iboss_stream._core.crossproducts import CrossProducts

_EPS = np.finfo(np.float64).eps
# A unit column is aliased when what the earlier ones leave of it is below this, magnified by their
# coefficients. Cross-products hold half the digits that rows do.
_ROW_NOISE, _CROSS_NOISE = 1e-12, 1e-7


@dataclass(frozen=True)
class Fit:
    kept: np.ndarray
    """The columns that are not aliased. `coef`, `center` and `root` cover only these."""
    coef: np.ndarray
    center: np.ndarray
    level: float
    """The fitted value at `center`."""
    root: np.ndarray
    """Upper triangular, with root @ root.T the inverse of the centred X'WX."""
    weight: float
    rss: float
    condition: float
    slack: np.ndarray
    """For every column, the norm of a residual that is still mere rounding."""

    def whitened(self, X: np.ndarray) -> np.ndarray:
        return (X[:, self.kept] - self.center) @ self.root

    def residuals(self, X: np.ndarray, y: np.ndarray) -> np.ndarray:
        return (y - self.level) - (X[:, self.kept] - self.center) @ self.coef

    def leverage(self, whitened: np.ndarray, weights: np.ndarray | float = 1.0) -> np.ndarray:
        return weights * (1 / self.weight + np.einsum("ij,ij->i", whitened, whitened))


def least_squares(X: np.ndarray, y: np.ndarray, weights: np.ndarray | None = None) -> Fit:
    """Of columns that are collinear, the later ones are aliased, as in R."""
    weights = np.ones(len(y)) if weights is None else weights
    table = np.empty((len(y), X.shape[1] + 1), order="F")
    table[:, :-1], table[:, -1] = X, y
    # Subtracting a row first makes a constant column exactly 0, and a large offset harmless.
    origin = table[0].copy()
    table -= origin
    shift = weights @ table / weights.sum()
    table -= shift
    table *= np.sqrt(weights)[:, None]
    scale = np.sqrt(np.einsum("ij,ij->j", table, table))
    table /= np.where(scale > 0, scale, 1.0)
    return _solve(table, scale, origin + shift, float(weights.sum()), _ROW_NOISE)


def least_squares_from(cross: CrossProducts, columns: list[int]) -> Fit:
    index = [*columns, -1]
    scatter = cross.scatter[np.ix_(index, index)]
    scale = np.sqrt(np.maximum(np.diag(scatter), 0.0))
    safe = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(scatter / np.outer(safe, safe))
    values[values < 4 * _EPS * values[-1]] = 0.0
    table = np.sqrt(values)[:, None] * vectors.T * (scale > 0)
    return _solve(table, scale, (cross.origin + cross.mean)[index], float(cross.n), _CROSS_NOISE)


def triangle(table: np.ndarray) -> np.ndarray:
    """R of the QR decomposition."""
    return np.asarray(np.linalg.qr(table, mode="r"))


def _solve(table: np.ndarray, scale: np.ndarray, mean: np.ndarray, weight: float, floor: float) -> Fit:
    """`table` holds unit columns, the response last."""
    p = table.shape[1] - 1
    # Rounding a value costs eps times its size, which can be much of its spread.
    noise = floor + _EPS * np.sqrt(weight) * np.abs(mean[:p]) / np.where(scale[:p] > 0, scale[:p], 1.0)
    R = triangle(table)
    kept, inverse, slack = _reveal_rank(R, noise)
    rank = len(kept)
    root = inverse / scale[kept, None]
    coef = np.linalg.solve(np.triu(R[:rank, kept]), R[:rank, p]) * scale[p] / scale[kept]
    rss = float(R[rank:, p] @ R[rank:, p] * scale[p] ** 2)
    condition = float(np.linalg.norm(inverse))
    return Fit(kept, coef, mean[kept], float(mean[p]), root, weight, rss, condition, slack * scale[:p])


def _reveal_rank(R: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Choose columns from left to right, and make R triangular in them, in place.

    Returns the chosen columns, the inverse of their triangle, and every column's threshold.
    """
    p = len(noise)
    if len(R) >= p and (np.abs(np.diag(R)[:p]) > noise).all():
        inverse = np.linalg.inv(R[:p, :p])
        if (noise @ np.abs(inverse) < 1).all():
            return np.arange(p), inverse, noise
    kept: list[int] = []
    inverse, slack = np.zeros((p, p)), noise.copy()
    for j in range(p):
        rank = len(kept)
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
        inverse[:rank, rank], inverse[rank, rank] = -on_earlier / R[rank, j], 1 / R[rank, j]
        kept.append(j)
    return np.array(kept, np.int64), inverse[: len(kept), : len(kept)], slack
