"""The refined fit against a QR of all rows, and the warnings that rest on it."""

import functools
import operator
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import iboss_stream as ib
from tests.datasets import CLUSTERED, FORMULAS, clustered_data, formula_data
from tests.oracle import linear_data, ols
from tests.scenarios import AWKWARD, CHANGING, PAPER, FullFit, covariates, mean_response


def selected(*batch, **options):
    sel = ib.Selector(**options)
    sel.update(*batch)
    return sel


def covers(est, slopes):
    low, high = est.conf_int().T
    return (low <= slopes) & (slopes <= high)


@pytest.mark.parametrize(("n", "p", "full"), [(300, 3, False), (20_000, 3, False), (20_000, 30, True)])
def test_where_it_is_exact_it_equals_statsmodels_on_all_rows(n, p, full):
    X, y = linear_data(n, p, noise=400)
    est, oracle = selected(X, y, full=full).estimate("refined", "classic"), ols(X, y)
    assert est.kappa == 1
    assert_allclose([est.intercept, *est.coef], oracle.params, rtol=1e-9)
    assert_allclose([est.intercept_conf_int(), *est.conf_int()], oracle.conf_int(), rtol=1e-9)
    new = oracle.get_prediction(np.c_[np.ones(5), 2 * X[:5]])
    assert_allclose(est.predict_interval(2 * X[:5]), new.conf_int(obs=True), rtol=1e-9)
    found = [est.to_dict()[name] for name in ("r2", "adj_r2", "fvalue", "f_pvalue")]
    assert_allclose(found, [oracle.rsquared, oracle.rsquared_adj, oracle.fvalue, oracle.f_pvalue], rtol=1e-7)
    assert f"R-squared = {oracle.rsquared:.4f}" in est.summary()


@pytest.mark.parametrize("kind", PAPER + AWKWARD)
def test_when_the_model_is_right_it_is_as_accurate_as_the_full_fit(kind, early_sketch):
    X = covariates(kind, 150_000, 20, seed=0)
    y = X.sum(axis=1) + 3 * np.random.default_rng(1).normal(size=len(X))
    full, fits = (
        FullFit.of(X, y),
        [selected(X, y, seed=seed).estimate("refined", "classic") for seed in range(4)],
    )
    assert np.mean([((est.coef - full.coef) / full.stderr) ** 2 for est in fits]) < 0.08
    for est in fits:
        assert 1 < est.kappa < 1.1 and f"kappa = {est.kappa:.3f}" in est.summary()
        assert est.stderr == pytest.approx(full.stderr, rel=0.15)
        assert est.intercept == pytest.approx(y.mean() - X.mean(axis=0) @ est.coef, abs=1e-5)
        assert 1 - est.r2 == pytest.approx(full.rss / np.sum((y - y.mean()) ** 2), rel=2e-3)


@pytest.mark.parametrize("kind", CHANGING)
def test_on_a_changing_stream_each_interval_still_covers_the_full_fits_slope(kind, early_sketch):
    X = covariates(kind, 60_000, 20, seed=0)
    y = mean_response(kind, X) + np.random.default_rng(1).normal(size=len(X))
    full, fits = (
        FullFit.of(X, y),
        [selected(X, y, seed=seed).estimate("refined", "classic") for seed in range(40)],
    )
    covered = np.mean([covers(est, full.coef) for est in fits], axis=0)
    assert covered.mean() > 0.93 and covered.min() >= 0.85
    if kind != "jump":
        actual = np.mean([full.excess(est.coef) for est in fits]) * 60_000 / 20
        assert np.mean([est.kappa for est in fits]) - 1 == pytest.approx(actual, rel=0.4)


@pytest.mark.parametrize("name", FORMULAS)
def test_on_real_data_it_is_the_full_fit_and_iboss_is_never_far_off_in_silence(name):
    frame, dummies, y = formula_data(name)
    full, by_y = FullFit.of(dummies, y), np.argsort(y, kind="stable")
    for seed, order in enumerate([slice(None), by_y]):
        for sel in (
            selected(dummies.iloc[order], y[order], seed=seed),
            selected(frame.iloc[order], formula=FORMULAS[name], seed=seed),
        ):
            columns, est = [sel.features.index(column) for column in dummies], sel.estimate("iboss")
            assert full.excess(sel.estimate("refined", "classic").coef[columns]) <= 1e-15
            far = dummies.columns[np.abs(est.coef[columns] - full.coef) > 4 * est.stderr[columns]]
            assert set(far) <= set(est.far_from_refined)
            assert not any("code" in warning and "holds 1," in warning for warning in est.warnings)


@pytest.mark.parametrize(("kind", "p"), [("case 1", 1), ("case 3", 5), ("case 6", 20), ("dummies", 4)])
def test_when_the_model_is_right_warnings_are_rare(kind, p):
    rng, alarms = np.random.default_rng(0), []
    for seed in range(250):
        X = covariates(kind, 4000, p, seed)
        sel = selected(X, X.sum(axis=1) + rng.normal(size=4000), k=200, seed=seed)
        alarms.append(bool(sel.estimate().warnings + sel.estimate("iboss").warnings))
    assert np.mean(alarms) <= 0.03


