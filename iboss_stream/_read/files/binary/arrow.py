"""Parquet and Arrow files. Only the columns that are needed are decoded."""

from __future__ import annotations

import bisect
import contextlib
import functools
import io
import itertools
import os
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from iboss_stream._batches.batch import Batch
from iboss_stream._batches.column import Labels, NumberColumn
from iboss_stream._batches.spelling import EMPTY, NUMBER, TEXT, TIME
from iboss_stream._errors import IBOSSError, InputError, option
from iboss_stream._read.files.ahead import ahead
from iboss_stream._read.files.binary.arrow_cells import (
    as_event_times,
    as_floats,
    as_labels,
    as_times,
    is_string,
    scanned,
)
from iboss_stream._read.files.columns import HOLDS_TEXT, Choice, Header, Plan, renamed
from iboss_stream._read.files.numbers import Cells
from iboss_stream._read.files.part import Part
from iboss_stream._read.files.source import ChunkFile, Source
from iboss_stream._read.files.table import FileTable, Request

_BATCH_CELLS = 2 << 20
_BATCH_ROWS = 1 << 18  # a batch costs about a millisecond in Python, however short
_FEW_ROWS = 1024
_MOST_ROW_GROUPS = 32  # decoded at once; each has its own dictionary, which may list every level
_NARROW = 8  # so few columns are decoded as fast as they are fitted, and each further thread keeps a heap
_MIN_SCANNED_ROWS = 20_000  # the scanner may have to be compiled first
_MAX_ENCODED_ROWS = 2 << 20  # a dictionary may grow to hold all the cells of a row group
_Path = tuple[str, ...]


def read_columnar(source: Source, choice: Choice, format: str, row_groups: range | None) -> Iterator[Batch]:
    try:
        if format == "arrow" and not source.head().startswith(b"ARROW1"):
            yield from _ArrowStream(source, choice).batches()
            return
        with source.on_disk() as path, pa.OSFile(path) as file:
            is_parquet = format == "parquet"
            table = (
                _Parquet(source, choice, path, row_groups) if is_parquet else _ArrowFile(source, choice, file)
            )
            yield from table.batches()
    except IBOSSError:
        raise
    # A damaged length can ask for any amount of memory.
    except (pa.ArrowException, OSError, ValueError, MemoryError) as error:
        raise InputError(f"{source.name} is not a readable {format.title()} file: {error}") from error


@dataclass
class _RecordBatch(Part):
    table: Any
    batch: Any
    text_of: Callable[[int], Any]
    """Gives a row as a record batch that has at least the columns of text."""

    def column(self, name: str, most: int | None = None) -> Cells:
        table = self.table
        column = self._array(name).slice(0, most)
        if table.kinds[name] == TEXT and column.null_count < len(column):
            is_large = (
                most is None and self.lines.stop > _MIN_SCANNED_ROWS and table.choice.missing.suits_scanner
            )
            numbers = scanned(column, table.numbers.mark or ".", table.numbers.accepts) if is_large else None
            return column.to_pylist() if numbers is None else numbers
        if pa.types.is_dictionary(column.type):
            column = column.dictionary_decode()
        if table.kinds[name] == TIME:
            return as_times(column)
        return NumberColumn(as_event_times(column) if name == table.time else as_floats(column))

    def labels(self, name: str) -> Labels:
        return as_labels(self._array(name), self.table.vocabularies[name])

    def cells_of(self, row: int) -> list[object]:
        with contextlib.suppress(OSError, ValueError):  # a column not in use may be encrypted or damaged
            text = self.text_of(row).select(self.table.texts)
            text.validate(full=True)
            return [column[0].as_py() for column in text.columns]
        return []

    def _array(self, name: str) -> Any:
        top, *inner = self.table.paths[name]
        column = self.batch.column(top)
        for part in inner:
            column = column.flatten()[column.type.get_field_index(part)]
        if isinstance(column, pa.ExtensionArray):
            column = column.storage
        if pa.types.is_run_end_encoded(column.type):
            from pyarrow.compute import run_end_decode

            column = run_end_decode(column)
        return column


