"""Weights mean what they mean in statsmodels' WLS."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn import linear_model

import iboss_stream as ib
from tests.oracle import linear_data
from tests.scenarios import covariates


def weighted_data(n, p, seed=0):
    rng, (X, mean) = np.random.default_rng([seed, 1]), linear_data(n, p, seed, noise=0)
    w = 5 * rng.lognormal(size=n) * np.exp(X[:, 0] / 3)
    return X, mean + 2 * rng.normal(size=n) / np.sqrt(w), w


def selected(X, y, w, **options):
    sel = ib.Selector(**options)
    sel.update(X, y, w=w)
    return sel


def wls(X, y, w, cov=None):
    return sm.WLS(y, sm.add_constant(X), w).fit(cov_type="HC3" if cov == "hc3" else "nonrobust", use_t=True)


@pytest.mark.parametrize("cov", ["classic", "hc3"])
@pytest.mark.parametrize("method", ["iboss", "uniform"])
def test_fits_to_kept_rows_equal_wls_on_those_rows(method, cov):
    X, y, w = weighted_data(20_000, 4)
    sel = selected(X, y, w, k=400)
    est, rows = sel.estimate(method, cov), sel.subdata() if method == "iboss" else sel.sample()
    assert rows.weights.tolist() == rows.to_dict()["weight"] == w[rows.position].tolist()
    oracle = wls(rows.X, rows.y, rows.weights, cov)
    assert_allclose([est.subdata_intercept, *est.coef], oracle.params, rtol=1e-9)
    assert_allclose([est.subdata_intercept_stderr, *est.stderr], oracle.bse, rtol=1e-9)
    assert est.sigma2 == pytest.approx(oracle.scale, rel=1e-9)
    assert est.intercept == pytest.approx(np.average(y - X @ est.coef, weights=w), rel=1e-9)
    total = w @ (y - np.average(y, weights=w)) ** 2
    assert 1 - est.r2 == pytest.approx(w @ (y - est.predict(X)) ** 2 / total, rel=1e-8)


@pytest.mark.parametrize(
    ("n", "method", "cov"),
    [
        (300, "iboss", None),
        (300, "iboss", "hc3"),
        (20_000, "refined", "classic"),
        (20_000, "full", "classic"),
    ],
)
def test_fits_to_all_rows_equal_wls_in_intervals_and_r2(n, method, cov):
    X, y, w = weighted_data(n, 3)
    est, oracle = selected(X, y, w, full=method == "full").estimate(method, cov), wls(X, y, w, cov)
    assert_allclose([est.intercept_conf_int(), *est.conf_int()], oracle.conf_int(), rtol=1e-9)
    new = oracle.get_prediction(sm.add_constant(2 * X[:5]), weights=w[:5])
    assert_allclose(est.predict_interval(2 * X[:5], w=w[:5]), new.conf_int(obs=True), rtol=1e-9)
    assert_allclose(est.predict_interval(2 * X[:5], kind="confidence"), new.conf_int(), rtol=1e-9)
    classic = wls(X, y, w)
    assert_allclose(
        [est.r2, est.adj_r2, est.fvalue], [classic.rsquared, classic.rsquared_adj, classic.fvalue]
    )
    assert "Rows are weighted" in est.summary()


def test_an_interval_for_a_new_response_is_refused_without_its_weight():
    X, y, w = weighted_data(100, 1)
    with pytest.raises(ib.InputError, match=r"give w\. "):
        selected(X, y, w).estimate().predict_interval([[1]])
    by_column = ib.fit({"x": X[:, 0], "y": y, "mass": w}, target="y", weight="mass")
    with pytest.raises(ib.InputError, match="give w, or a column 'mass'"):
        by_column.predict_interval({"x": [1]})
    assert_allclose(
        by_column.predict_interval({"x": [1], "mass": [3]}), by_column.predict_interval([[1]], w=3)
    )


def test_a_new_rows_weight_is_checked():
    est = selected(*weighted_data(100, 1)).estimate()
    unknown = np.isnan(est.predict_interval([[1]] * 4, w=[2, 0, -1, np.nan])[:, 0])
    assert unknown.tolist() == [False, True, True, True]
    with pytest.raises(ib.InputError, match="each of the 4"):
        est.predict_interval([[1]] * 4, w=[1, 2])


def test_the_weighted_method_multiplies_each_weight_by_the_rows_that_it_stands_for():
    X, y, w = weighted_data(20_000, 3)
    sel = selected(X, y, w, k=300)
    others = np.setdiff1d(sel.sample().position, sel.subdata().position)
    rows = np.r_[sel.subdata().position, others]
    stands_for = np.r_[np.ones(300), np.full(len(others), 19_700 / len(others))]
    est, oracle = sel.estimate("weighted", "hc3"), wls(X[rows], y[rows], w[rows] * stands_for, "hc3")
    assert_allclose([est.subdata_intercept, *est.coef], oracle.params, rtol=1e-9)
    assert_allclose([est.subdata_intercept_stderr, *est.stderr], oracle.bse, rtol=1e-9)
    assert est.sigma2 == pytest.approx(4, rel=0.25)


@pytest.mark.parametrize("method", ["iboss", "weighted", "refined", "ridge"])
def test_the_unit_of_the_weights_changes_only_sigma2(method, early_sketch):
    X, y, w = weighted_data(30_000, 20)
    a, b = (selected(X, y + X[:, 0] ** 2, w * unit).estimate(method) for unit in (1, 2.0**20))
    for name in ("coef", "stderr", "intercept", "intercept_stderr", "r2", "kappa", "misfit_pvalue"):
        assert_allclose(getattr(a, name), getattr(b, name), rtol=1e-6, err_msg=name)
    assert_allclose(a.sigma2 * 2**20, b.sigma2, rtol=1e-6)


def test_diagnostics_are_those_of_the_whitened_rows():
    sel = selected(*weighted_data(5000, 3), k=120)
    found, rows = sel.diagnostics(), sel.subdata()
    root = np.sqrt(rows.weights)
    oracle = sm.OLS(rows.y * root, sm.add_constant(rows.X) * root[:, None]).fit().get_influence()
    assert_allclose(found.residual, wls(rows.X, rows.y, rows.weights).resid, atol=1e-9)
    assert_allclose(found.leverage, oracle.hat_matrix_diag, rtol=1e-9)
    assert_allclose(found.studentized, oracle.resid_studentized_external, rtol=1e-8)
    assert_allclose(found.cooks_distance, oracle.cooks_distance[0], rtol=1e-8)


@pytest.mark.parametrize("method", ["ridge", "lasso"])
def test_penalised_fits_equal_scikit_learns_with_sample_weight(method):
    sel = selected(*weighted_data(5000, 6), k=120, refine=False)
    est, rows = sel.estimate(method), sel.subdata()
    model = (linear_model.Ridge if method == "ridge" else linear_model.Lasso)(est.penalty["alpha"])
    scale = np.sqrt(np.diag(np.cov(rows.X.T, aweights=rows.weights, ddof=0)))
    model.fit(rows.X / scale, rows.y, sample_weight=rows.weights)
    assert_allclose([est.subdata_intercept, *est.coef], [model.intercept_, *model.coef_ / scale], atol=1e-6)


def test_the_adjusted_intercept_covers_and_warnings_are_rare():
    covered, alarms = [], []
    for seed in range(600):
        X, y, w = weighted_data(2000, 2, seed)
        centre = np.average(X, axis=0, weights=w)  # there, all the variance is that of the weighted mean
        sel = selected(X - centre, y, w, k=200, seed=seed)
        intervals = [sel.estimate("iboss", cov).intercept_conf_int() for cov in ("classic", "hc3")]
        covered.append([low <= 2 + centre @ [1, 2] <= high for low, high in intervals])
        alarms.append(bool(sel.estimate("iboss").warnings))
    assert_allclose(np.mean(covered, axis=0), 0.95, atol=0.025)
    assert np.mean(alarms) <= 0.03


def test_rows_of_negligible_weight_cannot_make_the_misfit_test_fire():
    X, y = linear_data(20_000, 2)
    bad = (X[:, 0] > 3) & (np.arange(20_000) % 2 == 0)
    y[bad] += 30
    assert selected(X, y, np.where(bad, 1e-8, 1)).estimate("iboss").warnings == []
    assert selected(X, y, np.ones(20_000)).estimate().misfit_pvalue < 0.01


@pytest.mark.parametrize("drift", [0, 5])
def test_the_sampled_refined_fit_is_near_wls_and_knows_how_near(drift, early_sketch):
    X, rng = covariates("case 1", 60_000, 20, seed=0), np.random.default_rng(0)
    w = 100 * rng.lognormal(size=60_000)
    y = X.sum(axis=1) + drift * np.linspace(0, 1, 60_000) * X[:, 0] + rng.normal(size=60_000) / np.sqrt(w)
    oracle, fits = wls(X, y, w), [selected(X, y, w, seed=seed).estimate("refined") for seed in range(20)]
    actual = np.mean([((est.coef - oracle.params[1:]) / oracle.bse[1:]) ** 2 for est in fits])
    assert np.mean([est.kappa for est in fits]) - 1 == pytest.approx(actual, rel=0.4)
    assert drift or actual < 0.1
    assert fits[0].r2 == pytest.approx(oracle.rsquared, rel=1e-3)
