"""The flags that settle what cannot be detected about a file."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any

from iboss_stream._cli.flags import flag, given
from iboss_stream._options import Format

_reading = partial(flag, "Reading files")


@dataclass(frozen=True)
class ReadFlags:
    format: Annotated[
        Format | None,
        _reading("csv, json, parquet, arrow, xlsx or npy. Detected, like the rest.", "NAME"),
    ] = None
    delimiter: Annotated[str | None, _reading("One character, 'tab' or 'space'.", "CHAR")] = None
    decimal: Annotated[str | None, _reading("The decimal mark: '.' or ','.", "CHAR")] = None
    encoding: Annotated[str | None, _reading("Such as cp1251 or shift_jis.", "NAME")] = None
    header: Annotated[
        bool | None, _reading("Whether the first line holds the names.", "", "--header/--no-header")
    ] = None
    columns: Annotated[str | None, _reading("Names for all columns, in order.", "A,B,Y")] = None
    skip_lines: Annotated[int | None, _reading("Lines to pass over at the top.", "N")] = None
    missing: Annotated[
        list[str] | None, _reading("Also means an empty cell, such as -9999. Repeatable.", "TEXT")
    ] = None
    sheet: Annotated[str | None, _reading("The sheet of an xlsx workbook.", "NAME")] = None
    totals: Annotated[
        bool | None,
        _reading("Skip a row that may be a total, or skip none.", "", "--totals/--no-totals"),
    ] = None

    def read_options(self) -> dict[str, Any]:
        """The `ReadOptions` arguments for the flags that were given."""
        return given(
            {
                **vars(self),
                "columns": None
                if self.columns is None
                else [name.strip() for name in self.columns.split(",")],
                "missing": self.missing or None,
            }
        )
