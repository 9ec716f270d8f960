"""Notices when Debezium reads a table a second time, so that its rows count twice."""

from __future__ import annotations

import hashlib
import time
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from iboss_stream._batches.batch import Columns
from iboss_stream.kafka._messages.decoder import Decoder
from iboss_stream.kafka._messages.envelopes import DELETE, OP_HEADER, UPDATE, change_op, is_change_event
from iboss_stream.kafka._messages.table import Messages

# The two places of an event's operation in its value, its place in a snapshot, and its table.
_MARKS = ("op", "__op", "source.snapshot", "source.table")
_FIRST = ("first", "first_in_data_collection")
_LAST = ("last", "last_in_data_collection")
_PROBE_SECONDS = 10.0


class SnapshotProgress(NamedTuple):
    """How far one partition is through its first snapshot. Checkpoints hold it."""

    phase: Literal["before", "first key", "reading", "after", "repeated"] = "before"
    first_key: str | None = None
    """A digest of the key of the first row read. A snapshot reads each key once."""
    table: str | None = None
    """That row's table. Reads of any other, as when shards share a topic, are passed over."""


class _Event(NamedTuple):
    is_read: bool
    """Whether it is a row of a snapshot, and not a change."""
    mark: str | None
    key: bytes | None
    table: str | None


class SnapshotWatcher:
    """Reads the marks of change events, which a model does not ask for. Other topics cost next to nothing."""

    def __init__(self, decoder: Decoder) -> None:
        """`decoder` is the model's, which knows the topic's schemas already."""
        self._decoder = decoder
        self._probed_at: dict[int, float] = {}

    def follow(self, progress: SnapshotProgress | None, messages: Messages) -> SnapshotProgress | None:
        """A partition's progress after these messages. It is None until it has had a change event."""
        if self._decoder.options.columns is not None or not len(messages):  # CSV has no envelopes
            return progress
        if progress is None and self._has_change_event(messages):
            progress = SnapshotProgress()
        if progress is not None and progress.phase != "repeated":
            for event in self._events(messages):
                progress = _after(progress, event)
        return progress

    def _has_change_event(self, messages: Messages) -> bool:
        """Looks at the first and the last value, at once and then every few seconds."""
        now = time.monotonic()
        if now < self._probed_at.get(messages.partition, -np.inf) + _PROBE_SECONDS:
            return False
        with_value = messages.offsets[messages.values.lengths > 0].tolist()
        if not with_value:
            return False
        ends = [self._decoder.records(messages.message(offset)) for offset in {with_value[0], with_value[-1]}]
        self._probed_at[messages.partition] = now  # only now, since a registry may have been out of reach
        return messages.header(OP_HEADER) is not None or any(
            rows and is_change_event(rows[0]) for rows in ends
        )

    @cached_property
    def _mark_decoder(self) -> Decoder:
        return Decoder(Columns((), None, _MARKS), self._decoder.options)

    def _events(self, messages: Messages) -> list[_Event]:
        ops = np.full(len(messages), None, object)
        marks = ops.copy()
        tables = ops.copy()
        for batch, offsets, _ in self._mark_decoder.decode(messages):
            at = np.searchsorted(messages.offsets, offsets)
            for name, found in zip(_MARKS, (ops, ops, marks, tables), strict=True):
                labels = batch.labels[name]
                given = labels.mapped(lambda label: label is not None, bool)
                found[at[given]] = labels.mapped(lambda label: label, object)[given]
            for fault in batch.faults:
                if fault.reason in (UPDATE, DELETE):
                    ops[at[fault.rows]] = "u"
        if (headers := messages.header(OP_HEADER)) is not None:
            codes, contents = headers.distinct()
            in_header = np.array([each and change_op(each) for each in contents], object)[codes]
            ops = np.where(headers.lengths > 0, in_header, ops)
        is_read = ops == "r"
        is_change = (ops == "c") | (ops == "u") | (ops == "d")
        # Of a run of changes only the first can tell anything, which keeps a busy table quick.
        events = np.flatnonzero(is_read | (is_change & ~np.append(False, is_change[:-1])))
        return [_Event(is_read[at], marks[at], messages.keys.get(at), tables[at]) for at in events.tolist()]


def _after(progress: SnapshotProgress, event: _Event) -> SnapshotProgress:
    phase = progress.phase
    if phase == "repeated" or (event.is_read and progress.table not in (None, event.table)):
        return progress
    key = None if event.key is None else hashlib.blake2b(event.key, digest_size=8).hexdigest()
    if not event.is_read:
        phase = "after"
    elif phase == "before":
        progress = progress._replace(first_key=key, table=event.table)
        phase = "after" if event.mark in _LAST else "first key"
    elif phase == "after" or event.mark in _FIRST:
        phase = "repeated"
    elif phase == "reading" and key is not None and key == progress.first_key:
        phase = "repeated"  # one that was cut short starts again from its first row, with no change between
    elif event.mark in _LAST:
        phase = "after"
    elif key != progress.first_key:
        phase = "reading"  # only a second key shows that keys tell rows apart
    return progress if phase == progress.phase else progress._replace(phase=phase)
