"""Absorbed effects give what statsmodels gives with a dummy for each level."""

import json
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.regression.linear_model import OLS

import iboss_stream as ib
from iboss_stream._inference.fits import projection
from iboss_stream._sketch import cells
from tests.datasets import flights

pytestmark = pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
FACTORS = ["store", "hour", "kind"]


def sales(n=4000, seed=0):
    """The covariates depend on the levels, so a fit without the effects is far off."""
    rng = np.random.default_rng(seed)
    store = rng.integers(30, size=n)
    hour = (store + rng.integers(6, size=n)) % 12
    kind = rng.integers(4, size=n)
    day = rng.integers(25, size=n)
    effect = 3 * rng.normal(size=30)[store] + rng.normal(size=12)[hour] + kind
    a = rng.normal(size=n) + effect
    b = rng.normal(size=n) + rng.normal(size=25)[day]
    y = 2 * a - b + 2 * effect + rng.normal(size=n)
    columns = {"store": [f"s{i}" for i in store], "hour": hour, "kind": kind, "day": day}
    return pd.DataFrame({"a": a, "b": b, "y": y, **columns, "w": rng.lognormal(size=n)})


def with_dummies(frame, absorb, weight=None, formula="y ~ a + b", cluster=None):
    formula += "".join(f" + C({name})" for name in absorb)
    model = smf.wls(formula, frame, weights=frame[weight] if weight else 1.0)
    if cluster is None:
        return model.fit()
    return model.fit(cov_type="cluster", cov_kwds={"groups": pd.factorize(frame[cluster])[0]}, use_t=True)


def assert_equal_to(est, expected, rtol=1e-9):
    assert_allclose(est.coef, expected.params[est.features], rtol=rtol)
    assert_allclose(est.stderr, expected.bse[est.features], rtol=rtol)
    assert_allclose([est.r2, est.adj_r2], [expected.rsquared, expected.rsquared_adj], rtol=rtol)
    assert_allclose(est.sigma2, expected.scale, rtol=rtol)
    assert est.df == getattr(expected, "df_resid_inference", expected.df_resid)


def selector(absorb="store", **options):
    return ib.Selector(features=["a", "b"], target="y", absorb=absorb, **options)


def fit(frame, absorb="store", **options):
    """With the errors that statsmodels has too."""
    sel = selector(absorb, **options)
    sel.update(frame)
    return sel.estimate(cov="cluster" if options.get("cluster") else "classic")


@pytest.mark.parametrize("n", [400, 4000])
@pytest.mark.parametrize("count", [1, 2, 3])
@pytest.mark.parametrize(("weight", "cluster"), [(None, None), ("w", None), (None, "day"), ("w", "day")])
def test_slopes_errors_and_predictions_are_those_with_dummies(n, count, weight, cluster):
    frame, absorb = sales(n), FACTORS[:count]
    est = fit(frame, absorb, weight=weight, cluster=cluster)
    expected = with_dummies(frame, absorb, weight, cluster=cluster)
    assert_equal_to(est, expected)
    assert_allclose(est.within_r2, 1 - expected.ssr / with_dummies(frame, absorb, weight, "y ~ 1").ssr)
    assert_allclose(est.predict(frame[["a", "b", *absorb]]), expected.fittedvalues, atol=1e-9)


def test_two_factors_on_the_real_flights():
    frame = flights().iloc[::20].dropna(subset=["arr_delay"])
    frame = frame[frame.duplicated("dest", keep=False)]  # statsmodels would count the singletons
    est = ib.fit(
        frame, formula="arr_delay ~ dep_delay + air_time | dest + hour", cluster="month", method="full"
    )
    terms = "arr_delay ~ dep_delay + air_time"
    assert_equal_to(est, with_dummies(frame, ["dest", "hour"], None, terms, "month"), rtol=1e-7)


def test_effects_add_up_to_the_predictions_and_keep_their_levels_as_text():
    frame = sales().replace({"store": {"s0": "=1+1", "s1": "007", "s2": "<b>é"}})
    est = fit(frame, ["store", "hour"])
    effects = est.effects("pandas")
    assert list(effects.columns) == ["column", "level", "effect", "n"]
    store, hour = (effects[effects.column == name].set_index("level") for name in ("store", "hour"))
    assert list(hour.index) == list(map(str, range(12)))
    assert store.n.to_dict() == frame.store.value_counts().to_dict()
    total = frame.store.map(store.effect) + frame.hour.astype(str).map(hour.effect)
    assert_allclose(est.intercept + frame[["a", "b"]] @ est.coef + total, est.predict(frame))
    assert abs(store.effect @ store.n) < 1e-8
    with pytest.raises(ib.OptionError, match="no absorb"):
        ib.fit(frame, features=["a"]).effects()


