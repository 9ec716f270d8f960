"""When the data determine a prediction. Estimates, windows and both estimators all ask this module.

1. The point must be estimable: it keeps every linear relation that the columns had in the fitted rows.
   Elsewhere the least-squares fits disagree without bound. The one of minimum norm is then used, since it
   does not depend on the order of the columns.
2. The noise must have been measured, which takes more distinct rows than coefficients. A repeat of a row
   adds weight to it, but no evidence.
3. To predict with no further test takes more than twice as many distinct rows as features.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

_EPS = np.finfo(np.float64).eps
# A relation that misses by this share of its terms still holds. Values in float32 miss by 6e-8.
_RELATIVE_TOLERANCE = 1e-6
# `Aliasing.noise` is a root mean square, and single rows lie further out.
_NOISE_MARGIN = 10


@dataclass(frozen=True)
class Aliasing:
    """In the fitted rows, (x - center)[aliased] = relations @ (x - center)[kept]."""

    kept: np.ndarray
    aliased: np.ndarray
    center: np.ndarray
    """The means of all p columns in the fitted rows."""
    relations: np.ndarray
    """(aliased, kept). The row of a constant column is 0."""
    noise: np.ndarray
    """For each aliased column, how far rounding alone may take a typical row from its relation."""

    def departures(self, X: np.ndarray, relative: float = _RELATIVE_TOLERANCE) -> np.ndarray:
        """(rows, aliased): how far each row is from each relation, or 0 where that is only rounding."""
        offsets = X - self.center
        on_kept = offsets[:, self.kept]
        departures = offsets[:, self.aliased] - on_kept @ self.relations.T
        tolerance = relative * np.abs(on_kept) @ np.abs(self.relations.T) + _NOISE_MARGIN * (
            self.noise + _EPS * np.abs(self.center[self.aliased])
        )
        return np.where(np.abs(departures) > tolerance, departures, 0.0)

    def involved(self, aliased: np.ndarray | list[int]) -> np.ndarray:
        """These aliased columns, and the kept ones that they depend on."""
        return np.union1d(aliased, self.kept[self.relations[np.isin(self.aliased, aliased)].any(axis=0)])

    def shares(self, scale: np.ndarray) -> np.ndarray:
        """(aliased, kept): the aliased columns' slopes in the minimum-norm fit are shares @ kept slopes.

        The norm is that of scale * slopes. With the columns' ranges as `scale`, their units do not matter,
        and every dummy counts alike however rare its level is.
        """
        shares = np.zeros(self.relations.shape)
        varied = np.flatnonzero(self.relations.any(axis=1))  # a constant column gets no share
        if not len(varied):
            return shares
        scale = np.where(scale > 0, scale, 1.0)
        to_scaled = scale[self.kept] / scale[self.aliased[varied], None]
        # In scaled units, slopes c for the aliased columns leave b - R'c for the kept ones. Minimising
        # |b - R'c|^2 + |c|^2 is least squares of (b, 0) on the stacked matrix (R', I).
        stacked = np.vstack([(self.relations[varied] * to_scaled).T, np.eye(len(varied))])
        Q, R = np.linalg.qr(stacked)
        shares[varied] = np.linalg.solve(R, Q[: len(self.kept)].T) * to_scaled
        return shares

    def minimum_norm(self, coef: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """The p slopes that fit as the kept ones, `coef`, do. Each column of a matrix is treated alike."""
        slopes = np.empty((len(self.center), *coef.shape[1:]))
        slopes[self.aliased] = shares @ coef
        slopes[self.kept] = coef - self.relations.T @ slopes[self.aliased]
        return slopes


def count_distinct(X: np.ndarray, y: np.ndarray) -> int:
    """The number of different rows, which is all the evidence that they hold."""
    responses = np.sort(y)
    if (responses[1:] != responses[:-1]).all():  # the usual case, and far quicker to see
        return len(y)
    return len(np.unique(_as_values(np.column_stack([X, y]))))


def distinct_points(X: np.ndarray) -> np.ndarray:
    """Each different row of X once."""
    return X[np.unique(_as_values(X), return_index=True)[1]]


def is_among(X: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Whether each row of X is one of the points."""
    return np.isin(_as_values(X), _as_values(points))


def residual_df(distinct: float, rank: int) -> float:
    """The degrees of freedom that measure the noise, after `rank` slopes and an intercept."""
    return distinct - rank - 1


def has_enough_rows(distinct: float, p: int) -> bool:
    """Whether the slopes' errors add about as much variance to a typical prediction as the noise, or less.

    For normal covariates they add p / (n - p - 2) of it on average, which is not even finite up to n = p + 2.
    """
    return distinct > max(2 * p, p + 2)


def _as_values(rows: np.ndarray) -> np.ndarray:
    """Each row as one value, so that NumPy can sort rows and look them up."""
    if not rows.shape[1]:
        return np.zeros(len(rows))
    rows = np.ascontiguousarray(rows + 0.0)  # the sum turns -0.0 into 0.0
    return rows.view((np.void, rows.itemsize * rows.shape[1])).ravel()
