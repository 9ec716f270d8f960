"""What the report's plots share: panels, slopes with their intervals, colours, and users' text as labels."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from iboss_stream._errors import require

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ACROSS = 4
MOST_PANELS = 60
# Okabe and Ito's colours, which colour-blind readers can tell apart, and a grey.
BLUE = "#0072b2"
VERMILION = "#d55e00"
GREEN = "#009e73"
PURPLE = "#cc79a7"
ORANGE = "#e69f00"
BLACK = "#000000"
GREY = "#7f7f7f"

# In inches. The room under a row of panels is for its tick labels, and for the titles of the next row.
_RIGHT_MARGIN = 0.25
_BOTTOM_MARGIN = 0.55
_BETWEEN_ROWS = 0.7
_LONE_WIDTH = 3.7  # which a phone shows at full size


class Plot(NamedTuple):
    """Panels yet to be drawn: together for a figure, or one by one for a page of any width."""

    draw: Callable[[Sequence[int]], Figure]
    shown: Sequence[int]
    """What `draw` takes: for each panel, the place of its feature."""


def grid(
    count: int, height: float, across: int = ACROSS, left: float = 0.75, top: float = 0.35, wide: bool = False
) -> tuple[Figure, list[Any]]:
    """Sizes are in inches. Margins are fixed: a layout engine takes many seconds over fifty panels."""
    across = max(min(count, across), 1)
    down = max(math.ceil(count / across), 1)
    width = 11.0 if wide or across > 1 else _LONE_WIDTH
    tall = height * down + top - 0.25  # the last row has no titles under it
    figure = require("matplotlib.figure", "plot").Figure(figsize=(width, tall))
    # matplotlib takes the margins as shares of the figure, and the spaces as shares of a panel.
    cells = figure.add_gridspec(
        down,
        across,
        wspace=0.07 * across,
        hspace=_BETWEEN_ROWS / (height - _BETWEEN_ROWS),
        left=left / width,
        right=1 - _RIGHT_MARGIN / width,
        top=1 - top / tall,
        bottom=_BOTTOM_MARGIN / tall,
    )
    panels = [figure.add_subplot(cells[at]) for at in range(count)]
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=8)
        panel.locator_params(nbins=4)
        panel.ticklabel_format(useOffset=False, scilimits=(-4, 6))
        for axis in (panel.xaxis, panel.yaxis):
            axis.get_offset_text().set_fontsize(8)
    return figure, panels


def shortened(name: str, most: int = 30) -> str:
    """A user's name as a label that fits a panel. Draw it with `parse_math=False`, so that it stays text."""
    text = "".join(character if character.isprintable() else " " for character in name)
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"


def set_title(panel: Any, name: str) -> None:
    panel.set_title(shortened(name), parse_math=False, fontsize=10, y=1.0)


def forest(
    labels: Sequence[str],
    slopes: np.ndarray,
    colours: Sequence[str],
    features: Sequence[str],
    reference: np.ndarray,
    shown: Sequence[int],
) -> Figure:
    """A panel for each feature shown, with a row for each fit, and a grey line at the reference's slope.

    `slopes` has, for each fit and feature, the slope and the ends of its interval.
    """
    labels = [shortened(label, 20) for label in labels]
    left = max(0.75, 0.3 + 0.075 * max(map(len, labels)))  # 0.075 inches a character
    figure, panels = grid(len(shown), 0.9 + 0.16 * max(len(labels), 2), left=left)
    rows = range(len(labels))
    for at, (panel, j) in enumerate(zip(panels, shown, strict=True)):
        coef, low, high = slopes[:, j].T
        panel.hlines(rows, low, high, colors=colours, linewidth=2)
        panel.scatter(coef, rows, s=20, c=colours, zorder=3)
        panel.axvline(reference[j], color=GREY, linewidth=0.8, zorder=0)
        panel.set_ylim(len(rows) - 0.4, -0.6)
        panel.set_yticks(rows, labels if at % ACROSS == 0 else [""] * len(rows), parse_math=False)
        keep_in_view(panel.set_xlim, coef, low, high)
        set_title(panel, features[j])
    return figure


def keep_in_view(set_limits: Any, coef: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    """A window, group or block of a few rows has a vast interval. It runs off the panel, so the rest show."""
    width = high - low
    if not np.isfinite(width).any():
        return
    usual = width <= 10 * np.nanmedian(width)
    least = low[usual].min()
    most = high[usual].max()
    span = most - least
    any_vast = not usual[np.isfinite(coef)].all()
    if any_vast and span > 1e-9 * abs(most):  # exact fits leave no span to draw
        set_limits(least - span / 10, most + span / 10)
