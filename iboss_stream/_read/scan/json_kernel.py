"""The compiled pass over JSON records of one shape. kernels.py says which records are plain."""

from __future__ import annotations

import numpy as np
from numba import int64, uint64

from iboss_stream._jit import inlined, inner, kernel
from iboss_stream._read.scan.kernels import UNUSED, Output, is_same
from iboss_stream._read.scan.machine import (
    byte_at,
    bytes_below,
    bytes_equal,
    lowest_bit,
    word_at,
)
from iboss_stream._read.scan.values import TIME, read_cell

_SPACE, _QUOTE, _BACKSLASH, _COMMA, _POINT, _ZERO, _U = b' "\\,.0u'
_NULL, _TRUE, _FALSE = (int.from_bytes(word, "little") for word in (b"null", b"true", b"false"))
_IS_ESCAPE = np.isin(np.arange(256), list(b'"\\/bfnrt'))
_HEX_DIGITS = np.array([int(chr(c), 16) if chr(c) in "0123456789abcdefABCDEF" else -1 for c in range(256)])


@inner
def _pass_escape(text: np.ndarray, at: int) -> int:
    """Where the escape at `at` ends, or -1 if it is invalid or half of a surrogate pair."""
    if _IS_ESCAPE[uint64(byte_at(text, at + 1))]:
        return at + 2
    is_second = False
    while (byte_at(text, at) == _BACKSLASH) & (byte_at(text, at + 1) == _U):
        code = 0
        end = at + 6
        at += 2
        while at < end:
            code = code << 4 | _HEX_DIGITS[uint64(byte_at(text, at))]  # one bad digit makes it negative
            at += 1
        if (code < 0) | (is_second != (code >> 10 == 0xDC00 >> 10)):
            break
        is_second = code >> 10 == 0xD800 >> 10
        if not is_second:
            return at
    return -1


@inlined
def _pass_string(text: np.ndarray, at: int) -> int:
    """Where the JSON string at `at` ends, or -1."""
    at += 1
    while at > 0:
        stops = (
            bytes_equal(text, at, _QUOTE) | bytes_equal(text, at, _BACKSLASH) | bytes_below(text, at, _SPACE)
        )
        at += lowest_bit(stops)
        if stops:
            if byte_at(text, at) == _QUOTE:
                return at + 1
            at = _pass_escape(text, at) if byte_at(text, at) == _BACKSLASH else -1
    return -1


@kernel
def scan_json(
    text: np.ndarray, starts: np.ndarray, steps: np.ndarray, fixed: np.ndarray, out: Output
) -> None:
    """Of the records that are not plain yet, read those that are `fixed` with a value at each step.

    The last step has only text, which ends the record. Only strings have spellings.
    """
    for row in range(len(starts) - 1):
        if out.plain[uint64(row)]:
            continue
        at = starts[uint64(row)]
        place = index = 0
        while at >= 0:
            step = steps[uint64(index)]
            index += 1
            if not is_same(text, at, fixed, place, step.before):
                break
            place += step.before
            start = at + step.before
            if index == len(steps):
                out.plain[uint64(row)] = start == starts[uint64(row + 1)]
                break
            word = int64(word_at(text, start))
            is_string = word & 0xFF == _QUOTE
            value = np.nan
            shown = 0
            if is_string:
                at = _pass_string(text, start)
                needs_reading = (at >= 0) & (step.number != UNUSED)
            else:
                needs_reading = False
                if word & 0xFFFFFFFF == _NULL:
                    at = start + 4
                elif word & 0xFFFFFFFF == _TRUE:
                    at = start + 4
                    value = 1.0
                elif word & 0xFFFFFFFFFF == _FALSE:
                    at = start + 5
                    value = 0.0
                else:
                    needs_reading = True
            if needs_reading:
                end, value, shown = read_cell(text, start + is_string, _POINT, _COMMA, not is_string, True)
                if is_string:
                    at = at if end + 1 == at else -1
                else:  # a word or a time needs quotes
                    is_number = end > start and uint64(byte_at(text, end - 1) - _ZERO) <= uint64(9)
                    at = end if is_number & (shown & TIME == 0) else -1
                    shown = 0
            if step.number != UNUSED:
                out.values[uint64(step.number), uint64(row)] = value
                out.spellings[uint64(step.number), uint64(row)] = shown
            if step.label != UNUSED:
                out.label_starts[uint64(step.label), uint64(row)] = start
                out.label_ends[uint64(step.label), uint64(row)] = at
