"""Sends each window when it is final and again when it has changed, and decides which to stop holding."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple, cast

from iboss_stream import Window, Windowed
from iboss_stream._api.segments import Segment, segments
from iboss_stream._errors import option
from iboss_stream.kafka._checkpoints.frames import Checkpoint
from iboss_stream.kafka._log import Throttle
from iboss_stream.kafka._partitions import finality
from iboss_stream.kafka._partitions.finality import SentMark, Span, window_sizes
from iboss_stream.kafka._partitions.states import PartitionStates
from iboss_stream.kafka._partitions.windows import sealed_until, to_edge
from iboss_stream.kafka._publish.outbox import Outbox
from iboss_stream.kafka._publish.publisher import Publisher
from iboss_stream.kafka._snapshot import Snapshot

_LONGEST_INTERVAL = 0.5  # a window goes out when it is final, however seldom estimates are refreshed


class _WindowStatus(NamedTuple):
    """A window is compared with the output again when this changes."""

    rows: int
    sealed: bool
    """Skipped rows do not show in `rows`, so a window is compared once more when it can take no more."""


class _Clock(NamedTuple):
    """How far a partition has come, in records and in event time."""

    offset: int
    watermark: float


class WindowPublisher(Publisher):
    """`_published` has the `_WindowStatus` of each window."""

    def __init__(
        self, states: PartitionStates, outbox: Outbox | None, on_window: Callable[[Window], object] | None
    ) -> None:
        super().__init__(states, outbox)
        self.interval = min(self.interval, _LONGEST_INTERVAL)
        self._template = cast(Windowed, states.template)
        self._on_window = on_window
        self._revised_at = -math.inf
        self._throttle = Throttle(3600)
        self._target = -math.inf
        self._target_offsets: dict[int, int] = {}
        self._given: dict[Span, int] | None = None
        """The rows that each window had when `on_window` got it. None until we publish."""
        if states.holds_all:
            self._given = self._given_before()

    def publish(self, ended: bool = False) -> None:
        if ended or not self._states.holds_all:
            super().publish(ended)

    def _given_before(self) -> dict[Span, int]:
        """Whoever published before us has given the final windows, with the rows that were saved."""
        final = SentMark.of(self._states).final
        sizes = window_sizes(self._states.store.latest.values())
        return {span: rows for span, rows in sizes.items() if span.end <= final}

    def _stand_by(self) -> None:
        super()._stand_by()
        self._given = None

    def _publish(self, ended: bool) -> None:
        saved = self._states.store.latest
        partitions = self._states.furthest()
        if partitions.keys() != set(self._states.topic.partitions):
            return  # the windows would lack a partition's rows
        self._read_output()
        before = SentMark.of(self._states)
        clocks = {n: _Clock(each.offset, each.watermark) for n, each in partitions.items()}
        final = self._final_until(clocks, before.final, ended)

        # The partitions have moved on since `saved` and `clocks`, so these hold at least their rows.
        sizes = window_sizes(partitions.values())
        held = {span: rows for span, rows in sizes.items() if span.start >= before.horizon}
        if self._given is None:
            self._given = self._given_before()
        closed = [span for span in held if span.end <= final]
        quiet = [n for n, clock in clocks.items() if clock.watermark < final]
        horizon = self._horizon(closed, clocks, saved, quiet)
        sealed = sealed_until(self._template, min(clock.watermark for clock in clocks.values()))
        statuses = {
            span: _WindowStatus(rows, span.end <= sealed)
            for span, rows in held.items()
            if ended or span.end <= final
        }
        # A slow device brings rows for a window one by one, so revisions go out only as often as estimates.
        if not ended and time.monotonic() < self._revised_at + self._states.options.every:
            may_wait = (
                span for span, status in statuses.items() if not status.sealed and span.start >= horizon
            )
            statuses |= {span: self._published[span] for span in may_wait if span in self._published}
        due = [span for span, status in statuses.items() if status != self._published.get(span)]
        if any(span in self._published and statuses[span].rows != self._published[span].rows for span in due):
            self._revised_at = time.monotonic()
        if due and (self._outbox or self._on_window):
            snapshot = self._states.shared_snapshot(fresh=True)
            if any(snapshot.offsets.get(n, -1) < clock.offset for n, clock in clocks.items()):
                return  # a rebalance has taken partitions back to their checkpoints
            self._send(snapshot, due, final, self._given)
        self._published = statuses
        self._given = {span: rows for span, rows in self._given.items() if span in held}
        self._write_mark(SentMark(final, max(before.horizon, horizon)))

    def _final_until(self, clocks: Mapping[int, _Clock], before: float, ended: bool) -> float:
        """Windows that end here or earlier are final: every partition has passed them or is caught up.

        A busy partition is never at its very end. So the highest watermark becomes a target, with the end
        offsets of that moment, and a partition that reaches its offset there counts as having that watermark.
        """
        highest = max(clock.watermark for clock in clocks.values())
        # A target stays until it is reached, unless it lacks a partition. A moving one might never be.
        is_spent = before >= self._target or len(self._target_offsets) < len(clocks)
        is_withdrawn = highest < self._target  # a clock has gone back
        if ended or is_withdrawn or (is_spent and highest > before):
            self._target_offsets = self._states.cluster.end_offsets(self._states.topic, partial=True)
            self._target = highest
        passed = (
            max(watermark, self._target) if offset >= self._target_offsets.get(n, math.inf) else watermark
            for n, (offset, watermark) in clocks.items()
        )
        return max(before, min(passed))

    def _send(self, snapshot: Snapshot, spans: list[Span], final: float, given: dict[Span, int]) -> None:
        model = cast(Windowed, snapshot.model)

        def results() -> Iterator[Segment]:
            """One window at a time, since each is a merge of panes and a backlog may have many."""
            for span in spans:
                try:
                    window = model.window(to_edge(model, span.start))
                except KeyError:  # a member that published before us was done with it
                    continue
                window = replace(window, final=span.end <= final)
                if self._on_window is not None and given.get(span) != window.model.n:
                    self._on_window(window)
                    given[span] = window.model.n
                yield from segments(window)

        if self._outbox is not None:
            self._outbox.send(results(), snapshot)
        else:
            list(results())  # for `on_window` alone

    def _horizon(
        self, closed: list[Span], partitions: Iterable[int], saved: Mapping[int, Checkpoint], quiet: list[int]
    ) -> float:
        """The start of the oldest window to hold. No row before it can come, even in a replay."""
        keep = self._template.keep
        if keep is None or len(closed) <= keep:
            return -math.inf
        oldest_kept = closed[-max(keep, 1)]
        # A replay begins at a checkpoint, so only the watermarks of checkpoints count.
        durable = {n: saved[n].watermark if n in saved else -math.inf for n in partitions}

        def first_needed(watermarks: Iterable[float]) -> int:
            sealed = sealed_until(self._template, min(watermarks, default=-math.inf))
            return next(span.start for span in closed if span.end > sealed or span == oldest_kept)

        horizon = first_needed(durable.values())
        most_windows = finality.MAX_WINDOWS + keep
        too_large = any(len(each.packed) > finality.MAX_BYTES for each in saved.values())
        if not quiet or not (too_large or len(closed) > most_windows):
            return horizon

        # Stop waiting for the quiet partitions. With many windows, only the oldest go, but a large state
        # must shrink at once.
        cut = first_needed(passed for n, passed in durable.items() if n not in quiet)
        if not too_large:
            cut = min(cut, closed[-most_windows].start)
        if cut <= horizon:
            return horizon
        self._throttle.warn(
            "partition %d is quiet, and old windows are no longer held for it; rows that it brings "
            f"for them will be counted as late (raise {option('keep')} to hold more)",
            quiet[0],
        )
        return cut
