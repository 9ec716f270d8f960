"""One sketch for each pane and key, and the buffer in which their interleaved rows wait."""

from __future__ import annotations

import datetime as dt
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from iboss_stream._atomic import Integrity
from iboss_stream._batches.cells import to_label
from iboss_stream._batches.column import Fault
from iboss_stream._batches.lookalikes import MAX_COMPARED, lookalike_note
from iboss_stream._batches.skips import SkipCounts, Tally
from iboss_stream._sketch.config import SketchConfig
from iboss_stream._sketch.container import Arrays, expect, stack, unstack
from iboss_stream._sketch.products import Order
from iboss_stream._sketch.row_block import RowBlock
from iboss_stream._sketch.sketch import Sketch, page_of
from iboss_stream._sketch.waiting import GroupBuffer
from iboss_stream._state.grouping import RowCodes, run_edges

T = TypeVar("T")

KeyName = tuple[str, ...]
"""A key as text, one label for each column. It is () where there are no groups."""
_SavedCell = str | int | float | bool | dict[str, str]
SavedGroup = tuple[int, tuple[_SavedCell, ...], tuple[Tally, ...]]
"""The pane, the key and the skipped rows."""

_SHORTEST_RUN = 512  # rows of one group that are worth a sweep of their own
_ROWS_PER_FLUSH = 4096  # waiting for each group on average, by when a sweep's fixed cost hardly shows
_MOST_CELLS_BETWEEN_BATCHES = 2**25  # 256 MB; a sketch is filled far sooner from many rows at once
_MOST_CELLS_WITHIN_A_BATCH = 2**27  # 1 GB
_WIDEST_ROW_BY_ROW = 32  # columns; wider rows are multiplied out much sooner many at a time
_MANY_GROUPS = 2**15
_NO_SKIPS = SkipCounts()
_DROPPED = 0  # the buffer's part for the rows of no group
_NO_SLOT = -1


def name_of(cells: Sequence[Any]) -> Any:
    """The name under which a key is found, however its cells are spelt. It has None for an empty cell."""
    return tuple(map(to_label, cells))


class _ColumnChange(NamedTuple):
    """The arguments of `Sketch.with_columns`."""

    config: SketchConfig
    old: np.ndarray
    salts: np.ndarray


@dataclass(slots=True, eq=False)
class GroupState:
    """One key in one pane."""

    key: tuple[Any, ...]
    """The cells as they stood in its first row."""
    sketch: Sketch
    skips: SkipCounts = _NO_SKIPS
    slot: int = _NO_SLOT
    """Its part of the buffer, from 1, while it has rows there."""
    change: _ColumnChange | None = None
    """Not yet made to its sketch, which has had no row since."""


