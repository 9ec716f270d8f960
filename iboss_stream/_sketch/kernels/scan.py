"""The hot loop. Each tile is read from memory once, for the kept rows and the cross-products.

The workspace, the heaps and the page are passed by address. All must be of the same width as `bounds`.
tiles.py gives the rules that keep reads of the rows in bounds.
"""

from __future__ import annotations

import numpy as np

from iboss_stream._jit import inlined, inner, kernel
from iboss_stream._sketch.kernels.fill import fill_cascade
from iboss_stream._sketch.kernels.fused import sweep_with_pilot
from iboss_stream._sketch.kernels.gate import set_gate, sweep
from iboss_stream._sketch.kernels.heaps import LARGEST, REJECTED, SPARE, USED, admit, heaps_at, worst_key
from iboss_stream._sketch.kernels.keys import LAST_KEY, key_of, row_key
from iboss_stream._sketch.kernels.moments import (
    CENTER,
    close_products,
    flush_panel,
    is_narrow,
    pool_sums,
    update_moments,
)
from iboss_stream._sketch.kernels.pages import NEXT_ROW, add_to_field, has_scatter, room_in_block
from iboss_stream._sketch.kernels.simd import address_of, as_written, lowest_bit
from iboss_stream._sketch.kernels.sums import sum_weighted
from iboss_stream._sketch.kernels.tiles import (
    BY_ROW,
    GROUP,
    ITEMSIZE,
    SAMPLE_SALT,
    STREAM,
    SUMS,
    TIE_SALT,
    WEIGHTED,
    ZEROS,
    blank,
    complete_layout,
    hash_rows,
    identity,
    longest_tile,
    open_tile,
    read_row,
    whole_groups,
    workspace_at,
)

_LEAST_TILE = 128  # rows
_CELLS_READ_TWICE = 2**15  # in a tile that must stay in the second-level cache
_CELLS_COPIED = 2**11  # the same once a tile has had to be copied, since more tend to follow
_LEAST_COLUMN_RUN = 512  # rows; a column is read slowly in shorter runs
_HASHED_ROWS = 256  # at a time, in the search for the sample
_INVALID = -1  # an outcome of an offer, beside those in heaps.py


@inlined
def _offer_row(workspace: int, heaps_address: int, i: int, salt: int, bounds: np.ndarray) -> int:
    """Offer the source's row i if it is valid, and return the outcome. It is read into the spare slot."""
    heaps = heaps_at(heaps_address)
    if not len(heaps.slot):  # with no room for any row, only invalid ones are flagged
        return _INVALID
    source = workspace_at(workspace).source
    row = heaps.rows[heaps.counters[SPARE]]
    weight = read_row(workspace, i, address_of(row))
    valid = (weight > 0) & (weight <= LARGEST)
    for j in range(len(row)):
        valid &= (row[j] >= bounds[0, j]) & (row[j] <= bounds[1, j])
    if not valid:
        return _INVALID
    position, item = identity(source, i)
    return admit(heaps_address, row_key(salt, position, item), source[STREAM], position, item, weight)


