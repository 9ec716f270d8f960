"""The hot loop: one vectorised sweep over a block sums it and flags the few rows that need a look.

A row is passed over when every value is inside the gate, a box within both the valid ranges and the
heaps' thresholds. Thresholds only tighten, so a gate that is out of date flags too many rows, never
too few. NaN and infinity are outside any gate.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from iboss_stream._core.heaps import ITEM, KEY, POSITION, SPARE, STREAM, Heaps, offer, worst_key
from iboss_stream._core.jit import inlined, inner, kernel
from iboss_stream._core.keys import LAST_KEY, row_key
from iboss_stream._core.simd import (
    LANES,
    add,
    load,
    load_one,
    load_some,
    load_word,
    only,
    outside,
    prefetch,
    spread,
    store,
    total,
)

_LEAST_BLOCK = 128
_AHEAD = 2048  # bytes between the read and its prefetch


class Source(NamedTuple):
    """Where a batch lies in memory, and the identities of its rows."""

    layout: np.ndarray  # (3, p + 1): each column's address, item size, and bytes from row to row
    by_row: bool  # covariates lie side by side in each row; otherwise each column is contiguous
    size: int
    stream: int
    tie_salt: int
    sample_salt: int
    first: int  # position of row 0, the rest following on, unless `positions` is filled
    positions: np.ndarray
    items: np.ndarray  # filled exactly when `positions` is


class Work(NamedTuple):
    """Scratch space. Arrays over columns are padded to whole vectors."""

    low: np.ndarray
    high: np.ndarray
    sums: np.ndarray
    flagged: np.ndarray  # one bit a row: a value is outside the gate
    valid: np.ndarray  # one bit a row
    lucky: np.ndarray  # one byte a row: its key is low enough for a look


def new_work(width: int, block: int) -> Work:
    bits = np.zeros((2, block // LANES), np.uint8)
    floats = np.zeros((3, width + LANES))
    return Work(floats[0], floats[1], floats[2], bits[0], bits[1], np.zeros(block, np.uint8))


@inlined
def accumulate(sums: np.ndarray, values: np.ndarray) -> None:
    """Add to sums[0], and the rounding error of doing so to sums[1] (Knuth's two-sum)."""
    for j in range(sums.shape[1]):
        before = sums[0, j]
        after = before + values[j]
        taken = after - before
        sums[1, j] += (before - (after - taken)) + (values[j] - taken)
        sums[0, j] = after


@inner
def _set_gate(cascade: Heaps, bounds: np.ndarray, seen: int, work: Work) -> int:
    """Fill `work.low` and `work.high`. Rows with a key up to the result must be offered regardless.

    In a dummy column half of all rows tie with a threshold. They lose the tie unless their key is
    below that of the heap's worst row, so the gate can let ties pass and watch keys instead. It does
    so once a heap has met more ties than watching its key would have flagged rows.
    """
    for j in range(bounds.shape[1]):
        work.low[j], work.high[j] = bounds[0, j], bounds[1, j]
    watched = -1
    for h in range(len(cascade.size)):
        edge, key, j = cascade.worst[h], worst_key(cascade, h), cascade.column[h]
        if cascade.sign[h] == 0 or cascade.ties[h] > key * 2.0**-63 * seen + 1:
            watched = max(watched, key)
        else:
            edge += abs(edge) * 2.0**-51 + 1e-300  # just past the threshold, so that ties are flagged
        if cascade.sign[h] > 0:
            work.low[j] = max(work.low[j], edge)
        elif cascade.sign[h] < 0:
            work.high[j] = min(work.high[j], -edge)
    return watched


@inlined
def _sweep_rows(address: int, itemsize: int, stride: int, p: int, size: int, work: Work) -> None:
    low, high = np.int64(work.low.ctypes.data), np.int64(work.high.ctypes.data)
    sums = np.int64(work.sums.ctypes.data)
    whole = p - p % LANES
    rest = (1 << (p % LANES)) - 1
    rest_low, rest_high = load(low + 8 * whole, 8), load(high + 8 * whole, 8)
    rest_sum = spread(0.0)
    for i in range(size):
        if not work.valid[i >> 3] >> (i & 7) & 1:
            continue
        row, out = address + i * stride, 0
        for j in range(0, whole, LANES):
            prefetch(row + j * itemsize + _AHEAD)
            x = load(row + j * itemsize, itemsize)
            out |= outside(x, load(low + 8 * j, 8), load(high + 8 * j, 8))
            store(sums + 8 * j, add(load(sums + 8 * j, 8), x))
        prefetch(row + whole * itemsize + _AHEAD)
        x = load_some(row + whole * itemsize, itemsize, rest)
        rest_sum = add(rest_sum, x)
        if out | (outside(x, rest_low, rest_high) & rest):
            work.flagged[i >> 3] |= 1 << (i & 7)
    store(sums + 8 * whole, rest_sum)


@inlined
def _sweep_column(address: int, itemsize: int, following: int, j: int, size: int, work: Work) -> None:
    """`following` is where the next sweep starts: its first lines are fetched while this one ends."""
    low, high, sums = spread(work.low[j]), spread(work.high[j]), spread(0.0)
    whole, length = size // LANES, size * itemsize
    for v in range(whole):
        at = v * LANES * itemsize
        prefetch(address + at + _AHEAD if at + _AHEAD < length else following + at + _AHEAD - length)
        x = load(address + at, itemsize)
        work.flagged[v] |= outside(x, low, high)
        sums = add(sums, only(x, work.valid[v]))
    if size % LANES:
        rest = (1 << (size % LANES)) - 1
        x = load_some(address + whole * LANES * itemsize, itemsize, rest)
        work.flagged[whole] |= outside(x, low, high) & rest
        sums = add(sums, only(x, work.valid[whole]))
    work.sums[j] = total(sums)


@inner
def _sweep(source: Source, start: int, size: int, work: Work) -> None:
    """Sum the valid rows of a block into `work.sums`, and flag the rows outside the gate."""
    address, itemsize, stride = source.layout[0], source.layout[1], source.layout[2]
    p, first = len(address) - 1, 0
    if source.by_row:
        for j in range(len(work.sums)):
            work.sums[j] = 0.0
        _sweep_rows(address[0] + start * stride[0], itemsize[0], stride[0], p, size, work)
        first = p
    for j in range(first, p + 1):
        if j < p:
            following = address[j + 1] + start * stride[j + 1]
        else:
            following = address[first] + (start + size) * stride[first]
        _sweep_column(address[j] + start * stride[j], itemsize[j], following, j, size, work)


@inner
def _mark_lucky(source: Source, start: int, size: int, salt: int, above: int, most: int, work: Work) -> None:
    """Mark the rows whose key is in (above, most]. Bytes up to a whole vector past them are cleared."""
    lucky, first = work.lucky, source.first + start
    if most <= above:
        for i in range(size):
            lucky[i] = 0
    elif len(source.positions):
        for i in range(size):
            key = row_key(salt, source.positions[start + i], source.items[start + i])
            lucky[i] = (key > above) & (key <= most)
    else:
        for i in range(size):
            key = row_key(salt, first + i, 0)
            lucky[i] = (key > above) & (key <= most)
    for i in range(size, size + -size % LANES):
        lucky[i] = 0


@inner
def _offer_row(heaps: Heaps, source: Source, i: int, salt: int, bounds: np.ndarray) -> bool:
    """Offer row i if it is valid, and say whether it was."""
    layout, spare, valid = source.layout, heaps.tally[SPARE], True
    row, ids = heaps.rows[spare], heaps.ids[spare]
    for j in range(len(row)):
        x = load_one(layout[0, j] + i * layout[2, j], layout[1, j])
        row[j] = x
        valid &= (x >= bounds[0, j]) & (x <= bounds[1, j])
    if valid:
        position, item = source.first + i, 0
        if len(source.positions):
            position, item = source.positions[i], source.items[i]
        ids[KEY], ids[STREAM] = row_key(salt, position, item), source.stream
        ids[POSITION], ids[ITEM] = position, item
        offer(heaps)
    return valid


@inner
def _draw_sample(sample: Heaps, bounds: np.ndarray, seen: int, source: Source, work: Work) -> None:
    """Offer only rows whose key is likely to last, and widen that range until the sample is certain."""
    block, lucky = len(work.lucky), np.int64(work.lucky.ctypes.data)
    above, share = -1, (1.15 * len(sample.slot) + 30) / (seen + source.size)
    while above < worst_key(sample, 0):
        most = min(worst_key(sample, 0), LAST_KEY if share >= 1 else int(share * 2.0**63))
        for start in range(0, source.size, block):
            size = min(block, source.size - start)
            _mark_lucky(source, start, size, source.sample_salt, above, most, work)
            for first in range(0, size, LANES):
                if load_word(lucky + first):
                    for i in range(first, first + LANES):
                        if work.lucky[i]:
                            _offer_row(sample, source, start + i, source.sample_salt, bounds)
        above, share = most, 3 * share


@kernel
def scan(
    cascade: Heaps,
    sample: Heaps,
    sums: np.ndarray,
    bounds: np.ndarray,
    seen: int,
    source: Source,
    work: Work,
    invalid: np.ndarray,
) -> int:
    """Take in a batch. Indices of the rows outside `bounds` go to `invalid`; their number is returned."""
    # The end of the batch goes first, backwards. That is where a trending column has its extremes,
    # and once they are in, the rest of the batch stays on the fast path.
    tail = max(source.size - cascade.start[1] - _LEAST_BLOCK, 0)
    front, back = 0, source.size
    failures, watched, stale = 0, -1, True
    lucky = np.int64(work.lucky.ctypes.data)
    while front < back:
        done, backwards = seen + front + source.size - back, back > tail
        # Early on, thresholds move fast, so blocks start small to keep the gate fresh.
        size = min(len(work.lucky), max(_LEAST_BLOCK, done // 8), back - (tail if backwards else front))
        if backwards:
            start = back = back - size
        else:
            start, front = front, front + size
        groups = (size + LANES - 1) // LANES
        if stale:
            watched, stale = _set_gate(cascade, bounds, done, work), False
        for v in range(groups):
            work.flagged[v], work.valid[v] = 0, 255
        _sweep(source, start, size, work)
        _mark_lucky(source, start, size, source.tie_salt, -1, watched, work)

        failures_before = failures
        for step in range(groups):
            v = groups - 1 - step if backwards else step
            if work.flagged[v] == 0 and load_word(lucky + v * LANES) == 0:
                continue
            stale = True
            for i in range(v * LANES, (v + 1) * LANES):
                wanted = (work.flagged[v] >> (i & 7) | work.lucky[i]) & 1
                if wanted and not _offer_row(cascade, source, start + i, source.tie_salt, bounds):
                    work.valid[v] &= ~(1 << (i & 7))
                    invalid[failures] = start + i
                    failures += 1
        if failures > failures_before:  # sum again without them
            _sweep(source, start, size, work)
        accumulate(sums, work.sums)
    _draw_sample(sample, bounds, seen, source, work)
    return failures
