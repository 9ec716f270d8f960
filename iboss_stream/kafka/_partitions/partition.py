"""Updating: a partition that this member reads, whose model and next offset change together."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from iboss_stream import Skip
from iboss_stream._api.kinds import AnyModel
from iboss_stream.kafka._checkpoints.frames import Checkpoint, pack
from iboss_stream.kafka._client.splitter import LastRecord, LogSlice
from iboss_stream.kafka._log import log
from iboss_stream.kafka._messages.debezium import SnapshotProgress
from iboss_stream.kafka._messages.rows import MessageBatch
from iboss_stream.kafka._messages.table import Messages
from iboss_stream.kafka._partitions.changes import changes_in, refuse_changes
from iboss_stream.kafka._partitions.windows import uses_timestamps, watermark

_RECORD_BYTES = 100  # a replay costs this much for each record, besides its value


class Partition:
    """Its fields are named as those of a `Checkpoint`, so either can tell how far counting has come."""

    def __init__(self, start: Checkpoint, model: AnyModel, accepts_changes: bool) -> None:
        self.partition = start.partition
        self.offset = start.offset
        """Of the first record not yet counted."""
        self.gaps = start.gaps
        self.last = start.last
        self.debezium = start.debezium
        self.model = model
        self.lock = threading.Lock()
        """Held while the model, the offset and the dead letters disagree."""
        self.saved_at = time.monotonic()
        """When a checkpoint last held all that it had read."""
        self.replay_bytes = 0
        """About how much has been read since the last checkpoint."""
        self.read_at: float | None = None
        """When this member last counted a record of it."""
        self._start = replace(start, packed=b"")
        self._accepts_changes = accepts_changes
        self._uses_timestamps = uses_timestamps(model)

    @property
    def watermark(self) -> float:
        return watermark(self.model)

    def update(
        self,
        fetched: LogSlice,
        decoded: Iterable[MessageBatch],
        report: Callable[[Messages, MessageBatch, list[Skip], int], None],
        debezium: SnapshotProgress | None,
    ) -> None:
        """Count the rows decoded from this slice.

        `report` gets each batch with its skipped rows, and the number of rows used. A batch holds whole
        messages, and the offset moves with each, so if decoding raises, it says where to read again.
        `debezium` is the partition's progress after the slice.
        """
        messages = fetched.messages
        self.replay_bytes += messages.values.total_length() + _RECORD_BYTES * len(messages)
        for rows in (each for each in decoded if each.batch.size):
            changes = changes_in((fault.reason for fault in rows.batch.faults), debezium)
            if not self._accepts_changes:
                refuse_changes(changes, f"offset {self.offset} of partition {self.partition}")
            # The notes stay with the model, so that every later answer warns of the changes.
            locate = partial(rows.locate, self.partition)
            batch = replace(rows.batch, locate=locate, notes=changes, unattended=True)
            if self._uses_timestamps:
                batch = replace(batch, time=_timestamps(messages, rows))
            skips: list[Skip] = []
            with self.lock:
                before = self.model.n
                self.model.update(batch, position=rows.offset, item=rows.item, on_skip=skips.append)
                self._move_past(fetched.position(messages.index_of(rows.offset[-1])))
                self.debezium = debezium  # with the offset, since change events come as one batch
                report(messages, rows, skips, self.model.n - before)
        with self.lock:
            if len(messages):  # the last of them may have held no rows
                self._move_past(fetched.position(-1))
            self.offset = fetched.next_offset  # past any transaction markers and aborted records

    def _move_past(self, record: LastRecord) -> None:
        self.read_at = time.monotonic()
        self.offset = record.offset + 1
        self.last = record if record.epoch >= 0 else None

    def accept_gap(self, offset: int, remark: str | None) -> None:
        """Give up the records before `offset`. The remark is logged, and stays with the model."""
        with self.lock:
            if remark is not None:
                self.model.note(remark)
                log.warning("%s", remark)
            if self.gaps and self.gaps[-1][1] == self.offset:
                self.gaps = (*self.gaps[:-1], (self.gaps[-1][0], offset))
            else:
                self.gaps += ((self.offset, offset),)
            self.offset = offset

    def checkpoint(self) -> Checkpoint:
        with self.lock:
            now = {name: getattr(self, name) for name in ("offset", "gaps", "last", "watermark", "debezium")}
            saved = self.model.to_bytes()
        # Compressing takes a while, so reading goes on meanwhile.
        return replace(self._start, **now, packed=pack(saved))


def _timestamps(messages: Messages, rows: MessageBatch) -> np.ndarray:
    is_row_each = rows.item is None and len(rows.offset) == len(messages)
    return messages.seconds()[slice(None) if is_row_each else np.searchsorted(messages.offsets, rows.offset)]
