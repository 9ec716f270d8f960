"""A cascade of bounded heaps over a fixed pool of row slots.

Each heap holds the best rows among those that no earlier heap holds. It passes on the row it
rejects or the row it evicts, so after any offers, in any order, the heaps hold exactly the rows of
Algorithm 1. A cascade on no columns is one heap ordered by key alone: a uniform sample.

Kernels take heaps as the address at which they are pinned. They stay in bounds because there is one slot
more than the heaps have room for: every slot number, the spare one too, names a row of `rows` and `ids`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from iboss_stream._jit import inlined, inner, kernel
from iboss_stream._sketch.container import Arrays, expect
from iboss_stream._sketch.kernels.keys import LAST_KEY
from iboss_stream._sketch.kernels.pinned import reader
from iboss_stream._sketch.kernels.simd import address_of, as_written, load_one, load_word

LEAST_WEIGHT = 5e-324  # the least positive number
LARGEST = 1e100
"""Values and weights beyond this are invalid, so that no square or sum of squares can overflow."""

KEY, STREAM, POSITION, ITEM = range(4)  # the columns of Heaps.ids, in the order in which they settle ties
USED, SPARE = range(2)  # the entries of Heaps.counters
REJECTED, ADDED, SWAPPED = range(3)  # the outcomes of an offer


class Heaps(NamedTuple):
    rows: np.ndarray  # (capacity + 1, p + 1): covariates, then the response; one slot is spare
    ids: np.ndarray  # (capacity + 1, 4): KEY, STREAM, POSITION, ITEM
    weight: np.ndarray  # (capacity + 1,)
    slot: np.ndarray  # all heaps end to end, each with its worst row first
    value: np.ndarray  # beside `slot`: sign * covariate, so that lower is better in every heap
    start: np.ndarray  # where each heap begins in `slot`, and where the last one ends
    size: np.ndarray  # how many rows each heap holds
    column: np.ndarray  # the covariate by which each heap orders them
    sign: np.ndarray  # 1 keeps the lowest values, -1 the highest, 0 ignores them
    worst: np.ndarray  # each heap's worst value, or infinity while it has room
    ties: np.ndarray  # how many offers have equalled that value since it became the worst
    counters: np.ndarray  # USED slots, and the SPARE one in which the next row is offered


def new_heaps(capacity: int, width: int, columns: Sequence[int]) -> Heaps:
    """Two heaps for each column. They share the capacity, and the first ones get what is left over."""
    column = np.repeat(np.array(columns, dtype=np.int64), 2) if len(columns) else np.zeros(1, np.int64)
    sign = np.tile([1.0, -1.0], len(columns)) if len(columns) else np.zeros(1)
    share, extra = divmod(capacity, len(column))
    heap = np.arange(len(column) + 1, dtype=np.int64)
    return Heaps(
        rows=np.zeros((capacity + 1, width)),
        ids=np.zeros((capacity + 1, 4), np.int64),
        weight=np.zeros(capacity + 1),
        slot=np.zeros(capacity, np.int64),
        value=np.zeros(capacity),
        start=heap * share + np.minimum(heap, extra),
        size=np.zeros(len(column), np.int64),
        column=column,
        sign=sign,
        worst=np.full(len(column), np.inf if capacity else -np.inf),
        ties=np.zeros(len(column), np.int64),
        counters=np.zeros(2, np.int64),
    )


heaps_at = reader(new_heaps(0, 1, []))


def copy_heaps(heaps: Heaps) -> Heaps:
    """Slots that were never used are left untouched, so a large, nearly empty cascade stays cheap."""
    rows = np.zeros(heaps.rows.shape)
    touched = heaps.counters[USED] + 1
    rows[:touched] = heaps.rows[:touched]
    return Heaps(rows, *(array.copy() for array in heaps[1:]))


class RetainedRows(NamedTuple):
    """Rows copied out of a cascade, in order of identity, so that the layout of the heaps never shows."""

    rows: np.ndarray
    ids: np.ndarray  # stream, position, item
    heap: np.ndarray  # the number of the heap that held each row
    weights: np.ndarray

    def on_streams(self, streams: np.ndarray | None) -> RetainedRows:
        """The same rows, with stream s renumbered to streams[s], if that is given."""
        if streams is None:
            return self
        return self._replace(ids=np.column_stack([streams[self.ids[:, 0]], self.ids[:, 1:]]))

    def arrays(self, name: str) -> dict[str, np.ndarray]:
        arrays = {f"{name}.rows": self.rows, f"{name}.ids": self.ids}
        if (self.weights != 1).any():
            arrays[f"{name}.weights"] = self.weights
        return arrays

    @classmethod
    def restore(cls, arrays: Arrays, name: str, bounds: np.ndarray, streams: int) -> RetainedRows:
        rows = arrays.floats(f"{name}.rows", None, bounds.shape[1])
        ids = arrays.integers(f"{name}.ids", len(rows), 3)
        weighted = f"{name}.weights" in arrays
        weights = arrays.floats(f"{name}.weights", len(rows)) if weighted else np.ones(len(rows))
        expect(within(rows, weights, bounds).all(), "rows within the bounds")
        expect((ids[:, 0] < streams).all(), "rows of its own streams")
        return cls(rows, ids, np.zeros(len(rows), np.int64), weights)


def within(rows: np.ndarray, weights: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Which rows are valid."""
    return ((rows >= bounds[0]) & (rows <= bounds[1])).all(axis=1) & valid_weights(weights)


