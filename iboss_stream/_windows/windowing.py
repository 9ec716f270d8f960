"""The window assigner that the arguments of `Windowed` ask for."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from iboss_stream._errors import OptionError, option
from iboss_stream._options import check_limit
from iboss_stream._windows.time_windows import TimeWindows
from iboss_stream._windows.windows import TIME_DEFAULTS, RowWindows, Windows

_MOST_STEPS = 10_000  # in one window; more are most likely a slip of the unit


def windows_of(arguments: Mapping[str, Any]) -> Windows:
    """From the arguments by name, among which there may be others."""
    window = arguments["window"]
    step = window if arguments["step"] is None else arguments["step"]
    max_panes = check_limit("max_panes", arguments["max_panes"])
    of_time = {name: arguments.get(name, default) for name, default in TIME_DEFAULTS.items()}

    windows: Windows
    if isinstance(window, int | float | np.integer) and not isinstance(window, np.timedelta64):
        windows = RowWindows.of(window, step, max_panes)
        grace_steps = 0
        if stated := [name for name, default in TIME_DEFAULTS.items() if of_time[name] != default]:
            raise OptionError(
                f"a window of {window!r} counts rows, so it takes no {option(stated[0])}; "
                "for a window of time, write a duration such as '1h'"
            )
    else:
        windows = TimeWindows.of(window, step, max_panes, str(arguments.get("timezone", "UTC")), **of_time)
        grace_steps = (windows.grace or 0) // (windows.grid.step.microseconds or 1)

    if not windows.size or not windows.step or windows.size % windows.step:
        raise OptionError(f"the window, {window!r}, must be a whole number of steps of {step!r}")
    open_panes = windows.panes + grace_steps
    if max_panes is None and windows.panes > _MOST_STEPS:
        raise OptionError(
            f"each row would be in {windows.panes:,} windows; give a longer {option('step')} or, "
            f"if that is meant, {option('max_panes')}"
        )
    if max_panes is not None and open_panes > max_panes:
        raise OptionError(
            f"the window and its grace span {open_panes:,} steps, past {option('max_panes', max_panes)}"
        )
    return windows


def check_time_options(options: Mapping[str, Any]) -> None:
    """Refuse those of a whole model that would have no effect."""
    if options["time_format"] is not None and options.get("time_unit") is not None:
        raise OptionError(f"{option('time_format')} and {option('time_unit')} exclude each other")
    if options["where"] is not None or options.get("time") is not None:
        return
    needless = [name for name in ("time_format", "assume_timezone") if options[name] is not None]
    if options["timezone"] != "UTC" and not isinstance(options.get("window"), str):
        needless.append("timezone")
    if needless:
        raise OptionError(
            f"{option(needless[0])} needs a window or a half-life of time with its column, {option('time')}, "
            f"or a filter, {option('where')}"
        )
