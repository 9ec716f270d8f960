"""Reads the cells in use from a text of CSV or JSON records, in one compiled pass.

A scanner accepts only what the general readers would read to the same values, and leaves every other
record to them. It exists because a fit that parses with a library can never be as fast as that library's
own streaming sums. It releases the GIL, and threads may share one.
"""

from __future__ import annotations

import json
import re
import threading
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import msgspec
import numpy as np

from iboss_stream._batches.batch import Columns
from iboss_stream._batches.column import Labels, NumberColumn
from iboss_stream._batches.records import Packer
from iboss_stream._read.scan.csv_kernel import room_for_edges, scan_csv
from iboss_stream._read.scan.json_kernel import scan_json
from iboss_stream._read.scan.kernels import STEP, UNUSED, Output, find_lines
from iboss_stream._read.scan.labels import Texts, Vocabulary, distinct_spans, with_padding
from iboss_stream._read.scan.machine import PADDING
from iboss_stream._read.scan.result import Scan
from iboss_stream._read.scan.values import FRACTION, NO_ZONE, THREE_DECIMALS, TIME

_JSON_TOKEN = re.compile(rb'"(?:[^"\\]++|\\.)*+"(\s*+:)?|[-+.\w]++')
_MAX_SHAPES = 8
_MAX_EXAMPLES = 24  # records that are looked at for a new shape
_PROBED_RECORDS = 256  # on which a shape is tried before all the others
_MIN_SHARE = 0.1  # of those; a pass for a rarer shape costs more than the general readers take for it
_USUAL_LINE_BYTES = 32
_CELLS_PER_BYTE = 2
"""Records so short that they would fill more cells than this lack most of their columns."""
_scratch = threading.local()


class _Scanner:
    def __init__(self, numbers: Sequence[str], labels: Sequence[str], mark: str = ".") -> None:
        self._numbers = list(dict.fromkeys(numbers))
        self._labels = list(dict.fromkeys(labels))
        self._mark = mark

    def scan(
        self,
        text: bytes | np.ndarray,
        starts: np.ndarray | None = None,
        vocabularies: Mapping[str, Vocabulary] | None = None,
    ) -> Scan | None:
        """Read valid UTF-8 in which a newline follows each record. None means that it would be no use.

        `starts` has the place of each record, and then the end of the last. Without it each line is one.
        """
        size = len(text)
        padded = _padded_in_scratch(text)
        starts = _line_starts(padded, size) if starts is None else _checked(starts, size)
        records = len(starts) - 1
        if not records or records * (len(self._numbers) + len(self._labels)) > _CELLS_PER_BYTE * size:
            return None
        out = Output(
            plain=np.zeros(records, bool),
            values=np.empty((len(self._numbers), records)),
            spellings=np.empty((len(self._numbers), records), np.uint8),
            label_starts=np.empty((len(self._labels), records), np.int64),
            label_ends=np.empty((len(self._labels), records), np.int64),
        )
        shapes = self._fill(padded, starts, out)
        if not out.plain.any():
            return None
        if not out.plain.all():
            _empty_cells(out, np.flatnonzero(~out.plain))
        shown = dict(zip(self._numbers, np.bitwise_or.reduce(out.spellings, axis=1).tolist(), strict=True))
        numbers = {
            name: NumberColumn(
                values,
                timed=spellings & TIME > 0 if shown[name] & TIME else None,
                naive=spellings & NO_ZONE > 0 if shown[name] & NO_ZONE else None,
            )
            for name, values, spellings in zip(self._numbers, out.values, out.spellings, strict=True)
        }
        vocabularies = defaultdict(Vocabulary) if vocabularies is None else vocabularies
        labels = {
            name: self._encode(padded, starts, ends, vocabularies[name])
            for name, starts, ends in zip(self._labels, out.label_starts, out.label_ends, strict=True)
        }
        return Scan(
            starts,
            out.plain,
            numbers,
            labels,
            mark=self._mark,
            has_fractions=any(bits & FRACTION for bits in shown.values()),
            has_three_decimals=any(bits & THREE_DECIMALS for bits in shown.values()),
            shapes=shapes,
        )

    def _encode(
        self, text: np.ndarray, starts: np.ndarray, ends: np.ndarray, vocabulary: Vocabulary
    ) -> Labels:
        codes, firsts = distinct_spans(text, starts, ends)
        # One gather takes them all, each with the byte after it, which becomes a newline.
        sizes = ends[firsts] - starts[firsts] + 1
        edges = np.cumsum(sizes)
        lines = text[np.arange(edges[-1]) + np.repeat(ends[firsts] + 1 - edges, sizes)]
        lines[edges - 1] = ord("\n")
        entries = Texts(lines, np.append(0, edges))
        return vocabulary.labels(
            codes, entries, lambda: self._cells(lines[:-1].tobytes().decode().split("\n"))
        )

    def _fill(self, text: np.ndarray, starts: np.ndarray, out: Output) -> list[Any]:
        """Run the kernel, and return the shapes of the plain records."""
        raise NotImplementedError

    def _cells(self, spans: list[str]) -> list[Any]:
        """The cells that these spans spell. An empty span is an empty cell."""
        raise NotImplementedError


