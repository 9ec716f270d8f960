"""Times in a format that the user states, and the reading of many texts of one spelling at once."""

from __future__ import annotations

import contextlib
import datetime as dt
import math
import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from iboss_stream._batches.cells import MISSING_WORDS, Seconds, to_number
from iboss_stream._batches.column import CellRule, NumberColumn
from iboss_stream._batches.times import EITHER_CENTURY, MAX_LENGTH, MONTH_NAMES, MONTHS, seconds_of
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

_TWO_DIGITS = {"m": "month", "d": "day", "H": "hour", "I": "hour", "M": "minute", "S": "second"}
_PARTS = {
    # A part may lack its leading zero, unless it adjoins another. Then only its value could tell.
    **{key: rf"(?P<{name}>\d\d|(?<!\d)\d(?!\d))" for key, name in _TWO_DIGITS.items()},
    "Y": r"(?P<year>\d{4})",
    "y": r"(?P<year>\d\d)",
    "b": r"(?P<name>[a-z]{3})",
    "B": f"(?P<name>{MONTH_NAMES.replace(' ', '|')})",
    "a": "(?:mon|tue|wed|thu|fri|sat|sun)",
    "A": "(?:mon|tues|wednes|thurs|fri|satur|sun)day",
    "f": r"(?P<fraction>\d{1,6}|(?<=[.,])\d+)",
    "p": "(?P<half>[AP]M)",
    "z": r"(?:(?P<utc>(?-i:Z))|(?P<sign>[-+])(?P<hours>\d\d):?(?P<minutes>\d\d))",
}
_NEVER = "(?!)"
_AS_ZEROS = str.maketrans("123456789", "0" * 9)
_MIN_ALIKE = 16  # fewer texts are read sooner one by one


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
        self.spelling = _spelling_of(self._pattern)
        """For `read_all`. It matches nothing if the format has a rare part, such as a week."""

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


def _spelling_of(pattern: str) -> re.Pattern[str]:
    def translated(token: re.Match[str]) -> str:
        if token[1]:
            return _PARTS.get(token[1], _NEVER)
        return _NEVER if token[0].isdigit() else re.escape(token[0])  # a shape has lost its digits

    try:
        return re.compile(re.sub("%(.)|.", translated, pattern), re.IGNORECASE | re.ASCII)
    except re.error:  # a part is given twice, as by %Y and %y
        return re.compile(_NEVER)


def read_all(cells: Sequence[Any], name: str, spelling: re.Pattern[str], rule: CellRule) -> NumberColumn:
    """What the rule gives for each cell, but sooner for those that have the spelling.

    Texts that differ only in their digits have one shape. So the spelling is matched once for them all,
    and their parts are at the same places.
    """
    texts = cells
    if set(map(type, cells)) != {str}:
        texts = [str(cell) if type(cell) in (str, int) else "" for cell in cells]
    shapes = "\n".join(texts).translate(_AS_ZEROS).split("\n")
    alike = defaultdict(list)
    for row, shape in enumerate(shapes if len(shapes) == len(texts) else ()):  # a cell may span lines
        alike[shape].append(row)

    values = np.full(len(cells), np.nan)
    naive = np.zeros(len(cells), bool)
    for shape, listed in alike.items():
        match = len(listed) >= _MIN_ALIKE and len(shape) <= MAX_LENGTH and spelling.fullmatch(shape)
        if match and not match.groupdict().get("zone"):
            rows = np.array(listed)
            characters = np.frombuffer("".join([texts[row] for row in listed]).encode("utf-32-le"), np.int32)
            values[rows] = _seconds(characters.reshape(len(rows), -1) - ord("0"), match)
            naive[rows] = not any(map(match.groupdict().get, ("sign", "utc")))
    others = np.flatnonzero(np.isnan(values))
    patch = NumberColumn.by_rule([cells[row] for row in others.tolist()], name, rule)
    return NumberColumn(values, (), ~np.isnan(values), naive).patched(others, patch)


def _seconds(digits: np.ndarray, match: re.Match[str]) -> np.ndarray:
    """Of texts of one shape. Those that are not plainly valid are NaN, and so are left to the rule."""
    parts = defaultdict(str, match.groupdict(""))

    def number(name: str, default: int = 0) -> Any:
        width = min(len(parts[name]), 6)  # a fraction is cut to microseconds
        start = match.start(name) if width else 0
        return digits[:, start : start + width] @ 10 ** np.arange(width)[::-1] if width else default

    year, hour, minute, second = map(number, ("year", "hour", "minute", "second"))
    month = MONTHS.get(parts["name"].lower(), 0) if parts["name"] else number("month", 1)
    day = number("day", 1)
    valid = (month >= 1) & (month <= 12) & (day >= 1) & (hour < 24) & (minute < 60) & (second < 60)
    if len(parts["year"]) == 2:
        valid &= ~np.isin(year, EITHER_CENTURY)
        year += np.where(year < EITHER_CENTURY.start, 2000, 1900)
    if parts["half"]:
        valid &= (hour >= 1) & (hour <= 12)
        hour = hour % 12 + (12 if parts["half"][0] in "Pp" else 0)
    hours, minutes, seconds = map(number, ("hours", "minutes", "seconds"))
    valid &= (hours < 24) & (minutes < 60) & (seconds < 60)
    offset = (3600 * hours + 60 * minutes + seconds) * (-1 if parts["sign"] == "-" else 1)

    months = (12 * (year - 1970) + month - 1).astype("M8[M]")
    days = months.astype("M8[D]") + (day - 1)
    valid &= (days.astype("M8[M]") == months) & (year >= 1)
    whole = 86_400 * days.view(np.int64) + 3600 * hour + 60 * minute + second - offset
    microseconds = number("fraction") * 10 ** max(6 - len(parts["fraction"]), 0)
    return np.where(valid, (whole * 1_000_000 + microseconds) / 1e6, np.nan)
