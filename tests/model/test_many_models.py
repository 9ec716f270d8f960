"""Several responses, and other models of the columns kept. statsmodels fits each one from the rows."""

import copy
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyfixest as pf
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import iboss_stream as ib
from tests.datasets import FLIGHTS, flights
from tests.oracle import jackknife, linear_data

TARGETS = ["arr_delay", "air_time", "dep_delay"]
FEATURES = ["distance", "hour"]
ORIGINS = "C(origin, levels=['EWR', 'JFK', 'LGA'])"
WIDE = f"arr_delay + log(air_time) ~ dep_delay + log(distance) + hour*{ORIGINS}"
log = np.log  # for the formulas of statsmodels


@pytest.fixture(scope="module")
def rows():
    columns = [*TARGETS, *FEATURES, "origin", "dest", "month", "day"]
    return flights()[columns].iloc[::50][:4096].reset_index(drop=True)


def fed(rows, model=None, **options):
    model = ib.Selector(**options) if model is None else model
    model.update(rows)
    return model


def assert_same(est, oracle):
    names = ["Intercept", *est.features]
    assert sorted(names) == sorted(oracle.params.index)
    assert_allclose([est.intercept, *est.coef], oracle.params[names], rtol=1e-7)
    assert_allclose([est.intercept_stderr, *est.stderr], oracle.bse[names], rtol=1e-7)


@pytest.mark.parametrize("route", ["frame", "records", "csv", "parquet", "arrays", "frames", "pairs"])
def test_every_route_gives_a_fit_for_each_target(rows, route, tmp_path):
    table = rows[[*TARGETS, *FEATURES]]
    X, Y = table[FEATURES], table[TARGETS]
    table.to_csv(tmp_path / "csv", index=False)
    table.to_parquet(tmp_path / "parquet")
    source = {
        "frame": table,
        "records": iter(table.to_dict("records")),
        "arrays": (X.to_numpy(), Y.to_numpy()),
        "frames": (X, Y[TARGETS[::-1]]),
        "pairs": zip(X[:40].to_numpy(), Y[:40].to_numpy(), strict=True),
    }.get(route, tmp_path / route)
    features = FEATURES if route in ("arrays", "pairs") else None
    fits = ib.fit(source, target=TARGETS, features=features, cov="classic")
    assert list(fits) == TARGETS
    for target, est in fits.items():
        assert (est.target, est.features) == (target, FEATURES)
        assert set(est.to_frame()["target"]) == {target}
        assert_same(est, smf.ols(f"{target} ~ distance + hour", table[: est.n]).fit())
        assert est.n == (40 if route == "pairs" else len(table))


def test_a_list_of_one_target_gives_a_dict_too_and_so_does_watching(rows):
    assert list(ib.fit(rows, target=["air_time"], features=FEATURES)) == ["air_time"]
    looks = list(ib.watch(rows, target=TARGETS, features=FEATURES, every=2048))
    assert [look["dep_delay"].n for look in looks] == [2048, 4096]


@pytest.mark.parametrize("method", ["refined", "iboss", "weighted"])
def test_a_further_target_has_the_answer_of_a_selector_of_its_own(rows, method):
    options = {"features": FEATURES, "k": 200, "stream": "s", "where": "dep_delay < 200 and month > 1"}
    est = fed(rows, target=TARGETS, **options).estimate(method, target="dep_delay")
    alone = fed(rows, target="dep_delay", **options).estimate(method)
    assert_allclose([est.coef, est.stderr], [alone.coef, alone.stderr], rtol=1e-9)
    new = rows[FEATURES][:3]
    assert_allclose(pickle.loads(pickle.dumps(est)).predict_interval(new), alone.predict_interval(new))
    assert_allclose(est.predict(new.to_numpy()), alone.predict(new))


