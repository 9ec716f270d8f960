"""Which pane is a stream's newest, if wild times are not to count."""

from __future__ import annotations

import bisect
import itertools
import statistics
from collections.abc import Mapping, Sequence

import numpy as np

from iboss_stream._windows.clock import Clock
from iboss_stream._windows.clock_rule import VOTES
from iboss_stream._windows.timegrid import Grid

_RECENT_PANES = 50
_GAP_FACTOR = 4
_SPARSE_GAP_FACTOR = 10
_ENOUGH_ROWS = 200
"""So many rows beyond a gap, or half of a usual pane's, are more likely honest than a burst."""


def newest_pane(
    sizes: Mapping[int, int], clocks: Sequence[Clock], grid: Grid, length: int, horizon: int
) -> int:
    """`sizes` has the rows of each pane, in order. A window has `length` panes."""
    held = list(sizes)
    ordered = [clock for clock in clocks if not clock.is_unordered]
    least_rows = min(statistics.median_high(sizes.values()) / 2, _ENOUGH_ROWS)
    # A clock that rests on its first rows alone is no guide if most later ones came behind it.
    trusted = [clock for clock in clocks if not (clock.is_unordered and clock.is_provisional(horizon))]
    reached = max((grid.pane(clock.reached(least_rows)) for clock in trusted), default=held[0])
    newest = held[max(bisect.bisect_right(held, reached) - 1, 0)]
    if len(ordered) < len(clocks):
        newest = _end_of_bulk(sizes, newest, length)

    opened = _opened_by_last_rows(sizes, newest, ordered, grid)
    gaps = _usual_gaps([pane for pane in held if pane <= newest][-_RECENT_PANES:])
    newest = _onward(newest, opened, length + _GAP_FACTOR * (max(gaps, default=1) - 1), reached)

    # Among rows in order, one that is ahead of the very last is out of place.
    last = max(opened, default=newest) if all(map(_shows_order, clocks)) else held[-1]
    return _across_sparse_gaps(sizes, newest, last)


def _onward(newest: int, panes: Sequence[int], longest_gap: int, reached: int) -> int:
    """Go on through rising panes while each is near enough to the last, or to what a clock has reached."""
    for pane in panes:
        if newest < pane <= max(newest, reached) + longest_gap:
            newest = pane
    return newest


def _shows_order(clock: Clock) -> bool:
    """A few shuffled rows leave the clock too far back for many stragglers, but their times often fall."""
    falls = sum(later < earlier for earlier, later in itertools.pairwise(clock.seen))
    is_small = clock.rows <= 2 * VOTES or (clock.rows < _ENOUGH_ROWS and falls > 1)
    return not (clock.is_unordered or is_small)


def _opened_by_last_rows(
    sizes: Mapping[int, int], newest: int, clocks: Sequence[Clock], grid: Grid
) -> list[int]:
    """The panes after `newest`, up to the very last row's, unless wild times had opened them earlier."""
    last_panes = [grid.pane(clock.seen[-1]) for clock in clocks]
    beyond = [pane for pane in sizes if newest < pane <= max(last_panes, default=newest)]
    last_rows = sum(
        clock.ahead.rows + int((grid.panes(np.array(clock.seen)) > newest).sum()) for clock in clocks
    )
    return beyond if sum(sizes[pane] for pane in beyond) <= last_rows else []


def _usual_gaps(panes: Sequence[int]) -> list[int]:
    """In steps. The longest tenth, and at least one, are left out: they may lead from wild times."""
    gaps = sorted(later - earlier for earlier, later in itertools.pairwise(panes))
    return gaps[: len(gaps) * 9 // 10]


def _across_sparse_gaps(sizes: Mapping[int, int], newest: int, last: int) -> int:
    """Where panes hold only a few rows, a long gap and a lone row after it are no sign of a wild time."""
    held = list(sizes)
    for at in range(bisect.bisect_right(held, newest), bisect.bisect_right(held, last)):
        before = held[max(at - _RECENT_PANES, 0) : at]
        is_sparse = sum(sizes[pane] for pane in before) <= VOTES * len(before)
        if not is_sparse or held[at] - newest > _SPARSE_GAP_FACTOR * max(_usual_gaps(before), default=1):
            break
        newest = held[at]
    return newest


def _end_of_bulk(sizes: Mapping[int, int], least: int, length: int) -> int:
    """For rows in no order: go on from the oldest nine tenths while the gaps are like the usual ones."""
    held = list(sizes)
    rows_so_far = list(itertools.accumulate(sizes.values()))
    middle = bisect.bisect_left(rows_so_far, 0.5 * rows_so_far[-1])
    end = bisect.bisect_left(rows_so_far, 0.9 * rows_so_far[-1])
    gaps = [later - earlier for earlier, later in itertools.pairwise(held[middle : end + 1])]
    return _onward(max(held[end], least), held[end:], length + _GAP_FACTOR * max(gaps, default=0), least)
