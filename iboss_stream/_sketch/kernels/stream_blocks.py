"""Blocks of the stream: the cross-products of runs of consecutive valid rows, for robust errors.

The valid rows are numbered from 0, and row i is in block i // length. The length is a power of 2, and is
doubled whenever the blocks run out. So it depends only on the number of rows, and not on their batches.

The blocks are the lines of one table. A line holds the number of rows, their weight, their mean less an
origin that all blocks share, and the lower triangle of their centred cross-products, by rows.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from iboss_stream._jit import kernel
from iboss_stream._sketch.crossproducts import CrossProducts
from iboss_stream._sketch.statistic import SketchConfig

ROWS, WEIGHT, FIRST_MEAN = range(3)  # a line's first cells

_BLOCKS = 16
_NEGLIGIBLE_CELLS = 1024  # about what Python's own objects take in a sketch


def line_length(width: int) -> int:
    return FIRST_MEAN + width + width * (width + 1) // 2


def block_capacity(config: SketchConfig) -> int:
    """Half as many as usual if they would take more memory than the retained rows, as with a small k."""
    budget = max((config.k + config.sample_size) * (config.width + 3), _NEGLIGIBLE_CELLS)
    return _BLOCKS if _BLOCKS * line_length(config.width) <= budget else _BLOCKS // 2


@kernel
def move_blocks(
    target: np.ndarray, length: int, source: np.ndarray, source_length: int, start: int, stop: int, width: int
) -> None:
    """Empty each block of the source into the target's block that holds its middle row.

    The source's rows get the numbers from `start` to `stop`, for which the target must have blocks. The two
    may be one table if `start` is 0, which joins neighbours.
    """
    for number in range(len(source)):
        theirs = source[number]
        if not theirs[ROWS]:
            continue
        first = start + number * source_length
        middle = first + min(source_length, stop - first) // 2
        ours = target[middle // length]
        if ours.ctypes.data == theirs.ctypes.data:
            continue
        # Chan, Golub and LeVeque: S = Sa + Sb + d d' wa wb / (wa + wb), where d = mean b - mean a.
        share = theirs[WEIGHT] / (ours[WEIGHT] + theirs[WEIGHT])
        shift = theirs[FIRST_MEAN:]
        for j in range(width):
            shift[j] -= ours[FIRST_MEAN + j]
            ours[FIRST_MEAN + j] += shift[j] * share
        at = FIRST_MEAN + width
        for i in range(width):
            between = shift[i] * share * ours[WEIGHT]
            our_row = ours[at:]
            their_row = theirs[at:]
            for j in range(i + 1):
                our_row[j] += their_row[j] + between * shift[j]
            at += i + 1
        ours[ROWS] += theirs[ROWS]
        ours[WEIGHT] += theirs[WEIGHT]
        for j in range(len(theirs)):
            theirs[j] = 0.0


def means_of(table: np.ndarray, width: int) -> np.ndarray:
    """A view of each block's mean, less the origin."""
    return table[:, FIRST_MEAN : FIRST_MEAN + width]


def triangles_of(table: np.ndarray, width: int) -> np.ndarray:
    """A view of each block's centred cross-products."""
    return table[:, FIRST_MEAN + width :]


@functools.lru_cache(2)
def triangle_cells(width: int) -> np.ndarray:
    """Where each cell of a symmetric matrix lies in its triangle."""
    index = np.arange(width, dtype=np.int32)
    row = np.maximum.outer(index, index)
    return row * (row + 1) // 2 + np.minimum.outer(index, index)


def total_scatter(table: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """The centred cross-products of all blocks together, whose mean this is: within them, plus between."""
    width = len(mean)
    scatter = triangles_of(table, width).sum(axis=0).take(triangle_cells(width))
    gaps = (means_of(table, width) - mean) * np.sqrt(table[:, WEIGHT, None])
    scatter += gaps.T @ gaps
    return scatter


def table_with_columns(table: np.ndarray, width: int, index: np.ndarray) -> np.ndarray:
    """A new table whose column j is the old index[j], or 0 where that is -1."""
    rows, columns = (index[each] for each in np.tril_indices(len(index)))
    cells = FIRST_MEAN + width + triangle_cells(width)[rows, columns]
    moved = table.take(np.concatenate([[ROWS, WEIGHT], FIRST_MEAN + index, cells]), axis=1)
    moved[:, FIRST_MEAN + np.flatnonzero(np.concatenate([index < 0, (rows < 0) | (columns < 0)]))] = 0.0
    return moved


class StreamBlocks(Sequence[CrossProducts]):
    """The blocks that have rows, in the order of the stream. Estimates pickle it.

    Together they make up the cross-products of all rows, and they are estimates wherever those are. The
    properties give all blocks at once, one on each index of the first axis.
    """

    def __init__(self, origin: np.ndarray, table: np.ndarray) -> None:
        used = table[:, ROWS] > 0
        count = np.count_nonzero(used)
        self._origin = origin
        self._table = table[:count] if used[:count].all() else table[used]

    def __len__(self) -> int:
        return len(self._table)

    def __getitem__(self, at: Any) -> Any:
        if isinstance(at, slice):
            return StreamBlocks(self._origin, self._table[at])
        width = len(self._origin)
        scatter = triangles_of(self._table, width)[at].take(triangle_cells(width))
        line = self._table[at]
        return CrossProducts(int(line[ROWS]), self._origin, self.means[at], scatter, float(line[WEIGHT]))

    @property
    def counts(self) -> np.ndarray:
        return self._table[:, ROWS].astype(np.int64)

    @property
    def weights(self) -> np.ndarray:
        return self._table[:, WEIGHT]

    @property
    def means(self) -> np.ndarray:
        """Less the origin, which is that of the cross-products of all rows."""
        return means_of(self._table, len(self._origin))

    @property
    def scatters(self) -> np.ndarray:
        """Each about its own mean. They are unpacked anew on every call."""
        width = len(self._origin)
        return triangles_of(self._table, width).take(triangle_cells(width), axis=1)
