"""Time, peak memory and slope error beside other packages; the paper's CPU times; a billion rows."""

from __future__ import annotations

import json
import os
import resource
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import iboss_stream as ib
from benchmarks.harness import Table, process, race
from benchmarks.peer_fits import CONTENDERS, P, cross_products, iboss
from iboss_stream.study import simulate

ROOT = Path(__file__).resolve().parent.parent
ENTINY = ROOT / "build" / "entiny"
"""entiny needs an older polars, so it has a folder of its own: pip install --target build/entiny entiny."""
ROWS = 1_000_000
PAPER_SECONDS = {10: (0.19, 0.21), 100: (1.74, 6.55), 500: (9.30, 132.47)}


def run() -> Iterator[Table]:
    yield comparison(1, "normal")
    yield comparison(3, "heavy-tailed (t, 2 degrees of freedom)")
    yield cpu_grid()
    yield long_stream()


def comparison(case: int, kind: str) -> Table:
    rows, ours = [], None
    with tempfile.TemporaryDirectory() as folder:
        with open(f"{folder}/X", "wb") as covariates, open(f"{folder}/y", "wb") as responses:
            for X, y in simulate(case, ROWS, P):
                X.tofile(covariates)
                y.tofile(responses)
        for name, (streams, settings) in CONTENDERS.items():
            path = [ENTINY, ROOT] if name.startswith("entiny") else [ROOT]
            if not path[0].exists():
                rows.append([f"{name}: not installed in build/entiny", *"-----"])
                continue
            env = {"PYTHONPATH": os.pathsep.join(map(str, path))}
            done = process(sys.executable, "-m", "benchmarks.peer_fits", name, folder, env=env)
            found = json.loads(done.stdout)
            ours = ours or found["seconds"]
            tuned = f" ({', '.join(map(str, found['settings'].values()))})" if len(settings) > 1 else ""
            cost = [found["seconds"], f"{found['seconds'] / ours:.1f}", f"{done.peak_mb:,.0f}"]
            rows.append([name + tuned, "yes" if streams else "no", *cost, found["error"]])
    return Table(
        f"Peers on one draw of {ROWS:,} rows of {P} {kind} covariates",
        ["Method", "Streams", "Seconds", "Times the first", "Peak MB", "Squared error of the slopes"],
        rows,
    )


def cpu_grid(n: int = 500_000) -> Table:
    def lstsq(X, y):
        return np.linalg.lstsq(np.column_stack([np.ones(len(y)), X]), y)

    rows = []
    for p, (paper_iboss, paper_full) in PAPER_SECONDS.items():
        batch = next(simulate(1, n, p, batch_size=n))
        quick = {
            "iboss": partial(iboss, [batch], k=1000, threads=1),
            "cross": partial(cross_products, [batch]),
        }
        with threadpool_limits(1):
            best = race(quick, rounds=3) | race({"lstsq": partial(lstsq, *batch)}, rounds=1 if p > 10 else 3)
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
    done = process(sys.executable, "-m", "benchmarks.peers", env={"PYTHONPATH": str(ROOT)})
    return Table(
        "One stream of fresh rows: 5 heavy-tailed covariates, k = 1,000",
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
            estimate = selector.estimate()
            errors = [float(np.sum((estimate.coef - 1) ** 2)), float(np.trace(estimate.cov))]
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
                1e6 if sys.platform == "darwin" else 1e6 / 1024
            )
            yield [f"{selector.n:,}", seconds, f"{peak:.0f}", f"{len(selector.to_bytes()):,}", *errors]


if __name__ == "__main__":
    with threadpool_limits(1):
        print(json.dumps(list(_stream())))
