"""Slopes with their intervals, across groups and over time."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import datetime
from typing import TYPE_CHECKING, Any

import numpy as np

from iboss_stream import Estimate
from iboss_stream._api.tidy import Slice
from iboss_stream._errors import require
from iboss_stream._state.group_table import KeyName
from iboss_stream.report._panels import (
    BLACK,
    BLUE,
    GREEN,
    ORANGE,
    PURPLE,
    VERMILION,
    forest,
    grid,
    keep_in_view,
    set_title,
    shortened,
)
from iboss_stream.report._timeline import HeldWindow, Timeline

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STYLES = ((BLUE, "o"), (VERMILION, "s"), (GREEN, "^"), (PURPLE, "D"), (ORANGE, "v"), (BLACK, ">"))
MOST_LINES = len(_STYLES)


def across_groups(groups: Sequence[Slice], total: Estimate, shown: Sequence[int]) -> Figure:
    labels = [", ".join(group.key) for group in groups]
    slopes = _slopes(groups, len(total.coef))
    return forest(labels, slopes, [BLUE] * len(groups), total.features, total.coef, shown)


def over_time(
    timeline: Timeline, keys: Sequence[KeyName], features: Sequence[str], shown: Sequence[int]
) -> Figure:
    """A line for each key. Each window is drawn at its end."""
    has_legend = len(keys) > 1
    figure, panels = grid(len(shown), 2.4, across=2, top=0.85 if has_legend else 0.35, wide=has_legend)
    by_line = np.array([_slopes(timeline.lines[key], len(features)) for key in keys])
    for panel, j in zip(panels, shown, strict=True):
        drawn = [_line(panel, timeline.spans, slopes[:, j], at) for at, slopes in enumerate(by_line)]
        keep_in_view(panel.set_ylim, *by_line[:, :, j].reshape(-1, 3).T)
        _time_axis(panel, timeline.spans)
        set_title(panel, features[j])
    if has_legend and shown:
        # Labels are set afterwards, because a legend drops those that begin with an underscore.
        legend = figure.legend(
            drawn, ["-"] * len(drawn), loc="upper center", ncols=3, frameon=False, fontsize=9
        )
        for text, key in zip(legend.get_texts(), keys, strict=True):
            text.set(text=shortened(", ".join(key)), parse_math=False)
    return figure


def _slopes(fits: Sequence[Slice | None], features: int) -> np.ndarray:
    """For each fit and feature, the slope and the ends of its interval."""
    missing = np.full((features, 3), np.nan)
    return np.array([missing if fit is None else fit.table[0, 1:][:, [0, -2, -1]] for fit in fits])


def _line(panel: Any, windows: Sequence[HeldWindow], slopes: np.ndarray, at: int) -> Any:
    ends = np.array([window.end for window in windows])
    coef, low, high = slopes.T
    colour, marker = _STYLES[at]
    (line,) = panel.plot(ends, coef, color=colour, marker=marker, markersize=2.5, linewidth=1)
    panel.vlines(ends, low, high, color=colour, alpha=0.35, linewidth=2)
    filling = np.array([not window.full for window in windows])
    panel.plot(ends[filling], coef[filling], marker, color=colour, markerfacecolor="white", markersize=5)
    return line


def _time_axis(panel: Any, windows: Sequence[HeldWindow]) -> None:
    first = windows[0]
    last = windows[-1]
    if len(windows) == 1:
        panel.set_xlim(first.start, first.end + (first.end - first.start))
    if isinstance(last.end, datetime):
        dates = require("matplotlib.dates", "plot")
        zone = last.end.tzinfo
        locator = dates.AutoDateLocator(zone, minticks=3, maxticks=6)
        panel.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator, zone))
    else:
        panel.xaxis.set_major_formatter("{x:,.0f}")
