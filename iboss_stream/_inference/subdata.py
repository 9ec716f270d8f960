"""Kept rows, with where each came from."""

from __future__ import annotations

import bisect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False, repr=False)
class Subdata:
    """The rows a selector holds, in stream order. The arrays are read-only copies."""

    features: list[str]
    target: str
    X: np.ndarray
    y: np.ndarray
    stream: np.ndarray
    """Each row's stream: its name, or None."""
    position: np.ndarray
    """Each row's position in its stream, from 0, counting skipped rows too."""
    item: np.ndarray
    """Each row's index within its record, where one record holds several rows."""
    heap: np.ndarray
    """The heap that holds each row, such as 'distance high'."""
    _stream_number: np.ndarray = field(kw_only=True)
    _files: Sequence[Sequence[tuple[int, str | None]]] = field(kw_only=True)

    def __post_init__(self) -> None:
        for array in (self.X, self.y, self.stream, self.position, self.item, self.heap):
            array.flags.writeable = False

    def __len__(self) -> int:
        return len(self.y)

    def __repr__(self) -> str:
        return f"<Subdata: {len(self):,} rows of {len(self.features):,} features>"

    def origin(self, row: int) -> str:
        """Where to find a row: the file and its data row, from 1, or else the stream and position."""
        number, position = int(self._stream_number[row]), int(self.position[row])
        files = self._files[number]
        at = bisect.bisect_right(files, position, key=lambda file: file[0])
        if at and files[at - 1][1] is not None:
            return f"{files[at - 1][1]}, row {position - files[at - 1][0] + 1}"
        name = self.stream[row] or (f"stream {number + 1}" if len(self._files) > 1 else None)
        item = f", item {self.item[row]}" if self.item[row] else ""
        return f"{f'{name}, ' if name else ''}position {position}{item}"

    def to_dict(self) -> dict[str, list[Any]]:
        """Columns as plain lists: the features, the target, then where each row came from."""
        return {name: column.tolist() for name, column in self._columns().items()}

    def to_frame(self, backend: str = "polars") -> Any:
        """The columns of `to_dict` as a "polars", "pandas" or "pyarrow" frame."""
        return frame_of(self._columns(), backend)

    def _columns(self, extra: Mapping[str, np.ndarray] | None = None) -> dict[str, np.ndarray]:
        columns = {**dict(zip(self.features, self.X.T, strict=True)), self.target: self.y}
        origin = np.array([self.origin(row) for row in range(len(self))], dtype=object)
        about = {"stream": self.stream, "position": self.position, "item": self.item, "heap": self.heap}
        for name, column in {**about, "origin": origin, **(extra or {})}.items():
            while name in columns:  # the user's columns keep their names
                name += "_"
            columns[name] = column
        return columns


def frame_of(columns: Mapping[str, np.ndarray], backend: Any) -> Any:
    import narwhals as nw

    plain = {
        name: column.tolist() if column.dtype == object else column.copy() for name, column in columns.items()
    }
    return nw.from_dict(plain, backend=backend).to_native()