@pytest.mark.parametrize(
    "formula",
    [
        "arr_delay ~ dep_delay",
        "log(air_time) ~ C(origin) + log(distance)",
        "dep_delay ~ arr_delay + hour",
        "arr_delay ~ hour + C(origin):hour",
        "arr_delay ~ C(origin):hour",
    ],
)
def test_any_model_of_the_columns_kept_after_saving_and_merging(rows, formula):
    first, second = (fed(part, formula=WIDE, k=100) for part in (rows[:1500], rows[1500:]))
    merged = ib.Selector.from_bytes(first.to_bytes()) + second
    est = pickle.loads(pickle.dumps(merged.estimate(cov="classic", formula=formula)))
    oracle = smf.ols(formula, rows).fit()
    assert_allclose(np.sort([est.intercept, *est.coef]), np.sort(oracle.params), rtol=1e-7)
    assert_allclose(np.sort([est.intercept_stderr, *est.stderr]), np.sort(oracle.bse), rtol=1e-7)
    assert est.r2 == pytest.approx(oracle.rsquared)
    new = rows[[name for name in rows if name in formula.partition("~")[2]]][:20]
    assert_allclose(est.predict_interval(new), oracle.get_prediction(new).conf_int(obs=True), rtol=1e-7)


def test_a_sub_model_may_take_another_reference_and_spelling(rows):
    est = fed(rows, formula=WIDE).estimate(formula="np.log(air_time) ~ C(origin, Treatment('LGA'))")
    assert est.features == ["C(origin)[T.EWR]", "C(origin)[T.JFK]"]
    means = np.log(rows.air_time).groupby(rows.origin).mean()
    assert_allclose(est.coef, means[:2] - means["LGA"])


