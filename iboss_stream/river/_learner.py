"""A model's state, the rows that are queued for it, and a running fit of both. It is for one thread."""

from __future__ import annotations

import copy
import math
import struct
from collections.abc import Hashable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from iboss_stream._atomic import Integrity, uninterrupted
from iboss_stream._batches.batch import Batch
from iboss_stream._batches.column import Fault
from iboss_stream._batches.records import getter
from iboss_stream._sketch.kernels.heaps import LARGEST
from iboss_stream._state.state import State
from iboss_stream._state.updating import updated
from iboss_stream.river import _state
from iboss_stream.river._predictor import Predictor
from iboss_stream.river._running import compiled_predict

# The queue takes about 1 MB. It is long enough to spread the fixed cost of a batch over many rows.
_QUEUE_CELLS = 2**17
_MIN_QUEUE_ROWS = 256
_MAX_QUEUE_ROWS = 8192
# If more rows than this were learnt with no prediction, the running fit is not worth keeping up to date.
_MAX_UNAPPLIED_ROWS = 256
# About as many rows count under a half-life as three of them hold.
_RECENT_HALF_LIVES = 3
_MAX_RECENT_ROWS = 1000
# What plain numbers add up to. Packing alone would take a NumPy time for its count of ticks.
_PLAIN_SUMS = frozenset({float, np.float64, np.float32})
_NOT_PLAIN = (KeyError, TypeError, ValueError, OverflowError)


