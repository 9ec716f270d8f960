"""The compiled `learn_one` and `predict_one`, for dicts of plain numbers.

`learn_one` only puts a row in a queue, from which the model's state is updated in batches. `predict_one`
first applies the queued rows to a running fit. That fit has its own copy of the state's cascade and sums,
so these kernels never write to a state.

The kernels are given addresses, and check no index. What keeps them in bounds:

- A `Learner` holds its queue, the keys and the running fit for as long as their addresses are in use.
  `RowQueue.fit_address` is set to 0 before a running fit is let go.
- The queue and the running fit have the same p, since a new feature makes a new `Learner`.
- `_learn_one` refuses a row when the queue is full.
- `RunningFit.listed`, unless it is empty, has room for all the rows until the next refit.
- A fit that is not `updatable` never reaches the kernels of `_rls.py`.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numba
import numpy as np

from iboss_stream._jit import inlined, kernel
from iboss_stream._sketch.kernels.heaps import ADDED, LARGEST, REJECTED, SPARE, heaps_at, offer, place
from iboss_stream._sketch.kernels.keys import row_key
from iboss_stream._sketch.kernels.pinned import reader
from iboss_stream.river._objects import NOT_PLAIN, OBJECT, object_address, plain_types, read_dict, read_number
from iboss_stream.river._rls import (
    DOWNDATE,
    UPDATE,
    leverage_one,
    recursive_fit_at,
    refresh_coef,
    sherman_morrison,
    tighten_eigenvalue_bound,
)

# The queue takes about 1 MB. It is long enough to spread the fixed cost of a batch over many rows.
_QUEUE_CELLS = 2**17
_MIN_QUEUE_ROWS = 256
_MAX_QUEUE_ROWS = 8192


class RowQueue(NamedTuple):
    """Rows that are not in the state yet. A scalar is an array of one, so that it can change."""

    rows: np.ndarray  # (capacity, p + 2): the covariates, the response and the weight
    n_queued: np.ndarray
    n_applied: np.ndarray  # how many of those the running fit has seen
    fit_address: np.ndarray  # of the pinned RunningFit, or 0 while that is stale
    keys: np.ndarray  # (p,), the address of each covariate's key
    types: np.ndarray  # from `plain_types`
    absent: np.ndarray  # the value of a key that a dict lacks
    query: np.ndarray  # (p,), work space for the covariates of a prediction
    offsets: np.ndarray  # (p,), and for their offsets from the means


class RunningFit(NamedTuple):
    """What the state would hold if it had the applied rows. Scalars are arrays of one here too."""

    slopes_address: np.ndarray  # of the pinned RecursiveFit
    cascade_address: np.ndarray  # of the pinned Heaps that select the rows to fit, or 0 if all are fitted
    listed: np.ndarray  # while there are fewer than k: every row, as the queue has it. Otherwise empty.
    updatable: np.ndarray  # 0 if the slopes are a `fixed_fit`
    rows_until_refit: np.ndarray

    # The means are origin + sums / weight. Summing differences keeps a large offset from costing digits.
    origin: np.ndarray  # (p + 1,), the means at the last exact fit, with the response last
    sums: np.ndarray  # (p + 1,), of weight * (row - origin)
    weight: np.ndarray
    n: np.ndarray

    # From the `Evidence` as last counted. Further rows only add to it, so these err on the safe side.
    max_distance: np.ndarray
    learnt_points: np.ndarray  # (any number, p), which are all trusted

    # The next row's identity, from which the cascade breaks ties just as the state's will
    stream: np.ndarray
    position: np.ndarray
    tie_salt: np.ndarray


def new_queue(keys: tuple[Any, ...], absent: float, dict_type: type = dict) -> RowQueue:
    """A queue for dicts whose type is exactly `dict_type`. The caller keeps the keys alive."""
    p = len(keys)
    capacity = min(max(_QUEUE_CELLS // (p + 2), _MIN_QUEUE_ROWS), _MAX_QUEUE_ROWS)
    return RowQueue(
        rows=np.empty((capacity, p + 2)),
        n_queued=np.zeros(1, np.int64),
        n_applied=np.zeros(1, np.int64),
        fit_address=np.zeros(1, np.int64),
        keys=np.array([id(key) for key in keys], np.intp),
        types=plain_types(dict_type),
        absent=np.array([absent]),
        query=np.zeros(p),
        offsets=np.zeros(p),
    )


def _example_running_fit() -> RunningFit:
    """Only the types of its fields matter."""
    fields = dict.fromkeys(RunningFit._fields, np.zeros(0, np.int64))
    reals = dict.fromkeys(("origin", "sums", "weight", "max_distance"), np.zeros(0))
    return RunningFit(**{**fields, **reals, **dict.fromkeys(("listed", "learnt_points"), np.zeros((0, 0)))})


_queue_at = reader(new_queue((), 0.0))
_running_fit_at = reader(_example_running_fit())


@functools.cache
def entry_points() -> tuple[Any, Any]:
    """`_learn_one` and `_predict_one`, compiled.

    They keep the GIL, since they read Python's objects. Calling them directly, and not through numba's
    dispatcher, saves the search for a signature.
    """
    learn_one = kernel(_learn_one, nogil=False).compile((numba.int64, OBJECT, OBJECT, OBJECT))
    predict_one = kernel(_predict_one, nogil=False).compile((numba.int64, OBJECT))
    return learn_one, predict_one


@inlined
def _is_among(x: np.ndarray, points: np.ndarray) -> bool:
    for i in range(len(points)):
        j = 0
        while j < len(x) and points[i, j] == x[j]:
            j += 1
        if j == len(x):
            return True
    return False


@inlined
def _apply_queued(queue: RowQueue, fit: RunningFit) -> bool:
    """Bring the running fit up to date with the queue. False means that it is stale, and needs a refit."""
    width = len(fit.origin)
    slopes_changed = False
    for i in range(queue.n_applied[0], queue.n_queued[0]):
        row = queue.rows[i]
        weight = row[width]
        position = fit.position[0]
        fit.position[0] = position + 1  # an invalid row takes up a position too

        valid = weight > 0
        for j in range(width + 1):
            valid &= abs(row[j]) <= LARGEST  # which NaN is not
        if not valid:  # the state will count it as skipped
            continue

        fit.n[0] += 1
        fit.rows_until_refit[0] -= 1
        if fit.rows_until_refit[0] < 0 or not fit.updatable[0]:
            return False
        for j in range(width):
            fit.sums[j] += weight * (row[j] - fit.origin[j])
        fit.weight[0] += weight
        if len(fit.listed):
            for j in range(width + 1):
                fit.listed[fit.n[0] - 1, j] = row[j]

        outcome = ADDED
        if fit.cascade_address[0]:
            cascade = heaps_at(fit.cascade_address[0])
            key = row_key(fit.tie_salt[0], position, 0)
            place(cascade, row, key, fit.stream[0], position, 0, weight)
            outcome = offer(cascade)
        if outcome == REJECTED:
            continue

        # The new row goes in first, so that the downdate has as many rows to stand on as it can.
        slopes_changed = True
        if not sherman_morrison(fit.slopes_address[0], row, weight, UPDATE):
            return False
        if outcome != ADDED:
            cascade = heaps_at(fit.cascade_address[0])
            evicted = cascade.counters[SPARE]
            evicted_row = cascade.rows[evicted]
            if not sherman_morrison(fit.slopes_address[0], evicted_row, cascade.weight[evicted], DOWNDATE):
                return False

    queue.n_applied[0] = queue.n_queued[0]
    if slopes_changed:
        refresh_coef(recursive_fit_at(fit.slopes_address[0]))
    return True


def _learn_one(queue_address: int, x: Any, y: Any, w: Any) -> bool:
    """Queue a row if it has plain numbers under known keys and there is room, and say whether it did."""
    queue = _queue_at(queue_address)
    p = len(queue.keys)
    i = queue.n_queued[0]
    if i == len(queue.rows):
        return False
    row = queue.rows[i]
    if (
        read_dict(object_address(x), queue.keys, queue.types, queue.absent[0], row) != 0
        or not read_number(object_address(y), queue.types, row, p)
        or not read_number(object_address(w), queue.types, row, p + 1)
    ):
        return False
    queue.n_queued[0] = i + 1
    return True


def _predict_one(queue_address: int, x: Any) -> float:
    """Apply the queued rows, and predict at a dict.

    The result is NaN if the fit is stale, x is not a dict of plain numbers, or its leverage is high.
    """
    queue = _queue_at(queue_address)
    if not queue.fit_address[0]:
        return np.nan
    fit = _running_fit_at(queue.fit_address[0])
    if not _apply_queued(queue, fit):
        queue.fit_address[0] = 0
        return np.nan
    if not fit.updatable[0]:
        return np.nan
    query = queue.query
    if read_dict(object_address(x), queue.keys, queue.types, queue.absent[0], query) == NOT_PLAIN:
        return np.nan

    # The prediction is mean(y) + coef @ (x - mean(x)).
    slopes = recursive_fit_at(fit.slopes_address[0])
    p = len(queue.keys)
    inverse_weight = 1 / fit.weight[0]
    prediction = fit.sums[p] * inverse_weight
    squared_distance = 0.0
    for j in range(p):
        offset = 0.0  # an unusable value counts as its mean
        if abs(query[j]) <= LARGEST:
            offset = (query[j] - fit.origin[j]) - fit.sums[j] * inverse_weight
        queue.offsets[j] = offset
        prediction += slopes.coef[j] * offset
        squared_distance += slopes.leverage_weights[j] * offset * offset
    prediction += fit.origin[p]

    limit = fit.max_distance[0] * inverse_weight
    if squared_distance * slopes.eigenvalue_bound[0] <= limit:
        return prediction
    # The O(p) bound was not enough. Pay for the exact leverage, and for a better bound next time.
    tighten_eigenvalue_bound(slopes)
    if leverage_one(slopes, queue.offsets) <= limit or _is_among(query, fit.learnt_points):
        return prediction
    return np.nan
