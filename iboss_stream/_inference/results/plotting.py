"""An estimate's slopes and their intervals, on one pair of axes."""

from __future__ import annotations

from typing import Any

import numpy as np

from iboss_stream._errors import printable, require
from iboss_stream._inference.fits.data import FitData


def plot_slopes(data: FitData, slopes: np.ndarray, title: str) -> Any:
    """`slopes` has a row for each feature: the estimate, and the ends of its interval."""
    if data.cross is None:
        sd = (data.sampled if len(data.sampled.ids) else data.selected).values.X.std(axis=0)
    else:
        sd = np.sqrt(data.cross.scatter.diagonal()[:-1] / data.cross.weight)
    shown = np.sort(np.argsort(-np.abs(slopes[:, 0] * sd), kind="stable")[:40])  # aliased ones are cut first
    is_scaled = sd.max() > 10 * sd[sd > 0].min(initial=np.inf)
    coef, low, high = slopes[shown].T * (sd[shown] if is_scaled else 1)

    rows = range(len(shown))
    _, ax = require("matplotlib.pyplot", "plot").subplots(
        figsize=(8, 1.3 + 0.3 * len(rows)), layout="constrained"
    )
    ax.axvline(0, color="grey", linewidth=0.8)
    ax.errorbar(coef, rows, xerr=[coef - low, high - coef], fmt="o", markersize=4)
    # Without parse_math, a name with two dollar signs would be typeset, or refused.
    ax.set_yticks(rows, [printable(data.features[j])[-40:] for j in shown], parse_math=False)
    figures = [
        "{:.4g} [{:.4g}, {:.4g}]".format(*slope).removesuffix(" [nan, nan]") for slope in slopes[shown]
    ]
    ax.secondary_yaxis("right").set_yticks(rows, ["aliased" if text == "nan" else text for text in figures])
    unit = "standard deviation" if is_scaled else "unit"
    ax.set_xlabel(f"Change in {printable(data.target):.40} per {unit} of the feature", parse_math=False)
    ax.set(title=f"{title}: {len(rows)} of {len(slopes):,} slopes", ylim=(len(rows) - 0.5, -0.5))
    return ax
