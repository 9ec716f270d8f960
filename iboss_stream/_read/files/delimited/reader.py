"""CSV and its relatives, one block at a time. The csv module splits whatever the scanner leaves."""

from __future__ import annotations

import functools
import itertools
import re
from collections.abc import Iterator, Sequence

import numpy as np

from iboss_stream._batches.batch import Batch
from iboss_stream._batches.spelling import NUMBER, TEXT, fold, kind_of_cell
from iboss_stream._errors import InputError, option
from iboss_stream._read.files.columns import Choice, check_width
from iboss_stream._read.files.delimited.grid import CellGrid
from iboss_stream._read.files.delimited.layout import Layout, LayoutFinder, asked_names, filled_width
from iboss_stream._read.files.delimited.records import (
    Record,
    cells_of,
    has_number,
    regular,
    separator_of,
    split,
)
from iboss_stream._read.files.lines import LineTable
from iboss_stream._read.files.options import MAX_LINE_BYTES, MAX_LINES_ABOVE, SPACES
from iboss_stream._read.files.part import Part, Scanned
from iboss_stream._read.files.table import Request
from iboss_stream._read.files.text import Text, drop_lines
from iboss_stream._read.scan.result import Scan

_DELIMITERS = ("\t", ";", "|", ",", SPACES)
"""Commas and spaces come last, as they are also found inside the cells between other delimiters."""
_SEP_LINE = re.compile(rb'"?sep=([^\n"\x80-\xff])"?[,;\t]*\n', re.I)
_DECIMAL_COMMA = re.compile(rb"\d,\d")
_FEW_LINES = 32  # among which the header nearly always is
_SAMPLE_BYTES = 1 << 14


def read_delimited(text: Text, choice: Choice) -> Iterator[Batch]:
    if layout := _layout_of(text, choice):
        yield from _DelimitedTable(text, choice, layout).batches()


def _layout_of(text: Text, choice: Choice) -> Layout | None:
    """None if there are only blank lines and comments. A slow pipe is waited for only until a row shows."""
    source = text.source
    asked = asked_names(choice, source.name)
    head = b""
    for block in text.blocks(preview=True):
        head += block
        if source.repeatable and len(head) < _SAMPLE_BYTES:
            continue
        layout = _find_layout(head, _FEW_LINES, choice, source.name)
        if layout and layout.rows and len(layout.names) > 1 and asked <= set(map(fold, layout.names)):
            return layout
        has_waited = layout and layout.rows and not source.may_look_further()
        if has_waited or len(head) > MAX_LINE_BYTES or head.count(b"\n") > MAX_LINES_ABOVE:
            break
    layout = _find_layout(head, MAX_LINES_ABOVE + _FEW_LINES, choice, source.name)
    if layout is None and head.count(b"\n") > MAX_LINES_ABOVE:
        raise InputError(
            f"{source.name} has no table within the limit of {MAX_LINES_ABOVE:,} lines above the header; "
            f"give {option('skip_lines')}"
        )
    return layout


def _find_layout(head: bytes, most: int, choice: Choice, where: str) -> Layout | None:
    """From the first `most` records."""
    delimiters = [each for each in _DELIMITERS if each == "\t" or each.encode() in head]
    if declared := _SEP_LINE.match(head):
        delimiters = [declared[1].decode()]
    if choice.options.delimiter:
        delimiters = [choice.options.delimiter]

    @functools.cache
    def records_with(delimiter: str) -> list[Record]:
        lines = regular(head, delimiter).splitlines(keepends=True)
        records = list(itertools.islice(split(lines, separator_of(delimiter)), 1 if declared else 0, most))
        check_width(max((len(record.cells) for record in records), default=0), where)
        return [record for record in records if any(map(str.strip, record.cells))]

    asked = asked_names(choice, where)
    return LayoutFinder(delimiters, records_with, head, asked, choice.options, where).find()


