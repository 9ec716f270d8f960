"""Cross-products in which a row's weight halves with every half-life of its age.

A row's tick is its time in microseconds, or its number. Rows are pooled by pane of ticks, and the row at t
in the pane that starts at s has the decay 2^((t - s) / h). That depends on no clock, so rows may come in any
order, panes of two streams simply add, and a wild time changes no pane but its own. Only an answer brings
the panes to one scale.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from iboss_stream._errors import MergeError
from iboss_stream._sketch.config import SketchConfig
from iboss_stream._sketch.container import Arrays, expect
from iboss_stream._sketch.driver import Statistics, update_statistics
from iboss_stream._sketch.kernels.heaps import LARGEST, LEAST_WEIGHT
from iboss_stream._sketch.products import Order, Products
from iboss_stream._sketch.retained import Retained
from iboss_stream._sketch.row_block import NO_ROWS, RowBlock
from iboss_stream._sketch.table import Table
from iboss_stream._sketch.waiting import as_row_block, invalid_rows, tabulate

CANNOT_MERGE = "a half-life in rows counts the rows of one stream, so two cannot be merged; give it in time"

_BLOCKS = 16
_PANES_PER_HALF_LIFE = 4
_FEW_ROWS = 30
_LONG_GAP = 6  # half-lives; after it, one row outweighs 64 of those before
_LIKE_GAP = 4  # times the last; a weekend is like a night
_MOST_PANES = _BLOCKS + _FEW_ROWS
_OLDEST = -100.0  # half-lives; older rows fade no further, so that no weight becomes 0
_EPOCH = 2**60  # the tick 0 as it is saved, since saved integers are not negative
_CHUNK_CELLS = 2**20
_PANE_OVERHEAD = 500  # bytes of Python's objects


class Decay(NamedTuple):
    """What inference needs to know of the decays, which are scaled to add up to `effective_rows`."""

    effective_rows: float
    """Kish's (sum of decays)^2 / (sum of their squares)."""
    by_block: np.ndarray
    """The decay of a typical row in each block."""
    has_weights: bool
    """Whether the rows have weights of their own too."""


class _Pane(Products):
    """One block, and the sums of its rows' decays and of their squares."""

    __slots__ = ("decays",)

    def __init__(self, config: SketchConfig) -> None:
        super().__init__(config)
        self.decays = np.zeros(2)

    def add(self, other: Products, decays: np.ndarray, factor: float = 1.0) -> None:
        """Add the other's rows, with their weights multiplied by `factor`."""
        if factor != 1:
            other = other.copy()
            other.blocks.weights[:] *= factor
            other.blocks.triangles[:] *= factor
        self.join(other)
        self.decays += decays * (factor, factor**2)


