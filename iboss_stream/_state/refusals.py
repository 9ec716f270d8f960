"""What refuses a batch. Sketches change in place, so all of it comes before the first row reaches one."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from iboss_stream._batches.batch import LATE, LIMITS, TOO_MANY_CELLS, Batch
from iboss_stream._batches.column import Fault
from iboss_stream._batches.losses import DIRT
from iboss_stream._batches.skips import describe_first
from iboss_stream._design.design_batch import DesignBatch
from iboss_stream._errors import InputError, LimitError, OptionError, listing, option
from iboss_stream._sketch.waiting import invalid_rows
from iboss_stream._state.state import State

_CHUNK_ROWS = 2**15


def check_batch(state: State, batch: Batch) -> None:
    """Refuse a batch that does not suit a draft, which also learns the default name of its target."""
    if state.design is None or batch.features != state.design.wanted.features or batch.y is None:
        raise InputError(f"the batch holds {listing(batch.features)}, not this selector's columns")
    if state.options.target is None and state.options.formula is None:
        default = state.design.response
        if default in batch.features:
            raise OptionError(f"{default!r} is a feature and also the default target; name the target")
        state.options = replace(state.options, target=default)
    if batch.position is not None and (first := int(np.ravel(batch.position)[0])) < state.position:
        raise InputError(
            f"position {first:,} is behind this stream, whose next is {state.position:,}; "
            "rows would count twice"
        )


def may_lose_much(state: State, batch: Batch) -> bool:
    """Whether it is worth a pass over the batch to count its faults beforehand."""
    if state.options.on_invalid != "auto" or batch.unattended:
        return False
    may_lose_half = bool(state.chosen) and state.skips.total + batch.size > state.n
    return may_lose_half or any(fault.reason in DIRT for fault in batch.faults)


def refuse_losses(state: State, pieces: Iterable[DesignBatch], judged: bool) -> None:
    """With on_invalid="raise", any skipped row. Of a `judged` batch, what would fail `check_losses`."""
    is_strict = state.options.on_invalid == "raise"
    if not (is_strict or judged):
        return
    skips = state.skips
    size = 0
    store = state.store
    chunks = (
        each.cut(at, at + _CHUNK_ROWS) for each in pieces for at in range(0, each.batch.size, _CHUNK_ROWS)
    )
    for rows in chunks:
        rejected = store.unplaceable(rows)
        if is_strict and store.kind == "windowed":  # only the clock can tell which rows are late
            store, unplaced = store.rehearse(rows, state.salts)
            rejected += [fault for fault in unplaced if fault.reason == LATE]
        faults = rows.explain(_suspects(rows, rejected), rejected)
        if faults and is_strict:
            raise InputError(describe_first(faults, rows.locate))
        skips = skips.with_faults(faults, rows.locate)
        size += rows.batch.size
    state.check_losses(skips, size)


def _suspects(rows: DesignBatch, rejected: list[Fault]) -> np.ndarray:
    """The rows that may have a fault. A few are all looked at, so that a small run compiles nothing."""
    if rows.batch.size < _CHUNK_ROWS:
        return np.arange(rows.batch.size)
    known = (fault.rows for fault in (*rows.batch.faults, *rejected))
    return np.unique(np.concatenate([invalid_rows(rows.rows, rows.bounds), *known]))


def refuse_past_limit(state: State, batch: Batch, pieces: Iterable[DesignBatch]) -> None:
    """A batch that may reach a limit is rehearsed, on a store that takes no rows."""
    store = state.store
    text_bytes = state.level_names.nbytes
    if state.options.on_limit == "skip" or not store.may_overflow(text_bytes, batch):
        return
    for rows in pieces:
        store, faults = store.rehearse(replace(rows, text_bytes=text_bytes), state.salts)
        if past := [fault for fault in faults if fault.reason in (*LIMITS, TOO_MANY_CELLS)]:
            limit = LIMITS.get(past[0].reason)
            remedy = f"raise {option(limit)}" if limit else "absorb fewer levels or fit fewer features"
            if store.kind == "windowed" and limit == "max_memory":
                remedy += f", forget closed windows with {option('keep')}"
            raise LimitError(
                f"stopped by {describe_first(past[:1], rows.locate)}; {remedy}, or give "
                f"{option('on_limit', 'skip')} to leave out the rows that do not fit"
            )