def valid_weights(weights: np.ndarray) -> np.ndarray:
    return (weights > 0) & (weights <= np.float64(LARGEST))


def used_slots(heaps: Heaps) -> np.ndarray:
    """Heaps fill in order, so the slots in use come first."""
    return heaps.slot[: heaps.counters[USED]]


def slots_by_key(heaps: Heaps) -> np.ndarray:
    """The slots in use, by rising key."""
    slots = used_slots(heaps)
    return slots[np.argsort(heaps.ids[slots, KEY])]


def by_identity(ids: np.ndarray) -> np.ndarray:
    """The order of rows by stream, position and item."""
    if np.count_nonzero(ids[:, 2]) or np.count_nonzero(ids[:, 0] != ids[:1, 0]):
        return np.lexsort(ids.T[::-1])
    return np.argsort(ids[:, 1])  # with one stream and no items, this is faster


def retained_rows(heaps: Heaps, since: tuple[int, int, int] | None = None) -> RetainedRows:
    """All rows, or only those of a stream from a position and item on."""
    slots = used_slots(heaps)
    heap = np.repeat(np.arange(len(heaps.size)), heaps.size)
    ids = heaps.ids.take(slots, axis=0)[:, STREAM:]
    order = by_identity(ids)
    if since is not None:
        stream, position, item = ids[order].T
        own_stream, first_position, first_item = since
        later = (position > first_position) | ((position == first_position) & (item >= first_item))
        order = order[(stream == own_stream) & later]
    slots = slots.take(order)
    ids = heaps.ids.take(slots, axis=0)[:, STREAM:]
    return RetainedRows(heaps.rows.take(slots, axis=0), ids, heap.take(order), heaps.weight.take(slots))


@inlined
def _better(ids: np.ndarray, value: float, slot: int, other_value: float, other: int) -> bool:
    """The lower value wins. Ties go by the slots' four words in `ids`, which take 32 bytes."""
    if value != other_value:
        return value < other_value
    a = address_of(ids) + 32 * slot
    b = address_of(ids) + 32 * other
    part = 0
    while part < 24 and load_word(a + part) == load_word(b + part):
        part += 8
    return load_word(a + part) < load_word(b + part)


# Unsigned indices spare numba its test for negative ones.
_ONE = np.uint64(1)
_TWO = np.uint64(2)


@inlined
def _sift_up(heaps: Heaps, base: np.uint64, hole: np.uint64, value: float, slot: int) -> None:
    """Put a row in the hole, or as far above it as it is worse than the rows there."""
    values = heaps.value
    slots = heaps.slot
    while hole > base:
        parent = base + (hole - base - _ONE) // _TWO
        if _better(heaps.ids, value, slot, values[parent], slots[parent]):
            break
        values[hole] = values[parent]
        slots[hole] = slots[parent]
        hole = parent
    values[hole] = value
    slots[hole] = slot


@inlined
def _sink_hole(heaps: Heaps, base: np.uint64, end: np.uint64) -> np.uint64:
    """Take out the worst row, and move the hole to a leaf, near which most rows belong."""
    values = heaps.value
    slots = heaps.slot
    hole = base
    child = base + _ONE
    while child < end:
        other = min(child + _ONE, end - _ONE)
        # The worse child moves up. It is chosen without a branch, which could not be predicted.
        child += np.uint64(_better(heaps.ids, values[child], slots[child], values[other], slots[other]))
        values[hole] = values[child]
        slots[hole] = slots[child]
        hole = child
        child = _TWO * child - base + _ONE
    return hole


@inlined
def _value(heaps: Heaps, h: int, slot: int) -> float:
    """Where keys alone decide, a rounded key serves as the value, which is quicker to compare."""
    return heaps.sign[h] * heaps.rows[slot, heaps.column[h]] if heaps.sign[h] else float(heaps.ids[slot, KEY])


