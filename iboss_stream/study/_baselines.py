"""The methods that the paper compares. A fit linear in y has an exact variance given the covariates."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Iterable
from functools import cached_property

import numpy as np

SAMPLERS = ("UNI", "LEV", "SLEV", "LEVUNW")
SHRINKAGE = 0.9
"""SLEV's share of leverage in the probabilities."""
_CACHED_ROWS = 4096


class RowsFit:
    """Least squares with an intercept on some distinct rows. Coefficients begin with the intercept."""

    def __init__(self, X: np.ndarray, rows: np.ndarray, weights: np.ndarray | None = None) -> None:
        root = np.ones(len(rows)) if weights is None else np.sqrt(weights)
        Q, R = np.linalg.qr(np.column_stack([root, X[rows] * root[:, None]]))
        self.rows = rows
        self._influence = np.linalg.solve(R, Q.T * root)

    def coefficients(self, y: np.ndarray) -> np.ndarray:
        return self._influence @ y[self.rows]

    def covariance(self, sd: np.ndarray | None = None) -> np.ndarray:
        """For independent errors with these standard deviations, by default 1."""
        scaled = self._influence if sd is None else self._influence * sd[self.rows]
        return scaled @ scaled.T


class BlocksFit:
    """The mean of the fits to consecutive blocks of rows. With one block it is the fit to all."""

    def __init__(self, X: np.ndarray, blocks: list[slice], grams: Iterable[np.ndarray]) -> None:
        self._X, self._blocks = X, blocks
        self._inverses = [root @ root.T for root in map(_inverse_root, grams)]

    def coefficients(self, y: np.ndarray) -> np.ndarray:
        moments = (np.append(y[rows].sum(), y[rows] @ self._X[rows]) for rows in self._blocks)
        return np.mean(list(map(np.matmul, self._inverses, moments)), axis=0)

    def covariance(self) -> np.ndarray:
        return np.sum(self._inverses, axis=0) / len(self._blocks) ** 2


class Baselines:
    """The rivals of IBOSS on one matrix of covariates."""

    def __init__(self, X: np.ndarray, rng: np.random.Generator) -> None:
        self.X, self._rng = X, rng
        edges = np.linspace(0, len(X), math.isqrt(math.isqrt(len(X))) + 1).astype(int)
        self._blocks = list(itertools.starmap(slice, itertools.pairwise(edges)))
        self._grams = [gram(X[rows]) for rows in self._blocks]
        self._gram = np.sum(self._grams, axis=0)
        self.means = self._gram[0, 1:] / len(X)

    def full(self) -> BlocksFit:
        return BlocksFit(self.X, [slice(None)], [self._gram])

    def divide_and_conquer(self) -> BlocksFit:
        return BlocksFit(self.X, self._blocks, self._grams)

    @cached_property
    def leverage(self) -> np.ndarray:
        root = _inverse_root(self._gram)
        pieces = (self.X[at : at + _CACHED_ROWS] for at in range(0, len(self.X), _CACHED_ROWS))
        whitened = (piece @ root[1:] + root[0] for piece in pieces)
        return np.concatenate([np.einsum("ij,ij->i", rows, rows) for rows in whitened])

    def sample(self, method: str, k: int) -> tuple[np.ndarray, np.ndarray]:
        """k draws with replacement, as distinct rows and their weights. A repeated row has one error."""
        chance = np.full(len(self.X), 1 / len(self.X))
        if method != "UNI":
            share = SHRINKAGE if method == "SLEV" else 1.0
            chance = share * self.leverage / self.leverage.sum() + (1 - share) * chance
        rows, times = np.unique(self._rng.choice(len(chance), k, p=chance), return_counts=True)
        return rows, times if method == "LEVUNW" else times / chance[rows]


def elastic_net_slopes(
    X: np.ndarray, y: np.ndarray, weights: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, bool]:
    """One tuning rule for every method's rows. Also says whether the chosen fit converged."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import ElasticNetCV
    from sklearn.model_selection import KFold

    centred = X - np.average(X, axis=0, weights=weights)
    scale = np.sqrt(np.average(centred**2, axis=0, weights=weights))
    folds = KFold(5, shuffle=True, random_state=int(rng.integers(2**32)))
    model = ElasticNetCV(l1_ratio=0.5, eps=1e-4, alphas=40, cv=folds, max_iter=10_000)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        model.fit(centred / scale, y, sample_weight=weights)
    return model.coef_ / scale, model.n_iter_ < model.max_iter


def gram(X: np.ndarray) -> np.ndarray:
    """The cross-products of a column of ones and X."""
    sums = np.ones(len(X)) @ X
    return np.block([[len(X), sums], [sums[:, None], X.T @ X]])


def _inverse_root(gram: np.ndarray) -> np.ndarray:
    """root @ root.T is the inverse. Columns are scaled first, as heavy tails dwarf the column of ones."""
    scale = np.sqrt(np.diag(gram))
    return np.linalg.inv(np.linalg.cholesky(gram / np.outer(scale, scale))).T / scale[:, None]
