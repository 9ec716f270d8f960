"""Finds the delimiter and the header of a text table from its first lines."""

from __future__ import annotations

import functools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from iboss_stream._errors import InputError
from iboss_stream._sources.files.columns import check_width, fold
from iboss_stream._sources.files.framing import COMMENT, Shape, split_record, tabbed
from iboss_stream._sources.files.options import SPACES, ReadOptions
from iboss_stream._sources.files.spelling import EMPTY, NUMBER, TEXT, kind_of_cell

_DELIMITERS = (",", "\t", ";", "|", SPACES)
_SEP_LINE = re.compile(rb'"?sep=([^\n"\x80-\xff])"?[,;\t]*\n', re.I)
_ROWS = 30
_MAX_PREAMBLE = 1000
_CELLS = 50


@dataclass(frozen=True)
class Dialect:
    shape: Shape
    names: list[str]
    has_header: bool
    lines_above: int
    """The lines before the first row, header included."""
    titles: int
    """How many of those are neither blank, comments nor the header."""
    certain: bool
    """False if more lines might change the verdict."""


@dataclass
class _Record:
    cells: list[str]
    first_line: int
    next_line: int
    comment: bool

    @functools.cached_property
    def kinds(self) -> Counter[str]:
        return Counter(map(kind_of_cell, self.cells[:: len(self.cells) // _CELLS + 1]))

    @functools.cached_property
    def used(self) -> int:
        """The number of cells up to the last one that is not empty."""
        return next((at + 1 for at in reversed(range(len(self.cells))) if self.cells[at]), 0)

    @property
    def is_data(self) -> bool:
        return not self.comment and self.kinds[NUMBER] > 0


class _Reading:
    """The first lines as they read with one delimiter."""

    def __init__(self, text: bytes, delimiter: str, wanted: set[str], where: str) -> None:
        self.delimiter, self.wanted = delimiter, wanted
        self.records: list[_Record] = []
        widths, self.named = Counter[int](), list[tuple[_Record, int]]()
        for record in _records(text, delimiter):
            if delimiter != SPACES:
                check_width(len(record.cells), where)
            self.records.append(record)
            if matches := len(wanted.intersection(map(fold, self.names(record)))):
                self.named.append((record, matches))
            # Details above the table may hold numbers too, so the count starts again at a header.
            if matches and not record.is_data and not record.comment:
                widths.clear()
            widths[len(record.cells)] += record.is_data
            if (self.named and widths.total() >= _ROWS) or len(self.records) > _MAX_PREAMBLE:
                break
        widths = +widths or Counter(len(record.cells) for record in self.records if not record.comment)
        self.width = max(widths, key=lambda width: (widths[width], width), default=0)
        self.rows = [record for record in self.records if record.is_data and len(record.cells) == self.width]
        self.header = self._named_header()

    def names(self, record: _Record) -> list[str]:
        """The cells, less the # with which NumPy and others start a header."""
        if not record.comment or fold(record.cells[0]) in self.wanted:
            return record.cells
        first = record.cells[0].lstrip("# ")
        return [first, *record.cells[1:]] if first or self.delimiter != SPACES else record.cells[1:]

    def score(self) -> tuple[bool, bool, bool, float]:
        """Best is a header with the names asked for, then the most rows of one width, rich in numbers."""
        records = [record for record in self.records if not record.comment][-_ROWS:]
        share = sum(
            2 - record.kinds[TEXT] / record.kinds.total()
            for record in records
            if len(record.cells) == self.width
        ) / max(len(records), 1)
        splits = self.width > 1 or (bool(self.rows) and share > 1.2)
        fits = self.header is not None and self.spans(self.header)
        return fits, splits and self.header is not None, splits and self.delimiter != SPACES, share * splits

    def spans(self, record: _Record) -> bool:
        """Whether the record has as many names as the rows have cells."""
        names = len(self.names(record))
        used = max((row.used for row in self.rows), default=self.width)
        return min(used, self.width) <= names and record.used - (len(record.cells) - names) <= self.width

    def _named_header(self) -> _Record | None:
        def merit(entry: tuple[_Record, int]) -> tuple[bool, int, bool, bool]:
            record, matches = entry
            filled = 2 * sum(map(bool, record.cells)) > self.width
            return (
                self.spans(record) or len(record.cells) == self.width - 1,
                matches,
                not record.comment,
                filled,
            )

        return max(filter(self._may_be_header, self.named), key=merit, default=(None, 0))[0]

    def _may_be_header(self, entry: tuple[_Record, int]) -> bool:
        record = entry[0]
        if record.comment:
            after = next((other for other in self.records if other.first_line > record.first_line), record)
            return self.spans(record) and (after is record or after.is_data)
        if not record.is_data:
            return True
        if self.rows and self.rows[0].first_line < record.first_line and self.rows[0].used >= record.used:
            return False
        # Names may be numbers: years beside a word, or the 0, 1, 2 of pandas.
        cells = [cell for cell in record.cells if cell]
        return record.kinds[TEXT] > 0 or cells == [str(number) for number in range(len(cells))]

    def unnamed_header(self) -> _Record | None:
        """The header by its looks alone: the fullest line of words above the first row."""
        top = self.rows[0].first_line if self.rows else float("inf")
        above = [record for record in self.records if record.first_line < top and not record.comment]
        wide = [record for record in above if not record.is_data and 2 * record.used > self.width]
        if wide or len(self.rows) < 2:
            return max(wide, key=lambda record: (self.spans(record), record.kinds[TEXT]), default=None)
        # Or a first row with a word where the others have numbers.
        columns = zip(*(row.cells for row in self.rows[:5]), strict=True)
        kinds = ([kind_of_cell(cell) for cell in column] for column in columns)
        worded = any(first == TEXT and set(rest) - {EMPTY} == {NUMBER} for first, *rest in kinds)
        return self.rows[0] if worded else None


def detect(text: bytes, wanted: Iterable[str], options: ReadOptions, where: str) -> Dialect | None:
    """The dialect of a table that starts with these whole lines, or None if they hold no table."""
    declared = _SEP_LINE.match(text)
    if declared:
        text = text[declared.end() - 1 :]  # a blank line keeps the numbering
    delimiter = options.delimiter or (declared[1].decode() if declared else None)
    folded = set(map(fold, options.columns or wanted))
    present = [other for other in _DELIMITERS if other.encode() in text or other in ",;"]
    readings = (_Reading(text, other, folded, where) for other in ([delimiter] if delimiter else present))
    reading = max(readings, key=_Reading.score)
    records = [record for record in reading.records if not record.comment]
    if options.header is None:
        header = reading.header or reading.unnamed_header()
    else:
        header = next(iter(records), None) if options.header else None
    if header is None and not records:
        return None
    if header is None:
        first = reading.rows[0] if reading.rows and options.header is None else records[0]
        used = max((row.used for row in reading.rows), default=reading.width)
        names = [f"column_{number + 1}" for number in range(max(used, len(options.columns or ())))]
        top = lines_above = first.first_line
    else:
        names = _header_names(reading, header, where)
        top, lines_above = header.first_line, header.next_line
    if options.columns is not None:
        names = _renamed(names, list(options.columns), reading.width, where)
    while len(names) > 1 and not names[-1]:
        names = names[:-1]
    rows = sum(row.first_line >= lines_above for row in reading.rows)
    width = max(len(names), reading.width if rows else 0)
    return Dialect(
        Shape(reading.delimiter, width, len(names)),
        names + [""] * (width - len(names)),
        header is not None,
        lines_above,
        titles=sum(record.first_line < top for record in records),
        certain=rows >= (1 if reading.header or options.header is not None or not top + bool(header) else 5),
    )


def _records(text: bytes, delimiter: str) -> Iterator[_Record]:
    separator = Shape(delimiter, 0, 0).separator
    text = tabbed(text) if delimiter == SPACES else text
    start = line = 0
    while start < len(text):
        line_end = text.index(b"\n", start) + 1
        comment = text[start:line_end].lstrip().startswith(COMMENT)
        cells, end, _ = split_record(text, start, separator, line_end if comment else len(text))
        after = line + text.count(b"\n", start, end)
        words = [cell.decode().strip() for cell in cells]
        record = _Record(words, line, after, comment)
        if comment and len(words) > 1 and re.match(r"#[^#\s]", words[0]) and record.kinds[NUMBER]:
            record.comment = False  # a row that starts with #N/A or #17
        if any(words):
            yield record
        start, line = end, after


def _header_names(reading: _Reading, header: _Record, where: str) -> list[str]:
    names = reading.names(header)
    rows = [row for row in reading.rows if row.first_line > header.first_line]
    if reading.spans(header) or not rows:
        return names
    if len(names) == reading.width - 1 and _is_index([row.cells[0] for row in rows]):
        return ["", *names]  # R's write.table gives its row names no header
    if any(len(record.cells) == len(names) for record in reading.records if record.is_data):
        return names  # the other lines are counted as malformed
    raise InputError(
        f"{where}: the header has {len(names)} names, but the rows have {reading.width} cells. "
        "If numbers hold unquoted commas, save the file with another delimiter; "
        "otherwise give --delimiter, --skip-lines or --columns"
    )


def _is_index(cells: list[str]) -> bool:
    if not all(cell.isascii() and cell.isdigit() and len(cell) < 19 for cell in cells):
        return len(set(cells)) == len(cells) and NUMBER not in map(kind_of_cell, cells)
    numbers = list(map(int, cells))
    return numbers[0] in (0, 1) and numbers == list(range(numbers[0], numbers[0] + len(numbers)))


def _renamed(names: list[str], given: list[str], width: int, where: str) -> list[str]:
    if not max((at + 1 for at, name in enumerate(names) if name), default=0) <= len(given) <= width:
        raise InputError(f"--columns gives {len(given)} names, but {where} has {width} columns")
    if names != given and sorted(map(fold, names)) == sorted(map(fold, given)):
        return names  # the file's own header knows its order best
    return given
