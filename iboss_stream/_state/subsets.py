"""The state of one group, of all groups together, or of one window, made from a grouped store."""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from iboss_stream._batches.batch import LIMITS
from iboss_stream._batches.skips import SkipCounts
from iboss_stream._design.terms import level_order
from iboss_stream._errors import NoDataError, option
from iboss_stream._sketch.products import Order
from iboss_stream._sketch.sketch import Sketch
from iboss_stream._state.active_groups import GroupState
from iboss_stream._state.group_table import GroupTable, KeyName
from iboss_stream._state.grouped_store import GroupedStore
from iboss_stream._state.grouping import Grouping
from iboss_stream._state.notes import no_data
from iboss_stream._state.state import State
from iboss_stream._state.store import SingleStore
from iboss_stream._windows.windows import WindowAssigner, Windows

GroupedState = State[GroupedStore[Any]]
WindowedState = State[GroupedStore[Windows]]
MergedRuns = dict[tuple[int, int], GroupTable]
"""By the first and the last of their panes that have rows."""

_RUN_PANES = 8


def with_windows(state: WindowedState, windows: Windows) -> WindowedState:
    """The state that takes this one's place. Panes that the windows have forgotten are dropped from both."""
    return replace(state, store=state.store.with_windows(windows))


def group_names(state: GroupedState) -> Collection[KeyName]:
    """Those of a state without windows. It costs no look into the groups."""
    return state.store.table.index.get(0, {})


def listed_groups(state: GroupedState) -> tuple[list[KeyName], list[GroupState], np.ndarray]:
    """Those of a state without windows, and the order of their keys. Their sketches may lack rows."""
    held = state.store.table.index.get(0, {})
    names = list(held)
    groups = list(held.values())
    cells = [cell for group in groups for cell in group.key]
    if set(map(type, cells)) == {int} and (numbers := np.array(cells)).dtype.kind in "iu":
        return names, groups, np.lexsort(numbers.reshape(len(groups), -1).T[::-1])  # ten times as fast
    order = sorted(range(len(names)), key=lambda at: sum(map(level_order, names[at]), ()))
    return names, groups, np.array(order, np.intp)


def some_groups(state: GroupedState, count: int) -> GroupedState:
    """The state of at most `count` groups, those that came first in the newest panes. It is not to be fed."""
    panes = state.store.table.panes
    names = list(itertools.islice((name for pane in sorted(panes)[::-1] for name in panes[pane]), count))
    table = GroupTable()
    table.index = {pane: {name: held[name] for name in held.keys() & names} for pane, held in panes.items()}
    return replace(state, store=replace(state.store, table=table))


def group_state(state: GroupedState, shared: State[SingleStore], name: KeyName) -> State[SingleStore]:
    """One of `group_names`, given the `shared_state`. It holds the group's own sketch, not a copy."""
    return _with_group(shared, state.store.table.current(0, name))


def group_key(state: GroupedState, name: KeyName) -> dict[str, Any] | None:
    """A group's cell in each column of keys, or None if no pane has that group."""
    found = (groups[name].key for groups in state.store.table.index.values() if name in groups)
    return next((dict(zip(state.store.grouping.by, key, strict=True)) for key in found), None)


def group_panes(state: WindowedState, name: KeyName) -> WindowedState:
    """The state of one group's panes alone, so that its windows cost no merge of the others."""
    table = GroupTable()
    for pane, groups in state.store.table.panes.items():
        if name in groups:
            table.add(pane, name, groups[name])
    return replace(state, store=replace(state.store, grouping=Grouping(), table=table))


def shared_state(state: GroupedState) -> State[SingleStore]:
    """What every group and window has in common, as a selector's state with no rows."""
    config = state.store.config
    lookalikes = state.store.table.lookalike_notes(state.store.grouping.by)
    notes = (*state.notes, *state.store.windows.notes(), *_unplaced_notes(state), *lookalikes)
    shared: State[Any] = replace(
        state,
        # Each has only some of a stream's rows, so two of them may be merged.
        streams=tuple(replace(stream, sparse=True, split=True) for stream in state.streams),
        notes=tuple(dict.fromkeys(notes)),
        skips=SkipCounts(),
        filtered=0,  # a filtered row belongs to no group or window
    )
    shared.store = SingleStore(config and Sketch(config))
    return shared


def _with_group(shared: State[SingleStore], group: GroupState) -> State[SingleStore]:
    return replace(shared, store=SingleStore(group.sketch), skips=group.skips)


def total_state(state: GroupedState) -> State[SingleStore]:
    """All groups merged, which is the whole of each stream."""
    # In the order of their keys, which may be days, and which is the same after saving.
    names, _, order = listed_groups(state)
    held = state.store.table.panes.get(0, {})  # with the rows that were waiting
    merged = _merge_groups(state, (((), held[names[at]]) for at in order), Order.UNKNOWN)
    total = _only_group(shared_state(state), merged)
    return replace(
        total, streams=state.streams, notes=state.notes, skips=state.skips, filtered=state.filtered
    )


