"""Predictions by a model of any kind: each row is assigned to one fit, which predicts it."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from iboss_stream._api.answers import (
    Estimate,
    IntervalRequest,
    Predictions,
    one_weight_each,
)
from iboss_stream._api.segments import Segment
from iboss_stream._api.selector import Selector
from iboss_stream._batches.batch import Batch, Columns
from iboss_stream._intake.intake import predictors
from iboss_stream._options import Cov, Method
from iboss_stream._read.coerce import weights_in


class Assignment(NamedTuple):
    """Some rows of a batch, and the fit that predicts them."""

    rows: np.ndarray
    estimate: Estimate
    segment: Segment
    """Whose fit it is."""
    doubt: str | None = None
    """What is amiss with this choice of fit, as in `Predictions.doubts`."""


@dataclass(frozen=True)
class ModelPredictor:
    columns: Columns
    """The model's raw columns."""
    assign: Callable[[Batch], Iterable[Assignment]]
    """A row that it leaves out has no fit, and its prediction is NaN."""

    def predict(
        self, X: Any, interval: IntervalRequest | None = None
    ) -> tuple[Predictions, list[Assignment]]:
        batch = predictors(X, self.columns)
        weights = None if interval is None else self._weights(X, interval, batch.size)
        result = Predictions.missing(batch.size, interval)
        assignments = list(self.assign(batch))
        for rows, estimate, _, doubt in assignments:
            if interval is not None and weights is not None:
                interval = replace(interval, weights=weights[rows])
            part = estimate._predictor.predict(rows_of(batch, rows), interval)
            result.mean[rows] = part.mean
            result.bounds[rows] = part.bounds
            result.doubts += part.doubts
            if doubt is not None:
                result.doubts[doubt] += int(np.isfinite(part.mean).sum())
        return result, assignments

    def _weights(self, X: Any, interval: IntervalRequest, rows: int) -> np.ndarray | None:
        if interval.weights is not None:
            return one_weight_each(interval.weights, rows)
        return None if self.columns.weight is None else weights_in(X, self.columns.weight)


def predictor(model: Any, method: Method | None, cov: Cov | None, key: Any = None) -> ModelPredictor:
    """Predicts each row by its own group or that of `key`, in the latest window that can support a fit."""
    if not isinstance(model, Selector):
        return model._predictor(method, cov, key)
    estimate = model.estimate(method, cov)
    return ModelPredictor(
        model.wanted, lambda batch: [Assignment(np.arange(batch.size), estimate, Segment(model))]
    )


def rows_of(batch: Batch, rows: np.ndarray) -> Batch:
    return batch if len(rows) == batch.size else batch.only(rows)
