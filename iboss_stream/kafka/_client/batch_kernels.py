"""Kernels that read Kafka's record batches of format 2. They trust no length and no count.

A batch is a big-endian header of 61 bytes, and then its records, which may be compressed together:

    0  base offset (8)      17  CRC-32C of the rest (4)   35  greatest timestamp (8)
    8  bytes to come (4)    21  attributes (2)            43  producer's id (8), epoch (2), sequence (4)
    12 leader epoch (4)     23  last offset delta (4)     57  number of records (4)
    16 format (1)           27  base timestamp (8)

A record is its length, a byte of attributes, the deltas of its timestamp and its offset, its key, its value,
the number of its headers, and a name and a value for each. Its numbers are zigzag varints, and its strings
follow their lengths. The older formats agree with the header only in bytes 0 to 11, and 16.
"""

from __future__ import annotations

import numpy as np

from iboss_stream._jit import inlined, kernel
from iboss_stream.kafka._messages.wire import zigzag

FORMAT = 2
HEADER_BYTES = 61
CHECKED_FROM = 21
"""The checksum covers a batch from this byte on."""
MIN_RECORD_BYTES = 7
# The bits of a batch's attributes.
CODEC, LOG_APPEND_TIME, TRANSACTIONAL, CONTROL = 0x07, 0x08, 0x10, 0x20

BATCH = np.dtype(
    [
        (name, np.int64)
        for name in (
            *("start", "end", "format", "base_offset", "next_offset", "epoch", "crc", "attributes"),
            *("base_timestamp", "greatest_timestamp", "producer", "count"),
        )
    ]
)
"""One batch's header, and where the batch lies in the fetched bytes."""
_MIN_ENTRY_BYTES = 26  # an empty message in the oldest format
_PREFIX_BYTES = 12  # the offset and the length, which the length does not count


@inlined
def _integer(data: np.ndarray, at: int, size: int) -> int:
    """Signed and big-endian."""
    value = np.int64(np.int8(data[at]))
    for byte in range(1, size):
        value = value << 8 | np.int64(data[at + byte])
    return value  # type: ignore[return-value]


@inlined
def _string(data: np.ndarray, at: int, end: int) -> tuple[int, int, int]:
    """Its start, its length (-1 for a null), and where it ends: past `end` if it does not fit."""
    length, at = zigzag(data, at, end)
    if not -1 <= length <= end - at:
        return 0, -1, end + 1
    return at, length, at + max(length, 0)


@kernel
def index_batches(data: np.ndarray, batches: np.ndarray) -> int:
    """Fill in a `BATCH` for each whole one, as far as there is room. Returns their number.

    A fetch may end in a part of a batch. An impossible length ends the index too.
    """
    at = 0
    for index in range(len(batches)):
        if at + _MIN_ENTRY_BYTES > len(data):
            return index
        end = at + _PREFIX_BYTES + _integer(data, at + 8, 4)
        version = _integer(data, at + 16, 1)
        if not at + (HEADER_BYTES if version == FORMAT else _MIN_ENTRY_BYTES) <= end <= len(data):
            return index
        batch = batches[index]
        batch["start"] = at
        batch["end"] = end
        batch["format"] = version
        batch["base_offset"] = _integer(data, at, 8)
        if version == FORMAT:
            batch["epoch"] = _integer(data, at + 12, 4)
            batch["crc"] = _integer(data, at + 17, 4) & 0xFFFFFFFF
            batch["attributes"] = _integer(data, at + 21, 2)
            batch["next_offset"] = batch["base_offset"] + _integer(data, at + 23, 4) + 1
            batch["base_timestamp"] = _integer(data, at + 27, 8)
            batch["greatest_timestamp"] = _integer(data, at + 35, 8)
            batch["producer"] = _integer(data, at + 43, 8)
            batch["count"] = _integer(data, at + 57, 4)
        else:  # the offset of such an entry is that of the last message in it
            batch["epoch"] = -1
            batch["next_offset"] = batch["base_offset"] + 1
            batch["count"] = 1
        at = end
    return len(batches)


@kernel
def split_records(
    data: np.ndarray,
    batches: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    offsets: np.ndarray,
    timestamps: np.ndarray,
    keys: np.ndarray,
    values: np.ndarray,
    headers: np.ndarray,
) -> int:
    """Locate the records of each batch, which lie unpacked in `data` from its start to its end.

    The last five arrays have a column for each record. `keys` and `values` get a start and a length, and
    `headers` a start and a count. Returns the number of batches before the first that is malformed.
    """
    row = 0
    for index in range(len(batches)):
        batch = batches[index]
        at = starts[index]
        least_offset = batch["base_offset"]
        for _ in range(batch["count"]):
            length, at = zigzag(data, at, ends[index])
            if not 0 < length <= ends[index] - at:
                return index
            end = at + length
            timestamp_delta, at = zigzag(data, at + 1, end)
            offset_delta, at = zigzag(data, at, end)
            keys[0, row], keys[1, row], at = _string(data, at, end)
            values[0, row], values[1, row], at = _string(data, at, end)
            count, at = zigzag(data, at, end)
            if not 0 <= count <= end - at:
                return index
            headers[0, row] = at
            headers[1, row] = count
            for _header in range(count):
                _start, name_length, at = _string(data, at, end)
                if name_length < 0:
                    return index
                at = _string(data, at, end)[2]

            # Compaction leaves holes among the offsets, but they still rise.
            offset = batch["base_offset"] + offset_delta
            if at != end or not least_offset <= offset < batch["next_offset"]:
                return index
            offsets[row] = offset
            least_offset = offset + 1
            if batch["attributes"] & LOG_APPEND_TIME:  # the broker sets only the header's
                timestamps[row] = batch["greatest_timestamp"]
            else:
                timestamps[row] = batch["base_timestamp"] + timestamp_delta
            row += 1
        if at != ends[index]:
            return index
    return len(batches)


@kernel
def split_headers(
    data: np.ndarray, starts: np.ndarray, counts: np.ndarray, names: np.ndarray, values: np.ndarray
) -> None:
    """The start and the length of each name and value, for records that `split_records` has passed."""
    row = 0
    for record in range(len(starts)):
        at = starts[record]
        for _ in range(counts[record]):
            names[0, row], names[1, row], at = _string(data, at, len(data))
            values[0, row], values[1, row], at = _string(data, at, len(data))
            row += 1
