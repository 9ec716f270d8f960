"""Messages as a table, and the columns that a model can take from it besides the fields of the values."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from iboss_stream._batches.column import Labels, NumberColumn
from iboss_stream._batches.spelling import read_written
from iboss_stream.kafka._messages.buffers import NULL_LENGTH, ByteStrings

KEY = "_key"
TIMESTAMP = "_timestamp"
PARTITION = "_partition"
HEADER_PREFIX = "_headers."
_CONTROL_CHARACTER = re.compile(rb"[\x00-\x1f\x7f]")


def is_metadata(name: str) -> bool:
    """Whether the message itself has a column of this name, for a value that has no such field."""
    return name in (KEY, TIMESTAMP, PARTITION) or name.startswith(HEADER_PREFIX)


class Message(NamedTuple):
    offset: int
    value: bytes | None
    key: bytes | None = None
    timestamp: int = -1
    """In milliseconds since 1970. Negative if it has none."""
    headers: Sequence[tuple[bytes, bytes | None]] = ()


def metadata_names(message: Message) -> list[str]:
    """The columns for which `is_metadata` holds, and for which this message has a cell."""
    headers = [HEADER_PREFIX + name.decode(errors="replace") for name, _ in message.headers]
    return [TIMESTAMP, PARTITION, *([] if message.key is None else [KEY]), *headers]


class Headers(NamedTuple):
    """The headers of many messages, in order."""

    offsets: np.ndarray
    """Of the message that each belongs to."""
    names: ByteStrings
    values: ByteStrings


@dataclass(frozen=True)
class Messages:
    """Messages of one partition, in the order of their offsets. The fields are those of `Message`."""

    partition: int
    offsets: np.ndarray
    values: ByteStrings
    keys: ByteStrings
    timestamps: np.ndarray
    headers: Headers
    """May also hold those of other offsets, so that a choice of rows need not touch it."""

    @classmethod
    def of(cls, messages: Sequence[Message], partition: int = 0) -> Messages:
        headers = [(each.offset, *header) for each in messages for header in each.headers]
        return cls(
            partition,
            np.array([each.offset for each in messages], np.int64),
            ByteStrings.of(each.value for each in messages),
            ByteStrings.of(each.key for each in messages),
            np.array([each.timestamp for each in messages], np.int64),
            Headers(
                np.array([offset for offset, _, _ in headers], np.int64),
                ByteStrings.of(name for _, name, _ in headers),
                ByteStrings.of(value for _, _, value in headers),
            ),
        )

    def __len__(self) -> int:
        return len(self.offsets)

    def __getitem__(self, rows: slice | np.ndarray) -> Messages:
        return Messages(
            self.partition,
            self.offsets[rows],
            self.values[rows],
            self.keys[rows],
            self.timestamps[rows],
            self.headers,
        )

    def index_of(self, offset: int) -> int:
        """Of the first message at this offset or later."""
        return int(np.searchsorted(self.offsets, offset))

    def message(self, offset: int) -> Message:
        at = self.index_of(offset)
        own = slice(*np.searchsorted(self.headers.offsets, [offset, offset + 1]))
        values = self.headers.values[own]
        headers = [(name, values.get(index)) for index, name in enumerate(self.headers.names[own])]
        return Message(offset, self.values.get(at), self.keys.get(at), int(self.timestamps[at]), headers)

    def header(self, name: str) -> ByteStrings | None:
        """Each message's last header of this name, as Kafka's own clients take it. None if none has one."""
        headers = self.headers
        if not len(headers.offsets) or not len(self):
            return None
        own = slice(*np.searchsorted(headers.offsets, [self.offsets[0], self.offsets[-1] + 1]))
        named = own.start + np.flatnonzero(headers.names[own].equal_to(name.encode(errors="surrogateescape")))
        if not len(named):
            return None
        # For each message, the last such header that does not belong to a later one.
        last = named[np.searchsorted(headers.offsets[named], self.offsets, side="right") - 1]
        found = headers.values[last]
        found.lengths[headers.offsets[last] != self.offsets] = NULL_LENGTH
        return found

    def seconds(self) -> np.ndarray:
        """The timestamps, with NaN for a message that has none."""
        return np.where(self.timestamps < 0, np.nan, self.timestamps / 1000)

    # The columns for which `is_metadata` holds

    def labels(self, name: str) -> Labels:
        if name == PARTITION:
            return Labels.encoded(np.zeros(len(self), np.int64), [self.partition])
        if name == TIMESTAMP:
            stamps, codes = np.unique(self.timestamps, return_inverse=True)
            times = [None if each < 0 else np.datetime64(each, "ms") for each in stamps.tolist()]
            return Labels.encoded(codes, times)
        strings = self.keys if name == KEY else self.header(name.removeprefix(HEADER_PREFIX))
        codes, distinct = (strings or ByteStrings.of([None] * len(self))).distinct()
        return Labels.encoded(codes, list(map(_as_text, distinct)))

    def numbers(self, name: str) -> NumberColumn:
        if name == PARTITION:
            return NumberColumn(np.full(len(self), float(self.partition)))
        if name == TIMESTAMP:
            return NumberColumn.of_seconds(self.seconds())
        return NumberColumn.of(self.cells(name), name, read_written)

    def cells(self, name: str) -> list[Any]:
        labels = self.labels(name)
        return list(map(labels.cells.__getitem__, labels.codes.tolist()))


def _as_text(string: bytes | None) -> str | None:
    """Binary data are written in hex, so that keys which differ stay apart."""
    if string is None:
        return None
    if not _CONTROL_CHARACTER.search(string.strip() or string):
        with contextlib.suppress(UnicodeDecodeError):
            return string.decode()
    return f"0x{string.hex()}"