def test_a_sub_model_has_its_own_jackknife(rows):
    est = fed(rows, target=TARGETS, features=FEATURES).estimate(formula="air_time ~ dep_delay + distance")
    whole, cov = jackknife(*(rows[c].to_numpy() for c in (est.features, "air_time")), np.arange(4096) // 256)
    assert_allclose(est.stderr, np.maximum(np.sqrt(cov.diagonal()), whole.bse)[1:], rtol=1e-6)


def test_a_sub_model_keeps_the_weights_and_the_clusters(rows):
    sel = fed(rows, formula=WIDE, weight="month", cluster="dest")
    oracle = smf.wls("log(air_time) ~ hour + arr_delay", rows, weights=rows.month)
    oracle = oracle.fit(cov_type="cluster", cov_kwds={"groups": rows.dest.factorize()[0]})
    assert_same(sel.estimate(formula="log(air_time) ~ hour + arr_delay"), oracle)


@pytest.mark.parametrize("effects", ["", "| month", "| month + dest"])
def test_a_sub_model_absorbs_any_of_the_effects_as_pyfixest_does(rows, effects):
    rows = rows[rows.groupby("dest").dest.transform("size") > 1]
    options = {"formula": "arr_delay + air_time ~ dep_delay + hour | dest + month", "weight": "distance"}
    halves = [fed(half, cluster="day", k=100, **options) for half in (rows[:2000], rows[2000:])]
    formula = f"air_time ~ hour + arr_delay {effects}"
    est = pickle.loads(pickle.dumps((halves[0] + halves[1]).estimate(formula=formula)))
    oracle = pf.feols(formula, rows, weights="distance", vcov={"CRV1": "day"})
    assert_allclose(est.coef, oracle.coef()[est.features], rtol=1e-6)
    assert_allclose(est.stderr, oracle.se()[est.features], rtol=1e-6)
    assert_allclose(est.predict(rows[:9]), oracle.predict()[:9], rtol=1e-6)


@pytest.mark.parametrize("formula", ["arr_delay ~ hour", "arr_delay ~ 0 + hour", "arr_delay ~ hour | dest"])
def test_with_fewer_effects_the_default_errors_are_those_of_a_model_of_its_own(rows, formula):
    est = fed(rows, formula="arr_delay ~ dep_delay + hour | month + dest").estimate(formula=formula)
    alone = ib.fit(rows, formula=formula)
    assert est.cov_type == alone.cov_type == "robust"
    assert_allclose([est.coef, est.stderr], [alone.coef, alone.stderr], rtol=1e-7)


def test_the_option_absorb_stays_for_a_formula_without_a_bar(rows):
    est = fed(rows, target=TARGETS, features=FEATURES, absorb="month").estimate(formula="air_time ~ hour")
    assert est.coef == pytest.approx(smf.ols("air_time ~ hour + C(month)", rows).fit().params["hour"])


def test_groups_and_windows_answer_for_every_target_and_any_formula(rows):
    template = ib.Selector(target=TARGETS, features=FEATURES)
    groups = fed(rows, ib.Grouped(template, "origin"))
    windows = fed(rows, ib.Windowed(copy.copy(template), 2048))
    jfk = rows[rows.origin == "JFK"]
    formula = "air_time ~ dep_delay"
    assert_same(groups.estimate(cov="classic", formula=formula)["JFK"], smf.ols(formula, jfk).fit())
    assert_same(windows.estimate(cov="classic", formula=formula), smf.ols(formula, rows[2048:]).fit())
    new = jfk[["origin", "dep_delay"]][:5]
    assert_allclose(groups.predict(new, formula=formula), smf.ols(formula, jfk).fit().predict(new))
    assert_allclose(windows.predict(new, formula=formula), windows.estimate(formula=formula).predict(new))

    table = groups.to_frame()
    assert table["target"].to_list() == np.tile(np.repeat(TARGETS, 3), 3).tolist()
    for target in TARGETS:
        own = table.filter((pl.col("target") == target) & (pl.col("origin") == "JFK"))
        assert_allclose(own["estimate"], smf.ols(f"{target} ~ distance + hour", jfk).fit().params)
        assert_allclose(own["stderr"][1:], groups.estimate(target=target)["JFK"].stderr)
    assert len(windows.to_frame()) == 2 * 3 * 3
    last = windows.to_frame(formula=formula)[2:]
    assert last["term"].to_list() == ["intercept", "dep_delay"]
    assert_allclose(last["estimate"], smf.ols(formula, rows[2048:]).fit().params)


def test_a_model_says_when_it_inherits_the_gaps_of_a_column_that_it_does_not_use():
    rows = pd.read_csv(FLIGHTS, nrows=3000)
    sel = fed(rows, target="arr_delay", features=["distance", "dep_delay"])
    lost = int(rows.dep_delay.isna().sum())
    assert f"inherits the loss of {lost} row(s) that were skipped for 'dep_delay'" in " ".join(
        sel.estimate(formula="arr_delay ~ distance").summary().split()
    )
    assert "inherits" not in sel.estimate().summary()
    assert "inherits" not in sel.estimate(formula="dep_delay ~ arr_delay").summary()
    fits = ib.fit(rows, target=["distance", "arr_delay"], features=["hour"])
    assert ["inherits" in est.summary() for est in fits.values()] == [True, False]


@pytest.mark.usefixtures("early_sketch")
def test_sketched_sums_serve_their_own_model_alone_and_several_targets_are_never_sketched():
    X, y = linear_data(12_000, 20)
    rows = pd.DataFrame(X).add_prefix("x").assign(y=y)
    sketched = fed(rows, target="y")
    assert sketched.estimate().kappa > 1
    with pytest.raises(ib.OptionError, match=r"sketched.*full=True"):
        sketched.estimate(formula="y ~ x0")
    reordered = sketched.estimate(formula="y ~ " + " + ".join(rows.columns[-2::-1]))
    assert_allclose(reordered.coef[::-1], sketched.estimate().coef)
    for sel in (fed(rows, target="y", full=True), fed(rows, target=["y", "x19"])):
        assert_same(sel.estimate(cov="classic", formula="y ~ x0"), smf.ols("y ~ x0", rows).fit())


def test_rows_that_were_selected_on_a_column_are_not_fitted_with_it_as_the_response(rows):
    sel = fed(rows, target="air_time", features=FEATURES, k=100)
    assert sel.estimate(formula="distance ~ air_time").to_dict()["iboss"] is None
    with pytest.raises(ib.OptionError, match="selected on 'distance'"):
        sel.estimate("iboss", formula="distance ~ air_time")


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"target": "hour"}, "must be one of 'arr_delay', 'log.air_time.', not 'hour'"),
        ({"formula": "arr_delay ~ distance"}, "'distance', which was not kept.*'log.distance.'"),
        ({"formula": "arr_delay ~ C(dest)"}, "'C.dest.', which was not kept"),
        ({"formula": "arr_delay ~ I(hour + 1)"}, "not kept"),
        ({"formula": "arr_delay ~ `log(distance)`"}, "not kept"),
        ({"formula": "arr_delay ~ hour | dest"}, "that were absorbed"),
        ({"formula": "arr_delay ~ C(origin, levels=['EWR', 'JFK'])"}, "every level of 'origin'"),
        ({"formula": "arr_delay ~ C(origin, Treatment('SFO'))"}, "not among the levels"),
        ({"formula": "arr_delay ~ open('x')"}, "not allowed"),
        ({"formula": 3}, "must be text"),
    ],
)
def test_what_was_not_kept_is_refused_by_name(rows, asked, message):
    with pytest.raises(ib.OptionError, match=message):
        fed(rows[:50], formula=WIDE).estimate(**asked)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": ["y", "y"]}, "twice"),
        ({"target": []}, "must name a column"),
        ({"target": ["y", "z"], "features": ["z"]}, "'z' cannot also be a feature"),
        ({"target": ["y", "z"], "absorb": "z"}, "'z' cannot also be absorbed"),
        ({"formula": "y + z ~ x + z"}, "'z' cannot also be a covariate"),
        ({"formula": "y / z ~ x"}, r"I\(a / b\)"),
        ({"formula": "y ~ 0 + x", "absorb": "g"}, "span an intercept"),
    ],
)
def test_responses_that_make_no_sense_are_refused_when_the_model_is_made(options, message):
    with pytest.raises(ib.OptionError, match=message):
        ib.Selector(**options)


