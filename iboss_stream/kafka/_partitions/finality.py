"""When a window is final, though each partition closes it at another moment.

Each partition has its own clock, and holds its panes until the group has no more use for them. The member
that reads partition 0 decides which windows are final, sends them, and says so in a mark.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any, NamedTuple, cast

from iboss_stream import Windowed
from iboss_stream._api.segments import assigner
from iboss_stream.kafka._partitions.states import PartitionStates, Progress
from iboss_stream.kafka._partitions.windows import edge_number

SENT = "sent"
MAX_WINDOWS = 1000
MAX_BYTES = 2**23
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
        is_beyond_all = sent.final > max((each.watermark for each in partitions), default=math.inf)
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


def window_sizes(partitions: Iterable[Progress]) -> dict[Span, int]:
    """The usable rows of each window, over all these partitions, oldest first."""
    found: dict[Span, int] = {}
    for partition in partitions:
        for start, end, rows in cast(Windowed, partition.model).sizes():
            span = Span(edge_number(start), edge_number(end))
            found[span] = found.get(span, 0) + rows
    return dict(sorted(found.items()))
