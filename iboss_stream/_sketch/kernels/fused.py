"""The sweep of an epoch that is sketched: all that every row needs, in one pass through memory.

Beside the gate and the sums of gate.py, it gives each row its fit and its score under the pilot. Rows that
lie side by side are added to the gradient at once too, while they are in the nearest cache. Columns must
wait for that until all of them have been swept.

The rules for bounds are those of gate.py.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from iboss_stream._jit import inlined, inner
from iboss_stream._sketch.kernels.gate import (
    AHEAD,
    check_and_sum,
    flag_group,
    flag_rows,
    next_columns,
    prefetch_groups,
    sweep_columns,
)
from iboss_stream._sketch.kernels.moments import (
    CENTER,
    COEF,
    FACTOR,
    FIT,
    PER_SQUARE,
    PROBE,
    SCORE,
    chance_of,
    chance_rule,
)
from iboss_stream._sketch.kernels.simd import (
    LANES,
    VECTOR,
    add,
    address_of,
    as_written,
    fma,
    load,
    load_first,
    load_spread,
    marked,
    mul,
    prefetch,
    spread,
    store,
    sub,
    total,
    totals,
    where_below,
)
from iboss_stream._sketch.kernels.sums import add_four_products
from iboss_stream._sketch.kernels.tiles import (
    BY_ROW,
    GROUP,
    HIGH,
    LOW,
    SUMS,
    TILE_GRADIENT,
    WEIGHTED,
    center_minus,
    load_four,
    load_four_ends,
    spread_four,
    store_four,
    workspace_at,
)

_Four = tuple[Any, ...]  # four vectors
# Bytes. The rows are one stream, which must be prefetched further ahead than four are.
_ROWS_AHEAD = 7000
_RESPONSES_AHEAD = 512


@inlined
def _fit_and_score(fits: _Four, scores: _Four, x: _Four, pilot: _Four) -> tuple[_Four, _Four]:
    """With u = center - x, add u COEF to four fits, and u (u PER_SQUARE + PROBE) to four scores."""
    a, b, c, d = center_minus(pilot[CENTER], x)
    coef = pilot[COEF]
    per_square = pilot[PER_SQUARE]
    probe = pilot[PROBE]
    fits = (fma(a, coef, fits[0]), fma(b, coef, fits[1]), fma(c, coef, fits[2]), fma(d, coef, fits[3]))
    scores = (
        fma(a, fma(a, per_square, probe), scores[0]),
        fma(b, fma(b, per_square, probe), scores[1]),
        fma(c, fma(c, per_square, probe), scores[2]),
        fma(d, fma(d, per_square, probe), scores[3]),
    )
    return fits, scores


@inner
def _sweep_rows_with_pilot(workspace: int, size: int) -> None:
    """Takes four rows at a time, and also fills the row TILE_GRADIENT."""
    as_written()
    work = workspace_at(workspace)
    p = len(work.layout) - 2
    zero = spread(0.0)
    pilots = address_of(work.pilot)
    line = 8 * work.pilot.shape[1]  # bytes in a row of the pilot
    low = address_of(work.by_column[LOW])
    high = address_of(work.by_column[HIGH])
    sums = address_of(work.by_column[SUMS])
    gradient = address_of(work.by_column[TILE_GRADIENT])
    row_fits = address_of(work.by_row[FIT])
    row_scores = address_of(work.by_row[SCORE])
    row_factors = address_of(work.by_row[FACTOR])
    responses = work.tile[p]
    weights = work.tile[p + 1]
    response_center = spread(work.pilot[CENTER, p])
    rule = chance_rule(workspace)
    row = work.tile[0]
    step = work.row_step[0]
    # Each of the two loops over the columns prefetches two later rows, so that memory is never idle.
    ahead = 4 * step * (_ROWS_AHEAD // (32 * p) + 1)
    whole = 8 * (p - p % LANES)  # the bytes of a row that fill whole vectors
    left = p % LANES  # the covariates after them
    for j in range(0, whole + VECTOR, VECTOR):
        store(sums + j, zero)
        store(gradient + j, zero)
    # In the last vector, the lanes past the covariates are 0 in the rows, the gate and the pilot alike.
    end_low = load_first(low + whole, left)
    end_high = load_first(high + whole, left)
    end_pilot = load_four_ends(pilots + whole, line, left)
    for i in range(0, 8 * size, 32):
        prefetch(responses + i + _RESPONSES_AHEAD, 1)
        marks = zero
        fits = scores = (zero, zero, zero, zero)
        j = 0
        while j < whole:
            prefetch(row + ahead + 2 * j, 2)
            x = load_four(row + j, step)
            pilot = load_four(pilots + j, line)
            marks, part = check_and_sum(marks, x, load(low + j), load(high + j), pilot[CENTER])
            store(sums + j, add(load(sums + j), part))
            fits, scores = _fit_and_score(fits, scores, x, pilot)
            j += VECTOR
        if left:
            prefetch(row + ahead + 2 * whole, 2)
            x = load_four_ends(row + whole, step, left)
            marks, part = check_and_sum(marks, x, end_low, end_high, end_pilot[CENTER])
            store(sums + whole, add(load(sums + whole), part))
            fits, scores = _fit_and_score(fits, scores, x, end_pilot)

        # From here on, a vector's first four lanes are the four rows.
        minus_fit = totals(fits[0], fits[1], fits[2], fits[3])
        score = totals(scores[0], scores[1], scores[2], scores[3])
        w = load_first(weights + i, 4)
        r = add(sub(load_first(responses + i, 4), response_center), minus_fit)
        store(row_fits + i, minus_fit)
        store(row_scores + i, score)
        # Both these factors and u have the opposite sign, which cancels in their products.
        store(row_factors + i, where_below(chance_of(rule, r, score, w), spread(1.0), mul(sub(zero, w), r)))
        factors = spread_four(row_factors + i, 8)
        j = 0
        while j < whole:
            prefetch(row + ahead + 2 * (step + j), 2)
            add_four_products(gradient + j, center_minus(load(pilots + j), load_four(row + j, step)), factors)
            j += VECTOR
        if left:
            u = center_minus(end_pilot[CENTER], load_four_ends(row + whole, step, left))
            prefetch(row + ahead + 2 * (step + whole), 2)
            add_four_products(gradient + whole, u, factors)
        if marked(marks):
            flag_rows(workspace, i // 8, np.int64(1))
        row += 4 * step


@inlined
def _take_column(
    so_far: tuple[Any, _Four, _Four], cells: int, pilots: int, line: int, low: int, high: int
) -> tuple[tuple[Any, _Four, _Four], Any]:
    """The marks, fits and scores of a group of rows after one more column, and that column's sums."""
    marks, fits, scores = so_far
    x = load_four(cells, VECTOR)
    pilot = spread_four(pilots, line)
    marks, sums = check_and_sum(marks, x, load_spread(low), load_spread(high), pilot[CENTER])
    fits, scores = _fit_and_score(fits, scores, x, pilot)
    return (marks, fits, scores), sums


