"""What `scan` does, for `SparseRows`. The cost of a row depends on its terms, and not on its columns.

It retains the same rows as `scan` would. The cross-products are always exact, at O(terms^2) a row.

Kernels index by the rows' `columns`, which lie within their terms. So they rise from term to term, and are
below the width of the bounds, the heaps and the workspace.
"""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from iboss_stream._jit import inlined, inner, kernel
from iboss_stream._sketch.config import SketchConfig
from iboss_stream._sketch.kernels.heaps import LARGEST, REJECTED, SPARE, Heaps, admit, heaps_at, worst_key
from iboss_stream._sketch.kernels.keys import FOR_SAMPLE, FOR_TIES, row_key
from iboss_stream._sketch.kernels.moments import CENTER, close_products, follow_mean, pool_sums
from iboss_stream._sketch.kernels.pages import (
    NEXT_ROW,
    add_to_field,
    field,
    lengthen_blocks,
    room_in_block,
)
from iboss_stream._sketch.kernels.pinned import Pinned
from iboss_stream._sketch.kernels.simd import address_of
from iboss_stream._sketch.kernels.tiles import SUMS, ZEROS, idle_workspace, return_workspace, workspace_at
from iboss_stream._sketch.row_block import RowBlock
from iboss_stream._sketch.sparse_rows import SparseRows

_NO_HEAP = -1
_THREAD_ROWS = 2**14  # the fewest that are worth a second thread


class _Entries(NamedTuple):
    """The rows as kernels take them."""

    values: np.ndarray  # (terms, rows)
    columns: np.ndarray
    y: np.ndarray
    weights: np.ndarray  # 0 for an invalid row, once `_weigh_invalid_as_0` has run
    positions: np.ndarray
    items: np.ndarray
    stream: int


def scan_sparse(
    page: int,
    cascade: Pinned[Heaps],
    sample: Pinned[Heaps],
    config: SketchConfig,
    rows: RowBlock,
    salts: np.ndarray,
    threads: int,
) -> np.ndarray:
    """Update the blocks, the subdata and the sample. Returns the invalid rows."""
    assert isinstance(rows.X, SparseRows)
    entries = _entries(rows, rows.X)
    term_widths = np.diff(rows.X.edges)
    may_be_absent = np.repeat(term_widths > 1, term_widths)  # for each column, whether a row can lack it
    _weigh_invalid_as_0(entries, config.bounds)

    def update_blocks() -> None:
        workspace = idle_workspace(config.width - 1)
        workspace.value.state[0]["page"] = page
        if config.has_scatter:
            length = len(entries.values) + 2
            scratch = np.empty(length), np.empty(length, np.uint64)
            _add_to_products(entries, workspace.address, may_be_absent, *scratch)
        else:
            _add_to_means(entries, workspace.address)
        return_workspace(config.width - 1, workspace)

    def update_kept_rows() -> None:
        _offer_to_sample(entries, sample.address, salts.item(FOR_SAMPLE, entries.stream))
        heap_columns = cascade.value.column
        low_heap = np.full(len(may_be_absent), _NO_HEAP)
        low_heap[heap_columns[::2]] = np.arange(0, len(heap_columns), 2)
        watching_zeros = np.flatnonzero(may_be_absent[heap_columns])
        salt = salts.item(FOR_TIES, entries.stream)
        _offer_to_cascade(entries, cascade.address, salt, low_heap, watching_zeros)

    if not config.k:
        update_blocks()
    elif threads > 1 and len(rows.y) >= _THREAD_ROWS:
        with ThreadPoolExecutor(1) as pool:  # the two halves take about as long, and change nothing in common
            job = pool.submit(update_blocks)
            update_kept_rows()
            job.result()
    else:
        update_kept_rows()
        update_blocks()
    return np.flatnonzero(entries.weights == 0)


def _entries(rows: RowBlock, X: SparseRows) -> _Entries:
    size = len(rows.y)
    has_positions = len(rows.positions) > 0
    # Arrays of one layout, which can be written to, spare numba a second compilation.
    return _Entries(
        values=np.require(X.values, np.float64, ["C", "W"]),
        columns=np.require(X.columns, np.int32, ["C", "W"]).view(np.uint32),
        y=np.require(rows.y, np.float64, ["C", "W"]),
        weights=np.ones(size) if rows.weights is None else np.array(rows.weights, np.float64),
        positions=np.array(rows.positions) if has_positions else np.arange(rows.first, rows.first + size),
        items=np.array(rows.items) if has_positions else np.zeros(size, np.int64),
        stream=rows.stream,
    )


@kernel
def _weigh_invalid_as_0(rows: _Entries, bounds: np.ndarray) -> None:
    """A formula bounds its raw columns and not its terms, so the zeros need no check."""
    p = bounds.shape[1] - 1
    for i in range(len(rows.y)):
        weight = rows.weights[i]
        valid = (weight > 0) & (weight <= LARGEST) & (rows.y[i] >= bounds[0, p]) & (rows.y[i] <= bounds[1, p])
        for term in range(len(rows.values)):
            j = rows.columns[term, i]
            valid &= (rows.values[term, i] >= bounds[0, j]) & (rows.values[term, i] <= bounds[1, j])
        if not valid:
            rows.weights[i] = 0.0


@kernel
def _add_to_means(rows: _Entries, workspace: int) -> None:
    """For a page that has no scatter."""
    work = workspace_at(workspace)
    sums = work.by_column[SUMS]
    p = len(work.layout) - 2
    for j in range(p + 2):
        sums[j] = 0.0
    count = 0
    for i in range(len(rows.y)):
        weight = rows.weights[i]
        if weight:
            count += 1
            for term in range(len(rows.values)):
                sums[rows.columns[term, i]] += weight * rows.values[term, i]
            sums[p] += weight * rows.y[i]
            sums[p + 1] += weight
    if count:
        add_to_field(work.state[0].page, NEXT_ROW, count)
        pool_sums(workspace, count, sums[p + 1], address_of(work.by_column[ZEROS]), address_of(sums))


