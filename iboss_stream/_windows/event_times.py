"""The event time of each row, in microseconds since 1970, from its seconds or its plain number."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, get_args

import numpy as np

from iboss_stream._batches.batch import MISSING, OUT_OF_BOUNDS, Batch
from iboss_stream._batches.column import Fault, NumberColumn, reject
from iboss_stream._errors import InputError, OptionError, option
from iboss_stream._options import TimeUnit
from iboss_stream._windows import time_units
from iboss_stream._windows.clock_rule import NO_TIME
from iboss_stream._windows.time_units import MICROSECONDS
from iboss_stream._windows.timegrid import EARLIEST, LATEST

_MAX_VOTES = 10_000
_LARGEST_NUMBER = 1e19  # beyond any time in nanoseconds


class EventTimes(NamedTuple):
    times: np.ndarray
    faults: list[Fault]
    """Of the rows that have NO_TIME."""
    reader: TimeReader
    """The one that has seen these rows."""


@dataclass(frozen=True)
class TimeReader:
    """The unit of event times that are plain numbers. A `TimeRule` has made seconds of all the others."""

    time: str | None
    """The column. None if times come beside the rows, as a Kafka record's do."""
    time_unit: TimeUnit | None

    unit: TimeUnit | None = None
    """Of times that are plain numbers, once it is known."""
    historic: bool = False
    """Whether some were before 1990. A small number is then an early time, and not one in another unit."""

    @classmethod
    def of(cls, time: Any, time_unit: Any) -> TimeReader:
        if time_unit not in (None, *get_args(TimeUnit)):
            raise OptionError(f"{option('time_unit')} is one of {get_args(TimeUnit)}, not {time_unit!r}")
        return cls(None if time is None else str(time), time_unit, unit=time_unit)

    def prepared(self, batch: Batch, may_refuse: bool) -> TimeReader:
        """With the unit that a batch shows, if none is known yet. Otherwise `read` waits for one."""
        if batch.time is None:
            raise InputError(
                f"a window or a half-life needs each row's time; name its column with {option('time')}"
            )
        if self.unit or self.time is None or batch.unattended:
            return self
        column = self._column(batch)
        numbers = column.values[_needs_unit(column)]
        numbers = numbers[:: len(numbers) // _MAX_VOTES + 1].astype(np.float64)
        if not len(numbers):
            return self
        if unit := time_units.unit_of_most(numbers):
            historic = bool(time_units.is_historic(numbers * MICROSECONDS[unit]).any())
            return replace(self, unit=unit, historic=historic)
        if may_refuse and not column.is_time.any():
            raise InputError(
                f"cannot tell the unit of the time {numbers[0]:.15g} in {self.time!r}; "
                f"{time_units.advice(numbers)}"
            )
        return self

    def read(self, batch: Batch) -> EventTimes:
        column = self._column(batch)
        unit = self.unit
        faults: list[Fault] = []
        unitless = np.zeros(0, np.int64)
        if self.unit is None and self.time is not None and len(rows := np.flatnonzero(_needs_unit(column))):
            # Numbers are skipped until one shows the unit, so the outcome is the same in any batching.
            count, unit = time_units.first_plausible(column.values[rows])
            unitless = rows[:count]
        with np.errstate(all="ignore"):
            scaled, historic = self._scaled(column, unit)
            scaled[unitless] = np.nan
            if not (scaled.min() >= EARLIEST and scaled.max() <= LATEST):
                unusable = ~((scaled >= EARLIEST) & (scaled <= LATEST))
                scaled[unusable] = NO_TIME
                reject(faults, MISSING, self.time, np.isnan(column.values))
                reject(faults, OUT_OF_BOUNDS, self.time, unusable, lambda row: _shown(column, unitless, row))
        return EventTimes(scaled.astype(np.int64), faults, replace(self, unit=unit, historic=historic))

    def merged(self, other: TimeReader) -> TimeReader:
        return replace(self, unit=self.unit or other.unit, historic=self.historic or other.historic)

    def _column(self, batch: Batch) -> NumberColumn:
        assert batch.time is not None
        return NumberColumn(batch.time, (), batch.timed.get(self.time or ""))

    def _scaled(self, column: NumberColumn, unit: TimeUnit | None) -> tuple[np.ndarray, bool]:
        """Whole microseconds as floats, and `historic` after these rows."""
        values = column.values
        timed = column.timed
        unit = unit if self.time else None  # times beside the rows are seconds
        scale = MICROSECONDS[unit or "s"]
        if unit == "ns" and values.dtype.kind in "iu":  # exact, where a float could round to the next day
            times = (values // 1000).astype(np.float64)
        elif timed is None or timed.all():
            times = values * np.float64(scale if timed is None else 1e6)
        else:
            times = values * np.where(timed, 1e6, scale)

        historic = self.historic
        if (
            unit
            and not self.time_unit
            and not time_units.is_plausible(np.array([times.min(), times.max()])).all()
        ):
            # A unit that was only guessed gives way for a number that is plausible in another.
            plain = ~column.is_time
            after_historic = np.logical_or.accumulate(time_units.is_historic(times) & plain) | historic
            historic = bool(after_historic[-1])
            for other in MICROSECONDS.values():
                fits = plain & time_units.is_plausible(values * np.float64(other))
                if other > scale:
                    fits &= ~after_historic
                if other != scale:
                    times = np.where(fits, values * np.float64(other), times)
        return np.rint(times, out=times), historic


def _needs_unit(column: NumberColumn) -> np.ndarray:
    """The plain numbers, but for 0, which is the same time in every unit."""
    if column.timed is not None and column.timed.all():
        return ~column.timed
    return (column.values != 0) & (np.abs(column.values) < _LARGEST_NUMBER) & ~column.is_time


def _shown(column: NumberColumn, unitless: np.ndarray, row: int) -> object:
    if row not in unitless:
        return column.values.item(row)
    return (
        f"{column.values[row]:.15g} has no clear unit; give {option('time_unit')} or {option('time_format')}"
    )
