"""How every kernel is compiled, and kept for the next run. Nothing here affects other users of numba."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import pickle
import re
import sys
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
from numba.core.compiler import CompileResult

# Kernels allocate nothing, so reference counting is off: with it, passing a tuple of arrays to a helper
# costs more than the helper does.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}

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
    """It changes with the file of a kernel, and with that of anything that the kernel calls."""
    sources = map(_compiled_source, sorted(_compiled_dependencies(file)))
    return f"{zlib.crc32(b''.join(sources)):08x}"


def _cache_folders() -> Iterator[Path]:
    """Each is searched for a kernel. A new one goes to the first that takes it."""
    if numba.config.CACHE_DIR:
        yield Path(numba.config.CACHE_DIR, "iboss-stream")
    else:
        yield _PACKAGE / "__pycache__"
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "iboss-stream", "kernels")


@functools.cache
def _announce_compiling() -> None:
    """Say on a terminal, once, why the first run pauses."""
    if sys.stderr is not None and sys.stderr.isatty():
        print("iboss-stream: compiling for this processor, on the first run only", file=sys.stderr)


class _KernelFiles:
    """A file of machine code for each signature of a kernel. Whatever goes wrong with one costs a compile.

    With `cache=True`, numba raises on a full disk or a truncated file, runs damaged code, and passes over a
    folder that it cannot write to. It has no public way to change that, so this takes its cache's place.
    Should a later numba save its results otherwise, that too costs only a compile.
    """

    cache_path = None  # numba reads it for a kernel's `stats`

    def __init__(self, function: Any) -> None:
        self._function = function
        # Taken at import, since an upgrade may replace the files under a running program.
        self._stamp = _stamp(Path(function.__code__.co_filename))

    def load_overload(self, signature: Any, context: Any) -> Any:
        with contextlib.suppress(Exception):
            for path in self._paths(signature, context):
                with contextlib.suppress(OSError, zlib.error):  # zlib's checksum finds damage
                    saved = pickle.loads(zlib.decompress(path.read_bytes()))
                    return CompileResult._rebuild(context, *saved)  # noqa: SLF001
        _announce_compiling()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with contextlib.suppress(Exception):
            if result.library.has_dynamic_globals:  # addresses that hold only in this process
                return
            saved = zlib.compress(pickle.dumps(result._reduce()), level=1)  # noqa: SLF001
            for path in self._paths(signature, result.target_context):
                with contextlib.suppress(OSError):
                    path.parent.mkdir(parents=True, exist_ok=True)
                    path.write_bytes(saved)
                    return

    def _paths(self, signature: Any, context: Any) -> Iterator[Path]:
        """The file's name depends on all that the machine code does."""
        function = self._function
        closure = [cell.cell_contents for cell in function.__closure__ or ()]
        source = (function.__module__, function.__qualname__, self._stamp, closure)
        compiler = (sys.implementation.cache_tag, numba.__version__, numba.config.BOUNDSCHECK)
        processor = context.codegen().magic_tuple()
        digest = hashlib.sha256(repr((source, signature, compiler, processor)).encode()).hexdigest()
        return (folder / f"{function.__name__}-{digest[:24]}.nbc" for folder in _cache_folders())


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first call, cache on disk, and release the GIL."""
    compiled = numba.njit(**{**_OPTIONS, "nogil": True, **options})(function)
    compiled._cache = _KernelFiles(function)  # noqa: SLF001
    return compiled


def inner(function: Callable[..., Any], **options: Any) -> Any:
    """A helper that only kernels call. It is cached as part of them, and needs no Python entry."""
    # Unless `forceinline` is given, it is inherited from the first caller.
    return numba.njit(**{**_OPTIONS, "no_cpython_wrapper": True, "forceinline": False, **options})(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A helper that is small, or has one caller. LLVM inlines it, since numba is slow to do so itself."""
    return inner(function, forceinline=True)
