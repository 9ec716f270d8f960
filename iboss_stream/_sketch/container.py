"""The envelope of saved state: magic, version, a header, named arrays and a checksum.

docs/formats.md describes the format.
"""

from __future__ import annotations

import hashlib
import math
import struct
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import msgspec
import numpy as np

from iboss_stream._errors import StateError

MAGIC = b"\x89IBOSS\r\n"
VERSION = 4
PREFIX = struct.Struct("<8sIIQ")  # magic, version, length of the header, length of the whole
LONGEST_HEADER = 2**32 - 1
LONGEST = 2**33
_DIGEST = 32  # bytes of SHA-256
_LENGTH = struct.Struct("<Q")
_Directory = list[tuple[str, Literal["f8", "i8"], list[int]]]  # each array's name, type and shape


def seal(header: bytes, arrays: Mapping[str, np.ndarray]) -> bytes:
    """The arrays hold float64 or int64."""
    directory = msgspec.json.encode([(name, f"{a.dtype.kind}8", a.shape) for name, a in arrays.items()])
    data = [
        np.ascontiguousarray(a, f"<{a.dtype.kind}8").reshape(-1).view(np.uint8).data for a in arrays.values()
    ]
    parts: list[Any] = [header, _LENGTH.pack(len(directory)), directory, *data]
    whole = PREFIX.size + sum(map(len, parts)) + _DIGEST
    if len(header) > LONGEST_HEADER or whole > LONGEST:
        raise StateError(
            f"cannot save a state of {whole:,} bytes: the limit is 8 GiB, and 4 GiB for its names"
        )
    parts.insert(0, PREFIX.pack(MAGIC, VERSION, len(header), whole))
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    return b"".join([*parts, digest.digest()])


def check_prefix(prefix: bytes) -> tuple[int, int]:
    """The lengths of the header and of the whole, from the first bytes alone."""
    if not prefix:
        raise StateError("it is empty")
    if not MAGIC.startswith(prefix[: len(MAGIC)]):
        raise StateError("it is not iboss-stream state")
    if len(prefix) < PREFIX.size:
        raise StateError(f"it is truncated after {len(prefix)} bytes")
    _, version, header, whole = PREFIX.unpack_from(prefix)
    if version > VERSION:
        raise StateError(
            f"it has format version {version}, newer than this release's {VERSION}; upgrade iboss-stream"
        )
    if version < 1 or not PREFIX.size + header + _DIGEST <= whole <= LONGEST:
        raise StateError("it is corrupt: it claims an impossible version or size")
    return header, whole


def expect(condition: object, what: str) -> None:
    """Refuse a saved state unless the condition holds."""
    if not condition:
        raise StateError(f"it is inconsistent: expected {what}")


class Arrays(dict[str, np.ndarray]):
    """Loaded arrays by name. Each is checked as it is taken; None in a shape allows any length."""

    def floats(self, name: str, *shape: int | None) -> np.ndarray:
        array = self._checked(name, "f", shape)
        expect(np.isfinite(array).all(), "finite numbers")
        return array

    def integers(self, name: str, *shape: int | None) -> np.ndarray:
        array = self._checked(name, "i", shape)
        expect((array >= 0).all(), f"no negative number in {name}")
        return array

    def _checked(self, name: str, kind: str, shape: tuple[int | None, ...]) -> np.ndarray:
        array = self.get(name)
        if (
            array is None
            or (array.dtype.kind, array.ndim) != (kind, len(shape))
            or any(wanted not in (None, length) for wanted, length in zip(shape, array.shape, strict=True))
        ):
            raise StateError(f"it is inconsistent: expected an array {name} that suits its options")
        return array


def stack(members: Sequence[Mapping[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """The arrays of many sketches as a few: those of one name end to end, and a table of their shapes.

    The table of NAME is NAME#shapes. Its rows begin with the number of the member.
    """
    found: dict[str, list[tuple[int, np.ndarray]]] = {}
    for number, arrays in enumerate(members):
        for name, array in arrays.items():
            found.setdefault(name, []).append((number, array))
    stacked = {}
    for name, parts in found.items():
        stacked[name] = np.concatenate([array.reshape(-1) for _, array in parts])
        stacked[f"{name}#shapes"] = np.array([(number, *array.shape) for number, array in parts], np.int64)
    return stacked


def unstack(stacked: Arrays, count: int) -> list[Arrays]:
    """The arrays of `count` members, as they were before `stack`. Arrays without a table are passed over."""
    members = [Arrays() for _ in range(count)]
    for name, flat in stacked.items():
        if f"{name}#shapes" in stacked:
            table = stacked.integers(f"{name}#shapes", None, None)
            end = 0
            expect(flat.ndim == 1 and 0 < table.shape[1] <= 3, f"a table of shapes for {name}")
            for number, *shape in table.tolist():
                start = end
                end = start + math.prod(shape)
                expect(
                    number < count and end <= len(flat) and max(shape, default=0) <= LONGEST,
                    f"shapes that suit {name}",
                )
                members[number][name] = flat[start:end].reshape(shape)
    return members


class Opened:
    """Verified state. `arrays` reads them by name. Version 1 has no names: `take` reads them in order."""

    def __init__(self, data: bytes) -> None:
        header, whole = check_prefix(data[: PREFIX.size])
        if len(data) < whole:
            raise StateError(f"it is truncated: {len(data):,} of {whole:,} bytes")
        body = memoryview(data)[:-_DIGEST]
        if len(data) > whole or hashlib.sha256(body).digest() != data[-_DIGEST:]:
            raise StateError("it is corrupt: the checksum does not match")
        self.version: int = PREFIX.unpack_from(data)[1]
        self.header = body[PREFIX.size : PREFIX.size + header]
        self._rest = body[PREFIX.size + header :]

    def arrays(self) -> Arrays:
        (length,) = _LENGTH.unpack(self._bytes(_LENGTH.size))
        try:
            directory = msgspec.json.decode(self._bytes(length), type=_Directory)
        except (msgspec.DecodeError, UnicodeDecodeError) as error:
            raise StateError(f"its list of arrays is invalid: {error}") from None
        arrays = Arrays((name, self.take(kind[0], *shape)) for name, kind, shape in directory)
        self.finish()
        return arrays

    def take(self, kind: str, *shape: int) -> np.ndarray:
        if len(shape) > 2 or not all(0 <= length <= LONGEST for length in shape):
            raise StateError("it is corrupt: it claims more data than it holds")
        return (
            np.frombuffer(self._bytes(8 * math.prod(shape)), f"<{kind}8").astype(f"={kind}8").reshape(shape)
        )

    def _bytes(self, size: int) -> memoryview:
        if size > len(self._rest):
            raise StateError("it is corrupt: it claims more data than it holds")
        taken = self._rest[:size]
        self._rest = self._rest[size:]
        return taken

    def finish(self) -> None:
        if len(self._rest):
            raise StateError("it is corrupt: it holds more data than it claims")
