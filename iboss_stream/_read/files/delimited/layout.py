"""Finds the header of a table, and with it the delimiter.

The header is the first line that holds the names asked for and has a row of numbers beneath it. If no line
does, as when the table has no header, the delimiter is the first that gives its rows one width.
"""

from __future__ import annotations

import itertools
import re
import statistics
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

from iboss_stream._batches.spelling import NUMBER, TEXT, fold, kind_of_cell
from iboss_stream._errors import InputError, option
from iboss_stream._read.files.columns import Choice, renamed
from iboss_stream._read.files.delimited.records import Record, has_number, starts_comment
from iboss_stream._read.files.options import SPACES, ReadOptions

_SAMPLE_ROWS = 30


@dataclass(frozen=True)
class Layout:
    delimiter: str
    header: list[str]
    """The names as the file has them. Empty if it has none."""
    names: list[str]
    """One for each cell that a row may fill."""
    lines_above: int
    """Those above the rows, with the header."""
    rows: list[Record]
    """The first that hold a number."""
    least: int
    """The cells that a row must have."""

    def fits(self, cells: Sequence[str]) -> bool:
        return len(cells) >= self.least and filled_width(cells) <= len(self.names)


@dataclass(frozen=True)
class LayoutFinder:
    delimiters: Sequence[str]
    """The candidates, in the order in which they are tried. The first serves a table of one column."""
    records_with: Callable[[str], list[Record]]
    """The first records that are not blank, under a delimiter."""
    head: bytes
    """The text that they come from."""
    asked: Collection[str]
    """Folded names."""
    options: ReadOptions
    where: str

    def find(self) -> Layout | None:
        """None if there are only comments."""
        delimiter, header = self._by_names() or self._by_shape()
        lines_above = header.stop if header else 0
        records = self.records_with(delimiter)
        body = [each for each in records if each.start >= lines_above and not starts_comment(each.cells)]
        if not (header or body):
            return None
        rows = list(itertools.islice((each for each in body if has_number(each.cells)), _SAMPLE_ROWS))
        own = self._own_names(header, rows, delimiter) if header else []
        if header and rows:
            self._check_no_rows_above(records, header, rows[0])

        names = self._names(own, [each.cells for each in rows or body])
        least = self._least_cells(names, rows, delimiter)
        layout = Layout(delimiter, own, names, lines_above, rows, least)
        if rows and not any(layout.fits(row.cells) and len(row.cells) >= filled_width(names) for row in rows):
            raise InputError(
                f"{self.where}: the header has {len(names)} names, but the rows have {len(rows[0].cells)} "
                f"cells; name all columns with {option('columns')}, or give {option('delimiter')} or "
                f"{option('skip_lines')}. If numbers hold unquoted commas, save with another delimiter"
            )
        return layout

    def _by_names(self) -> tuple[str, Record] | None:
        # A title may be the target's name alone, so a header of one name is the last resort.
        attempts = [(2, delimiter) for delimiter in self.delimiters if delimiter.encode() in self.head]
        attempts += [(1, delimiter) for delimiter in self.delimiters]
        for least_names, delimiter in attempts if self.asked and self.options.header is not False else ():
            header = None
            for record in self.records_with(delimiter):
                cells = record.cells
                is_comment = starts_comment(cells)
                if header and not is_comment and len(cells) >= least_names and has_number(cells):
                    return delimiter, header
                # A title may hold the names too, and so may a comment. They give way to a later line.
                outranks = not is_comment or header is None or starts_comment(header.cells)
                if outranks and _filled(cells) >= least_names and self._holds_names(cells):
                    self._check_is_title(header, record)
                    header = record
        return None

    def _check_is_title(self, above: Record | None, record: Record) -> None:
        """Of two full lines that both hold the names, the second may as well hold units, such as y."""
        if above is None or above.stop < record.start or starts_comment(above.cells):
            return
        first, second = ([fold(cell) in self.asked for cell in each.cells] for each in (above, record))
        if first != second and _filled(above.cells) == _filled(record.cells):
            line = self.options.skip_lines + record.start
            raise InputError(
                f"{self.where}: either line {line} or {line + 1} may be the header; name more of its columns "
                f"with {option('features')}, or give {option('skip_lines', line)} if it is the second"
            )

    def _holds_names(self, cells: list[str]) -> bool:
        if not {*map(fold, cells), fold(cells[0]).lstrip("# ")}.issuperset(self.asked):
            return False
        # Names may be numbers: years beside a word, or the 0, 1, 2 of pandas.
        names = [cell for cell in cells if cell]
        is_count = names == [str(number) for number in range(len(names))]
        return bool(self.options.header) or is_count or TEXT in map(kind_of_cell, names)

    def _by_shape(self) -> tuple[str, Record | None]:
        delimiter = self._even_delimiter()
        records = [each for each in self.records_with(delimiter) if not starts_comment(each.cells)]
        if self.options.header is not None:
            return delimiter, records[0] if records and self.options.header else None
        if self.asked and all(re.fullmatch(r"column_\d+", name) for name in self.asked):
            return delimiter, None
        # The rows start with the first line that has as many numbers as most do. A title may have some.
        counts = [list(map(kind_of_cell, each.cells)).count(NUMBER) for each in records[:_SAMPLE_ROWS]]
        top = counts.index(_most_common(list(filter(None, counts)))) if any(counts) else len(counts)
        least_names = min(_most_common([len(each.cells) for each in records]), 2)
        words = [
            each for each in records[:top] if _is_words(each.cells) and _filled(each.cells) >= least_names
        ]
        if not words and self.options.columns is None and len(first := records[top : top + 2]) == 2:
            kinds = zip(*(map(kind_of_cell, each.cells) for each in first), strict=False)
            words = first[:1] if (TEXT, NUMBER) in kinds else []  # some of its names are numbers
        return delimiter, max(words, key=lambda each: _filled(each.cells), default=None)

    def _even_delimiter(self) -> str:
        """The first that splits most lines alike, with a number among the cells if the table has any."""
        for needs_number, delimiter in itertools.product((True, False), self.delimiters):
            lines = [each.cells for each in self.records_with(delimiter) if not starts_comment(each.cells)]
            width = _most_common(list(map(len, lines)))
            alike = (cells for cells in lines if len(cells) == width)
            if width > 1 and (any(map(has_number, alike)) if needs_number else delimiter != SPACES):
                return delimiter
        return self.delimiters[0]

    def _own_names(self, header: Record, rows: list[Record], delimiter: str) -> list[str]:
        first, *others = (cell.strip() for cell in header.cells)
        widths = {len(row.cells) for row in rows}
        if delimiter == SPACES and first in ("#", "%") and widths == {len(others)}:
            return others  # as NumPy and MATLAB start a header
        if first.startswith("#") and fold(first) not in self.asked:
            first = first.lstrip("# ")
        # R's write.table quotes its header and pandas' to_string indents it. Neither names the index.
        has_index = (
            widths == {len(others) + 2}
            and delimiter != ","
            and self.head.split(b"\n")[header.start].startswith((b'"', b" "))
            and len({row.cells[0] for row in rows}) == len(rows)
        )
        return ["", first, *others] if has_index else [first, *others]

    def _names(self, own: list[str], sample: list[list[str]]) -> list[str]:
        """Those that were given, or else the file's own, or else column_1 and so on."""
        usual = _most_common(list(map(len, sample)))
        width = min(usual, max(map(filled_width, sample), default=0))  # less delimiters that end every line
        given = self.options.columns
        if given is None:
            return own or [f"column_{at + 1}" for at in range(width)]
        if len(given) != len(own) and not set(map(fold, own)).issuperset(self.asked):
            own = [""] * (len(given) if width <= len(given) <= usual else width)
        return list(renamed(own, self.options, self.where))

    def _check_no_rows_above(self, records: list[Record], header: Record, row: Record) -> None:
        """Sorting a file moves its header in among the rows, and those above it would pass for a title."""
        above = next((each.cells for each in records if each.stop == header.start), [])
        kinds = list(map(kind_of_cell, above))
        if kinds.count(NUMBER) > 1 and kinds == list(map(kind_of_cell, row.cells)):
            line = self.options.skip_lines + header.start
            raise InputError(
                f"{self.where} has a row of numbers just above its header; move the header to the top or, "
                f"to leave out all that is above it, give {option('skip_lines', line)}"
            )

    def _least_cells(self, names: list[str], rows: list[Record], delimiter: str) -> int:
        """People leave off an empty remark at the end of a row. Such a row has no number out of its place."""
        least = max(filled_width(names), 1)
        shortest = min((len(row.cells) for row in rows[:-1]), default=least)  # the last may be cut short
        while least > shortest and delimiter != SPACES and fold(names[least - 1]) not in self.asked:
            if has_number([cell for row in rows for cell in row.cells[least - 1 : least]]):
                break
            least -= 1
        return least


def asked_names(choice: Choice, where: str) -> set[str]:
    """Those by which a header is known, folded."""
    return set(map(fold, choice.options.columns or choice.asked(where)))


def filled_width(cells: Sequence[str]) -> int:
    """The number of cells up to the last one that is not empty."""
    return next((at for at in range(len(cells), 0, -1) if cells[at - 1].strip()), 0)


def _filled(cells: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def _is_words(cells: Sequence[str]) -> bool:
    return all(kind_of_cell(cell) == TEXT for cell in cells if cell.strip())


def _most_common(values: list[int]) -> int:
    """Of several, the largest."""
    return max(statistics.multimode(values), default=0)
