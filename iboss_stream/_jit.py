"""How every kernel is compiled."""

from __future__ import annotations

import contextlib
import functools
import re
import sys
import zlib
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numba
from numba.core import caching, codegen, compiler, event

_PACKAGE = Path(__file__).parent
_COMPILED = re.compile(rb"^(from|import) (numba|iboss_stream._jit)", re.MULTILINE)
_IMPORT = re.compile(rb"^from iboss_stream\.([\w.]+) import (.+)", re.MULTILINE)


@functools.cache
def _compiled_source(file: Path) -> bytes:
    """The text of a module that holds compiled code. It is empty for any other module."""
    source = file.read_bytes() if file.is_file() else b""
    return source if _COMPILED.search(source) else b""


@functools.cache
def _compiled_dependencies(file: Path) -> frozenset[Path]:
    """The file, and every module with compiled code that it imports, directly or through another."""
    found = {file}
    for module, names in _IMPORT.findall(_compiled_source(file)):
        path = _PACKAGE.joinpath(*module.decode().split("."))
        # In `from package import name`, the name may itself be a module.
        submodules = [path / f"{name.decode()}.py" for name in re.findall(rb"\w+", names)]
        for imported in [path.with_suffix(".py"), *submodules]:
            if _compiled_source(imported):
                found |= _compiled_dependencies(imported)
    return frozenset(found)


@functools.cache
def _stamp(file: Path) -> str:
    """Numba drops a cached kernel when its own file changes, but not when one that it calls does."""
    sources = map(_compiled_source, sorted(_compiled_dependencies(file)))
    return f"{zlib.crc32(b''.join(sources)):08x}"


class _Cache(caching.FunctionCache):
    """Loads a kernel without readying the compiler, which would take half as long as importing numba.

    That step also builds numba's runtime for allocations, of which a kernel needs nothing.
    """

    def load_overload(self, signature: Any, context: Any) -> Any:
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


class _HelperCode(codegen.JITCodeLibrary):
    """A helper's code, which is only ever linked into kernels.

    Numba would optimise it, with all that it calls, and make machine code of it, at each level of calls.
    Leaving that to the kernel saves a quarter of the first run, and the result is as fast.
    """

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    @property
    def codegen(self) -> Any:
        """With no machine code, there is no place in which numba could note the helper's globals."""
        return SimpleNamespace(set_env=lambda name, environment: None)


class _HelperCompiler(compiler.Compiler):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.library = _HelperCode(self.state.targetctx.codegen(), "helper")


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first call, cache on disk, and release the GIL.

    Kernels allocate nothing, so reference counting is switched off: with it, passing a tuple
    of arrays to a helper costs more than the helper does.
    """
    options = {"nogil": True, "_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
    # The qualified name is what names the cache's files.
    function.__qualname__ += f"_{_stamp(Path(function.__code__.co_filename))}"
    compiled = numba.njit(**options)(function)
    with contextlib.suppress(RuntimeError):  # neither the install nor the user's cache folder is writable
        compiled._cache = _Cache(function)  # noqa: SLF001  (as cache=True does, but with our class)
    return compiled


def inner(function: Callable[..., Any], **options: Any) -> Any:
    """A helper that only kernels call. It is cached as part of them, and needs no Python entry."""
    # Unless `forceinline` is given, it is inherited from the first caller.
    options = {
        "_nrt": False,
        "error_model": "numpy",
        "no_cfunc_wrapper": True,
        "forceinline": False,
        **options,
    }
    return numba.njit(no_cpython_wrapper=True, pipeline_class=_HelperCompiler, **options)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A helper that is small, or has one caller. LLVM inlines it, since numba is slow to do so itself."""
    return inner(function, forceinline=True)


class _Notice(event.Listener):
    """Says on a terminal, once, why the first run pauses. Loading a kernel from the cache is no event."""

    def __init__(self) -> None:
        self._due = True

    def on_start(self, happened: event.Event) -> None:
        if self._due and happened.data["dispatcher"].py_func.__module__.startswith(__package__):
            self._due = False
            if sys.stderr is not None and sys.stderr.isatty():
                print("iboss-stream: compiling for this processor, on the first run only", file=sys.stderr)

    def on_end(self, happened: event.Event) -> None:
        pass


event.register("numba:compile", _Notice())
