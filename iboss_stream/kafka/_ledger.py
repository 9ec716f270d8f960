"""What is known of every partition: live state for ours, checkpoints for the others."""

from __future__ import annotations

import threading
from collections.abc import Iterable

from iboss_stream import Selector
from iboss_stream._errors import StateError
from iboss_stream.kafka._checkpoint import Checkpoint, Store
from iboss_stream.kafka._cluster import Topic
from iboss_stream.kafka._partition import Partition
from iboss_stream.kafka._snapshot import Snapshot


class Ledger:
    def __init__(self, model: Selector, topic: Topic, store: Store) -> None:
        self.model = model
        self.topic = topic
        self.store = store
        self.owned: dict[int, Partition] = {}
        """Other threads read this, so the dict is replaced, never changed."""
        self._shared: Snapshot | None = None
        self._sharing = threading.Lock()

    def check(self, checkpoint: Checkpoint) -> Checkpoint:
        """Refuse a checkpoint that was made from other records, or for another model."""
        where, afresh = self.store.where, self.store.afresh
        if checkpoint.topic != self.topic.name:
            raise StateError(f"{where} belongs to topic {checkpoint.topic!r}; to read another, {afresh}")
        self.check_topic_id(checkpoint.topic_id, self.topic.id)
        saved, asked = checkpoint.selector.options, self.model.options
        if changed := [name for name in asked if saved.get(name) != asked[name]]:
            was = ", ".join(f"{name}={saved.get(name)!r}" for name in changed)
            now = ", ".join(f"{name}={asked[name]!r}" for name in changed)
            raise StateError(
                f"{where} was made with {was}, not {now}; "
                f"resume with the same options, or to start afresh, {afresh}"
            )
        return checkpoint

    def check_topic_id(self, then: str, now: str) -> None:
        if then != now:
            raise StateError(
                f"topic {self.topic.name!r} was deleted and created again, so the offsets in "
                f"{self.store.where} refer to other records; to start afresh, {self.store.afresh}"
            )

    def check_end(self, number: int, offset: int, end: int) -> None:
        if offset > end:
            raise self.truncated(number)

    def truncated(self, number: int) -> StateError:
        return StateError(
            f"partition {number} of {self.topic.name!r} has lost records that were already counted, as "
            f"after an unclean leader election; to start afresh, {self.store.afresh}"
        )

    def blank(self, number: int, first: int) -> Checkpoint:
        selector = Selector(**self.model.options, stream=f"{self.topic.name}/{number}")
        return Checkpoint(self.topic.name, self.topic.id, number, first, first, (), selector.to_bytes())

    def resume(self, checkpoint: Checkpoint) -> Partition:
        return Partition(self.check(checkpoint), self.model.threads)

    def saved_offset(self, number: int) -> int:
        saved = self.store.latest.get(number)
        return -1 if saved is None else saved.offset

    def unsaved(self) -> list[Partition]:
        return [each for each in self.owned.values() if each.offset > self.saved_offset(each.number)]

    def offsets(self) -> dict[int, int]:
        return {number: source.offset for number, source in self._furthest()}

    def snapshot(self) -> Snapshot:
        total = Selector(**self.model.options)
        offsets, gaps = {}, {}
        for number, source in self._furthest():
            if isinstance(source, Checkpoint):
                total.merge(self.check(source).selector)
                offsets[number], gaps[number] = source.offset, source.gaps
            else:
                with source.lock:
                    total.merge(source.selector)
                    offsets[number], gaps[number] = source.offset, source.gaps
        return Snapshot(total, self.topic.name, offsets, {key: each for key, each in gaps.items() if each})

    def shared_snapshot(self) -> Snapshot:
        """For reading only. It is kept, with the fits it has cached, until an offset moves."""
        with self._sharing:
            if self._shared is None or self._shared.offsets != self.offsets():
                self._shared = self.snapshot()
            return self._shared

    def _furthest(self) -> Iterable[tuple[int, Partition | Checkpoint]]:
        owned = self.owned
        sources: dict[int, Partition | Checkpoint] = dict(self.store.latest)
        for number, live in owned.items():
            if number not in sources or live.offset >= sources[number].offset:
                sources[number] = live
        return sorted(sources.items())
