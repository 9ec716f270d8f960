"""The sums of a table's columns, and how surely a row that equals them is their total."""

from __future__ import annotations

from decimal import Decimal
from typing import NamedTuple

import numpy as np

NO_MATCH, POSSIBLE, LIKELY, CERTAIN = range(4)
"""How far chance is from explaining a match. The bars are tried by `python -m benchmarks guesses`."""
_ROUNDING = 0.01
"""The most by which rounding may part a total from the sum, as a share of the total."""
_MANY_ROWS = 3.25
"""An effective number of rows that neither three rows nor a series that doubles can reach."""


class ColumnSums(NamedTuple):
    """Of some consecutive rows, by column. An empty cell, here or in a row to match, is NaN."""

    cells: np.ndarray
    total: np.ndarray
    squares: np.ndarray

    @classmethod
    def of(cls, table: np.ndarray) -> ColumnSums:
        """`table` has one row for each column."""
        finite = np.isfinite(table)
        cells = np.array(list(map(np.count_nonzero, finite)))  # many times as fast as a sum by axis
        table = table if finite.all() else np.where(finite, table, 0)
        return cls(cells, table.sum(axis=1), np.einsum("ij,ij->i", table, table))

    def rows_before_sum(self, table: np.ndarray, own: ColumnSums) -> int:
        """How many rows of `table`, whose sums are `own`, come before one that is near the running sums."""
        # By Cauchy and Schwarz, no cell can come near a sum that is already this far from 0.
        is_beyond_reach = np.abs(self.total) > 2 * np.sqrt(own.cells * own.squares) + 1e-9
        if (own.cells[is_beyond_reach] == table.shape[1]).any():  # as for nearly every long table
            return int(table.shape[1])
        near = ~np.isfinite(table[is_beyond_reach]).any(axis=0)
        for column, total in zip(table, self.total, strict=True):  # the first rules out nearly every row
            if not near.any():
                break
            above = total + np.cumsum(_filled(column)) - column
            near &= ~(np.abs(above - column) > _ROUNDING * np.abs(column) + 1e-9)
        places = np.flatnonzero(near)
        return int(places[_filled(table[:, places]).any(axis=0)].min(initial=len(near)))

    def evidence(self, values: np.ndarray, row_above: np.ndarray) -> int:
        """NO_MATCH unless each column holds its sum or its mean, and one holds a sum that is not 0."""
        size = np.abs(values)
        error = np.abs(values - self.total)
        if not ((error <= _ROUNDING * size) & (size > 0)).any():  # as for nearly every row
            return NO_MATCH
        # Each cell above may be off by half its last place, and such errors add like a random walk.
        place = _last_places(values)
        allowed = np.minimum(np.minimum(place, 1) * np.sqrt(self.cells), _ROUNDING * size) + 1e-9 * (size + 1)
        is_sum = ~np.isfinite(values) | (error <= allowed)
        telling = is_sum & np.isfinite(values) & (size > 0) & (self.squares > 0)
        if not telling.any() or not (is_sum | _rounds_to(self.total / self.cells, values)).all():
            return NO_MATCH

        # Kish's effective number of rows: zeros add none, and a series that doubles never has more than 3.
        effective = (self.total[telling] ** 2 / self.squares[telling]).round(3)
        # So many other numbers, written as coarsely, would not have matched.
        digits = (size / np.maximum(place, 2 * error))[telling]
        # With an exponential tail, a row is as large as m others together once in 2 ** m times.
        # Proportional columns, as are quantity and cost, match together, so only the coarsest counts.
        odds = 2 ** effective.max() * np.prod([digits[effective == each].min() for each in set(effective)])
        if effective.max() > _MANY_ROWS:
            return CERTAIN if odds >= 200 else LIKELY
        if np.allclose(values[telling], 2 * row_above[telling], rtol=0.1, atol=0):
            return POSSIBLE  # in a series that doubles, every row matches
        if odds >= 1e5 and self.cells.max() > 2:
            return CERTAIN
        # Even steps, as in 0, 10, 20, 30, match at 1.8 effective rows.
        return LIKELY if effective.max() > 2.5 or odds >= 1e4 else POSSIBLE

    def fall_short_of(self, values: np.ndarray, rows: int) -> bool:
        """Whether a row is the total of `rows` rows, of which some cells, such as <5, were not read."""
        excess = (values - self.total) * np.sign(self.total)
        # An unread cell may be up to three times the column's root mean square.
        unread = 3 * (rows - self.cells) * np.sqrt(self.squares / self.cells)
        fits = np.abs(excess - np.clip(excess, 0, unread)) <= _ROUNDING * np.abs(values)
        return bool(unread.any() and fits.all() and (self.total**2 > _MANY_ROWS * self.squares).any())

    def has_statistic(self, values: np.ndarray, only_mean: bool) -> bool:
        """Whether a row holds the means, the counts or the standard deviations of the columns."""
        spread = self.squares - self.total**2 / self.cells
        others = [self.cells, np.sqrt(spread / self.cells), np.sqrt(spread / (self.cells - 1))]
        return self.cells.max() > 1 and any(
            (~np.isfinite(values) | _rounds_to(statistic, values)).all()
            for statistic in [self.total / self.cells, *([] if only_mean else others)]
        )


def _filled(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0)


def _last_places(values: np.ndarray) -> np.ndarray:
    """The place of each number's last digit that is not 0: 0.01 for 2.25, and 100 for 300."""
    numbers = (Decimal(f"{value:.13g}").normalize() for value in _filled(values))
    return 10.0 ** np.array([number.as_tuple().exponent for number in numbers], float)


def _rounds_to(exact: np.ndarray, written: np.ndarray) -> np.ndarray:
    allowed = np.minimum(np.minimum(_last_places(written), 1) / 2, 5 * _ROUNDING * np.abs(written))
    return np.abs(written - exact) <= allowed + 1e-9 * np.abs(written)
