"""Labels as keys, and a hash table that numbers combinations of keys.

A key is 60 bits of a label's hash, in the form of a positive float. So it can travel in a row as any other
column does: through heaps, buffers and saved state. Among a million labels, the chance that any two share a
key is 4e-7. Saved state holds keys, so the hash is part of the state format.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from iboss_stream._jit import inlined, kernel
from iboss_stream._sketch.kernels.keys import scrambled
from iboss_stream._sketch.kernels.lines import AHEAD
from iboss_stream._sketch.kernels.simd import address_of, prefetch

KEY_BITS = 60
UNKNOWN = -1
ODD_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio

# The top 8 of the 60 bits go into the float's exponent, so a key lies between 2^-128 and 2^128.
_LEAST_KEY = (1023 - 128) << 52
_LEAST_SLOTS = 8
_CACHED_SLOTS = 2**14


def hash_texts(texts: Sequence[bytes]) -> np.ndarray:
    """A 64-bit hash of each."""
    ends = np.cumsum(np.fromiter(map(len, texts), np.int64, len(texts)))
    hashes = np.empty(len(texts), np.uint64)
    _hash_texts(np.frombuffer(b"".join(texts), np.uint8), ends, hashes)
    return hashes


def keys_of(hashes: np.ndarray) -> np.ndarray:
    """The key for each hash."""
    return ((hashes >> np.uint64(64 - KEY_BITS)) + np.uint64(_LEAST_KEY)).view(np.float64)


def keys_of_pairs(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """A key for each pair of 64-bit values."""
    return keys_of(scrambled.py_func(a.view(np.uint64), b.view(np.uint64), 1))


def rotated(keys: np.ndarray, seed: int) -> np.ndarray:
    """Other keys, one for one. They are moved round a ring by a step that looks random."""
    step = scrambled.py_func(np.array([seed]), 0, 0) >> np.uint64(64 - KEY_BITS)
    return keys_of((keys.view(np.uint64) - np.uint64(_LEAST_KEY) + step) << np.uint64(64 - KEY_BITS))


def prefixes(keys: np.ndarray, bits: int) -> np.ndarray:
    """The keys, with all but the first `bits` bits of their hashes cleared."""
    if bits == KEY_BITS:
        return keys
    dropped = KEY_BITS - bits
    hashes = keys.view(np.int64) - _LEAST_KEY
    return (((hashes >> dropped) << dropped) + _LEAST_KEY).view(np.float64)


class KeyIndex:
    """Numbers the distinct rows of keys from 0, in order of appearance. It uses linear probing."""

    def __init__(self, width: int) -> None:
        self._count = 0
        self._words = np.zeros((0, width), np.int64)  # the keys' bits, by number; only ever appended to
        self._slots = np.full(_LEAST_SLOTS, UNKNOWN, np.int32)  # a power of 2, and at most half are in use

    def __len__(self) -> int:
        return self._count

    @property
    def keys(self) -> np.ndarray:
        """A row for each number. Later calls do not change it."""
        return self._words[: self._count].view(np.float64)

    @property
    def nbytes(self) -> int:
        return self._words.nbytes + self._slots.nbytes

    def number(self, keys: np.ndarray) -> np.ndarray:
        """The number of each row, which is given one if it is new."""
        self._reserve(self._count + len(keys))
        return self._probe(keys, insert=True)

    def find(self, keys: np.ndarray) -> np.ndarray:
        """The number of each row, or UNKNOWN."""
        return self._probe(keys, insert=False)

    def first_sightings(self, keys: np.ndarray) -> np.ndarray:
        """For each row, how many new rows of keys come before the first like it. UNKNOWN if it is not new."""
        order = np.full(len(keys), UNKNOWN)
        is_new = self.find(keys) == UNKNOWN
        order[is_new] = KeyIndex(keys.shape[1]).number(keys[is_new])
        return order

    def _probe(self, keys: np.ndarray, insert: bool) -> np.ndarray:
        numbers = np.empty(len(keys), np.int64)
        words = np.require(keys, np.float64, ["C", "W"]).view(np.int64)
        self._count = _probe(self._slots, self._words, self._count, words, insert, numbers)
        return numbers

    def _reserve(self, count: int) -> None:
        self._words = with_room(self._words, self._count, count)
        if 2 * count > len(self._slots):
            self._slots = np.full(1 << (2 * count - 1).bit_length(), UNKNOWN, np.int32)
            # Each known row is put back under the number that it had.
            known = self._words[: self._count]
            _probe(self._slots, self._words, 0, known, True, np.empty(len(known), np.int64))


def with_room(table: np.ndarray, used: int, wanted: int) -> np.ndarray:
    """The table, or a longer copy of its used lines. Growing by half keeps the cost for each line bounded."""
    if wanted <= len(table):
        return table
    longer = np.zeros((max(wanted, used + used // 2), *table.shape[1:]), table.dtype)
    longer[:used] = table[:used]
    return longer


@kernel
def _hash_texts(text: np.ndarray, ends: np.ndarray, hashes: np.ndarray) -> None:
    """`ends` rise, and the last is the length of `text`."""
    start = 0
    for i in range(len(ends)):
        word = np.uint64(ends[i] - start)
        for at in range(start, ends[i]):
            word = scrambled(word, np.int64(text[at]), np.int64(1))
        hashes[i] = word
        start = ends[i]


@inlined
def _same_row(a: np.ndarray, i: int, b: np.ndarray, j: int) -> bool:
    same = True
    for column in range(a.shape[1]):
        same &= a[i, column] == b[j, column]
    return same


@kernel
def _probe(
    slots: np.ndarray, known: np.ndarray, count: int, words: np.ndarray, insert: bool, numbers: np.ndarray
) -> int:
    """Returns the new count. To insert, `known` has room for every row, and `slots` for twice as many."""
    mask = len(slots) - 1
    for i in range(len(words)):  # `numbers` holds each row's first slot until its turn comes
        word = np.uint64(0)
        for column in range(words.shape[1]):
            word = (word + np.uint64(words[i, column])) * ODD_MULTIPLIER
            word ^= word >> np.uint64(32)
        numbers[i] = np.int64((word * ODD_MULTIPLIER) >> np.uint64(32)) & mask
    for i in range(len(words)):
        if len(slots) > _CACHED_SLOTS and i + 2 * AHEAD < len(words):
            prefetch(address_of(slots) + 4 * numbers[i + 2 * AHEAD], 1)
            prefetch(address_of(known) + 8 * known.shape[1] * slots[numbers[i + AHEAD]], 1)
        slot = numbers[i]
        while slots[slot] != UNKNOWN and not _same_row(known, slots[slot], words, i):
            slot = (slot + 1) & mask
        if insert and slots[slot] == UNKNOWN:
            for column in range(words.shape[1]):
                known[count, column] = words[i, column]
            slots[slot] = count
            count += 1
        numbers[i] = slots[slot]
    return count
