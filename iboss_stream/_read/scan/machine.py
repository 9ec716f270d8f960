"""Machine instructions for scanning text, which numba has no spelling for.

Nothing here checks an index. Every text ends in `PADDING`, which no cell can run through, so a read of
`WINDOW` bytes from any place that a kernel reaches stays inside the array.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import float64, int64, uint64
from numba.extending import intrinsic

WINDOW = 64
"""The bytes that are compared at once. LLVM splits them into vectors as wide as the processor has."""
PADDING = np.frombuffer(b"\n" + bytes(2 * WINDOW), np.uint8)

_I8 = ir.IntType(8)
_I32 = ir.IntType(32)
_I64 = ir.IntType(64)
_BYTES = ir.VectorType(_I8, WINDOW)


def _load(context: Any, builder: Any, kind: Any, array_type: Any, array: Any, at: Any) -> Any:
    address = builder.gep(context.make_array(array_type)(context, builder, array).data, [at])
    return builder.load(builder.bitcast(address, kind.as_pointer()), align=1)


def _repeated(builder: Any, byte: Any) -> Any:
    first = builder.insert_element(_BYTES(ir.Undefined), builder.trunc(byte, _I8), _I32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_I32, WINDOW)(None))


def _comparison(operator: str) -> Any:
    @intrinsic
    def compare(_: Any, text: Any, at: Any, byte: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            window = _load(context, builder, _BYTES, signature.args[0], args[0], args[1])
            return builder.bitcast(builder.icmp_unsigned(operator, window, _repeated(builder, args[2])), _I64)

        return uint64(text, int64, int64), emit

    return compare


bytes_equal = _comparison("==")
"""bytes_equal(text, at, byte) has bit i set if text[at + i] is that byte."""
bytes_below = _comparison("<")


@intrinsic
def bytes_differing(_: Any, text: Any, at: Any, other: Any, other_at: Any) -> Any:
    """Has bit i set if text[at + i] is not other[other_at + i]."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        left = _load(context, builder, _BYTES, signature.args[0], args[0], args[1])
        right = _load(context, builder, _BYTES, signature.args[2], args[2], args[3])
        return builder.bitcast(builder.icmp_unsigned("!=", left, right), _I64)

    return uint64(text, int64, other, int64), emit


@intrinsic
def byte_at(_: Any, text: Any, at: Any) -> Any:
    """text[at], without the test for an index that counts from the end."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.zext(_load(context, builder, _I8, signature.args[0], *args), _I64)

    return int64(text, int64), emit


@intrinsic
def word_at(_: Any, text: Any, at: Any) -> Any:
    """Eight bytes as a little-endian number."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _load(context, builder, _I64, signature.args[0], *args)

    return uint64(text, int64), emit


@intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    """The place of the lowest bit that is set, or 64 if none is."""
    return int64(uint64), lambda context, builder, signature, args: builder.cttz(args[0], ir.IntType(1)(0))


@intrinsic
def bit_count(_: Any, bits: Any) -> Any:
    return int64(uint64), lambda context, builder, signature, args: builder.ctpop(args[0])


@intrinsic
def high_product(_: Any, a: Any, b: Any) -> Any:
    """The upper 64 bits of a * b."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        wide = ir.IntType(128)
        product = builder.mul(builder.zext(args[0], wide), builder.zext(args[1], wide))
        return builder.trunc(builder.lshr(product, wide(64)), _I64)

    return uint64(uint64, uint64), emit


@intrinsic
def float_from_bits(_: Any, bits: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], ir.DoubleType())

    return float64(uint64), emit
