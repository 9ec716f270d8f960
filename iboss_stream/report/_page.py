"""The report as HTML."""

from __future__ import annotations

import base64
import hashlib
import io
import math
import numbers
import threading
import warnings
from datetime import datetime
from typing import Any

from iboss_stream import Grouped, OptionError, Selector, Windowed
from iboss_stream._api.answers import METHODS
from iboss_stream._api.segmented import name_of_key
from iboss_stream._errors import require
from iboss_stream._options import Cov, Method
from iboss_stream.report._content import MOST_GROUPS_DRAWN, MOST_TERMS, Content
from iboss_stream.report._panels import MOST_PANELS, Plot

_MOST_GROUPS = 5000
_MOST_LINKED_GROUPS = 500  # a server draws its page again and again, and has a page for each other group
_DRAWING = threading.Lock()  # matplotlib's fonts are shared between figures


def render(
    selector: Selector | Grouped | Windowed,
    *,
    method: Method | None = None,
    cov: Cov | None = None,
    key: Any = None,
    target: str | None = None,
    anytime: bool = False,
    refresh: float | None = None,
    rows: bool = True,
    links: bool = False,
) -> str:
    """Make one HTML page, with no outside resources.

    It gives the answer, then any windows and groups, and then the checks: the plots of `figures`, the other
    methods and the most suspicious rows. It lists the 5,000 largest groups, which its one script searches.

    Parameters
    ----------
    selector : Selector, Grouped or Windowed
        The model. Rows may go on arriving; the page shows one moment.
    method, cov
        The answer to show, as for `Selector.estimate`. IBOSS and the other fits follow it.
    key : optional
        Make the page of this group alone, in the latest window in which it has rows.
    target : str, optional
        Which of several responses the page is about. The others have only their answers.
    anytime : bool
        Whether the answer's intervals and p-values hold over any number of looks; see `Estimate.conf_int`.
    refresh : float, optional
        Make a browser load the page again after this many seconds, rounded up. It is for a page that a
        server makes anew.
    rows : bool
        False leaves out the plots and the table of single rows.
    links : bool
        Link to the page of each group and response, for a server that answers `?key=...&target=...`. Only
        500 groups are then listed.

    Returns
    -------
    str
        The page. Save it as UTF-8.

    Raises
    ------
    NoDataError
        If the model has no usable rows.
    OptionError
        If `selector` is not a model or cannot give that answer, if it lacks `key` or `target`, or if
        `refresh` is not a positive number.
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
    content = Content(
        selector,
        method,
        cov,
        key=() if key is None else name_of_key(key),
        target=target,
        rows=rows,
        most_groups=_MOST_LINKED_GROUPS if links else _MOST_GROUPS,
        has_group_lines=not links,
    )
    environment = jinja.Environment(
        loader=jinja.PackageLoader(__package__, ""),
        autoescape=True,
        undefined=jinja.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters.update(
        number=_number, thousands="{:,}".format, edge=_edge, pictures=_pictures, sha256=_sha256
    )
    environment.globals.update(
        most_panels=MOST_PANELS, most_terms=MOST_TERMS, most_drawn=MOST_GROUPS_DRAWN, methods=METHODS
    )
    fits = {name: fit.to_dict() for name, fit in content.fits.items()}
    return environment.get_template("page.html").render(
        content=content,
        model=content.model,
        plots=content.plots(),
        asked={"method": method, "cov": cov},
        anytime=anytime,
        links=links,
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


def _pictures(plot: Plot) -> list[str]:
    """Each panel as a picture of its own, so that the browser can set as many side by side as fit."""
    files = {j: io.BytesIO() for j in plot.shown}
    with _DRAWING, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables show such names in full
        for j, file in files.items():
            plot.draw([j]).savefig(file, format="png", dpi=170, metadata={"Software": None})
    return [base64.b64encode(file.getvalue()).decode() for file in files.values()]


def _sha256(script: str) -> str:
    return base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
