"""Checkpoints in a local file, for a single process."""

from __future__ import annotations

import os
import sys
from pathlib import Path

from iboss_stream._atomic import replacing
from iboss_stream._errors import StateError
from iboss_stream.kafka._checkpoint import Checkpoint, read_checkpoints


class StateFile:
    afresh = "name another --state file"

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path = Path(path).resolve()
        self.where = f"the state file {os.fspath(path)}"
        try:
            # The state file itself is replaced at each write, so it cannot carry the lock.
            self._lock = os.open(f"{self._path}.lock", os.O_CREAT | os.O_RDWR, 0o666)
        except OSError as error:
            raise StateError(f"cannot write {self.where}: {error.strerror}") from error
        try:
            self.latest = self._claim()
        except BaseException:
            self.close()
            raise

    def _claim(self) -> dict[int, Checkpoint]:
        try:
            _lock(self._lock)
        except OSError:
            raise StateError(
                f"another daemon is using {self.where}; to share the work, use --group without --state"
            ) from None
        try:
            for other in self._path.parent.iterdir():  # drafts left by a kill during a write
                if other.name[: -len(".01234567.tmp")] == f".{self._path.name}" and other.suffix == ".tmp":
                    other.unlink()
            data = self._path.read_bytes() if self._path.exists() else b""
        except OSError as error:
            raise StateError(f"cannot read {self.where}: {error.strerror}") from error
        return {each.partition: each for each in read_checkpoints(data, self.where)}

    def refresh(self) -> None:
        """Nobody else writes here."""

    def write(self, checkpoints: list[Checkpoint]) -> None:
        latest = self.latest | {each.partition: each for each in checkpoints}
        with replacing(self._path) as file:
            file.writelines(latest[number].to_bytes() for number in sorted(latest))
        self.latest = latest

    def close(self) -> None:
        os.close(self._lock)


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
