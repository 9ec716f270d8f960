"""The second statistic: whole rows. They are the IBOSS subdata, and a uniform sample."""

from __future__ import annotations

import functools
from collections.abc import Iterable

import numpy as np

from iboss_stream._sketch.config import SketchConfig
from iboss_stream._sketch.container import Arrays, expect
from iboss_stream._sketch.kernels.heaps import (
    USED,
    Heaps,
    RetainedRows,
    copy_heaps,
    new_heaps,
    offer_rows,
    retained_rows,
)
from iboss_stream._sketch.kernels.keys import FOR_SAMPLE, FOR_TIES, fill_row_keys
from iboss_stream._sketch.kernels.pinned import Pinned
from iboss_stream._sketch.table import take_columns

_OVERHEAD = 4000  # bytes of Python's objects


class Retained:
    """Each set of heaps holds the best rows by some order.

    The best of a union are among the best of its parts, so a merge only has to offer those.
    """

    __slots__ = ("cascade", "sample")

    def __init__(self, cascade: Heaps, sample: Heaps) -> None:
        self.cascade = Pinned(cascade)
        """The k rows that Algorithm 1 selects."""
        self.sample = Pinned(sample)
        """The rows with the lowest keys."""

    @staticmethod
    def new(config: SketchConfig) -> Retained:
        width = config.width
        if not config.k:
            return _without_room(width)
        return Retained(new_heaps(config.k, width, config.select), new_heaps(config.sample_size, width, []))

    @property
    def has_room(self) -> bool:
        return len(self.cascade.value.slot) > 0

    @property
    def count(self) -> int:
        """Rows in the subdata."""
        return int(self.cascade.value.counters[USED])

    @property
    def nbytes(self) -> int:
        # Beside its values, a row takes 7 words.
        slots, width = self.cascade.value.rows.shape
        return self.has_room * (_OVERHEAD + 8 * (slots + len(self.sample.value.rows)) * (width + 7))

    def rows(self) -> tuple[RetainedRows, RetainedRows]:
        """A copy of the subdata, and one of the sample."""
        return retained_rows(self.cascade.value), retained_rows(self.sample.value)

    def offer(self, rows: Iterable[RetainedRows], salts: np.ndarray) -> None:
        """Offer another's subdata and, if it is given, its sample."""
        ours = (self.cascade, salts[FOR_TIES]), (self.sample, salts[FOR_SAMPLE])
        for (heaps, own_salts), theirs in zip(ours, rows, strict=False):
            ids = np.ascontiguousarray(theirs.ids)
            keys = np.empty(len(ids), np.int64)
            fill_row_keys(keys, ids, np.ascontiguousarray(own_salts))  # only identities are carried about
            values = np.ascontiguousarray(theirs.rows)
            offer_rows(heaps.address, values, np.ascontiguousarray(theirs.weights), ids, keys)

    def copy(self) -> Retained:
        if not self.has_room:
            return self
        return Retained(copy_heaps(self.cascade.value), copy_heaps(self.sample.value))

    def with_columns(self, config: SketchConfig, index: np.ndarray, salts: np.ndarray) -> Retained:
        moved = Retained.new(config)
        moved.offer((each._replace(rows=take_columns(each.rows, index)) for each in self.rows()), salts)
        return moved

    def arrays(self) -> dict[str, np.ndarray]:
        if not self.has_room:
            return {}
        subdata, sample = self.rows()
        return subdata.arrays("subdata") | sample.arrays("sample")

    def restore(self, arrays: Arrays, config: SketchConfig, n: int, salts: np.ndarray) -> None:
        if not self.has_room:
            return
        subdata = RetainedRows.restore(arrays, "subdata", config.bounds, salts.shape[1])
        sample = RetainedRows.restore(arrays, "sample", config.bounds, salts.shape[1])
        expect(min(n, 1) <= len(subdata.rows) <= min(n, config.k), "between 1 and k rows")
        expect(len(sample.rows) == min(n, config.sample_size), "a full sample")
        self.offer((subdata, sample), salts)


@functools.lru_cache(4)
def _without_room(width: int) -> Retained:
    """Nothing is ever written to it, so all sketches that keep no rows share one."""
    return Retained(new_heaps(0, width, []), new_heaps(0, width, []))
