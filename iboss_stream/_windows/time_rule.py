"""The one rule for a column of times, by which windows and filters read it.

Every reader has read the cells that have one meaning. What is left depends on the model's options, or on
the rest of the column: a stated format, the order of day and month, and the zone of a time that names none.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from iboss_stream._batches.batch import NO_ZONE, Batch, Columns
from iboss_stream._batches.cells import NaiveSeconds, Seconds
from iboss_stream._batches.column import Labels, NumberColumn, reject
from iboss_stream._batches.spelling import read_written
from iboss_stream._batches.times import MONTHLY, ORDERS, Order, parse_time, read_spelt
from iboss_stream._errors import OptionError, option
from iboss_stream._windows.date_orders import Orders, in_order, narrowed, read_text, unread_cells
from iboss_stream._windows.time_format import TimeFormat
from iboss_stream._windows.timegrid import DAY, EARLIEST, LATEST, from_local, zone

_SECOND = 1_000_000


@dataclass(frozen=True)
class TimeRule:
    time_format: TimeFormat | None
    timezone: str
    assume_timezone: str | None

    @classmethod
    def of(cls, time_format: str | None, timezone: str, assume_timezone: str | None) -> TimeRule:
        zone(timezone)  # which refuses an unknown one
        if assume_timezone is not None:
            zone(assume_timezone, "assume_timezone")
        return cls(None if time_format is None else TimeFormat(time_format), timezone, assume_timezone)

    def wanted(self, columns: Columns) -> Columns:
        """A format needs the cells as they were written, which is how labels come."""
        time = columns.time
        if self.time_format is None or time is None:
            return columns
        if time in columns.labels:
            return replace(columns, time=None)
        return replace(columns, time=None, labels=(*columns.labels, time), time_label=time)

    def event_cells(self, batch: Batch, name: str | None) -> dict[str, NumberColumn | Labels]:
        """The column of event times as it was `wanted`, if the batch has it."""
        if name is None:
            return {}
        columns = batch.labels if self.time_format else batch.numbers(Columns((), None, time=name))
        return {name: columns[name]} if name in columns else {}

    def learn(self, known: Orders, columns: Mapping[str, NumberColumn | Labels]) -> Orders:
        """With what further cells show. They are taken in order, so the batching makes no difference."""
        for name, column in columns.items():
            orders = known.get(name)
            is_open = orders is None or len(orders) > 1
            if is_open and not self.time_format and isinstance(column, NumberColumn):
                left = narrowed(orders, column)
                known = known if left == orders else {**known, name: left or ()}
        return known

    def read(
        self, name: str, column: NumberColumn | Labels, orders: Sequence[Order], is_event_time: bool
    ) -> NumberColumn:
        """The times as seconds since 1970 in UTC. Plain numbers stay as they are, unless there is a format.

        The format is that of the event time, if there is one, so other columns may do without it.
        """
        if isinstance(column, Labels):
            labels = column.compact() if len(column.cells) > len(column) else column
            cells = labels.cells
            if not all(labels.names):  # a reader empties the name of a cell that the user has called missing
                cells = [cell if each else None for cell, each in zip(cells, labels.names, strict=True)]
            column = self._formatted(cells, name, is_event_time).take(labels.codes)
        elif column.faults:
            rows, cells = unread_cells(column)
            patch = self._formatted(cells, name, False) if self.time_format else in_order(cells, name, orders)
            copied = column._replace(faults=()).take(np.arange(len(column.values)))
            column = copied.patched(rows, patch)
        return self._in_utc(name, column)

    def read_one(self, cell: Any, orders: Sequence[Order]) -> float | None:
        """As `read`, for one cell of the event time."""
        return _local(self._read_cell(cell, orders), self.assume_timezone or self.timezone)

    @property
    def needs_zones(self) -> bool:
        """Whether a time that names no zone could be local or in UTC."""
        return self.assume_timezone is None and not _is_utc(self.timezone)

    def lacks_zone(self, cell: Any) -> bool:
        value = self._read_cell(cell, list(ORDERS))
        return type(value) is NaiveSeconds and value % (DAY / _SECOND) != 0

    def literal(self, text: str, must_be_time: bool) -> float | None:
        """A time in a filter, which is on the clock of the windows. None if the text is none."""
        text = text.strip()
        value = self.time_format.read(text) if self.time_format else None
        value = parse_time(text) if value is None else value
        if not isinstance(value, Seconds) and must_be_time:
            readings = {read_spelt(text, [spelling]) for spelling in (*ORDERS.values(), *MONTHLY)} - {None}
            if len(readings) > 1:
                raise OptionError(
                    f"{text!r} could be one of several days; write a date as in '2025-03-01', or give the "
                    f"selector {option('time_format')}"
                )
            value = next(iter(readings), None)
        if not isinstance(value, Seconds):
            return None
        return _local(value, (self.assume_timezone or "UTC") if _is_utc(self.timezone) else self.timezone)

    def _read_cell(self, cell: Any, orders: Sequence[Order]) -> float | None:
        if self.time_format:
            return self.time_format.read(cell)
        value = read_written(cell)
        return read_text([*(ORDERS[order] for order in orders), *MONTHLY], cell) if value is None else value

    def _formatted(self, cells: Sequence[Any], name: str, only: bool) -> NumberColumn:
        time_format = self.time_format
        assert time_format

        def rule(cell: Any) -> float | None:
            value = math.nan if cell is None else time_format.read(cell)
            return read_written(cell) if value is None and not only else value

        return NumberColumn.by_rule(cells, name, rule)

    def _in_utc(self, name: str, column: NumberColumn) -> NumberColumn:
        """A date is a day in `timezone`. Many sources give one as its midnight, so that counts as a date."""
        timezone = self.assume_timezone or self.timezone
        if column.naive is None or _is_utc(timezone):
            return column
        values = column.values.astype(np.float64)
        rows = np.flatnonzero(column.naive & (values >= EARLIEST / 1e6) & (values <= LATEST / 1e6))
        local = np.rint(values[rows] * 1e6).astype(np.int64)
        values[rows] = _from_local(local, timezone) / 1e6
        faults = list(column.faults)
        if self.needs_zones:
            zoneless = np.zeros(len(values), bool)
            zoneless[rows] = local % DAY != 0
            values[zoneless] = np.nan
            reject(faults, NO_ZONE, name, zoneless, lambda row: _as_text(column.values[row]))
        return NumberColumn(values, faults, column.is_time & ~np.isnan(values))


def with_event_times(batch: Batch, name: str, cells: NumberColumn | Labels, times: NumberColumn) -> Batch:
    """The faults of the `times` replace those of their `cells`, unless the column is a feature too."""
    replaced = () if isinstance(cells, Labels) or name in batch.features else set(map(id, cells.faults))
    faults = [fault for fault in batch.faults if id(fault) not in replaced]
    timed = batch.timed if times.timed is None else {**batch.timed, name: times.timed}
    return replace(batch, time=times.values, faults=[*faults, *times.faults], timed=timed)


def _is_utc(timezone: str) -> bool:
    return timezone.upper() in ("UTC", "ETC/UTC", "GMT", "+00:00")


def _as_text(seconds: float) -> str:
    return str(np.datetime64(math.floor(seconds), "s"))


def _local(value: float | None, timezone: str) -> float | None:
    if type(value) is NaiveSeconds and EARLIEST <= value * 1e6 <= LATEST:
        return Seconds(from_local(timezone, round(value * 1e6)) / 1e6)
    return value


def _from_local(local: np.ndarray, timezone: str) -> np.ndarray:
    """`from_local` for many times. It is asked about each day, and about seconds only where clocks change."""

    def offsets(moments: np.ndarray) -> np.ndarray:
        return moments - np.array([from_local(timezone, each) for each in moments.tolist()], np.int64)

    days, day_of = np.unique(local // DAY, return_inverse=True)
    at_midnight = offsets(days * DAY)
    offset = at_midnight[day_of]
    changing = (offsets((days + 1) * DAY - 1) != at_midnight)[day_of]
    if changing.any():
        seconds, second_of = np.unique(local[changing] // _SECOND, return_inverse=True)
        offset[changing] = offsets(seconds * _SECOND)[second_of]
    return local - offset
