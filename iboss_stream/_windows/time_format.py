"""Event times in a spelling that the user has stated, as a format of `datetime.strptime`."""

from __future__ import annotations

import datetime as dt
import functools
import math
import re
from typing import Any

import numpy as np

from iboss_stream._data.cells import MISSING_WORDS, Seconds, to_label, to_number
from iboss_stream._data.column import NOT_NUMERIC, Fault, Labels, NumberColumn
from iboss_stream._data.times import seconds_of
from iboss_stream._errors import OptionError, option

_EXAMPLE = dt.datetime(2024, 3, 25, 14, 30, tzinfo=dt.UTC)
_SAME_IN_POLARS = re.compile(r"(?:[^%]|%[YmdHMSb])*")
_LEAST_FOR_POLARS = 500  # distinct cells; for fewer, it would not pay for its import
_DIRECTIVE = re.compile(r"%-?(.)")
_SHORTHANDS = {"F": "%Y-%m-%d", "T": "%H:%M:%S", "R": "%H:%M", "D": "%m/%d/%y", "e": "%d"}
# strptime ignores each of these, or fills in the other part, unless one of its partners is there.
_PARTNERS = {
    "d": ("mbB", "a day needs its month, %m or %b (%M is the minute)"),
    "M": ("HI", "%M is the minute, and needs an hour (the month is %m)"),
    "p": ("I", "with AM and PM the hour is %I"),
    "I": ("p", "%I is an hour from 1 to 12, and needs %p (from 0 to 23 it is %H)"),
    **dict.fromkeys("UW", ("aAwud", "a week needs its day, such as %a or %w")),
}
_ONLY_DIGITS = re.compile(r"(?:%[YymdjHMS])+")
_BEYOND_MICROSECONDS = re.compile(r"(?<=[.,]\d{6})\d+")


def check_format(pattern: object) -> str:
    if not isinstance(pattern, str) or not _is_format(_spelt_out(pattern)):
        raise OptionError(
            f"{option('time_format', pattern)} is no format of a date with its year; write one for Python's "
            "strptime, such as '%d/%m/%Y %H:%M'"
        )
    directives = set(_DIRECTIVE.findall(_spelt_out(pattern)))
    for directive, (partners, reason) in _PARTNERS.items():
        if directive in directives and directives.isdisjoint(partners):
            raise OptionError(f"{option('time_format', pattern)} would misread times: {reason}")
    return pattern


def _is_format(pattern: str) -> bool:
    try:
        dt.datetime.strptime(_EXAMPLE.strftime(pattern), pattern)
    except (ValueError, re.error):
        return False
    return bool(re.search("%[YyGcx]", pattern))


@functools.lru_cache
def _spelt_out(pattern: str) -> str:
    """Without what strftime writes but strptime refuses: shorthands such as %F, and the dash of %-d."""
    return _DIRECTIVE.sub(lambda found: _SHORTHANDS.get(found[1], f"%{found[1]}"), pattern)


@functools.lru_cache
def _digits_in(pattern: str) -> int | None:
    """How many digits the format writes, if it writes nothing else."""
    return len(_EXAMPLE.strftime(pattern)) if _ONLY_DIGITS.fullmatch(pattern) else None


def read_cell(cell: Any, pattern: str) -> float | None:
    """Seconds since 1970: NaN if it is empty, None if it does not match. A datetime needs no format."""
    if not isinstance(cell, str) and isinstance(seconds := to_number(cell), Seconds):
        return seconds
    text = to_label(cell)
    if text is None or text.lower() in MISSING_WORDS:
        return math.nan
    pattern = _spelt_out(pattern)
    if digits := _digits_in(pattern):
        # A number loses its leading zero. With any other digit missing, strptime would guess which.
        text = text if pattern.startswith("%Y") or len(text) != digits - 1 else f"0{text}"
        if len(text) != digits:
            return None
    elif ".%f" in pattern or ",%f" in pattern:
        text = _BEYOND_MICROSECONDS.sub("", text)
    try:
        moment = dt.datetime.strptime(text, pattern)
    except ValueError:
        return None
    if "%Z" in pattern and moment.tzinfo is None:
        # strptime drops the name. Which others it accepts depends on the machine's own zone.
        return seconds_of(moment.replace(tzinfo=dt.UTC)) if "UTC" in text or "GMT" in text else None
    return seconds_of(moment)


def read_column(labels: Labels, name: str, pattern: str) -> NumberColumn:
    """Each distinct cell is read once."""
    used, codes = np.unique(labels.codes, return_inverse=True)
    texts = [labels.names[code] for code in used.tolist()]
    seconds = _read_with_polars(texts, _spelt_out(pattern))
    rest = np.flatnonzero(np.isnan(seconds))
    # A reader empties the name of a cell that the user has called missing.
    cells = [None if texts[at] is None else labels.cells[used[at]] for at in rest.tolist()]
    others = NumberColumn.by_rule(cells, name, lambda cell: read_cell(cell, pattern))
    distinct = NumberColumn.of_seconds(seconds, naive=True).patched(rest, others)

    faults = []
    for fault in distinct.faults:
        rows = np.flatnonzero(np.isin(codes, fault.rows))
        faults.append(Fault(NOT_NUMERIC, name, rows, [texts[code] for code in codes[rows].tolist()]))
    return distinct.take(codes)._replace(faults=faults)


def _read_with_polars(texts: list[str | None], pattern: str) -> np.ndarray:
    """The seconds of each text that is just what the format would write, and NaN for the others.

    polars is many times quicker than strptime, but the two differ in what else they accept.
    """
    unread = np.full(len(texts), np.nan)
    if len(texts) < _LEAST_FOR_POLARS or not _SAME_IN_POLARS.fullmatch(pattern):
        return unread
    import polars as pl

    try:
        column = pl.Series(texts, dtype=pl.String)
        times = column.str.to_datetime(pattern, time_unit="us", strict=False, cache=False)
        is_exact = (times.dt.strftime(pattern) == column) & times.dt.year().is_between(1000, 9999)
    except (pl.exceptions.PolarsError, UnicodeError):  # it wants minutes with an hour, for one
        return unread
    return np.where(is_exact.fill_null(False).to_numpy(), times.to_physical().to_numpy() / 1e6, np.nan)
