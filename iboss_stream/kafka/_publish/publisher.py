"""Hands on the answers. The member that reads partition 0 publishes for the group."""

from __future__ import annotations

import contextlib
import json
import threading
from abc import ABC, abstractmethod

from kafka import KafkaProducer

from iboss_stream._api.segments import segments
from iboss_stream._errors import NoDataError
from iboss_stream.kafka._client.cluster import Cluster
from iboss_stream.kafka._options import DaemonOptions
from iboss_stream.kafka._partitions.finality import SENT, SentMark
from iboss_stream.kafka._partitions.states import PartitionStates
from iboss_stream.kafka._publish.outbox import DELIVERY_SECONDS, Outbox


class Publisher(ABC):
    def __init__(
        self,
        options: DaemonOptions,
        cluster: Cluster,
        states: PartitionStates,
        producer: KafkaProducer | None,
    ) -> None:
        self._options = options
        self._cluster = cluster
        self._states = states
        self._producer = producer if options.output_topic else None  # it may be for dead letters alone
        self._lock = threading.Lock()
        self._published_offsets: dict[int, int] | None = None

    @property
    def interval(self) -> float:
        """The seconds between calls of `publish`."""
        return self._options.every

    def publish(self, ended: bool = False) -> None:
        """Send what is new. At the end of a run to the end of the topic, every member does."""
        with self._lock:
            if ended or 0 in self._states.owned:
                self._publish(ended)
            else:
                self._reset()

    def close(self) -> None:  # noqa: B027
        """The producer belongs to the daemon, and stays open."""

    def _reset(self) -> None:
        """Forget what we have published, since another member may publish before we do again."""
        self._published_offsets = None

    def _has_news(self) -> bool:
        return self._states.offsets() != self._published_offsets

    @abstractmethod
    def _publish(self, ended: bool) -> None: ...


class EstimatePublisher(Publisher):
    """For a selector: one estimate under one key, whenever more records have been counted."""

    def _publish(self, ended: bool) -> None:
        if self._producer is None or not (ended or self._has_news()):
            return
        options = self._options
        snapshot = self._states.shared_snapshot(fresh=True)
        with contextlib.suppress(NoDataError):
            content = snapshot.to_dict(options.method, options.cov, anytime=options.anytime)
            value = json.dumps(content, allow_nan=False).encode()
            sent = self._producer.send(options.output_topic, value, options.output_key.encode())
            sent.get(timeout=DELIVERY_SECONDS)
        self._published_offsets = snapshot.offsets


class KeyedPublisher(Publisher):
    """Sends many results, each under its own key, through an `Outbox`."""

    def __init__(
        self,
        options: DaemonOptions,
        cluster: Cluster,
        states: PartitionStates,
        producer: KafkaProducer | None,
    ) -> None:
        super().__init__(options, cluster, states, producer)
        self._outbox = None if self._producer is None else Outbox(options, cluster, self._producer)

    def close(self) -> None:
        if self._outbox is not None:
            self._outbox.close()

    def _read_output(self) -> None:
        """Catch up with the output topic. If it has lost ground, all results are compared with it again."""
        sent = SentMark.of(self._states)
        if self._outbox is not None and self._outbox.read(sent.output):
            self._doubt_output()
            self._write_mark(sent)  # before the first message, which a successor must find

    def _doubt_output(self) -> None:
        self._published_offsets = None

    def _write_mark(self, sent: SentMark) -> None:
        bookmark = None if self._outbox is None else self._outbox.bookmark(sent.horizon)
        sent = sent._replace(output=bookmark)
        if sent != SentMark.of(self._states):
            self._states.mark(SENT, sent.content())


class GroupPublisher(KeyedPublisher):
    """For groups without windows: each group's estimate, whenever it has more rows."""

    def _publish(self, ended: bool) -> None:
        if self._outbox is None:
            return
        self._read_output()
        if ended or self._has_news():
            snapshot = self._states.shared_snapshot(fresh=True)
            self._outbox.send(segments(snapshot.model), snapshot)
            self._write_mark(SentMark.of(self._states))
            self._published_offsets = snapshot.offsets
