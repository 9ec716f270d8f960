"""Finds the delimiter and the header of a text table from its first lines."""

from __future__ import annotations

import functools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from iboss_stream._data.cells import MISSING_WORDS
from iboss_stream._data.spelling import EMPTY, NUMBER, TEXT, fold, kind_of_cell
from iboss_stream._errors import InputError, option
from iboss_stream._read.files.columns import check_width
from iboss_stream._read.files.framing import COMMENT, Shape, split_record, tabbed
from iboss_stream._read.files.options import MAX_LINES_ABOVE, SPACES, ReadOptions

_DELIMITERS = (",", "\t", ";", "|", SPACES)
_SEP_LINE = re.compile(rb'"?sep=([^\n"\x80-\xff])"?[,;\t]*\n', re.I)
_REMARK = re.compile(r"(?:[%!;]+|//+)( )?")
"""How MATLAB, Fortran and others start a comment. It counts only above the table, as "% change" is a name."""
_ENOUGH_BYTES = 1 << 19
_ENOUGH_ROWS = 30
_FEW_ROWS = 5
_CELLS_JUDGED = 50


@dataclass(frozen=True)
class Dialect:
    shape: Shape
    names: list[str]
    has_header: bool
    lines_above: int
    """The lines before the first row, header included."""
    titles: int
    """How many of those are neither blank, comments nor the header."""
    has_index: bool
    """Whether the header was taken to lack a name for the first column."""


def detect(
    blocks: Iterable[bytes], wanted: Iterable[str], options: ReadOptions, where: str
) -> Dialect | None:
    """The dialect, from as few blocks as will tell it. None if there are only blank lines and comments."""
    asked = set(map(fold, options.columns or wanted))
    text, reading = b"", None
    for block in blocks:
        text += block
        reading = _best_reading(text, asked, options, where)
        if reading.is_certain(options) or len(text) > _ENOUGH_BYTES or text.count(b"\n") > MAX_LINES_ABOVE:
            if not reading.header and options.header is None:
                _check_depth(text, reading, options)
            if not reading.plain:
                raise InputError(f"{where} has no table in its first lines; give {option('skip_lines')}")
            break
    return reading.dialect(options) if reading and (reading.plain or reading.header) else None


def _check_depth(text: bytes, reading: _Reading, options: ReadOptions) -> None:
    """Refuse a file whose header may lie below the lines that were searched."""
    lines = text.split(b"\n")[MAX_LINES_ABOVE:-1]
    words = (set(re.split(r'\s*[,;|\t"]\s*', fold(line.decode().replace("\t", ",")))) for line in lines)
    found = next((at for at, cells in enumerate(words) if reading.asked and reading.asked <= cells), None)
    if found is not None or (lines and not reading.rows and options.columns is None):
        above = ... if found is None else options.skip_lines + MAX_LINES_ABOVE + found
        raise InputError(
            f"{reading.where} has no table within the limit of {MAX_LINES_ABOVE:,} lines above the header; "
            f"give {option('skip_lines', above)}"
        )


def _best_reading(text: bytes, asked: set[str], options: ReadOptions, where: str) -> _Reading:
    delimiters = [other for other in _DELIMITERS if other.encode() in text or other in ",;"]
    if declared := _SEP_LINE.match(text):
        text, delimiters = text[declared.end() - 1 :], [declared[1].decode()]  # a blank line stays
    if options.delimiter:
        delimiters = [options.delimiter]
    readings = []
    for delimiter in delimiters:
        readings.append(_Reading(text, delimiter, asked, where))
        # A wrong delimiter is slow to rule out, as the header is sought through a thousand lines.
        if readings[-1].is_evident():
            return readings[-1]
    return max(readings, key=_Reading.score)


