"""Centred cross-products of all rows, for least squares."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np


class CrossProducts(NamedTuple):
    """Immutable. The mean is kept relative to a point among the data, so a large offset costs no digits.

    The mean and the scatter are weighted. Those of a stack of tables have its axes first.
    """

    n: Any
    origin: np.ndarray
    mean: np.ndarray
    scatter: np.ndarray
    weight: Any
    """The sum of the weights."""
    error: np.ndarray | None = None
    """None if the scatter is exact. Otherwise rows (u, f), scaled so that they stand for all picked rows.

    For slopes b and the covariates' scatter S, let G have the rows (f - u'b) u'S^-1. Then G'G estimates
    the covariance of the difference between b and the exact slopes.
    """
    missed: float = 0.0
    """What the stored y'y lacks. It matches the sampled X'X, so that the residual sum comes out right."""

    @property
    def response_scatter(self) -> float:
        """The response's centred sum of squares, always exact."""
        return max(float(self.scatter[-1, -1]) + self.missed, 0.0)

    @property
    def means(self) -> np.ndarray:
        return self.origin + self.mean

    def with_columns(self, index: np.ndarray) -> CrossProducts:
        """Column j is our index[j]. The last must stay last if there is an `error`."""
        return self._replace(
            origin=self.origin[index],
            mean=self.mean[index],
            scatter=self.scatter[np.ix_(index, index)] if self.scatter.size else self.scatter,
            error=None if self.error is None else self.error[:, index],
        )
