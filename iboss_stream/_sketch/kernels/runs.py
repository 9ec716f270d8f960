"""Adds runs of rows to the pages of their groups, for any number of groups in one call.

The rows are lines of a table, as waiting.py describes: their values, then their weight. They are valid.
"""

from __future__ import annotations

import numpy as np

from iboss_stream._jit import inlined, kernel
from iboss_stream._sketch.kernels.lines import ORIGIN, ROWS, WEIGHT, row_of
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

PAGE, START, LENGTH = range(3)
"""The columns of a list of runs. The first two are addresses."""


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
            sums = fma(load_spread(row + 8 * width), sub(load_first(row + 8 * j, width - j), own_origin), sums)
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
def add_runs(runs: np.ndarray, step: int, scratch: np.ndarray) -> None:
    """Rows lie `step` bytes apart. The pages have a scatter, and `scratch` has room for a padded line."""
    as_written()
    own = address_of(scratch)
    for run in range(len(runs)):
        prefetch(runs[min(run + 2, len(runs) - 1), PAGE], 1)
        prefetch(last_line(runs[min(run + 1, len(runs) - 1), PAGE]), 4)
        page = runs[run, PAGE]
        first = runs[run, START]
        left = runs[run, LENGTH]
        lengthen_blocks(page, field(page, NEXT_ROW) + left, np.int64(1))
        add_to_field(page, COUNT, left)
        while left:
            rows = min(left, room_in_block(page))
            _summarise(first, rows, step, field(page, WIDTH), own)
            add_to_field(page, NEXT_ROW, rows)
            pool_on_page(page, last_line(page), own, field(page, LINE_LENGTH))
            first += rows * step
            left -= rows
