"""Sends messages to a topic, no faster than the cluster acknowledges them."""

from __future__ import annotations

import itertools
import time
from collections import deque
from collections.abc import Iterable
from typing import Any

from kafka import errors

from iboss_stream._errors import OptionError, option
from iboss_stream.kafka._client.cluster import Cluster, Topic

_MAX_PENDING_BYTES = 2**24


class Sender:
    """Deals messages to the partitions in turn, and counts the rows that the cluster has acknowledged."""

    def __init__(self, cluster: Cluster, topic: Topic, compression: str | None) -> None:
        self._topic = topic
        self._producer = cluster.producer(compression_type=compression, batch_size=2**18, linger_ms=20)
        self._pending: deque[tuple[Any, int, int]] = deque()
        self._pending_bytes = 0
        self.rows = self.messages = 0

    def send(self, messages: Iterable[tuple[bytes, int]], rate: float | None) -> None:
        """Each comes with its number of rows. Whatever interrupts, `rows` and `messages` say what arrived."""
        due = time.monotonic()
        try:
            for (value, rows), partition in zip(messages, itertools.cycle(self._topic.partitions)):
                if rate is not None:
                    time.sleep(max(0, due - time.monotonic()))
                    due += rows / rate
                self._offer(value, rows, partition)
        except errors.KafkaError:
            self._pending.clear()  # waiting for the others would only repeat the error, slowly
            raise
        finally:
            self._wait(0)

    def _offer(self, value: bytes, rows: int, partition: int) -> None:
        try:
            sent = self._producer.send(self._topic.name, value, partition=partition)
        except errors.MessageSizeTooLargeError:
            raise OptionError(
                f"a message of {rows:,} rows takes {len(value):,} bytes, which is too many for Kafka; "
                f"lower {option('rows_per_message')}"
            ) from None
        size = len(value) + 1000  # a pending send costs more than its bytes
        self._pending.append((sent, rows, size))
        self._pending_bytes += size
        self._wait(_MAX_PENDING_BYTES)

    def _wait(self, max_bytes: int) -> None:
        """kafka-python buffers without limit, and only the future of a send tells whether it failed."""
        while self._pending and (self._pending_bytes > max_bytes or self._pending[0][0].is_done):
            sent, rows, size = self._pending[0]
            sent.get()
            self._pending.popleft()
            self._pending_bytes -= size
            self.rows += rows
            self.messages += 1
