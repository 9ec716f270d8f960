"""Fill an empty cascade from one tile, a heap at a time, as Algorithm 1 does.

Offered row by row, each heap would replace its rows several times over, and pass every one of them on.
A column is worked on as a copy in `by_row`, which has room for the longest tile in whole groups.
"""

from __future__ import annotations

import numpy as np

from iboss_stream._jit import inlined, inner
from iboss_stream._sketch.kernels.heaps import SPARE, USED, enter, heaps_at, label, worst_key
from iboss_stream._sketch.kernels.keys import row_key
from iboss_stream._sketch.kernels.simd import (
    LANES,
    VECTOR,
    address_of,
    as_written,
    fma,
    load,
    lowest_bit,
    mark_below,
    marked,
    smaller,
    spread,
    store,
)
from iboss_stream._sketch.kernels.tiles import (
    BY_ROW,
    GROUP,
    STREAM,
    TIE_SALT,
    copy_cells,
    identity,
    read_row,
    whole_groups,
    workspace_at,
)

# The rows of Workspace.by_row. _GONE is NaN for a row that is invalid or already selected, and 0 for the
# others. So adding it to a column takes those rows out of every comparison.
_COLUMN, _GONE, _MINIMA = range(3)


@inlined
def _select_rank(values: np.ndarray, count: int, rank: int) -> float:
    """The value of this rank, from 0, among the first `count`, which are reordered (quickselect)."""
    low = 0
    high = count
    while True:
        pivot = values[np.uint64((low + high) // 2)]
        less = low
        equal = 0
        for i in range(low, high):  # without a branch, which could not be predicted
            x = values[np.uint64(i)]
            values[np.uint64(i)] = values[np.uint64(less)]
            values[np.uint64(less)] = x
            less += x < pivot
            equal += x == pivot
        if less <= rank < less + equal:
            return pivot
        if rank < less:
            high = less
        else:  # pass over the values that equal the pivot as well
            low = less
            for i in range(less, high):
                if values[i] == pivot:
                    values[i] = values[low]
                    values[low] = pivot
                    low += 1


@inner
def _threshold_bound(workspace: int, sign: float, filled: int, room: int) -> float:
    """A value that at least `room` of the rows left reach, and not many more.

    Split the rows into about three times as many buckets, and bound the threshold by their minima. Each
    minimum is another row's value, so `room` rows reach the minimum of that rank.
    """
    as_written()
    rows = workspace_at(workspace).by_row
    buckets = (3 * room + 16) // LANES * LANES
    if 2 * buckets > filled:
        return np.inf
    column = address_of(rows[_COLUMN])
    gone = address_of(rows[_GONE])
    minima = address_of(rows[_MINIMA])
    for bucket in range(0, 8 * buckets, VECTOR):
        best = spread(np.inf)
        i = bucket
        while i < 8 * filled:
            best = smaller(fma(load(column + i), spread(sign), load(gone + i)), best)
            i += 8 * buckets
        store(minima + bucket, best)
    return _select_rank(rows[_MINIMA], buckets, room - 1)


@inner
def fill_cascade(workspace: int, cascade: int, start: int, size: int) -> None:
    """Select among the open tile's rows of positive weight. The cascade must be empty, and have columns."""
    as_written()
    work = workspace_at(workspace)
    heaps = heaps_at(cascade)
    tile = work.tile
    source = work.source
    p = len(work.layout) - 2
    filled = whole_groups(size)
    column = work.by_row[_COLUMN]
    gone = work.by_row[_GONE]
    copy_cells(tile[p + 1], np.int64(8), np.int64(8), filled, address_of(gone))
    for i in range(filled):
        gone[i] = 0.0 if gone[i] else np.nan
    for h in range(len(heaps.size)):
        j = heaps.column[h]
        sign = heaps.sign[h]
        room = heaps.start[h + 1] - heaps.start[h]
        if sign > 0:  # the column's other heap comes next, and uses the same copy
            first = tile[0] + 8 * j if source[BY_ROW] else tile[j]
            copy_cells(first, np.int64(8), work.row_step[0], filled, address_of(column))
        bound = spread(_threshold_bound(workspace, sign, filled, room))
        values = address_of(column)
        gone_address = address_of(gone)
        for group in range(0, 8 * filled, 8 * GROUP):
            beyond = 0
            for part in (0, VECTOR, 2 * VECTOR, 3 * VECTOR):
                x = fma(load(values + group + part), spread(sign), load(gone_address + group + part))
                beyond |= marked(mark_below(spread(0.0), bound, x)) << part // 8
            bits = beyond ^ ((1 << GROUP) - 1)  # the rows that reach the bound
            while bits:
                i = group // 8 + lowest_bit(bits)
                bits &= bits - 1
                value = sign * column[i]
                if value <= heaps.worst[h]:
                    position, item = identity(source, start + i)
                    key = row_key(source[TIE_SALT], position, item)
                    if value < heaps.worst[h] or key <= worst_key(heaps, h):
                        # Until the rows are read, a slot's weight holds the index of its row.
                        label(heaps, key, source[STREAM], position, item, float(i))
                        enter(cascade, h, value, heaps.counters[SPARE])
        for node in range(heaps.start[h], heaps.start[h] + heaps.size[h]):
            gone[int(heaps.weight[heaps.slot[node]])] = np.nan
        if heaps.size[h] < room:  # no row is left
            break
    for node in range(heaps.counters[USED]):
        slot = heaps.slot[node]
        heaps.weight[slot] = read_row(
            workspace, start + int(heaps.weight[slot]), address_of(heaps.rows[slot])
        )
