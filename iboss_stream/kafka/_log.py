"""Logging that a flood of bad records, or a long outage, cannot swamp."""

from __future__ import annotations

import logging
import time
from collections.abc import Hashable

log = logging.getLogger("iboss_stream.kafka")


class Throttle:
    """Lets each kind of event through once in a while."""

    def __init__(self, seconds: float = 30.0) -> None:
        self._seconds = seconds
        self._next: dict[Hashable, float] = {}

    def allows(self, kind: Hashable) -> bool:
        now = time.monotonic()
        if now < self._next.get(kind, now):
            return False
        self._next[kind] = now + self._seconds
        return True

    def warn(self, template: str, *values: object) -> None:
        if self.allows(template):
            log.warning(template, *values)
