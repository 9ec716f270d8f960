"""The kernels that add a tile to the cross-products. epochs.py explains the method.

Rows are first summed in one matrix of the workspace: the weighted products of (u, v, 1), where u and v are
the covariates and the response less a center near their means. Only its lower triangle is kept. It is
moved to its line of the page when a block ends, and at the end of every call.

Rows wait in the workspace's panel, and are multiplied out PANEL_ROWS at a time. The panel, the products and
the pilot all have p + 2 columns padded to a multiple of 8, so a vector that begins at a real column ends
in bounds. A tile's `size` is whole groups here, unless `filled` is given beside it.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from iboss_stream._jit import inlined, inner
from iboss_stream._sketch.kernels.heaps import SPARE, admit, heaps_at, worst_key
from iboss_stream._sketch.kernels.lines import ORIGIN, ROWS, WEIGHT, add_multiple, row_of
from iboss_stream._sketch.kernels.pages import (
    BLOCK_LENGTH,
    COUNT,
    NEXT_ROW,
    add_to_field,
    field,
    last_line,
    lengthen_blocks,
    pool_on_page,
    room_in_block,
)
from iboss_stream._sketch.kernels.simd import (
    LANES,
    VECTOR,
    add,
    address_of,
    as_written,
    bits_of,
    fma,
    larger,
    load,
    load_first,
    load_fractions,
    load_one,
    load_spread,
    lowest_bit,
    mark_below,
    marked,
    mul,
    prefetch,
    spread,
    store,
    store_one,
    store_transposed,
    sub,
    total,
    where_below,
)
from iboss_stream._sketch.kernels.sums import add_weighted_columns, sum_weighted
from iboss_stream._sketch.kernels.tiles import (
    BY_ROW,
    GRADIENT,
    GROUP,
    IS_RESPONSE,
    PANEL_ROWS,
    SAMPLE_SALT,
    STRIP,
    SUMS,
    TILE_GRADIENT,
    WEIGHTED,
    center_minus,
    hash_rows,
    load_four,
    load_four_ends,
    spread_four,
    store_four,
    whole_groups,
    workspace_at,
)

# The rows of Workspace.pilot. With u = x - CENTER, a row's fit is u'COEF. pilot.py explains its score,
# which is made of u'PROBE and (u^2)'PER_SQUARE.
CENTER, COEF, PROBE, PER_SQUARE = range(4)
FIT, SCORE, FACTOR = range(3)  # the rows of Workspace.by_row
_CHANCE = SCORE  # which it replaces
_PICK_SALT = 0x2545F4914F6CDD1D  # makes the picks independent of the uniform sample
_NARROW = 8  # columns, with the weights. So few would leave most of the panel's lanes idle
_PANEL_STEP = 64  # bytes from one row of a strip to the next


@inner
def pool_sums(workspace: int, rows: int, weight: float, center: int, sums: int) -> None:
    """Add to the latest block some rows whose weighted sums about a center lie at these addresses.

    The block's scatter gets what lies between its mean and theirs, and not their own.
    """
    as_written()
    work = workspace_at(workspace)
    page = work.state[0].page
    head = work.head
    width = len(work.layout) - 1
    head[ROWS] = rows
    head[WEIGHT] = weight
    for j in range(width):
        head[ORIGIN + j] = load_one(center + 8 * j)
        head[ORIGIN + width + j] = load_one(sums + 8 * j) / weight
    pool_on_page(page, last_line(page), address_of(head), len(head))
    add_to_field(page, COUNT, rows)


@inner
def close_products(workspace: int) -> None:
    """Centre the open rows on their own mean, and move them to their block."""
    as_written()
    work = workspace_at(workspace)
    state = work.state[0]
    if not state.open_rows:
        return
    products = work.products
    width = len(work.layout) - 1
    sums = address_of(products[width])  # the products with the column of ones
    weight = products[width, width]
    pool_sums(workspace, state.open_rows, weight, address_of(work.pilot), sums)
    scatter = last_line(state.page) + 8 * len(work.head)
    for i in range(width + 1):
        row = address_of(products[i])
        if i < width:  # the scatter about the mean is P - s s' / w, for the products P, sums s and weight w
            add_multiple(row, -products[width, i] / weight, sums, i + 1)
            add_multiple(row_of(scatter, i), 1.0, row, i + 1)
        for j in range(0, i + 1, LANES):  # whole vectors, as `flush_panel` writes them
            store(row + 8 * j, spread(0.0))
    state.open_rows = 0


@inlined
def follow_mean(workspace: int) -> bool:
    """Put the center at the latest block's mean, which keeps the digits. False if that block has no rows."""
    work = workspace_at(workspace)
    line = last_line(work.state[0].page)
    for j in range(len(work.layout) - 1):
        work.pilot[CENTER, j] = load_one(line + 8 * (ORIGIN + j))
    return load_one(line + 8 * ROWS) > 0


