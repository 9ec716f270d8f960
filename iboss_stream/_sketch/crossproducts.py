"""Centred cross-products of all rows, for least squares."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class CrossProducts(NamedTuple):
    """Immutable. The mean is kept relative to a point among the data, so a large offset costs no digits.

    The mean and the scatter are weighted. Pickles of release 0.1.0 hold the first four fields.
    """

    n: int
    origin: np.ndarray
    mean: np.ndarray
    scatter: np.ndarray
    weight: float | None = None
    """The sum of the weights, if it is not simply n."""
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
    def total(self) -> float:
        """The sum of the weights."""
        return float(self.n) if self.weight is None else self.weight
