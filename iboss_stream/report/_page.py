"""The report as HTML."""

from __future__ import annotations

import base64
import copy
import io
import math
import threading
import warnings
from importlib import resources
from typing import TYPE_CHECKING

from iboss_stream import Selector
from iboss_stream._errors import require
from iboss_stream.report._figures import MOST_PANELS, available_fits, draw

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DRAWING = threading.Lock()  # matplotlib's fonts are shared between figures


def render(selector: Selector) -> str:
    """One HTML page with no scripts and no outside resources."""
    jinja = require("jinja2", "plot")
    selector = copy.copy(selector)  # one moment's state, even while rows arrive
    fits, diagnostics = available_fits(selector), selector.diagnostics()
    with _DRAWING:
        pictures = {
            name: _embedded(figure) for name, figure in draw(fits, diagnostics, selector.sample()).items()
        }
    environment = jinja.Environment(autoescape=True, undefined=jinja.StrictUndefined, trim_blocks=True)
    environment.filters.update(number=_number, thousands="{:,}".format)
    template = resources.files(__package__).joinpath("page.html").read_text("utf-8")
    return environment.from_string(template).render(
        fits={method: fit.to_dict() for method, fit in fits.items()},
        formula=selector.options["formula"],
        pictures=pictures,
        most_panels=MOST_PANELS,
        diagnostics=diagnostics.to_dict(),
    )


def _number(value: float | None, digits: int = 5) -> str:
    return "n/a" if value is None or math.isnan(value) else f"{value:.{digits}g}"


def _embedded(figure: Figure) -> dict[str, object]:
    picture = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables show such names in full
        figure.savefig(picture, format="png", dpi=130, metadata={"Software": None})
    return {"data": base64.b64encode(picture.getvalue()).decode(), "width": round(figure.get_figwidth() * 96)}
