"""What a user may settle about a file, and the limits past which one is refused."""

from __future__ import annotations

import codecs
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, get_args

from iboss_stream._errors import OptionError, listing
from iboss_stream._options import Format

FORMATS = get_args(Format)
SPACES = " "
"""The delimiter that stands for any run of spaces and tabs."""

MAX_LINE_BYTES = 16 << 20
MAX_LINES_ABOVE = 1000
MAX_COLUMNS = 50_000
MAX_CELLS_PER_BYTE = 8
FREE_CELLS = 1 << 20

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": SPACES, "comma": ",", "semicolon": ";", "pipe": "|"}


@dataclass(frozen=True)
class ReadOptions:
    """How to read files. Whatever is left at its default is detected, file by file."""

    format: str | None = None
    """One of FORMATS. 'csv' is any delimited text, and 'json' includes JSON Lines."""
    delimiter: str | None = None
    """One character, or 'tab', or 'space' for runs of spaces."""
    decimal: str | None = None
    """'.' or ','. The other one may then separate thousands."""
    encoding: str | None = None
    header: bool | None = None
    """Whether the first line of the table holds the names."""
    columns: Sequence[str] | None = None
    """Names for all columns of a table, in place of its own."""
    skip_lines: int = 0
    """Lines to pass over at the top of each text file or sheet."""
    missing: Sequence[str] = ()
    """Further spellings of an empty cell. One that is a number or a date matches by value."""
    sheet: str | None = None
    """The sheet of a workbook, or the dotted name of a table inside a JSON object."""
    totals: bool | None = None
    """True skips a row that may be a total, which otherwise stops the reading. False uses every row."""

    def __post_init__(self) -> None:
        delimiter = _DELIMITER_NAMES.get(self.delimiter or "", self.delimiter)
        missing = [self.missing] if isinstance(self.missing, str | int | float) else self.missing
        object.__setattr__(self, "delimiter", delimiter)
        object.__setattr__(self, "missing", tuple(map(str, missing)))
        if self.format not in (None, *FORMATS):
            raise OptionError(f"format must be one of {listing(FORMATS)}, not {self.format!r}")
        if delimiter is not None and not _can_delimit(delimiter):
            raise OptionError(f"delimiter must be one ASCII character, 'tab' or 'space', not {delimiter!r}")
        if self.decimal not in (None, ".", ","):
            raise OptionError(f"decimal must be '.' or ',', not {self.decimal!r}")
        for name in ("header", "totals"):
            if getattr(self, name) not in (None, True, False):
                raise OptionError(f"{name} must be True, False or None, not {getattr(self, name)!r}")
        if isinstance(self.columns, str):
            raise OptionError(f"columns must be a list of names, not the string {self.columns!r}")
        if not isinstance(self.skip_lines, int) or self.skip_lines < 0:
            raise OptionError(f"skip_lines must be a whole number from 0 up, not {self.skip_lines!r}")
        if self.encoding is not None:
            try:
                "".encode(codecs.lookup(self.encoding).name)
            except LookupError:
                raise OptionError(f"unknown encoding {self.encoding!r}; try one like cp1252") from None

    def given(self) -> dict[str, Any]:
        """Those that are not left to be detected, as plain data."""
        stated = {
            each.name: value for each in fields(self) if (value := getattr(self, each.name)) != each.default
        }
        return stated | {name: list(stated[name]) for name in ("columns", "missing") if name in stated}


def _can_delimit(text: object) -> bool:
    return isinstance(text, str) and len(text) == 1 and text.isascii() and text not in '"\r\n'
