"""Takes each file to the reader for its format."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

from iboss_stream._batches.batch import Batch, Columns, Remarks
from iboss_stream._batches.files_read import FilesRead, ReadWith
from iboss_stream._errors import InputError, listing, option
from iboss_stream._read.files.binary.npy import read_npy
from iboss_stream._read.files.columns import Choice
from iboss_stream._read.files.delimited.reader import read_delimited
from iboss_stream._read.files.delimited.workbook import read_workbook
from iboss_stream._read.files.json.reader import read_json
from iboss_stream._read.files.marks import Sighting, unread
from iboss_stream._read.files.options import ReadOptions
from iboss_stream._read.files.packing import unpack
from iboss_stream._read.files.paths import expand
from iboss_stream._read.files.source import (
    Source,
    is_open_file,
    open_source,
    source_of,
)
from iboss_stream._read.files.text import Text

_DEFAULTS = ReadOptions()
_MAGIC = {
    rb"(?s)PAR1(\x15|.*\0)": "parquet",
    rb"ARROW1\0|\xff{4}": "arrow",
    rb"PK\x03\x04": "xlsx",
    rb"\x93NUMPY": "npy",
}
_SUFFIXES = {"parquet": r"\.(parquet|parq|pq)$", "json": r"\.(jsonl?|ndjson)(\.\w+)?$"}
_JSON_START = re.compile(rb'(?:\s++|(?:#|//|```).*+)*+(\{\s*(?:["}]|\Z)|\[\s*(?:[{\]]|\Z))')
_TEXT_OPTIONS = ("delimiter", "encoding", "header", "skip_lines")
_UNUSED_OPTIONS = {
    "csv": ("sheet",),
    "json": ("delimiter", "header", "columns"),
    "xlsx": ("delimiter", "encoding"),
    **dict.fromkeys(("parquet", "arrow", "npy"), (*_TEXT_OPTIONS, "sheet")),
}
_EXPORT = "export it as CSV or Parquet or, in Python, fit"
_NOT_READ = {
    rb"PARE\x15|(?s:PARE.*\0)": "an encrypted Parquet file; decrypt it first",
    rb"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook; save it as xlsx or CSV",
    rb"(?s).{257}ustar[ \0]": "a tar archive; unpack it and give the folder",
    rb"(?i)\s*<(!doctype|html|\?xml)": "an HTML or XML page, not a table",
    rb"version https://git-lfs": "a Git LFS pointer; fetch the data with git lfs pull",
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01": (
        f"a Stata file; {_EXPORT} pandas.read_stata(path, chunksize=100_000)"
    ),
    rb"\$FL[23]@\(#\)": f"an SPSS file; {_EXPORT} pandas.read_spss(path)",
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}LIB": (
        f"a SAS file; {_EXPORT} pandas.read_sas(path, chunksize=100_000)"
    ),
    rb"(?s)ORC.{0,16}[\0-\x08]": f"an ORC file; {_EXPORT} pyarrow.dataset.dataset(path, format='orc')",
    rb"SQLite format 3\0": f"an SQLite database; {_EXPORT} sqlite3.connect(path).execute(query)",
    rb"(?s).{8}DUCK..\0{6}": f"a DuckDB database; {_EXPORT} duckdb.connect(path).sql(query)",
}


def read_files(
    paths: Sequence[Any],
    wanted: Columns,
    options: ReadOptions = _DEFAULTS,
    progress: Callable[[int, int | None], None] | None = None,
    read: FilesRead | None = None,
    *,
    as_label: Callable[[str], bool] | None = None,
) -> Iterator[Batch | Remarks]:
    """The rows of files, folders, globs and standard input ("-"), or of open files, in order.

    `progress` is called with the bytes read and the bytes in all, or None if a pipe is among the files.
    Each note and each column left out comes with one batch only. The rows of files that were `read` do
    not come again.
    """
    are_open = any(map(is_open_file, paths))
    files, notes = (paths, []) if are_open else expand(paths)
    fresh = [Sighting(file, None) for file in files]
    if read is not None and not are_open:
        fresh, passed = unread(files, read, options.sheet)
        if passed:
            yield Remarks(passed=passed)
        if not fresh:
            return
    sources = [source_of(each.path) if are_open else open_source(each.path) for each in fresh]
    known_bytes = sum(source.size or 0 for source in sources)
    total = known_bytes if all(source.size is not None for source in sources) else None
    choice = Choice(wanted, options, known_bytes, as_label)
    progress = progress or (lambda done, total: None)
    told: set[str] = set()
    done = 0
    batch = None

    def with_news(batch: Batch) -> Batch:
        left_out = {name: why for name, why in batch.left_out.items() if name not in told}
        news = [note for note in notes if note not in told]
        told.update(left_out, news)
        return replace(batch, notes=news, left_out=left_out)

    for source, (_, mark, earlier) in zip(sources, fresh, strict=True):
        reading = ReadWith(options.given(), mark)
        taken = earlier.rows if earlier else 0  # before its reading was broken off
        rows = 0
        for batch in file_batches(replace(source, notes=notes), choice):
            progress(done + min(source.meter.done, source.size or source.meter.done), total)
            # A header without rows cannot tell numbers from text, so a later file may still choose.
            if not choice.is_open:
                rest = batch.cut(min(max(taken - rows, 0), batch.size), batch.size)
                yield with_news(replace(rest, reading=reading, finite=source.repeatable))
                rows += batch.size
        if mark and rows:
            yield Remarks(finished=mark)
        done += source.size or source.meter.done
    if batch is None and read is not None and len(fresh) < len(files):
        return
    if batch is None:
        names = [source.name for source in sources]
        raise InputError(f"{names[0]} is empty" if len(names) == 1 else f"{listing(names)} are all empty")
    if choice.is_open:
        yield with_news(batch)
    elif news := with_news(batch).notes:
        yield Remarks(news)
    progress(done, total)


def file_batches(file: Source, choice: Choice, row_groups: range | None = None) -> Iterator[Batch]:
    """The rows of one file or, if it is Parquet, of some of its row groups."""
    try:
        for source in unpack(file):
            empty = True
            for batch in _batches(source, choice, row_groups) if source.head() else ():
                empty = False
                yield replace(batch, source=source.name)
            if empty:
                source.notes.append(f"{source.name}: is empty")
    except OSError as error:
        raise InputError(f"cannot read {file.name}: {error.strerror or error}") from error


def _batches(source: Source, choice: Choice, row_groups: range | None) -> Iterator[Batch]:
    text = Text(source, choice.options)
    format = choice.options.format or _format_of(source, text)
    for key in _UNUSED_OPTIONS[format]:
        note = f"{option(key)} does not apply to {format} files"
        if getattr(choice.options, key) != getattr(_DEFAULTS, key) and note not in source.notes:
            source.notes.append(note)
    if format == "csv":
        return read_delimited(text, choice)
    if format == "json":
        return read_json(text, choice)
    if format == "npy":
        return read_npy(source, choice)
    if format == "xlsx":
        return read_workbook(source, choice)
    from iboss_stream._read.files.binary.arrow import read_columnar  # pyarrow is slow to import

    return read_columnar(source, choice, format, row_groups)


def _format_of(source: Source, text: Text) -> str:
    """Content decides. The name helps only with a file whose start is damaged."""
    head = source.head()
    for pattern, format in _MAGIC.items():
        if re.match(pattern, head):
            return format
    for pattern, what in _NOT_READ.items():
        if re.match(pattern, head):
            raise InputError(f"{source.name} is {what}")
    start = b""
    for piece in text.pieces(preview=True):
        start += piece[:65536]
        if len(start) >= 65536 or re.search(rb"(?m)^\s*[^#\s].*\n", start):
            break
    opening = _JSON_START.match(start) or re.match(rb'(?m).*\n(?=(\{".*\}$))', start)
    if opening and not _is_first_cell(start[opening.start(1) :].partition(b"\n")[0]):
        return "json"
    if b"\0" in start.partition(b"\n")[0]:
        raise InputError(
            f"{source.name} is not CSV, JSON, Parquet, Arrow, xlsx or npy; if it is text, "
            f"name its encoding, such as {option('encoding', 'utf-16-le')}"
        )
    named = (format for format, suffix in _SUFFIXES.items() if re.search(suffix, source.name.lower()))
    return next(named, "csv")


def _is_first_cell(line: bytes) -> bool:
    """Whether the JSON value that starts the line is one cell of a delimited row."""
    text = line.decode(errors="replace")
    try:
        end = json.JSONDecoder(strict=False).raw_decode(text)[1]
    except (ValueError, RecursionError):
        return False
    return bool(re.match(r" *(?:[\t;|]\s*\S|, *[^\s{[#/\]])", text[end:]))
