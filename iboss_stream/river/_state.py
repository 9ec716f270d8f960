"""All that the river model knows of a `State`'s store and sketch."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from iboss_stream._batches.choice import HEAD_ROWS, census, holds_dates, holds_times
from iboss_stream._batches.column import NumberColumn
from iboss_stream._options import check_integer
from iboss_stream._sketch.crossproducts import CrossProducts
from iboss_stream._sketch.kernels.heaps import Heaps, copy_heaps
from iboss_stream._sketch.kernels.pinned import Pinned
from iboss_stream._state.grouped_store import MAX_BYTES, GroupedStore
from iboss_stream._state.grouping import Grouping
from iboss_stream._state.merging import merged
from iboss_stream._state.options import Options
from iboss_stream._state.state import State
from iboss_stream._state.store import SingleStore, Store
from iboss_stream._state.subsets import latest_start, window_state
from iboss_stream._windows.windows import RowWindows

# The panes in a window. Forgetting one costs a merge of the others and a refit, so there are only a few.
_PANES = 4
# A running fit gives each row more weight than the last. So many doublings cost its variances six digits.
_HALF_LIVES_BETWEEN_REFITS = 20


class FittedRows(NamedTuple):
    """What predictions come from: the subdata, unless there is a `total` and no `cascade`."""

    n: int
    rows: np.ndarray
    """The subdata, with the response last. With a half-life, the latest rows stand in for it."""
    weights: np.ndarray
    rows_to_go: float
    """How many more a running fit can take without another look at the state."""
    total: CrossProducts | None = None
    """Of all rows. None while the subdata holds them all."""
    cascade: Pinned[Heaps] | None = None
    """A copy of the state's, with which to go on selecting. None while all rows are fitted."""
    next_row: tuple[int, int, int] = (0, 0, 0)
    """Its stream, position and salt, by which the cascade breaks ties."""
    growth: float = 1.0
    """How many times as much a row counts as the one before it."""

    def effective(self, n: int) -> float:
        """Kish's (sum of decays)^2 / (sum of their squares) for n rows. Both are geometric series."""
        rate = math.log(self.growth) / 2
        return math.tanh(n * rate) / math.tanh(rate) if rate else n

    def latest_decay(self, n: int) -> float:
        """That of the last of n rows whose decays add up to their effective number, as a state's do."""
        return float((1 + 1 / self.growth) / (1 + self.growth**-n))


def new(options: Options, window: int | None) -> State:
    """A state with no rows and no features."""
    store: Store = SingleStore()
    if window is not None:
        step = check_integer("window", window, _PANES) // _PANES
        store = GroupedStore(Grouping(), RowWindows(size=_PANES * step, step=step, keep=0), MAX_BYTES)
    return State(options, store, times=()).with_features((), grow=True)


def with_features(
    state: State, features: tuple[str, ...], new_columns: Mapping[str, NumberColumn], options: Options
) -> State:
    """The state on other features. The first values of `new_columns` tell which of them hold times.

    If there are no rows yet, k and the sample's size are settled anew from `options`.
    """
    counts = {
        name: census(NumberColumn(column.values[:HEAD_ROWS], (), column.timed[:HEAD_ROWS]))
        for name, column in new_columns.items()
        if column.timed is not None
    }
    times = [name for name in counts if holds_times(counts[name])]
    dates = [name for name in counts if holds_dates(counts[name])]
    remaining = {*features, state.options.target}
    all_times = None if state.times is None else (*filter(remaining.__contains__, state.times), *times)
    state = replace(state, times=all_times, dates=(*filter(remaining.__contains__, state.dates), *dates))
    sizes = state.options if state.n else options
    return _resized(state, features, sizes.k, sizes.sample_size)


def merge(mine: State, theirs: State, their_features: tuple[str, ...], features: tuple[str, ...]) -> State:
    """The rows of both states, on `features`. `their_features` are our names for the columns of `theirs`."""
    theirs = _renamed(theirs, their_features)
    # The sizes depend on the first row's features, so they may differ. Those of an empty state mean nothing.
    settled = [state.options for state in (mine, theirs) if state.n] or [mine.options]
    k = max(options.k or 0 for options in settled)
    sample_size = min(options.sample_size or 0 for options in settled)
    return merged(_resized(mine, features, k, sample_size), _resized(theirs, features, k, sample_size))


def fitted(state: State) -> State[SingleStore]:
    """The state of the rows that predictions come from: those of the latest window, or else all."""
    return window_state(state, latest_start(state) or 0) if isinstance(state.store, GroupedStore) else state


def fitted_rows(state: State, recent: np.ndarray | None = None) -> FittedRows:
    """`recent` are the latest rows of a model with a half-life."""
    latest = fitted(state)
    sketch = latest.store.sketch
    assert sketch is not None
    if recent is not None:
        half_life = sketch.config.half_life
        total = sketch.total() if sketch.n else None
        span = _HALF_LIVES_BETWEEN_REFITS * half_life
        return FittedRows(sketch.n, recent, np.ones(len(recent)), span, total, growth=2 ** (1 / half_life))
    subdata = sketch.subdata()
    # A stream gets its salt from its first row, so only the state can take that row.
    rows_to_go = 0 if latest.own is None else _rows_until_window_moves(state)
    found = FittedRows(sketch.n, subdata.rows, subdata.weights, rows_to_go)
    holds_every_row = len(subdata.rows) == sketch.n
    if latest.options.full:  # rows give twice the digits that cross-products do
        return found if holds_every_row else found._replace(total=sketch.total())
    if holds_every_row and sketch.n < sketch.config.k:
        return found._replace(rows_to_go=min(rows_to_go, sketch.config.k - sketch.n))
    stream = latest.own or 0
    next_row = (stream, latest.position, latest.salts[0, stream])
    return found._replace(total=sketch.total(), cascade=Pinned(copy_heaps(sketch.cascade)), next_row=next_row)


def _resized(state: State, features: tuple[str, ...], k: int | None, sample_size: int | None) -> State:
    options = replace(state.options, k=k, sample_size=sample_size)
    return replace(state, options=options).with_features(features, grow=True)


def _renamed(state: State, features: tuple[str, ...]) -> State:
    """With other names for the same features."""
    options = replace(state.options, features=features)
    names = dict(zip(state.options.features or (), features, strict=True))
    times = state.times and tuple(names.get(name, name) for name in state.times)
    dates = tuple(names.get(name, name) for name in state.dates)
    return replace(state, options=options, design=options.design(), times=times, dates=dates)


def _rows_until_window_moves(state: State) -> float:
    windows = state.store.windows if isinstance(state.store, GroupedStore) else None
    if windows is None:
        return math.inf
    until_window_is_full = windows.size - state.n
    until_pane_is_full = -state.n % windows.step
    return max(until_window_is_full, until_pane_is_full)
