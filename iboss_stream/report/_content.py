"""What a report shows of a model at one moment."""

from __future__ import annotations

import copy
from typing import TYPE_CHECKING, Any

from iboss_stream import Grouped, OptionError, Selector, Windowed
from iboss_stream._options import Cov, Method
from iboss_stream.report import _selector_plots, _slice_plots, _slices, _stream_plot

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Content:
    """Any windows and groups in outline, and one selector in detail: that of the latest window's rows."""

    def __init__(
        self, model: Selector | Grouped | Windowed, method: Method | None, cov: Cov | None, rows: bool = True
    ) -> None:
        if not isinstance(model, Selector | Grouped | Windowed):
            raise OptionError(f"a report takes a Selector, Grouped or Windowed, not {type(model).__name__}")
        self.model = model = copy.copy(model)  # one moment's state, even while rows arrive
        self.warnings = [] if isinstance(model, Selector) else model.warnings

        # Narrow the model down: to its latest window, and then to all groups together.
        self.latest = model.latest() if isinstance(model, Windowed) else None
        part: Any = self.latest.model if self.latest else model
        self.grouped = part if isinstance(part, Grouped) else None
        self.selector: Selector = part if self.grouped is None else self.grouped.total()
        self.answer = self.selector.estimate(method, cov)

        slicer = _slices.Slicer(method, cov)
        self.groups = [] if self.grouped is None else slicer.groups(self.grouped)
        self.lines = slicer.windows(model) if isinstance(model, Windowed) else []
        self.fits = _selector_plots.fits_beside(self.answer, self.selector)
        self.along_stream = _stream_plot.along_stream(self.selector)
        self.diagnostics = self.selector.diagnostics() if rows and "iboss" in self.fits else None

    def draw(self) -> dict[str, Figure]:
        drawn = {}
        if self.lines:
            drawn["over_time"] = _slice_plots.over_time(self.lines)
        if self.groups:
            drawn["across_groups"] = _slice_plots.across_groups(self.groups, self.answer)
        if self.along_stream is not None:
            drawn["along_stream"] = _stream_plot.draw(self.along_stream)
        return drawn | _selector_plots.draw(self.fits, self.diagnostics, self.selector)


def figures(
    selector: Selector | Grouped | Windowed, *, method: Method | None = None, cov: Cov | None = None
) -> dict[str, Figure]:
    """Draw the report's plots. They are not registered with pyplot.

    Parameters
    ----------
    selector : Selector, Grouped or Windowed
        The model. Rows may go on arriving; the plots show one moment.
    method, cov
        The answer to show, as for `Selector.estimate`. The other fits stand beside it.

    Returns
    -------
    dict of str to matplotlib.figure.Figure
        "coefficients" (each method's slopes), "covariates" (the response against each) and "residuals", for
        at most 60 features. For groups they are of all groups together, and for windows of the latest one.
        Groups add "across_groups", for the 40 largest. Windows add "over_time", for the last 120 and at most
        6 groups. Those two show the first 12 slopes of the answer.
        "along_stream" shows the slopes of each block of the stream, if the state has blocks with enough rows.
        With `k=0` there are no rows to draw, and so no "covariates" or "residuals".

    Raises
    ------
    NoDataError
        If the model has no usable rows.
    OptionError
        If `selector` is not a model, or cannot give that answer.
    MissingExtraError
        If the 'plot' extra is not installed.

    Examples
    --------
    >>> import iboss_stream as ib
    >>> from iboss_stream import report, study
    >>> recent = ib.Windowed(ib.Selector(), 1000)
    >>> recent.consume(study.simulate(1, 5000, p=2))
    >>> list(report.figures(recent))
    ['over_time', 'along_stream', 'coefficients', 'covariates', 'residuals']
    """
    return Content(selector, method, cov).draw()
