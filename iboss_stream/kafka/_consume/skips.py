"""What happens to a skipped row besides being counted: a line in the log, and a dead letter."""

from __future__ import annotations

import json
import threading
from collections import defaultdict, deque
from itertools import groupby
from typing import Any

from kafka import KafkaProducer, errors

from iboss_stream._data.batch import MISSING
from iboss_stream.kafka._consume.lateness import Lateness
from iboss_stream.kafka._log import Throttle, log
from iboss_stream.kafka._messages.decoder import NOT_BAD, Decoder
from iboss_stream.kafka._messages.rows import MessageBatch
from iboss_stream.kafka._messages.table import Message, Messages

DEAD_LETTER_SETTINGS = {"retention.ms": "-1", "retention.bytes": str(2**30)}
"""A letter keeps its message's timestamp, so a limit by age would delete those of a backfill at once."""

_MOST_COPIED_BYTES = 900_000  # of headers and value: with our own headers, within a broker's default limit
_HEADER_BYTES = 6  # at most, for the lengths of a header's name and value
_MOST_LISTED = 50  # skipped rows that a letter's header describes
_MOST_PENDING_BYTES = 2**24  # kafka-python would buffer letters without limit


class SkipReporter:
    def __init__(
        self, producer: KafkaProducer | None, topic: str, dead_letter_topic: str | None, decoder: Decoder
    ) -> None:
        self._decoder = decoder
        self._producer = producer
        self._input_topic = topic
        self._topic = dead_letter_topic
        self._throttle = Throttle()
        self._pending: deque[tuple[Any, int]] = deque()
        self._pending_bytes = 0
        self._counting = threading.Lock()  # the pending letters
        self._example = ""
        self.lost_letters = 0
        self.bad_run = 0
        """Rows skipped since the last usable one."""
        self.lateness: dict[int, Lateness] = defaultdict(Lateness)
        """By partition."""
        self.bad_runs: dict[int, int] = defaultdict(int)
        """As `bad_run`, by partition."""

    def report(self, messages: Messages, rows: MessageBatch, skips: list[Any], used: int) -> None:
        bad = [skip for skip in skips if skip.reason not in NOT_BAD]
        partition = messages.partition
        self.lateness[partition].add(rows.batch.size, skips, used)
        self.bad_run = 0 if used else self.bad_run + len(bad)
        self.bad_runs[partition] = 0 if used else self.bad_runs[partition] + len(bad)
        for offset, group in groupby(bad, lambda skip: int(rows.offset[skip.row])):
            found = list(group)
            for skip in found:
                if self._throttle.allows(skip.reason):
                    self._example = self._explain(messages, offset, _describe(rows, skip))
                    log.warning(
                        "skipped a row at %s More like it are counted, and logged now and then.",
                        self._example,
                    )
            if self._topic is not None:
                listed = [_describe(rows, skip) for skip in found[:_MOST_LISTED]]
                self._send(messages.partition, messages.message(offset), len(found), listed)

    def example(self) -> str:
        """Sentences on a row that this member skipped lately, if any. They begin with a space."""
        return self._example and f" One was at {self._example}"

    def _explain(self, messages: Messages, offset: int, row: dict[str, Any]) -> str:
        place = f"partition {messages.partition}, offset {offset}, item {row['item']}"
        column = "" if row["column"] is None else f" in column {row['column']!r}"
        hint = self._decoder.hint(messages.message(offset))
        # An empty cell has no value to show, and the hint may quote a whole message already.
        said = row["reason"] == MISSING or (row["column"] is None and str(row["value"]) in hint)
        value = "" if said else f": {row['value']!r}"
        return f"{place}: {row['reason']}{column}{value}. {hint}".rstrip()

    def backed_up(self) -> bool:
        """Whether reading should wait for the dead-letter topic."""
        self._retire()
        return self._pending_bytes > _MOST_PENDING_BYTES

    def settle(self, seconds: float) -> None:
        """Wait for the letters under way, so that no checkpoint passes a record whose letter is not out."""
        with self._counting:
            pending = list(self._pending)
        for sent, _ in pending:
            try:
                sent.get(timeout=seconds)
            except errors.KafkaError:
                if not sent.is_done:
                    raise
        self._retire()

    def _retire(self) -> None:
        with self._counting:
            while self._pending and self._pending[0][0].is_done:
                sent, size = self._pending.popleft()
                self._pending_bytes -= size
                if sent.failed():
                    self._lose(sent.exception)

    def _lose(self, error: Exception) -> None:
        self.lost_letters += 1
        self._throttle.warn("a dead letter was not delivered (%d so far): %s", self.lost_letters, error)

    def _send(self, partition: int, message: Message, count: int, rows: list[dict[str, Any]]) -> None:
        assert self._producer is not None and message.value is not None
        # The headers come first, since one of them may name the value's schema.
        room = _MOST_COPIED_BYTES
        headers = []
        for raw_name, content in message.headers:
            name = raw_name.decode(errors="replace")  # kafka-python sends only text, and no null
            if (size := _HEADER_BYTES + len(name.encode()) + len(content or b"")) <= room:
                headers.append((name, content or b""))
                room -= size
        value = message.value[:room]
        fields = {
            "topic": self._input_topic,
            "partition": partition,
            "offset": message.offset,
            "reason": rows[0]["reason"],
            "skipped": count,
            "rows": json.dumps(rows),
            "size": len(message.value),
        }
        headers += [(f"iboss.{name}", str(field).encode()) for name, field in fields.items()]
        if message.key is not None:
            headers.append(("iboss.key", message.key[:10_000]))
        key = f"{self._input_topic}/{partition}/{message.offset}".encode()
        timestamp = message.timestamp if message.timestamp >= 0 else None
        try:
            sent = self._producer.send(self._topic, value, key, headers, timestamp_ms=timestamp)
        except errors.KafkaError as error:
            self._lose(error)
        else:
            size = _MOST_COPIED_BYTES - room + len(value) + 2000  # a pending send costs more than its bytes
            with self._counting:
                self._pending.append((sent, size))
                self._pending_bytes += size


def _describe(rows: MessageBatch, skip: Any) -> dict[str, Any]:
    return {
        "item": 0 if rows.item is None else int(rows.item[skip.row]),
        "reason": skip.reason,
        "column": skip.column,
        "value": None if skip.value is None else str(skip.value)[:160],
    }
