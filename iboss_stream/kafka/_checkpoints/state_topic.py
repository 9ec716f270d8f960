"""Checkpoints in a compacted topic, which all members of a group write and read. `chunks` has its format."""

from __future__ import annotations

import threading
from collections.abc import Iterable, Mapping, Sequence

from kafka import errors

from iboss_stream._daemon_options import REPLICAS
from iboss_stream._errors import ClusterError, StateError, option
from iboss_stream.kafka._checkpoints.chunks import ChunkAssembler, mark_key, to_chunks
from iboss_stream.kafka._checkpoints.frames import Checkpoint, GroupMark
from iboss_stream.kafka._client.cluster import Cluster, Topic
from iboss_stream.kafka._client.failures import TopicRefusedError
from iboss_stream.kafka._client.topic_reader import TopicReader
from iboss_stream.kafka._log import log

NEEDED_SETTINGS = {"cleanup.policy": "compact"}
OPTIONAL_SETTINGS = {
    "max.message.bytes": str(2**20),
    # Kafka never compacts the open segment, and by default leaves it open for a week or 1 GiB.
    "segment.bytes": str(2**26),
    "segment.ms": "600000",
    "min.compaction.lag.ms": "60000",
    "min.cleanable.dirty.ratio": "0.1",
    "delete.retention.ms": "3600000",
}
_TIMEOUT_SECONDS = 30.0


