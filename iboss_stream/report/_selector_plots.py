"""The plots of one selector: its fits side by side, its rows and its residuals."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from iboss_stream import Diagnostics, Estimate, OptionError, Selector, Subdata
from iboss_stream._api.answers import IBOSS, METHODS, REFINED, WEIGHTED
from iboss_stream.report._panels import (
    ACROSS,
    BLACK,
    BLUE,
    GREEN,
    GREY,
    MOST_PANELS,
    VERMILION,
    Plot,
    forest,
    grid,
    set_title,
    shortened,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_POINTS = 5000
_SELECTED = VERMILION
_SAMPLED = GREY
_ON_KEPT_ROWS = [spec.name for spec in METHODS.values() if spec.has_errors and spec.rows != REFINED.rows]
_COMPARED = [REFINED.name, *_ON_KEPT_ROWS]  # "full", where there is one, equals "refined"
# A method keeps its colour whichever others the state can give.
_COLOURS: dict[str, str] = dict(zip(_COMPARED, (GREEN, VERMILION, BLUE, GREY), strict=False))


def fits_beside(answer: Estimate, selector: Selector) -> dict[str, Estimate]:
    """The answer, then each other fit with intervals that the state can give, with its default errors."""
    fits = {answer.method: answer}
    for method in _COMPARED:
        with contextlib.suppress(OptionError):  # no kept rows, no uniform sample, or no sums over all rows
            fits[method] = fits.get(method) or selector.estimate(method)
    return fits


def plots(fits: dict[str, Estimate], diagnostics: Diagnostics | None, selector: Selector) -> dict[str, Plot]:
    shown = _shown(fits)
    answer = next(iter(fits.values()))
    colours = [_COLOURS.get(method, BLACK) for method in fits]
    slopes = np.array([np.column_stack([fit.coef, fit.conf_int()]) for fit in fits.values()])
    by_method = partial(forest, list(fits), slopes, colours, answer.features, answer.coef)
    found = {"coefficients": Plot(by_method, shown)}
    if diagnostics is not None:
        found["covariates"] = Plot(partial(_covariates, diagnostics.subdata, selector.sample()), shown)
        found["residuals"] = Plot(partial(_residuals, diagnostics), range(2))
    return found


def _shown(fits: dict[str, Estimate]) -> list[int]:
    """All features, or if there are too many, those on which IBOSS is furthest from the fit to all rows."""
    iboss = fits.get(IBOSS.name) or fits[REFINED.name]
    other = fits.get(REFINED.name) or fits.get(WEIGHTED.name) or iboss
    with np.errstate(all="ignore"):
        gap = np.nan_to_num(np.abs(iboss.coef - other.coef) / np.hypot(iboss.stderr, other.stderr))
    return sorted(np.argsort(-gap, kind="stable")[:MOST_PANELS].tolist())


def _dots(panel: Any, x: np.ndarray, y: np.ndarray, colour: str) -> None:
    step = math.ceil(max(len(x), 1) / _MOST_POINTS)
    style = {"markersize": 4, "markeredgewidth": 0, "alpha": 0.55, "rasterized": True}
    panel.plot(x[::step], y[::step], ".", color=colour, **style)


def _covariates(subdata: Subdata, sample: Subdata, shown: Sequence[int]) -> Figure:
    figure, panels = grid(len(shown), 2.3)
    for at, (panel, j) in enumerate(zip(panels, shown, strict=True)):
        _dots(panel, sample.X[:, j], sample.y, _SAMPLED)
        _dots(panel, subdata.X[:, j], subdata.y, _SELECTED)
        set_title(panel, subdata.features[j])
        if at % ACROSS == 0:
            panel.set_ylabel(shortened(subdata.target), parse_math=False, fontsize=9)
    return figure


def _residuals(diagnostics: Diagnostics, shown: Sequence[int]) -> Figure:
    figure, panels = grid(len(shown), 3.0)
    kinds = [
        ("fitted", "residual", "residual"),
        ("leverage", "studentized", "studentised residual"),
    ]
    for panel, at in zip(panels, shown, strict=True):
        x, y, y_label = kinds[at]
        _dots(panel, getattr(diagnostics, x), getattr(diagnostics, y), _SELECTED)
        panel.axhline(0, color="black", linewidth=0.6)
        panel.set_xlabel(x, fontsize=9)
        panel.set_ylabel(y_label, fontsize=9)
        for rank, entry in enumerate(diagnostics.suspicious(3), 1):
            if x == "leverage" and entry[y] is not None:
                point = entry[x], entry[y]
                panel.plot(*point, "o", markerfacecolor="none", color="black")
                panel.annotate(str(rank), point, xytext=(5, 3), textcoords="offset points", fontsize=9)
    return figure
