"""Which cells are kept for clustered errors and absorbed effects.

    Options             Keys of a cell            Ways
    cluster             the cluster               that
    two-way             a; b; the pair of them    each, in a table of its own, so that memory is bounded
    absorb and cluster  the levels, and those     those
    absorb              the levels, the block     each factor, and the block

Blocks are runs of rows, as on a page. Where it is not known how merged streams lay in time, a cell has two:
that of the streams end to end, and that of the streams side by side.
"""

from __future__ import annotations

import copy

import numpy as np

from iboss_stream._sketch.beside import SLOTS
from iboss_stream._sketch.cell_table import CellTable, CellValues, Way
from iboss_stream._sketch.config import SketchConfig
from iboss_stream._sketch.container import Arrays, expect
from iboss_stream._sketch.kernels.key_index import KEY_BITS, KeyIndex, keys_of_pairs, rotated
from iboss_stream._sketch.kernels.lines import ORIGIN, head_length, triangle_length
from iboss_stream._sketch.row_block import RowBlock
from iboss_stream._sketch.table import heads_of

CLUSTER_BYTES = 2**26
"""Clusters that would take more are joined by a prefix of their keys, which costs only degrees of freedom."""
CELL_BYTES = 2**31
"""Cells of absorbed levels cannot be joined, so past this no new one is admitted."""

_LEAST_CLUSTERS = 16  # however wide the rows are
_FINE_CLUSTERS = 2**16  # rows or pairs that are joined into so many move an error by 0.3%, typically
_FINE_ALLOWANCE = 8  # times CLUSTER_BYTES, which so many may take
_BLOCK_SHARE = 32  # blocks multiply the cells, so they are given up past this fraction of CELL_BYTES
_SOONER = 4  # or so much sooner, if the levels are too many to fill them: that spares making cells in vain
_BLOCKS = 16
_LONG_BLOCK = 2**15  # rows, from which a block is worth a table of its own while it fills


Cells = tuple[CellValues, ...]
"""The value of each table. Columns are the covariates, without the keys, and then the response."""


