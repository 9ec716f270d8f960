"""What a report shows of a model at one moment."""

from __future__ import annotations

import copy
from typing import TYPE_CHECKING

from iboss_stream import Grouped, OptionError, Selector, Window, Windowed
from iboss_stream._api.answers import REFINED
from iboss_stream._api.base import Model
from iboss_stream._api.segments import segments
from iboss_stream.report import _selector_plots, _slice_plots, _slices, _stream_plot

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Content:
    """Any windows and groups in outline, and one selector in detail: that of the latest window's rows."""

    def __init__(self, model: Selector | Grouped | Windowed) -> None:
        if not isinstance(model, Model):
            raise OptionError(f"a report takes a Selector, Grouped or Windowed, not {type(model).__name__}")
        self.model = copy.copy(model)  # one moment's state, even while rows arrive
        self.warnings: list[str] = []
        self.latest: Window | None = None
        self.lines: list[list[_slices.Slice]] = []
        self.window_count = 0
        self.groups: list[_slices.Slice] = []
        self.group_count = 0

        # Narrow the model down: to its latest window, and then to all groups together.
        windowed = self.model if isinstance(self.model, Windowed) else None
        part: Model = self.model
        if windowed is not None:
            self.latest = windowed.latest()
            part = self.latest.model
        grouped = part if isinstance(part, Grouped) else None
        if grouped is not None:
            self.warnings = grouped.warnings
            self.groups = _slices.of_groups(grouped)
            self.group_count = len(grouped)
            part = grouped.total()
        if windowed is not None:
            assert self.latest is not None
            self.warnings = windowed.warnings
            self.lines = _slices.of_windows(windowed, self.latest, grouped=grouped is not None)
            self.window_count = len(windowed.sizes())

        (whole,) = segments(part)
        self.selector = whole.selector
        self.fits = _selector_plots.available_fits(self.selector)
        self.along_stream = _stream_plot.along_stream(self.selector)
        self.diagnostics = self.selector.diagnostics()
        self.method = REFINED.name if REFINED.name in self.fits else "IBOSS"

    def draw(self) -> dict[str, Figure]:
        drawn = {}
        if self.lines:
            drawn["over_time"] = _slice_plots.over_time(self.lines)
        if self.groups:
            total = _slices.of_selector(self.selector)
            drawn["across_groups"] = _slice_plots.across_groups(self.groups, total)
        if self.along_stream is not None:
            drawn["along_stream"] = _stream_plot.draw(self.along_stream)
        return drawn | _selector_plots.draw(self.fits, self.diagnostics, self.selector.sample())


def figures(selector: Selector | Grouped | Windowed) -> dict[str, Figure]:
    """Draw the report's plots. They are not registered with pyplot.

    Parameters
    ----------
    selector : Selector, Grouped or Windowed
        The model. Rows may go on arriving; the plots show one moment.

    Returns
    -------
    dict of str to matplotlib.figure.Figure
        "coefficients" (each method's slopes), "covariates" (the response against each) and "residuals", for
        at most 60 features. For groups they are of all groups together, and for windows of the latest one.
        Groups add "across_groups", for the 40 largest. Windows add "over_time", for the last 120 and at most
        6 groups. Those two show the first 12 slopes of the refined fit, or of IBOSS if there is none.
        "along_stream" shows the slopes of each block of the stream, if the state has blocks with enough rows.

    Raises
    ------
    NoDataError
        If the model has no usable rows.
    OptionError
        If `selector` is not a model.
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
    return Content(selector).draw()
