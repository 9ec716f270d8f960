"""Dicts and (x, y) pairs: their cells are picked out row by row, and read as one batch.

Picking copies the cells at once, so a caller may reuse its dict or buffer.
"""

from __future__ import annotations

import contextlib
import difflib
import functools
import operator
import re
import struct
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import msgspec
import numpy as np

from iboss_stream._batches.batch import MALFORMED, Batch, Columns
from iboss_stream._batches.cells import MAX_DEPTH, steady
from iboss_stream._batches.choice import HEAD_ROWS
from iboss_stream._batches.column import Fault, Labels, NumberColumn
from iboss_stream._batches.spelling import fold, read_written
from iboss_stream._errors import unknown_column

IN_RECORD: Any = object()
"""In place of y: the record holds the target."""
_ABSENT: Any = object()
_BLOCK_CELLS = 2**16  # `struct.pack` takes cells as arguments, so a long list is packed in blocks
_SAMPLE_CELLS = 64  # enough to tell whether a list is likely to hold only floats
_ENOUGH_RECORDS = 100  # if so many all lack a field, its name is wrong
_MIN_LIKENESS = 0.66  # difflib's ratio, at which one wrong letter in three still counts as a misspelling
_FLAT = frozenset({float, int, bool, str, type(None)})
_FLOAT64_TAG = 0xCB  # in MessagePack
_ARRAY_HEADER_BYTES = {0xDC: 3, 0xDD: 5}  # by their first; a short array's length is in its tag
_TAGGED = np.dtype([("tag", "u1"), ("value", ">f8")])
_folded = functools.lru_cache(1024)(fold)


@dataclass(frozen=True)
class Unreadable:
    """Stands for a record that could not be read. Its row is skipped under `reason`."""

    reason: str
    detail: str

    @classmethod
    def instead_of(cls, item: object) -> Unreadable:
        """The stand-in for an item that is no record."""
        return (
            item if isinstance(item, cls) else cls(MALFORMED, f"{type(item).__name__} in place of a record")
        )


