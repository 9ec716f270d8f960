"""The two statistics that retain whole rows: the IBOSS subdata, and a uniform sample."""

from __future__ import annotations

import copy
from collections.abc import Sequence

import numpy as np

from iboss_stream._sketch.container import Arrays, expect
from iboss_stream._sketch.kernels.heaps import (
    USED,
    RetainedRows,
    copy_heaps,
    new_heaps,
    offer_rows,
    retained_rows,
)
from iboss_stream._sketch.kernels.keys import FOR_SAMPLE, FOR_TIES, fill_row_keys
from iboss_stream._sketch.kernels.pinned import Pinned
from iboss_stream._sketch.statistic import SketchConfig, Statistic, take_columns


class _RowsInHeaps(Statistic):
    """The best rows by some order. The best of a union are among the best of its parts, so they merge."""

    _saved_as: str
    _salt_row: int

    def __init__(self, config: SketchConfig) -> None:
        self._bounds = config.bounds
        self._capacity, columns = self._shape(config)
        self.heaps = Pinned(new_heaps(self._capacity, config.width, columns))
        # Beside its values, a row takes 7 words. So does a heap, and each column has two heaps.
        self._nbytes = 8 * (self._capacity * (config.width + 7) + 14 * len(columns))

    def _shape(self, config: SketchConfig) -> tuple[int, Sequence[int]]:
        """How many rows are retained, and the columns whose extremes they are."""
        raise NotImplementedError

    def _check_count(self, retained: int, n: int) -> None:
        """Refuse a saved state that retains an impossible number of its n rows."""
        raise NotImplementedError

    @property
    def count(self) -> int:
        return int(self.heaps.value.counters[USED])

    @property
    def nbytes(self) -> int:
        return self._nbytes

    def offer(self, rows: RetainedRows, salts: np.ndarray) -> None:
        """Offer rows that other heaps retained. Their keys are derived again from their identities."""
        ids = np.ascontiguousarray(rows.ids)
        keys = np.empty(len(ids), np.int64)
        fill_row_keys(keys, ids, np.ascontiguousarray(salts[self._salt_row]))
        values = np.ascontiguousarray(rows.rows)
        offer_rows(self.heaps.address, values, np.ascontiguousarray(rows.weights), ids, keys)

    def merge(self, other: _RowsInHeaps, salts: np.ndarray, streams: np.ndarray | None) -> None:
        self.offer(other.value().on_streams(streams), salts)

    def copy(self) -> _RowsInHeaps:
        twin = copy.copy(self)
        twin.heaps = Pinned(copy_heaps(self.heaps.value))
        return twin

    def with_columns(self, config: SketchConfig, index: np.ndarray, salts: np.ndarray) -> _RowsInHeaps:
        retained = self.value()
        moved = type(self)(config)
        moved.offer(retained._replace(rows=take_columns(retained.rows, index)), salts)
        return moved

    def value(self) -> RetainedRows:
        return retained_rows(self.heaps.value)

    def arrays(self) -> dict[str, np.ndarray]:
        return self.value().arrays(self._saved_as)

    def restore(self, arrays: Arrays, n: int, salts: np.ndarray) -> None:
        retained = RetainedRows.restore(arrays, self._saved_as, self._bounds, salts.shape[1])
        self._check_count(len(retained.rows), n)
        self.offer(retained, salts)


class ExtremeRows(_RowsInHeaps):
    """The subdata: the k rows that Algorithm 1 selects."""

    _saved_as = "subdata"
    _salt_row = FOR_TIES

    def _shape(self, config: SketchConfig) -> tuple[int, Sequence[int]]:
        return config.k, config.select

    def _check_count(self, retained: int, n: int) -> None:
        expect(min(n, 1) <= retained <= min(n, self._capacity), "between 1 and k rows")


class SampledRows(_RowsInHeaps):
    """A uniform sample: the rows with the lowest keys."""

    _saved_as = "sample"
    _salt_row = FOR_SAMPLE

    def _shape(self, config: SketchConfig) -> tuple[int, Sequence[int]]:
        return config.sample_size, []

    def _check_count(self, retained: int, n: int) -> None:
        expect(retained == min(n, self._capacity), "a full sample")
