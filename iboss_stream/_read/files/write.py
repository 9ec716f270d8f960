"""CSV that reads back to the same floats and is safe to open in a spreadsheet."""

from __future__ import annotations

import contextlib
import functools
import json
import os
import re
from collections.abc import Iterable, Mapping
from typing import IO, Any

import numpy as np

from iboss_stream._atomic import replacing
from iboss_stream._errors import IBOSSError

# The start of a cell, or a place where a spreadsheet set to another delimiter would start one.
_BEFORE_FORMULA = r'(?:^|(?<=[%s\t\r\n]))(?=[ "]*+[-=+@\uff1d\uff0b\uff0d\uff20])|^(?=[\t\r])'
_BEFORE_FORMULA_BY_DELIMITER = {
    ",": re.compile(_BEFORE_FORMULA % ";"),
    ";": re.compile(_BEFORE_FORMULA % ","),
}
_SIGNED = re.compile(r" *[-+][\d.,]*\d([eE][-+]?\d+)?")  # a spreadsheet reads it as the number that it is


def write_csv(
    chunks: Iterable[Mapping[str, Any]], out: str | os.PathLike[str] | IO[bytes], delimiter: str = ","
) -> None:
    """Write chunks of named columns under one header. A path is replaced only once all is written.

    Between semicolons, floats have decimal commas.
    """
    try:
        with replacing(out) if isinstance(out, str | os.PathLike) else contextlib.nullcontext(out) as file:
            for number, chunk in enumerate(chunks):
                if number == 0:
                    names = list(chunk)
                    file.write(_as_csv([[name] for name in names], delimiter))
                file.write(_as_csv([chunk[name] for name in names], delimiter))
                file.flush()
    except BrokenPipeError:
        raise
    except OSError as error:
        name = out if isinstance(out, str | os.PathLike) else "the output"
        raise IBOSSError(f"cannot write {name}: {error.strerror or error}") from error


def _as_csv(columns: list[Any], delimiter: str) -> bytes:
    import polars as pl

    inert_text = functools.cache(_inert)  # most columns of text repeat a few cells
    table = {}
    for at, column in enumerate(columns):
        values = np.fromiter(column, object, len(column)) if isinstance(column, list) else np.asarray(column)
        if values.dtype.kind == "f":
            table[str(at)] = pl.Series(values.astype(np.float64, copy=False), nan_to_null=True)
        elif values.dtype.kind in "iub":
            table[str(at)] = pl.Series(values)
        else:
            cells = [
                (inert_text if type(cell) is str else _inert)(cell, delimiter) for cell in values.tolist()
            ]
            table[str(at)] = pl.Series(cells, dtype=pl.String)
    # Alone on its line, an empty cell would be a blank line, which readers drop.
    empty = "NaN" if len(table) == 1 else ""
    text = pl.DataFrame(table).write_csv(
        include_header=False, null_value=empty, separator=delimiter, decimal_comma=delimiter == ";"
    )
    return text.encode()


def text_of(cell: object) -> str:
    """A nested cell is written as JSON, and half a surrogate pair is spelt out."""
    is_nested = isinstance(cell, list | dict)
    text = json.dumps(cell, ensure_ascii=False, default=str) if is_nested else str(cell)
    return text.encode(errors="backslashreplace").decode()


def _inert(cell: object, delimiter: str) -> str | None:
    """Text that a spreadsheet would run gets a leading apostrophe, as it would when typed."""
    if cell is None or cell != cell or cell == "":
        return None
    text = text_of(cell)
    may_run = isinstance(cell, str) and not _SIGNED.fullmatch(text)
    return _BEFORE_FORMULA_BY_DELIMITER[delimiter].sub("'", text) if may_run else text
