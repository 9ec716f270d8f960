"""The rule by which a stream's clock moves, as a kernel that takes one row at a time.

The clock follows the median of the last nine times, so scattered wild times never reach it. A burst of
them does move the median, just as a real gap does. The two differ only in what comes next: after a gap
the stream goes on from the new time, and after a burst from the old one. So a jump of the median starts a
run, and the clock follows only once that run has lasted.

The fields of `clock`, `ahead` and `behind` are those of `Clock` and `Run` in clock.py. The `horizon` is a
step plus the grace. All times are microseconds.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from iboss_stream._jit import inlined, inner, kernel

NO_TIME = np.iinfo(np.int64).min
VOTES = 9
MIDDLE = VOTES // 2
PACES = 4
"""An advance of up to so many times the stream's pace is no jump."""
MIN_RUN = 6
"""Medians, which takes ten rows."""

_MINUTE = 60_000_000
CONFIRMING_RISES = 16
"""So many rises of the median without a fall do not come from times that are drawn at random."""
_FIRST_ROWS = 64
_FAR_BEHIND = 12 * 60 * _MINUTE


@inlined
def _end_run(run: Any) -> None:
    run.votes = 0
    run.rows = 0
    run.leaps = 0


@inlined
def _sort(recent: np.ndarray, ordered: np.ndarray) -> None:
    """A bubble sort by minima and maxima, which has no branch to mispredict."""
    for at in range(VOTES):
        ordered[at] = recent[at]
    for end in range(VOTES - 1, 0, -1):
        for at in range(end):
            low = min(ordered[at], ordered[at + 1])
            ordered[at + 1] = max(ordered[at], ordered[at + 1])
            ordered[at] = low


@inner
def _is_tight(ordered: np.ndarray, width: int) -> bool:
    """Whether a majority of the recent times lie within this width."""
    narrowest = ordered[MIDDLE] - ordered[0]
    for first in range(1, MIDDLE + 1):
        narrowest = min(narrowest, ordered[first + MIDDLE] - ordered[first])
    return bool(narrowest <= width)


