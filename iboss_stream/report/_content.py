"""What a report shows of a model at one moment."""

from __future__ import annotations

import copy
from functools import partial
from typing import TYPE_CHECKING, Any

from iboss_stream import Grouped, OptionError, Selector, Windowed
from iboss_stream._api.base import asking
from iboss_stream._api.tidy import largest_slices
from iboss_stream._design.terms import level_order
from iboss_stream._errors import listing
from iboss_stream._options import Cov, Method
from iboss_stream._state.group_table import KeyName
from iboss_stream.report import _selector_plots, _stream_plot
from iboss_stream.report._panels import MOST_PANELS, Plot
from iboss_stream.report._slice_plots import MOST_LINES, across_groups, over_time
from iboss_stream.report._timeline import timeline

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_TERMS = 12
MOST_GROUPS_DRAWN = 40


class Content:
    """One selector in detail: one group or all together, in the latest window. The others in outline."""

    def __init__(
        self,
        model: Selector | Grouped | Windowed,
        method: Method | None,
        cov: Cov | None,
        *,
        key: KeyName = (),
        target: str | None = None,
        rows: bool = True,
        most_groups: int = MOST_GROUPS_DRAWN,
        has_group_lines: bool = True,
    ) -> None:
        if not isinstance(model, Selector | Grouped | Windowed):
            raise OptionError(f"a report takes a Selector, Grouped or Windowed, not {type(model).__name__}")
        model = copy.copy(model)  # one moment's state, even while rows arrive
        self.targets = model.targets
        if target is None and len(self.targets) > 1:
            target = self.targets[0]
        self.model = model = asking(model, target)
        self.key = key
        self.terms = range(min(len(model.features or ()), MOST_TERMS))
        """The places of the features that are shown by group and by window."""

        # Narrow the model down: to the latest window that has the key, and then to that group or to all.
        part: Any = model
        self.timeline = self.latest = None
        if isinstance(model, Windowed):
            group_lines = max(MOST_PANELS // max(len(self.terms), 1), MOST_LINES) if has_group_lines else 0
            self.timeline = spans, lines = timeline(model, key, group_lines, method, cov)
            with_rows = [span for span, fit in zip(spans, lines[key], strict=True) if fit]
            self.latest = (with_rows or spans)[-1]
            part = model.window(self.latest.start).model
        if key and not (isinstance(part, Grouped) and key in part):
            raise OptionError(
                f"no group{' in a recent window' if self.latest else ''} has the key {listing(key)}"
            )
        self.grouped = part if isinstance(part, Grouped) and not key else None
        self.selector: Selector = part[key] if key else part if self.grouped is None else part.total()
        self.answer = self.selector.estimate(method, cov)

        self.groups = [] if self.grouped is None else largest_slices(part, most_groups, method, cov)
        self.fits = _selector_plots.fits_beside(self.answer, self.selector)
        self.along_stream = _stream_plot.along_stream(self.selector)
        self.diagnostics = self.selector.diagnostics() if rows and "iboss" in self.fits else None

    def over_time(self, *keys: KeyName) -> Plot:
        return Plot(partial(over_time, self.timeline, keys, self.answer.features), self.terms)  # type: ignore[arg-type]

    def plots(self) -> dict[str, Plot]:
        found = {}
        if self.timeline:
            whole, *groups = self.timeline.lines
            found["over_time"] = self.over_time(*(sorted(groups[:MOST_LINES]) or [whole]))
        if self.groups:
            drawn = sorted(self.groups[:MOST_GROUPS_DRAWN], key=lambda group: [*map(level_order, group.key)])
            found["across_groups"] = Plot(partial(across_groups, drawn, self.answer), self.terms)
        if self.along_stream is not None:
            found["along_stream"] = Plot(
                partial(_stream_plot.draw, self.along_stream), self.along_stream.shown
            )
        return found | _selector_plots.plots(self.fits, self.diagnostics, self.selector)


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
    return {name: plot.draw(plot.shown) for name, plot in Content(selector, method, cov).plots().items()}
