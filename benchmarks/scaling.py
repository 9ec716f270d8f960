"""How cost grows: with the covariates, on the paper's grid, and with the rows, up to a billion."""

from __future__ import annotations

import json
import resource
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import iboss_stream as ib
from benchmarks.harness import Table, process, race
from benchmarks.peer_fits import cross_products, iboss
from iboss_stream.study import simulate

ROOT = Path(__file__).resolve().parent.parent
PAPER_SECONDS = {10: (0.19, 0.21), 100: (1.74, 6.55), 500: (9.30, 132.47)}


def run() -> Iterator[Table]:
    yield cpu_grid()
    yield long_stream()


def cpu_grid(n: int = 500_000) -> Table:
    def lstsq(X, y):
        return np.linalg.lstsq(np.column_stack([np.ones(len(y)), X]), y)

    rows = []
    for p, (paper_iboss, paper_full) in PAPER_SECONDS.items():
        batch = next(simulate(1, n, p, batch_size=n))
        quick = {
            "iboss": partial(iboss, [batch], k=1000, refine=False, threads=1),
            "cross": partial(cross_products, [batch]),
        }
        with threadpool_limits(1):
            best = race(quick, rounds=3) | race({"lstsq": partial(lstsq, *batch)}, rounds=2)
        ratios = [best["cross"] / best["iboss"], best["lstsq"] / best["iboss"], paper_full / paper_iboss]
        rows.append([p, *best.values(), *ratios])
    return Table(
        f"The paper's grid: seconds on one core for {n:,} rows in memory, k = 1,000",
        [
            "p",
            "IBOSS",
            "Cross-products",
            "lstsq",
            "Cross-products / IBOSS",
            "lstsq / IBOSS",
            "Paper: FULL / IBOSS",
        ],
        rows,
    )


def long_stream() -> Table:
    done = process(sys.executable, "-m", "benchmarks.scaling", env={"PYTHONPATH": str(ROOT)})
    return Table(
        "One stream of fresh rows: p = 5 heavy-tailed covariates, k = 1,000",
        [
            "Rows",
            "CPU seconds selecting",
            "Peak MB",
            "State, bytes",
            "Squared error of the slopes",
            "Expected",
        ],
        json.loads(done.stdout),
    )


def _fresh_rows(n: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Making rows costs far more than selecting from them, so two threads share it between updates."""
    halves = [simulate(3, n // 2, 5, seed=seed, batch_size=100_000) for seed in (0, 1)]
    with ThreadPoolExecutor(2) as pool:
        for _ in range(n // 200_000):
            yield from list(pool.map(next, halves))


def _stream() -> Iterator[list[object]]:
    selector, seconds = ib.Selector(threads=1), 0.0
    ib.fit(simulate(3, 10_000, 5))  # loads the compiled code
    for X, y in _fresh_rows(10**9):
        start = time.process_time()
        selector.update(X, y)
        seconds += time.process_time() - start
        if selector.n in (10**6, 10**7, 10**8, 10**9):
            estimate = selector.estimate("iboss")
            errors = [float(np.sum((estimate.coef - 1) ** 2)), float(np.trace(estimate.cov))]
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
                1e6 if sys.platform == "darwin" else 1e6 / 1024
            )
            yield [f"{selector.n:,}", seconds, f"{peak:.0f}", f"{len(selector.to_bytes()):,}", *errors]


if __name__ == "__main__":
    with threadpool_limits(1):
        print(json.dumps(list(_stream())))
