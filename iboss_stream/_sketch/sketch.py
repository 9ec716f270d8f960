"""Everything that is kept of the rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from iboss_stream._sketch.container import Arrays, expect
from iboss_stream._sketch.contents import Contents
from iboss_stream._sketch.crossproducts import CrossProducts
from iboss_stream._sketch.driver import Statistics, update_statistics
from iboss_stream._sketch.kernels.heaps import Heaps, RetainedRows, within
from iboss_stream._sketch.kernels.sums import Sums
from iboss_stream._sketch.keyed import KeyedProducts, most_cells
from iboss_stream._sketch.listed import listed_contents
from iboss_stream._sketch.products import LEAST_WARM_UP, Products
from iboss_stream._sketch.retained import ExtremeRows, SampledRows
from iboss_stream._sketch.row_block import NO_ROWS, RowBlock
from iboss_stream._sketch.statistic import Order, SketchConfig, take_columns
from iboss_stream._sketch.tables import (
    EXTRA,
    as_retained,
    as_row_block,
    in_order,
    invalid_rows,
    split_by_stream,
    table_of_retained,
    tabulate,
)

STATISTICS: dict[str, Any] = {
    "sums": Sums,
    "subdata": ExtremeRows,
    "sample": SampledRows,
    "products": Products,
    "cells": KeyedProducts,
}
"""Each kind of `Statistic` by name, in the order in which they are saved."""

# Listed tables are joined when they are too many, or so short that their overhead would show.
_MOST_TABLES = 16
_LEAST_MEAN_LENGTH = 32  # rows; an array's overhead is as much as a row or two
# The bytes that Python's objects take, beyond the numbers in them.
_LISTING_OVERHEAD = 300
_TABLE_OVERHEAD = 130
_STATISTICS_OVERHEAD = 6000


class Sketch:
    """The statistics of some rows, by name. `salts` is always (2, streams), as for a `Statistic`.

    While the subdata would retain every row, the sketch simply lists the rows, and makes its statistics
    only for a moment, to answer. So memory follows the rows retained, however many sketches there are.
    """

    __slots__ = ("_config", "_listed", "_listed_rows", "_lost", "_salts", "_statistics")

    def __init__(self, config: SketchConfig) -> None:
        self._config = config
        self._statistics: Statistics = {}  # empty while the rows are listed
        self._lost: tuple[str, ...] = ()  # statistics that some merged rows came without
        self._listed: tuple[np.ndarray, ...] = ()  # tables, as tables.py describes; never changed
        self._listed_rows = 0
        self._salts = NO_ROWS  # those of the listed rows

    @classmethod
    def new(
        cls,
        k: int,
        sample_size: int,
        select: Sequence[int],
        bounds: np.ndarray,
        full: bool,
        refine: bool = False,
    ) -> Sketch:
        """An empty sketch, from the fields of a `SketchConfig`."""
        return cls(SketchConfig(k, sample_size, select, bounds, full, refine))

    @property
    def config(self) -> SketchConfig:
        return self._config

    @property
    def bounds(self) -> np.ndarray:
        return self._config.bounds

    @property
    def width(self) -> int:
        return self._config.bounds.shape[1]

    @property
    def n(self) -> int:
        """The number of valid rows."""
        return self._statistics["sums"].n if self._statistics else self._listed_rows

    @property
    def kept(self) -> int:
        """The number of rows in the subdata."""
        return self._statistics["subdata"].count if self._statistics else self._listed_rows

    @property
    def refined(self) -> bool:
        """Whether the cross-products cover every row. Merging with a sketch that has none ends that."""
        return self._keeps("products")

    @property
    def may_grow(self) -> bool:
        """Whether further rows may take more memory."""
        return self.n <= self._config.k or self._config.keys > 0

    @property
    def nbytes(self) -> int:
        """About how much memory it occupies."""
        if not self._statistics:
            cells = self._listed_rows * (self.width + EXTRA)
            return _LISTING_OVERHEAD + _TABLE_OVERHEAD * len(self._listed) + 8 * cells
        total = _STATISTICS_OVERHEAD
        for statistic in self._statistics.values():
            total += statistic.nbytes
        return total

    @property
    def cascade(self) -> Heaps:
        """The subdata's own heaps, which later updates change."""
        return self._stop_listing()["subdata"].heaps.value

    @property
    def sums(self) -> np.ndarray:
        """(2, p + 2), as sums.py describes. Later updates change it."""
        return self._stop_listing()["sums"].totals

    @property
    def cross(self) -> CrossProducts | None:
        return self._current()["products"].value().cross if self.refined else None

    def contents(self) -> Contents:
        if not self._statistics:
            names = list(filter(self._keeps, STATISTICS))
            if contents := listed_contents(names, self._config, self.subdata(), self._salts):
                return contents
        return Contents(self.n, {name: statistic.value() for name, statistic in self._current().items()})

    def subdata(self) -> RetainedRows:
        """The selected rows. Listed rows stay listed."""
        if self._statistics:
            return self._statistics["subdata"].value()
        return as_retained(self._listed_table())

    def retained_ids(self) -> np.ndarray:
        """The stream, position and item of each row retained, some perhaps twice."""
        statistics = self._current()
        return np.vstack([statistics[name].value().ids for name in ("subdata", "sample")])

    def cell_keys(self) -> np.ndarray:
        """A row of keys for each cell, some perhaps twice."""
        if self._statistics:
            return self._statistics["cells"].keys
        return self.subdata().rows[:, -1 - self._config.keys : -1]

    def past_cell_limit(self, rows: RowBlock) -> np.ndarray:
        """The indices of the valid rows whose cells of absorbed levels would be too many."""
        config = self._config
        if not config.absorbed:
            return NO_ROWS
        room = most_cells(config) - (len(self.cell_keys()) if self._statistics else self._listed_rows)
        if len(rows.y) <= room:
            return NO_ROWS
        cells = self._stop_listing()["cells"]
        valid = np.delete(np.arange(len(rows.y)), invalid_rows(rows, config.bounds))
        keys = rows.keys(config.keys)[valid]
        return valid[cells.first_sightings(keys) >= max(most_cells(config) - len(cells.keys), 0)]

    def update(self, rows: RowBlock, salts: np.ndarray, threads: int | None = 1) -> np.ndarray:
        """Add the valid rows, and return the indices of the others."""
        if self._statistics or not self._can_list(len(rows.y)):
            statistics = self._statistics or self._stop_listing()
            return update_statistics(statistics, self._config.bounds, rows, salts, threads)
        width = self.width
        table = tabulate(rows, width)
        valid = within(table[:, :width], table[:, width], self.bounds)
        self._list(table if valid.all() else table[valid], salts)
        return np.flatnonzero(~valid)

    def update_table(self, table: np.ndarray, salts: np.ndarray) -> None:
        """Add valid rows of one stream. The table may be kept."""
        if self._can_list(len(table)):
            self._list(table, salts)
        else:
            update_statistics(self._stop_listing(), self.bounds, as_row_block(table), salts, 1)

    def merge(
        self, other: Sketch, salts: np.ndarray, streams: np.ndarray | None = None, order: Order = Order.BESIDE
    ) -> None:
        """Add another sketch's rows. Its stream s is our streams[s], if that is given."""
        if not other.n:
            return
        if self._can_list_all_of(other):
            self._list(table_of_retained(other.subdata().on_streams(streams)), salts)
        else:
            theirs = other._current()
            for name, statistic in self._stop_listing().items():
                if name in theirs:
                    statistic.merge_in_order(theirs[name], salts, streams, order)
        self._drop_what_is_missing_from(other)

    def copy(self) -> Sketch:
        twin = Sketch(self._config)
        if self._statistics:
            twin._statistics = {name: statistic.copy() for name, statistic in self._statistics.items()}
        twin._lost = self._lost
        twin._listed = self._listed
        twin._listed_rows = self._listed_rows
        twin._salts = self._salts
        return twin

    def with_columns(self, config: SketchConfig, old: Sequence[int], salts: np.ndarray) -> Sketch:
        """A sketch of the same rows whose covariate j is this one's old[j], or 0 where that is -1."""
        moved = Sketch(config)
        p = self.width - 1
        if not self.n or list(old) == list(range(p)):
            moved.merge(self, salts)
            return moved
        index = np.array([*old, p])
        moved._drop_what_is_missing_from(self)
        if moved._can_list_all_of(self):
            rows = self.subdata()
            moved._list(table_of_retained(rows._replace(rows=take_columns(rows.rows, index))), salts)
        else:
            ours = self._current()
            moved._statistics = moved._make(lambda name: ours[name].with_columns(config, index, salts))
        return moved

    def arrays(self) -> dict[str, np.ndarray]:
        """All that `restore` needs, by name. The caller saves the options and the streams."""
        if not self._statistics:
            return self.subdata().arrays("all") if self._listed_rows else {}
        arrays = {"n": np.array([self.n])}
        for statistic in self._statistics.values():
            arrays.update(statistic.arrays())
        return arrays

    def restore(self, arrays: Arrays, salts: np.ndarray) -> None:
        """Fill an empty sketch from saved arrays, which are checked against its options."""
        if "all.rows" in arrays:
            rows = RetainedRows.restore(arrays, "all", self.bounds, salts.shape[1])
            expect(len(rows.rows) <= self._config.k, "between 1 and k rows")
            self._list(table_of_retained(rows), salts)
        elif arrays:
            n = int(arrays.integers("n", 1)[0])
            expect(n < 2**62, "plausible counts")
            statistics = self._empty_statistics()
            for statistic in statistics.values():
                statistic.restore(arrays, n, salts)
            self._statistics = statistics

    def _keeps(self, name: str) -> bool:
        return STATISTICS[name].is_wanted(self._config) and name not in self._lost

    def _make(self, statistic: Callable[[str], Any]) -> Statistics:
        """A statistic for each name that this sketch keeps."""
        return {name: statistic(name) for name in STATISTICS if self._keeps(name)}

    def _empty_statistics(self) -> Statistics:
        return self._make(lambda name: STATISTICS[name](self._config))

    def _drop_what_is_missing_from(self, other: Sketch) -> None:
        """A statistic that would not cover the other's rows is of no use."""
        if other._config is self._config and not other._lost:
            return
        for name in STATISTICS:
            if not other._keeps(name) and self._keeps(name):
                self._lost += (name,)
                self._statistics.pop(name, None)

    def _current(self) -> Statistics:
        """The statistics of all rows. Listed rows are replayed into new ones, and stay listed."""
        if self._statistics:
            return self._statistics
        statistics = self._empty_statistics()
        if self._listed_rows:
            tables = split_by_stream(self._listed_table())
            products = statistics.get("products") if len(tables) > 1 else None
            for table in tables:
                if products:  # the streams lie side by side in the blocks, whichever was merged into which
                    products.go_to_row(0)
                update_statistics(statistics, self.bounds, as_row_block(table), self._salts, 1)
            if products:
                products.go_to_row(max(map(len, tables)))
        return statistics

    def _stop_listing(self) -> Statistics:
        self._statistics = self._current()
        self._listed = ()
        return self._statistics

    def _can_list(self, more: int) -> bool:
        """Only within the warm-up, so that the order in which listed rows are replayed does not matter."""
        return not self._statistics and self._listed_rows + more <= min(self._config.k, LEAST_WARM_UP)

    def _can_list_all_of(self, other: Sketch) -> bool:
        n = other.n
        return self._can_list(n) and other.kept == n

    def _list(self, table: np.ndarray, salts: np.ndarray) -> None:
        tables = (*self._listed, table)
        self._listed_rows += len(table)
        self._salts = salts
        most = min(self._listed_rows // _LEAST_MEAN_LENGTH + 1, _MOST_TABLES)
        self._listed = tables if len(tables) <= most else (np.concatenate(tables),)

    def _listed_table(self) -> np.ndarray:
        """All listed rows, in order of identity."""
        return in_order(np.concatenate([np.zeros((0, self.width + EXTRA)), *self._listed]))
