"""Rows that know which message they came from, and what every reader of messages offers."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from iboss_stream._batches.batch import Batch, Columns
from iboss_stream._batches.column import Labels, Names, NumberColumn
from iboss_stream._batches.records import Packer, Unreadable, fields
from iboss_stream._batches.spelling import fold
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
        if counts is None or ((sizes := np.array(counts, np.int64)) == 1).all():
            return cls(batch, offsets, None)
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
        self.kind = kind
        self._why = why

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


def read_by_code(readers: Sequence[Any], codes: np.ndarray, messages: Messages) -> list[MessageBatch]:
    """Have each message read by the reader whose index is its code."""
    if (codes == codes[0]).all():
        return readers[codes[0]].read(messages)
    order = np.argsort(codes, kind="stable")
    shares = np.split(order, 1 + np.flatnonzero(np.diff(codes[order])))
    return [part for rows in shares for part in readers[codes[rows[0]]].read(messages[rows])]


def interleave(parts: Sequence[MessageBatch]) -> MessageBatch:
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
        unmarked = [np.zeros(batch.size, bool) for batch in batches]
        return {
            name: joined([own.get(name, none) for own, none in zip(each, unmarked, strict=True)])
            for name in dict.fromkeys(chain.from_iterable(each))
        }

    def labels(name: str) -> Labels:
        each = [batch.labels[name] for batch in batches]
        firsts = np.cumsum([0, *(len(one.cells) for one in each[:-1])])
        codes = joined([one.codes + first for one, first in zip(each, firsts, strict=True)])
        cells = [cell for one in each for cell in one.cells]
        return Labels(codes, cells, Names(label for one in each for label in one.names))

    first = batches[0]
    batch = replace(
        first,
        size=len(order),
        X=joined([batch.matrix() for batch in batches]),
        y=joined([batch.y for batch in batches]),
        weight=joined([batch.weight for batch in batches]),
        time=joined([batch.time for batch in batches]),
        labels={name: labels(name) for name in first.labels},
        extra={name: joined([batch.extra[name] for batch in batches]) for name in first.extra},
        faults=[
            replace(fault, rows=place[fault.rows])
            for batch, place in zip(batches, places, strict=True)
            for fault in batch.faults
        ],
        timed=marks([batch.timed for batch in batches]),
        naive=marks([batch.naive for batch in batches]),
    )
    items = [np.zeros(len(part.offset), np.int64) if part.item is None else part.item for part in parts]
    return MessageBatch(batch, offset[order], joined(items))
