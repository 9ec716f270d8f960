"""The compiled prediction, which first applies the queued rows to a running fit.

That fit has its own sums and cascade, so nothing here writes to a model's state. No index is checked:
`Predictor` sizes every array for the same p, and holds them for as long as their addresses are in use.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np

from iboss_stream._jit import inlined, inner, kernel
from iboss_stream._sketch.kernels.heaps import ADDED, LARGEST, REJECTED, SPARE, heaps_at, offer, place
from iboss_stream._sketch.kernels.keys import row_key
from iboss_stream._sketch.kernels.pinned import reader
from iboss_stream.river._rls import apply_row, dot, empty_fit, leverage_bound, whiten

_COUNTERS = np.dtype(
    [
        ("slopes", np.int64),  # the address of the RecursiveFit
        ("cascade", np.int64),  # that of the Heaps that select the rows to fit, or 0 if all are fitted
        ("n_applied", np.int64),  # rows of the queue
        ("n", np.int64),  # usable rows in all
        ("max_n", np.int64),  # beyond this the fit is stale
        ("weight", np.float64),  # of all rows
        ("decay", np.float64),  # of the latest row. Older ones fade as each new one weighs more.
        ("growth", np.float64),  # of that with each row, which is 1 without a half-life
        ("max_distance", np.float64),  # of the `Evidence`. Further rows only add to that, so it stays safe.
        # The next row's stream, position and salt, by which the cascade breaks ties as the state's will
        ("next_row", np.int64, (3,)),
    ]
)
_STALE = -1
"""The `max_n` of a fit that must not be used again."""


def new_counters(**values: Any) -> np.ndarray:
    """One record, in which the counters that are not given are 0."""
    return np.array([tuple(values.get(name, 0) for name in _COUNTERS.names or ())], _COUNTERS)


class RunningFit(NamedTuple):
    """What the state would hold if it had the applied rows."""

    counters: np.ndarray  # from `new_counters`
    sums: np.ndarray  # (p + 1,), of weight * (row - the slopes' origin) over all rows
    queue: np.ndarray  # (any number, p + 2): the covariates, the response and the weight
    query: np.ndarray  # (p,), the point to predict at


_running_fit_at = reader(RunningFit(new_counters(), np.zeros(0), np.zeros((0, 0)), np.zeros(0)))
_slopes_at = reader(empty_fit(0))


@inner
def _apply_to_slopes(address: int, row: np.ndarray, weight: float) -> bool:
    return apply_row(_slopes_at(address), row, weight)


@inlined
def _apply(fit: RunningFit, row: np.ndarray) -> bool:
    """Apply a row of the queue. False means that the fit has become stale."""
    counters = fit.counters[0]
    stream, position, tie_salt = counters.next_row
    counters.next_row[1] = position + 1  # an invalid row takes up a position too
    weight = row[-1]
    is_valid = weight > 0
    for j in range(len(row)):
        is_valid &= abs(row[j]) <= LARGEST  # which NaN is not
    if not is_valid:  # the state will count it as skipped
        return True

    counters.n += 1
    counters.decay *= counters.growth
    weight *= counters.decay
    counters.weight += weight
    origin = _slopes_at(counters.slopes).origin
    for j in range(len(origin)):
        fit.sums[j] += weight * (row[j] - origin[j])
    if not counters.cascade:
        return _apply_to_slopes(counters.slopes, row, weight)

    cascade = heaps_at(counters.cascade)
    place(cascade, row, row_key(tie_salt, position, 0), stream, position, 0, weight)
    outcome = offer(cascade)
    if outcome == REJECTED:
        return True
    # The new row goes in first, so that the downdate has as many rows to stand on as it can.
    evicted = cascade.counters[SPARE]
    return _apply_to_slopes(counters.slopes, row, weight) and (
        outcome == ADDED or _apply_to_slopes(counters.slopes, cascade.rows[evicted], -cascade.weight[evicted])
    )


def _predict(address: int, n_queued: int) -> float:
    """Apply the queued rows, and predict at the query. NaN with no sound fit, or at a high leverage."""
    if not address:
        return np.nan
    fit = _running_fit_at(address)
    counters = fit.counters[0]
    while counters.n_applied < n_queued and counters.n <= counters.max_n:
        if not _apply(fit, fit.queue[counters.n_applied]):
            counters.max_n = _STALE
        counters.n_applied += 1
    if counters.n > counters.max_n:
        return np.nan

    # The prediction is mean(y) + coef'd, for d = x - mean(x).
    slopes = _slopes_at(counters.slopes)
    inverse_weight = 1 / counters.weight
    for j in range(len(fit.query)):
        offset = (fit.query[j] - slopes.origin[j]) - fit.sums[j] * inverse_weight
        slopes.offset[j] = offset if abs(fit.query[j]) <= LARGEST else 0.0  # an unusable value is its mean
    limit = counters.max_distance * inverse_weight
    if leverage_bound(slopes) <= limit or whiten(slopes) <= limit:
        return slopes.origin[-1] + (fit.sums[-1] * inverse_weight + dot(slopes.coef, slopes.offset))
    return np.nan


@functools.cache
def compiled_predict() -> Callable[[int, int], float]:
    """`_predict` itself. Numba's dispatcher would search for its signature at every call."""
    # It is too brief to repay releasing the GIL.
    predict = kernel(_predict, nogil=False)
    return predict.compile((numba.int64, numba.int64))
