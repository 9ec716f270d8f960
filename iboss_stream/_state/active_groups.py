"""A group, and the numbering of those that are getting rows, by which a batch's work is done on arrays."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import msgspec
import numpy as np

from iboss_stream._batches.column import Fault
from iboss_stream._batches.skips import SkipCounts, Tally
from iboss_stream._sketch.config import SketchConfig
from iboss_stream._sketch.group_buffer import DROPPED
from iboss_stream._sketch.kernels.key_index import with_room
from iboss_stream._sketch.sketch import Sketch

NO_SLOT = -1
_NONE_YET = np.zeros(0, np.int64)


class ColumnChange(NamedTuple):
    """The arguments of `Sketch.with_columns`."""

    config: SketchConfig
    old: np.ndarray
    salts: np.ndarray


class GroupState(msgspec.Struct, eq=False, gc=False):
    """One key in one pane. There may be millions, so the garbage collector is spared them."""

    key: tuple[Any, ...]
    """The cells as they stood in its first row."""
    sketch: Sketch
    skips: SkipCounts = SkipCounts()
    slot: int = NO_SLOT
    """Its number while it is active."""
    change: ColumnChange | None = None
    """Not yet made to its sketch, which has had no row since."""


class ActiveGroups:
    """The groups that have had rows since all were last brought up to date."""

    def __init__(self) -> None:
        self.groups: list[Any] = [None]
        """By slot. The first is `DROPPED`."""
        self.rows = 0
        """How many they have had."""
        self._skipped: dict[tuple[str, str | None], np.ndarray] = {}
        """By reason and column, and then by slot: the rows that the groups have yet to count."""
        self._by_code: tuple[Sequence[str | None], int, np.ndarray] = (), 0, _NONE_YET

    def __len__(self) -> int:
        return len(self.groups)

    def slots_of(self, groups: Sequence[GroupState | None]) -> np.ndarray:
        """Any that have none are given one."""
        for group in groups:
            if group and group.slot == NO_SLOT:
                group.slot = len(self.groups)
                self.groups.append(group)
        return np.array([group.slot if group else DROPPED for group in groups], np.int32)

    def slots_by_code(self, names: Sequence[str | None], pane: int, members: Mapping[Any, Any]) -> np.ndarray:
        """For each of a batch's labels, the slot of its group among the members of a pane, or `NO_SLOT`.

        The caller may fill those in. The batches of a file share their names, and so this array too.
        """
        if self._by_code[0] is not names or self._by_code[1] != pane:
            groups = map(members.get, zip(names)) if members else [None] * len(names)
            slots = np.array([group.slot if group else NO_SLOT for group in groups], np.int32)
            self._by_code = names, pane, slots
        return self._by_code[2]

    def note_skips(self, fault: Fault, slots: np.ndarray, locate: Callable[[int], str]) -> None:
        """`slots` are those of the fault's rows. A group at once notes the place of its first of a kind."""
        kind = fault.reason, fault.column
        counts = self._skipped.get(kind, _NONE_YET)
        counts = self._skipped[kind] = with_room(counts, len(counts), len(self))
        unseen = np.flatnonzero(counts[slots] == 0)
        hit, firsts = np.unique(slots[unseen], return_index=True)
        for slot, first in zip(hit.tolist(), unseen[firsts].tolist(), strict=True):
            self.groups[slot].skips = self.groups[slot].skips.with_rows(fault, first, 0, locate)
        np.add.at(counts, slots, 1)

    def count_skips(self, slots: np.ndarray) -> None:
        """Add to these groups' own counts the skipped rows that were noted."""
        for kind, counts in self._skipped.items():
            noted = slots[slots < len(counts)]
            for slot in noted[counts[noted] > 0].tolist():
                self.groups[slot].skips = self.groups[slot].skips.plus([Tally(*kind, counts.item(slot), "")])
            counts[noted] = 0

    def release(self) -> None:
        self.count_skips(np.arange(len(self)))
        for group in self.groups[1:]:
            group.slot = NO_SLOT
