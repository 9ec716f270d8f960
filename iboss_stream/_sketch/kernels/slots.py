"""A page whose lines are slots: equal fractions of some rows, however many those are."""

from __future__ import annotations

import numpy as np

from iboss_stream._jit import kernel
from iboss_stream._sketch.kernels.lines import ROWS
from iboss_stream._sketch.kernels.pages import BLOCKS, COUNT, add_to_field, field, line_of_row, pool_on_page
from iboss_stream._sketch.kernels.simd import address_of


@kernel
def fill_slots(page: int, lines: np.ndarray, rows: int) -> None:
    """Add the next lines of so many rows in all. Each joins the slot of its middle row."""
    length = lines.shape[1]
    slots = field(page, BLOCKS)
    for i in range(len(lines)):
        count = int(lines[i, ROWS])
        if count:
            slot = min(int((field(page, COUNT) + count / 2) / rows * slots), slots - 1)
            pool_on_page(page, line_of_row(page, slot), address_of(lines) + 8 * length * i, length)
            add_to_field(page, COUNT, count)
