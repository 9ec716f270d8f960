"""Checkpoints in a compacted topic, which all members of a group write and read.

A checkpoint is cut into chunks with the keys `TOPIC/PARTITION/OFFSET/DIGEST/INDEX/COUNT`.
Three rules make the order of writes irrelevant, so that no writer needs to be fenced:

1. No key is ever used for other bytes. A late write cannot overwrite, or be mixed into, another.
2. Readers take the complete checkpoint with the highest offset, not the last one.
3. A writer deletes only checkpoints with a lower offset than one it has finished writing.

The furthest checkpoint therefore always survives compaction, and all others are cleared away in
time, half-written ones included.
"""

from __future__ import annotations

import hashlib
import re
import threading
import time
from collections.abc import Iterator
from typing import NamedTuple

from kafka import TopicPartition, errors

from iboss_stream._errors import StateError
from iboss_stream.kafka._checkpoint import Checkpoint, read_checkpoints
from iboss_stream.kafka._cluster import Cluster, abandon

CHUNK_BYTES = 2**19
CONFIGS = {
    "cleanup.policy": "compact",
    "max.message.bytes": str(2**20),
    # Kafka never compacts the open segment, and by default leaves it open for a week or 1 GiB.
    "segment.bytes": str(2**26),
    "segment.ms": "600000",
    "min.compaction.lag.ms": "60000",
    "min.cleanable.dirty.ratio": "0.1",
    "delete.retention.ms": "3600000",
}
_PATIENCE = 30.0
_KEY = re.compile(rb"([\w.-]+)/(\d+)/(\d+)/([0-9a-f]{32})/(\d+)/(\d+)")


class _Name(NamedTuple):
    partition: int
    offset: int
    digest: bytes
    chunks: int


def to_chunks(checkpoint: Checkpoint) -> Iterator[tuple[bytes, bytes]]:
    """The keys and values of a checkpoint's messages."""
    data = checkpoint.to_bytes()
    stem = f"{checkpoint.topic}/{checkpoint.partition}/{checkpoint.offset}/{_digest(data).decode()}"
    starts = range(0, len(data), CHUNK_BYTES)
    for index, start in enumerate(starts):
        yield f"{stem}/{index}/{len(starts)}".encode(), data[start : start + CHUNK_BYTES]


def _digest(data: bytes) -> bytes:
    return hashlib.sha256(data).hexdigest()[:32].encode()


class Assembler:
    """Puts the messages of a state topic back together, in whatever order they come."""

    def __init__(self, topic: str, where: str) -> None:
        self._topic = topic.encode()
        self._where = where
        self._keys: dict[bytes, _Name] = {}
        self._pieces: dict[_Name, dict[int, bytes]] = {}
        self.latest: dict[int, Checkpoint] = {}

    def take(self, key: bytes | None, value: bytes | None) -> None:
        match = _KEY.fullmatch(key or b"")
        if not key or not match or match[1] != self._topic:
            return
        name = _Name(int(match[2]), int(match[3]), match[4], int(match[6]))
        if value is None:
            self._keys.pop(key, None)
            self._pieces.pop(name, None)
            return
        self._keys[key] = name
        if self._is_further(name):
            pieces = self._pieces.setdefault(name, {})
            pieces[int(match[5])] = value
            if len(pieces) == name.chunks:
                self._finish(name, b"".join(pieces[index] for index in sorted(pieces)))

    def obsolete(self, partition: int, offset: int) -> list[bytes]:
        """The keys that a complete checkpoint at this offset makes useless."""
        return [
            key for key, name in self._keys.items() if name.partition == partition and name.offset < offset
        ]

    def _is_further(self, name: _Name) -> bool:
        return name.partition not in self.latest or name.offset > self.latest[name.partition].offset

    def _finish(self, name: _Name, data: bytes) -> None:
        del self._pieces[name]
        if _digest(data) == name.digest:
            (checkpoint,) = read_checkpoints(data, self._where)
            self.latest = self.latest | {name.partition: checkpoint}
            self._pieces = {other: kept for other, kept in self._pieces.items() if self._is_further(other)}


class StateTopic:
    afresh = "use another --group (and another --state-topic, if you named one)"

    def __init__(self, cluster: Cluster, name: str, topic: str) -> None:
        self.where = f"the state topic {name!r}"
        self._cluster = cluster
        self._topic = topic
        self._place = TopicPartition(name, 0)
        self._id = self._ensure(known=None)
        self._assembler = Assembler(topic, self.where)
        self._reading = threading.Lock()  # the consumer
        self._changing = threading.Lock()  # the assembler
        self._position = 0
        # Messages may be repeated here, so the producer needs no sequence numbers that could go wrong.
        self._producer = cluster.producer(
            enable_idempotence=False, request_timeout_ms=20_000, delivery_timeout_ms=int(_PATIENCE * 1000)
        )
        self._consumer = cluster.consumer(auto_offset_reset="earliest", fetch_max_wait_ms=100)
        self._consumer.assign([self._place])

    @property
    def latest(self) -> dict[int, Checkpoint]:
        return self._assembler.latest

    def refresh(self) -> None:
        with self._reading:
            if (found := self._ensure(known=self._id)) != self._id:
                # Deleted under us. Forgetting what it held makes each owner write its partitions again.
                self._id, self._position = found, 0
                self._assembler = Assembler(self._topic, self.where)
                self._consumer.seek(self._place, 0)
            # During a long read, a checkpoint ahead of us may be compacted away for one past the end.
            for _ in range(3):
                end = self._cluster.end_offsets(self._place.topic, [0], "read_uncommitted")[0]
                if self._position >= end:
                    break
                self._read_to(end)

    def _read_to(self, end: int) -> None:
        """Go by the position: the last offsets may be transaction markers, or compacted away."""
        moved = time.monotonic()
        while self._position < end:
            records = self._consumer.poll(timeout_ms=100).get(self._place, ())
            with self._changing:
                for record in records:
                    self._assembler.take(record.key, record.value)
            position = self._consumer.position(self._place, timeout_ms=1000)
            if position is not None and position != self._position:
                self._position, moved = position, time.monotonic()
            elif time.monotonic() > moved + _PATIENCE:
                raise errors.KafkaTimeoutError(f"no answer while reading {self.where}")

    def write(self, checkpoints: list[Checkpoint]) -> None:
        for checkpoint in checkpoints:
            chunks = list(to_chunks(checkpoint))
            self._send(chunks)
            with self._changing:
                for key, value in chunks:
                    self._assembler.take(key, value)
                obsolete = self._assembler.obsolete(checkpoint.partition, checkpoint.offset)
            self._send([(key, None) for key in obsolete])
            with self._changing:
                for key in obsolete:
                    self._assembler.take(key, None)

    def close(self) -> None:
        abandon(self._producer)
        self._consumer.close(timeout_ms=1000)

    def _send(self, messages: list[tuple[bytes, bytes]] | list[tuple[bytes, None]]) -> None:
        sent = [self._producer.send(self._place.topic, value, key, partition=0) for key, value in messages]
        for each in sent:
            each.get(timeout=_PATIENCE)

    def _ensure(self, known: str | None) -> str:
        name = self._place.topic
        found = self._cluster.ensure(name, configs=CONFIGS)
        if found.id != known and (policy := self._cluster.cleanup_policy(name)) not in (None, "compact"):
            raise StateError(
                f"{self.where} has cleanup.policy={policy}, so Kafka would delete checkpoints; "
                "set it to compact, or name a topic that does not exist yet with --state-topic"
            )
        return found.id
