"""What a daemon stores: checkpoints, each a partition's model with its next offset, and a few marks.

Both are frames. Format 4, little-endian:

    8 bytes   magic, b"IBOSSCKP"
    uint32    format version
    uint32    length of the header
    uint64    length of the model
    header    UTF-8 JSON: topic, topic_id, and then mark and content, or
              partition, first, offset, gaps, last, and any watermark, csv_fields and debezium
    model     its `to_bytes()`, compressed with Zstandard; nothing for a mark
    uint32    CRC-32 of all the above

A state file is frames end to end.
"""

from __future__ import annotations

import json
import math
import struct
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import zstandard

from iboss_stream._api.kinds import AnyModel, from_bytes
from iboss_stream._errors import StateError
from iboss_stream._migrations.checkpoints import upgraded
from iboss_stream.kafka._client.splitter import LastRecord
from iboss_stream.kafka._messages.debezium import SnapshotProgress

MAGIC = b"IBOSSCKP"
VERSION = 4
START = "start"
"""The mark that holds the offset at which each partition's counting begins. The first one written stands."""
_PREFIX = struct.Struct("<8sIIQ")
_CRC = struct.Struct("<I")


@dataclass(frozen=True)
class Checkpoint:
    """The state after exactly the committed records in [first, offset), less the gaps.

    A field that has its default is not stored.
    """

    topic: str
    topic_id: str
    partition: int
    first: int
    offset: int
    gaps: tuple[tuple[int, int], ...]
    """Ranges [start, stop) that expired or were unreadable."""
    last: LastRecord | None
    packed: bytes = field(repr=False)
    """The model, from `pack`."""
    watermark: float = -math.inf
    """As `windows.watermark`. Members follow it without opening the model."""
    csv_fields: Mapping[str, int] | None = None
    """Where in a CSV line each of the model's columns was read from."""
    debezium: SnapshotProgress | None = None

    def unpack(self) -> AnyModel:
        return from_bytes(zstandard.decompress(self.packed))

    @cached_property
    def model(self) -> AnyModel:
        """Shared, so for reading only."""
        return self.unpack()

    def to_bytes(self) -> bytes:
        stored = (each for each in fields(self) if each.name != "packed")
        header = {each.name: value for each in stored if (value := getattr(self, each.name)) != each.default}
        return _frame(header, self.packed)


@dataclass(frozen=True)
class GroupMark:
    """A small fact that holds for the whole group."""

    topic: str
    topic_id: str
    mark: str
    content: Any

    def to_bytes(self) -> bytes:
        return _frame(vars(self), b"")


def pack(model_bytes: bytes) -> bytes:
    """Compress at the fastest level, since it is done at every checkpoint."""
    return zstandard.compress(model_bytes, 1)


def _frame(content: dict[str, Any], packed: bytes) -> bytes:
    header = json.dumps(content).encode()
    head = _PREFIX.pack(MAGIC, VERSION, len(header), len(packed)) + header
    # One copy of the model, and `join` makes a large one without the GIL.
    return b"".join([head, packed, _CRC.pack(zlib.crc32(packed, zlib.crc32(head)))])


def read_frames(data: bytes, where: str) -> Iterator[Checkpoint | GroupMark]:
    rest = memoryview(data)
    while rest:
        if rest[: len(MAGIC)] != MAGIC or len(rest) < _PREFIX.size:
            raise StateError(f"{where} does not hold checkpoints of `iboss-stream consume`")
        _, version, header_size, model_size = _PREFIX.unpack_from(rest)
        if version > VERSION:
            raise StateError(
                f"{where} has checkpoint format {version}, and this iboss-stream reads up to {VERSION}; "
                "upgrade it"
            )
        model_start = _PREFIX.size + header_size
        end = model_start + model_size
        if rest[end : end + _CRC.size] != _CRC.pack(zlib.crc32(rest[:end])):
            raise StateError(f"{where} is damaged or cut short; restore a copy, or remove it to start afresh")
        header = json.loads(bytes(rest[_PREFIX.size : model_start]))
        header, packed = upgraded(version, header, bytes(rest[model_start:end]))
        if "mark" in header:
            yield GroupMark(**header)
        else:
            header["gaps"] = tuple(map(tuple, header["gaps"]))
            header["last"] = header["last"] and LastRecord(*header["last"])
            if "debezium" in header:
                header["debezium"] = SnapshotProgress(*header["debezium"])
            yield Checkpoint(**header, packed=packed)
        rest = rest[end + _CRC.size :]
