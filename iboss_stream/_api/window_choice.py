"""Which window predicts a row: the latest that has its levels, and enough rows for a fit."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from iboss_stream._api.base import wrap_state
from iboss_stream._api.predicting import Assignment, rows_of
from iboss_stream._api.segments import Segment, Window
from iboss_stream._api.selector import Selector
from iboss_stream._batches.batch import Batch
from iboss_stream._inference.fits.estimability import has_enough_rows
from iboss_stream._options import Cov, Method
from iboss_stream._state.group_table import KeyName
from iboss_stream._state.subsets import (
    WindowedState,
    group_key,
    group_panes,
    latest_start,
    no_window,
    window_sizes,
    window_state,
)


class WindowChooser:
    """Keeps the fits that it has made of one state. The model's lock must be held to use it."""

    def __init__(self, state: WindowedState) -> None:
        latest = latest_start(state)
        if latest is None:
            raise no_window(state)
        self.state = state
        self._latest = latest
        self._groups: dict[KeyName, WindowedState] = {}
        self._segments: dict[tuple[KeyName, int], Segment] = {}

    def assign(
        self, name: KeyName, batch: Batch, rows: np.ndarray, method: Method | None, cov: Cov | None
    ) -> Iterator[Assignment]:
        """Share one group's rows of a batch among its windows. Without groups, the name is ()."""
        if group_key(self.state, name) is None:  # before anything is kept, or such keys could fill the memory
            return
        if name not in self._groups:
            self._groups[name] = group_panes(self.state, name)
        p = len(self.state.roles.features)
        # Any window after the latest holds only wild times.
        sizes = dict(window_sizes(self._groups[name], last=self._latest))
        large = [start for start in reversed(sizes) if has_enough_rows(sizes[start], p)]
        for start in large:
            segment = self._segment(name, start)
            estimate = segment.selector.estimate(method, cov)
            doubt = None
            if start != self._latest:
                needs = "both their levels and enough" if estimate._predictor.has_levels else "enough"
                doubt = f"the window {segment.span} was used, since no later one has {needs} rows for a fit"
            # Rows support predictions only for their own levels; if they mostly repeat, only at their points.
            lacking = estimate._predictor.lacks_rows_for(rows_of(batch, rows))
            if lacking is None or not lacking.any():
                yield Assignment(rows, estimate, segment, doubt)
                return
            if not lacking.all():
                yield Assignment(rows[~lacking], estimate, segment, doubt)
            rows = rows[lacking]
        if sizes:
            segment = self._segment(name, large[0] if large else max(reversed(sizes), key=sizes.__getitem__))
            doubt = f"the window {segment.span} was used, though it has too few distinct rows, as all held do"
            yield Assignment(rows, segment.selector.estimate(method, cov), segment, doubt)

    def _segment(self, name: KeyName, start: int) -> Segment:
        if (name, start) not in self._segments:
            windows = self.state.store.windows
            selector = wrap_state(Selector, window_state(self._groups[name], start))
            window = Window(*windows.span(start), selector, windows.is_closed(start))
            self._segments[name, start] = Segment(selector, group_key(self.state, name) or None, window)
        return self._segments[name, start]