class Packer:
    """Lays records end to end in a flat list of cells, `width` to a row, and reads that list as a batch.

    `pick(record)` and `(*pick_x(x), y)` are shortcuts for `cells` on a plain dict, and raise KeyError
    where they cannot serve. `written` records come from text, such as JSON: each cell is read on its own,
    and their keys may differ from the names in case and spaces.
    """

    def __init__(self, columns: Columns, example: object = None, written: bool = False) -> None:
        self.columns = columns
        self._written = written
        self._numbers = [name for name in columns.numbers if name != columns.target]
        # A column's name is text, but the key that it came from may be, say, an integer.
        keys = {str(key): key for key in example} if isinstance(example, Mapping) else {}
        self._keys = [keys.get(name, name) for name in (*self._numbers, *columns.labels)]
        self._target = keys.get(columns.target, columns.target)  # type: ignore[arg-type]
        self.width = len(self._keys) + 1
        self.pick_x = getter(self._keys)
        self.pick = getter([*self._keys, self._target])

    def cells(self, x: Any, y: Any = IN_RECORD) -> list[Any]:
        """The row for any record at all, with the response last."""
        if type(x) is dict or isinstance(x, Mapping):
            if y is IN_RECORD and self._target is not None:
                return self._find(x, [*self._keys, self._target])
            return [*self._find(x, self._keys), None if y is IN_RECORD else y]
        p = len(self.columns.features or ())
        if y is not IN_RECORD and isinstance(x, Sequence | np.ndarray) and not isinstance(x, str | bytes):
            if len(x) == p:
                # A row without names has only features, so any labels, weight and time are empty.
                return [*x, *[None] * (self.width - 1 - p), y]
            x = Unreadable(MALFORMED, f"{len(x)} values for {p} features")
        return [*[None] * (self.width - 1), Unreadable.instead_of(x)]

    def has_dirt(self, row: Sequence[Any]) -> bool:
        """Whether a cell that should be a number is neither one nor a gap."""
        numbers = (*row[: len(self._numbers)], row[-1])
        try:
            sum(map(float, filter(None, numbers)))  # plain numbers and empty cells, also as text
        except (TypeError, ValueError, OverflowError):
            return None in map(read_written, numbers)
        return False

    def pack(self, records: Iterable[Any]) -> list[Any]:
        """The cells of many records."""
        flat: list[Any] = []
        has_target = self._target is not None
        for x in records:
            try:
                if type(x) is not dict:
                    flat += self.cells(x)
                else:  # a float in place of the target keeps the rows on the quick path of `unpack`
                    flat += self.pick(x) if has_target else (*self.pick_x(x), 0.0)
            except KeyError:
                flat += self.cells(x)
        return flat

    def unpack(self, flat: list[Any]) -> Batch:
        """The batch for whole rows of cells."""
        columns = self.columns
        width = self.width
        size = len(flat) // width
        if not columns.labels and (table := _plain_floats(flat)) is not None:
            return self._from_table(table.reshape(size, width))
        responses = flat[width - 1 :: width]
        faults = _pop_unreadable(responses)
        cells = {name: flat[at::width] for at, name in enumerate(self._numbers)}
        if columns.target is not None:
            cells[columns.target] = responses
        numbers = {}
        for name, column in cells.items():
            numbers[name] = NumberColumn.of(column, name, read_written if self._written else None)
        labels = {
            name: Labels.of(flat[at::width]) for at, name in enumerate(columns.labels, len(self._numbers))
        }
        return Batch.of(columns, size, numbers, labels, faults)

    def _from_table(self, table: np.ndarray) -> Batch:
        """The batch for rows of `width` cells that are all plain numbers."""
        columns = self.columns
        features = columns.features or ()

        def values(name: str | None) -> Any:
            at = self._numbers.index(name) if name in self._numbers else -1  # the target is last
            return None if name is None else table[:, at]

        return Batch(
            len(table),
            features,
            table[:, : len(features)],
            values(columns.target),
            weight=values(columns.weight),
            time=values(columns.time),
            extra={name: values(name) for name in (*columns.extra, *columns.filter.numbers)},
        )

    def _find(self, record: Mapping[Any, Any], keys: list[Any]) -> list[Any]:
        """The cell for each key or, failing that, for the one field that is spelt alike. Otherwise None."""
        found = [lookup(record, key) for key in keys]
        if not [cell for cell in found if cell is _ABSENT]:
            return found
        spelling: Callable[[str], str] = _folded if self._written else str
        alike: dict[str, object] = {}
        for name, cell in fields(record):
            name = spelling(name)
            alike[name] = None if name in alike else cell  # of two that are spelt alike, neither counts
        pairs = zip(keys, found, strict=True)
        return [alike.get(spelling(str(key))) if cell is _ABSENT else cell for key, cell in pairs]


def _pop_unreadable(responses: list[Any]) -> list[Fault]:
    """Replace each `Unreadable` among the responses by None, and give one fault for each reason."""
    if Unreadable not in set(map(type, responses)):
        return []
    found: dict[str, dict[int, str]] = defaultdict(dict)
    for row, cell in enumerate(responses):
        if type(cell) is Unreadable:
            found[cell.reason][row] = cell.detail
            responses[row] = None
    return [Fault(reason, None, np.array(list(rows)), list(rows.values())) for reason, rows in found.items()]


def _plain_floats(cells: list[Any]) -> np.ndarray | None:
    """The cells as floats, if all are real numbers."""
    with contextlib.suppress(TypeError, ValueError, OverflowError, RecursionError, struct.error):
        if (floats := only_floats(cells)) is not None:
            return floats
        # Packing alone would take a NumPy time for its count of ticks. Adding up is the cheapest check.
        with np.errstate(all="ignore"):
            if type(sum(cells, 0.0)) not in (float, np.float64, np.float32):
                return None
        blocks = (cells[at : at + _BLOCK_CELLS] for at in range(0, len(cells), _BLOCK_CELLS))
        parts = [cells] if len(cells) <= 2 * _BLOCK_CELLS else blocks
        return np.frombuffer(b"".join([struct.Struct(f"{len(part)}d").pack(*part) for part in parts]))
    return None


