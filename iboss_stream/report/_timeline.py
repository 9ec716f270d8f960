"""The fits of a model's recent windows, as many as a page can show."""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

from iboss_stream import Grouped, Windowed
from iboss_stream._api.tidy import Slice, largest_slices
from iboss_stream._options import Cov, Method
from iboss_stream._state.group_table import KeyName

_MOST_WINDOWS = 120
_MOST_MERGES = 20_000
"""Making a window merges the panes of every group, so this bounds the groups times the windows."""
_FEWEST_WINDOWS = 5


class HeldWindow(NamedTuple):
    start: Any
    end: Any
    rows: int
    full: bool = False
    """False for a window that may yet get more rows."""


class Timeline(NamedTuple):
    spans: list[HeldWindow]
    """Oldest first."""
    lines: dict[KeyName, list[Slice | None]]
    """A fit for each span in which the group has rows. The empty key is for all rows."""


def timeline(model: Windowed, key: KeyName, groups: int, method: Method | None, cov: Cov | None) -> Timeline:
    """Of the group with that key. If it is empty, of all rows, and of the largest so many `groups`."""
    latest = model.latest()
    spans = [HeldWindow(*size) for size in model.sizes() if size[0] <= latest.start]
    spans = _without_strays(spans[-_MOST_WINDOWS:])
    keys = [key]
    if isinstance(latest.model, Grouped):
        fullest = model.window(max(spans, key=lambda span: span.rows).start).model
        spans = spans[-max(_MOST_MERGES // len(fullest), _FEWEST_WINDOWS) :]
        keys += [group.key for group in largest_slices(fullest, 0 if key else groups, method, cov)]
    by_span = []
    for at, span in enumerate(spans):
        window = model.window(span.start)
        # Where no window ever closes, the stream has still passed all but the latest.
        spans[at] = span._replace(
            full=span.start != latest.start if model.watermark is None else window.final
        )
        part = window.model
        found = largest_slices(part, len(keys), method, cov, keys)
        if isinstance(part, Grouped) and not key:
            found += largest_slices(part.total(), 1, method, cov)
        by_span.append({each.key: each for each in found})
    return Timeline(spans, {each: [found.get(each) for found in by_span] for each in keys})


def _without_strays(spans: list[HeldWindow]) -> list[HeldWindow]:
    """A few rows stamped long ago would squeeze all other windows into one point of the plot.

    So drop what precedes a gap ten times as long as all that follows it, if that is under 5% of the rows.
    """
    rows_so_far = list(itertools.accumulate(span.rows for span in spans))
    for at in range(len(spans) - 1, 0, -1):
        gap = spans[at].start - spans[at - 1].end
        rest = spans[-1].end - spans[at].start
        if gap > 10 * rest and rows_so_far[at - 1] < rows_so_far[-1] / 20:
            return spans[at:]
    return spans
