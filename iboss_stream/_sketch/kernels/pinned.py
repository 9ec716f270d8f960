"""Tuples of arrays that are converted for numba once, and from then on passed as one address.

Converting a dozen arrays costs more than a small batch does, and passing them between helpers
costs more than a row does.
"""

from __future__ import annotations

import ctypes
import itertools
from array import array
from typing import Any, Generic, TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

T = TypeVar("T", bound=tuple[np.ndarray, ...])

_WORD = ir.IntType(64)


def reader(example: tuple[np.ndarray, ...]) -> Any:
    """A function with which kernels get back, from its address, a pinned tuple of the example's type."""
    kind = numba.typeof(example)

    @intrinsic
    def read(_: Any, address: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            # The table has each array's address and then its shape, as `Pinned` wrote them.
            table = builder.inttoptr(arguments[0], _WORD.as_pointer())
            places = itertools.count()
            arrays = []
            for field in kind:
                data, *shape = (
                    builder.load(builder.gep(table, [_WORD(next(places))])) for _ in range(1 + field.ndim)
                )
                arrays.append(_view(context.data_model_manager[field], builder, data, shape))
            return context.make_tuple(builder, kind, arrays)

        return kind(numba.int64), emit

    return read


def _view(model: Any, builder: Any, data: Any, shape: list[Any]) -> Any:
    """An array that owns nothing. Numba's `populate_array` emits far more code, which is slow to compile."""
    itemsize = _WORD(8)
    is_matrix = len(shape) == 2
    view = model.get_value_type()(None)
    pointer = builder.inttoptr(data, view.type.elements[model.get_field_position("data")])
    fields = {
        "nitems": builder.mul(*shape) if is_matrix else shape[0],
        "itemsize": itemsize,
        "data": pointer,
        "shape": cgutils.pack_array(builder, shape),
        "strides": cgutils.pack_array(
            builder, [builder.mul(shape[1], itemsize), itemsize] if is_matrix else [itemsize]
        ),
    }
    for name, value in fields.items():
        view = model.set(builder, view, value, name)
    return view


class Pinned(Generic[T]):
    """`address` is valid for as long as this object is. The arrays may be changed in place.

    They are C-contiguous, of one or two dimensions, and of float64 or int64. An array of just one
    record is allowed too, for named fields.
    """

    __slots__ = ("_table", "address", "value")

    def __init__(self, value: T) -> None:
        self.value = value
        self._table = array("q", [word for field in value for word in (address(field), *field.shape)])
        self.address = self._table.buffer_info()[0]

    def __reduce__(self) -> tuple[Any, ...]:
        return Pinned, (self.value,)


def address(values: np.ndarray) -> int:
    """Where the array's first element lies."""
    try:  # three times as fast as .ctypes, but only for contiguous arrays that may be written
        return ctypes.addressof(ctypes.c_char.from_buffer(values))  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return values.ctypes.data
