"""Predictions in NumPy: for batches, and at the points that the compiled `predict_one` declines."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from iboss_stream._inference.fits.estimability import residual_df
from iboss_stream._sketch.kernels.heaps import LARGEST, USED
from iboss_stream._sketch.sketch import Sketch
from iboss_stream.river import _state
from iboss_stream.river._refit import PinnedFit, center_rows
from iboss_stream.river._rls import leverage_many
from iboss_stream.river._shrinkage import Ridge, is_significant

# A prediction takes several passes over its rows, so they go in blocks that stay in the processor's cache.
_BLOCK_CELLS = 2**17
_MIN_BLOCK_ROWS = 4096  # fewer would not repay a NumPy call for each column


class RunningPredictor:
    """A view of a running fit. It predicts by least squares where the rows determine that, or else by ridge.

    `flush` gives the model's state. It is called only if the running fit does not hold its rows, and
    only when they are needed, since it empties the queue.
    """

    def __init__(self, fit: PinnedFit, flush: Callable[[], _state.State]) -> None:
        running = fit.running.value
        self._fit = fit
        self._slopes = fit.slopes.value
        self._cascade = None if fit.cascade is None else fit.cascade.value
        self._flush = flush
        self._n = int(running.n[0])
        self._weight = float(running.weight[0])
        means = running.origin + running.sums / self._weight
        self.x_mean = means[:-1]
        self.y_mean = means[-1]
        self.coef = self._slopes.coef
        """The least-squares slopes, of minimum norm if they are not unique."""

    def intercept(self, coef: np.ndarray) -> float:
        """The intercept that takes a fit with these slopes through the means."""
        return float(self.y_mean - self.x_mean @ coef)

    def predict_columns(self, columns: Sequence[np.ndarray], size: int) -> np.ndarray:
        """Predict `size` rows, from an array for each feature."""
        predictions = np.empty(size)
        limit = self._max_leverage() / self._slopes.eigenvalue_bound[0]
        block_rows = max(_BLOCK_CELLS // (len(columns) + 1), _MIN_BLOCK_ROWS)
        work = np.empty((len(columns), min(block_rows, size)))
        doubtful = [np.zeros(0, np.int64)]
        with np.errstate(over="ignore", invalid="ignore"):
            for start in range(0, size, block_rows):
                block = slice(start, start + block_rows)
                offsets = work[:, : min(block_rows, size - start)]
                for column, mean, offset in zip(columns, self.x_mean, offsets, strict=True):
                    np.subtract(column[block], mean, out=offset)
                predictions[block] = self.y_mean + self.coef @ offsets
                # An O(p) bound on the leverage clears most rows. It clears none with NaN or infinity.
                bound = self._slopes.leverage_weights @ np.square(offsets, out=offsets)
                doubtful.append(start + np.flatnonzero(~(bound <= limit)))
        rest = np.concatenate(doubtful)
        for start in range(0, len(rest), block_rows):
            rows = rest[start : start + block_rows]
            X = np.array([column[rows] for column in columns], np.float64).T
            predictions[rows] = self.predict_rows(X)
        return predictions

    def predict_rows(self, X: np.ndarray) -> np.ndarray:
        """This takes the exact leverage of every row, at O(p^2) each."""
        offsets = self._offsets(X)
        effects = offsets @ self.coef
        shrunk = self._undetermined(offsets)
        if len(shrunk):
            effects[shrunk] = (self._ridge.coef_at(offsets[shrunk]) * offsets[shrunk]).sum(axis=1)
        return np.asarray(self.y_mean + effects)

    def coef_at(self, x: np.ndarray) -> np.ndarray:
        """The slopes behind the prediction at one row."""
        offsets = self._offsets(x[None])
        if len(self._undetermined(offsets)):
            return np.asarray(self._ridge.coef_at(offsets)[0])
        return self.coef

    def variance_at(self, x: np.ndarray) -> float:
        """The variance of a new response of weight 1: noise * (1 + leverage).

        While the rows have not measured the noise, it is the variance of the responses so far, or 1.
        """
        offsets = self._offsets(x[None])
        rank = len(self._slopes.kept)
        n_fitted = self._n if self._cascade is None else int(self._cascade.counters[USED])
        # Repeats pass through the fit, so they say nothing of its error at any other point.
        is_measured = not len(self._undetermined(offsets)) or self._distinct_df() > 0
        if is_measured and residual_df(n_fitted, rank) > 0:
            # The mean's error adds 1 / weight to the leverage of the slopes.
            leverage = 1 / self._weight + leverage_many(self._slopes, offsets)[0]
            return self._rss() / residual_df(n_fitted, rank) * (1 + float(leverage))
        if self._n < 2:
            return 1.0
        scatter, _ = self._scatter()
        return float(scatter[-1, -1]) / (n_fitted - 1) or 1.0

    def _offsets(self, X: np.ndarray) -> np.ndarray:
        """X less the means. An unusable value counts as its mean."""
        return np.where(np.abs(X) <= LARGEST, X - self.x_mean, 0.0)

    def _undetermined(self, offsets: np.ndarray) -> np.ndarray:
        """The indices of the rows at which least squares is not to be trusted."""
        leverage = leverage_many(self._slopes, offsets)
        effects = offsets @ self.coef
        if self._fit.evidence.n < self._n and not self._fit.evidence.is_enough:
            self._recount()
        doubtful = self._doubtful(effects, leverage)
        # Counting many rows is dear, so an earlier count stands for as long as it leaves no doubt.
        if len(doubtful) and self._fit.evidence.n < self._n:
            self._recount()
            doubtful = self._doubtful(effects, leverage)
        if len(doubtful) and len(self._fit.evidence.learnt_points):
            return doubtful[~self._fit.evidence.surrounds(self.x_mean + offsets[doubtful])]
        return doubtful

    def _doubtful(self, effects: np.ndarray, leverage: np.ndarray) -> np.ndarray:
        """The indices at which the fit's error is large beside both the noise and the effect."""
        trusted = leverage <= self._max_leverage()
        df = self._distinct_df()
        if df > 0 and not trusted.all():
            # With few rows, one degree of freedom lets only an all but exact fit pass the test.
            test_df = df if self._fit.evidence.is_enough else 1
            trusted |= is_significant(effects, self._rss() / df * leverage, test_df)
        return np.flatnonzero(~trusted)

    def _max_leverage(self) -> float:
        return self._fit.evidence.max_distance / self._weight

    def _distinct_df(self) -> float:
        return residual_df(self._fit.evidence.distinct_fitted, len(self._slopes.kept))

    def _rss(self) -> float:
        return max(float(self._slopes.rss[0]), 0.0)  # downdates can round it below 0

    @cached_property
    def _ridge(self) -> Ridge:
        scatter, weight = self._scatter()
        return Ridge(scatter, self._fit.evidence.distinct_fitted, weight)

    @cached_property
    def _sketch(self) -> Sketch:
        return _state.fitted_sketch(self._flush())

    @cached_property
    def _fitted_rows(self) -> tuple[np.ndarray, np.ndarray] | None:
        return self._fit.fitted_rows()

    def _recount(self) -> None:
        fitted = self._fitted_rows
        self._fit.recount(self._sketch.subdata().rows if fitted is None else fitted[0])

    def _scatter(self) -> tuple[np.ndarray, float]:
        """The centred cross-products of the fitted rows, and their total weight."""
        if self._fitted_rows is None:
            cross = self._sketch.total()
            assert cross is not None
            return cross.scatter, cross.weight
        rows, weights = self._fitted_rows
        _, centred = center_rows(rows, weights)
        return centred.T @ centred, float(weights.sum())