@inner
def _flag_keys(workspace: int, salt: int, start: int, size: int, above: int, most: int) -> bool:
    """Flag as well the rows whose key is in (above, most]. False if there is certainly none."""
    as_written()
    work = workspace_at(workspace)
    top_bits = most >> 32  # a key's top 31 bits are those of its scrambled word, which costs less
    if hash_rows(workspace, salt, start, size) > top_bits:
        return False
    for i in range(size):
        word = work.hashes[i]
        if np.int64(np.uint64(word) >> np.uint64(33)) <= top_bits and above < key_of(word) <= most:
            work.flagged[i // GROUP] |= 1 << i % GROUP
    return True


@inner
def _offer_flagged(
    workspace: int, heaps: int, salt: int, bounds: np.ndarray, start: int, size: int, backwards: bool
) -> tuple[int, int]:
    """Returns how many flagged rows were rejected, and how many were invalid. Only those stay flagged."""
    as_written()
    flagged = workspace_at(workspace).flagged
    groups = (size + GROUP - 1) // GROUP
    rejected = invalid = 0
    for step in range(groups):
        group = groups - 1 - step if backwards else step
        bits = flagged[group]
        flagged[group] = 0
        while bits:
            bit = lowest_bit(bits)
            bits &= bits - 1
            i = GROUP * group + bit
            if i < size:  # the rows that fill the last group are not in the source
                outcome = _offer_row(workspace, heaps, start + i, salt, bounds)
                rejected += outcome == REJECTED
                invalid += outcome == _INVALID
                flagged[group] |= (outcome == _INVALID) << bit
    return rejected, invalid


@inlined
def _draw_sample(workspace: int, sample_address: int, bounds: np.ndarray, seen: int, size: int) -> None:
    """Offer only rows whose key is likely to last, and widen that range until the sample is certain."""
    work = workspace_at(workspace)
    sample = heaps_at(sample_address)
    salt = work.source[SAMPLE_SALT]
    # Keys are uniform, so m rows of those seen have about the lowest m / seen of all keys. The margin
    # is over three standard deviations, so that one round nearly always does.
    share = (1.1 * len(sample.slot) + 30) / max(seen, 1)
    above = np.int64(-1)
    while above < worst_key(sample, 0):
        likely = LAST_KEY if share >= 1 else int(share * 2.0**63)
        most = min(worst_key(sample, 0), likely)
        for start in range(0, size, _HASHED_ROWS):
            count = min(_HASHED_ROWS, size - start)
            for group in range(_HASHED_ROWS // GROUP):
                work.flagged[group] = 0
            if _flag_keys(workspace, salt, start, count, above, most):
                _offer_flagged(workspace, sample_address, salt, bounds, start, count, np.bool_(False))
        above = np.int64(most)
        share = 3 * share


@kernel
def scan(
    workspace: int,
    page: int,
    cascade: int,
    sample: int,
    picks: int | None,
    bounds: np.ndarray,
    seen: int,
    start: int,
    stop: int,
    room: int,
    invalid: np.ndarray,
) -> tuple[int, int]:
    """Add a run of the source's rows from `start`: up to `stop`, but at most `room`, or one sketched block.

    Returns the row at which it ended and the number of invalid rows. Their indices go to `invalid`, which
    has a cell for each row up to `stop`. On reaching `stop` it draws the sample from all rows before it.
    The sample is left out if its address is 0. `seen` counts the valid rows so far.

    With an address for `picks`, the rows are sketched by the pilot in the workspace. With 0 they are
    multiplied out. So they are with None, and numba then compiles none of the code for sketching.

    It is one long function, since each level of calls has numba compile all below it again.
    """
    complete_layout(workspace)
    work = workspace_at(workspace)
    heaps = heaps_at(cascade)
    source = work.source
    width = bounds.shape[1]
    multiplies = has_scatter(page)
    center = work.by_column[ZEROS]
    state = work.state[0]
    state.page = page
    state.missed = 0.0
    if picks is None or not picks:
        state.rate = 1.0
    sketched = state.rate < 1
    end = min(stop, start + min(room, room_in_block(page) if sketched else room))
    front = start
    back = end

    longest = longest_tile(workspace)
    shortest = GROUP if source[BY_ROW] else _LEAST_COLUMN_RUN
    if sketched:
        center = work.pilot[CENTER]
        shortest *= 2  # memory sets the pace here, so longer runs matter more than the cache
    if multiplies or source[WEIGHTED] or work.layout[0, ITEMSIZE] != 8:
        longest = min(longest, max(_CELLS_READ_TWICE // width, shortest))
    if multiplies and is_narrow(workspace):
        longest = _LEAST_COLUMN_RUN  # it is read many times, so it must stay in the first-level cache

    # The end of the run goes first, backwards. That is where a trending column has its extremes,
    # and once they are in, the rest of the run stays on the fast path.
    heap_size = heaps.start[1]
    tail = back - (heap_size + _LEAST_TILE) // GROUP * GROUP
    # If a block ends in the run, rows must be added in order. The end of the run is then only offered at
    # first, and is swept again in its turn.
    in_order = room_in_block(page) < back - front
    failures = 0
    watched_key = np.int64(-1)
    valid_before = seen - start
    gate_is_stale = True
    while front < (end if in_order else back):
        # Choose the tile. Early on, thresholds move fast, so tiles start small to keep the gate fresh.
        offered = front >= back
        backwards = back > max(tail, front)
        available = back - max(tail, front) if backwards else back - front
        size = min(longest, end - front if offered else min(max(_LEAST_TILE, seen // 8), available))
        empty = heaps.counters[USED] == 0 and heaps.sign[0] != 0 and not offered
        if empty:  # it is filled at once, from as many rows as possible
            size = min(back - front, longest_tile(workspace))
            backwards = True
        if size > GROUP:
            size -= size % GROUP
        if backwards:
            back -= size
            start = back
        else:
            start = front
            front += size
        filled = whole_groups(size)
        open_tile(workspace, start, size, size < filled)

        # Sweep it, and offer the flagged rows. A gate that heeds no heaps flags only invalid rows.
        if gate_is_stale or offered:
            heeded = 0 if empty or offered else len(heaps.size)
            watched_key = set_gate(workspace, cascade, bounds, seen, heeded)
        if picks is not None and sketched:
            sweep_with_pilot(workspace, filled)
        else:
            sweep(workspace, filled, address_of(center))
        if watched_key >= 0:
            _flag_keys(workspace, source[TIE_SALT], start, size, np.int64(-1), watched_key)
        rejected, faults = _offer_flagged(
            workspace, cascade, source[TIE_SALT], bounds, start, size, backwards
        )
        gate_is_stale = empty or rejected > 0
        postponed = in_order and backwards
        seen += size
        if faults:
            longest = min(longest, max(_CELLS_COPIED // width, shortest))
            # A literal True would have numba compile `open_tile` a second time.
            open_tile(workspace, start, size, faults > 0)
            for group in range(filled // GROUP):
                bits = work.flagged[group]
                while bits:
                    i = GROUP * group + lowest_bit(bits)
                    bits &= bits - 1
                    blank(workspace, i)
                    invalid[failures] = start + i
                    failures += not postponed
        if empty:
            fill_cascade(workspace, cascade, start, size)
        if postponed or faults == size:
            continue

        # An exact epoch needs no sums. The sweep's own hold only if every row has the weight 1.
        if (sketched or not multiplies) and (faults or source[WEIGHTED] or size < filled):
            sum_weighted(workspace, filled, address_of(center))
        if multiplies:
            update_moments(workspace, picks, start, size, size - faults)
        else:
            sums = work.by_column[SUMS]
            add_to_field(page, NEXT_ROW, size - faults)
            pool_sums(workspace, size - faults, sums[width], address_of(center), address_of(sums))

    if state.open_rows:
        flush_panel(workspace)
        close_products(workspace)
    if sample and end == stop:
        _draw_sample(workspace, sample, bounds, valid_before + end - failures, stop)
    return end, failures
