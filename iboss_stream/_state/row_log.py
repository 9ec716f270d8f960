"""The store that keeps every row, with its key and its time, for `rolling`."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from iboss_stream._batches.batch import Batch, Columns
from iboss_stream._batches.cells import to_key
from iboss_stream._batches.column import Fault
from iboss_stream._design.design_batch import DesignBatch
from iboss_stream._sketch.config import SketchConfig
from iboss_stream._sketch.kernels.heaps import LARGEST, LEAST_WEIGHT
from iboss_stream._state.store import SingleStore
from iboss_stream._windows.clock_rule import NO_TIME
from iboss_stream._windows.event_times import TimeReader

NOWHERE = NO_TIME


class Piece(NamedTuple):
    """Some rows, in the design's columns as they were then."""

    positions: np.ndarray
    columns: tuple[str, ...]
    table: np.ndarray
    """A column for each row: its weight, or 0 if it is skipped, then x, then y. An invalid value is NaN."""
    places: list[np.ndarray]
    """The number of each row's key in each column of `by`, and then any time. One that lacks is NOWHERE."""


@dataclass(frozen=True)
class RowLog(SingleStore):
    """It has no sketch, and is never saved or merged."""

    by: tuple[str, ...] = ()
    reader: TimeReader = field(default_factory=lambda: TimeReader(None, None))
    used: int = 0
    pieces: list[Piece] = field(default_factory=list)
    keys: dict[str, dict[str, tuple[int, Any]]] = field(default_factory=dict)
    """For each column of `by`, the number and the cell that go with each key's name."""

    @property
    def n(self) -> int:
        return self.used

    @property
    def room(self) -> int:
        return sys.maxsize

    def keywords(self) -> dict[str, Any]:
        return {"time": self.reader.time, "time_unit": self.reader.time_unit}

    def wanted(self, columns: Columns) -> Columns:
        labels = tuple(dict.fromkeys((*columns.labels, *self.by)))
        return replace(columns, labels=labels, time=self.reader.time)

    def prepare(self, batch: Batch) -> Self:
        return replace(self, reader=self.reader.prepared(batch, not self.used)) if self.reader.time else self

    def unplaceable(self, rows: DesignBatch) -> list[Fault]:
        untimed = self.reader.read(rows.batch).faults if self.reader.time else []
        return rows.batch.missing_labels(self.by) + untimed

    def update(self, rows: DesignBatch, salts: np.ndarray, threads: int | None) -> tuple[Self, list[Fault]]:
        batch, block, design = rows.batch, rows.rows, rows.design
        weights = np.ones(batch.size) if block.weights is None else block.weights
        table = np.array([weights, *block.columns(), block.y], np.float64)
        low, high = np.hstack([[[LEAST_WEIGHT], [LARGEST]], design.bounds])[..., None]
        is_valid = (table >= low) & (table <= high)
        table[~is_valid] = np.nan

        places = [self._numbered(batch, name) for name in self.by]
        rejected = batch.missing_labels(self.by)
        reader = self.reader
        if reader.time:
            times, untimed, reader = reader.read(batch)
            places.append(times)
            rejected += untimed
        for fault in rejected:
            is_valid[0, fault.rows] = False
        skipped = np.flatnonzero(~is_valid.all(axis=0))
        table[0, skipped] = 0.0

        positions = block.positions if len(block.positions) else block.first + np.arange(batch.size)
        self.pieces.append(Piece(positions, design.columns, table, places))
        store = replace(self, used=self.used + batch.size - len(skipped), reader=reader)
        return store, rows.explain(skipped, rejected)

    def gathered(self, size: int, features: Sequence[str]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The `table` and the `places` of all rows by position, and whether each is in a series.

        A row that the filter left out is in none, nor is one that lacks a key or a time.
        """
        table = np.zeros((len(features) + 2, size))
        places = np.full((len(self.by) + bool(self.reader.time), size), NOWHERE)
        is_kept = np.full(size, False)
        for piece in self.pieces:
            first, last = piece.positions[[0, -1]]
            at = slice(first, last + 1) if last - first < len(piece.positions) else piece.positions
            # A level that came later has no column in this piece, where it is 0.
            sources = dict(zip(piece.columns, piece.table[1:-1], strict=True))
            columns = [piece.table[0], *(sources.get(name, 0.0) for name in features), piece.table[-1]]
            for target, column in zip([*table, *places], [*columns, *piece.places], strict=True):
                target[at] = column
            is_kept[at] = True
        return table, places, is_kept & (places != NOWHERE).all(axis=0)

    def copy(self) -> Self:
        return replace(self, pieces=self.pieces.copy())

    def empty(self) -> Self:
        return replace(self, used=0, pieces=[])

    def with_columns(self, config: SketchConfig, old: Sequence[int], salts: np.ndarray) -> Self:
        return self

    def _numbered(self, batch: Batch, column: str) -> np.ndarray:
        labels = batch.labels[column]
        labels = labels.compact() if len(labels.names) > len(labels) else labels
        known = self.keys.setdefault(column, {})
        for name, cell in zip(labels.names, labels.cells, strict=True):
            if name and name not in known:
                known[name] = len(known), to_key(cell, name)
        return labels.mapped(lambda name: known[name][0] if name else NOWHERE)
