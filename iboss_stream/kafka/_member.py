"""The consuming loop: one member of a group, or the only reader of a topic."""

from __future__ import annotations

import contextlib
import functools
import threading
import time
from collections.abc import Iterable
from typing import Any

from kafka import ConsumerRebalanceListener, OffsetAndMetadata, TopicPartition, errors

from iboss_stream._errors import StateError
from iboss_stream.kafka._cluster import Cluster, ClusterError, is_passing
from iboss_stream.kafka._decode import Decoder
from iboss_stream.kafka._health import Health
from iboss_stream.kafka._ledger import Ledger
from iboss_stream.kafka._log import Throttle, log
from iboss_stream.kafka._partition import Partition
from iboss_stream.kafka._settings import Settings
from iboss_stream.kafka._skips import Skips

_STAMP = "iboss-stream from "
"""Marks our committed offsets, and is followed by the offset at which counting began."""
_RETRY_SECONDS = 1.0


class Member(ConsumerRebalanceListener):
    """kafka-python calls the listener methods on its I/O thread, but only while `run` waits in `poll`."""

    def __init__(
        self,
        settings: Settings,
        cluster: Cluster,
        ledger: Ledger,
        health: Health,
        skips: Skips,
        stopping: threading.Event,
    ) -> None:
        self._settings = settings
        self._cluster = cluster
        self._ledger = ledger
        self._health = health
        self._skips = skips
        self._stopping = stopping
        self._decoder = Decoder(ledger.model.wanted)
        self._throttle = Throttle()
        self._consumer: Any = None
        self._joining = False
        self._granted: set[int] = set()  # assigned to us, and paused until their state is restored
        self._committed: dict[int, int] = {}
        self._unsaved_records = 0
        self._tried_at = self._restored_at = time.monotonic()
        self._failing = False
        self._goal: dict[int, int] | None = None

    def run(self, goal: dict[int, int] | None) -> None:
        """Consume until told to stop, or until the checkpoints of all partitions reach `goal`."""
        self._goal = goal
        # kafka-python copies each fetch several times. Once glibc has seen a block this large freed, it
        # reuses the memory of those copies instead of mapping and faulting in fresh pages for each.
        bytes(30 * 2**20)
        try:
            while not self._stopping.is_set() and not self.arrived():
                self._health.turned_at = time.monotonic()
                try:
                    self._turn()
                except errors.KafkaError as error:
                    if not is_passing(error):
                        raise
                    self._throttle.warn("trouble with Kafka, so trying again: %s", error)
                    self._stopping.wait(_RETRY_SECONDS)
                if goal is not None and (problems := self._health.problems()):
                    raise ClusterError(f"gave up before the end of the topic: {problems[0]}")
            self._checkpoint()
            self._commit()
        finally:
            self._close()

    def arrived(self) -> bool:
        saved = self._ledger.saved_offset
        return self._goal is not None and all(saved(number) >= end for number, end in self._goal.items())

    def _turn(self) -> None:
        if self._consumer is None:
            self._open()
        if self._settings.state is not None:
            self._assign_all()
        if self._granted:
            self._restore()
        if self._skips.backed_up():
            self._skips.settle(_RETRY_SECONDS)
        self._poll()
        if self._joining or self._granted:
            return  # poll again at once: kafka-python discards a join that completes between two polls
        if self._due():
            self._checkpoint()
            self._commit()
        self._reopen_if_stalled()

    def _poll(self) -> None:
        try:
            polled = self._consumer.poll(timeout_ms=200)
            for place, records in polled.items():
                report = functools.partial(self._skips.report, records)
                self._ledger.owned[place.partition].take(records, self._decoder, report)
                self._unsaved_records += len(records)
            for number, each in self._ledger.owned.items():
                if each.offset < self._health.ends.get(number, 0) and not self._joining:
                    each.pass_to(self._consumer.position(self._place(number), timeout_ms=0) or 0)
        except errors.LogTruncationError as error:
            with contextlib.suppress(errors.KafkaError):
                self._check_topic()  # to the client, a recreated topic looks like a truncated one
            raise self._ledger.truncated(next(iter(error.divergent_offsets)).partition) from error
        except errors.KafkaError as error:
            # A poll that fails may have moved past records that it never handed over.
            for number, each in self._ledger.owned.items():
                self._consumer.seek(self._place(number), each.offset)
            if not isinstance(error, errors.OffsetOutOfRangeError):
                raise
            self._catch_up([place.partition for place in error.args[0]])

    def _catch_up(self, numbers: list[int]) -> None:
        """Our offsets have left the log. If we were evicted meanwhile, an heir has counted the records."""
        ledger = self._ledger
        ledger.store.refresh()
        further = [n for n in numbers if ledger.saved_offset(n) > ledger.owned[n].offset]
        ledger.owned = ledger.owned | {n: ledger.resume(ledger.store.latest[n]) for n in further}
        self._seek([ledger.owned[n] for n in numbers])

    def _check_topic(self) -> None:
        topic = self._cluster.find(self._settings.topic)
        if topic is None:
            raise errors.UnknownTopicOrPartitionError(self._settings.topic)
        self._ledger.check_topic_id(self._ledger.topic.id, topic.id)

    # Checkpoints

    def _due(self) -> bool:
        waited = time.monotonic() - self._tried_at
        if self._failing:
            return waited >= _RETRY_SECONDS
        if waited >= self._settings.checkpoint_seconds:
            return True
        if self._unsaved_records >= self._settings.checkpoint_records:
            return True
        saved, goal = self._ledger.saved_offset, self._goal or {}
        return any(
            saved(number) < goal.get(number, 0) <= each.offset or saved(number) < 0
            for number, each in self._ledger.owned.items()
        )

    def _checkpoint(self) -> None:
        """The numbered steps are those of docs/kafka.md. A failure costs only a replay."""
        unsaved = self._ledger.unsaved()
        try:
            if unsaved:
                # 1. The records just read must have come from the topic we began with.
                self._check_topic()
                # 2. Their dead letters must be out.
                self._skips.settle(30)
                # 3. Each selector is written with its next offset, as one unit.
                self._ledger.store.write([each.checkpoint() for each in unsaved])
        except (errors.KafkaError, OSError) as error:
            if isinstance(error, errors.AuthorizationError):
                raise
            self._failing = True
            self._health.trouble("checkpoint", f"checkpoints have failed: {error}")
            self._throttle.warn("a checkpoint failed, and the last one stands: %s", error)
        else:
            self._failing, self._unsaved_records = False, 0
            self._health.over("checkpoint")
            for each in self._ledger.owned.values():
                each.saved_at = time.monotonic()
        self._tried_at = time.monotonic()

    def _commit(self) -> None:
        """4. The group's offsets follow, for lag tools. We never resume from them."""
        if self._settings.group is None or self._joining or self._failing:
            return
        latest = self._ledger.store.latest
        saved = [latest[number] for number in self._ledger.owned if number in latest]
        offsets = {
            self._place(each.partition): OffsetAndMetadata(each.offset, f"{_STAMP}{each.first}", -1)
            for each in saved
            if self._committed.get(each.partition) != each.offset
        }
        try:
            if offsets:
                self._consumer.commit(offsets, timeout_ms=3000)
                self._committed |= {each.partition: each.offset for each in saved}
        except (errors.CommitFailedError, errors.RebalanceInProgressError):
            pass  # the next owner commits them
        except errors.KafkaError as error:
            self._throttle.warn(
                "the group's offsets were not committed, which only lag tools notice: %s", error
            )

    # Taking and giving up partitions

    def on_partitions_revoked(self, revoked: Iterable[TopicPartition]) -> None:
        """Also called when we were evicted: a late checkpoint is harmless, and may save a replay.

        This blocks heartbeats, but the next owner should not start before the checkpoint is there.
        """
        self._joining = True
        self._health.trouble("join", "the group has been rebalancing")
        with contextlib.suppress(StateError, errors.KafkaError):  # the loop meets these again, and can raise
            self._checkpoint()
        self._ledger.owned, self._granted, self._committed = {}, set(), {}

    def on_partitions_assigned(self, assigned: Iterable[TopicPartition]) -> None:
        self._joining = False
        self._grant(assigned)
        if not self._granted:
            self._health.over("join")
            log.info("no partition is free, so this member stands by and answers from checkpoints")

    def _assign_all(self) -> None:
        if new := self._health.ends.keys() - self._ledger.owned.keys() - self._granted:
            self._consumer.assign([self._place(number) for number in self._health.ends])
            self._grant(map(self._place, new))

    def _grant(self, places: Iterable[TopicPartition]) -> None:
        for place in places:
            self._consumer.pause(place)
            self._consumer.seek(place, 0)  # any position will do until the restore, but there must be one
            self._granted.add(place.partition)

    def _restore(self) -> None:
        ledger = self._ledger
        self._health.trouble("join", "the state of the assigned partitions has not been restored")
        ledger.store.refresh()
        latest = ledger.store.latest
        restored = [
            ledger.resume(latest[n] if n in latest else ledger.blank(n, self._first_offset(n)))
            for n in sorted(self._granted)
        ]
        self._seek(restored)
        ledger.owned = ledger.owned | {each.number: each for each in restored}
        self._consumer.resume(*map(self._place, self._granted))
        self._granted, self._restored_at = set(), time.monotonic()
        self._health.over("join")
        log.info("reading %s", ", ".join(f"partition {p.number} from offset {p.offset}" for p in restored))
        self._checkpoint()  # a new partition's model and first offset are on record from the start
        self._commit()

    def _first_offset(self, number: int) -> int:
        """Where to start without a checkpoint. If one was lost, where counting began the first time."""
        if self._settings.state is None:
            committed = self._consumer.committed(self._place(number), metadata=True, timeout_ms=10_000)
            if committed is not None and (committed.metadata or "").startswith(_STAMP):
                log.warning("the checkpoint of partition %d is gone, so it is counted afresh", number)
                return int(committed.metadata.removeprefix(_STAMP))
        return self._cluster.first_offsets(self._settings.topic, [number])[number]

    def _seek(self, partitions: list[Partition]) -> None:
        """Point the consumer at each partition's next offset, if the log still has it."""
        name, numbers = self._settings.topic, [each.number for each in partitions]
        firsts = self._cluster.first_offsets(name, numbers)
        ends = self._cluster.end_offsets(name, numbers, "read_uncommitted")
        self._check_topic()
        for each in partitions:
            first = firsts[each.number]
            self._ledger.check_end(each.number, each.offset, ends[each.number])
            if each.offset < first:
                if not self._settings.accept_gap:
                    raise StateError(
                        f"offsets {each.offset} to {first - 1} of partition {each.number} of {name!r} "
                        "expired before they were counted; pass --accept-gap to go on without them, or to "
                        f"start afresh, {self._ledger.store.afresh}"
                    )
                log.warning("%s", each.accept_gap(first))
            self._consumer.seek(self._place(each.number), each.offset)

    # The consumer

    def _open(self) -> None:
        session = int(self._settings.session_timeout * 1000)
        self._consumer = self._cluster.consumer(
            group_id=self._settings.group,
            isolation_level="read_committed",
            auto_offset_reset="none",  # the other choices pass over expired records in silence
            session_timeout_ms=session,
            heartbeat_interval_ms=min(1000, session // 5),
            fetch_max_wait_ms=200,
        )
        if self._settings.state is None:
            self._joining = True
            self._health.trouble("join", "the group has been rebalancing")
            self._consumer.subscribe([self._settings.topic], listener=self)
            # A leader that has not yet seen the topic's partitions assigns none, and must rebalance again.
            self._consumer.bootstrap(timeout_ms=10_000, refresh=True)

    def _reopen_if_stalled(self) -> None:
        """A new consumer is the one cure for whatever state the old one has got itself into."""
        patience = self._settings.stuck_after / 2
        stalled = [number for number, age in self._health.stalls().items() if age > patience]
        if stalled and time.monotonic() > self._restored_at + patience:
            log.warning("partition %d has records waiting and does not move, so reconnecting", stalled[0])
            self._checkpoint()
            self._close()

    def _close(self) -> None:
        consumer, self._consumer = self._consumer, None
        self._ledger.owned, self._granted = {}, set()  # closing revokes, which must now save nothing
        if consumer is not None:
            with contextlib.suppress(errors.KafkaError):
                consumer.close(timeout_ms=3000)

    def _place(self, number: int) -> TopicPartition:
        return TopicPartition(self._settings.topic, number)