@dataclass
class _Record:
    cells: list[str]
    first_line: int
    next_line: int
    comment: bool
    unclosed: bool
    quoted: bool
    """Whether the first cell is in quotes, though not every cell is."""
    remark: bool = False
    """Whether it starts like another language's comment. It is then a header only by the names asked for."""

    def __post_init__(self) -> None:
        self.has_number = NUMBER in self._each_kind()

    @functools.cached_property
    def kinds(self) -> Counter[str]:
        return Counter(self._each_kind())

    @property
    def used(self) -> int:
        return _used(self.cells)

    @property
    def is_data(self) -> bool:
        return not (self.comment or self.remark) and self.has_number

    def _each_kind(self) -> Iterator[str]:
        return map(kind_of_cell, self.cells[:: len(self.cells) // _CELLS_JUDGED + 1])


class _Reading:
    """The first lines as they read with one delimiter."""

    def __init__(self, text: bytes, delimiter: str, asked: set[str], where: str) -> None:
        self.delimiter, self.asked, self.where = delimiter, asked, where
        self.records: list[_Record] = []
        widths, named = Counter[int](), list[tuple[_Record, int]]()
        complete = False
        for record in _records(text, delimiter):
            if delimiter != SPACES:
                check_width(len(record.cells), where)
            if record.unclosed and named and (widths.total() or text.count(b"\n") < record.next_line + 10):
                break  # the text ends inside a quoted cell
            self.records.append(record)
            # A row that fits a header of words with all the names is no rival to it, so it is not searched.
            last = named[-1][0] if named and named[-1][1] == len(asked) else record
            is_row = record.is_data and not last.has_number and len(record.cells) == len(last.cells)
            matches = 0 if is_row else len(asked.intersection(map(fold, self.names(record))))
            if matches:
                named.append((record, matches))
            # Details above the table may hold numbers too, so the count starts again at a header.
            if matches and not record.is_data and not record.comment:
                widths.clear()
            widths[len(record.cells)] += record.is_data
            complete = complete or matches == len(asked) > 0
            if (
                complete and widths.total() >= _ENOUGH_ROWS
            ) or record.first_line > MAX_LINES_ABOVE + _FEW_ROWS:
                break
        self.plain = [record for record in self.records if not record.comment]
        widths = +widths or Counter(len(record.cells) for record in self.plain)
        self.width = max(widths, key=lambda width: (widths[width], width), default=0)
        self.rows = [record for record in self.plain if record.is_data and len(record.cells) == self.width]
        self.used = max((row.used for row in self.rows), default=self.width)
        self.header = max(filter(self._may_be_header, named), key=self._merit, default=(None, 0))[0]

    def score(self) -> tuple[bool, bool, bool, float]:
        """Best is a header with the names asked for, then the most rows of one width, rich in numbers."""
        last = self.plain[-_ENOUGH_ROWS:]
        alike = [record for record in last if len(record.cells) == self.width]
        share = sum(2 - record.kinds[TEXT] / record.kinds.total() for record in alike) / max(len(last), 1)
        splits = self.width > 1 or (bool(self.rows) and share > 1.2)
        fits = self.header is not None and self.spans(self.header)
        return fits, splits and self.header is not None, splits and self.delimiter != SPACES, share * splits

    def is_evident(self) -> bool:
        """Whether the first line has all names asked for, and only rows of its width follow."""
        if self.header is None or self.delimiter == SPACES or len(self.header.cells) != self.width:
            return False
        has_all_names = self.asked <= set(map(fold, self.header.cells))
        return self.width > 1 and has_all_names and self.records == [self.header, *self.rows]

    def is_certain(self, options: ReadOptions) -> bool:
        """Whether to go on without more lines, which a slow pipe may be long in sending."""
        if self.header and self.spans(self.header):
            return bool(self.rows) and self.rows[-1].first_line > self.header.first_line
        starts_with_row = self.rows[:1] == self.records[:1] and (options.columns or options.header is False)
        return len(self.rows) >= (1 if starts_with_row else _FEW_ROWS)

    def dialect(self, options: ReadOptions) -> Dialect:
        if options.header is None:
            header = self.header or self._header_by_looks()
        else:
            header = next(iter(self.plain), None) if options.header else None
        top = header or (self._first_row() if self.rows and options.header is None else self.records[0])
        lines_above = header.next_line if header else top.first_line
        rows = [record for record in self.plain if record.first_line >= lines_above and record.is_data]
        if options.columns is not None:
            names = self._given_names(list(options.columns), header)
        elif header:
            names = self._header_names(header, rows)
        else:
            names = [f"column_{number + 1}" for number in range(self.used)]
        least = named = max(_used(names), 1)
        while least > 1 and rows and self._is_remark(least - 1, names, rows):
            least -= 1
        width, usual = (
            (max(named, self.width), max(least, min(named, self.width))) if rows else (named, named)
        )
        most = max(min(len(names), width), named)
        width = most if self.used > most else width  # the header says how wide a row is
        return Dialect(
            Shape(self.delimiter, width, most, usual, least),
            names[:named] + [""] * (width - named),
            header is not None,
            lines_above,
            titles=sum(record.first_line < top.first_line for record in self.plain),
            has_index=bool(header and options.columns is None and len(names) > len(self.names(header))),
        )

    def _first_row(self) -> _Record:
        """Of a table without a header. Its first rows may have no number in them."""
        top = self.rows[0]
        for record in reversed([record for record in self.records if record.first_line < top.first_line]):
            if len(record.cells) != self.width or record.cells[0].startswith("# ") or record.remark:
                break
            top = record
        return top

    def names(self, record: _Record) -> list[str]:
        """The cells, less the # with which NumPy and others start a header."""
        if not record.comment or fold(record.cells[0]) in self.asked:
            return record.cells
        first = record.cells[0].lstrip("# ")
        return [first, *record.cells[1:]] if first or self.delimiter != SPACES else record.cells[1:]

    def spans(self, record: _Record) -> bool:
        """Whether the record has as many names as the rows have cells."""
        names = self.names(record)
        return self.used <= len(names) and _used(names) <= self.width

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

    def _merit(self, entry: tuple[_Record, int]) -> tuple[bool, int, bool, bool]:
        record, matches = entry
        return self.spans(record), matches, not record.comment, 2 * sum(map(bool, record.cells)) > self.width

    def _header_by_looks(self) -> _Record | None:
        """The fullest line of words above the rows, or a first row with a word where others have numbers."""
        top = self.rows[0].first_line if self.rows else float("inf")
        above = [record for record in self.plain if record.first_line < top and not record.is_data]
        above = [record for record in above if not record.remark]
        wide = [record for record in above if 2 * record.used > self.width and not self._is_gappy_row(record)]
        if wide or len(self.rows) < 2:
            return max(wide, key=lambda record: (self.spans(record), record.kinds[TEXT]), default=None)
        columns = zip(*(row.cells for row in self.rows[:_FEW_ROWS]), strict=True)
        kinds = (map(kind_of_cell, column) for column in columns)
        worded = any(first == TEXT and set(rest) - {EMPTY} == {NUMBER} for first, *rest in kinds)
        return self.rows[0] if worded else None

    def _is_gappy_row(self, record: _Record) -> bool:
        """Whether it has nothing but empty cells where the first row has numbers."""
        pairs = zip(record.cells, self.rows[0].cells if self.rows else (), strict=False)
        return {kind_of_cell(cell) for cell, below in pairs if kind_of_cell(below) == NUMBER} == {EMPTY}

    def _header_names(self, header: _Record, rows: list[_Record]) -> list[str]:
        names = self.names(header)
        if self.spans(header) or not rows:
            return names
        if any(len(row.cells) == len(names) for row in rows):
            return names
        if header.remark and self.delimiter == SPACES and len(names) == self.width + 1:
            return names[1:]  # as in "% x y"
        if len(names) == self.width - 1 and self._starts_with_index(rows):
            return ["", *names]  # R's write.table gives its row names no header
        if any(row.used <= len(names) <= len(row.cells) for row in rows):
            return names
        commas = self.delimiter == "," and len(names) < self.width
        raise InputError(
            f"{self.where}: the header has {len(names)} names, but the rows have {self.width} cells; "
            + "if numbers hold unquoted commas, save the file with another delimiter; otherwise " * commas
            + f"name all columns with {option('columns')}, "
            + f"or give {option('delimiter')} or {option('skip_lines')}"
        )

    def _starts_with_index(self, rows: list[_Record]) -> bool:
        """Row names are distinct, and quoted, words or a count. Other numbers may as well be the first
        named column. Between commas, an unquoted cell too many is more likely a decimal comma."""
        labels = [row.cells[0] for row in rows]
        counts = ([str(first + at) for at in range(len(rows))] for first in (0, 1))
        plain = labels in counts or NUMBER not in map(kind_of_cell, labels)
        quoted = all(row.quoted for row in rows)
        return len(set(labels)) == len(rows) and (quoted or (plain and self.delimiter != ","))

    def _given_names(self, given: list[str], header: _Record | None) -> list[str]:
        names = self.names(header) if header else []
        if names != given and sorted(map(fold, names)) == sorted(map(fold, given)):
            return names  # the file's own header knows its order best
        if self.rows and len(given) != len(names) and not self.used <= len(given) <= self.width:
            raise InputError(
                f"{option('columns')} gives {len(given)} names, but {self.where} has {self.width} columns"
            )
        return given

    def _is_remark(self, at: int, names: list[str], rows: list[_Record]) -> bool:
        """Whether a row that lacks this cell at its end cannot have had its numbers shifted."""
        cells = {row.cells[at] if at < len(row.cells) else "" for row in rows}
        unused = fold(names[at]) not in self.asked and self.delimiter != SPACES
        has_gaps = not MISSING_WORDS.isdisjoint(map(str.lower, cells))
        return unused and has_gaps and NUMBER not in map(kind_of_cell, cells)


def _records(text: bytes, delimiter: str) -> Iterator[_Record]:
    separator = b"\t" if delimiter == SPACES else delimiter.encode()
    text = tabbed(text) if delimiter == SPACES else text
    start = line = 0
    while start < len(text):
        line_end = text.index(b"\n", start) + 1
        comment = text[start:line_end].lstrip().startswith(COMMENT)
        cells, end, unclosed = split_record(text, start, separator, line_end if comment else len(text))
        after = line + text.count(b"\n", start, end)
        words = list(map(str.strip, map(bytes.decode, cells)))
        quoted = text.startswith(b'"', start) and text.count(b'"', start, end) < 2 * len(cells)
        record = _Record(words, line, after, comment, unclosed and not comment, quoted)
        if comment and len(words) > 1 and re.match(r"#[^#\s]", words[0]) and record.has_number:
            record.comment = False  # a row that starts with #N/A or #17
        mark = _REMARK.match(" ".join(words[:2]) if delimiter == SPACES else words[0])
        record.remark = bool(mark and (mark[1] or not record.has_number))
        if any(words):
            yield record
        start, line = end, after


def _used(cells: list[str]) -> int:
    """The number of cells up to the last one that is not empty."""
    count = len(cells)
    while count and not cells[count - 1]:
        count -= 1
    return count
