"""Many byte strings in one buffer, so that none of them needs a Python object."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from iboss_stream._jit import kernel
from iboss_stream._read.scan.labels import distinct_spans, with_padding

NULL_LENGTH = -1
"""The length of a string that is null, as in Kafka's own format."""
_NEWLINE = ord("\n")


@dataclass(frozen=True)
class ByteStrings:
    """String i is `blob[starts[i] : starts[i] + lengths[i]]`, or null. Other bytes may lie between them."""

    blob: bytes
    starts: np.ndarray
    lengths: np.ndarray

    @classmethod
    def of(cls, strings: Iterable[bytes | None]) -> ByteStrings:
        strings = list(strings)
        lengths = np.array([NULL_LENGTH if each is None else len(each) for each in strings], np.int64)
        sizes = np.maximum(lengths, 0)
        return cls(b"".join(filter(None, strings)), np.cumsum(sizes) - sizes, lengths)

    def __len__(self) -> int:
        return len(self.starts)

    def __iter__(self) -> Iterator[bytes]:
        """A null comes as an empty string."""
        ends = self.starts + np.maximum(self.lengths, 0)
        return map(self.blob.__getitem__, map(slice, self.starts.tolist(), ends.tolist()))

    def __getitem__(self, rows: slice | np.ndarray) -> ByteStrings:
        return ByteStrings(self.blob, self.starts[rows], self.lengths[rows])

    @property
    def array(self) -> np.ndarray:
        """The blob, as a kernel takes it."""
        return np.frombuffer(self.blob, np.uint8)

    def total_length(self) -> int:
        return int(np.maximum(self.lengths, 0).sum())

    def get(self, index: int) -> bytes | None:
        start = self.starts[index]
        length = self.lengths[index]
        return None if length < 0 else self.blob[start : start + length]

    def after(self, count: int) -> ByteStrings:
        """Each string without its first `count` bytes."""
        if not count:
            return self
        cut = np.clip(self.lengths, 0, count)
        return ByteStrings(self.blob, self.starts + cut, self.lengths - cut)

    def first(self, count: int | np.ndarray) -> ByteStrings:
        """Each string cut to at most `count` bytes."""
        return ByteStrings(self.blob, self.starts, np.minimum(self.lengths, count))

    def first_bytes(self) -> np.ndarray:
        """The first byte of each string, or -1 if it has none."""
        if not self.blob:
            return np.full(len(self), -1)
        return np.where(self.lengths > 0, self.array.take(self.starts, mode="clip").astype(np.int64), -1)

    def equal_to(self, string: bytes) -> np.ndarray:
        found = np.empty(len(self), np.bool_)
        _compare(self.array, self.starts, self.lengths, np.frombuffer(string, np.uint8), found)
        return found

    def distinct(self) -> tuple[np.ndarray, list[bytes | None]]:
        """Each string's index among the distinct ones, and those in the order of their first appearance."""
        if len(self) and (first := self.get(0)) is not None and self.equal_to(first).all():
            return np.zeros(len(self), np.int64), [first]
        text, ends = self.joined(as_lines=False)
        starts = ends - np.maximum(self.lengths, 0)
        codes, firsts = distinct_spans(with_padding(text), starts, starts + self.lengths)
        found = self[firsts]
        nulls = (found.lengths < 0).tolist()
        return codes, [None if null else each for each, null in zip(found, nulls, strict=True)]

    def joined(self, as_lines: bool) -> tuple[np.ndarray, np.ndarray]:
        """The strings end to end, and where each ends. As lines, each gets a newline unless it has one."""
        text = np.empty(self.total_length() + len(self), np.uint8)
        ends = np.empty(len(self), np.int64)
        size = _join(self.array, self.starts, self.lengths, as_lines, text, ends)
        return text[:size], ends


@kernel
def _compare(
    blob: np.ndarray, starts: np.ndarray, lengths: np.ndarray, string: np.ndarray, found: np.ndarray
) -> None:
    for row in range(len(starts)):
        same = 0
        if lengths[row] == len(string):
            while same < len(string) and blob[starts[row] + same] == string[same]:
                same += 1
        found[row] = same == len(string) == lengths[row]


@kernel
def _join(
    blob: np.ndarray,
    starts: np.ndarray,
    lengths: np.ndarray,
    as_lines: bool,
    text: np.ndarray,
    ends: np.ndarray,
) -> int:
    size = 0
    for row in range(len(starts)):
        start = starts[row]
        length = max(lengths[row], 0)
        for byte in range(length):  # unsigned indices let this compile to a block copy
            text[np.uint64(size + byte)] = blob[np.uint64(start + byte)]
        size += length
        if as_lines and (not length or text[size - 1] != _NEWLINE):
            text[size] = _NEWLINE
            size += 1
        ends[row] = size
    return size
