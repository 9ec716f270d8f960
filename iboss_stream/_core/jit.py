"""How every kernel is compiled."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first call, cache on disk, and release the GIL.

    Kernels allocate nothing, so reference counting is switched off: with it, passing a tuple
    of arrays to a helper costs more than the helper does.
    """
    options = {"nogil": True, "_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither the install nor the user's cache folder is writable
        return numba.njit(**options)(function)


def inner(function: Callable[..., Any], **options: Any) -> Any:
    """A helper that only kernels call. It is cached as part of them, and needs no Python entry."""
    options = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
    return numba.njit(no_cpython_wrapper=True, **options)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A helper so small that a call would cost more than its body."""
    return inner(function, forceinline=True)
