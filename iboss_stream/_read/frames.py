"""Data frames of any library, through narwhals. Float columns are handed over without a copy."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from iboss_stream._batches.batch import Batch, Columns
from iboss_stream._batches.column import Labels, NumberColumn
from iboss_stream._errors import InputError, unknown_column
from iboss_stream._read.arrays import as_array

_FEW_CELLS = 1024


def is_frame(data: object) -> bool:
    return hasattr(data, "columns") and not isinstance(data, np.ndarray | Mapping)


class FrameReader:
    """A data frame or a dict of columns, with nested fields under dotted names."""

    def __init__(self, frame: Any) -> None:
        self._frame = frame
        self._columns = _columns(frame)
        self.names = list(self._columns)
        sizes = {len(column) for column in self._columns.values()}
        if len(sizes) > 1:
            raise InputError(f"the columns differ in length, from {min(sizes):,} to {max(sizes):,} rows")
        self.size = sizes.pop() if sizes else 0

    def batch(self, columns: Columns, rows: slice = slice(None)) -> Batch:
        whole = rows == slice(None)

        def find(name: str) -> Any:
            if not self.size:
                return np.empty(0)
            column = self._columns[name] if name in self._columns else self._index_level(name)
            return column if whole else column[rows]

        numbers = {name: _numbers(find(name), name) for name in columns.numbers}
        labels = {name: _labels(find(name)) for name in columns.labels}
        return Batch.of(columns, len(range(self.size)[rows]), numbers, labels)

    def _index_level(self, name: str) -> Any:
        """A named level of a pandas index counts as a column, but only where it is asked for."""
        index = getattr(self._frame, "index", None)
        if name not in getattr(index, "names", ()):
            raise unknown_column(name, self._columns, "the data")
        return _columns(self._frame.index.get_level_values(name).to_frame(index=False))[name]

    def unfit(self) -> dict[str, str]:
        """The columns whose type says that they are no features by default."""
        return {
            name: "categorical"
            for name, column in self._columns.items()
            if type(column.dtype).__name__ in ("Categorical", "Enum")
        }


def _columns(frame: Any) -> dict[str, Any]:
    if isinstance(frame, Mapping):
        arrays = {str(name): as_array(column, f"column {name!r}") for name, column in frame.items()}
        for name, column in arrays.items():
            if column.ndim != 1:
                raise InputError(f"column {name!r} has {column.ndim} dimensions, not 1")
        return arrays
    import narwhals as nw

    if type(frame).__name__ == "RecordBatch":
        import pyarrow

        frame = pyarrow.Table.from_batches([frame])
    try:
        table = nw.from_native(frame, eager_only=True)
    except nw.exceptions.DuplicateError as error:
        raise InputError(f"the frame has columns of the same name. {error}") from error
    except TypeError as error:
        raise InputError(f"cannot read a {type(frame).__name__} as one batch; try consume()") from error
    # Wrapping a pandas column takes longer than sweeping 10,000 of its rows, and plain numbers need none.
    plain = {
        name: series.to_numpy()
        for name, series in (frame.items() if table.implementation.is_pandas() else ())
        if isinstance(series.dtype, np.dtype) and series.dtype.kind in "fiu"
    }
    columns: dict[str, Any] = {}
    for name in table.columns:
        columns.update(
            [(str(name), plain[name])] if name in plain else _flattened(str(name), table.get_column(name))
        )
    return columns


def _flattened(name: str, series: Any) -> Iterator[tuple[str, Any]]:
    import narwhals as nw

    if isinstance(dtype := series.dtype, nw.Struct):
        for field in dtype.fields:
            yield from _flattened(f"{name}.{field.name}", series.struct.field(field.name))
    else:
        yield name, series


def _numbers(column: Any, name: str) -> NumberColumn:
    numbers = NumberColumn.of(values_of(column), name)
    # NumPy's datetimes have no zone, so those of a column that has one come in UTC.
    return numbers._replace(naive=None) if getattr(column.dtype, "time_zone", None) else numbers


def values_of(column: Any) -> np.ndarray:
    """Numbers and times as such, with nulls as NaN or NaT; anything else as objects."""
    if isinstance(column, np.ndarray):
        return column
    dtype = column.dtype
    if dtype.is_float() or dtype.is_integer() or dtype.is_boolean() or dtype.is_temporal():
        array = column.to_numpy()
        if array.dtype != object:
            return array
    return np.fromiter(column.to_list(), dtype=object, count=len(column))


def arrow_labels(array: Any) -> Labels:
    """Labels of an Arrow array, without a Python object for each row."""
    import pyarrow as pa

    if isinstance(array, pa.ChunkedArray):
        array = array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
    is_encoded = pa.types.is_dictionary(array.type)
    array = array if is_encoded else array.dictionary_encode()
    distinct = array.dictionary
    indices = array.indices
    if is_encoded and len(distinct) > max(len(indices) // 4, _FEW_CELLS):
        # The dictionary may be that of a whole table, and each of its cells would become a Python object.
        import pyarrow.compute as pc

        used = indices.unique().drop_null().sort()
        distinct = distinct.take(used)
        indices = pc.index_in(indices, used)
    whole = pa.types.is_integer(distinct.type) and not distinct.null_count
    cells = np.from_dlpack(distinct).tolist() if whole else distinct.to_pylist()
    if indices.null_count:
        indices = indices.cast(pa.int64()).fill_null(len(cells))
        cells.append(None)
    return Labels.encoded(np.from_dlpack(indices), cells, array.type.ordered)


def _labels(column: Any) -> Labels:
    plain = isinstance(column, np.ndarray)
    if plain and column.dtype.kind == "i" and (labels := _close_integers(column)) is not None:
        return labels
    if not plain and (labels := _few_of_many_categories(column.to_native())) is not None:
        return labels
    import pyarrow as pa

    if len(column) and type(column.dtype).__name__ not in ("Object", "ObjectDType"):
        with contextlib.suppress(pa.ArrowException, TypeError, ValueError):
            labels = arrow_labels(pa.array(column) if plain else column.to_arrow())
            return labels if plain else _with_own_cells(labels, column)
    return Labels.of(column if plain else column.to_list())


def _few_of_many_categories(series: Any) -> Labels | None:
    """For a slice of a pandas categorical, of which Arrow would convert every category."""
    categories = getattr(series.dtype, "categories", None) if hasattr(series, "iloc") else None
    if categories is None or len(categories) <= max(len(series), _FEW_CELLS):
        return None
    used, codes = np.unique(series.array.codes, return_inverse=True)
    cells = categories.take(used).tolist()
    if len(used) and used[0] < 0:
        cells[0] = None
    return Labels.encoded(codes, cells, series.dtype.ordered)


def _close_integers(column: np.ndarray) -> Labels | None:
    """Whole numbers that span no more than their count need no hashing, as a table can list them."""
    if not len(column) or int(column.max()) - (low := int(column.min())) > len(column):
        return None
    offsets = np.subtract(column, low, dtype=np.intp)
    present = np.bincount(offsets) > 0
    codes = offsets if present.all() else (np.cumsum(present) - 1).take(offsets)
    return Labels.encoded(codes, (np.flatnonzero(present) + low).tolist())


def _with_own_cells(labels: Labels, column: Any) -> Labels:
    """Arrow turns a period into a number and an interval into a dict, so ask the column for its cells."""
    import narwhals as nw

    if column.dtype == nw.Enum:  # polars 1 does not tell Arrow that these are in order
        labels = replace(labels, ordered=True)
    if column.dtype.is_integer() or set(map(type, labels.cells)) <= {str, type(None)}:
        return labels
    cells = list(labels.cells)
    rows = np.full(len(cells), -1)
    rows[labels.codes] = np.arange(len(labels))
    codes = np.flatnonzero(rows >= 0)
    for code, cell in zip(codes.tolist(), column[rows[codes]].to_list(), strict=True):
        cells[code] = cell
    return Labels.encoded(labels.codes, cells, labels.ordered)
