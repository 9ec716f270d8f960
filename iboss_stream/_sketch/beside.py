"""The blocks of merged parts, laid side by side: the first twelfth of every part, then the second, and so on.

Robust errors need rows that arose together to share a block. A merge lays the parts end to end, which does
that for a state of each day. It does not for the partitions of a topic, which ran at the same time, each at
its own rate. A state cannot tell which it has, so it keeps its rows in both ways.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from iboss_stream._sketch.kernels.pages import COUNT, NEXT_ROW, add_page, lines_of, new_page
from iboss_stream._sketch.kernels.pinned import address
from iboss_stream._sketch.kernels.slots import fill_slots
from iboss_stream._sketch.table import Table

SLOTS = 12
"""A part has 9 to 16 blocks. With more slots it would leave many empty, and the parts would not line up."""


class Beside(NamedTuple):
    """It never changes, so copies of a sketch share it."""

    page: np.ndarray
    width: int

    @classmethod
    def of(cls, slots: Table) -> Beside:
        """With these very slots."""
        page = _new_page(slots.width)
        lines_of(page)[:] = slots.lines
        page[COUNT] = slots.counts.sum()
        return cls(page, slots.width)

    @classmethod
    def in_turn(cls, tables: Sequence[Table], rows: int) -> Beside:
        """Of blocks that follow each other, and hold so many rows in all."""
        page = _new_page(tables[0].width)
        for table in tables:
            fill_slots(address(page), table.lines, rows)
        return cls(page, tables[0].width)

    @property
    def slots(self) -> Table:
        return Table(lines_of(self.page), self.width)

    def plus(self, other: Beside) -> Beside:
        page = self.page.copy()
        add_page(address(page), address(other.page), 0)
        return Beside(page, self.width)

    def caught_up(self, blocks: Table, rows: int) -> Beside:
        """With the rows that came since the merge, which follow all parts. `blocks` hold all, end to end.

        So the kernels fill one page only. The one block that has rows from before and after is split here.
        """
        merged = self.page[COUNT]
        if merged == rows:
            return self
        cut = np.searchsorted(blocks.counts.cumsum(), merged) + 1
        return self.in_turn([self.slots, blocks[:cut].less(self.slots), blocks[cut:]], rows)


def _new_page(width: int) -> np.ndarray:
    page = new_page(SLOTS, width, has_scatter=True)
    page[NEXT_ROW] = SLOTS  # to `add_page`, each slot is a block of one row
    return page
