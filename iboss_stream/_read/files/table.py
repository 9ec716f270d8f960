"""What all formats share: the way from a file's parts to the choice of features, and then to batches."""

from __future__ import annotations

import functools
from abc import abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from iboss_stream._batches.batch import MALFORMED, Batch, Originals
from iboss_stream._batches.choice import CellCounts, Preview, PreviewBlock
from iboss_stream._batches.column import Fault, Labels, NumberColumn
from iboss_stream._batches.spelling import read_written
from iboss_stream._errors import InputError, option
from iboss_stream._read.files.ahead import ahead
from iboss_stream._read.files.columns import Choice, Header, Plan
from iboss_stream._read.files.numbers import Locator, Numbers
from iboss_stream._read.files.options import FREE_CELLS, MAX_CELLS_PER_BYTE
from iboss_stream._read.files.part import Part, Rows
from iboss_stream._read.files.source import Source
from iboss_stream._read.files.totals import Totals
from iboss_stream._read.scan.labels import Vocabulary

_MAX_HELD_PARTS = 16
_KEPT_BYTES = 16 << 20


class Request(NamedTuple):
    """The columns that parts must hold, under their names in the file."""

    numbers: Sequence[str]
    labels: Sequence[str] = ()
    preview: bool = False
    may_scan: bool = True


