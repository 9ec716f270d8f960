import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn import linear_model

import iboss_stream as ib
from iboss_stream.study import simulate
from tests.datasets import MODELS, real_model
from tests.oracle import linear_data, ols


def test_weighted_equals_statsmodels_weighted_least_squares():
    X, y = linear_data(20_000, 3)
    sel = ib.Selector(k=300)
    sel.update(X, y + X[:, 0] ** 2)
    chosen = sel.subdata().position
    others = np.setdiff1d(sel.sample().position, chosen)
    rows = np.r_[chosen, others]
    root = np.sqrt(np.r_[np.ones(300), np.full(len(others), 19_700 / len(others))])
    oracle = sm.OLS((y + X[:, 0] ** 2)[rows] * root, sm.add_constant(X[rows]) * root[:, None]).fit(
        cov_type="HC3"
    )
    est = sel.estimate("weighted", "hc3")
    assert_allclose([est.subdata_intercept, *est.coef], oracle.params, rtol=1e-9)
    assert_allclose([est.subdata_intercept_stderr, *est.stderr], oracle.bse, rtol=1e-9)


@pytest.mark.parametrize("name", MODELS)
def test_on_real_data_weighted_is_the_way_out_and_the_misfit_test_says_so(name):
    X, y = real_model(name)
    A = sm.add_constant(X)
    truth = np.linalg.lstsq(A, y)[0]
    gram, mse = A.T @ A / len(y), np.mean((y - A @ truth) ** 2)
    excess, covered = {"weighted": [], "uniform": []}, []
    for seed in range(20):
        sel = ib.Selector(k=1000, seed=seed)
        sel.update(X, y)
        for method, found in excess.items():
            est = sel.estimate(method)
            gap = np.r_[est.intercept, np.nan_to_num(est.coef)] - truth
            found.append(gap @ gram @ gap / mse)
        low, high = sel.estimate("weighted").conf_int().T
        covered += ((low <= truth[1:]) & (truth[1:] <= high)).tolist()
        if name != "flights + dummies":
            assert sel.estimate("iboss").misfit_pvalue < 0.01
            assert "does not hold at the extremes" in sel.estimate("iboss").warnings[0]
    assert np.mean(excess["weighted"]) <= min(
        1.1 * np.mean(excess["uniform"]), 0.01 if name == "diamonds" else 1
    )
    assert np.mean(covered) > 0.88


@pytest.mark.parametrize("spread", ["equal", "random", "growing"])
@pytest.mark.parametrize("case", [1, 2, 3, 4, 6])
def test_the_misfit_test_rarely_fires_when_the_model_is_right(case, spread):
    rng, pvalues = np.random.default_rng(case), []
    for seed in range(300):
        X = np.vstack([X for X, _ in simulate(case, 2000, 5, seed=seed)])
        sd = {"equal": 3, "random": rng.exponential(size=2000), "growing": 1 + np.abs(X[:, 0])}[spread]
        errors = rng.normal(size=2000) * sd
        pvalues.append(ib.fit((X, X.sum(axis=1) + errors), k=200, seed=seed).misfit_pvalue)
    assert np.mean(np.array(pvalues) < 0.01) <= 0.025
    assert 0.35 < np.mean(pvalues) < 0.75


def test_the_misfit_warning_names_the_bent_covariate():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(50_000, 4))
    est = ib.fit((X, X.sum(axis=1) + X[:, 2] ** 3 / 5 + rng.normal(size=50_000)), method="iboss")
    assert "most of all for 'x2'" in est.warnings[0]
    assert "does not hold at the extremes" in est.summary()


def test_there_is_no_misfit_test_without_rows_to_compare():
    assert np.isnan(ib.fit(linear_data(500, 2)).misfit_pvalue)
    assert np.isnan(ib.fit(linear_data(5000, 2), sample_size=0).misfit_pvalue)
    assert ib.fit(linear_data(5000, 2, noise=0)).misfit_pvalue == 1


def test_full_is_least_squares_on_all_rows_through_offsets_skips_merges_and_saving():
    X, y = linear_data(150_000, 4)
    offset = np.array([1e9, -1e6, 0, 1.7e12])
    X, y[::777] = X + offset, np.nan
    parts = [ib.Selector(full=True) for _ in range(3)]
    parts[0].update(X[:100_000], y[:100_000])
    parts[1].consume(zip(X[100_000:101_000], y[100_000:101_000], strict=True))
    parts[2].update(np.asfortranarray(X[101_000:]), y[101_000:])
    est = (parts[2] + ib.Selector.from_bytes(parts[0].to_bytes()) + parts[1]).estimate("full", "classic")
    oracle = ols((X - offset)[~np.isnan(y)], y[~np.isnan(y)])
    assert_allclose([est.coef, est.stderr], [oracle.params[1:], oracle.bse[1:]], rtol=1e-8)
    assert est.sigma2 == pytest.approx(oracle.scale, rel=1e-8)
    assert est.intercept == pytest.approx(oracle.params[0] - offset @ oracle.params[1:], rel=1e-8)


@pytest.mark.parametrize("method", ["ridge", "lasso", "elasticnet"])
def test_without_sums_penalised_fits_equal_scikit_learn_on_the_subdata(method):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(20_000, 12)) * np.arange(1, 13) + 50
    y = 3 + X[:, 0] - X[:, 1] + 3 * rng.normal(size=20_000)
    sel = ib.Selector(k=300, refine=False)
    sel.update(X, y)
    est, sub = sel.estimate(method), sel.subdata()
    model = (
        linear_model.Ridge(est.penalty["alpha"])
        if method == "ridge"
        else linear_model.ElasticNet(**est.penalty)
    )
    assert_allclose(
        est.coef, model.fit(sub.X / sub.X.std(axis=0), sub.y).coef_ / sub.X.std(axis=0), atol=1e-4
    )
    assert est.coef[:3] == pytest.approx([1, -1, 0], abs=0.3)
    assert est.intercept == pytest.approx(y.mean() - X.mean(axis=0) @ est.coef)
    assert np.isnan(est.stderr).all() and "std err" not in est.summary()