class _DelimitedTable(CellGrid, LineTable):
    batches_ahead = 4  # groups take their rows in bursts, through which reading should go on
    is_written = True

    def __init__(self, text: Text, choice: Choice, layout: Layout) -> None:
        super().__init__(text.source, choice, layout, layout.delimiter == "," or len(layout.names) == 1)
        self._text = text
        self._separator = separator_of(layout.delimiter)

    def parts(self, request: Request) -> Iterator[Part]:
        blocks = drop_lines(self._text.blocks(request.preview), self.layout.lines_above)
        blocks = (regular(block, self.layout.delimiter) for block in blocks)
        line = self.first_line
        unfinished: list[bytes] = []  # the lines of a record whose quote was open at the end of its block
        for block, scan in self.with_scans(blocks, request):
            part = None
            if scan is not None and not unfinished:
                scanned = Scanned(block, line, scan, functools.partial(cells_of, separator=self._separator))
                part = self._scanned_part(scanned, request)
            if part is None:
                lines = unfinished + block.splitlines(keepends=True)
                records = list(split(lines, self._separator))
                done = records.pop().start if records[-1].stop > len(lines) else len(lines)
                part = self._part(records, lines, range(line, line + done), request)
                unfinished = lines[done:]
                self._check_quotes(unfinished, line + done)
            line += part.scanned.scan.size if part.scanned else done
            yield part
        if unfinished:
            raise self._stray_quote(line)

    def scan(self, block: bytes, request: Request) -> Scan | None:
        from iboss_stream._read.scan.scanner import CsvScanner

        if not request.numbers:  # it would take the header for a row, should that come again
            return None
        # Lines may end in delimiters that the header lacks, or the other way round.
        usual = max((len(row.cells) for row in self.layout.rows[:3]), default=0)
        usual = max(usual, filled_width(self.layout.names))
        width = min(usual, len(self.layout.names))
        has_commas = self._separator != "," and _DECIMAL_COMMA.search(block, 0, _SAMPLE_BYTES)
        scanner = CsvScanner(
            width,
            self._separator.encode(),
            {name: self.header.places[name] for name in request.numbers},
            {name: self.header.places[name] for name in request.labels},
            mark=self.numbers.mark or ("," if has_commas else "."),  # `Numbers.accepts` checks it
            spare=usual - width,
        )
        return scanner.scan(block, vocabularies=self.vocabularies)

    def _scanned_part(self, scanned: Scanned, request: Request) -> Part | None:
        """None if a quoted cell runs on into a line that the scanner took for a row, or beyond the block."""
        lines, numbers = scanned.odd_lines()
        records = list(split(lines, self._separator))
        for start, stop, _ in records:
            if stop > len(lines) or numbers[stop - 1] - numbers[start] >= stop - start:
                return None
        part = self._part(records, lines, numbers, request)
        part.scanned = scanned
        last_plain = scanned.scan.size - 1 - int(np.argmax(scanned.scan.plain[::-1]))
        self.check_no_heading_above(scanned.first_line + last_plain)
        return part

    def _part(
        self, records: list[Record], lines: list[bytes], numbers: Sequence[int], request: Request
    ) -> Part:
        for start, stop, cells in records:
            if stop - start > 1:
                self._check_quotes(lines[start:stop], numbers[start], self.layout.fits(cells))
        part = self.part_of(((numbers[start], cells) for start, _, cells in records), request)
        part.text_bytes = sum(map(len, lines))
        return part

    def _check_quotes(self, lines: list[bytes], line: int, fits: bool = True) -> None:
        """Refuse the lines of one record if most of them would be rows but for a quote."""
        if not fits or sum(map(len, lines)) > MAX_LINE_BYTES:
            raise self._stray_quote(line)
        unquoted = (text.decode().replace('"', "").split(self._separator) for text in lines)
        if sum(map(self._is_like_first_row, unquoted)) > max(len(lines) / 2, 1):
            raise self._stray_quote(line)

    def _is_like_first_row(self, cells: list[str]) -> bool:
        first = self.layout.rows[0].cells if self.layout.rows else []
        kinds = zip(map(kind_of_cell, first), map(kind_of_cell, cells), strict=False)
        return self.layout.fits(cells) and has_number(cells) and (NUMBER, TEXT) not in kinds

    def _stray_quote(self, line: int) -> InputError:
        return InputError(
            f"{self.locate(line)} has a stray quote, which would make one cell of the lines below it; "
            'close it, remove it, or write it as "" inside a quoted cell'
        )
