"""Takes the rows of one stream to both statistics, through the `scan` kernel.

The kernel updates the blocks, the subdata and the sample in one read of the rows, and finds the invalid
ones. It runs until the cross-products need Python again, at a count of rows that `Products.prepare` gives.
"""

from __future__ import annotations

import itertools
import os
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from iboss_stream._sketch.epochs import NARROW, rows_before_epochs
from iboss_stream._sketch.kernels.heaps import retained_rows
from iboss_stream._sketch.kernels.keys import FOR_SAMPLE
from iboss_stream._sketch.kernels.pages import ENDLESS
from iboss_stream._sketch.kernels.scan import scan
from iboss_stream._sketch.kernels.tiles import borrow_workspace, return_workspace
from iboss_stream._sketch.products import Products
from iboss_stream._sketch.retained import Retained
from iboss_stream._sketch.row_block import NO_ROWS, RowBlock
from iboss_stream._sketch.sparse_rows import SparseRows
from iboss_stream._sketch.waiting import invalid_rows

_CHUNK_CELLS = 2**18  # converted at a time, for input that cannot be scanned in place
_LEAST_CHUNK = 1024  # rows
_THREAD_CELLS = 2**21  # the least work worth a thread
_PROBED_ROWS = 1024  # for an invalid one, before threads begin
_PRODUCTS_PER_COLUMN = 8  # of a sparse row, that cost about as much as one column of a dense one
_LEFT_OUT = 0  # in place of the address of what the kernel is not to update


class Statistics(NamedTuple):
    products: Products
    retained: Retained


def update_statistics(
    statistics: Statistics, rows: RowBlock, salts: np.ndarray, threads: int | None
) -> np.ndarray:
    """Add the valid rows, and return the indices of the others, in order."""
    products, retained = statistics
    rows = rows.readable()
    if _is_worth_keeping_sparse(rows) and not products.cells:
        from iboss_stream._sketch.kernels.sparse_scan import scan_sparse

        heaps = retained.cascade, retained.sample
        return scan_sparse(products.address, *heaps, products.config, rows, salts, threads or _cores())
    if rows.columns_to_convert():
        return _update_in_chunks(statistics, rows, salts, threads)
    size = len(rows.y)
    found = [NO_ROWS]
    start = 0
    while start < size:  # an epoch at a time, since each needs the fit to all rows before it
        room = products.prepare(salts.item(FOR_SAMPLE, rows.stream))
        stop = min(size, start + room)
        count = _thread_count(products, stop - start, threads)
        if count > 1:
            start, invalid = _scan_in_threads(statistics, rows, salts, start, stop, count, len(found) > 1)
        else:
            start, invalid = _scan(statistics, rows, salts, start, size, products.n, room)
        if len(invalid):
            found.append(invalid)
    # They are nearly in order, of which only the stable sort makes use.
    invalid = np.sort(np.concatenate(found), kind="stable") if len(found) > 1 else NO_ROWS
    if products.cells:
        products.cells.update(rows, invalid)
    return invalid


def _scan(
    statistics: Statistics,
    rows: RowBlock,
    salts: np.ndarray,
    start: int,
    stop: int,
    seen: int,
    room: int = ENDLESS,
    draws_sample: bool = True,
) -> tuple[int, np.ndarray]:
    """One call of the kernel. Returns the row at which it ended, and the invalid rows' indices."""
    products, retained = statistics
    config = products.config
    p = config.width - 1
    workspace = borrow_workspace(p, rows, *salts[:, rows.stream].tolist())
    work = workspace.value
    picks: int | None = _LEFT_OUT
    if epochs := products.sketching:
        epochs.pilot.put_in(work)
        picks = epochs.picks.address
    elif rows_before_epochs(config) == ENDLESS:
        picks = None
    invalid = np.empty(stop - start, np.int64)
    sample = retained.sample.address if draws_sample else _LEFT_OUT
    targets = (products.address, retained.cascade.address, sample, picks)
    count = 0
    while True:
        rest = (seen, start, stop, room, invalid[count:])
        end, failures = scan(workspace.address, *targets, config.bounds, *rest)
        if epochs:
            epochs.missed += float(work.state[0]["missed"])
        count += failures
        seen += end - start - failures
        room -= end - start - failures
        start = end
        if end == stop or not room:
            break
    return_workspace(p, workspace)
    return end, invalid[:count].copy()


