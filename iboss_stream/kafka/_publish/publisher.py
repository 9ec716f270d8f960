"""Hands on the answers. The member that reads partition 0 publishes for the group."""

from __future__ import annotations

import threading
from typing import Any

from iboss_stream import Selector
from iboss_stream._api.segments import segments
from iboss_stream.kafka._partitions.finality import SENT, SentMark
from iboss_stream.kafka._partitions.states import PartitionStates
from iboss_stream.kafka._publish.outbox import Outbox


class Publisher:
    """Sends a selector's estimate, or each group's, whenever more records have been counted."""

    def __init__(self, states: PartitionStates, outbox: Outbox | None) -> None:
        self.interval = states.options.every
        """The seconds between calls of `publish`."""
        self._states = states
        self._outbox = outbox
        self._lock = threading.Lock()
        self._published: dict[Any, Any] = {}
        """How things stood when the output was last brought up to date. Here, the offsets."""

    def publish(self, ended: bool = False) -> None:
        """Send what is new. At the end of a run to the end of the topic, every member does."""
        with self._lock:
            if ended or 0 in self._states.owned:
                self._publish(ended)
            else:
                self._stand_by()

    def _stand_by(self) -> None:
        """Forget what we have published, since another member may publish before we do again."""
        self._published = {}

    def _publish(self, ended: bool) -> None:
        if self._outbox is None:
            return
        template = self._states.template
        has_many = not isinstance(template, Selector) or len(template.targets) > 1
        if has_many:
            self._read_output()
        if ended or self._states.offsets() != self._published:
            snapshot = self._states.shared_snapshot(fresh=True)
            if has_many:
                self._outbox.send(segments(snapshot.model), snapshot)
                self._write_mark(SentMark.of(self._states))
            else:
                self._outbox.send_whole(snapshot)
            self._published = snapshot.offsets

    def _read_output(self) -> None:
        """Catch up with the output topic. If it has lost ground, all results are compared with it again."""
        sent = SentMark.of(self._states)
        if self._outbox is not None and self._outbox.read(sent.output):
            self._published = {}
            self._write_mark(sent)  # before the first message, which a successor must find

    def _write_mark(self, sent: SentMark) -> None:
        sent = sent._replace(output=self._outbox and self._outbox.bookmark(sent.horizon))
        if sent != SentMark.of(self._states):
            self._states.mark(SENT, sent.content())
