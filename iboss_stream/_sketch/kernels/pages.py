"""A page of the table of cross-products: the lines of one stream, or of one group in one pane, by block.

The valid rows are numbered from 0, and row i is in block i // length. The length is a power of 2, and is
doubled whenever the blocks run out. So it depends only on the number of rows, and not on their batches.

A page is one array: the fields below, a line for each block, and room for the gap of `pool`. Kernels take
it by address, so that one call can serve the pages of any number of groups.
"""

from __future__ import annotations

import numpy as np

from iboss_stream._jit import inlined, inner, kernel
from iboss_stream._sketch.kernels.lines import (
    ORIGIN,
    PADDING,
    ROWS,
    head_length,
    pool_line,
    triangle_length,
)
from iboss_stream._sketch.kernels.simd import as_written, load_one, lowest_bit, store_one

ENDLESS = 2**62
"""More rows than any stream has. Rows that are not kept by block are in one block of this length."""

# The fields: the valid rows; the number that the next one gets, which is lower after a merge side by side;
# the rows in a block; the blocks; the columns; and the numbers in a line.
COUNT, NEXT_ROW, BLOCK_LENGTH, BLOCKS, WIDTH, LINE_LENGTH = range(6)
_FIELDS = 6


def new_page(blocks: int, width: int, has_scatter: bool) -> np.ndarray:
    length = head_length(width) + has_scatter * triangle_length(width)
    page = np.zeros(_FIELDS + blocks * length + max(width, PADDING))
    page[BLOCK_LENGTH] = 1 if blocks > 1 else ENDLESS
    page[BLOCKS] = blocks
    page[WIDTH] = width
    page[LINE_LENGTH] = length
    return page


def lines_of(page: np.ndarray) -> np.ndarray:
    """A view, with a row for each block. Pages of one shape may be stacked."""
    blocks = int(page.item(BLOCKS))
    lines = page[..., _FIELDS : _FIELDS + blocks * int(page.item(LINE_LENGTH))]
    return lines.reshape(*page.shape[:-1], blocks, -1)


@inlined
def field(page: int, which: int) -> int:
    return int(load_one(page + 8 * which))


@inlined
def add_to_field(page: int, which: int, more: int) -> None:
    store_one(page + 8 * which, load_one(page + 8 * which) + more)


@inlined
def has_scatter(page: int) -> bool:
    return field(page, LINE_LENGTH) > ORIGIN + 2 * field(page, WIDTH)


@inlined
def _line(page: int, block: int) -> int:
    return page + 8 * (_FIELDS + block * field(page, LINE_LENGTH))


@inlined
def line_of_row(page: int, row: int) -> int:
    """The address of the line whose block holds the row of this number."""
    return _line(page, row >> lowest_bit(field(page, BLOCK_LENGTH)))


@inlined
def last_line(page: int) -> int:
    """That of the row which was last given a number, or the first line if none has been."""
    return line_of_row(page, max(field(page, NEXT_ROW) - 1, 0))


@inlined
def room_in_block(page: int) -> int:
    """How many valid rows can certainly be added before a block ends."""
    length = field(page, BLOCK_LENGTH)
    return length - (field(page, NEXT_ROW) & (length - 1))  # the remainder, with no division


@inlined
def pool_on_page(page: int, line: int, other: int, their_length: int) -> None:
    """Pool any line, of so many numbers, with one of the page's."""
    width = field(page, WIDTH)
    length = field(page, LINE_LENGTH)
    pool_line(line, other, width, length, their_length, _line(page, field(page, BLOCKS)))


@inner
def lengthen_blocks(page: int, rows: int, least_length: int) -> None:
    """Join neighbouring blocks until there are enough for so many rows, and they have the least length."""
    as_written()
    old = field(page, BLOCK_LENGTH)
    new = max(old, least_length)
    while (rows - 1) >> lowest_bit(new) >= field(page, BLOCKS):
        new *= 2
    if new == old:
        return
    store_one(page + 8 * BLOCK_LENGTH, float(new))
    length = field(page, LINE_LENGTH)
    for block in range(1, field(page, BLOCKS)):
        line = _line(page, block)
        if load_one(line + 8 * ROWS):
            pool_on_page(page, line_of_row(page, block * old), line, length)
            for j in range(length):
                store_one(line + 8 * j, 0.0)


@kernel
def add_page(page: int, other: int, start: int) -> None:
    """Add another page's rows, numbered from `start`. Each of its blocks joins the one of its middle row.

    The two have the same columns. If this one has a scatter, so has the other.
    """
    their_rows = field(other, NEXT_ROW)
    length = field(other, BLOCK_LENGTH)
    lengthen_blocks(page, start + their_rows, length)
    for block in range(field(other, BLOCKS)):
        line = _line(other, block)
        if load_one(line + 8 * ROWS):
            first = block * length
            middle = start + first + min(length, their_rows - first) // 2
            pool_on_page(page, line_of_row(page, middle), line, field(other, LINE_LENGTH))
    add_to_field(page, COUNT, field(other, COUNT))
    add_to_field(page, NEXT_ROW, max(start + their_rows - field(page, NEXT_ROW), 0))
