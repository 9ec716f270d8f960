"""The spellings of a time. Each is a pattern whose groups name the parts, and `read_spelt` reads any."""

from __future__ import annotations

import datetime as dt
import re
import zoneinfo
from collections.abc import Iterable, Mapping
from typing import Any, Literal

from iboss_stream._batches.cells import NaiveSeconds, Seconds

STARTS_WITH_DATE = re.compile(r"\d{4}([-/.])\d\d?\1\d|\d{8}T\d\d")
"""No spelling of a number starts so."""
_MAX_LENGTH = 100
"""Of a time as text. It bounds the time that a match can take."""
_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {each: at for at, name in enumerate(_MONTH_NAMES.split(), 1) for each in (name, name[:3])} | {
    "sept": 9
}
_EITHER_CENTURY = range(40, 69)
"""Years of two digits that could be past or to come. Those below are from 2000, and those above from 1900."""

# `fromisoformat` passes over text that it does not understand, so it is given nothing but this.
_PLAIN_ISO = re.compile(
    r"\d{4}-\d\d-\d\d(?:[T ](?!24)\d\d:\d\d(?::[0-5]\d(?:\.\d+)?)?(?:Z|[-+]\d\d:[0-5]\d)?)?"
)
_CLOCK = r"""
    (?P<hour>\d\d|\d(?!\d))
    (?: (?P<colon>:?) (?P<minute>\d\d)
        (?: (?P=colon) (?P<second>[0-5]\d|(?<=59)60|(?<=59:)60) (?:[.,](?P<fraction>\d+))? )?
    )?
    (?: \s* (?P<half>[AP]\.?M\.?) )?
"""
_ZONE = r"""
    \s* (?P<utc>Z|UTC|GMT)?
    (?(hour)
        (?: (?P<sign>[-+]) (?P<hours>\d\d?) (?: :? (?P<minutes>[0-5]\d) (?::(?P<seconds>[0-5]\d))? )?
            (?: \s[A-Z]{3,5} | \s\([A-Z\s]+\) )?
        )?
    )
    (?: (?: \s*\[ | (?<=\s) (?=[A-Z]\w+/) | \s (?=[A-Z]\w+/) ) (?P<zone>[\w/+-]+) \]? )?  # as Java names one
"""
_TIME = rf"(?: (?: [T_:] | ,?\s+ (?:at\s)? ) {_CLOCK} )? {_ZONE}"
_WEEKDAY = r"(?: (?:mon|tue|wed|thu|fri|sat|sun) [a-z]* \.? ,? \s+ )?"
_NAME = r"(?P<name>[a-z]{3,9}) \.?"
_DAY = r"(?P<day>\d\d?) (?:st|nd|rd|th)?"
_YEAR = r"(?P<year>\d{4}|\d\d) (?!\d)"
_GAP = r"(?: [-/] | \.?,?\s* )"


def _spelling(pattern: str) -> re.Pattern[str]:
    return re.compile(pattern, re.VERBOSE | re.IGNORECASE | re.ASCII)


_YEAR_FIRST = _spelling(rf"(?P<year>\d{{4}}) (?P<mark>[-/.]?) (?P<month>\d\d?) (?P=mark) {_DAY} {_TIME}")
_WITH_NAME = (
    _spelling(rf"{_WEEKDAY} {_NAME} {_GAP} {_DAY} (?!\d) {_GAP} {_YEAR} {_TIME}"),  # Jan 5, 2024
    _spelling(rf"{_WEEKDAY} {_DAY} {_GAP} {_NAME} {_GAP} {_YEAR} {_TIME}"),  # 5-Jan-24
    _spelling(rf"(?P<year>\d{{4}}) {_GAP} {_NAME} {_GAP} {_DAY} (?!\d) {_TIME}"),  # 2024-Jan-05
    _spelling(rf"{_WEEKDAY} {_NAME} \s+ {_DAY} \s {_CLOCK} {_ZONE} \s (?P<year>\d{{4}})"),  # as C's ctime
)
_HAS_NAME = re.compile("|".join(name[:3] for name in _MONTH_NAMES.split()), re.IGNORECASE)

