"""Tells which windows have closed while a source is fed, and which row may close the next."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from iboss_stream._data.records import lookup
from iboss_stream._intake.intake import Intake
from iboss_stream._read.coerce import as_row
from iboss_stream._state.subsets import WindowedState, window_sizes, with_windows
from iboss_stream._windows.clock_rule import LEAST_RUN
from iboss_stream._windows.time_windows import TimeWindows
from iboss_stream._windows.windows import RowWindows, Windows


class _RowTrigger:
    """Fires with the row that fills the open pane, if none before it is skipped."""

    def __init__(self, windows: RowWindows) -> None:
        self._rows_left = windows.step - windows.counted % windows.step

    def fires(self, item: Any) -> bool:
        self._rows_left -= 1
        return self._rows_left <= 0


class _TimeTrigger:
    """Fires with a row whose time is past the grace of the next window to close."""

    def __init__(self, windows: TimeWindows) -> None:
        self._windows = windows
        watermark = windows.watermark
        if watermark is None:  # the clock has not started, so any row may start it
            self._deadline = -math.inf
        else:
            self._deadline = windows.grid.start(watermark + 1) + (windows.grace or 0)
        # After a gap every row is past the deadline, but none closes a window until the run has lasted.
        self._waiting = [
            (run.first, run.top + windows.horizon - run.span)
            for clock in windows.running_clocks
            if (run := clock.ahead).votes >= LEAST_RUN and run.first - clock.time > windows.horizon
        ]

    def fires(self, item: Any) -> bool:
        windows = self._windows
        if windows.grace is None:
            return False
        record = item if type(item) is dict else (as_row(item) or [None])[0]
        if not isinstance(record, Mapping):
            return False
        time = windows.reader.read_one(lookup(record, windows.reader.time))
        return time > self._deadline and not any(start <= time < end for start, end in self._waiting)


_TRIGGERS: dict[type, Any] = {RowWindows: _RowTrigger, TimeWindows: _TimeTrigger}


class WindowEmitter:
    """Gives each window once it has closed, and once more if it changed before it was sealed.

    A closed window is sealed when the last window that shares a pane with it has closed too.
    """

    def __init__(self, intake: Intake) -> None:
        self._intake = intake
        state: WindowedState = intake.current()
        windows = state.store.windows
        self._length = windows.panes
        self._watermark = windows.watermark
        self._trigger = _TRIGGERS[type(windows)](windows)
        self._rewinds = windows.rewinds()
        self._unsealed: dict[int, int] = {}
        """The rows that each closed window which can still change had when it was given."""
        if self._watermark is not None:
            last_closed = self._watermark - self._length
            self._unsealed = dict(window_sizes(state, self._first_unsealed(self._watermark), last_closed))

    def may_close(self, item: Any) -> bool:
        """Whether this row may close a window, so that it should not wait in a buffer for others."""
        return bool(self._trigger.fires(item))

    def due(self, ended: bool = False) -> list[int]:
        """The first panes of the windows to give now. Once the source has `ended`, that is all the rest."""
        with self._intake.lock:
            state: WindowedState = self._intake.current()
            windows = state.store.windows
            watermark = windows.watermark
            self._trigger = _TRIGGERS[type(windows)](windows)
            self._follow_rewinds(windows)
            if not ended and watermark in (None, self._watermark):
                return []
            first = None if self._watermark is None else self._first_unsealed(self._watermark)
            if ended or watermark is None:
                sizes = window_sizes(state, first)
                first_unsealed = math.inf
            else:
                sizes = window_sizes(state, first, watermark - self._length)
                first_unsealed = self._first_unsealed(watermark)
            due = {}
            for start, rows in sizes:
                given = self._unsealed.get(start)
                if given is None or (start < first_unsealed and rows != given):
                    due[start] = rows
        self._unsealed = {
            start: rows for start, rows in (self._unsealed | due).items() if start >= first_unsealed
        }
        self._watermark = watermark
        return list(due)

    def forget(self, keep: int | None) -> None:
        """Drop the windows that have been given, once they closed more than `keep` steps ago."""
        # While the features are open, the rows may be taken in again, and would then be late.
        if keep is not None and self._intake.is_settled:
            self._intake.change(lambda state: with_windows(state, state.store.windows.keeping(keep)))

    def _follow_rewinds(self, windows: Windows) -> None:
        """Where a clock has gone back, the windows from there on are yet to be given."""
        rewinds = windows.rewinds()
        reopened = [pane for abandoned, pane in rewinds.items() if abandoned not in self._rewinds]
        self._rewinds = rewinds
        if windows.watermark is None:
            self._watermark = None
        elif reopened and self._watermark is not None:
            self._watermark = min(self._watermark, *reopened)

    def _first_unsealed(self, watermark: int) -> int:
        first_open = watermark - self._length + 1
        return first_open - (self._length - 1)
