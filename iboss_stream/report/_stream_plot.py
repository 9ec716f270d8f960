"""Each slope along the stream, from the blocks behind the robust errors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import special

from iboss_stream import Estimate, OptionError, Selector
from iboss_stream._api.answers import REFINED, BlockFits
from iboss_stream.report._panels import BLUE, GREEN, MOST_PANELS, grid, keep_in_view, set_title

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class AlongStream(NamedTuple):
    classic: Estimate
    robust: Estimate
    blocks: BlockFits
    shown: list[int]
    """The features that have a panel."""


def along_stream(selector: Selector) -> AlongStream | None:
    """None for a state without blocks, or with too few rows in each to estimate any slope."""
    try:
        robust = selector.estimate(REFINED.name, "robust")
    except OptionError:
        return None
    classic = selector.estimate(REFINED.name, "classic")
    if (blocks := classic._block_fits()) is None:  # the robust errors of absorbed effects need none
        return None
    has_robust_error = ~np.isin(robust.features, robust.classic_only)
    comparable = np.flatnonzero(has_robust_error & (np.isfinite(blocks.stderr).sum(axis=0) > 1))
    if not len(comparable):
        return None
    # If there are too many, show those on which the blocks disagree most.
    with np.errstate(all="ignore"):  # an exact fit has no errors
        factors = np.nan_to_num(robust.stderr / classic.stderr)[comparable]
    shown = comparable[np.argsort(-factors, kind="stable")[:MOST_PANELS]]
    return AlongStream(classic, robust, blocks, sorted(shown.tolist()))


def draw(along: AlongStream, shown: Sequence[int]) -> Figure:
    blocks = along.blocks
    ends = np.cumsum(blocks.counts)
    middles = ends - blocks.counts / 2
    half = special.stdtrit(along.classic.df, 0.975) * blocks.stderr
    overall = along.robust.conf_int()
    figure, panels = grid(len(shown), 2.4)
    for panel, j in zip(panels, shown, strict=True):
        coef = blocks.coef[:, j]
        low = coef - half[:, j]
        high = coef + half[:, j]
        panel.plot(middles, coef, "o", color=BLUE, markersize=3.5)
        panel.vlines(middles, low, high, color=BLUE, linewidth=1.2)
        panel.axhline(along.robust.coef[j], color=GREEN, linewidth=0.8, zorder=0)
        panel.axhspan(*overall[j], color=GREEN, alpha=0.15, linewidth=0, zorder=0)
        keep_in_view(panel.set_ylim, coef, low, high)
        panel.set_xlim(0, ends[-1])
        panel.locator_params(axis="x", nbins=3)
        panel.xaxis.set_major_formatter("{x:,.0f}")
        panel.set_xlabel("rows", fontsize=8, labelpad=1)
        set_title(panel, along.robust.features[j])
    return figure