class GroupTable:
    """Reading `panes` first brings every sketch up to date, so nobody sees one that lacks rows or columns."""

    _lookalikes: tuple[tuple[int, int], list[str]] | None = None
    """The latest pane and its number of groups when their keys were last compared, and the notes on them."""

    def __init__(self) -> None:
        self.index: dict[int, dict[KeyName, GroupState]] = {}
        """`panes` without the flush, for those who will not look into the sketches."""
        self.nbytes = 0
        """About what the sketches and the text of their keys take."""
        self._buffer: GroupBuffer | None = None
        self._buffered: list[GroupState] = []
        self._salts = np.zeros((2, 0), np.int64)
        self._has_changes = False
        self._integrity = Integrity()
        """A question too may set off a change, to bring the sketches up to date."""
        self._repeats: dict[tuple[GroupState, str, str | None], int] = {}
        """Skipped rows that their groups have yet to count, of a reason and column that those have seen."""

    @property
    def panes(self) -> dict[int, dict[KeyName, GroupState]]:
        self._flush()
        self._count_repeats()
        if self._has_changes:
            with self._integrity.changing():
                for group in self._groups():
                    self._change_columns(group)
                self._has_changes = False
        return self.index

    def __iter__(self) -> Iterator[tuple[int, KeyName, GroupState]]:
        return ((pane, name, group) for pane, groups in self.panes.items() for name, group in groups.items())

    def add(self, pane: int, name: KeyName, group: GroupState) -> GroupState:
        self.index.setdefault(pane, {})[name] = group
        self.nbytes += group.sketch.nbytes + sum(map(len, name))
        return group

    def lookalike_notes(self, by: Sequence[str]) -> list[str]:
        """On the keys of the latest pane. They are compared again only when there are new ones."""
        pane = max(self.index, default=0) if by else 0
        names = self.index.get(pane, {})
        if len(names) > MAX_COMPARED:
            return []
        if self._lookalikes is None or self._lookalikes[0] != (pane, len(names)):
            notes = (
                lookalike_note("groups", *column)
                for column in zip(by, zip(*names, strict=True), strict=False)
            )
            self._lookalikes = (pane, len(names)), list(filter(None, notes))
        return self._lookalikes[1]

    def mapped(self, change: Callable[[Sketch], Sketch]) -> GroupTable:
        """Another table, with each sketch replaced."""
        table = GroupTable()
        for pane, name, group in self:
            table.add(pane, name, GroupState(group.key, change(group.sketch), group.skips))
        return table

    def copy_to_merge(self, other: GroupTable) -> GroupTable:
        """Another table, which shares with this one the groups that the other lacks."""
        table = GroupTable()
        table.index = self.panes.copy()
        table.nbytes = self.nbytes
        for pane, theirs in other.panes.items():
            groups = table.index[pane] = table.index.get(pane, {}).copy()
            for name in filter(groups.__contains__, theirs):
                groups[name] = replace(groups[name], sketch=groups[name].sketch.copy())
        return table

    def with_columns(self, config: SketchConfig, old: Sequence[int], salts: np.ndarray) -> GroupTable:
        """The table that takes this one's place. A sketch changes its columns only when it is next used.

        With no row between them, many changes come to the same as one. So a new level costs a rebuild of
        the groups that are in use, and not of all that are held.
        """
        self._flush()
        self._count_repeats()
        index = np.array(old, np.int64)
        changes = {id(None): _ColumnChange(config, index, salts)}  # by the earlier one, which many share
        table = GroupTable()
        for pane, groups in self.index.items():
            moved = table.index[pane] = {}
            for name, group in groups.items():
                earlier = group.change
                if earlier and id(earlier) not in changes:
                    changes[id(earlier)] = _ColumnChange(config, np.append(earlier.old, -1)[index], salts)
                moved[name] = GroupState(group.key, group.sketch, group.skips, change=changes[id(earlier)])
        table.nbytes = self.nbytes
        table._has_changes = bool(self.index)
        return table

    def room(self, config: SketchConfig) -> int:
        """How many further rows can come before any group's subdata has to drop one."""
        self._flush()
        return min((group.sketch.room for group in self._groups()), default=Sketch(config).room)

    def forget(self, before: int) -> None:
        for pane in [pane for pane in self.index if pane < before]:
            self._flush()
            self._count_repeats()
            groups = self.index.pop(pane).items()
            self.nbytes -= sum(group.sketch.nbytes + sum(map(len, name)) for name, group in groups)

    def update(
        self,
        groups: Sequence[GroupState | None],
        codes: RowCodes,
        rows: RowBlock,
        config: SketchConfig,
        salts: np.ndarray,
        threads: int | None,
    ) -> np.ndarray:
        """Give each row to the group of its code, unless that is None. Returns the invalid ones given."""
        size = len(rows.y)
        if codes.edges is None and (edges := run_edges([codes.codes], size, _SHORTEST_RUN)) is not None:
            codes = RowCodes(codes.codes[edges[:-1]], edges)
        not_worth_a_flush = self._buffer is not None and size < _SHORTEST_RUN
        if codes.edges is None or len(codes.codes) > size // _SHORTEST_RUN + 2 or not_worth_a_flush:
            if config.k or config.keys or config.half_life or config.width > _WIDEST_ROW_BY_ROW:
                return self._update_buffer(groups, codes.by_row(), rows, config.bounds, salts)
            return self._update_pages(groups, codes.by_row(), rows, config)
        self._flush()  # a sketch takes its rows in the order of the stream
        invalid = [np.zeros(0, np.int64)]
        runs = itertools.pairwise(codes.edges.tolist())
        for code, (start, stop) in zip(codes.codes.tolist(), runs, strict=True):
            if group := groups[code]:
                found = self._resizing(group, Sketch.update, rows.cut(start, stop), salts, threads)
                invalid.append(start + found)
        return np.concatenate(invalid)

    def count_skips(
        self, fault: Fault, groups: Sequence[Any], codes: RowCodes, locate: Callable[[int], str]
    ) -> None:
        """Count each of a fault's rows in its own group."""
        hit, firsts, counts = np.unique(codes.at(fault.rows), return_index=True, return_counts=True)
        for code, first, count in zip(hit.tolist(), firsts.tolist(), counts.tolist(), strict=True):
            group = groups[code]
            kind = (group, fault.reason, fault.column)
            if kind in self._repeats:
                self._repeats[kind] += count
            else:
                self._repeats[kind] = 0
                group.skips = group.skips.with_rows(fault, first, count, locate)

    def end_batch(self) -> None:
        """Flush the buffer if its rows are enough. More may wait within one batch."""
        if self._buffer is None:
            return
        if len(self._buffered) > _MANY_GROUPS:
            # Small groups keep every row, so with very many the buffer would soon double the memory.
            most_cells = _MOST_CELLS_BETWEEN_BATCHES // 16
        else:
            most_cells = max(_MOST_CELLS_BETWEEN_BATCHES, self.nbytes // 8)
        if self._buffer.rows >= _ROWS_PER_FLUSH * len(self._buffered) or self._buffer.cells >= most_cells:
            self._flush()

    def merge(
        self,
        pane: int,
        name: KeyName,
        other: GroupState,
        config: SketchConfig,
        salts: np.ndarray,
        order: Order,
        streams: np.ndarray | None = None,
    ) -> None:
        """Add another table's group. `streams` is None if its options and its streams' numbers are ours."""
        group = self.panes.get(pane, {}).get(name)
        if group is None and streams is None:
            self.add(pane, name, GroupState(other.key, other.sketch.copy(), other.skips))
            return
        group = group or self.add(pane, name, GroupState(other.key, Sketch(config)))
        self._resizing(group, Sketch.merge, other.sketch, salts, streams, order)
        group.skips = group.skips.plus(other.skips.tallies)

    def save(self) -> tuple[list[SavedGroup], dict[str, np.ndarray]]:
        """Sorted by pane and key, so that equal tables give equal bytes."""
        entries = sorted(self, key=lambda entry: entry[:2])
        saved = [(pane, tuple(map(_save_cell, group.key)), group.skips.tallies) for pane, _, group in entries]
        return saved, stack([group.sketch.arrays() for _, _, group in entries])

    def restore(
        self,
        saved: Sequence[SavedGroup],
        arrays: Arrays,
        key_width: int,
        config: SketchConfig,
        salts: np.ndarray,
    ) -> None:
        for (pane, cells, skips), own_arrays in zip(saved, unstack(arrays, len(saved)), strict=True):
            key = tuple(map(_restore_cell, cells))
            name = name_of(key)
            twin = self.index.get(pane, {}).get(name)
            expect(len(name) == key_width and all(name) and not (twin and twin.key == key), "each key once")
            group = GroupState(key, Sketch(config), SkipCounts(skips))
            group.sketch.restore(own_arrays, salts)
            if twin:  # before version 4, 1.5 and 1.50 were two groups
                self.merge(pane, name, group, config, salts, Order.UNKNOWN)
            else:
                self.add(pane, name, group)

    def _update_pages(
        self, groups: Sequence[GroupState | None], codes: np.ndarray, rows: RowBlock, config: SketchConfig
    ) -> np.ndarray:
        """With no heaps to fill, the rows need not wait: one call adds them to all the groups' pages."""
        self._flush()
        for group in filter(None, groups if self._has_changes else ()):
            self._change_columns(group)
        # Two spellings of a key have one page, and so one part. Part 0 is for the rows of no group.
        addresses = [page_of(group.sketch) if group else 0 for group in (*groups, None)]
        pages, parts = np.unique(addresses, return_inverse=True)
        buffer = GroupBuffer(rows.stream, config.bounds)
        invalid = buffer.add(rows, parts[:-1].take(codes))
        buffer.add_to_pages(pages)
        return invalid

    def _update_buffer(
        self,
        groups: Sequence[GroupState | None],
        codes: np.ndarray,
        rows: RowBlock,
        bounds: np.ndarray,
        salts: np.ndarray,
    ) -> np.ndarray:
        buffer = self._buffer
        if buffer and (buffer.stream != rows.stream or buffer.cells > _MOST_CELLS_WITHIN_A_BATCH):
            self._flush()
        slots = np.array([_DROPPED if group is None else group.slot for group in groups])
        for at in np.flatnonzero(slots == _NO_SLOT).tolist():
            group = groups[at]
            assert group
            if group.slot == _NO_SLOT:  # two spellings of a key have one group
                self._buffered.append(group)
                group.slot = len(self._buffered)
            slots[at] = group.slot
        self._buffer = self._buffer or GroupBuffer(rows.stream, bounds)
        self._salts = salts
        # Invalid rows are found now, so that they are reported with their batch.
        return self._buffer.add(rows, slots.take(codes))

    def _flush(self) -> None:
        self._integrity.check()
        if self._buffer is None:
            return
        buffer = self._buffer
        groups = self._buffered
        with self._integrity.changing():
            self._buffer = None
            self._buffered = []
            for group in groups:
                group.slot = _NO_SLOT
            for slot, table in buffer:
                self._resizing(groups[slot - 1], Sketch.update_table, table, self._salts)

    def _count_repeats(self) -> None:
        if not self._repeats:
            return
        with self._integrity.changing():
            for (group, reason, column), count in self._repeats.items():
                group.skips = group.skips.plus([Tally(reason, column, count, "")])
            self._repeats = {}

    def _resizing(self, group: GroupState, change: Callable[..., T], *arguments: Any) -> T:
        """Change a group's sketch, and keep count of the memory."""
        self._change_columns(group)
        before = group.sketch.nbytes
        result = change(group.sketch, *arguments)
        self.nbytes += group.sketch.nbytes - before
        return result

    def _change_columns(self, group: GroupState) -> None:
        if group.change is not None:
            config, old, salts = group.change
            before = group.sketch.nbytes
            group.sketch = group.sketch.with_columns(config, old.tolist(), salts)
            group.change = None
            self.nbytes += group.sketch.nbytes - before

    def _groups(self) -> Iterator[GroupState]:
        """As they are, perhaps without their latest rows and columns."""
        return (group for groups in self.index.values() for group in groups.values())


class Rehearsal(GroupTable):
    """Has another table's groups, and makes and forgets groups as that would, but gives them no rows."""

    def __init__(self, table: GroupTable) -> None:
        super().__init__()
        self.index = {pane: dict(groups) for pane, groups in table.index.items()}
        self.nbytes = table.nbytes

    def update(self, *arguments: Any, **keywords: Any) -> np.ndarray:
        return np.zeros(0, np.int64)


def _save_cell(cell: Any) -> _SavedCell:
    return {type(cell).__name__: cell.isoformat()} if isinstance(cell, dt.date) else cell


def _restore_cell(cell: _SavedCell) -> Any:
    if not isinstance(cell, dict):
        return cell
    if "date" in cell:
        return dt.date.fromisoformat(cell["date"])
    return dt.datetime.fromisoformat(cell["datetime"])