@inner
def flush_panel(workspace: int) -> None:
    """Add P'P of the panel's rows P, and the gradient, to the open products. Both are then empty."""
    work = workspace_at(workspace)
    products = work.products
    p = len(work.layout) - 2
    panel = address_of(work.panel)
    depth = _PANEL_STEP * work.waiting[0]
    line = 8 * len(products)  # bytes in one of their rows
    # Four rows of two vectors are summed in registers: a0 to a3 on the left, and b0 to b3 on the right.
    # The panel's columns from j stay in the cache while those from i pass by.
    for j in range(0, p + 2 if depth else 0, 2 * LANES):
        left = _cell(panel, j)
        right = _cell(panel, j + LANES)
        for i in range(j, p + 2, 4):
            factors = _cell(panel, i)
            target = address_of(products) + i * line + 8 * j
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = spread(0.0)
            for row in range(4):
                prefetch(target + row * line + 32, 2)
            if i < j + LANES:
                # The right half lies above the diagonal. So a sums the panel's even rows, and b its odd.
                for d in range(0, depth - _PANEL_STEP, 2 * _PANEL_STEP):
                    odd = d + _PANEL_STEP
                    x = load(left + d)
                    y = load(left + odd)
                    a0 = fma(load_spread(factors + d), x, a0)
                    b0 = fma(load_spread(factors + odd), y, b0)
                    a1 = fma(load_spread(factors + d + 8), x, a1)
                    b1 = fma(load_spread(factors + odd + 8), y, b1)
                    a2 = fma(load_spread(factors + d + 16), x, a2)
                    b2 = fma(load_spread(factors + odd + 16), y, b2)
                    a3 = fma(load_spread(factors + d + 24), x, a3)
                    b3 = fma(load_spread(factors + odd + 24), y, b3)
                if depth % (2 * _PANEL_STEP):
                    d = depth - _PANEL_STEP
                    x = load(left + d)
                    a0 = fma(load_spread(factors + d), x, a0)
                    a1 = fma(load_spread(factors + d + 8), x, a1)
                    a2 = fma(load_spread(factors + d + 16), x, a2)
                    a3 = fma(load_spread(factors + d + 24), x, a3)
                _add_four(target, line, add(a0, b0), add(a1, b1), add(a2, b2), add(a3, b3))
                continue
            for d in range(0, depth, _PANEL_STEP):
                x = load(left + d)
                y = load(right + d)
                f0, f1, f2, f3 = spread_four(factors + d, 8)
                a0 = fma(f0, x, a0)
                b0 = fma(f0, y, b0)
                a1 = fma(f1, x, a1)
                b1 = fma(f1, y, b1)
                a2 = fma(f2, x, a2)
                b2 = fma(f2, y, b2)
                a3 = fma(f3, x, a3)
                b3 = fma(f3, y, b3)
            _add_four(target, line, a0, a1, a2, a3)
            _add_four(target + VECTOR, line, b0, b1, b2, b3)
    work.waiting[0] = 0
    gradient = work.by_column[GRADIENT]
    for j in range(p):
        products[p, j] += gradient[j]
        gradient[j] = 0.0


@inlined
def _add_four(target: int, step: int, a: Any, b: Any, c: Any, d: Any) -> None:
    old = load_four(target, step)
    store_four(target, step, add(old[0], a), add(old[1], b), add(old[2], c), add(old[3], d))


@inlined
def _cell(row: int, j: int) -> int:
    """The address of column j, in the row of the panel that begins at the given address."""
    return row + (j >> 3) * STRIP + (j & 7) * 8


