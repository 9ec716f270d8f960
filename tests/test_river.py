import copy
import datetime as dt
import math
import pickle
from collections import OrderedDict
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from river import (
    checks,
    compose,
    datasets,
    ensemble,
    evaluate,
    feature_extraction,
    linear_model,
    metrics,
    model_selection,
    preprocessing,
    stats,
)
from river.datasets import synth

import iboss_stream as ib
from iboss_stream.river import IBOSSRegressor
from tests.forecasts import airline_error
from tests.oracle import algorithm_1, linear_data, ols

each_method = pytest.mark.parametrize("method", ["iboss", "refined"])


def as_rows(X, y):
    return [
        ({f"x{j:02}": v for j, v in enumerate(row)}, t) for row, t in zip(X.tolist(), y.tolist(), strict=True)
    ]


def learnt(rows, **options):
    model = IBOSSRegressor(**options)
    for x, y in rows:
        model.learn_one(x, y)
    return model


def mae(model, rows):
    return evaluate.progressive_val_score(rows, model, metrics.MAE()).get()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"k": 30},
        {"k": 30, "method": "iboss"},
        {"window": 40},
        {"window": 100, "method": "iboss"},
        {"half_life": 500},
    ],
)
def test_rivers_own_checks_pass_with_none_skipped(options):
    assert IBOSSRegressor()._unit_test_skips() == set()
    checks.check_estimator(IBOSSRegressor(**options))


def test_progressive_error_on_trump_approval():
    assert mae(IBOSSRegressor(), datasets.TrumpApproval()) <= 0.55


