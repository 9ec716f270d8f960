"""CSV and its relatives, one block at a time. polars parses whatever the scanner leaves."""

from __future__ import annotations

import contextlib
import functools
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from iboss_stream._data.batch import Batch
from iboss_stream._data.choice import HEAD_ROWS, CellCounts, PreviewBlock
from iboss_stream._data.column import NumberColumn
from iboss_stream._data.spelling import NUMBER
from iboss_stream._errors import InputError, option
from iboss_stream._read.files.ahead import ahead
from iboss_stream._read.files.columns import (
    Choice,
    ColumnMapping,
    FilePreview,
    Header,
    check_density,
    with_broken,
)
from iboss_stream._read.files.dialect import Dialect, detect
from iboss_stream._read.files.framing import TextBlock, frame, tabbed
from iboss_stream._read.files.lazy import pl
from iboss_stream._read.files.numbers import Numbers, read_labels
from iboss_stream._read.files.options import SPACES, ReadOptions
from iboss_stream._read.files.sections import Sections
from iboss_stream._read.files.shortcut import scanned
from iboss_stream._read.files.text import NOT_UTF8, Text, drop_lines
from iboss_stream._read.files.totals import without_totals
from iboss_stream._read.scan.result import Cells, Scan

_DECIMAL_COMMA = re.compile(rb"\d,\d")
_GUESS_BYTES = 4096
_BATCHES_AHEAD = 4  # groups take their rows in bursts, through which reading should go on


def read_delimited(text: Text, choice: Choice, options: ReadOptions, unit: str = "line") -> Iterator[Batch]:
    name = text.source.name
    if dialect := detect(text.blocks(preview=True), choice.asked(name), options, name):
        dialect = replace(dialect, shape=replace(dialect.shape, keeps_empty=choice.wanted.target is None))
        yield from _DelimitedReader(text, dialect, choice, options, unit).batches()


