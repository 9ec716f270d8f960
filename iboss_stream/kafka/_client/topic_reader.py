"""Reading back a topic that the group itself writes."""

from __future__ import annotations

import time
from collections.abc import Iterator, Mapping
from typing import Any

from kafka import TopicPartition, errors

from iboss_stream.kafka._client.cluster import Cluster, Topic

_TIMEOUT_SECONDS = 30.0  # without any progress


class TopicReader:
    """For one thread at a time. It is closed with its cluster."""

    def __init__(self, cluster: Cluster, name: str) -> None:
        self._name = name
        self._consumer = cluster.consumer(auto_offset_reset="earliest", fetch_max_wait_ms=100)
        self._closed = False
        cluster.callback(self._close)
        self.topic_id: str | None = None
        self.positions: dict[int, int] = {}
        """The next offset of each partition that is read."""

    def is_lost(self, topic: Topic, ends: Mapping[int, int]) -> bool:
        """Whether it needs a `restart`: it has had none, or the topic was made anew, cut back or widened."""
        is_same = topic.id == self.topic_id and ends.keys() == self.positions.keys()
        return not is_same or any(ends[number] < offset for number, offset in self.positions.items())

    def restart(self, topic: Topic, offsets: Mapping[int, int]) -> None:
        self.topic_id = topic.id
        self.positions = dict(offsets)
        self._consumer.assign([TopicPartition(self._name, number) for number in offsets])
        for number, offset in offsets.items():
            self._consumer.seek(TopicPartition(self._name, number), offset)

    def read_to(self, ends: Mapping[int, int]) -> Iterator[Any]:
        """Go by the positions: the last offsets may be transaction markers, or compacted away."""
        places = {number: TopicPartition(self._name, number) for number in self.positions}
        for number, place in places.items():  # a poll that failed may have passed records
            if self._consumer.position(place, timeout_ms=0) != self.positions[number]:
                self._consumer.seek(place, self.positions[number])
        moved = time.monotonic()
        while any(self.positions[number] < ends[number] for number in places):
            if self._closed or time.monotonic() > moved + _TIMEOUT_SECONDS:
                raise errors.KafkaTimeoutError(f"no answer while reading topic {self._name!r}")
            for records in self._consumer.poll(timeout_ms=100).values():
                yield from records
            for number, place in places.items():
                position = self._consumer.position(place, timeout_ms=1000)
                if position is not None and position != self.positions[number]:
                    self.positions[number] = position
                    moved = time.monotonic()

    def _close(self) -> None:
        self._closed = True
        self._consumer.close(timeout_ms=1000)
