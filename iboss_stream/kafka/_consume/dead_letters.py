"""Copies of the messages that had a skipped row, sent to a topic of their own."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

from kafka import KafkaProducer, errors

from iboss_stream._daemon_options import DaemonOptions
from iboss_stream.kafka._log import Throttle
from iboss_stream.kafka._messages.table import Message

_MAX_COPIED_BYTES = 900_000  # of headers and value: with our own headers, within a broker's default limit
_HEADER_BYTES = 6  # at most, for the lengths of a header's name and value
_MAX_PENDING_BYTES = 2**24  # kafka-python would buffer letters without limit


def letter_settings(source: Mapping[str, str]) -> dict[str, str]:
    """For a new topic of letters, given the input's settings: it keeps a copy as long as that keeps a row.

    Age counts from the writing, since by their messages' times the letters of a backfill would go at once.
    """
    ages = {name: source[name] for name in ("retention.ms", "segment.ms") if name in source}
    return ages | {"message.timestamp.type": "LogAppendTime", "retention.bytes": str(2**30)}


class DeadLetters:
    """The consuming loop sends them, and the thread that writes checkpoints waits for them."""

    def __init__(self, options: DaemonOptions, producer: KafkaProducer | None) -> None:
        self._options = options
        self._producer = producer
        self._throttle = Throttle()
        self._pending: dict[Any, int] = {}  # the future of each send, and about how much memory it holds
        self.lost = 0

    def send(self, partition: int, message: Message, count: int, rows: list[dict[str, Any]]) -> None:
        """The message had `count` skipped rows, of which `rows` describes the first."""
        assert self._producer is not None and message.value is not None
        # The headers come first, since one of them may name the value's schema.
        room = _MAX_COPIED_BYTES
        headers = []
        for raw_name, content in message.headers:
            name = raw_name.decode(errors="replace")  # kafka-python sends only text, and no null
            if (size := _HEADER_BYTES + len(name.encode()) + len(content or b"")) <= room:
                headers.append((name, content or b""))
                room -= size
        value = message.value[:room]

        fields = {
            "topic": self._options.topic,
            "partition": partition,
            "offset": message.offset,
            "timestamp": message.timestamp,
            "reason": rows[0]["reason"],
            "skipped": count,
            "rows": json.dumps(rows),
            "size": len(message.value),
        }
        headers += [(f"iboss.{name}", str(field).encode()) for name, field in fields.items()]
        if message.key is not None:
            headers.append(("iboss.key", message.key[:10_000]))
        key = f"{self._options.topic}/{partition}/{message.offset}".encode()
        try:
            sent = self._producer.send(self._options.dead_letter_topic, value, key, headers)
            self._pending[sent] = _MAX_COPIED_BYTES - room + len(value) + 2000  # more than its bytes
        except errors.KafkaError as error:
            self._lose(error)

    def backed_up(self) -> bool:
        """Whether reading should wait for the dead-letter topic."""
        self._retire()
        return sum(self._pending.copy().values()) > _MAX_PENDING_BYTES

    def settle(self, seconds: float) -> None:
        """Wait for the letters under way, so that no checkpoint passes a record whose letter is not out."""
        for sent in self._pending.copy():
            try:
                sent.get(timeout=seconds)
            except errors.KafkaError:
                if not sent.is_done:
                    raise
        self._retire()

    def _retire(self) -> None:
        for sent in self._pending.copy():
            if sent.is_done and self._pending.pop(sent, None) and sent.failed():  # only one thread pops it
                self._lose(sent.exception)

    def _lose(self, error: Exception) -> None:
        self.lost += 1
        self._throttle.warn("a dead letter was not delivered (%d so far): %s", self.lost, error)
