"""Windows of event time: each row's pane, the streams' clocks, and which rows are late."""

from __future__ import annotations

import datetime as dt
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import msgspec
import numpy as np

from iboss_stream._batches.batch import LATE, TOO_MANY_PANES, Batch, Columns
from iboss_stream._batches.column import NOT_NUMERIC, Fault, reject
from iboss_stream._batches.skips import SkipCounts
from iboss_stream._design.design_batch import DesignBatch
from iboss_stream._errors import OptionError, option
from iboss_stream._options import TimeUnit
from iboss_stream._sketch.container import expect
from iboss_stream._windows.clock import Clock
from iboss_stream._windows.clock_rule import NO_TIME, VOTES
from iboss_stream._windows.event_times import TimeReader
from iboss_stream._windows.latest import newest_pane
from iboss_stream._windows.timegrid import EARLIEST, LATEST, Grid, Length, duration, microseconds, zone
from iboss_stream._windows.windows import Edge, Windows


@dataclass
class _SavedClocks:
    unit: TimeUnit | None
    clocks: dict[int, Clock]
    following: bool
    historic: bool = False


@dataclass(frozen=True, kw_only=True)
class TimeWindows(Windows):
    grid: Grid
    reader: TimeReader
    grace: int | None
    clocks: dict[int, Clock] = field(default_factory=dict)
    """By the number of the stream."""
    live_stream: int | None = None
    """The one that has had rows since the last merge. The others are then taken to have ended."""

    @classmethod
    def of(cls, window: Any, step: Any, max_panes: int | None, timezone: str, **options: Any) -> TimeWindows:
        """`options` are those of `TIME_DEFAULTS`."""
        size = Length.of("window", window)
        stride = Length.of("step", step)
        offset = Length.of("offset", 0 if options["offset"] is None else options["offset"], signed=True)
        if size.in_months != stride.in_months:
            raise OptionError(
                f"the window, {window!r}, must be a whole number of steps of {step!r}, but months differ in "
                "length; give both in months, quarters or years, or both in fixed units, as in '30d'"
            )
        if offset.in_months and not stride.in_months:
            raise OptionError(f"{option('offset', options['offset'])} needs steps of months, not {step!r}")
        zone(timezone)  # which refuses an unknown one
        return cls(
            size=size.count,
            step=stride.count,
            max_panes=max_panes,
            grid=Grid(stride, offset, timezone),
            reader=TimeReader.of(options["time"], options["time_unit"]),
            grace=None if options["grace"] is None else duration("grace", options["grace"]),
        )

    def keywords(self) -> dict[str, Any]:
        grid = self.grid
        return {
            "window": str(Length(self.size, grid.step.in_months)),
            "step": str(grid.step),
            "time": self.reader.time,
            "grace": None if self.grace is None else str(Length(self.grace)),
            "timezone": grid.timezone,
            "time_unit": self.reader.time_unit,
            "offset": str(grid.offset) if grid.offset.count else None,
            "max_panes": self.max_panes,
        }

    def wanted(self, columns: Columns) -> Columns:
        return replace(columns, time=self.reader.time)

    @property
    def horizon(self) -> int:
        """A step plus the grace: the longest that a stream can run before another window closes."""
        return self.grid.step.microseconds + (self.grace or 0)

    @property
    def may_refuse(self) -> bool:
        """Until a row has had a time, the next may be refused for the way that it gives one."""
        return not any(clock.seen for clock in self.clocks.values())

    @property
    def running_clocks(self) -> list[Clock]:
        """Those of the streams that have not ended."""
        return [clock for stream, clock in self.clocks.items() if self.live_stream in (None, stream)]

    @property
    def watermark(self) -> int | None:
        """The slowest of the running clocks decides."""
        clocks = self.running_clocks
        reached = min((clock.time for clock in clocks), default=NO_TIME)
        if self.grace is None or reached == NO_TIME:
            return None
        if any(clock.disputed and clock.is_provisional(self.horizon) for clock in clocks):
            return None
        return self.grid.pane(reached - self.grace - 1)

    def edge(self, pane: int) -> dt.datetime:
        return self.grid.moment(self.grid.start(pane))

    def pane_at(self, edge: Edge) -> tuple[int, bool]:
        if not isinstance(edge, dt.datetime):
            raise OptionError(f"these windows start at datetimes, not {edge!r}")
        time = microseconds(edge)
        pane = self.grid.pane(time)
        return pane, self.grid.start(pane) == time

    def newest_pane(self, sizes: Mapping[int, int]) -> int:
        clocks = [clock for clock in self.clocks.values() if clock.seen]
        return newest_pane(sizes, clocks, self.grid, self.panes, self.horizon)

    @property
    def is_provisional(self) -> bool:
        provisional = [clock for clock in self.running_clocks if clock.is_provisional(self.horizon)]
        watermark = self.watermark if provisional else None
        return watermark is not None and any(
            watermark <= self.grid.pane(clock.landed) for clock in provisional
        )

    def rewinds(self) -> dict[int, int]:
        clocks = self.clocks.values()
        return {
            clock.abandoned: self.grid.pane(clock.landed) for clock in clocks if clock.abandoned != NO_TIME
        }

    def keeping(self, keep: int) -> Self:
        clocks = self.running_clocks
        if self.watermark is None or any(clock.is_provisional(self.horizon) for clock in clocks):
            return self
        settled = min(clock.settled(self.horizon) for clock in clocks)
        watermark = self.grid.pane(max(settled - (self.grace or 0) - 1, EARLIEST))
        # A closed window can still change while it shares a pane with an open one.
        return self.forgetting(watermark - self.panes + 1 - max(keep, self.panes - 1))

    def advice(self, unplaced: SkipCounts) -> list[str]:
        notes = []
        if any((tally.reason, tally.column) == (NOT_NUMERIC, self.reader.time) for tally in unplaced.tallies):
            notes.append(f"Times in an uncommon spelling need a {option('time_format')} that matches them.")
        if self.patience != 0 and LATE in unplaced.by_reason():
            notes.append(f"A row is late once its windows are no longer held. Raise {option('keep')}.")
        elif self.grace is not None and LATE in unplaced.by_reason():
            notes.append(
                f"A row is late once its windows have closed, {Length(self.grace)} after their end. For "
                f"rows that are not in time order, raise {option('grace')}, or for a file leave it out."
            )
        return notes

    def notes(self) -> list[str]:
        abandoned = max(self.rewinds(), default=None)
        if abandoned is None:
            return []
        return [
            f"The clock had jumped to {self.grid.moment(abandoned).isoformat()}, but the stream went on "
            "from before that, so it has gone back. Rows that were late or forgotten stay lost."
        ]

    def prepare(self, batch: Batch) -> Self:
        reader = self.reader.prepared(batch, self.may_refuse)
        return self if reader is self.reader else replace(self, reader=reader)

    def untimed(self, batch: Batch) -> list[Fault]:
        return self.reader.read(batch).faults

    def assign(
        self, rows: DesignBatch, held: Collection[int], rejected: list[Fault]
    ) -> tuple[Self, np.ndarray | int]:
        """Rows that have no time, are late or are past the limit of panes are rejected."""
        stream = rows.rows.stream
        grid = self.grid
        column = self.reader.time
        times, untimed, reader = self.reader.read(rows.batch)
        rejected += untimed
        clock, reading = self.clocks.get(stream, Clock()).after(times, grid.step.microseconds, self.grace)
        if untimed:
            times = np.where(times == NO_TIME, 0, times)
        lowest, highest = grid.panes(np.array([times.min(), times.max()])).tolist()
        panes = np.broadcast_to(lowest, len(times)) if lowest == highest else grid.panes(times)

        def moment(row: int) -> str:
            return grid.moment(int(times[row])).isoformat()

        first_pane = self.first_pane
        if first_pane is not None and lowest < first_pane:
            reject(rejected, LATE, column, panes < first_pane, moment)
        if first_pane is not None and reading.has_gone_back:
            first_pane = min(first_pane, grid.pane(clock.time))
        if self.grace is not None and self.patience is not None and (late := times < reading.arrivals).any():
            # Of the rows behind the clock, those are late whose last window had closed.
            watermarks = grid.panes(reading.arrivals[late] - self.grace - 1)
            late[late] = panes[late] + self.panes + self.patience <= watermarks
            reject(rejected, LATE, column, late, moment)
        if self.max_panes is not None and len(held) + highest - lowest >= self.max_panes:
            past_limit = self._past_limit(held, panes, reading.frontiers, rejected)
            reject(rejected, TOO_MANY_PANES, column, past_limit, moment)
        clocks = self.clocks | {stream: clock}
        moved = replace(
            self,
            reader=reader,
            clocks=clocks,
            live_stream=stream,
            first_pane=first_pane,
            has_gone_back=reading.has_gone_back,
        )
        return moved, lowest if lowest == highest else panes

    def most_panes(self, batch: Batch) -> float:
        if batch.time is None:
            return batch.size
        # Numbers in a finer unit than seconds only loosen the bound. If it is NaN, no row has a time.
        seconds = float(np.fmax.reduce(batch.time)) - float(np.fmin.reduce(batch.time))
        return seconds * 1e6 / self.grid.step.microseconds + 2

    def merged(self, other: Self, streams: np.ndarray) -> Self:
        theirs = {int(streams[number]): clock for number, clock in other.clocks.items()}
        # Of two clocks of one stream, the later one stays.
        clocks = self.clocks | {
            number: clock
            for number, clock in theirs.items()
            if clock.time >= self.clocks.get(number, clock).time
        }
        merged = super().merged(other, streams)
        return replace(merged, reader=self.reader.merged(other.reader), clocks=clocks, live_stream=None)

    def empty(self) -> Self:
        return replace(super().empty(), clocks={}, live_stream=None)

    def save(self) -> dict[str, Any]:
        reader = self.reader
        following = self.live_stream is not None
        return super().save() | vars(_SavedClocks(reader.unit, self.clocks, following, reader.historic))

    def restore(self, header: dict[str, Any], panes: list[int], own: int | None) -> Self:
        saved = msgspec.convert(header, _SavedClocks, str_keys=True)
        clocks = saved.clocks.values()
        expect(all(len(clock.recent) == VOTES for clock in clocks), "whole clocks")
        expect(not panes or any(clock.seen for clock in clocks), "a clock to go with its panes")
        step = self.grid.step.microseconds
        slack = 2 * self.panes * step + abs(self.grid.offset.microseconds)
        are_possible = all(EARLIEST - slack <= pane * step <= LATEST + slack for pane in panes)
        expect(are_possible and all(clock.is_possible for clock in clocks), "times that can be")
        reader = replace(self.reader, unit=saved.unit or self.reader.time_unit, historic=saved.historic)
        restored = super().restore(header, panes, own)
        live_stream = own if saved.following else None
        return replace(restored, reader=reader, clocks=saved.clocks, live_stream=live_stream)

    def _past_limit(
        self, held: Collection[int], panes: np.ndarray, frontiers: np.ndarray, rejected: list[Fault]
    ) -> np.ndarray:
        """The rows that would open one pane too many.

        With a grace, only panes beyond the frontier count, so wild times cannot crowd out honest ones.
        """
        assert self.max_panes
        clock_panes = np.full(len(panes), NO_TIME)
        if self.grace is not None:
            running = frontiers != NO_TIME
            clock_panes[running] = self.grid.panes(np.minimum(frontiers[running], LATEST))
        ahead = panes > clock_panes
        for fault in rejected:
            ahead[fault.rows] = False
        rows = np.flatnonzero(ahead)

        past = np.zeros(len(panes), bool)
        counted = set(held)
        if len(counted.union(np.unique(panes[rows]).tolist())) <= self.max_panes:
            return past
        pruned_at = None
        for row, pane, clock_pane in zip(
            rows.tolist(), panes[rows].tolist(), clock_panes[rows].tolist(), strict=True
        ):
            if pane not in counted and len(counted) >= self.max_panes and clock_pane != pruned_at:
                counted = {each for each in counted if each > clock_pane}
                pruned_at = clock_pane
            if pane in counted or len(counted) < self.max_panes:
                counted.add(pane)
            else:
                past[row] = True
        return past
