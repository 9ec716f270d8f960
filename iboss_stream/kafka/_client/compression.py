"""Unpacking the records of a batch, into no more memory than is allowed."""

from __future__ import annotations

import cramjam
import numpy as np
import zstandard

_GZIP, _SNAPPY, _LZ4, _ZSTD = 1, 2, 3, 4
# The Java client wraps snappy's blocks as the library snappy-java does. librdkafka sends one bare block.
_SNAPPY_JAVA_MAGIC = b"\x82SNAPPY\0"
_SNAPPY_JAVA_HEADER_BYTES = 16


class UnpackError(Exception):
    """The data are damaged, or there is no room for them."""


class Unpacker:
    """Unpacks batches end to end into `buffer`, which is used again and again. For one thread at a time."""

    def __init__(self, limit: int, usual: int = 2**23) -> None:
        self.limit = limit
        """The most that one batch may unpack to, in bytes."""
        self.buffer = np.empty(min(usual, limit), np.uint8).data
        self._zstd = zstandard.ZstdDecompressor()

    def unpack(self, codec: int, packed: memoryview, target: memoryview) -> int:
        """Fill the start of `target`, and return the number of bytes."""
        try:
            if codec == _LZ4:
                return cramjam.lz4.decompress_into(packed, target)
            if codec == _ZSTD:
                return self._unpack_zstd(packed, target)
            if codec == _SNAPPY:
                return _unpack_snappy(packed, target)
            if codec == _GZIP:
                return cramjam.gzip.decompress_into(packed, target)
        except (cramjam.DecompressionError, zstandard.ZstdError) as error:
            raise UnpackError(str(error)) from None
        if codec:
            raise UnpackError(f"codec {codec} is unknown")
        if len(packed) > len(target):
            raise UnpackError("too large")
        target[: len(packed)] = packed
        return len(packed)

    def unpack_large(self, codec: int, packed: memoryview) -> bytes:
        """For a batch that does not fit in `buffer`. Only the pages that it fills are ever allocated."""
        target = np.empty(self.limit, np.uint8).data
        return target[: self.unpack(codec, packed, target)].tobytes()

    def _unpack_zstd(self, packed: memoryview, target: memoryview) -> int:
        """cramjam would make a new context for each batch, which takes longer than a small batch does."""
        reader = self._zstd.stream_reader(packed, read_across_frames=True)
        size = 0
        while size < len(target) and (more := reader.readinto(target[size:])):
            size += more
        if size == len(target) and reader.read(1):
            raise UnpackError("too large")
        return size


def _unpack_snappy(packed: memoryview, target: memoryview) -> int:
    if packed[: len(_SNAPPY_JAVA_MAGIC)] != _SNAPPY_JAVA_MAGIC:
        return cramjam.snappy.decompress_raw_into(packed, target)
    size = 0
    at = _SNAPPY_JAVA_HEADER_BYTES
    while at < len(packed):  # each block follows its length
        end = at + 4 + int.from_bytes(packed[at : at + 4])
        if end > len(packed):
            raise UnpackError("a block is cut short")
        size += cramjam.snappy.decompress_raw_into(packed[at + 4 : end], target[size:])
        at = end
    return size
