"""One sketch for each pane and key, which is brought up to date only when it is looked into."""

from __future__ import annotations

import datetime as dt
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
from msgspec.structs import replace

from iboss_stream._atomic import Integrity
from iboss_stream._batches.cells import to_label
from iboss_stream._batches.lookalikes import MAX_COMPARED, lookalike_note
from iboss_stream._batches.skips import SkipCounts, Tally
from iboss_stream._sketch.config import SketchConfig
from iboss_stream._sketch.container import Arrays, expect, stack, unstack
from iboss_stream._sketch.epochs import LEAST_WARM_UP
from iboss_stream._sketch.group_buffer import DROPPED, GroupBuffer
from iboss_stream._sketch.open_sums import WIDEST, OpenSums
from iboss_stream._sketch.products import Order
from iboss_stream._sketch.row_block import RowBlock
from iboss_stream._sketch.sketch import Blank, Sketch, StackedBlocks, stacked_blocks
from iboss_stream._sketch.waiting import addresses_of, invalid_rows
from iboss_stream._state.active_groups import NO_SLOT, ActiveGroups, ColumnChange, GroupState
from iboss_stream._state.grouping import RowCodes, run_edges

T = TypeVar("T")

KeyName = tuple[str, ...]
"""A key as text, one label for each column. It is () where there are no groups."""
_SavedCell = str | int | float | bool | dict[str, str]
SavedGroup = tuple[int, tuple[_SavedCell, ...], tuple[Tally, ...]]
"""The pane, the key and the skipped rows."""

_SHORTEST_RUN = 512  # rows of one group that are worth a sweep of their own
# The rows that wait for each active group, on average, before they are handed over.
_ROWS_FOR_A_SKETCH = 4096  # by when a sweep's fixed cost hardly shows
_ROWS_FOR_A_PAGE = 32  # fewer take less memory than the page does, so a small group needs none
_LEAST_FLUSH = 2**15  # rows
_MOST_BYTES_BETWEEN_BATCHES = 2**28  # a sketch is filled far sooner from many rows at once
_MOST_BYTES_WITHIN_A_BATCH = 2**30


def name_of(cells: Sequence[Any]) -> Any:
    """The name under which a key is found, however its cells are spelt. It has None for an empty cell."""
    return tuple(map(to_label, cells))


