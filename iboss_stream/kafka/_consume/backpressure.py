"""What the consuming loop does to keep the partitions of a windowed topic in step.

Without windows every watermark is minus infinity, so no partition waits and no checkpoint is urgent.
"""

from __future__ import annotations

import math
import time
from typing import cast

from iboss_stream import Windowed
from iboss_stream.kafka._partitions import finality
from iboss_stream.kafka._partitions.finality import SentMark, window_sizes
from iboss_stream.kafka._partitions.partition import Partition
from iboss_stream.kafka._partitions.states import PartitionStates
from iboss_stream.kafka._partitions.windows import forget

_REVIEW_SECONDS = 0.2  # a review lists every window, which is too slow to do at each poll
_URGENT_SECONDS = 1.0  # how soon a checkpoint follows a watermark that has moved


class Backpressure:
    def __init__(self, states: PartitionStates) -> None:
        self._states = states
        self._reviewed_at = 0.0
        self._highest_watermark = -math.inf
        self._ahead: set[int] = set()

    def review(self) -> set[int]:
        """Forget the windows that the group is done with. Returns the partitions that should be paused."""
        if time.monotonic() < self._reviewed_at + _REVIEW_SECONDS:
            return self._ahead
        sent = SentMark.of(self._states)
        owned = self._states.owned.values()
        if sent.horizon > -math.inf:
            for each in owned:
                with each.lock:
                    forget(cast(Windowed, each.model), sent.horizon)
        if self._states.holds_all:
            return self._ahead  # nothing is sent before the end, so there is nothing to wait for
        self._ahead = {each.partition for each in owned if self._is_ahead(each, sent.final)}
        watermarks = (each.watermark for each in self._states.furthest().values())
        self._highest_watermark = max(watermarks, default=-math.inf)
        self._reviewed_at = time.monotonic()
        return self._ahead

    def is_urgent(self, partition: Partition) -> bool:
        """Whether the group may be waiting for this partition's checkpoint to send or drop a window."""
        if self._states.holds_all:
            return False
        saved = self._states.store.latest.get(partition.partition)
        waited = time.monotonic() - partition.saved_at
        interval = self._states.options.checkpoint_seconds
        if saved is not None and partition.watermark > saved.watermark:
            return waited >= min(_URGENT_SECONDS, interval)
        # A partition that is behind in time holds nobody up once its checkpoint shows it to be caught up.
        return waited >= interval and partition.watermark < self._highest_watermark

    def _is_ahead(self, partition: Partition, final: float) -> bool:
        """Whether it holds too many closed windows that cannot be sent until the others catch up."""
        passed = partition.watermark
        if passed <= final:
            return False
        unsent = sum(final < span.end <= passed for span in window_sizes([partition]))
        saved = self._states.store.latest.get(partition.partition)
        is_far_too_large = saved and len(saved.packed) > 4 * finality.MAX_BYTES
        return unsent > (2 if is_far_too_large else finality.MAX_WINDOWS // 2)
