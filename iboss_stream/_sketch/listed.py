"""The statistics of a few listed rows, in NumPy.

They equal those that the kernels would give, but for rounding. So a run on a few rows compiles nothing.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from iboss_stream._sketch.contents import Contents
from iboss_stream._sketch.crossproducts import CrossProducts
from iboss_stream._sketch.kernels.heaps import RetainedRows
from iboss_stream._sketch.kernels.keys import FOR_SAMPLE, FOR_TIES, row_keys
from iboss_stream._sketch.kernels.stream_blocks import (
    ROWS,
    WEIGHT,
    StreamBlocks,
    block_capacity,
    line_length,
    means_of,
    total_scatter,
    triangles_of,
)
from iboss_stream._sketch.products import ProductsValue
from iboss_stream._sketch.statistic import SketchConfig

# Beyond these, a sort for each heap and a square for each block cost far more than the kernels do.
_MOST_CELLS = 12_000
_MOST_COLUMNS = 128


def listed_contents(
    names: Sequence[str], config: SketchConfig, rows: RetainedRows, salts: np.ndarray
) -> Contents | None:
    """These statistics of at most k rows, which are in order. None where only the kernels will do."""
    is_one_stream = len(rows.ids) and rows.ids[0, 0] == rows.ids[-1, 0]
    is_small = rows.rows.size <= _MOST_CELLS and config.width <= _MOST_COLUMNS
    if not (is_one_stream and is_small and _VALUES.keys() >= set(names)):
        return None
    rows = RetainedRows(*map(np.ascontiguousarray, rows))
    return Contents(len(rows.ids), {name: _VALUES[name](config, rows, salts) for name in names})


def _sums(config: SketchConfig, rows: RetainedRows, salts: np.ndarray) -> np.ndarray:
    sums = np.zeros((2, config.width + 1))
    sums[0, :-1] = rows.weights @ rows.rows
    sums[0, -1] = rows.weights.sum()
    return sums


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


def _products(config: SketchConfig, rows: RetainedRows, salts: np.ndarray) -> ProductsValue:
    n, width = rows.rows.shape
    total = rows.weights.sum()
    # The mean is taken about one row, so that a constant column's origin is that very constant.
    origin = rows.rows[0] + rows.weights @ (rows.rows - rows.rows[0]) / total

    # Lay the rows out by block. Rows of no weight fill the last one.
    length = 1 << ((n - 1) // block_capacity(config)).bit_length()
    count = -(-n // length)
    weights = np.zeros((count, 1, length))
    weights.reshape(-1)[:n] = rows.weights
    values = np.zeros((count, length, width))
    values.reshape(-1, width)[:n] = rows.rows - origin

    table = np.empty((count, line_length(width)))
    table[:, ROWS] = length
    table[-1, ROWS] = n - length * (count - 1)
    table[:, WEIGHT] = weights.sum(axis=(1, 2))
    means = weights @ values / table[:, WEIGHT, None, None]
    means_of(table, width)[:] = means[:, 0]
    values -= means
    triangles_of(table, width)[:] = (values.mT * weights @ values)[:, np.tri(width, dtype=bool)]

    mean = table[:, WEIGHT] @ means[:, 0] / total
    cross = CrossProducts(n, origin, mean, total_scatter(table, mean), float(total))
    return ProductsValue(cross, StreamBlocks(origin, table))


_VALUES: dict[str, Callable[[SketchConfig, RetainedRows, np.ndarray], Any]] = {
    "sums": _sums,
    "subdata": _subdata,
    "sample": _sample,
    "products": _products,
}
