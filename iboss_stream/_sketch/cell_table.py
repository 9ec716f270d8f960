"""Exact cross-products by key.

A cell is one combination of keys. There may be millions, so each has only a head. A column of keys may also
divide the cells into clusters, which is called a way. The cells of a cluster share a scatter: that of its
rows about their cells' means. That is all that a sandwich needs, whatever effects are taken from the cells.
"""

from __future__ import annotations

import copy
import itertools
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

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
from iboss_stream._sketch.table import Table, take_columns, triangle_index

_WORTH_A_CALL = 2**16  # multiplications in one cluster, from which BLAS is quicker than our loop


class Way(NamedTuple):
    cluster: np.ndarray
    """Each cell's row of `scatter`."""
    scatter: np.ndarray
    """A triangle for each cluster."""
    bits: int
    """How much of its key tells a cluster apart. Less than KEY_BITS once clusters have been joined."""


class CellValues(NamedTuple):
    """What a `CellTable` holds at one moment."""

    heads: Table
    keys: np.ndarray
    """A row for each cell."""
    ways: tuple[Way, ...]
    """Those of the last columns of `keys`."""

    @property
    def width(self) -> int:
        return self.heads.width

    def with_columns(self, index: np.ndarray) -> CellValues:
        """Column j is our index[j], or 0 where that is -1."""
        places = triangle_index(self.width, index)
        ways = tuple(way._replace(scatter=take_columns(way.scatter, places)) for way in self.ways)
        return CellValues(self.heads.with_columns(index), self.keys, ways)

    def pooled(self, way: Way) -> Table:
        """A whole line for each cluster of one of the ways, as if its cells had never been told apart."""
        heads = self.heads
        sums = partial(np.bincount, way.cluster)
        weights = sums(heads.weights)
        means = np.array([sums(heads.weights * column) for column in heads.means.T]) / weights
        gaps = (heads.means.T - means[:, way.cluster]) * np.sqrt(heads.weights)
        between = [sums(gaps[i] * gaps[j]) for i, j in zip(*np.tril_indices(heads.width), strict=True)]
        origins = np.tile(heads.origin, (len(weights), 1))
        parts = (sums(heads.counts), weights, origins, means.T, way.scatter + np.transpose(between))
        return Table(np.column_stack(parts), heads.width)


