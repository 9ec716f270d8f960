"""What the report's plots share: panels, slopes with their intervals, colours, and users' text as labels."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from iboss_stream import Estimate
from iboss_stream._errors import require

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ACROSS = 4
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


def grid(
    count: int, height: float, across: int = ACROSS, left: float = 0.85, top: float = 0.35, width: float = 0.0
) -> tuple[Figure, list[Any]]:
    """Sizes are in inches. Margins are fixed: a layout engine takes many seconds over fifty panels."""
    across = max(min(count, across), 1)
    down = max(math.ceil(count / across), 1)
    if not width:
        width = 11.0 if across > 1 else 6.0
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


def shortened(name: str) -> str:
    """A user's name as a label that fits a panel. Draw it with `parse_math=False`, so that it stays text."""
    text = "".join(character if character.isprintable() else " " for character in name)
    return text if len(text) <= 30 else f"{text[:15]}…{text[-14:]}"


def set_title(panel: Any, name: str) -> None:
    panel.set_title(shortened(name), parse_math=False, fontsize=10, y=1.0)


def slopes_of(fit: Estimate | None) -> dict[str, tuple[float, float, float]]:
    """Each slope that could be estimated, with the ends of its interval."""
    rows = () if fit is None else zip(fit.features, fit.coef, *fit.conf_int().T, strict=True)
    return {name: (coef, low, high) for name, coef, low, high in rows if not math.isnan(coef)}


def by_term(fits: Sequence[Estimate | None], terms: Sequence[str]) -> np.ndarray:
    """For each term, its slopes, their lower ends and their upper ends. NaN where a fit lacks the term."""
    found = [[slopes.get(term, (np.nan,) * 3) for term in terms] for slopes in map(slopes_of, fits)]
    return np.reshape(found, (len(fits), len(terms), 3)).transpose(1, 2, 0)


def forest(
    labels: Sequence[str],
    fits: Sequence[Estimate | None],
    colours: Sequence[str],
    terms: Sequence[str],
    reference: Estimate,
) -> Figure:
    """A panel for each term, with a row for each fit, and a grey line at the slope of the reference."""
    labels = list(map(shortened, labels))
    left = max(0.85, 0.3 + 0.075 * max(map(len, labels)))  # 0.075 inches a character
    figure, panels = grid(len(terms), 0.9 + 0.18 * max(len(fits), 2), left=left)
    rows = range(len(fits))
    lines = by_term([reference], terms)[:, 0, 0]
    for at, (panel, (coef, low, high)) in enumerate(zip(panels, by_term(fits, terms), strict=True)):
        panel.hlines(rows, low, high, colors=colours, linewidth=2)
        panel.scatter(coef, rows, s=20, c=colours, zorder=3)
        panel.axvline(lines[at], color=GREY, linewidth=0.8, zorder=0)
        panel.set_ylim(len(fits) - 0.4, -0.6)
        panel.set_yticks(rows, labels if at % ACROSS == 0 else [""] * len(fits), parse_math=False)
        keep_in_view(panel.set_xlim, coef, low, high)
        set_title(panel, terms[at])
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