@pytest.mark.parametrize(("method", "cov"), [("iboss", None), ("iboss", "hc3")])
def test_a_far_off_slope_is_named_with_both_values_and_shown_beside(method, cov):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(50_000, 3))
    y = X.sum(axis=1) + X[:, 1] ** 3 / 5 + rng.normal(size=50_000)
    est, slope = selected(X, y, sample_size=0).estimate(method, cov), ols(X, y).params[2]
    assert est.far_from_refined == est.to_dict()["far_from_refined"] == {"x1": pytest.approx(slope)}
    (warning,) = est.warnings
    assert f"'x1' is {est.coef[1]:.4g} here and {slope:.4g} there" in warning
    rows = {line.split()[0]: line for line in est.summary(warnings=False).splitlines() if line}
    assert rows["x1"].endswith(f"{slope:.6g} *") and not rows["x0"].endswith("*")


def test_a_uniform_sample_that_misses_the_rows_that_matter_is_warned_of_too():
    X, y = linear_data(50_000, 2)
    X[:3, 0] = 500
    est = selected(X, y).estimate("uniform")
    assert "x0" in est.far_from_refined and any("refined fit" in warning for warning in est.warnings)


@pytest.mark.parametrize("method", ["iboss", "uniform", "weighted", "refined"])
def test_rounding_is_no_reason_to_warn_of_an_exact_fit(method, early_sketch):
    X = covariates("case 3", 30_000, 20, seed=0) + 1e4
    est = selected(X, X @ np.arange(20.0)).estimate(method)
    assert est.warnings == [] and est.r2 == pytest.approx(1, abs=1e-12)


def test_a_residual_too_small_for_cross_products_still_gives_honest_errors():
    X, y = linear_data(20_000, 3, noise=1e-9)
    assert selected(X, y).estimate("refined", "classic").sigma2 == pytest.approx(1e-18, rel=0.2, abs=0)


@pytest.mark.parametrize("method", ["refined", "full"])
@pytest.mark.parametrize("slip", [0, 0.01, 1, 10, 100])
def test_rare_slips_in_a_sum_give_the_right_sd_or_a_warning(slip, method):
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 1e6, (100_000, 3)).round(2)
    y = X.sum(axis=1)
    y[rng.choice(100_000, 20)] += slip * rng.choice([-1, 1], 20)
    est = selected(X, y, full=method == "full", sample_size=100).estimate(method)
    assert any("unresolved" in warning for warning in est.warnings) == (0 < slip < 10)
    if slip >= 10:
        assert est.sigma2 == pytest.approx(ols(X, y).scale, rel=0.02)


@pytest.mark.parametrize("method", ["iboss", "refined"])
def test_the_warning_of_an_aliased_level_names_all_columns_in_the_dependence(method):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"firm": rng.integers(0, 30, 5000), "x": rng.normal(size=5000), "one": 1.0})
    frame = frame.assign(big=frame.firm**2 / 7, y=frame.x + frame.firm + rng.normal(size=5000))
    est = selected(frame, formula="y ~ x + one + big + C(firm)").estimate(method)
    (warning,) = (warning for warning in est.warnings if "Aliased" in warning)
    dependent, aliased = warning.split("Aliased")
    assert "'big'" in dependent and "29 levels of 'C(firm)'" in dependent
    assert "'x'" not in warning and "'one'" not in dependent and "'one'" in aliased


def test_a_real_model_of_67_features_is_exact_and_so_is_a_partial_f():
    formula = CLUSTERED["mosaicData/Birthdays"][0]
    frame = clustered_data("mosaicData/Birthdays")
    frame = frame.assign(noise=np.random.default_rng(0).normal(size=len(frame)))
    small, large = (
        selected(frame, formula=formula + more).estimate("refined", "classic") for more in ("", " + noise")
    )
    assert small.kappa == large.kappa == 1
    # For one added column, the partial F from the two residual sums is the square of its t.
    partial_f = (small.sigma2 * small.df - large.sigma2 * large.df) / large.sigma2
    assert partial_f == pytest.approx(large.tvalues[large.features.index("noise")] ** 2, abs=1e-3)


def test_reference_levels_do_not_count_towards_the_16_features_that_are_always_exact(early_sketch):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"a": rng.integers(0, 3, 9000), "b": rng.integers(0, 4, 9000)})
    est = selected(frame.assign(y=rng.normal(size=9000)), formula="y ~ C(a) * C(b)").estimate(
        "refined", "classic"
    )
    assert (len(est.coef), est.kappa) == (11, 1)


def test_sketching_begins_when_rows_times_p_squared_pass_5e9():
    X, y = linear_data(20_500, 500)
    sel = selected(X[:20_000], y[:20_000], k=1000, sample_size=0)
    assert sel.estimate("refined", "classic").kappa == 1
    sel.update(X[20_000:], y[20_000:])
    assert 1 < sel.estimate("refined", "classic").kappa < 1.01