@inner
def _extend_run(run: Any, median: int, near: int, tight: bool, in_order: bool) -> None:
    """Count a median that is away from the clock. Times within `near` of each other belong together."""
    # A stream that has turned sparse leaps with every new time, and so never builds up a span.
    if run.rows and median > run.last + near:
        run.leaps += CONFIRMING_RISES // 2 if tight else 1
        run.pace = median - run.last
    elif run.rows and median < run.last - near:
        run.leaps = 0
    run.last = median
    run.rows += 1

    # A majority vote (Boyer and Moore) decides where the run is, so a wild burst within it does not end it.
    if run.votes and abs(median - run.top) > near:
        run.votes -= 1
        if run.votes:
            return
    if not run.votes:
        run.first = median
        run.top = median
        run.span = 0
    run.votes += 1
    if median > run.top:
        advance = median - run.top
        run.span += advance if tight or in_order else min(advance, near // CONFIRMING_RISES)
        run.pace = advance
        run.top = median


@inlined
def _has_fallen_back(run: Any, median: int, now: int, near: int) -> bool:
    """Whether a median is back by the clock, after a burst so near that it would count towards that run."""
    return bool(run.votes > 0 and median - now < run.first - median <= near)


@inner
def _has_lasted(run: Any, jump: int, horizon: int) -> bool:
    """Whether a run that is ahead of the clock is to be believed."""
    if run.leaps >= CONFIRMING_RISES:
        return True
    if run.last < run.first or run.last > run.top:  # the newest median is no part of it
        return False
    if jump > horizon:
        # No window after the gap could have closed any sooner.
        return bool(run.votes >= MIN_RUN and run.span >= horizon)
    # A short jump can cost only its own length. Each row counts for a minute, as many may share one time.
    return bool(max(run.span, run.votes * _MINUTE) >= jump // 2)


@inner
def _median_gap(ordered: np.ndarray) -> int:
    """Between successive times. Any NO_TIME comes first."""
    first = 1
    while ordered[first - 1] == NO_TIME:
        first += 1
    median = 0
    for at in range(first, VOTES):
        gap = ordered[at] - ordered[at - 1]
        at_least = 0
        for other in range(first, VOTES):
            at_least += ordered[other] - ordered[other - 1] >= gap
        if 2 * at_least > VOTES - first:
            median = max(median, gap)
    return median


@inner
def _start(clock: Any, ordered: np.ndarray, in_order: bool, horizon: int) -> None:
    """Within the first nine rows there is nothing yet to jump from, so the clock follows any median."""
    clock.pace = _median_gap(ordered)
    if not in_order:  # the gaps between wild times would make any jump look usual
        clock.pace = min(clock.pace, horizon // PACES**2)
    median = ordered[MIDDLE]
    if clock.time != NO_TIME and median - clock.time > max(horizon, _FAR_BEHIND, VOTES * clock.pace):
        clock.disputed = 1
    clock.time = max(clock.time, median)
    clock.landed = clock.time


@inlined
def _paced(pace: int, advance: int) -> int:
    """The pace rides on the longer of the recent advances. One alone can at most double it."""
    return max(min(advance, 2 * pace) if pace else advance, pace - (pace >> 3))


@inlined
def _advance(clock: Any, time: int) -> None:
    clock.pace = _paced(clock.pace, time - clock.time)
    clock.time = time


@inner
def _jump(clock: Any, run: Any, horizon: int) -> None:
    jump = run.first - clock.time
    if jump <= horizon and run.leaps < CONFIRMING_RISES:
        # A much longer jump within the run confirms the first, but has yet to last itself.
        jumps_again = run.span > PACES * jump
        _advance(clock, run.first if jumps_again else run.last)
        return
    clock.left = clock.time
    clock.landed = run.first
    clock.time = run.last
    clock.pace = max(clock.pace, run.pace)


@inlined
def is_provisional(clock: Any, horizon: int) -> bool:
    """Whether the clock rests on the stream's first times alone, which may have been the wild ones."""
    return bool(clock.left == NO_TIME and clock.time - clock.landed < horizon)


@inlined
def _is_new(clock: Any, horizon: int) -> bool:
    """Whether only a few rows, at the start of the stream, agree with the clock."""
    return bool(clock.rows - clock.stragglers < _FIRST_ROWS and is_provisional(clock, horizon))


@inlined
def _may_return(clock: Any, time: int, horizon: int, slack: int) -> bool:
    """Whether a time lies in what the clock last jumped over, and the jump is still in doubt."""
    if time >= clock.landed - slack:
        return False
    if clock.left == NO_TIME:
        return bool(is_provisional(clock, horizon))
    # Once the stream has gone on for a good part of the gap's length, rows in the gap are only a backfill.
    return bool(time > clock.left - horizon and clock.time - clock.landed < (clock.landed - clock.left) // 4)


@inner
def _prevails(run: Any, clock: Any, horizon: int) -> bool:
    """Whether a run that is behind the clock shows the clock to be wrong."""
    if run.votes < MIN_RUN:
        return False
    if run.span >= max(horizon, clock.time - clock.landed):  # it has lasted longer than the clock has
        return True
    # At the start neither side has lasted, so the one with more rows is right.
    agreeing = clock.rows - clock.stragglers
    is_rival = clock.disputed != 0 or run.last >= run.first  # rows in reverse order are just late
    return bool(is_rival and is_provisional(clock, horizon) and agreeing < min(run.votes, _FIRST_ROWS))


@inlined
def _has_median_within(times: np.ndarray, first: int, low: int, high: int) -> bool:
    """Of the nine times from `first` on. Two counts are much quicker than a sort."""
    above = 0
    below = 0
    for at in range(first, first + VOTES):
        above += times[np.uint64(at)] > high  # an unsigned index spares the test for a negative one
        below += times[np.uint64(at)] < low
    return max(above, below) <= MIDDLE


@inlined
def _count_within(times: np.ndarray, first: int, low: int, high: int) -> int:
    """How many times in a row, from `first` on."""
    at = first
    while at < len(times) and low <= times[np.uint64(at)] <= high:
        at += 1
    return at - first


@inlined
def _rising(times: np.ndarray, first: int) -> int:
    """Of the nine times from `first` on, how many in a row at the end have not fallen."""
    count = 0
    for at in range(first + 1, first + VOTES):
        count = count + 1 if times[at] >= times[at - 1] else 0
    return count


@kernel
def follow(
    clocks: np.ndarray,
    runs: np.ndarray,
    times: np.ndarray,
    step: int,
    grace: int,
    may_rewind: bool,
    ordered: np.ndarray,
    arrivals: np.ndarray,
    frontiers: np.ndarray,
) -> int:
    """Move the one clock and its two runs, in place. Returns the row after the last rewind, or 0.

    `times` begins with the nine recent ones, and `ordered` is room for nine. For each new row, `arrivals`
    gets the time by which it is judged, and `frontiers` the latest that an honest row could have.
    """
    clock = clocks[0]
    ahead = runs[0]
    behind = runs[1]
    horizon = step + grace
    rewound = 0
    rising = _rising(times, np.int64(0))
    row = np.int64(-1)
    while row + 1 < len(arrivals):
        row += 1
        time = times[row + VOTES]
        arrivals[row] = clock.time
        reached = ahead.top if ahead.votes >= MIN_RUN else clock.time
        frontiers[row] = NO_TIME if reached == NO_TIME else reached + horizon + VOTES * clock.pace
        clock.rows += 1
        if clock.time != NO_TIME and time < clock.time - step // 4:
            clock.stragglers += 1
            if _is_new(clock, horizon) and time < clock.time - max(horizon, _FAR_BEHIND):
                arrivals[row] = NO_TIME
                clock.disputed = 1

        rising = rising + 1 if time >= times[row + VOTES - 1] else 0
        in_order = rising >= VOTES - 1
        if times[row] == NO_TIME:
            _sort(times[row + 1 :], ordered)
            if ordered[MIDDLE] != NO_TIME:
                _start(clock, ordered, in_order, horizon)
            continue

        # How far the median may be behind. A new clock that is ahead by less than a step can still be wrong.
        slack = grace + step // 4 if may_rewind and _is_new(clock, horizon) else horizon
        if in_order:
            median = times[row + 1 + MIDDLE]
        elif _has_median_within(times, row + 1, clock.time - slack, clock.time):
            median = clock.time  # any such median leaves the clock where it is
        else:
            _sort(times[row + 1 :], ordered)
            median = ordered[MIDDLE]
        if clock.time - slack <= median <= clock.time + max(grace, PACES * clock.pace):
            if median > clock.time:
                _advance(clock, median)
            if ahead.rows or behind.rows:
                _end_run(ahead)
                _end_run(behind)
            # While all nine times lie just behind the clock, rows change nothing but their count.
            calm = _count_within(times, row + 2, clock.time - step // 4, clock.time) if row % 16 == 0 else 0
            if (calm := calm - (VOTES - 1)) > 0:
                arrivals[row + 1 : row + 1 + calm] = clock.time
                frontiers[row + 1 : row + 1 + calm] = clock.time + horizon + VOTES * clock.pace
                clock.rows += calm
                row += calm
                rising = _rising(times, row + 1)
            continue

        if in_order:
            _sort(times[row + 1 :], ordered)
        near = max(horizon, PACES * clock.pace)
        tight = _is_tight(ordered, horizon)
        if median > clock.time:
            if _has_fallen_back(ahead, median, clock.time, near):
                _end_run(ahead)
            _extend_run(ahead, median, near, tight, in_order)
            # The median trails by four rows, so a burst may be over already.
            if time >= median - near and _has_lasted(ahead, ahead.first - clock.time, horizon):
                _jump(clock, ahead, horizon)
                _end_run(ahead)
                _end_run(behind)
        elif may_rewind and _may_return(clock, median, horizon, slack):
            _extend_run(behind, median, near, tight, in_order)
            if _prevails(behind, clock, horizon):
                clock.abandoned = clock.time
                clock.landed = behind.first
                clock.time = behind.top
                clock.pace = behind.pace
                clock.rows = behind.votes
                clock.stragglers = 0
                _end_run(ahead)
                _end_run(behind)
                rewound = int(row) + 1
    return rewound