class _Clusters:
    """The clusters of one way, numbered by their keys. More than `most` are joined by a prefix of those."""

    def __init__(self, width: int, most: int, bits: int) -> None:
        self.most = most
        self.bits = bits
        self.index = KeyIndex(1)
        self.of_cell = np.zeros((0, 1), np.int32)
        self.scatter = np.zeros((0, triangle_length(width)))

    def bits_for(self, keys: np.ndarray) -> int:
        """With these keys too. A prefix is so short that the clusters can never again be too many."""
        room = self.most - len(self.index)
        if self.bits == KEY_BITS and len(keys) > room and self.index.first_sightings(keys).max() >= room:
            return self.most.bit_length() - 1
        return self.bits

    def enter(self, keys: np.ndarray, first: int) -> None:
        """Find or make the clusters of new cells, which are numbered from `first`."""
        known = len(self.index)
        self.of_cell = with_room(self.of_cell, first, first + len(keys))
        self.of_cell[first : first + len(keys), 0] = self.index.number(prefixes(keys, self.bits))
        padding = -(-PADDING // self.scatter.shape[1])
        self.scatter = with_room(self.scatter, known, len(self.index) + padding)

    def add_squares(self, cells: np.ndarray, gaps: np.ndarray) -> None:
        """Add the outer product of each gap to the scatter of its cell's cluster."""
        clusters = self.of_cell[:, 0].take(cells)
        runs = int(np.count_nonzero(clusters[1:] != clusters[:-1])) + 1
        most_clusters = min(len(self.index), runs)
        if len(gaps) * self.scatter.shape[1] <= _WORTH_A_CALL * most_clusters:
            add_squares(_addresses(self.scatter, clusters), gaps)
            return
        if runs > most_clusters:
            order = np.argsort(clusters, kind="stable")
            clusters = clusters.take(order)
            gaps = gaps.take(order, axis=0)
        edges = [0, *(np.flatnonzero(clusters[1:] != clusters[:-1]) + 1).tolist(), len(gaps)]
        lower = np.tri(gaps.shape[1], dtype=bool)
        for start, stop in itertools.pairwise(edges):
            rows = gaps[start:stop]
            self.scatter[clusters[start]] += (rows.T @ rows)[lower]


class CellTable:
    """Cells with so many `keys`, of which the first `levels` are absorbed, and so are never cut to a prefix.

    The last columns of keys are ways. `most` has the greatest number of clusters for each of those.
    """

    def __init__(
        self, width: int, keys: int, levels: int, most: Sequence[int], bits: Sequence[int] = ()
    ) -> None:
        self._width = width
        self._levels = levels
        self._index = KeyIndex(keys)
        self._heads = np.zeros((0, head_length(width)))
        ways = zip(itertools.count(keys - len(most)), most, bits or itertools.repeat(KEY_BITS))
        self._ways = {column: _Clusters(width, limit, prefix) for column, limit, prefix in ways}
        self._lent = False  # whether a value or a copy shares the arrays

    @property
    def keys(self) -> np.ndarray:
        """A row for each cell."""
        return self._index.keys

    @property
    def most_clusters(self) -> int:
        """How many there are in the way that has most."""
        return max(len(way.index) for way in self._ways.values())

    @property
    def nbytes(self) -> int:
        of_ways = (part for way in self._ways.values() for part in (way.index, way.of_cell, way.scatter))
        return sum(part.nbytes for part in (self._index, self._heads, *of_ways))

    def first_sightings(self, keys: np.ndarray) -> np.ndarray:
        """For each row of keys, how many new cells come before its own. It is negative for a known cell."""
        self._make_room(keys)
        return self._index.first_sightings(self._cut(keys))

    def pool(self, keys: np.ndarray, heads: np.ndarray) -> np.ndarray:
        """Pool each column of `heads` with the cell of its keys. Returns the numbers of those cells."""
        self._make_room(keys)
        if self._lent:  # copy on write
            self._heads = self._heads.copy()
            for way in self._ways.values():
                way.of_cell = way.of_cell.copy()
                way.scatter = way.scatter.copy()
            self._lent = False
        cells = self._number(self._cut(keys))
        gaps = np.empty((len(cells), self._width))
        pool_heads(_addresses(self._heads, cells), np.ascontiguousarray(heads), gaps)
        for way in self._ways.values():
            way.add_squares(cells, gaps)
        return cells

    def add(self, other: CellValues) -> None:
        """Pool other cells with ours. The cells of each of their clusters must have one key in its way."""
        self._join_clusters([way.bits for way in other.ways])
        if not len(other.keys):
            return
        cells = self.pool(other.keys, other.heads.lines.T)
        for way, theirs in zip(self._ways.values(), other.ways, strict=True):
            ours = np.empty(len(theirs.scatter), np.int64)  # our number for each of their clusters
            ours[theirs.cluster] = way.of_cell[:, 0].take(cells)
            np.add.at(way.scatter, ours, theirs.scatter)

    def copy(self) -> CellTable:
        self._lent = True
        shared = [self._heads, *(part for way in self._ways.values() for part in (way.of_cell, way.scatter))]
        return copy.deepcopy(self, {id(array): array for array in shared})

    def value(self) -> CellValues:
        """Later updates do not change it."""
        self._lent = True  # there may be millions of cells, so they are copied only if more rows come
        count = len(self._index)
        ways = (Way(w.of_cell[:count, 0], w.scatter[: len(w.index)], w.bits) for w in self._ways.values())
        return CellValues(Table(self._heads[:count], self._width), self.keys, tuple(ways))

    def arrays(self, suffix: str) -> dict[str, np.ndarray]:
        cells = self.value()
        return {
            f"cells.keys{suffix}": cells.keys,
            f"cells.heads{suffix}": cells.heads.lines,
            f"clusters.scatter{suffix}": np.vstack([way.scatter for way in cells.ways]),
            f"clusters.bits{suffix}": np.array([way.bits for way in cells.ways]),
        }

    def restore(self, arrays: Arrays, suffix: str, n: int) -> None:
        keys = arrays.floats(f"cells.keys{suffix}", None, self.keys.shape[1])
        ways = self._ways.values()
        for way, bits in zip(ways, arrays.integers(f"clusters.bits{suffix}", len(ways)), strict=True):
            expect(bits <= KEY_BITS, "a plausible prefix of the clusters' keys")
            way.bits = int(bits)
        self._number(keys)  # clusters are in the order of their first cells
        expect(len(self._index) == len(keys), "each cell once")
        heads = arrays.floats(f"cells.heads{suffix}", len(keys), head_length(self._width))
        expect((heads[:, :ORIGIN] > 0).all(), "rows in every cell")
        expect(Table(heads, self._width).counts.sum() == n, "plausible counts")
        self._heads[:] = heads
        ends = np.cumsum([len(way.index) for way in ways])
        scatter = arrays.floats(f"clusters.scatter{suffix}", ends[-1], triangle_length(self._width))
        for way, own in zip(ways, np.split(scatter, ends[:-1]), strict=True):
            way.scatter[: len(own)] = own

    def _cut(self, keys: np.ndarray) -> np.ndarray:
        """The keys, with those of joined clusters cut to their prefix."""
        for column, way in self._ways.items():
            if way.bits < KEY_BITS and column >= self._levels:
                keys = keys.copy()
                keys[:, column] = prefixes(keys[:, column], way.bits)
        return keys

    def _make_room(self, keys: np.ndarray) -> None:
        self._join_clusters([way.bits_for(keys[:, column, None]) for column, way in self._ways.items()])

    def _join_clusters(self, bits: Sequence[int]) -> None:
        """Go over to prefixes of at most these lengths."""
        ours = [way.bits for way in self._ways.values()]
        bits = list(map(min, ours, bits))
        if bits != ours:
            most = [way.most for way in self._ways.values()]
            joined = CellTable(self._width, self.keys.shape[1], self._levels, most, bits)
            joined.add(self.value())
            vars(self).update(vars(joined))

    def _number(self, keys: np.ndarray) -> np.ndarray:
        """The number of each row's cell. New cells start empty, and so do any new clusters."""
        known = len(self._index)
        cells = self._index.number(keys)
        if len(self._index) > known:
            self._heads = with_room(self._heads, known, len(self._index))
            for column, way in self._ways.items():
                way.enter(self.keys[known:, column, None], known)
        return cells


def _addresses(table: np.ndarray, rows: np.ndarray) -> np.ndarray:
    addresses = np.multiply(rows, table.strides[0], dtype=np.int64)
    addresses += address(table)
    return addresses
