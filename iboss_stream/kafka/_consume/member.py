"""The consuming loop: one member of a group, or the only reader of a topic."""

from __future__ import annotations

import contextlib
import threading
import time
from collections.abc import Iterable
from typing import Any

from kafka import ConsumerRebalanceListener, TopicPartition, errors

from iboss_stream._errors import ClusterError, IBOSSError, StateError, option
from iboss_stream.kafka._checkpoints.frames import Checkpoint
from iboss_stream.kafka._client.failures import is_retriable
from iboss_stream.kafka._client.internals import SliceConsumer
from iboss_stream.kafka._client.splitter import Damage, LogSlice
from iboss_stream.kafka._consume.backpressure import Backpressure
from iboss_stream.kafka._consume.checkpointer import Checkpointer
from iboss_stream.kafka._consume.commits import OffsetCommitter, first_counted_offset
from iboss_stream.kafka._consume.health import Health
from iboss_stream.kafka._log import Throttle, log
from iboss_stream.kafka._messages.debezium import SnapshotWatcher
from iboss_stream.kafka._messages.decoder import Decoder
from iboss_stream.kafka._messages.registry import RegistryUnavailableError
from iboss_stream.kafka._partitions.partition import Partition
from iboss_stream.kafka._partitions.states import PartitionStates
from iboss_stream.kafka._partitions.truncation import truncation_error, validate

_POLL_MS = 200  # the consuming loop turns at least this often
_LAST_POLL_MS = 10  # while a run to the end waits for a last checkpoint
_RETRY_SECONDS = 1.0
_DAMAGE_RETRIES = 2  # the harm may have been done on the way, and not on the broker's disk


