"""NumPy's .npy files. They are mapped into memory, and their rows are handed over where they lie."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from iboss_stream._batches.batch import Batch
from iboss_stream._batches.column import Labels, NumberColumn
from iboss_stream._errors import InputError, option
from iboss_stream._read.files.columns import Choice, Header, Plan, renamed
from iboss_stream._read.files.numbers import Cells
from iboss_stream._read.files.part import Part, Rows
from iboss_stream._read.files.source import Source
from iboss_stream._read.files.table import FileTable, Request

_BATCH_BYTES = 32 << 20


def read_npy(source: Source, choice: Choice) -> Iterator[Batch]:
    with source.on_disk() as path:
        yield from _NpyTable(source, path, choice).batches()


@dataclass
class _Slice(Part):
    array: np.ndarray
    header: Header

    def column(self, name: str, most: int | None = None) -> Cells:
        cells = self.cells(name)[:most]
        return cells.tolist() if cells.dtype.kind == "U" else NumberColumn.of(cells, name)

    def labels(self, name: str) -> Labels:
        return Labels.of(self.cells(name))

    def cells(self, name: str) -> np.ndarray:
        at = self.header.places[name]
        fields = self.array.dtype.names
        cells = self.array[fields[at]] if fields else self.array[:, at]
        if cells.dtype.kind == "S":
            return np.char.decode(cells, errors="surrogateescape")
        cells = cells.astype(cells.dtype.newbyteorder("="), copy=False)
        if cells.dtype.kind == "U" and (np.frombuffer(cells.tobytes(), np.uint32) > sys.maxunicode).any():
            raise InputError(f"{self.header.where} is damaged: column {name!r} holds what is no Unicode text")
        return cells


class _NpyTable(FileTable):
    batches_ahead = 0
    may_have_totals = False

    def __init__(self, source: Source, path: str, choice: Choice) -> None:
        self._path = path
        array = _mapped(path, source.name)
        names = array.dtype.names or [f"column_{at + 1}" for at in range(array.shape[1])]
        is_named = array.dtype.names or choice.options.columns
        hint = "" if is_named else f"An array has no names: give {option('columns')}"
        super().__init__(
            source, choice, Header(renamed(names, choice.options, source.name), source.name, hint)
        )
        self._array = array
        """The rows of the latest part."""
        self._size = len(array)

    def parts(self, request: Request) -> Iterator[Part]:
        row_bytes = max(self._array[:1].nbytes, 1)
        step = max(_BATCH_BYTES // row_bytes, 1)
        for start in range(0, self._size, step):
            # Each part has a map of its own, so that its pages leave the process with it.
            self._array = _mapped(self._path, self.source.name)[start : start + step]
            stop = start + len(self._array)
            self.source.meter.done = row_bytes * stop
            yield _Slice(self._array, self.header, lines=range(start + 1, stop + 1))

    def original_rows(self, part: Any, cells_of: Callable[[int], Any], rows: np.ndarray) -> Any:
        some = _Slice(part.array[rows], self.header)
        return {name: some.cells(name) for name in self.header.names}

    def batch(self, rows: Rows, plan: Plan) -> Batch:
        """Features that lie side by side are handed over as one matrix, which is quicker to sweep."""
        batch = super().batch(rows, plan)
        places = [self.header.places.get(plan.found[name], -2) for name in batch.features]
        is_adjacent = places and places[0] >= 0 and (np.diff(places) == 1).all()
        is_ready = self._array.dtype.kind == "f" and self._array.dtype.isnative
        if is_adjacent and is_ready and not self.choice.missing.words:
            return replace(batch, X=self._array[:, places[0] : places[-1] + 1])
        return batch


def _mapped(path: str, where: str) -> np.ndarray:
    try:
        array = np.asarray(np.lib.format.open_memmap(path, "r"))
    except Exception as error:  # its header is parsed as Python, which can fail in many ways
        why = "it is cut short" if "greater than file size" in str(error) else error
        raise InputError(f"{where} is not a readable .npy file: {why}") from error
    fields = [array.dtype[name] for name in array.dtype.names or ()]
    if array.ndim not in ((1,) if fields else (1, 2)) or not array.itemsize:
        raise InputError(f"{where} holds an array of shape {array.shape}, which is no table")
    if odd := [type for type in fields or [array.dtype] if type.kind not in "fiubmMUS"]:
        raise InputError(f"{where} holds values of type {odd[0]}, not numbers")
    return array if fields or array.ndim == 2 else array[:, None]
