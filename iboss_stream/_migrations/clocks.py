"""The clocks of saved states before version 3, which believed any five times in a row."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import msgspec

from iboss_stream._windows.clock import Clock
from iboss_stream._windows.clock_rule import NO_TIME, VOTES
from iboss_stream._windows.time_windows import TimeWindows
from iboss_stream._windows.timegrid import EARLIEST
from iboss_stream._windows.windowing import windows_of


def with_version_3_clocks(split: dict[str, Any]) -> dict[str, Any]:
    """The header's `split` of version 2, in which a clock has only its `time` and its `recent` times."""
    if not split.get("clocks"):
        return split
    held = [pane for pane, _, _ in split["parts"]]
    windows = windows_of(split["keywords"]).restore(split, held, None)  # which refuses impossible times
    assert isinstance(windows, TimeWindows)
    clocks = {
        stream: clock if clock.time == NO_TIME else _upgraded(clock, windows, held)
        for stream, clock in windows.clocks.items()
    }
    first_pane = windows.first_pane
    if first_pane is not None:  # a clock that has gone back must find its panes open
        returns = [windows.grid.pane(clock.time) for clock in clocks.values() if clock.abandoned != NO_TIME]
        first_pane = min([first_pane, *returns])
    return split | {"clocks": msgspec.to_builtins(clocks, str_keys=True), "first_pane": first_pane}


def time_options(split: dict[str, Any]) -> dict[str, Any]:
    """Up to version 3 these were the windows' own, and a time that named no zone was in UTC by default."""
    keywords = split["keywords"]
    options = {
        name: keywords[name] for name in ("time_format", "timezone", "assume_timezone") if keywords.get(name)
    }
    # Version 2 did not record whether it had met such a time.
    has_assumed_utc = split.get("naive", True) and options.get("timezone", "UTC").upper() != "UTC"
    return {"assume_timezone": "UTC"} | options if has_assumed_utc else options


def _upgraded(clock: Clock, windows: TimeWindows, held: list[int]) -> Clock:
    grid = windows.grid
    horizon = windows.horizon
    clock = replace(clock, pace=clock.spacing, rows=VOTES, landed=clock.time - horizon)
    if windows.grace is None:
        well_behind = clock.time - grid.step.microseconds // 4
        return replace(clock, stragglers=sum(time < well_behind for time in clock.seen))

    clock_pane = grid.pane(clock.time)
    before = max((pane for pane in held if pane < clock_pane), default=None)
    if before is not None and before >= grid.pane(clock.time - horizon):  # rows lead up to the clock
        return clock
    left = EARLIEST if before is None else grid.start(before)
    # If the recent times are back where it jumped from, it is stuck on a wild burst, and returns to them.
    if left - horizon < clock.median < clock.time - horizon:
        return replace(clock, time=clock.median, landed=clock.median - horizon, abandoned=clock.time)
    return replace(clock, left=left, landed=clock.time)
