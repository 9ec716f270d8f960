"""The rows of one update, as a sketch takes them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from iboss_stream._sketch.sparse_rows import SparseRows

Covariates = np.ndarray | Sequence[np.ndarray] | SparseRows
"""A matrix, or its columns, or its entries that are not 0."""

NO_ROWS = np.zeros(0, np.int64)
_FLOATS = (np.dtype(np.float64), np.dtype(np.float32))  # the types that kernels read


class RowBlock(NamedTuple):
    """Rows of one stream, their identities, and their weights if they have any.

    Kernels read the arrays by address. So the caller sees to it that X has a column for each of the
    sketch's covariates, and that every array which is given is as long as y.
    """

    X: Covariates
    y: np.ndarray
    stream: int
    first: int  # the position of the first row; the others follow on, unless `positions` is given
    positions: np.ndarray = NO_ROWS
    items: np.ndarray = NO_ROWS  # tell apart the rows of one position; with a half-life, they are the times
    weights: np.ndarray | None = None

    def cut(self, start: int, stop: int) -> RowBlock:
        part = slice(start, stop)
        X = (
            self.X[part]
            if isinstance(self.X, np.ndarray | SparseRows)
            else [column[part] for column in self.X]
        )
        weights = None if self.weights is None else self.weights[part]
        return RowBlock(
            X, self.y[part], self.stream, self.first + start, self.positions[part], self.items[part], weights
        )

    def columns(self) -> list[np.ndarray]:
        """The covariates, one by one."""
        X = self.X.dense() if isinstance(self.X, SparseRows) else self.X
        return list(X.T if isinstance(X, np.ndarray) else X)

    def with_keys(self, keys: Sequence[np.ndarray]) -> RowBlock:
        """With further covariates after the others."""
        X = self.X
        return self._replace(X=X.followed_by(keys) if isinstance(X, SparseRows) else [*self.columns(), *keys])

    def keys(self, count: int) -> np.ndarray:
        """The last `count` covariates, as a matrix."""
        X = self.X
        return np.column_stack(
            list(X.values[-count:]) if isinstance(X, SparseRows) else self.columns()[-count:]
        )

    def identity(self, row: int) -> tuple[int, int, int]:
        """The row's stream, position and item."""
        if len(self.positions):
            return self.stream, int(self.positions[row]), int(self.items[row])
        return self.stream, self.first + row, 0

    def readable(self) -> RowBlock:
        """With positions and items that kernels can read by address."""
        if not len(self.positions):
            return self
        items = self.items if len(self.items) else np.zeros(len(self.positions), np.int64)
        return self._replace(
            positions=np.ascontiguousarray(self.positions, np.int64),
            items=np.ascontiguousarray(items, np.int64),
        )

    def columns_to_convert(self) -> int:
        """How many columns are of a type that kernels do not read."""
        X = self.X
        if isinstance(X, SparseRows):
            count = X.width
        elif isinstance(X, np.ndarray):
            count = 0 if X.dtype in _FLOATS else X.shape[1]
        else:
            count = sum(column.dtype not in _FLOATS for column in X)
        if self.y.dtype not in _FLOATS:
            count += 1
        if self.weights is not None and self.weights.dtype not in _FLOATS:
            count += 1
        return count

    def converted(self) -> RowBlock:
        """With those columns as float64."""
        X = self.X.dense() if isinstance(self.X, SparseRows) else self.X
        X = _as_floats(X) if isinstance(X, np.ndarray) else [_as_floats(x) for x in X]
        weights = None if self.weights is None else _as_floats(self.weights)
        return self._replace(X=X, y=_as_floats(self.y), weights=weights)


def _as_floats(array: np.ndarray) -> np.ndarray:
    return array if array.dtype in _FLOATS else np.array(array, np.float64)
