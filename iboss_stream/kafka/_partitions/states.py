"""What is known of every partition: live state for ours, checkpoints for the others."""

from __future__ import annotations

import contextlib
import threading
import time
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from kafka import errors

from iboss_stream import Windowed
from iboss_stream._api.base import make_discreet
from iboss_stream._api.kinds import AnyModel
from iboss_stream._api.segments import assigner
from iboss_stream._api.windowed import set_patience
from iboss_stream._batches.spelling import fold
from iboss_stream._daemon_options import DaemonOptions
from iboss_stream._errors import NoDataError, OptionError, StateError, option
from iboss_stream.kafka._checkpoints.frames import START, Checkpoint, GroupMark, pack
from iboss_stream.kafka._checkpoints.state_file import StateFile
from iboss_stream.kafka._checkpoints.state_topic import StateTopic
from iboss_stream.kafka._client.cluster import NO_ID, Cluster, Topic
from iboss_stream.kafka._partitions.changes import COMPACTED, refuse_changes
from iboss_stream.kafka._partitions.partition import Partition
from iboss_stream.kafka._snapshot import Snapshot

Progress = Partition | Checkpoint
"""How far a partition has been counted, and its model there."""

_SLOW_MERGE_SECONDS = 0.1
_REUSE_FACTOR = 4  # a slow snapshot serves this many times as long as it took, counted from its start
_LIMITS = ("max_groups", "max_panes", "max_memory", "on_limit")
MAY_CHANGE = (*_LIMITS, "refine", "on_invalid")  # older states have no refined sums, and another default


