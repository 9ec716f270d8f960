"""What a command may write over: never an input, and never rows that exist only in a state."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from iboss_stream._atomic import check_unprotected
from iboss_stream._errors import OptionError, StateError

if TYPE_CHECKING:
    from iboss_stream._api.base import Model
    from iboss_stream._state.state import State

OverwriteFlag = Annotated[
    bool, Option("--overwrite", help="Replace a saved state even if it has rows that the new one lacks.")
]


def check_outputs(
    tables: Sequence[Path | None], inputs: Sequence[str | Path], state: Path | None = None
) -> None:
    """Fail before a long read, not after it. `inputs` are files, with folders and globs expanded."""
    from iboss_stream._state import saved

    paths = [path for path in (*tables, state) if path is not None]
    for at, path in enumerate(paths):
        folder = path.resolve().parent
        if path.is_dir() or not folder.is_dir():
            raise OptionError(
                f"cannot write {path}: {'it is a folder' if path.is_dir() else 'no such folder'}"
            )
        if (path.is_file() or not path.exists()) and not os.access(folder, os.W_OK):
            raise OptionError(f"cannot write {path}: permission denied")
        check_unprotected(path)
        is_input = any(_is_same_file(path, "/dev/stdin" if each == "-" else each) for each in inputs)
        if is_input or any(other.resolve() == path.resolve() for other in paths[:at]):
            raise OptionError(f"will not write {path}: it is an input, or another output, of this command")
        if path is state:
            saved.check_replaceable(path)
        elif saved.is_state(path):
            raise OptionError(f"will not write {path}: it is a saved state; choose another name")


class StateOutput:
    """A state replaces another only if it has all of that one's rows, or with `overwrite`."""

    def __init__(self, path: Path, overwrite: bool, continued: Sequence[Path]) -> None:
        """`continued` are the states that the new one is made from."""
        from iboss_stream._state import saved

        self._path = path
        self._overwrite = overwrite
        self._version = _version(path)
        self.is_continued = any(_is_same_file(path, each) for each in continued)
        self._old: State | None = None
        """The state in the file, if its rows are at stake."""
        self._is_read_again = False
        if not (overwrite or self.is_continued) and saved.is_state(path):
            try:
                old = saved.read(path)
            except StateError as error:
                raise StateError(f"{error}; to replace it, give --overwrite") from None
            self._old = old if old.n else None

    def check_fit(self, start: Model, files: Sequence[str], sheet: str | None) -> None:
        """Before `start` reads the files. Of rows from a pipe, only `save` can tell if they came again."""
        from iboss_stream._api.base import state_of
        from iboss_stream._read.files.marks import sightings
        from iboss_stream._read.files.source import open_source

        if (old := self._old) is None:
            return
        if _is_from_files(old):
            again = {seen.earlier.digest for seen in sightings(files, old.files, sheet) if seen.earlier}
            self._is_read_again = old.files.marks.keys() <= again | state_of(start).files.marks.keys()
            may_come_again = self._is_read_again
        else:
            names = {name for stream in old.streams for _, name in stream.files}
            # A member of an archive is named as if the archive were a folder.
            given = tuple(f"{name}/" for name in (*start.files, *(open_source(path).name for path in files)))
            may_come_again = bool(names) and all(f"{name}/".startswith(given) for name in names)
        if not may_come_again:
            raise OptionError(
                f"{self._path} has rows that this command does not read; to add to them give "
                f"--resume {self._path}, and to drop them --overwrite"
            )

    def check_topic(self, topic: str) -> None:
        """Before a daemon reads it."""
        if self._old and not all(str(each.name).startswith(f"{topic}/") for each in self._old.streams):
            raise OptionError(
                f"{self._path} has rows that are not from {topic!r}; to drop them, give --overwrite"
            )

    def save_topic(self, model: Model) -> None:
        """The rows of a topic are known by their partitions and offsets."""
        from iboss_stream._api.base import state_of

        ours = {each.name: each for each in state_of(model).streams}
        self._is_read_again = all(
            each.name in ours and ours[each.name].start <= each.start and each.end <= ours[each.name].end
            for each in (self._old.streams if self._old else ())
        )
        self.save(model)

    def check_merge(self, merged: Model) -> None:
        if not self._loses_nothing(merged):
            raise OptionError(
                f"{self._path} has rows that these states lack; to keep them name it among the states too, "
                "and to drop them give --overwrite"
            )

    def save(self, model: Model, is_whole: bool = True, loss: str | None = None) -> None:
        """If the old file would lose rows, both are kept. The caller may know of a `loss` itself."""
        if _version(self._path) != self._version:
            loss = "was changed by another program meanwhile"
        elif not (is_whole and self._is_read_again) and not self._loses_nothing(model):
            loss = "has rows that this command did not read"
        if loss is None or self._overwrite:
            model.save(self._path)
            return
        handle, beside = tempfile.mkstemp(".new", f"{self._path.name}.", self._path.parent)
        os.close(handle)
        model.save(beside)
        raise StateError(f"{self._path} {loss}, so the new state is in {beside}; --overwrite replaces it")

    def _loses_nothing(self, model: Model) -> bool:
        import numpy as np

        from iboss_stream._api.base import state_of

        if (old := self._old) is None:
            return True
        new = state_of(model)
        if _is_from_files(old):
            taken = {digest: mark.rows for digest, mark in new.files.marks.items()}
            return all(taken.get(digest, 0) >= mark.rows for digest, mark in old.files.marks.items())
        if (old.n, old.columns) != (new.n, new.columns):
            return False
        ours, theirs = (
            sum(each.total().means * each.n for each in state.store.sketches() if each.n)
            for state in (old, new)
        )
        return np.shape(ours) == np.shape(theirs) and bool(np.allclose(ours, theirs, rtol=1e-9, atol=0))


def _is_from_files(state: State) -> bool:
    """Whether each of its rows is of a file that it would know again."""
    return (
        sum(mark.rows for mark in state.files.marks.values()) == state.n + state.skips.total + state.filtered
    )


def _is_same_file(path: Path, other: str | Path) -> bool:
    return path.is_file() and os.path.exists(other) and path.samefile(other)


def _version(path: Path) -> tuple[int, int] | None:
    return (path.stat().st_ino, path.stat().st_mtime_ns) if path.is_file() else None