def only_floats(cells: Sequence[Any]) -> np.ndarray | None:
    """MessagePack writes a float as a tag and eight bytes, so one quick pass both checks and packs."""
    if set(map(type, cells[:_SAMPLE_CELLS])) != {float}:
        return None
    try:
        packed = msgspec.msgpack.encode(cells)
    except (TypeError, ValueError, OverflowError, RecursionError):
        return None
    header = _ARRAY_HEADER_BYTES.get(packed[0], 1)
    if len(packed) != header + _TAGGED.itemsize * len(cells):
        return None
    tagged = np.frombuffer(packed, _TAGGED, offset=header)
    return tagged["value"].astype(np.float64) if (tagged["tag"] == _FLOAT64_TAG).all() else None


def getter(keys: Sequence[Any]) -> Callable[[Any], Sequence[Any]]:
    """Like operator.itemgetter, but a sequence for any number of keys."""
    if len(keys) == 1:
        return lambda record: (record[keys[0]],)
    return operator.itemgetter(*keys) if keys else lambda record: ()


def lookup(record: Mapping[Any, Any], name: Any) -> Any:
    """The field of that name or, failing that, the nested field that a dotted name leads to."""
    if name in record:
        return record[name]
    # A key may itself hold dots, so try each dot as the border between the outer key and the rest.
    at = name.find(".") if isinstance(name, str) else -1
    while at >= 0:
        inner: Any = record.get(name[:at])
        nested = type(inner) is dict or isinstance(inner, Mapping)
        if nested and (value := lookup(inner, name[at + 1 :])) is not _ABSENT:
            return value
        at = name.find(".", at + 1)
    return _ABSENT


def fields(record: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, object]]:
    """Every field, nested ones under their dotted names."""
    for key, value in record.items():
        if type(value) is not float and isinstance(value, Mapping) and prefix.count(".") < MAX_DEPTH:
            yield from fields(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def flattened(record: Mapping[Any, Any]) -> dict[Any, object]:
    """A copy, with nested fields under their dotted names."""
    if _FLAT.issuperset(map(type, record.values())):
        return dict(record)
    return {name: steady(cell) for name, cell in fields(record)}


def field_names(records: Iterable[Any]) -> Counter[str]:
    """In the order in which they first appear, each with the number of records that have it."""
    found = Counter(
        chain.from_iterable(flattened(x) for x in records if type(x) is dict or isinstance(x, Mapping))
    )
    return Counter({str(key): count for key, count in found.items()})


def check_spelling(records: Sequence[object], names: Sequence[str], filtered_on: Sequence[str] = ()) -> None:
    """Refuse a name that no record has when an unused one is spelt nearly the same.

    A name that a hundred records all lack is refused too. Any other absent field only costs its row.
    Names that differ in their digits alone are siblings, not misspellings.

    Records that have a field that they are `filtered_on` may be of a kind that lacks all the others.
    """
    if set(field_names(records[:1])).issuperset(names):
        return
    present = set(field_names(records[:HEAD_ROWS]))
    unused = present.difference(names)
    for name in (name for name in names if name not in present):
        if len(records) >= _ENOUGH_RECORDS and present.isdisjoint(filtered_on):
            raise unknown_column(name, sorted(unused or present), "the records")
        others = [other for other in unused if re.sub(r"\d", "", other) != re.sub(r"\d", "", name)]
        if difflib.get_close_matches(fold(name), map(fold, others), 1, _MIN_LIKENESS):
            raise unknown_column(name, others, "the records")
