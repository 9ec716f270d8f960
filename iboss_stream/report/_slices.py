"""The estimates of a model's groups and windows, as many as a page can show."""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from iboss_stream import Estimate, Grouped, NoDataError, OptionError, Selector, Window, Windowed
from iboss_stream._api.answers import REFINED
from iboss_stream._api.segments import assigner, segments

MOST_GROUPS = 40
MOST_LINES = 6
MOST_WINDOWS = 120
_MOST_MERGES = 20_000
"""Making a window merges the panes of every group, so this bounds the groups times the windows."""
_FEWEST_WINDOWS = 5


class _WindowSize(NamedTuple):
    start: Any
    end: Any
    rows: int


class Slice(NamedTuple):
    """One group, one window, or one group within a window."""

    n: int
    fit: Estimate | None
    key: str | None = None
    start: Any = None
    end: Any = None
    full: bool = True
    """False for a window that may yet get more rows."""

    def intercept(self) -> tuple[float, float, float] | None:
        """With its interval."""
        if self.fit is None or math.isnan(self.fit.intercept):
            return None
        low, high = self.fit.intercept_conf_int()
        return self.fit.intercept, low, high

    def slopes(self) -> dict[str, tuple[float, float, float]]:
        """Each term's estimate and interval. Groups that find their own levels have their own terms."""
        if self.fit is None:
            return {}
        rows = zip(self.fit.features, self.fit.coef, self.fit.conf_int(), strict=True)
        return {name: (coef, low, high) for name, coef, (low, high) in rows if not math.isnan(coef)}


def of_selector(selector: Selector) -> Slice:
    """With the refined fit, or the IBOSS fit of a state that has none."""
    try:
        try:
            return Slice(selector.n, selector.estimate(REFINED.name))
        except OptionError:
            return Slice(selector.n, selector.estimate())
    except NoDataError:
        return Slice(0, None)


def of_groups(model: Grouped) -> list[Slice]:
    """The largest groups. Taking a group out of a model copies it, so the others are never listed."""
    return [_of_group(model, key) for key in _largest(model.sizes(), MOST_GROUPS)]


def of_windows(model: Windowed, latest: Window, *, grouped: bool) -> list[list[Slice]]:
    """The recent windows, oldest first: in one list, or in one for each of the largest groups."""
    sizes = [size for size in map(_WindowSize._make, model.sizes()) if size.start <= latest.start]
    sizes = _without_strays(sizes[-MOST_WINDOWS:])
    keys = None
    if grouped:
        fullest = model.window(max(sizes, key=lambda size: size.rows).start).model
        keys = _largest(fullest.sizes(), MOST_LINES)
        affordable = max(_MOST_MERGES // len(fullest), _FEWEST_WINDOWS)
        sizes = sizes[-affordable:]

    def is_full(start: Any) -> bool:
        windows = assigner(model)
        if windows.watermark is None:  # no window ever closes, but the stream has passed all but the latest
            return bool(start != latest.start)
        return windows.is_closed(windows.pane_at(start)[0])

    by_window = [_of_window(model.window(size.start), keys, is_full(size.start)) for size in sizes]
    return [list(line) for line in zip(*by_window, strict=True)]


def _of_window(window: Window, keys: list[Any] | None, full: bool) -> list[Slice]:
    if keys is None:
        found = [of_selector(segment.selector) for segment in segments(window)]
    else:
        found = [_of_group(window.model, key) for key in keys]
    return [each._replace(start=window.start, end=window.end, full=full) for each in found]


def _of_group(model: Grouped, key: Any) -> Slice:
    text = ", ".join(map(str, key)) if isinstance(key, tuple) else str(key)
    found = of_selector(model[key]) if key in model else Slice(0, None)
    return found._replace(key=text)


def _largest(sizes: Mapping[Any, int], count: int) -> list[Any]:
    """The keys with the most rows, in the order in which they were given."""
    chosen = set(heapq.nlargest(count, (key for key in sizes if sizes[key]), key=sizes.__getitem__))
    return [key for key in sizes if key in chosen]


def _without_strays(sizes: list[_WindowSize]) -> list[_WindowSize]:
    """A few rows stamped long ago would squeeze all other windows into one point of the plot.

    So drop what precedes a gap ten times as long as all that follows it, if that is under 5% of the rows.
    """
    rows_so_far = list(itertools.accumulate(size.rows for size in sizes))
    for at in range(len(sizes) - 1, 0, -1):
        gap = sizes[at].start - sizes[at - 1].end
        rest = sizes[-1].end - sizes[at].start
        if gap > 10 * rest and rows_so_far[at - 1] < rows_so_far[-1] / 20:
            return sizes[at:]
    return sizes
