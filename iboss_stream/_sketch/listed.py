"""The statistics of a few listed rows, in NumPy. They are of one stream, and in order.

They equal those that the kernels would give, but for rounding. So a run on a few rows compiles nothing.
"""

from __future__ import annotations

import numpy as np

from iboss_stream._sketch.config import SketchConfig
from iboss_stream._sketch.kernels.heaps import RetainedRows
from iboss_stream._sketch.kernels.keys import FOR_SAMPLE, FOR_TIES, row_keys
from iboss_stream._sketch.table import Table
from iboss_stream._sketch.waiting import EXTRA

# Beyond these, a sort for each heap and a square for each block cost far more than the kernels do.
_MOST_CELLS = 12_000
_MOST_COLUMNS = 128


def is_small(table: np.ndarray) -> bool:
    """Whether it is worth summarising here on its own."""
    width = table.shape[1] - EXTRA
    return len(table) * width <= _MOST_CELLS and width <= _MOST_COLUMNS


def kept_rows(
    rows: RetainedRows, config: SketchConfig, salts: np.ndarray
) -> tuple[RetainedRows, RetainedRows]:
    """The subdata and the sample."""
    rows = RetainedRows(*map(np.ascontiguousarray, rows))
    return _subdata(config, rows, salts), _sample(config, rows, salts)


def blocks_of(table: np.ndarray, config: SketchConfig) -> Table:
    width = config.width
    doublings = ((len(table) - 1) // config.blocks).bit_length()
    # Lay the rows and their weights out by block. Rows of no weight fill the last blocks.
    rows = np.zeros((config.blocks, 1 << doublings, width + 1))
    rows.reshape(-1, width + 1)[: len(table)] = table[:, : width + 1]
    weights = rows[:, None, :, width]
    totals = weights.sum(axis=-1)
    origins = rows[:, :1, :width]  # about a row, a constant column's mean is that very constant
    values = rows[..., :width] - origins
    offsets = weights @ values / np.where(totals, totals, 1.0)[..., None]
    parts = [np.count_nonzero(weights, axis=-1), totals, origins[:, 0], offsets[:, 0]]
    if config.has_scatter:
        values -= offsets
        parts.append((values.swapaxes(-1, -2) * weights @ values)[:, np.tri(width, dtype=bool)])
    return Table(np.concatenate(parts, axis=-1), width)


def _subdata(config: SketchConfig, rows: RetainedRows, salts: np.ndarray) -> RetainedRows:
    """Every row is selected. Algorithm 1 says only by which heap."""
    heap = np.zeros(len(rows.ids), np.int64)
    share, extra = divmod(config.k, 2 * len(config.select) or 1)
    if len(heap) <= share:
        return rows._replace(heap=heap)
    left = row_keys(salts[FOR_TIES], rows.ids).argsort(kind="stable")
    for number in range(2 * len(config.select)):
        room = share + (number < extra)
        if len(left) <= room:
            break
        values = rows.rows[left, config.select[number // 2]]
        # The sort is stable and `left` stays in the order of the keys, which so settle ties.
        others = (-values if number % 2 else values).argsort(kind="stable")[room:]
        left = left[np.sort(others)]
        heap[left] = number + 1
    return rows._replace(heap=heap)


def _sample(config: SketchConfig, rows: RetainedRows, salts: np.ndarray) -> RetainedRows:
    rows = rows._replace(heap=np.zeros(len(rows.ids), np.int64))
    if len(rows.ids) <= config.sample_size:
        return rows
    lowest = row_keys(salts[FOR_SAMPLE], rows.ids).argsort(kind="stable")[: config.sample_size]
    lowest.sort()
    return RetainedRows(*(field[lowest] for field in rows))
