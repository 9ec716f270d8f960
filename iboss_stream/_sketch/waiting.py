"""Rows that are put by for later: checked, copied out of their batch, and sorted.

A table has a line for each row: the covariates, the response and the weight, then the bits of the stream,
the position and the item.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from iboss_stream._jit import inlined, kernel
from iboss_stream._sketch.kernels.gate import open_gate, sweep
from iboss_stream._sketch.kernels.heaps import LARGEST, LEAST_WEIGHT, RetainedRows, by_identity
from iboss_stream._sketch.kernels.pinned import address
from iboss_stream._sketch.kernels.runs import add_runs
from iboss_stream._sketch.kernels.simd import address_of, load_one, lowest_bit, prefetch, store_one
from iboss_stream._sketch.kernels.tiles import (
    BY_ROW,
    GROUP,
    STREAM,
    ZEROS,
    Workspace,
    borrow_workspace,
    complete_layout,
    copy_cells,
    identity,
    longest_tile,
    open_tile,
    return_workspace,
    whole_groups,
    workspace_at,
)
from iboss_stream._sketch.row_block import NO_ROWS, RowBlock

EXTRA = 4  # words in a line, after the response
_RESPONSE, _WEIGHT, _STREAM, _POSITION, _ITEM = range(-5, 0)  # a line's last columns
_PART, _START, _LENGTH = range(3)  # the columns of a list of runs
_COPIED_ROWS = 64  # at a time, so that their lines stay in the first-level cache
_SLAB_CELLS = 2**21  # 16 MB


def invalid_rows(rows: RowBlock, bounds: np.ndarray) -> np.ndarray:
    """The indices of those that a sketch would not take."""
    rows = rows.readable().converted()
    p = bounds.shape[1] - 1
    invalid = np.empty(len(rows.y), np.int64)
    workspace = borrow_workspace(p, rows, 0, 0)
    count = _find_invalid(workspace.address, bounds, invalid)
    return_workspace(p, workspace)
    return invalid[:count].copy()


def tabulate(rows: RowBlock, width: int) -> np.ndarray:
    """The rows as a table, valid or not. `width` counts the covariates and the response."""
    rows = rows.converted()
    size = len(rows.y)
    table = np.empty((size, width + EXTRA))
    if isinstance(rows.X, np.ndarray):
        table[:, :_RESPONSE] = rows.X
    else:
        for j, column in enumerate(rows.columns()):
            table[:, j] = column
    table[:, _RESPONSE] = rows.y
    table[:, _WEIGHT] = 1.0 if rows.weights is None else rows.weights
    words = table.view(np.int64)
    words[:, _STREAM] = rows.stream
    words[:, _POSITION] = rows.positions if len(rows.positions) else np.arange(rows.first, rows.first + size)
    words[:, _ITEM] = rows.items if len(rows.items) else 0
    return table


def table_of_retained(rows: RetainedRows) -> np.ndarray:
    return np.column_stack([rows.rows, rows.weights, rows.ids.view(np.float64)])


def as_retained(table: np.ndarray) -> RetainedRows:
    """A view of a table's rows. They are in no heap."""
    return RetainedRows(table[:, :_WEIGHT], table.view(np.int64)[:, _STREAM:], NO_ROWS, table[:, _WEIGHT])


def as_row_block(table: np.ndarray) -> RowBlock:
    """A view of a table's rows, which must be of one stream."""
    words = table.view(np.int64)
    weights = table[:, _WEIGHT]
    return RowBlock(
        X=table[:, :_RESPONSE],
        y=table[:, _RESPONSE],
        stream=stream_of(table, 0),
        first=0,
        positions=words[:, _POSITION],
        items=words[:, _ITEM],
        weights=None if (weights == 1).all() else weights,
    )


def in_order(table: np.ndarray) -> np.ndarray:
    """The table, sorted by stream, position and item."""
    return table.take(by_identity(table.view(np.int64)[:, _STREAM:]), axis=0)


