"""The group's committed offsets. They follow the checkpoints, for lag tools; we never resume from them."""

from __future__ import annotations

import time

from kafka import KafkaConsumer, OffsetAndMetadata, TopicPartition, errors

from iboss_stream.kafka._log import Throttle
from iboss_stream.kafka._partitions.states import PartitionStates

_STAMP = "iboss-stream from "
"""Marks our committed offsets, and is followed by the offset at which counting began."""
_RETRY_SECONDS = 1.0
_ANSWER_SECONDS = 10.0  # a commit with no answer is sent again after this long

_Offsets = dict[TopicPartition, OffsetAndMetadata]


class OffsetCommitter:
    def __init__(self, states: PartitionStates) -> None:
        self._states = states
        self._throttle = Throttle()
        self.committed: dict[int, int] = {}
        """To be emptied at a rebalance, since other members may then commit these partitions."""
        self._not_before = time.monotonic()

    def commit(self, consumer: KafkaConsumer, wait: bool = False) -> None:
        """Commit the checkpointed offsets of our partitions, where they have changed."""
        latest = self._states.store.latest
        saved = (latest[number] for number in self._states.owned if number in latest)
        offsets = {
            TopicPartition(each.topic, each.partition): OffsetAndMetadata(
                each.offset, f"{_STAMP}{each.first}", -1
            )
            for each in saved
            if self.committed.get(each.partition) != each.offset
        }
        try:
            if offsets and wait:
                consumer.commit(offsets, timeout_ms=3000)
            elif offsets and time.monotonic() >= self._not_before:
                self._not_before = time.monotonic() + _ANSWER_SECONDS
                consumer.commit_async(offsets, self._on_answer)
        except errors.KafkaError as error:
            self._on_answer(offsets, error)

    def _on_answer(self, offsets: _Offsets, outcome: object) -> None:
        if not isinstance(outcome, Exception):
            self._not_before = time.monotonic()
            self.committed |= {place.partition: each.offset for place, each in offsets.items()}
            return
        self._not_before = time.monotonic() + _RETRY_SECONDS
        rebalancing = isinstance(outcome, errors.CommitFailedError | errors.RebalanceInProgressError)
        if not rebalancing:
            self._throttle.warn(
                "the group's offsets were not committed, which only lag tools notice: %s", outcome
            )


def first_counted_offset(consumer: KafkaConsumer, place: TopicPartition) -> int | None:
    """Where counting began, if a daemon of this group has ever committed the partition."""
    committed = consumer.committed(place, metadata=True, timeout_ms=10_000)
    if committed is None or not (committed.metadata or "").startswith(_STAMP):
        return None
    return int(committed.metadata.removeprefix(_STAMP))