class KeyedCells:
    """Those of one stream, or of one group in one pane."""

    def __init__(self, config: SketchConfig) -> None:
        self._config = config
        self._width = config.width - config.keys
        self._n = 0
        self._tables = self._new_tables(blocks=int(not config.clustered))
        self._open: CellTable | None = None  # the latest rows of a long block, by their levels alone

    @property
    def nbytes(self) -> int:
        return sum(table.nbytes for table in (*self._tables, self._open) if table)

    @property
    def keys(self) -> np.ndarray:
        """Those of the absorbed levels, with a row for each cell. Some may come twice."""
        keys = self._tables[0].keys[:, : self._config.absorbed]
        return np.vstack([keys, self._open.keys]) if self._open else keys

    def past_limit(self, keys: np.ndarray, most: int) -> np.ndarray:
        """Which of the next rows, with these keys, would make the cells more than `most`."""
        if self._blocks:  # they would be given up first
            known = KeyIndex(self._config.keys)
            known.number(self.keys)
            return known.first_sightings(keys) >= max(most - len(known), 0)
        sightings = self._tables[0].first_sightings(self._with_own_keys(keys))
        is_past = sightings >= max(most - len(self.keys), 0)
        # A row's own key depends on how many came before it, so after a gap the others are not known.
        return np.logical_or.accumulate(is_past) if self._config.each_row else is_past

    def update(self, rows: RowBlock, invalid: np.ndarray) -> None:
        is_valid = np.ones(len(rows.y), bool)
        is_valid[invalid] = False
        first_key = ORIGIN + self._width - 1
        for heads in heads_of(rows, is_valid, self._config.width):
            keys = heads[first_key:-1].T.copy()
            heads[first_key] = heads[-1]  # the response takes the place of the keys
            self._pool(keys, heads[: first_key + 1])

    def add(self, cells: Cells, is_beside: bool = False) -> None:
        """Add other rows. They came after ours, unless they may have come at the same time."""
        tables = list(cells)
        count = int(tables[0].heads.counts.sum())
        if not count:
            return
        if self._config.each_row and self._n:  # their rows were numbered from 0 too
            keys = tables[0].keys.copy()
            keys[:, -1] = rotated(keys[:, -1], self._n)
            tables[0] = tables[0]._replace(keys=keys)
        if not self._config.clustered:
            self._close()
            tables[0] = self._align_blocks(tables[0], count, is_beside)
        for ours, theirs in zip(self._tables, tables, strict=True):
            ours.add(theirs)
        self._count(count)

    def copy(self) -> KeyedCells:
        twin: KeyedCells = copy.copy(self)
        twin._tables = [table.copy() for table in self._tables]
        twin._open = self._open and self._open.copy()
        return twin

    def value(self) -> Cells:
        """Later updates do not change it."""
        return tuple(table.value() for table in self._all_tables())

    def arrays(self) -> dict[str, np.ndarray]:
        parts = (table.arrays(_suffix(at)) for at, table in enumerate(self._all_tables()))
        return {name: array for part in parts for name, array in part.items()}

    def restore(self, arrays: Arrays, n: int) -> None:
        if not self._config.clustered:
            blocks = arrays.floats("cells.keys", None, None)[:, self._config.keys :]
            expect(blocks.shape[1] <= 2 and np.isin(blocks, range(_BLOCKS)).all(), "plausible blocks")
            self._tables = self._new_tables(blocks.shape[1])
        for at, table in enumerate(self._tables):
            table.restore(arrays, _suffix(at), n)
        self._n = n

    def _new_tables(self, blocks: int) -> list[CellTable]:
        config = self._config
        width = self._width
        most = max(CLUSTER_BYTES // (8 * (head_length(width) + triangle_length(width))), _LEAST_CLUSTERS)
        # Single rows and pairs are joined only to spare memory, and should then still give their own errors.
        fine = max(most, min(_FINE_CLUSTERS, _FINE_ALLOWANCE * most))
        levels = config.absorbed
        if not config.clustered:
            return [CellTable(width, levels + blocks, levels, [most] * (levels + blocks))]
        ways = [most, most, fine] if config.clustered == 2 else [fine if config.each_row else most]
        if levels:
            return [CellTable(width, levels + len(ways), levels, ways)]
        return [CellTable(width, 1, 0, [each]) for each in ways]

    def _with_own_keys(self, keys: np.ndarray) -> np.ndarray:
        """The keys of the next rows, with those that no label gives: of the pair, or of the row itself."""
        if self._config.clustered == 2:
            return np.column_stack([keys, keys_of_pairs(keys[:, -2], keys[:, -1])])
        if self._config.each_row:
            numbers = np.arange(self._n, self._n + len(keys))
            return np.column_stack([keys[:, :-1], keys_of_pairs(numbers, numbers)])
        return keys

    def _pool(self, keys: np.ndarray, heads: np.ndarray) -> None:
        count = len(keys)
        if not count:
            return
        keys = self._with_own_keys(keys)
        if self._blocks:
            length = _block_length(self._n + 1)
            is_long = length >= _LONG_BLOCK
            room = length - self._n % length if is_long else _BLOCKS * length - self._n
            # Cells are most numerous just before their blocks join. So that the blocks are given up alike in
            # any batching, that moment is not passed over if they may be too many then.
            if count > room and (is_long or len(self.keys) + count > self._most_with_blocks // _SOONER):
                self._pool(keys[:room], heads[:, :room])
                self._pool(keys[room:], heads[:, room:])
                return
            if is_long:
                self._pool_in_open_block(keys, heads, is_last=count == room)
                return
            keys = self._with_blocks(keys, np.arange(self._n, self._n + count))
        for table, own in zip(self._tables, np.hsplit(keys, len(self._tables)), strict=True):
            table.pool(own, heads)
        self._count(count)

    def _pool_in_open_block(self, keys: np.ndarray, heads: np.ndarray, is_last: bool) -> None:
        """Its table is small enough to stay in the cache, and needs no scatter for the block."""
        self._open = self._open or self._new_tables(blocks=0)[0]
        self._open.pool(keys, heads)
        self._n += len(keys)
        if is_last or len(self._open.keys) > self._most_with_blocks // _SOONER:
            self._close()

    def _close(self) -> None:
        """Move the rows of the open table to their block."""
        if self._open is None:
            return
        heads, levels, ways = self._open.value()
        self._open = None
        last_row = self._n - 1
        count = int(heads.counts.sum())
        self._n -= count
        keys = self._with_blocks(levels, np.array([last_row]))
        as_one = Way(np.zeros(len(keys), np.int32), ways[0].scatter.sum(axis=0, keepdims=True), KEY_BITS)
        self._tables[0].add(CellValues(heads, keys, ways + (as_one,) * self._blocks))
        self._count(count)

    def _all_tables(self) -> list[CellTable]:
        """With the open table's rows too. We are left as we are, since others may be reading."""
        if self._open is None:
            return self._tables
        twin: KeyedCells = self.copy()
        twin._close()
        return twin._tables

    def _count(self, more: int) -> None:
        self._n += more
        if not self._blocks:
            return
        most = self._most_with_blocks
        if self._tables[0].most_clusters * _BLOCKS > most:
            most //= _SOONER
        if len(self.keys) > most:
            self._rebuild(_without_blocks(self._tables[0].value(), self._config.keys))

    @property
    def _blocks(self) -> int:
        """How many of a cell's keys are blocks."""
        return 0 if self._config.clustered else self._tables[0].keys.shape[1] - self._config.keys

    @property
    def _most_with_blocks(self) -> int:
        return most_cells(self._config) // _BLOCK_SHARE

    def _rebuild(self, cells: CellValues) -> None:
        self._tables = self._new_tables(cells.keys.shape[1] - self._config.keys)
        self._tables[0].add(cells)

    def _with_blocks(self, levels: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """The keys of the next rows, by their numbers. Blocks are joined until there are enough for them."""
        count, column = levels.shape
        length = _block_length(int(numbers[-1]) + 1)
        if self._n and (ratio := length // _block_length(self._n)) > 1:
            cells = self._tables[0].value()
            keys = cells.keys.copy()
            keys[:, column:] //= ratio
            self._rebuild(cells._replace(keys=keys))
        blocks = numbers >> (length.bit_length() - 1)
        keys = np.empty((count, column + self._blocks))
        keys[:, :column] = levels
        keys[:, column] = blocks
        if self._blocks == 2:  # rows that come after a merge follow all its parts
            keys[:, -1] = SLOTS * blocks // _BLOCKS
        return keys

    def _align_blocks(self, theirs: CellValues, count: int, is_beside: bool) -> CellValues:
        """Give both sides the same blocks, with their `count` rows after ours. Returns their cells."""
        column = self._config.keys
        blocks = self._blocks, theirs.keys.shape[1] - column
        if not all(blocks):
            if self._blocks:
                self._rebuild(_without_blocks(self._tables[0].value(), column))
            return _without_blocks(theirs, column)
        if not self._n:
            self._tables = self._new_tables(blocks[1])
            return theirs

        total = self._n + count
        length = _block_length(total)
        has_slots = is_beside or 2 in blocks
        ratio = length // _block_length(self._n)
        if ratio > 1 or (has_slots and not (is_beside and self._blocks == 2)):
            ours = self._tables[0].value()
            slots = _slots(ours, column, 0, None if is_beside else total) if has_slots else None
            self._rebuild(_in_blocks(ours, column, ours.keys[:, column] // ratio, slots))
        slots = _slots(theirs, column, self._n, None if is_beside else total) if has_slots else None
        return _in_blocks(theirs, column, (self._n + _middles(theirs, column)) // length, slots)


def most_cells(config: SketchConfig, text_bytes: int = 0) -> int:
    """How many fit in CELL_BYTES beside their text. Each has a head, keys and two words of hash table."""
    return (CELL_BYTES - text_bytes) // (8 * (head_length(config.width - config.keys) + config.keys + 2))


def _suffix(table: int) -> str:
    return f".{table}" if table else ""


def _block_length(rows: int) -> int:
    """The least power of 2 for which so many rows fit in the blocks."""
    return 1 << (max(rows - 1, 0) // _BLOCKS).bit_length()


def _middles(cells: CellValues, column: int) -> np.ndarray:
    """For each cell, the number of the middle row of its block, which is in this column of its keys."""
    blocks = cells.keys[:, column].astype(np.int64)
    counts = np.bincount(blocks, cells.heads.counts)
    return np.asarray((counts.cumsum() - counts / 2)[blocks])


def _slots(cells: CellValues, levels: int, start: int, total: int | None) -> np.ndarray:
    """By the fraction of a `total` in which the rows begin at `start`; or, with none, of their own stream."""
    if total is not None:
        return SLOTS * (start + _middles(cells, -1)) // total
    if cells.keys.shape[1] == levels + 2:
        return cells.keys[:, -1]
    return np.asarray(SLOTS * _middles(cells, -1) // cells.heads.counts.sum())


def _in_blocks(cells: CellValues, levels: int, blocks: np.ndarray, slots: np.ndarray | None) -> CellValues:
    """With other blocks, each a union of the old. Slots are unions of any old slots, or else of blocks."""
    keys = [cells.keys[:, :levels], blocks]
    ways = cells.ways[: levels + 1]
    if slots is not None:
        keys.append(slots)
        ways += cells.ways[-1:]
    return CellValues(cells.heads, np.column_stack(keys), ways)


def _without_blocks(cells: CellValues, levels: int) -> CellValues:
    return CellValues(cells.heads, cells.keys[:, :levels], cells.ways[:levels])
