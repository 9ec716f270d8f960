"""The first statistic: the cross-products of all rows, by cell.

The table has a page of blocks for each stream, group and pane. Each page is an array of its own, so that a
pane can be forgotten, or a group given a new column, without moving the others. With `cluster` or `absorb`
there are cells by key too. All have one layout, and one kernel pools them: see kernels/lines.py.
"""

from __future__ import annotations

import enum
import math
from typing import Any

import numpy as np

from iboss_stream._sketch.beside import SLOTS, Beside
from iboss_stream._sketch.cells import KeyedCells
from iboss_stream._sketch.config import SketchConfig
from iboss_stream._sketch.container import Arrays, expect
from iboss_stream._sketch.crossproducts import CrossProducts
from iboss_stream._sketch.epochs import Epochs, rows_before_epochs
from iboss_stream._sketch.kernels.pages import (
    BLOCK_LENGTH,
    BLOCKS,
    COUNT,
    ENDLESS,
    NEXT_ROW,
    add_page,
    lines_of,
    new_page,
)
from iboss_stream._sketch.kernels.pinned import address
from iboss_stream._sketch.lazy_cells import LazyCells
from iboss_stream._sketch.table import Table


class Order(enum.Enum):
    """When the rows that a merge brings came, compared with those already there."""

    UNKNOWN = enum.auto()  # afterwards, or at the same time
    AFTER = enum.auto()
    BEFORE = enum.auto()


