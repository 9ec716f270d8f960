"""Checkpoints in a local file, for a single process."""

from __future__ import annotations

import os
import sys
import threading
from pathlib import Path

from iboss_stream._atomic import replacing
from iboss_stream._errors import StateError, option
from iboss_stream.kafka._checkpoints.frames import Checkpoint, GroupMark, read_frames


class StateFile:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path = Path(path).resolve()
        self.where = f"the state file {os.fspath(path)}"
        try:
            # The state file itself is replaced at each write, so it cannot carry the lock.
            self._lock = os.open(f"{self._path}.lock", os.O_CREAT | os.O_RDWR, 0o666)
        except OSError as error:
            raise StateError(f"cannot write {self.where}: {error.strerror}") from error
        try:
            frames = self._claim()
        except BaseException:
            self.close()
            raise
        self.latest = {each.partition: each for each in frames if isinstance(each, Checkpoint)}
        self.marks = {each.mark: each for each in frames if isinstance(each, GroupMark)}
        self._writing = threading.Lock()

    @property
    def afresh(self) -> str:
        return f"name another file with {option('state')}"

    def _claim(self) -> list[Checkpoint | GroupMark]:
        try:
            _lock(self._lock)
        except OSError:
            raise StateError(
                f"another daemon is using {self.where}; to share the work, use {option('group')} "
                f"without {option('state')}"
            ) from None
        try:
            for other in self._path.parent.iterdir():  # drafts left by a kill during a write
                if other.name[: -len(".01234567.tmp")] == f".{self._path.name}" and other.suffix == ".tmp":
                    other.unlink()
            data = self._path.read_bytes() if self._path.exists() else b""
        except OSError as error:
            raise StateError(f"cannot read {self.where}: {error.strerror}") from error
        return list(read_frames(data, self.where))

    def refresh(self) -> None:
        """Nobody else writes here."""

    def write(self, checkpoints: list[Checkpoint]) -> None:
        with self._writing:
            self._replace(self.latest | {each.partition: each for each in checkpoints}, self.marks)

    def write_mark(self, mark: GroupMark) -> None:
        with self._writing:
            self._replace(self.latest, self.marks | {mark.mark: mark})

    def _replace(self, latest: dict[int, Checkpoint], marks: dict[str, GroupMark]) -> None:
        with replacing(self._path) as file:
            file.writelines(latest[number].to_bytes() for number in sorted(latest))
            file.writelines(each.to_bytes() for each in marks.values())
        self.latest = latest
        self.marks = marks

    def close(self) -> None:
        os.close(self._lock)


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
