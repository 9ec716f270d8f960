"""Everything that is kept of the rows: the cascade, the uniform sample and the sums."""

from __future__ import annotations

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from iboss_stream._core.crossproducts import CrossProducts
from iboss_stream._core.heaps import Heaps, Held, copy_heaps, held, new_heaps, offer_rows
from iboss_stream._core.scan import Source, new_work, scan
from iboss_stream._core.simd import LANES

LARGEST = 1e100
"""Values beyond this are invalid, so that no square or sum of squares can overflow."""

_CHUNK_CELLS = 2**18  # converted at a time, for input that cannot be scanned in place
_THREAD_CELLS = 2**21  # the least work worth a thread
_NONE = np.zeros(0, np.int64)


class Rows(NamedTuple):
    """A batch and the identities of its rows."""

    X: np.ndarray | Sequence[np.ndarray]
    y: np.ndarray
    stream: int
    first: int
    positions: np.ndarray = _NONE
    items: np.ndarray = _NONE

    def cut(self, start: int, stop: int) -> Rows:
        part = slice(start, stop)
        X = self.X[part] if isinstance(self.X, np.ndarray) else [column[part] for column in self.X]
        return Rows(X, self.y[part], self.stream, self.first + start, self.positions[part], self.items[part])


@dataclass
class Sketch:
    """Methods that take `salts` take the salts of all streams: (2, streams), for ties and the sample."""

    cascade: Heaps
    sample: Heaps
    bounds: np.ndarray  # (2, p + 1)
    sums: np.ndarray  # (2, p + 1): the sums, and what rounding took from them
    cross: CrossProducts | None
    n: int = 0

    @classmethod
    def new(cls, k: int, sample_size: int, select: Sequence[int], bounds: np.ndarray, full: bool) -> Sketch:
        width = bounds.shape[1]
        return cls(
            new_heaps(k, width, select),
            new_heaps(sample_size, width, []),
            bounds,
            np.zeros((2, width)),
            CrossProducts.empty(width) if full else None,
        )

    @property
    def width(self) -> int:
        return self.sums.shape[1]

    def copy(self) -> Sketch:
        return replace(
            self, cascade=copy_heaps(self.cascade), sample=copy_heaps(self.sample), sums=self.sums.copy()
        )

    def contents(self) -> Contents:
        return Contents(self.n, held(self.cascade), held(self.sample), self.sums.copy(), self.cross)

    def add(self, other: Contents, salts: np.ndarray) -> None:
        """Merge: the result is what one pass over both sets of rows would have kept."""
        for heaps, kept, salt in zip(
            (self.cascade, self.sample), (other.subdata, other.sample), salts, strict=True
        ):
            offer_rows(heaps, np.ascontiguousarray(kept.rows), np.ascontiguousarray(kept.ids), salt)
        before, after = self.sums[0].copy(), self.sums[0] + other.sums[0]
        taken = after - before
        self.sums[1] += other.sums[1] + ((before - (after - taken)) + (other.sums[0] - taken))
        self.sums[0] = after
        self.n += other.n
        if self.cross is not None and other.cross is not None:
            self.cross = self.cross.plus(other.cross)

    def absorbed(self, rows: Rows, salts: np.ndarray, threads: int | None) -> tuple[Sketch, np.ndarray]:
        """The sketch with the rows taken in, and the indices of the invalid ones.

        Threads each work on a copy. With one, the result is this sketch itself.
        """
        size = len(rows.y)
        copy_cells = (len(self.cascade.rows) + len(self.sample.rows)) * self.width
        shares = size * self.width // max(_THREAD_CELLS, 8 * copy_cells)
        # BLAS already spreads the cross-products over the cores.
        count = 1 if self.cross is not None else min(shares, threads or _cores())
        if count <= 1:
            return self, self._absorb(rows, salts)
        edges = [size * part // count for part in range(count + 1)]

        # Each share starts from the rows already held, for their thresholds, but sums only its own.
        sketches = [self.copy() for _ in range(count)]

        def run(part: int) -> np.ndarray:
            return edges[part] + sketches[part]._absorb(rows.cut(edges[part], edges[part + 1]), salts)

        merged = sketches[0]
        for own in sketches[1:]:
            own.sums[:] = 0.0
        with ThreadPoolExecutor(count - 1) as pool:
            others = pool.map(run, range(1, count))
            invalid = [run(0), *others]
        for own in sketches[1:]:
            subdata, sample = (held(heaps, (rows.stream, rows.first)) for heaps in (own.cascade, own.sample))
            merged.add(Contents(own.n - self.n, subdata, sample, own.sums, None), salts)
        return merged, np.concatenate(invalid)

    def _absorb(self, rows: Rows, salts: np.ndarray) -> np.ndarray:
        size = len(rows.y)
        copied = self.width if self.cross is not None else _columns_to_convert(rows)
        step = max(_CHUNK_CELLS // copied, 1024) if copied else size
        if size <= step:
            return self._scan(rows, salts)
        return np.concatenate(
            [at + self._scan(rows.cut(at, at + step), salts) for at in range(0, size, step)]
        )

    def _scan(self, rows: Rows, salts: np.ndarray) -> np.ndarray:
        rows = _converted(rows)
        size = len(rows.y)
        layout, by_row = _layout(rows)
        tie_salt, sample_salt = salts[:, rows.stream].tolist()
        source = Source(
            layout, by_row, size, rows.stream, tie_salt, sample_salt, rows.first, rows.positions, rows.items
        )
        block = 512 if by_row else 16384  # a column is read fastest in long runs
        work = new_work(self.width, min(block, size + -size % LANES))
        invalid = np.empty(size, np.int64)
        failures = scan(self.cascade, self.sample, self.sums, self.bounds, self.n, source, work, invalid)
        invalid = np.sort(invalid[:failures])
        self.n += size - failures
        if self.cross is not None and failures < size:
            self.cross = self.cross.plus(CrossProducts.of(_table(rows, by_row, invalid)))
        return invalid


class Contents(NamedTuple):
    """A sketch without its heaps: what is saved, merged and estimated from."""

    n: int
    subdata: Held
    sample: Held
    sums: np.ndarray
    cross: CrossProducts | None

    def on_streams(self, numbers: np.ndarray) -> Contents:
        """The same rows, with stream s renumbered to numbers[s]."""
        subdata, sample = (
            kept._replace(ids=np.column_stack([numbers[kept.ids[:, 0]], kept.ids[:, 1:]]))
            for kept in (self.subdata, self.sample)
        )
        return self._replace(subdata=subdata, sample=sample)

    def on_columns(self, old: Sequence[int]) -> Contents:
        """The same rows, with covariate j taken from covariate old[j], or 0 where that is -1."""
        index = np.array([*old, self.sums.shape[1] - 1])

        def moved(array: np.ndarray) -> np.ndarray:
            return np.where(index < 0, 0.0, array[..., index])

        cross = self.cross
        if cross is not None:
            cross = CrossProducts(
                cross.n, moved(cross.origin), moved(cross.mean), moved(moved(cross.scatter).T)
            )
        subdata, sample = (kept._replace(rows=moved(kept.rows)) for kept in (self.subdata, self.sample))
        return Contents(self.n, subdata, sample, moved(self.sums), cross)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _readable(array: np.ndarray) -> bool:
    return array.dtype in (np.float64, np.float32) and array.itemsize in array.strides


def _columns_to_convert(rows: Rows) -> int:
    arrays = [rows.X, rows.y] if isinstance(rows.X, np.ndarray) else [*rows.X, rows.y]
    return sum(array.size // len(array) for array in arrays if not _readable(array))


def _converted(rows: Rows) -> Rows:
    def convert(array: np.ndarray) -> np.ndarray:
        return array if _readable(array) else np.array(array, np.float64)

    X = convert(rows.X) if isinstance(rows.X, np.ndarray) else [convert(column) for column in rows.X]
    return rows._replace(X=X, y=convert(rows.y))


def _layout(rows: Rows) -> tuple[np.ndarray, bool]:
    X, y = rows.X, rows.y
    if not isinstance(X, np.ndarray):
        columns = [(column.ctypes.data, column.itemsize, column.itemsize) for column in (*X, y)]
        return np.array(columns, np.int64).T.copy(), False
    p = X.shape[1]
    layout = np.empty((3, p + 1), np.int64)
    layout[0, :p] = X.ctypes.data + X.strides[1] * np.arange(p)
    layout[1:, :p] = [[X.itemsize], [X.strides[0]]]
    layout[:, p] = y.ctypes.data, y.itemsize, y.itemsize
    return layout, p > 0 and X.strides[0] != X.itemsize


def _table(rows: Rows, by_row: bool, without: np.ndarray) -> np.ndarray:
    """Covariates and response side by side, as a new float64 array."""
    if isinstance(rows.X, np.ndarray):
        table = np.empty((len(rows.y), rows.X.shape[1] + 1), order="C" if by_row else "F")
        table[:, :-1], table[:, -1] = rows.X, rows.y
    else:
        table = np.array([*rows.X, rows.y], np.float64).T
    return np.delete(table, without, axis=0) if len(without) else table
