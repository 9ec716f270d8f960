"""The compiled pass over CSV. kernels.py says which records are plain."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import uint64

from iboss_stream._jit import inlined, kernel
from iboss_stream._read.scan.kernels import UNUSED, Output, is_same
from iboss_stream._read.scan.machine import (
    WINDOW,
    bit_count,
    byte_at,
    bytes_equal,
    lowest_bit,
)
from iboss_stream._read.scan.values import read_cell, read_decimal

_EDGES_AT_ONCE = 8  # written without a test of how many there are
_CELLS_AT_ONCE = 1024
_NEWLINE, _RETURN, _SPACE, _QUOTE = b'\n\r "'
_HASH, _BACKTICK, _BYTE_ORDER_MARK = b"#`\xef"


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
def _read_any_cell(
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


@inlined
def _read_column(
    text: np.ndarray, edges: np.ndarray, first: int, step: Any, separator: int, times: bool, out: Output
) -> None:
    """Read one cell of each record that is still plain. `edges` begins with those of the record `first`."""
    place = uint64(step.before)
    number = step.number
    label = step.label
    mark = step.mark
    last_start = last_size = -1  # of the last cell that was no simple decimal
    last_reading = (False, 0.0, 0)
    for i in range(len(edges)):
        row = uint64(first + i)
        if not out.plain[row]:
            continue
        start = edges[uint64(i), place] + 1
        end = edges[uint64(i), place + uint64(1)]
        if label != UNUSED:
            out.label_starts[uint64(label), row] = start
            out.label_ends[uint64(label), row] = end
        if number == UNUSED:
            continue
        is_plain, value, shown = read_decimal(text, start, end, mark)
        if not is_plain:
            # Times are slow to read, and neighbouring rows often share one.
            if end - start != last_size or not is_same(text, start, text, last_start, last_size):
                last_reading = _read_any_cell(text, start, end, mark, separator, times)
                last_start = start
                last_size = end - start
            is_plain, value, shown = last_reading
            out.plain[row] = is_plain
        out.values[uint64(number), row] = value
        out.spellings[uint64(number), row] = shown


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
            _read_column(text, edges[:size], first, steps[uint64(index)], separator, times, out)


def room_for_edges(cells: int) -> np.ndarray:
    """For the edges of as many records as stay in the first-level cache, with their text."""
    return np.empty((max(_CELLS_AT_ONCE // cells, 1), cells + _EDGES_AT_ONCE + 1), np.int64)
