"""Window assigners say which pane each row goes to, and which windows have closed.

A pane is one step of the stream, and a window is a run of panes, known by its first. An assigner is
immutable: `assign` returns the one that has seen the rows.
"""

from __future__ import annotations

import datetime as dt
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import msgspec
import numpy as np

from iboss_stream._batches.batch import Batch, Columns
from iboss_stream._batches.column import Fault
from iboss_stream._batches.skips import SkipCounts
from iboss_stream._design.design_batch import DesignBatch
from iboss_stream._errors import MergeError, OptionError
from iboss_stream._options import check_integer
from iboss_stream._sketch.container import expect
from iboss_stream._sketch.waiting import invalid_rows

KEEP = 10
_SPARE_BYTES = 2**25  # what a source may add to the panes held before it is taken to be endless
_LEAST_PANE_BYTES = _SPARE_BYTES // 500  # many small panes cost time, if not memory
_WORTH_A_CHUNK = 2**14  # rows
TIME_DEFAULTS = {
    "time": None,
    "grace": None,
    "time_unit": None,
    "offset": None,
}
"""The options that only windows of time take."""

Edge = dt.datetime | int
"""Where a window starts or ends, as a user sees it."""


@dataclass(frozen=True, kw_only=True)
class WindowAssigner:
    """This one has no windows: every row goes to pane 0, which never closes."""

    kind = "grouped"

    first_pane: int | None = None
    """The panes before this one are forgotten."""
    max_panes: int | None = None
    has_gone_back: bool = False
    """Whether a clock went back during the last `assign`, which then holds only if that had a single row."""

    def keywords(self) -> dict[str, Any]:
        """Its options, as `Windowed` takes them."""
        return {}

    def wanted(self, columns: Columns) -> Columns:
        """With any column that it needs itself."""
        return columns

    def advice(self, unplaced: SkipCounts) -> list[str]:
        """Sentences on how to keep the skipped rows that belong to no window."""
        return []

    def notes(self) -> list[str]:
        """Warnings for every window."""
        return []

    @property
    def may_refuse(self) -> bool:
        """As for a `Store`, and likewise `prepare`."""
        return False

    def prepare(self, batch: Batch) -> Self:
        return self

    def untimed(self, batch: Batch) -> list[Fault]:
        """The rows that lack a usable time, if they need one."""
        return []

    def assign(
        self, rows: DesignBatch, held: Collection[int], rejected: list[Fault]
    ) -> tuple[Self, np.ndarray | int]:
        """Each row's pane, or the one of them all. Rows that can have none are added to `rejected`."""
        return self, 0

    def most_panes(self, batch: Batch) -> float:
        """A quick bound on the panes that its rows fall into."""
        return 1

    def chunk_rows(self, most: int) -> int:
        """How many rows to assign next. A sketch is quickest if it gets all its rows at once."""
        return most

    def weighing(self, batch: Batch, panes: int, nbytes: int, max_bytes: int) -> Self:
        """Having judged, by the panes that are held before a batch, whether the stream is endless."""
        return self

    def expiring(self) -> Self:
        """Having forgotten the windows that are no longer to be held."""
        return self

    def check_merge(self, both_have_streams: bool) -> None:
        """Raise MergeError if two models with such windows cannot be merged."""

    def merged(self, other: Self, streams: np.ndarray) -> Self:
        """The other's stream s is our streams[s]."""
        return self

    def remembering(self) -> Self:
        """As if it had forgotten no pane. That is true enough if none of them had rows."""
        return replace(self, first_pane=None)

    def empty(self) -> Self:
        """With the same options, before any row."""
        return self

    def save(self) -> dict[str, Any]:
        """Its entries in the header of saved state."""
        return {}

    def restore(self, header: dict[str, Any], panes: list[int], own: int | None) -> Self:
        """The inverse of `save`, on an empty assigner. `panes` are those that the state holds."""
        expect(not any(panes), "no panes without windows")
        return self


@dataclass
class _SavedWindows:
    keep: int | None
    first_pane: int | None
    may_end: bool = False


