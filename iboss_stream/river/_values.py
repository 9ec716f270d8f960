"""The values that river gives the model, as numbers. Text is an error, even if it spells a number."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from iboss_stream import InputError
from iboss_stream._batches.batch import INFINITE, MISSING, OUT_OF_BOUNDS
from iboss_stream._batches.cells import to_number
from iboss_stream._batches.column import Fault, NumberColumn
from iboss_stream._read.arrays import beside
from iboss_stream._read.frames import values_of
from iboss_stream._sketch.kernels.heaps import LARGEST

# The columns of the response and the weight. They are not "y" and "w", which are likely keys.
TARGET = "(target)"
WEIGHT = "(weight)"


def as_number(what: str, value: Any, hint: str = "") -> float:
    """The package's rule for a cell, except for text. `what` names the value in an error."""
    if isinstance(value, str | bytes):
        raise InputError(f"{what} is the text {value!r:.60}{hint}")
    number = to_number(value)
    if number is None:
        raise InputError(f"{what} is a {type(value).__name__}, not a number")
    return number


def as_feature(key: Hashable, value: Any) -> float:
    if type(value) is float:
        return value
    hint = "; put preprocessing.OneHotEncoder in front of the model to encode it"
    return as_number(f"feature {key!r}", value, hint)


def frame_columns(frame: Any, keys: Iterable[Any]) -> dict[Hashable, NumberColumn]:
    """Some features of a narwhals frame."""
    return {
        key: NumberColumn.of(values_of(frame.get_column(key)), str(key), partial(as_feature, key))
        for key in keys
    }


def series_column(values: Any, size: int, what: str, name: str) -> NumberColumn:
    """The responses or the weights that go with a frame of `size` rows."""
    column = beside(values, size, what, name)
    if column.faults:
        raise InputError(f"{what} holds {column.faults[0].values[0]!r:.60}, which is not a number")
    return column


def row_columns(numbers: Mapping[Any, float]) -> dict[Any, NumberColumn]:
    """One row, as columns of one value each."""
    return {key: NumberColumn.of([number], None) for key, number in numbers.items()}


def first_fault(cells: Iterable[tuple[str, float]]) -> Fault | None:
    """Why a row will be skipped, from the name and the value of each cell. None if it is usable."""
    for name, number in cells:
        if math.isnan(number):
            reason = MISSING
        elif math.isinf(number):
            reason = INFINITE
        elif abs(number) > LARGEST or (name == WEIGHT and number <= 0):
            reason = OUT_OF_BOUNDS
        else:
            continue
        return Fault(reason, name, np.zeros(1, np.int64), [number])
    return None
