"""A least-squares fit after every row, over a window or with a half-life.

Rows z = (1, x, y) are held as a *factor*: Z'WZ = R'DR, with R unit upper triangular, and D stored on its
diagonal. So the first row holds the total weight and the means, and the last cell the residual sum of
squares. A row is added by Givens rotations in Gentleman's form, which needs no square root. Nothing is
squared or inverted, so collinear columns cost half the digits that they would in cross-products, and the
rank may change from row to row.

No row is ever subtracted. A window is two stacks. The newer rows are one factor. For the older ones there is
a factor of the last, of the last two, and so on, so a row leaves when the top one is dropped. Once none is
left, the newer rows become the older. Rows are taken about an origin which is one of the window's own, so a
large offset costs no digits, and a row that has left has no effect even on rounding.

The river model's solver holds the inverse of such a factor, which gives it slopes of minimum norm, and a
bound on a leverage in O(p). But no inverse can follow a change of rank, so it then has to fit afresh.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from iboss_stream._errors import LimitError, option
from iboss_stream._jit import inlined, kernel

# A column is aliased when the earlier ones leave less of it than 1e-7 of its spread, as in R, or than the
# rounding of its values. Both are squared here.
_SPREAD_NOISE = 1e-14
_VALUE_NOISE = 1e-30
_UNDERFLOW = 1e-290
_MAX_STACK_BYTES = 2**32


class Horizon(NamedTuple):
    """Which rows a fit covers. One of the two lengths is 0, and the other is in ticks of the rows' clock."""

    window: int
    half_life: float
    min_rows: int


class _Work(NamedTuple):
    """Kernels cannot allocate."""

    older: np.ndarray  # the stack of factors
    newer: np.ndarray
    fit: np.ndarray  # the factor of all rows covered, in which an aliased column has a D of 0
    noise: np.ndarray  # for each column, the D that would be mere rounding
    origin: np.ndarray
    row: np.ndarray


def rolling_fits(
    table: np.ndarray, clock: np.ndarray, edges: np.ndarray, horizon: Horizon, has_intercept: bool
) -> np.ndarray:
    """The intercept, the slopes, the prediction and the z-score, with a column for each of the table's.

    A column of `table` is a row of data: its weight, which is 0 if it is unusable, then x, then y. Each
    series runs from one of the `edges` to the next, and within it the `clock` never goes back.
    """
    width, size = table.shape
    depth = _longest_window(clock, edges, horizon.window)
    if 8 * depth * width * width > _MAX_STACK_BYTES:
        raise LimitError(
            f"a window of {depth:,} rows and {width - 2:,} features would take more than 4 GiB; "
            f"shorten it, or give {option('half_life')}"
        )
    work = _Work(np.zeros((depth + 1, width, width)), *np.zeros((2, width, width)), *np.zeros((3, width)))
    results = np.full((width + 1, size), np.nan)
    _roll(table, clock, edges, horizon, float(has_intercept), work, results)
    return results


@kernel
def _longest_window(clock: np.ndarray, edges: np.ndarray, window: int) -> int:
    """In rows."""
    longest = 0
    for series in range(len(edges) - 1):
        for at in range(edges[series], edges[series + 1]):
            # A window can be only one row longer than the one before it.
            if at - longest >= edges[series] and clock[at - longest] > clock[at] - window:
                longest += 1
    return longest


@inlined
def _add(factor: np.ndarray, row: np.ndarray, weight: float, first: int) -> None:
    """Rotate a row that is 0 before the column `first` into a factor. The row is used up."""
    # The weight shrinks by each cosine. Its inverse only gains a term, so no division waits for the last.
    variance = 1 / weight
    for i in range(np.uint64(first), np.uint64(len(row))):
        value = row[i]
        gain = weight * value * value
        if gain > _UNDERFLOW:
            total = factor[i, i] + gain
            inverse = 1 / total
            cosine = factor[i, i] * inverse
            sine = weight * value * inverse
            variance += value * value / factor[i, i]
            weight = 1 / variance
            factor[i, i] = total
            for j in range(i + np.uint64(1), np.uint64(len(row))):
                cell = row[j]
                row[j] = cell - value * factor[i, j]
                factor[i, j] = cosine * factor[i, j] + sine * cell


@inlined
def _add_row_of(factor: np.ndarray, source: np.ndarray, i: int, row: np.ndarray, first: int) -> None:
    """A factor's rows, with D as their weights, have the cross-products of the rows that it holds."""
    for j in range(len(row)):
        row[j] = source[i, j]
    row[i] = 1.0
    _add(factor, row, source[i, i], first)


@inlined
def _copy(target: np.ndarray, source: np.ndarray) -> None:
    for i in range(len(source)):
        for j in range(len(source)):
            target[i, j] = source[i, j]


@inlined
def _load(work: _Work, table: np.ndarray, at: int, one: float) -> None:
    work.row[0] = one
    for j in range(1, len(table)):
        work.row[j] = table[j, at] - work.origin[j]


@inlined
def _move_origin(work: _Work, table: np.ndarray, at: int, one: float) -> None:
    """To a row. Without an intercept it stays at 0."""
    for j in range(1, len(table)):
        work.newer[0, j] += work.origin[j] - one * table[j, at]
        work.origin[j] = one * table[j, at]


