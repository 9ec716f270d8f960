"""Exact cross-products by key, for clustered errors and absorbed effects.

A cell is one combination of the absorbed levels and the cluster. Each cell has its count, weight and mean.
Each cluster has the cross-products of its rows about their cells' means. Without `cluster=` all rows are
one cluster, and without `absorb=` each cluster is one cell.

A row is a cell of its own with no scatter, so updates and merges are the same step: pool two cells. The
kernels, and the layout of their tables, are in pooling.py.
"""

from __future__ import annotations

import copy
from typing import NamedTuple

import numpy as np

from iboss_stream._sketch.container import Arrays, expect
from iboss_stream._sketch.kernels.key_index import KEY_BITS, KeyIndex, prefixes, with_room
from iboss_stream._sketch.kernels.pooling import (
    COUNT,
    ORIGIN,
    WEIGHT,
    padded_triangle_words,
    pool,
    triangle_places,
)
from iboss_stream._sketch.kernels.stream_blocks import triangle_cells
from iboss_stream._sketch.row_block import RowBlock
from iboss_stream._sketch.statistic import SketchConfig, Statistic, take_columns

CLUSTER_BYTES = 2**26
"""Clusters that would take more are joined by a prefix of their keys, which costs only degrees of freedom."""
CELL_BYTES = 2**31
"""Cells of absorbed levels cannot be joined, so past this no new one is admitted."""

_LEAST_CLUSTERS = 16  # however wide the rows are
_CHUNK_WORDS = 2**16  # of rows, made at a time so that they stay in the cache
_LEAST_CHUNK = 2048  # rows


class Cells(NamedTuple):
    """Columns are the covariates, without the keys, and then the response."""

    keys: np.ndarray
    """For each cell, the key of each absorbed level, and then that of any cluster."""
    records: np.ndarray
    cluster: np.ndarray
    """Each cell's row of `scatter`."""
    scatter: np.ndarray
    """For each cluster, the lower triangle of its cross-products, row by row."""
    bits: int
    """How much of its key tells a cluster apart. Less than KEY_BITS once clusters have been joined."""

    @property
    def width(self) -> int:
        return (self.records.shape[1] - ORIGIN) // 2

    @property
    def counts(self) -> np.ndarray:
        return self.records[:, COUNT]

    @property
    def weights(self) -> np.ndarray:
        return self.records[:, WEIGHT]

    @property
    def origins(self) -> np.ndarray:
        return self.records[:, ORIGIN : ORIGIN + self.width]

    @property
    def offsets(self) -> np.ndarray:
        """Each cell's mean, less its origin."""
        return self.records[:, ORIGIN + self.width :]


