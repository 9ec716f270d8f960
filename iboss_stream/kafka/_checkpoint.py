"""A partition's selector and its next offset, as one unit of bytes.

Format 1, little-endian:

    8 bytes   magic, b"IBOSSCKP"
    uint32    format version
    uint32    length of the header
    uint64    length of the selector
    header    UTF-8 JSON: topic, topic_id, partition, first, offset, gaps
    selector  `Selector.to_bytes()`
    uint32    CRC-32 of all the above

A state file is such checkpoints end to end, one for each partition.
"""

from __future__ import annotations

import json
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

from iboss_stream import Selector
from iboss_stream._errors import StateError

MAGIC = b"IBOSSCKP"
VERSION = 1
_PREFIX = struct.Struct("<8sIIQ")
_CRC = struct.Struct("<I")


@dataclass(frozen=True)
class Checkpoint:
    """The state after exactly the committed records in [first, offset), less the gaps."""

    topic: str
    topic_id: str
    partition: int
    first: int
    offset: int
    gaps: tuple[tuple[int, int], ...]
    """Ranges [start, stop) that expired unread."""
    state: bytes = field(repr=False)

    @cached_property
    def selector(self) -> Selector:
        """Shared, so for reading only."""
        return Selector.from_bytes(self.state)

    def to_bytes(self) -> bytes:
        names = ("topic", "topic_id", "partition", "first", "offset", "gaps")
        header = json.dumps({name: getattr(self, name) for name in names}).encode()
        body = _PREFIX.pack(MAGIC, VERSION, len(header), len(self.state)) + header + self.state
        return body + _CRC.pack(zlib.crc32(body))


def read_checkpoints(data: bytes, where: str) -> Iterator[Checkpoint]:
    rest = memoryview(data)
    while rest:
        if rest[: len(MAGIC)] != MAGIC or len(rest) < _PREFIX.size:
            raise StateError(f"{where} does not hold checkpoints of `iboss-stream consume`")
        _, version, header_size, state_size = _PREFIX.unpack_from(rest)
        if version > VERSION:
            raise StateError(
                f"{where} has checkpoint format {version}, and this iboss-stream reads up to {VERSION}; "
                "upgrade it"
            )
        middle = _PREFIX.size + header_size
        end = middle + state_size
        if rest[end : end + _CRC.size] != _CRC.pack(zlib.crc32(rest[:end])):
            raise StateError(f"{where} is damaged or cut short; restore a copy, or remove it to start afresh")
        header = json.loads(bytes(rest[_PREFIX.size : middle]))
        header["gaps"] = tuple(map(tuple, header["gaps"]))
        yield Checkpoint(**header, state=bytes(rest[middle:end]))
        rest = rest[end + _CRC.size :]


class Store(Protocol):
    """Where checkpoints are kept."""

    where: str
    afresh: str
    """What a user does to start again without these checkpoints."""

    @property
    def latest(self) -> dict[int, Checkpoint]:
        """The furthest checkpoint of each partition. The dict is replaced, never changed."""

    def refresh(self) -> None:
        """Take in what other members have written."""

    def write(self, checkpoints: list[Checkpoint]) -> None:
        """Return once they are durable."""

    def close(self) -> None: ...
