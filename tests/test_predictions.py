"""Predictions say when the data do not determine them, by every route."""

import functools
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import iboss_stream as ib
from tests.command import app
from tests.datasets import flights

pytestmark = pytest.mark.filterwarnings("error::iboss_stream.PredictionWarning")


def table(n, seed=0):
    rng = np.random.default_rng(seed)
    w = rng.exponential(size=n) / n
    x = rng.normal(size=n)
    y = 1 + 2 * x + rng.normal(size=n) / np.sqrt(w * n)
    return pd.DataFrame({"x": x, "y": y, "w": w, "g": rng.choice(["n", "s"], n)})


def selector(**options):
    return ib.Selector(target="y", features=["x"], **options)


def fed(model, rows):
    model.update(rows)
    return model


def wls_interval(old, new):
    fit = smf.wls("y ~ x", old, weights=old.w).fit()
    return fit.get_prediction(new, weights=new.w).conf_int(obs=True)


def command(tmp_path, model, rows, name="new.csv"):
    model.save(tmp_path / "state")
    path = tmp_path / name
    write = {".csv": rows.to_csv, ".parquet": rows.to_parquet}
    if path.suffix in write:
        write[path.suffix](path, index=False)
    else:
        rows.to_json(path, orient="records", lines=True, double_precision=15)
    line = [
        "predict",
        tmp_path / "state",
        path,
        "--interval",
        "prediction",
        "--cov",
        "classic",
        "-o",
        tmp_path / "out.csv",
    ]
    done = CliRunner().invoke(app, list(map(str, line)), catch_exceptions=False)
    return pd.read_csv(tmp_path / "out.csv"), done.stderr


KINDS = {
    "selector": lambda model: model,
    "grouped": lambda model: ib.Grouped(model, "g"),
    "windowed": lambda model: ib.Windowed(model, 1000),
    "windowed groups": lambda model: ib.Windowed(ib.Grouped(model, "g"), 1000),
}


@pytest.mark.parametrize("kind", KINDS)
def test_intervals_take_the_weights_of_new_rows_from_the_models_column(kind, tmp_path):
    old, new = table(400), table(400, seed=1)[:30]
    model = fed(KINDS[kind](selector(weight="w")), old)
    expected = wls_interval(old, new)
    if "group" in kind:
        for key in "ns":
            expected[new.g == key] = wls_interval(old[old.g == key], new[new.g == key])
    if kind == "selector":
        intervals = pickle.loads(pickle.dumps(model.estimate(cov="classic"))).predict_interval
    else:
        intervals = functools.partial(model.predict_interval, cov="classic")
    assert_allclose(intervals(new), expected)
    assert_allclose(intervals(new.to_dict("records")), expected)
    assert_allclose(intervals(new.assign(w=1), w=new.w), expected)
    with pytest.warns(ib.PredictionWarning, match="30 of 30 .* not positive"):
        assert np.isnan(intervals(new.assign(w=-1))).all()
    written, said = command(tmp_path, model, new)
    assert_allclose(written[["lower", "upper"]], expected)
    assert "warning" not in said

    bare = new.drop(columns="w")
    with pytest.raises(ib.InputError, match="column 'w'"):
        intervals(bare)
    assert np.isfinite(intervals(bare, kind="confidence")).all()
    with pytest.raises(ib.InputError, match="column 'w'"):
        command(tmp_path, model, bare)


@pytest.mark.parametrize("name", ["new.jsonl", "new.parquet"])
def test_a_file_of_any_format_gives_the_weights_or_is_refused(name, tmp_path):
    old, new = table(400), table(400, seed=1)[:5]
    model = fed(selector(weight="w"), old)
    assert_allclose(command(tmp_path, model, new, name)[0][["lower", "upper"]], wls_interval(old, new))
    with pytest.raises(ib.InputError, match="column 'w'"):
        command(tmp_path, model, new[["x"]], name)


def test_weights_that_came_beside_the_rows_are_asked_for():
    old, model = table(100), selector()
    model.update(old, w=old.w.to_numpy())
    with pytest.raises(ib.InputError, match="give w"):
        model.estimate().predict_interval([[0.0]])


@pytest.mark.parametrize("method", ["iboss", "refined", "weighted", "uniform"])
def test_off_a_collinearity_there_is_no_finite_interval_whatever_the_order_of_columns(method):
    old = table(3000).assign(a=lambda t: t.x, b=lambda t: 2 * t.x, c=7.0)
    new = pd.DataFrame({"a": [1, 1, 1e6, 1, np.nan], "b": [-5, 2, 2e6, 2, 1], "c": [7, 7, 7, 8, 7]})
    alone = ib.fit(old, target="y", features=["a"], method=method, k=3000).predict_interval(new[["a"]])
    found = []
    for features in (["a", "b", "c"], ["c", "b", "a"]):
        est = ib.fit(old, target="y", features=features, method=method, k=3000)
        with pytest.warns(ib.PredictionWarning, match="2 of 5 .* do not determine") as caught:
            bounds = est.predict_interval(new)
        with pytest.warns(ib.PredictionWarning):
            found.append(est.predict(new))
        assert caught[0].filename == __file__
        assert bounds[[0, 3]].tolist() == [[-np.inf, np.inf]] * 2
        assert_allclose(bounds[[1, 2, 4]], alone[[1, 2, 4]])
    assert_allclose(*found)


