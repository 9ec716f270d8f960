"""Times in a format that the user states."""

from __future__ import annotations

import contextlib
import datetime as dt
import math
import re
from typing import Any

import numpy as np

from iboss_stream._batches.cells import MISSING_WORDS, Seconds, to_number
from iboss_stream._batches.times import seconds_of
from iboss_stream._errors import OptionError, option

_EXAMPLE = dt.datetime(2024, 3, 25, 14, 30, tzinfo=dt.UTC)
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
_BEYOND_MICROSECONDS = re.compile(r"(?<=[.,]\d{6})\d+")


class TimeFormat:
    """A format of `datetime.strptime`, as the option `time_format` gives it."""

    def __init__(self, given: str) -> None:
        # Without what strftime writes but strptime refuses: shorthands such as %F, and the dash of %-d.
        self._pattern = _DIRECTIVE.sub(lambda found: _SHORTHANDS.get(found[1], f"%{found[1]}"), given)
        directives = set()
        with contextlib.suppress(ValueError, re.error):
            self._example = _EXAMPLE.strftime(self._pattern)
            dt.datetime.strptime(self._example, self._pattern)
            directives = set(_DIRECTIVE.findall(self._pattern))
        if directives.isdisjoint("YyGcx"):
            raise OptionError(
                f"{option('time_format', given)} is no format of a date with its year; write one for "
                "Python's strptime, such as '%d/%m/%Y %H:%M'"
            )
        for directive, (partners, reason) in _PARTNERS.items():
            if directive in directives and directives.isdisjoint(partners):
                raise OptionError(f"{option('time_format', given)} would misread times: {reason}")

    def read(self, cell: Any) -> float | None:
        """Seconds since 1970: NaN if the cell is empty, None if it does not match. A datetime always does."""
        number = None if isinstance(cell, str) else to_number(cell)
        if isinstance(number, Seconds):
            return number
        text = str(cell).strip()
        if text.lower() in MISSING_WORDS:
            return math.nan
        pattern = self._pattern
        is_digits = self._example.isdigit() and "%f" not in pattern
        if is_digits or isinstance(cell, float | np.floating):
            text = text.removesuffix(".0")
            # A number loses its leading zero. With any other digit missing, strptime would guess which.
            text = text if pattern.startswith("%Y") or len(text) != len(self._example) - 1 else f"0{text}"
            if len(text) != len(self._example):
                return None
        elif "%f" in pattern:
            text = _BEYOND_MICROSECONDS.sub("", text)
        try:
            moment = dt.datetime.strptime(text, pattern)
        except ValueError:
            return None
        if "%Z" in pattern and moment.tzinfo is None:
            # strptime drops the name. Which others it accepts depends on the machine's own zone.
            return seconds_of(moment.replace(tzinfo=dt.UTC)) if "UTC" in text or "GMT" in text else None
        return seconds_of(moment)