class CsvScanner(_Scanner):
    """For records of `width` cells, and then `spare` more separators.

    `numbers` and `labels` have the place of each column in use. `mark` is the decimal mark.
    """

    def __init__(
        self,
        width: int,
        separator: bytes,
        numbers: Mapping[str, int],
        labels: Mapping[str, int],
        *,
        mark: str = ".",
        spare: int = 0,
    ) -> None:
        super().__init__(list(numbers), list(labels), mark)
        self._separator = separator
        self._width = width
        self._spare = spare
        number_at = {place: at for at, place in enumerate(numbers.values())}
        label_at = {place: at for at, place in enumerate(labels.values())}
        steps = [
            (place, number_at.get(place, UNUSED), label_at.get(place, UNUSED), ord(mark))
            for place in sorted(number_at.keys() | label_at.keys())
        ]
        self._steps = np.array(steps, STEP)
        self._is_possible = (
            len(separator) == 1
            and not (separator.isalnum() or separator in b'+-. "\r\n\0')  # a number must not run across it
            and (len(number_at), len(label_at)) == (len(numbers), len(labels))
            and all(place < width for place in (*number_at, *label_at))
        )

    def _fill(self, text: np.ndarray, starts: np.ndarray, out: Output) -> list[Any]:
        if self._is_possible:
            edges = room_for_edges(self._width + self._spare)
            scan_csv(
                text,
                starts,
                self._steps,
                self._separator[0],
                self._width,
                self._spare,
                self._separator != b":",  # a time must not run across it
                edges,
                out,
            )
        return []

    def _cells(self, spans: list[str]) -> list[Any]:
        return [cell[1:-1].replace('""', '"') if cell[:1] == '"' else cell or None for cell in spans]


