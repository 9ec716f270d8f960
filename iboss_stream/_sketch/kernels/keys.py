"""Seeded hashes of a row's identity. They settle ties and draw the uniform sample.

Saved state holds identities, not keys, so these functions are part of the state format.
"""

from __future__ import annotations

import hashlib

import numpy as np

from iboss_stream._jit import inlined, kernel

LAST_KEY = 2**63 - 1
FOR_TIES, FOR_SAMPLE = range(2)  # a stream's two salts

# The constants of SplitMix64, with a second odd step for items.
_STEP = np.uint64(0x9E3779B97F4A7C15)
_ITEM_STEP = np.uint64(0xD1B54A32D192ED03)
_MIX_1 = np.uint64(0xBF58476D1CE4E5B9)
_MIX_2 = np.uint64(0x94D049BB133111EB)


def stream_salts(seed: int, tag: bytes) -> tuple[int, int]:
    """The salt for ties and the salt for the sample, as signed 64-bit integers."""
    digest = hashlib.sha256(f"{seed}:".encode() + tag).digest()
    tie_salt = int.from_bytes(digest[:8], "little", signed=True)
    sample_salt = int.from_bytes(digest[8:16], "little", signed=True)
    return tie_salt, sample_salt


@inlined
def scrambled(salt: int, position: int, item: int) -> np.uint64:
    """SplitMix64's output function but for its last step, which leaves the top 31 bits as they are."""
    z = np.uint64(salt) + np.uint64(position) * _STEP + np.uint64(item) * _ITEM_STEP
    z = (z ^ (z >> np.uint64(30))) * _MIX_1
    return (z ^ (z >> np.uint64(27))) * _MIX_2


@inlined
def key_of(word: np.uint64) -> np.int64:
    """The top 63 bits of SplitMix64's output function, from a scrambled word."""
    z = np.uint64(word)
    return np.int64((z ^ (z >> np.uint64(31))) >> np.uint64(1))


@inlined
def row_key(salt: int, position: int, item: int) -> np.int64:
    return key_of(scrambled(salt, position, item))


@kernel
def fill_row_keys(keys: np.ndarray, ids: np.ndarray, salts: np.ndarray) -> None:
    """`ids` holds each row's stream, position and item, and `salts` an entry for each stream."""
    for i in range(len(keys)):
        keys[i] = row_key(salts[ids[i, 0]], ids[i, 1], ids[i, 2])


def row_keys(salts: np.ndarray, ids: np.ndarray) -> np.ndarray:
    """The same keys with nothing compiled: the same functions, run by NumPy on whole columns."""
    keys: np.ndarray = key_of.py_func(scrambled.py_func(salts[ids[:, 0]], ids[:, 1], ids[:, 2]))
    return keys


def random_signs(salt: int, number: int, count: int) -> np.ndarray:
    """A vector of 1 and -1 that looks random, and differs with each number."""
    stream = hashlib.shake_128(f"{salt}:{number}".encode()).digest(count)
    return 1.0 - 2.0 * (np.frombuffer(stream, np.uint8) & 1)
