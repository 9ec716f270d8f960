"""Rows that are mostly zeros, as the dummies of categorical terms make them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, slots=True)
class SparseRows:
    """The columns are shared out among terms, and a row has one entry in each term. The rest of it is 0.

    A number is a term of one column. A categorical term has a column for each level, and the entry is 1.
    """

    values: np.ndarray
    """(terms, rows), of float64."""
    columns: np.ndarray
    """Beside `values`, of int32: the column of each entry. Kernels trust it to be within its term."""
    edges: np.ndarray
    """Term t has the columns from edges[t] up to edges[t + 1], and at least one."""

    @property
    def width(self) -> int:
        return int(self.edges[-1])

    def __getitem__(self, rows: slice | np.ndarray) -> SparseRows:
        return SparseRows(self.values[:, rows], self.columns[:, rows], self.edges)

    def followed_by(self, numbers: Sequence[np.ndarray]) -> SparseRows:
        """With a further term for each of these columns."""
        places = self.width + np.arange(len(numbers), dtype=np.int32)
        columns = np.broadcast_to(places[:, None], (len(numbers), self.values.shape[1]))
        return SparseRows(
            np.vstack([self.values, *numbers]),
            np.vstack([self.columns, columns]),
            np.append(self.edges, places + 1),
        )

    def dense(self) -> np.ndarray:
        size = self.values.shape[1]
        matrix = np.zeros((size, self.width))
        cells = matrix.reshape(-1)
        row_starts = np.arange(size) * self.width
        for values, columns in zip(self.values, self.columns, strict=True):
            cells[row_starts + columns] = values
        return matrix