class _Columnar(FileTable):
    first_row = 0
    time: str | None = None
    """The column of event times."""
    _encoded: Sequence[str] = ()
    """Columns of plain text that are read as dictionaries."""

    def __init__(self, source: Source, choice: Choice, schema: Any) -> None:
        paths, types = zip(*_leaves(schema, ()), strict=True)
        header = Header(renamed([".".join(path) for path in paths], choice.options, source.name), source.name)
        repeated = (name for name in schema.names if len(schema.get_all_field_indices(name)) > 1)
        if twice := [*header.repeats.values(), *repeated]:
            raise InputError(f"{source.name} has two columns named {twice[0]!r}; rename one")
        super().__init__(source, choice, header)
        self.paths = dict(zip(header.names, paths, strict=True))
        self.kinds: dict[str, str] = dict(zip(header.names, map(_kind, types), strict=True))
        self.texts = [field.name for field in schema if _kind(field.type) == TEXT]
        self.may_have_totals = bool(self.texts)
        index = (schema.pandas_metadata or {}).get("index_columns", ())
        for name, path, type in zip(header.names, paths, types, strict=True):
            if path[0] in index and not path[0].startswith("__"):
                header.unfit[name] = "is a pandas index that counts only if named"
            elif pa.types.is_dictionary(type):
                header.unfit.setdefault(name, HOLDS_TEXT if self.kinds[name] == TEXT else "is categorical")

    @abstractmethod
    def record_batches(self, paths: list[_Path], preview: bool) -> Iterator[tuple[Any, Callable[[int], Any]]]:
        """Each has at least these columns, and comes with its `text_of`."""

    def plan(self) -> Plan:
        plan = super().plan()
        for name in plan.numbers:
            if self.kinds[name] not in (NUMBER, TIME, TEXT, EMPTY):
                raise InputError(f"column {name!r} of {self.source.name} {self.kinds[name]}, not numbers")
        self.time = plan.found.get(plan.wanted.time or "")
        return plan

    def original_rows(self, part: Any, cells_of: Callable[[int], Any], rows: Any) -> Any:
        import polars as pl

        try:
            # Given a NumPy array, pyarrow would import pandas.
            taken = pl.DataFrame(part.batch.take(pl.Series(rows).to_arrow()))
        except pa.ArrowNotImplementedError:  # as for string views. This way converts the whole batch
            taken = pl.DataFrame(part.batch)[rows]
        taken = taken.cast(dict.fromkeys(self._encoded, pl.String))
        return taken.rename({path[0]: name for name, path in self.paths.items() if len(path) == 1})

    def parts(self, request: Request) -> Iterator[Part]:
        names = dict.fromkeys([*request.numbers, *request.labels] or self.header.names[:1])
        if self.choice.wanted.whole and not request.preview:
            names = dict.fromkeys(self.header.names)
        done = self.first_row
        for batch, text_of in self.record_batches([self.paths[name] for name in names], request.preview):
            yield _RecordBatch(self, batch, text_of, lines=range(done + 1, done + 1 + batch.num_rows))
            done += batch.num_rows


