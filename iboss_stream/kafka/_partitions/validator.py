"""Whether the input topic still holds what has been counted."""

from __future__ import annotations

from collections.abc import Iterable

from kafka import errors

from iboss_stream._errors import StateError
from iboss_stream.kafka._client.cluster import Cluster, Topic
from iboss_stream.kafka._partitions.states import PartitionStates, Progress


class OffsetValidator:
    """After an unclean election, other records take the offsets of the lost ones, under a new leader epoch.

    kafka-python forgets a position's epoch at each seek and each empty fetch, so we compare them ourselves.
    """

    def __init__(self, cluster: Cluster, states: PartitionStates) -> None:
        self._cluster = cluster
        self._states = states
        self._validated: dict[int, object] = {}

    def current_topic(self) -> Topic:
        """The topic as it is now, if it is the one that counting began with."""
        topic = self._cluster.find(self._states.topic.name)
        if topic is None:
            raise errors.UnknownTopicOrPartitionError(f"topic {self._states.topic.name!r} is gone")
        self._states.check_topic_id(topic.id)
        self._states.windowing.check_partitions(topic)
        self._states.topic = topic
        return topic

    def validate(self, topic: Topic, partitions: Iterable[Progress]) -> dict[int, int]:
        """Raise if a log has lost counted records. Returns the ends of those that are known not to have."""
        offsets = {}
        lasts = {}
        for each in partitions:  # read once, since a live partition moves on
            offsets[each.partition] = each.offset
            if (last := each.last) is not None:
                lasts[each.partition] = last
        epochs = {number: leader.epoch for number, leader in topic.leaders.items()}

        # A leader that is older than the record has been replaced, and does not know it yet.
        askable = [n for n in offsets.keys() & epochs if n not in lasts or lasts[n].epoch <= epochs[n]]
        ends = self._cluster.end_offsets(topic, askable, committed=False)
        lost = [number for number, end in ends.items() if end < offsets[number]]

        # After an election, the new leader's log must hold our last record under that record's epoch.
        reelected = {n: lasts[n].epoch for n in ends.keys() & lasts if lasts[n].epoch < epochs[n]}
        epoch_ends = self._cluster.epoch_ends(topic, reelected)
        for number, (epoch, end) in epoch_ends.items():
            known = epoch >= 0
            if known and (epoch != lasts[number].epoch or end <= lasts[number].offset):
                lost.append(number)
        if lost:
            raise self.truncation_error(min(lost))
        return {
            number: end for number, end in ends.items() if number in epoch_ends or number not in reelected
        }

    def validate_changed(self, topic: Topic) -> None:
        """`validate` each partition that has a new leader, or more records from an earlier one."""
        partitions = self._states.furthest()
        situations = {}
        for number in partitions.keys() & topic.leaders:
            epoch = topic.leaders[number].epoch
            last = partitions[number].last
            from_other_leader = last if last and last.epoch != epoch else None
            situations[number] = (epoch, from_other_leader)
        changed = [partitions[n] for n in situations if self._validated.get(n) != situations[n]]
        self._validated |= {number: situations[number] for number in self.validate(topic, changed)}

    def truncation_error(self, number: int) -> StateError:
        self.current_topic()  # a topic that was created again looks truncated too
        return StateError(
            f"partition {number} of {self._states.topic.name!r} has lost records that were already counted, "
            f"as after an unclean leader election; to start afresh, {self._states.store.afresh}"
        )
