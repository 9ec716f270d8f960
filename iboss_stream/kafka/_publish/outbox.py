"""Sends results, so that the last message under each key is the right one.

With many results, what has been sent is learnt by reading the output topic. So a member that takes over
repeats nothing, and mends what a member that was paused has sent late.
"""

from __future__ import annotations

import contextlib
import json
import math
from collections.abc import Iterable
from datetime import datetime
from functools import cached_property
from typing import Any, NamedTuple

from kafka import KafkaProducer, errors

from iboss_stream._api.segments import Segment
from iboss_stream._batches.cells import as_text
from iboss_stream._daemon_options import DaemonOptions
from iboss_stream._errors import NoDataError
from iboss_stream.kafka._client.cluster import Cluster
from iboss_stream.kafka._client.topic_reader import TopicReader
from iboss_stream.kafka._partitions.windows import edge_number
from iboss_stream.kafka._snapshot import Snapshot, coverage

_DELIVERY_SECONDS = 30
"""How long a publisher waits for the cluster to acknowledge a result."""


class _LastMessage(NamedTuple):
    """The last message under a key."""

    completeness: tuple[int, bool]
    """Its rows, used or skipped, and whether it is final. A message replaces only a less complete one."""
    revision: int
    start: float
    partition: int
    offset: int


class Outbox:
    def __init__(self, options: DaemonOptions, cluster: Cluster, producer: KafkaProducer) -> None:
        self._options = options
        self._stem = options.group or options.topic
        self._name = str(options.output_topic)
        self._cluster = cluster
        self._producer = producer
        self._doubtful = False
        self._last: dict[bytes, _LastMessage] = {}

    @cached_property
    def _reader(self) -> TopicReader:
        return TopicReader(self._cluster, self._name)

    def read(self, bookmark: Any) -> bool:
        """Catch up with the topic. Returns whether it may have lost ground, so that all must be compared."""
        if (topic := self._cluster.find(self._name)) is None:
            raise errors.UnknownTopicOrPartitionError(self._name)
        ends = self._cluster.end_offsets(topic, committed=False)
        reader = self._reader
        if reader.is_lost(topic, ends):
            # Without a bookmark nothing has been sent yet, and what is there is from an earlier group.
            known = bookmark and bookmark["topic_id"] == topic.id
            starts = {int(n): offset for n, offset in bookmark["offsets"].items()} if known else ends
            self._last = {}
            self._doubtful = True
            reader.restart(topic, {n: min(end, starts.get(n, 0)) for n, end in ends.items()})
        prefix = f"{self._stem}/".encode()
        for record in reader.read_to(ends):
            if record.key and record.key.startswith(prefix):
                self._doubtful |= self._remember(record)
        doubtful = self._doubtful
        self._doubtful = False  # kept until now, since the read may fail
        return doubtful

    def bookmark(self, horizon: float) -> dict[str, Any]:
        """Where a successor must begin to read, to learn of every result that may still change."""
        self._last = {key: each for key, each in self._last.items() if each.start >= horizon}
        offsets = dict(self._reader.positions)
        for each in self._last.values():
            offsets[each.partition] = min(each.offset, offsets.get(each.partition, 0))
        return {
            "topic_id": self._reader.topic_id,
            "offsets": {str(n): offset for n, offset in offsets.items()},
        }

    def send(self, results: Iterable[Segment], snapshot: Snapshot) -> None:
        """Send those that are more complete than the topic's last. Returns once they are delivered."""
        covered = coverage(snapshot)
        sent = []
        for result in results:
            key = self._key(result)
            last = self._last.get(key)
            rows = result.selector.n + sum(result.selector.skipped.values())
            final = bool(result.window and result.window.final)
            if last is not None and (rows, final) <= last.completeness:
                continue
            revision = 0 if last is None else last.revision + 1
            options = self._options
            content = result.to_dict(options.method, options.cov, options.anytime) | {"revision": revision}
            sent.append(self._post(key, content | covered))
        for each in sent:
            each.get(timeout=_DELIVERY_SECONDS)

    def send_whole(self, snapshot: Snapshot) -> None:
        """A selector's one estimate. Nothing is read back for it, so write access is enough."""
        options = self._options
        with contextlib.suppress(NoDataError):
            content = snapshot.to_dict(options.method, options.cov, anytime=options.anytime)
            self._post(self._stem.encode(), content).get(timeout=_DELIVERY_SECONDS)

    def _post(self, key: bytes, content: dict[str, Any]) -> Any:
        return self._producer.send(self._name, json.dumps(content, allow_nan=False).encode(), key)

    def _key(self, result: Segment) -> bytes:
        """The group's name, any window's start, key's cells and one of several targets, joined by slashes."""
        parts = [self._stem]
        if result.window is not None:
            parts.append(str(result.place()["start"]))
        # Cells go as labels, which are the same however they were spelt.
        for name in (*map(as_text, (result.key or {}).values()), *filter(None, [result.target])):
            parts.append(str(name).replace("%", "%25").replace("/", "%2F"))
        return "/".join(parts).encode(errors="backslashreplace")

    def _remember(self, record: Any) -> bool:
        """Note the last message under a key. Returns whether it is less complete than the one before."""
        with contextlib.suppress(ValueError, KeyError, TypeError, AttributeError):  # not one of ours
            value = json.loads(record.value)
            before = self._last.get(record.key)
            start = value.get("start", math.inf)  # a group without windows may always change
            if isinstance(start, str):
                start = edge_number(datetime.fromisoformat(start))
            now = _LastMessage(
                completeness=(value["n"] + sum(value["skipped"].values()), value.get("final", False)),
                revision=max(value["revision"], before.revision if before else 0),
                start=start,
                partition=record.partition,
                offset=record.offset,
            )
            self._last[record.key] = now
            return before is not None and now.completeness < before.completeness
        return False
