"""Whether the daemon is getting anywhere."""

from __future__ import annotations

import time
from collections import Counter
from typing import Any, NamedTuple

from iboss_stream._errors import option
from iboss_stream.kafka._consume.skips import SkipReporter
from iboss_stream.kafka._messages.decoder import NOT_BAD
from iboss_stream.kafka._partitions.states import PartitionStates

LONGEST_BAD_RUN = 1000
"""So many skipped rows in a row suggest that the producer has changed its format."""
_FEWEST_BAD_ROWS = 10
"""A partition with no usable row is a problem once it has so many. Fewer may be strays in a quiet one."""


class _Stall(NamedTuple):
    """A partition has had records to read, but has stood at this offset since this time."""

    offset: int
    since: float


class Health:
    """Each trouble is timed from when it began, and counts once it has lasted `stuck_after` seconds."""

    def __init__(self, states: PartitionStates, skips: SkipReporter, stuck_after: float) -> None:
        self._states = states
        self._skips = skips
        self._stuck_after = stuck_after
        self._troubles: dict[str, tuple[float, str]] = {}
        self._waiting: dict[int, _Stall] = {}
        self._held_up: dict[int, str] = {}
        self._nothing_usable: Counter[str] = Counter()
        self._unusable_partitions: dict[int, Counter[str]] = {}
        self.turned_at = self.heard_at = time.monotonic()
        """The last turn of the consuming loop, and the last answer from the cluster."""
        self.paused: set[int] = set()
        """Partitions that wait for the others on purpose."""
        self.ends: dict[int, int] = {}
        """Of each partition, as last reported."""

    def report(self, kind: str, text: str) -> None:
        """Note a trouble, which lasts until `clear`. Reporting it again changes only its text."""
        since, _ = self._troubles.get(kind, (time.monotonic(), ""))
        self._troubles[kind] = since, text

    def clear(self, kind: str) -> None:
        self._troubles.pop(kind, None)

    def hold_up(self, number: int, reason: str | None) -> None:
        """Say why a partition does not move, if a new connection would not help. None takes it back."""
        if reason is None:
            self._held_up.pop(number, None)
        else:
            self._held_up[number] = reason

    def observe(self, ends: dict[int, int]) -> None:
        """Take the end offsets that the cluster has just reported."""
        self.ends = self.ends | ends
        self.heard_at = time.monotonic()
        for number in self._states.topic.partitions:
            if number in ends:
                self.clear(f"leader {number}")
            else:
                self.report(f"leader {number}", f"no leader has answered for partition {number}")
        self._waiting = self._find_waiting(ends)
        self._nothing_usable = self._skips_if_nothing_usable()
        owned = self._states.owned
        self._unusable_partitions = {
            n: _bad_rows(each.model) for n, each in owned.items() if not each.model.n
        }

    def _find_waiting(self, ends: dict[int, int]) -> dict[int, _Stall]:
        waiting = {}
        for number, offset in self._states.offsets().items():
            before = self._waiting.get(number)
            # A wait goes on through a reconnection, during which the partition is briefly not ours.
            ours = number in self._states.owned or before
            if offset < ends.get(number, 0) and ours and number not in self.paused:
                unmoved = before is not None and before.offset == offset
                waiting[number] = self._waiting[number] if unmoved else _Stall(offset, self.heard_at)
        return waiting

    def _skips_if_nothing_usable(self) -> Counter[str]:
        """The whole topic's bad rows by reason, or none once any row has been used."""
        partitions = self._states.furthest().values()
        # Ours come first, since their models are open already, and a checkpoint's must be unpacked.
        if any(each.model.n for each in (*self._states.owned.values(), *partitions)):
            return Counter()
        return sum((_bad_rows(each.model) for each in partitions), Counter())

    def stalls(self) -> dict[int, float]:
        """For each partition with records to read, how long it has stood still for no known reason."""
        return {number: age for number, age in self._waits().items() if number not in self._held_up}

    def _waits(self) -> dict[int, float]:
        owned = self._states.owned
        return {n: self.heard_at - stall.since for n, stall in self._waiting.items() if n in owned}

    def blockages(self) -> list[str]:
        """What keeps the daemon from reading or saving."""
        now = time.monotonic()
        found = [(now - since, text) for since, text in list(self._troubles.values())]
        found.append((now - self.turned_at, "the consuming loop has not turned"))
        found.append((now - self.heard_at, "the cluster has not reported the topic's offsets"))
        for number, age in self._waits().items():
            found.append(
                (age, self._held_up.get(number, f"partition {number} has records waiting and has not moved"))
            )
        return [f"for {age:.0f} s, {text}" for age, text in found if age > self._stuck_after]

    def problems(self) -> list[str]:
        """The blockages, and rows that are read only to be skipped, which waiting will not cure."""
        return self.blockages() + [f"{text}.{self._skips.example()}" for text in self._skipping()]

    def _skipping(self) -> list[str]:
        """The topic is judged as a whole, and then each of our partitions, which the others would hide."""
        if self._nothing_usable:
            return [f"every row so far was skipped ({_by_reason(self._nothing_usable)})"]
        judged = [(number, self._judge(number)) for number in sorted(self._states.owned)]
        found = [f"in partition {number}, {text}" for number, text in judged if text]
        if self._skips.bad_run >= LONGEST_BAD_RUN and not found:
            return [f"the last {self._skips.bad_run:,} rows were all skipped"]
        return found

    def _judge(self, partition: int) -> str | None:
        if (lateness := self._skips.lateness.get(partition)) and (problem := lateness.problem()):
            return (
                f"{problem}, so they are further out of order than {option('grace')}, or its clock is wrong"
            )
        bad = self._unusable_partitions.get(partition, Counter())
        if bad.total() >= _FEWEST_BAD_ROWS:
            return f"every row so far was skipped ({_by_reason(bad)})"
        run = self._skips.bad_runs.get(partition, 0)
        return f"the last {run:,} rows were all skipped" if run >= LONGEST_BAD_RUN else None


def _bad_rows(model: Any) -> Counter[str]:
    return Counter({reason: n for reason, n in model.skipped.items() if reason not in NOT_BAD})


def _by_reason(rows: Counter[str]) -> str:
    return ", ".join(f"{n:,} {reason}" for reason, n in rows.most_common())
