"""What the consuming loop does to keep the partitions of a windowed topic in step."""

from __future__ import annotations

import math
import time

from iboss_stream.kafka._partitions import finality as _finality
from iboss_stream.kafka._partitions.finality import SentMark, watermark, window_sizes
from iboss_stream.kafka._partitions.partition import Partition
from iboss_stream.kafka._partitions.states import PartitionStates
from iboss_stream.kafka._partitions.windows import WithWindows

_REVIEW_SECONDS = 0.2  # a review lists every window, which is too slow to do at each poll
_URGENT_SECONDS = 1.0  # how soon a checkpoint follows a watermark that has moved


class NoBackpressure:
    """Without windows, no partition waits for another, and no checkpoint is awaited."""

    def __init__(self, states: PartitionStates, checkpoint_seconds: float) -> None:
        pass

    def review(self) -> set[int]:
        return set()

    def is_urgent(self, partition: Partition) -> bool:
        return False


class WindowBackpressure:
    def __init__(self, windows: WithWindows, states: PartitionStates, checkpoint_seconds: float) -> None:
        self._windows = windows
        self._states = states
        self._checkpoint_seconds = checkpoint_seconds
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
                    self._windows.forget(each.model, sent.horizon)
        self._ahead = {each.partition for each in owned if self._is_ahead(each, sent.final)}
        self._highest_watermark = max(map(watermark, self._states.furthest().values()), default=-math.inf)
        self._reviewed_at = time.monotonic()
        return self._ahead

    def is_urgent(self, partition: Partition) -> bool:
        """Whether the group may be waiting for this partition's checkpoint to send or drop a window."""
        saved = self._states.store.latest.get(partition.partition)
        if saved is None:
            return False
        waited = time.monotonic() - partition.saved_at
        passed = watermark(partition)
        if passed > watermark(saved):
            return waited >= min(_URGENT_SECONDS, self._checkpoint_seconds)
        # A partition that is behind in time holds nobody up once its checkpoint shows it to be caught up.
        return passed < self._highest_watermark and waited >= self._checkpoint_seconds

    def _is_ahead(self, partition: Partition, final: float) -> bool:
        """Whether it holds too many closed windows that cannot be sent until the others catch up."""
        passed = watermark(partition)
        if passed <= final:
            return False
        unsent = sum(final < span.end <= passed for span in window_sizes([partition]))
        saved = self._states.store.latest.get(partition.partition)
        if saved and len(saved.packed) > 4 * _finality.MOST_BYTES:
            return unsent > 2  # its state is far too large already
        return unsent > _finality.MOST_WINDOWS // 2


Backpressure = NoBackpressure | WindowBackpressure
