"""Frozen files of format version 2. They were written by `build`, and are never written again."""

import datetime as dt
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import iboss_stream as ib

FIXTURES = Path(__file__).parents[1] / "fixtures"
WIDE = [f"x{j}" for j in range(18)]  # past the width at which the refined fit is exact


def rows(start, stop):
    """Arithmetic, not random numbers, so that the frozen files can be continued under any NumPy."""
    for i in range(start, stop):
        x = {name: i * (j + 3) ** 3 % (101 + 2 * j) / 10 for j, name in enumerate(WIDE)}
        time = dt.datetime(2025, 3, 28) + dt.timedelta(minutes=3 * i - 5000 * (i % 211 == 210))
        y = None if i % 97 == 5 else sum(x.values()) + i * 13 % 17
        yield {**x, "w": 1 + i % 3, "g": [7, "u", dt.date(2025, 1, 1)][i % 7 % 3], "ts": time, "y": y}


def build(name, stop=2800):
    on_limit = "skip" if name == "grouped" else "raise"
    narrow = ib.Selector(k=12, target="y", features=WIDE[:2], stream="s", on_limit=on_limit)
    model = {
        "wide": lambda: ib.Selector(k=40, sample_size=10, target="y", features=WIDE, weight="w"),
        "grouped": lambda: ib.Grouped(narrow, "g", max_groups=2),
        "days": lambda: ib.Windowed(
            ib.Grouped(narrow, ["g"]),
            "2d",
            "1d",
            time="ts",
            grace="1h",
            timezone="Europe/Oslo",
            assume_timezone="UTC",
            keep=1,
        ),
        "rows": lambda: ib.Windowed(narrow, 20, 10, keep=2),
    }[name]()
    model.consume(rows(0, stop))
    return model


def assert_same(a, b, methods):
    skipping = {"on_invalid": "skip"}  # the default of earlier releases, which their states keep
    assert (type(a), a.n, a.skipped) == (type(b), b.n, b.skipped)
    assert a.options | skipping == b.options | skipping
    for method in methods:
        cov = "cluster" if a.options["cluster"] and method == "refined" else "classic"
        if isinstance(a, ib.Selector):
            x, y = a.estimate(method, cov), b.estimate(method, cov)
            assert_allclose([x.intercept, *x.coef, *x.stderr], [y.intercept, *y.coef, *y.stderr], rtol=1e-7)
        else:
            x, y = a.to_frame(method, cov), b.to_frame(method, cov)
            assert len(x) and x.drop("estimate", "stderr", "t", "pvalue", "lower", "upper").equals(
                y.drop("estimate", "stderr", "t", "pvalue", "lower", "upper")
            )
            assert_allclose(x.select("estimate", "stderr"), y.select("estimate", "stderr"), rtol=1e-7)


@pytest.mark.parametrize("name", ["wide", "grouped", "days", "rows"])
def test_a_frozen_file_opens_whole_and_can_be_continued(name):
    model = ib.load(FIXTURES / f"v2-{name}.iboss")
    methods = ["iboss"] if name == "wide" else ["iboss", "refined"]  # its refined fit was sketched
    assert_same(model, build(name), methods)
    model.consume(rows(2800, 4000))
    assert_same(model, build(name, 4000), methods)


def test_a_sketched_fit_answers_as_it_did_and_goes_on():
    model = ib.load(FIXTURES / "v2-wide.iboss")
    est = model.estimate("refined")
    then = [8.18295247816691, 0.9968059890280478, 0.032032086321702284, 1.000004099150622]
    assert_allclose([est.intercept, est.coef[0], est.stderr[0], est.kappa], then, rtol=1e-9)
    model.consume(rows(2800, 4000))
    est, exact = model.estimate("refined"), build("wide", 4000).estimate("refined")
    assert np.nanmax(np.abs(est.coef - exact.coef) / exact.stderr) < 0.05
