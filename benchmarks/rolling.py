"""`ib.rolling` against polars-ols, and its agreement with statsmodels on real returns."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
import polars as pl
import polars_ols
import statsmodels.api as sm
from river import datasets

import iboss_stream as ib
from benchmarks.harness import Table, against, race

FEATURES = list("abcde")
LENGTH = 252


def timed(rows: int, keys: int, kind: str) -> list[object]:
    """The peer gives only the coefficients. It would take a second pass for the predictions."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, len(FEATURES)))
    frame = pl.DataFrame(X, schema=FEATURES).with_columns(
        y=X.sum(axis=1) + rng.normal(size=rows), key=np.arange(rows) % keys
    )
    peer = polars_ols.LeastSquares(pl.col("y"))
    fit = (
        partial(peer.rolling_ols, window_size=LENGTH)
        if kind == "window"
        else partial(peer.rls, half_life=LENGTH)
    )
    theirs = fit(*FEATURES, add_intercept=True, mode="coefficients")
    options = {kind: LENGTH, "by": "key" if keys > 1 else None}
    contenders = {
        "ours": partial(ib.rolling, frame, features=FEATURES, target="y", **options),
        "theirs": partial(frame.select, theirs.over("key") if keys > 1 else theirs),
    }
    best = race(contenders, 3)
    ratio = best["ours"] / best["theirs"]
    shown = against(ratio, at_most=0.5 if kind == "window" else 1) if keys == 1 else ratio
    return [f"{kind}={LENGTH}", keys, best["ours"], best["theirs"], shown]


def largest_error(kind: str) -> float:
    """Apple's daily returns on those of five other stocks."""
    names = ["AMZN", "IBM", "INTC", "JPM", "MSFT"]
    frame = pl.read_csv(datasets.SP500Stocks().path)
    found = ib.rolling(frame, features=names, target="AAPL", **{kind: 60}).to_numpy()[:, :-2]
    X, y = sm.add_constant(frame[names].to_numpy()), frame["AAPL"].to_numpy()
    errors = []
    for end in range(10, len(y)):
        age = np.arange(end, -1, -1) / 60
        weights = 1.0 * (age < 1) if kind == "window" else 0.5**age
        errors.append(np.abs(found[end] - sm.WLS(y[: end + 1], X[: end + 1], weights).fit().params).max())
    return float(max(errors))


def run() -> Iterator[Table]:
    kinds = ("window", "half_life")
    yield Table(
        "ib.rolling: a million rows of 5 features",
        ["Span", "Keys", "ib.rolling, s", "polars-ols, s", "Ours over theirs"],
        [timed(1_000_000, keys, kind) for keys in (1, 1000) for kind in kinds],
    )
    yield Table(
        "ib.rolling: the largest difference from statsmodels' WLS in any coefficient, on SP500Stocks",
        ["Span", "Difference"],
        [[f"{kind}=60", largest_error(kind)] for kind in kinds],
    )