class FadingProducts(Products):
    """Its rows are in panes, and its own page stays empty."""

    __slots__ = ("_answer", "_bits", "_length", "_n", "_panes")

    def __init__(self, config: SketchConfig) -> None:
        super().__init__(config)
        self._panes: dict[int, _Pane] = {}  # by their starts
        self._length = max(round(config.half_life / _PANES_PER_HALF_LIFE), 1)
        self._bits = 0  # a young stream would fill too few panes, so they are cut into parts of 2^bits ticks
        self._n = 0
        self._answer: tuple[Table, Decay] | None = None

    @property
    def n(self) -> int:
        return self._n

    @property
    def nbytes(self) -> int:
        """The most that it comes to."""
        return _MOST_PANES * (super().nbytes + _PANE_OVERHEAD)

    @property
    def has_blocks(self) -> bool:
        return True

    @property
    def blocks(self) -> Table:
        """The newest panes on one scale, without those of wild times. The first holds all older rows too."""
        return self._answered()[0] if self._n else super().blocks

    @property
    def decay(self) -> Decay | None:
        return self._answered()[1] if self._n else None

    def update(self, rows: RowBlock, salts: np.ndarray) -> np.ndarray:
        """Add the valid rows, and return the indices of the others. Any times are the rows' `items`."""
        config = self.config
        step = _CHUNK_CELLS // config.width
        found = [NO_ROWS]
        for start in range(0, len(rows.y), step):
            chunk = rows.cut(start, start + step)
            invalid = invalid_rows(chunk, config.bounds)
            found.append(start + invalid)
            ticks = chunk.items
            if len(invalid) or (config.is_timed and (ticks[1:] < ticks[:-1]).any()):
                order = np.delete(np.arange(len(chunk.y)), invalid)
                if not len(order):
                    continue
                if config.is_timed:
                    order = order[ticks[order].argsort(kind="stable")]
                chunk = as_row_block(tabulate(chunk, config.width).take(order, axis=0))
            ticks = chunk.items if config.is_timed else np.arange(self._n, self._n + len(chunk.y))
            self._add_in_order(chunk, ticks, salts)
        return np.concatenate(found)

    def merge(self, other: Products, order: Order) -> None:
        assert isinstance(other, FadingProducts)
        if self._n and not self.config.is_timed:
            raise MergeError(CANNOT_MERGE)
        self._bits = max(self._bits, other._bits)  # noqa: SLF001
        self._n += other.n
        self._answer = None
        held = [*self._panes.items(), *other._panes.items()]  # noqa: SLF001
        starts = np.array([start for start, _ in held], np.int64)
        self._panes = self._pooled(held, self._starts(starts))
        self._lengthen(NO_ROWS)
        self._make_room(NO_ROWS, NO_ROWS)

    def copy(self) -> FadingProducts:
        twin = FadingProducts(self.config)
        twin.merge(self, Order.AFTER)
        return twin

    def with_columns(self, config: SketchConfig, index: np.ndarray) -> FadingProducts:
        moved = FadingProducts(config)
        moved._bits = self._bits
        moved._n = self._n
        for start, pane in self._panes.items():
            moved._pane(start).add(pane.with_columns(config, index), pane.decays)
        return moved

    def arrays(self) -> dict[str, np.ndarray]:
        starts = sorted(self._panes)
        return {
            "panes.bits": np.array([self._bits]),
            "panes.starts": np.array(starts) + _EPOCH,
            "panes.decays": np.array([self._panes[start].decays for start in starts]),
            "panes.lines": np.vstack([self._panes[start].blocks.lines for start in starts]),
        }

    def restore(self, arrays: Arrays) -> None:
        self._bits = arrays.integers("panes.bits", 1).item()
        starts = arrays.integers("panes.starts", None) - _EPOCH
        decays = arrays.floats("panes.decays", len(starts), 2)
        lines = arrays.floats("panes.lines", len(starts), self.blocks.lines.shape[1])
        is_plausible = 0 <= self._bits <= self._length.bit_length() and (decays > 0).all()
        expect(is_plausible and (np.diff(starts) > 0).all(), "plausible panes")
        for start, sums, line in zip(starts.tolist(), decays, lines, strict=True):
            pane = self._pane(start)
            pane.restore_block(line)
            pane.decays += sums
            self._n += pane.n

    def _add_in_order(self, rows: RowBlock, ticks: np.ndarray, salts: np.ndarray) -> None:
        """The rows are valid, and their ticks never fall."""
        self._answer = None
        self._n += len(ticks)
        for home, (first, end) in self._runs(ticks):
            run = rows.cut(first, end)
            weights = decays = self._decays(ticks[first:end] - home)
            if run.weights is not None:
                weights = np.clip(decays * run.weights, LEAST_WEIGHT, LARGEST)
            pane = self._pane(home)
            pane.decays += decays.sum(), decays @ decays
            update_statistics(
                Statistics(pane, Retained.new(self.config)), run._replace(weights=weights), salts, 1
            )

    def _runs(self, ticks: np.ndarray) -> Iterable[tuple[int, tuple[int, int]]]:
        """Make room for these ticks, and return each pane that they go to, with where its own lie."""
        first, last = self._starts(ticks[[0, -1]]).tolist()
        if first == last and first in self._panes:  # as for most small batches
            return [(first, (0, len(ticks)))]
        self._lengthen(ticks[:: len(ticks) // _MOST_PANES + 1])  # a few rows find the length far sooner
        edges = self._edges(ticks)
        while self._lengthen(ticks[edges[:-1]]):
            edges = self._edges(ticks)
        homes = self._make_room(self._starts(ticks[edges[:-1]]), np.diff(edges))
        firsts = np.flatnonzero(np.diff(homes, prepend=homes[0] - 1))
        spans = itertools.pairwise([*edges[firsts].tolist(), len(ticks)])
        return zip(homes[firsts].tolist(), spans, strict=True)

    def _pane(self, start: int) -> _Pane:
        if start not in self._panes:
            self._panes[start] = _Pane(self.config)
        return self._panes[start]

    def _decays(self, ticks: np.ndarray) -> np.ndarray:
        exponents = ticks * (1 / self.config.half_life)
        return np.asarray(np.exp2(np.maximum(exponents, _OLDEST, out=exponents), out=exponents))

    @property
    def _is_young(self) -> bool:
        return 1 << self._bits < self._length

    def _starts(self, ticks: np.ndarray) -> np.ndarray:
        """Of the pane of each."""
        starts = ticks // self._length * self._length
        return starts + ((ticks - starts) >> self._bits << self._bits) if self._is_young else starts

    def _edges(self, ticks: np.ndarray) -> np.ndarray:
        """Where the ticks of each pane begin, and where the last end."""
        starts = self._starts(ticks)
        return np.concatenate([[0], np.flatnonzero(starts[1:] != starts[:-1]) + 1, [len(ticks)]])

    def _lengthen(self, ticks: np.ndarray) -> bool:
        """Double short panes while, with these ticks, there are too many. Returns whether any were."""
        bits = self._bits
        held = np.fromiter(self._panes, np.int64)
        while self._is_young and len(np.unique(self._starts(np.append(held, ticks)))) > _BLOCKS:
            self._bits += 1
        if self._bits > bits:
            self._panes = self._pooled(self._panes.items(), self._starts(held))
        return self._bits > bits

    def _make_room(self, starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """For so many rows of each of these panes. Returns the panes that they are to go to instead."""
        if len(self._panes) + len(starts) <= _MOST_PANES:
            return starts
        held = np.fromiter(self._panes, np.int64)
        distinct, places = np.unique(np.append(held, starts), return_inverse=True)
        sizes = np.bincount(places, np.append([pane.n for pane in self._panes.values()], counts))
        end = _honest_panes(distinct, sizes, self.config.half_life)
        homes = np.maximum(distinct, distinct[max(end - _BLOCKS, 0)])
        # Of too many doubtful panes, the stream may yet reach the nearest, and the newest may prove honest.
        homes[end + _FEW_ROWS - _BLOCKS : -_BLOCKS] = distinct[-min(_BLOCKS, len(distinct))]
        self._panes = self._pooled(self._panes.items(), homes[places[: len(held)]])
        return np.asarray(homes[places[len(held) :]])

    def _pooled(self, panes: Iterable[tuple[int, _Pane]], homes: np.ndarray) -> dict[int, _Pane]:
        """New panes, in which each of these has joined the one that starts at its home."""
        pooled = {home: _Pane(self.config) for home in np.unique(homes).tolist()}
        for (start, pane), home in zip(panes, homes.tolist(), strict=True):
            pooled[home].add(pane, pane.decays, 2 ** max((start - home) / self.config.half_life, _OLDEST))
        return pooled

    def _answered(self) -> tuple[Table, Decay]:
        if self._answer is None:
            held = sorted(self._panes.items())
            starts = np.array([start for start, _ in held])
            end = _honest_panes(starts, np.array([pane.n for _, pane in held]), self.config.half_life)
            panes = self._pooled(held[:end], np.maximum(starts[:end], starts[max(end - _BLOCKS, 0)]))
            factors = self._decays(np.array(list(panes)) - starts[end - 1])
            sums, squares = np.array([pane.decays for pane in panes.values()]).T
            blocks = Table(np.vstack([pane.blocks.lines for pane in panes.values()]), self.config.width)
            has_weights = not np.allclose(blocks.weights, sums, rtol=1e-9, atol=0)
            factors *= (factors @ sums) / (factors**2 @ squares)
            blocks.weights[:] *= factors
            blocks.triangles[:] *= factors[:, None]
            # A slope may rest on the newest rows of the tail, so that counts as no older than its pane.
            typical = factors * np.maximum(squares / sums, 1.0)
            self._answer = blocks, Decay(float(factors @ sums), typical, has_weights)
        return self._answer


def _honest_panes(starts: np.ndarray, sizes: np.ndarray, half_life: float) -> int:
    """How many of these panes, which are in order, come before the wild times.

    Of the newest few rows, or the newest tenth, those beyond a long gap are wild until they are more than
    a few, and a further one for each half-life that the gap skips. So a placeholder such as the year 9999
    does not prevail by being repeated. In a stream of short bursts, a gap like the last needs no such proof.
    """
    before = np.append(0, np.cumsum(sizes))
    n = before[-1]
    few = max(n // 10, min(_FEW_ROWS, (n - 1) // 2))
    gaps = np.diff(starts, prepend=starts[0]) / half_life
    edges = [*np.flatnonzero(gaps > _LONG_GAP).tolist(), len(starts)]
    end = edges[0]
    longest = usual = 0.0
    for first, stop in itertools.pairwise(edges):
        longest = max(longest, gaps[first])
        is_proven = n - before[first] > few or before[stop] - before[end] > _FEW_ROWS + longest
        if is_proven or longest <= _LIKE_GAP * usual:
            # A gap after a few wild old times sets no habit, nor does one that the oldest pane may swallow.
            usual = gaps[first] if before[first] > few and stop - first < _BLOCKS else 0.0
            end = stop
            longest = 0.0
    return end