def test_the_command_counts_undetermined_rows(tmp_path):
    old = table(100).assign(b=lambda t: 2 * t.x)
    model = fed(ib.Selector(target="y", features=["x", "b"]), old)
    written, said = command(tmp_path, model, pd.DataFrame({"x": [1, 1], "b": [2, -5]}))
    assert np.isfinite(written.upper).tolist() == [True, False]
    assert "1 of 2 row(s), the data do not determine" in said and "'x', 'b'" in said


@pytest.mark.parametrize("method", ["iboss", "refined"])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_real_rows_that_keep_their_relations_raise_no_warning(method, dtype):
    rows = flights()[::5].dropna(subset=["arr_delay"])
    X = rows[["year", "hour", "minute", "sched_dep_time", "dep_delay", "distance"]].join(
        pd.get_dummies(rows.origin)
    )
    X = X.astype(dtype).assign(km=lambda t: t.distance * dtype(1.609344))
    est = ib.fit((X[::2], rows.arr_delay[::2]), method=method)
    assert {"year", "sched_dep_time", "LGA"} <= set(est.aliased)
    assert np.isfinite(est.predict_interval(X[1::2])).all()


def test_repeats_of_two_rows_do_not_measure_the_noise():
    est = ib.fit([{"x": 0, "y": 1}, {"x": 1, "y": 4}] * 6, target="y")
    with pytest.warns(ib.PredictionWarning, match="1 of 2 .* no more distinct rows than coefficients"):
        bounds = est.predict_interval([[1], [5]])
    assert_allclose(bounds, [[4, 4], [-np.inf, np.inf]])


@pytest.mark.parametrize("fresh", [1, 2, 3, 4, 50])
def test_a_window_predicts_only_once_it_has_enough_rows(fresh, tmp_path):
    old, new = table(100 + fresh), pd.DataFrame({"x": [0.5, 3.0]})
    model = fed(ib.Windowed(selector(), 100), old)
    start = 100 if fresh > 3 else 0
    expected = smf.ols("y ~ x", old[start : start + 100]).fit().get_prediction(new)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert_allclose(model.predict(new), expected.predicted_mean)
        assert_allclose(
            model.predict_interval(new, 0.9, cov="classic"), expected.conf_int(obs=True, alpha=0.1)
        )
    assert ["the window [0, 100) was used" in str(each.message) for each in caught] == [True] * 2 * (
        not start
    )
    written, said = command(tmp_path, model, new)
    assert_allclose(written.prediction, expected.predicted_mean)
    assert f"predicted from the window [{start}, {start + 100})" in said


def test_each_group_has_its_own_latest_window():
    old = table(150).assign(g=["n", "s"] * 50 + ["n"] * 48 + ["s", "late"])
    model = fed(ib.Windowed(ib.Grouped(selector(), "g"), 100), old)
    new = pd.DataFrame({"x": 1.0, "g": ["s", "n", "never", "late"]})
    with pytest.warns(ib.PredictionWarning) as caught:
        found = model.predict(new)
    expected = [smf.ols("y ~ x", rows).fit().params.sum() for rows in (old[1:100:2], old[100:148])]
    assert_allclose(found, [*expected, np.nan, old.y[149]])
    said = " ".join(str(each.message) for each in caught)
    assert "1 of 4 row(s), the window [0, 100) was used" in said and "too few distinct rows" in said


def test_a_window_of_repeats_predicts_only_at_its_own_points():
    old = table(100)
    model = fed(ib.Windowed(selector(), 100), old)
    before = model.predict([[5.0]])[0]
    model.update([{"x": 0, "y": 1}, {"x": 1, "y": 9}] * 20)
    with pytest.warns(ib.PredictionWarning, match=r"1 of 2 .* \[0, 100\)"):
        assert_allclose(model.predict([[1.0], [5.0]]), [9, before])


@pytest.mark.parametrize("formula", ["y ~ x | g", "y ~ x + C(g)"])
def test_a_level_is_predicted_by_the_latest_window_that_has_it(formula):
    old = table(150).assign(g=["n", "s"] * 50 + ["n"] * 50)
    model = fed(ib.Windowed(ib.Selector(formula=formula), 100), old)
    new = pd.DataFrame({"x": 1.0, "g": ["n", "s", "never"]})
    with pytest.warns(ib.PredictionWarning, match=r"1 of 3 .* \[0, 100\) .* their levels") as caught:
        found = model.predict(new)
    latest = smf.ols("y ~ x", old[100:]).fit().params.sum()
    earlier = smf.ols("y ~ x + g", old[:100]).fit().params.sum()
    assert_allclose(found, [latest, earlier, np.nan])
    assert len(caught) == 1


def test_rows_that_absorbed_effects_use_up_do_not_count_for_a_window():
    old = table(108).assign(g=[*range(10)] * 10 + [0, 0, 1, 1, 2, 3, 4, 5])
    model = fed(ib.Windowed(ib.Selector(formula="y ~ x | g"), 100), old)
    with pytest.warns(ib.PredictionWarning, match=r"\[0, 100\) was used"):
        model.predict({"x": 1.0, "g": 0})


def test_an_empty_windowed_model_and_a_bad_request_are_refused():
    model = ib.Windowed(selector(), 100)
    with pytest.raises(ib.NoDataError):
        model.predict([[1.0]])
    model.update(table(10))
    for request in ({"level": 95}, {"kind": "mean"}, {"method": "best"}):
        with pytest.raises(ib.OptionError):
            model.predict_interval([[1.0]], **request)
    with pytest.raises(ib.InputError, match="one for each of the 1 row"):
        model.predict_interval([[1.0]], w=[1, 2])
