"""Bytes in one encoding and with any line ending, as blocks of whole UTF-8 lines."""

from __future__ import annotations

import codecs
from collections.abc import Iterable, Iterator

import numpy as np

from iboss_stream._errors import InputError, option
from iboss_stream._read.files.options import MAX_LINE_BYTES, ReadOptions
from iboss_stream._read.files.source import Source

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # it starts with that of UTF-16
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_NEWLINE, _RETURN = b"\n\r"


class Text:
    """The text of a source. As with the source, previews come first and use nothing up."""

    def __init__(self, source: Source, options: ReadOptions) -> None:
        marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if source.head().startswith(mark))
        self.encoding = codecs.lookup(next(marked, options.encoding or "utf-8")).name
        self.source = source
        self._skip_lines = options.skip_lines

    def pieces(self, preview: bool) -> Iterator[bytes]:
        """UTF-8 from below the skipped lines, with \\n for every line ending, cut anywhere."""
        chunks = self.source.preview() if preview else self.source.chunks()
        return drop_lines(_unix_lines(self._as_utf8(chunks)), self._skip_lines)

    def blocks(self, preview: bool) -> Iterator[bytes]:
        """The same in whole lines, each ending in \\n."""
        rest = b""
        for piece in self.pieces(preview):
            end = piece.rfind(b"\n") + 1
            if len(rest) + (piece.find(b"\n") if end else len(piece)) > MAX_LINE_BYTES:
                raise InputError(
                    f"{self.source.name} has a line longer than the limit of {MAX_LINE_BYTES >> 20} MiB"
                )
            if end:
                # Most pieces end with a line, and are then passed on without a copy.
                yield piece if end == len(piece) and not rest else b"".join([rest, memoryview(piece)[:end]])
                rest = b""
            rest += piece[end:]
        if last := rest.rstrip(b"\x1a\0"):  # DOS ends a file with Ctrl-Z
            yield last + b"\n"

    def _as_utf8(self, chunks: Iterator[bytes]) -> Iterator[bytes]:
        decoder = codecs.getincrementaldecoder(self.encoding)()
        try:
            for chunk in chunks:
                is_inside_character = bool(decoder.getstate()[0])
                if self.encoding.startswith("utf-8") and chunk.isascii() and not is_inside_character:
                    yield chunk
                else:
                    text = decoder.decode(chunk)
                    yield chunk if self.encoding == "utf-8" else text.encode()
            decoder.decode(b"", final=True)
        except UnicodeError as error:
            raise InputError(
                f"{self.source.name} is not {self.encoding} text ({_describe(error)}); name its encoding, "
                f"such as {option('encoding', 'cp1252')} for a file saved by Excel in Western Europe"
            ) from error


def _describe(error: UnicodeError) -> str:
    if not isinstance(error, UnicodeDecodeError):
        return str(error)
    return f"{error.reason} in {error.object[max(error.start - 12, 0) : error.end + 12]!r}"


def drop_lines(pieces: Iterable[bytes], count: int) -> Iterator[bytes]:
    for piece in pieces:
        if count:
            *dropped, piece = piece.split(b"\n", count)
            count -= len(dropped)
        if piece and not count:
            yield piece


def _unix_lines(chunks: Iterator[bytes]) -> Iterator[bytes]:
    after_return = False
    for chunk in filter(None, chunks):
        piece = chunk.removeprefix(b"\n") if after_return else chunk
        after_return = chunk.endswith(b"\r")
        if b"\r" in piece:
            codes = np.frombuffer(piece, np.uint8)
            if not after_return and (codes[np.flatnonzero(codes == _RETURN) + 1] == _NEWLINE).all():
                piece = piece.replace(b"\r", b"")  # several times as fast as replacing the pair
            else:
                piece = piece.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        yield piece
