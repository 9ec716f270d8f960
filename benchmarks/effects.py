"""Clustered errors beside NumPy, and absorbed effects beside pyfixest."""

from __future__ import annotations

import functools
import json
import sys
import time
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import iboss_stream as ib
from benchmarks.harness import Finished, Table, against, process, race

ROWS = 2_000_000
COVARIATES = ["x0", "x1", "x2", "x3"]  # five numbers, with the response


def panel(rows: int, levels: int, p: int = len(COVARIATES), seed: int = 0) -> pd.DataFrame:
    """Interleaved levels, whose effects are in the first covariate and in the response."""
    rng = np.random.default_rng(seed)
    level = rng.integers(levels, size=rows)
    effect = np.sin(level)
    columns = {f"x{j}": rng.normal(size=rows) for j in range(p)}
    columns["x0"] += effect
    columns["y"] = sum(columns.values()) + effect + rng.normal(size=rows)
    return pd.DataFrame({**columns, "g": level}, copy=False)


def clusters(keys: int = 1000, p: int = 10) -> Table:
    frame = panel(ROWS, keys, p)
    key = frame.g.to_numpy()
    columns = [frame[name].to_numpy() for name in frame.columns.drop("g")]
    matrix = np.column_stack([np.ones(ROWS), *columns])
    stderr = {}

    def sort_frame(order: np.ndarray) -> np.ndarray:
        rows = np.empty((p + 2, ROWS))
        rows[0] = 1.0
        for column, target in zip(columns, rows[1:], strict=True):
            column.take(order, out=target, mode="clip")  # the default mode would copy through a buffer
        return rows.T

    def peer(sort: Callable[[np.ndarray], np.ndarray]) -> None:
        order = np.argsort(key.astype(np.int16), kind="stable")  # a radix sort
        parts = np.split(sort(order), np.cumsum(np.bincount(key))[:-1])
        products = np.array([rows.T @ rows for rows in parts])
        total = products.sum(axis=0)
        bread = np.linalg.inv(total[:-1, :-1])
        scores = products[:, :-1] @ np.append(-bread @ total[:-1, -1], 1.0)
        correction = keys / (keys - 1) * (ROWS - 1) / (ROWS - p - 1)
        stderr["peer"] = np.sqrt(correction * ((scores @ bread) ** 2).sum(axis=0))[1:]

    def ours() -> None:
        stderr["ours"] = ib.fit(frame, target="y", cluster="g", threads=1).stderr

    with threadpool_limits(1):
        best = race(
            {
                "frame": lambda: peer(sort_frame),
                "matrix": lambda: peer(lambda order: matrix.take(order, axis=0)),
                "ours": ours,
            },
            rounds=5,
        )
    np.testing.assert_allclose(stderr["ours"], stderr["peer"], rtol=1e-8)
    return Table(
        f"Clustered errors: {ROWS:,} rows, p = {p}, {keys:,} interleaved keys, one thread",
        ["NumPy's sort and cross-products", "Its seconds", "Ours, from the frame", "Times as fast"],
        [
            [title, best[name], best["ours"], against(best[name] / best["ours"], at_least=1)]
            for name, title in [("frame", "From the same frame"), ("matrix", "From a ready matrix, by rows")]
        ],
    )


def fitter(tool: str, formula: str, cluster: str) -> Callable[[pd.DataFrame], np.ndarray]:
    """A function that gives the slopes and their errors. The tool "default" is ours with no `cluster`."""
    if tool != "peer":

        def ours(frame: pd.DataFrame) -> np.ndarray:
            est = ib.fit(frame, formula=formula, cluster=None if tool == "default" else cluster)
            return np.array([est.coef, est.stderr])

        return ours

    import pyfixest

    settings = {"copy_data": False, "store_data": False, "lean": True}

    def peer(frame: pd.DataFrame) -> np.ndarray:
        fit = pyfixest.feols(formula, frame, vcov={"CRV1": cluster}, **settings)
        return np.array([fit.coef(), fit.se()])

    return peer


def measure(tool: str, case: str) -> None:
    """In a process of its own. The first, small fit loads or compiles whatever the tool needs."""
    if case == "flights":
        from tests.datasets import flights

        frame = flights()[["arr_delay", "dep_delay", "air_time", "tailnum", "dest"]].dropna()
        fit = fitter(tool, "arr_delay ~ dep_delay + air_time | tailnum + dest", "tailnum")
    else:
        frame = panel(ROWS, int(case))
        fit = fitter(tool, f"y ~ {' + '.join(COVARIATES)} | g", "g")
    fit(frame[:20_000].copy())
    seconds = []
    for _ in range(3):
        start = time.perf_counter()
        result = fit(frame)
        seconds.append(time.perf_counter() - start)
    print(json.dumps({"seconds": min(seconds), "result": result.tolist()}))


@functools.cache
def measured(tool: str, case: str) -> Finished:
    return process(sys.executable, "-m", "benchmarks.effects", tool, case)


def against_pyfixest() -> Table:
    rows = []
    for case, tool, title, speed, memory in [
        ("400", "default", "One factor of 400 levels, our default errors", 3, 1 / 2),
        ("100000", "default", "One factor of 100,000 levels, our default errors", 3, 1 / 2),
        ("400", "ours", "One factor of 400 levels, clustered", 5, 1 / 3),
        ("100000", "ours", "One factor of 100,000 levels, clustered", 5, 1 / 3),
        ("flights", "ours", "The flights, tailnum and dest, clustered", 1, None),
    ]:
        runs = [measured("peer", case), measured(tool, case)]
        peer, ours = (json.loads(run.stdout) for run in runs)
        compared = slice(1 if tool == "default" else 2)  # the default errors are the widest of several
        np.testing.assert_allclose(ours["result"][compared], peer["result"][compared], rtol=1e-4)
        share = runs[1].peak_mb / runs[0].peak_mb
        times = [peer["seconds"], ours["seconds"], against(peer["seconds"] / ours["seconds"], at_least=speed)]
        peaks = [round(run.peak_mb) for run in runs]
        rows.append([title, *times, *peaks, against(share, at_most=round(memory, 2)) if memory else share])
    return Table(
        f"Absorbed effects: {ROWS:,} rows of 5 numbers, or the real flights; peaks of whole processes",
        ["Work", "pyfixest, s", "Ours, s", "Times as fast", "pyfixest, MB", "Ours, MB", "Share of memory"],
        rows,
    )


def stream(rows: int, levels: int = 1_000_000, batch: int = 100_000) -> None:
    batches = (panel(batch, levels, seed=seed) for seed in range(rows // batch))
    est = ib.fit(batches, target="y", absorb="g")
    np.testing.assert_allclose(est.coef, 1, atol=0.01)


def a_million_levels() -> Table:
    rows = []
    for count in (10_000_000, 20_000_000):
        run = process(sys.executable, "-m", "benchmarks.effects", "stream", count)
        rows.append([f"{count:,}", run.seconds, against(run.peak_mb, at_most=600)])
    return Table("1,000,000 absorbed levels, streamed; whole process", ["Rows", "Seconds", "Peak, MB"], rows)


def run() -> Iterator[Table]:
    yield clusters()
    yield against_pyfixest()
    yield a_million_levels()


if __name__ == "__main__":
    if sys.argv[1] == "stream":
        stream(int(sys.argv[2]))
    else:
        measure(*sys.argv[1:])
