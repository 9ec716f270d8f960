"""Whether the daemon is getting anywhere."""

from __future__ import annotations

import time

from iboss_stream.kafka._ledger import Ledger


class Health:
    """Each trouble is timed from when it began, and counts once it has lasted `stuck_after` seconds."""

    def __init__(self, ledger: Ledger, stuck_after: float) -> None:
        self._ledger = ledger
        self._stuck_after = stuck_after
        self._troubles: dict[str, tuple[float, str]] = {}
        self._waiting: dict[int, tuple[int, float]] = {}
        self.turned_at = self.heard_at = time.monotonic()
        """The last turn of the consuming loop, and the last answer from the cluster."""
        self.ends: dict[int, int] = {}

    def trouble(self, kind: str, text: str) -> None:
        since, _ = self._troubles.get(kind, (time.monotonic(), ""))
        self._troubles[kind] = since, text

    def over(self, kind: str) -> None:
        self._troubles.pop(kind, None)

    def observe(self, ends: dict[int, int]) -> None:
        """Take the end offsets that the cluster has just reported."""
        self.ends, self.heard_at = ends, time.monotonic()
        waiting = {}
        for number, offset in self._ledger.offsets().items():
            before = self._waiting.get(number)
            # A wait goes on through a reconnection, during which the partition is briefly not ours.
            if offset < ends.get(number, 0) and (number in self._ledger.owned or before):
                waiting[number] = before if before and before[0] == offset else (offset, self.heard_at)
        self._waiting = waiting

    def stalls(self) -> dict[int, float]:
        """For each partition with records to read, how long it has been seen not to move."""
        owned = self._ledger.owned
        return {n: self.heard_at - since for n, (_, since) in self._waiting.items() if n in owned}

    def problems(self) -> list[str]:
        now = time.monotonic()
        found = [(now - since, text) for since, text in list(self._troubles.values())]
        found.append((now - self.turned_at, "the consuming loop has not turned"))
        found.append((now - self.heard_at, "the cluster has not reported the topic's offsets"))
        found += [
            (age, f"partition {n} has records waiting and has not moved") for n, age in self.stalls().items()
        ]
        return [f"for {age:.0f} s, {text}" for age, text in found if age > self._stuck_after]
