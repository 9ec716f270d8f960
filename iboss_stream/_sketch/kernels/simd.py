"""A vector of float64 lanes as a numba type, read from raw addresses.

It has eight lanes with AVX-512, and otherwise four: one AVX2 register, or two of NEON or SSE2.
Addresses let one compiled kernel serve every dtype, stride and column layout, where typed arrays would
need one for each. Nothing here checks an address: each kernel says what keeps its own in bounds.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils, codegen
from numba.extending import intrinsic, models, register_model

from iboss_stream._jit import inlined

# Numba keeps a cache for each set of features, so a kernel is never loaded with another width.
_FEATURES = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
LANES = 8 if "+avx512f" in _FEATURES.split(",") else 4
VECTOR = 8 * LANES  # bytes

_I8 = ir.IntType(8)
_I32 = ir.IntType(32)
_I64 = ir.IntType(64)
_DOUBLE = ir.DoubleType()
_FLOAT = ir.FloatType()
_DOUBLES = ir.VectorType(_DOUBLE, LANES)
_WORDS = ir.VectorType(_I64, LANES)
_int = types.int64
_real = types.float64


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="iboss_lanes")


_lanes = _Lanes()


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _DOUBLES)


def _instruction(signature: Any) -> Callable[[Callable[..., Any]], Any]:
    """Make `emit(builder, *arguments)` a function that kernels call with the arguments alone."""

    def define(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            result = emit(builder, *arguments)
            return context.get_dummy_value() if result is None else result

        # Numba reads the number of arguments from the typer's own signature.
        typer = [
            lambda _, a: (signature, generate),
            lambda _, a, b: (signature, generate),
            lambda _, a, b, c: (signature, generate),
            lambda _, a, b, c, d: (signature, generate),
        ][len(signature.args) - 1]
        typer.__name__ = emit.__name__
        return intrinsic(typer)

    return define


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    shape = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, shape, name), arguments)


def _read(builder: Any, address: Any, kind: Any) -> Any:
    return builder.load(builder.inttoptr(address, kind.as_pointer()), align=1)


def _write(builder: Any, address: Any, value: Any) -> None:
    builder.store(value, builder.inttoptr(address, value.type.as_pointer()), align=1)


def _shuffle(builder: Any, a: Any, b: Any, *order: int) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(_I32, len(order))(list(order)))


def _spread(builder: Any, value: Any) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, LANES)(None), value, _I32(0))
    return _shuffle(builder, first, first, *[0] * LANES)


def _fold(builder: Any, x: Any, lanes: int) -> Any:
    """Add a vector's halves until it has this many lanes."""
    while (count := x.type.count) > lanes:
        halves = range(count // 2), range(count // 2, count)
        x = builder.fadd(*(_shuffle(builder, x, x, *half) for half in halves))
    return x


@intrinsic
def as_written(_: Any) -> Any:
    """Keep LLVM from unrolling or inlining the function that calls this.

    Its loops are short or vectorised by hand, so unrolling would only make it slow to enter and to compile.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.function.attributes.add("optsize")
        builder.function.attributes.add("noinline")
        return context.get_dummy_value()

    return types.none(), emit


@intrinsic
def address_of(_: Any, array: Any) -> Any:
    """Where the array's first element lies."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ptrtoint(context.make_array(array)(context, builder, arguments[0]).data, _I64)

    return _int(array), emit


@_instruction(_int(_int))
def load_word(builder: Any, address: Any) -> Any:
    return _read(builder, address, _I64)


@_instruction(_lanes(_int))
def load_spread(builder: Any, address: Any) -> Any:
    """One number, in every lane."""
    return _spread(builder, _read(builder, address, _DOUBLE))


@_instruction(_real(_int))
def load_one(builder: Any, address: Any) -> Any:
    return _read(builder, address, _DOUBLE)


@_instruction(_real(_int))
def load_one_float32(builder: Any, address: Any) -> Any:
    return builder.fpext(_read(builder, address, _FLOAT), _DOUBLE)


@_instruction(types.none(_int, _real))
def store_one(builder: Any, address: Any, x: Any) -> None:
    _write(builder, address, x)


@_instruction(_lanes(_int))
def load(builder: Any, address: Any) -> Any:
    return _read(builder, address, _DOUBLES)


@_instruction(_lanes(_int))
def load_float32(builder: Any, address: Any) -> Any:
    return builder.fpext(_read(builder, address, ir.VectorType(_FLOAT, LANES)), _DOUBLES)


@_instruction(_lanes(_int, _int))
def load_first(builder: Any, address: Any, count: Any) -> Any:
    """The first `count` lanes, and 0 in the others, whose memory is not touched."""
    mask = builder.icmp_signed("<", _WORDS(list(range(LANES))), _spread(builder, count))
    pointer = builder.inttoptr(address, _DOUBLES.as_pointer())
    return _call(
        builder, f"llvm.masked.load.v{LANES}f64.p0", _DOUBLES, pointer, _I32(1), mask, _DOUBLES(None)
    )


@_instruction(types.none(_int, _lanes))
def store(builder: Any, address: Any, x: Any) -> None:
    _write(builder, address, x)


@_instruction(types.none(_int))
def _prefetch_line(builder: Any, address: Any) -> None:
    pointer = builder.inttoptr(address, _I8.as_pointer())
    # The three flags: for reading, into every level of the cache, as data.
    _call(builder, "llvm.prefetch.p0", ir.VoidType(), pointer, _I32(0), _I32(3), _I32(1))


@inlined
def prefetch(address: int, vectors: int) -> None:
    """Hint that one, two or four vectors will be read soon. Any address is allowed."""
    _prefetch_line(address)
    if vectors * VECTOR > 64:
        _prefetch_line(address + 64)
    if vectors * VECTOR > 128:
        _prefetch_line(address + 128)
        _prefetch_line(address + 192)


@_instruction(_lanes(_real))
def spread(builder: Any, x: Any) -> Any:
    return _spread(builder, x)


@_instruction(_lanes(_lanes, _lanes))
def add(builder: Any, a: Any, b: Any) -> Any:
    return builder.fadd(a, b)


@_instruction(_lanes(_lanes, _lanes))
def sub(builder: Any, a: Any, b: Any) -> Any:
    return builder.fsub(a, b)


@_instruction(_lanes(_lanes, _lanes))
def mul(builder: Any, a: Any, b: Any) -> Any:
    return builder.fmul(a, b)


@_instruction(_lanes(_lanes, _lanes, _lanes))
def fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c."""
    return _call(builder, f"llvm.fmuladd.v{LANES}f64", _DOUBLES, a, b, c)


@_instruction(_lanes(_lanes, _lanes))
def larger(builder: Any, a: Any, b: Any) -> Any:
    """The larger of the two, or b if either is NaN."""
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@_instruction(_lanes(_lanes, _lanes))
def smaller(builder: Any, a: Any, b: Any) -> Any:
    """The smaller of the two, or b if either is NaN."""
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


@_instruction(_lanes(_lanes, _lanes, _lanes))
def where_below(builder: Any, a: Any, b: Any, x: Any) -> Any:
    """x in the lanes where a < b, and 0 in the others."""
    return builder.select(builder.fcmp_ordered("<", a, b), x, _DOUBLES(None))


@_instruction(_real(_lanes))
def total(builder: Any, x: Any) -> Any:
    return builder.extract_element(_fold(builder, x, 1), _I32(0))


@_instruction(_lanes(_lanes, _lanes, _lanes, _lanes))
def totals(builder: Any, *vectors: Any) -> Any:
    """The total of each of four vectors in the first four lanes, and again in any others."""
    a, b, c, d = (_fold(builder, x, 4) for x in vectors)
    ab, cd = (
        builder.fadd(_shuffle(builder, *pair, 0, 4, 2, 6), _shuffle(builder, *pair, 1, 5, 3, 7))
        for pair in ((a, b), (c, d))
    )
    halves = _shuffle(builder, ab, cd, 0, 1, 6, 7), _shuffle(builder, ab, cd, 2, 3, 4, 5)
    four = builder.fadd(*halves)
    return _shuffle(builder, four, four, *range(LANES))


@_instruction(types.none(_int, _int, _lanes, _int))
def store_transposed(builder: Any, columns: Any, offset: Any, center: Any, target: Any) -> None:
    """Transpose a square of columns into rows, and store the center less each, 64 bytes apart.

    At `columns` lie the addresses of the columns, and each is read from `offset` bytes on.
    """
    starts = (_read(builder, builder.add(columns, _I64(8 * lane)), _I64) for lane in range(LANES))
    square = [_read(builder, builder.add(start, offset), _DOUBLES) for start in starts]
    for bit in (1, 2, 4)[: LANES.bit_length() - 1]:  # each swaps one bit of a cell's row and column
        early = [LANES + lane - bit if lane & bit else lane for lane in range(LANES)]
        late = [lane + bit for lane in early]
        square = [
            _shuffle(builder, square[i & ~bit], square[i | bit], *(late if i & bit else early))
            for i in range(LANES)
        ]
    for i, row in enumerate(square):
        _write(builder, builder.add(target, _I64(64 * i)), builder.fsub(center, row))


@_instruction(_lanes(_lanes, _lanes, _lanes))
def mark_below(builder: Any, marks: Any, a: Any, b: Any) -> Any:
    """`marks`, with the lanes marked as well in which a < b or either is NaN."""
    below = builder.sext(builder.fcmp_unordered("<", a, b), _WORDS)
    return builder.bitcast(builder.or_(builder.bitcast(marks, _WORDS), below), _DOUBLES)


@_instruction(_int(_lanes))
def marked(builder: Any, marks: Any) -> Any:
    """One bit for each marked lane."""
    signs = builder.icmp_signed("<", builder.bitcast(marks, _WORDS), _WORDS(None))
    return builder.zext(builder.bitcast(signs, ir.IntType(LANES)), _I64)


@_instruction(_lanes(_int))
def load_fractions(builder: Any, address: Any) -> Any:
    """64-bit words as numbers in [0, 1), by their top 52 bits."""
    top = builder.lshr(_read(builder, address, _WORDS), _WORDS([12] * LANES))
    one = _DOUBLES([1.0] * LANES)
    # With the exponent of 1.0, those bits make a number in [1, 2).
    return builder.fsub(builder.bitcast(builder.or_(top, builder.bitcast(one, _WORDS)), _DOUBLES), one)


@_instruction(_int(_real))
def bits_of(builder: Any, x: Any) -> Any:
    """Numbers that are not negative have the same order as their bits."""
    return builder.bitcast(x, _I64)


@_instruction(_int(_int))
def lowest_bit(builder: Any, word: Any) -> Any:
    """The index of the lowest set bit. The word must not be 0."""
    return builder.cttz(word, ir.IntType(1)(1))
