"""Cells by key that put off copying and merging, so that a merge costs what it adds and not what is there."""

from __future__ import annotations

import copy

from iboss_stream._sketch.cells import Cells, KeyedCells


class LazyCells:
    """A merge must leave the state before it whole, as must each `+` of a sum, and so works on a copy.

    Copies therefore share their cells, and those of other states wait beside them. They are pooled, in turn,
    once they are as many as ours or somebody looks. So each cell is copied only a few times on average.
    """

    def __init__(self, cells: KeyedCells) -> None:
        self._cells = cells
        self._is_shared = False
        self._waiting: tuple[tuple[Cells, bool], ...] = ()
        self._waiting_count = 0
        self._waiting_bytes = 0
        self._count = 0  # of our own, while any wait

    @property
    def nbytes(self) -> int:
        return self._cells.nbytes + self._waiting_bytes

    def exceeds(self, count: int) -> bool:
        """Whether there are more cells than this."""
        if self._waiting and self._count + self._waiting_count <= count:
            return False
        return len(self.current().keys) > count

    def current(self) -> KeyedCells:
        """All of them, which the caller may change."""
        if self._is_shared or self._waiting:
            cells = self._cells.copy()  # so an interrupt changes nothing
            for added, is_beside in self._waiting:
                cells.add(added, is_beside)
            vars(self).update(vars(LazyCells(cells)))
        return self._cells

    def copy(self) -> LazyCells:
        self._is_shared = True
        return copy.copy(self)

    def add(self, other: LazyCells, is_beside: bool) -> None:
        added = other.current() if other._waiting else other._cells  # only read, so it may stay shared
        if not self._waiting:
            self._count = len(self._cells.keys)
        self._waiting += ((added.value(), is_beside),)
        self._waiting_count += len(added.keys)
        self._waiting_bytes += added.nbytes
        if self._waiting_count >= self._count or self._waiting_bytes >= self._cells.nbytes:
            self.current()
