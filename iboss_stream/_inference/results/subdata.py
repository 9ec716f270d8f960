"""Kept rows, with where each came from."""

from __future__ import annotations

import bisect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from iboss_stream._inference.fits.data import FitData, KeptRows, computed_once
from iboss_stream._inference.results.summary import frame_html
from iboss_stream._inference.results.tables import to_native
from iboss_stream._options import unused_name
from iboss_stream._pickling import Versioned


@dataclass(frozen=True, eq=False, repr=False)
class Subdata(Versioned):
    """The rows that a selector holds, in stream order, as `Selector.subdata` and `Selector.sample` give them.

    The arrays are read-only copies, with one entry for each row. `len` gives the number of rows.

    Attributes
    ----------
    features : list of str
        The names of the columns of `X`.
    target : str
        The name of the response.
    X : ndarray of shape (rows, p)
        The features as they are fitted, so after any formula.
    y : ndarray
        The responses.
    weights : ndarray or None
        The rows' weights, or None if the selector has had none.
    stream : ndarray
        Each row's stream: its name, or None.
    position : ndarray
        Each row's position in its stream, from 0, counting skipped rows too.
    item : ndarray
        Each row's index within its record, where one record holds several rows.
    heap : ndarray
        The heap that holds each row, such as "distance high", or "sample".

    Examples
    --------
    >>> import iboss_stream as ib
    >>> sel = ib.Selector(k=2, features=["x"])
    >>> sel.update([[5], [1], [9], [4]], [10, 2, 18, 8])
    >>> rows = sel.subdata()
    >>> rows.y.tolist(), rows.heap.tolist(), rows.origin(1)
    ([2.0, 18.0], ['x low', 'x high'], 'position 2')
    """

    __module__ = "iboss_stream"

    features: list[str]
    target: str
    X: np.ndarray
    y: np.ndarray
    stream: np.ndarray
    position: np.ndarray
    item: np.ndarray
    heap: np.ndarray
    weights: np.ndarray | None = None
    _stream_number: np.ndarray = field(kw_only=True)
    _files: Sequence[Sequence[tuple[int, str | None]]] = field(kw_only=True)

    def __post_init__(self) -> None:
        for array in (self.X, self.y, self.stream, self.position, self.item, self.heap, self.weights):
            if array is not None:
                array.flags.writeable = False

    def __len__(self) -> int:
        return len(self.y)

    def __repr__(self) -> str:
        return f"<Subdata: {len(self):,} rows of {len(self.features):,} features>"

    def _repr_html_(self) -> str:
        heading = [repr(self), "Up to ten are shown. to_frame() has all."]
        return frame_html(heading, to_native(columns_of(self, count=10), "polars"))

    def origin(self, row: int) -> str:
        """Say where a row came from.

        Parameters
        ----------
        row : int
            An index into this table.

        Returns
        -------
        str
            The file and its data row, counted from 1 without the header, such as "flights.csv, row 89674".
            For a row from no file, its stream and position.
        """
        number = int(self._stream_number[row])
        position = int(self.position[row])
        files = self._files[number]
        begun = bisect.bisect_right(files, position, key=lambda file: file[0])
        if begun:
            start, path = files[begun - 1]
            if path is not None:
                return f"{path}, row {position - start + 1}"
        parts = []
        if self.stream[row]:
            parts.append(self.stream[row])
        elif len(self._files) > 1:
            parts.append(f"stream {number + 1}")
        parts.append(f"position {position}")
        if self.item[row]:
            parts.append(f"item {self.item[row]}")
        return ", ".join(parts)

    def to_dict(self) -> dict[str, list[Any]]:
        """Give the table as plain lists.

        Returns
        -------
        dict of str to list
            The features, the target, "weight" if there are weights, then "stream", "position", "item",
            "heap" and "origin". Where the data has a column of such a name, ours gains an underscore.
        """
        return {name: np.asarray(column, object).tolist() for name, column in columns_of(self).items()}

    def to_frame(self, backend: str = "polars") -> Any:
        """Give the table as a data frame.

        Parameters
        ----------
        backend : {"polars", "pandas", "pyarrow"}
            The library whose frame to make. It must be installed.

        Returns
        -------
        DataFrame or Table
            The columns of `to_dict`.
        """
        return to_native(columns_of(self), backend)


@computed_once
def subdata_of(data: FitData) -> Subdata:
    heaps = [f"{name} {end}" for name in data.provenance.heap_columns for end in ("low", "high")]
    return _table(data, data.selected, heaps)


@computed_once
def sample_of(data: FitData) -> Subdata:
    return _table(data, data.sampled, ["sample"])


def _table(data: FitData, rows: KeptRows, heaps: list[str]) -> Subdata:
    X, y, weights = rows.as_given
    stream, position, item = rows.ids.T
    streams = data.provenance.streams
    return Subdata(
        features=data.features,
        target=data.target,
        X=X.copy(order="C"),
        y=y.copy(),
        stream=np.array([name for name, _ in streams], dtype=object)[stream],
        position=position,
        item=item,
        heap=np.array(heaps, dtype=object)[rows.heap],
        weights=None if weights is None else weights.copy(),
        _stream_number=stream,
        _files=[files for _, files in streams],
    )


def columns_of(
    rows: Subdata, extra: Mapping[str, np.ndarray] | None = None, count: int | None = None
) -> dict[str, Any]:
    """Of all rows, or of the first `count`."""
    columns = {**dict(zip(rows.features, rows.X.T, strict=True)), rows.target: rows.y}
    origin = np.array([rows.origin(row) for row in range(len(rows))[:count]], dtype=object)
    weight = {} if rows.weights is None else {"weight": rows.weights}
    about = {"stream": rows.stream, "position": rows.position, "item": rows.item, "heap": rows.heap}
    for name, column in {**weight, **about, "origin": origin, **(extra or {})}.items():
        columns[unused_name(name, columns)] = column  # the user's columns keep their names
    return {
        name: column[:count].tolist() if column.dtype == object else column[:count].copy()
        for name, column in columns.items()
    }
