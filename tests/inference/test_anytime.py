"""Intervals that hold over any number of looks."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import iboss_stream as ib
from tests import trials
from tests.cli.test_commands import run
from tests.oracle import linear_data, ols


@pytest.mark.parametrize("n", [100, 3000])
def test_at_either_end_the_likelihood_ratio_of_the_mixture_is_one_over_alpha(n):
    """It is a ratio of t densities: with a normal prior on the slope, and with the slope at that end."""
    X, y = linear_data(n, 2)
    ends = ib.fit((X, y), cov="classic").conf_int(0.9, anytime=True)
    oracle = ols(X, y)
    t = (oracle.params[1:, None] - ends) / oracle.bse[1:, None]
    ratio = stats.t.pdf(t, n - 3, scale=np.sqrt(1 + n / 1000)) / stats.t.pdf(t, n - 3)
    assert_allclose(ratio, 10, rtol=1e-7)


@pytest.mark.parametrize(("method", "cov"), [("refined", None), ("iboss", None), ("uniform", "hc3")])
def test_an_interval_touches_zero_at_the_level_of_its_p_value(method, cov):
    X, y = linear_data(5000, 1)
    classic = ib.fit((X, y), method=method, cov=cov)
    est = ib.fit((X, y - X[:, 0] * (classic.coef - 4 * classic.stderr)), method=method, cov=cov)
    pvalue = est.to_frame(anytime=True)["pvalue"][1]
    assert est.pvalues[0] < pvalue < 0.5
    assert est.conf_int(1 - pvalue, anytime=True)[0, 0] == pytest.approx(0, abs=1e-9)


def test_the_first_rows_give_an_infinite_interval_which_json_holds_as_null():
    est = ib.fit(linear_data(30, 1))
    assert est.conf_int(anytime=True).tolist() == [[-np.inf, np.inf]]
    assert est.to_dict(anytime=True)["conf_int"] == {"x0": [None, None]}


def test_commands_and_groups_give_the_anytime_intervals(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X, y = linear_data(600, 1)
    frame = pd.DataFrame({"x": X[:, 0], "y": y, "g": "a"})
    frame.to_csv("rows.csv", index=False)
    expected = [est.conf_int(anytime=True)[0] for est in ib.watch(frame, target="y", every=300)]
    fit = "fit rows.csv --target y --anytime"

    lines = run(f"{fit} --every 300 --json --save state").stdout.splitlines()
    assert_allclose([json.loads(line)["conf_int"]["x"] for line in lines], expected)
    shown = run("show state --anytime").stdout
    assert f"{expected[-1][0]:.6g}" in shown and "anytime-valid" in shown

    run(f"{fit} --by g -o table.csv")
    groups = ib.Grouped(ib.Selector(target="y"), by="g")
    groups.update(frame)
    for table in (pd.read_csv("table.csv"), groups.to_frame(backend="pandas", anytime=True)):
        assert_allclose(table.loc[1, ["lower", "upper"]].astype(float), expected[-1])


def test_over_many_looks_ordinary_intervals_miss_and_anytime_ones_hold():
    fits = [("refined", "classic"), ("refined", "robust"), ("iboss", "classic")]
    ordinary, anytime = trials.ever_missed("independent", fits, streams=6, looks=100, every=300).T
    assert (ordinary > 0.15).all() and (anytime <= 0.05).all()
