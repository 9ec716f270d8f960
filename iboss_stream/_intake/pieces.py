"""One task for each file, or for some row groups of a large Parquet file.

Each file is a stream of its own, so a row's identity does not depend on how its file is shared out.
"""

from __future__ import annotations

import contextlib
import copy
import itertools
import math
import os
from dataclasses import dataclass, replace

from iboss_stream._batches.batch import Batch, Remarks
from iboss_stream._batches.choice import HEAD_ROWS
from iboss_stream._batches.files_read import FileMark, FilesRead, ReadWith, passed_note
from iboss_stream._errors import InputError, listing
from iboss_stream._intake.shards import columns_of, open_shard, with_chosen_columns
from iboss_stream._read.files.columns import Choice
from iboss_stream._read.files.marks import unread
from iboss_stream._read.files.options import ReadOptions
from iboss_stream._read.files.paths import STDIN
from iboss_stream._read.files.read import file_batches
from iboss_stream._read.files.source import Source, open_source
from iboss_stream._state import saved

_MEBIBYTE = 2**20
_MIN_TASKS = 8
_USUAL_TASK_BYTES = 128 * _MEBIBYTE


@dataclass(frozen=True)
class _Piece:
    """The rows that one task reads."""

    name: str
    """The file as the user gave it, which names its stream."""
    path: str
    """Absolute, since a worker may have another working directory."""
    mark: FileMark
    row_groups: range | None = None
    """None for the whole file."""
    start: int = 0
    """The position of its first row in the file."""


def pieces_of(files: list[str], reading: ReadOptions) -> tuple[list[_Piece], list[str]]:
    """The tasks for some files, each of which must be a regular file, and a note on any that come twice."""
    for name in files:
        if name == STDIN or not os.path.isfile(name):
            raise InputError(f"workers cannot read {'standard input' if name == STDIN else name}; give files")
    fresh, passed = unread(files, FilesRead(), reading.sheet)
    marks = {path: mark for path, mark, _ in fresh if mark}
    size = _task_bytes(sum(mark.size for mark in marks.values()))
    pieces = [
        piece for name, mark in marks.items() for piece in _split(name, mark, mark.size // size, reading)
    ]
    return pieces, [passed_note(passed)] if passed else []


def _task_bytes(total: int) -> int:
    """A task is large enough to outweigh its merge: 8 share a gigabyte, and 1,000 a terabyte."""
    usual = min(total // _MIN_TASKS, _USUAL_TASK_BYTES)
    # At this size there are sqrt(total in MiB) tasks, so that their number grows slowly with large data.
    least = math.isqrt(total * _MEBIBYTE)
    return max(usual, least, 1)


def _split(name: str, mark: FileMark, parts: int, reading: ReadOptions) -> list[_Piece]:
    """A file in at most `parts` pieces. Only Parquet says where its rows begin without being read."""
    whole = _Piece(name, os.path.abspath(name), mark)
    if parts < 2 or reading.format not in (None, "parquet"):
        return [whole]
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        metadata = pq.read_metadata(whole.path)
    except (pa.ArrowException, OSError):  # another format, or damage that the reader will describe
        return [whole]
    groups = metadata.num_row_groups
    starts = [0, *itertools.accumulate(metadata.row_group(at).num_rows for at in range(groups))]
    edges = sorted({groups * part // parts for part in range(parts + 1)})
    return [
        replace(whole, row_groups=range(first, end), start=starts[first])
        for first, end in itertools.pairwise(edges)
    ] or [whole]


def first_rows(
    blank: bytes, paths: list[str], notes: list[str], reading: ReadOptions
) -> tuple[bytes, Choice]:
    """The empty model with the columns that one pass would choose: those of the first file with rows."""
    choice = Choice(columns_of(blank), reading)
    for path in paths:
        with contextlib.closing(file_batches(_open(path), choice)) as batches:  # type: ignore[type-var]
            for batch in batches:
                if isinstance(batch, Batch) and batch.size:
                    return with_chosen_columns(blank, batch.cut(0, HEAD_ROWS), notes=notes), choice
    if choice.is_open:
        raise InputError(f"there are no rows in {listing(paths)}")
    return with_chosen_columns(blank, [], notes=notes), choice


def _open(path: str) -> Source:
    if not os.path.isfile(path):
        raise InputError(f"a worker cannot find {path}; all workers need the files under the same names")
    return open_source(path)


def piece_state(blank: bytes, piece: _Piece, choice: Choice, threads: int | None) -> bytes:
    """The saved state of the empty model `blank` after the rows of one piece."""
    intake = open_shard(blank, piece.name, threads)
    source = _open(piece.path)
    choice = copy.deepcopy(choice)  # it remembers which columns it has reported
    for batch in file_batches(source, choice, piece.row_groups):
        # Only a file's first piece says where it begins; once merged, origins count from there.
        if piece.start:
            batch = replace(batch, source=None)
        batch = replace(batch, reading=ReadWith(choice.options.given(), piece.mark), finite=True)
        intake.update(batch, position=max(piece.start, intake.flushed().position))
    intake.remark(Remarks(source.notes, finished=piece.mark if intake.flushed().position else None))
    return saved.dump(intake.current())
