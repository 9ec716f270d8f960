"""Which of a partition's recent rows were late."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from iboss_stream._data.batch import LATE

RECENT_ROWS = 200
_FEWEST_ROWS = 50  # of a partition that has only just been taken up
_NEARLY_ALL = 0.9


class Lateness:
    """Only rows that were used or late count. The others say nothing about the clock."""

    def __init__(self) -> None:
        self._late = np.zeros(0, bool)

    def add(self, size: int, skips: Sequence[Any], used: int) -> None:
        """Take a batch of `size` rows, of which some were skipped and some `used`."""
        late = np.zeros(size, bool)
        late[[skip.row for skip in skips if skip.reason == LATE]] = True
        counts = np.ones(size, bool)
        counts[[skip.row for skip in skips if skip.reason != LATE]] = False
        if (filtered := size - len(skips) - used) > 0:
            # Which rows the filter left out is not recorded, so take them to be evenly spread.
            others = np.flatnonzero(counts & ~late)
            counts[others[np.arange(filtered) * len(others) // filtered]] = False
        self._late = np.concatenate([self._late, late[counts]])[-RECENT_ROWS:].copy()

    def problem(self) -> str | None:
        late = self._late
        if len(late) < _FEWEST_ROWS or late.mean() < _NEARLY_ALL:
            return None
        return f"{late.sum()} of the last {len(late)} rows were late"
