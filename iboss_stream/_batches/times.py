"""Times as text: the spellings that have only one meaning, and any other by a format that the user states."""

from __future__ import annotations

import contextlib
import datetime as dt
import math
import re
import zoneinfo
from typing import Any

import numpy as np

from iboss_stream._batches.cells import MISSING_WORDS, NaiveSeconds, Seconds, to_label, to_number
from iboss_stream._errors import OptionError, option

STARTS_WITH_DATE = re.compile(r"\d{4}([-/.])\d\d?\1\d|\d{8}T\d\d")
"""No spelling of a number starts so."""
# `fromisoformat` passes over text that it does not understand, so it is given nothing but this.
_PLAIN_ISO = re.compile(
    r"\d{4}-\d\d-\d\d(?:[T ](?!24)\d\d:\d\d(?::[0-5]\d(?:\.\d+)?)?(?:Z|[-+]\d\d:[0-5]\d)?)?"
)
_YEAR_FIRST = re.compile(
    r"""
    (?=.{,100}$)  # bounds the time that a match can take
    (?P<year>\d{4}) (?P<mark>[-/.]?) (?P<month>\d\d?) (?P=mark) (?P<day>\d\d?)
    (?: (?:[T_]|,?\s+) (?P<hour>\d\d|\d(?!\d))
        (?: (?P<colon>:?) (?P<minute>\d\d)
            (?: (?P=colon) (?P<second>[0-5]\d|(?<=59)60|(?<=59:)60) (?P<fraction>[.,]\d+)? )?
        )?
        (?: \s* (?P<half>[AP]) \.?M\.? )?
    )?
    \s* (?P<utc>Z|UTC|GMT)?
    (?(hour)
        (?: (?P<sign>[-+]) (?P<hours>\d\d?) (?: :? (?P<minutes>[0-5]\d) (?::(?P<seconds>[0-5]\d))? )?
            (?:\s[A-Z]{3,5})?
        )?
    )
    (?: \s* (?: \[(?P<bracketed>[\w/+-]+)\] | (?<=\s)(?P<bare>[A-Z]\w+/[\w/+-]+) ) )?  # as Java names a zone
    """,
    re.VERBOSE | re.IGNORECASE | re.ASCII,
)
# As in HTTP and mail: Fri, 01 Mar 2024 10:30:00 GMT.
_RFC_5322 = re.compile(r"[A-Z][a-z]{2}, \d\d? [A-Z][a-z]{2} \d{4} \d\d:\d\d(:\d\d)? (GMT|UTC|[-+]\d{4})")
_EPOCH = dt.datetime(1970, 1, 1)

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


def parse_time(text: str) -> Seconds | None:
    """Seconds since 1970. 01/02/2024 has two meanings, and a zone such as IST three, so those are None."""
    try:
        if _PLAIN_ISO.fullmatch(text):
            return _seconds(dt.datetime.fromisoformat(text))
        if STARTS_WITH_DATE.match(text) and (parts := _YEAR_FIRST.fullmatch(text)):
            return _seconds(_year_first(parts))
        if _RFC_5322.fullmatch(text):
            from email.utils import parsedate_to_datetime

            return _seconds(parsedate_to_datetime(text.replace("-0000", "GMT")))
    except (ValueError, OverflowError, KeyError, OSError):  # the last two for the name of a zone
        pass
    return None


def _year_first(parts: re.Match[str]) -> dt.datetime:
    year, month, day, hour, minute, second = (
        int(parts[name] or 0) for name in ("year", "month", "day", "hour", "minute", "second")
    )
    microsecond = int((parts["fraction"] or ".")[1:7].ljust(6, "0"))
    if parts["half"]:
        if not 1 <= hour <= 12:
            raise ValueError(parts[0])
        hour = hour % 12 + (12 if parts["half"] in "Pp" else 0)
    # ISO 8601 has two times that Python lacks: a day's end, and a leap second, which stays in its minute.
    if (hour, minute, second, microsecond) == (24, 0, 0, 0):
        return dt.datetime(year, month, day, tzinfo=_zone(parts)) + dt.timedelta(days=1)
    return dt.datetime(year, month, day, hour, minute, min(second, 59), microsecond, _zone(parts))


def _zone(parts: re.Match[str]) -> dt.tzinfo | None:
    """An offset beside a zone's name says which of two equal local times is meant."""
    if parts["sign"]:
        hours, minutes, seconds = (int(parts[name] or 0) for name in ("hours", "minutes", "seconds"))
        offset = dt.timedelta(hours=hours, minutes=minutes, seconds=seconds)
        return dt.timezone(-offset if parts["sign"] == "-" else offset)
    if parts["utc"]:
        return dt.UTC
    name = parts["bracketed"] or parts["bare"]
    return zoneinfo.ZoneInfo(name) if name else None


class TimeFormat:
    """A format of `datetime.strptime`, as the option `time_format` gives it."""

    def __init__(self, given: str) -> None:
        self.given = given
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
        if not isinstance(cell, str) and isinstance(seconds := to_number(cell), Seconds):
            return seconds
        text = to_label(cell)
        if text is None or text.lower() in MISSING_WORDS:
            return math.nan
        pattern = self._pattern
        if (self._example.isdigit() and "%f" not in pattern) or isinstance(cell, float | np.floating):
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
            return _seconds(moment.replace(tzinfo=dt.UTC)) if "UTC" in text or "GMT" in text else None
        return _seconds(moment)


def _seconds(moment: dt.datetime) -> Seconds:
    if moment.tzinfo is None:
        return NaiveSeconds((moment - _EPOCH).total_seconds())
    return Seconds(moment.timestamp())
