"""NumPy arrays and nested lists, whose columns are taken by position."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from iboss_stream._batches.batch import Batch, Columns
from iboss_stream._batches.column import NumberColumn
from iboss_stream._batches.records import only_floats
from iboss_stream._errors import InputError, listing


def as_array(values: Any, what: str) -> np.ndarray:
    if np.ma.isMaskedArray(values):
        if values.dtype.kind in "mM":  # as objects, times in nanoseconds would be integers
            return np.ma.filled(values, values.dtype.type("NaT"))
        # A float would round a long id.
        is_exact = values.dtype.kind in "fb" or (values.dtype.kind in "iu" and _fit_floats(values.data))
        dtype = values.dtype if values.dtype.kind == "f" else np.float64 if is_exact else object
        return np.ma.filled(values.astype(dtype), np.nan)
    if hasattr(values, "toarray"):
        raise InputError(f"{what} is sparse; pass it in dense batches, with .toarray()")
    try:
        if isinstance(values, list | tuple):
            return _from_list(values)
        return np.asarray(values) if isinstance(values, np.ndarray) else _from_series(values)
    except ValueError as error:
        raise InputError(f"the rows of {what} differ in length") from error


def _from_series(values: Any) -> np.ndarray:
    """Left to itself, NumPy would round long ids that have gaps, and drop the zone of times."""
    array = np.asarray(values)
    kind = str(getattr(values, "dtype", getattr(values, "type", ""))).lower()
    is_rounded = "int" in kind and array.dtype.kind == "f" and not _fit_floats(array)
    if is_rounded or "time_zone='" in kind or "tz=" in kind:  # as polars and Arrow print a zone
        return np.fromiter(values.to_pylist() if hasattr(values, "to_pylist") else values, object)
    return array


def _from_list(values: Sequence[Any]) -> np.ndarray:
    """Left to itself, NumPy would pad each cell to the longest text, and make durations of numbers."""
    shape: tuple[int, ...] = (len(values),)
    if values and set(map(type, values)) <= {list, tuple}:
        (width,) = set(map(len, values))  # a ValueError if they differ
        shape += (width,)
        values = list(chain.from_iterable(values))
    if (floats := only_floats(values)) is not None:
        return floats.reshape(shape)
    kinds = set(map(type, values))
    if not any(issubclass(kind, str | bytes | memoryview | np.timedelta64) for kind in kinds):
        array = np.asarray(values)
        if int not in kinds or array.dtype.kind != "f" or _fit_floats(array):
            return array.reshape(*shape, *array.shape[1:])
    return np.fromiter(values, object, len(values)).reshape(shape)


def _fit_floats(numbers: np.ndarray) -> bool:
    return not ((numbers >= 2**53) | (numbers <= -(2**53))).any()


def beside(values: Any, size: int, what: str, name: str | None) -> NumberColumn:
    """A column that is passed on its own, such as y, for `size` rows."""
    column = as_array(values, what)
    if column.shape not in ((size,), (size, 1)) and (column.shape, size) != ((), 1):
        raise InputError(f"X has {size:,} rows, so {what} needs shape ({size},), not {column.shape}")
    return NumberColumn.of(column.reshape(size), name)


def from_array(X: Any, columns: Columns, one_row: bool) -> Batch:
    """The covariates. A 1-D array is one row if `one_row`, else one column."""
    array = as_array(X, "X")
    if array.ndim == 1:
        array = array.reshape(1, -1) if one_row and len(array) else array.reshape(len(array), 1)
    if array.ndim != 2:
        raise InputError(
            f"X must be a 2-D array, a data frame, a dict or a list of dicts, not {type(X).__name__}"
            + (f" with {array.ndim} dimensions" if array.ndim else "; consume() takes paths and iterators")
        )
    size, p = array.shape
    features = tuple(f"x{j}" for j in range(p)) if columns.features is None else columns.features
    if not size:
        return Batch(0, features, np.empty((0, len(features))), None)
    tested = [name for name in (*columns.extra, *columns.filter.numbers) if name not in features]
    if named := [
        name for name in (*columns.labels, columns.weight, columns.time, *tested) if name is not None
    ]:
        raise InputError(f"an array has no named column such as {named[0]!r}: pass a frame or dicts")
    if p != len(features):
        raise InputError(f"X has {p} columns, but there are {len(features)} features: {listing(features)}")
    if array.dtype.kind in "fiub":
        return Batch(size, features, array, None)
    numbers = {name: NumberColumn.of(array[:, j], name) for j, name in enumerate(features)}
    return Batch.of(replace(columns, features=features), size, numbers, {})
