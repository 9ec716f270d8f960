"""When to checkpoint which partitions, and the writing, which has a thread of its own."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor, wait

from kafka import errors

from iboss_stream._errors import ClusterError
from iboss_stream.kafka._consume.dead_letters import DeadLetters
from iboss_stream.kafka._consume.health import Health
from iboss_stream.kafka._log import Throttle
from iboss_stream.kafka._partitions.partition import Partition
from iboss_stream.kafka._partitions.states import PartitionStates

ALLOWANCE_BYTES = 2**20
"""What one round may write for partitions that would be cheaper to replay than to save."""
MAX_ROUNDS = 30
"""No partition waits longer than this many rounds."""
_CHEAP_REPLAY_BYTES = 2**17  # less than this is always cheap to replay
_RETRY_SECONDS = 1.0
_TIMEOUT_SECONDS = 30.0


class Checkpointer:
    """Its methods belong to the consuming loop, which never waits for the store while it has partitions."""

    def __init__(self, states: PartitionStates, health: Health, letters: DeadLetters) -> None:
        self._options = states.options
        self._states = states
        self._health = health
        self._letters = letters
        self._throttle = Throttle()
        self._writer = ThreadPoolExecutor(1, "iboss-checkpoint")
        self._writes: list[Future[None]] = []
        self._round_at = self._tried_at = time.monotonic()
        self._failure: Exception | None = None
        self.new_records = 0
        """Messages read since the last round."""

    def turn(self, urgent: Callable[[Partition], bool]) -> None:
        """Begin whatever is due. Raises if an earlier write met an error that waiting cannot cure."""
        if self._busy() or (self._failure and time.monotonic() < self._tried_at + _RETRY_SECONDS):
            return
        now = time.monotonic()
        owned = self._states.owned.values()
        unsaved = self._states.unsaved(owned)
        for each in set(owned).difference(unsaved):
            each.saved_at = now
        # A first checkpoint is due at once: until then the other members know nothing of the partition.
        due = {each for each in unsaved if urgent(each) or self._states.saved_offset(each.partition) < 0}
        if self.new_records >= self._options.checkpoint_records:
            due = set(unsaved)
            self.new_records = 0
        elif self._failure or now >= self._round_at + self._options.checkpoint_seconds:
            due.update(self._worth_saving(unsaved, now))
            self._round_at = now
            if len(due) >= len(unsaved):
                self.new_records = 0
        if due or self._failure:
            self._begin(due)

    def hand_over(self, seconds: float) -> None:
        """Save all our partitions, which we are about to lose. The write goes on if it takes longer."""
        if self._states.owned and not (self._failure and self._writes):
            wait([self._begin(self._states.owned.values())], seconds)

    def finish(self) -> None:
        """Save all our partitions, or raise."""
        deadline = time.monotonic() + min(_TIMEOUT_SECONDS, self._options.stuck_after)
        while self._states.owned:
            last = self._begin(self._states.owned.values(), refresh=True)
            # A write that has not failed may be a large one, so it gets its full time.
            wait([last], max(0, deadline - time.monotonic()) if self._failure else _TIMEOUT_SECONDS)
            done = not self._busy() and not self._failure
            if done or not self._states.unsaved(self._states.owned.values()):
                return
            if time.monotonic() > deadline:
                raise ClusterError(
                    f"the last checkpoint could not be written to {self._states.store.where} "
                    f"({self._failure or 'no answer'}); the next run goes on from the one before"
                )
            time.sleep(_RETRY_SECONDS)
        wait(self._writes, max(0, deadline - time.monotonic()))

    def close(self) -> None:
        self._writer.shutdown(wait=False, cancel_futures=True)

    def _worth_saving(self, unsaved: list[Partition], now: float) -> Iterable[Partition]:
        """Those that would cost more to replay than to save, and others in turn within the allowance."""
        latest = self._states.store.latest
        allowance = ALLOWANCE_BYTES
        for each in sorted(unsaved, key=lambda each: each.saved_at):
            size = len(latest[each.partition].packed) if each.partition in latest else 0
            overdue = now >= each.saved_at + MAX_ROUNDS * self._options.checkpoint_seconds
            if each.replay_bytes >= max(size, _CHEAP_REPLAY_BYTES):
                yield each
            elif allowance > 0 or overdue:
                allowance -= max(size, each.replay_bytes)  # a young model grows by what it reads
                yield each

    def _busy(self) -> bool:
        """Whether a write is under way. Raises what a finished one has raised."""
        while self._writes and self._writes[0].done():
            self._writes.pop(0).result()
        return bool(self._writes)

    def _begin(self, partitions: Iterable[Partition], refresh: bool = False) -> Future[None]:
        self._writes.append(self._writer.submit(self._attempt, list(partitions), refresh))
        return self._writes[-1]

    def _attempt(self, partitions: list[Partition], refresh: bool) -> None:
        """A failure costs only a replay."""
        self._health.report("checkpoint", f"checkpoints have failed: {self._failure or 'no answer'}")
        try:
            if refresh:
                self._states.store.refresh()
            if unsaved := self._states.unsaved(partitions):
                self._write(unsaved)
        except (errors.KafkaError, OSError) as error:
            if isinstance(error, errors.AuthorizationError):
                raise
            self._failure = error
            self._tried_at = time.monotonic()
            self._throttle.warn("a checkpoint failed, and the last one stands: %s", error)
        else:
            self._failure = None
            self._health.clear("checkpoint")

    def _write(self, partitions: list[Partition]) -> None:
        """The numbered steps are those of docs/kafka.md."""
        began = time.monotonic()
        read = [each.replay_bytes for each in partitions]
        # 1. Each model is copied with its next offset, as one unit.
        checkpoints = [each.checkpoint() for each in partitions]
        # 2. Their records must have come from the topic that we began with.
        self._states.current_topic()
        # 3. Their dead letters must be out.
        self._letters.settle(_TIMEOUT_SECONDS)
        # 4. They are written.
        self._states.store.write(checkpoints)
        for each, size in zip(partitions, read, strict=True):
            each.saved_at = began
            each.replay_bytes -= size