class FileTable(Preview):
    """A file of some format. Its reader finds the header, and gives `parts`."""

    unit = "row"
    """What `Part.lines` counts."""
    batches_ahead = 1
    may_have_totals = True
    is_written = False
    """Whether every cell is text, whatever it holds."""
    kinds: Mapping[str, str] | None = None
    """Of each column, if the format declares them."""

    def __init__(self, source: Source, choice: Choice, header: Header, has_points: bool = True) -> None:
        self.source = source
        self.choice = choice
        self.header = header
        self.numbers = Numbers(choice.missing, choice.options.decimal, has_points)
        self.vocabularies: dict[str, Vocabulary] = defaultdict(Vocabulary)
        self.is_live = not source.repeatable

    @abstractmethod
    def parts(self, request: Request) -> Iterator[Part]:
        """From the first row. Previews come before the reading itself."""

    def original_rows(self, part: Any, cells_of: Callable[[int], Any], rows: np.ndarray) -> Any:
        """Some of a part's rows with all their columns, as `Originals.take` gives them."""
        return list(map(cells_of, rows.tolist()))

    def plan(self) -> Plan:
        return self.choice.plan(self.header, self, self.kinds)

    def batches(self) -> Iterator[Batch]:
        # glibc gives a batch's freed arrays back to the system, and the next batch then faults on every page,
        # unless it has once freed a larger block. This one is never touched, so it costs nothing.
        np.empty(_KEPT_BYTES, np.uint8)
        batches = self._batches(self.plan())
        return (
            ahead(batches, self.batches_ahead)
            if self.batches_ahead and self.source.suits_threads
            else batches
        )

    def locate(self, line: int) -> str:
        return f"{self.source.name}, {self.unit} {line}"

    def blocks(self, names: list[str], may_scan: bool = False) -> Iterator[PreviewBlock]:
        for part in self.parts(Request(names, preview=True, may_scan=may_scan)):
            size = part.scanned.scan.size if part.scanned else len(part.lines)
            yield PreviewBlock(size, functools.partial(self._count_with_scanned, part))

    def later_blocks(self, names: list[str]) -> Iterator[PreviewBlock]:
        return self.blocks(names, may_scan=True)  # an empty column is searched to the end of the file

    def may_look_further(self) -> bool:
        return self.source.may_look_further()

    def count_cells(self, part: Part, names: list[str], most: int) -> CellCounts:
        self.check_density(part, min(len(part.lines), most) * len(names))
        return {name: self.numbers.census(part.column(name, most)) for name in names}

    def _count_with_scanned(self, part: Part, names: list[str], most: int) -> CellCounts:
        counts = dict(self.count_cells(part, names, most))
        if part.scanned:
            for name in names:
                scanned = self.numbers.census(part.scanned.scan.numbers[name])
                counts[name] = counts[name] + scanned if name in counts else scanned
        return counts

    def check_density(self, part: Part, cells: int) -> None:
        if cells > FREE_CELLS + MAX_CELLS_PER_BYTE * part.text_bytes:
            raise InputError(
                f"most rows of {self.source.name} lack most columns: they would fill more than the limit of "
                f"{MAX_CELLS_PER_BYTE} cells for each byte; name the few columns to use with "
                f"{option('features')}"
            )

    def _batches(self, plan: Plan) -> Iterator[Batch]:
        parts = (self._read(part, plan) for part in self.parts(Request(plan.numbers, plan.labels)))
        filled: Iterator[Rows] = (rows for rows in parts if len(rows.lines))
        if self.may_have_totals and plan.summed and self.choice.options.totals is not False:
            most_held = 1 if self.is_live else _MAX_HELD_PARTS
            filled = Totals(plan.summed, self.choice, self.locate).marked(filled, most_held)
        rows = None
        for rows in filled:
            yield self.batch(rows, plan)
        if rows is None:  # the header still tells which columns there are
            numbers = dict.fromkeys(plan.numbers, NumberColumn(np.empty(0)))
            yield self.batch(Rows([], numbers, dict.fromkeys(plan.labels, Labels.of([])), {}, range), plan)

    def _read(self, part: Part, plan: Plan) -> Rows:
        self.check_density(part, len(part.lines) * len(plan.used))
        numbers = self.numbers.read({name: part.column(name) for name in plan.numbers}, self._locator(part))
        labels = {name: part.labels(name) for name in plan.labels}
        rows = Rows(part.lines, numbers, labels, part.broken, part.cells_of)
        rows = part.scanned.around(rows) if part.scanned else rows
        missing = self.choice.missing
        rows.numbers = {name: missing.numbers(each, self.numbers.mark) for name, each in rows.numbers.items()}
        if plan.wanted.whole:
            take = functools.partial(self.original_rows, part, rows.cells_of)
            written = self.header.names if self.is_written else ()
            rows.originals = Originals(
                take, dict.fromkeys(written, self.numbers.known_mark), self.header.keys
            )
        return rows

    def batch(self, rows: Rows, plan: Plan) -> Batch:
        """Under the names that were asked for, and with the keys of the file's folders."""
        size = len(rows.lines)
        missing = self.choice.missing
        keys = {name: "" if missing.matches(key, None) else key for name, key in self.header.keys.items()}
        broken = np.array(sorted(rows.broken), int)

        def numbers(name: str, found: str) -> NumberColumn:
            is_key = found in keys
            column = (
                NumberColumn.of([keys[found]] * size, name, read_written) if is_key else rows.numbers[found]
            )
            values = column.values
            if len(broken):
                values = values.astype(np.float64)
                values[broken] = np.nan
            return column._replace(values=values, faults=[replace(f, column=name) for f in column.faults])

        def labels(found: str) -> Labels:
            if found in keys:
                return Labels.encoded(np.zeros(size, np.int64), [keys[found]])
            read = self.numbers.labels(missing.labels(rows.labels[found], self.numbers.mark))
            return read.emptied(broken) if len(broken) else read  # or a total would found a group

        problems = [rows.broken[row] for row in broken.tolist()]
        return Batch.of(
            plan.wanted,
            size,
            {name: numbers(name, plan.found[name]) for name in plan.wanted.numbers},
            {name: labels(plan.found[name]) for name in plan.wanted.labels},
            [Fault(MALFORMED, None, broken, problems)] if problems else [],
            left_out=plan.left_out,
            locate=self._locator(rows),
            originals=rows.originals,
        )

    def _locator(self, rows: Part | Rows) -> Locator:
        """It holds no more than it needs, as a batch may outlive its reader."""
        prefix = f"{self.source.name}, {self.unit}"
        lines = rows.lines
        return lambda row: f"{prefix} {lines[row]}"