class Learner:
    """Learns on a fixed set of features. A new feature, or a merge, makes a new learner.

    It holds one row's features at a time, to `learn` or to `predict` at.

    `keys` are the dict keys of the state's features, and `absent` is the value of one that a dict lacks.

    A state with a half-life keeps no rows. So `recent` holds the latest, with the response last, to show
    the columns' ranges and how often rows repeat. Features that they lack were 0.
    """

    def __init__(
        self, state: State, keys: Sequence[Hashable], absent: float, recent: np.ndarray | None = None
    ) -> None:
        self.state = state
        """It lacks the queued rows, which `flush` adds."""
        self._integrity = Integrity()
        self.columns = state.columns
        self.names = dict(zip(keys, self.columns.features or (), strict=True))
        """Each key's column, in the order of the columns."""
        self._absent = absent
        self._absent_row = dict.fromkeys(keys, absent)
        self._p = p = len(keys)
        self._pick = getter(keys)
        self.recent = None if recent is None else np.insert(recent, [-1] * (p + 1 - recent.shape[1]), 0, 1)
        # Among dates even a plain number may be a stray, so every value must then be checked.
        self._plain_sums = frozenset() if state.dates else _PLAIN_SUMS

        # Packing is Python's quickest way from numbers to an array.
        self._features = bytearray(8 * p)
        self._pack_features = partial(struct.Struct(f"{p}d").pack_into, self._features, 0)
        self._packed: Sequence[float] | None = None  # the values in `_features`, if they cannot change

        self._capacity = min(max(_QUEUE_CELLS // (p + 2), _MIN_QUEUE_ROWS), _MAX_QUEUE_ROWS)
        self._queue = np.empty((self._capacity, p + 2))
        self._n_queued = 0
        self._row_bytes = 8 * (p + 2)
        self._pack_row = partial(struct.Struct(f"{8 * p}s2d").pack_into, self._queue.data)

        self._predict = compiled_predict()
        self._predictor: Predictor | None = None
        self._address = 0  # of the predictor's running fit, or 0 if there is none

    def __deepcopy__(self, memo: dict[int, Any]) -> Learner:
        # Copying each attribute would leave the copy with the addresses of this learner's arrays.
        return Learner(self.flush().copy(), copy.deepcopy(list(self.names), memo), self._absent, self.recent)

    def read(self, x: Any, refuse_new_keys: bool) -> bool:
        """Hold a dict's features if they are plain numbers, and say whether they were."""
        try:
            if type(x) is not dict or len(x) != self._p:
                x = {**self._absent_row, **x}
                if refuse_new_keys and len(x) > self._p:
                    return False
            values = self._pick(x)
            if values == self._packed:  # as when a row is predicted, and then learnt
                return True
            kind = type(sum(values, 0.0))
        except _NOT_PLAIN:
            return False
        if kind not in self._plain_sums:
            return False
        self._pack_features(*values)
        self._packed = values if kind is float else None  # an array of no dimensions can change
        return True

    def hold(self, values: Iterable[float]) -> None:
        """Hold features that are known to have no stray."""
        self._packed = None
        self._pack_features(*values)

    def learn(self, y: Any, w: Any) -> bool:
        """Queue the row that is held, if its response and weight are plain numbers, and say so."""
        try:
            if type(0.0 + y + w) not in _PLAIN_SUMS:
                return False
        except _NOT_PLAIN:
            return False
        if self._n_queued == self._capacity:
            self.flush()
        self._pack_row(self._n_queued * self._row_bytes, self._features, y, w)
        self._n_queued += 1
        return True

    def predict(self) -> float:
        """At the row that is held."""
        prediction = self._predict(self._address, self._n_queued)
        if prediction == prediction:  # the quickest test that it is not NaN
            return prediction
        return float(self.predict_rows(np.frombuffer(self._features)[None])[0])

    def predict_rows(self, X: np.ndarray) -> np.ndarray:
        return self.predictor(X).predict_rows(X)

    def predictor(self, X: np.ndarray | None = None) -> Predictor:
        """The fit of every row so far, which can answer at the points X. It is good until the next row."""
        self._apply_queued()
        predictor = self._predictor
        if predictor is None or predictor.is_stale or (X is not None and not predictor.can_answer(X)):
            self._drop_predictor()
            fitted = _state.fitted_rows(self.flush(), self.recent)
            self._predictor = predictor = Predictor(fitted, self._queue, np.frombuffer(self._features))
            self._address = predictor.running.address
        return predictor

    def update(self, batch: Batch) -> None:
        """Update the state with a batch. This bypasses the running fit."""
        self._drop_predictor()
        state = self.flush()
        with uninterrupted():
            self.state, _ = updated(state, batch, threads=None, integrity=self._integrity)
            self._remember(batch)
            self._integrity.end()

    def skip(self, fault: Fault) -> None:
        """Count one row as unusable."""
        blank = np.full((1, self._p + 1), np.nan)
        self.update(Batch(1, self.columns.features or (), blank[:, :-1], blank[:, -1], faults=[fault]))

    def flush(self) -> State:
        """Update the state with the queued rows, and return it. The caller must not change it."""
        self._integrity.check()
        size = self._n_queued
        if not size:
            return self.state
        # This is the running fit's last chance to see these rows.
        if self._predictor and size - self._predictor.counters["n_applied"] > _MAX_UNAPPLIED_ROWS:
            self._drop_predictor()
        self._apply_queued()

        rows = self._queue[:size]
        weights = None if (rows[:, -1] == 1).all() else rows[:, -1]
        # Strays never enter the queue, so every value in a column of dates is a date.
        timed = dict.fromkeys(self.state.dates, np.full(size, True))
        features = self.columns.features or ()
        batch = Batch(size, features, rows[:, :-2], rows[:, -2], weight=weights, timed=timed)
        with self._integrity.changing():
            # Unless the change ends, a prediction finds no running fit, and comes here for a new one.
            predictor, address = self._predictor, self._address
            self._drop_predictor()
            self.state, _ = updated(self.state, batch, threads=1, accepted=True)
            self._remember(batch)
            self._n_queued = 0
            if predictor:
                predictor.counters["n_applied"] = 0
            self._predictor = predictor
            self._address = address
        return self.state

    def _remember(self, batch: Batch) -> None:
        if self.recent is not None:
            assert batch.y is not None
            rows = np.column_stack([batch.matrix(), batch.y])
            is_valid = (np.abs(rows) <= LARGEST).all(axis=1) & (batch.weight is None or batch.weight > 0)
            count = min(
                math.ceil(_RECENT_HALF_LIVES * float(self.state.options.half_life or 0)), _MAX_RECENT_ROWS
            )
            self.recent = np.vstack([self.recent, rows[is_valid][-count:]])[-count:]

    def _apply_queued(self) -> None:
        """Bring the running fit up to date, or find it stale. The kernel does so before it predicts."""
        self._predict(self._address, self._n_queued)

    def _drop_predictor(self) -> None:
        self._address = 0  # first, so that it never points to arrays that are gone
        self._predictor = None
