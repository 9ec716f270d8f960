"""One task for each partition of a Dask frame or array."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from iboss_stream._batches.choice import HEAD_ROWS
from iboss_stream._errors import InputError, OptionError
from iboss_stream._intake.shards import columns_of, state_of_table, with_chosen_columns

Compute = Callable[[Any], Any]
_PAIR = "rows are paired by position, so read both into one frame, or give them the same partitions"


class Frame:
    """With y, rows are paired by position, as they are in memory."""

    def __init__(self, frame: Any, y: Any) -> None:
        self._frame = frame.to_frame() if frame.ndim == 1 else frame
        self._y = () if y is None else (_beside(y, self._frame),)

    def settle(self, blank: bytes, compute: Compute) -> bytes:
        """The empty model with the columns that one pass would choose."""
        import pandas as pd

        if columns_of(blank).features is None:
            return with_chosen_columns(blank, *self._head(self._frame, compute))
        frame = self._needed(blank)
        if columns_of(blank).time or not all(
            dtype.kind in "fiub" for dtype in [*frame.dtypes, *(y.dtype for y in self._y)]
        ):
            return with_chosen_columns(blank, *self._head(frame, compute))
        y = pd.Series([1.0], name=self._y[0].name) if self._y else None
        return with_chosen_columns(blank, pd.DataFrame(1.0, [0], frame.columns), y)  # the types say all

    def states(self, blank: bytes, threads: int | None) -> list[Any]:
        def state(rows: Any, y: Any, number: int) -> bytes:
            return state_of_table(blank, rows, y, f"partition {number}", None, threads)

        return self._each(self._needed(blank), state)

    def _needed(self, blank: bytes) -> Any:
        names = columns_of(blank).names  # a dotted name reaches into a column of structs
        used = [c for c in self._frame.columns if any(f"{name}.".startswith(f"{c}.") for name in names)]
        target = columns_of(blank).target if self._y else None
        whole = all(name == target or any(f"{name}.".startswith(f"{c}.") for c in used) for name in names)
        return self._frame[used] if whole else self._frame  # the error for a wrong name lists the others

    def _head(self, frame: Any, compute: Compute) -> tuple[Any, Any]:
        """The first rows. Where a column is empty in them, its first value anywhere is put in."""
        import pandas as pd

        def first(rows: Any, y: Any, number: int) -> tuple[Any, Any]:
            return rows.iloc[:HEAD_ROWS], None if y is None else y.iloc[:HEAD_ROWS]

        heads: list[tuple[Any, Any]] = []
        for task in self._each(frame, first):
            heads.append(compute(task))
            if sum(len(rows) for rows, _ in heads) >= HEAD_ROWS:
                break
        rows = pd.concat([rows for rows, _ in heads], ignore_index=True).iloc[:HEAD_ROWS]
        y = pd.concat([y for _, y in heads], ignore_index=True).iloc[:HEAD_ROWS] if self._y else None
        if len(rows) == HEAD_ROWS and (empty := list(rows.columns[rows.isna().all()])):
            firsts = frame[empty].map_partitions(
                lambda part: part.bfill().iloc[:1], meta=rows[empty].iloc[:0]
            )
            rows.loc[0, empty] = compute(firsts).bfill().iloc[0]
        return rows, y

    def _each(self, frame: Any, function: Callable[[Any, Any, int], Any]) -> list[Any]:
        from dask import config

        def call(rows: Any, y: Any = None, partition_info: Any = None) -> Any:
            if y is not None and len(y) != len(rows):
                raise InputError(
                    f"partition {partition_info['number']} has {len(rows):,} rows of X "
                    f"and {len(y):,} of y; {_PAIR}"
                )
            return function(rows, y, partition_info["number"])

        results = frame.map_partitions(call, *self._y, meta=(None, object), enforce_metadata=False)
        with config.set(
            {"optimization.tune.active": False}
        ):  # it would join partitions, and so renumber them
            return list(results.to_delayed())


def _beside(y: Any, frame: Any) -> Any:
    """The response as a series with the frame's partitions."""
    from dask import is_dask_collection

    if not is_dask_collection(y):
        raise InputError(f"y must be a Dask series or array to go with a frame, not a {type(y).__name__}")
    if y.ndim == 2 and y.shape[1] == 1:
        y = y[y.columns[0]] if hasattr(y, "columns") else y[:, 0]
    if y.ndim != 1:
        raise InputError(f"y must be one column, not {y.shape[1]}")
    if not hasattr(y, "index"):
        y = y.to_dask_dataframe(index=frame.index if y.npartitions == frame.npartitions else None).rename(
            None
        )
    elif y.known_divisions and (y.divisions[0], y.divisions[-1]) == (frame.divisions[0], frame.divisions[-1]):
        y = y if y.divisions == frame.divisions else y.repartition(divisions=frame.divisions)
    if y.npartitions != frame.npartitions:
        raise InputError(f"X has {frame.npartitions} partitions and y has {y.npartitions}; {_PAIR}")
    return y


class Array:
    """Without y, `column` is the index of the response."""

    def __init__(self, X: Any, y: Any, column: Any) -> None:
        import dask.array as da

        X = X[:, None] if X.ndim == 1 else X
        if X.ndim != 2 or math.isnan(X.shape[1]):
            raise InputError(f"the array needs rows and a known number of columns, not the shape {X.shape}")
        if y is None and not (isinstance(column, int | np.integer) and -X.shape[1] <= column < X.shape[1]):
            raise OptionError(
                f"pass y, or as target the index of one of the array's {X.shape[1]} columns, not {column!r}"
            )
        self._X, self._column = X.rechunk({1: -1}), column
        self._y = (
            None
            if y is None
            else _aligned(y.to_dask_array() if hasattr(y, "to_dask_array") else da.asarray(y), X)
        )

    def settle(self, blank: bytes, compute: Compute) -> bytes:
        features = self._X.shape[1] - (self._y is None)
        return with_chosen_columns(blank, np.ones((1, features), self._X.dtype), [0])

    def states(self, blank: bytes, threads: int | None) -> list[Any]:
        import dask.array as da
        from dask.layers import ArrayBlockIdDep

        X, y, column = self._X, self._y, self._column
        starts = None if math.isnan(X.shape[0]) else np.cumsum([0, *X.chunks[0]])

        def state(rows: np.ndarray, response: Any, block: tuple[int, int]) -> bytes:
            if column is not None:
                rows, response = rows[:, np.delete(np.arange(rows.shape[1]), column)], rows[:, column]
            start = None if starts is None else int(starts[block[0]])
            return state_of_table(blank, rows, response, f"partition {block[0]}", start, threads)

        inputs = (X, "ij", y, None if y is None else "i", ArrayBlockIdDep(X.chunks), "ij")
        states = da.blockwise(state, "ij", *inputs, align_arrays=False, meta=np.empty((0, 0), object))
        return list(states.to_delayed().ravel())


def _aligned(y: Any, X: Any) -> Any:
    y = y[:, 0] if y.shape[1:] == (1,) else y
    known = y.ndim == 1 and not math.isnan(X.shape[0] + y.shape[0])
    if y.ndim != 1 or (known and len(y) != len(X)):
        raise InputError(
            f"X has the shape {X.shape}, so y needs one value for each row, not the shape {y.shape}"
        )
    if not known and y.numblocks[0] != X.numblocks[0]:
        raise InputError(
            "X and y are chunked differently, in unknown sizes; call compute_chunk_sizes() on both"
        )
    return y.rechunk((X.chunks[0],)) if known else y
