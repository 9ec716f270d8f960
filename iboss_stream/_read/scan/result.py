"""What a scanner has read, and how the rows that it left are put in among its own."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from iboss_stream._batches.column import Labels, Names, NumberColumn

Cells = tuple[dict[str, NumberColumn], dict[str, Labels]]
"""The numbers and the labels of some rows, by name."""


@dataclass(frozen=True)
class Scan:
    """One row for each record of a text. That of a record which is not plain is empty."""

    starts: np.ndarray
    """Where each record starts, and where the last one ends."""
    plain: np.ndarray
    numbers: dict[str, NumberColumn]
    labels: dict[str, Labels]
    mark: str
    """The decimal mark that was assumed."""
    has_fractions: bool
    """Whether a cell has it where it cannot be a separator of thousands. In JSON, only strings count."""
    has_three_decimals: bool
    """Whether one has it where it could be, as in 1.234."""
    shapes: Sequence[Any]
    """For each shape of plain JSON records, one with its keys but not its values."""

    @property
    def size(self) -> int:
        return len(self.plain)

    def take(self, records: np.ndarray) -> Cells:
        """A copy of the cells of these records."""
        numbers = {name: column.take(records) for name, column in self.numbers.items()}
        return numbers, {name: column[records] for name, column in self.labels.items()}

    def patched(
        self,
        records: np.ndarray,
        rows: np.ndarray,
        numbers: Mapping[str, NumberColumn],
        labels: Mapping[str, Labels],
    ) -> Cells:
        """As `take`, but at the ascending `rows` of the result, with these cells instead."""
        own_numbers, own_labels = self.take(records)
        return (
            {name: column.patched(rows, numbers[name]) for name, column in own_numbers.items()},
            {name: _patch_labels(column, rows, labels[name]) for name, column in own_labels.items()},
        )


def _patch_labels(column: Labels, rows: np.ndarray, patch: Labels) -> Labels:
    column.codes[rows] = patch.codes + len(column.cells)
    return Labels(column.codes, [*column.cells, *patch.cells], Names(column.names + patch.names))
