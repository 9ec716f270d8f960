"""Weighted least squares on the dummies of one to three factors, without forming the dummies.

The factor with the most levels is eliminated, since its normal equations are diagonal. What remains, the
Schur complement, is solved by conjugate gradients. Alternating projections would need the square of their
number of steps, which is far too many where the factors are poorly connected.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
import scipy  # it loads its sparse matrices on first use, which one factor never makes

MOST_ITERATIONS = 20_000

_TOLERANCE = 1e-13  # of the normal equations, relative to the column; rounding allows little less
_MOST_DENSE = 1500  # levels in the two smaller of three factors, up to which the rank is computed
_NULL_EIGENVALUE = 1e-10  # of a Schur complement that is scaled to eigenvalues of at most 2

Components = Mapping[tuple[int, int], tuple[np.ndarray, np.ndarray]]
"""For each pair of factors, the connected component of each level of the one, and of the other."""


def count_components(of_levels: np.ndarray) -> int:
    """From the component of each level of either factor. They are numbered from 0."""
    return int(of_levels.max()) + 1


class Projection:
    """`codes` has each cell's level for each factor. Levels are numbered from 0, and each has a cell."""

    def __init__(self, codes: Sequence[np.ndarray], weights: np.ndarray) -> None:
        self.converged = True
        self.level_weights = [np.bincount(each, weights) for each in codes]
        self.codes = codes
        self._weights = weights
        self._sizes = list(map(len, self.level_weights))
        self._largest, *self._others = np.argsort(self._sizes, kind="stable")[::-1].tolist()
        if self._others:
            self._coupling, self._gram, self._lengths = self._normal_equations(weights)

    def effects(self, column: np.ndarray) -> list[np.ndarray]:
        """For each factor, the effects that together come closest to a value for each cell."""
        effects = {}
        if self._others:
            effects = self._other_effects(column)
            for factor, effect in effects.items():
                column = column - effect[self.codes[factor]]
        effects[self._largest] = self._level_means(column)
        return [effects[factor] for factor in range(len(self.codes))]

    def components(self) -> Components:
        """Two levels are linked if a cell has both."""
        found = {}
        for a, b in itertools.combinations(range(len(self.codes)), 2):
            size = self._sizes[a] + self._sizes[b]
            ends = (self.codes[a], self._sizes[a] + self.codes[b])
            links = scipy.sparse.coo_array((np.ones(len(self._weights), bool), ends), shape=(size, size))
            _, component = scipy.sparse.csgraph.connected_components(links, directed=False)
            found[a, b] = component[: self._sizes[a]], component[self._sizes[a] :]
        return found

    def rank(self, components: Components) -> int:
        """That of all the dummies together."""
        if len(self._others) == 2 and len(self._lengths) <= _MOST_DENSE:
            # The rank does not depend on the weights, and equal ones keep the eigenvalues clear of 0.
            coupling, gram, _ = self._normal_equations(np.ones(len(self._weights)))
            eigenvalues = np.linalg.eigvalsh((gram - coupling.T @ coupling).toarray())
            return self._sizes[self._largest] + int(np.count_nonzero(eigenvalues > _NULL_EIGENVALUE))
        # Each component of a pair makes one level redundant. That is exact for two factors. Of three, the
        # two pairs with the most components are counted; the rank may be lower, which errs on the safe side.
        redundant = sorted(count_components(of_levels) for of_levels, _ in components.values())
        return sum(self._sizes) - sum(redundant[-2:])

    def _level_means(self, column: np.ndarray) -> np.ndarray:
        sums = np.bincount(self.codes[self._largest], self._weights * column)
        return sums / self.level_weights[self._largest]

    def _normal_equations(
        self, weights: np.ndarray
    ) -> tuple[scipy.sparse.csr_array, scipy.sparse.csr_array, np.ndarray]:
        """With every dummy scaled to unit length, D for the largest factor and E for the others: D'E, E'E.

        The third result is the length of each of E's dummies before that.
        """
        largest, _ = self._unit_dummies([self._largest], weights)
        others, lengths = self._unit_dummies(self._others, weights)
        return (largest.T @ others).tocsr(), (others.T @ others).tocsr(), lengths

    def _unit_dummies(
        self, factors: list[int], weights: np.ndarray
    ) -> tuple[scipy.sparse.csr_array, np.ndarray]:
        """A row for each cell, with the root of its weight under each of its levels; and each dummy's length.

        The dummies of these factors stand side by side, each divided by its length.
        """
        starts = np.cumsum([0, *(self._sizes[factor] for factor in factors)])
        columns = (np.column_stack([self.codes[factor] for factor in factors]) + starts[:-1]).ravel()
        squares = np.repeat(weights, len(factors))
        lengths = np.sqrt(np.bincount(columns, squares))
        row_starts = np.arange(0, len(columns) + 1, len(factors))
        return scipy.sparse.csr_array((np.sqrt(squares) / lengths[columns], columns, row_starts)), lengths

    def _other_effects(self, column: np.ndarray) -> dict[int, np.ndarray]:
        """Solve (E'E - E'D D'E) a = E'x, where x is the column less the largest factor's means."""
        weighted = self._weights * (column - self._level_means(column)[self.codes[self._largest]])
        sums = np.concatenate([np.bincount(self.codes[factor], weighted) for factor in self._others])
        length = np.sqrt(self._weights @ column**2)  # rounding is in proportion to the whole column
        solution = np.zeros(len(sums))
        if length > 0:
            transposed = self._coupling.T
            schur = scipy.sparse.linalg.LinearOperator(
                self._gram.shape, lambda a: self._gram @ a - transposed @ (self._coupling @ a), dtype=float
            )
            # The system is singular, but consistent, and conjugate gradients stay within its range.
            right = sums / self._lengths / length
            solution, unfinished = scipy.sparse.linalg.cg(
                schur, right, rtol=0.0, atol=_TOLERANCE, maxiter=MOST_ITERATIONS
            )
            self.converged &= not unfinished
        edges = np.cumsum([self._sizes[factor] for factor in self._others])[:-1]
        return dict(zip(self._others, np.split(solution * length / self._lengths, edges), strict=True))
