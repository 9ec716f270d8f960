"""Exact cross-products by key, for clustered errors and absorbed effects.

A cell is one combination of the absorbed levels and the cluster. There may be millions, so each has only a
head, and those of a cluster share a scatter: that of its rows about their cells' means. Without `cluster=`
all rows are one cluster, and without `absorb=` each cluster is one cell.
"""

from __future__ import annotations

import copy
import itertools

import numpy as np

from iboss_stream._sketch.config import SketchConfig
from iboss_stream._sketch.container import Arrays, expect
from iboss_stream._sketch.kernels.key_index import KEY_BITS, KeyIndex, prefixes, with_room
from iboss_stream._sketch.kernels.lines import (
    ORIGIN,
    PADDING,
    add_squares,
    head_length,
    pool_heads,
    triangle_length,
)
from iboss_stream._sketch.kernels.pinned import address
from iboss_stream._sketch.row_block import RowBlock
from iboss_stream._sketch.table import Table, heads_of, take_columns, triangle_index

CLUSTER_BYTES = 2**26
"""Clusters that would take more are joined by a prefix of their keys, which costs only degrees of freedom."""
CELL_BYTES = 2**31
"""Cells of absorbed levels cannot be joined, so past this no new one is admitted."""

_LEAST_CLUSTERS = 16  # however wide the rows are
_WORTH_A_CALL = 2**16  # multiplications in one cluster, from which BLAS is quicker than our loop


class Cells(Table):
    """The heads of the cells. Columns are the covariates, without the keys, and then the response."""

    __slots__ = ("bits", "cluster", "keys", "scatter")

    def __init__(self, heads: Table, keys: np.ndarray, cluster: np.ndarray, scatter: np.ndarray, bits: int):
        super().__init__(heads.lines, heads.width)
        self.keys = keys
        """For each cell, the key of each absorbed level, and then that of any cluster."""
        self.cluster = cluster
        """Each cell's row of `scatter`."""
        self.scatter = scatter
        """A triangle for each cluster."""
        self.bits = bits
        """How much of its key tells a cluster apart. Less than KEY_BITS once clusters have been joined."""

    def with_columns(self, index: np.ndarray, out: np.ndarray | None = None) -> Cells:
        scatter = take_columns(self.scatter, triangle_index(self.width, index))
        return Cells(super().with_columns(index, out), self.keys, self.cluster, scatter, self.bits)


