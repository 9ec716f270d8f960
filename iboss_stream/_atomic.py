"""Changes that happen whole or not at all: to a file despite a crash, and to memory despite an exception."""

from __future__ import annotations

import contextlib
import errno
import functools
import os
import secrets
import shutil
import signal
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from iboss_stream._errors import StateError

OWNER_ONLY = 0o600
"""The mode of a new state file, since it holds rows."""


def check_unprotected(path: str | os.PathLike[str]) -> None:
    """Renaming a new file over a read-only one would succeed, though writing to it would not."""
    if os.path.isfile(path) and not os.stat(path).st_mode & 0o222:
        raise PermissionError(errno.EACCES, "it is read-only", os.fspath(path))


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str], new_mode: int = 0o666) -> Iterator[BinaryIO]:
    """A file to write, which takes the place of `path` only if the block ends without an error.

    An existing file keeps its mode.
    """
    if os.path.exists(path) and not os.path.isfile(path):  # a pipe or a device cannot be replaced
        with open(path, "wb") as file:
            yield file
        return
    check_unprotected(path)
    final = Path(path).resolve()
    draft = final.with_name(f".{final.name[:100]}.{secrets.token_hex(4)}.tmp")
    try:
        with open(draft, "xb", opener=functools.partial(os.open, mode=new_mode)) as file:
            with contextlib.suppress(OSError):
                shutil.copymode(final, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, final)
    finally:
        draft.unlink(missing_ok=True)
    with contextlib.suppress(OSError):  # not every platform can sync a folder
        folder = os.open(final.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C back until the block ends. It would otherwise land just as a kernel returns."""
    handler = signal.getsignal(signal.SIGINT)
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return
    held = []
    signal.signal(signal.SIGINT, lambda *arguments: held.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if held:
            handler(*held[0])


class Integrity:
    """Of what is too large to copy, and so changes in place. A change that never ends spoils it for good.

    The flag goes up before the change and comes down after it, so no handler of an exception has to run.
    """

    _is_changing = False

    def begin(self) -> None:
        self._is_changing = True

    def end(self) -> None:
        self._is_changing = False

    def check(self) -> None:
        if self._is_changing:
            raise StateError(
                "an update of this model was broken off halfway, so it can neither answer nor be saved; "
                "load its last saved state, or start afresh"
            )

    @contextlib.contextmanager
    def changing(self) -> Iterator[None]:
        with uninterrupted():
            self.begin()
            yield
            self.end()