def _is_worth_keeping_sparse(rows: RowBlock) -> bool:
    """It depends on the columns alone, so that the same rows are multiplied out in any batching."""
    X = rows.X
    return (
        isinstance(X, SparseRows)
        and X.width > NARROW
        and len(X.values) ** 2 <= _PRODUCTS_PER_COLUMN * X.width
    )


def _update_in_chunks(
    statistics: Statistics, rows: RowBlock, salts: np.ndarray, threads: int | None
) -> np.ndarray:
    """Convert the rows to floats a few at a time, so that the copy stays small."""
    step = max(_CHUNK_CELLS // rows.columns_to_convert(), _LEAST_CHUNK)
    found = [NO_ROWS]
    for start in range(0, len(rows.y), step):
        chunk = rows.cut(start, start + step).converted()
        found.append(start + update_statistics(statistics, chunk, salts, threads))
    return np.concatenate(found)


def _thread_count(products: Products, rows: int, most: int | None) -> int:
    config = products.config
    cells = rows * config.width
    if cells < 2 * _THREAD_CELLS or most == 1:
        return 1
    # A thread must scan several times as many cells as are copied for it.
    copied = config.width * (config.k + config.has_scatter * config.width)
    return min(cells // max(_THREAD_CELLS, 8 * copied), most or _cores())


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _scan_in_threads(
    statistics: Statistics,
    rows: RowBlock,
    salts: np.ndarray,
    start: int,
    stop: int,
    count: int,
    found_invalid: bool,
) -> tuple[int, np.ndarray]:
    """Scan rows of one epoch in `count` equal shares. Returns where it ended, and the invalid rows' indices.

    To put its rows in the right blocks, a thread must know how many valid rows come before its share. Once
    any row has been invalid, those are counted first. Until then it is taken that all are valid, and if
    that proves wrong, the scan ends with the first share that had an invalid row.
    """
    products, retained = statistics
    seen = products.n

    def scan_share(target: Statistics, share: tuple[int, int]) -> np.ndarray:
        return _scan(target, rows, salts, *share, seen, draws_sample=False)[1]

    def valid_count(first: int, end: int) -> int:
        return end - first - len(invalid_rows(rows.cut(first, end), products.config.bounds))

    def split(first: int, end: int) -> list[int]:
        return [first + (end - first) * share // count for share in range(count + 1)]

    probed = min(_PROBED_ROWS, stop - start)
    careful = products.has_blocks and (found_invalid or valid_count(start, start + probed) < probed)
    edges = split(start, stop)
    own_share, *other_shares = itertools.pairwise(edges)
    with ThreadPoolExecutor(count) as pool:
        sizes = np.diff(edges[:-1])  # of every share but the last
        if careful:  # each is split again, so that all threads count
            cuts = [split(*share) for share in itertools.pairwise(edges[:-1])]
            parts = [pool.map(valid_count, cut[:-1], cut[1:]) for cut in cuts]
            sizes = np.array([sum(part) for part in parts])
        # A fork starts from the subdata so far, for the sake of its thresholds.
        forks = [Statistics(products.fork(before), retained.copy()) for before in np.cumsum(sizes).tolist()]
        results = pool.map(scan_share, forks, other_shares)
        found = [scan_share(statistics, own_share), *results]
    good_shares = count
    if products.has_blocks and not careful:
        good_shares = next((at + 1 for at, invalid in enumerate(found) if len(invalid)), count)
    stop = edges[good_shares]
    for fork in forks[: good_shares - 1]:
        products.join(fork.products)
        retained.offer([retained_rows(fork.retained.cascade.value, since=rows.identity(start))], salts)
    if stop == len(rows.y):  # a scan of no rows at the end draws the sample from all before it
        _scan(statistics, rows, salts, stop, stop, products.n)
    return stop, np.concatenate(found[:good_shares])
