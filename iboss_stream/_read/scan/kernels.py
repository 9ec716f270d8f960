"""What the passes over CSV and JSON share: their steps and output, finding lines, and numbering labels.

A record is plain if the general readers would take it for one row with the same cells. The kernels pass
over any other, and may leave anything in its row. Every text ends in `machine.PADDING`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import uint64

from iboss_stream._jit import inlined, kernel
from iboss_stream._read.scan.machine import (
    WINDOW,
    bytes_differing,
    bytes_equal,
    high_product,
    lowest_bit,
    word_at,
)

UNUSED = -1
STEP = np.dtype([("before", np.int64), ("number", np.int64), ("label", np.int64), ("mark", np.int64)])
"""One value of a record, with the column of numbers and that of labels to fill, or UNUSED.

In CSV, `before` counts the cells before it. In JSON it counts the bytes of fixed text since the last value.
`mark` is the decimal mark.
"""

_NEWLINE = ord("\n")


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
def is_same(text: np.ndarray, at: int, other: np.ndarray, other_at: int, size: int) -> bool:
    while True:
        same = lowest_bit(bytes_differing(text, at, other, other_at))
        if (same < WINDOW) | (size <= WINDOW):
            return same >= size
        at += WINDOW
        other_at += WINDOW
        size -= WINDOW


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
            if ends[other] - starts[other] == size and is_same(text, start, text, starts[other], size):
                break
            hashed += uint64(1)
        codes[uint64(row)] = code
    return count
