"""Slopes with their intervals, across groups and over time."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import datetime
from typing import TYPE_CHECKING, Any

import numpy as np

from iboss_stream import Estimate
from iboss_stream._errors import require
from iboss_stream.report._panels import (
    BLACK,
    BLUE,
    GREEN,
    ORANGE,
    PURPLE,
    VERMILION,
    by_term,
    forest,
    grid,
    keep_in_view,
    set_title,
    shortened,
)
from iboss_stream.report._slices import Slice

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_TERMS = 12
_STYLES = ((BLUE, "o"), (VERMILION, "s"), (GREEN, "^"), (PURPLE, "D"), (ORANGE, "v"), (BLACK, ">"))


def terms_of(slices: Sequence[Slice]) -> list[str]:
    return list(dict.fromkeys(name for each in slices if each.fit for name in each.fit.features))


def across_groups(groups: Sequence[Slice], total: Estimate) -> Figure:
    terms = terms_of(groups)[:MOST_TERMS]
    labels = [group.key or "" for group in groups]
    return forest(labels, [group.fit for group in groups], [BLUE] * len(groups), terms, total)


def over_time(lines: Sequence[Sequence[Slice]]) -> Figure:
    """A line for each group, or a single one. Each window is drawn at its end."""
    terms = terms_of([window for line in lines for window in line])[:MOST_TERMS]
    keyed = lines[0][0].key is not None
    figure, panels = grid(len(terms), 2.4, across=2, top=0.85 if keyed else 0.35, width=11.0)
    by_line = np.array([by_term([window.fit for window in line], terms) for line in lines])
    for panel, term, values in zip(panels, terms, by_line.swapaxes(0, 1), strict=True):
        drawn = [_line(panel, line, values[at], at) for at, line in enumerate(lines)]
        keep_in_view(panel.set_ylim, *np.hstack(list(values)))
        _time_axis(panel, lines[0])
        set_title(panel, term)
    if keyed and terms:
        # Labels are set afterwards, because a legend drops those that begin with an underscore.
        legend = figure.legend(
            drawn, ["-"] * len(drawn), loc="upper center", ncols=3, frameon=False, fontsize=9
        )
        for text, line in zip(legend.get_texts(), lines, strict=True):
            text.set(text=shortened(line[0].key or ""), parse_math=False)
    return figure


def _line(panel: Any, windows: Sequence[Slice], values: np.ndarray, at: int) -> Any:
    ends = np.array([window.end for window in windows])
    coef, low, high = values
    colour, marker = _STYLES[at]
    (line,) = panel.plot(ends, coef, color=colour, marker=marker, markersize=3, linewidth=1)
    panel.vlines(ends, low, high, color=colour, alpha=0.35, linewidth=2)
    filling = np.array([not window.full for window in windows])
    panel.plot(ends[filling], coef[filling], marker, color=colour, markerfacecolor="white", markersize=5)
    return line


def _time_axis(panel: Any, windows: Sequence[Slice]) -> None:
    first = windows[0]
    last = windows[-1]
    if len(windows) == 1:
        panel.set_xlim(first.start, first.end + (first.end - first.start))
    if isinstance(last.end, datetime):
        dates = require("matplotlib.dates", "plot")
        zone = last.end.tzinfo
        locator = dates.AutoDateLocator(zone, minticks=3, maxticks=8)
        panel.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator, zone))
    else:
        panel.xaxis.set_major_formatter("{x:,.0f}")