class Products:
    """Of one stream, or of one group in one pane."""

    __slots__ = ("_beside", "_cells", "_page", "address", "config", "epochs")

    def __init__(self, config: SketchConfig) -> None:
        self.config = config
        self._begin_page()
        self._beside: Beside | None = None  # only after a merge in an unknown order
        self._cells = LazyCells(KeyedCells(config)) if config.keys else None
        self.epochs: Epochs | None = None  # only a long, wide stream has them

    def __reduce__(self) -> tuple[Any, ...]:
        raise TypeError("a copy would hold the address of the original's page; use copy() or arrays()")

    @property
    def n(self) -> int:
        return int(self._page.item(COUNT))

    @property
    def nbytes(self) -> int:
        beside = self._beside.page.nbytes if self._beside else 0
        return self._page.nbytes + beside + sum(part.nbytes for part in (self._cells, self.epochs) if part)

    @property
    def cells(self) -> KeyedCells | None:
        return self._cells.current() if self._cells else None

    def has_more_cells_than(self, count: int) -> bool:
        return self._cells is not None and self._cells.exceeds(count)

    @property
    def has_blocks(self) -> bool:
        """False if some rows came without them, which then are all in one."""
        return bool(self._page[BLOCK_LENGTH] < ENDLESS)

    @property
    def blocks(self) -> Table:
        """All of them, also those with no rows. Later updates change it."""
        return Table(lines_of(self._page), self.config.width)

    @property
    def beside(self) -> Table | None:
        """The same rows with the merged parts side by side, if there are such parts. It never changes.

        Parts of a few rows each fill too few slots to give an error.
        """
        slots = self._beside and self.by_fraction().slots
        is_enough = slots is not None and np.count_nonzero(slots.counts) >= self.config.blocks // 2
        return slots if is_enough else None

    @property
    def _used_blocks(self) -> int:
        """Up to that of the last row."""
        return math.ceil(self._page[NEXT_ROW] / self._page[BLOCK_LENGTH])

    @property
    def sketching(self) -> Epochs | None:
        """The epochs, if the open one picks its rows."""
        epochs = self.epochs
        return epochs if epochs and epochs.pilot.rate < 1 and self.n < epochs.end else None

    def total(self) -> CrossProducts:
        total = self.blocks.total()
        if self.epochs is None:
            return total
        return total._replace(error=self.epochs.error_rows(), missed=self.epochs.missed)

    def prepare(self, salt: int) -> int:
        """Begin the next epoch if the open one is full. Returns how many valid rows may now be added."""
        n = self.n
        if self.epochs is None or n >= self.epochs.end:
            if n < (plain_rows := rows_before_epochs(self.config)):
                return plain_rows - n
            self.epochs = self.epochs or Epochs(self.config.width)
            self.epochs.begin(self.config, self.blocks.total(), salt)
        return self.epochs.end - n

    def fork(self, rows_between: int) -> Products:
        """An empty page for another thread, whose first row follows so many that have yet to be added."""
        fork = Products(self.config)
        fork._page[BLOCK_LENGTH] = self._page[BLOCK_LENGTH]
        if self.has_blocks:
            fork._page[NEXT_ROW] = next_row = self._page[NEXT_ROW] + rows_between
            while next_row > fork._page[BLOCKS] * fork._page[BLOCK_LENGTH]:
                fork._page[BLOCK_LENGTH] *= 2
        fork.epochs = self.sketching and self.sketching.fork()
        return fork

    def join(self, other: Products, start: int = 0) -> None:
        """Add the other's blocks, with its first row numbered `start`. Our epoch goes on."""
        if other.n:
            add_page(self.address, other.address, start)
        if other.epochs and self.config.has_scatter:
            self.epochs = self.epochs or Epochs(self.config.width)
            self.epochs.add(other.epochs)

    def merge(self, other: Products, order: Order) -> None:
        """Add the rows of another, which is left as it is. Our open epoch ends, unless we have no rows."""
        is_first = not self.n
        self._beside = self._beside_with(other, order)
        if order is Order.BEFORE and not is_first:
            later = self._page
            self._begin_page()
            add_page(self.address, address(later), int(other._page[NEXT_ROW]))
        self.join(other, 0 if order is Order.BEFORE else int(self._page[NEXT_ROW]))
        if self.epochs and other.epochs and is_first:
            self.epochs = other.epochs.copy()
        elif self.epochs:
            self.epochs.end = 0
        if self._cells and other._cells:
            added = other._cells
            if order is Order.BEFORE:
                self._cells, added = added.copy(), self._cells
            self._cells.add(added, is_beside=order is Order.UNKNOWN)

    def copy(self) -> Products:
        twin = Products(self.config)
        twin._page[:] = self._page
        twin._beside = self._beside
        twin._cells = self._cells and self._cells.copy()
        twin.epochs = self.epochs and self.epochs.copy()
        return twin

    def with_columns(self, config: SketchConfig, index: np.ndarray) -> Products:
        """Of the same rows. Column j is our index[j], or 0 where that is -1. The last is the response."""
        moved = Products(config)
        # The new options may allow fewer blocks, or no scatter. Ours are then pooled into the new page.
        fits = self.config.blocks == config.blocks
        page = moved._page if fits else new_page(self.config.blocks, config.width, self.config.has_scatter)
        page[:BLOCKS] = self._page[:BLOCKS]
        used = self._used_blocks
        self.blocks[:used].with_columns(index, out=lines_of(page)[:used])
        if not fits:
            add_page(moved.address, address(page), 0)
        if self._beside and moved.has_blocks:
            moved._beside = Beside.of(self._beside.slots.with_columns(index))
        if self.epochs and config.has_scatter:
            moved.epochs = self.epochs.with_columns(index)
        if self.cells and moved.cells:
            without_keys = np.append(index[: -1 - config.keys], self.config.width - 1 - self.config.keys)
            moved.cells.add(tuple(table.with_columns(without_keys) for table in self.cells.value()))
        return moved

    def arrays(self) -> dict[str, np.ndarray]:
        arrays = {
            "blocks.counts": self._page[[BLOCK_LENGTH, NEXT_ROW]].astype(np.int64),
            "blocks.lines": self.blocks.lines[: self._used_blocks],
        }
        if self._beside:
            arrays["blocks.beside"] = self._beside.slots.lines
        for part in (self.cells, self.epochs):
            arrays.update(part.arrays() if part else {})
        return arrays

    def restore(self, arrays: Arrays) -> None:
        """The kernels index the page by the saved counts, so those are checked against it."""
        length, next_row = arrays.integers("blocks.counts", 2).tolist()
        most = self.config.blocks
        is_plausible = length == ENDLESS or (most > 1 and length.bit_count() == 1 and length < 2**53)
        expect(is_plausible and next_row <= most * length, "a plausible length of blocks")
        blocks = self.blocks[: -(-next_row // length)]
        blocks.lines[:] = arrays.floats("blocks.lines", *blocks.lines.shape)
        n = blocks.counts.sum()
        expect((blocks.counts >= 0).all() and next_row <= n < ENDLESS, "blocks to go with its rows")
        expect(((blocks.counts > 0) == (blocks.weights > 0)).all(), "weight to go with its rows")
        self._page[COUNT] = n
        self._page[NEXT_ROW] = next_row
        self._page[BLOCK_LENGTH] = length
        if "blocks.beside" in arrays:
            slots = Table(arrays.floats("blocks.beside", SLOTS, blocks.lines.shape[1]), self.config.width)
            expect(self.has_blocks and 0 < slots.counts.sum() <= n, "slots to go with its rows")
            expect((np.sign(slots.counts) == (slots.weights > 0)).all(), "weight to go with its rows")
            self._beside = Beside.of(slots)
        if self.cells:
            self.cells.restore(arrays, self.n)
        if "epoch.counts" in arrays:
            expect(self.config.refine and not self.config.full, "exact cross-products")
            self.epochs = Epochs(self.config.width)
            self.epochs.restore(arrays)

    def restore_block(self, line: np.ndarray) -> None:
        """For a page of one block."""
        block = Table(line, self.config.width)
        expect(0 < block.counts < ENDLESS and block.weights > 0, "weight to go with its rows")
        self.blocks.lines[0] = line
        self._page[[COUNT, NEXT_ROW]] = block.counts

    def by_fraction(self) -> Beside:
        """All rows in slots, also if they are of one part."""
        if self._beside:
            return self._beside.caught_up(self.blocks, self.n)
        return Beside.in_turn([self.blocks], self.n)

    def _beside_with(self, other: Products, order: Order) -> Beside | None:
        """What a merge keeps beside the blocks. That is nothing while the order of all rows is known."""
        if not (self.has_blocks and other.has_blocks):
            return None
        if not (self.n and other.n):
            return self._beside or other._beside
        if order is Order.UNKNOWN:
            return self.by_fraction().plus(other.by_fraction())
        if not (self._beside or other._beside):
            return None
        parts = (self, other) if order is Order.AFTER else (other, self)
        return Beside.in_turn([part.by_fraction().slots for part in parts], self.n + other.n)

    def _begin_page(self) -> None:
        self._page = new_page(self.config.blocks, self.config.width, self.config.has_scatter)
        self.address = address(self._page)