class _DelimitedReader:
    def __init__(self, text: Text, dialect: Dialect, choice: Choice, options: ReadOptions, unit: str) -> None:
        self.text, self.source, self.dialect = text, text.source, dialect
        self.choice, self.options, self.unit = choice, options, unit
        self.header = Header(dialect.names, self.source.name)
        self.places = {name: at for at, name in enumerate(self.header.names)}
        self.numbers = Numbers(
            self.source, choice, options, dialect.shape.delimiter if unit == "line" else ""
        )
        self.wordy: set[str] = set()
        """The columns that held more than plain numbers in the last block."""

    def batches(self) -> Iterator[Batch]:
        if titles := self.dialect.titles:
            self.source.note(f"passed over {titles} {self.unit}{'s' * (titles > 1)} above the table")
        if self.dialect.has_index:
            self.source.note(
                "the header is one name short, so the first column was taken for row names; "
                f"if it is not, name all columns with {option('columns')}"
            )
        plan, empty = self._plan(), True
        sections = Sections(
            self.dialect.names, self.places, plan, self._note_on, f"{self.source.name}, {self.unit}"
        )
        parts = (self._batch(rows, plan, sections) for rows in self._rows(plan))
        if self.options.totals:
            batches = without_totals(parts, plan.wanted, self._note_on)
        else:
            batches = (batch for batch, _ in parts)
        for batch in ahead(batches, _BATCHES_AHEAD) if self.source.suits_threads else batches:
            empty = False
            yield batch
        if empty:
            yield plan.empty_batch()

    def _note_on(self, remark: str) -> None:
        self.source.note(f"{self.unit} {remark}")

    def _rows(self, plan: ColumnMapping | None = None) -> Iterator[TextBlock]:
        """Without a plan they are only a preview, and are not scanned."""
        shape, above = self.dialect.shape, self.dialect.lines_above
        blocks = drop_lines(self.text.blocks(preview=plan is None), above)
        blocks = map(tabbed, blocks) if shape.delimiter == SPACES else blocks
        line = self.options.skip_lines + above + 1
        if plan is None:
            return frame(((block, None) for block in blocks), shape, line, self.source.note)
        # In the text made from a sheet, every number has a prefix.
        is_scannable = plan.numbers and plan.missing.suits_scanner and self.unit == "line"
        scan = functools.partial(self._scan, plan) if is_scannable else None
        return frame(scanned(blocks, scan, self.source), shape, line, self.source.note)

    def _scan(self, plan: ColumnMapping, block: bytes) -> Scan | None:
        from iboss_stream._read.scan.scanner import CsvScanner

        shape = self.dialect.shape
        # Blocks are scanned ahead of the one that settles the marks. `Numbers.accept` checks this guess.
        guess = "," if shape.delimiter != "," and _DECIMAL_COMMA.search(block, 0, _GUESS_BYTES) else "."
        scanner = CsvScanner(
            shape.most,
            shape.separator,
            {name: self.places[name] for name in plan.numbers},
            {name: self.places[name] for name in plan.labels},
            marks={name: "," for name in plan.numbers if (self.numbers.mark(name) or guess) == ","},
            spare=shape.width - shape.most,
        )
        return scanner.scan(block)

    def _plan(self) -> ColumnMapping:
        self._check_names()
        header = self.header
        plan = self.choice.plan(header, FilePreview(self.source, self._preview_blocks))
        unnamed = [name for name, given in zip(header.names, self.dialect.names, strict=True) if not given]
        unnamed = [name for name in unnamed if name in plan.left_out]
        twins = {
            later: first
            for later, first in header.repeats.items()
            if first in plan.used and later not in plan.used
        }
        if (unnamed or twins) and (rows := next(self._rows(), None)):
            sample = self._parse(
                rows, dict.fromkeys([*unnamed, *twins, *twins.values()], pl.String), HEAD_ROWS
            )
            for name in unnamed:
                if not sample[name].str.strip_chars().str.len_bytes().sum():  # as after a last delimiter
                    del plan.left_out[name]
            for later, first in twins.items():
                if not sample[first].equals(sample[later]):
                    raise InputError(
                        f"{self.source.name} has two different columns both named {first!r}; rename them "
                        f"with {option('columns')}, or name both in {option('features')} as {first},{later}"
                    )
        return plan

    def _preview_blocks(self, names: list[str]) -> Iterator[PreviewBlock]:
        return (PreviewBlock(len(rows.lines), functools.partial(self._census, rows)) for rows in self._rows())

    def _census(self, rows: TextBlock, names: list[str], most: int) -> CellCounts:
        texts = self._parse(rows, dict.fromkeys(names, pl.String), most)
        missing, counts = self.choice.missing, {}
        for name, text in texts.items():
            if len(text) == text.null_count():
                continue
            plain = text.cast(pl.Float64, strict=False)
            if plain.null_count() == text.null_count() and not missing.words and not plain.is_nan().any():
                counts[name] = Counter({NUMBER: len(text) - text.null_count()})
            else:
                counts[name] = missing.census(text.drop_nulls().to_list())
        return counts

    def _check_names(self) -> None:
        try:
            for name in self.choice.wanted.names:
                self.header.find(name)
        except InputError as error:
            if not self.dialect.has_header and self.options.columns is None:
                hint = (
                    f"It seems to have no header: name its columns with {option('columns')}, "
                    f"or insist with {option('header', True)}"
                )
            elif any(NOT_UTF8 in note for note in self.source.notes):
                hint = f"It is not UTF-8: give {option('encoding')}"
            elif len(self.header.names) == 1:
                hint = f"If it has more columns, give {option('delimiter')}"
            else:
                raise
            stop = "" if str(error).endswith("?") else "."
            raise InputError(f"{error}{stop} {hint}") from None

    def _parse(
        self, rows: TextBlock, types: Mapping[str, Any], most: int | None = None, comma: bool = False
    ) -> dict[str, pl.Series]:
        """Some columns of all rows, or of the first `most`. Broken rows are empty."""
        records = rows.records[:most]
        check_density(len(records) * len(types), rows.size, self.source.name)
        if not types or (count := int(records.max()) + 1) == 0:
            return {
                name: pl.Series(dtype=type).extend_constant(None, len(records))
                for name, type in types.items()
            }
        table = pl.read_csv(
            rows.text,
            has_header=False,
            separator=rows.separator.decode(),
            quote_char='"' if b'"' in rows.text else None,
            schema={str(at): types.get(name, pl.String) for name, at in self.places.items()},
            columns=None if len(types) == len(self.places) else sorted(self.places[name] for name in types),
            n_rows=None if most is None else count,
            decimal_comma=comma,
        )
        if table.height != count:
            raise InputError(f"{self._locator(rows)(0)}: cannot tell where the rows from here on end")
        columns = {self.header.names[int(column.name)]: column for column in table.get_columns()}
        return _gathered(columns, records) if rows.broken else columns

    def _columns(self, rows: TextBlock, plan: ColumnMapping) -> dict[str, pl.Series]:
        """Floats for the columns that polars can be trusted to read alone, and text for the others."""
        as_text = dict.fromkeys(plan.used, pl.String)
        doubtful = {*self.wordy, *plan.labels}
        marks = {name: self.numbers.mark(name) for name in plan.numbers if name not in doubtful}
        comma = set(marks.values()) == {","} and self.dialect.shape.delimiter != ","
        if set(marks.values()) != {"."} and b"." in rows.text:  # polars would read 1.234 without a doubt
            marks, comma = {name: mark for name, mark in marks.items() if mark == "."}, False
        if marks:
            with contextlib.suppress(pl.exceptions.ComputeError):
                return self._parse(rows, as_text | dict.fromkeys(marks, pl.Float64), comma=comma)
        return self._parse(rows, as_text)

    def _unscanned_columns(self, rows: TextBlock, plan: ColumnMapping) -> dict[str, pl.Series]:
        """The cells in use of the rows that the scanner has left, if there are any."""
        if rows.scan is None:
            return self._columns(rows, plan)
        if not len(rows.unscanned):
            return {}
        return self._parse(rows.only(rows.unscanned, self.dialect.shape), dict.fromkeys(plan.used, pl.String))

    def _batch(self, rows: TextBlock, plan: ColumnMapping, sections: Sections) -> tuple[Batch, TextBlock]:
        columns = self._unscanned_columns(rows, plan)
        if rows.scan is not None:
            others = {name: columns[name] for name in plan.numbers if columns}
            if not self.numbers.accept(rows.scan, others):
                rows = replace(rows, scan=None)
                columns = self._columns(rows, plan)
        keep, foreign = sections.split(rows, columns)
        if foreign.any() or not keep.all():
            rows = rows.changed(keep, foreign, "in another table")
            if rows.scan is None:
                columns = _gathered(columns, np.where(foreign, -1, np.arange(len(keep)))[keep])
            else:
                columns = self._unscanned_columns(rows, plan)
        numbers, labels = self._cells(rows, columns, plan)
        batch = plan.batch(len(rows.lines), numbers, labels, self._locator(rows), self.numbers.mark)
        return with_broken(batch, plan.wanted, rows.broken), rows

    def _cells(self, rows: TextBlock, columns: Mapping[str, pl.Series], plan: ColumnMapping) -> Cells:
        """The scanner's cells, with those of `columns` for the rows that it has left."""
        scan = rows.scan
        if scan is not None and not columns:
            if len(rows.lines) == scan.size:
                return scan.numbers, scan.labels
            return scan.take(rows.lines - rows.first_line)
        locate = self._locator(rows)
        texts = {name: columns[name] for name in plan.numbers if columns[name].dtype == pl.String}
        numbers = self.numbers.read(texts, lambda row: locate(rows.unscanned[row]))
        numbers |= {
            name: NumberColumn(columns[name].to_numpy()) for name in plan.numbers if name not in texts
        }
        labels = {name: read_labels(columns[name]) for name in plan.labels}
        if scan is not None:
            return scan.patched(rows.lines - rows.first_line, rows.unscanned, numbers, labels)
        self.wordy = {name for name, text in texts.items() if _is_wordy(text, self.numbers.mark(name))}
        return numbers, labels

    def _locator(self, rows: TextBlock) -> Callable[[int], str]:
        prefix, lines = f"{self.source.name}, {self.unit}", rows.lines
        return lambda row: f"{prefix} {lines[row]}"


def _gathered(columns: Mapping[str, pl.Series], places: np.ndarray) -> dict[str, pl.Series]:
    """The cells at these places, and an empty one for -1."""
    index = pl.Series(places).replace(-1, None)
    return {name: column.gather(index) for name, column in columns.items()}


def _is_wordy(column: pl.Series, mark: str | None) -> bool:
    plain = column.str.replace(",", ".", literal=True) if mark == "," else column
    return plain.cast(pl.Float64, strict=False).null_count() > column.null_count()
