"""What groups and windows cost, beside pandas and a plain selector."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
import polars as pl
from threadpoolctl import threadpool_limits

import iboss_stream as ib
from benchmarks.harness import Finished, Table, against, process, race

P = 10
NAMES = [f"x{j}" for j in range(P)]


def frame_of(n: int, seed: int = 0) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(P, n)).T, columns=NAMES)
    return frame.assign(y=frame.sum(axis=1) + rng.normal(size=n))


def template(k: int | None = None) -> ib.Selector:
    return ib.Selector(k, features=NAMES, target="y", threads=1)


def pandas_loop(frame: pd.DataFrame, names: list[str]) -> dict[int, np.ndarray]:
    """Each key's slopes, with no errors."""
    arrays = ((key, rows.to_numpy()) for key, rows in frame[[*names, "y"]].groupby(frame.key))
    centred = ((key, rows - rows.mean(axis=0)) for key, rows in arrays)
    return {key: np.linalg.lstsq(rows[:, :-1], rows[:, -1])[0] for key, rows in centred}


def keyed_frame(keys: int, rows_each: int) -> pd.DataFrame:
    """Three features, and the keys in random order."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((4, keys * rows_each)).T, columns=[*NAMES[:3], "y"], copy=False)
    return frame.assign(key=rng.permutation(len(frame)) % keys)


def table_of(frame: pd.DataFrame, k: int | None) -> pl.DataFrame:
    stores = ib.Grouped(ib.Selector(k, features=NAMES[:3], target="y"), "key")
    stores.update(frame)
    return stores.to_frame()


def a_million(who: str) -> None:
    """Prints the seconds, once its kernels are loaded."""
    table_of(keyed_frame(1000, 20), k=0)
    frame = keyed_frame(1_000_000, 20)
    start = time.perf_counter()
    fits = len(pandas_loop(frame, NAMES[:3])) if who == "pandas" else len(table_of(frame, k=0)) // 4
    print(time.perf_counter() - start)
    assert fits == 1_000_000


def small_groups() -> Table:
    frame = keyed_frame(4000, 80)
    slopes = table_of(frame, None).filter(pl.col("term") != "intercept")["estimate"]
    assert np.allclose(slopes, np.ravel(list(pandas_loop(frame, NAMES[:3]).values())))
    best = race({"ours": lambda: table_of(frame, None), "pandas": lambda: pandas_loop(frame, NAMES[:3])})
    ours, peer = (in_process(f"a_million({who!r})") for who in ("ours", "pandas"))
    return Table(
        "Many small groups at p = 3, with `to_frame`, against pandas' groupby and lstsq",
        ["Work", "Ours, s", "pandas, s", "Times as fast", "Our peak with the frame, MB"],
        [
            ["4,000 of 80 rows", *best.values(), against(best["pandas"] / best["ours"], at_least=1), ""],
            [
                "A million of 20 rows, k=0",
                *(float(done.stdout) for done in (ours, peer)),
                against(float(peer.stdout) / float(ours.stdout), at_least=10),
                against(ours.peak_mb, at_most=4000),
            ],
        ],
    )


def sliding() -> Table:
    def every_window(steps: int) -> Callable[[], object]:
        model = ib.Windowed(template(), 200 * steps, 200)
        model.update(frame_of(3 * 200 * steps))
        return lambda: sum(1 for _ in model.windows())

    best = race({steps: every_window(steps) for steps in (30, 120, 300)}, 2)
    rows = [[steps, seconds, (seconds / steps) / (best[30] / 30)] for steps, seconds in best.items()]
    return Table(
        "Every sliding window of a stream three windows long, in steps of 200 rows",
        ["Steps in a window", "Seconds", "For each step, over the first"],
        rows,
    )


def groups(n: int = 5_000_000, keys: int = 1000) -> Table:
    frame = frame_of(n).assign(key=np.random.default_rng(1).integers(keys, size=n))
    batches, found = [frame[at : at + 10_000] for at in range(0, n, 10_000)], {}

    def peer() -> None:
        found["peer"] = pandas_loop(frame, NAMES)

    def ours(source: object, method: str) -> None:
        stores = ib.Grouped(template(), "key")
        stores.consume(source)
        found[method] = stores.estimate(method)

    def tidy(k: int | None = None) -> None:
        stores = ib.Grouped(template(k), "key")
        stores.update(frame)
        assert len(stores.to_frame()) == keys * (P + 1)

    with threadpool_limits(1):
        best = race(
            {
                "peer": peer,
                "one": lambda: ours(frame, "iboss"),
                "refined": lambda: ours(frame, "refined"),
                "tidy": tidy,
                "sums": lambda: tidy(k=0),
                "batches": lambda: ours(batches, "iboss"),
            },
            3,
        )
    assert all(np.allclose(est.coef, found["peer"][key]) for key, est in found["refined"].items())
    rows = [
        ["pandas groupby and lstsq", best["peer"], ""],
        ["Grouped, IBOSS fits", best["one"], against(best["one"] / best["peer"], at_most=1)],
        ["Grouped, refined fits", best["refined"], against(best["refined"] / best["peer"], at_most=1)],
        [
            "Grouped, refined fits by to_frame",
            best["tidy"],
            against(best["tidy"] / best["peer"], at_most=0.5),
        ],
        ["The same with k=0", best["sums"], against(best["sums"] / best["peer"], at_most=0.5)],
        [
            "Grouped in batches of 10,000, over one batch",
            best["batches"],
            against(best["batches"] / best["one"], at_most=2),
        ],
    ]
    return Table(
        f"{n:,} rows in {keys:,} interleaved groups, with every estimate", ["Work", "Seconds", "Ratio"], rows
    )


def panes(n: int = 5_000_000) -> Table:
    frame = frame_of(n).assign(ts=np.datetime64("2025-01-01", "ms") + np.arange(n) * np.timedelta64(36, "ms"))
    best = race(
        {
            "plain": lambda: template().update(frame),
            "time": lambda: ib.Windowed(template(), "1h", time="ts", grace="1m").update(frame),
            "rows": lambda: ib.Windowed(template(), 100_000).update(frame),
        },
        5,
    )
    rows = [
        [f"Windows by {name}", best[name], against(best[name] / best["plain"], at_most=2)]
        for name in ("time", "rows")
    ]
    return Table(
        "Ordered times, panes of 100,000 rows",
        ["Work", "Seconds", "Over a plain selector"],
        [["Selector", best["plain"], ""], *rows],
    )


def many_groups() -> None:
    stores = ib.Grouped(template(), "key")
    for at in range(100):
        stores.update(frame_of(10_000, at).assign(key=np.arange(at * 10_000, (at + 1) * 10_000) % 100_000))
    assert set(stores.sizes().values()) == {10} and len(stores) == 100_000


def endless(batches: int) -> None:
    frame, recent = (
        frame_of(50_000),
        ib.Windowed(ib.Grouped(template(), "key"), "10m", "1m", time="ts", grace="1m"),
    )
    rows = np.arange(len(frame))
    source = (
        frame.assign(ts=1.7e9 + at * 300 + rows * 0.006, key=at * 5 + rows % 5) for at in range(batches)
    )
    assert sum(1 for _ in recent.windows(source)) > 5 * batches


def in_process(call: str) -> Finished:
    return process(sys.executable, "-c", f"from benchmarks import splits; splits.{call}")


def memory() -> Table:
    many, short, long = (
        in_process(call).peak_mb for call in ("many_groups()", "endless(10)", "endless(100)")
    )
    rows = [
        ["100,000 groups of 10 rows", against(many, at_most=500)],
        ["A windowed stream with ever new keys, 500,000 rows", round(short)],
        ["Ten times as long", f"{long:.0f}, a ratio of {against(long / short, at_most=1.1)}"],
    ]
    return Table("Peak memory of the process", ["Work", "MB"], rows)


def run() -> Iterator[Table]:
    yield small_groups()
    yield groups()
    yield sliding()
    yield panes()
    yield memory()
