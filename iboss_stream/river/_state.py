"""All that the river model asks of a model's `State`.

The other modules hold a state, and read its `n`, `columns` and `skips`. Everything else is done here.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from iboss_stream import Selector
from iboss_stream._api.base import wrap_state
from iboss_stream._data.batch import Batch, Columns
from iboss_stream._data.cells import Seconds
from iboss_stream._data.choice import without_strays
from iboss_stream._options import check_integer
from iboss_stream._sketch.sketch import Sketch
from iboss_stream._state import saved
from iboss_stream._state.grouped_store import MAX_BYTES, GroupedStore
from iboss_stream._state.grouping import Grouping
from iboss_stream._state.options import Options
from iboss_stream._state.state import State
from iboss_stream._state.store import SingleStore, Store
from iboss_stream._state.subsets import latest_start, window_state
from iboss_stream._windows.windows import RowWindows

# The panes in a window. Forgetting one costs a merge of the others and a refit, so there are only a few.
_PANES = 4


class RefitInputs(NamedTuple):
    """What a refit needs to know of the rows to fit. The sketch is the state's own, and must not change."""

    sketch: Sketch
    fits_all_rows: bool
    # The next row's identity
    stream: int
    position: int
    tie_salt: int
    rows_until_stale: float  # how many more rows a running fit can take without another look at the state


def new(options: Options, window: int | None) -> State:
    """A state with no rows and no features."""
    store: Store = SingleStore()
    if window is not None:
        step = check_integer("window", window, _PANES) // _PANES
        store = GroupedStore(Grouping(), RowWindows(size=_PANES * step, step=step, keep=0), MAX_BYTES)
    return State(options, store, times=()).with_features((), grow=True)


def update(state: State, batch: Batch, threads: int | None) -> State:
    """The state after a batch. The one that was given must not be used again."""
    return state.update(batch, threads)[0]


def with_features(
    state: State, features: tuple[str, ...], times: Sequence[str], dates: Sequence[str], options: Options
) -> State:
    """The state on other features. `times` are the new columns that hold times, and `dates` some of those.

    If there are no rows yet, k and the sample's size are settled anew from `options`.
    """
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
    return _resized(mine, features, k, sample_size).merged(_resized(theirs, features, k, sample_size))


def copy(state: State) -> State:
    return state.copy()


def dump(state: State) -> Any:
    return saved.dump(state)


def restore(dumped: Any) -> State:
    return saved.restore(dumped, "the pickle")


def to_selector(state: State, *, shared: bool) -> Selector:
    """The fitted rows as a selector. If it is `shared`, it is only good until the next update."""
    fitted = _fitted(state)
    return wrap_state(Selector, fitted if shared else fitted.copy())


def date_columns(state: State) -> tuple[str, ...]:
    return state.dates


def may_be_stray(state: State, name: str, number: float) -> bool:
    """Whether a value is a time among numbers or a number among dates, so that `mark_strays` must see it."""
    if isinstance(number, Seconds):
        return state.times is not None and name not in state.times
    return name in state.dates


def mark_strays(state: State, batch: Batch, columns: Columns) -> Batch:
    """The batch with a fault, and NaN, for each value that is of the wrong kind for its column."""
    return without_strays(batch, columns, state.times, state.dates)


def fitted_sketch(state: State) -> Sketch:
    """Of the rows that predictions come from."""
    sketch = _fitted(state).store.sketch
    assert sketch is not None
    return sketch


def refit_inputs(state: State) -> RefitInputs:
    fitted = _fitted(state)
    sketch = fitted.store.sketch
    assert sketch is not None
    if fitted.own is None:
        # A stream gets its salt from its first row, so only the state can take that row.
        stream = tie_salt = 0
        rows_until_stale = 0.0
    else:
        stream = fitted.own
        tie_salt = fitted.salts[0, stream]
        rows_until_stale = _rows_until_window_moves(state)
    return RefitInputs(sketch, fitted.options.full, stream, fitted.position, tie_salt, rows_until_stale)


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


def _windows(state: State) -> RowWindows | None:
    return state.store.windows if isinstance(state.store, GroupedStore) else None


def _fitted(state: State) -> State[SingleStore]:
    """The state of the rows that predictions come from: those of the latest window, or else all."""
    return window_state(state, latest_start(state) or 0) if _windows(state) else state


def _rows_until_window_moves(state: State) -> float:
    windows = _windows(state)
    if windows is None:
        return math.inf
    until_window_is_full = windows.size - state.n
    until_pane_is_full = -state.n % windows.step
    return max(until_window_is_full, until_pane_is_full)
