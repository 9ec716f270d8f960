"""Checkpoints in a local file, for a single process."""

from __future__ import annotations

import contextlib
import glob
import os
import threading
from collections.abc import Sequence
from pathlib import Path

import filelock

from iboss_stream._atomic import OWNER_ONLY, replacing
from iboss_stream._errors import StateError, option
from iboss_stream.kafka._checkpoints.frames import Checkpoint, GroupMark, read_frames


class StateFile:
    def __init__(self, path: str | os.PathLike[str], stack: contextlib.ExitStack) -> None:
        """No other daemon can use the file until `stack` is closed."""
        self.where = f"the state file {os.fspath(path)}"
        self.afresh = f"name another file with {option('state')}"
        self._path = Path(path).resolve()
        self._writing = threading.Lock()
        try:
            folder = self._path.parent.resolve(strict=True)  # filelock would create one that was mistyped
            # The state file itself is replaced at each write, so it cannot carry the lock.
            stack.enter_context(filelock.FileLock(f"{self._path}.lock", blocking=False))
            for draft in folder.glob(f".{glob.escape(self._path.name)}.????????.tmp"):
                draft.unlink()  # left by a kill during a write
            data = self._path.read_bytes() if self._path.exists() else b""
        except filelock.Timeout:
            raise StateError(
                f"another daemon is using {self.where}; to share the work, use {option('group')} "
                f"without {option('state')}"
            ) from None
        except OSError as error:
            raise StateError(f"cannot use {self.where}: {error.strerror}") from error
        self.latest, self.marks = _by_name(list(read_frames(data, self.where)))

    def refresh(self) -> None:
        """Nobody else writes here."""

    def write(self, checkpoints: list[Checkpoint]) -> None:
        self._add(checkpoints)

    def write_mark(self, mark: GroupMark) -> None:
        self._add([mark])

    def _add(self, frames: Sequence[Checkpoint | GroupMark]) -> None:
        with self._writing:
            latest, marks = _by_name([*self.latest.values(), *self.marks.values(), *frames])
            with replacing(self._path, OWNER_ONLY) as file:
                file.writelines(each.to_bytes() for kind in (latest, marks) for each in kind.values())
            self.latest = latest
            self.marks = marks


def _by_name(frames: list[Checkpoint | GroupMark]) -> tuple[dict[int, Checkpoint], dict[str, GroupMark]]:
    """The last checkpoint of each partition, and the last mark of each name."""
    checkpoints = {each.partition: each for each in frames if isinstance(each, Checkpoint)}
    return checkpoints, {each.mark: each for each in frames if isinstance(each, GroupMark)}
