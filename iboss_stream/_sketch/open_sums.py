"""Adds interleaved rows of a few columns straight to their groups, with no copy and no sort.

The pages of thousands of groups would not fit in the cache. So each group has a short record of its latest
rows, which is pooled with its page now and then. A record is the fields below and then a line, in which the
origin is the first of those rows, the offset their weighted sums about it, and the scatter their products.
"""

from __future__ import annotations

import numpy as np

from iboss_stream._jit import inlined, inner, kernel
from iboss_stream._sketch.config import SketchConfig
from iboss_stream._sketch.group_buffer import DROPPED
from iboss_stream._sketch.kernels.key_index import with_room
from iboss_stream._sketch.kernels.lines import AHEAD, ORIGIN, ROWS, WEIGHT, head_length, triangle_length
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
from iboss_stream._sketch.kernels.pinned import address
from iboss_stream._sketch.kernels.simd import address_of, as_written, load_one, prefetch, store_one
from iboss_stream._sketch.row_block import RowBlock

WIDEST = 8
"""Wider rows are multiplied out sooner once they are sorted."""
# The fields: the page's address, and the rows and the weight that the line may have.
_PAGE, _MOST_ROWS, _MOST_WEIGHT, _LINE = range(4)
_OUTWEIGHED = 256
"""Sums about a row lose as many digits as it is outweighed by the others, so there is a limit to that."""


class OpenSums:
    """Has a record for each slot, whose page must stay where it is."""

    def __init__(self, config: SketchConfig) -> None:
        self.slots = DROPPED + 1
        self._records = np.zeros(
            (self.slots, _LINE + head_length(config.width) + triangle_length(config.width))
        )

    def extend(self, pages: list[int]) -> None:
        """With the next slots, whose pages have a scatter and lie at these addresses."""
        self._records = with_room(self._records, self.slots, self.slots + len(pages))
        self._records[self.slots : self.slots + len(pages), _PAGE] = pages
        self.slots += len(pages)

    def add(self, rows: RowBlock, slots: np.ndarray) -> None:
        """Those that are not `DROPPED` must be valid."""
        weights = np.broadcast_to(1.0, len(slots)) if rows.weights is None else rows.weights
        columns = [np.asarray(column, np.float64) for column in (*rows.columns(), rows.y, weights)]
        layout = np.array([(address(column), column.strides[0]) for column in columns])
        _add_rows(layout, slots, self._records, np.empty(len(columns)))

    def close(self) -> None:
        """Move all rows to their pages."""
        _close_all(self._records)


@inlined
def _add_to(cell: int, more: float) -> None:
    store_one(cell, load_one(cell) + more)


@inner
def _close(record: int) -> None:
    """Centre the line on its own mean, pool it with its block, and empty it."""
    as_written()
    line = record + 8 * _LINE
    rows = field(line, ROWS)
    if not rows:
        return
    page = field(record, _PAGE)
    width = field(page, WIDTH)
    weight = load_one(line + 8 * WEIGHT)
    offset = line + 8 * (ORIGIN + width)
    product = offset + 8 * width
    for i in range(width):
        total = load_one(offset + 8 * i)
        store_one(offset + 8 * i, total / weight)
        for j in range(i + 1):
            _add_to(product, -total * load_one(offset + 8 * j))
            product += 8
    add_to_field(page, COUNT, rows)
    add_to_field(page, NEXT_ROW, rows)
    pool_on_page(page, last_line(page), line, field(page, LINE_LENGTH))
    for cell in range(record + 8 * _MOST_ROWS, product, 8):
        store_one(cell, 0.0)


@inlined
def _cell(layout: np.ndarray, row: int, column: int) -> float:
    return load_one(layout[np.uint64(column), 0] + row * layout[np.uint64(column), 1])


@inner
def _reopen(record: int, layout: np.ndarray, row: int) -> None:
    """Begin a line about this row. It ends with its block, at the latest."""
    as_written()
    _close(record)
    page = field(record, _PAGE)
    width = len(layout) - 1
    lengthen_blocks(page, field(page, NEXT_ROW) + 1, np.int64(1))
    store_one(record + 8 * _MOST_ROWS, float(room_in_block(page)))
    store_one(record + 8 * _MOST_WEIGHT, _OUTWEIGHED * _cell(layout, row, width))
    for j in range(width):
        store_one(record + 8 * (_LINE + ORIGIN + j), _cell(layout, row, j))


@kernel
def _close_all(records: np.ndarray) -> None:
    for slot in range(len(records)):
        _close(address_of(records) + slot * records.strides[0])


@kernel
def _add_rows(layout: np.ndarray, slots: np.ndarray, records: np.ndarray, gaps: np.ndarray) -> None:
    """`layout` has the address and the step of each column, and then of the weights."""
    as_written()
    width = len(layout) - 1
    for row in range(len(slots)):
        prefetch(
            address_of(records) + slots[np.uint64(min(row + AHEAD, len(slots) - 1))] * records.strides[0], 4
        )
        if slots[row] == DROPPED:
            continue
        record = address_of(records) + slots[row] * records.strides[0]
        line = record + 8 * _LINE
        weight = _cell(layout, row, width)
        is_full = load_one(line + 8 * ROWS) == load_one(record + 8 * _MOST_ROWS)
        if is_full or load_one(line + 8 * WEIGHT) + weight > load_one(record + 8 * _MOST_WEIGHT):
            _reopen(record, layout, row)
        _add_to(line + 8 * ROWS, 1.0)
        _add_to(line + 8 * WEIGHT, weight)
        product = line + 8 * (ORIGIN + 2 * width)
        for i in range(width):
            gap = _cell(layout, row, i) - load_one(line + 8 * (ORIGIN + i))
            gaps[i] = gap
            _add_to(line + 8 * (ORIGIN + width + i), weight * gap)
            for j in range(i + 1):
                _add_to(product, weight * gap * load_one(address_of(gaps) + 8 * j))
                product += 8