@inner
def _offer(rows: _Entries, i: int, address: int, key: int) -> int:
    """Write row i out in the heaps' spare slot, and offer it."""
    heaps = heaps_at(address)
    spare = heaps.rows[heaps.counters[SPARE]]
    for j in range(len(spare)):
        spare[j] = 0.0
    for term in range(len(rows.values)):
        spare[rows.columns[term, i]] = rows.values[term, i]
    spare[len(spare) - 1] = rows.y[i]
    return admit(address, key, rows.stream, rows.positions[i], rows.items[i], rows.weights[i])


@kernel
def _offer_to_sample(rows: _Entries, address: int, salt: int) -> None:
    sample = heaps_at(address)
    highest = worst_key(sample, 0)
    for i in range(len(rows.y)):
        key = row_key(salt, rows.positions[i], rows.items[i])
        if key <= highest and rows.weights[i]:
            _offer(rows, i, address, key)
            highest = worst_key(sample, 0)


@inlined
def _may_enter(heaps: Heaps, h: int, value: float, key: int) -> bool:
    return value < heaps.worst[h] or (value == heaps.worst[h] and key <= worst_key(heaps, h))


@inlined
def _review_zeros(heaps: Heaps, watching: np.ndarray) -> tuple[int, int]:
    """Which rows could enter a heap by a 0, of those whose column a row may lack.

    The heaps that take any 0 are moved to the front of `watching`. Returns their number, and the highest
    key with which a 0 wins a tie in one of the others.
    """
    count = 0
    highest = -1
    for at in range(len(watching)):
        h = watching[at]
        if heaps.worst[h] > 0:
            watching[at] = watching[count]
            watching[count] = h
            count += 1
        elif heaps.worst[h] == 0:
            highest = max(highest, worst_key(heaps, h))
    return count, highest


@inlined
def _lacks(rows: _Entries, i: int, column: int) -> bool:
    found = False
    for term in range(len(rows.values)):
        found |= np.int64(rows.columns[term, i]) == column
    return not found


@kernel
def _offer_to_cascade(
    rows: _Entries, address: int, salt: int, low_heap: np.ndarray, watching: np.ndarray
) -> None:
    """Offer the rows that some heap might take. A column's high heap comes right after its `low_heap`."""
    heaps = heaps_at(address)
    taking_zeros, zero_key = _review_zeros(heaps, watching)
    size = len(rows.y)
    # The last rows go first. A trending column has its extremes there, and the others then lose at once.
    tail = min(len(heaps.slot), size)
    for step in range(size):
        i = size - 1 - step if step < tail else step - tail
        if not rows.weights[i]:
            continue
        key = row_key(salt, rows.positions[i], rows.items[i])
        may_enter = key <= zero_key
        for term in range(len(rows.values)):
            h = low_heap[rows.columns[term, i]]
            value = rows.values[term, i]
            if h != _NO_HEAP and (_may_enter(heaps, h, value, key) or _may_enter(heaps, h + 1, -value, key)):
                may_enter = True
        for at in range(taking_zeros):
            if may_enter:
                break
            may_enter = _lacks(rows, i, heaps.column[watching[at]])
        # Thresholds only tighten, so what is out of date offers too many rows, and never too few.
        if may_enter and _offer(rows, i, address, key) == REJECTED:
            taking_zeros, zero_key = _review_zeros(heaps, watching)


@inner
def _begin_run(rows: _Entries, i: int, workspace: int, uncentred: np.ndarray) -> int:
    """Close the open products, and choose a center for row i on. Returns how many rows may share it."""
    work = workspace_at(workspace)
    page = work.state[0].page
    center = work.pilot[CENTER]
    p = len(uncentred)
    close_products(workspace)
    lengthen_blocks(page, field(page, NEXT_ROW) + 1, np.int64(1))
    if not follow_mean(workspace):
        center[p] = rows.y[i]
        for term in range(len(rows.values)):
            center[rows.columns[term, i]] = rows.values[term, i]
    for j in range(p):
        if uncentred[j]:
            center[j] = 0.0
    return room_in_block(page)


@kernel
def _add_to_products(
    rows: _Entries, workspace: int, uncentred: np.ndarray, u: np.ndarray, at: np.ndarray
) -> None:
    """Add w z z' to the page for each row, where z is (x - center, y - center, 1).

    A column that a row may lack is `uncentred`, so that it is 0 in z too. `u` and `at` are room for the
    other entries of z, and for their columns.
    """
    work = workspace_at(workspace)
    state = work.state[0]
    center = work.pilot[CENTER]
    terms = len(rows.values)
    p = len(uncentred)
    at[terms] = p
    at[terms + 1] = p + 1
    u[terms + 1] = 1.0
    room = 0
    for i in range(len(rows.y)):
        if not rows.weights[i]:
            continue
        if not room:
            room = _begin_run(rows, i, workspace, uncentred)
        for term in range(terms):
            at[term] = rows.columns[term, i]
            u[term] = rows.values[term, i] - center[at[term]]
        u[terms] = rows.y[i] - center[p]
        for a in range(terms + 2):
            line = work.products[at[a]]
            factor = rows.weights[i] * u[a]
            for b in range(a + 1):
                line[at[b]] += factor * u[b]
        room -= 1
        state.open_rows += 1
        add_to_field(state.page, NEXT_ROW, 1)
    close_products(workspace)