def shaped(kind, n, seed):
    X, y = linear_data(n, 5, seed)
    rng = np.random.default_rng(seed)
    if kind == "timestamp":
        X[:, 1] = 1.7e12 + 1000 * np.arange(n)
    if kind == "collinear":
        X[:, 3], X[:, 4] = X[:, 0] - 2 * X[:, 1], 7
    if kind == "one-hot":
        X[:, 1:] = np.eye(4)[rng.choice(4, n, p=[0.6, 0.3, 0.09, 0.01])]
    if kind == "late":
        X[: n // 2, 2] = 0
    if kind == "heavy":
        X = rng.standard_cauchy((n, 5))
    if kind == "wild responses":
        y[rng.random(n) < 0.02] = 1e9
    return X, y


@each_method
@pytest.mark.filterwarnings("ignore::iboss_stream.PredictionWarning")
@settings(max_examples=25)
@given(
    st.sampled_from(["plain", "timestamp", "collinear", "one-hot", "late", "heavy", "wild responses"]),
    st.sampled_from([12, 50, 1000]),
    st.integers(0, 99),
    st.sampled_from([1, 3]),
)
def test_every_determined_prediction_equals_a_fresh_fit_of_the_rows_so_far(method, kind, k, seed, stride):
    X, y = shaped(kind, 300, seed)
    model, sel, compared = IBOSSRegressor(k=k, method=method), ib.Selector(k=k, full=True), 0
    for i, (x, target) in enumerate(as_rows(X, y)):
        if i > 7 and i % stride == 0:
            est, dist = sel.estimate(method, "classic"), model.predict_dist_one(x)
            offset = np.where(np.isnan(est.coef), 0, X[i] - X[:i].mean(axis=0))
            of_the_fit = offset @ np.nan_to_num(est.cov) @ offset
            if np.isinf(est.predict_interval(X[i])).any():  # as for a level that the subdata lacks
                of_the_fit = np.nan
            if of_the_fit < (3.99 if i > 10 else 0.99) * est.sigma2:
                compared += stride
                assert dist.mu == pytest.approx(est.predict(X[i])[0], rel=1e-7, abs=1e-7 * est.sigma2**0.5)
            variance = est.sigma2 * (1 + 1 / i) + of_the_fit
            assert np.isnan(variance) or dist.sigma**2 == pytest.approx(variance, rel=1e-5)
        model.learn_one(x, target)
        sel.update(X[i], target)
    assert compared > 240
    assert model.to_selector().subdata().position.tolist() == sel.subdata().position.tolist()
    assert model.to_selector().sample().position.tolist() == sel.sample().position.tolist()


@each_method
def test_predictions_do_not_drift_over_a_million_changes(method):
    X, y = shaped("timestamp", 1_000_000, 0)
    model, worst = IBOSSRegressor(method=method), 0
    for start in range(0, len(y), 50_000):
        for x, target in as_rows(X[start : start + 50_000], y[start : start + 50_000]):
            model.predict_one(x)
            model.learn_one(x, target)
        worst = max(worst, abs(model.predict_one(x) - model.estimate().predict(x)[0]))
    assert worst < 1e-8
    assert model.to_selector().subdata().position.tolist() == algorithm_1(X, 1000)


def test_predictions_are_sensible_with_fewer_rows_than_features():
    X, y = linear_data(50, 50)
    model, errors = IBOSSRegressor(), []
    assert model.predict_one({"a": 1}) == 0 and model.predict_dist_one({}).sigma == 1
    for x, target in as_rows(X, y):
        errors.append(abs(model.predict_one(x) - target))
        model.learn_one(x, target)
        assert model.predict_one(x) == pytest.approx(target, abs=1e-3)
    assert np.mean(errors) < y.std() / 2


def test_absent_keys_are_0_and_new_keys_have_a_past_of_0():
    X, y = linear_data(300, 4)
    X[np.random.default_rng(0).random(X.shape) < 0.4], X[:100, 3], X[:2] = 0, 0, 0
    names = [1, "1", ("a", None), "y"]
    model = IBOSSRegressor()
    for row, target in zip(X, y, strict=True):
        x = {name: value for name, value in zip(names, row, strict=True) if value}
        model.predict_one(x)
        model.learn_one(x, target)
    assert_allclose([model.intercept, *(model.weights[name] for name in names)], ols(X, y).params, rtol=1e-8)
    assert model.predict_one({"never seen": 5}) == pytest.approx(model.intercept)


def test_absent_keys_can_skip_the_row_instead():
    model = learnt([({"a": 0, "b": 1}, 0), ({"a": 5}, 99), ({"a": 2, "b": 1}, 2)], on_absent="skip")
    model.learn_many(pd.DataFrame({"b": [1, 2]}), pd.Series([5, 6]))
    assert (model.n, model.skipped) == (2, {"missing": 3})
    assert model.predict_one({"b": 1}) == pytest.approx(1)


def test_k_grows_only_when_it_would_fall_below_2p():
    model = learnt(as_rows(*linear_data(100, 3)), k=10)
    model.learn_one({"p": 1, "q": 1}, 0)
    assert model.to_selector().k == 10
    model.learn_one({"r": 1}, 0)
    assert model.to_selector().k == 12


@pytest.mark.parametrize("predicting", [False, True])
def test_bad_rows_are_counted_and_poison_nothing(predicting):
    rows = as_rows(*linear_data(200, 2))
    bad = [({"x00": None, "x01": 1}, 1), ({"x00": math.nan, "x01": 1}, 1), ({"x00": 1, "x01": math.inf}, 1)]
    bad += [({"x00": 1, "x01": 1}, None), ({"x00": 1, "new": math.nan}, 1)]
    model = IBOSSRegressor()
    for x, y in [*bad, *rows[:100], *bad, *rows[100:], *bad]:
        assert not predicting or math.isfinite(model.predict_one(x))
        model.learn_one(x, y)
    assert model.predict_one(rows[0][0]) == pytest.approx(learnt(rows).predict_one(rows[0][0]))
    assert (model.n, model.skipped, list(model.weights)) == (
        200,
        {"infinite": 3, "missing": 12},
        ["x00", "x01"],
    )
    assert model.to_selector().subdata().position.tolist() == [*range(5, 105), *range(110, 210)]


def test_text_and_too_many_features_are_refused_and_change_nothing():
    model = learnt([({"a": 1}, 1)], max_features=2)
    before = pickle.dumps(model)
    for refused in (
        lambda: model.learn_one({"a": "3"}, 1),
        lambda: model.learn_one({"a": 1, "city": "Oslo"}, 1),
        lambda: model.predict_one({"a": "x"}),
        lambda: model.learn_many(pd.DataFrame({"city": ["Oslo"]}), pd.Series([1])),
    ):
        with pytest.raises(ib.InputError, match="OneHotEncoder"):
            refused()
    with pytest.raises(ib.InputError, match="max_features=2"):
        model.learn_one({"b": 1, "c": 1}, 1)
    assert pickle.dumps(model) == before


@pytest.mark.parametrize("library", [pd, pl])
def test_mini_batches_equal_single_rows(library):
    X, y = linear_data(3000, 3)
    rows, model = as_rows(X, y), IBOSSRegressor(k=60)
    frame = library.DataFrame([x for x, _ in rows])
    model.learn_many(frame[["x02", "x00", "x01"]], library.Series(y))
    predictions = model.predict_many(frame[5:9])
    assert isinstance(predictions, library.Series)
    assert_allclose(predictions, [learnt(rows, k=60).predict_one(x) for x, _ in rows[5:9]])


@each_method
def test_merged_models_equal_one_that_learnt_everything(method):
    X, y = linear_data(4000, 3)
    rows = as_rows(X, y)
    a, b = learnt(rows[:1500], k=60, method=method), learnt(rows[1500:], k=60, method=method)
    a.predict_one({})
    a.merge(b)
    assert a.weights == pytest.approx(learnt(rows, k=60, method=method).weights)
    assert (a.n, b.n) == (4000, 2500)
    with pytest.raises(ib.MergeError, match="different k"):
        a.merge(IBOSSRegressor())


def test_merging_lines_up_different_keys():
    a, b = learnt([({"u": 1}, 3), ({"u": 2}, 5)]), learnt([({"v": 1}, 0), ({"a": 1, "u": 1}, 7)])
    empty = IBOSSRegressor()
    empty.merge(a)
    empty.merge(b)
    empty.learn_one({}, 1)
    assert empty.weights == pytest.approx({"u": 2, "v": -1, "a": 4})


@each_method
def test_copies_are_independent_and_go_on_alike(method):
    rows = as_rows(*linear_data(600, 2))
    model = learnt(rows[:300], k=20, method=method)
    model.predict_one(rows[0][0])
    for twin in (
        copy.deepcopy(model),
        pickle.loads(pickle.dumps(model)),
        model.clone(include_attributes=True),
    ):
        mae(twin, rows[300:])
        assert twin.weights == pytest.approx(learnt(rows, k=20, method=method).weights)
    assert model.n == 300


def test_a_pickle_from_the_first_release_opens():
    model = pickle.loads((Path(__file__).parent / "fixtures" / "v1-river.pickle").read_bytes())
    assert (model.k, model.n, model.method, model.estimate().method) == (10, 50, "iboss", "iboss")
    assert model.predict_one({"a": 2, 7: 1}) == pytest.approx(1 + 2 * 2 - 1)


def test_a_pickle_names_nothing_private():
    model = learnt(as_rows(*linear_data(50, 2)))
    assert b"iboss_stream._" not in pickle.dumps(model) and b"river._" not in pickle.dumps(model)


def test_debug_one_adds_up_to_the_prediction():
    model, x = learnt(as_rows(*linear_data(99, 2))), {"x00": 2.0, "x01": None, "other": 1}
    lines = model.debug_one(x).splitlines()[1:]
    assert sum(float(line.split()[-1]) for line in lines) == pytest.approx(model.predict_one(x), abs=1e-4)


def test_it_works_in_pipelines():
    rng = np.random.default_rng(0)
    cities = [({"city": c}, {"a": 1, "b": 5, "c": 9}[c]) for c in rng.choice(list("abc"), 500).tolist()]
    for drop_zeros in (False, True):
        assert mae(preprocessing.OneHotEncoder(drop_zeros=drop_zeros) | IBOSSRegressor(), cities) < 0.1
    curve = [({"a": a, "b": b}, 1 + a * b + a * a) for a, b in rng.normal(size=(500, 2)).tolist()]
    model = feature_extraction.PolynomialExtender() | IBOSSRegressor()
    mae(model, curve[:10])
    assert mae(model, curve[10:]) < 1e-9
    growth = [({"a": a}, math.exp(2 * a)) for a in rng.random(500).tolist()]
    assert mae(compose.TargetTransformRegressor(IBOSSRegressor(), math.log, math.exp), growth) < 0.05


@pytest.mark.parametrize(
    "wrap",
    [
        lambda models: ensemble.BaggingRegressor(models[0], n_models=3, seed=0),
        lambda models: ensemble.EWARegressor(models, learning_rate=0.001),
        lambda models: model_selection.GreedyRegressor(models),
        lambda models: model_selection.SuccessiveHalvingRegressor(models, metrics.MAE(), budget=1000),
    ],
)
def test_it_works_in_ensembles_and_model_selection(wrap):
    assert mae(wrap([IBOSSRegressor(k=100), IBOSSRegressor(k=300)]), as_rows(*linear_data(1500, 3))) < 1


@each_method
def test_early_forecasts_do_not_explode(method):
    assert airline_error(IBOSSRegressor(method=method)) < 2 * airline_error(None)


@each_method
@pytest.mark.parametrize("n", [3, 10, 200, 2500])
@pytest.mark.parametrize("partner", [0, 1], ids=["nearly constant", "nearly collinear"])
def test_a_direction_that_only_jittered_has_no_say_until_it_has_varied(method, n, partner):
    rng = np.random.default_rng(n)

    def row(t):
        a = rng.normal()
        return {"a": a, "t": t + partner * a + 1e-7 * rng.random()}, 5 + 2 * a + rng.normal() / 10

    model, x = learnt([row(20) for _ in range(n)], method=method), {"a": 1, "t": 21 + partner}
    prediction = model.predict_one(x)
    assert prediction == pytest.approx(7, abs=3 if n == 3 else 1.2 if partner else 0.2)
    many = model.predict_many(pd.DataFrame([x, *[row(20)[0]] * 50_000, x]))
    assert [many.iloc[0], many.iloc[-1]] == pytest.approx([prediction] * 2)
    lines = model.debug_one(x).splitlines()[1:]
    assert sum(float(line.split()[-1]) for line in lines) == pytest.approx(prediction, abs=1e-4)
    for _ in range(20):
        model.learn_one(*row(21))
    assert model.predict_one(x) == pytest.approx(model.estimate(method).predict(x)[0], rel=1e-9)


def test_a_slope_that_the_rows_determine_is_followed_however_far():
    model, x = learnt(as_rows(*linear_data(300, 2))), {"x00": 1e6, "x01": 0}
    assert model.predict_one(x) == pytest.approx(model.estimate().predict(x)[0], rel=1e-9)
    assert learnt([({"a": a}, 1 + 2 * a) for a in range(3)]).predict_one({"a": 1000}) == pytest.approx(2001)


@each_method
def test_weights_give_weighted_least_squares_by_every_route(method):
    X, y = linear_data(500, 3)
    w = np.random.default_rng(0).exponential(size=500)
    w[:100], w[[200, 201, 202]] = 1, [0, -1, np.nan]
    rows, frame = as_rows(X, y), pd.DataFrame(X, columns=["x00", "x01", "x02"])
    one, many, piped = (IBOSSRegressor(k=60, method=method) for _ in range(3))
    pipeline = compose.Select(*frame) | piped
    for (x, target), weight in zip(rows, w, strict=True):
        one.predict_one(x)
        one.learn_one(x, target, w=weight)
    many.learn_many(frame[:100], pd.Series(y[:100]))
    many.learn_many(frame[100:], y[100:], w=w[100:])
    pipeline.learn_many(frame[:400], pd.Series(y[:400]), w=pd.Series(w[:400]))
    for (x, target), weight in zip(rows[400:], w[400:], strict=True):
        pipeline.learn_one(x, target, w=weight)
    usable = np.flatnonzero(w > 0)
    fitted = usable if method == "refined" else usable[algorithm_1(X[usable], 60)]
    slopes = sm.WLS(y[fitted], sm.add_constant(X[fitted]), w[fitted]).fit().params[1:]
    intercept = np.average((y - X @ slopes)[usable], weights=w[usable])
    for model in (one, many, piped):
        assert_allclose([model.intercept, *model.weights.values()], [intercept, *slopes], rtol=1e-9)
        assert (model.n, sum(model.skipped.values())) == (497, 3)


def test_a_common_weight_changes_no_prediction():
    plain, heavy = IBOSSRegressor(), IBOSSRegressor()
    for x, y in as_rows(*linear_data(40, 8)):
        assert heavy.predict_one(x) == pytest.approx(plain.predict_one(x))
        plain.learn_one(x, y)
        heavy.learn_one(x, y, w=1e6)


def test_default_predictions_are_those_of_least_squares_on_all_rows():
    X, y = linear_data(6000, 20)
    rows, model = as_rows(X, y), IBOSSRegressor(k=40)
    mae(model, rows)
    assert_allclose([model.predict_one(x) for x, _ in rows[:9]], ols(X, y).fittedvalues[:9], rtol=1e-9)


def test_the_estimate_is_the_fit_that_the_model_predicts_with():
    X, y = linear_data(2000, 3)
    default, selecting = learnt(as_rows(X, y), k=40), learnt(as_rows(X, y), k=40, method="iboss")
    est, chosen = default.estimate(), algorithm_1(X, 40)
    assert (est.method, est.cov_type) == ("refined", "robust")
    assert_allclose(est.coef, ols(X, y).params[1:])
    for est in (selecting.estimate(), default.estimate("iboss")):
        assert (est.method, est.cov_type) == ("iboss", "classic")
        assert_allclose(est.coef, ols(X[chosen], y[chosen]).params[1:])
    with pytest.raises(ib.OptionError, match="make the model with method='refined'"):
        selecting.estimate("refined")


@pytest.mark.parametrize(
    "stray", [np.datetime64("2024-01-01", "ns"), np.timedelta64(5, "ns"), dt.date.today()]
)
def test_a_time_among_numbers_costs_its_row(stray):
    rows = [({"a": stray if a == 50 else float(a)}, 2.0 * a) for a in range(100)]
    one, many = learnt([*rows, ({"a": 1.0}, stray)]), IBOSSRegressor()
    many.learn_many(pd.DataFrame({"a": pd.Series([x["a"] for x, _ in rows], dtype=object)}), range(0, 200, 2))
    assert (one.skipped, many.skipped) == ({"not_numeric": 2}, {"not_numeric": 1})
    for model in (one, many, pickle.loads(pickle.dumps(one))):
        assert model.weights["a"] == pytest.approx(2)
        assert model.predict_one({"a": stray}) == pytest.approx(model.predict_one({"a": None}))


def test_a_column_of_times_counts_in_seconds():
    times = np.datetime64("2024-01-01", "ns") + np.arange(20) * np.timedelta64(1, "m")
    one, many = learnt([({"t": t}, i) for i, t in enumerate(times)]), IBOSSRegressor()
    many.learn_many(pl.DataFrame({"t": times}), pl.Series(range(20)))
    for model in (one, many):
        model.learn_one({"t": 17.0}, 0)
        model.learn_one({"t": dt.datetime(1970, 1, 2)}, (86_400 - 1_704_067_200) / 60)
        model.learn_one({"t": 1_704_067_200.0}, 0)
        assert model.weights["t"] == pytest.approx(1 / 60)
        assert model.predict_one({"t": dt.datetime(2024, 1, 1, 1)}) == pytest.approx(60, abs=1e-4)
        assert model.predict_one({"t": 17.0}) == pytest.approx(model.predict_one({"t": None}))
        assert (model.n, model.skipped) == (22, {"not_numeric": 1})


def test_every_kind_of_number_and_mapping_is_the_same_row():
    kinds = [float, int, np.float64, np.float32, np.int64, np.int8, Decimal, Fraction]
    plain = [({"a": float(a), "b": float(a % 2)}, float(a * a)) for a in range(24)]
    mixed = [
        ((dict, OrderedDict)[a % 3 == 0](a=kinds[a % 8](a), b=bool(a % 2)), kinds[a % 7](a * a % 128))
        for a in range(24)
    ]
    model = learnt([*mixed, ({"a": 10**400, "b": 0}, 1)])
    assert model.weights == learnt([(x, y % 128) for x, y in plain]).weights
    assert model.skipped == {"infinite": 1}


@pytest.mark.parametrize("kind", [float, np.array])
def test_a_row_that_changes_after_its_prediction_is_learnt_as_it_then_stands(kind):
    model, x = IBOSSRegressor(), {"a": kind(0.0)}
    for a in range(1, 20):
        model.predict_one(x)
        x["a"] += 1  # in place, for an array
        model.learn_one(x, 3.0 * a)
    assert [model.intercept, model.weights["a"]] == pytest.approx([0, 3], abs=1e-9)


def test_a_shuffled_pandas_series_is_refused():
    X, y, model = pd.DataFrame({"a": [1.0, 2, 3]}), pd.Series([2.0, 4, 6]), IBOSSRegressor()
    for arguments in ((X, y[::-1]), (X, y, y[::-1])):
        with pytest.raises(ib.InputError, match="different orders"):
            model.learn_many(*arguments)
    assert model.n == 0


@pytest.mark.parametrize(("method", "k"), [("iboss", 1000), ("refined", 12)])
def test_a_window_predicts_as_windowed_does(method, k):
    X, y = linear_data(330, 3)
    X[:150, 2], y[[70, 199]] = 0, np.nan
    rows = [({key: value for key, value in x.items() if value}, target) for x, target in as_rows(X, y)]
    model = IBOSSRegressor(k=k, method=method, window=80)
    recent = ib.Windowed(ib.Selector(k=k), 80, step=20)
    for i, (x, target) in enumerate(rows):
        if i > 30 and not 150 <= i < 160:
            assert model.predict_one(x) == pytest.approx(recent.estimate(method).predict(X[i])[0], rel=1e-8)
        if i % 97 == 0:
            model = pickle.loads(pickle.dumps(model))
        model.learn_one(x, target)
        recent.update(X[i], target)
    last = np.flatnonzero(~np.isnan(y))[260:]
    assert_allclose(list(model.weights.values()), ols(X[last], y[last]).params[1:])
    assert (model.n, model.skipped, model.estimate().n) == (328, {"missing": 2}, 68)


def test_a_window_selects_from_its_own_rows_and_holds_no_others():
    X, y = linear_data(5000, 2)
    rows, model = as_rows(X, y), IBOSSRegressor(k=20, window=400, method="iboss")
    mae(model, rows[:1050])
    size = len(pickle.dumps(model))
    mae(model, rows[1050:4950])
    chosen = 4600 + np.array(algorithm_1(X[4600:4950], 20))
    assert_allclose(list(model.weights.values()), ols(X[chosen], y[chosen]).params[1:])
    assert len(pickle.dumps(model)) < 1.1 * size
    with pytest.raises(ib.MergeError, match="window"):
        model.merge(IBOSSRegressor(k=20, window=400))


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
@pytest.mark.parametrize("half_life", [7.5, 500])
@pytest.mark.parametrize("kind", ["plain", "timestamp", "collinear", "late", "wild responses"])
def test_a_half_life_predicts_as_weighted_least_squares_does(kind, half_life):
    X, y = shaped(kind, 700, 0)
    y[::50] = np.nan
    w = np.random.default_rng(0).uniform(1, 3, len(y))
    model, equal = IBOSSRegressor(half_life=half_life), []
    for i, (x, target) in enumerate(as_rows(X, y)):
        x = {key: value for key, value in x.items() if value}  # so that a late column is a new key
        if i > 30 and not 350 <= i < 360:
            past = np.flatnonzero(~np.isnan(y[:i]))
            weights = w[past] * 0.5 ** (np.arange(len(past))[::-1] / half_life)
            fit = sm.WLS(y[past], np.c_[np.ones(len(past)), X[past] - X[i]], weights).fit()
            equal.append(abs(model.predict_one(x) - fit.params[0]) < 1e-8 * np.sqrt(fit.scale))
        if i == 100:
            model = pickle.loads(pickle.dumps(model))
        model.learn_one(x, target, w[i])
    assert np.mean(equal) >= (1 if half_life == 500 else 0.99)  # a few points lie too far from so few rows


def test_a_half_life_gives_the_same_by_batch_and_as_its_estimate():
    X, y = linear_data(900, 3)
    rows, single, batched = as_rows(X, y), IBOSSRegressor(half_life=40), IBOSSRegressor(half_life=40)
    mae(single, rows)
    batched.learn_many(pd.DataFrame([x for x, _ in rows]), pd.Series(y))
    x = rows[0][0]
    running, exact = single.predict_dist_one(x), copy.deepcopy(batched).predict_dist_one(x)
    assert (running.mu, running.sigma) == pytest.approx((exact.mu, exact.sigma), rel=1e-9)
    estimate = single.estimate(cov="classic")
    assert (estimate.effective_n, estimate.predict(x)[0]) == (115, pytest.approx(running.mu))
    assert np.diff(estimate.predict_interval(x)).item() == pytest.approx(2 * 1.98 * running.sigma, rel=0.01)
    with pytest.raises(ib.MergeError, match="half-life"):
        single.merge(batched)


@pytest.mark.parametrize("repeats", [1, 6])
def test_a_half_life_makes_no_wild_prediction_from_few_distinct_rows(repeats):
    for seed in range(3):
        rows = list(synth.Friedman(seed=seed).take(25))
        assert max(errors_of(IBOSSRegressor(half_life=200), rows, repeats)) < 50


@pytest.mark.parametrize(
    "options",
    [
        {"window": 3},
        {"window": "1h"},
        {"method": "weighted"},
        {"k": 0},
        {"half_life": 0},
        {"half_life": "1h"},
        {"half_life": 50, "window": 50},
        {"half_life": 50, "method": "iboss"},
        {"half_life": 50, "k": 50},
    ],
)
def test_a_bad_parameter_is_named(options):
    with pytest.raises(ib.OptionError, match=next(iter(options))):
        IBOSSRegressor(**options)


def flipping(n=10_000, p=5):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, p))
    return as_rows(X, X.sum(axis=1) * np.repeat([1, -1], n // 2) + rng.normal(size=n))


@pytest.mark.parametrize(
    ("stream", "window"),
    [(lambda: list(synth.FriedmanDrift("gra", (1300, 2600), seed=0).take(4000)), 400), (flipping, 200)],
    ids=["Friedman", "flipping"],
)
def test_a_window_follows_drift_as_well_as_gradient_descent(stream, window):
    rows, gradient = stream(), preprocessing.StandardScaler() | linear_model.LinearRegression()
    assert mae(IBOSSRegressor(window=window), rows) <= mae(gradient, rows) < mae(IBOSSRegressor(), rows)


def test_a_window_undoes_the_harm_of_a_step_that_learns():
    rng = np.random.default_rng(0)
    levels, shops = rng.normal(50, 5, size=20), rng.integers(20, size=4000).tolist()
    rows = [({"shop": shop}, levels[shop] + rng.normal()) for shop in shops]

    def late_error(**options):
        model = feature_extraction.TargetAgg(by="shop", how=stats.Mean()) | IBOSSRegressor(**options)
        mae(model, rows[:2000])
        return evaluate.progressive_val_score(rows[2000:], model, metrics.RMSE()).get()

    assert late_error(window=1000) < 1.05 and late_error() > 2


@each_method
def test_predictions_stay_right_when_new_keys_outnumber_the_kept_rows(method):
    """The model has seen more rows than it has features, but holds too few of them to update a fit."""
    rng = np.random.default_rng(0)
    model = IBOSSRegressor(k=10, method=method)
    for a in rng.normal(size=200):
        model.learn_one({"a": a}, a + rng.normal())
    for row in rng.normal(size=(50, 41)):
        x = dict(zip(["a", *range(40)], row.tolist(), strict=True))
        refitted = pickle.loads(pickle.dumps(model))
        assert model.predict_one(x) == pytest.approx(refitted.predict_one(x), abs=1e-8)
        model.learn_one(x, x["a"] + rng.normal())


def errors_of(model, rows, repeats=1, w=None):
    errors = []
    for x, y in rows:
        errors.append(model.predict_one(x) - y)
        for _ in range(repeats):
            model.learn_one(x, y, **({} if w is None else {"w": w}))
    return np.array(errors)


@each_method
@pytest.mark.parametrize("seed", range(3))
def test_bagging_makes_no_wild_prediction(method, seed):
    model = ensemble.BaggingRegressor(IBOSSRegressor(method=method), n_models=5, seed=seed)
    assert np.abs(errors_of(model, synth.Friedman(seed=seed).take(60))).max() < 50


@each_method
@pytest.mark.parametrize("repeats", [2, 6, 20])
def test_a_repeated_row_is_a_heavier_row(method, repeats):
    rows = list(synth.Friedman(seed=repeats).take(45))
    repeated = errors_of(IBOSSRegressor(method=method), rows, repeats)
    assert_allclose(repeated, errors_of(IBOSSRegressor(method=method), rows, w=repeats), atol=1e-4)
    assert np.abs(repeated).max() < 50


@each_method
def test_further_passes_over_a_few_rows_change_no_prediction(method):
    rows = list(synth.Friedman(seed=0).take(211))
    new = pd.DataFrame([x for x, _ in rows[11:]])
    once, often = learnt(rows[:11], method=method), learnt(rows[:11] * 30, method=method)
    assert_allclose(often.predict_many(new), once.predict_many(new), atol=1e-4)
    assert often.predict_dist_one(rows[-1][0]).sigma > 1


@each_method
@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize("order", ["abc", "cba", "bca"])
def test_an_unseen_level_gets_the_mean_of_the_levels(method, noise, order):
    rng, means = np.random.default_rng(0), {"a": 10, "b": 20, "c": 90}
    model = preprocessing.OneHotEncoder() | IBOSSRegressor(method=method)
    levels = [*order, *rng.choice(list("abc"), 300, p=[0.85, 0.13, 0.02]).tolist()]
    errors = errors_of(model, [({"g": g}, means[g] + noise * rng.normal()) for g in levels])
    assert np.abs(errors[3:]).max() < 1e-6 + 6 * noise, "a rare level is no less sure for its repeats"
    assert model.predict_one({"g": "new"}) == pytest.approx(40, abs=1e-6 + noise)


@each_method
def test_off_a_collinearity_the_prediction_is_that_of_the_minimum_norm_fit(method):
    X, y = shaped("collinear", 200, 0)
    model = IBOSSRegressor(method=method)
    mae(model, as_rows(X[:150], y[:150]))
    model.learn_many(pd.DataFrame([x for x, _ in as_rows(X[150:], y[150:])]), y[150:])
    new = np.random.default_rng(1).normal(size=(20, 5))
    scale = np.append(np.ptp(X[:, :4], axis=0), 1)
    slopes = np.linalg.pinv((X - X.mean(axis=0)) / scale, rcond=1e-10) @ (y - y.mean()) / scale
    expected = y.mean() + (new - X.mean(axis=0)) @ slopes
    queries = [x for x, _ in as_rows(new, expected)]
    assert_allclose([model.predict_one(x) for x in queries], expected, rtol=1e-7)
    assert_allclose(model.predict_many(pd.DataFrame(queries)), expected, rtol=1e-7)


@each_method
def test_keys_that_have_left_the_window_are_freed(method):
    rng = np.random.default_rng(0)
    model = IBOSSRegressor(window=40, max_features=8, method=method)
    rows = [({"a": a, f"day {i // 10}": 1}, 2 * a + i // 10) for i, a in enumerate(rng.normal(size=300))]
    errors = errors_of(model, rows)
    assert np.abs(errors[10:].reshape(-1, 10)[:, 1:]).max() < 1e-6
    assert "day 0" not in model.weights and model.weights["a"] == pytest.approx(2)
    with pytest.raises(ib.InputError, match="max_features=8"):
        model.learn_one(dict.fromkeys(range(5), 1), 0)


def test_a_batch_is_predicted_as_its_rows_are_whatever_it_holds():
    X, y = linear_data(300, 3)
    model = learnt(as_rows(X, y))
    frame = pd.DataFrame({"x00": [1, np.nan, np.inf, 1e200, 1e6], "x01": np.arange(5), "other": "text"})
    frame["x02"] = np.array([1, 0, 1, 0, 1], bool)
    assert_allclose(model.predict_many(frame), [model.predict_one(x) for x in frame.to_dict("records")])
    assert model.predict_many(frame[:0]).empty and IBOSSRegressor().predict_many(frame).tolist() == [0] * 5
