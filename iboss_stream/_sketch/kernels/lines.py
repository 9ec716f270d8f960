"""The one layout of cross-products, and the one way in which they are pooled.

A cell is a set of rows: a block of the stream, a cluster, or a combination of absorbed levels. Its line is

    rows | weight | origin (w) | offset (w) | scatter (w (w + 1) / 2)

for w columns. The cell's mean is origin + offset, where the offset is what rounding left out of the origin.
So a large mean costs no digits. The scatter is the lower triangle of the weighted cross-products about the
mean, by rows. The part before it is the line's head. Cells may have only heads, and share a scatter.

A row is a cell too, with no offset and no scatter. So adding a row and merging two tables are one step.

Kernels take lines by address. They add 0 to the rest of a row's last vector, so whoever owns a
scatter keeps PADDING numbers after it.
"""

from __future__ import annotations

import numpy as np

from iboss_stream._jit import inlined, inner, kernel
from iboss_stream._sketch.kernels.simd import (
    LANES,
    add,
    address_of,
    as_written,
    fma,
    load,
    load_first,
    load_one,
    load_spread,
    prefetch,
    spread,
    store,
    store_one,
)

ROWS, WEIGHT, ORIGIN = range(3)  # where each begins in a line
PADDING = 8
AHEAD = 12
"""A large table is read at random, so a row's entry is prefetched this many rows before its turn."""

_SQUARED_TOGETHER = 16  # gaps
_CACHE_LINE = 64
_MOST_PREFETCHED = 1024  # bytes; the processor follows a longer run by itself


def head_length(width: int) -> int:
    return ORIGIN + 2 * width


def triangle_length(width: int) -> int:
    return width * (width + 1) // 2


@inlined
def pool(line: int, other: int, step: int, has_offset: bool, width: int, gap: int) -> None:
    """Pool another head, whose numbers lie `step` bytes apart, with the line's.

    With weights a and b, and means that differ by d, the mean moves by d b / (a + b), and the scatter grows
    by d d' a b / (a + b). That is the formula of Chan, Golub and LeVeque. `gap` gets the vector whose outer
    product is that growth.
    """
    weight = load_one(line + 8 * WEIGHT)
    their_weight = load_one(other + step * WEIGHT)
    share = their_weight / (weight + their_weight)
    scale = np.sqrt(weight * share)
    for j in range(ORIGIN, ORIGIN + width):
        their_origin = load_one(other + step * j)
        origin = load_one(line + 8 * j) if weight else their_origin
        offset = load_one(line + 8 * (width + j))
        difference = (their_origin - origin) - offset
        if has_offset:
            difference += load_one(other + step * (width + j))
        offset += difference * share
        mean = origin + offset
        store_one(line + 8 * j, mean)
        store_one(line + 8 * (width + j), offset - (mean - origin))
        store_one(gap + 8 * (j - ORIGIN), difference * scale)
    store_one(line + 8 * ROWS, load_one(line + 8 * ROWS) + load_one(other + step * ROWS))
    store_one(line + 8 * WEIGHT, weight + their_weight)


@inlined
def add_multiple(target: int, factor: float, source: int, count: int) -> None:
    """target[j] += factor source[j], for so many numbers."""
    for j in range(0, count, LANES):
        at = target + 8 * j
        store(at, fma(spread(factor), load_first(source + 8 * j, count - j), load(at)))


@inlined
def row_of(scatter: int, i: int) -> int:
    """The address of a triangle's row i."""
    return scatter + 4 * i * (i + 1)


@inner
def pool_line(line: int, other: int, width: int, length: int, their_length: int, gap: int) -> None:
    """Pool a line of `their_length` numbers with one of `length`. Either may end after its head."""
    as_written()
    pool(line, other, np.int64(8), np.bool_(True), width, gap)
    head = ORIGIN + 2 * width
    if length > head:
        for i in range(width):
            add_multiple(row_of(line + 8 * head, i), load_one(gap + 8 * i), gap, i + 1)
        add_multiple(line + 8 * head, 1.0, other + 8 * head, their_length - head)


@kernel
def pool_heads(lines: np.ndarray, heads: np.ndarray, gaps: np.ndarray) -> None:
    """Pool column i of `heads` with the line at the address lines[i], and fill gaps[i].

    The heads of single rows may end after the origin.
    """
    as_written()
    width = gaps.shape[1]
    has_offsets = len(heads) > ORIGIN + width
    for i in range(len(lines)):
        coming = lines[min(i + AHEAD, len(lines) - 1)]
        prefetch(coming, 2)
        prefetch(coming + 8 * (2 * width + 1), 1)  # the head's last number
        gap = address_of(gaps) + 8 * width * i
        pool(lines[i], address_of(heads) + 8 * i, 8 * heads.shape[1], has_offsets, width, gap)


@kernel
def add_squares(scatters: np.ndarray, gaps: np.ndarray) -> None:
    """Add the outer product of gaps[i] to the scatter at the address scatters[i].

    A triangle's rows overlap as vectors, and a load that overlaps a recent store must wait for it. So each
    vector is done for several gaps before the next, and stored once for a run of them that share a scatter.
    """
    as_written()
    width = gaps.shape[1]
    prefetched = min(8 * (width * (width + 1) // 2 + LANES), _MOST_PREFETCHED)
    for start in range(0, len(gaps), _SQUARED_TOGETHER):
        stop = min(start + _SQUARED_TOGETHER, len(gaps))
        for scatter in scatters[stop : stop + _SQUARED_TOGETHER]:
            for at in range(scatter, scatter + prefetched, _CACHE_LINE):
                prefetch(at, 1)
        for i in range(width):
            for j in range(0, i + 1, LANES):
                gap = address_of(gaps) + 8 * width * start
                products = spread(0.0)
                for at in range(start, stop):
                    products = fma(load_spread(gap + 8 * i), load_first(gap + 8 * j, i + 1 - j), products)
                    scatter = scatters[np.uint64(at)]
                    if at + 1 == stop or scatters[np.uint64(at + 1)] != scatter:
                        target = row_of(scatter, i) + 8 * j
                        store(target, add(load(target), products))
                        products = spread(0.0)
                    gap += 8 * width