@dataclass(frozen=True, kw_only=True)
class Windows(WindowAssigner, ABC):
    """What windows of rows and windows of time share. Lengths are rows, microseconds or months."""

    kind = "windowed"

    size: int
    step: int
    keep: int | None = None
    """Keep each closed window for this many further steps. None keeps all."""
    may_end: bool = False
    """Whether `keep` is only the default, and waits until the stream has shown itself to be endless."""
    allowance: int | None = None
    """The bytes held at which it has. None until a source that need not end begins. It is not saved."""
    pinned: bool = False
    """Whether closed windows wait to be given out, whatever `keep` says. It is not saved."""
    patience: int | None = 0
    """For how many steps a closed window of time still takes rows. None is for ever. It is not saved."""

    @property
    def panes(self) -> int:
        """In one window."""
        return self.size // self.step

    @property
    @abstractmethod
    def watermark(self) -> int | None:
        """A window has closed if all its panes come before this one. None while none can have."""

    @property
    def first_start(self) -> int | None:
        """No window that starts before this pane is whole."""
        return self.first_pane

    @abstractmethod
    def edge(self, pane: int) -> Edge:
        """Where a pane starts."""

    @abstractmethod
    def pane_at(self, edge: Edge) -> tuple[int, bool]:
        """The pane of a time or a row, and whether that is its start."""

    @abstractmethod
    def newest_pane(self, sizes: Mapping[int, int]) -> int:
        """The one with which the latest window ends, given the rows of each pane, in order."""

    @abstractmethod
    def keeping(self, keep: int) -> Self:
        """Having forgotten each window that closed more than `keep` steps ago, and that cannot change."""

    @property
    def is_provisional(self) -> bool:
        """Whether the watermark rests on first times that may be wild, and has closed no window of theirs."""
        return False

    def rewinds(self) -> dict[int, int]:
        """For each clock that has gone back, by the time that it gave up, the pane where it went on."""
        return {}

    def span(self, start: int) -> tuple[Edge, Edge]:
        return self.edge(start), self.edge(start + self.panes)

    def is_closed(self, start: int) -> bool:
        watermark = self.watermark
        return watermark is not None and start + self.panes <= watermark

    def forgetting(self, before: int) -> Self:
        """Having forgotten the panes before this one. Rows that come for them later are late."""
        if self.first_pane is not None and before <= self.first_pane:
            return self
        return replace(self, first_pane=before)

    def weighing(self, batch: Batch, panes: int, nbytes: int, max_bytes: int) -> Self:
        if not self.may_end:
            return self
        is_crowded = 2 * nbytes > max_bytes
        if batch.finite:  # windows that have been given out are not worth stopping for
            return replace(self, allowance=None, may_end=not (self.pinned and is_crowded))
        held = max(nbytes, panes * _LEAST_PANE_BYTES)
        allowance = self.allowance or held + _SPARE_BYTES
        return replace(self, allowance=allowance, may_end=held <= allowance and not is_crowded)

    def expiring(self) -> Self:
        return self if self.keep is None or self.may_end or self.pinned else self.keeping(self.keep)

    def merged(self, other: Self, streams: np.ndarray) -> Self:
        # A pane that one side has forgotten would lack that side's rows.
        return self if other.first_pane is None else self.forgetting(other.first_pane)

    def empty(self) -> Self:
        return replace(self, first_pane=None, allowance=None, pinned=False)

    def save(self) -> dict[str, Any]:
        return vars(_SavedWindows(self.keep, self.first_pane, self.may_end))

    def restore(self, header: dict[str, Any], panes: list[int], own: int | None) -> Self:
        return replace(self, **vars(msgspec.convert(header, _SavedWindows)))


@dataclass(frozen=True, kw_only=True)
class RowWindows(Windows):
    """Windows of so many usable rows."""

    counted: int = 0
    """The usable rows so far."""

    @classmethod
    def of(cls, window: Any, step: Any, max_panes: int | None) -> RowWindows:
        return cls(
            size=check_integer("window", window, 1), step=check_integer("step", step, 1), max_panes=max_panes
        )

    def keywords(self) -> dict[str, Any]:
        return {"window": self.size, "step": self.step, **TIME_DEFAULTS, "max_panes": self.max_panes}

    @property
    def watermark(self) -> int:
        return self.counted // self.step

    @property
    def first_start(self) -> int:
        return max(self.first_pane or 0, 0)

    def edge(self, pane: int) -> int:
        return pane * self.step

    def pane_at(self, edge: Edge) -> tuple[int, bool]:
        if isinstance(edge, dt.datetime):
            raise OptionError(f"these windows start at row numbers, not {edge!r}")
        pane, within = divmod(edge, self.step)
        return pane, within == 0

    def newest_pane(self, sizes: Mapping[int, int]) -> int:
        return max(sizes)

    def keeping(self, keep: int) -> Self:
        # The open pane may be empty, and then the window that has just closed is still the latest.
        first = self.watermark - self.panes + 1 - max(keep, 1)
        return self.forgetting(first) if first > 0 else self

    def assign(
        self, rows: DesignBatch, held: Collection[int], rejected: list[Fault]
    ) -> tuple[Self, np.ndarray | int]:
        """An unusable row goes to the pane of the next usable one."""
        size = rows.batch.size
        invalid = invalid_rows(rows.rows, rows.bounds)
        unusable = np.unique(np.concatenate([invalid, *(fault.rows for fault in rejected)]))
        moved = replace(self, counted=self.counted + size - len(unusable))
        if size <= self.rows_left:
            return moved, self.watermark
        numbers = np.arange(self.counted, self.counted + size)
        if len(unusable):
            numbers -= np.bincount(unusable + 1, minlength=size + 1)[:-1].cumsum()
        return moved, numbers // self.step

    def most_panes(self, batch: Batch) -> float:
        return batch.size / self.step + 2

    def chunk_rows(self, most: int) -> int:
        return min(self.rows_left, most) if self.rows_left >= _WORTH_A_CHUNK else most

    @property
    def rows_left(self) -> int:
        """The usable rows that the open pane still takes."""
        return self.step - self.counted % self.step

    def check_merge(self, both_have_streams: bool) -> None:
        if both_have_streams:
            raise MergeError("windows by rows count the rows of one stream, so two cannot be merged")

    def merged(self, other: Self, streams: np.ndarray) -> Self:
        return replace(super().merged(other, streams), counted=self.counted + other.counted)

    def empty(self) -> Self:
        return replace(super().empty(), counted=0)

    def save(self) -> dict[str, Any]:
        return super().save() | {"counted": self.counted}

    def restore(self, header: dict[str, Any], panes: list[int], own: int | None) -> Self:
        return replace(super().restore(header, panes, own), counted=msgspec.convert(header["counted"], int))
