"""Eight float64 lanes as a numba type, read from raw addresses.

LLVM maps the lanes to whatever vector width the processor has. Addresses let one compiled kernel
serve every dtype, stride and column layout, where typed arrays would need one for each.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

LANES = 8

_I8, _I32, _I64 = ir.IntType(8), ir.IntType(32), ir.IntType(64)
_DOUBLE, _FLOAT = ir.DoubleType(), ir.FloatType()
_VECTOR = ir.VectorType(_DOUBLE, LANES)
_MASK = ir.VectorType(ir.IntType(1), LANES)
_int = types.int64


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="iboss_lanes")


_lanes = _Lanes()


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _mask(builder: Any, bits: Any) -> Any:
    return builder.bitcast(builder.trunc(bits, _I8), _MASK)


def _by_itemsize(builder: Any, itemsize: Any, result: Any, read: Any) -> Any:
    """Emit `read(float type, bytes)` for both item sizes, widened to float64, and choose at run time."""
    out = cgutils.alloca_once(builder, result)
    with builder.if_else(builder.icmp_signed("==", itemsize, _I64(8))) as (wide, narrow):
        with wide:
            builder.store(read(_DOUBLE, 8), out)
        with narrow:
            builder.store(builder.fpext(read(_FLOAT, 4), result), out)
    return builder.load(out)


@intrinsic
def load_one(_: Any, address: Any, itemsize: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def read(kind: Any, size: int) -> Any:
            return builder.load(builder.inttoptr(args[0], kind.as_pointer()), align=1)

        return _by_itemsize(builder, args[1], _DOUBLE, read)

    return types.float64(_int, _int), emit


@intrinsic
def load_word(_: Any, address: Any) -> Any:
    """Eight bytes as one integer."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(builder.inttoptr(args[0], _I64.as_pointer()), align=1)

    return _int(_int), emit


@intrinsic
def load(_: Any, address: Any, itemsize: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def read(kind: Any, size: int) -> Any:
            return builder.load(builder.inttoptr(args[0], ir.VectorType(kind, LANES).as_pointer()), align=1)

        return _by_itemsize(builder, args[1], _VECTOR, read)

    return _lanes(_int, _int), emit


@intrinsic
def load_some(_: Any, address: Any, itemsize: Any, bits: Any) -> Any:
    """The lanes whose bit is set, and 0 in the others, whose memory is not touched."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def read(kind: Any, size: int) -> Any:
            vector = ir.VectorType(kind, LANES)
            shape = ir.FunctionType(vector, [vector.as_pointer(), _I32, _MASK, vector])
            name = f"llvm.masked.load.v{LANES}f{8 * size}.p0"
            pointer = builder.inttoptr(args[0], vector.as_pointer())
            return builder.call(
                cgutils.get_or_insert_function(builder.module, shape, name),
                [pointer, _I32(1), _mask(builder, args[2]), vector(None)],
            )

        return _by_itemsize(builder, args[1], _VECTOR, read)

    return _lanes(_int, _int, _int), emit


@intrinsic
def store(_: Any, address: Any, x: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[1], builder.inttoptr(args[0], _VECTOR.as_pointer()), align=1)
        return context.get_dummy_value()

    return types.none(_int, _lanes), emit


@intrinsic
def spread(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.insert_element(_VECTOR(None), args[0], _I32(0))
        return builder.shuffle_vector(first, first, ir.VectorType(_I32, LANES)(None))

    return _lanes(types.float64), emit


@intrinsic
def add(_: Any, a: Any, b: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fadd(*args)

    return _lanes(_lanes, _lanes), emit


@intrinsic
def only(_: Any, x: Any, bits: Any) -> Any:
    """The lanes whose bit is set, and 0 in the others."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(_mask(builder, args[1]), args[0], _VECTOR(None))

    return _lanes(_lanes, _int), emit


@intrinsic
def total(_: Any, x: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = [builder.extract_element(args[0], _I32(lane)) for lane in range(LANES)]
        while len(parts) > 1:
            parts = [builder.fadd(a, b) for a, b in zip(parts[::2], parts[1::2], strict=True)]
        return parts[0]

    return types.float64(_lanes), emit


@intrinsic
def outside(_: Any, x: Any, low: Any, high: Any) -> Any:
    """One bit for each lane that is not within [low, high]. Unordered comparisons make NaN outside."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        below = builder.fcmp_unordered("<", args[0], args[1])
        above = builder.fcmp_unordered(">", args[0], args[2])
        return builder.zext(builder.bitcast(builder.or_(below, above), _I8), _I64)

    return _int(_lanes, _lanes, _lanes), emit


@intrinsic
def prefetch(_: Any, address: Any) -> Any:
    """Hint that an address will be read soon. Any address is allowed."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        shape = ir.FunctionType(ir.VoidType(), [_I8.as_pointer(), _I32, _I32, _I32])
        hint = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
        builder.call(hint, [builder.inttoptr(args[0], _I8.as_pointer()), _I32(0), _I32(3), _I32(1)])
        return context.get_dummy_value()

    return types.none(_int), emit