@inlined
def _next_heap(heaps: Heaps, slot: int, h: int) -> int:
    """The first heap from h on that might take the row. Heaps come in pairs, unless there is just one."""
    row = address_of(heaps.rows[slot])
    end = len(heaps.size)
    column = address_of(heaps.column)
    worst = address_of(heaps.worst)
    if h < end and (h % 2 or end == 1):
        if _value(heaps, h, slot) <= heaps.worst[h]:
            return h
        h += 1
    while h < end:  # h is even here, so h + 1 is the same column's other heap
        x = load_one(row + 8 * load_word(column + 8 * h))
        if x <= load_one(worst + 8 * h):
            return h
        if -x <= load_one(worst + 8 * h + 8):
            return h + 1
        h += 2
    return end


@inlined
def _enter(heaps: Heaps, h: int, value: float, slot: int) -> int:
    """Offer a row to one heap. The row that is left over, if any, ends up in the spare slot."""
    base = heaps.start[h]
    room = heaps.start[h + 1] - heaps.start[h]
    if heaps.size[h] < room:
        outcome = ADDED
        hole = np.uint64(base + heaps.size[h])
        heaps.size[h] += 1
        heaps.counters[USED] += 1
        heaps.counters[SPARE] = heaps.counters[USED]
    else:
        heaps.ties[h] += value == heaps.worst[h]
        if not _better(heaps.ids, value, slot, heaps.worst[h], heaps.slot[base]):
            return REJECTED
        heaps.counters[SPARE] = heaps.slot[base]
        outcome = SWAPPED
        hole = _sink_hole(heaps, np.uint64(base), np.uint64(base + room))
    _sift_up(heaps, np.uint64(base), hole, value, slot)
    if heaps.size[h] == room and heaps.value[base] != heaps.worst[h]:
        heaps.worst[h] = heaps.value[base]
        heaps.ties[h] = 0
    return outcome


@inner
def enter(address: int, h: int, value: float, slot: int) -> int:
    """`_enter` for pinned heaps, as a call rather than inlined."""
    return _enter(heaps_at(address), h, value, slot)


@inlined
def offer(heaps: Heaps) -> int:
    """Offer the row in the spare slot. After SWAPPED, the spare slot holds the row that fell out."""
    offered = heaps.counters[SPARE]
    h = _next_heap(heaps, offered, np.int64(0))
    while h < len(heaps.size):
        slot = heaps.counters[SPARE]
        if _enter(heaps, h, _value(heaps, h, slot), slot) == ADDED:
            return ADDED
        h = _next_heap(heaps, heaps.counters[SPARE], h + 1)
    return REJECTED if heaps.counters[SPARE] == offered else SWAPPED


@inlined
def label(heaps: Heaps, key: int, stream: int, position: int, item: int, weight: float) -> None:
    """Give the row in the spare slot its key, identity and weight."""
    spare = heaps.counters[SPARE]
    ids = heaps.ids[spare]
    heaps.weight[spare] = weight
    ids[KEY] = key
    ids[STREAM] = stream
    ids[POSITION] = position
    ids[ITEM] = item


@inlined
def place(
    heaps: Heaps, row: np.ndarray, key: int, stream: int, position: int, item: int, weight: float
) -> None:
    """Put a row in the spare slot."""
    target = heaps.rows[heaps.counters[SPARE]]
    for j in range(len(target)):
        target[j] = row[j]
    label(heaps, key, stream, position, item, weight)


@inner
def admit(address: int, key: int, stream: int, position: int, item: int, weight: float) -> int:
    """Offer the values in the spare slot of pinned heaps, as the row of this identity."""
    as_written()
    heaps = heaps_at(address)
    label(heaps, key, stream, position, item, weight)
    return offer(heaps)


@inlined
def worst_key(heaps: Heaps, h: int) -> int:
    """The highest key with which a row of the heap's worst value could enter it."""
    if heaps.worst[h] == np.inf:
        return LAST_KEY
    return heaps.ids[heaps.slot[heaps.start[h]], KEY] if heaps.size[h] else -1


@kernel
def offer_rows(
    address: int, rows: np.ndarray, weights: np.ndarray, ids: np.ndarray, keys: np.ndarray
) -> None:
    """Offer rows that other heaps held."""
    heaps = heaps_at(address)
    for i in range(len(rows)):
        if heaps.sign[0] == 0 and keys[i] > worst_key(heaps, 0):
            continue
        target = heaps.rows[heaps.counters[SPARE]]
        row = rows[i]
        for j in range(len(target)):
            target[j] = row[j]
        admit(address, keys[i], ids[i, 0], ids[i, 1], ids[i, 2], weights[i])
