"""A model's state, the rows that are queued for it, and a running fit of both. It is for one thread."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np

from iboss_stream._atomic import uninterrupted
from iboss_stream._data.batch import Batch, Columns
from iboss_stream._data.choice import HEAD_ROWS, census, holds_dates, holds_times
from iboss_stream._data.column import Fault, NumberColumn
from iboss_stream._sketch.kernels.pinned import Pinned
from iboss_stream._state.options import Options
from iboss_stream._state.state import State
from iboss_stream.river import _kernels, _state
from iboss_stream.river._predictor import RunningPredictor
from iboss_stream.river._refit import PinnedFit, refit

# If more rows than this were learnt with no prediction, the running fit is not worth keeping up to date.
_MAX_UNAPPLIED_ROWS = 256


class _CheckedDict(dict[Hashable, float]):
    """Features that are known to hold no stray."""


class Learner:
    """Learns on a fixed set of features. A new feature, or a merge, makes a new learner.

    `keys` are the dict keys of the state's features, and `absent` is the value of one that a dict lacks.
    """

    def __init__(self, state: State, keys: Iterable[Hashable], absent: float) -> None:
        self.keys = tuple(keys)  # the queue holds their addresses
        self._state = state
        self._absent = absent
        # Among dates even a plain number may be a stray, so the kernels then take only checked dicts.
        self._dict_type = _CheckedDict if _state.date_columns(state) else dict
        self._queue = _kernels.new_queue(self.keys, absent, self._dict_type)
        self._pinned_queue = Pinned(self._queue)
        # As partial functions, the kernels cost a row no call of Python code.
        learn_one, predict_one = _kernels.entry_points()
        self.enqueue: Callable[[Any, Any, Any], bool] = partial(learn_one, self._pinned_queue.address)
        """As `learn_one`, but it also refuses a row if the queue is full."""
        self.predict_one: Callable[[Any], float] = partial(predict_one, self._pinned_queue.address)
        """The prediction at a dict of plain numbers, or NaN if `predictor` has to be asked."""
        self._fit: PinnedFit | None = None

    def __deepcopy__(self, memo: dict[int, Any]) -> Learner:
        # Copying each attribute would leave the copy with the addresses of this learner's arrays.
        return Learner(_state.copy(self.flush()), copy.deepcopy(self.keys, memo), self._absent)

    def with_features(
        self, names: Mapping[Hashable, str], new_columns: Mapping[str, NumberColumn], options: Options
    ) -> Learner:
        """A learner on the features in `names`. The first values of `new_columns` tell which hold times."""
        counts = {
            name: census(NumberColumn(values[:HEAD_ROWS], (), timed[:HEAD_ROWS]))
            for name, (values, _, timed, _) in new_columns.items()
            if timed is not None
        }
        times = [name for name in counts if holds_times(counts[name])]
        dates = [name for name in counts if holds_dates(counts[name])]
        state = _state.with_features(self.flush(), tuple(names.values()), times, dates, options)
        return Learner(state, names, self._absent)

    def expired_keys(self) -> set[Hashable]:
        """The keys that are 0 in every row of the window."""
        # The subdata holds each column's extremes.
        is_zero = ~_state.fitted_sketch(self.flush()).subdata().rows[:, :-1].any(axis=0)
        return {self.keys[j] for j in np.flatnonzero(is_zero)}

    def merged(self, other: Learner, names: Mapping[Hashable, str]) -> Learner:
        """A learner with the rows of both. `names` has the keys of both."""
        their_features = tuple(names[key] for key in other.keys)
        state = _state.merge(self.flush(), other.flush(), their_features, tuple(names.values()))
        return Learner(state, names, self._absent)

    @cached_property
    def columns(self) -> Columns:
        return self._state.columns

    @property
    def is_empty(self) -> bool:
        # The first test usually spares a flush.
        return not self._state.n and not self.flush().n

    def may_be_stray(self, name: str, number: float) -> bool:
        """Whether a value is not of its column's usual kind, so that `mark_strays` must see it."""
        return _state.may_be_stray(self._state, name, number)

    def mark_strays(self, batch: Batch, columns: Columns) -> Batch:
        return _state.mark_strays(self._state, batch, columns)

    def plain_dict(self, numbers: Iterable[float]) -> dict[Hashable, float]:
        """A dict that the kernels are sure to read, from one value for each feature. None may be a stray."""
        return self._dict_type(zip(self.keys, map(float, numbers), strict=True))

    def plain_row(self, x: Any) -> np.ndarray | None:
        """The features in order, if x is a dict with a float for each, and none can be a stray."""
        if type(x) is not self._dict_type:
            return None
        values = list(map(x.get, self.keys))
        if set(map(type, values)) != {float}:
            return None
        return np.array(values)

    def learn_one(self, x: Any, y: Any, w: Any) -> bool:
        """Learn a row if it is a dict of plain numbers under known keys, and say whether it was."""
        if self._queue.n_queued[0] == len(self._queue.rows):
            self.flush()
        return self.enqueue(x, y, w)

    def skip_one(self, fault: Fault) -> None:
        """Count one row as unusable."""
        X = np.full((1, len(self.keys)), np.nan)
        y = np.full(1, np.nan)
        self.update(Batch(1, self.columns.features or (), X, y, faults=[fault]))

    def update(self, batch: Batch) -> None:
        """Update the state with a batch. This bypasses the running fit, which becomes stale."""
        state = self.flush()
        with uninterrupted():
            self._state = _state.update(state, batch, threads=None)
            self._mark_stale()

    def flush(self) -> State:
        """Update the state with the queued rows, and return it. The caller must not change it."""
        queue = self._queue
        size = int(queue.n_queued[0])
        if not size:
            return self._state
        # This is the running fit's last chance to see these rows.
        if size - queue.n_applied[0] > _MAX_UNAPPLIED_ROWS:
            self._mark_stale()
        self._apply_queued()

        rows = queue.rows[:size]
        weights = None if (rows[:, -1] == 1).all() else rows[:, -1]
        # Strays never enter the queue, so every value in a column of dates is a date.
        timed = dict.fromkeys(_state.date_columns(self._state), np.full(size, True))
        features = self.columns.features or ()
        batch = Batch(size, features, rows[:, :-2], rows[:, -2], weight=weights, timed=timed)
        with uninterrupted():
            self._state = _state.update(self._state, batch, threads=1)
            queue.n_queued[0] = 0
            queue.n_applied[0] = 0
        return self._state

    def predictor(self) -> RunningPredictor:
        """The fit of every row so far. It is good until the next row is learnt."""
        queue = self._queue
        if queue.n_applied[0] < queue.n_queued[0]:
            self._apply_queued()
        if self._fit is None or not queue.fit_address[0]:
            self._fit = refit(_state.refit_inputs(self.flush()))
            queue.fit_address[0] = self._fit.running.address
        return RunningPredictor(self._fit, self.flush)

    def _apply_queued(self) -> None:
        """Bring the running fit up to date, or find it stale. The kernel does so before it looks at x."""
        self.predict_one(None)

    def _mark_stale(self) -> None:
        self._queue.fit_address[0] = 0
