"""Updating: a partition that this member reads, whose model and next offset change together."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Iterable
from typing import Any

from iboss_stream._api.kinds import AnyModel
from iboss_stream._data.batch import Batch
from iboss_stream.kafka._checkpoints.frames import Checkpoint, pack
from iboss_stream.kafka._client.splitter import LastRecord, LogSlice
from iboss_stream.kafka._log import log
from iboss_stream.kafka._messages.debezium import SECOND_SNAPSHOT_NOTE, SnapshotProgress
from iboss_stream.kafka._messages.rows import MessageBatch
from iboss_stream.kafka._messages.table import Messages
from iboss_stream.kafka._partitions.windows import Windowing

_RECORD_BYTES = 100  # a replay costs this much for each record, besides its value


class Partition:
    def __init__(self, start: Checkpoint, model: AnyModel, windowing: Windowing) -> None:
        self.partition = start.partition
        self.first = start.first
        self.offset = start.offset
        """Of the first record not yet counted. The fields are those of a `Checkpoint`."""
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
        self._csv_fields = start.csv_fields
        self._windowing = windowing
        self._topic = start.topic
        self._topic_id = start.topic_id

    @property
    def watermark(self) -> int | None:
        return self._windowing.watermark(self.model)

    def update(
        self,
        fetched: LogSlice,
        decoded: Iterable[tuple[Batch, MessageBatch]],
        report: Callable[[Messages, MessageBatch, list[Any], int], None],
        debezium: SnapshotProgress | None,
    ) -> None:
        """Count the rows decoded from this slice.

        `report` gets each batch with its skipped rows, and whether any row was used. The offset moves with
        each batch, so if decoding raises, it says where to read again. `debezium` is the partition's
        progress after the slice.
        """
        messages = fetched.messages
        self.replay_bytes += messages.values.total_length() + _RECORD_BYTES * len(messages)
        for batch, rows in decoded:
            skips: list[Any] = []
            with self.lock:
                before = self.model.n
                self.model.update(batch, position=rows.offset, item=rows.item, on_skip=skips.append)
                self._move_past(fetched.position(messages.index_of(rows.offset[-1])))
                self._follow_debezium(debezium)  # with the offset, since change events come as one batch
                report(messages, rows, skips, self.model.n - before)
        with self.lock:
            if len(messages):  # the last of them may have held no rows
                self._move_past(fetched.position(-1))
            self.offset = fetched.next_offset  # past any transaction markers and aborted records

    def _move_past(self, record: LastRecord) -> None:
        self.read_at = time.monotonic()
        self.offset = record.offset + 1
        self.last = record if record.epoch >= 0 else None

    def _follow_debezium(self, progress: SnapshotProgress | None) -> None:
        if progress is not None and progress != self.debezium and progress.phase == "repeated":
            self.model.note(SECOND_SNAPSHOT_NOTE)
            log.warning("partition %d: %s", self.partition, SECOND_SNAPSHOT_NOTE)
        self.debezium = progress

    def accept_gap(self, offset: int, remark: str | None) -> None:
        """Give up the records before `offset`. The remark stays with the model, as a warning."""
        with self.lock:
            if remark is not None:
                self.model.note(remark)
            if self.gaps and self.gaps[-1][1] == self.offset:
                self.gaps = (*self.gaps[:-1], (self.gaps[-1][0], offset))
            else:
                self.gaps += ((self.offset, offset),)
            self.offset = offset

    def checkpoint(self) -> Checkpoint:
        with self.lock:
            place = (self.partition, self.first, self.offset, self.gaps, self.last)
            saved = self.model.to_bytes()
            optional = (self.watermark, self._csv_fields, self.debezium)
        # Compressing takes a while, so reading goes on meanwhile.
        return Checkpoint(self._topic, self._topic_id, *place, pack(saved), *optional)
