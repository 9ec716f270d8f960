"""Takes rows to a sketch's statistics: first through the `scan` kernel, then to each one's `update`.

The kernel updates the sums, the subdata, the sample and the cross-products in one read of the rows, and
finds the invalid ones. It runs until the cross-products need Python again, at a count of valid rows that
`Products.prepare` gives.
"""

from __future__ import annotations

import itertools
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from iboss_stream._sketch.kernels.heaps import retained_rows
from iboss_stream._sketch.kernels.keys import FOR_SAMPLE, FOR_TIES
from iboss_stream._sketch.kernels.scan import scan
from iboss_stream._sketch.kernels.tiles import borrow_workspace, return_workspace
from iboss_stream._sketch.products import ENDLESS, NARROW
from iboss_stream._sketch.row_block import NO_ROWS, RowBlock
from iboss_stream._sketch.sparse_rows import SparseRows
from iboss_stream._sketch.tables import invalid_rows

Statistics = dict[str, Any]  # each `Statistic` by its name

_CHUNK_CELLS = 2**18  # converted at a time, for input that cannot be scanned in place
_LEAST_CHUNK = 1024  # rows
_THREAD_CELLS = 2**21  # the least work worth a thread
_PROBED_ROWS = 1024  # for an invalid one, before threads begin
_PRODUCTS_PER_COLUMN = 8  # of a sparse row, that cost about as much as one column of a dense one
_SCANNED = {"sums", "subdata", "sample", "products"}  # any other statistic needs dense rows
_LEFT_OUT = 0  # in place of the address of what the kernel is not to update


def update_statistics(
    statistics: Statistics, bounds: np.ndarray, rows: RowBlock, salts: np.ndarray, threads: int | None
) -> np.ndarray:
    """Add the valid rows to every statistic, and return the indices of the others, in order."""
    rows = rows.readable()
    if _is_worth_keeping_sparse(rows, statistics):
        from iboss_stream._sketch.sparse_scan import scan_sparse

        return scan_sparse(statistics, bounds, rows, salts, threads or _cores())
    if rows.columns_to_convert():
        return _update_in_chunks(statistics, bounds, rows, salts, threads)
    sums = statistics["sums"]
    products = statistics.get("products")
    size = len(rows.y)
    p = bounds.shape[1] - 1
    sample_salt = salts.item(FOR_SAMPLE, rows.stream)
    found: list[np.ndarray] = []
    start = 0
    while start < size:  # an epoch at a time, since each needs the fit to all rows before it
        room = products.prepare(sample_salt) if products else ENDLESS
        stop = min(size, start + room)
        count = _thread_count(statistics, (stop - start) * (p + 1), threads)
        if count > 1:
            # Threads must know how many valid rows come before their shares. Once any row has been invalid,
            # they count those first. Until then they take it that all are valid.
            probe = rows.cut(start, min(start + _PROBED_ROWS, stop))
            careful = bool(products) and (any(map(len, found)) or len(invalid_rows(probe, bounds)) > 0)
            start, invalid = _scan_in_threads(statistics, bounds, rows, salts, start, stop, count, careful)
            found.append(invalid)
            continue
        invalid = np.empty(size - start, np.int64)
        moments, picks = products.addresses if products else (_LEFT_OUT, None)
        workspace = borrow_workspace(p, rows, salts.item(FOR_TIES, rows.stream), sample_salt)
        end, failures = scan(
            workspace.address,
            statistics["subdata"].heaps.address,
            statistics["sample"].heaps.address,
            moments,
            picks,
            sums.totals,
            bounds,
            sums.n,
            start,
            size,
            room,
            invalid,
        )
        return_workspace(p, workspace)
        sums.n += end - start - failures
        if failures:
            found.append(invalid[:failures].copy())
        start = end
    all_invalid = np.sort(np.concatenate(found)) if found else NO_ROWS
    for statistic in statistics.values():
        statistic.update(rows, all_invalid)
    return all_invalid


def _is_worth_keeping_sparse(rows: RowBlock, statistics: Statistics) -> bool:
    """It depends on the columns alone, so that the same rows are multiplied out in any batching."""
    X = rows.X
    if not isinstance(X, SparseRows) or not statistics.keys() <= _SCANNED:
        return False
    terms = len(X.values)
    return X.width > NARROW and terms**2 <= _PRODUCTS_PER_COLUMN * X.width


