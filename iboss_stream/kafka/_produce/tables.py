"""The rows of files as columns to send, with each cell as exact as the file has it."""

from __future__ import annotations

import contextlib
import math
import os
import re
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from iboss_stream._batches.batch import Batch, Columns, Remarks
from iboss_stream._batches.column import Labels
from iboss_stream._batches.files_read import FilesRead, passed_note
from iboss_stream._errors import InputError
from iboss_stream._read.files.options import ReadOptions
from iboss_stream._read.files.paths import expand
from iboss_stream._read.files.read import read_files
from iboss_stream.kafka._produce.encode import ColumnArrays, plain

_CODE = re.compile(r"0\d+|-?\d{20,}")  # a zip code, or an id that no integer type holds
_LONG = re.compile(r"-?\d{16,19}")  # perhaps more digits than a float has


def read_tables(
    files: Sequence[str], text: Sequence[str], options: ReadOptions, warn: Callable[[str], None]
) -> Iterator[ColumnArrays]:
    """Opens the first file at once, so that a wrong path creates no topic."""
    wanted = Columns(None, None, tuple(text))
    # Spellings are slow to read, and a column with fractions holds neither ids nor codes.
    fractional = set()
    if all(map(os.path.isfile, expand(files)[0])):  # a pipe can be read only once
        with contextlib.closing(read_files(files, wanted, options, as_label=lambda _: False)) as preview:  # type: ignore[type-var]
            first = next(each for each in preview if isinstance(each, Batch))
        with np.errstate(invalid="ignore"):
            fractional = {name for j, name in enumerate(first.features) if (first.column(j) % 1 > 0).any()}
    batches = read_files(
        files, wanted, options, read=FilesRead(), as_label=lambda name: name not in fractional
    )
    return _tables(batches, warn)


def _tables(batches: Iterator[Batch | Remarks], warn: Callable[[str], None]) -> Iterator[ColumnArrays]:
    """Without the broken rows. A column keeps the type that it has once needed, as a registry requires."""
    codes: set[str] = set()
    mixed: set[str] = set()
    broken = 0
    first = ""
    try:
        for batch in batches:
            for note in (
                *batch.notes,
                *(f"not sent: column {n!r} {why}" for n, why in batch.left_out.items()),
            ):
                warn(note)
            if isinstance(batch, Remarks):
                if batch.passed:
                    warn(passed_note(batch.passed))
                continue
            keep = np.ones(batch.size, bool)
            for fault in (each for each in batch.faults if each.column is None):
                keep[fault.rows] = False
                broken += len(fault.rows)
                if not first and batch.locate is not None:
                    first = f" (first at {batch.locate(int(fault.rows[0]))}: {fault.values[0]!r:.120})"
            columns = {name: _numbers(batch, name, codes, mixed) for name in batch.features}
            columns |= {name: _texts(each) for name, each in batch.labels.items() if name not in columns}
            if not columns:
                raise InputError(f"{batch.source} has no named column to send")
            yield {name: column[keep] for name, column in columns.items()}
    finally:
        if broken:
            warn(f"{broken:,} rows could not be read and were not sent{first}")


def _texts(labels: Labels) -> np.ndarray:
    """As they are spelt, since a label may be the one name of several spellings."""
    pairs = zip(labels.cells, labels.names, strict=True)
    spelt = [cell.strip() if name is not None and isinstance(cell, str) else name for cell, name in pairs]
    return np.array(spelt, object)[labels.codes]


def _numbers(batch: Batch, name: str, codes: set[str], mixed: set[str]) -> np.ndarray:
    """A column that was read as numbers. It joins `codes` if it is text, or `mixed` if floats lose a cell."""
    values = batch.column(batch.features.index(name))
    exact: dict[int, object] = {}
    if name in batch.labels:
        texts = _texts(batch.labels[name])
        if name in codes or any(text and _CODE.fullmatch(text) for text in set(texts)):
            codes.add(name)
            return texts
        for row in np.flatnonzero(np.abs(values) >= 2**53).tolist():
            if _LONG.fullmatch(text := texts[row] or ""):
                exact[row] = int(text) if abs(int(text)) < 2**63 else text
    for fault in (each for each in batch.faults if each.column == name):
        # As null it would pass for a gap, and whoever reads the topic could not tell that it is dirt.
        exact.update(zip(fault.rows.tolist(), map(str, fault.values), strict=True))
    if not exact and name not in mixed:
        return values
    mixed.add(name)
    cells = (None if math.isnan(cell) else plain(cell) for cell in values.astype(float).tolist())
    return np.array([exact.get(row, cell) for row, cell in enumerate(cells)], object)
