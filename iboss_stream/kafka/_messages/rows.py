"""Rows that know which message they came from, and what every reader of messages offers."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from iboss_stream._data.batch import Batch, Columns
from iboss_stream._data.column import Fault, Labels, NumberColumn
from iboss_stream._data.records import Packer, Unreadable, fields
from iboss_stream._data.spelling import fold
from iboss_stream.kafka._messages.table import Messages, is_metadata

_MAY_BE_METADATA = re.compile(r"\W*_").match


class MessageBatch(NamedTuple):
    """The rows of some whole messages, in the order of their offsets."""

    batch: Batch
    offset: np.ndarray
    item: np.ndarray | None
    """Each row's index within its message. None if every message has one row."""

    def locate(self, partition: int, row: int) -> str:
        item = "" if self.item is None else f", item {self.item[row]}"
        return f"partition {partition}, offset {self.offset[row]}{item}"

    @classmethod
    def of(cls, batch: Batch, counts: Sequence[int] | np.ndarray | None, offsets: np.ndarray) -> MessageBatch:
        """`counts` has the number of rows in each message, unless that is always 1."""
        if counts is None:
            return cls(batch, offsets, None)
        sizes = np.array(counts, np.int64)
        starts = np.cumsum(sizes) - sizes
        return cls(batch, np.repeat(offsets, sizes), np.arange(batch.size) - np.repeat(starts, sizes))

    @classmethod
    def of_columns(
        cls,
        columns: Columns,
        messages: Messages,
        counts: np.ndarray | None,
        numbers: Mapping[str, NumberColumn],
        labels: Mapping[str, Labels],
    ) -> MessageBatch:
        """From the columns that the values have. The others are metadata, and come from the messages."""
        by_row = messages
        if counts is not None and any(map(is_metadata, columns.names)):
            by_row = messages[np.repeat(np.arange(len(messages)), counts)]
        numbers = {
            name: numbers[name] if name in numbers else by_row.numbers(name) for name in columns.numbers
        }
        labels = {name: labels[name] if name in labels else by_row.labels(name) for name in columns.labels}
        size = len(messages) if counts is None else int(counts.sum())
        return cls.of(Batch.of(columns, size, numbers, labels), counts, messages.offsets)


class Reader:
    """Reads the messages of one format, or of one schema."""

    kind: str
    """What such a message is, in words that follow 'The message is'."""

    def __init__(self, columns: Columns) -> None:
        self.columns = columns
        self.packer = Packer(columns, written=True)

    def records(self, value: bytes) -> list[Any]:
        """A dict or an `Unreadable` for each row of the message."""
        raise NotImplementedError

    def read(self, messages: Messages) -> list[MessageBatch]:
        """The rows of all the messages, in one part or several. A subclass may know a shortcut."""
        return [self.gather(map(self.records, messages.values), messages)]

    def gather(self, records: Iterable[list[Any]], messages: Messages) -> MessageBatch:
        """From the `records` of each message."""
        records = list(records)
        for name in filter(is_metadata, self.columns.names):
            for found, cell in zip(records, messages.cells(name), strict=True):
                for record in found:
                    if type(record) is dict and not has_field(record, name):
                        record[name] = cell
        batch = self.packer.unpack(self.packer.pack(chain.from_iterable(records)))
        return MessageBatch.of(batch, list(map(len, records)), messages.offsets)


class Refusal(Reader):
    """For messages that are all unusable for the same reason."""

    def __init__(self, columns: Columns, kind: str, why: Unreadable) -> None:
        super().__init__(columns)
        self.kind, self._why = kind, why

    def records(self, value: bytes) -> list[Any]:
        return [self._why]


def has_field(record: Mapping[str, Any], name: str) -> bool:
    """Whether the record has a field, even a null one, that the name of a column of metadata would find."""
    # All such names start with an underscore, and few fields do.
    candidates = {key: record[key] for key in record if _MAY_BE_METADATA(key)}
    return bool(candidates) and fold(name) in (fold(field) for field, _ in fields(candidates))


def lacked_metadata(record: Mapping[str, Any], columns: Columns) -> list[str]:
    """The wanted columns that a message supplies itself, since a record like this has no such field."""
    return [name for name in columns.names if is_metadata(name) and not has_field(record, name)]


def rows_by_code(codes: np.ndarray, count: int) -> list[np.ndarray]:
    """The ascending places of each code from 0 to `count` - 1."""
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.searchsorted(codes[order], np.arange(1, count)))


def group(keys: Sequence[Any]) -> dict[Any, list[int]]:
    """The places at which each distinct key stands."""
    places = defaultdict(list)
    for place, key in enumerate(keys):
        places[key].append(place)
    return places


def interleave(parts: Sequence[MessageBatch], columns: Columns) -> MessageBatch:
    """The rows of all parts in the order of their offsets. No message is in two parts."""
    if len(parts) == 1:
        return parts[0]
    batches = [part.batch for part in parts]
    offset = np.concatenate([part.offset for part in parts])
    order = np.argsort(offset, kind="stable")
    places = np.split(np.argsort(order), np.cumsum([batch.size for batch in batches[:-1]]))

    def joined(arrays: list[Any]) -> Any:
        return None if arrays[0] is None else np.concatenate(arrays)[order]

    def marks(each: list[Mapping[str, np.ndarray]]) -> dict[str, np.ndarray]:
        return {
            name: joined(
                [one.get(name, np.zeros(len(at), bool)) for one, at in zip(each, places, strict=True)]
            )
            for name in dict.fromkeys(chain.from_iterable(each))
        }

    def labels(name: str) -> Labels:
        each = [batch.labels[name] for batch in batches]
        firsts = np.cumsum([0, *(len(one.cells) for one in each[:-1])])
        codes = joined([one.codes + first for one, first in zip(each, firsts, strict=True)])
        return Labels(codes, [c for one in each for c in one.cells], [n for one in each for n in one.names])

    found: dict[tuple[str, str | None], list[tuple[int, object]]] = defaultdict(list)
    for batch, place in zip(batches, places, strict=True):
        for fault in batch.faults:
            found[fault.reason, fault.column] += zip(place[fault.rows].tolist(), fault.values, strict=True)
    # A row is skipped for the first fault that names it, so the faults keep the order that a batch has.
    first = batches[0]
    rank = {name: at for at, name in enumerate((None, *columns.numbers))}
    faults = []
    for reason, column in sorted(found, key=lambda key: rank[key[1]]):
        rows, values = zip(*sorted(found[reason, column], key=lambda pair: pair[0]), strict=True)
        faults.append(Fault(reason, column, np.array(rows), values))
    batch = replace(
        first,
        size=len(order),
        X=joined([batch.matrix() for batch in batches]),
        y=joined([batch.y for batch in batches]),
        weight=joined([batch.weight for batch in batches]),
        time=joined([batch.time for batch in batches]),
        labels={name: labels(name) for name in first.labels},
        tested={name: joined([batch.tested[name] for batch in batches]) for name in first.tested},
        faults=faults,
        timed=marks([batch.timed for batch in batches]),
        naive=marks([batch.naive for batch in batches]),
    )
    items = [np.zeros(len(part.offset), np.int64) if part.item is None else part.item for part in parts]
    return MessageBatch(batch, offset[order], joined(items))
