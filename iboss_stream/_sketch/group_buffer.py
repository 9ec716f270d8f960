"""Where the interleaved rows of many groups wait, so that each group can take its own at once."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from iboss_stream._jit import kernel
from iboss_stream._sketch.config import SketchConfig
from iboss_stream._sketch.kernels.pinned import address
from iboss_stream._sketch.kernels.runs import add_runs, prefetch_row
from iboss_stream._sketch.kernels.simd import address_of
from iboss_stream._sketch.kernels.tiles import copy_cells
from iboss_stream._sketch.row_block import RowBlock
from iboss_stream._sketch.waiting import EXTRA, tabulate

DROPPED = 0
"""The slot for the rows of no group."""
_SLAB_CELLS = 2**21  # 16 MB
_WIDEST_ROW_BY_ROW = 32  # columns; wider rows are multiplied out much sooner by `scan`


class _Sorted(NamedTuple):
    rows: np.ndarray
    """Their addresses, by slot, and within one in the order in which they came."""
    starts: np.ndarray
    counts: np.ndarray


class GroupBuffer:
    """Holds rows of one stream, each with the number of its group, which is called its slot.

    Rows are copied once, in the order in which they come. Only their addresses are sorted, when the first
    is asked for. After that no more can be added.
    """

    def __init__(self, config: SketchConfig, stream: int, salts: np.ndarray) -> None:
        self.config = config
        self.stream = stream
        self.salts = salts
        self.rows = 0
        self.is_for_pages = config.has_only_blocks and config.width <= _WIDEST_ROW_BY_ROW
        """Whether the rows are added by `add_to_pages`, and not taken as tables."""
        self._line_length = config.width + (1 if self.is_for_pages else EXTRA)
        self._spare = np.empty((0, self._line_length))  # the lines of the last slab that are still free
        self._tables: list[np.ndarray] = []
        self._slots: list[np.ndarray] = []  # of each table's rows

    @property
    def nbytes(self) -> int:
        return 8 * self.rows * self._line_length

    @property
    def is_closed(self) -> bool:
        return "_sorted" in vars(self)

    def add(self, rows: RowBlock, slots: np.ndarray) -> None:
        """Those that are not `DROPPED` must be valid."""
        self._tables.append(tabulate(rows, self.config.width, self._new_table(len(slots))))
        self._slots.append(slots)
        self.rows += len(slots)

    def counts(self, slots: np.ndarray) -> np.ndarray:
        """How many rows each has."""
        return self._sorted.counts.take(slots, mode="clip")

    def table(self, slot: int) -> np.ndarray:
        """A copy of one slot's rows."""
        rows, starts, counts = self._sorted
        table = np.empty((counts[slot], self._line_length))
        _gather(rows[starts[slot] :], table)
        return table

    def add_to_pages(self, slots: np.ndarray, pages: np.ndarray) -> None:
        """Add their rows to the pages at these addresses, which have a scatter."""
        rows, starts, _ = self._sorted
        add_runs(pages, starts.take(slots, mode="clip"), self.counts(slots), rows, self.config.width)

    def forget(self, slots: np.ndarray) -> None:
        self._sorted.counts[slots] = 0

    @functools.cached_property
    def _sorted(self) -> _Sorted:
        counts = np.zeros(max(map(np.max, self._slots)) + 2, np.int64)  # the last stands for all later slots
        for slots in self._slots:
            _count(slots, counts)
        ends = np.cumsum(counts) - counts
        rows = np.empty(self.rows, np.int64)
        for table, slots in zip(self._tables, self._slots, strict=True):
            _distribute(slots, address(table), table.strides[0], ends, rows)
        self._slots = []
        counts[DROPPED] = 0
        return _Sorted(rows, ends - counts, counts)

    def _new_table(self, lines: int) -> np.ndarray:
        """Tables are cut from growing slabs, since only large arrays get huge pages, which fault far less."""
        if lines > len(self._spare):
            most = _SLAB_CELLS // self._line_length
            count = max(min(4 * self.rows, most) // lines, 1)  # whole tables, so that little is left over
            self._spare = np.empty((count * lines, self._line_length))
        table = self._spare[:lines]
        self._spare = self._spare[lines:]
        return table


@kernel
def _count(slots: np.ndarray, counts: np.ndarray) -> None:
    """Add to the counts. `np.bincount` would make them anew for each table, however short."""
    for slot in slots:
        counts[np.uint32(slot)] += 1


@kernel
def _distribute(slots: np.ndarray, first: int, step: int, ends: np.ndarray, rows: np.ndarray) -> None:
    """The last pass of a counting sort, for rows that lie `step` bytes apart."""
    for i in range(len(slots)):
        slot = np.uint32(slots[i])
        rows[np.uint64(ends[slot])] = first + i * step
        ends[slot] += 1


@kernel
def _gather(rows: np.ndarray, table: np.ndarray) -> None:
    """Fill the table with the rows at the first of these addresses."""
    itemsize = np.int64(8)  # a literal would have numba compile `copy_cells` a second time
    for i in range(len(table)):
        prefetch_row(rows, i, table.strides[0])
        copy_cells(rows[i], itemsize, itemsize, table.shape[1], address_of(table) + i * table.strides[0])