class StateTopic:
    """The first `refresh` creates the topic, if need be, with the given settings over our own."""

    def __init__(
        self, cluster: Cluster, name: str, source: Topic, settings: Mapping[str, str] | None = None
    ) -> None:
        self.where = f"the state topic {name!r}"
        self.afresh = f"use another {option('group')} (and another {option('state_topic')}, if you named one)"
        self._cluster = cluster
        self._name = name
        self._source = source
        self._settings = settings or {}
        self._assembler = ChunkAssembler(source.name, self.where)
        self._reading = threading.Lock()  # guards the reader
        self._changing = threading.Lock()  # guards the assembler
        self._producer = cluster.producer(
            enable_idempotence=False,  # messages may be repeated here, so no sequence numbers can go wrong
            request_timeout_ms=20_000,
            delivery_timeout_ms=int(_TIMEOUT_SECONDS * 1000),
            max_block_ms=int(_TIMEOUT_SECONDS * 1000),
            batch_size=1024,  # the size limit is for a whole batch, and should only ever meet one chunk
        )
        self._reader = TopicReader(cluster, name)

    @property
    def latest(self) -> dict[int, Checkpoint]:
        return self._assembler.latest

    @property
    def marks(self) -> dict[str, GroupMark]:
        return self._assembler.marks

    def refresh(self) -> None:
        """Take in what other members have written, and forget what the topic has lost."""
        with self._reading:
            topic = self._ensure()
            first = self._cluster.first_offsets(topic, [0])[0]
            # During a long read, a checkpoint ahead of us may be compacted away for one past the end.
            for _ in range(3):
                end = self._cluster.end_offsets(topic, [0], committed=False)[0]
                if self._reader.is_lost(topic, {0: end}):
                    # Deleted or cut back. Forgetting what it held makes each owner write it again.
                    self._assembler = ChunkAssembler(self._source.name, self.where)
                    self._reader.restart(topic, {0: first})
                self._pass_over_own_chunks(topic, end)
                if self._reader.positions[0] >= end:
                    break
                for record in self._reader.read_to({0: end}):
                    with self._changing:
                        self._assembler.add(record.key, record.value, record.offset)
            with self._changing:
                self._assembler.forget_before(first)

    def write(self, checkpoints: list[Checkpoint]) -> None:
        self._send((chunk for each in checkpoints for chunk in to_chunks(each)), checkpoints)
        with self._changing:
            obsolete = self._assembler.obsolete({each.partition: each.offset for each in checkpoints})
        self._send([(key, None) for key in obsolete])

    def write_mark(self, mark: GroupMark) -> None:
        """Afterwards, `marks` holds it or the one that stands in its place."""
        self._deliver([(mark_key(mark), mark.to_bytes())])
        self.refresh()

    def _pass_over_own_chunks(self, topic: Topic, end: int) -> None:
        """They were added when they were acknowledged, and to fetch them back costs as much as writing."""
        with self._changing:
            unseen = min(self._assembler.first_unseen(self._reader.positions[0]), end)
        if unseen > self._reader.positions[0]:
            self._reader.restart(topic, {0: unseen})

    def _send(self, messages: Iterable[tuple[bytes, bytes | None]], whole: Sequence[Checkpoint] = ()) -> None:
        """`whole` has the checkpoints of which these are all the chunks."""
        assembler = self._assembler  # if it is replaced meanwhile, these may have gone to a deleted topic
        delivered = self._deliver(messages)
        with self._changing:
            for each in whole:
                assembler.add_whole(each)
            for key, value, at in delivered:
                assembler.add(key, value, at)

    def _deliver(
        self, messages: Iterable[tuple[bytes, bytes | None]]
    ) -> list[tuple[bytes, bytes | None, int]]:
        """Each with its offset. The first are on their way while the later ones are being made."""
        sent = []
        largest = 0
        try:
            for key, value in messages:
                largest = max(largest, len(value or b""))
                sent.append((key, value, self._producer.send(self._name, value, key, partition=0)))
            return [(key, value, each.get(timeout=_TIMEOUT_SECONDS).offset) for key, value, each in sent]
        except (errors.MessageSizeTooLargeError, errors.RecordListTooLargeError) as error:
            limit = self._cluster.settings(self._name).get("max.message.bytes")
            from_limit = f" from {limit}" if limit else ""
            raise ClusterError(
                f"{self.where} refuses a checkpoint of {largest:,} bytes, so nothing more can be saved; "
                f"raise its max.message.bytes{from_limit} to {OPTIONAL_SETTINGS['max.message.bytes']}"
            ) from error

    def _ensure(self) -> Topic:
        if topic := self._cluster.find(self._name):
            if topic.id != self._reader.topic_id:
                self._inspect(topic)
            return topic
        optional = self._source.replication() | OPTIONAL_SETTINGS
        if REPLICAS in self._settings:
            optional.pop("min.insync.replicas", None)  # it was meant for another number of replicas
        try:
            return self._cluster.create(self._name, 1, {**NEEDED_SETTINGS, **self._settings}, optional)
        except TopicRefusedError as error:
            raise ClusterError(
                f"{error}, give settings that the cluster allows with {option('state_topic_config')}, or "
                f"keep checkpoints in a file with {option('state')}"
            ) from None

    def _inspect(self, topic: Topic) -> None:
        """Refuse, or warn of, a topic that somebody else made and that may lose checkpoints."""
        policy = (self._cluster.settings(self._name) or self._settings).get("cleanup.policy")
        if policy is None:
            doubt = (
                f"cannot check that {self.where} has cleanup.policy=compact, without which Kafka deletes "
                "checkpoints; grant this account DescribeConfigs on it, or vouch for it by giving that "
                f"setting with {option('state_topic_config')}"
            )
            # An empty topic is a new job's, or has lost its checkpoints. Any other job may go on.
            if self._cluster.first_offsets(topic, [0]) == self._cluster.end_offsets(topic, [0]):
                raise StateError(doubt)
            log.warning("%s", doubt)
        elif policy != "compact":
            raise StateError(
                f"{self.where} has cleanup.policy={policy}, so Kafka would delete checkpoints; "
                f"set it to compact, or name a topic that does not exist yet with {option('state_topic')}"
            )
        if topic.replicas < self._source.replicas and REPLICAS not in self._settings:
            log.warning(
                "%s has a replication factor of %d and the input has %d; reassign it to more brokers",
                self.where,
                topic.replicas,
                self._source.replicas,
            )