class KeyedCells:
    """The cells, numbered by their keys, and the clusters, numbered by theirs."""

    def __init__(self, config: SketchConfig) -> None:
        self._config = config
        self._width = width = config.width - config.keys
        cluster_bytes = 8 * (head_length(width) + triangle_length(width))
        self._most_clusters = max(CLUSTER_BYTES // cluster_bytes, _LEAST_CLUSTERS)
        self._bits = KEY_BITS
        self._cells = KeyIndex(config.keys)
        self._heads = np.zeros((0, head_length(width)))
        self._cluster_of = np.zeros((0, 1), np.int32)  # for each cell
        self._clusters = KeyIndex(int(config.clustered))  # rows of no keys are all alike: one cluster
        self._scatter = np.zeros((0, triangle_length(width) + PADDING))
        self._lent = False  # whether a value or a copy shares the tables

    @property
    def nbytes(self) -> int:
        parts = (self._cells, self._heads, self._cluster_of, self._clusters, self._scatter)
        return sum(part.nbytes for part in parts)

    @property
    def keys(self) -> np.ndarray:
        """A row for each cell."""
        return self._cells.keys

    def first_sightings(self, keys: np.ndarray) -> np.ndarray:
        """For each row of keys, how many new cells come before its own. It is negative for a known cell."""
        return self._cells.first_sightings(self._joined(keys))

    def update(self, rows: RowBlock, invalid: np.ndarray) -> None:
        is_valid = np.ones(len(rows.y), bool)
        is_valid[invalid] = False
        first_key = ORIGIN + self._width - 1
        for heads in heads_of(rows, is_valid, self._config.width):
            keys = np.column_stack(list(heads[first_key:-1]))
            heads[first_key] = heads[-1]  # the response takes the place of the keys
            self._pool(keys, heads[: first_key + 1])

    def add(self, cells: Cells) -> None:
        """Pool other cells with ours, and add their clusters' scatter to ours."""
        if cells.bits < KEY_BITS:
            self._join_clusters(cells.bits)
        clusters = self._pool(cells.keys, cells.lines.T.copy())
        ours = np.empty(len(cells.scatter), np.int64)  # our number for each of their clusters
        ours[cells.cluster] = clusters
        np.add.at(self._scatter[:, :-PADDING], ours, cells.scatter)

    def copy(self) -> KeyedCells:
        self._lent = True
        twin = KeyedCells(self._config)
        vars(twin).update(vars(self))
        twin._cells = copy.deepcopy(self._cells)
        twin._clusters = copy.deepcopy(self._clusters)
        return twin

    def value(self) -> Cells:
        """Later updates do not change it."""
        self._lent = True  # there may be millions of cells, so they are copied only if more rows come
        count = len(self._cells)
        heads = Table(self._heads[:count], self._width)
        scatter = self._scatter[: len(self._clusters), :-PADDING]
        return Cells(heads, self._cells.keys, self._cluster_of[:count, 0], scatter, self._bits)

    def arrays(self) -> dict[str, np.ndarray]:
        cells = self.value()
        return {
            "cells.keys": cells.keys,
            "cells.heads": cells.lines,
            "clusters.scatter": cells.scatter,
            "clusters.bits": np.array([cells.bits]),
        }

    def restore(self, arrays: Arrays, n: int) -> None:
        keys = arrays.floats("cells.keys", None, self._config.keys)
        self._bits = int(arrays.integers("clusters.bits", 1)[0])
        expect(self._bits <= KEY_BITS, "a plausible prefix of the clusters' keys")
        self._number(keys)  # clusters are in the order of their first cells
        expect(len(self._cells) == len(keys), "each cell once")
        heads = arrays.floats("cells.heads", len(keys), head_length(self._width))
        expect((heads[:, :ORIGIN] > 0).all(), "rows in every cell")
        expect(Table(heads, self._width).counts.sum() == n, "plausible counts")
        self._heads[:] = heads
        shape = len(self._clusters), triangle_length(self._width)
        self._scatter[:, :-PADDING] = arrays.floats("clusters.scatter", *shape)

    def _cluster_keys(self, keys: np.ndarray) -> np.ndarray:
        return keys[:, self._config.absorbed :]

    def _joined(self, keys: np.ndarray) -> np.ndarray:
        """The keys, with each cluster's cut to the prefix that is in use."""
        if self._bits == KEY_BITS:
            return keys
        return np.column_stack([keys[:, :-1], prefixes(keys[:, -1], self._bits)])

    def _join_clusters(self, bits: int = KEY_BITS) -> None:
        """Go over to a prefix of at most `bits`, and so short that the clusters can never be too many."""
        bits = min(bits, self._most_clusters.bit_length() - 1)
        if bits < self._bits:
            joined = KeyedCells(self._config)
            joined._bits = bits
            joined.add(self.value())
            vars(self).update(vars(joined))

    def _number(self, keys: np.ndarray) -> np.ndarray:
        """The number of each row's cell. New cells start empty, and so do any new clusters."""
        known_cells = len(self._cells)
        known_clusters = len(self._clusters)
        cells = self._cells.number(keys)
        count = len(self._cells)
        if count > known_cells:
            self._heads = with_room(self._heads, known_cells, count)
            self._cluster_of = with_room(self._cluster_of, known_cells, count)
            new_keys = self._cluster_keys(self._cells.keys[known_cells:])
            self._cluster_of[known_cells:count, 0] = self._clusters.number(new_keys)
            self._scatter = with_room(self._scatter, known_clusters, len(self._clusters))
        return cells

    def _pool(self, keys: np.ndarray, heads: np.ndarray) -> np.ndarray:
        """Pool each column of `heads` with the cell of its keys. Returns each one's cluster."""
        room = self._most_clusters - len(self._clusters)
        may_overflow = self._config.clustered and self._bits == KEY_BITS and len(keys) > room
        if may_overflow and self._clusters.first_sightings(self._cluster_keys(keys)).max() >= room:
            self._join_clusters()
        if self._lent:  # copy on write
            self._heads = self._heads[: len(self._cells)].copy()
            self._cluster_of = self._cluster_of[: len(self._cells)].copy()
            self._scatter = self._scatter[: len(self._clusters)].copy()
            self._lent = False
        cells = self._number(self._joined(keys))
        clusters = self._cluster_of[:, 0].take(cells)
        gaps = np.empty((len(cells), self._width))
        pool_heads(_addresses(self._heads, cells), heads, gaps)
        self._add_squares(clusters, gaps)
        return clusters

    def _add_squares(self, clusters: np.ndarray, gaps: np.ndarray) -> None:
        """Add the outer product of each gap to its cluster's scatter."""
        runs = int(np.count_nonzero(clusters[1:] != clusters[:-1])) + 1
        most_clusters = min(len(self._clusters), runs)
        if len(gaps) * triangle_length(self._width) <= _WORTH_A_CALL * most_clusters:
            add_squares(_addresses(self._scatter, clusters), gaps)
            return
        edges = [0, len(gaps)]
        if most_clusters > 1:
            order = np.argsort(clusters, kind="stable")
            clusters = clusters.take(order)
            gaps = gaps.take(order, axis=0)
            edges = np.flatnonzero(np.diff(clusters, prepend=-1, append=-1)).tolist()
        lower = np.tri(self._width, dtype=bool)
        for start, stop in itertools.pairwise(edges):
            rows = gaps[start:stop]
            self._scatter[clusters[start], :-PADDING] += (rows.T @ rows)[lower]


def _addresses(table: np.ndarray, rows: np.ndarray) -> np.ndarray:
    addresses = np.multiply(rows, table.strides[0], dtype=np.int64)
    addresses += address(table)
    return addresses


def most_cells(config: SketchConfig, text_bytes: int = 0) -> int:
    """How many fit in CELL_BYTES beside their text. Each has a head, keys and two words of hash table."""
    return (CELL_BYTES - text_bytes) // (8 * (head_length(config.width - config.keys) + config.keys + 2))
