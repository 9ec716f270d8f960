"""Splits JSON Lines, a JSON array or a run of indented objects into records, as they come."""

from __future__ import annotations

import codecs
import contextlib
import itertools
import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import msgspec

from iboss_stream._batches.records import fields
from iboss_stream._errors import InputError
from iboss_stream._read.files.options import MAX_LINE_BYTES
from iboss_stream._read.files.part import Part
from iboss_stream._read.files.text import Text

_BETWEEN = re.compile(r"(?:[\s,]++|(?://|#|```)[^\n]*+\n)*+")
_DECODE = msgspec.json.Decoder(dict).decode
_LENIENT = json.JSONDecoder(strict=False)
_STEP = 1 << 20


@dataclass
class Records(Part):
    """A broken record is replaced by an empty object."""

    objects: list[dict[str, Any]] = field(default_factory=list)
    packed: dict[str, list[object]] = field(default_factory=dict)
    """The columns in use, once the reader has picked them out."""

    def add(self, value: object, line: int, problem: str = "not a JSON object") -> None:
        if not isinstance(value, dict):
            self.broken[len(self.objects)] = problem
        self.objects.append(value if isinstance(value, dict) else {})
        self.lines.append(line)

    def column(self, name: str, most: int | None = None) -> list[object]:
        return self.packed[name][:most]

    def cells_of(self, row: int) -> dict[str, object]:
        return dict(fields(self.objects[row]))


def is_document(text: Text) -> bool:
    """Whether the text starts with an array, or with an object that does not end with its line."""
    head = ""
    for piece in text.pieces(preview=True):
        head += piece[:_STEP].decode(errors="replace")
        start = head[_next_value(head, 0) :]
        first, newline, rest = start.partition("\n")
        if start.startswith("[") or newline or len(head) >= _STEP:
            unfinished = first.startswith("{") and not first.rstrip(" ,").endswith("}")
            return start.startswith("[") or (bool(newline) and unfinished and not rest.startswith("{"))
    return False


def split_block(block: bytes, first_line: int) -> Iterator[Records]:
    lines = block.split(b"\n")[:-1]
    step = max(len(lines) * _STEP // len(block), 1)  # as objects, the text takes many times the room
    for start in range(0, len(lines), step):
        part = lines[start : start + step]
        yield decode_lines(part, range(first_line + start, first_line + start + len(part)))


def decode_lines(lines: list[bytes], numbers: Sequence[int]) -> Records:
    """The records on these lines, which have these numbers in their file."""
    size = sum(map(len, lines))
    with contextlib.suppress(ValueError, RecursionError):
        return Records(list(map(_DECODE, lines)), lines=numbers, text_bytes=size)
    records = Records(text_bytes=size)
    for number, line in zip(numbers, lines, strict=True):
        try:
            records.add(_DECODE(line), number)
        except (ValueError, RecursionError):
            _add_leniently(records, line.decode().strip("\ufeff\x1e \t\n,"), number)
    return records


def _add_leniently(records: Records, line: str, number: int) -> None:
    """The standard library also reads NaN and Infinity, which Python programs write."""
    at = 0
    while at < len(line) and not line.startswith(("#", "//", "```"), at):
        try:
            value, at = _LENIENT.raw_decode(line, at)
        except (ValueError, RecursionError) as error:
            records.add(None, number, _problem(error))
            return
        records.add(value, number)
        if not isinstance(value, dict):
            return
        at = _next_value(line, at)


def split_document(text: Text, first_line: int, preview: bool) -> Iterator[Records]:
    """After a syntax error there is no telling where the next record starts, so it ends the reading."""
    pieces = text.pieces(preview)
    steps = (piece[at : at + _STEP] for piece in pieces for at in range(0, len(piece), _STEP))
    rest = ""
    line = first_line
    in_array = False

    def refusal(problem: str) -> InputError:
        return InputError(f"{text.source.name}, line {line}: {problem}")

    for piece in itertools.chain(codecs.iterdecode(steps, "utf-8"), ["\n"]):
        rest += piece
        records = Records(text_bytes=len(rest))
        at = 0
        while (start := _next_value(rest, at)) < len(rest):
            line += rest.count("\n", at, start)
            at = start
            bracket = "]" if in_array else "["
            if rest[at] == bracket:
                in_array = not in_array
                at += 1
                continue
            try:
                value, end = _LENIENT.raw_decode(rest, at)
            except (ValueError, RecursionError) as error:
                # Unless a later line ends an object, the next piece may yet complete this one.
                place = getattr(error, "pos", at)
                if isinstance(error, json.JSONDecodeError) and "}" not in rest[place:].partition("\n")[2]:
                    break
                line += rest.count("\n", at, place)
                raise refusal(_problem(error)) from None
            if end == len(rest) and not isinstance(value, dict):  # a number may go on in the next piece
                break
            records.add(value, line)
            line += rest.count("\n", at, end)
            at = end
        rest = rest[at:]
        if len(rest) > MAX_LINE_BYTES:
            raise refusal(f"a record is broken, or longer than the limit of {MAX_LINE_BYTES >> 20} MiB")
        yield records
    if in_array or _next_value(rest, 0) < len(rest):
        raise refusal("the JSON is cut short, or not valid from here on")


def _next_value(text: str, at: int) -> int:
    """Its place, after any spaces, commas and comments."""
    return _BETWEEN.match(text, at).end()  # type: ignore[union-attr]


def _problem(error: Exception) -> str:
    if isinstance(error, RecursionError):
        return "nested too deeply"
    return f"not valid JSON ({getattr(error, 'msg', error)})"