class JsonScanner(_Scanner):
    """For objects of a few shapes, which it learns from each text. A shape is all but the scalar values.

    `unwrap` is called once for each shape, with a record whose values are replaced by their numbers. It
    returns the object that holds the row, or None if such records are to be left alone.
    """

    def __init__(
        self,
        numbers: Sequence[str],
        labels: Sequence[str],
        unwrap: Callable[[Any], Any] | None = None,
    ) -> None:
        super().__init__(numbers, labels)
        self._unwrap = unwrap
        # Fields are found by the same rule as on the general path.
        self._packer = Packer(Columns(tuple(self._numbers), None, tuple(self._labels)), written=True)

    def _fill(self, text: np.ndarray, starts: np.ndarray, out: Output) -> list[Any]:
        shapes = []
        row = 0
        attempts = 0
        tried: list[list[bytes]] = []
        for _ in range(_MAX_EXAMPLES):
            between = _between_values(text[starts[row] : starts[row + 1]].tobytes())
            if between not in tried:  # otherwise only its values are odd
                attempts += 1
                shape = _numbered(between)
                before = np.count_nonzero(out.plain)
                places = self._places(shape)
                # A rare shape may be tried again, since it may be common among what the others leave.
                if places is None or self._scan_shape(text, starts, out, between, places, row):
                    tried.append(between)
                if np.count_nonzero(out.plain) > before and shape not in shapes:
                    shapes.append(shape)
            later = out.plain[row + 1 :]
            if later.all() or attempts == _MAX_SHAPES:
                break
            row += 1 + int(later.argmin())
        return shapes

    def _places(self, record: Any) -> list[int | None] | None:
        """Which value of a shape each column takes, if any: the numbers, and then the labels."""
        if self._unwrap is not None and type(record) is dict:
            record = self._unwrap(record)
        if type(record) is not dict:
            return None
        places = self._packer.cells(record)[:-1]
        if not {*map(type, places)} <= {int, type(None)}:
            return None
        for part in (places[: len(self._numbers)], places[len(self._numbers) :]):
            found = [place for place in part if place is not None]
            if len(set(found)) < len(found):  # two names for one field
                return None
        return places

    def _scan_shape(
        self,
        text: np.ndarray,
        starts: np.ndarray,
        out: Output,
        between: list[bytes],
        places: list[int | None],
        example: int,
    ) -> bool:
        """Returns False if the shape is so rare from its `example` on that the rest was not searched."""
        steps = np.full(len(between), UNUSED, STEP)
        steps["before"] = list(map(len, between))
        numbers, labels = places[: len(self._numbers)], places[len(self._numbers) :]
        for field, columns in (("number", numbers), ("label", labels)):
            for column, place in enumerate(columns):
                if place is not None:
                    steps[field][place] = column
        fixed = with_padding(b"".join(between))

        def scan_until(end: int) -> None:
            if None in places:  # the kernel does not touch a column that the shape lacks
                _empty_cells(out, np.flatnonzero(~out.plain[:end]))
            scan_json(text, starts[: end + 1], steps, fixed, out)

        left = example + np.flatnonzero(~out.plain[example:])
        if len(left) > _PROBED_RECORDS:
            scan_until(left[_PROBED_RECORDS])
            if out.plain[left[:_PROBED_RECORDS]].mean() < _MIN_SHARE:
                return False
        scan_until(len(out.plain))
        return True

    def _cells(self, spans: list[str]) -> list[Any]:
        cells: list[Any] = json.loads(f"[{','.join(span or 'null' for span in spans)}]")
        return cells


def _padded_in_scratch(text: bytes | np.ndarray) -> np.ndarray:
    """The same, until this thread's next call. A new array's page faults would cost a third of a scan."""
    size = len(text) + len(PADDING)
    if len(getattr(_scratch, "array", ())) < size:
        _scratch.array = np.empty(size + size // 8, np.uint8)
    padded: np.ndarray = _scratch.array[:size]
    return np.concatenate([np.frombuffer(text, np.uint8), PADDING], out=padded)


def _between_values(record: bytes) -> list[bytes]:
    """The text before, between and after the scalar values of a JSON record."""
    values = [token.span() for token in _JSON_TOKEN.finditer(record) if not token[1]]
    edges = [0, *(edge for span in values for edge in span), len(record)]
    return [record[start:end] for start, end in zip(edges[::2], edges[1::2], strict=True)]


def _numbered(between: list[bytes]) -> Any:
    """The record that has 0, 1, 2 and so on between these pieces, or None if that is no valid JSON."""
    text = b"".join(b"%b %d" % (piece, at) for at, piece in enumerate(between[:-1])) + between[-1]
    try:
        return msgspec.json.decode(text)
    except (ValueError, RecursionError):
        return None


def _empty_cells(out: Output, rows: np.ndarray) -> None:
    out.values[:, rows] = np.nan
    out.spellings[:, rows] = 0
    out.label_starts[:, rows] = out.label_ends[:, rows] = 0


def _line_starts(text: np.ndarray, size: int) -> np.ndarray:
    starts = np.empty(size // _USUAL_LINE_BYTES + 1, np.int64)
    if (count := find_lines(text, size, starts)) >= len(starts):
        starts = np.empty(count + 1, np.int64)
        find_lines(text, size, starts)
    starts[0] = 0
    return starts[: count + 1]


def _checked(starts: np.ndarray, size: int) -> np.ndarray:
    """The kernels trust these places."""
    starts = np.array(starts, np.int64)
    if len(starts) and not (starts[0] >= 0 and starts[-1] <= size and (np.diff(starts) >= 0).all()):
        raise ValueError("the records do not lie in the text, in order")
    return starts
