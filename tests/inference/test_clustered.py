"""Clustered errors equal those of statsmodels."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import iboss_stream as ib
from iboss_stream._sketch import cells
from tests.datasets import CLUSTERED, clustered_data


def panel(n=6000, clusters=40, seed=0):
    """Interleaved clusters, each with a shock to `a` and to the response."""
    rng = np.random.default_rng(seed)
    g = rng.integers(clusters, size=n)
    a = rng.normal(size=n) + rng.normal(size=clusters)[g]
    b = rng.normal(size=n)
    y = 1 + 2 * a - b + rng.normal(size=clusters)[g] + rng.normal(size=n)
    return pd.DataFrame({"a": a, "b": b, "y": y, "g": [f"g{i}" for i in g], "w": rng.lognormal(size=n)})


def oracle(frame, formula="y ~ a + b", cluster="g", weight=None):
    model = smf.wls(formula, frame, weights=frame[weight] if weight else 1.0)
    return model.fit(cov_type="cluster", cov_kwds={"groups": pd.factorize(frame[cluster])[0]}, use_t=True)


def assert_equal_to(est, expected, rtol=1e-8):
    names = est.features
    assert est.cov_type == "cluster"
    assert est.df == expected.df_resid_inference
    assert_allclose(est.coef, expected.params[names], rtol=rtol)
    assert_allclose(est.stderr, expected.bse[names], rtol=rtol)
    assert_allclose(est.conf_int(), expected.conf_int().loc[names], rtol=100 * rtol)
    assert_allclose(est.intercept_stderr, expected.bse["Intercept"], rtol=rtol)


def selector(**options):
    return ib.Selector(features=["a", "b"], target="y", cluster="g", **options)


@pytest.mark.parametrize("n", [300, 6000])
@pytest.mark.parametrize("weight", [None, "w"])
@pytest.mark.parametrize("method", ["refined", "full"])
def test_errors_intervals_and_tests_are_those_of_statsmodels(n, weight, method):
    frame = panel(n)
    sel = selector(weight=weight)
    sel.update(frame)
    est = sel.estimate(method)
    expected = oracle(frame, weight=weight)
    assert_equal_to(est, expected)
    assert_allclose(est.subdata_intercept_stderr, expected.bse["Intercept"])
    assert_allclose(est.test("a = 2", "b = -1").pvalue, expected.f_test("a = 2, b = -1").pvalue)
    band = expected.t_test(expected.model.exog[:5]).conf_int()
    assert_allclose(est.predict_interval(frame[["a", "b"]][:5], kind="confidence"), band)
    assert "by g: they assume 40 independent clusters" in " ".join(est.summary().split())
    assert est.warnings == []


@pytest.mark.parametrize("name", ["nycflights13/flights by day", "stevedata/wvs_justifbribe"])
def test_real_models_clustered_by_a_combination_of_columns(name):
    formula, keys = CLUSTERED[name]
    frame = clustered_data(name).iloc[::7]
    est = ib.fit(frame, formula=formula, cluster="^".join(keys))
    assert_equal_to(est, oracle(frame, formula, "cluster"), rtol=1e-6)


def test_batches_single_rows_saves_and_merges_change_nothing():
    frame = panel()
    one, other = selector(weight="w", stream="one"), selector(weight="w", stream="other")
    one.consume(frame[:1500].to_dict("records"))
    one = ib.Selector.from_bytes(one.to_bytes())
    early = one.estimate()
    one.update(frame[1500:4000])
    other.update(frame[4000:])
    for merged in (one + other, other + one):
        assert_equal_to(pickle.loads(pickle.dumps(merged.estimate())), oracle(frame, weight="w"))
    assert_equal_to(pickle.loads(pickle.dumps(early)), oracle(frame[:1500], weight="w"))


def test_levels_that_come_late_move_the_clusters_sums():
    frame = panel(9000).assign(h=["m", "z"] * 2000 + ["m", "a"] * 2500)
    est = ib.fit(frame, formula="y ~ a*C(h)", cluster="g", method="refined", k=100)
    assert_equal_to(est, oracle(frame, "y ~ a*C(h)"))


def test_each_group_in_each_window_has_its_own_clusters():
    frame = panel(12_000).assign(shop=["x", "y"] * 6000)
    model = ib.Windowed(ib.Grouped(selector(k=50), "shop"), 8000, step=4000)
    model.update(frame)
    found = model.to_frame("refined", backend="pandas").query("start == 4000 and shop == 'y'")
    assert_allclose(found.stderr, oracle(frame[4000:].query("shop == 'y'")).bse)


def test_the_selection_and_the_other_fits_are_as_without_clusters():
    frame = panel()
    plain = ib.Selector(features=["a", "b"], target="y")
    clustered = ib.Selector(target="y", cluster="g")
    for sel in (plain, clustered):
        sel.update(frame.drop(columns="w"))
    assert clustered.subdata().to_dict() == plain.subdata().to_dict()
    assert_allclose(clustered.estimate("iboss").stderr, plain.estimate("iboss").stderr)
    assert "not clustered" in clustered.estimate("iboss").warnings[0]
    for cov in ("classic", "robust"):
        assert_allclose(clustered.estimate("refined", cov).stderr, plain.estimate("refined", cov).stderr)


def test_a_row_without_a_cluster_is_skipped_and_counted():
    frame = panel()
    frame.loc[[3, 4000], "g"] = None
    frame.loc[[4000, 4001], "a"] = np.nan
    sel = selector()
    sel.update(frame)
    assert sel.skipped == {"missing": 3}
    assert_equal_to(sel.estimate(), oracle(frame.dropna()))
    with pytest.raises(ib.InputError, match="a missing value in 'g' at position 3"):
        selector(on_invalid="raise").update(frame)


def test_one_number_is_one_cluster_however_it_is_written():
    frame = panel().assign(g=lambda rows: rows.g.str[1:].astype(int))
    sel = selector()
    sel.update(frame[:2000])
    sel.update(frame[2000:4000].astype({"g": float}))
    sel.update(frame[4000:].astype({"g": float}).astype({"g": str}))
    assert_equal_to(sel.estimate(), oracle(frame))


def test_too_many_clusters_are_joined_in_bounded_memory_and_alike_by_every_route(monkeypatch):
    monkeypatch.setattr(cells, "CLUSTER_BYTES", 2**16)
    frame = panel(60_000, clusters=3000)
    whole, first, second = (selector(k=20, stream=name) for name in "abc")
    whole.update(frame)
    first.update(frame[:100])  # too few clusters to be joined yet
    second.update(frame[100:])
    est = whole.estimate()
    assert 500 < est.df < 512
    assert f"joined at random into {est.df + 1}" in est.warnings[0]
    assert len(whole.to_bytes()) < 2**17
    assert_allclose(est.stderr, oracle(frame).bse[1:], rtol=0.15)
    for merged in (first + second, ib.Selector.from_bytes((second + first).to_bytes())):
        assert_allclose(merged.estimate().stderr, est.stderr)


def test_one_cluster_has_no_errors_and_a_few_get_a_warning():
    alone = ib.fit(panel(clusters=1), features=["a"], cluster="g")
    assert np.isnan(alone.conf_int()).all()
    assert "one cluster" in " ".join(alone.warnings)
    few = ib.fit(panel(clusters=4), features=["a"], cluster="g")
    assert "only 4 clusters" in " ".join(few.warnings)


def test_requests_that_cannot_be_met_say_why():
    with pytest.raises(ib.OptionError, match="name their column with cluster"):
        ib.fit(panel(), features=["a"], method="refined", cov="cluster")
    with pytest.raises(ib.OptionError, match="not available with method='iboss'"):
        ib.fit(panel(), features=["a"], cluster="g", method="iboss", cov="cluster")
    with pytest.raises(ib.OptionError, match="must name a column"):
        ib.Selector(cluster=panel().g)
    with pytest.raises(ib.MergeError, match="different cluster"):
        selector().merge(ib.Selector(features=["a", "b"], target="y"))


@pytest.mark.parametrize("absorbed", ["", " | g"])
def test_a_slope_that_rests_on_few_clusters_is_named(absorbed):
    frame = panel()
    frame["treated"] = (frame.g.isin(["g0", "g1"]) & (frame.index > 3000)) * 1e-6
    est = ib.fit(frame, formula="y ~ a + treated + b" + absorbed, cluster="g", weight="w")
    rest = smf.wls("treated ~ a + b" + absorbed.replace("|", "+"), frame, weights=frame.w).fit().resid
    shares = (frame.w * rest**2).groupby(frame.g).sum()
    effective = f"{shares.sum() ** 2 / (shares**2).sum():.1f}"
    (warning,) = est.warnings
    assert "errors of 'treated' may be far too small" in warning and f"only {effective} or" in warning
    note = f"may be too narrow: rests on {effective} clusters in effect"
    assert est.to_frame()["note"].to_list() == [None, None, note, None]


def test_one_cluster_has_no_tests_and_the_table_says_why():
    est = ib.fit(panel(100, clusters=1), formula="y ~ a", cluster="g")
    assert np.isnan(est.test("a").pvalue)
    assert set(est.to_frame()["note"]) == {"no standard errors: all rows are in one cluster"}