@inner
def _set_first_center(workspace: int, size: int) -> None:
    """The weighted mean of the tile's first rows. Some row must have weight, which ends the search for one.

    The mean is taken about that row, so that a constant column's center is that very constant.
    """
    as_written()
    work = workspace_at(workspace)
    center = work.pilot[CENTER]
    p = len(work.layout) - 2
    weights = work.tile[p + 1]
    first = 0
    while not load_one(weights + 8 * first):
        first += 1
    stop = min(size, first + PANEL_ROWS)
    weight = 0.0
    for i in range(first, stop):
        weight += load_one(weights + 8 * i)
    for j in range(p + 1):
        in_row = j < p and work.source[BY_ROW] != 0
        column = work.tile[0] + 8 * j if in_row else work.tile[j]
        step = work.row_step[0] if in_row else 8
        origin = load_one(column + first * step)
        shift = 0.0
        for i in range(first, stop):
            shift += load_one(weights + 8 * i) * (load_one(column + i * step) - origin)
        center[j] = origin + shift / weight


@inner
def _fill_panel(workspace: int, begin: int, end: int, blanked: bool) -> None:
    """The panel gets these rows as (-u, -v, -1), times the root of the weight. The signs cancel in products.

    Rows go in LANES at a time, and the panel is flushed when it has no room for that many. So a few before
    `begin` go in too, and are cleared. A few after `end` go in, but are not counted as waiting.
    """
    as_written()
    work = workspace_at(workspace)
    pilot = work.pilot
    tile = work.tile
    p = len(work.layout) - 2
    center = address_of(pilot)
    step = work.row_step[0]
    zeros = address_of(work.constants[1])
    by_row = work.source[BY_ROW]
    pilot[CENTER, p + 1] = -1.0  # this, less a column of zeros, is the column of -1
    start = begin - begin % LANES
    while start < end:
        if work.waiting[0] + LANES > PANEL_ROWS:
            flush_panel(workspace)
        rows = address_of(work.panel) + _PANEL_STEP * work.waiting[0]
        stop = min(end, start + (PANEL_ROWS - work.waiting[0]) // LANES * LANES)
        for j in range(0, p + 2, LANES):
            target = _cell(rows, j)
            c = load(center + 8 * j)
            i = start
            if not by_row:
                columns = work.hashes  # free in an exact epoch, so it holds these columns' addresses
                for lane in range(LANES):
                    columns[lane] = tile[j + lane] if j + lane <= p else zeros
                while i < stop:
                    store_transposed(address_of(columns), 8 * i, c, target)
                    target += LANES * _PANEL_STEP
                    i += LANES
            elif j + LANES <= p:  # a whole vector of covariates
                first = tile[0] + 8 * j
                while i < stop:
                    x = center_minus(c, load_four(first + i * step, step))
                    store_four(target, _PANEL_STEP, x[0], x[1], x[2], x[3])
                    target += 4 * _PANEL_STEP
                    i += 4
            else:  # the last covariates, if any are left, with the response put in its lane
                first = tile[0] + 8 * j
                responses = tile[p]
                is_response = load(address_of(work.by_column[IS_RESPONSE]) + 8 * j)
                while i < stop:
                    x = load_four_ends(first + i * step, step, p - j)
                    y = spread_four(responses + 8 * i, 8)
                    x0 = fma(y[0], is_response, x[0])
                    x1 = fma(y[1], is_response, x[1])
                    x2 = fma(y[2], is_response, x[2])
                    x3 = fma(y[3], is_response, x[3])
                    store_four(target, _PANEL_STEP, sub(c, x0), sub(c, x1), sub(c, x2), sub(c, x3))
                    target += 4 * _PANEL_STEP
                    i += 4
        for i in range(start, stop if blanked or work.source[WEIGHTED] else begin):
            weight = load_one(tile[p + 1] + 8 * i) if i >= begin else 0.0
            if weight != 1:
                row = rows + _PANEL_STEP * (i - start)
                root = spread(np.sqrt(weight))
                for j in range(0, p + 2, LANES):
                    store(_cell(row, j), mul(load(_cell(row, j)), root))
        work.waiting[0] += stop - start
        start = stop
    pilot[CENTER, p + 1] = 0.0


@inlined
def is_narrow(workspace: int) -> bool:
    work = workspace_at(workspace)
    return len(work.layout) <= _NARROW and not work.source[BY_ROW]


@inlined
def _multiply_columns(workspace: int, size: int) -> None:
    """Add the whole tile to the open products, as one weighted sum of its columns for each of their rows."""
    work = workspace_at(workspace)
    width = len(work.layout) - 1
    center = address_of(work.pilot)
    weights = work.tile[width]
    factors = address_of(work.by_row[FACTOR])
    for j in range(width):
        own_center = load_spread(center + 8 * j)
        column = work.tile[j]
        for i in range(0, 8 * size, VECTOR):
            store(factors + i, mul(load(weights + i), sub(load(column + i), own_center)))
        add_weighted_columns(workspace, size, j + 1, center, factors, address_of(work.products[j]))
    sum_weighted(workspace, size, center)
    for j in range(width + 1):
        work.products[width, j] += work.by_column[SUMS, j]


@inner
def _pick(workspace: int, picks_address: int, i: int) -> None:
    """Put the tile's row i in the panel, which is first flushed if full, and perhaps among the picks."""
    as_written()
    work = workspace_at(workspace)
    picks = heaps_at(picks_address)
    state = work.state[0]
    tile = work.tile
    p = len(work.layout) - 2
    center = work.pilot[CENTER]
    if work.waiting[0] == PANEL_ROWS:
        flush_panel(workspace)
    row = address_of(work.panel) + _PANEL_STEP * work.waiting[0]
    work.waiting[0] += 1
    chance = work.by_row[_CHANCE, i] if work.by_row[_CHANCE, i] < 1 else 1.0  # also if it is NaN
    root = np.sqrt(load_one(tile[p + 1] + 8 * i) / chance)  # Horvitz and Thompson's weight is w / chance
    if work.source[BY_ROW]:
        for j in range(0, p, LANES):
            x = load_first(tile[0] + i * work.row_step[0] + 8 * j, p - j)
            store(_cell(row, j), mul(sub(x, load(address_of(center) + 8 * j)), spread(root)))
    else:
        for j in range(p):
            store_one(_cell(row, j), (load_one(tile[j] + 8 * i) - center[j]) * root)
    # A row enters with its fit. One that is certain enters with its response instead, since its residual
    # may be large enough to drown that.
    response = -work.by_row[FIT, i] if chance < 1 else load_one(tile[p] + 8 * i) - center[p]
    store_one(_cell(row, p), response * root)
    store_one(_cell(row, p + 1), 0.0)  # the sums come from all rows, not from the picks
    if chance < 1:
        state.missed -= (response * root) ** 2
        # Priority sampling retains the lowest keys: a uniform number over the row's size.
        size = (1 - chance) / state.rate**2  # about what the row adds to the error's variance
        draw = (np.uint64(work.hashes[i]) >> np.uint64(12)) * 2.0**-52  # below `chance`, as it was picked
        key = bits_of(draw / chance / size)
        if key <= worst_key(picks, 0):
            spare = picks.rows[picks.counters[SPARE]]
            scale = np.sqrt(np.sqrt(1 - chance))  # the variance has 1 - chance times a row's fourth power
            for j in range(p + 1):
                spare[j] = load_one(_cell(row, j)) * scale
            admit(picks_address, key, np.int64(0), np.int64(0), np.int64(0), size)


@inlined
def chance_rule(workspace: int) -> tuple[Any, Any, Any]:
    """The open epoch's numbers for `chance_of`, as vectors."""
    state = workspace_at(workspace).state[0]
    return spread(state.rate), spread(state.per_residual), spread(state.per_weight)


@inlined
def chance_of(rule: tuple[Any, Any, Any], r: Any, score: Any, w: Any) -> Any:
    """rate max(1, importance w / mean w), where importance = max(1, r^2 / 4s^2, (score - its mean)^2).

    It is NaN after an overflow, and such a row is certain.
    """
    rate, per_residual, per_weight = rule
    one = spread(1.0)
    excess = sub(score, spread(0.5))
    importance = larger(larger(one, mul(mul(r, per_residual), r)), mul(excess, excess))
    return mul(rate, larger(one, mul(mul(w, per_weight), importance)))


@inner
def _set_chances(workspace: int, size: int) -> None:
    """Flag the rows that their hashes pick, and add up what the residuals of the uncertain rows give."""
    as_written()
    work = workspace_at(workspace)
    state = work.state[0]
    p = len(work.layout) - 2
    fits = address_of(work.by_row[FIT])
    chances = address_of(work.by_row[_CHANCE])
    factors = address_of(work.by_row[FACTOR])
    hashes = address_of(work.hashes)
    responses = work.tile[p]
    weights = work.tile[p + 1]
    zero = spread(0.0)
    one = spread(1.0)
    response_center = spread(work.pilot[CENTER, p])
    rule = chance_rule(workspace)
    squares = fitted_squares = zero
    for group in range(size // GROUP):
        bits = 0
        for part in range(0, GROUP, LANES):
            i = 8 * (GROUP * group + part)
            minus_fit = load(fits + i)
            v = sub(load(responses + i), response_center)
            w = load(weights + i)
            r = add(v, minus_fit)
            chance = chance_of(rule, r, load(chances + i), w)
            # An uncertain row adds w r u to X'y, and w r (v + fit) = w (v^2 - fit^2) to y'y.
            # The picks estimate the rest, and `missed` notes by how much they err for y'y.
            factor = where_below(chance, one, mul(w, r))
            squares = fma(factor, where_below(chance, one, sub(v, minus_fit)), squares)
            fitted_squares = add(fitted_squares, where_below(chance, one, mul(mul(w, minus_fit), minus_fit)))
            store(chances + i, chance)
            store(factors + i, factor)
            bits |= marked(mark_below(zero, load_fractions(hashes + i), chance)) << part
        work.flagged[group] = bits
    state.missed += total(fitted_squares)
    work.products[p, p] += total(squares)


@inlined
def _update_from_picks(workspace: int, picks_address: int, start: int, size: int, valid: int) -> None:
    """The tile must have been swept with the pilot."""
    work = workspace_at(workspace)
    p = len(work.layout) - 2
    for j in range(p + 2):
        work.products[p + 1, j] += work.by_column[SUMS, j]
    filled = whole_groups(size)
    for i in range(size if valid < size else 0):
        if not load_one(work.tile[p + 1] + 8 * i):  # the sweep came before the row was blanked
            work.by_row[FIT, i] = work.by_row[SCORE, i] = 0.0
    hash_rows(workspace, work.source[SAMPLE_SALT] ^ _PICK_SALT ^ work.state[0].salt, start, size)
    _set_chances(workspace, filled)
    gradient = work.by_column[GRADIENT]
    if work.source[BY_ROW] and valid == size:  # the sweep's own sum holds only if no row was invalid
        for j in range(p):
            gradient[j] += work.by_column[TILE_GRADIENT, j]
    else:
        factors = address_of(work.by_row[FACTOR])
        add_weighted_columns(workspace, filled, p, address_of(work.pilot), factors, address_of(gradient))
    for group in range(filled // GROUP):
        bits = work.flagged[group]
        while bits:
            i = GROUP * group + lowest_bit(bits)
            bits &= bits - 1
            if load_one(work.tile[p + 1] + 8 * i):  # blanked and filling rows have no weight
                _pick(workspace, picks_address, i)


@inlined
def update_moments(workspace: int, picks_address: int | None, start: int, size: int, valid: int) -> None:
    """Add the open tile, in which `valid` of the `size` rows have weight.

    `flush_panel` and `close_products` must follow. A block may end inside the tile only in an exact epoch,
    and the tiles must then come in order.
    """
    work = workspace_at(workspace)
    state = work.state[0]
    page = state.page
    filled = whole_groups(size)
    lengthen_blocks(page, field(page, NEXT_ROW) + valid, np.int64(1))
    begin = np.int64(0)
    left = valid
    while left:
        room = room_in_block(page)
        count = min(left, room)
        if room == field(page, BLOCK_LENGTH):
            flush_panel(workspace)
            close_products(workspace)
        if state.rate == 1:
            if not state.open_rows and not follow_mean(workspace):
                _set_first_center(workspace, size)
            end = filled if count == left else begin + count
            if count < left and valid < size:
                end = _end_of_valid(work.tile[-1], begin, count)
            if count == valid and is_narrow(workspace):
                _multiply_columns(workspace, filled)
            else:
                _fill_panel(workspace, begin, end, valid < filled)
            begin = end
        elif picks_address is not None:
            _update_from_picks(workspace, picks_address, start, size, valid)
        state.open_rows += count
        add_to_field(page, NEXT_ROW, count)
        left -= count


@inlined
def _end_of_valid(weights: int, row: int, count: int) -> int:
    """The row after the next `count` that have weight. There must be that many."""
    while count:
        count -= load_one(weights + 8 * row) != 0
        row += 1
    return row
