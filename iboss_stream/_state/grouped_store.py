"""The store that splits its rows by key, by pane, or by both."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Generic, Self, TypeVar

import msgspec
import numpy as np

from iboss_stream._batches.batch import OUT_OF_MEMORY, TOO_MANY_GROUPS, Batch, Columns
from iboss_stream._batches.cells import to_key
from iboss_stream._batches.column import Fault, Labels, reject
from iboss_stream._batches.skips import SkipCounts, Tally
from iboss_stream._design.design_batch import DesignBatch, shifted
from iboss_stream._errors import MergeError
from iboss_stream._sketch.config import SketchConfig
from iboss_stream._sketch.container import Arrays, expect
from iboss_stream._sketch.group_buffer import DROPPED
from iboss_stream._sketch.products import Order
from iboss_stream._sketch.sketch import Blank, Sketch
from iboss_stream._state.active_groups import GroupState
from iboss_stream._state.group_table import GroupTable, Rehearsal, SavedGroup
from iboss_stream._state.grouping import Grouping, RowCodes, factorize
from iboss_stream._state.store import Store
from iboss_stream._windows.windows import WindowAssigner

W = TypeVar("W", bound=WindowAssigner)

MAX_BYTES = 2**32
_CHUNK_ROWS = 2**18  # routed at a time, so that the work arrays stay small and old panes go as new ones come
_CHUNK_CELLS = 2**21  # fewer, if they are so wide
_LEAST_CHUNK = 2**12
_TOO_MANY, _TOO_LARGE = -2, -3  # in place of a slot
_REFUSALS = {_TOO_MANY: TOO_MANY_GROUPS, _TOO_LARGE: OUT_OF_MEMORY}


@dataclass
class _SavedStore:
    used: int
    unplaced: tuple[Tally, ...]
    parts: list[SavedGroup]


@dataclass(frozen=True)
class GroupedStore(Store, Generic[W]):
    """Each row goes to the sketch of its key in the pane that `windows` assigns."""

    grouping: Grouping
    windows: W
    max_bytes: int
    config: SketchConfig | None = None
    """Of every sketch, once the columns are known."""
    table: GroupTable = field(default_factory=GroupTable)
    used: int = 0
    """Rows used, also in panes that are forgotten."""
    unplaced: SkipCounts = field(default_factory=SkipCounts)
    """The skipped rows that belong to no group."""

    @property
    def kind(self) -> str:
        return self.windows.kind

    @property
    def n(self) -> int:
        return self.used

    @property
    def held(self) -> int:
        """The rows of the panes that are not forgotten."""
        return sum(group.sketch.n for _, _, group in self.table)

    @property
    def room(self) -> int:
        return self.table.room(self.config) if self.config else 0

    def keywords(self) -> dict[str, Any]:
        return self.grouping.keywords() | self.windows.keywords() | {"max_memory": self.max_bytes}

    def wanted(self, columns: Columns) -> Columns:
        labels = tuple(dict.fromkeys((*columns.labels, *self.grouping.by)))
        return self.windows.wanted(replace(columns, labels=labels))

    @property
    def may_refuse(self) -> bool:
        return self.windows.may_refuse

    def prepare(self, batch: Batch) -> Self:
        windows = self.windows.weighing(batch, len(self.table.index), self.table.nbytes, self.max_bytes)
        windows = windows.prepare(batch)
        return self if windows is self.windows else replace(self, windows=windows)

    def unplaceable(self, rows: DesignBatch) -> list[Fault]:
        return rows.batch.missing_labels(self.grouping.by) + self.windows.untimed(rows.batch)

    def may_overflow(self, text_bytes: int, batch: Batch | None = None) -> bool:
        room = self.max_bytes - self.table.nbytes - text_bytes
        if self.grouping.max_groups or self.windows.max_panes or room < 0:
            return True
        if batch is None:
            return False
        assert self.config
        labels = [batch.labels[name].names for name in self.grouping.by]
        longest_key = sum(names.longest for names in labels)
        new_groups = room // (Sketch(self.config).nbytes + longest_key)
        keys = math.prod(map(len, labels))
        return batch.size > new_groups and keys * self.windows.most_panes(batch) > new_groups

    def rehearse(self, rows: DesignBatch, salts: np.ndarray) -> tuple[Self, list[Fault]]:
        return replace(self, table=Rehearsal(self.table)).update(rows, salts, 1)

    def update(self, rows: DesignBatch, salts: np.ndarray, threads: int | None) -> tuple[Self, list[Fault]]:
        assert self.config
        store: Self = self
        faults = []
        most = min(_CHUNK_ROWS, max(_CHUNK_CELLS // rows.design.bounds.shape[1], _LEAST_CHUNK))
        # A chunk that meets new groups looks through the labels of its batch, so it has more rows than those.
        most = max([most, *(len(rows.batch.labels[name].names) for name in self.grouping.by)])
        max_bytes = math.inf if rows.text_bytes is None else self.max_bytes - rows.text_bytes
        start = 0
        length = most
        while start < rows.batch.size:
            chunk = rows.cut(start, start + store.windows.chunk_rows(length))
            rejected = chunk.batch.missing_labels(self.grouping.by)
            windows, panes = store.windows.assign(chunk, self.table.index, rejected)
            if windows.has_gone_back and chunk.batch.size > 1:
                # Close in on that row, so that what is forgotten before it does not depend on the batches.
                length = chunk.batch.size // 2
                continue
            length = min(2 * length, most)
            slots = self._find_slots(chunk.batch, panes, rejected, max_bytes)
            invalid = self.table.update(slots, chunk.rows, self.config, salts, threads)

            in_groups = chunk.explain(invalid)
            for fault in in_groups:
                self.table.active.note_skips(fault, slots.at(fault.rows), chunk.locate)
            rejected_rows = np.unique(np.concatenate([invalid[:0], *(fault.rows for fault in rejected)]))
            in_no_group = chunk.explain(rejected_rows, rejected)
            faults += shifted(in_groups + in_no_group, start)

            store = replace(
                store,
                used=store.used + chunk.batch.size - len(invalid) - len(rejected_rows),
                unplaced=store.unplaced.with_faults(in_no_group, chunk.locate),
                windows=self._drop_forgotten(windows.expiring()),
            )
            start += chunk.batch.size
        self.table.end_batch()
        return store, faults

    def with_windows(self, windows: W) -> Self:
        """Any panes that these windows have forgotten are dropped, in place."""
        return replace(self, windows=self._drop_forgotten(windows))

    def check_merge(self, other: Self, both_have_streams: bool) -> None:
        mine = self.keywords()
        theirs = other.keywords()
        for name in mine | theirs:
            if mine.get(name) != theirs.get(name) and not name.startswith("max_"):
                raise MergeError(
                    f"cannot merge models with different {name}: {mine.get(name)!r} and {theirs.get(name)!r}"
                )
        self.windows.check_merge(both_have_streams)

    def merge(self, other: Self, salts: np.ndarray, streams: np.ndarray, order: Order) -> Self:
        windows = self.windows_to_merge().merged(other.windows_to_merge(), streams)
        if self.config and other.config:
            # The options agree, but for `refine`. If that does too, a group new to us is simply copied.
            alike = (streams == np.arange(len(streams))).all() and self.config.refine == other.config.refine
            for pane, name, group in other.table:
                self.table.merge(pane, name, group, self.config, salts, order, None if alike else streams)
        return replace(
            self,
            used=self.used + other.used,
            unplaced=self.unplaced.plus(other.unplaced.tallies),
            windows=self._drop_forgotten(windows),
        )

    def copy(self) -> Self:
        return replace(self, table=self.table.mapped(Sketch.copy))

    def copy_to_merge(self, other: Self) -> Self:
        return replace(self, table=self.table.copy_to_merge(other.table))

    def empty(self) -> Self:
        return type(self)(self.grouping, self.windows.empty(), self.max_bytes)

    def with_columns(self, config: SketchConfig, old: Sequence[int], salts: np.ndarray) -> Self:
        return replace(self, config=config, table=self.table.with_columns(config, old, salts))

    def sketches(self) -> Iterator[Sketch]:
        return (group.sketch for _, _, group in self.table)

    def save(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        groups, arrays = self.table.save()
        saved = _SavedStore(self.used, self.unplaced.tallies, groups)
        return {"keywords": self.keywords(), **self.windows.save(), **vars(saved)}, arrays

    def restore(self, header: dict[str, Any], arrays: Arrays, salts: np.ndarray, own: int | None) -> Self:
        saved = msgspec.convert(header, _SavedStore)
        windows = self.windows.restore(header, [pane for pane, _, _ in saved.parts], own)
        expect(self.config or not saved.parts, "features to go with its rows")
        if self.config:
            self.table.restore(saved.parts, arrays, len(self.grouping.by), self.config, salts)
        expect(self.held <= saved.used < 2**62, "plausible counts")
        return replace(self, windows=windows, used=saved.used, unplaced=SkipCounts(saved.unplaced))

    def windows_to_merge(self) -> W:
        """The other side loses the panes that this one has forgotten, but only if any of them had rows."""
        lost_none = self.windows.first_pane is not None and self.held == self.used
        return self.windows.remembering() if lost_none else self.windows

    def _drop_forgotten(self, windows: W) -> W:
        if windows.first_pane is not None:
            self.table.forget(windows.first_pane)
        return windows

    def _find_slots(
        self, batch: Batch, panes: np.ndarray | int, rejected: list[Fault], max_bytes: float
    ) -> RowCodes:
        """Each row's slot, in a group that may be new. Rows past a limit are added to `rejected`."""
        keys = [batch.labels[name] for name in self.grouping.by]
        is_simple = len(keys) == 1 and isinstance(panes, int) and self.table.nbytes <= max_bytes
        if is_simple and len(keys[0].names) <= 4 * batch.size:
            slots = self._slots_by_label(keys[0], int(panes), rejected, max_bytes)
        else:
            slots = self._look_up(keys, panes, batch.size, rejected, max_bytes)
        if slots.codes.min() >= DROPPED:
            return slots

        def key_of(row: int) -> str | None:
            return ", ".join(str(key.name_of(row)) for key in keys) or None

        for code, reason in _REFUSALS.items():
            reject(rejected, reason, None, slots.by_row() == code, key_of)
        return slots._replace(codes=np.maximum(slots.codes, DROPPED))

    def _slots_by_label(self, key: Labels, pane: int, rejected: list[Fault], max_bytes: float) -> RowCodes:
        """The usual case, of one key and one pane. The rows of active groups need no look."""
        by_code = self.table.active.slots_by_code(key.names, pane, self.table.index.get(pane, {}))
        slots = by_code.take(key.codes)
        for fault in rejected:
            slots[fault.rows] = DROPPED
        if slots.min() < DROPPED:
            rows = np.flatnonzero(slots < DROPPED)
            slots[rows] = self._look_up([key[rows]], pane, len(rows), [], max_bytes).by_row()
            by_code[key.codes[rows]] = slots[rows]
        return RowCodes(slots)

    def _look_up(
        self, keys: list[Labels], panes: np.ndarray | int, size: int, rejected: list[Fault], max_bytes: float
    ) -> RowCodes:
        """Each row's slot, or one of `_REFUSALS`. Groups are made in the order of their first rows."""
        assert self.config
        table = self.table
        columns = [key.codes for key in keys]
        codes, firsts = factorize(columns if isinstance(panes, int) else [panes, *columns], size, rejected)
        pane_of = [panes] * len(firsts) if isinstance(panes, int) else panes[firsts].tolist()
        names = _tuples([key[firsts].tolist() for key in keys], len(firsts))

        out_of_memory = table.nbytes > max_bytes
        index = table.panes if out_of_memory else table.index  # only then are sketches looked into
        no_groups: dict[Any, GroupState] = {}
        groups = [index.get(pane, no_groups).get(name) for pane, name in zip(pane_of, names, strict=True)]
        doubtful = [at for at, group in enumerate(groups) if group is None or out_of_memory]
        own_keys = _tuples([_as_keys(key[firsts[doubtful]]) for key in keys], len(doubtful))
        blank = Blank(self.config)
        most_groups = self.grouping.max_groups or math.inf
        refusals = np.zeros(len(groups) + 1, np.int32)
        for at, key in zip(doubtful, own_keys, strict=True):
            members = index.get(pane_of[at], no_groups)
            group = members.get(names[at])  # another spelling of its key may just have made it
            if group is None and len(members) >= most_groups:
                refusals[at] = _TOO_MANY
            elif table.nbytes > max_bytes and (group is None or group.sketch.may_grow):
                refusals[at] = _TOO_LARGE
                group = None
            elif group is None:
                group = table.add(pane_of[at], names[at], GroupState(key, blank))
            groups[at] = group
        slots = table.slots_of([*groups, None]) + refusals  # the code of a rejected row, -1, finds the None
        return codes._replace(codes=slots.take(codes.codes))


def _tuples(columns: list[list[Any]], count: int) -> list[Any]:
    """The rows of some columns, which may be none."""
    return list(zip(*columns, strict=True)) if columns else [()] * count


def _as_keys(labels: Labels) -> list[Any]:
    return [to_key(labels.cells[code], labels.names[code]) for code in labels.codes.tolist()]
