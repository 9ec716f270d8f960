"""Parts of one data set, each taken in on its own and then merged. Only saved states pass between them.

A `blank` is the saved state of the model with no rows.
"""

from __future__ import annotations

import hashlib
import zlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from iboss_stream._batches.batch import Batch, Columns
from iboss_stream._errors import InputError
from iboss_stream._intake.intake import Intake
from iboss_stream._read.coerce import Input
from iboss_stream._state import saved
from iboss_stream._state.merging import merged
from iboss_stream._state.state import State

_NAMING_ROWS = 64
"""The first rows of a table, whose checksum goes into the name of its stream."""
_MARKING_ROWS = 1024
"""The rows from all over a table that its mark is made from."""


def columns_of(state: bytes) -> Columns:
    return _restore(state).columns


def with_chosen_columns(blank: bytes, X: Any, y: Any = None, notes: Sequence[str] = ()) -> bytes:
    """The model with no rows, but with the columns that one pass would choose from these first rows.

    Every shard starts from it. Left to choose for themselves, shards might differ and so fail to merge.
    """
    state = _restore(blank)
    # A bad row is for its shard to refuse, which knows where the row stands.
    trial = Intake(state.with_options(on_invalid="skip").copy(), threads=1)
    trial.update(X, y)
    chosen = trial.flushed()

    empty = chosen.blank(state.name).with_options(on_invalid=state.options.on_invalid)
    return saved.dump(empty.with_remarks(notes, chosen.left_out))


def open_shard(blank: bytes, part: str, threads: int | None) -> Intake:
    """For a part whose name tells it from any other, such as a file."""
    state = _restore(blank)
    stream = part if state.name is None else f"{state.name}/{part}"
    return Intake(state.blank(stream), threads or 1)


def state_of_table(blank: bytes, X: Any, y: Any, place: str, start: int | None, threads: int | None) -> bytes:
    """The state of one table, which messages call `place`.

    `start` is the position of its first row in the whole, if that is known.
    """
    state = _restore(blank)
    try:
        batch = Input(X, y).batch(state.columns)
    except InputError as error:
        raise InputError(f"{place}: {error}") from error
    batch = replace(batch, source=place, locate=lambda row: f"{place}, row {row + 1}")

    mark = _mark(batch) if state.name is None else ""
    intake = Intake(state.blank(_stream_name(state.name, batch, place, start)), threads or 1)
    intake.update(batch, position=start)
    state = intake.current()
    marked = tuple(replace(stream, mark=mark) for stream in state.streams)
    return saved.dump(replace(state, streams=marked))


def merge_states(first: bytes, *others: bytes) -> bytes:
    """The states of consecutive parts, in order."""
    total = _restore(first)
    for state in others:
        total = merged(total, _restore(state), siblings=True)
    return saved.dump(total)


def _restore(state: bytes) -> State:
    return saved.restore(state, "a shard's state")


def _stream_name(model_name: str | None, batch: Batch, place: str, start: int | None) -> str:
    if model_name is None:
        # Every collection has a "partition 0", so the checksum keeps those of different data apart.
        checksum = zlib.crc32(batch.matrix(slice(_NAMING_ROWS)).tobytes())
        return f"{place} #{checksum:08x}"
    # Tables that know their positions are parts of one stream. The others each count from 0.
    return model_name if start is not None else f"{model_name}/{place}"


def _mark(batch: Batch) -> str:
    """A hash of the size and of rows from all over, by which a table is known in another collection."""
    assert batch.y is not None
    rows = np.linspace(0, batch.size - 1, min(batch.size, _MARKING_ROWS)).astype(np.int64)
    numbers = np.column_stack([batch.matrix(rows), batch.y[rows]]).tobytes()
    times = b"" if batch.time is None else batch.time[rows].tobytes()
    labels = [column[rows].tolist() for column in batch.labels.values()]
    size_and_labels = ascii((batch.size, labels)).encode()
    return hashlib.sha256(numbers + times + size_and_labels).hexdigest()[:16]
