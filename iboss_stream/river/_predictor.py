"""An exact fit, which `_running` keeps up to date, and its predictions in NumPy."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from iboss_stream._inference.fits.estimability import residual_df
from iboss_stream._inference.fits.lstsq import least_squares_from
from iboss_stream._sketch.kernels.heaps import LARGEST, used_slots
from iboss_stream._sketch.kernels.pinned import Pinned
from iboss_stream.river._evidence import Evidence
from iboss_stream.river._rls import center_rows, continued, fit_rows
from iboss_stream.river._running import RunningFit, new_counters
from iboss_stream.river._shrinkage import Ridge, is_significant
from iboss_stream.river._state import FittedRows

# A refit is due once the rows have doubled, but not before this many more have come.
_MIN_ROWS_BETWEEN_REFITS = 64
# A prediction takes several passes over its rows, so they go in blocks that stay in the processor's cache.
_BLOCK_CELLS = 2**17
_MIN_BLOCK_ROWS = 4096  # fewer would not repay a NumPy call for each column


class Predictor:
    """It predicts by least squares where the rows determine that, or else by ridge.

    The evidence and the ridge are those of `fitted`. So once it has gained rows, it may be asked only about
    points that it `can_answer`.
    """

    def __init__(self, fitted: FittedRows, queue: np.ndarray, query: np.ndarray) -> None:
        self._fitted = fitted
        total, cascade = fitted.total, fitted.cascade
        self._cross = total if cascade is None else None
        if self._cross is None:
            slopes = fit_rows(fitted.rows, fitted.weights)
        else:  # the subdata holds each column's extremes, and so gives its range
            exact = least_squares_from(self._cross.scatter, self._cross.means, self._cross.weight)
            slopes = continued(exact, np.ptp(fitted.rows[:, :-1], axis=0))
        self._slopes = slopes
        self.coef = slopes.coef
        """The least-squares slopes, of minimum norm if they are not unique."""
        self._evidence = Evidence.of(fitted.rows, fitted.effective(fitted.n), fits_all_rows=cascade is None)

        self._pinned_slopes = Pinned(slopes)
        weight = slopes.weight[0] if total is None else total.weight
        self._sums = np.zeros(len(slopes.origin)) if total is None else (total.means - slopes.origin) * weight
        counters = new_counters(
            slopes=self._pinned_slopes.address,
            cascade=0 if cascade is None else cascade.address,
            n=fitted.n,
            max_n=fitted.n + min(max(fitted.n, _MIN_ROWS_BETWEEN_REFITS), fitted.rows_to_go),
            weight=weight,
            decay=fitted.latest_decay(fitted.n),
            growth=fitted.growth,
            max_distance=self._evidence.max_distance,
            next_row=fitted.next_row,
        )
        self.counters = counters[0]
        self.running = Pinned(RunningFit(counters, self._sums, queue, query))

    @property
    def is_stale(self) -> bool:
        return bool(self.counters["n"] > self.counters["max_n"])

    @property
    def means(self) -> np.ndarray:
        """Of all rows, with the response last."""
        return np.asarray(self._slopes.origin + self._sums / self.counters["weight"])

    def intercept(self, coef: np.ndarray) -> float:
        """The intercept that takes a fit with these slopes through the means."""
        return float(self.means @ np.append(-coef, 1))

    def can_answer(self, X: np.ndarray) -> bool:
        """Further rows only add evidence, so an earlier count stands for as long as it leaves no doubt."""
        is_exact = self.counters["n"] == self._fitted.n
        return bool(is_exact or (self._df > 0 and not self._is_undetermined(X).any()))

    def predict_columns(
        self, columns: Sequence[np.ndarray], size: int, predict_rows: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """Predict `size` rows, from an array for each feature. Any in doubt are left to `predict_rows`."""
        predictions = np.empty(size)
        *x_mean, y_mean = self.means
        stderr = np.linalg.norm(self._slopes.root, axis=0)
        block_rows = max(_BLOCK_CELLS // (len(columns) + 1), _MIN_BLOCK_ROWS)
        work = np.empty((len(columns), min(block_rows, size)))
        for start in range(0, size, block_rows):
            block = slice(start, start + block_rows)
            offsets = work[:, : min(block_rows, size - start)]
            with np.errstate(over="ignore", invalid="ignore"):
                for column, mean, offset in zip(columns, x_mean, offsets, strict=True):
                    np.subtract(column[block], mean, out=offset)
                predictions[block] = y_mean + self.coef @ offsets
                # The bound of `leverage_bound` clears most rows. It clears none with NaN or infinity.
                bound = np.square(stderr @ np.abs(offsets, out=offsets))
            doubtful = start + np.flatnonzero(~(bound <= self._max_leverage))
            if len(doubtful):
                X = np.array([column[doubtful] for column in columns], np.float64).T
                predictions[doubtful] = predict_rows(X)
        return predictions

    def predict_rows(self, X: np.ndarray) -> np.ndarray:
        """This takes the exact leverage of every row, at O(p^2) each."""
        return np.asarray(self.means[-1] + np.vecdot(self.coef_at(X), self._offsets(X)))

    def coef_at(self, X: np.ndarray) -> np.ndarray:
        """The slopes behind the prediction at each row."""
        coef = np.tile(self.coef, (len(X), 1))
        shrunk = self._is_undetermined(X)
        if shrunk.any():
            coef[shrunk] = self._ridge.coef_at(self._offsets(X[shrunk]))
        return coef

    def variance_at(self, x: np.ndarray) -> float:
        """The variance of a new response of weight 1: noise * (1 + leverage).

        While the rows have not measured the noise, it is the variance of the responses so far, or 1.
        """
        # Repeats pass through the fit, so they say nothing of its error at any other point.
        if self._df > 0 and (self._distinct_df > 0 or not self._is_undetermined(x[None])[0]):
            # The mean's error adds 1 / weight to the leverage of the slopes.
            leverage = 1 / self.counters["weight"] + self._leverage(self._offsets(x[None]))[0]
            # The weights have grown since the exact fit. That cancels in the product with a leverage.
            scale = self._fitted.latest_decay(self.counters["n"]) / self.counters["decay"]
            return float(self._slopes.rss[0] / self._df * (scale + leverage))
        if self._n_fitted < 2:
            return 1.0
        return float(self._scatter[-1, -1]) / (self._n_fitted - 1) or 1.0

    def _offsets(self, X: np.ndarray) -> np.ndarray:
        """X less the means. An unusable value counts as its mean."""
        return np.where(np.abs(X) <= LARGEST, X - self.means[:-1], 0.0)

    def _leverage(self, offsets: np.ndarray) -> np.ndarray:
        """d'Pd: the variance that the slopes give each prediction, in units of the noise."""
        return np.asarray(np.square(offsets @ self._slopes.root.T).sum(axis=1))

    def _is_undetermined(self, X: np.ndarray) -> np.ndarray:
        """Whether at each row the fit's error is large beside both the noise and the effect."""
        offsets = self._offsets(X)
        leverage = self._leverage(offsets)
        trusted = leverage <= self._max_leverage
        df = self._distinct_df
        if df > 0:
            # With few rows, one degree of freedom lets only an all but exact fit pass the test.
            test_df = df if self._evidence.is_enough else 1
            trusted |= is_significant(offsets @ self.coef, self._slopes.rss[0] / df * leverage, test_df)
        if len(self._evidence.learnt_points) and not trusted.all():
            trusted |= self._evidence.surrounds(self.means[:-1] + offsets)
        return ~trusted

    @property
    def _max_leverage(self) -> float:
        return float(self._evidence.max_distance / self.counters["weight"])

    @property
    def _n_fitted(self) -> float:
        cascade = self._fitted.cascade
        n = int(self.counters["n"]) if cascade is None else len(used_slots(cascade.value))
        return self._fitted.effective(n)

    @property
    def _df(self) -> float:
        return residual_df(self._n_fitted, len(self._slopes.root))

    @property
    def _distinct_df(self) -> float:
        return residual_df(self._evidence.distinct_fitted, len(self._slopes.root))

    @cached_property
    def _ridge(self) -> Ridge:
        return Ridge(self._scatter, self._evidence.distinct_fitted, self._slopes.weight[0])

    @cached_property
    def _scatter(self) -> np.ndarray:
        """The centred cross-products of the rows of the exact fit."""
        if self._cross is not None:
            return self._cross.scatter
        _, centred = center_rows(self._fitted.rows, self._fitted.weights)
        return np.asarray(centred.T @ centred)
