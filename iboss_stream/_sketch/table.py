"""Cross-products by cell, as NumPy sees them. kernels/lines.py describes a line."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from iboss_stream._sketch.crossproducts import CrossProducts
from iboss_stream._sketch.kernels.lines import ORIGIN, ROWS, WEIGHT, head_length
from iboss_stream._sketch.row_block import RowBlock

_CHUNK_CELLS = 2**16  # of rows, made into heads at a time so that they stay in the cache
_LEAST_CHUNK = 2048  # rows


@dataclass(eq=False, slots=True)
class Table:
    """A line for each cell, along the last axis but one. Any axes before that stack whole tables.

    No column has a role: whoever asks for a fit takes the columns that it needs.
    """

    lines: np.ndarray
    width: int

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, index: Any) -> Table:
        return Table(self.lines[index], self.width)

    @property
    def counts(self) -> np.ndarray:
        return self.lines[..., ROWS]

    @property
    def weights(self) -> np.ndarray:
        return self.lines[..., WEIGHT]

    @property
    def origins(self) -> np.ndarray:
        return self.lines[..., ORIGIN : ORIGIN + self.width]

    @property
    def offsets(self) -> np.ndarray:
        """Each cell's mean, less its origin."""
        return self.lines[..., ORIGIN + self.width : head_length(self.width)]

    @property
    def triangles(self) -> np.ndarray:
        """Each cell's scatter, as it is stored. They are empty if the cells have only heads."""
        return self.lines[..., head_length(self.width) :]

    @property
    def scatters(self) -> np.ndarray:
        """Each as a matrix. They are unpacked anew on every call."""
        return self.triangles.take(triangle_cells(self.width), axis=-1)

    @property
    def origin(self) -> np.ndarray:
        """A point among the data: the origin of the heaviest cell."""
        heaviest = self.weights.argmax(axis=-1)
        tables = np.indices(heaviest.shape, sparse=True) if heaviest.ndim else ()
        return self.origins[(*tables, heaviest)].copy()  # the lines may be a live page's

    @property
    def means(self) -> np.ndarray:
        """Each cell's mean, less `origin`."""
        return np.asarray((self.origins - self.origin[..., None, :]) + self.offsets)

    @property
    def centred_means(self) -> np.ndarray:
        """Each cell's mean, less that of all cells together."""
        weights = self.weights[..., None, :]
        means = self.means
        means -= weights @ means / weights.sum(axis=-1, keepdims=True)
        return means

    def total(self) -> CrossProducts:
        """Of all cells together: the scatter within them, plus that between their means.

        For a stack of tables, each field is stacked. Cells with only heads give an empty scatter.
        """
        weights = self.weights[..., None]
        weight = self.weights.sum(axis=-1)
        means = self.means
        mean = (weights * means).sum(axis=-2) / np.where(weight, weight, 1.0)[..., None]
        scatter = self.triangles.sum(axis=-2)
        if scatter.size:
            gaps = (means - mean[..., None, :]) * np.sqrt(weights)
            scatter = scatter.take(triangle_cells(self.width), axis=-1) + gaps.swapaxes(-1, -2) @ gaps
            squares = np.einsum("...ii->...i", scatter)  # a view of the diagonal
            np.maximum(squares, 0.0, out=squares)  # rounding may have left one below 0
        return CrossProducts(self.counts.sum(axis=-1).astype(np.int64), self.origin, mean, scatter, weight)

    def less(self, part: Table) -> Table:
        """One cell, of the rows that are in this table and not in `part`. It undoes `pool`."""
        whole = self.total()
        taken = part.total()
        weight = max(whole.weight - taken.weight, np.spacing(whole.weight))  # rounding may leave none
        gap = ((whole.origin - taken.origin) + (whole.mean - taken.mean)) * taken.weight / weight
        scatter = whole.scatter - taken.scatter - np.outer(gap, gap) * weight * whole.weight / taken.weight
        triangle = scatter[np.tril_indices(self.width)]
        line = np.concatenate([[whole.n - taken.n, weight], whole.origin, whole.mean + gap, triangle])
        return Table(line[None], self.width)

    def with_columns(self, index: np.ndarray, out: np.ndarray | None = None) -> Table:
        """A new table whose column j is our index[j], or 0 in every row where that is -1."""
        head = head_length(self.width)
        parts = [(ROWS, np.arange(ORIGIN)), (ORIGIN, index), (ORIGIN + self.width, index)]
        if self.triangles.shape[-1]:
            parts.append((head, triangle_index(self.width, index)))
        places = np.concatenate([np.where(own < 0, -1, start + own) for start, own in parts])
        return Table(take_columns(self.lines, places, out), len(index))


@functools.lru_cache(2)
def triangle_cells(width: int) -> np.ndarray:
    """Where each cell of a symmetric matrix lies in its triangle."""
    index = np.arange(width, dtype=np.int32)
    row = np.maximum.outer(index, index)
    return row * (row + 1) // 2 + np.minimum.outer(index, index)


def take_columns(array: np.ndarray, index: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """The array with column j taken from column index[j], or 0 where that is -1."""
    taken = array.take(index, axis=-1, out=out, mode="clip")  # the default mode would copy through a buffer
    taken[..., np.flatnonzero(index < 0)] = 0.0
    return taken


def triangle_index(width: int, index: np.ndarray) -> np.ndarray:
    """What `take_columns` needs to take these columns on both sides of a triangle."""
    i, j = (index[each] for each in np.tril_indices(len(index)))
    return np.where((i < 0) | (j < 0), -1, triangle_cells(width)[i, j])


def heads_of(rows: RowBlock, is_taken: np.ndarray, width: int) -> Iterator[np.ndarray]:
    """Some of the rows as cells of their own, a few at a time. Each head is a column."""
    step = max(_CHUNK_CELLS // width, _LEAST_CHUNK)
    for start in range(0, len(rows.y), step):
        chunk = rows.cut(start, start + step)
        chosen = np.flatnonzero(is_taken[start : start + step])
        heads = np.empty((ORIGIN + width, len(chosen)))
        heads[:ORIGIN] = 1.0
        for j, column in enumerate([chunk.weights, *chunk.columns(), chunk.y], WEIGHT):
            if column is not None:
                # The default mode would copy through a buffer.
                np.asarray(column, np.float64).take(chosen, out=heads[j], mode="clip")
        yield heads