def test_intervals_of_predictions_count_the_error_of_the_effect():
    frame = sales(300)
    expected = with_dummies(frame, ["store"]).get_prediction(frame)
    assert_allclose(fit(frame).predict_interval(frame, kind="confidence"), expected.conf_int())
    assert_allclose(fit(frame).predict_interval(frame.to_dict("records")), expected.conf_int(obs=True))


def test_levels_that_look_alike_stay_apart_with_a_warning():
    est = fit(sales().replace({"store": {"s1": "North", "s2": "NORTH"}}))
    assert len(est.effects()) == 30
    assert "'NORTH' and 'North'" in est.warnings[0]


def test_the_commands_fit_save_and_predict(tmp_path):
    frame = sales()
    frame.to_csv(tmp_path / "sales.csv", index=False)
    frame[["a", "b", "store", "hour"]][:5].to_csv(tmp_path / "new.csv", index=False)

    def run(command):
        words = [sys.executable, "-m", "iboss_stream", *command.split(), "--method", "refined"]
        return subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, check=True).stdout

    flags = "--target y --features a,b --absorb store,hour --cluster day"
    found = json.loads(run(f"fit sales.csv {flags} --save sales.iboss --json"))
    expected = with_dummies(frame, ["store", "hour"], cluster="day")
    assert_allclose(list(found["stderr"].values()), expected.bse[["a", "b"]])
    assert (found["absorbed"], found["clusters"]) == ({"store": 30, "hour": 12}, 25)
    assert_allclose(
        np.array(run("predict sales.iboss new.csv").split()[1:], float), expected.fittedvalues[:5]
    )


def test_an_unseen_or_missing_level_has_no_prediction():
    est = fit(sales())
    rows = [{"a": 0, "b": 0, "store": store} for store in ("s1", "new", None)]
    assert np.isnan(est.predict(rows)).tolist() == [False, True, True]
    assert np.isnan(est.predict_interval(rows)[1:]).all()


@pytest.mark.parametrize(
    "absorb", [["store", "region"], ["hour", "kind", "sum"], ["region", "hour", "store"]]
)
def test_redundant_levels_take_no_degrees_of_freedom(absorb):
    frame = sales()
    frame = frame.assign(region=frame.store.str[-1], sum=frame.hour + frame.kind)
    assert_equal_to(fit(frame, absorb), with_dummies(frame, absorb), rtol=1e-7)


def test_levels_that_no_row_links_cannot_be_predicted_together():
    frame = sales().assign(region=lambda rows: rows.store.str[-1])
    est = fit(frame, ["store", "region"])
    assert "Each level of 'store' lies within one level of 'region'" in est.warnings[0]
    halves = frame.assign(hour=frame.hour + 100 * (frame.store < "s2"))
    assert "'store' and 'hour' fall into 2 sets" in fit(halves, ["kind", "store", "hour"]).warnings[0]
    rows = [{"a": 0, "b": 0, "store": "s11", "region": region} for region in "12"]
    assert np.isnan(est.predict(rows)).tolist() == [False, True]


@pytest.mark.parametrize("n", [500, 4000])
def test_a_column_that_is_constant_within_levels_is_aliased_and_named(n):
    frame = sales(n)
    frame["size"] = np.sqrt(frame.store.str[1:].astype(int)) * 1e3 + frame.hour / 7
    est = ib.fit(frame, formula="y ~ size + a + b | store + hour", cov="classic")
    assert est.aliased == ["size"]
    (warning,) = est.warnings
    assert "constant within the levels of 'store', 'hour'" in warning and "'size'" in warning
    expected = with_dummies(frame, ["store", "hour"])
    assert_allclose(est.stderr[1:], expected.bse[["a", "b"]])
    assert_allclose(est.predict(frame), expected.fittedvalues, atol=1e-8)


