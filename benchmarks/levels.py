"""What the model itself spends on levels, keys and a filter, with the rows already in memory."""

from __future__ import annotations

import sys
from collections.abc import Iterator

import numpy as np
import pandas as pd
import polars as pl
from threadpoolctl import threadpool_limits

import iboss_stream as ib
from benchmarks.harness import Table, against, process, race
from tests.datasets import FLIGHTS

ROWS = 2_000_000
NUMBERS = list("abcde")
FORMULA = "y ~ a + b + c + d + e + C(g)"


def frame_of(levels: int, by_level: bool = False) -> pd.DataFrame:
    """Made a column at a time, so that making it takes little more memory than holding it."""
    rng = np.random.default_rng(0)
    columns = {name: rng.normal(size=ROWS) for name in [*NUMBERS, "y"]}
    columns["g"] = rng.integers(levels, size=ROWS)
    if by_level:
        columns["g"].sort()
    for name in [*NUMBERS, "g"]:
        columns["y"] += columns[name]
    return pd.DataFrame(columns, copy=False)


def within_slopes(frame: pd.DataFrame) -> np.ndarray:
    """Least squares with an intercept for each level, from the sums by level."""
    table = frame[[*NUMBERS, "y"]].to_numpy()
    sums = np.column_stack([np.bincount(frame.g, column) for column in table.T])
    scatter = table.T @ table - sums.T @ (sums / np.bincount(frame.g)[:, None])
    return np.linalg.solve(scatter[:-1, :-1], scatter[:-1, -1])


def slopes(frame: pd.DataFrame) -> np.ndarray:
    return ib.fit(frame, formula=FORMULA, threads=1).coef[: len(NUMBERS)]


def _seconds(levels: int, by_level: bool) -> list[object]:
    frame = frame_of(levels, by_level)
    np.testing.assert_allclose(slopes(frame), within_slopes(frame))
    best = race({"ours": lambda: slopes(frame), "sums": lambda: within_slopes(frame)}, 3)
    ours = against(best["ours"], at_most=3) if levels == 400 else best["ours"]
    return [f"{levels}, each first seen later" if by_level else levels, ours, best["sums"]]


def many_levels() -> Table:
    with threadpool_limits(1):
        rows = [_seconds(*case) for case in ((10, False), (100, False), (400, False), (400, True))]
    title = f"C(g) on {ROWS:,} rows of 5 numbers in a frame"
    return Table(title, ["Levels", "Seconds", "NumPy's sums by level, seconds"], rows)


def fit_first(rows: int) -> None:
    slopes(frame_of(400)[:rows])


def memory() -> Table:
    def peak(rows: int) -> float:
        return process(
            sys.executable, "-c", f"from benchmarks import levels; levels.fit_first({rows})"
        ).peak_mb

    # A fit of ten rows has loaded the libraries, and holds next to nothing.
    beyond = against(peak(ROWS) - peak(10), at_most=300)
    return Table("Peak memory of C(g) beyond the frame and the libraries", ["Levels", "MB"], [[400, beyond]])


def flights() -> Table:
    features = ["dep_delay", "distance", "air_time"]
    columns = pd.read_csv(FLIGHTS, usecols=[*features, "arr_delay", "dest"])
    frames = [pl.from_pandas(columns).with_columns(pl.col("dest").cast(pl.Categorical))] * 20

    def selector(**options: str) -> ib.Selector:
        return ib.Selector(features=features, target="arr_delay", threads=1, **options)

    def by_dest() -> None:
        groups = ib.Grouped(selector(), "dest")
        groups.consume(frames)
        groups.sizes()  # which empties the buffer

    formula = f"arr_delay ~ {' + '.join(features)} + C(dest)"
    best = race(
        {
            "A selector": lambda: selector().consume(frames),
            "With a filter": lambda: selector(where="dest != 'ORD' and distance > 500").consume(frames),
            "Grouped by dest": by_dest,
            "With C(dest)": lambda: ib.Selector(formula=formula, threads=1).consume(frames),
        },
        3,
    )
    rows = [[name, seconds, seconds / best["A selector"]] for name, seconds in best.items()]
    return Table("The flights 20 times over, in frames", ["Work", "Seconds", "Over a plain selector"], rows)


def run() -> Iterator[Table]:
    yield many_levels()
    yield memory()
    yield flights()
