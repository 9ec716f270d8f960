"""The envelope of saved state: magic, version, a header, raw arrays and a checksum.

docs/state.md describes the format.
"""

from __future__ import annotations

import hashlib
import math
import struct
from collections.abc import Sequence

import numpy as np

from iboss_stream._errors import StateError

MAGIC = b"\x89IBOSS\r\n"
VERSION = 1
PREFIX = struct.Struct("<8sIIQ")  # magic, version, length of the header, length of the whole
LONGEST_HEADER = 2**28
LONGEST = 2**33
_DIGEST = 32


def seal(header: bytes, arrays: Sequence[np.ndarray]) -> bytes:
    parts = [header, *(array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes() for array in arrays)]
    body = b"".join(
        [PREFIX.pack(MAGIC, VERSION, len(header), PREFIX.size + sum(map(len, parts)) + _DIGEST), *parts]
    )
    return body + hashlib.sha256(body).digest()


def check_prefix(prefix: bytes) -> tuple[int, int]:
    """The lengths of the header and of the whole, from the first bytes alone."""
    if not prefix or not MAGIC.startswith(prefix[: len(MAGIC)]):
        raise StateError("it is empty" if not prefix else "it is not iboss-stream state")
    if len(prefix) < PREFIX.size:
        raise StateError(f"it is truncated after {len(prefix)} bytes")
    _, version, header, whole = PREFIX.unpack_from(prefix)
    if version > VERSION:
        raise StateError(
            f"it has format version {version}, newer than this release's {VERSION}; upgrade iboss-stream"
        )
    if version < 1 or header > LONGEST_HEADER or not PREFIX.size + header + _DIGEST <= whole <= LONGEST:
        raise StateError("it is corrupt: it claims an impossible version or size")
    return header, whole


class Opened:
    """Verified state. `take` reads the arrays in the order they were sealed."""

    def __init__(self, data: bytes) -> None:
        header, whole = check_prefix(data[: PREFIX.size])
        if len(data) < whole:
            raise StateError(f"it is truncated: {len(data):,} of {whole:,} bytes")
        body = memoryview(data)[:-_DIGEST]
        if len(data) > whole or hashlib.sha256(body).digest() != data[-_DIGEST:]:
            raise StateError("it is corrupt: the checksum does not match")
        self.header = body[PREFIX.size : PREFIX.size + header]
        self._rest = body[PREFIX.size + header :]

    def take(self, kind: str, *shape: int) -> np.ndarray:
        size = 8 * math.prod(shape)
        if size > len(self._rest):
            raise StateError("it is corrupt: it claims more data than it holds")
        array, self._rest = np.frombuffer(self._rest[:size], f"<{kind}8"), self._rest[size:]
        return array.astype(f"={kind}8").reshape(shape)

    def finish(self) -> None:
        if len(self._rest):
            raise StateError("it is corrupt: it holds more data than it claims")
