"""Fits through the origin, against statsmodels on the rows, and against exact fractions far from 0."""

import pickle
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import iboss_stream as ib
from tests.datasets import diamonds

FORMULA = "price ~ 0 + carat + depth"


@pytest.fixture(scope="module")
def rows():
    return diamonds()[::13][:4096].astype({"cut": str, "color": str}).reset_index(drop=True)


@pytest.mark.parametrize("k", [0, 100, 5000])
@pytest.mark.parametrize("weight", [None, "table"])
def test_everything_reported_is_that_of_statsmodels(rows, k, weight):
    est = ib.fit(rows, formula="price ~ carat + depth - 1", k=k, weight=weight, cov="classic")
    est = pickle.loads(pickle.dumps(est))
    oracle = smf.wls(FORMULA, rows, weights=rows[weight] if weight else 1.0).fit()
    assert_allclose(
        [est.coef, est.stderr, *est.conf_int().T], [oracle.params, oracle.bse, *oracle.conf_int().T.values]
    )
    assert_allclose(
        [est.df, est.r2, est.adj_r2, est.fvalue],
        [oracle.df_resid, oracle.rsquared, oracle.rsquared_adj, oracle.fvalue],
    )
    assert est.test("carat = depth").statistic == pytest.approx(oracle.f_test("carat = depth").fvalue)
    new = rows[:5]
    assert_allclose(est.predict_interval(new, kind="confidence"), oracle.get_prediction(new).conf_int())
    assert (est.intercept, est.intercept_stderr) == (0, 0)
    assert est.to_frame()["term"].to_list() == ["carat", "depth"]
    assert not any(line.startswith("intercept") for line in est.summary().splitlines())
    with pytest.raises(ib.OptionError, match="intercept"):
        est.test("intercept = 0")


@pytest.mark.parametrize("terms", ["C(cut)", "carat + C(cut) + C(color)", "C(cut):carat", "C(cut)*carat"])
def test_the_first_categorical_term_has_all_its_levels(rows, terms):
    est = ib.fit(rows, formula=f"price ~ 0 + {terms}", cov="classic")
    oracle = smf.ols(f"price ~ 0 + {terms}", rows).fit()
    assert_allclose(
        [est.coef, est.stderr], [oracle.params[est.features], oracle.bse[est.features]], rtol=1e-7
    )
    assert len(est.features) == len(oracle.params)


def test_the_fits_to_kept_rows_and_their_diagnostics_have_no_intercept_either(rows):
    sel = ib.Selector(formula=FORMULA, k=200)
    sel.update(rows)
    for method, kept in (("iboss", sel.subdata()), ("uniform", sel.sample())):
        for cov, name in (("classic", "nonrobust"), ("hc3", "HC3")):
            est, oracle = sel.estimate(method, cov), sm.OLS(kept.y, kept.X).fit(cov_type=name)
            assert_allclose([est.coef, est.stderr], [oracle.params, oracle.bse])
            assert est.predict({"carat": 0, "depth": 0}) == est.intercept_stderr == 0
    influence = sm.OLS(sel.subdata().y, sel.subdata().X).fit().get_influence()
    assert_allclose(sel.diagnostics().cooks_distance, influence.cooks_distance[0])
    assert_allclose(sel.diagnostics().studentized, influence.resid_studentized_external)
    weighted = sel.estimate("weighted")
    assert (abs(weighted.coef - sel.estimate().coef) < 3 * weighted.stderr).all() and weighted.intercept == 0


def test_a_model_with_an_intercept_answers_without_and_the_reverse(rows):
    groups = ib.Grouped(ib.Selector(formula="price ~ carat + depth"), "cut")
    groups.update(rows)
    table = groups.to_frame(formula=FORMULA, backend="pandas")
    assert_allclose(
        table[table.cut == "Good"].estimate, smf.ols(FORMULA, rows[rows.cut == "Good"]).fit().params
    )
    sel = ib.Selector(formula="price ~ 0 + C(cut)")
    sel.update(rows)
    est = sel.estimate(formula="price ~ C(cut)")
    assert_allclose([est.intercept, *est.coef], smf.ols("price ~ C(cut)", rows).fit().params)


def exact(products):
    """The inverse of X'X and the slopes, for two features, in fractions."""
    (a, b, u), (_, d, v), _ = products
    inverse = np.array([[d, -b], [-b, a]]) / (a * d - b * b)
    return inverse, inverse @ [u, v]


@pytest.mark.parametrize("mean", [3, 1e8])
def test_every_kind_of_error_keeps_its_digits_far_from_the_origin(mean):
    rng = np.random.default_rng(0)
    n = 512
    X = mean * np.array([1, 2]) + rng.normal(size=(n, 2))
    y = X @ [2, -0.5] + rng.normal(size=n) * (1 + 3 * abs(X[:, 0] - mean))
    block = np.arange(n) // 32
    table = np.vectorize(Fraction)(np.column_stack([X, y]))
    parts = np.array([table[block == g].T @ table[block == g] for g in range(16)])
    inverse, coef = exact(parts.sum(axis=0))
    residual = np.append(-coef, 1)
    classic = inverse.diagonal() * (residual @ parts.sum(axis=0) @ residual) / (n - 2)
    influence = (parts @ residual)[:, :2] @ inverse
    shifts = np.array([exact(parts.sum(axis=0) - part)[1] - coef for part in parts])
    variances = {
        "classic": classic,
        "cluster": (influence**2).sum(axis=0) * Fraction(16 * (n - 1), 15 * (n - 2)),
        "robust": np.maximum((shifts**2).sum(axis=0) * Fraction(15, 16), classic),
    }
    sel = ib.Selector(formula="y ~ 0 + a + b", cluster="g", k=0)
    sel.update(pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "y": y, "g": block}))
    for cov, variance in variances.items():
        est = sel.estimate(cov=cov)
        assert_allclose(est.coef, coef.astype(float), rtol=1e-7)
        assert_allclose(est.stderr**2, variance.astype(float), rtol=1e-5)
        assert not est.classic_only


def test_a_constant_is_a_feature_like_any_other_and_a_multiple_is_aliased(rows):
    more = rows.assign(one=1.0, twice=2 * rows.carat)
    est = ib.fit(more, formula="price ~ 0 + one + carat + twice", k=0, cov="classic")
    assert est.aliased == ["twice"]
    assert_allclose(est.coef[:2], smf.ols("price ~ carat", rows).fit().params)
