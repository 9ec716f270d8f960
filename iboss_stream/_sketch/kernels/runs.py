"""Adds runs of rows to the pages of their groups, for any number of groups in one call.

The rows are lines of a table, as waiting.py describes: their values, then their weight. They are valid.
"""

from __future__ import annotations

import numpy as np

from iboss_stream._jit import inlined, kernel
from iboss_stream._sketch.kernels.lines import (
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


def add_runs(runs: np.ndarray, width: int, line_length: int) -> None:
    """Each run is the address of a page that has a scatter, that of a first row, and a number of rows."""
    _add_runs(runs, 8 * line_length, np.empty(head_length(width) + triangle_length(width) + PADDING))


@inlined
def _summarise(first: int, rows: int, step: int, width: int, line: int) -> None:
    """Make `line` that of these rows alone. Whole vectors are stored, so its parts are filled in order."""
    end = first + rows * step
    origin = line + 8 * ORIGIN
    offset = origin + 8 * width
    for j in range(width):  # about a row, a constant column's mean is that very constant
        store_one(origin + 8 * j, load_one(first + 8 * j))
    weight = 0.0
    for j in range(0, width, LANES):
        own_origin = load_first(first + 8 * j, width - j)
        sums = spread(0.0)
        weight = 0.0
        row = first
        while row < end:
            gap = sub(load_first(row + 8 * j, width - j), own_origin)
            sums = fma(load_spread(row + 8 * width), gap, sums)
            weight += load_one(row + 8 * width)
            row += step
        store(offset + 8 * j, mul(sums, spread(1 / weight)))
    store_one(line + 8 * ROWS, float(rows))
    store_one(line + 8 * WEIGHT, weight)

    for i in range(width):
        origin_i = load_spread(first + 8 * i)
        offset_i = load_spread(offset + 8 * i)
        for j in range(0, i + 1, LANES):
            origin_j = load_first(first + 8 * j, width - j)
            offset_j = load(offset + 8 * j)
            products = spread(0.0)
            row = first
            while row < end:
                gap_i = sub(sub(load_spread(row + 8 * i), origin_i), offset_i)
                gap_j = sub(sub(load_first(row + 8 * j, width - j), origin_j), offset_j)
                products = fma(mul(load_spread(row + 8 * width), gap_i), gap_j, products)
                row += step
            store(row_of(offset + 8 * width, i) + 8 * j, products)


@kernel
def _add_runs(runs: np.ndarray, step: int, scratch: np.ndarray) -> None:
    as_written()
    own = address_of(scratch)
    pages = runs[:, 0]
    for run in range(len(runs)):
        prefetch(pages[min(run + 4, len(runs) - 1)], 1)
        prefetch(last_line(pages[min(run + 2, len(runs) - 1)]), 4)
        page, first, left = runs[run, 0], runs[run, 1], runs[run, 2]
        lengthen_blocks(page, field(page, NEXT_ROW) + left, np.int64(1))
        add_to_field(page, COUNT, left)
        while left:
            rows = min(left, room_in_block(page))
            _summarise(first, rows, step, field(page, WIDTH), own)
            add_to_field(page, NEXT_ROW, rows)
            pool_on_page(page, last_line(page), own, field(page, LINE_LENGTH))
            first += rows * step
            left -= rows
