"""Delimited text as lists of cells."""

from __future__ import annotations

import importlib.util
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from iboss_stream._batches.spelling import NUMBER, kind_of_cell
from iboss_stream._read.files.options import MAX_LINE_BYTES, SPACES

_WORD = re.compile(rb'"(?:[^"]++|"")*+"(?!\S)|\S+')
_ESCAPE = re.compile(r'\\(["\\])')
_LINES_AHEAD = 20


def _own_csv() -> Any:
    """A second instance of csv's C module, since its limit on a cell holds for all who share one."""
    spec: Any = importlib.util.find_spec("_csv")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    module.field_size_limit(2 * MAX_LINE_BYTES)  # the callers have lower limits
    return module


_CSV = _own_csv()


class Record(NamedTuple):
    start: int
    """The index of its first line."""
    stop: int
    """That of the line after its last. It lies beyond the text if a quote is still open there."""
    cells: list[str]


def separator_of(delimiter: str) -> str:
    """The delimiter of the text that `regular` gives."""
    return "\t" if delimiter == SPACES else delimiter


def regular(block: bytes, delimiter: str) -> bytes:
    """Where runs of spaces are the delimiter, each of them outside quotes becomes one tab."""
    if delimiter != SPACES:
        return block
    lines = block.split(b"\n")
    return b"\n".join(b"\t".join(_WORD.findall(line) if b'"' in line else line.split()) for line in lines)


def split(lines: Sequence[bytes], separator: str) -> Iterator[Record]:
    """The records of some lines, each of which has its newline. A quote inside a cell is an ordinary one."""
    texts = (
        _unescaped(lines[at : at + _LINES_AHEAD], separator) if '\\"' in line else line
        for at, line in enumerate(map(bytes.decode, lines))
    )
    # A quote that is still open takes in one more, empty line.
    reader = _CSV.reader(itertools.chain(texts, [""]), delimiter=separator, skipinitialspace=True)
    start = 0
    while start < len(lines):
        cells = next(reader)
        yield Record(start, reader.line_num, cells)
        start = reader.line_num


def cells_of(line: bytes, separator: str) -> list[str]:
    return next(split([line], separator)).cells


def _unescaped(lines: Sequence[bytes], separator: str) -> str:
    """The first line. Quotes that make sense only if a backslash escapes them are doubled instead."""
    line = lines[0].decode()

    def starts_with_record(text: str, quoted: str) -> bool:
        cell = rf'(?: *+"(?:{quoted})*+" *+|[^"{re.escape(separator)}\n]*+)'
        return bool(re.match(rf"{cell}(?:{re.escape(separator)}{cell})*+\n", text))

    is_escaped = starts_with_record(line, r'[^"\\]++|\\.')
    if not is_escaped or starts_with_record(b"".join(lines).decode(), r'[^"]++|""'):
        return line
    return _ESCAPE.sub(lambda escape: '""' if escape[1] == '"' else escape[1], line)


def has_number(cells: Sequence[str]) -> bool:
    return NUMBER in map(kind_of_cell, cells)


def starts_comment(cells: Sequence[str]) -> bool:
    """Whether the line starts with a # or a code fence. #N/A and #DIV/0! are cells."""
    return bool(cells) and re.match(r"\s*(?:#(?![A-Z/0]+[!?]|N/A)|```)", cells[0]) is not None
