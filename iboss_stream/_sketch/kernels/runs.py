"""Adds runs of rows to the pages of their groups, for any number of groups in one call.

The rows are valid, and may lie anywhere. Each is given by the address of its values, and then its weight.
"""

from __future__ import annotations

import numpy as np

from iboss_stream._jit import inlined, kernel
from iboss_stream._sketch.kernels.lines import (
    AHEAD,
    ORIGIN,
    PADDING,
    ROWS,
    WEIGHT,
    head_length,
    row_of,
    triangle_length,
)
from iboss_stream._sketch.kernels.pages import (
    COUNT,
    LINE_LENGTH,
    NEXT_ROW,
    WIDTH,
    add_to_field,
    field,
    last_line,
    lengthen_blocks,
    pool_on_page,
    room_in_block,
)
from iboss_stream._sketch.kernels.simd import (
    LANES,
    address_of,
    as_written,
    fma,
    load,
    load_first,
    load_one,
    load_spread,
    mul,
    prefetch,
    spread,
    store,
    store_one,
    sub,
)
from iboss_stream._sketch.kernels.tiles import padded, spread_four

_PIECE = 64  # rows that are summarised together, so few that they stay in the first-level cache


def add_runs(pages: np.ndarray, starts: np.ndarray, counts: np.ndarray, rows: np.ndarray, width: int) -> None:
    """The page at the address pages[i] has a scatter, and gets counts[i] of the `rows` from starts[i]."""
    line = np.empty(head_length(width) + triangle_length(padded(width)) + PADDING)
    _add_runs(pages, starts, counts, rows, line, np.zeros((_PIECE, padded(width))))


@inlined
def prefetch_row(rows: np.ndarray, now: int, size: int) -> None:
    """The one whose turn comes soon, of so many bytes. Memory is the limit, so no line more is asked for."""
    coming = rows[np.uint64(min(now + AHEAD, len(rows) - 1))]
    prefetch(coming, 1)
    prefetch(coming + size // 2, 1)
    prefetch(coming + size - 1, 1)


@inlined
def _centre(rows: np.ndarray, start: int, count: int, width: int, line: int, gaps: np.ndarray) -> None:
    """Fill the head of their `line`. `gaps` gets each row less the mean, times the root of its weight."""
    first = rows[start]
    origin = line + 8 * ORIGIN
    offset = origin + 8 * width
    weight = 0.0
    for r in range(start, start + count):
        prefetch_row(rows, r, 8 * (width + 1))
        weight += load_one(rows[np.uint64(r)] + 8 * width)
    store_one(line + 8 * ROWS, float(count))
    store_one(line + 8 * WEIGHT, weight)
    for j in range(0, width, LANES):  # about a row, a constant column's mean is that very constant
        store(origin + 8 * j, load_first(first + 8 * j, width - j))
    for j in range(0, width, LANES):
        own_origin = load_first(first + 8 * j, width - j)
        sums = spread(0.0)
        for r in range(start, start + count):
            row = rows[np.uint64(r)]
            gap = sub(load_first(row + 8 * j, width - j), own_origin)
            sums = fma(load_spread(row + 8 * width), gap, sums)
        mean = mul(sums, spread(1 / weight))
        store(offset + 8 * j, mean)
        for r in range(count):
            row = rows[np.uint64(start + r)]
            gap = sub(sub(load_first(row + 8 * j, width - j), own_origin), mean)
            own_weight = load_one(row + 8 * width)
            root = 1.0 if own_weight == 1 else np.sqrt(own_weight)
            store(address_of(gaps) + r * gaps.strides[0] + 8 * j, mul(gap, spread(root)))


@inlined
def _square(gaps: np.ndarray, count: int, width: int, scatter: int) -> None:
    """Fill a triangle with G'G of the first gaps G.

    Whole vectors are stored, which run into the next row. So each row's first vector is stored last.
    """
    for i in range(0, width, 4):
        for j in range(min(i + 3, width - 1) // LANES * LANES, -1, -LANES):
            a = b = c = d = spread(0.0)
            for r in range(count):
                gap = address_of(gaps) + r * gaps.strides[0]
                x = load(gap + 8 * j)
                factors = spread_four(gap + 8 * i, 8)
                a = fma(factors[0], x, a)
                b = fma(factors[1], x, b)
                c = fma(factors[2], x, c)
                d = fma(factors[3], x, d)
            store(row_of(scatter, i) + 8 * j, a)
            store(row_of(scatter, i + 1) + 8 * j, b)
            store(row_of(scatter, i + 2) + 8 * j, c)
            store(row_of(scatter, i + 3) + 8 * j, d)


@kernel
def _add_runs(
    pages: np.ndarray,
    starts: np.ndarray,
    counts: np.ndarray,
    rows: np.ndarray,
    line: np.ndarray,
    gaps: np.ndarray,
) -> None:
    as_written()
    own = address_of(line)
    for run in range(len(pages)):
        prefetch(pages[min(run + 4, len(pages) - 1)], 1)
        prefetch(last_line(pages[min(run + 2, len(pages) - 1)]), 4)
        page = pages[run]
        start = starts[run]
        stop = start + counts[run]
        width = field(page, WIDTH)
        lengthen_blocks(page, field(page, NEXT_ROW) + counts[run], np.int64(1))
        add_to_field(page, COUNT, counts[run])
        while start < stop:
            count = min(stop - start, room_in_block(page), _PIECE)
            _centre(rows, start, count, width, own, gaps)
            _square(gaps, count, width, own + 8 * (ORIGIN + 2 * width))
            add_to_field(page, NEXT_ROW, count)
            pool_on_page(page, last_line(page), own, field(page, LINE_LENGTH))
            start += count
