"""What the tests of the file layer share: everything that a read gave, in plain lists."""

import contextlib
import math
from dataclasses import dataclass

import numpy as np
import openpyxl
import polars as pl
import pytest

from iboss_stream._batches.batch import Batch, Columns
from iboss_stream._errors import naming_flags
from iboss_stream._read.files import lines, source
from iboss_stream._read.files.options import ReadOptions
from iboss_stream._read.files.read import read_files


@dataclass
class Read:
    features: tuple
    rows: list
    """Covariates then the target, with None for NaN."""
    labels: dict
    faults: list
    """(place without the folder, reason, column, value)"""
    notes: str
    left_out: dict


def read(paths, target="y", features=None, labels=(), **options):
    paths = paths if isinstance(paths, list) else [paths]
    wanted = Columns(features and tuple(features), target, tuple(labels))
    with naming_flags():
        everything = list(read_files(paths, wanted, ReadOptions(**options)))
    batches = [batch for batch in everything if isinstance(batch, Batch)]
    assert len({batch.features for batch in batches}) == 1
    result = Read(batches[0].features, [], {name: [] for name in labels}, [], "", {})
    for batch in batches:
        columns = [*map(batch.column, range(len(batch.features))), *([] if target is None else [batch.y])]
        assert all(len(column) == batch.size for column in columns)
        for row in zip(*(column.tolist() for column in columns), strict=True):
            result.rows.append([None if math.isnan(value) else value for value in row])
        for name in labels:
            result.labels[name] += batch.labels[name].tolist()
        found = [(row, f, value) for f in batch.faults for row, value in zip(f.rows, f.values, strict=True)]
        for row, fault, value in sorted(found, key=lambda entry: entry[0]):
            result.faults.append((batch.locate(row).rpartition("/")[2], fault.reason, fault.column, value))
        result.left_out |= batch.left_out
    result.notes = "".join(f"{note}\n" for each in everything for note in each.notes)
    return result


def save(folder, content, name="t.csv"):
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def write(folder, format, **columns):
    path, frame = folder / f"t.{format}", pl.DataFrame(columns)
    folder.mkdir(parents=True, exist_ok=True)
    if format == "xlsx":
        book = openpyxl.Workbook()
        for row in [frame.columns, *frame.rows()]:
            book.active.append(row)
        book.save(path)
    elif format == "npy":
        np.save(path, frame.to_numpy(structured=True))
    else:
        getattr(frame, "write_" + {"jsonl": "ndjson", "arrow": "ipc"}.get(format, format))(path)
    return path


@contextlib.contextmanager
def chunked(size):
    """Read files `size` bytes at a time, so that small ones span many blocks."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(source, "FIRST_CHUNK", size)
        patch.setattr(source, "CHUNK", size)
        yield


@contextlib.contextmanager
def scanner(on):
    """Offer every block to the compiled scanner, or none."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lines, "_MIN_SCAN_BYTES", 0 if on else math.inf)
        yield