@pytest.mark.parametrize("absorb", [["store"], ["store", "hour"]])
def test_huge_effects_cost_no_digits(absorb):
    frame = sales()
    frame[["a", "y"]] = (frame[["a", "y"]] * 1024).round() / 1024  # so that adding the effects is exact
    huge = 1e9 * frame.store.str[1:].astype(int)
    est = fit(frame.assign(a=frame.a + huge, y=frame.y - 3 * huge), absorb)
    expected = with_dummies(frame, absorb)
    assert_allclose(est.coef, expected.params[["a", "b"]], rtol=1e-7)
    assert_allclose(est.stderr, expected.bse[["a", "b"]], rtol=1e-7)


def chain(links=300):
    """Each worker links one firm to the next, which is as poorly connected as two factors can be."""
    worker = np.repeat(np.arange(links), 6)
    return sales(len(worker)).assign(store=worker, hour=worker + np.arange(len(worker)) % 2)


def test_poorly_connected_factors_converge():
    est = fit(chain(), ["store", "hour"])
    assert_equal_to(est, with_dummies(chain(), ["store", "hour"]), rtol=1e-7)
    assert not any("converge" in warning for warning in est.warnings)


def test_a_projection_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr(projection, "MOST_ITERATIONS", 5)
    assert any("did not converge" in warning for warning in fit(chain(), ["store", "hour"]).warnings)


def test_batches_saves_and_merges_of_parts_with_other_levels_change_nothing():
    frame = sales(9000).sort_values("store")
    options = {"absorb": ["store", "hour"], "cluster": "day", "weight": "w"}
    parts = [selector(stream=name, **options) for name in "abc"]
    parts[0].consume(frame[:200].to_dict("records"))
    parts[1].consume(frame[start : start + 700] for start in range(200, 5100, 700))
    parts[2].update(frame[5100:])
    parts = [ib.Selector.from_bytes(part.to_bytes()) for part in parts]
    expected = with_dummies(frame, ["store", "hour"], "w", cluster="day")
    for merged in (parts[0] + parts[1] + parts[2], parts[2] + (parts[1] + parts[0])):
        est = pickle.loads(pickle.dumps(merged.estimate()))
        assert_equal_to(est, expected)
        assert set(est.effects()["level"]) >= set(frame.store)


