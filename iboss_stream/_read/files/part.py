"""Some consecutive rows of a file: as its format gives them, and once their cells have been read."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from iboss_stream._batches.batch import Originals
from iboss_stream._batches.column import Labels, NumberColumn
from iboss_stream._read.files.numbers import Cells
from iboss_stream._read.scan.result import Scan


@dataclass
class Rows:
    """The columns in use of a part, under their names in the file."""

    lines: Sequence[int] | np.ndarray
    numbers: dict[str, NumberColumn]
    labels: dict[str, Labels]
    broken: dict[int, str]
    """What is wrong with each row that is to be skipped as malformed."""
    cells_of: Callable[[int], Iterable[object]]
    """A row's cells, in use or not, or at least those with text; a dict for a record. It may be slow."""
    originals: Originals | None = None


@dataclass(frozen=True)
class Scanned:
    """A block of lines, of which the scanner has read the plain ones."""

    block: bytes
    first_line: int
    scan: Scan
    split: Callable[[bytes], Iterable[object]]
    """Gives the cells of one line."""

    def odd_lines(self) -> tuple[list[bytes], list[int]]:
        """The other lines, and their numbers."""
        odd = np.flatnonzero(~self.scan.plain)
        return [self._line(at) for at in odd.tolist()], (odd + self.first_line).tolist()

    def around(self, odd: Rows) -> Rows:
        """All rows of the block, given those of its odd lines. Such a line may hold any number of rows."""
        scan = self.scan
        if scan.plain.all():
            lines = range(self.first_line, self.first_line + scan.size)
            return Rows(lines, scan.numbers, scan.labels, {}, lambda row: self.split(self._line(row)))
        counts = scan.plain + np.bincount(np.array(odd.lines, int) - self.first_line, minlength=scan.size)
        places = np.repeat(np.arange(scan.size), counts)
        odd_rows = np.flatnonzero(~scan.plain[places])
        numbers, labels = scan.patched(places, odd_rows, odd.numbers, odd.labels)
        broken = {int(odd_rows[row]): problem for row, problem in odd.broken.items()}

        def cells_of(row: int) -> Iterable[object]:
            if scan.plain[places[row]]:
                return self.split(self._line(places[row]))
            return odd.cells_of(int(np.searchsorted(odd_rows, row)))

        return Rows(places + self.first_line, numbers, labels, broken, cells_of)

    def _line(self, at: int) -> bytes:
        return self.block[self.scan.starts[at] : self.scan.starts[at + 1]]


@dataclass(kw_only=True)
class Part(ABC):
    lines: Any = field(default_factory=list)
    """The number of each row's line, or else of the row. A list or a range."""
    broken: dict[int, str] = field(default_factory=dict)
    text_bytes: float = math.inf
    """What the rows took up, if they were text, in which a row can lack most of its cells."""
    scanned: Scanned | None = None
    """If the rows are only the odd lines of a block, the rest of it."""

    @abstractmethod
    def column(self, name: str, most: int | None = None) -> Cells:
        """Of all rows, or of the first `most`."""

    def labels(self, name: str) -> Labels:
        return Labels.of(self.column(name))

    def cells_of(self, row: int) -> Iterable[object]:
        return ()
