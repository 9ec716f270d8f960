"""Centred cross-products of all rows, for exact least squares."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class CrossProducts(NamedTuple):
    """Immutable. The mean is kept relative to a row of the data, so a large offset costs no digits."""

    n: int
    origin: np.ndarray
    mean: np.ndarray
    scatter: np.ndarray

    @classmethod
    def empty(cls, width: int) -> CrossProducts:
        return cls(0, np.zeros(width), np.zeros(width), np.zeros((width, width)))

    @classmethod
    def of(cls, rows: np.ndarray) -> CrossProducts:
        """Of at least one row. Overwrites `rows`."""
        origin = rows[0].copy()
        rows -= origin
        mean = np.ones(len(rows)) @ rows / len(rows)
        rows -= mean
        return cls(len(rows), origin, mean, rows.T @ rows)

    def plus(self, other: CrossProducts) -> CrossProducts:
        """The pairwise update of Chan, Golub and LeVeque."""
        if not self.n or not other.n:
            return self if self.n else other
        n = self.n + other.n
        step = (other.origin - self.origin) + (other.mean - self.mean)
        scatter = self.scatter + other.scatter + np.outer(step, step * (self.n * other.n / n))
        return CrossProducts(n, self.origin, self.mean + step * (other.n / n), scatter)