class Member(ConsumerRebalanceListener):
    """kafka-python calls the listener methods on its I/O thread, but only while `run` waits in `poll`."""

    def __init__(
        self, states: PartitionStates, health: Health, decoder: Decoder, stopping: threading.Event
    ) -> None:
        self._options = states.options
        self._states = states
        self._health = health
        self._decoder = decoder
        self._stopping = stopping
        self._letters = health.skips.letters
        self._checkpointer = Checkpointer(states, health, self._letters)
        self._backpressure = Backpressure(states)
        self._committer = OffsetCommitter(states)
        self._snapshots = SnapshotWatcher(decoder)
        self._throttle = Throttle()
        self._consumer: Any = None
        self._joining = False
        self._granted: set[int] = set()  # assigned to us, and paused until their state is restored
        self._paused_until: dict[int, float] = {}
        self._damage_seen: dict[int, tuple[int, int]] = {}  # by partition: at which offset, and how often
        self._restored_at = time.monotonic()
        self._goal: dict[int, int] | None = None  # the end offsets, in a run to the end

    def run(self, goal: dict[int, int] | None) -> None:
        """Consume until told to stop, or until the checkpoints of all partitions reach `goal`."""
        self._goal = goal
        # Each fetch is copied into new buffers. Once glibc has seen a block this large freed, it reuses
        # the memory of those copies instead of mapping and faulting in fresh pages for each.
        bytes(30 * 2**20)
        try:
            while not self._stopping.is_set() and not self.has_reached_goal():
                self._health.turned_at = time.monotonic()
                try:
                    self._turn()
                except errors.KafkaError as error:
                    if not is_retriable(error):
                        raise
                    self._throttle.warn("trouble with Kafka, so trying again: %s", error)
                    self._stopping.wait(_RETRY_SECONDS)
                if goal is not None and (problems := self._health.blockages()):
                    raise ClusterError(f"gave up before the end of the topic: {problems[0]}")
            self._checkpointer.finish()
            self._commit(wait=True)
        finally:
            self._close()
            self._checkpointer.close()

    def has_reached_goal(self) -> bool:
        saved_offset = self._states.saved_offset
        return self._goal is not None and all(saved_offset(n) >= end for n, end in self._goal.items())

    def _turn(self) -> None:
        if self._consumer is None:
            self._open()
        if self._options.state is not None:
            self._assign_all()
        if self._granted:
            self._restore()
        if self._letters.backed_up():
            self._letters.settle(_RETRY_SECONDS)
        self._pause_and_resume()
        self._poll()
        if self._joining or self._granted:
            return  # poll again at once: kafka-python discards a join that completes between two polls
        self._checkpointer.turn(self._is_urgent)
        self._commit()
        self._reopen_if_stalled()

    def _is_urgent(self, partition: Partition) -> bool:
        """Whether others wait for its checkpoint: to end a run, or to send a window."""
        return self._has_just_reached_goal(partition) or self._backpressure.is_urgent(partition)

    def _has_just_reached_goal(self, partition: Partition) -> bool:
        goal = (self._goal or {}).get(partition.partition, 0)
        return self._states.saved_offset(partition.partition) < goal <= partition.offset

    def _commit(self, wait: bool = False) -> None:
        if self._options.group is not None and not self._joining:
            self._committer.commit(self._consumer, wait)

    # Reading

    def _poll(self) -> None:
        is_ending = any(map(self._has_just_reached_goal, self._states.owned.values()))
        try:
            for fetched in self._consumer.slices(_LAST_POLL_MS if is_ending else _POLL_MS):
                self._count(fetched)
        except errors.LogTruncationError as error:
            self._rewind(self._states.owned.values())
            raise truncation_error(self._states, next(iter(error.divergent_offsets)).partition) from error
        except errors.KafkaError as error:
            # A poll that fails may have moved past records that it never handed over.
            self._rewind(self._states.owned.values())
            if not isinstance(error, errors.OffsetOutOfRangeError):
                raise
            self._recover_out_of_range([place.partition for place in error.args[0]])

    def _count(self, fetched: LogSlice) -> None:
        """Decode the messages, and update their partition's model."""
        number = fetched.messages.partition
        partition = self._states.owned[number]
        if fetched.first_offset != partition.offset:  # an earlier slice of this poll could not be counted
            self._rewind([partition])
            return
        # Records of a new leader may stand on a log that has lost what we counted.
        last = partition.last
        new_leader = last is not None and (fetched.epochs != last.epoch).any()
        if new_leader and not validate(self._states, self._states.current_topic(), [partition]):
            self._retry_later(partition)
            return
        self._checkpointer.new_records += len(fetched.messages)
        try:
            if fetched.has_holes and self._states.policy is None:
                self._states.meet_compaction()
            debezium = self._snapshots.follow(partition.debezium, fetched.messages)
            partition.update(
                fetched, self._decoder.decode(fetched.messages), self._health.skips.report, debezium
            )
        except RegistryUnavailableError as error:  # the other partitions may have known schemas
            self._retry_later(partition)
            self._health.held_up[number] = f"partition {number} has waited for a schema: {error}"
            self._throttle.warn("reading waits for a schema: %s", error)
            return
        except IBOSSError:  # at a limit or a change, say. All before this batch is sound.
            self._checkpointer.finish()
            raise
        self._health.held_up.pop(number, None)
        if fetched.damage is not None:
            self._meet_damage(partition, fetched.damage)

    def _meet_damage(self, partition: Partition, damage: Damage) -> None:
        """Fetch an unreadable batch again. If it stays so, stop or give it up."""
        number = partition.partition
        offset = partition.offset
        seen_at, times = self._damage_seen.get(number, (-1, 0))
        times = times + 1 if seen_at == offset else 1
        self._damage_seen[number] = (offset, times)
        place = f"the batch at offset {offset} of partition {number} of {self._options.topic!r}"
        if times <= _DAMAGE_RETRIES:
            log.warning("%s cannot be read, so fetching it again: %s", place, damage.reason)
            self._retry_later(partition)
            return
        if not self._options.accept_gap:
            self._checkpointer.finish()  # all before it is sound, and need not be read again
            raise ClusterError(
                f"{place} cannot be read: {damage.reason}; give {option('accept_gap', True)} to go on "
                "without its records, and report them as a gap"
            )
        remark = (
            f"Partition {number} could not be read at offset {offset} ({damage.reason}), so the records "
            "of the gap that starts there are not in this estimate."
        )
        partition.accept_gap(damage.next_offset, remark if times == _DAMAGE_RETRIES + 1 else None)
        # If the damage goes on, the gap grows without more retries or remarks.
        self._damage_seen[number] = (partition.offset, times)
        self._rewind([partition])

    def _retry_later(self, partition: Partition) -> None:
        """Read again in a moment what could not be counted now."""
        self._rewind([partition])
        self._consumer.pause(self._place(partition.partition))
        self._paused_until[partition.partition] = time.monotonic() + _RETRY_SECONDS

    def _pause_and_resume(self) -> None:
        """Pause the partitions that are too far ahead of the others, and resume those whose wait is over."""
        ahead = self._backpressure.review() & self._states.owned.keys()
        self._health.paused = ahead
        for number in ahead:
            self._consumer.pause(self._place(number))
            self._paused_until[number] = 0  # it goes on as soon as it is no longer ahead
        for number, until in list(self._paused_until.items()):
            if number not in ahead and time.monotonic() > until:
                del self._paused_until[number]
                if number in self._states.owned:
                    self._consumer.resume(self._place(number))

    def _rewind(self, partitions: Iterable[Partition]) -> None:
        for each in partitions:
            self._consumer.seek(self._place(each.partition), each.offset)

    def _recover_out_of_range(self, numbers: list[int]) -> None:
        """Our offsets have left the log. If we were evicted meanwhile, the next owner has read on."""
        states = self._states
        states.store.refresh()
        further = [n for n in numbers if states.saved_offset(n) > states.owned[n].offset]
        states.owned = states.owned | {n: states.resume(states.store.latest[n]) for n in further}
        partitions = [states.owned[number] for number in numbers]
        self._rewind(partitions)
        topic = states.current_topic()
        validate(states, topic, partitions)
        firsts = states.cluster.first_offsets(topic, numbers)
        for each in partitions:
            if each.offset < (first := firsts[each.partition]):
                if not self._options.accept_gap:
                    self._checkpointer.finish()  # or what the others have counted might expire too
                    raise StateError(
                        f"offsets {each.offset} to {first - 1} of partition {each.partition} of "
                        f"{topic.name!r} expired before they were counted; give "
                        f"{option('accept_gap', True)} to go on without them, "
                        f"or to start afresh, {states.store.afresh}"
                    )
                remark = (
                    f"Offsets {each.offset} to {first - 1} of partition {each.partition} expired before they "
                    "were read, so their records are not in this estimate."
                )
                each.accept_gap(first, remark)
        self._rewind(partitions)

    # Taking and giving up partitions

    def on_partitions_revoked(self, revoked: Iterable[TopicPartition]) -> None:
        """Also called when we were evicted: a late checkpoint is harmless, and may save a replay.

        This blocks heartbeats, but the next owner should not start before the checkpoint is there.
        """
        self._joining = True
        self._health.report("join", "the group has been rebalancing")
        self._checkpointer.hand_over(self._options.session_timeout / 2)
        self._states.owned = {}
        self._granted = set()
        self._committer.committed = {}

    def on_partitions_assigned(self, assigned: Iterable[TopicPartition]) -> None:
        self._joining = False
        self._grant(assigned)
        if not self._granted:
            self._health.clear("join")
            log.info("no partition is free, so this member stands by and answers from checkpoints")

    def _assign_all(self) -> None:
        """With a state file there is no group to assign partitions, so we take them all, new ones too."""
        numbers = self._states.topic.partitions
        if new := set(numbers) - self._states.owned.keys() - self._granted:
            self._consumer.assign([self._place(n) for n in {*numbers, *self._states.owned, *self._granted}])
            self._grant(map(self._place, new))

    def _grant(self, places: Iterable[TopicPartition]) -> None:
        for place in places:
            self._consumer.pause(place)
            self._consumer.seek(place, 0)  # any position will do until the restore, but there must be one
            self._granted.add(place.partition)

    def _restore(self) -> None:
        """No leader of the input is asked, so that one that is down holds up only its own partitions."""
        states = self._states
        self._health.report("join", "the state of the assigned partitions has not been restored")
        try:
            states.store.refresh()
        except errors.KafkaError as error:  # any checkpoint will do: an older one costs only a replay
            if not is_retriable(error) or not self._granted <= states.store.latest.keys():
                raise
        latest = states.store.latest
        restored = [states.resume(latest.get(n) or self._blank(n)) for n in sorted(self._granted)]
        self._rewind(restored)
        states.owned = states.owned | {each.partition: each for each in restored}
        self._consumer.resume(*map(self._place, self._granted))
        self._granted = set()
        self._restored_at = time.monotonic()
        self._health.clear("join")
        log.info("reading %s", ", ".join(f"partition {p.partition} from offset {p.offset}" for p in restored))

    def _blank(self, number: int) -> Checkpoint:
        """Where to start without a checkpoint. If one was lost, where counting began the first time."""
        states = self._states
        if self._options.state is None:
            first = first_counted_offset(self._consumer, self._place(number))
            if first is not None:
                log.warning("the checkpoint of partition %d is gone, so it is counted afresh", number)
                return states.blank(number, first)
        if states.starts and number in states.starts:
            return states.blank(number, states.starts[number])
        # The partition was added later.
        return states.blank(number, states.cluster.first_offsets(states.current_topic(), [number])[number])

    # The consumer

    def _open(self) -> None:
        session = int(self._options.session_timeout * 1000)
        self._consumer = self._states.cluster.consumer(
            SliceConsumer,
            group_id=self._options.group,
            auto_offset_reset="none",  # the other choices pass over expired records in silence
            session_timeout_ms=session,
            heartbeat_interval_ms=min(1000, session // 5),
            fetch_max_wait_ms=200,
            joins=self._options.state is None,
        )
        if self._options.state is None:
            self._joining = True
            self._health.report("join", "the group has been rebalancing")
            self._consumer.subscribe([self._options.topic], listener=self)
            # A leader that has not yet seen the topic's partitions assigns none, and must rebalance again.
            self._consumer.bootstrap(timeout_ms=10_000, refresh=True)

    def _reopen_if_stalled(self) -> None:
        """A new consumer is the one cure for whatever state the old one has got itself into."""
        patience = self._options.stuck_after / 2
        waits = self._health.waits()
        stalled = [n for n, age in waits.items() if age > patience and n not in self._health.held_up]
        if stalled and time.monotonic() > self._restored_at + patience:
            log.warning("partition %d has records waiting and does not move, so reconnecting", stalled[0])
            self._checkpointer.hand_over(self._options.session_timeout / 2)
            self._close()

    def _close(self) -> None:
        consumer = self._consumer
        self._consumer = None
        self._states.owned = {}  # closing revokes, which must now save nothing
        self._granted = set()
        if consumer is not None:
            with contextlib.suppress(errors.KafkaError):
                consumer.close(timeout_ms=3000)

    def _place(self, number: int) -> TopicPartition:
        return TopicPartition(self._options.topic, number)