Order = Literal["day first", "month first", "year first"]
ORDERS: dict[Order, re.Pattern[str]] = {
    "day first": _spelling(rf"{_WEEKDAY} {_DAY} (?P<mark>[-/.]) (?P<month>\d\d?) (?P=mark) {_YEAR} {_TIME}"),
    "month first": _spelling(
        rf"{_WEEKDAY} (?P<month>\d\d?) (?P<mark>[-/.]) {_DAY} (?P=mark) {_YEAR} {_TIME}"
    ),
    "year first": _spelling(
        rf"(?P<year>\d\d) (?P<mark>[-/.]) (?P<month>\d\d) (?P=mark) (?P<day>\d\d) (?!\d) {_TIME}"
    ),
}
"""The readings of a date such as 01/02/03. Only the rest of its column can tell which is meant."""
MONTHLY = (
    _spelling(r"(?P<year>\d{4}) [-/M] (?P<month>\d\d)"),
    _spelling(r"(?P<month>\d\d?) [-/] (?P<year>\d{4})"),
    _spelling(rf"{_NAME} {_GAP} (?P<year>\d{{4}})"),
    _spelling(rf"(?P<year>\d{{4}}) {_GAP} {_NAME}"),
)
"""A month alone. It looks like many a code, so it is a time only in a column that must hold times."""


def parse_time(text: str) -> Seconds | None:
    """Seconds since 1970. 01/02/2024 has two meanings, and a zone such as IST three, so those are None."""
    if _PLAIN_ISO.fullmatch(text):
        try:
            return seconds_of(dt.datetime.fromisoformat(text))
        except (ValueError, OverflowError):
            return None
    if STARTS_WITH_DATE.match(text):
        return read_spelt(text, [_YEAR_FIRST])
    return read_spelt(text, _WITH_NAME) if _HAS_NAME.search(text, 0, _MAX_LENGTH) else None


def read_spelt(text: str, spellings: Iterable[re.Pattern[str]]) -> Seconds | None:
    """By the first of the spellings that the text has, if that gives a time."""
    for spelling in spellings:
        if len(text) <= _MAX_LENGTH and (match := spelling.fullmatch(text)):
            try:
                return seconds_of(_moment(match.groupdict()))
            except (ValueError, OverflowError, KeyError, OSError):  # the last two for a month or a zone
                return None
    return None


def seconds_of(moment: dt.datetime) -> Seconds:
    if moment.tzinfo is None:
        return NaiveSeconds((moment - dt.datetime(1970, 1, 1)).total_seconds())
    return Seconds(moment.timestamp())


def _moment(parts: Mapping[str, Any]) -> dt.datetime:
    year, hour, minute, second = (int(parts.get(name) or 0) for name in ("year", "hour", "minute", "second"))
    month = _MONTHS[parts["name"].lower()] if "name" in parts else int(parts["month"])
    day = int(parts.get("day", 1))
    microsecond = int((parts.get("fraction") or "")[:6].ljust(6, "0"))
    if len(parts["year"]) == 2:
        if year in _EITHER_CENTURY:
            raise ValueError(year)
        year += 2000 if year < _EITHER_CENTURY.start else 1900
    if half := parts.get("half"):
        if not 1 <= hour <= 12:
            raise ValueError(hour)
        hour = hour % 12 + (12 if half[0] in "Pp" else 0)
    # ISO 8601 has two times that Python lacks: a day's end, and a leap second, which stays in its minute.
    if (hour, minute, second, microsecond) == (24, 0, 0, 0):
        return dt.datetime(year, month, day, tzinfo=_zone(parts)) + dt.timedelta(days=1)
    return dt.datetime(year, month, day, hour, minute, min(second, 59), microsecond, _zone(parts))


def _zone(parts: Mapping[str, Any]) -> dt.tzinfo | None:
    """An offset beside a zone's name says which of two equal local times is meant."""
    if sign := parts.get("sign"):
        hours, minutes, seconds = (int(parts[name] or 0) for name in ("hours", "minutes", "seconds"))
        offset = dt.timedelta(hours=hours, minutes=minutes, seconds=seconds)
        return dt.timezone(-offset if sign == "-" else offset)
    if parts.get("utc"):
        return dt.UTC
    return zoneinfo.ZoneInfo(parts["zone"]) if parts.get("zone") else None
