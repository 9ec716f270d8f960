"""A batch as a store takes it: in the design's columns, and with each row's place in its stream."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from iboss_stream._batches.batch import Batch
from iboss_stream._batches.column import Fault
from iboss_stream._batches.skips import explain
from iboss_stream._design.design import Design, bounds_array
from iboss_stream._design.key_columns import with_key_bounds
from iboss_stream._sketch.row_block import RowBlock


@dataclass(slots=True)
class DesignBatch:
    batch: Batch
    """The cells, labels and times, and the faults that the reader found."""
    rows: RowBlock
    """The same numbers as a sketch takes them."""
    design: Design
    stream_name: str | None
    keys: int = 0
    """How many columns of keys follow the design's own in `rows`."""
    text_bytes: int | None = None
    """What the names of levels take of the limit of memory. None if that limit is not to cost a row."""

    @property
    def bounds(self) -> np.ndarray:
        """Those of `rows`."""
        return with_key_bounds(self.design.bounds, self.keys)

    def cut(self, start: int, stop: int) -> DesignBatch:
        return replace(self, batch=self.batch.cut(start, stop), rows=self.rows.cut(start, stop))

    def locate(self, row: int) -> str:
        """Where a user finds a row: its line in a file, or else its position in the stream."""
        if self.batch.locate is not None:
            return self.batch.locate(row)
        rows = self.rows
        position = rows.positions[row] if len(rows.positions) else rows.first + row
        if self.stream_name is None:
            return f"position {position}"
        return f"position {position} of {self.stream_name!r}"

    def explain(self, rows: np.ndarray, rejected: Sequence[Fault] = ()) -> list[Fault]:
        """One fault for each of these rows that is unusable, or that a store has `rejected`."""
        if not len(rows):
            return []
        design = self.design
        batch = replace(self.batch, faults=[*self.batch.faults, *rejected])
        # A formula's batch has a feature for each term. Like its columns, those have the widest bounds.
        bounds = (
            design.bounds if batch.features == design.columns else bounds_array((*batch.features, ""), {})
        )
        return explain(batch, rows, design.limits(batch, bounds, design.response))


def shifted(faults: Sequence[Fault], start: int) -> list[Fault]:
    """The faults of a piece that begins at row `start`, as faults of its whole batch."""
    return [replace(fault, rows=fault.rows + start) for fault in faults]
