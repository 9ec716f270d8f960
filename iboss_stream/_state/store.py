"""Where a state keeps its rows: the verbs of every store, and the store that is one sketch."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from iboss_stream._batches.batch import TOO_MANY_CELLS, Batch, Columns
from iboss_stream._batches.column import Fault
from iboss_stream._design.design_batch import DesignBatch
from iboss_stream._errors import MergeError
from iboss_stream._sketch.cells import most_cells
from iboss_stream._sketch.config import SketchConfig
from iboss_stream._sketch.container import Arrays
from iboss_stream._sketch.products import Order
from iboss_stream._sketch.sketch import Sketch


class Store(ABC):
    """A store's own fields never change, but its sketches do, in place.

    So what `update` and `merge` return shares its sketches with the store that they were called on, and
    takes its place. `salts` are those of all streams, as `Sketch` describes.
    """

    @property
    @abstractmethod
    def kind(self) -> str:
        """The public class that holds such a store, as saved state names it."""

    @property
    @abstractmethod
    def n(self) -> int:
        """Rows used."""

    @property
    @abstractmethod
    def room(self) -> int:
        """How many further rows can come before any sketch has to drop one from its subdata."""

    @abstractmethod
    def update(self, rows: DesignBatch, salts: np.ndarray, threads: int | None) -> tuple[Self, list[Fault]]:
        """The store with these rows, and a fault for each row that it skipped."""

    @abstractmethod
    def merge(self, other: Self, salts: np.ndarray, streams: np.ndarray, order: Order) -> Self:
        """The store with the rows of both. The other's stream s is our streams[s]."""

    @abstractmethod
    def copy(self) -> Self:
        """With sketches of its own."""

    @abstractmethod
    def empty(self) -> Self:
        """With the same options, and with no rows or columns."""

    @abstractmethod
    def with_columns(self, config: SketchConfig, old: Sequence[int], salts: np.ndarray) -> Self:
        """With the same rows, whose column j is our old[j], or 0 where that is -1. It takes our place."""

    @abstractmethod
    def sketches(self) -> Iterator[Sketch]:
        """Every one that it holds."""

    @abstractmethod
    def save(self) -> tuple[dict[str, Any] | None, dict[str, np.ndarray]]:
        """Its entry in the header of saved state, and its arrays."""

    @abstractmethod
    def restore(self, header: dict[str, Any], arrays: Arrays, salts: np.ndarray, own: int | None) -> Self:
        """The inverse of `save`, on an empty store with the right columns. `own` is the state's stream."""

    def retained_ids(self) -> np.ndarray:
        """The stream, position and item of each row retained, some perhaps twice."""
        return np.vstack([np.zeros((0, 3), np.int64), *(sketch.retained_ids() for sketch in self.sketches())])

    @abstractmethod
    def may_overflow(self, text_bytes: int, batch: Batch | None = None) -> bool:
        """A quick test of whether a limit is within reach of this batch or, with none, of a few rows."""

    @abstractmethod
    def rehearse(self, rows: DesignBatch, salts: np.ndarray) -> tuple[Self, list[Fault]]:
        """As `update`, but no sketch changes. The faults include those of the rows past a limit."""

    # A store that splits its rows has more to say on each of these.

    def unplaceable(self, rows: DesignBatch) -> list[Fault]:
        """The rows that lack a key or a time, though their numbers may be valid."""
        return []

    def copy_to_merge(self, other: Self) -> Self:
        """With its own copy of each sketch that merging the other would change. The rest may be shared."""
        return self.copy()

    def keywords(self) -> dict[str, Any]:
        """Its options, as `Grouped` and `Windowed` take them."""
        return {}

    def wanted(self, columns: Columns) -> Columns:
        """The design's columns, and those that the store reads itself."""
        return columns

    @property
    def may_refuse(self) -> bool:
        """Whether `prepare` might raise for the next row, which therefore must not wait in a buffer."""
        return False

    def prepare(self, batch: Batch) -> Self:
        """Settle or refuse what a batch implies, before any row is taken."""
        return self

    def check_merge(self, other: Self, both_have_streams: bool) -> None:  # noqa: B027
        """Raise MergeError unless the two split their rows in the same way."""


@dataclass(frozen=True)
class SingleStore(Store):
    """All rows in one sketch, which is made once the columns are known."""

    sketch: Sketch | None = None

    @property
    def kind(self) -> str:
        return "selector"

    @property
    def n(self) -> int:
        return self.sketch.n if self.sketch else 0

    @property
    def kept(self) -> int:
        """Rows in the subdata."""
        return self.sketch.kept if self.sketch else 0

    @property
    def room(self) -> int:
        return self.sketch.room if self.sketch else 0

    def update(self, rows: DesignBatch, salts: np.ndarray, threads: int | None) -> tuple[Self, list[Fault]]:
        assert self.sketch
        block = rows.rows
        _, rejected = self.rehearse(rows, salts)
        for fault in rejected:  # without a response, the sketch passes over them
            block = block._replace(y=block.y.astype(np.float64))
            block.y[fault.rows] = np.nan
        invalid = self.sketch.update(block, salts, threads)
        return self, rows.explain(invalid, rejected)

    def may_overflow(self, text_bytes: int, batch: Batch | None = None) -> bool:
        sketch = self.sketch
        if not (sketch and sketch.config.absorbed):
            return False
        room = most_cells(sketch.config, text_bytes) - (batch.size if batch else 1)
        return sketch.has_more_cells_than(room)

    def rehearse(self, rows: DesignBatch, salts: np.ndarray) -> tuple[Self, list[Fault]]:
        assert self.sketch
        if rows.text_bytes is None:
            return self, []
        refused = self.sketch.past_cell_limit(rows.rows, rows.bounds, rows.text_bytes)
        return self, [Fault(TOO_MANY_CELLS, None, refused, [None] * len(refused))] if len(refused) else []

    def merge(self, other: Self, salts: np.ndarray, streams: np.ndarray, order: Order) -> Self:
        if self.sketch and other.sketch:
            self.sketch.merge(other.sketch, salts, streams, order)
            config = self.sketch.config
            if config.absorbed and self.sketch.has_more_cells_than(most_cells(config)):
                raise MergeError(
                    f"together the two have more than {most_cells(config):,} combinations of absorbed "
                    "levels and cluster, which is the limit for so many features"
                )
        return self

    def copy(self) -> Self:
        return type(self)(self.sketch and self.sketch.copy())

    def empty(self) -> Self:
        return type(self)()

    def with_columns(self, config: SketchConfig, old: Sequence[int], salts: np.ndarray) -> Self:
        return type(self)(self.sketch.with_columns(config, old, salts) if self.sketch else Sketch(config))

    def sketches(self) -> Iterator[Sketch]:
        if self.sketch:
            yield self.sketch

    def save(self) -> tuple[None, dict[str, np.ndarray]]:
        return None, self.sketch.arrays() if self.sketch else {}

    def restore(self, header: dict[str, Any], arrays: Arrays, salts: np.ndarray, own: int | None) -> Self:
        if self.sketch:
            self.sketch.restore(arrays, salts)
        return self
