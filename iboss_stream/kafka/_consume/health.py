"""Whether the daemon is getting anywhere."""

from __future__ import annotations

import time
from collections import Counter
from typing import NamedTuple

import numpy as np

from iboss_stream._api.base import state_of
from iboss_stream._batches.batch import MALFORMED
from iboss_stream._batches.losses import accepting, is_much
from iboss_stream._errors import InputError
from iboss_stream.kafka._consume.skips import SkipReporter, bad_rows
from iboss_stream.kafka._partitions.states import PartitionStates

LONGEST_BAD_RUN = 1000
"""So many skipped rows in a row suggest that the producer has changed its format."""
_MIN_BAD_ROWS = 10
"""Fewer may be strays in a quiet partition."""


class _Stall(NamedTuple):
    """A partition has had records to read, but has stood at this offset since this time."""

    offset: int
    since: float


class Health:
    """Each trouble is timed from when it began, and counts once it has lasted `stuck_after` seconds."""

    def __init__(self, states: PartitionStates, skips: SkipReporter) -> None:
        self._states = states
        self._troubles: dict[str, tuple[float, str]] = {}
        self._stalls: dict[int, _Stall] = {}
        self._all_skipped: dict[int | None, Counter[str]] = {}
        self.skips = skips
        self.turned_at = self.heard_at = time.monotonic()
        """The last turn of the consuming loop, and the last answer from the cluster."""
        self.paused: set[int] = set()
        """Partitions that wait for the others on purpose."""
        self.held_up: dict[int, str] = {}
        """Why each of these partitions does not move, if a new connection would not help."""
        self.ends: dict[int, int] = {}
        """Of each partition, as last reported."""

    def report(self, kind: str, text: str) -> None:
        """Note a trouble, which lasts until `clear`. Reporting it again changes only its text."""
        since, _ = self._troubles.get(kind, (time.monotonic(), ""))
        self._troubles[kind] = since, text

    def clear(self, kind: str) -> None:
        self._troubles.pop(kind, None)

    def observe(self, ends: dict[int, int]) -> None:
        """Take the end offsets that the cluster has just reported."""
        self.ends = self.ends | ends
        self.heard_at = time.monotonic()
        for number in self._states.topic.partitions:
            if number in ends:
                self.clear(f"leader {number}")
            else:
                self.report(f"leader {number}", f"no leader has answered for partition {number}")
        self._stalls = self._find_stalls(ends)
        self._all_skipped = self._find_all_skipped()

    def _find_stalls(self, ends: dict[int, int]) -> dict[int, _Stall]:
        stalls = {}
        for number, offset in self._states.offsets().items():
            before = self._stalls.get(number)
            # A wait goes on through a reconnection, during which the partition is briefly not ours.
            ours = number in self._states.owned or before
            if offset < ends.get(number, 0) and ours and number not in self.paused:
                stalls[number] = (
                    before if before and before.offset == offset else _Stall(offset, self.heard_at)
                )
        return stalls

    def _find_all_skipped(self) -> dict[int | None, Counter[str]]:
        """The bad rows of each of our partitions that has used none, or under None, of the whole topic."""
        owned = self._states.owned
        partitions = self._states.furthest().values()
        # Ours come first, since their models are open already, and a checkpoint's must be unpacked.
        if not any(each.model.n for each in (*owned.values(), *partitions)):
            return {None: sum((bad_rows(each.model) for each in partitions), Counter())}
        unused = {number: bad_rows(each.model) for number, each in owned.items() if not each.model.n}
        return {number: bad for number, bad in unused.items() if bad.total() >= _MIN_BAD_ROWS}

    def waits(self) -> dict[int, float]:
        """For each of our partitions with records to read, how long it has stood still."""
        owned = self._states.owned
        return {n: self.heard_at - stall.since for n, stall in self._stalls.items() if n in owned}

    def blockages(self) -> list[str]:
        """What keeps the daemon from reading or saving."""
        now = time.monotonic()
        found = [
            *((now - since, text) for since, text in list(self._troubles.values())),
            (now - self.turned_at, "the consuming loop has not turned"),
            (now - self.heard_at, "the cluster has not reported the topic's offsets"),
            *(
                (age, self.held_up.get(n, f"partition {n} has records waiting and has not moved"))
                for n, age in self.waits().items()
            ),
        ]
        return [f"for {age:.0f} s, {text}" for age, text in found if age > self._states.options.stuck_after]

    def problems(self) -> list[str]:
        """The blockages, and rows that are read only to be skipped, which waiting will not cure."""
        whole = self._judge(None)  # first, since the consuming thread counts a batch last under None
        # Each of our partitions is judged alone, since the others would hide it.
        skipping = [
            f"in partition {n}, {text}" for n in sorted(self._states.owned) if (text := self._judge(n))
        ]
        if whole and (self._all_skipped.get(None) or not skipping):
            skipping = [whole]
        return self.blockages() + [f"{text}.{self.skips.example}" for text in skipping]

    def _judge(self, partition: int | None) -> str | None:
        """None stands for all partitions together."""
        if bad := self._all_skipped.get(partition):
            reasons = ", ".join(f"{n:,} {reason}" for reason, n in bad.most_common())
            return f"every row so far was skipped ({reasons})"
        if (run := self.skips.bad_runs[partition]) >= LONGEST_BAD_RUN:
            return f"the last {run:,} rows were all skipped"
        recent = self.skips.recent.get(partition, np.zeros(0, np.int8))
        _, late, unreadable = np.bincount(recent, minlength=3).tolist()
        lost = late if self._states.template.on_invalid == "skip" else late + unreadable
        if not is_much(lost, len(recent)):
            return None
        return f"of the last {len(recent):,} rows, {late:,} were late and {unreadable:,} unreadable"


def refuse_losses(states: PartitionStates) -> None:
    """Nobody asks after the health of a run to the end, so it stops where a fit of a file would."""
    # As in any state, a choice to skip is remembered. Up to 0.3.0 that was the default.
    if any(each.model.on_invalid == "skip" for each in states.furthest().values()):
        return
    model = states.shared_snapshot(fresh=True).model
    if not model.n or model.on_invalid == "skip":  # asking an empty model for an estimate says why it is
        return
    malformed = model.skipped.get(MALFORMED, 0)
    if is_much(malformed, model.n + malformed):
        raise InputError(
            f"{malformed:,} records are malformed beside {model.n:,} usable rows, so the fit may be biased. "
            f"The log says what one held. Give the options that read them, or {accepting()}"
        )
    state_of(model).check_losses()
