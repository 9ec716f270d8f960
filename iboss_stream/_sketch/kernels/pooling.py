"""The kernels that pool rows or cells with the cells of a `KeyedProducts`.

A cell's record has its count, its weight, its first row, and its mean less that row. Measured from a row of
its own, a mean loses no digits to a large effect.

A cluster's cross-products are a lower triangle whose rows are each padded to whole vectors. The padding
holds entries from above the diagonal, which nobody reads.
"""

from __future__ import annotations

import functools
import itertools

import numpy as np

from iboss_stream._jit import inlined, kernel
from iboss_stream._sketch.kernels.key_index import AHEAD
from iboss_stream._sketch.kernels.simd import (
    LANES,
    VECTOR,
    address_of,
    fma,
    load,
    load_spread,
    prefetch,
    store,
)

COUNT, WEIGHT, ORIGIN = range(3)

_CACHED_BYTES = 2**18  # a table up to this size stays in the cache, and is not prefetched
_CACHE_LINE = 64
_MOST_PREFETCHED = 1024  # bytes; the processor follows a longer run by itself
_WORTH_A_CALL = 2**17  # multiplications in one cluster, from which BLAS is quicker than our loop


@functools.cache
def triangle_places(width: int) -> np.ndarray:
    """Where each entry of a lower triangle, row by row, lies in the padded one."""
    rows, columns = np.tril_indices(width)
    lengths = padded(np.arange(1, width + 1))
    return np.asarray((np.cumsum(lengths) - lengths)[rows] + columns)


def padded_triangle_words(width: int) -> int:
    return int(padded(np.arange(1, width + 1)).sum())


def padded(length: np.ndarray) -> np.ndarray:
    return -(-length // LANES) * LANES


def pool(
    records: np.ndarray, cells: np.ndarray, incoming: np.ndarray, scatter: np.ndarray, clusters: np.ndarray
) -> None:
    """Pool column i of `incoming` with records[cells[i]], and add what that scatters to scatter[clusters[i]].

    Those columns are records too. Of single rows they may end after the origin, since the rest is 0.
    """
    width = (records.shape[1] - ORIGIN) // 2
    gaps = np.zeros((len(cells), int(padded(np.array(width)))))
    _pool_cells(records, cells, incoming, gaps)
    runs = min(len(scatter), int(np.count_nonzero(clusters[1:] != clusters[:-1])) + 1)
    if len(cells) * scatter.shape[1] <= _WORTH_A_CALL * runs:  # there are no more clusters than runs
        _add_outer_products(scatter, clusters, gaps, width)
        return
    edges = [0, len(cells)]
    if runs > 1:
        order = np.argsort(clusters, kind="stable")
        clusters = clusters.take(order)
        gaps = gaps.take(order, axis=0)
        edges = np.flatnonzero(np.diff(clusters, prepend=-1, append=-1)).tolist()
    lower = np.tri(width, dtype=bool)
    for start, stop in itertools.pairwise(edges):
        rows = gaps[start:stop, :width]
        scatter[clusters[start], triangle_places(width)] += (rows.T @ rows)[lower]


@inlined
def _prefetch_line_of(table: np.ndarray, number: int) -> None:
    length = 8 * table.shape[1]
    start = address_of(table) + length * number
    for at in range(start, start + min(length, _MOST_PREFETCHED) + _CACHE_LINE - 8, _CACHE_LINE):
        prefetch(at, 1)


@kernel
def _pool_cells(records: np.ndarray, cells: np.ndarray, incoming: np.ndarray, gaps: np.ndarray) -> None:
    """The outer product of gaps[i] is what the pooling of column i adds to the scatter.

    With weights a and b, and means that differ by d, the mean moves by d b / (a + b), and the scatter grows
    by d d' a b / (a + b). That is the formula of Chan, Golub and LeVeque.
    """
    words = records.shape[1]
    width = (words - ORIGIN) // 2
    has_offsets = len(incoming) == words
    is_far = 8 * records.size > _CACHED_BYTES
    for i in range(len(cells)):
        if is_far and i + AHEAD < len(cells):
            _prefetch_line_of(records, cells[i + AHEAD])
        record = records[cells[i]]
        if record[COUNT] == 0:
            for j in range(ORIGIN, ORIGIN + width):
                record[j] = incoming[j, i]
        share = incoming[WEIGHT, i] / (record[WEIGHT] + incoming[WEIGHT, i])
        scale = np.sqrt(record[WEIGHT] * share)
        for j in range(width):
            origin = np.uint64(ORIGIN + j)  # unsigned, so that numba does not test for a negative index
            offset = np.uint64(ORIGIN + width + j)
            gap = (incoming[origin, i] - record[origin]) - record[offset]
            if has_offsets:
                gap += incoming[offset, i]
            record[offset] += gap * share
            gaps[i, j] = gap * scale
        record[COUNT] += incoming[COUNT, i]
        record[WEIGHT] += incoming[WEIGHT, i]


@kernel
def _add_outer_products(scatter: np.ndarray, clusters: np.ndarray, rows: np.ndarray, width: int) -> None:
    """It works on addresses. Both arrays are contiguous and padded for `width`, so no vector overruns."""
    line = 8 * scatter.shape[1]
    is_far = 8 * scatter.size > _CACHED_BYTES
    for at in range(len(rows)):
        if is_far and at + AHEAD < len(rows):
            _prefetch_line_of(scatter, clusters[at + AHEAD])
        target = address_of(scatter) + line * clusters[at]
        row = address_of(rows) + 8 * rows.shape[1] * at
        for i in range(width):
            factor = load_spread(row + 8 * i)
            source = row
            while source <= row + 8 * i:
                store(target, fma(factor, load(source), load(target)))
                source += VECTOR
                target += VECTOR
