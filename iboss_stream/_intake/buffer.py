"""Single rows and small arrays wait here until there are enough to be worth a sweep.

Producers add rows without a lock: extending a list is atomic, and only the holder of the lock removes.
"""

from __future__ import annotations

import struct
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from iboss_stream._batches.batch import Batch, Columns
from iboss_stream._batches.cells import is_scalar, steady
from iboss_stream._batches.choice import LATE
from iboss_stream._batches.records import Packer, fields

END: Any = object()
"""In place of an item: there are no more."""

# A block outweighs the fixed cost of an update, and is still small enough for the processor's cache.
_BLOCK_CELLS = 2**16
_MIN_BLOCK_ROWS = 256
_ARRAY_CELLS = 2**17
_LARGEST_WAITING_ARRAY = _ARRAY_CELLS // 4  # a larger one gains too little to pay for its copy
_MAX_SEEN_FIELDS = 2**16  # bounds the memory when every record brings keys of its own
_PLAIN = (float, int, np.float64)
_PLAIN_OR_TEXT = (*_PLAIN, str)


class RowBuffer:
    """Rows for known columns, as one flat list of cells.

    `seen_fields` holds every field seen while the features were chosen, so that a later one can be reported.
    `add_plain` and `add_many` run once for each row, so they spell their tests out instead of calling others.
    """

    def __init__(self, columns: Columns, example: Any, y: Any, seen_fields: Collection[str] | None) -> None:
        self.cells: list[Any] = []
        self.packer = Packer(columns, example)
        self.block_rows = max(_BLOCK_CELLS // self.packer.width, _MIN_BLOCK_ROWS)
        self.block_cells = self.block_rows * self.packer.width
        self.screen: Callable[[Sequence[Any]], bool] | None = None
        """Tells that a row cannot be refused. Any other must not wait, or its error would come late."""
        self.late_fields: dict[str, str] = {}
        """The fields that first showed after the features were chosen, each with that reason."""

        self._seen_fields = None if seen_fields is None else {*seen_fields, *columns.names}
        # Only a dict of another length is searched for new fields. None if no dict is.
        self._usual_length = (
            len(example) if seen_fields is not None and isinstance(example, Mapping) else None
        )

        # Arrays of no dimensions could be changed by their owner while they wait.
        self._has_mutable_cells = any(steady(cell) is not cell for cell in self.packer.cells(example, y))
        # The length of a row without names. It is -1, which fits none, if other columns are needed too.
        p = len(columns.features or ())
        self._p = p if self.packer.width == p + 1 else -1
        # To pack a row is the quickest test that it holds only numbers. Any label passes as a truth value.
        self._pack = struct.Struct(f"={len(columns.numbers) - 1}d{len(columns.labels)}?d").pack

    def add_plain(self, x: Any, y: Any) -> bool:
        """The shortcut for one call of `update`: a plain dict, or a row of floats, with a plain response."""
        try:
            if type(x) is dict and (self._usual_length is None or len(x) == self._usual_length):
                cells = self.packer.pick(x) if y is None else (*self.packer.pick_x(x), y)
                if type(cells[-1]) not in _PLAIN_OR_TEXT:  # as in a dict of columns
                    return False
                try:
                    self._pack(*cells)
                except (struct.error, ValueError, TypeError):
                    if self.packer.has_dirt(cells):
                        return False
            elif (
                type(x) is np.ndarray and x.shape == (self._p,) and x.dtype.kind == "f" and type(y) in _PLAIN
            ):
                cells = (*x.tolist(), y)
            else:
                return False
        except KeyError:
            return False
        if self._has_mutable_cells or (self.screen is not None and not self.screen(cells)):
            return False
        self.cells += cells
        return True

    def add(self, x: Any, y: Any) -> bool:
        """Any row at all, unless it might be refused."""
        cells = self.packer.cells(x, y)
        if self._has_mutable_cells:
            cells = list(map(steady, cells))
        if self.screen is not None and not self.screen(cells):
            return False
        seen = self._seen_fields
        if seen is not None and isinstance(x, Mapping) and not seen.issuperset(x):
            late = [name for name, _ in fields(x) if name not in seen]
            self.late_fields |= dict.fromkeys(late, LATE)
            seen.update(late)
            if len(seen) > _MAX_SEEN_FIELDS:
                self._seen_fields = None
                self._usual_length = None
        self.cells += cells
        return True

    def add_many(self, items: Iterator[Any], otherwise: Callable[[Any], bool]) -> Any:
        """Add items until `otherwise` refuses one that is not plain. Returns that one, or END."""
        # Local names are quicker than attributes in the loop.
        extend = self.cells.extend
        pick = self.packer.pick
        pick_x = self.packer.pick_x
        usual = self._usual_length
        p = self._p
        quick = self.screen is None and not self._has_mutable_cells
        for item in items:
            if quick:
                try:
                    if type(item) is dict:
                        if usual is None or len(item) == usual:
                            cells = pick(item)
                            if type(cells[-1]) is float or is_scalar(cells[-1]):  # not a dict of columns
                                extend(cells)
                                continue
                    elif type(item) is tuple and len(item) == 2 and type(item[1]) in _PLAIN:
                        x, y = item
                        if type(x) is dict:
                            if usual is None or len(x) == usual:
                                extend((*pick_x(x), y))
                                continue
                        elif type(x) is np.ndarray:
                            if x.shape == (p,) and x.dtype.kind == "f":
                                extend((*x.tolist(), y))
                                continue
                        elif type(x) in (list, tuple) and len(x) == p > 0 and type(x[0]) in _PLAIN:
                            extend((*x, y))
                            continue
                except KeyError:
                    pass  # a field is absent or nested, which `otherwise` can deal with
            if not otherwise(item):
                return item
        return END


class ArrayBuffer:
    """Copies of small float arrays. Unlike the others, it is filled under the lock."""

    def __init__(self, features: tuple[str, ...]) -> None:
        self.features = features
        self.size = 0
        rows = _ARRAY_CELLS // (len(features) + 1)
        self._X = np.empty((rows, len(features)))
        self._y = np.empty(rows)

    @staticmethod
    def suits(X: Any, y: Any) -> bool:
        return (
            type(X) is type(y) is np.ndarray
            and X.ndim == 2
            and y.shape == X.shape[:1]
            and X.dtype.kind == y.dtype.kind == "f"
            and X.size + y.size <= _LARGEST_WAITING_ARRAY
        )

    def add(self, X: np.ndarray, y: np.ndarray) -> bool:
        """False if there is no room."""
        end = self.size + len(y)
        if end > len(self._y):
            return False
        self._X[self.size : end] = X
        self._y[self.size : end] = y
        self.size = end
        return True

    def batch(self) -> Batch:
        """A view, which is valid until the next `add` after `size` is reset."""
        return Batch(self.size, self.features, self._X[: self.size], self._y[: self.size])
