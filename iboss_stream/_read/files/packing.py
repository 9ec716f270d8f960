"""Compressed files and zip archives, told by their first bytes and never by their names."""

from __future__ import annotations

import bz2
import functools
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from typing import Any

from iboss_stream._errors import InputError
from iboss_stream._read.files.paths import choose_data
from iboss_stream._read.files.source import ChunkFile, Source, read_chunks

_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_MAX_LAYERS = 4


def _by_arrow(codec: str, file: Any) -> Any:
    import pyarrow as pa  # it reports a frame that is cut short, which the zstandard package does not

    return pa.CompressedInputStream(pa.PythonFile(file, mode="r"), codec)


_OPENERS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&|\x17rE8)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": functools.partial(_by_arrow, "zstd"),
    rb"\x04\x22\x4d\x18": functools.partial(_by_arrow, "lz4"),
}


def unpack(source: Source, layers: int = 0) -> Iterator[Source]:
    """The plain contents of a source: itself, what it decompresses to, or the data files in it."""
    if layers > _MAX_LAYERS:
        raise InputError(f"{source.name} is packed more than {_MAX_LAYERS} times over; unpack it first")
    head = source.head()
    opener = next((opener for magic, opener in _OPENERS.items() if re.match(magic, head)), None)
    if opener is not None:
        start = functools.partial(_inflate, source.name, lambda: opener(ChunkFile(source.chunks())))
        inner = Source(source.name, start, source.meter, source.repeatable, notes=source.notes)
        yield from unpack(inner, layers + 1)
    elif head.startswith(_ZIP):
        with source.on_disk() as path:
            for member in _members(source, path):
                yield from [member] if member.path else unpack(member, layers + 1)
    else:
        yield source


def _inflate(name: str, opener: Callable[[], Any]) -> Iterator[bytes]:
    try:
        with opener() as file:
            yield from read_chunks(file)
    except _DAMAGE as error:
        raise InputError(f"{name} is damaged or cut short: {error}") from error


def _members(source: Source, path: str) -> Iterator[Source]:
    """A workbook is a zip archive too. It is handed on whole, with its path."""
    with open(path, "rb") as file:
        try:
            archive = zipfile.ZipFile(file)
        except (*_DAMAGE, NotImplementedError, ValueError) as error:
            raise InputError(f"{source.name} is damaged or cut short: {error}") from error
        names = [name for name in archive.namelist() if not name.endswith("/")]
        if "xl/workbook.xml" in names:
            yield Source(source.name, lambda: iter(_ZIP[:1]), source.meter, True, path, source.notes)
            return
        if {"[Content_Types].xml", "META-INF/manifest.xml"} & set(names):
            raise InputError(f"{source.name} is an office file of a kind not read; save it as xlsx or CSV")

        def start(name: str) -> Iterator[bytes]:
            try:
                for chunk in _inflate(source.name, lambda: archive.open(name)):
                    source.meter.done = file.tell()
                    yield chunk
            except InputError:
                raise
            except (RuntimeError, ValueError) as error:  # a password, or a rare method of compression
                raise InputError(f"cannot unpack {source.name}: {error}") from error

        names, notes = choose_data(names, source.name)
        if len(names) > 1 and source.name.lower().endswith(".npz"):
            raise InputError(f"{source.name} holds several arrays; save them side by side as one .npy file")
        source.notes += notes
        for name in names:
            member = functools.partial(start, name)
            yield Source(f"{source.name}/{name}", member, source.meter, True, notes=source.notes)
