"""JSON records, read by the same rules as on a topic. A nested field has a dotted name."""

from __future__ import annotations

import functools
import itertools
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

from iboss_stream._batches.batch import Batch, Columns
from iboss_stream._batches.cells import MAX_DEPTH
from iboss_stream._batches.choice import HEAD_ROWS, CellCounts
from iboss_stream._batches.records import Packer, field_names, fields
from iboss_stream._batches.spelling import fold
from iboss_stream._errors import InputError
from iboss_stream._read.files.columns import HOLDS_TEXT, Choice, Header, Plan, check_width
from iboss_stream._read.files.json.records import (
    Records,
    decode_lines,
    is_document,
    split_block,
    split_document,
)
from iboss_stream._read.files.json.wrapped import Unwrapper
from iboss_stream._read.files.lines import LineTable
from iboss_stream._read.files.part import Scanned
from iboss_stream._read.files.table import Request
from iboss_stream._read.files.text import Text
from iboss_stream._read.scan.result import Scan

_DECODED = Request((), preview=True, may_scan=False)


def read_json(text: Text, choice: Choice) -> Iterator[Batch]:
    table = _JsonTable(text, choice)
    if table.header.names:
        yield from table.batches()


class _JsonTable(LineTable):
    batches_ahead = 0  # the scanner works ahead by itself, and decoding holds the GIL

    def __init__(self, text: Text, choice: Choice) -> None:
        where = text.source.name
        super().__init__(text.source, choice, Header([], where))
        self._text = text
        self._asked = choice.asked(where)
        self._is_document = is_document(text)
        self._first: list[Any] = []
        """The rows by which the fields are judged."""
        first: list[Any] = next(
            (part.objects for part in self._outer_records(_DECODED) if part.objects), [{}]
        )
        self._unwrapper = Unwrapper(first, self._asked, choice.options.sheet, where)
        names = self._find_names()
        # A null in place of an object is no column.
        objects = {name.rpartition(".")[0] for name in names}
        self._nulls = [name for name in names if name in objects and fold(name) not in self._asked]
        self.header = Header([name for name in names if name not in self._nulls], where)
        self.may_have_totals = any(type(cell) is str for each in self._first[:10] for _, cell in fields(each))
        self._spellings = Counter(map(fold, names))

    def plan(self) -> Plan:
        self._plan = plan = super().plan()
        self.choice.late(self._nulls, self.source.name)
        for name, cell in fields(self._first[0]):
            if isinstance(cell, list) and plan.left_out.get(name) == HOLDS_TEXT:
                plan.left_out[name] = "holds lists"
        return plan

    def parts(self, request: Request) -> Iterator[Records]:
        names = tuple(dict.fromkeys([*request.numbers, *request.labels]))
        packer = Packer(Columns(names, None), written=True)
        # Where a record lacks one of two fields that are spelt alike, the other must not stand in.
        twins = [name for name in names if "." not in name and self._spellings[fold(name)] > 1]
        may_scan = request.may_scan and bool(names) and not twins and self._unwrapper.place is None
        for part in map(self._unwrapper.rows, self._outer_records(request._replace(may_scan=may_scan))):
            if not request.preview:
                self._report_late([*part.objects, *(part.scanned.scan.shapes if part.scanned else ())])
                self.check_density(part, len(part.lines) * len(names))
                for name, record in itertools.product(twins, part.objects):
                    record.setdefault(name, None)
                flat = packer.pack(part.objects)
                part.packed = {name: flat[at :: packer.width] for at, name in enumerate(names)}
            yield part

    def scan(self, block: bytes, request: Request) -> Scan | None:
        from iboss_stream._read.scan.scanner import JsonScanner

        return JsonScanner(request.numbers, request.labels).scan(block, vocabularies=self.vocabularies)

    def count_cells(self, part: Any, names: list[str], most: int) -> CellCounts:
        """Only the fields that a record has are visited, so sparse ones cost only their bytes."""
        folded = functools.cache(fold)
        alike = {fold(name): name for name in names}
        exact = set(names)
        columns = defaultdict[str | None, list[object]](list)
        for key, cell in itertools.chain.from_iterable(map(fields, part.objects[:most])):
            columns[key if key in exact else alike.get(folded(key))].append(cell)
        return {name: self.numbers.census(cells) for name, cells in columns.items() if name is not None}

    def presence(self, names: Sequence[str]) -> tuple[Collection[str], Mapping[str, int]]:
        """Records may lack a field, or spell its name in another case."""
        in_first = set(map(fold, field_names(self._first[:1])))
        present = Counter(map(fold, field_names(self._first).elements()))
        counts = {name: present[fold(name)] for name in names}
        return {name for name in names if fold(name) in in_first}, counts

    def _outer_records(self, request: Request) -> Iterator[Records]:
        line = self.choice.options.skip_lines + 1
        if self._is_document:
            yield from split_document(self._text, line, request.preview)
            return
        for block, scan in self.with_scans(self._text.blocks(request.preview), request):
            if scan is None:
                yield from split_block(block, line)
                line += block.count(b"\n")
            else:
                scanned = Scanned(block, line, scan, lambda text: decode_lines([text], [0]).cells_of(0))
                part = decode_lines(*scanned.odd_lines())
                part.scanned = scanned
                yield part
                line += scan.size

    def _find_names(self) -> list[str]:
        """The fields of the first records, and those asked for, for which the search goes on."""
        spellings = defaultdict[str, list[str]](list)
        problem = None
        for part in map(self._unwrapper.rows, self._outer_records(_DECODED)):
            if problem is None and 0 in part.broken:
                problem = f"line {part.lines[0]} is {part.broken[0]}"
            room = HEAD_ROWS - len(self._first)
            self._first += part.objects[:room]
            self._add_names(spellings, part.objects[:room], every=True)
            if not spellings or not self._asked <= spellings.keys():
                self._add_names(spellings, part.objects[room:], every=not spellings)
            is_complete = self._asked <= spellings.keys() and (len(self._first) == HEAD_ROWS or self.is_live)
            if spellings and (is_complete or not self.may_look_further()):
                break
        if problem and not spellings:
            raise InputError(f"{self.source.name} holds no JSON objects: {problem}")
        return [name for names in spellings.values() for name in names]

    def _add_names(self, spellings: dict[str, list[str]], objects: list[Any], every: bool) -> None:
        """Keys that differ only in case are one field, unless a record has both."""
        for keys in dict.fromkeys(tuple(itertools.starmap(self._name, fields(each))) for each in objects):
            times = Counter(map(fold, keys))
            for key in keys:
                alike = fold(key)
                is_new = alike not in spellings or (times[alike] > 1 and key not in spellings[alike])
                if is_new and (every or alike in self._asked):
                    spellings[alike].append(key)
            check_width(len(spellings), self.source.name)

    def _name(self, key: str, cell: object) -> str:
        if isinstance(cell, dict):
            raise InputError(f"{self.source.name} nests objects deeper than the limit of {MAX_DEPTH} levels")
        return key.strip()

    def _report_late(self, objects: list[Any]) -> None:
        if self.choice.discovers:
            is_nested = dict in set(map(type, itertools.chain.from_iterable(map(dict.values, objects))))
            names = field_names(objects) if is_nested else dict.fromkeys(itertools.chain(*objects))
            self._plan.left_out = self._plan.left_out | self.choice.late(names, self.source.name)
