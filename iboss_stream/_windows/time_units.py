"""Event times that are plain numbers: which unit they are in, and what they are in microseconds."""

from __future__ import annotations

import contextlib
import datetime as dt

import numpy as np

from iboss_stream._batches.column import NumberColumn
from iboss_stream._errors import option
from iboss_stream._options import TimeUnit

MICROSECONDS: dict[TimeUnit, float] = {"s": 1e6, "ms": 1e3, "us": 1.0, "ns": 1e-3}
_YEAR = 365.2425 * 86_400e6
_PLAUSIBLE = (631_152_000e6, 4_102_444_800e6)  # 1990 to 2100: no number is within this in two units
_POSSIBLE = (-170 * _YEAR, 230 * _YEAR)  # 1800 to 2200
_DIGIT_FORMATS = {4: "%Y", 6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_SERIAL_DAYS = (20_000, 70_000)  # a spreadsheet's dates from 1954 to 2091
_SAMPLE = 20


def is_plausible(times: np.ndarray) -> np.ndarray:
    return (times >= _PLAUSIBLE[0]) & (times < _PLAUSIBLE[1])


def is_historic(times: np.ndarray) -> np.ndarray:
    """Before 1990, but not in 1970, which is where small numbers and those in a coarser unit fall."""
    return (times > _POSSIBLE[0]) & (times < _PLAUSIBLE[0]) & (np.abs(times) > _YEAR)


def unit_of_most(numbers: np.ndarray) -> TimeUnit | None:
    """The unit that puts the most of these in 1990 to 2100, if half of all are then possible times.

    One number alone can mislead: February 1970 in milliseconds is 2054 in seconds.
    """
    if _digit_format(numbers):
        return None
    votes = {
        unit: np.count_nonzero(is_plausible(times))
        for unit, scale in MICROSECONDS.items()
        for times in [numbers * scale]
        if 2 * np.count_nonzero((times > _POSSIBLE[0]) & (times < _POSSIBLE[1])) >= len(numbers)
    }
    return max(filter(votes.get, votes), key=votes.__getitem__, default=None)


def first_plausible(numbers: np.ndarray) -> tuple[int, TimeUnit | None]:
    """The index and the unit of the first that is in 1990 to 2100 in any. Failing that, their count."""
    rows, units = np.nonzero(is_plausible(numbers[:, None] * np.array(list(MICROSECONDS.values()))))
    for row, unit in zip(rows.tolist(), units.tolist(), strict=True):
        if not _digit_format(numbers[row : row + 1]):
            return row, list(MICROSECONDS)[unit]
    return len(numbers), None


def as_times(column: NumberColumn, unit: TimeUnit | None) -> NumberColumn:
    """With its plain numbers as seconds: in the unit if it is known, or else each in its plausible one."""
    plain = ~column.is_time & ~np.isnan(column.values)
    if not plain.any() or (unit is None and _digit_format(column.values[plain])):
        return column
    values, timed = column.values, column.is_time
    for each, scale in MICROSECONDS.items():
        times = column.values * np.float64(scale)
        fits = plain & (each == unit if unit else is_plausible(times))
        values = np.where(fits, np.rint(times) / 1e6, values)
        timed = timed | fits
    return column._replace(values=values, timed=timed)


def advice(numbers: np.ndarray) -> str:
    """What to do about numbers whose unit cannot be told."""
    units = f"{option('time_unit')}, one of {', '.join(MICROSECONDS)} since 1970"
    if pattern := _digit_format(numbers):
        return f"it looks like a date, which {option('time_format', pattern)} reads; if not, give {units}"
    if _SERIAL_DAYS[0] <= np.median(numbers) <= _SERIAL_DAYS[1]:
        return f"if it is a spreadsheet's serial date, format that column as dates; if not, give {units}"
    return f"give {units}, or {option('time_format')} if its digits spell a date"


def _digit_format(numbers: np.ndarray) -> str | None:
    """The format of numbers such as 2024030100, if most of a sample spell a date in 1900 to 2099."""
    sample = numbers[:: len(numbers) // _SAMPLE + 1].tolist()
    found = []
    for digits in (f"{number:.15g}" for number in sample):
        if digits.startswith(("19", "20")) and (pattern := _DIGIT_FORMATS.get(len(digits))):
            with contextlib.suppress(ValueError):
                dt.datetime.strptime(digits, pattern)
                found.append(pattern)
    return found[0] if 2 * len(found) > len(sample) else None