class PartitionStates:
    """All parts of a running daemon share this, and find its options and its cluster here too."""

    def __init__(
        self, options: DaemonOptions, template: AnyModel, cluster: Cluster, topic: Topic, holds_all: bool
    ) -> None:
        self.options = options
        self.template = template
        """An empty model, of which each partition gets a clone."""
        self.holds_all = holds_all
        """Whether windows stay open until the end of the topic, as they do until the end of a file."""
        self.cluster = cluster
        self.topic = topic
        self.store = (
            StateTopic(cluster, str(options.state_topic), topic, options.state_settings)
            if options.state is None
            else StateFile(options.state, cluster)
        )
        self.owned: dict[int, Partition] = {}
        """Other threads read this, so the dict is replaced, never changed."""
        self.starts: dict[int, int] | None = None
        """Where counting began, for the partitions that the group began with. None until `load`."""
        self.notes: list[str] = []
        """What every answer should say of the topic itself."""
        self.policy: str | None = None
        """The topic's `cleanup.policy`, if this account may see it."""
        self._csv_fields = None if options.columns is None else _fields_used(template, options.columns)
        self._shared: Snapshot | None = None
        self._shared_until = 0.0
        self._forgotten: set[object] = set()
        self._sharing = threading.Lock()

    def load(self) -> None:
        """Take up what the store holds, unless it is for other records or another model."""
        for each in self.store.latest.values():
            self.check(each)
        start = self.store.marks.get(START)
        if start is not None:
            self._check_origin(start)
        offsets = {} if start is None else start.content
        self.starts = {int(n): offset for n, offset in offsets.items() if n.isdecimal()}

    def current_topic(self) -> Topic:
        """The topic as it is now, if it is the one that counting began with."""
        topic = self.cluster.find(self.topic.name)
        if topic is None:
            raise errors.UnknownTopicOrPartitionError(f"topic {self.topic.name!r} is gone")
        self._check_topic_id(topic.id)
        for name, what in (("window", "a window of rows"), ("half_life", "a half-life in rows")):
            if len(topic.partitions) > 1 and isinstance(self.template.options.get(name), int | float):
                raise OptionError(
                    f"{what} needs one stream, and {topic.name!r} has {len(topic.partitions)} "
                    f"partitions; give a duration, such as {option(name, '1h')}"
                )
        self.topic = topic
        return topic

    def meet_compaction(self) -> None:
        if not self.options.accept_changes:
            refuse_changes([COMPACTED], f"topic {self.topic.name!r}")
        self.notes = [COMPACTED]

    def mark(self, name: str, content: object) -> None:
        self.store.write_mark(GroupMark(self.topic.name, self.topic.id, name, content))

    def check(self, checkpoint: Checkpoint) -> None:
        """Refuse a checkpoint that was made from other records, or for another model."""
        self._check_origin(checkpoint)
        if other := contrast(checkpoint.model.options, self.template.options):
            raise StateError(
                f"{self.store.where} was made with {other}; "
                f"resume with the same options, or to start afresh, {self.store.afresh}"
            )
        self._check_csv_fields(checkpoint)

    def _check_csv_fields(self, checkpoint: Checkpoint) -> None:
        """A CSV line does not name its fields, so other names would swap columns in silence."""
        saved = checkpoint.csv_fields
        asked = self._csv_fields
        if saved is None or asked is None or not checkpoint.model.n:
            return
        for name in sorted(saved.keys() & asked.keys()):
            if saved[name] != asked[name]:
                raise StateError(
                    f"{self.store.where} was made with {name!r} as field {saved[name] + 1} of each line, but "
                    f"{option('columns')} makes it field {asked[name] + 1}; resume with the same columns, or "
                    f"to start afresh, {self.store.afresh}"
                )

    def _check_origin(self, saved: Checkpoint | GroupMark) -> None:
        if saved.topic != self.topic.name:
            raise StateError(
                f"{self.store.where} belongs to topic {saved.topic!r}; to read another, {self.store.afresh}"
            )
        self._check_topic_id(saved.topic_id)

    def _check_topic_id(self, other: str) -> None:
        if other != self.topic.id and NO_ID not in (other, self.topic.id):
            raise StateError(
                f"topic {self.topic.name!r} was deleted and created again, so the offsets in "
                f"{self.store.where} refer to other records; to start afresh, {self.store.afresh}"
            )

    def blank(self, number: int, first: int) -> Checkpoint:
        """The checkpoint of a partition that has counted nothing, and begins at `first`."""
        packed = pack(self._clone(number).to_bytes())
        return Checkpoint(self.topic.name, self.topic.id, number, first, first, (), None, packed)

    def resume(self, checkpoint: Checkpoint) -> Partition:
        self.check(checkpoint)
        model: Any = checkpoint.unpack()
        if set(_differences(model.options, self.template.options)).intersection(_LIMITS):
            clone = self._clone(checkpoint.partition)
            clone.on_invalid = model.on_invalid
            model = clone + model  # a sum has the limits of its left side
        model.threads = self.template.threads
        if isinstance(model, Windowed):
            set_patience(model, assigner(self.template).patience)
        topic_id = self.topic.id if checkpoint.topic_id == NO_ID else checkpoint.topic_id
        start = replace(checkpoint, topic_id=topic_id, csv_fields=self._csv_fields or checkpoint.csv_fields)
        return Partition(start, model, self.options.accept_changes)

    def _clone(self, number: int) -> AnyModel:
        """Each partition is a stream of its own, so a row is known by its partition, offset and item."""
        model = self.template.clone(f"{self.topic.name}/{number}")
        if isinstance(model, Windowed):
            model.keep = None  # it holds its windows until the whole group is done with them
        return model

    def saved_offset(self, number: int) -> int:
        """Of the partition's checkpoint, or -1 if it has none."""
        saved = self.store.latest.get(number)
        return -1 if saved is None else saved.offset

    def unsaved(self, partitions: Iterable[Partition]) -> list[Partition]:
        return [each for each in partitions if each.offset > self.saved_offset(each.partition)]

    def furthest(self) -> dict[int, Progress]:
        """Each partition's live state or its checkpoint, whichever has counted more."""
        owned = self.owned  # first, since a partition is saved before it is given up
        found: dict[int, Progress] = dict(self.store.latest)
        found |= {n: live for n, live in owned.items() if n not in found or live.offset >= found[n].offset}
        return dict(sorted(found.items()))

    def offsets(self) -> dict[int, int]:
        return {number: each.offset for number, each in self.furthest().items()}

    def snapshot(self) -> Snapshot:
        """Merge all partitions. Only the one that is being merged has to wait."""
        total: Any = self.template.clone()
        offsets = {}
        gaps = {}
        # Partitions forget a window at different moments, but only once the group is done with it.
        forgetting = {"forget": True} if isinstance(total, Windowed) else {}
        for number, each in self.furthest().items():
            with self._unchanging(each):
                total.merge(each.model, **forgetting)
                offsets[number] = each.offset
                if each.gaps:
                    gaps[number] = each.gaps
        for note in self.notes:
            total.note(note)
        make_discreet(total)
        return Snapshot(total, self.topic.name, offsets, gaps)

    def _unchanging(self, progress: Progress) -> contextlib.AbstractContextManager[Any]:
        if isinstance(progress, Partition):
            return progress.lock
        self.check(progress)  # another member wrote it, perhaps with other options
        return contextlib.nullcontext()

    def shared_snapshot(self, fresh: bool = False) -> Snapshot:
        """For reading only. It is kept, with the fits that it has cached, until the models change.

        Unless it must be `fresh`, one that was slow to merge is kept a little longer, so that requests
        cannot crowd out reading.
        """
        if self.starts is None:
            raise NoDataError(f"{self.store.where} has not been read yet")
        with self._sharing:
            now = time.monotonic()
            # Forgetting a window changes a model without moving its offset.
            forgotten: set[object] = {
                getattr(each.model, "forgotten_before", None) for each in self.owned.values()
            }
            shared = self._shared
            is_current = shared and shared.offsets == self.offsets() and self._forgotten == forgotten
            if shared and (is_current or (not fresh and now < self._shared_until)):
                return shared
            self._shared = self.snapshot()
            self._forgotten = forgotten
            took = time.monotonic() - now
            self._shared_until = now + _REUSE_FACTOR * took if took > _SLOW_MERGE_SECONDS else now
            return self._shared


def _fields_used(model: AnyModel, csv_columns: Sequence[str]) -> dict[str, int]:
    """The place in a line of each column that the model reads. The other fields may be renamed freely."""
    folded = {fold(name): place for place, name in enumerate(csv_columns)}
    exact = {name: place for place, name in enumerate(csv_columns)}
    return {name: exact.get(name, folded[fold(name)]) for name in model.wanted.names if fold(name) in folded}


def contrast(saved: dict[str, Any], asked: dict[str, Any]) -> str | None:
    """In words, the options that differ and must not."""
    if (saved.get("assume_timezone"), asked.get("assume_timezone")) == ("UTC", None):
        saved = saved | {"assume_timezone": None}  # earlier releases assumed it unasked
    changed = [name for name in _differences(saved, asked) if name not in MAY_CHANGE]
    sides = (", ".join(f"{name}={side.get(name)!r}" for name in changed) for side in (saved, asked))
    return ", not ".join(sides) if changed else None


def _differences(saved: dict[str, Any], asked: dict[str, Any]) -> list[str]:
    return [name for name in saved | asked if saved.get(name) != asked.get(name)]
