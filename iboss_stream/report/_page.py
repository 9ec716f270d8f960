"""The report as HTML."""

from __future__ import annotations

import base64
import io
import math
import numbers
import threading
import warnings
from datetime import datetime
from typing import TYPE_CHECKING

from iboss_stream import Grouped, OptionError, Selector, Windowed
from iboss_stream._errors import require
from iboss_stream._options import Cov, Method
from iboss_stream.report._content import Content
from iboss_stream.report._panels import slopes_of
from iboss_stream.report._selector_plots import MOST_PANELS
from iboss_stream.report._slice_plots import MOST_TERMS, terms_of
from iboss_stream.report._slices import MOST_LINES

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DRAWING = threading.Lock()  # matplotlib's fonts are shared between figures


def render(
    selector: Selector | Grouped | Windowed,
    *,
    method: Method | None = None,
    cov: Cov | None = None,
    refresh: float | None = None,
    rows: bool = True,
) -> str:
    """Make one HTML page, with no scripts and no outside resources.

    It holds the plots of `figures`, the numbers behind them, the most suspicious rows, skips and warnings.

    Parameters
    ----------
    selector : Selector, Grouped or Windowed
        The model. Rows may go on arriving; the page shows one moment.
    method, cov
        The answer to show, as for `Selector.estimate`. IBOSS and the other fits stand beside it.
    refresh : float, optional
        Make a browser load the page again after this many seconds, rounded up. It is for a page that a
        server makes anew.
    rows : bool
        False leaves out the plots and the table of single rows.

    Returns
    -------
    str
        The page. Save it as UTF-8.

    Raises
    ------
    NoDataError
        If the model has no usable rows.
    OptionError
        If `selector` is not a model or cannot give that answer, or `refresh` is not a positive number.
    MissingExtraError
        If the 'plot' extra is not installed.

    Examples
    --------
    >>> import iboss_stream as ib
    >>> from iboss_stream import report, study
    >>> sel = ib.Selector()
    >>> sel.consume(study.simulate(1, 5000, p=2))
    >>> "<title>y: iboss-stream report</title>" in report.render(sel)
    True
    """
    jinja = require("jinja2", "plot")
    if refresh is not None and not (isinstance(refresh, numbers.Real) and 0 < refresh < math.inf):
        raise OptionError(f"refresh must be a positive number of seconds, not {refresh!r}")
    content = Content(selector, method, cov, rows)
    with _DRAWING:
        pictures = {name: _embedded(figure) for name, figure in content.draw().items()}
    environment = jinja.Environment(
        loader=jinja.PackageLoader(__package__, ""),
        autoescape=True,
        undefined=jinja.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters.update(
        number=_number, thousands="{:,}".format, edge=_edge, terms=terms_of, slopes=slopes_of
    )
    environment.globals.update(
        pictures=pictures, most_panels=MOST_PANELS, most_terms=MOST_TERMS, most_lines=MOST_LINES
    )
    fits = {name: fit.to_dict() for name, fit in content.fits.items()}
    return environment.get_template("page.html").render(
        content=content,
        model=content.model,
        fits=fits,
        main=fits[content.answer.method],
        diagnostics=None if content.diagnostics is None else content.diagnostics.to_dict(),
        refresh=refresh and math.ceil(refresh),
    )


def _edge(edge: datetime | int) -> str:
    if not isinstance(edge, datetime):
        return f"row {edge:,}"
    precision = "milliseconds" if edge.microsecond else "seconds" if edge.second else "minutes"
    return f"{edge.replace(tzinfo=None).isoformat(' ', precision)} {edge.tzname()}"


def _number(value: float | None, digits: int = 5) -> str:
    return "n/a" if value is None or math.isnan(value) else f"{value:.{digits}g}"


def _embedded(figure: Figure) -> dict[str, object]:
    picture = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables show such names in full
        figure.savefig(picture, format="png", dpi=130, metadata={"Software": None})
    width = round(figure.get_figwidth() * 96)  # CSS has 96 pixels to the inch
    return {"data": base64.b64encode(picture.getvalue()).decode(), "width": width}