class GroupTable:
    """Reading `panes` first brings every sketch up to date, so nobody sees one that lacks rows or columns."""

    _lookalikes: tuple[tuple[int, int], list[str]] | None = None
    """The latest pane and its number of groups when their keys were last compared, and the notes on them."""

    def __init__(self) -> None:
        self.index: dict[int, dict[KeyName, GroupState]] = {}
        """`panes` without the flush, for those who will not look into the sketches."""
        self.nbytes = 0
        """About what the sketches and the text of their keys take."""
        self.active = ActiveGroups()
        self._buffer: GroupBuffer | None = None
        self._sums: OpenSums | None = None  # only one of the two at a time
        self._has_changes = False
        self._integrity = Integrity()
        """A question too may set off a change, to bring the sketches up to date."""

    @property
    def panes(self) -> dict[int, dict[KeyName, GroupState]]:
        self._release()
        if self._has_changes:
            self._change_all_columns()
        return self.index

    def __iter__(self) -> Iterator[tuple[int, KeyName, GroupState]]:
        return ((pane, name, group) for pane, groups in self.panes.items() for name, group in groups.items())

    def current(self, pane: int, name: KeyName) -> GroupState:
        """One group, which alone is brought up to date."""
        self._close_sums()
        group = self.index[pane][name]
        if group.slot != NO_SLOT:
            self._hand_over(np.array([group.slot]))
            self.active.count_skips(np.array([group.slot]))
        if group.change:
            with self._integrity.changing():
                self._change_columns(group)
        return group

    def sizes(self, groups: Sequence[GroupState]) -> np.ndarray:
        """Their valid rows, with those that wait."""
        self._close_sums()
        sizes = np.array([group.sketch.n for group in groups], np.int64)
        return sizes + self._buffer.counts(_slots(groups)) if self._buffer else sizes

    def stacked_blocks(self, groups: Sequence[GroupState]) -> StackedBlocks:
        """Of some of the groups. New ones of few rows get no sketch for this: their rows go on waiting."""
        self._close_sums()
        if self._has_changes:
            self._change_all_columns()
        if self._buffer is None:
            return stacked_blocks([group.sketch for group in groups])
        slots = _slots(groups)
        is_begun = np.array([group.sketch.n > 0 for group in groups])
        self._hand_over(slots[is_begun | (self._buffer.counts(slots) > LEAST_WARM_UP)])
        stack = stacked_blocks([group.sketch for group in groups])
        self._buffer.add_to_pages(slots, addresses_of(stack.pages))
        return stack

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
        self._release()
        index = np.array(old, np.int64)
        changes = {id(None): ColumnChange(config, index, salts)}  # by the earlier one, which many share
        table = GroupTable()
        for pane, groups in self.index.items():
            moved = table.index[pane] = {}
            for name, group in groups.items():
                earlier = group.change
                if earlier and id(earlier) not in changes:
                    changes[id(earlier)] = ColumnChange(config, np.append(earlier.old, -1)[index], salts)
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
            self._release()
            groups = self.index.pop(pane).items()
            self.nbytes -= sum(group.sketch.nbytes + sum(map(len, name)) for name, group in groups)

    def slots_of(self, groups: Sequence[GroupState | None]) -> np.ndarray:
        """The numbers by which `update` knows them. They hold until the next look into `panes`."""
        return self.active.slots_of(groups)

    def update(
        self, slots: RowCodes, rows: RowBlock, config: SketchConfig, salts: np.ndarray, threads: int | None
    ) -> np.ndarray:
        """Give each row to the group of its slot, unless it is `DROPPED`. Returns the invalid others."""
        size = len(rows.y)
        if slots.edges is None and (edges := run_edges([slots.codes], size, _SHORTEST_RUN)) is not None:
            slots = RowCodes(slots.codes[edges[:-1]], edges)
        self.active.rows += size
        not_worth_a_flush = (self._buffer or self._sums) and size < max(_SHORTEST_RUN, len(self.active))
        if slots.edges is None or len(slots.codes) > size // _SHORTEST_RUN + 2 or not_worth_a_flush:
            rows = rows.converted()
            by_row = slots.by_row().astype(np.int32)
            invalid = invalid_rows(rows, config.bounds)  # now, so that they are reported with their batch
            invalid = invalid[by_row[invalid] != DROPPED]
            by_row[invalid] = DROPPED
            self._put_by(rows, by_row, config, salts)
            return invalid
        self._flush()  # a sketch takes its rows in the order of the stream
        found = [np.zeros(0, np.int64)]
        runs = itertools.pairwise(slots.edges.tolist())
        for slot, (start, stop) in zip(slots.codes.tolist(), runs, strict=True):
            if group := self.active.groups[slot]:
                found.append(
                    start + self._resizing(group, Sketch.update, rows.cut(start, stop), salts, threads)
                )
        return np.concatenate(found)

    def end_batch(self) -> None:
        """Flush the buffer if its rows are enough. More may wait within one batch."""
        buffer = self._buffer
        if buffer is None or buffer.is_for_pages:
            return
        is_large = buffer.nbytes >= max(_MOST_BYTES_BETWEEN_BATCHES, self.nbytes)
        if is_large or buffer.rows >= _ROWS_FOR_A_SKETCH * len(self.active):
            self._release()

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

    def _put_by(self, rows: RowBlock, slots: np.ndarray, config: SketchConfig, salts: np.ndarray) -> None:
        """Interleaved rows go to open sums once the groups are worth pages, or else to the buffer."""
        rows_for_pages = max(_ROWS_FOR_A_PAGE * len(self.active), _LEAST_FLUSH)
        if config.has_only_blocks and config.width <= WIDEST and self.active.rows >= rows_for_pages:
            if self._buffer:
                self._flush()
            sums = self._sums = self._sums or OpenSums(config)
            sums.extend(self._pages(range(sums.slots, len(self.active))))
            sums.add(rows, slots)
            return

        buffer = self._buffer
        most_bytes = max(_MOST_BYTES_WITHIN_A_BATCH, self.nbytes)
        if not buffer or buffer.is_closed or buffer.stream != rows.stream or buffer.nbytes > most_bytes:
            self._flush()
            buffer = self._buffer = GroupBuffer(config, rows.stream, salts)
        buffer.add(rows, slots)
        if buffer.is_for_pages and buffer.rows >= rows_for_pages:
            self._flush()

    def _hand_over(self, slots: np.ndarray) -> None:
        """Give the groups of these slots the rows that wait for them."""
        self._integrity.check()
        if (buffer := self._buffer) is None:
            return
        with self._integrity.changing():
            slots = slots[buffer.counts(slots) > 0]
            if buffer.is_for_pages:
                buffer.add_to_pages(slots, np.array(self._pages(slots.tolist()), np.int64))
            else:
                for slot in slots.tolist():
                    group = self.active.groups[slot]
                    self._resizing(group, Sketch.update_table, buffer.table(slot), buffer.salts)
            buffer.forget(slots)

    def _pages(self, slots: Iterable[int]) -> list[int]:
        """The addresses of their groups' blocks, which stay where they are while the groups are active."""
        return [self._own_sketch(self.active.groups[slot]).products.address for slot in slots]

    def _close_sums(self) -> None:
        self._integrity.check()
        if self._sums:
            self._sums.close()
            self._sums = None

    def _flush(self) -> None:
        self._close_sums()
        if self._buffer:
            self._hand_over(np.arange(len(self.active)))
            self._buffer = None

    def _release(self) -> None:
        """Every group gets its rows and its counts, and none is active."""
        self._integrity.check()
        if len(self.active) > 1 or self._buffer or self._sums:
            self._flush()
            with self._integrity.changing():
                self.active.release()
                self.active = ActiveGroups()

    def _own_sketch(self, group: GroupState) -> Sketch:
        """The group's sketch, in the present columns, and such that it may be changed."""
        self._change_columns(group)
        if type(group.sketch) is Blank:
            group.sketch = Sketch(group.sketch.config)
        return group.sketch

    def _resizing(self, group: GroupState, change: Callable[..., T], *arguments: Any) -> T:
        """Change a group's sketch, and keep count of the memory."""
        sketch = self._own_sketch(group)
        before = sketch.nbytes
        result = change(sketch, *arguments)
        self.nbytes += sketch.nbytes - before
        return result

    def _change_all_columns(self) -> None:
        with self._integrity.changing():
            for group in self._groups():
                self._change_columns(group)
            self._has_changes = False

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

    def slots_of(self, groups: Sequence[GroupState | None]) -> np.ndarray:
        return np.full(len(groups), DROPPED)  # the slots are the other table's to give

    def update(self, *arguments: Any, **keywords: Any) -> np.ndarray:
        return np.zeros(0, np.int64)


def _slots(groups: Sequence[GroupState]) -> np.ndarray:
    """A group that is not active has that for which no row waits."""
    return np.array([max(group.slot, DROPPED) for group in groups], np.int64)


def _save_cell(cell: Any) -> _SavedCell:
    return {type(cell).__name__: cell.isoformat()} if isinstance(cell, dt.date) else cell


def _restore_cell(cell: _SavedCell) -> Any:
    if not isinstance(cell, dict):
        return cell
    if "date" in cell:
        return dt.date.fromisoformat(cell["date"])
    return dt.datetime.fromisoformat(cell["datetime"])
