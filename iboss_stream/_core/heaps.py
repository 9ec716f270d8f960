"""A cascade of bounded heaps over a fixed pool of row slots.

Each heap holds the best rows among those that no earlier heap holds. It passes on the row it
rejects or the row it evicts, so after any offers, in any order, the heaps hold exactly the rows of
Algorithm 1. A cascade on no columns is one heap ordered by key alone: a uniform sample.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from iboss_stream._core.jit import inlined, inner, kernel
from iboss_stream._core.keys import LAST_KEY, row_key

KEY, STREAM, POSITION, ITEM = range(4)
USED, SPARE = range(2)
REJECTED, ADDED, SWAPPED = range(3)


class Heaps(NamedTuple):
    rows: np.ndarray  # (capacity + 1, p + 1): covariates, then the response; one slot is spare
    ids: np.ndarray  # (capacity + 1, 4): KEY, STREAM, POSITION, ITEM
    slot: np.ndarray  # all heaps end to end, each with its worst row first
    value: np.ndarray  # beside `slot`: sign * covariate, so that lower is better in every heap
    start: np.ndarray  # where each heap begins in `slot`, and where the last one ends
    size: np.ndarray
    column: np.ndarray
    sign: np.ndarray  # 1 keeps the lowest values, -1 the highest, 0 ignores them
    worst: np.ndarray  # each heap's worst value, or infinity while it has room
    ties: np.ndarray  # how many offers have equalled that value since it became the worst
    tally: np.ndarray  # USED slots, and the SPARE one in which the next row is offered


def new_heaps(capacity: int, width: int, columns: Sequence[int]) -> Heaps:
    column = np.repeat(np.array(columns, dtype=np.int64), 2) if len(columns) else np.zeros(1, np.int64)
    sign = np.tile([1.0, -1.0], len(columns)) if len(columns) else np.zeros(1)
    share, extra = divmod(capacity, len(column))
    heap = np.arange(len(column) + 1, dtype=np.int64)
    return Heaps(
        rows=np.zeros((capacity + 1, width)),
        ids=np.zeros((capacity + 1, 4), np.int64),
        slot=np.zeros(capacity, np.int64),
        value=np.zeros(capacity),
        start=heap * share + np.minimum(heap, extra),
        size=np.zeros(len(column), np.int64),
        column=column,
        sign=sign,
        worst=np.full(len(column), np.inf if capacity else -np.inf),
        ties=np.zeros(len(column), np.int64),
        tally=np.zeros(2, np.int64),
    )


def copy_heaps(heaps: Heaps) -> Heaps:
    """Slots that were never used are left untouched, so a large, nearly empty cascade stays cheap."""
    rows, touched = np.zeros(heaps.rows.shape), heaps.tally[USED] + 1
    rows[:touched] = heaps.rows[:touched]
    return Heaps(rows, *(array.copy() for array in heaps[1:]))


class Held(NamedTuple):
    """Rows copied out of a cascade, in order of identity, so that the layout of the heaps never shows."""

    rows: np.ndarray
    ids: np.ndarray  # stream, position, item
    heap: np.ndarray


def held(heaps: Heaps, since: tuple[int, int] | None = None) -> Held:
    """All rows, or only those of a stream from a position on."""
    heap = np.repeat(np.arange(len(heaps.size)), heaps.size)
    before = np.cumsum(heaps.size) - heaps.size
    slots = heaps.slot[heaps.start[heap] + np.arange(len(heap)) - before[heap]]
    ids = heaps.ids[slots, STREAM:]
    order = np.lexsort(ids.T[::-1])
    if since is not None:
        order = order[(ids[order, 0] == since[0]) & (ids[order, 1] >= since[1])]
    return Held(heaps.rows[slots[order]], ids[order], heap[order])


@inlined
def _better(ids: np.ndarray, value: float, slot: int, other_value: float, other: int) -> bool:
    if value != other_value:
        return value < other_value
    for part in range(4):
        if ids[slot, part] != ids[other, part]:
            return ids[slot, part] < ids[other, part]
    return False


@inlined
def _push(heaps: Heaps, h: int, value: float, slot: int) -> None:
    base, at = heaps.start[h], heaps.size[h]
    while at:
        parent = base + (at - 1) // 2
        if _better(heaps.ids, value, slot, heaps.value[parent], heaps.slot[parent]):
            break
        heaps.value[base + at], heaps.slot[base + at] = heaps.value[parent], heaps.slot[parent]
        at = parent - base
    heaps.value[base + at], heaps.slot[base + at] = value, slot
    heaps.size[h] += 1


@inlined
def _replace_worst(heaps: Heaps, h: int, value: float, slot: int) -> None:
    base, end = heaps.start[h], heaps.start[h + 1]
    values, slots = heaps.value, heaps.slot
    at, child = base, base + 1
    while child < end:
        if child + 1 < end and _better(
            heaps.ids, values[child], slots[child], values[child + 1], slots[child + 1]
        ):
            child += 1
        if not _better(heaps.ids, value, slot, values[child], slots[child]):
            break
        values[at], slots[at] = values[child], slots[child]
        at, child = child, 2 * child - base + 1
    values[at], slots[at] = value, slot


@inner
def offer(heaps: Heaps) -> int:
    """Offer the row in the spare slot. After SWAPPED, the spare slot holds the row that fell out."""
    offered = slot = heaps.tally[SPARE]
    for h in range(len(heaps.size)):
        value = heaps.sign[h] * heaps.rows[slot, heaps.column[h]]
        if value > heaps.worst[h]:
            continue
        base, room = heaps.start[h], heaps.start[h + 1] - heaps.start[h]
        if heaps.size[h] < room:
            _push(heaps, h, value, slot)
            if heaps.size[h] == room:
                heaps.worst[h] = heaps.value[base]
            heaps.tally[USED] += 1
            heaps.tally[SPARE] = heaps.tally[USED]
            return ADDED
        evicted = heaps.slot[base]
        heaps.ties[h] += value == heaps.worst[h]
        if _better(heaps.ids, value, slot, heaps.worst[h], evicted):
            _replace_worst(heaps, h, value, slot)
            if heaps.value[base] != heaps.worst[h]:
                heaps.worst[h], heaps.ties[h] = heaps.value[base], 0
            slot = evicted
    heaps.tally[SPARE] = slot
    return REJECTED if slot == offered else SWAPPED


@inlined
def place(heaps: Heaps, row: np.ndarray, key: int, stream: int, position: int, item: int) -> None:
    """Put a row in the spare slot."""
    spare = heaps.tally[SPARE]
    target = heaps.rows[spare]
    for j in range(len(target)):
        target[j] = row[j]
    ids = heaps.ids[spare]
    ids[KEY], ids[STREAM], ids[POSITION], ids[ITEM] = key, stream, position, item


@inlined
def worst_key(heaps: Heaps, h: int) -> int:
    """The highest key with which a row of the heap's worst value could enter it."""
    if heaps.worst[h] == np.inf:
        return LAST_KEY
    return heaps.ids[heaps.slot[heaps.start[h]], KEY] if heaps.size[h] else -1


@kernel
def offer_rows(heaps: Heaps, rows: np.ndarray, ids: np.ndarray, salts: np.ndarray) -> None:
    """Offer rows that another cascade held. `salts` has one entry for each stream."""
    for i in range(len(rows)):
        stream, position, item = ids[i, 0], ids[i, 1], ids[i, 2]
        place(heaps, rows[i], row_key(salts[stream], position, item), stream, position, item)
        offer(heaps)
