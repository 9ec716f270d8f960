"""Lengths of time, and the grid of steps that cuts time into panes. Times are microseconds since 1970."""

from __future__ import annotations

import datetime as dt
import functools
import re
import zoneinfo
from dataclasses import dataclass

import numpy as np

from iboss_stream._errors import OptionError, option

DAY = 86_400_000_000
EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)
# Any window about a time within these is still a datetime.
EARLIEST = -1500 * 365 * DAY
LATEST = 7500 * 365 * DAY

_MONTHS = {"y": 12, "q": 3, "mo": 1}
_MICROSECONDS = {
    "w": 7 * DAY,
    "d": DAY,
    "h": 3_600_000_000,
    "m": 60_000_000,
    "s": 1_000_000,
    "ms": 1000,
    "us": 1,
}
_FIXED_PART = re.compile(r"\s*(\d{1,15}(?:\.\d{1,9})?)\s*(w|d|D|W|h|H|min|ms|m|s|us)")
_CALENDAR_PART = re.compile(r"\s*(\d{1,4})\s*(y|Y|q|Q|mo)")
_FIXED_ZONE = re.compile(r"(?:UTC)?([-+]\d\d:\d\d)")  # with UTC, it is the `str` of a datetime.timezone
_MEAN_MONTH = 36_525 * DAY // 1200
_LONGEST = 1200 * _MEAN_MONTH
_MONDAY = -3  # 1970 began on a Thursday
_MAX_DENSE_PANES = 1000


@dataclass(frozen=True)
class Length:
    """So many calendar months, which differ in their days, or else so many microseconds."""

    count: int
    in_months: bool = False

    @classmethod
    def of(cls, keyword: str, given: object, signed: bool = False) -> Length:
        """From text such as "1h30m" or "1q", or a timedelta."""
        length = _parse(given)
        if length is None or abs(length.microseconds) > _LONGEST or (length.count < 0 and not signed):
            raise OptionError(
                f"{option(keyword, given)} is no duration of up to 100 years; write one such as '1h30m', "
                f"in the units {', '.join(_MICROSECONDS)}, or a number of {', '.join(_MONTHS)}"
            )
        return length

    @property
    def microseconds(self) -> int:
        """On average, if it is months."""
        return self.count * _MEAN_MONTH if self.in_months else self.count

    def __str__(self) -> str:
        if not self.count:
            return "0s"
        units = _MONTHS if self.in_months else _MICROSECONDS
        unit = next(unit for unit, each in units.items() if self.count % each == 0)
        return f"{self.count // units[unit]}{unit}"


def _parse(given: object) -> Length | None:
    if isinstance(given, dt.timedelta | np.timedelta64):
        delta = np.timedelta64(given)
        if np.isnat(delta):
            return None
        in_months = np.datetime_data(delta.dtype)[0] in ("Y", "M")
        return Length(int(delta // np.timedelta64(1, "M" if in_months else "us")), in_months)
    if given in (0, "0"):
        return Length(0)
    if not isinstance(given, str):
        return None
    text = given.strip()
    sign = -1 if text.startswith("-") else 1
    text = text.removeprefix("-")
    for part, units in ((_CALENDAR_PART, _MONTHS), (_FIXED_PART, _MICROSECONDS)):
        if text and not part.sub("", text):
            parts = [(float(count), unit.lower().removesuffix("in")) for count, unit in part.findall(text)]
            return Length(sign * sum(round(count * units[unit]) for count, unit in parts), units is _MONTHS)
    return None


def duration(keyword: str, given: object) -> int:
    """A fixed length, in microseconds."""
    length = Length.of(keyword, given)
    if length.in_months:
        raise OptionError(f"{option(keyword, given)} has no fixed length; give it in days or weeks")
    return length.count


def zone(name: str, keyword: str = "timezone") -> dt.tzinfo:
    try:
        if fixed := _FIXED_ZONE.fullmatch(name):
            return dt.timezone(dt.datetime.strptime(fixed[1], "%z").utcoffset() or dt.timedelta(0))
        return dt.UTC if name.upper() == "UTC" else zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError, TypeError):
        raise OptionError(f"{option(keyword, name)} is no time zone, such as Europe/Oslo or UTC") from None


def microseconds(moment: dt.datetime) -> int:
    """UTC is assumed where no zone is given."""
    return (moment.replace(tzinfo=moment.tzinfo or dt.UTC) - EPOCH) // dt.timedelta(microseconds=1)


@functools.lru_cache(maxsize=4096)
def from_local(timezone: str, local: int) -> int:
    """The time at which clocks in the zone show `local`.

    Where clocks change, the offset before the change applies. So a time that repeats is its first
    occurrence, and a missing 02:30 is 03:30.
    """
    return microseconds((EPOCH + dt.timedelta(microseconds=local)).replace(tzinfo=zone(timezone)))


@dataclass(frozen=True)
class Grid:
    """Pane 0 begins with 1970, or on the Monday before it if steps are whole weeks, plus the offset.

    Steps of months and of whole days follow the local clock. Shorter ones follow UTC, so all are equal.
    """

    step: Length
    offset: Length
    timezone: str

    def panes(self, times: np.ndarray) -> np.ndarray:
        in_utc = self._panes_in_utc(times)
        if not self._is_local or not len(times):
            return in_utc
        # No zone is a whole day from UTC, so the local pane is that one or its neighbour.
        low = int(in_utc.min())
        high = int(in_utc.max())
        seen = np.arange(low, high + 1) if high - low < _MAX_DENSE_PANES else np.unique(in_utc)
        near = np.unique(seen[:, None] + [-1, 0, 1])
        starts = [self.start(pane) for pane in near.tolist()]
        return near[np.searchsorted(starts, times, "right") - 1]

    def pane(self, time: int) -> int:
        return int(self.panes(np.array([time]))[0])

    def start(self, pane: int) -> int:
        if self.step.in_months:
            month = np.datetime64(pane * self.step.count + self._first_month, "M")
            start = int(month.astype("M8[us]").astype(np.int64)) + self._shift
        else:
            start = pane * self.step.count + self._shift
        return from_local(self.timezone, start) if self._is_local else start

    def moment(self, time: int) -> dt.datetime:
        return (EPOCH + dt.timedelta(microseconds=time)).astimezone(zone(self.timezone))

    def _panes_in_utc(self, times: np.ndarray) -> np.ndarray:
        shifted = times - self._shift if self._shift else times
        if not self.step.in_months:
            return shifted // self.step.count
        months = shifted.view("M8[us]").astype("M8[M]").view(np.int64)
        return (months - self._first_month) // self.step.count

    @property
    def _is_local(self) -> bool:
        return self.timezone != "UTC" and (self.step.in_months or self.step.count % DAY == 0)

    @property
    def _first_month(self) -> int:
        return self.offset.count if self.offset.in_months else 0

    @property
    def _shift(self) -> int:
        is_weekly = not self.step.in_months and self.step.count % (7 * DAY) == 0
        return (0 if self.offset.in_months else self.offset.count) + (_MONDAY * DAY if is_weekly else 0)
