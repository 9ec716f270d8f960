"""A half-life: its slopes against statsmodels, the coverage of its intervals, and what it costs."""

from __future__ import annotations

import time
from collections.abc import Iterator

import numpy as np
import polars as pl
from threadpoolctl import threadpool_limits

import iboss_stream as ib
from benchmarks.harness import Table, against, share
from tests import test_half_life, trials

FITS = 500
STREAMS = [(50, 20), (200, 20), (1000, 20), (1000, 1), (10_000, 0.1)]  # the half-life, and how many pass


def run() -> Iterator[Table]:
    with threadpool_limits(1):
        yield accuracy()
        yield coverage()
        yield speed()


def accuracy() -> Table:
    rows = [[name, test_half_life.error_on(name)] for name in test_half_life.REAL_SERIES]
    return Table(
        "A half-life against statsmodels' WLS", ["Series", "Largest relative error of a slope"], rows
    )


def coverage(fits: int = FITS) -> Table:
    rows = [
        [
            *stream,
            share(trials.faded_coverage(0.0, *stream, fits), at_least=0.94),
            share(trials.faded_coverage(0.8, *stream, fits), at_least=0.92),
            share(trials.faded_coverage(0.0, *stream, fits, "classic")),
        ]
        for stream in STREAMS
    ]
    columns = ["Half-life", "Half-lives seen", "Independent", "AR(0.8)", "Independent, classic errors"]
    return Table(f"Coverage of 95% intervals under a half-life, in {fits} fits of 3 slopes", columns, rows)


def speed(n: int = 1_000_000) -> Table:
    rows = []
    for p in (5, 20):
        names = [f"x{j}" for j in range(p)]
        values = np.random.default_rng(0).normal(size=(n, p + 1))
        frame = pl.DataFrame(values, [*names, "y"]).with_columns(t=1.7e9 + pl.int_range(n))
        for size in (1000, 100_000):
            batches = list(frame.iter_slices(size))
            options = [{}, {"half_life": 100_000}, {"half_life": "1d", "time": "t"}]
            rounds = [[_seconds(batches, features=names, **each) for each in options] for _ in range(3)]
            plain, *fading = np.min(rounds, axis=0)
            rows.append([p, size, 1e9 * plain / n, *(against(each / plain, at_most=1.3) for each in fading)])
    columns = ["Features", "Rows in a batch", "ns a row without", "In rows", "In time"]
    return Table("`update` with a half-life, over the default without one", columns, rows)


def _seconds(batches: list[pl.DataFrame], **options: object) -> float:
    model = ib.Selector(target="y", threads=1, **options)
    start = time.process_time()
    for batch in batches:
        model.update(batch)
    assert model.n
    return time.process_time() - start