def window_state(state: WindowedState, start: int, runs: MergedRuns | None = None) -> State[Any]:
    """The window whose first pane is `start`: a grouped state if there are keys, else a selector's.

    `runs` carries merged panes from one window of a state to the next.
    """
    store = state.store
    panes = store.table.panes
    inside = range(start, start + store.windows.panes)
    held = sorted(panes.keys() & inside if len(inside) < len(panes) else filter(inside.__contains__, panes))
    runs = {} if runs is None else runs
    for passed in [(first, last) for first, last in runs if first not in inside or last not in inside]:
        del runs[passed]
    longest = _RUN_PANES ** int(math.log(len(inside), _RUN_PANES))
    table = _merge_groups(state, _in_time_order(state, held, inside, longest, runs), Order.AFTER)
    shared: State[Any] = shared_state(state)
    if not store.grouping.by:
        return _only_group(shared, table)
    groups = [group for _, _, group in table]
    used = sum(group.sketch.n for group in groups)
    return replace(
        shared,
        store=GroupedStore(store.grouping, WindowAssigner(), store.max_bytes, store.config, table, used),
        skips=SkipCounts().plus(tally for group in groups for tally in group.skips.tallies),
    )


def _in_time_order(
    state: WindowedState, held: list[int], inside: range, length: int, runs: MergedRuns
) -> Iterator[tuple[KeyName, GroupState]]:
    """The groups of some of a window's panes. Each aligned run of `length` that lies inside comes as one.

    Overlapping windows share those runs, so the next costs a few merges and not one for each pane.
    """
    for number, members in itertools.groupby(held, lambda pane: pane // length):
        panes = list(members)
        ends = panes[0], panes[-1]
        shorter = _in_time_order(state, panes, inside, length // _RUN_PANES, runs)
        if len(panes) == 1:
            yield from state.store.table.panes[panes[0]].items()
        elif number * length in inside and (number + 1) * length <= inside.stop:
            if ends not in runs:
                runs[ends] = _merge_groups(state, shorter, Order.AFTER)
            yield from ((name, group) for _, name, group in runs[ends])
        else:
            yield from shorter


def window_sizes(
    state: WindowedState, first: int | None = None, last: int | None = None
) -> Iterator[tuple[int, int]]:
    """The first pane and the rows of each whole window that has any, from `first` to `last` if given."""
    length = state.store.windows.panes
    floor = max((pane for pane in (first, state.store.windows.first_start) if pane is not None), default=None)
    sizes = _pane_sizes(state, floor, None if last is None else last + length)
    panes = list(sizes)
    rows_before = [0, *itertools.accumulate(sizes.values())]
    for pane in panes:
        # The windows that hold this pane and no earlier one that has rows.
        earliest = pane - length + 1 if floor is None else max(pane - length + 1, floor)
        latest = pane if last is None else min(pane, last)
        for start in range(earliest, latest + 1):
            before_start = rows_before[bisect.bisect_left(panes, start)]
            before_end = rows_before[bisect.bisect_left(panes, start + length)]
            yield start, before_end - before_start
        floor = pane + 1


def no_window(state: WindowedState) -> NoDataError:
    """The error for a state in which no window has a row."""
    advice = state.store.windows.advice(state.store.unplaced)
    return no_data(replace(state, notes=(*advice, *state.notes)))


def latest_start(state: WindowedState) -> int | None:
    """The first pane of the latest window, or None if no window has a row."""
    windows = state.store.windows
    sizes = _pane_sizes(state)
    if not sizes:
        return None
    start = windows.newest_pane(sizes) - windows.panes + 1
    return start if windows.first_start is None else max(start, windows.first_start)


def _pane_sizes(state: WindowedState, start: int | None = None, stop: int | None = None) -> dict[int, int]:
    """The rows of each pane that has any, in order, within [start, stop) if those are given."""
    panes = state.store.table.panes
    is_narrow = start is not None and stop is not None and stop - start < len(panes)
    sizes = {}
    for pane in range(start or 0, stop or 0) if is_narrow else sorted(panes):
        wanted = (start is None or pane >= start) and (stop is None or pane < stop)
        if wanted and (rows := sum(group.sketch.n for group in panes.get(pane, {}).values())):
            sizes[pane] = rows
    return sizes


def _merge_groups(
    state: GroupedState, groups: Iterable[tuple[KeyName, GroupState]], order: Order
) -> GroupTable:
    """A new table of one pane, in which groups of the same name are merged."""
    table = GroupTable()
    for name, group in groups:
        assert state.store.config
        table.merge(0, name, group, state.store.config, state.salts, order)
    return table


def _only_group(shared: State[SingleStore], table: GroupTable) -> State[SingleStore]:
    return next((_with_group(shared, group) for _, _, group in table), shared)


def _unplaced_notes(state: GroupedState) -> tuple[str, ...]:
    """What every group and window should say of the rows that none of them got."""
    unplaced = state.store.unplaced
    other_rows = state.n + state.skips.total - unplaced.total
    sentences = [state.describe(unplaced, other_rows), "They are counted over the whole stream."]
    if sentences[0] is None:
        return ()
    if limits := [option(LIMITS[reason]) for reason in unplaced.by_reason() if reason in LIMITS]:
        sentences.append(f"To keep them, raise {' and '.join(limits)}.")
    sentences += state.store.windows.advice(unplaced)
    return (" ".join(filter(None, sentences)),)
