"""One vectorised sweep over a tile sums it and flags the few rows that need a look.

A row is passed over when every value is inside the gate, a box within both the valid ranges and the
heaps' thresholds. Thresholds only tighten, so a gate that is out of date flags too many rows, never
too few. NaN and infinity are outside any gate.

A tile's `size` is whole groups here, and the gate and the sums are padded to whole vectors. With the rules
in tiles.py, that keeps every load and store in bounds. A prefetch may point anywhere.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from iboss_stream._jit import inlined, inner
from iboss_stream._sketch.kernels.heaps import LARGEST, LEAST_WEIGHT, heaps_at, worst_key
from iboss_stream._sketch.kernels.simd import (
    LANES,
    VECTOR,
    add,
    address_of,
    as_written,
    fma,
    larger,
    load,
    load_first,
    load_spread,
    mark_below,
    marked,
    prefetch,
    smaller,
    spread,
    store,
    total,
)
from iboss_stream._sketch.kernels.tiles import (
    BY_ROW,
    GROUP,
    HIGH,
    LOW,
    SUMS,
    WEIGHTED,
    Workspace,
    load_four,
    load_four_ends,
    workspace_at,
)

# Bytes. A processor looks ahead by so many instructions, which here cover too few loads to fill the bus.
AHEAD = 2048


@inlined
def open_gate(workspace: int, bounds: np.ndarray) -> None:
    """Fill the rows LOW and HIGH so that only invalid rows are outside."""
    rows = workspace_at(workspace).by_column
    width = bounds.shape[1]
    for j in range(width):
        rows[LOW, j] = bounds[0, j]
        rows[HIGH, j] = bounds[1, j]
    rows[LOW, width] = LEAST_WEIGHT
    rows[HIGH, width] = LARGEST


@inner
def set_gate(workspace: int, cascade_address: int, bounds: np.ndarray, seen: int, heaps: int) -> int:
    """Fill the rows LOW and HIGH, by the first `heaps`. Rows with a key up to the result need a look too.

    In a dummy column half of all rows tie with a threshold. They lose the tie unless their key is
    below that of the heap's worst row, so the gate can let ties pass and watch keys instead. It does
    so once a heap has met more ties than watching its key would have flagged rows.
    """
    as_written()
    open_gate(workspace, bounds)
    cascade = heaps_at(cascade_address)
    rows = workspace_at(workspace).by_column
    low = rows[LOW]
    high = rows[HIGH]
    watched_key = -1
    for h in range(heaps):
        edge = cascade.worst[h]
        j = cascade.column[h]
        by_key_alone = cascade.sign[h] == 0
        key = worst_key(cascade, h) if by_key_alone or cascade.ties[h] > 1 else 0
        expected_flags = key * 2.0**-63 * seen  # keys are uniform below 2^63
        if by_key_alone or cascade.ties[h] > expected_flags + 1:
            watched_key = max(watched_key, key)
        else:
            edge += abs(edge) * 2.0**-51 + 1e-300  # just past the threshold, so that ties are flagged
        if cascade.sign[h] > 0:
            low[j] = max(low[j], edge)
        elif cascade.sign[h] < 0:
            high[j] = min(high[j], -edge)
    return watched_key


@inlined
def check_and_sum(marks: Any, x: tuple[Any, ...], low: Any, high: Any, center: Any) -> tuple[Any, Any]:
    """`marks`, with the lanes marked in which any of four vectors is outside; and their centred sum."""
    sums = fma(center, spread(-4.0), add(add(x[0], x[1]), add(x[2], x[3])))
    # `smaller` may lose a NaN, but the sum keeps it, and 0 times the sum brings it back.
    least = fma(sums, spread(0.0), smaller(smaller(x[0], x[1]), smaller(x[2], x[3])))
    most = larger(larger(x[0], x[1]), larger(x[2], x[3]))
    return mark_below(mark_below(marks, least, low), high, most), sums


@inlined
def _outside(x: Any, low: Any, high: Any) -> int:
    """One bit for each lane that is outside."""
    return marked(mark_below(mark_below(spread(0.0), x, low), high, x))


@inner
def flag_rows(workspace: int, first: int, apart: int) -> None:
    """Flag those of four rows, `apart` rows from each other, that are outside."""
    as_written()
    work = workspace_at(workspace)
    p = len(work.layout) - 2
    low = address_of(work.by_column[LOW])
    high = address_of(work.by_column[HIGH])
    whole = 8 * (p - p % LANES)  # the bytes of a row that fill whole vectors
    left = p % LANES
    for part in range(4):
        i = first + part * apart
        row = work.tile[0] + i * work.row_step[0]
        j = 0
        out = _outside(
            load_first(row + whole, left), load_first(low + whole, left), load_first(high + whole, left)
        )
        while j < whole and not out:
            out = _outside(load(row + j), load(low + j), load(high + j))
            j += VECTOR
        work.flagged[i // GROUP] |= (out != 0) << i % GROUP


@inlined
def _prefetch_four(address: int, apart: int) -> None:
    prefetch(address, 1)
    prefetch(address + apart, 1)
    prefetch(address + 2 * apart, 1)
    prefetch(address + 3 * apart, 1)


@inner
def _sweep_rows(workspace: int, size: int, center: int) -> None:
    """Takes a row from each quarter of the tile at a time: memory serves four streams faster than one."""
    as_written()
    work = workspace_at(workspace)
    rows = work.by_column
    p = len(work.layout) - 2
    zero = spread(0.0)
    low = address_of(rows[LOW])
    high = address_of(rows[HIGH])
    sums = address_of(rows[SUMS])
    row = work.tile[0]
    step = work.row_step[0]
    whole = 8 * (p - p % LANES)  # the bytes of a row that fill whole vectors
    left = p % LANES  # the covariates after them
    for j in range(0, whole, VECTOR):
        store(sums + j, zero)
    end_low = load_first(low + whole, left)
    end_high = load_first(high + whole, left)
    end_center = load_first(center + whole, left)
    end_sums = zero
    apart = size // 4 * step
    for i in range(size // 4):
        marks = zero
        j = 0
        while j < whole:
            _prefetch_four(row + j + AHEAD, apart)
            marks, part = check_and_sum(
                marks, load_four(row + j, apart), load(low + j), load(high + j), load(center + j)
            )
            store(sums + j, add(load(sums + j), part))
            j += VECTOR
        if left:
            _prefetch_four(row + whole + AHEAD, apart)
            marks, part = check_and_sum(
                marks, load_four_ends(row + whole, apart, left), end_low, end_high, end_center
            )
            end_sums = add(end_sums, part)
        if marked(marks):
            flag_rows(workspace, i, size // 4)
        row += step
    store(sums + whole, end_sums)


@inner
def flag_group(workspace: int, j: int, group: int) -> None:
    """Flag the rows of a group whose column j is outside."""
    as_written()
    work = workspace_at(workspace)
    low = spread(work.by_column[LOW, j])
    high = spread(work.by_column[HIGH, j])
    for i in range(0, GROUP, LANES):
        work.flagged[group] |= _outside(load(work.tile[j] + 8 * (GROUP * group + i)), low, high) << i


@inner
def sweep_columns(workspace: int, j: int, count: int, size: int, center: int) -> None:
    """Sweeps `count` columns from j on. Up to four go side by side, since memory serves that faster."""
    as_written()
    work = workspace_at(workspace)
    low = address_of(work.by_column[LOW]) + 8 * j
    high = address_of(work.by_column[HIGH]) + 8 * j
    # With fewer than four columns, the last stands in for the others.
    a = _column(work.tile, j, 0, low, high, center)
    b = _column(work.tile, j, min(1, count - 1), low, high, center)
    c = _column(work.tile, j, min(2, count - 1), low, high, center)
    d = _column(work.tile, j, min(3, count - 1), low, high, center)
    s0 = s1 = s2 = s3 = zero = spread(0.0)
    # Prefetching runs `lead` bytes in front, so at the offset `turn` it reaches the columns' end.
    ahead = (a[0], b[0], c[0], d[0])
    lead = min(AHEAD, 8 * size)
    turn = 8 * size - lead
    for group in range(size // GROUP):
        i = 8 * GROUP * group
        if i == turn:  # on to the columns that come next, or to the next tile
            lead = -turn if j + 4 < len(work.layout) - 1 else lead
            ahead = next_columns(work, j)
        prefetch_groups(ahead, i + lead)
        marks, part = check_and_sum(zero, load_four(a[0] + i, VECTOR), a[1], a[2], a[3])
        s0 = add(s0, part)
        if count > 1:
            marks, part = check_and_sum(marks, load_four(b[0] + i, VECTOR), b[1], b[2], b[3])
            s1 = add(s1, part)
            marks, part = check_and_sum(marks, load_four(c[0] + i, VECTOR), c[1], c[2], c[3])
            s2 = add(s2, part)
            marks, part = check_and_sum(marks, load_four(d[0] + i, VECTOR), d[1], d[2], d[3])
            s3 = add(s3, part)
        if marked(marks):
            for column in range(j, j + count):
                flag_group(workspace, column, group)
    sums = total(s0), total(s1), total(s2), total(s3)
    for column in range(count):
        work.by_column[SUMS, j + column] = sums[column]


@inlined
def prefetch_groups(columns: tuple[int, int, int, int], offset: int) -> None:
    prefetch(columns[0] + offset, 4)
    prefetch(columns[1] + offset, 4)
    prefetch(columns[2] + offset, 4)
    prefetch(columns[3] + offset, 4)


@inlined
def next_columns(work: Workspace, j: int) -> tuple[int, int, int, int]:
    """Where the four columns after those from j on begin. After the last come the first again."""
    p = len(work.layout) - 2
    if work.source[BY_ROW]:
        first = j
    elif j + 4 <= p:
        first = j + 4
    else:
        first = 0
    tile = work.tile
    return tile[min(first, p)], tile[min(first + 1, p)], tile[min(first + 2, p)], tile[min(first + 3, p)]


@inlined
def _column(tile: np.ndarray, j: int, further: int, low: int, high: int, center: int) -> tuple[Any, ...]:
    """The address, the two bounds and the center of column j + further. `low` and `high` point at j."""
    offset = 8 * further
    return (
        tile[j + further],
        load_spread(low + offset),
        load_spread(high + offset),
        load_spread(center + 8 * j + offset),
    )


@inlined
def sweep(workspace: int, size: int, center: int) -> None:
    """Flag the rows outside the gate. Sum each column, less its entry at the address `center`, into SUMS."""
    work = workspace_at(workspace)
    p = len(work.layout) - 2
    first = 0
    for group in range(size // GROUP):
        work.flagged[group] = 0
    if work.source[BY_ROW]:
        _sweep_rows(workspace, size, center)
        first = p
    work.by_column[SUMS, p + 1] = size  # the sum of the weights, unless they are swept too
    end = p + 1 + work.source[WEIGHTED]
    for j in range(first, end, 4):
        sweep_columns(workspace, j, min(4, end - j), size, center)
