"""The estimates of a model's groups and windows, as many as a page can show."""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

from iboss_stream import Estimate, Grouped, IBOSSError, Windowed
from iboss_stream._options import Cov, Method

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


class Slicer(NamedTuple):
    """Gives each slice the answer that was asked for."""

    method: Method | None
    cov: Cov | None

    def groups(self, model: Grouped) -> list[Slice]:
        """The largest groups. Taking a group out of a model copies it, so the others are never listed."""
        return [self._slice(model, key) for key in _largest(model.sizes(), MOST_GROUPS)]

    def windows(self, model: Windowed) -> list[list[Slice]]:
        """The recent windows, oldest first: in one list, or in one for each of the largest groups."""
        latest = model.latest()
        sizes = [size for size in map(_WindowSize._make, model.sizes()) if size.start <= latest.start]
        sizes = _without_strays(sizes[-MOST_WINDOWS:])
        keys = [None]
        if isinstance(latest.model, Grouped):
            fullest = model.window(max(sizes, key=lambda size: size.rows).start).model
            keys = _largest(fullest.sizes(), MOST_LINES)
            affordable = max(_MOST_MERGES // len(fullest), _FEWEST_WINDOWS)
            sizes = sizes[-affordable:]
        lines: list[list[Slice]] = [[] for _ in keys]
        for start, end, _ in sizes:
            window = model.window(start)
            # Where no window ever closes, the stream has still passed all but the latest.
            full = start != latest.start if model.watermark is None else window.final
            for line, key in zip(lines, keys, strict=True):
                line.append(self._slice(window.model, key)._replace(start=start, end=end, full=full))
        return lines

    def _slice(self, model: Any, key: Any) -> Slice:
        """Of a group or, with no key, of a selector."""
        text = None if key is None else ", ".join(map(str, key)) if isinstance(key, tuple) else str(key)
        selector = model if key is None else model.get(key)
        if selector is None:
            return Slice(0, None, text)
        try:
            return Slice(selector.n, selector.estimate(self.method, self.cov), text)
        except IBOSSError:  # one slice's trouble must not cost the others their page
            return Slice(selector.n, None, text)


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
