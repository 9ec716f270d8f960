"""The shortcut for binary messages: a kernel copies the wanted fields into slots, which become columns.

A schema is outlined as a record with a `Leaf` for each cell. The columns are looked up in that outline by the
same code that looks them up in a decoded record, so both ways find the same field.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from iboss_stream._batches.batch import Columns
from iboss_stream._batches.column import Labels, NumberColumn
from iboss_stream._batches.records import Packer
from iboss_stream._batches.spelling import read_written
from iboss_stream.kafka._messages import envelopes
from iboss_stream.kafka._messages.buffers import NULL_LENGTH, ByteStrings
from iboss_stream.kafka._messages.rows import MessageBatch, lacked_metadata
from iboss_stream.kafka._messages.table import Messages
from iboss_stream.kafka._messages.wire import MAX_NESTING, TAKEN

MAX_OUTLINED = 20_000
"""Types that use one another can describe any number of fields in a few lines."""
OPAQUE: Any = object()
"""In an outline, a field that only the codec library can read."""

Path = tuple[str, ...]
Cells = np.ndarray | list[Any]


@dataclass(frozen=True, eq=False)
class Leaf:
    """A field that a kernel can copy out."""

    parts: tuple[Path, ...]
    witness: Path
    """The cell is null unless this field, or this record, is present."""
    read: Callable[..., Cells]
    """The cells, from the messages' bytes and the raw values of each part."""


def doubles(_: bytes, raw: np.ndarray) -> Cells:
    return raw.view(np.float64)


def floats(_: bytes, raw: np.ndarray) -> Cells:
    with np.errstate(invalid="ignore"):  # a signalling NaN
        return raw.astype(np.uint32).view(np.float32).astype(np.float64)


def integers(_: bytes, raw: np.ndarray) -> Cells:
    return raw


def booleans(_: bytes, raw: np.ndarray) -> Cells:
    return raw != 0


def spans(blob: bytes, raw: np.ndarray) -> list[bytes]:
    starts = raw >> 32
    return [blob[a:b] for a, b in zip(starts.tolist(), (starts + (raw & 0xFFFFFFFF)).tolist(), strict=True)]


def strings(blob: bytes, raw: np.ndarray) -> Cells:
    return [each.decode("utf-8", "replace") for each in spans(blob, raw)]


class SlotArrays:
    """The arrays that a kernel reads and fills, for some messages."""

    def __init__(self, values: ByteStrings, slots: int) -> None:
        self.blob = values.blob
        self.payloads = (values.array, values.starts, values.lengths)
        self.raw = np.zeros((slots, len(values)), np.int64)
        self.present = np.zeros((slots, len(values)), np.bool_)
        self.verdicts = np.empty(len(values), np.uint8)
        self.workspace = (np.empty((MAX_NESTING, 2), np.int64), self.raw, self.present, self.verdicts)


class Shortcut:
    """Which fields of a schema to copy out, and how to make a batch of them."""

    def __init__(self, columns: Columns, leaves: Mapping[str, Leaf], marks: Mapping[Leaf, tuple]) -> None:
        self._columns = columns
        self._leaves = leaves
        self._marks = marks
        paths = (path for leaf in (*leaves.values(), *marks) for path in (*leaf.parts, leaf.witness) if path)
        self.slots = {path: slot for slot, path in enumerate(dict.fromkeys(paths))}
        self.ways = {path[:length] for path in self.slots for length in range(len(path) + 1)}
        """The paths of the slots, and of the records around them."""

    @classmethod
    def find(cls, outline: Any, columns: Columns) -> Shortcut | None:
        """None if some column, or a mark of a change event, is not a plain field of the schema."""
        if (opened := envelopes.open_outline(outline)) is None:
            return None
        outline, marks = opened
        finder = Packer(Columns((), None, columns.names), written=True)
        leaves = dict(zip(columns.names, finder.cells(outline), strict=False))
        for name in lacked_metadata(outline, columns):
            del leaves[name]
        if not all(type(leaf) is Leaf for leaf in (*leaves.values(), *marks.values())):
            return None
        return cls(columns, leaves, {leaf: envelopes.MARKS[name] for name, leaf in marks.items()})

    def read(
        self, scan: SlotArrays, messages: Messages, by_library: Callable[[np.ndarray], list[MessageBatch]]
    ) -> list[MessageBatch]:
        """`by_library` reads, by their indices, the change events and the messages that the kernel left."""
        taken = scan.verdicts == TAKEN
        for leaf, usual in self._marks.items():
            taken[taken] = envelopes.is_usual(self._labels(leaf, scan, taken), usual)
        others = np.flatnonzero(~taken)
        which: Any = taken if len(others) else slice(None)
        numbers = {
            name: NumberColumn.of(self._cells(self._leaves[name], scan, which), name, read_written)
            for name in self._columns.numbers
            if name in self._leaves
        }
        labels = {
            name: self._labels(self._leaves[name], scan, which)
            for name in self._columns.labels
            if name in self._leaves
        }
        rows = MessageBatch.of_columns(self._columns, messages[which], None, numbers, labels)
        return [rows, *by_library(others)] if len(others) else [rows]

    def _labels(self, leaf: Leaf, scan: SlotArrays, which: Any) -> Labels:
        if leaf.read is not strings:
            return Labels.of(self._cells(leaf, scan, which))
        # Only the distinct strings are decoded.
        raw = scan.raw[self.slots[leaf.parts[0]]][which]
        lengths = raw & 0xFFFFFFFF
        if leaf.witness:
            lengths[~scan.present[self.slots[leaf.witness]][which]] = NULL_LENGTH
        codes, found = ByteStrings(scan.blob, raw >> 32, lengths).distinct()
        return Labels.encoded(
            codes, [None if each is None else each.decode("utf-8", "replace") for each in found]
        )

    def _cells(self, leaf: Leaf, scan: SlotArrays, which: Any) -> Cells:
        cells = leaf.read(scan.blob, *(scan.raw[self.slots[path]][which] for path in leaf.parts))
        if not leaf.witness or (present := scan.present[self.slots[leaf.witness]][which]).all():
            return cells
        if isinstance(cells, np.ndarray):
            if cells.dtype.kind in "fmM":
                empty = np.array("nan" if cells.dtype.kind == "f" else "nat", cells.dtype)
                return np.where(present, cells, empty).view(cells.dtype)  # with its mark of UTC
            cells = cells.tolist()
        return [cell if there else None for cell, there in zip(cells, present.tolist(), strict=True)]