@inlined
def _restack(work: _Work, table: np.ndarray, start: int, latest: int, one: float) -> int:
    """Make all rows of the window the older ones, and return how many they are."""
    _move_origin(work, table, latest, one)
    _copy(work.newer, work.older[0])
    depth = 0
    for at in range(latest, start - 1, -1):
        if table[0, at]:
            depth += 1
            _copy(work.older[depth], work.older[depth - 1])
            _load(work, table, at, one)
            _add(work.older[depth], work.row, table[0, at], 0)
    return depth


@inlined
def _drop_aliased(work: _Work) -> int:
    """Return the rank. What an aliased column's row held of the later columns goes back to them."""
    fit = work.fit
    rank = 0
    for j in range(len(fit) - 1):
        noise = _UNDERFLOW + _VALUE_NOISE * fit[0, 0] * work.origin[j] ** 2
        for i in range(j):
            if fit[i, i]:
                noise += (_SPREAD_NOISE * fit[i, i] + work.noise[i]) * fit[i, j] * fit[i, j]
        work.noise[j] = noise
        if fit[j, j] > noise:
            rank += 1
        else:
            _add_row_of(fit, fit, j, work.row, j + 1)
            fit[j, j] = 0.0
    return rank


@inlined
def _solve(work: _Work, results: np.ndarray, at: int) -> None:
    """Back substitution. An aliased column counts as 0, and its result stays NaN."""
    fit = work.fit
    coef = work.row
    y = len(fit) - 1
    level = work.origin[y]
    for i in range(y - 1, -1, -1):
        total = 0.0
        if fit[i, i]:
            total = fit[i, y]
            for j in range(i + 1, y):
                total -= fit[i, j] * coef[j]
            results[i, at] = total
        coef[i] = total
        level -= total * work.origin[i]
    results[0, at] += level


@inlined
def _residual_squares(work: _Work) -> float:
    """They count as no less than the response's rounding, so that a perfect fit has no anomalies."""
    fit = work.fit
    y = len(fit) - 1
    squares = fit[0, 0] * work.origin[y] ** 2
    for i in range(y):
        squares += fit[i, i] * fit[i, y] ** 2
    return max(fit[y, y], _VALUE_NOISE * squares, _UNDERFLOW)


@inlined
def _predict(work: _Work, row: np.ndarray, weight: float) -> tuple[float, float]:
    """The prediction about the origin, and its leverage.

    NaN if the row, with this weight, breaks a relation among the columns that held in all that are fitted.
    """
    fit = work.fit
    y = len(fit) - 1
    prediction = 0.0
    leverage = 0.0
    for i in range(y):
        value = row[i]
        if fit[i, i]:
            leverage += value * value / fit[i, i]
            prediction += value * fit[i, y]
            for j in range(i + 1, y):
                row[j] -= value * fit[i, j]
        elif not weight * value * value <= work.noise[i]:
            return np.nan, np.nan
    return prediction, leverage


@partial(kernel, fastmath={"contract"})
def _roll(
    table: np.ndarray,
    clock: np.ndarray,
    edges: np.ndarray,
    horizon: Horizon,
    one: float,
    work: _Work,
    results: np.ndarray,
) -> None:
    """`one` is the intercept's column: 1, or 0 if there is none."""
    older, newer, fit = work.older, work.newer, work.fit
    weights = table[0]
    y = len(table) - 1
    for series in range(len(edges) - 1):
        start = latest = edges[series]  # the window's first row, and the last usable one
        depth = rows = 0  # older[0] is the factor of no rows
        mass = squares = 0.0  # the sums of the rows' decays, and of their squares
        variance = overlap = 0.0
        has_fit = False
        _copy(newer, older[0])
        for at in range(edges[series], edges[series + 1]):
            weight = weights[at]
            if has_fit:
                _load(work, table, at, one)
                prediction, leverage = _predict(work, work.row, weights[latest])
                results[y, at] = work.origin[y] + prediction
                if weight and variance > 0:
                    error = (table[y, at] - work.origin[y]) - prediction
                    results[y + 1, at] = error / np.sqrt(variance * (1 / weight + overlap * leverage))

            if weight:
                if horizon.half_life:
                    decay = np.exp2((clock[latest] - clock[at]) / horizon.half_life) if rows else 0.0
                    for j in range(y + 1):
                        newer[j, j] *= decay
                    mass = mass * decay + 1
                    squares = squares * decay * decay + 1
                    _move_origin(work, table, at, one)
                _load(work, table, at, one)
                _add(newer, work.row, weight, 0)
                rows += 1
                latest = at

            if horizon.window:
                while start <= at and clock[start] <= clock[at] - horizon.window:
                    if weights[start]:
                        rows -= 1
                        depth -= 1
                    start += 1
                if depth <= 0:
                    depth = _restack(work, table, start, latest, one)
                mass = squares = rows
            _copy(fit, newer)
            if depth:
                for i in range(y + 1):
                    _add_row_of(fit, older[depth], i, work.row, i)

            rank = _drop_aliased(work)
            # Too few rows fit any columns exactly, and so cannot show which are collinear.
            has_fit = rows >= horizon.min_rows and (rows > rank or rank == y - 1 + one)
            if has_fit:
                _solve(work, results, at)
                # Decays are no precisions. They shrink a leverage, and each column's degree of freedom.
                overlap = squares / mass
                df = mass - overlap * rank
                variance = _residual_squares(work) / df if rows > rank and df > 0 else 0.0
