"""How far a stream has come in event time. It depends on the stream's rows alone; see clock_rule.py.

The horizon is a step plus the grace. When the median of the last nine times

- advances by at most the grace, or four times its usual advance, the clock follows at once;
- jumps by up to the horizon, it follows once the rows beyond the jump span half its length;
- jumps further, it follows once ten or more rows beyond the jump span the horizon, or keep leaping as in a
  stream that has turned sparse;
- returns to a gap before the stream has gone on for a quarter of the gap's length, the clock goes back once
  the rows there span the horizon, and more than those beyond the gap did. They are late until then.

A stream's first times may be the wild ones, so until it has run for a horizon the clock can go back anywhere.
"""

from __future__ import annotations

import itertools
from dataclasses import astuple, dataclass, fields
from typing import NamedTuple

import numpy as np

from iboss_stream._windows.clock_rule import (
    CONFIRMING_RISES,
    MIDDLE,
    MIN_RUN,
    NO_TIME,
    PACES,
    VOTES,
    follow,
    is_provisional,
)
from iboss_stream._windows.timegrid import DAY, EARLIEST, LATEST

_LONGEST_BURST = 10  # horizons; an endless stream must forget again soon after a real gap


@dataclass(frozen=True)
class Run:
    """Consecutive medians that are away from the clock, and that it may come to follow."""

    rows: int = 0
    last: int = NO_TIME
    """The newest median."""
    leaps: int = 0
    """The credit for long rises of the median, since it last fell."""
    votes: int = 0
    """The medians near `top`, less those elsewhere."""
    first: int = NO_TIME
    top: int = NO_TIME
    span: int = 0
    """How much of the way from `first` to `top` counts as time that has passed."""
    pace: int = 0


class Reading(NamedTuple):
    """What a clock showed during some rows."""

    arrivals: np.ndarray
    """Its time as each row arrived. A row with NO_TIME here cannot be late."""
    frontiers: np.ndarray
    """The latest time that an honest row could have had."""
    has_gone_back: bool


@dataclass(frozen=True)
class Clock:
    """Its fields are saved."""

    time: int = NO_TIME
    recent: tuple[int, ...] = (NO_TIME,) * VOTES
    pace: int = 0
    """How far it usually advances at once."""
    left: int = NO_TIME
    """Where its last long jump began. NO_TIME if it has made none."""
    landed: int = NO_TIME
    """Where that jump ended, or else where the clock started."""
    abandoned: int = NO_TIME
    """What it showed when it last went back."""
    disputed: int = 0
    """1 if some of the stream's first rows were far behind the others."""
    rows: int = 0
    stragglers: int = 0
    """The rows that came well behind it."""
    ahead: Run = Run()
    behind: Run = Run()

    def after(self, times: np.ndarray, step: int, grace: int | None) -> tuple[Clock, Reading]:
        """Rows with NO_TIME are passed over."""
        if times.min() != NO_TIME:
            return self._after(times, step, grace)
        rows = np.flatnonzero(times != NO_TIME)
        clock, (arrivals, frontiers, has_gone_back) = self._after(times[rows], step, grace)
        shown = np.full((2, len(times)), NO_TIME)
        shown[:, rows] = arrivals, frontiers
        return clock, Reading(shown[0], shown[1], has_gone_back)

    def _after(self, times: np.ndarray, step: int, grace: int | None) -> tuple[Clock, Reading]:
        joined = np.concatenate([self.recent, times])
        clock = np.array([tuple(getattr(self, name) for name in _NUMBERS)], _CLOCK)
        runs = np.array([tuple(vars(run).values()) for run in (self.ahead, self.behind)], _RUN)
        arrivals, frontiers = np.empty((2, len(times)), np.int64)
        room = np.empty(VOTES, np.int64)
        may_rewind = grace is not None  # without one, rows may come in any order
        row = follow(clock, runs, joined, step, grace or 0, may_rewind, room, arrivals, frontiers)
        ahead, behind = itertools.starmap(Run, runs.tolist())
        numbers = dict(zip(_NUMBERS, clock.item(), strict=True))
        moved = Clock(recent=tuple(joined[-VOTES:].tolist()), ahead=ahead, behind=behind, **numbers)
        return moved, Reading(arrivals, frontiers, row > 0)

    @property
    def seen(self) -> list[int]:
        """The recent times, in the order of their arrival."""
        return [time for time in self.recent if time != NO_TIME]

    @property
    def median(self) -> int:
        """Of the recent times, however few. There must be one."""
        seen = sorted(self.seen)
        return seen[(len(seen) - 1) // 2]

    @property
    def is_possible(self) -> bool:
        """Whether saved numbers are such as a stream can give, so that no arithmetic on them overflows."""
        runs = (self.ahead, self.behind)
        times = [self.time, self.abandoned, *self.recent, *(t for run in runs for t in (run.top, run.last))]
        others = [*(getattr(self, name) for name in _NUMBERS), *astuple(self.ahead), *astuple(self.behind)]
        are_times = all(time == NO_TIME or EARLIEST - DAY <= time <= LATEST + DAY for time in times)
        return are_times and all(number == NO_TIME or abs(number) < 2**59 for number in others)

    @property
    def is_unordered(self) -> bool:
        """Whether so many rows came behind it that it tells little about which are the newest."""
        return 4 * self.stragglers > self.rows

    def is_provisional(self, horizon: int) -> bool:
        return bool(is_provisional.py_func(self, horizon))

    def settled(self, horizon: int) -> int:
        """Its time or, while the stream may yet return from its last jump, the time that it left."""
        doubt = min((self.landed - self.left) // 4, _LONGEST_BURST * horizon)  # as in `_may_return`
        return self.left if self.left != NO_TIME and self.time - self.landed < doubt else self.time

    def reached(self, least_rows: float) -> int:
        """The newest time that the stream has most likely come to. The clock itself trails that.

        A run beyond a gap counts once it has `least_rows`, though it is too short yet to close windows.
        """
        time = self.time
        if len(self.seen) < VOTES:
            time = max(time, self.median)
        elif self.ahead.leaps >= CONFIRMING_RISES // 2:
            time = self.ahead.last
        elif self.ahead.votes >= max(MIN_RUN, least_rows - MIDDLE):
            time = self.ahead.top
        usual = PACES * max(self.pace, self.spacing)
        for recent in sorted(self.seen):
            if time < recent <= time + usual:
                time = recent
        return time

    @property
    def spacing(self) -> int:
        """Between the recent times, as the older half of them shows it. The newer half may be wild."""
        older = sorted(time for time in self.seen if time <= self.median)
        gaps = sorted(later - earlier for earlier, later in itertools.pairwise(older))
        return gaps[(len(gaps) - 1) // 2] if gaps else 0


# The kernel holds the same fields in records.
_NUMBERS = [field.name for field in fields(Clock) if field.type == "int"]
_CLOCK = np.dtype([(name, np.int64) for name in _NUMBERS])
_RUN = np.dtype([(field.name, np.int64) for field in fields(Run)])
