"""Splitting: the bytes that a fetch brought become a table of the committed messages."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from crc32c import crc32c

from iboss_stream.kafka._client import batch_kernels as kernels
from iboss_stream.kafka._client.batch_kernels import (
    BATCH,
    CODEC,
    CONTROL,
    FORMAT,
    HEADER_BYTES,
    TRANSACTIONAL,
)
from iboss_stream.kafka._client.compression import Unpacker, UnpackError
from iboss_stream.kafka._client.old_formats import OldFormatError, read_old_format
from iboss_stream.kafka._messages.buffers import ByteStrings
from iboss_stream.kafka._messages.table import Headers, Message, Messages

_ABORT = b"\0\0"  # the type in a marker's key, after two bytes of version
_MALFORMED = "its records do not fit their lengths and offsets"


class LastRecord(NamedTuple):
    """The last record counted. A log that has it under this leader epoch has all that came before it."""

    offset: int
    epoch: int


class Damage(NamedTuple):
    """A batch that cannot be read."""

    reason: str
    next_offset: int
    """Where to try next. It errs on the early side, so that no readable record is passed over."""


class LogSlice(NamedTuple):
    """All that counts in a partition from `first_offset` up to `next_offset`. That may be no message."""

    first_offset: int
    next_offset: int
    messages: Messages
    epochs: np.ndarray
    """The leader epoch of each message. Negative if it is not known."""
    damage: Damage | None = None
    """What stands at `next_offset`, if that cannot be read."""
    has_holes: bool = False
    """Whether the fetch lacked records between its offsets, which only compaction brings about."""

    def position(self, index: int) -> LastRecord:
        return LastRecord(int(self.messages.offsets[index]), int(self.epochs[index]))

    def since(self, offset: int) -> LogSlice:
        rows = slice(self.messages.index_of(offset), None)
        return self._replace(first_offset=offset, messages=self.messages[rows], epochs=self.epochs[rows])

    def head(self, count: int) -> LogSlice:
        """The first `count` messages."""
        if count >= len(self.messages):
            return self
        next_offset = int(self.messages.offsets[count - 1]) + 1
        messages = self.messages[:count]
        return self._replace(
            next_offset=next_offset, messages=messages, epochs=self.epochs[:count], damage=None
        )


class Splitter:
    """Reads one partition's share of a fetch, slice by slice, as far as the first damaged batch.

    Parameters
    ----------
    data
        Record batches. The first may start before `offset`, and the last may be cut short.
    offset
        The offset that was asked for.
    aborted
        The first offset and the producer of each aborted transaction that reaches into `data`.
    """

    def __init__(
        self, partition: int, data: bytes, offset: int, aborted: Iterable[tuple[int, int]], unpacker: Unpacker
    ) -> None:
        self.offset = offset
        """Where the next slice starts."""
        self.epoch = -1
        """The leader epoch of the record before `offset`, once there has been a slice."""
        self._partition = partition
        self._data = data
        self._unpacker = unpacker
        self._damage: Damage | None = None
        self._rest: LogSlice | None = None  # split already, but not yet taken
        self._rest_epoch = -1

        # The batches that are still to be split, and whether each holds committed messages.
        self._batches = _index(data)
        self._committed = np.empty(0, np.bool_)
        self._check_headers()
        if aborted := sorted(aborted, reverse=True):
            self._leave_out_aborted(aborted)

    @property
    def exhausted(self) -> bool:
        return self._rest is None and self._damage is None and not len(self._batches)

    def take(self, count: int) -> LogSlice:
        """The next slice, of at most `count` messages."""
        rest = self._rest or self._split_some()
        taken = rest.head(count)
        if taken is rest:
            self._rest = None
            self.epoch = self._rest_epoch
        else:
            self._rest = rest.since(taken.next_offset)
            self.epoch = taken.position(-1).epoch
        self.offset = taken.next_offset
        return taken

    def give_up(self, reason: str) -> None:
        """For a fetch that brought no batch at all because of damage. Its extent is not known."""
        self._damage = Damage(reason, self.offset + 1)

    # The headers

    def _check_headers(self) -> None:
        batches = self._batches
        view = memoryview(self._data)
        spans = map(slice, (batches["start"] + kernels.CHECKED_FROM).tolist(), batches["end"].tolist())
        checksums = np.fromiter(map(crc32c, map(view.__getitem__, spans)), np.int64, len(batches))
        unsound = np.where(
            batches["format"] == FORMAT,
            checksums != batches["crc"],
            (batches["format"] < 0) | (batches["format"] > FORMAT),
        )
        # With a damaged header, a batch that we have given up can seem to the broker to reach further.
        while len(batches) > 1 and unsound[0] and batches["base_offset"][1] <= self.offset:
            batches = batches[1:]
            unsound = unsound[1:]
        self._batches = batches
        self._committed = batches["attributes"] & CONTROL == 0

        if (damaged := unsound | _out_of_order(batches, self.offset)).any():
            index = int(damaged.argmax())
            self._stop_at(
                index, "its checksum is wrong" if unsound[index] else "its offsets are out of order"
            )

    def _stop_at(self, index: int, reason: str) -> None:
        """Drop a damaged batch, and all after it. Its own header is believed no further than need be."""
        batches = self._batches
        start = max(self.offset, int(batches["next_offset"][index - 1])) if index else self.offset
        if index + 1 < len(batches) and batches["format"][index + 1] == FORMAT:
            next_offset = int(batches["base_offset"][index + 1])
        else:
            next_offset = min(int(batches["next_offset"][index]), start + int(batches["count"][index]))
        self._damage = Damage(reason, max(next_offset, start + 1))
        self._batches = batches[:index]
        self._committed = self._committed[:index]

    def _leave_out_aborted(self, aborted: list[tuple[int, int]]) -> None:
        """An aborted transaction is all that its producer wrote from its first offset to an abort marker."""
        batches = self._batches
        rows = np.flatnonzero(batches["attributes"] & TRANSACTIONAL)
        columns = (batches[name][rows].tolist() for name in ("next_offset", "producer", "attributes"))
        aborting = set()
        for row, next_offset, producer, attributes in zip(rows.tolist(), *columns, strict=True):
            while aborted and aborted[-1][0] < next_offset:
                aborting.add(aborted.pop()[1])
            if producer not in aborting:
                continue
            self._committed[row] = False
            if attributes & CONTROL:
                marker, whole = self._split_marker(batches[row : row + 1])
                if not whole:
                    return self._stop_at(row, _MALFORMED)
                # The log cleaner may have left the batch without its marker.
                if any(key[2:4] == _ABORT for key in marker.keys):
                    aborting.remove(producer)

    # The records

    def _split_some(self) -> LogSlice:
        """The next batches of one format: all of them, or as many as the unpacker has room for."""
        messages = Messages.of([], self._partition)
        done = 0
        if len(self._batches):
            is_old = self._batches["format"] != FORMAT
            alike = len(is_old) if is_old.all() or not is_old.any() else int((is_old != is_old[0]).argmax())
            messages, done = self._split_old(alike) if is_old[0] else self._split_current(alike)
        batches = self._batches[:done]
        self._batches = self._batches[done:]
        self._committed = self._committed[done:]

        next_offset = self.offset
        has_holes = False
        if done:
            next_offset = max(next_offset, int(batches["next_offset"][-1]))
            self._rest_epoch = int(batches["epoch"][-1])
            span = next_offset - min(self.offset, batches["base_offset"][0])
            has_holes = batches["format"][0] == FORMAT and batches["count"].sum() < span
        # The batches are far fewer than the messages, so it is their ends that are looked up.
        counts = np.diff(np.searchsorted(messages.offsets, batches["next_offset"]), prepend=0)
        epochs = np.repeat(batches["epoch"], counts)
        damage = None
        if not len(self._batches):
            damage = self._damage
            self._damage = None
        return LogSlice(self.offset, next_offset, messages, epochs, damage, has_holes).since(self.offset)

    def _split_current(self, count: int) -> tuple[Messages, int]:
        """The messages of up to `count` batches, and the number of batches that this has dealt with."""
        rows = np.flatnonzero(self._committed[:count])
        batches = self._batches[rows]
        try:
            data, starts, ends = self._unpack(batches)
        except UnpackError as error:
            limit = f"{self._unpacker.limit:,} bytes, the client option receive_message_max_bytes"
            self._stop_at(rows[0], f"it cannot be unpacked, or not within {limit} ({error})")
            return Messages.of([], self._partition), rows[0]
        messages, whole = _split_records(self._partition, data, batches[: len(starts)], starts, ends)
        if whole < len(starts):
            self._stop_at(rows[whole], _MALFORMED)
        return messages, rows[whole] if whole < len(rows) else count

    def _split_marker(self, marker: np.ndarray) -> tuple[Messages, int]:
        """Brokers never compress a marker."""
        starts = marker["start"] + HEADER_BYTES
        return _split_records(self._partition, self._data, marker, starts, marker["end"].copy())

    def _unpack(self, batches: np.ndarray) -> tuple[bytes, np.ndarray, np.ndarray]:
        """The records of the first batch and perhaps of more, with where each batch's start and end."""
        starts = batches["start"] + HEADER_BYTES
        codecs = batches["attributes"] & CODEC
        if not codecs.any():
            return self._data, starts, batches["end"].copy()
        view = memoryview(self._data)
        buffer = self._unpacker.buffer
        edges = [0]
        for codec, start, end in zip(codecs.tolist(), starts.tolist(), batches["end"].tolist(), strict=True):
            try:
                edges.append(edges[-1] + self._unpacker.unpack(codec, view[start:end], buffer[edges[-1] :]))
            except UnpackError:
                if len(edges) > 1:
                    break  # it will be the first of the next slice
                data = self._unpacker.unpack_large(codec, view[start:end])
                return data, np.array([0]), np.array([len(data)])
            if len(buffer) - edges[-1] < edges[-1] - edges[-2]:
                break  # another of that size would be unpacked in vain
        return buffer[: edges[-1]].tobytes(), np.array(edges[:-1]), np.array(edges[1:])

    def _split_old(self, count: int) -> tuple[Messages, int]:
        found: list[Message] = []
        size = 0
        for index, (start, end) in enumerate(self._batches[["start", "end"]][:count].tolist()):
            if size > len(self._unpacker.buffer):
                return Messages.of(found, self._partition), index
            try:
                more = read_old_format(self._data[start:end], found[-1].offset if found else -1)
            except OldFormatError as error:
                self._stop_at(index, str(error))
                return Messages.of(found, self._partition), index
            found += more
            size += sum(len(each.value or b"") for each in more)
        return Messages.of(found, self._partition), count