def test_groups_and_windows_absorb_their_own_rows_and_forget_old_names():
    frame = sales(24_000)
    frame["store"] += "/" + (frame.index // 100).astype(str)  # stores come and go
    model = ib.Windowed(ib.Grouped(selector(k=40), "kind"), 1000, step=500, keep=2)
    model.consume(frame[start : start + 500] for start in range(0, len(frame), 500))
    assert len(model._intake.current().level_names) < frame.store.nunique()
    assert b"s1/0" not in model.to_bytes()
    last = frame[-1000:].query("kind == 2")
    expected = with_dummies(last, ["store"])
    model = ib.Windowed.from_bytes(model.to_bytes())
    assert_equal_to(model.estimate(cov="classic")[2], expected)
    assert_allclose(model.predict(last, "refined"), expected.fittedvalues)


def test_the_iboss_fit_and_its_diagnostics_use_the_kept_rows_less_their_effects():
    frame = sales(20_000)
    frame.loc[frame.a.idxmax(), "y"] += 30
    sel = selector(k=400)
    sel.update(frame)
    kept = sel.subdata()
    assert_allclose(kept.X, frame.loc[kept.position, ["a", "b"]])
    numbers = frame[["a", "b", "y"]]
    within = (numbers - numbers.groupby(frame.store).transform("mean")).loc[kept.position]
    expected = smf.ols("y ~ a + b", within).fit()
    assert_allclose(sel.estimate("iboss").coef, expected.params[1:])
    assert_allclose(sel.estimate("iboss").stderr, expected.bse[1:])
    influence = expected.get_influence()
    of_effects = (1 / frame.groupby("store").y.transform("size") - 1 / len(frame))[kept.position]
    inflation = (1 - influence.hat_matrix_diag) / (1 - influence.hat_matrix_diag - of_effects)
    assert_allclose(sel.diagnostics().cooks_distance, influence.cooks_distance[0] * inflation**2)
    assert sel.diagnostics().suspicious(1)[0]["origin"] == f"position {frame.a.idxmax()}"


def test_iboss_intervals_cover_when_levels_have_few_rows():
    covered = []
    for seed in range(150):
        rng = np.random.default_rng(seed)
        store = np.arange(2000) // 2
        a = rng.normal(size=2000)
        y = a + 5 * rng.normal(size=1000)[store] + rng.normal(size=2000)
        low, high = ib.fit(
            {"a": a, "y": y, "store": store}, absorb="store", k=100, method="iboss"
        ).conf_int()[0]
        covered.append(low < 1 < high)
    assert np.mean(covered) > 0.92


@pytest.mark.parametrize("size", [37, 4000])
def test_past_the_limit_new_cells_are_skipped_and_known_ones_go_on(monkeypatch, size):
    text = sum(map(len, {"unusable", *sales().store}))
    monkeypatch.setattr(cells, "CELL_BYTES", 20 * 8 * 11 + text)
    frame = sales()
    frame.loc[0, ["store", "y"]] = "unusable", np.nan
    sel = selector(on_limit="skip")
    sel.consume(frame[start : start + size] for start in range(0, len(frame), size))
    admitted = frame[frame.store.isin(frame.store[1:].unique()[:20])]
    assert sel.skipped == {"missing": 1, "too_many_cells": len(frame) - 1 - len(admitted)}
    assert_equal_to(sel.estimate(cov="classic"), with_dummies(admitted, ["store"]))
    assert "limit of absorbed cells" in sel.estimate().warnings[-1]

    other = selector(stream="other")
    other.update(frame[~frame.store.isin(admitted.store)])
    with pytest.raises(ib.MergeError, match="more than 21 combinations"):
        sel.merge(other)
    assert sel.n == len(admitted)
    with pytest.raises(ib.LimitError, match=r"limit of absorbed cells.*on_limit='skip'"):
        selector().update(frame[1:])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"absorb": list("abcd")}, "at most 3"),
        ({"absorb": "y", "target": "y"}, "cannot also be absorbed"),
        ({"absorb": "g", "formula": "y ~ x | h"}, "leave out absorb"),
        ({"formula": "y ~ x | log(h)"}, "name the columns to absorb"),
        ({"formula": "y ~ x | g^log(h)"}, "name the columns to absorb"),
        ({"formula": "y ~ g^h"}, "combines columns only after"),
        ({"absorb": "g^"}, "a column on each side"),
        ({"absorb": "g^y", "target": "y"}, "cannot also be absorbed"),
        ({"formula": "y ~ x | g | h"}, "needs the form"),
    ],
)
def test_options_that_cannot_be_used_are_refused(options, message):
    with pytest.raises(ib.OptionError, match=message):
        ib.Selector(**options)


def test_effects_nested_in_the_clusters_do_not_make_the_mean_exact():
    frame = sales(600)
    frame["b"] -= frame.b.mean()
    est = ib.fit(frame, formula="y ~ b | store", cluster="store")
    expected = with_dummies(frame, ["store"], formula="y ~ b", cluster="store")
    assert_allclose(est.intercept_stderr, np.sqrt(expected.scale / 600 * 30 / 29 * 599 / 598))


def test_effects_count_among_the_coefficients_of_a_saturated_fit():
    frame = sales(5).assign(store=list("aabbc"))
    est = ib.fit(frame, formula="y ~ a + b | store")
    assert_allclose(est.predict(frame), frame.y)
    with pytest.warns(ib.PredictionWarning, match="no more distinct rows than coefficients"):
        est.predict(frame.assign(a=0.0))


def test_what_cannot_be_done_with_effects_is_explained():
    with pytest.raises(ib.OptionError, match="There are none with cluster"):
        ib.fit(sales(100), formula="y ~ a | store", cluster="day", cov="robust")
    with pytest.raises(ib.OptionError, match="absorbed effects have no standard errors"):
        ib.fit(sales(100), formula="y ~ a | store").test("C(store)")


@pytest.mark.parametrize("weight", [None, "w"])
def test_hc3_and_studentised_residuals_count_the_leverage_of_the_effects(weight):
    frame = sales(150).assign(store=np.arange(150) // 3)
    sel = ib.Selector(formula="y ~ a + b | store", weight=weight)
    sel.update(frame)
    weighted = with_dummies(frame, ["store"], weight).model
    expected = OLS(weighted.wendog, weighted.wexog).fit(cov_type="HC3")
    for method in ("iboss", "uniform", "weighted"):
        assert_allclose(sel.estimate(method, "hc3").stderr, expected.bse[-2:])
    assert_allclose(sel.diagnostics().studentized, expected.get_influence().resid_studentized_external)
