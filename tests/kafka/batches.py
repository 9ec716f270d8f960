"""Record batches as kafka-python writes and reads them, and a fuzzer for our splitter.

`python -m tests.kafka.batches [ROUNDS]` runs the fuzzer. Set NUMBA_BOUNDSCHECK=1 and a new NUMBA_CACHE_DIR.
"""

import contextlib
import random
import struct
import sys
from collections import Counter

import numba
import numpy as np
from crc32c import crc32c
from kafka.record import MemoryRecords
from kafka.record.default_records import DefaultRecordBatch, DefaultRecordBatchBuilder
from kafka.record.legacy_records import LegacyRecordBatchBuilder
from kafka.record.util import decode_varint

from iboss_stream.kafka._client import batch_kernels as _batch_kernels
from iboss_stream.kafka._client.compression import Unpacker
from iboss_stream.kafka._client.splitter import Splitter

CODECS = {None: 0, "gzip": 1, "snappy": 2, "lz4": 3, "zstd": 4}


def batch(first, values, codec=None, producer=-1, keys=None, headers=(), step=1, epoch=0):
    """With a producer, it is part of a transaction."""
    builder = DefaultRecordBatchBuilder(2, CODECS[codec], producer >= 0, producer, 0, 0, 2**30)
    for index, value in enumerate(values):
        builder.append(index * step, 1000 + index, keys and keys[index], value, list(headers))
    built = builder.build()
    struct.pack_into(">q", built, 0, first)
    struct.pack_into(">i", built, 12, epoch)
    return bytes(built)


def marker(offset, producer, commit):
    built = bytearray(batch(offset, [bytes(6)], producer=producer, keys=[struct.pack(">hh", 0, commit)]))
    built[22] |= 0x20
    return sealed(built)


def old_entry(offset, value, version=1):
    builder = LegacyRecordBatchBuilder(version, 0, 2**30)
    builder.append(offset, 1000, None, value)
    return bytes(builder.build())


def sealed(one):
    """One batch, with the length and the checksum that fit its bytes."""
    one = bytearray(one)
    struct.pack_into(">i", one, 8, len(one) - 12)
    struct.pack_into(">I", one, 17, crc32c(one[21:]))
    return bytes(one)


def segments(broker, topic):
    """The files of partition 0."""
    return sorted((broker.folder / "data" / f"{topic}-0").glob("*.log"))


def stored_batches(broker, topic):
    for path in segments(broker, topic):
        with contextlib.suppress(FileNotFoundError):  # the cleaner has just replaced it
            yield from MemoryRecords(path.read_bytes())


def listed(fetched):
    """(offset, timestamp, key, value, headers) for each message of a slice."""
    messages = map(fetched.messages.message, fetched.messages.offsets.tolist())
    return [(each.offset, each.timestamp, each.key, each.value, list(each.headers)) for each in messages]


def split(data, offset=0, aborted=(), count=10**6, unpacker=None):
    """The messages, the offset that they lead to, and any damage there."""
    splitter = Splitter(0, data, offset, aborted, unpacker or Unpacker(2**20))
    found = []
    damage = None
    while not splitter.exhausted:
        assert damage is None
        fetched = splitter.take(count)
        assert fetched.first_offset == offset <= fetched.next_offset and len(fetched.messages) <= count
        offset = fetched.next_offset
        damage = fetched.damage
        found += listed(fetched)
    return found, offset, damage


class _Batch(DefaultRecordBatch):
    """The library reads a record's unused byte of attributes as a varint. Here its top bit is cleared."""

    __slots__ = ()

    def _read_msg(self):
        self._buffer[decode_varint(self._buffer, self._pos)[1]] &= 0x7F
        return super()._read_msg()


def by_library(data, aborted_producer=None):
    """The same tuples from kafka-python."""
    found = []
    for each in MemoryRecords(data):
        assert each.validate_crc()
        if each.magic == 2:
            each.__class__ = _Batch
        if each.magic < 2 or not (
            each.is_control_batch or (each.is_transactional and each.producer_id == aborted_producer)
        ):
            for record in each:
                headers = [(name.encode(), value) for name, value in record.headers]
                stamp = -1 if record.timestamp is None else record.timestamp
                found.append((record.offset, stamp, record.key, record.value, headers))
    return found


def mutated(one, rng):
    """Mostly with a checksum that fits, or the damage would never reach the kernel."""
    one = bytearray(one)
    for _ in range(rng.choice([1, 1, 2, 4])):
        at = rng.randrange(21 if rng.random() < 0.3 else min(61, len(one) - 1), len(one))
        extreme = rng.choice([b"\xff" * 9 + b"\x01", b"\xfe\xff\xff\xff\x0f", b"\x80" * 11, b"\x01", b"\x7f"])
        one[at : at + rng.choice([0, 1, 1, 1, 3])] = rng.choice(
            [rng.randbytes(1), rng.randbytes(1), extreme, b""]
        )
    if rng.random() < 0.85:
        return sealed(one)
    one[rng.randrange(8, 21)] = rng.randrange(256)
    return bytes(one)


def fuzz(rounds):
    """A damaged batch between two sound ones. Whatever is read must be what kafka-python reads."""
    rng = random.Random(0)
    unpacker = Unpacker(2**16, usual=256)
    outcomes = Counter()
    before = batch(0, [b"first"])
    after = batch(100, [b"last"])
    for _ in range(rounds):
        count = rng.randrange(1, 6)
        values = [rng.choice([None, b"", b"ab" * rng.randrange(90)]) for _ in range(count)]
        keys = [rng.choice([None, b"key"]) for _ in range(count)]
        headers = rng.choice([(), [("a", b"1"), ("", None)]])
        sound = batch(1, values, rng.choice([None, None, None, *CODECS]), keys=keys, headers=headers, step=2)
        if rng.random() < 0.1:
            sound = marker(1, 7, commit=False)
        damaged = mutated(sound, rng)
        data = before + damaged + rng.choice([after, b""])
        found, offset, damage = split(data, 0, [(1, 7)], rng.choice([1, 100]), unpacker)

        offsets = [each[0] for each in found]
        assert offsets[0] == 0 and offsets == sorted(set(offsets)) and offsets[-1] < offset
        assert damage is None or damage.next_offset > offset
        outcomes[damage.reason.partition(",")[0] if damage else "read"] += 1
        # The library refuses a header name that is not text, and other versions of snappy's framing.
        is_text = all(name.isascii() for each in found for name, _ in each[4])
        if is_text and (b"SNAPPY" not in sound or sound[61:77] == damaged[61:77]):
            read = before if offset == 1 else before + damaged if damage else data
            assert found == by_library(read, aborted_producer=7), data
    return outcomes


def bounds_are_checked():
    """Whether a kernel that is told to read past its array is stopped."""
    nowhere = np.empty((2, 1), np.int64)
    try:
        _batch_kernels.split_headers(
            np.frombuffer(b"\0\0", np.uint8), np.array([0]), np.array([2]), nowhere, nowhere
        )
    except IndexError:
        return True
    return False


if __name__ == "__main__":
    assert numba.config.BOUNDSCHECK, "set NUMBA_BOUNDSCHECK=1"
    assert bounds_are_checked()
    print(dict(fuzz(int(sys.argv[1]) if sys.argv[1:] else 5000)))
