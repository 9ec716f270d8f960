"""Kernels that walk Avro and Protobuf messages and copy out the fields that are wanted.

The payloads lie in `blob`, each at its start and with its length. For a field with the
slot s, message m sets `present[s, m]`, and leaves in `raw[s, m]` the integer, the bits of the float, or
`start << 32 | length` of the bytes.
"""

from __future__ import annotations

import numpy as np

from iboss_stream._jit import inlined, kernel

TAKEN, DECLINED, BROKEN = 0, 1, 2
"""A message's verdict: its slots are filled; the codec library must read it; nothing can."""
NO_SLOT, DECLINE = -1, -2
MAX_NESTING = 100

NULL, BOOLEAN, INT, LONG, ENUM, BITS, FIXED, BYTES, UNION, RECORD, ARRAY, MAP = range(12)
"""Kinds of Avro node. A node is (kind, first link, number of links, symbols or bytes, slot)."""
VARINT, EIGHT_BYTES, DELIMITED, FOUR_BYTES = 0, 1, 2, 5
"""Protobuf's wire types. A field is (message << 32 | number, wire type, slot, inner message or 0)."""

# Nulls and records take no bytes, so a short message could otherwise claim any number of them.
_FREE_STEPS = 20_000
_STEPS_A_BYTE = 16


@inlined
def _varint(blob: np.ndarray, at: int, end: int) -> tuple[int, int]:
    """The value, and where it ends: past `end` if it is cut short or too long."""
    if at < end and blob[np.uint64(at)] < 128:
        return np.int64(blob[np.uint64(at)]), at + 1  # type: ignore[return-value]
    value = shift = 0
    while at < end and shift < 64:
        byte = np.int64(blob[np.uint64(at)])
        value |= (byte & 127) << shift  # type: ignore[assignment]
        at += 1
        shift += 7
        if byte < 128:
            return value, at
    return 0, end + 1


@inlined
def zigzag(blob: np.ndarray, at: int, end: int) -> tuple[int, int]:
    value, at = _varint(blob, at, end)
    return ((value >> 1) & 0x7FFFFFFFFFFFFFFF) ^ -(value & 1), at


@inlined
def _bits(blob: np.ndarray, at: int, end: int, size: int) -> tuple[int, int]:
    value = 0
    if at + size <= end:
        for byte in range(size):
            value |= np.int64(blob[np.uint64(at) + np.uint64(byte)]) << (8 * byte)  # type: ignore[assignment]
    return value, at + size


@inlined
def _span(length: int, at: int, end: int) -> tuple[int, int]:
    if length < 0 or length > end - at:
        return 0, end + 1
    return at << 32 | length, at + length


@kernel
def walk_avro(
    blob: np.ndarray,
    starts: np.ndarray,
    lengths: np.ndarray,
    nodes: np.ndarray,
    links: np.ndarray,
    stack: np.ndarray,
    raw: np.ndarray,
    present: np.ndarray,
    verdicts: np.ndarray,
) -> None:
    """Checks every byte against the schema, whose root is node 0. `stack` has (node, items left)."""
    for message in range(len(verdicts)):
        at = starts[message]
        end = at + lengths[message]
        verdict = TAKEN
        node = depth = 0
        steps = _FREE_STEPS + _STEPS_A_BYTE * (end - at)
        while node >= 0 and at <= end and steps:
            row = np.uint64(node)  # unsigned, so that no index is tested for being negative
            kind, first, count, slot = nodes[row, 0], nodes[row, 1], nodes[row, 2], nodes[row, 3]
            value = 0
            steps -= 1
            if kind == BITS:
                value, at = _bits(blob, at, end, 8) if count == 8 else _bits(blob, at, end, 4)
            elif kind == FIXED:
                value, at = _span(count, at, end)
            elif kind == BOOLEAN:
                value, at = _bits(blob, at, end, 1)
                if value > 1:
                    break
            elif kind >= RECORD:
                if depth == len(stack):
                    break
                stack[depth, 0], stack[depth, 1] = node, count if kind == RECORD else 0
                depth += 1
            elif kind != NULL:
                value, at = zigzag(blob, at, end)
                if kind == BYTES:
                    value, at = _span(value, at, end)
                elif kind == INT:
                    if not -(2**31) <= value < 2**31:
                        break
                elif kind != LONG and not 0 <= value < count:
                    break
            if slot >= 0:
                raw[slot, message] = value
                present[slot, message] = True
            elif slot == DECLINE:
                verdict = DECLINED
            node = links[first + value] if kind == UNION else -1
            while node < 0 and depth:
                outer, left = stack[depth - 1, 0], stack[depth - 1, 1]
                kind, first = nodes[outer, 0], nodes[outer, 1]
                if kind != RECORD and not left:
                    left, at = zigzag(blob, at, end)
                    if left < 0:  # such a block also gives its size in bytes
                        left = -left
                        at = zigzag(blob, at, end)[1]
                if not left:
                    depth -= 1
                    continue
                stack[depth - 1, 1] = left - 1
                node = links[first + nodes[outer, 2] - left] if kind == RECORD else links[first]
                if kind == MAP:
                    value, at = zigzag(blob, at, end)
                    at = _span(value, at, end)[1]
        verdicts[message] = verdict if node < 0 and at == end else BROKEN


@inlined
def _find(fields: np.ndarray, key: int, guess: int) -> int:
    if guess < len(fields) and fields[guess, 0] == key:
        return guess
    low, high = 0, len(fields)
    while low < high:
        middle = (low + high) >> 1
        if fields[middle, 0] < key:
            low = middle + 1
        else:
            high = middle
    return low if low < len(fields) and fields[low, 0] == key else -1


@kernel
def walk_protobuf(
    blob: np.ndarray,
    starts: np.ndarray,
    lengths: np.ndarray,
    fields: np.ndarray,
    stack: np.ndarray,
    raw: np.ndarray,
    present: np.ndarray,
    verdicts: np.ndarray,
) -> None:
    """Declines anything odd. `stack` has (message, its end)."""
    for message in range(len(verdicts)):
        at = starts[message]
        end = at + lengths[message]
        inside = depth = field = 0
        while True:
            while at == end and depth:
                depth -= 1
                inside, end = stack[depth, 0], stack[depth, 1]
            if at >= end:
                break
            tag, at = _varint(blob, at, end)
            wire = tag & 7
            value = 0
            if not 8 <= tag < 2**32:
                at = end + 1
            elif wire == VARINT:
                value, at = _varint(blob, at, end)
            elif wire == DELIMITED:
                value, at = _varint(blob, at, end)
                value, at = _span(value, at, end)
            elif wire in (EIGHT_BYTES, FOUR_BYTES):
                value, at = _bits(blob, at, end, 8) if wire == EIGHT_BYTES else _bits(blob, at, end, 4)
            else:
                at = end + 1
            field = _find(fields, inside << 32 | tag >> 3, field + 1)
            if field >= 0 and at <= end:
                slot = fields[field, 2]
                if wire != fields[field, 1] or slot == DECLINE:
                    at = end + 1
                    break
                if slot >= 0:
                    raw[slot, message] = value
                    present[slot, message] = True
                if fields[field, 3]:
                    stack[depth, 0], stack[depth, 1] = inside, end
                    depth += 1
                    inside = fields[field, 3]
                    end = at
                    at = value >> 32
        verdicts[message] = TAKEN if at == end else DECLINED
