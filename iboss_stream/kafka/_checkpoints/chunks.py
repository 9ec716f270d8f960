"""The messages of a state topic, and how checkpoints are put together from them.

A checkpoint is cut into chunks with the keys `TOPIC/PARTITION/OFFSET/DIGEST/INDEX/COUNT`.
Three rules make the order of writes irrelevant, so that no writer needs to be fenced:

1. No key is ever used for other bytes. A late write cannot overwrite, or be mixed into, another.
2. Readers take the complete checkpoint with the highest offset, not the last one.
3. A writer deletes only checkpoints with a lower offset than one it has finished writing.

The furthest checkpoint therefore always survives compaction, and all others are cleared away in
time, half-written ones included.

A mark has the key `TOPIC/NAME`, and the last one stands. Of start marks the first stands, so each has a
key of its own, `TOPIC/start/RANDOM`, which compaction keeps in its place.
"""

from __future__ import annotations

import hashlib
import re
import uuid
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from iboss_stream.kafka._checkpoints.frames import START, Checkpoint, GroupMark, read_frames

CHUNK_BYTES = 2**19  # well within a broker's default limit for a message
_CHUNK_KEY = re.compile(rb"([\w.-]+)/(\d+)/(\d+)/([0-9a-f]{32})/(\d+)/(\d+)")
_MARK_KEY = re.compile(rb"([\w.-]+)/[a-z]+(/[0-9a-f]{32})?")


class _CheckpointId(NamedTuple):
    """What the keys of one checkpoint's chunks have in common."""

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


def mark_key(mark: GroupMark) -> bytes:
    unique = f"/{uuid.uuid4().hex}" if mark.mark == START else ""
    return f"{mark.topic}/{mark.mark}{unique}".encode()


def _digest(data: bytes) -> bytes:
    return hashlib.sha256(data).hexdigest()[:32].encode()


class ChunkAssembler:
    """Puts the messages of a state topic back together, in whatever order they come."""

    def __init__(self, topic: str, where: str) -> None:
        self._topic = topic.encode()
        self._where = where
        self._keys: dict[bytes, tuple[_CheckpointId, int]] = {}  # each with its last offset in the topic
        self._pieces: dict[_CheckpointId, dict[int, bytes]] = {}
        self.latest: dict[int, Checkpoint] = {}
        self.marks: dict[str, GroupMark] = {}
        self._marked_at: dict[str, int] = {}
        self._seen: set[int] = set()  # offsets of chunks and tombstones, until `first_unseen` is past them

    def add(self, key: bytes | None, value: bytes | None, at: int) -> None:
        """Add the message at this offset of the state topic. Those for other topics are passed over."""
        if not key or key.partition(b"/")[0] != self._topic:
            return
        if match := _CHUNK_KEY.fullmatch(key):
            name = _CheckpointId(
                partition=int(match[2]), offset=int(match[3]), digest=match[4], chunks=int(match[6])
            )
            self._add_chunk(key, name, int(match[5]), value, at)
        elif value and _MARK_KEY.fullmatch(key):
            (mark,) = read_frames(value, self._where)
            if isinstance(mark, GroupMark) and not (mark.mark == START and START in self.marks):
                self._marked_at[mark.mark] = at
                self.marks = self.marks | {mark.mark: mark}

    def add_whole(self, checkpoint: Checkpoint) -> None:
        """Add one whose chunks we have all written. They then need not be put together again."""
        latest = self.latest.get(checkpoint.partition)
        if latest is None or checkpoint.offset > latest.offset:
            self.latest = self.latest | {checkpoint.partition: checkpoint}
            self._pieces = {other: kept for other, kept in self._pieces.items() if self._is_further(other)}

    def first_unseen(self, start: int) -> int:
        """The first offset of the state topic, from `start` on, whose message has not been added."""
        self._seen = {at for at in self._seen if at >= start}
        while start in self._seen:
            start += 1
        return start

    def forget_before(self, first: int) -> None:
        """The topic now begins at this offset. Owners write again the checkpoints that it has lost."""
        self.marks = {name: each for name, each in self.marks.items() if self._marked_at[name] >= first}
        if lost := {(name.partition, name.offset) for name, at in self._keys.values() if at < first}:
            self._keys = {key: (name, at) for key, (name, at) in self._keys.items() if at >= first}
            self.latest = {n: each for n, each in self.latest.items() if (n, each.offset) not in lost}

    def obsolete(self, offsets: Mapping[int, int]) -> list[bytes]:
        """The keys that complete checkpoints at these offsets of their partitions make useless."""
        return [key for key, (name, _) in self._keys.items() if name.offset < offsets.get(name.partition, 0)]

    def _add_chunk(self, key: bytes, name: _CheckpointId, index: int, value: bytes | None, at: int) -> None:
        self._seen.add(at)
        if value is None:  # a tombstone
            self._keys.pop(key, None)
            self._pieces.pop(name, None)
            return
        # Our own writes are added when they are acknowledged, and again if they are read back.
        _, seen_at = self._keys.get(key, (name, at))
        self._keys[key] = (name, max(at, seen_at))
        if self._is_further(name):
            pieces = self._pieces.setdefault(name, {})
            pieces[index] = value
            if len(pieces) == name.chunks:
                self._finish(name, b"".join(pieces[index] for index in sorted(pieces)))

    def _is_further(self, name: _CheckpointId) -> bool:
        return name.partition not in self.latest or name.offset > self.latest[name.partition].offset

    def _finish(self, name: _CheckpointId, data: bytes) -> None:
        del self._pieces[name]
        if _digest(data) == name.digest:
            (checkpoint,) = read_frames(data, self._where)
            assert isinstance(checkpoint, Checkpoint)
            self.add_whole(checkpoint)
