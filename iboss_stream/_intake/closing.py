"""Tells which windows have closed while a source is fed, and which row may close the next."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

from iboss_stream._batches.cells import Seconds
from iboss_stream._batches.records import lookup
from iboss_stream._intake.intake import Intake
from iboss_stream._read.coerce import as_row
from iboss_stream._state.subsets import WindowedState, window_sizes, with_windows
from iboss_stream._windows.clock_rule import MIN_RUN
from iboss_stream._windows.time_units import MICROSECONDS
from iboss_stream._windows.time_windows import TimeWindows
from iboss_stream._windows.windows import RowWindows, Windows


def _trigger(state: WindowedState) -> Callable[[Any], bool]:
    """A test of whether a row may close a window. It is to be shown each row from now on."""
    windows = state.store.windows
    if isinstance(windows, RowWindows):
        rows = itertools.count(1)
        rows_left = windows.rows_left
        return lambda item: next(rows) >= rows_left  # or later, if some are skipped
    assert isinstance(windows, TimeWindows)
    if windows.grace is None:
        return lambda item: False
    reader = windows.reader
    rule = state.options.time_rule
    orders = state.date_orders.get(reader.time or "", ())
    watermark = windows.watermark
    # The end of the next window's grace. Until the clock has started, any row may start it.
    deadline = -math.inf if watermark is None else windows.grid.start(watermark + 1) + windows.grace
    # After a gap every row is past the deadline, but none closes a window until the run has lasted.
    waiting = [
        (run.first, run.top + windows.horizon - run.span)
        for clock in windows.running_clocks
        if (run := clock.ahead).votes >= MIN_RUN and run.first - clock.time > windows.horizon
    ]

    def is_past_deadline(item: Any) -> bool:
        record = item if type(item) is dict else (as_row(item) or [None])[0]
        value = rule.read_one(lookup(record, reader.time), orders) if isinstance(record, Mapping) else None
        if value is None:
            return False
        time = value * MICROSECONDS["s" if isinstance(value, Seconds) else reader.unit or "s"]
        return time > deadline and not any(start <= time < end for start, end in waiting)

    return is_past_deadline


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
        self._trigger = _trigger(state)
        self._rewinds = windows.rewinds()
        self._unsealed: dict[int, int] = {}
        """The rows that each closed window which can still change had when it was given."""
        if self._watermark is not None:
            last_closed = self._watermark - self._length
            self._unsealed = dict(window_sizes(state, self._first_unsealed(self._watermark), last_closed))

    def may_close(self, item: Any) -> bool:
        """Whether this row may close a window, so that it should not wait in a buffer for others."""
        return self._trigger(item)

    def due(self, ended: bool = False) -> list[int]:
        """The first panes of the windows to give now. Once the source has `ended`, that is all the rest."""
        with self._intake.lock:
            state: WindowedState = self._intake.current()
            windows = state.store.windows
            watermark = windows.watermark
            self._trigger = _trigger(state)
            self._follow_rewinds(windows)
            if not ended and watermark in (None, self._watermark):
                return []
            first = None if self._watermark is None else self._first_unsealed(self._watermark)
            # At the end of the source all windows close, and are sealed.
            closed_by = None if ended else watermark
            last = None if closed_by is None else closed_by - self._length
            first_unsealed = math.inf if closed_by is None else self._first_unsealed(closed_by)
            due = {
                start: rows
                for start, rows in window_sizes(state, first, last)
                if start not in self._unsealed or (start < first_unsealed and rows != self._unsealed[start])
            }
        self._unsealed = {
            start: rows for start, rows in (self._unsealed | due).items() if start >= first_unsealed
        }
        self._watermark = watermark
        return list(due)

    def forget(self) -> None:
        """Drop the windows that have been given, once they closed more than `keep` steps ago."""
        # While the features are open, the rows may be taken in again, and would then be late.
        windows = self._intake.flushed().store.windows
        keep = windows.keep
        if keep is not None and not windows.may_end and self._intake.is_settled:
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