class _Parquet(_Columnar):
    """The footer's count of rows is not trusted, and its column statistics are never touched: pyarrow aborts
    the process on those of an encrypted column."""

    def __init__(self, source: Source, choice: Choice, path: str, row_groups: range | None) -> None:
        import pyarrow.parquet as pq

        self._open = functools.partial(
            pq.ParquetFile,
            path,
            buffer_size=1 << 20,
            pre_buffer=False,
            coerce_int96_timestamp_unit="us",  # in nanoseconds, the year 9999 would wrap round to 1816
            page_checksum_verification=True,
        )
        with self._open() as file:
            schema = file.schema_arrow
            self._metadata = file.metadata
        super().__init__(source, choice, schema)
        sizes = [self._metadata.row_group(at).num_rows for at in range(self._metadata.num_row_groups)]
        self._starts = [0, *itertools.accumulate(sizes)]
        self._row_groups = range(len(sizes)) if row_groups is None else row_groups
        self.first_row = self._starts[self._row_groups.start]
        self._bytes_per_row = os.path.getsize(path) / max(sum(sizes), 1)
        # Most text is stored as codes into a dictionary, and is best left so.
        strings = [field.name for field in schema if is_string(field.type) and "." not in field.name]
        self._encoded = strings if max(sizes, default=0) <= _MAX_ENCODED_ROWS else []

    def plan(self) -> Plan:
        plan = super().plan()
        # Two threads share the work. Without keys or times, decoding alone is half of it.
        self.batches_ahead = 2 if plan.labels or self.time else 0
        return plan

    def record_batches(self, paths: list[_Path], preview: bool) -> Iterator[tuple[Any, Callable[[int], Any]]]:
        names = [".".join(path) for path in paths]
        step = max(min(_BATCH_CELLS // len(names), _BATCH_ROWS) // (64 if preview else 1), _FEW_ROWS)
        encoded = [] if preview else [name for name in self._encoded if name in names]
        text_from = functools.lru_cache(1)(self._text_from)

        def text_of(start: int, row: int) -> Any:
            group = bisect.bisect(self._starts, start + row) - 1
            piece, place = divmod(start + row - self._starts[group], _FEW_ROWS)
            return text_from(group, piece).slice(place, 1)

        done = self.first_row
        with self._open(metadata=self._metadata, read_dictionary=encoded or None) as file:
            batches = self._decoded(file, names, step, bool(encoded))
            decodes_ahead = self.source.suits_threads and not (preview or self.batches_ahead)
            try:
                for batch in ahead(batches) if decodes_ahead else batches:
                    self.source.meter.done = (
                        0 if preview else round(self._bytes_per_row * (done + len(batch)))
                    )
                    yield batch, functools.partial(text_of, done)
                    done += len(batch)
            except OSError as error:
                if "decrypt" in str(error).lower():
                    self._refuse_encrypted(file, names)
                raise

    def _decoded(self, file: Any, names: list[str], step: int, has_dictionaries: bool) -> Iterator[Any]:
        """Batches of up to `step` rows. pyarrow would end one with each row group's dictionary."""
        use_threads = len(names) > _NARROW
        first = self._row_groups.start
        while first < self._row_groups.stop:
            fitting = max(bisect.bisect(self._starts, self._starts[first] + step) - 1, first + 1)
            groups = range(first, min(fitting, first + _MOST_ROW_GROUPS, self._row_groups.stop))
            if has_dictionaries and len(groups) > 1:
                yield from file.read_row_groups(groups, names, use_threads).combine_chunks().to_batches()
            else:
                yield from file.iter_batches(step, groups, names, use_threads)
            first = groups.stop

    def _text_from(self, group: int, piece: int) -> Any:
        with self._open(metadata=self._metadata) as file:
            pieces = file.iter_batches(_FEW_ROWS, [group], self.texts, use_threads=False)
            (batch,) = itertools.islice(pieces, piece, piece + 1)
            return batch

    def _refuse_encrypted(self, file: Any, names: list[str]) -> None:
        for name in names:
            try:
                next(file.iter_batches(1, columns=[name]), None)
            except OSError as error:
                raise InputError(
                    f"column {name!r} of {self.source.name} is encrypted; "
                    f"name other columns with {option('features')}"
                ) from error


class _ArrowFile(_Columnar):
    def __init__(self, source: Source, choice: Choice, file: Any) -> None:
        self._file = file
        self._schema = pa.ipc.open_file(file).schema
        super().__init__(source, choice, self._schema)

    def record_batches(self, paths: list[_Path], preview: bool) -> Iterator[tuple[Any, Callable[[int], Any]]]:
        reader = self._reader({path[0] for path in paths})
        text_from = functools.lru_cache(1)(lambda at: self._reader(set(self.texts)).get_batch(at))
        for at in range(count := reader.num_record_batches):
            self.source.meter.done = 0 if preview else self._file.size() * (at + 1) // count
            yield _checked(reader.get_batch(at), paths), lambda row, at=at: text_from(at).slice(row, 1)  # type: ignore[misc]

    def _reader(self, names: set[str]) -> Any:
        fields = [at for at, name in enumerate(self._schema.names) if name in names]
        return pa.ipc.open_file(self._file, options=pa.ipc.IpcReadOptions(included_fields=fields))


class _ArrowStream(_Columnar):
    def __init__(self, source: Source, choice: Choice) -> None:
        super().__init__(source, choice, _open_stream(source.preview()).schema)

    def record_batches(self, paths: list[_Path], preview: bool) -> Iterator[tuple[Any, Callable[[int], Any]]]:
        for batch in _open_stream(self.source.preview() if preview else self.source.chunks()):
            yield _checked(batch, paths), functools.partial(batch.slice, length=1)


def _open_stream(chunks: Iterator[bytes]) -> Any:
    """Buffered, since pyarrow takes a short read for the end of the stream."""
    return pa.ipc.open_stream(io.BufferedReader(ChunkFile(chunks)))


def _checked(batch: Any, paths: list[_Path]) -> Any:
    """pyarrow trusts the offsets in an Arrow file, and damaged ones would crash the process."""
    for top in {path[0] for path in paths}:
        batch.column(top).validate(full=True)
    return batch


def _leaves(fields: Iterable[Any], above: _Path) -> Iterator[tuple[_Path, Any]]:
    for field in fields:
        if pa.types.is_struct(field.type):
            yield from _leaves(field.type, (*above, field.name))
        else:
            yield (*above, field.name), field.type


def _kind(type: Any) -> str:
    types = pa.types
    if types.is_dictionary(type) or types.is_run_end_encoded(type):
        return _kind(type.value_type)
    if getattr(type, "extension_name", "") == "arrow.bool8":
        return NUMBER
    if types.is_floating(type) or types.is_integer(type) or types.is_decimal(type) or types.is_boolean(type):
        return NUMBER
    if types.is_temporal(type) and not types.is_interval(type):
        return TIME
    if is_string(type) or types.is_string_view(type):
        return TEXT
    return EMPTY if types.is_null(type) else f"holds values of type {type}"
