"""Compiled passes over a text: find its lines, read the cells in use, and number the distinct labels.

A record is plain if the general readers would take it for one row with the same cells. The kernels pass
over any other, and may leave anything in its row. Every text ends in `machine.PADDING`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import int64, uint64

from iboss_stream._jit import inlined, inner, kernel
from iboss_stream._read.scan.machine import (
    WINDOW,
    bit_count,
    byte_at,
    bytes_below,
    bytes_differing,
    bytes_equal,
    high_product,
    lowest_bit,
    word_at,
)
from iboss_stream._read.scan.values import TIME, read_cell, read_decimal

UNUSED = -1
STEP = np.dtype([("before", np.int64), ("number", np.int64), ("label", np.int64), ("mark", np.int64)])
"""One value of a record, with the column of numbers and that of labels to fill, or UNUSED.

In CSV, `before` counts the cells before it. In JSON it counts the bytes of fixed text since the last value.
`mark` is the decimal mark.
"""

_EDGES_AT_ONCE = 8
_CELLS_AT_ONCE = 1024
_NEWLINE, _RETURN, _SPACE, _QUOTE, _BACKSLASH, _COMMA, _POINT, _ZERO, _U = b'\n\r "\\,.0u'
_HASH, _BACKTICK, _BYTE_ORDER_MARK = b"#`\xef"
_NULL, _TRUE, _FALSE = (int.from_bytes(word, "little") for word in (b"null", b"true", b"false"))
_IS_ESCAPE = np.isin(np.arange(256), list(b'"\\/bfnrt'))
_HEX_DIGITS = np.array([int(chr(c), 16) if chr(c) in "0123456789abcdefABCDEF" else -1 for c in range(256)])


class Output(NamedTuple):
    """What the kernels fill. The last axis is the record."""

    plain: np.ndarray
    values: np.ndarray
    spellings: np.ndarray
    """The bits of what the spelling of each cell showed."""
    label_starts: np.ndarray
    label_ends: np.ndarray


@kernel
def find_lines(text: np.ndarray, size: int, starts: np.ndarray) -> int:
    """Count the lines of the first `size` bytes, and note where each next one starts while there is room."""
    count = at = 0
    while at < size:
        newlines = bytes_equal(text, at, _NEWLINE)
        while newlines:
            end = at + lowest_bit(newlines) + 1
            newlines &= newlines - uint64(1)
            if end <= size:
                count += 1
                if count < len(starts):
                    starts[uint64(count)] = end
        at += WINDOW
    return count


@inlined
def _split_record(text: np.ndarray, start: int, end: int, separator: int, edges: np.ndarray) -> int:
    """Count the cells of the CSV from `start` up to `end`, and put the place before each in `edges`.

    The count is 0 if a quote or a line ending is astray, or `edges` has no room. As in simdjson, each kind
    of byte is a mask over a window, so that nothing branches on the length of a cell.
    """
    one = uint64(1)
    last = uint64(WINDOW - 1)
    edges[0] = start - 1
    count = 1
    astray = was_quoted = was_closed = uint64(0)  # the last two tell of the byte before the window
    may_open = one
    for at in range(start, end, WINDOW):
        in_record = ~uint64(0) >> uint64(max(at + WINDOW - end, 0))
        separators = bytes_equal(text, at, separator) & in_record
        quotes = bytes_equal(text, at, _QUOTE) & in_record
        returns = bytes_equal(text, at, _RETURN)
        opening = closing = quoted = uint64(0)
        if quotes | was_quoted | was_closed:
            # A quote opens a cell or closes it. A doubled one closes it and opens it again.
            quoted = _running_parity(quotes) ^ (uint64(0) - was_quoted)
            separators &= ~quoted
            opening = quotes & quoted
            closing = quotes & ~quoted
            astray |= opening & ~((separators | closing) << one | may_open)
            astray |= (closing << one | was_closed) & ~(separators | opening) & in_record
        astray |= (bytes_equal(text, at, _NEWLINE) | returns & ~quoted) & in_record
        was_quoted = quoted >> last
        was_closed = closing >> last
        may_open = (separators | closing) >> last

        found = bit_count(separators)
        if count + found + _EDGES_AT_ONCE >= len(edges):
            return 0
        for first in range(count, count + found, _EDGES_AT_ONCE):
            for edge in range(_EDGES_AT_ONCE):  # any beyond those found will be overwritten or unused
                edges[uint64(first + edge)] = at + lowest_bit(separators)
                separators &= separators - one
        count += found
    edges[uint64(count)] = end
    return 0 if astray | was_quoted else count


@inlined
def _running_parity(bits: int) -> int:
    """Bit i is set if an odd number of the bits up to i are."""
    for shift in (1, 2, 4, 8, 16, 32):
        bits ^= bits << uint64(shift)
    return bits


@inlined
def _may_be_no_row(text: np.ndarray, at: int, separator: int) -> bool:
    """Whether the line at `at` may be a comment, or have only empty cells."""
    while (byte_at(text, at) == separator) | (byte_at(text, at) == _SPACE) | (byte_at(text, at) == _QUOTE):
        at += 1
    first = byte_at(text, at)
    return (first <= _SPACE) | (first == _HASH) | (first == _BACKTICK) | (first == _BYTE_ORDER_MARK)


@inlined
def _read_csv_cell(
    text: np.ndarray, start: int, end: int, mark: int, separator: int, times: bool
) -> tuple[bool, float, int]:
    """Whether the cell is plain, its value, and what its spelling showed."""
    is_quoted = byte_at(text, start) == _QUOTE
    at = start + is_quoted
    while byte_at(text, at) == _SPACE:
        at += 1
    mark = mark if is_quoted | (mark != separator) else UNUSED
    at, value, shown = read_cell(text, at, mark, separator, False, times)
    while (at >= 0) and byte_at(text, at) == _SPACE:
        at += 1
    return (at >= 0) & (at == end - is_quoted), value, shown


@kernel
def scan_csv(
    text: np.ndarray,
    starts: np.ndarray,
    steps: np.ndarray,
    separator: int,
    width: int,
    spare: int,
    times: bool,
    edges: np.ndarray,
    out: Output,
) -> None:
    """Read the records that have `width` cells, and then `spare` empty ones.

    `edges` is from `room_for_edges`. A few records are split, and then read a column at a time: the cells
    of one column are spelt alike, and none has to wait for the end of another.
    """
    records = len(starts) - 1
    for first in range(0, records, len(edges)):
        size = min(len(edges), records - first)
        for i in range(size):
            row = uint64(first + i)
            start = starts[row]
            end = starts[row + uint64(1)] - 1
            is_plain = end > start and byte_at(text, end) == _NEWLINE
            if is_plain:
                end -= byte_at(text, end - 1) == _RETURN
                own = edges[uint64(i)]
                is_plain = _split_record(text, start, end, separator, own) == width + spare
                is_plain &= (own[uint64(width)] + spare == end) & ~_may_be_no_row(text, start, separator)
            out.plain[row] = is_plain

        for index in range(len(steps)):
            step = steps[uint64(index)]
            place = uint64(step.before)
            number = uint64(step.number)
            label = uint64(step.label)
            is_number = step.number != UNUSED
            is_label = step.label != UNUSED
            mark = step.mark
            last_start = last_size = -1  # of the last cell that was no simple decimal
            last_reading = (False, 0.0, 0)
            for i in range(size):
                row = uint64(first + i)
                if not out.plain[row]:
                    continue
                start = edges[uint64(i), place] + 1
                end = edges[uint64(i), place + uint64(1)]
                if is_label:
                    out.label_starts[label, row] = start
                    out.label_ends[label, row] = end
                if not is_number:
                    continue
                is_plain, value, shown = read_decimal(text, start, end, mark)
                if not is_plain:
                    # Times are slow to read, and neighbouring rows often share one.
                    if end - start != last_size or not _is_same(text, start, text, last_start, last_size):
                        last_reading = _read_csv_cell(text, start, end, mark, separator, times)
                        last_start = start
                        last_size = end - start
                    is_plain, value, shown = last_reading
                    out.plain[row] = is_plain
                out.values[number, row] = value
                out.spellings[number, row] = shown


def room_for_edges(cells: int) -> np.ndarray:
    """For the edges of as many records as stay in the first-level cache, with their text."""
    return np.empty((max(_CELLS_AT_ONCE // cells, 1), cells + _EDGES_AT_ONCE + 1), np.int64)


@inlined
def _is_same(text: np.ndarray, at: int, other: np.ndarray, other_at: int, size: int) -> bool:
    while True:
        same = lowest_bit(bytes_differing(text, at, other, other_at))
        if (same < WINDOW) | (size <= WINDOW):
            return same >= size
        at += WINDOW
        other_at += WINDOW
        size -= WINDOW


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
    text: np.ndarray, starts: np.ndarray, steps: np.ndarray, fixed: np.ndarray, times: bool, out: Output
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
            if not _is_same(text, at, fixed, place, step.before):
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
                end, value, shown = read_cell(text, start + is_string, _POINT, _COMMA, not is_string, times)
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


@kernel
def encode_labels(
    text: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    seed: int,
    slots: np.ndarray,
    codes: np.ndarray,
    firsts: np.ndarray,
) -> int:
    """Number the distinct spans of text as they appear, note the first row of each, and count them.

    `slots` is an empty hash table of codes plus one. Its size is a power of two above the number of rows.
    """
    count = 0
    for row in range(len(starts)):
        start = starts[uint64(row)]
        size = ends[uint64(row)] - start
        hashed = uint64(seed)
        left = size
        while left > 0:
            word = word_at(text, start + size - left)
            if left < 8:
                word <<= uint64(64 - 8 * left)
            hashed ^= word
            hashed = high_product(hashed, uint64(0x9E3779B97F4A7C15)) ^ hashed * uint64(0x9E3779B97F4A7C15)
            left -= 8
        while True:
            slot = hashed & uint64(len(slots) - 1)
            code = slots[slot] - 1
            if code < 0:
                code = count
                count += 1
                slots[slot] = count
                firsts[uint64(code)] = row
                break
            other = uint64(firsts[uint64(code)])
            if ends[other] - starts[other] == size and _is_same(text, start, text, starts[other], size):
                break
            hashed += uint64(1)
        codes[uint64(row)] = code
    return count
