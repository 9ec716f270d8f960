"""The files whose rows a model has taken, known by their contents, so that none counts twice."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from iboss_stream._errors import listing

_MOST_RECENT = 256


class FileMark(NamedTuple):
    """What is kept of one file, however large. `_read/files/marks.py` makes the hashes."""

    digest: str
    """Of its contents and its partition. It is the file's identity."""
    size: int
    name: str
    head: str
    """Hashes of its name and of its first bytes, by which it is found again when it has grown."""
    rows: int = 0
    """Those taken, used or not. They are always its first."""
    whole: bool = False
    """Whether it was read to its end."""


class ReadWith(NamedTuple):
    """How a batch was read."""

    options: Mapping[str, Any]
    """Those of `ReadOptions` that were given."""
    mark: FileMark | None
    """None for a pipe or an open file."""


@dataclass(frozen=True)
class FilesRead:
    """Immutable. Only `recent` is copied for each batch, so a batch costs the same after many files."""

    older: Mapping[str, FileMark] = field(default_factory=dict)
    recent: Mapping[str, FileMark] = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)
    """Those that the latest file or pipe was read with."""
    passed: tuple[str, ...] = ()
    """The names of files that were given again. They are not saved."""

    @classmethod
    def of(cls, marks: Iterable[FileMark], options: Mapping[str, Any]) -> FilesRead:
        return cls({mark.digest: mark for mark in marks}, options=options)

    @property
    def marks(self) -> dict[str, FileMark]:
        """By digest, oldest first. Two models that share one have both counted that file's first rows."""
        return {**self.older, **self.recent}

    def with_batch(self, reading: ReadWith, rows: int) -> FilesRead:
        files = replace(self, options=reading.options)
        return files.with_progress(reading.mark, rows) if reading.mark else files

    def with_progress(self, mark: FileMark, rows: int = 0, whole: bool = False) -> FilesRead:
        known = self.recent.get(mark.digest) or self.older.get(mark.digest) or mark._replace(rows=0)
        recent = {
            **self.recent,
            mark.digest: known._replace(rows=known.rows + rows, whole=known.whole or whole),
        }
        if len(recent) > _MOST_RECENT:
            return replace(self, older={**self.older, **recent}, recent={})
        return replace(self, recent=recent)

    def overlaps(self, other: FilesRead) -> bool:
        """Whether both have taken rows from one file."""
        theirs = (digest for digest, mark in other.marks.items() if mark.rows)
        return any(digest in self.recent or digest in self.older for digest in theirs)

    def merged(self, other: FilesRead) -> FilesRead:
        """Tasks that shared a file out have each taken some of its rows."""
        files = replace(self, options={**other.options, **self.options})
        for mark in other.marks.values():
            files = files.with_progress(mark, mark.rows, mark.whole)
        return files


def passed_note(names: Iterable[str]) -> str:
    return f"Passed over, since their rows were read already: {listing(names)}."