def compile_splitter() -> None:
    """Have the kernels compiled, or loaded from their cache, before they are needed."""
    nowhere = np.empty(0, np.int64)
    _split_records(0, b"", _index(b""), nowhere, nowhere)


def _index(data: bytes) -> np.ndarray:
    """The headers of the whole batches."""
    room = 256
    while True:
        batches = np.zeros(room, BATCH)
        count = kernels.index_batches(np.frombuffer(data, np.uint8), batches)
        if count < room:
            return batches[:count]
        # Guess that the other batches are about as long as these.
        room = max(2 * room, int(1.25 * room * len(data) / batches["end"][-1]))


def _out_of_order(batches: np.ndarray, offset: int) -> np.ndarray:
    """Which batches have offsets that cannot be right. The checksum does not cover the base offset."""
    bases = batches["base_offset"]
    nexts = batches["next_offset"]
    wrong = nexts <= bases
    if (overlaps := bases[1:] < nexts[:-1]).any():
        # Of two that overlap, the first has jumped ahead if it would fit in the hole before the second.
        hole = bases[1:] - np.append(offset, nexts[:-2])
        has_jumped = nexts[:-1] - bases[:-1] <= hole
        wrong[:-1] |= overlaps & has_jumped
        wrong[1:] |= overlaps & ~has_jumped
    return wrong


