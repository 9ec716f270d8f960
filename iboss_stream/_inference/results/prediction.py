"""The one place where a fit is applied to new rows. `estimability` has the rule for when it can be."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Protocol, get_args

import numpy as np
from numpy.typing import ArrayLike

from iboss_stream._errors import InputError, OptionError, PredictionWarning, listing, option
from iboss_stream._inference.fits.data import FitData
from iboss_stream._inference.fits.estimability import count_distinct, has_enough_rows, is_among, residual_df
from iboss_stream._inference.fits.solution import Solution
from iboss_stream._inference.results.intervals import StudentT
from iboss_stream._options import Interval


@dataclass(frozen=True)
class IntervalRequest:
    level: float
    kind: Interval
    weights: ArrayLike | None = None
    """Of the new rows: one for all, or one for each."""

    def __post_init__(self) -> None:
        if self.kind not in get_args(Interval):
            raise OptionError(f"kind must be 'prediction' or 'confidence', not {self.kind!r}")
        StudentT(1).critical(self.level)  # a bad level is refused even if no row has a fit


@dataclass
class Predictions:
    mean: np.ndarray
    bounds: np.ndarray
    """(rows, 2): the lower and the upper end. It has no columns if no interval was asked for."""
    doubts: Counter[str] = field(default_factory=Counter)
    """The number of rows under each doubt. A doubt completes the sentence "For some rows, ..."."""

    @classmethod
    def missing(cls, rows: int, interval: IntervalRequest | None) -> Predictions:
        return cls(np.full(rows, np.nan), np.full((rows, 0 if interval is None else 2), np.nan))

    def warned(self) -> Predictions:
        """Issue a warning for each doubt, on behalf of the public method that calls this one."""
        for sentence in describe_doubts(self.doubts, len(self.mean)):
            warnings.warn(sentence, PredictionWarning, stacklevel=3)
        return self


def describe_doubts(doubts: Mapping[str, int], rows: int) -> list[str]:
    return [f"For {count:,} of {rows:,} row(s), {doubt}." for doubt, count in doubts.items() if count]


def one_weight_each(given: ArrayLike, rows: int) -> np.ndarray:
    """NaN stands where a selector would skip the row for its weight."""
    try:
        weights = np.broadcast_to(np.asarray(given, np.float64), rows)
    except (TypeError, ValueError):
        raise InputError(f"w must be one number, or one for each of the {rows:,} row(s)") from None
    return np.where((weights > 0) & np.isfinite(weights), weights, np.nan)


class RowReader(Protocol):
    """Turns raw rows, in any form that a model takes, into numbers."""

    @property
    def has_levels(self) -> bool:
        """Whether some column is categorical or absorbed."""

    @property
    def weight(self) -> str | None:
        """The name of the model's column of weights."""

    def pieces(self, X: Any) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The rows' features and the keys of their absorbed levels, all at once or in several pieces."""

    def weights(self, X: Any) -> np.ndarray | None:
        """Each row's weight, or None if the rows come without that column."""


class NewRows(NamedTuple):
    """Rows to predict."""

    matrix: np.ndarray
    """Their features, less any absorbed effects."""
    effects: np.ndarray | float = 0.0
    """The absorbed effects on the response."""
    leverage: np.ndarray | float = 0.0
    """The variance of those, in units of the residual variance."""


class _MeanResponse(NamedTuple):
    """For each of some rows."""

    mean: np.ndarray
    squared_half_width: np.ndarray
    usable: np.ndarray
    undetermined: np.ndarray


