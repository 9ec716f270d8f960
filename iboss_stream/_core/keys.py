"""Seeded hashes of a row's identity. They settle ties and draw the uniform sample.

Saved state holds identities, not keys, so these functions are part of the state format.
"""

from __future__ import annotations

import hashlib

import numpy as np

from iboss_stream._core.jit import inlined

LAST_KEY = 2**63 - 1

_STEP = np.uint64(0x9E3779B97F4A7C15)
_ITEM_STEP = np.uint64(0xD1B54A32D192ED03)
_MIX_1 = np.uint64(0xBF58476D1CE4E5B9)
_MIX_2 = np.uint64(0x94D049BB133111EB)


def stream_salts(seed: int, tag: bytes) -> tuple[int, int]:
    """The salt for ties and the salt for the sample, as signed 64-bit integers."""
    digest = hashlib.sha256(f"{seed}:".encode() + tag).digest()
    return int.from_bytes(digest[:8], "little", signed=True), int.from_bytes(
        digest[8:16], "little", signed=True
    )


@inlined
def row_key(salt: int, position: int, item: int) -> np.int64:
    """The top 63 bits of SplitMix64's output function."""
    z = np.uint64(salt) + np.uint64(position) * _STEP + np.uint64(item) * _ITEM_STEP
    z = (z ^ (z >> np.uint64(30))) * _MIX_1
    z = (z ^ (z >> np.uint64(27))) * _MIX_2
    return np.int64((z ^ (z >> np.uint64(31))) >> np.uint64(1))
