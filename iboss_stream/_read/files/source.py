"""The bytes of a file, a pipe or a member of an archive, in pieces of bounded size."""

from __future__ import annotations

import contextlib
import functools
import io
import itertools
import os
import select
import sys
import tempfile
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import IO, Any, AnyStr

from iboss_stream._errors import InputError, redacted
from iboss_stream._read.files.paths import STDIN

FIRST_CHUNK = 1 << 20
CHUNK = 4 << 20
_GATHER_SECONDS = 0.05
_PREVIEW_BYTES = 32 << 20
_PREVIEW_SECONDS = 2.0


@dataclass
class Meter:
    """How many bytes of the file on disk, or of the pipe, have been read."""

    done: int = 0


@dataclass
class Source:
    """Bytes that can be looked at ahead of reading them: a file is opened again, a pipe is buffered."""

    name: str
    start: Callable[[], Iterator[bytes]]
    meter: Meter
    repeatable: bool
    path: str | None = None
    """Set when these bytes are those of a regular file."""
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._pipe = iter(()) if self.repeatable else self.start()
        self._seen: deque[bytes] = deque()
        self._first_seen = 0.0
        self._head = b""

    @functools.cached_property
    def size(self) -> int | None:
        """The number of bytes, if that is known without reading them."""
        return None if self.path is None else os.path.getsize(self.path)

    @property
    def suits_threads(self) -> bool:
        """Whether to read ahead. A pipe might keep a thread waiting, and one chunk is not worth one."""
        return self.repeatable and (self.size is None or self.size > FIRST_CHUNK)

    def chunks(self) -> Iterator[bytes]:
        """All the bytes. No preview may follow."""
        if self.repeatable:
            yield from self.start()
        while self._seen:
            yield self._seen.popleft()
        yield from self._pipe

    def preview(self) -> Iterator[bytes]:
        """The bytes from the start, without using them up."""
        if self.repeatable:
            yield from self.start()
        yield from tuple(self._seen)
        for chunk in self._pipe:
            self._first_seen = self._first_seen or time.monotonic()
            self._seen.append(chunk)
            yield chunk

    def may_look_further(self) -> bool:
        """Whether a preview can go on at little cost in memory and in waiting."""
        return self.repeatable or (
            sum(map(len, self._seen)) < _PREVIEW_BYTES
            and time.monotonic() - self._first_seen < _PREVIEW_SECONDS
        )

    def head(self) -> bytes:
        """Enough of the start to tell the kind of file."""
        for chunk in () if self._head else self.preview():
            self._head += chunk[:4096]
            if len(self._head) >= 8 or b"\n" in self._head:
                break
        return self._head

    @contextlib.contextmanager
    def on_disk(self) -> Iterator[str]:
        """A path to these bytes, for formats that keep their index at the end."""
        if self.path is not None:
            yield self.path
            return
        with tempfile.TemporaryDirectory(prefix="iboss-stream-") as folder:
            path = os.path.join(folder, "input")
            with open(path, "wb") as file:
                file.writelines(self.chunks())
            yield path


class ChunkFile(io.RawIOBase):
    """Chunks as a file, for libraries that read from one."""

    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks = chunks
        self._left = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._left = self._left or memoryview(next(self._chunks, b""))
        size = min(len(buffer), len(self._left))
        memoryview(buffer).cast("B")[:size] = self._left[:size]
        self._left = self._left[size:]
        return size


def open_source(path: str) -> Source:
    # On macOS, each opening of /dev/fd/N shares one position, so it cannot be read twice.
    regular = path != STDIN and os.path.isfile(path) and not path.startswith(("/dev/stdin", "/dev/fd/"))
    meter = Meter()

    def start() -> Iterator[bytes]:
        with contextlib.nullcontext(sys.stdin.buffer) if path == STDIN else open(path, "rb") as file:
            done = 0
            for chunk in _line_chunks(file) if regular else _arrivals(file):
                done += len(chunk)
                meter.done = done
                yield chunk

    return Source(
        "standard input" if path == STDIN else path, start, meter, regular, path if regular else None
    )


def is_open_file(source: object) -> bool:
    """pandas' readers in chunks can `read` too, but know no lines."""
    return all(callable(getattr(source, method, None)) for method in ("read", "readline"))


def source_of(file: Any) -> Source:
    """The rest of a file that the caller has opened, and will close."""
    names = (getattr(file, attribute, None) for attribute in ("name", "path"))  # fsspec gives the second
    name = next((name for name in names if name and isinstance(name, str)), "the open file")
    name = redacted(name)  # it is saved with the rows
    if getattr(file, "closed", False):
        raise InputError(f"{name} is closed; keep it open until all of it has been read")
    if hasattr(file, "readable") and not file.readable():
        raise InputError(f"{name} is not open for reading")
    is_text = isinstance(file.read(0), str)
    seekable = not is_text and hasattr(file, "seekable") and file.seekable()
    origin = file.tell() if seekable else 0
    if origin and not file.read(1):
        raise InputError(f"{name} is at its end; go back with seek(0)")
    lock = threading.Lock()

    def from_origin() -> Iterator[bytes]:
        """Previews and the reading itself share the file, so each keeps its own place."""
        place = origin
        for size in _chunk_sizes():
            with lock:
                file.seek(place)
                chunk = file.read(size)
            if not chunk:
                return
            place += len(chunk)
            yield chunk

    def once() -> Iterator[bytes]:
        if is_text:
            return (text.encode(errors="surrogateescape") for text in read_chunks(file))
        return _arrivals(file) if isinstance(file, io.BufferedReader) else read_chunks(file)

    return Source(name, from_origin if seekable else once, Meter(), seekable)


def read_chunks(file: IO[AnyStr]) -> Iterator[AnyStr]:
    return itertools.takewhile(len, map(file.read, _chunk_sizes()))


def _chunk_sizes() -> Iterator[int]:
    """The first chunk is small, because previews read it too."""
    return itertools.chain([FIRST_CHUNK], itertools.repeat(CHUNK))


def _line_chunks(file: IO[bytes]) -> Iterator[bytes]:
    """Chunks that end with a line where one ends nearby, so that text need not be copied into whole lines."""
    start = 0
    for size in _chunk_sizes():
        file.seek(start + size)
        rest_of_line = file.readline(size // 64)
        file.seek(start)
        if not (chunk := file.read(size + len(rest_of_line))):
            return
        yield chunk
        start += len(chunk)


def _arrivals(pipe: Any) -> Iterator[bytes]:
    """What a pipe has delivered, gathered for a moment so that a fast writer fills whole chunks."""
    piece = None
    while piece != b"":
        # Waiting in select, not in read, lets Ctrl-C through: polars has interrupted reads restarted.
        while _ready(pipe, 0.2) is False:
            pass
        chunk = bytearray()
        deadline = time.monotonic() + _GATHER_SECONDS
        while piece := pipe.read1(1 << 16):
            chunk += piece
            seconds_left = deadline - time.monotonic()
            if len(chunk) >= CHUNK or seconds_left <= 0 or not _ready(pipe, seconds_left):
                break
        if chunk:
            yield bytes(chunk)


def _ready(pipe: Any, seconds: float) -> bool | None:
    """Whether bytes are waiting, or None where that cannot be asked, as on Windows."""
    try:
        return bool(select.select([pipe], [], [], seconds)[0])
    except (OSError, ValueError):
        return None
