"""Message formats 0 and 1, from before Kafka 0.11, which kafka-python reads for us."""

from __future__ import annotations

from itertools import pairwise

from kafka.record import MemoryRecords

from iboss_stream.kafka._messages.table import Message


class OldFormatError(Exception):
    """Says what is wrong with an entry."""


def read_old_format(entry: bytes, previous_offset: int) -> list[Message]:
    """One entry of the log: a message, or several that are compressed together."""
    try:
        batch = MemoryRecords(entry).next_batch()
        records = list(batch) if batch.validate_crc() else None
        intact = records is not None and all(each.validate_crc() for each in records)
    except Exception as error:  # the library and its codecs meet damage with errors of every kind
        raise OldFormatError(f"it is malformed ({error!r:.100})") from None
    if records is None or not intact:
        raise OldFormatError("its checksum is wrong")
    # The entry's own offset is that of its last message.
    offsets = [previous_offset, *(each.offset for each in records), int.from_bytes(entry[:8]) + 1]
    if any(earlier >= later for earlier, later in pairwise(offsets)):
        raise OldFormatError("its offsets are out of order")
    return [
        Message(each.offset, each.value, each.key, -1 if each.timestamp is None else each.timestamp)
        for each in records
    ]