class KeyedProducts(Statistic):
    """The cells, numbered by their keys, and the clusters, numbered by theirs."""

    def __init__(self, config: SketchConfig) -> None:
        self._config = config
        self._width = config.width - config.keys
        record_words = ORIGIN + 2 * self._width
        triangle_words = self._width * (self._width + 1) // 2
        self._most_clusters = max(CLUSTER_BYTES // (8 * (triangle_words + record_words)), _LEAST_CLUSTERS)
        self._bits = KEY_BITS
        self._cells = KeyIndex(config.keys)
        self._records = np.zeros((0, record_words))
        self._cluster_of = np.zeros((0, 1), np.int32)  # for each cell
        self._clusters = KeyIndex(int(config.clustered))  # rows of no keys are all alike: one cluster
        self._scatter = np.zeros((0, padded_triangle_words(self._width)))
        self._lent = False  # whether a value or a copy shares the tables

    @staticmethod
    def is_wanted(config: SketchConfig) -> bool:
        return config.keys > 0

    @property
    def nbytes(self) -> int:
        parts = (self._cells, self._records, self._cluster_of, self._clusters, self._scatter)
        return sum(part.nbytes for part in parts)

    @property
    def keys(self) -> np.ndarray:
        """A row for each cell."""
        return self._cells.keys

    def first_sightings(self, keys: np.ndarray) -> np.ndarray:
        """For each row of keys, how many new cells come before its own. It is negative for a known cell."""
        return self._cells.first_sightings(self._joined(keys))

    def update(self, rows: RowBlock, invalid: np.ndarray) -> None:
        p = self._width - 1
        step = max(_CHUNK_WORDS // self._width, _LEAST_CHUNK)
        is_valid = np.ones(len(rows.y), bool)
        is_valid[invalid] = False
        for start in range(0, len(rows.y), step):
            chunk = rows.cut(start, start + step)
            keys = chunk.keys(self._config.keys)
            valid: np.ndarray | slice = slice(None)
            if not (mask := is_valid[start : start + step]).all():
                valid = mask
                keys = keys.compress(mask, axis=0)
            incoming = np.empty((ORIGIN + self._width, len(keys)))
            incoming[COUNT] = 1.0
            incoming[WEIGHT] = 1.0 if chunk.weights is None else chunk.weights[valid]
            for j, column in enumerate([*chunk.columns()[:p], chunk.y], ORIGIN):
                incoming[j] = column[valid]
            self._pool(keys, incoming)

    def merge(self, other: KeyedProducts, salts: np.ndarray, streams: np.ndarray | None) -> None:
        self._add(other._cells_now())

    def copy(self) -> KeyedProducts:
        self._lent = True
        twin = KeyedProducts(self._config)
        vars(twin).update(
            vars(self), _cells=copy.deepcopy(self._cells), _clusters=copy.deepcopy(self._clusters)
        )
        return twin

    def with_columns(self, config: SketchConfig, index: np.ndarray, salts: np.ndarray) -> KeyedProducts:
        moved = KeyedProducts(config)
        old = self._cells_now()
        source = np.append(index[: moved._width - 1], old.width - 1)
        parts = (take_columns(old.origins, source), take_columns(old.offsets, source))
        records = np.hstack([old.records[:, :ORIGIN], *parts])
        rows, columns = np.tril_indices(len(source))
        i = source[rows]
        j = source[columns]
        is_new = (i < 0) | (j < 0)  # a new column has been 0 so far
        scatter = take_columns(old.scatter, np.where(is_new, -1, triangle_cells(old.width)[i, j]))
        moved._add(old._replace(records=records, scatter=scatter))
        return moved

    def value(self) -> Cells:
        self._lent = True  # there may be millions of cells, so they are copied only if more rows come
        return self._cells_now()

    def arrays(self) -> dict[str, np.ndarray]:
        cells = self.value()
        return {
            "cells.keys": cells.keys,
            "cells.records": cells.records,
            "clusters.scatter": cells.scatter,
            "clusters.bits": np.array([cells.bits]),
        }

    def restore(self, arrays: Arrays, n: int, salts: np.ndarray) -> None:
        keys = arrays.floats("cells.keys", None, self._config.keys)
        self._bits = int(arrays.integers("clusters.bits", 1)[0])
        expect(self._bits <= KEY_BITS, "a plausible prefix of the clusters' keys")
        self._cells.number(keys)
        # Clusters are in the order of their first cells.
        self._cluster_of = self._clusters.number(self._cluster_keys(keys)).astype(np.int32)[:, None]
        self._records = arrays.floats("cells.records", len(self._cells), self._records.shape[1])
        places = triangle_places(self._width)
        scatter = arrays.floats("clusters.scatter", len(self._clusters), len(places))
        self._scatter = np.zeros((len(scatter), self._scatter.shape[1]))
        self._scatter[:, places] = scatter
        self._lent = True
        expect(len(self._cells) == len(keys), "each cell once")
        expect((self._records[:, :ORIGIN] > 0).all(), "rows in every cell")
        expect(self._records[:, COUNT].sum() == n, "plausible counts")

    def _cells_now(self) -> Cells:
        """Later updates change its records."""
        count = len(self._cells)
        scatter = self._scatter[: len(self._clusters)].take(triangle_places(self._width), axis=1)
        return Cells(
            self._cells.keys, self._records[:count], self._cluster_of[:count, 0], scatter, self._bits
        )

    def _cluster_keys(self, keys: np.ndarray) -> np.ndarray:
        return keys[:, self._config.absorbed :]

    def _joined(self, keys: np.ndarray) -> np.ndarray:
        """The keys, with each cluster's cut to the prefix that is in use."""
        if self._bits == KEY_BITS:
            return keys
        return np.column_stack([keys[:, :-1], prefixes(keys[:, -1], self._bits)])

    def _add(self, cells: Cells) -> None:
        """Pool other cells with ours, and add their clusters' cross-products to ours."""
        if cells.bits < KEY_BITS:
            self._join_clusters(cells.bits)
        clusters = self._pool(cells.keys, np.array(cells.records.T, order="C"))
        ours = np.empty(len(cells.scatter), np.int64)  # our number for each of their clusters
        ours[cells.cluster] = clusters
        np.add.at(self._scatter, np.ix_(ours, triangle_places(self._width)), cells.scatter)

    def _join_clusters(self, bits: int = KEY_BITS) -> None:
        """Go over to a prefix of at most `bits`, and so short that the clusters can never be too many."""
        bits = min(bits, self._most_clusters.bit_length() - 1)
        if bits < self._bits:
            joined = KeyedProducts(self._config)
            joined._bits = bits
            joined._add(self._cells_now())
            vars(self).update(vars(joined))

    def _pool(self, keys: np.ndarray, incoming: np.ndarray) -> np.ndarray:
        """Pool each column of `incoming` with the cell of its keys. Returns each one's cluster."""
        room = self._most_clusters - len(self._clusters)
        may_overflow = self._config.clustered and self._bits == KEY_BITS and len(keys) > room
        if may_overflow and self._clusters.first_sightings(self._cluster_keys(keys)).max() >= room:
            self._join_clusters()
        keys = self._joined(keys)
        if self._lent:  # copy on write
            self._records = self._records[: len(self._cells)].copy()
            self._cluster_of = self._cluster_of[: len(self._cells)].copy()
            self._scatter = self._scatter[: len(self._clusters)].copy()
            self._lent = False

        known_cells = len(self._cells)
        known_clusters = len(self._clusters)
        cells = self._cells.number(keys)
        count = len(self._cells)
        if count > known_cells:  # new cells start empty, and so do any new clusters
            self._records = with_room(self._records, known_cells, count)
            self._cluster_of = with_room(self._cluster_of, known_cells, count)
            new_keys = self._cluster_keys(self._cells.keys[known_cells:])
            self._cluster_of[known_cells:count, 0] = self._clusters.number(new_keys)
            self._scatter = with_room(self._scatter, known_clusters, len(self._clusters))
        clusters = self._cluster_of[:, 0].take(cells)
        pool(self._records, cells, incoming, self._scatter[: len(self._clusters)], clusters)
        return clusters


def most_cells(config: SketchConfig) -> int:
    """How many fit in CELL_BYTES: each has a record, its keys, and two words of the hash table."""
    width = config.width - config.keys
    return CELL_BYTES // (8 * (ORIGIN + 2 * width + config.keys + 2))
