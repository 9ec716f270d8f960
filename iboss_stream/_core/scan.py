"""The hot loop: one vectorised sweep over a block sums it and flags the few rows that need a look.

A row is passed over when every value is inside the gate, a box within both the valid ranges and the
heaps' thresholds. Thresholds only tighten, so a gate that is out of date flags too many rows, never
too few. NaN and infinity are outside any gate.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from iboss_stream._core.heaps import REJECTED, Heaps, offer, place, worst_key
from iboss_stream._core.jit import inlined, inner, kernel
from iboss_stream._core.keys import row_key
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
    row: np.ndarray
    flagged: np.ndarray  # one bit a row: a value is outside the gate
    valid: np.ndarray  # one bit a row
    lucky: np.ndarray  # one byte a row: its key may win a tie or a place in the sample


def new_work(width: int, block: int) -> Work:
    bits = np.zeros((2, block // LANES), np.uint8)
    floats = np.zeros((4, width + LANES))
    return Work(floats[0], floats[1], floats[2], floats[3], bits[0], bits[1], np.zeros(block, np.uint8))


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
    below that of the heap's worst row, so the gate lets ties pass and watches keys instead. With m
    tied rows among n, watching values flags a share m / n and watching keys about r / m: the
    second is the smaller when it is below sqrt(r / n).
    """
    for j in range(bounds.shape[1]):
        work.low[j], work.high[j] = bounds[0, j], bounds[1, j]
    rare = np.sqrt(cascade.start[1] / (seen + 1.0)) * 2.0**63
    watched = -1
    for h in range(len(cascade.size)):
        edge, key, j = cascade.worst[h], worst_key(cascade, h), cascade.column[h]
        if cascade.sign[h] == 0 or (key < rare and edge < np.inf):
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
def _mark_lucky(source: Source, start: int, size: int, tie_key: int, sample_key: int, work: Work) -> None:
    lucky, tie_salt, sample_salt = work.lucky, source.tie_salt, source.sample_salt
    if len(source.positions):
        for i in range(size):
            position, item = source.positions[start + i], source.items[start + i]
            tie = row_key(tie_salt, position, item) <= tie_key
            lucky[i] = tie | (row_key(sample_salt, position, item) <= sample_key) << 1
        return
    first = source.first + start
    for i in range(size):
        lucky[i] = (row_key(sample_salt, first + i, 0) <= sample_key) << 1
    if tie_key >= 0:
        for i in range(size):
            lucky[i] |= row_key(tie_salt, first + i, 0) <= tie_key


@inlined
def _gather(source: Source, i: int, bounds: np.ndarray, row: np.ndarray) -> bool:
    """Copy row i, and say whether it is valid."""
    layout, valid = source.layout, True
    for j in range(layout.shape[1]):
        x = load_one(layout[0, j] + i * layout[2, j], layout[1, j])
        row[j] = x
        valid &= (x >= bounds[0, j]) & (x <= bounds[1, j])
    return valid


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
    block = len(work.lucky)
    blocks = (source.size + block - 1) // block
    # The end of the batch goes first, backwards. That is where a trending column has its extremes,
    # and once they are in, the rest of the batch stays on the fast path.
    tail = min(blocks, cascade.start[1] // block + 2)
    failures, watched, stale = 0, -1, True
    for turn in range(blocks):
        start = (blocks - 1 - turn if turn < tail else turn - tail) * block
        size = min(block, source.size - start)
        groups = (size + LANES - 1) // LANES
        if stale:
            watched, stale = _set_gate(cascade, bounds, seen + turn * block, work), False
        for v in range(groups):
            work.flagged[v], work.valid[v] = 0, 255
        _sweep(source, start, size, work)
        _mark_lucky(source, start, size, watched, worst_key(sample, 0), work)

        failures_before, lucky = failures, np.int64(work.lucky.ctypes.data)
        for step in range(groups):
            v = groups - 1 - step if turn < tail else step
            if work.flagged[v] == 0 and load_word(lucky + v * LANES) == 0:
                continue
            for i in range(v * LANES, min(size, (v + 1) * LANES)):
                candidate = (work.flagged[v] >> (i & 7) | work.lucky[i]) & 1
                if not (candidate or work.lucky[i]):
                    continue
                at = start + i
                if not _gather(source, at, bounds, work.row):
                    work.valid[v] &= ~(1 << (i & 7))
                    invalid[failures] = at
                    failures += 1
                    continue
                position, item = source.first + at, 0
                if len(source.positions):
                    position, item = source.positions[at], source.items[at]
                if candidate:
                    key = row_key(source.tie_salt, position, item)
                    place(cascade, work.row, key, source.stream, position, item)
                    stale |= offer(cascade) != REJECTED
                if work.lucky[i] & 2:
                    key = row_key(source.sample_salt, position, item)
                    place(sample, work.row, key, source.stream, position, item)
                    offer(sample)
        if failures > failures_before:  # sum again without them, while the block is still in cache
            _sweep(source, start, size, work)
        accumulate(sums, work.sums)
    return failures
