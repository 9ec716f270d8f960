"""Tables with keys and times, and what an offline fit makes of any part of them."""

import itertools

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import iboss_stream as ib
from tests.oracle import algorithm_1, ols

K = 24
START = pd.Timestamp("2025-03-01", tz="UTC")


def table(n=3000, seed=0, keys="abc", seconds=10):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(n, 2)), columns=["a", "b"])
    frame["store"] = rng.choice(list(keys), n)
    frame["ts"] = START + pd.to_timedelta(np.arange(n) * seconds, "s")
    frame["y"] = frame.a * (1 + frame.store.map(list(keys).index)) - frame.b + rng.normal(size=n)
    return frame


def template(**options):
    return ib.Selector(k=K, target="y", features=["a", "b"], **options)


def assert_offline(selector, rows):
    """The selector holds Algorithm 1's rows of this frame, and its fits are statsmodels'."""
    rows = rows.dropna()
    X, y = rows[["a", "b"]].to_numpy(), rows.y.to_numpy()
    chosen = algorithm_1(X, K)
    assert selector.n == len(rows)
    assert sorted(selector.subdata().y) == sorted(y[chosen])
    if len(rows) > 5:
        for method, fit in (("iboss", ols(X[chosen], y[chosen])), ("refined", ols(X, y))):
            est = selector.estimate(method, "classic")
            assert_allclose([*est.coef, *est.stderr], [*fit.params[1:], *fit.bse[1:]], rtol=1e-7)
            assert_allclose(est.intercept, y.mean() - X.mean(axis=0) @ est.coef, atol=1e-9)


def feed(model, frame, cuts=(), save_at=None):
    """In batches that end at `cuts`, as frames and as dicts by turns, through a save after one of them."""
    edges = sorted({0, *cuts, len(frame)})
    for number, (start, stop) in enumerate(itertools.pairwise(edges)):
        part = frame[start:stop]
        model.consume(iter(part.to_dict("records")) if number % 2 else part)
        if number == save_at:
            model = type(model).from_bytes(model.to_bytes())
    return model
