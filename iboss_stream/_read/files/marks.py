"""Tells a file that a model has read from a new one, and from one that has grown since."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterator, Sequence
from typing import IO, NamedTuple

from iboss_stream._batches.files_read import FileMark, FilesRead
from iboss_stream._errors import InputError
from iboss_stream._read.files.columns import folder_keys
from iboss_stream._read.files.source import open_source

_MOST_FILES = 1_000_000  # 70 MB of saved marks
_MOST_HASHED_WHOLE = 2**18  # bytes
_PLACES = 16  # at which a larger file is hashed, its start and its end among them
_PLACE_BYTES = 2**12
_HEAD_BYTES = 2**12


class Sighting(NamedTuple):
    path: str
    mark: FileMark | None
    """None for a pipe."""
    earlier: FileMark | None = None
    """That of a file which was read, and which this one equals or continues."""


def sightings(paths: Sequence[str], read: FilesRead, sheet: str | None) -> Iterator[Sighting]:
    marks = read.marks
    by_name = {mark.name: mark for mark in marks.values()}
    by_head = {mark.head: mark for mark in marks.values()}
    for path in paths:
        if open_source(path).path is None:
            yield Sighting(path, None)
            continue
        # Equal bytes are other rows in another partition's folder, or in another sheet.
        partition = ascii((sorted(folder_keys(path).items()), sheet)).encode()
        try:
            with open(path, "rb") as file:
                size = os.fstat(file.fileno()).st_size
                # With only its own folder, the name still holds when the whole tree is moved.
                name = _hash(os.fsencode("/".join(os.path.abspath(path).split(os.sep)[-2:])))[:8]
                head = _hash(partition, file.read(_HEAD_BYTES))[:8]
                mark = FileMark(_digest(file, size, partition), size, name, head)
                relatives = filter(None, (by_name.get(name), by_head.get(head)))
                continued = (each for each in relatives if _continues(file, mark, each, partition))
                earlier = marks.get(mark.digest) or next(continued, None)
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror or error}") from error
        yield Sighting(path, mark, earlier)


def unread(paths: Sequence[str], read: FilesRead, sheet: str | None) -> tuple[list[Sighting], list[str]]:
    """The files that have rows to add, each once, and the names of the others."""
    fresh = []
    passed = []
    digests = set()
    for seen in sightings(paths, read, sheet):
        path, mark, earlier = seen
        if mark and earlier and earlier.digest != mark.digest:
            raise InputError(
                f"{path} begins like a file whose rows the model has, and they would "
                "count twice; give the new rows as a file of their own, or fit all the files afresh"
            )
        if mark and (mark.digest in digests or (earlier and earlier.whole)):
            passed.append(path)
            continue
        fresh.append(seen)
        if mark and mark.size:
            digests.add(mark.digest)
    if len(read.marks) + len(digests) > _MOST_FILES:
        raise InputError(f"a model reads at most {_MOST_FILES:,} files; join them into larger ones")
    return fresh, passed


def _continues(file: IO[bytes], mark: FileMark, earlier: FileMark, partition: bytes) -> bool:
    """Whether the file has grown from the earlier one, or was mended after its reading had failed halfway."""
    if not earlier.whole and (earlier.name, earlier.head) == (mark.name, mark.head):
        return True
    return earlier.size < mark.size and _digest(file, earlier.size, partition) == earlier.digest


def _digest(file: IO[bytes], size: int, partition: bytes) -> str:
    """Of the first `size` bytes."""
    if size <= _MOST_HASHED_WHOLE:
        spans = [(0, size)]
    else:
        spans = [(at * (size - _PLACE_BYTES) // (_PLACES - 1), _PLACE_BYTES) for at in range(_PLACES)]
    parts = []
    for start, length in spans:
        file.seek(start)
        parts.append(file.read(length))
    return _hash(partition, b"%d " % size, *parts)[:20]


def _hash(*parts: bytes) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()