def _update_in_chunks(
    statistics: Statistics, bounds: np.ndarray, rows: RowBlock, salts: np.ndarray, threads: int | None
) -> np.ndarray:
    """Convert the rows to floats a few at a time, so that the copy stays small."""
    step = max(_CHUNK_CELLS // rows.columns_to_convert(), _LEAST_CHUNK)
    found = [NO_ROWS]
    for start in range(0, len(rows.y), step):
        chunk = rows.cut(start, start + step).converted()
        found.append(start + update_statistics(statistics, bounds, chunk, salts, threads))
    return np.concatenate(found)


def _thread_count(statistics: Statistics, cells: int, most: int | None) -> int:
    if cells < 2 * _THREAD_CELLS or most == 1:
        return 1
    # A thread must scan several times as many cells as are copied for it.
    subdata = statistics["subdata"].heaps.value.rows
    copied = subdata.size
    if "products" in statistics:
        copied += subdata.shape[1] ** 2
    return min(cells // max(_THREAD_CELLS, 8 * copied), most or _cores())


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _scan_in_threads(
    statistics: Statistics,
    bounds: np.ndarray,
    rows: RowBlock,
    salts: np.ndarray,
    start: int,
    stop: int,
    count: int,
    careful: bool,
) -> tuple[int, np.ndarray]:
    """Scan rows of one epoch in `count` equal shares. Returns where it ended, and the invalid rows' indices.

    Unless it is `careful`, it ends with the first share that has an invalid row, since the later shares
    have put their rows in the wrong blocks.
    """
    p = bounds.shape[1] - 1
    own_salts = salts[:, rows.stream].tolist()

    def scan_share(target: Statistics, first: int, end: int, sample: int = _LEFT_OUT) -> np.ndarray:
        sums = target["sums"]
        cascade = target["subdata"].heaps.address
        moments, picks = target["products"].addresses if "products" in target else (_LEFT_OUT, None)
        invalid = np.empty(end - first, np.int64)
        workspace = borrow_workspace(p, rows, *own_salts)
        addresses = (workspace.address, cascade, sample, moments, picks)
        _, failures = scan(*addresses, sums.totals, bounds, sums.n, first, end, ENDLESS, invalid)
        return_workspace(p, workspace)
        sums.n += end - first - failures
        return invalid[:failures].copy()

    def valid_count(first: int, end: int) -> int:
        return end - first - len(invalid_rows(rows.cut(first, end), bounds))

    def split(first: int, end: int) -> list[int]:
        return [first + (end - first) * share // count for share in range(count + 1)]

    edges = split(start, stop)
    own_share, *other_shares = itertools.pairwise(edges)
    n_before = statistics["sums"].n
    with ThreadPoolExecutor(count) as pool:
        sizes = np.diff(edges[:-1])  # of every share but the last
        if careful:  # each is split again, so that all threads count
            cuts = [split(*share) for share in itertools.pairwise(edges[:-1])]
            parts = [pool.map(valid_count, cut[:-1], cut[1:]) for cut in cuts]
            sizes = np.array([sum(part) for part in parts])
        forks = [_fork(statistics, rows_between) for rows_between in np.cumsum(sizes).tolist()]
        jobs = [pool.submit(scan_share, f, *share) for f, share in zip(forks, other_shares, strict=True)]
        found = [scan_share(statistics, *own_share), *(job.result() for job in jobs)]
    good_shares = count
    if "products" in statistics and not careful:
        good_shares = next((at + 1 for at, invalid in enumerate(found) if len(invalid)), count)
    stop = edges[good_shares]
    for fork in forks[: good_shares - 1]:
        # A fork began with our rows and our count, which must not be added twice.
        new_rows = retained_rows(fork["subdata"].heaps.value, since=rows.identity(start))
        statistics["subdata"].offer(new_rows, salts)
        fork["sums"].n -= n_before
        statistics["sums"].merge(fork["sums"], salts, None)
        if "products" in fork:
            statistics["products"].join(fork["products"])
    if stop == len(rows.y):  # a scan of no rows at the end draws the sample from all before it
        scan_share(statistics, stop, stop, statistics["sample"].heaps.address)
    return stop, np.concatenate(found[:good_shares])


def _fork(statistics: Statistics, rows_between: int) -> Statistics:
    """What another thread scans into. It starts from the subdata so far, for the sake of its thresholds."""
    fork = {"sums": statistics["sums"].copy(), "subdata": statistics["subdata"].copy()}
    fork["sums"].totals[:] = 0.0
    if "products" in statistics:
        fork["products"] = statistics["products"].fork(rows_between)
    return fork
