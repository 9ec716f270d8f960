"""Whether the input topic still holds what has been counted.

After an unclean election, other records take the offsets of the lost ones, under a new leader epoch.
kafka-python forgets a position's epoch at each seek and each empty fetch, so we compare them ourselves.
"""

from __future__ import annotations

from collections.abc import Iterable

from iboss_stream._errors import StateError
from iboss_stream.kafka._client.cluster import Topic
from iboss_stream.kafka._partitions.states import PartitionStates, Progress


def validate(states: PartitionStates, topic: Topic, partitions: Iterable[Progress]) -> set[int]:
    """Raise if a log has lost counted records. Returns the partitions that are known not to have."""
    counted = {each.partition: (each.offset, each.last) for each in partitions}  # a live partition moves on
    lasts = {number: last for number, (_, last) in counted.items() if last is not None}
    epochs = {number: leader.epoch for number, leader in topic.leaders.items()}

    # A leader that is older than the record has been replaced, and does not know it yet. A negative
    # epoch is only unknown.
    stale = {n for n in lasts.keys() & epochs if 0 <= epochs[n] < lasts[n].epoch}
    askable = (counted.keys() & epochs) - stale
    ends = states.cluster.end_offsets(topic, askable, committed=False, partial=True)
    lost = [number for number, end in ends.items() if end < counted[number][0]]

    # After an election, the new leader's log must hold our last record under that record's epoch.
    reelected = {n: lasts[n].epoch for n in ends.keys() & lasts if lasts[n].epoch < epochs[n]}
    epoch_ends = states.cluster.epoch_ends(topic, reelected)
    for number, (epoch, end) in epoch_ends.items():
        is_known = epoch >= 0
        if is_known and (epoch != lasts[number].epoch or end <= lasts[number].offset):
            lost.append(number)
    if lost:
        raise truncation_error(states, min(lost))
    return {number for number in ends if number in epoch_ends or number not in reelected}


def validate_changed(states: PartitionStates, topic: Topic, validated: dict[int, object]) -> None:
    """`validate` each partition that has a new leader, or more records from an earlier one.

    `validated` remembers, between calls, how things stood when each was last found sound.
    """
    partitions = states.furthest()
    situations = {}
    for number in partitions.keys() & topic.leaders:
        epoch = topic.leaders[number].epoch
        last = partitions[number].last
        from_other_leader = last if last and last.epoch != epoch else None
        situations[number] = (epoch, from_other_leader)
    changed = [partitions[n] for n in situations if validated.get(n) != situations[n]]
    validated |= {number: situations[number] for number in validate(states, topic, changed)}


def truncation_error(states: PartitionStates, number: int) -> StateError:
    states.current_topic()  # a topic that was created again looks truncated too
    return StateError(
        f"partition {number} of {states.topic.name!r} has lost records that were already counted, "
        f"as after an unclean leader election; to start afresh, {states.store.afresh}"
    )
