"""When a window is final, though each partition closes it at another moment.

Each partition has its own clock, and holds its panes until the group has no more use for them. The member
that reads partition 0 decides which windows are final, sends them, and says so in a mark.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, cast

from iboss_stream import Windowed
from iboss_stream._api.segments import assigner
from iboss_stream.kafka._partitions.states import PartitionStates, Progress
from iboss_stream.kafka._partitions.windows import edge_number

SENT = "sent"
MOST_WINDOWS = 1000
MOST_BYTES = 2**23
"""Closed windows wait for a quiet partition until there are so many, or a checkpoint is this large."""


class SentMark(NamedTuple):
    """The content of the mark that says how far the group has published."""

    final: float = -math.inf
    """Windows that end here or earlier have been sent as final."""
    horizon: float = -math.inf
    """Windows that start before this are done with."""
    output: Any = None
    """See `Outbox.bookmark`."""

    @classmethod
    def of(cls, states: PartitionStates) -> SentMark:
        mark = states.store.marks.get(SENT)
        sent = cls() if mark is None else cls(**mark.content)
        # If wild times set the mark, and that clock has gone back, then what it says is done with is not.
        partitions = states.furthest().values()
        is_beyond_all = sent.final > max(map(watermark, partitions), default=math.inf)
        if is_beyond_all and any(assigner(cast(Windowed, each.model)).rewinds() for each in partitions):
            return cls(output=sent.output)
        return sent

    def content(self) -> dict[str, Any]:
        """For JSON, which has no infinity, so those fields are left to their defaults."""
        return {name: value for name, value in self._asdict().items() if value != -math.inf}


class Span(NamedTuple):
    """A window's edges, each as an `edge_number`."""

    start: int
    end: int


class PartitionClock(NamedTuple):
    """How far a partition has come, in records and in event time."""

    offset: int
    watermark: float


def watermark(partition: Progress) -> float:
    """Minus infinity while it has none, so that watermarks always compare."""
    found = partition.watermark
    return -math.inf if found is None else found


def window_sizes(partitions: Iterable[Progress]) -> dict[Span, int]:
    """The usable rows of each window, over all these partitions, oldest first."""
    found: dict[Span, int] = {}
    for partition in partitions:
        for start, end, rows in cast(Windowed, partition.model).sizes():
            span = Span(edge_number(start), edge_number(end))
            found[span] = found.get(span, 0) + rows
    return dict(sorted(found.items()))


def sealed_until(spans: Iterable[Span], watermark: float) -> float:
    """Windows that end here or earlier take no more rows from a stream with this watermark.

    A closed window still takes rows while a later one that shares a pane with it is open.
    """
    return max((span.start for span in spans if span.end <= watermark), default=-math.inf)


class Finality:
    """A window is final once every partition has passed it or is caught up.

    A busy partition is never at its very end. So the highest watermark becomes a target, with the end
    offsets of that moment, and a partition that reaches its offset there counts as having that watermark.
    """

    def __init__(self) -> None:
        self._target = -math.inf
        self._ends: Mapping[int, int] = {}

    def needs_target(self, highest: float, final: float, partitions: int) -> bool:
        """A target stays until it is reached, unless it lacks a partition. A moving one might never be."""
        is_withdrawn = highest < self._target  # a clock has gone back
        return is_withdrawn or (highest > final and (final >= self._target or len(self._ends) < partitions))

    def set_target(self, highest: float, ends: Mapping[int, int]) -> None:
        self._target = highest
        self._ends = ends

    def final_until(self, clocks: Mapping[int, PartitionClock]) -> float:
        """Windows that end here or earlier are final."""
        return min(self._passed(partition, clock) for partition, clock in clocks.items())

    def _passed(self, partition: int, clock: PartitionClock) -> float:
        caught_up = clock.offset >= self._ends.get(partition, math.inf)
        return max(clock.watermark, self._target) if caught_up else clock.watermark