def test_an_array_of_responses_needs_a_column_for_each():
    sel = ib.Selector(target=["y", "z"], features=["x"])
    with pytest.raises(ib.InputError, match="a column for each of 'y', 'z'"):
        sel.update(np.ones((5, 1)), np.ones((5, 3)))
    with pytest.raises(ib.InputError, match="no named column such as 'z'"):
        sel.update(np.ones((5, 1)), np.ones(5))


def test_the_bounds_of_any_target_skip_the_row_for_all(rows):
    sel = fed(rows, target=TARGETS, features=FEATURES, bounds={"dep_delay": (None, 60)})
    assert sel.skipped == {"out_of_bounds": (rows.dep_delay > 60).sum()}
    assert np.isfinite(sel.estimate().predict(rows[FEATURES])).all()


@pytest.mark.parametrize(
    "formula",
    [
        "log(distance / air_time) ~ hour",
        "log(distance / air_time) ~ log(distance)",
        "I(arr_delay - dep_delay) ~ dep_delay + C(origin)",
    ],
)
def test_a_response_may_be_computed_from_several_columns(rows, formula, tmp_path):
    gappy = rows.assign(air_time=rows.air_time.mask(rows.index == 7))
    gappy.to_csv(tmp_path / "rows.csv", index=False)
    est = pickle.loads(pickle.dumps(ib.fit(tmp_path / "rows.csv", formula=formula, cov="classic")))
    oracle = smf.ols(formula, gappy).fit()
    assert_same(est, oracle)
    new = rows[[name for name in rows if name in formula.partition("~")[2]]][:5]
    assert_allclose(est.predict(new), oracle.predict(new))
