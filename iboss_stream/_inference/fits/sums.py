"""Cross-products as inference takes them: of a model's features, and then of its response.

A state keeps more columns than a model may use. `of_columns` gives them their roles, once, when the data of
a fit are gathered.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from iboss_stream._sketch.table import triangle_cells


class AllRows(NamedTuple):
    """The weighted means and centred cross-products of all rows."""

    means: np.ndarray
    scatter: np.ndarray
    missed: float = 0.0
    """What y'y lacks in `scatter`, where it must match a sampled X'X."""
    error: np.ndarray | None = None
    """The rows behind `refined.sampling_factor`, or None if the scatter is exact."""

    @property
    def response_scatter(self) -> float:
        """The response's centred sum of squares, always exact."""
        return max(float(self.scatter[-1, -1]) + self.missed, 0.0)

    def of_columns(self, columns: Sequence[int]) -> AllRows:
        error = None if self.error is None else _select(self.error, columns)
        return AllRows(_select(self.means, columns), _square(self.scatter, columns), self.missed, error)


class BlockSums(NamedTuple):
    """The parts of `AllRows`, by block of the stream. Axes before that of the blocks stand for many fits."""

    counts: np.ndarray
    """A block may be empty."""
    weights: np.ndarray
    means: np.ndarray
    """Less any one point."""
    scatters: np.ndarray
    """Each about its block's mean."""

    @property
    def offsets(self) -> np.ndarray:
        """Each block's mean, less that of all rows."""
        weights = self.weights[..., None, :]
        return self.means - weights @ self.means / weights.sum(axis=-1, keepdims=True)

    def of_columns(self, columns: Sequence[int]) -> BlockSums:
        return self._replace(means=_select(self.means, columns), scatters=_square(self.scatters, columns))


class CellSums(NamedTuple):
    """A cell is one combination of the absorbed levels and the cluster."""

    keys: np.ndarray
    counts: np.ndarray
    weights: np.ndarray
    origins: np.ndarray
    offsets: np.ndarray
    """Each cell's mean, less its origin."""
    scatter: np.ndarray
    """For each cluster, the lower triangle of the cross-products about its cells' means."""

    def of_columns(self, columns: Sequence[int]) -> CellSums:
        return self._replace(
            origins=_select(self.origins, columns),
            offsets=_select(self.offsets, columns),
            scatter=_in_triangles(self.scatter, self.origins.shape[1], columns),
        )

    def centred_means(self, columns: int | slice = slice(None)) -> np.ndarray:
        """Each cell's mean less the overall mean."""
        origins = self.origins[:, columns]
        means = (origins - origins[0]) + self.offsets[:, columns]
        return means - self.weights @ means / self.weights.sum()


class Clusters(NamedTuple):
    """Each cluster's cross-products, as a part within its cells and a part between them."""

    columns: tuple[str, ...]
    """The names of the columns whose labels make the clusters."""
    joined: bool
    """Whether there were so many that some have been joined."""
    scatter: np.ndarray
    """As in `CellSums`."""
    cluster: np.ndarray
    """That of each cell."""
    weights: np.ndarray
    means: np.ndarray
    """Each cell's mean, less the overall mean and any absorbed effects."""

    @property
    def size(self) -> int:
        """The number of clusters."""
        return len(self.scatter)


def _select(array: np.ndarray, columns: Sequence[int], axis: int = -1) -> np.ndarray:
    """These entries of an axis. Most models use every column, and then nothing is copied."""
    width = array.shape[axis]
    is_whole = len(columns) == width and list(columns) in ([*range(width)], [*range(width - 1), -1])
    return array if is_whole else array.take(columns, axis)


def _in_triangles(triangles: np.ndarray, width: int, columns: Sequence[int]) -> np.ndarray:
    """Each row holds the lower triangle of a matrix of `width` columns, and so does each of the result."""
    cells = triangle_cells(width)
    chosen = _square(cells, columns)
    return triangles if chosen is cells else triangles.take(chosen[np.tril_indices(len(columns))], axis=-1)


def _square(matrices: np.ndarray, columns: Sequence[int]) -> np.ndarray:
    return _select(_select(matrices, columns), columns, axis=-2)
