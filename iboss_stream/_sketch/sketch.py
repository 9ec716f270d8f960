"""All that is kept of the rows of one stream, or of one group in one pane: the two statistics."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from iboss_stream._sketch import listed
from iboss_stream._sketch.cells import Cells, most_cells
from iboss_stream._sketch.config import SketchConfig
from iboss_stream._sketch.container import Arrays, expect
from iboss_stream._sketch.crossproducts import CrossProducts
from iboss_stream._sketch.driver import Statistics, update_statistics
from iboss_stream._sketch.epochs import LEAST_WARM_UP
from iboss_stream._sketch.fading import Decay, FadingProducts
from iboss_stream._sketch.kernels.heaps import Heaps, RetainedRows, within
from iboss_stream._sketch.kernels.pages import ENDLESS, lines_of, new_page
from iboss_stream._sketch.kernels.runs import add_runs
from iboss_stream._sketch.products import Order, Products
from iboss_stream._sketch.retained import Retained
from iboss_stream._sketch.row_block import NO_ROWS, RowBlock
from iboss_stream._sketch.table import Table, take_columns
from iboss_stream._sketch.waiting import (
    EXTRA,
    addresses_of,
    as_retained,
    as_row_block,
    in_order,
    invalid_rows,
    split_by_stream,
    stream_of,
    table_of_retained,
    tabulate,
)

# Listed tables are joined when they are too many, or so short that their overhead would show.
_MOST_TABLES = 16
_LEAST_MEAN_LENGTH = 32  # rows; an array's overhead is as much as a row or two
# The bytes that Python's objects take, beyond the numbers in them.
_OVERHEAD = 300
_ARRAY_OVERHEAD = 130


class Contents(NamedTuple):
    """What estimates are made from. Later updates of the sketch do not change it."""

    total: CrossProducts
    """Of all rows. The scatter is empty if none is kept."""
    blocks: Table | None
    """Its parts, in the order of the stream. None without a scatter, or if some rows came without blocks."""
    cells: Cells | None
    subdata: RetainedRows
    sample: RetainedRows
    beside: Table | None = None
    """After a merge in an unknown order, `blocks` have the parts end to end, and these side by side."""
    decay: Decay | None = None
    """With a half-life, which the weights of `total` and `blocks` then include."""


class Sketch:
    """`salts` is always (2, streams): each stream's salt for ties, and its salt for the sample.

    While the subdata would retain every row, the sketch simply lists the rows, and makes its statistics
    only for a moment, to answer. So memory follows the rows retained, however many groups there are.
    """

    __slots__ = ("_listed", "_listed_count", "_salts", "_statistics", "config")

    def __init__(self, config: SketchConfig) -> None:
        self.config = config
        self._statistics = None if config.k else _empty_statistics(config)  # None while the rows are listed
        self._listed: tuple[np.ndarray, ...] = ()  # tables (see waiting.py), each in order; never changed
        self._listed_count = 0
        self._salts = NO_ROWS  # those of the listed rows

    @property
    def n(self) -> int:
        """The number of valid rows."""
        return self._statistics.products.n if self._statistics else self._listed_count

    @property
    def kept(self) -> int:
        """The number of rows in the subdata."""
        return self._statistics.retained.count if self._statistics else self._listed_count

    @property
    def room(self) -> int:
        """How many further rows can come before the subdata has to drop one."""
        return self.config.k - self.kept if self.config.k else ENDLESS

    @property
    def may_grow(self) -> bool:
        """Whether further rows may take more memory."""
        return self._statistics is None or self.config.keys > 0

    @property
    def nbytes(self) -> int:
        """About how much memory it occupies."""
        if self._statistics:
            products, retained = self._statistics
            return _OVERHEAD + _ARRAY_OVERHEAD + products.nbytes + retained.nbytes
        cells = self._listed_count * (self.config.width + EXTRA)
        return _OVERHEAD + _ARRAY_OVERHEAD * len(self._listed) + 8 * cells

    @property
    def cascade(self) -> Heaps:
        """The subdata's own heaps, which later updates change."""
        return self._stop_listing().retained.cascade.value

    @property
    def products(self) -> Products:
        """Its own cross-products, which later updates change. Those of listed rows are made anew."""
        return self._current().products

    def total(self) -> CrossProducts:
        """Of all rows. The scatter is empty if none is kept."""
        return self.products.total()

    def contents(self) -> Contents:
        config = self.config
        table = self.listed_rows()
        if table is not None and listed.is_small(table) and not config.keys:
            blocks = listed.blocks_of(table, config)
            kept = listed.kept_rows(as_retained(table), config, self._salts)
            return Contents(blocks.total(), _used(blocks) if config.has_scatter else None, None, *kept)
        products, retained = self._current()
        beside = products.beside
        return Contents(
            products.total(),
            _used(products.blocks) if products.has_blocks and products.n else None,
            products.cells.value() if products.cells else None,
            *retained.rows(),
            None if beside is None else _used(beside),
            products.decay if isinstance(products, FadingProducts) else None,
        )

    def listed_rows(self) -> np.ndarray | None:
        """Their table, if all rows are still listed and are of one stream."""
        if self._statistics:
            return None
        table = self._listed_table()
        return table if len(table) and stream_of(table, 0) == stream_of(table, -1) else None

    def subdata(self) -> RetainedRows:
        """The selected rows. Listed rows stay listed."""
        return self._statistics.retained.rows()[0] if self._statistics else as_retained(self._listed_table())

    def retained_ids(self) -> np.ndarray:
        """The stream, position and item of each row retained, some perhaps twice."""
        kept = self._statistics.retained.rows() if self._statistics else [self.subdata()]
        return np.vstack([rows.ids for rows in kept])

    def cell_keys(self) -> np.ndarray:
        """A row of keys for each cell, some perhaps twice."""
        if self._statistics and self._statistics.products.cells:
            return self._statistics.products.cells.keys
        return self.subdata().rows[:, -1 - self.config.keys : -1]

    def has_more_cells_than(self, count: int) -> bool:
        # The rows are counted sooner.
        return self.n > count and self.products.has_more_cells_than(count)

    def past_cell_limit(self, rows: RowBlock, bounds: np.ndarray, text_bytes: int) -> np.ndarray:
        """The indices of the valid rows whose cells of absorbed levels would be too many."""
        config = self.config
        if not config.absorbed:
            return NO_ROWS
        most = most_cells(config, text_bytes)
        room = most - (len(self.cell_keys()) if self._statistics else self._listed_count)
        if len(rows.y) <= room:
            return NO_ROWS
        cells = self._stop_listing().products.cells
        assert cells
        valid = np.delete(np.arange(len(rows.y)), invalid_rows(rows, bounds))
        keys = rows.keys(config.keys)[valid]
        return valid[cells.past_limit(keys, most)]

    def update(self, rows: RowBlock, salts: np.ndarray, threads: int | None = 1) -> np.ndarray:
        """Add the valid rows, and return the indices of the others."""
        if not self._can_list(len(rows.y)):
            return self._add(rows, salts, threads)
        width = self.config.width
        table = tabulate(rows, width)
        valid = within(table[:, :width], table[:, width], self.config.bounds)
        self._list(table if valid.all() else table[valid], salts)
        return np.flatnonzero(~valid)

    def update_table(self, table: np.ndarray, salts: np.ndarray) -> None:
        """Add valid rows of one stream. The table may be kept."""
        if self._can_list(len(table)):
            self._list(table, salts)
        else:
            self._add(as_row_block(table), salts, 1)

    def merge(
        self,
        other: Sketch,
        salts: np.ndarray,
        streams: np.ndarray | None = None,
        order: Order = Order.UNKNOWN,
    ) -> None:
        """Add another sketch's rows. Its stream s is our streams[s], if that is given."""
        if not other.n:
            return
        if self._can_list_all_of(other):
            self._list(in_order(table_of_retained(other.subdata().on_streams(streams))), salts)
            return
        products, retained = self._stop_listing()
        theirs = other._current()
        products.merge(theirs.products, order)
        if retained.has_room:
            retained.offer((rows.on_streams(streams) for rows in theirs.retained.rows()), salts)

    def copy(self) -> Sketch:
        twin = Sketch(self.config)
        statistics = self._statistics
        twin._statistics = statistics and Statistics(statistics.products.copy(), statistics.retained.copy())
        twin._listed = self._listed
        twin._listed_count = self._listed_count
        twin._salts = self._salts
        return twin

    def with_columns(self, config: SketchConfig, old: Sequence[int], salts: np.ndarray) -> Sketch:
        """A sketch of the same rows whose covariate j is this one's old[j], or 0 where that is -1."""
        moved = Sketch(config)
        p = self.config.width - 1
        index = np.array([*old, p])
        if not self.n or list(old) == list(range(p)):
            moved.merge(self, salts)
        elif moved._can_list_all_of(self):
            rows = self.subdata()
            moved._list(table_of_retained(rows._replace(rows=take_columns(rows.rows, index))), salts)
        else:
            products, retained = self._current()
            moved._statistics = Statistics(
                products.with_columns(config, index), retained.with_columns(config, index, salts)
            )
        return moved

    def arrays(self) -> dict[str, np.ndarray]:
        """All that `restore` needs, by name. The caller saves the options and the streams."""
        if not self.n:
            return {}
        if not self._statistics:
            return self.subdata().arrays("all")
        return self._statistics.products.arrays() | self._statistics.retained.arrays()

    def restore(self, arrays: Arrays, salts: np.ndarray) -> None:
        """Fill an empty sketch from saved arrays, which are checked against its options."""
        if "all.rows" in arrays:
            rows = RetainedRows.restore(arrays, "all", self.config.bounds, salts.shape[1])
            expect(0 < len(rows.rows) <= self.config.k, "between 1 and k rows")
            self._list(in_order(table_of_retained(rows)), salts)
        elif arrays:
            products, retained = self._stop_listing()
            products.restore(arrays)
            retained.restore(arrays, self.config, products.n, salts)

    def _add(self, rows: RowBlock, salts: np.ndarray, threads: int | None) -> np.ndarray:
        statistics = self._stop_listing()
        if isinstance(statistics.products, FadingProducts):
            return statistics.products.update(rows, salts)
        return update_statistics(statistics, rows, salts, threads)

    def _current(self) -> Statistics:
        """The statistics of all rows. Listed rows are replayed into new ones, and stay listed."""
        if self._statistics:
            return self._statistics
        products, retained = statistics = _empty_statistics(self.config)
        if self._listed_count:
            first, *others = split_by_stream(self._listed_table())
            update_statistics(statistics, as_row_block(first), self._salts, 1)
            for table in others:  # in the order in which they were merged
                own = Products(self.config)
                update_statistics(Statistics(own, retained), as_row_block(table), self._salts, 1)
                products.merge(own, Order.UNKNOWN)
        return statistics

    def _stop_listing(self) -> Statistics:
        self._statistics = statistics = self._current()
        self._listed = ()
        return statistics

    def _can_list(self, more: int) -> bool:
        """Only within the warm-up, so that the order in which listed rows are replayed does not matter."""
        return not self._statistics and self._listed_count + more <= min(self.config.k, LEAST_WARM_UP)

    def _can_list_all_of(self, other: Sketch) -> bool:
        n = other.n
        return self._can_list(n) and other.kept == n

    def _list(self, table: np.ndarray, salts: np.ndarray) -> None:
        tables = (*self._listed, np.ascontiguousarray(table))
        self._listed_count += len(table)
        self._salts = salts
        most = min(self._listed_count // _LEAST_MEAN_LENGTH + 1, _MOST_TABLES)
        self._listed = tables if len(tables) <= most else (in_order(np.concatenate(tables)),)

    def _listed_table(self) -> np.ndarray:
        """All listed rows, in order of identity. It must not be changed."""
        if len(self._listed) == 1:
            return self._listed[0]
        return in_order(np.concatenate([np.zeros((0, self.config.width + EXTRA)), *self._listed]))


class Blank(Sketch):
    """One that has no rows and is never changed, so that any number of new groups can share it."""

    __slots__ = ("nbytes",)
    n = 0

    def __init__(self, config: SketchConfig) -> None:
        super().__init__(config)
        self.nbytes: int = super().nbytes  # asked for each new group


class StackedBlocks(NamedTuple):
    """Those of many sketches, to be solved at once."""

    pages: np.ndarray
    is_plain: np.ndarray
    """Whether each one's blocks tell all: no rows came without blocks, and none were sketched."""
    beside: dict[int, Table]
    """By their places, the slots of those that have merged parts side by side."""


def stacked_blocks(sketches: Sequence[Sketch]) -> StackedBlocks:
    """The sketches have the same options, and a scatter."""
    config = sketches[0].config
    pages = np.tile(new_page(config.blocks, config.width, has_scatter=True), (len(sketches), 1))
    is_plain = np.ones(len(sketches), bool)
    lines = lines_of(pages)
    tables = {}
    beside = {}
    for at in [at for at, sketch in enumerate(sketches) if sketch.n]:
        if (table := sketches[at].listed_rows()) is not None:
            tables[at] = table
            continue
        products = sketches[at].products
        lines[at] = products.blocks.lines
        is_plain[at] = products.has_blocks and products.epochs is None
        if is_plain[at] and (slots := products.beside) is not None:
            beside[at] = slots
    if tables:
        counts = np.array(list(map(len, tables.values())))
        rows = np.concatenate(list(tables.values()))
        add_runs(
            addresses_of(pages)[list(tables)],
            counts.cumsum() - counts,
            counts,
            addresses_of(rows),
            config.width,
        )
    return StackedBlocks(pages, is_plain, beside)


def _empty_statistics(config: SketchConfig) -> Statistics:
    return Statistics((FadingProducts if config.half_life else Products)(config), Retained.new(config))


def _used(blocks: Table) -> Table:
    """A copy of those that have rows."""
    return blocks[blocks.counts > 0]