def stream_of(table: np.ndarray, row: int) -> int:
    return int(table.view(np.int64)[row, _STREAM])


def split_by_stream(table: np.ndarray) -> list[np.ndarray]:
    """Each stream's lines, of a table that is in order."""
    streams = table.view(np.int64)[:, _STREAM]
    return np.split(table, np.flatnonzero(streams[1:] != streams[:-1]) + 1)


class GroupBuffer:
    """Holds interleaved rows of one stream, so that each of many parts can take its own at once.

    Each batch is sorted as it is copied. A part's rows are then one run of lines in each table.
    """

    def __init__(self, stream: int, bounds: np.ndarray) -> None:
        self.stream = stream
        self.rows = 0
        self.cells = 0
        self._bounds = bounds
        self._width = bounds.shape[1]
        self._spare = np.empty((0, self._width + EXTRA))  # the lines of the last slab that are still free
        self._tables: list[np.ndarray] = []
        self._runs: list[np.ndarray] = []  # for each table: the part, address and length of its runs

    def add(self, rows: RowBlock, parts: np.ndarray) -> np.ndarray:
        """Row i goes to the part numbered parts[i], or is dropped for part 0. Returns the invalid others."""
        rows = rows.readable().converted()
        counts = np.bincount(parts)
        counts[0] = 0
        starts = np.cumsum(counts) - counts
        ends = starts.copy()
        table = self._new_table(int(counts.sum()))
        invalid = np.empty(len(parts), np.int64)
        workspace = borrow_workspace(self._width - 1, rows, 0, 0)
        failures = _copy_to_parts(
            workspace.address, self._bounds, parts, ends, table, table.view(np.int64).ravel(), invalid
        )
        return_workspace(self._width - 1, workspace)
        used = np.flatnonzero(ends > starts)
        self._tables.append(table)
        addresses = address(table) + table.strides[0] * starts[used]
        self._runs.append(np.column_stack([used, addresses, (ends - starts)[used]]))
        self.rows += len(table)
        self.cells += table.size
        return invalid[:failures].copy()

    def _new_table(self, lines: int) -> np.ndarray:
        """Tables are cut from growing slabs, since only large arrays get huge pages, which fault far less."""
        if lines > len(self._spare):
            most = _SLAB_CELLS // (self._width + EXTRA)
            count = max(min(4 * self.rows, most) // lines, 1)  # whole tables, so that little is left over
            self._spare = np.empty((count * lines, self._width + EXTRA))
        table = self._spare[:lines]
        self._spare = self._spare[lines:]
        return table

    def add_to_pages(self, pages: np.ndarray) -> None:
        """Add each part's rows to the page at the address pages[part], which has a scatter."""
        runs = np.concatenate(self._runs)
        runs[:, _PART] = pages[runs[:, _PART]]
        add_runs(runs, self._width, self._width + EXTRA)

    def __iter__(self) -> Iterator[tuple[int, np.ndarray]]:
        """Each part that has rows, with a table of them in the order in which they came."""
        runs = np.concatenate(self._runs)
        runs = runs.take(np.argsort(runs[:, _PART], kind="stable"), axis=0)
        edges = np.flatnonzero(np.diff(runs[:, _PART], prepend=-1, append=-1))
        for start, stop in itertools.pairwise(edges.tolist()):
            own_runs = runs[start:stop]
            table = np.empty((own_runs[:, _LENGTH].sum(), self._width + EXTRA))
            _gather(own_runs, table)
            yield int(own_runs[0, _PART]), table


@kernel
def _find_invalid(workspace: int, bounds: np.ndarray, invalid: np.ndarray) -> int:
    """Put their indices in `invalid`, which has a cell for each row, and return how many there are."""
    complete_layout(workspace)
    open_gate(workspace, bounds)
    work = workspace_at(workspace)
    start = count = np.int64(0)
    while start < len(invalid):
        size = min(len(invalid) - start, longest_tile(workspace))
        if size > GROUP:
            size -= size % GROUP
        filled = whole_groups(size)
        open_tile(workspace, start, size, size < filled)
        sweep(workspace, filled, address_of(work.by_column[ZEROS]))
        real_rows = (1 << min(size, GROUP)) - 1  # only a tile of one group has filling rows
        for group in range(filled // GROUP):
            bits = work.flagged[group] & real_rows
            while bits:
                invalid[count] = start + GROUP * group + lowest_bit(bits)
                count += 1
                bits &= bits - 1
        start += size
    return int(count)


@kernel
def _copy_to_parts(
    workspace: int,
    bounds: np.ndarray,
    parts: np.ndarray,
    next_line: np.ndarray,
    table: np.ndarray,
    words: np.ndarray,
    invalid: np.ndarray,
) -> int:
    """A counting sort: copy each valid row to the next line of its part, unless that is part 0.

    The table has a line for every such row, valid or not, and `words` is the table again, as integers.
    Returns the number of invalid ones, whose indices go to `invalid`.
    """
    complete_layout(workspace)
    work = workspace_at(workspace)
    width = bounds.shape[1]
    line_bytes = table.strides[0]
    targets = work.hashes  # the address of each row's line, or 0 if it is not copied
    failures = 0
    for start in range(0, len(parts), _COPIED_ROWS):
        size = min(len(parts) - start, _COPIED_ROWS)
        open_tile(workspace, start, size, size % GROUP != 0)
        for i in range(size):
            targets[i] = 1
        for j in range(width + 1):
            first, step = _column(work, j)
            low, high = (bounds[0, j], bounds[1, j]) if j < width else (LEAST_WEIGHT, LARGEST)
            if step == 8:  # as a constant, it lets the loop use vectors
                for i in range(size):
                    targets[i] &= (load_one(first + 8 * i) >= low) & (load_one(first + 8 * i) <= high)
            else:
                for i in range(size):
                    targets[i] &= (load_one(first + step * i) >= low) & (load_one(first + step * i) <= high)

        for i in range(size):
            part = np.uint64(parts[start + i])
            if targets[i] and part:
                line = np.uint64(next_line[part])
                next_line[part] += 1
                targets[i] = address_of(table) + np.int64(line) * line_bytes
                prefetch(targets[i], 4)
            else:
                if part:
                    invalid[failures] = start + i
                    failures += 1
                targets[i] = 0
        for j in range(width + 1):
            first, step = _column(work, j)
            for i in range(size):
                if targets[i]:
                    store_one(targets[i] + 8 * j, load_one(first + step * i))
        for i in range(size):
            if targets[i]:
                cell = np.uint64((targets[i] - address_of(table)) // 8 + width + 1)
                words[cell] = work.source[STREAM]
                words[cell + np.uint64(1)], words[cell + np.uint64(2)] = identity(work.source, start + i)
    return failures


@inlined
def _column(work: Workspace, j: int) -> tuple[int, int]:
    """Where a column of the open tile begins, and the bytes from one of its cells to the next."""
    if work.source[BY_ROW] and j < len(work.layout) - 2:
        return work.tile[0] + 8 * j, work.row_step[0]
    return work.tile[j], 8


@kernel
def _gather(runs: np.ndarray, table: np.ndarray) -> None:
    """Copy runs, which lie in tables that the buffer keeps alive, to a table of their total length."""
    target = address_of(table)
    itemsize = np.int64(8)  # a literal would have numba compile `copy_cells` a second time
    for run in range(len(runs)):
        cells = runs[run, _LENGTH] * table.shape[1]
        prefetch(runs[min(run + 2, len(runs) - 1), _START], 4)
        copy_cells(runs[run, _START], itemsize, itemsize, cells, target)
        target += 8 * cells