@inner
def _sweep_columns_with_pilot(workspace: int, j: int, size: int) -> None:
    """Sweeps four columns from j on. The response, whose coefficients are 0, stands in for any past it."""
    as_written()
    work = workspace_at(workspace)
    p = len(work.layout) - 2
    pilots = address_of(work.pilot)
    line = 8 * work.pilot.shape[1]  # bytes in a row of the pilot
    low = address_of(work.by_column[LOW])
    high = address_of(work.by_column[HIGH])
    row_fits = address_of(work.by_row[FIT])
    row_scores = address_of(work.by_row[SCORE])
    columns = (j, min(j + 1, p), min(j + 2, p), min(j + 3, p))
    cells = (work.tile[columns[0]], work.tile[columns[1]], work.tile[columns[2]], work.tile[columns[3]])
    a, b, c, d = 8 * columns[0], 8 * columns[1], 8 * columns[2], 8 * columns[3]
    s0 = s1 = s2 = s3 = zero = spread(0.0)
    # Prefetching runs `lead` bytes in front, so at the offset `turn` it reaches the columns' end.
    ahead = cells
    lead = min(AHEAD, 8 * size)
    turn = 8 * size - lead
    for group in range(size // GROUP):
        i = 8 * GROUP * group
        if i == turn:  # on to the columns that come next, or to the next tile
            lead = -turn if j + 4 <= p else lead
            ahead = next_columns(work, j)
        prefetch_groups(ahead, i + lead)
        rows = (zero, load_four(row_fits + i, VECTOR), load_four(row_scores + i, VECTOR))
        rows, part = _take_column(rows, cells[0] + i, pilots + a, line, low + a, high + a)
        s0 = add(s0, part)
        rows, part = _take_column(rows, cells[1] + i, pilots + b, line, low + b, high + b)
        s1 = add(s1, part)
        rows, part = _take_column(rows, cells[2] + i, pilots + c, line, low + c, high + c)
        s2 = add(s2, part)
        rows, part = _take_column(rows, cells[3] + i, pilots + d, line, low + d, high + d)
        s3 = add(s3, part)
        marks, fits, scores = rows
        store_four(row_fits + i, VECTOR, fits[0], fits[1], fits[2], fits[3])
        store_four(row_scores + i, VECTOR, scores[0], scores[1], scores[2], scores[3])
        if marked(marks):
            for column in range(j, columns[3] + 1):
                flag_group(workspace, column, group)
    sums = total(s0), total(s1), total(s2), total(s3)
    for each in range(4):
        work.by_column[SUMS, columns[each]] = sums[each]


@inlined
def sweep_with_pilot(workspace: int, size: int) -> None:
    """As `sweep` about the pilot's center. It also fills the rows FIT, with the opposite sign, and SCORE."""
    work = workspace_at(workspace)
    p = len(work.layout) - 2
    for group in range(size // GROUP):
        work.flagged[group] = 0
    if work.source[BY_ROW]:
        _sweep_rows_with_pilot(workspace, size)
        first = p
    else:
        for i in range(size):
            work.by_row[FIT, i] = work.by_row[SCORE, i] = 0.0
        for j in range(0, p + 1, 4):
            _sweep_columns_with_pilot(workspace, j, size)
        first = p + 1
    work.by_column[SUMS, p + 1] = size  # the sum of the weights, unless they are swept too
    count = p + 1 + work.source[WEIGHTED] - first
    if count:
        sweep_columns(workspace, first, count, size, address_of(work.pilot))
