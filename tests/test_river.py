import copy
import math
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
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
    metrics,
    model_selection,
    preprocessing,
)

import iboss_stream as ib
from iboss_stream.river import IBOSSRegressor
from tests.oracle import algorithm_1, linear_data, ols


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


@pytest.mark.parametrize("options", [{}, {"k": 30}])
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


@settings(max_examples=25)
@given(
    st.sampled_from(["plain", "timestamp", "collinear", "one-hot", "late", "heavy", "wild responses"]),
    st.sampled_from([12, 50, 1000]),
    st.integers(0, 99),
    st.sampled_from([1, 3]),
)
def test_every_prediction_equals_a_fresh_fit_of_the_rows_so_far(kind, k, seed, stride):
    X, y = shaped(kind, 300, seed)
    model, sel = IBOSSRegressor(k=k), ib.Selector(k=k)
    for i, (x, target) in enumerate(as_rows(X, y)):
        if i > 7 and i % stride == 0:
            est, dist = sel.estimate(), model.predict_dist_one(x)
            assert model.predict_one(x) == pytest.approx(
                est.predict(X[i])[0], rel=1e-7, abs=1e-7 * math.sqrt(est.sigma2)
            )
            offset = np.where(np.isnan(est.coef), 0, X[i] - X[:i].mean(axis=0))
            variance = est.sigma2 * (1 + 1 / i) + offset @ np.nan_to_num(est.cov) @ offset
            assert dist.sigma**2 == pytest.approx(variance, rel=1e-5)
        model.learn_one(x, target)
        sel.update(X[i], target)
    assert model.to_selector().subdata().position.tolist() == sel.subdata().position.tolist()
    assert model.to_selector().sample().position.tolist() == sel.sample().position.tolist()


def test_predictions_do_not_drift_over_a_million_changes():
    X, y = shaped("timestamp", 1_000_000, 0)
    model, worst = IBOSSRegressor(), 0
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


def test_merged_models_equal_one_that_learnt_everything():
    X, y = linear_data(4000, 3)
    rows = as_rows(X, y)
    a, b = learnt(rows[:1500], k=60), learnt(rows[1500:], k=60)
    a.predict_one({})
    a.merge(b)
    assert a.weights == pytest.approx(learnt(rows, k=60).weights) and (a.n, b.n) == (4000, 2500)
    with pytest.raises(ib.MergeError, match="different k"):
        a.merge(IBOSSRegressor())


def test_merging_lines_up_different_keys():
    a, b = learnt([({"u": 1}, 3), ({"u": 2}, 5)]), learnt([({"v": 1}, 0), ({"a": 1, "u": 1}, 7)])
    empty = IBOSSRegressor()
    empty.merge(a)
    empty.merge(b)
    empty.learn_one({}, 1)
    assert empty.weights == pytest.approx({"u": 2, "v": -1, "a": 4})


def test_copies_are_independent_and_go_on_alike():
    rows = as_rows(*linear_data(600, 2))
    model = learnt(rows[:300], k=20)
    model.predict_one(rows[0][0])
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        mae(twin, rows[300:])
        assert twin.weights == pytest.approx(learnt(rows, k=20).weights)
    assert model.n == 300


def test_a_pickle_from_the_first_release_opens():
    model = pickle.loads((Path(__file__).parent / "fixtures" / "v1-river.pickle").read_bytes())
    assert (model.k, model.n) == (10, 50)
    assert model.predict_one({"a": 2, 7: 1}) == pytest.approx(1 + 2 * 2 - 1)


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