def test_a_large_kappa_gets_a_warning_that_names_the_remedy(early_sketch):
    X, y = linear_data(40_000, 20)
    steady = selected(X, y).estimate("refined", "classic")
    y[36_500:] += 300 * X[36_500:, 0]
    changed, exact = (selected(X, y, full=full).estimate("refined", "classic") for full in (False, True))
    warned = [any("full=True" in warning for warning in est.warnings) for est in (steady, changed, exact)]
    assert warned == [False, True, False] and changed.kappa > 1.2


def test_unnamed_streams_that_begin_alike_are_as_accurate_as_named_ones(early_sketch):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(20_000, 20))  # meters on one clock
    ys = [X.sum(axis=1) + rng.normal(size=20_000) for _ in range(30)]
    for y in ys:
        y[17_000:] += 5 * X[17_000:, 0]  # so that all their pilots err in the same way
    est = functools.reduce(operator.add, (selected(X, y, k=100) for y in ys)).estimate("refined", "classic")
    exact = FullFit.of(X, np.mean(ys, axis=0))
    assert est.kappa > 1.2 and np.mean(((est.coef - exact.coef) / est.stderr) ** 2) < 2


@pytest.mark.parametrize("method", ["iboss", "uniform", "weighted", "lasso"])
def test_r2_is_that_of_the_fits_own_predictions_over_all_rows(method):
    X, y = linear_data(20_000, 3)
    y += X[:, 0] ** 3
    est = selected(X, y).estimate(method)
    assert est.r2 == pytest.approx(1 - np.mean((y - est.predict(X)) ** 2) / y.var(), rel=1e-9)
    assert np.isnan([est.adj_r2, est.fvalue, est.f_pvalue]).tolist() == [method == "lasso"] * 3


def test_without_the_sums_r2_is_known_only_while_all_rows_are_held():
    X, y = linear_data(2000, 3)
    few, many = (selected(X[:n], y[:n], refine=False).estimate() for n in (900, 2000))
    assert few.r2 == pytest.approx(ols(X[:900], y[:900]).rsquared)
    assert np.isnan([many.r2, many.adj_r2, many.fvalue, many.f_pvalue]).all()
    assert many.to_dict()["r2"] is None and "R-squared" not in many.summary()


def test_where_it_is_not_available_the_error_says_why():
    old = ib.Selector.load(Path(__file__).parents[1] / "fixtures" / "v1-plain.iboss")
    with pytest.raises(ib.OptionError, match=r"saved by release 0\.1\.0.*method='weighted'"):
        old.estimate("refined", "classic")
    with pytest.raises(ib.OptionError, match="refine=False"):
        selected(*linear_data(2000, 2), refine=False).estimate("refined", "classic")
    with pytest.raises(ib.OptionError, match="each row's residual"):
        selected(*linear_data(100, 2)).estimate("refined", "hc3")


@pytest.mark.parametrize("refine", [True, False])
def test_a_column_aliased_only_in_the_subdata_is_told_from_a_collinear_one(refine):
    rng = np.random.default_rng(0)
    level = rng.choice(list("abcd"), 200_000, p=[0.0005, 0.3, 0.3, 0.3995])
    X = pd.get_dummies(level, drop_first=True).astype(float).assign(twin=lambda X: 3 * X.b + 0.1)
    y = X[["b", "c", "d"]].to_numpy() @ [10, 11, 12] + rng.normal(size=200_000)
    sel = selected(X, y, refine=refine, k=200)
    assert sel.estimate("iboss").aliased == ["d", "twin"]
    here, everywhere, *_ = sel.estimate("iboss").warnings
    assert "not in the data, so not estimated: 'd'. The other slopes change meaning" in here
    assert everywhere.endswith("collinear with earlier columns): 'twin'.")
    if refine:
        assert sel.estimate("refined", "classic").coef[:3] == pytest.approx([10, 11, 12], abs=0.4)


def test_columns_too_close_for_cross_products_are_not_called_collinear():
    X = np.linspace(-9, -3, 5000)[:, None] ** np.arange(1, 11)
    sel = selected(X, np.sin(X[:, 0]))
    assert any("Too nearly collinear" in warning for warning in sel.estimate("refined", "classic").warnings)
    assert any("could not be checked" in warning for warning in sel.estimate("weighted").warnings)


def test_the_1_of_an_indicator_and_the_0_of_its_product_are_not_codes():
    rng = np.random.default_rng(0)
    flag, year = (rng.random((2, 20_000)) < 0.2).astype(float), rng.uniform(2000, 2020, 20_000)
    flag[0, :500] = rng.uniform(0, 0.2, 500)  # imputed
    X = np.column_stack([*flag, year, flag[1] * year, np.where(rng.random(20_000) < 0.01, 0, year + 1)])
    found = selected(X, rng.normal(size=20_000)).diagnostics().suspicious()
    assert [row["note"] for row in found if row["note"]] == ["x4 = 0 looks like a code"]