class FitPredictor:
    """Predicts raw rows by one fit."""

    def __init__(self, data: FitData, solution: Solution, reader: RowReader) -> None:
        self._data = data
        self._solution = solution
        self._reader = reader
        self.has_levels = reader.has_levels

    def predict(self, X: Any, interval: IntervalRequest | None = None) -> Predictions:
        solution = self._solution
        doubts: Counter[str] = Counter()
        level = None if interval is None else interval.level
        pieces = [self._predict_rows(rows, level, doubts) for rows in self._new_rows(X)]
        mean, squared, usable, undetermined = map(np.concatenate, zip(*pieces, strict=True))
        result = Predictions(mean, np.empty((len(mean), 0)), doubts)
        if interval is None:
            return result

        if interval.kind == "prediction":
            weights = self._weights(X, interval, len(mean))
            result.doubts[_BAD_WEIGHT] = int((usable & np.isnan(weights)).sum())
            # The noise keeps its own degrees of freedom, which are many even where the covariance has few.
            noise = solution.sigma2 / weights
            squared += StudentT(solution.df).critical(interval.level) ** 2 * noise
        half = np.where(undetermined & ~np.isnan(squared), np.inf, np.sqrt(squared))
        result.bounds = np.column_stack([result.mean - half, result.mean + half])
        return result

    def _new_rows(self, X: Any) -> Iterator[NewRows]:
        absorbed = self._data.absorbed
        for matrix, keys in self._reader.pieces(X):
            if absorbed is None:
                yield NewRows(matrix)
                continue
            rows = np.column_stack([matrix, np.zeros(len(matrix))])  # 0 less the effects is minus the effects
            within, leverage = absorbed.take_from(rows, keys)
            yield NewRows(within[:, :-1], -within[:, -1], leverage)

    def _predict_rows(self, rows: NewRows, level: float | None, doubts: Counter[str]) -> _MeanResponse:
        """Any doubts are added to `doubts`."""
        data = self._data
        solution = self._solution
        matrix = rows.matrix
        usable = _is_usable(matrix)
        undetermined = np.zeros(len(matrix), bool)

        centred = matrix[:, solution.kept] - data.means[solution.kept]
        if solution.aliasing is not None:
            departures = solution.aliasing.departures(matrix)
            undetermined |= departures.any(axis=1)
            if undetermined.any():
                # The minimum-norm fit gives what the kept slopes do at the nearest estimable point. It goes
                # through the means of all rows, which break a relation that only the fitted rows have.
                of_means = solution.aliasing.departures(data.means[None, :-1])
                centred[undetermined] += (departures[undetermined] - of_means) @ self._shares
                doubts[self._off_the_relations()] += int(undetermined.sum())
        if self._is_saturated:
            unmeasured = usable & ~is_among(matrix, data.pooled.X)
            undetermined |= unmeasured
            doubts[_SATURATED] += int(unmeasured.sum())

        # An unusable row is NaN throughout. That would not reach its mean if every column were aliased.
        mean = np.where(usable, data.means[-1] + rows.effects + centred @ solution.coef, np.nan)
        squared = np.full(len(matrix), np.nan if solution.undefined else 0.0)
        if level is not None:
            for factor, df in solution.factors:
                # With a = (1, centred row), the variance is a' F F' a, the squared length of F'a.
                parts = factor[0] + centred @ factor[1:]
                variance = np.einsum("ij,ij->i", parts, parts) + solution.sigma2 * rows.leverage
                squared = np.maximum(squared, StudentT(df).critical(level) ** 2 * variance)
            squared = np.maximum(squared, _from_drift(solution, centred, level))
        return _MeanResponse(mean, squared, usable, undetermined)

    def lacks_rows_for(self, X: Any) -> np.ndarray | None:
        """Which rows another fit may predict better, or None if there can be no such row.

        They are new points, if there are too few distinct rows to predict those. In a model with levels they
        are also the rows that have no prediction, since other rows may have had their levels.
        """
        data = self._data
        has_enough = has_enough_rows(self._distinct, len(data.features))
        if has_enough and not self.has_levels:
            return None
        lacking = []
        for rows in self._new_rows(X):
            usable = _is_usable(rows.matrix)
            is_new = usable & (not has_enough and ~is_among(rows.matrix, data.pooled.X))
            lacking.append(is_new | (~usable & self.has_levels))
        return np.concatenate(lacking)

    @cached_property
    def minimum_norm_fit(self) -> tuple[np.ndarray, float]:
        """Of all the slopes that fit alike, the shortest in the features' own units; and their intercept."""
        coef = self._solution.coef
        aliasing = self._solution.aliasing
        if aliasing is not None:
            coef = aliasing.minimum_norm(coef, aliasing.shares(np.ones(len(aliasing.center))))
        means = self._data.means
        return coef, float(means[-1] - means[:-1] @ coef)

    @cached_property
    def _shares(self) -> np.ndarray:
        """Columns are scaled by their ranges or, where no row is kept, by their spread."""
        data = self._data
        assert self._solution.aliasing is not None
        if data.k or data.cross is None:
            return self._solution.aliasing.shares(np.ptp(data.pooled.X, axis=0))
        return self._solution.aliasing.shares(np.sqrt(np.abs(data.cross.scatter.diagonal()[:-1])))

    @cached_property
    def _distinct(self) -> int:
        """The distinct rows among those kept, but no more than absorbed effects leave of all rows.

        The sample is looked at only if the subdata has too few. With no kept rows, all count as distinct.
        """
        data = self._data
        distinct = count_distinct(*data.selected.values[:2]) if data.k else data.n
        if data.n > data.k > 0 and not has_enough_rows(distinct, len(data.features)):
            distinct = count_distinct(*data.pooled[:2])
        return min(distinct, data.n - max(data.absorbed_df(data.n), 0))

    @property
    def _is_saturated(self) -> bool:
        """Whether the fit passes through every distinct row, as it would through any so few."""
        beyond_one = len(self._solution.kept) + self._data.has_intercept - 1
        return self._solution.penalty is None and residual_df(self._distinct, beyond_one) <= 0

    def _weights(self, X: Any, interval: IntervalRequest, rows: int) -> np.ndarray:
        """Those of the new rows."""
        column = self._reader.weight
        weights = self._reader.weights(X) if interval.weights is None else interval.weights
        if weights is None and self._data.is_weighted:
            in_column = "" if column is None else f", or a column {column!r}"
            raise InputError(
                "the fit has weights, so the interval for a new response depends on its weight: give w"
                f"{in_column}. The interval for the mean, {option('kind', 'confidence')}, needs none"
            )
        return one_weight_each(1.0 if weights is None else weights, rows)

    def _off_the_relations(self) -> str:
        aliasing = self._solution.aliasing
        assert aliasing is not None
        involved = aliasing.involved(aliasing.aliased)
        return (
            "the data do not determine the prediction: these features were constant or collinear in the "
            f"rows fitted, and are not so here: {listing(self._data.features[j] for j in involved)}. It is "
            "that of the minimum-norm fit, and has no finite interval"
        )


_BAD_WEIGHT = "there is no interval, since the weight is missing or not positive"
_SATURATED = (
    "the data do not determine the prediction: the fit has no more distinct rows than coefficients, so its "
    "error is unknown. There is no finite interval"
)


def _from_drift(solution: Solution, centred: np.ndarray, level: float) -> np.ndarray | float:
    """The squared half-width that dummies on few blocks give, whose errors the jackknife does not see."""
    drift = solution.drift
    if drift is None or solution.floor is None:
        return 0.0
    parts = centred[:, drift.slopes] @ solution.floor[drift.slopes + 1]
    widened = drift.ratio * StudentT(drift.df).critical(level) ** 2
    capped = drift.caps.max() * StudentT(solution.df).critical(level) ** 2
    return np.einsum("ij,ij->i", parts, parts) * min(widened, capped)


def _is_usable(matrix: np.ndarray) -> np.ndarray:
    return ~np.isnan(matrix[:, :1]).any(axis=1)
