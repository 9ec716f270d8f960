"""One model for each window of time or of rows."""

from __future__ import annotations

import datetime as dt
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Literal, Self, Unpack

from iboss_stream._api.base import wrap_state
from iboss_stream._api.grouped import Grouped
from iboss_stream._api.segmented import SegmentedModel
from iboss_stream._api.segments import Segment, Window, segments
from iboss_stream._api.selector import Selector
from iboss_stream._api.window_choice import WindowChooser
from iboss_stream._errors import MergeError, OptionError, option
from iboss_stream._guesses import guiding
from iboss_stream._intake.closing import WindowEmitter
from iboss_stream._intake.feed import Feed
from iboss_stream._options import Cov, Duration, Method, ReadKeywords, TimeUnit, check_integer
from iboss_stream._state.grouped_store import MAX_BYTES
from iboss_stream._state.grouping import Grouping
from iboss_stream._state.options import Options
from iboss_stream._state.subsets import (
    MergedRuns,
    WindowedState,
    latest_start,
    no_window,
    window_sizes,
    window_state,
    with_windows,
)
from iboss_stream._windows.windowing import check_time_options, windows_of
from iboss_stream._windows.windows import KEEP, Windows


class Windowed(SegmentedModel):
    """Fits one model for each window of a stream, such as the last hour.

    Rows go to one selector for each step, called a pane, and a window is a merge of its panes. Nothing is
    ever subtracted, so a window holds exactly the rows that a selector of its own would.

    Parameters
    ----------
    model
        An empty `Selector` or `Grouped`, whose options every window takes.
    window
        The size: a duration such as "1h", "1mo", "1q" or "1y", a timedelta, or a number of usable rows.
    step
        How far apart windows begin. It divides the size, which is also its default. Steps are aligned to
        1970; whole days and months begin at midnight in `timezone`, whole weeks on a Monday, and quarters
        and years in January. A size in months, quarters or years needs a step in those units too.
    time
        The column of event times: datetimes, text in any common spelling, or numbers since 1970.
    grace
        How long after its end, by the stream's own times, a window closes. A row whose windows have all
        closed is skipped as "late". With None no window closes, so rows may come in any order.
    timezone
        The zone of days, weeks, months, plain dates and the times reported, such as "Europe/Oslo". With a
        fixed offset, such as "+05:30", tables give the times in UTC.
    time_unit
        Of times that are numbers. The default is the one unit that puts them in 1990 to 2100.
    offset
        Shifts where steps begin: "30m" for hours in India, "6h" for days from 06:00 local time, "-1d" for
        weeks from Sunday, or "3mo" for years from April.
    time_format
        For `datetime.strptime`, such as "%d/%m/%Y %H:%M" or "%Y%m%d", if the times do not show it themselves.
        It is also the quickest way to read much text that is not ISO 8601. It may use %F, %T and %-d, and
        its %f takes nanoseconds. One that would misread times, such as "%d/%M/%Y", is refused.
    assume_timezone
        The zone of times that name none. They need it, unless `timezone` is UTC. A time that repeats
        when clocks go back is its first occurrence, and a missing 02:30 is 03:30.
    keep
        Keep each closed window for this many further steps. None keeps all, until `forget`. "auto" keeps
        all of a frame, a list, a file or a query. Any other source is taken to be endless once it has added
        500 panes or 32 MB, and `keep` is 10 from then on.
    max_panes
        A limit on the number of open panes. The model's `on_limit` says what happens there. With a grace,
        only panes that are over a step and the grace ahead of the clock count.
    max_memory
        As for `Grouped`, over all panes. The default is the model's.

    Examples
    --------
    >>> import iboss_stream as ib
    >>> recent = ib.Windowed(ib.Selector(target="y"), 100)
    >>> rows = ({"x": i % 7, "y": (1 + i // 100) * (i % 7)} for i in range(300))
    >>> [(w.start, w.end, round(float(w.model.estimate().coef[0]), 6)) for w in recent.windows(rows)]
    [(0, 100, 1.0), (100, 200, 2.0), (200, 300, 3.0)]
    """

    __module__ = "iboss_stream"
    _KIND = "windowed"
    _new_fits = staticmethod(WindowChooser)
    _runs: tuple[WindowedState, MergedRuns] | None = None

    @guiding
    def __init__(
        self,
        model: Selector | Grouped,
        window: Duration | int,
        step: Duration | int | None = None,
        *,
        time: str | None = None,
        grace: Duration | None = None,
        timezone: str = "UTC",
        time_unit: TimeUnit | None = None,
        offset: Duration | None = None,
        time_format: str | None = None,
        assume_timezone: str | None = None,
        keep: int | Literal["auto"] | None = "auto",
        max_panes: int | None = None,
        max_memory: int | None = None,
    ) -> None:
        if not isinstance(model, Selector | Grouped):
            raise OptionError(f"Windowed takes a Selector or a Grouped, not a {type(model).__name__}")
        arguments = locals()
        inherited = model.options
        if "half_life" in inherited:
            raise OptionError(
                f"{option('window')} and {option('half_life')} are two ways to forget; give one"
            )
        reading = {
            name: arguments[name]
            for name in ("time_format", "timezone", "assume_timezone")
            if arguments[name] != getattr(Options, name)
        }
        windows = windows_of({**arguments, "timezone": inherited["timezone"], **reading})
        if max_memory is None:
            max_memory = inherited.get("max_memory", MAX_BYTES)
        super().__init__(model, Grouping.among(inherited), windows, max_memory, **reading)
        check_time_options(self.options)
        self.keep = keep

    def __repr__(self) -> str:
        options = self.options
        skipped = sum(self.skipped.values())
        shape = f"{options['window']!r} every {options['step']!r}"
        held = f"{len(self.sizes()):,} windows held"
        if self.has_forgotten:
            held += " (earlier ones forgotten)"
        return f"<Windowed {shape}: {held}, {self.n:,} rows, {skipped:,} skipped>"

    @property
    def keep(self) -> int | None:
        """For how many steps an endless stream keeps a closed window, or None for ever. It can be set."""
        return self._windows().keep

    @keep.setter
    def keep(self, keep: int | Literal["auto"] | None) -> None:
        if keep == "auto":
            self._configure(keep=KEEP, may_end=True)
        else:
            self._configure(keep=None if keep is None else check_integer("keep", keep, 0), may_end=False)

    @property
    def has_forgotten(self) -> bool:
        """Whether any usable row is in no window held, as `keep` and `forget` bring about."""
        with self._intake.lock:
            state = self._state()
            return state.store.held < state.n

    @property
    def watermark(self) -> Any:
        """Windows that end at this time or row, or earlier, have closed. None while none can have."""
        windows = self._windows()
        return None if (pane := windows.watermark) is None else windows.edge(pane)

    @property
    def forgotten_before(self) -> Any:
        """Windows that start before this time or row are no longer held. None if all are."""
        windows = self._windows()
        return None if windows.first_pane is None else windows.edge(windows.first_pane)

    def latest(self) -> Window:
        """The window that ends with the newest step, open or not. Wild times do not count.

        Returns
        -------
        Window

        Raises
        ------
        NoDataError
            If no window has a usable row.
        """
        with self._intake.lock:
            state = self._state()
            if (start := latest_start(state)) is None:
                raise no_window(state)
            return self._window(start)

    @guiding
    def estimate(
        self,
        method: Method | None = None,
        cov: Cov | None = None,
        *,
        target: str | None = None,
        formula: str | None = None,
    ) -> Any:
        """Fit the latest window.

        Parameters
        ----------
        method, cov, target, formula
            As for `Selector.estimate`, whose errors it raises too.

        Returns
        -------
        Estimate
            Or, with groups, a dict of them by key.
        """
        return self.latest().model.estimate(method, cov, target=target, formula=formula)

    def window(self, start: dt.datetime | int) -> Window:
        """One of the windows held.

        Parameters
        ----------
        start
            Its start, as `sizes` gives it.

        Returns
        -------
        Window

        Raises
        ------
        KeyError
            If no window with rows starts there.
        """
        with self._intake.lock:
            pane, exact = self._windows().pane_at(start)
            if not (exact and list(window_sizes(self._state(), pane, pane))):
                raise KeyError(start)
            return self._window(pane)

    def sizes(self) -> list[tuple[Any, Any, int]]:
        """List the windows held, which costs no merge.

        Returns
        -------
        list
            The start, the end and the usable rows of each, oldest first.
        """
        with self._intake.lock:
            state = self._state()
            return [(*state.store.windows.span(start), rows) for start, rows in window_sizes(state)]

    def windows(self, source: Any = None, **read_options: Unpack[ReadKeywords]) -> Iterator[Window]:
        """Take in a source, and give each window as it closes. At the end of the source, give the rest.

        Where windows overlap, a row may be too late for some of its windows and not for others. It then
        counts in all, and the closed ones are given once more when they can no longer change.

        Parameters
        ----------
        source
            Anything that `consume` takes. Without one, the windows held are given.
        **read_options
            As for `consume`.

        Yields
        ------
        Window
            Those that have a usable row, oldest first.
        """
        if source is None:
            with self._intake.lock:
                starts = [start for start, _ in window_sizes(self._state())]
            yield from map(self._window, starts)
            return
        emitter = WindowEmitter(self._intake)
        self._configure(pinned=True)  # one batch may close many windows, and none must go before it is given
        try:
            for _ in Feed(self._intake, None, None, emitter.may_close).run(source, read_options):
                yield from (self._window(start, final=True) for start in emitter.due())
                emitter.forget()
            yield from (self._window(start, final=True) for start in emitter.due(ended=True))
        finally:
            self._configure(pinned=False)

    def forget(self, before: dt.datetime | int) -> None:
        """Drop the windows that start before a time or row. Rows that come for their steps are late.

        Parameters
        ----------
        before
            It is rounded down to a step.
        """
        pane, _ = self._windows().pane_at(before)
        self._intake.change(lambda state: with_windows(state, state.store.windows.forgetting(pane)))

    def merge(self, other: Self, *, forget: bool = False) -> None:
        """Become the model that would have seen the rows of both.

        Parameters
        ----------
        other
            A model of the same options. It is not changed.
        forget
            Drop the windows of either side that are as old as those which the other has forgotten.

        Raises
        ------
        MergeError
            As for a `Selector`, or if windows would be dropped without `forget`. Nothing is changed.
        """
        # Whoever has set `keep` to None on both sides has forgotten by hand, and knows of it.
        if isinstance(other, Windowed) and not forget and (self.keep, other.keep) != (None, None):
            lost = self._rows_forgotten_by(other) + other._rows_forgotten_by(self)
            if lost:
                raise MergeError(
                    f"cannot merge: one side has forgotten its earlier windows, so the other's, with "
                    f"{lost:,} rows, might be incomplete. Fit both again with a larger {option('keep')}, or "
                    f"drop those windows with {option('forget', True)}"
                )
        super().merge(other)

    def __copy__(self, memo: object = None) -> Windowed:
        twin: Windowed = super().__copy__()
        twin._configure(pinned=False)  # no call of `windows` is under way on the copy
        return twin

    __deepcopy__ = __copy__

    def _segments(self) -> Iterator[Segment]:
        for window in self.windows():
            yield from segments(window)

    def _rows_forgotten_by(self, other: Windowed) -> int:
        """Those that we hold in panes which the other no longer has."""
        with other._intake.lock:
            first_pane = other._state().store.windows_to_merge().first_pane
        if first_pane is None:
            return 0
        with self._intake.lock:
            return sum(group.sketch.n for pane, _, group in self._state().store.table if pane < first_pane)

    def _check_complete(self) -> None:
        if self.has_forgotten:
            warnings.warn(
                f"Only the last {len(self.sizes()):,} windows are held. For all of them, give "
                f"{option('keep', None)}, or take each from windows() as it closes.",
                stacklevel=3,
            )

    def _state(self) -> WindowedState:
        return self._intake.current()

    def _windows(self) -> Windows:
        return self._state().store.windows

    def _configure(self, **settings: Any) -> None:
        self._intake.configure(lambda state: with_windows(state, replace(state.store.windows, **settings)))

    def _window(self, start: int, final: bool = False) -> Window:
        with self._intake.lock:
            state = self._state()
            windows = state.store.windows
            kind = Grouped if state.store.grouping.by else Selector
            if self._runs is None or self._runs[0] is not state:
                self._runs = state, {}
            model = wrap_state(kind, window_state(state, start, self._runs[1]), self.threads)
            return Window(*windows.span(start), model, final or windows.is_closed(start))


def set_patience(model: Windowed, steps: int | None) -> None:
    """Let each window take rows for so many steps after it has closed, or with None, for ever."""
    model._configure(patience=steps)  # noqa: SLF001
