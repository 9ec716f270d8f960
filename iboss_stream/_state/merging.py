"""Two states as one, unless their options differ or some rows would count twice."""

from __future__ import annotations

import copy

import numpy as np

from iboss_stream._design.terms import FormulaDesign
from iboss_stream._errors import MergeError, OptionError, listing
from iboss_stream._sketch.fading import CANNOT_MERGE
from iboss_stream._state.state import State
from iboss_stream._state.streams import hashes_of, merge_streams, order_of
from iboss_stream._windows.date_orders import merged_orders


def merged(mine: State, other: State, siblings: bool = False) -> State:
    """The state with the rows of both, which takes the place of `mine`. The merge changes neither.

    `siblings` are parts of one collection, so they differ even if their contents are equal.
    """
    mine.store.check_merge(other.store, bool(mine.streams and other.streams))
    options = mine.options.merged(other.options)
    if options.half_life and not options.is_timed and mine.n and other.n:
        raise MergeError(CANNOT_MERGE)
    # Tasks share out a file, and so do the groups and windows of one model.
    are_parts = siblings or all(any(each.split for each in side.streams) for side in (other, mine))
    if not are_parts and mine.files.overlaps(other.files):
        ours, theirs = (set(side.file_names) for side in (mine, other))
        raise MergeError(
            f"cannot merge: both have read a file among {listing(sorted(ours & theirs or theirs))}, "
            "and its rows would count twice"
        )
    hashes = np.vstack([mine.hashes, hashes_of(mine.streams[len(mine.hashes) :])])
    if mine.own is not None:  # it may have had more rows
        hashes[mine.own] = hashes_of([mine.streams[mine.own]])
    suspects = np.nonzero(np.isin(hashes, hashes_of(other.streams)))[0].tolist()
    streams, numbers = merge_streams(
        mine.streams, other.streams, mine.store.retained_ids, other.store.retained_ids, siblings, suspects
    )

    draft = mine.with_remarks(other.notes, other.left_out)
    draft.options = options
    draft.streams = streams
    draft.hashes = hashes
    draft.salts = np.hstack([mine.salts, other.salts[:, numbers >= len(mine.streams)]])
    draft.skips = mine.skips.plus(other.skips.tallies)
    draft.filtered = mine.filtered + other.filtered
    draft.date_orders = merged_orders(mine.date_orders, other.date_orders)
    if mine.time_reader and other.time_reader:
        draft.time_reader = mine.time_reader.merged(other.time_reader)
    draft.files = mine.files.merged(other.files)
    draft.orders = other.orders | mine.orders
    draft.label_facts = mine.label_facts.merged(other.label_facts)
    if mine.name is not None and mine.own is None:  # the other may have been the first to see our stream
        draft.own = next((at for at in numbers.tolist() if streams[at].name == mine.name), None)
    if other.times is not None:
        draft.times = tuple(dict.fromkeys((*(mine.times or ()), *other.times)))
        draft.dates = tuple(dict.fromkeys((*mine.dates, *other.dates)))

    keeps_its_sketches = mine.n and options.refine == mine.options.refine
    draft.store = mine.store.copy_to_merge(other.store)
    if not keeps_its_sketches and (mine.design or other.design):
        draft.set_design(options.design(mine.design.levels if mine.design else None))
    draft = _with_levels_of(draft, other)
    other = _with_levels_of(other, draft)
    order = order_of(mine.streams, other.streams)
    draft.store = draft.store.merge(other.store, draft.salts, numbers, order)
    draft.level_names = mine.level_names.merged(other.level_names)
    return draft


def _with_levels_of(state: State, other: State) -> State:
    """With a column of zeros for each level that only the other has found."""
    design = state.design
    if not (isinstance(design, FormulaDesign) and other.design):
        return state
    draft = copy.copy(state)
    if lacking := design.levels_lacking(other.design):
        try:
            draft.set_design(design.with_levels(lacking))
        except OptionError as error:
            raise MergeError(f"cannot merge: with the levels of both, {error}") from None
    return draft
