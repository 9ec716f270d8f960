"""Rows that are put by for later: checked, and copied out of their batch.

A table has a line for each row: the covariates, the response and the weight, then the bits of the stream,
the position and the item.
"""

from __future__ import annotations

import numpy as np

from iboss_stream._jit import kernel
from iboss_stream._sketch.kernels.gate import open_gate, sweep
from iboss_stream._sketch.kernels.heaps import RetainedRows, by_identity
from iboss_stream._sketch.kernels.pinned import address
from iboss_stream._sketch.kernels.simd import address_of, lowest_bit
from iboss_stream._sketch.kernels.tiles import (
    GROUP,
    ZEROS,
    borrow_workspace,
    complete_layout,
    longest_tile,
    open_tile,
    return_workspace,
    whole_groups,
    workspace_at,
)
from iboss_stream._sketch.row_block import NO_ROWS, RowBlock

EXTRA = 4  # words in a line, after the response
_RESPONSE, _WEIGHT, _STREAM, _POSITION, _ITEM = range(-5, 0)  # a line's last columns
_COPIED_CELLS = 2**16  # at a time, so that their lines stay in the cache from one column to the next


def invalid_rows(rows: RowBlock, bounds: np.ndarray) -> np.ndarray:
    """The indices of those that a sketch would not take."""
    rows = rows.readable().converted()
    p = bounds.shape[1] - 1
    invalid = np.empty(len(rows.y), np.int64)
    workspace = borrow_workspace(p, rows, 0, 0)
    count = _find_invalid(workspace.address, bounds, invalid)
    return_workspace(p, workspace)
    return invalid[:count].copy()


def tabulate(rows: RowBlock, width: int, table: np.ndarray | None = None) -> np.ndarray:
    """The rows as a table, valid or not. `width` counts the covariates and the response.

    The lines of a `table` that is given may end after the weight.
    """
    rows = rows.converted()
    table = np.empty((len(rows.y), width + EXTRA)) if table is None else table
    step = _COPIED_CELLS // table.shape[1] + 1
    for start in range(0, len(table), step):
        chunk = rows.cut(start, start + step)
        X, y, stream, first, positions, items, weights = chunk
        lines = table[start : start + step]
        if isinstance(X, np.ndarray):
            lines[:, : width - 1] = X
        else:
            for j, column in enumerate(chunk.columns()):
                lines[:, j] = column
        lines[:, width - 1] = y
        lines[:, width] = 1.0 if weights is None else weights
        if lines.shape[1] == width + EXTRA:
            words = lines.view(np.int64)
            words[:, _STREAM] = stream
            words[:, _POSITION] = positions if len(positions) else np.arange(first, first + len(y))
            words[:, _ITEM] = items if len(items) else 0
    return table


def addresses_of(table: np.ndarray) -> np.ndarray:
    """Of its lines."""
    return address(table) + table.strides[0] * np.arange(len(table))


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