def _split_records(
    partition: int, data: bytes, batches: np.ndarray, starts: np.ndarray, ends: np.ndarray
) -> tuple[Messages, int]:
    """The messages of the batches before the first that is malformed, and the number of those batches."""
    impossible = (batches["count"] < 0) | (batches["count"] > (ends - starts) // kernels.MIN_RECORD_BYTES)
    if impossible.any():  # found before any memory is set aside for so many records
        batches = batches[: impossible.argmax()]
    array = np.frombuffer(data, np.uint8)
    size = batches["count"].sum()
    offsets, timestamps = np.empty((2, size), np.int64)
    keys, values, headers = np.empty((3, 2, size), np.int64)
    whole = kernels.split_records(array, batches, starts, ends, offsets, timestamps, keys, values, headers)

    good = slice(batches["count"][:whole].sum())
    header_starts, header_counts = headers[:, good]
    names, contents = np.empty((2, 2, header_counts.sum()), np.int64)
    kernels.split_headers(array, header_starts, header_counts, names, contents)
    owners = np.repeat(offsets[good], header_counts) if names.size else offsets[:0]
    messages = Messages(
        partition,
        offsets[good],
        ByteStrings(data, *values[:, good]),
        ByteStrings(data, *keys[:, good]),
        timestamps[good],
        Headers(owners, ByteStrings(data, *names), ByteStrings(data, *contents)),
    )
    return messages, whole
