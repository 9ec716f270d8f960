"""A half-life gives weighted least squares with exponential weights, by every route."""

import copy
import datetime as dt
import json
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from typer.testing import CliRunner

import iboss_stream as ib
from tests import datasets, trials
from tests.command import app

DAY = 86_400
START = 1_700_000_000
TIMED = {"features": ["a", "b"], "target": "y", "half_life": "7d", "time": "t"}


def drifting(n=3000, days=300, seed=0):
    rng = np.random.default_rng(seed)
    a, b, noise = rng.normal(size=(3, n))
    t = START + np.sort(rng.integers(days * DAY, size=n))
    y = np.linspace(0, 3, n) * a - b + noise
    return pd.DataFrame(
        {"t": t, "a": a, "b": b, "y": y, "w": rng.uniform(1, 4, n), "g": rng.choice(list("pqr"), n)}
    )


def decays(rows, half_life="7d"):
    ages = (
        (rows.t.max() - rows.t.to_numpy()) / (7 * DAY)
        if half_life == "7d"
        else np.arange(len(rows))[::-1] / half_life
    )
    return 0.5**ages


def wls(rows, half_life="7d", w=1.0):
    return (
        sm.WLS(rows.y, sm.add_constant(rows[["a", "b"]]), decays(rows, half_life) * w).fit().params.to_numpy()
    )


def params(estimate):
    return list(estimate.params.values())


def fed(rows, size=10**9, **options):
    model = ib.Selector(**TIMED | options)
    for start in range(0, len(rows), size):
        model.update(rows[start : start + size])
    return model


@pytest.mark.parametrize("days", [1, 20, 300, 9000])
def test_any_batching_and_order_give_weighted_least_squares_and_the_same_errors(days):
    rows = drifting(days=days)
    whole = fed(rows, weight="w").estimate()
    assert params(whole) == pytest.approx(wls(rows, w=rows.w), rel=1e-9)
    for arriving in (rows, rows[::-1], rows.sample(frac=1, random_state=0)):
        estimate = fed(arriving, 97, weight="w").estimate()
        assert params(estimate) == pytest.approx(params(whole), rel=1e-9)
        assert estimate.stderr == pytest.approx(whole.stderr, rel=1e-6)
        assert estimate.df >= min(8, estimate.effective_n - 3)


@pytest.mark.parametrize("half_life", [2.5, 50, 100_000])
def test_a_half_life_in_rows_counts_the_usable_ones(half_life):
    rows = drifting()
    rows.loc[::7, "a"] = np.nan
    options = {"half_life": half_life, "time": None}
    by_record = ib.fit(rows.to_dict("records"), **TIMED | options)
    for estimate in (fed(rows, **options).estimate(), fed(rows, 333, **options).estimate(), by_record):
        assert params(estimate) == pytest.approx(wls(rows.dropna(), half_life), rel=1e-9)


def test_classic_errors_are_the_sandwich_and_the_summary_gives_the_effective_rows():
    rows = drifting()
    d = decays(rows)
    X = sm.add_constant(rows[["a", "b"]]).to_numpy()
    bread = np.linalg.inv(X.T * d @ X)
    meat = X.T * d**2 @ X
    sigma2 = d @ (rows.y - X @ wls(rows)) ** 2 / (d.sum() - np.trace(bread @ meat))
    estimate = fed(rows).estimate(cov="classic")
    expected = np.sqrt(sigma2 * np.diag(bread @ meat @ bread))
    assert [estimate.intercept_stderr, *estimate.stderr] == pytest.approx(expected, rel=0.02)
    assert estimate.effective_n == estimate.to_dict()["effective_n"] == round(d.sum() ** 2 / (d @ d))
    assert f"Half-life: 1w; effective number of rows = {estimate.effective_n}" in estimate.summary()
    assert (fed(rows).estimate().stderr >= estimate.stderr).all()
    assert np.diff(estimate.predict_interval(rows[:1])).item() == pytest.approx(4 * sigma2**0.5, rel=0.1)
    assert pickle.loads(pickle.dumps(estimate)).summary() == estimate.summary()


@pytest.mark.parametrize("parts", [lambda at: at % 5, lambda at: at // 700])
def test_shards_merge_exactly_and_a_saved_model_goes_on(parts):
    rows = drifting().assign(t=lambda rows: rows.t - START - 200 * DAY)  # across the start of 1970
    early = rows[:2900]
    merged = sum(fed(part, time_unit="s") for _, part in early.groupby(parts))
    resumed = ib.Selector.from_bytes(merged.to_bytes())
    resumed.update(rows[2900:])
    assert params(resumed.estimate()) == pytest.approx(wls(rows), rel=1e-9)
    assert resumed.estimate().stderr == pytest.approx(fed(rows, time_unit="s").estimate().stderr, rel=1e-6)
    assert params(copy.copy(merged).estimate()) == pytest.approx(wls(early), rel=1e-9)


@pytest.mark.parametrize("count", [1, 5, 200])
@pytest.mark.parametrize("spread", [0, 100 * DAY])
def test_wild_times_are_set_aside_wherever_they_come(count, spread):
    rows = drifting()
    wild = drifting(count, seed=1).assign(t=4_000_000_000 + spread * np.arange(count))
    both = pd.concat([rows, wild])
    for arriving in (both, both.sample(frac=1, random_state=0), *[both[::-1]] * (count < 30)):
        model = fed(arriving, 101, time_unit="s")
        assert params(model.estimate()) == pytest.approx(wls(rows), rel=1e-9)
        assert f"{count} row(s) are left out for now" in model.estimate().warnings[-1]
        assert len(model.to_bytes()) < 15_000


def test_rows_after_a_real_gap_count_once_there_are_enough():
    rows = drifting()
    rows.loc[2940:, "t"] += 70 * DAY
    model = fed(rows[:2950])
    assert model.estimate().n == 2940
    model.update(rows[2950:])
    assert params(model.estimate()) == pytest.approx(wls(rows), rel=1e-9)
    assert model.estimate().warnings == []


@pytest.mark.parametrize("size", [25, 1000])
def test_weekly_bursts_of_few_rows_are_not_taken_for_wild_times(size):
    rows = drifting().assign(t=START + np.arange(3000) // 25 * 7 * DAY)
    model = ib.Selector(**TIMED | {"half_life": "1d"})
    for stop in range(size, 3001, size):
        model.update(rows[stop - size : stop])
        assert stop < 200 or model.estimate().n == stop
    model.update(rows[:1].assign(t=START + 2000 * DAY))
    weights = 0.5 ** ((rows.t.max() - rows.t) / DAY)
    expected = sm.WLS(rows.y, sm.add_constant(rows[["a", "b"]]), weights).fit().params
    assert params(model.estimate()) == pytest.approx(list(expected), rel=1e-9)


def test_times_may_be_text_and_a_row_without_one_is_skipped():
    rows = drifting()
    written = rows.assign(t=pd.to_datetime(rows.t, unit="s").dt.strftime("%d/%m/%Y %H:%M:%S"))
    written.loc[5, "t"] = None
    options = {"half_life": dt.timedelta(7), "time": "t", "target": "y"}
    for extra in ({}, {"time_format": "%d/%m/%Y %H:%M:%S"}):
        estimate = ib.fit(written[["t", "a", "b", "y"]], **options, **extra)
        assert params(estimate) == pytest.approx(wls(rows.drop(5)), rel=1e-9)
        assert estimate.skipped == {"missing": 1}
    by_record = ib.fit(rows[["t", "a", "b", "y"]].to_dict("records"), where="t >= '2000-01-01'", **options)
    assert params(by_record) == pytest.approx(wls(rows), rel=1e-9)
    with pytest.raises(ib.InputError, match="needs each row's time"):
        fed(rows, time=None)


@pytest.mark.parametrize("half_life", ["7d", 40])
def test_each_group_fades_by_itself(half_life):
    rows = drifting()
    time = "t" if half_life == "7d" else None
    groups = ib.Grouped(ib.Selector(**TIMED | {"half_life": half_life, "time": time}), by="g")
    groups.consume([rows[:1000], rows[1000:]])
    groups = ib.Grouped.from_bytes(groups.to_bytes())
    table = groups.to_frame(backend="pandas")
    for key, own in rows.groupby("g"):
        assert table.estimate[table.g == key].tolist() == pytest.approx(wls(own, half_life), rel=1e-9)
        assert table.stderr[table.g == key].tolist()[1:] == pytest.approx(groups[key].estimate().stderr)
    assert np.isfinite(groups.predict(rows[["a", "b", "g"]][:5])).all()
    if time:
        assert params(groups.total().estimate()) == pytest.approx(wls(rows), rel=1e-9)
    else:
        with pytest.raises(ib.MergeError, match="half-life in rows"):
            groups.total()


@pytest.mark.parametrize("formula", ["y ~ a + C(g)", "y ~ 0 + a + b"])
def test_formulas_fade_too(formula):
    rows = drifting()
    rows.loc[2800::3, "g"] = "s"
    expected = sm.WLS.from_formula(formula, rows, weights=decays(rows)).fit().params
    estimate = fed(rows, 500, formula=formula, features=None, target=None).estimate()
    assert sorted(params(estimate)) == pytest.approx(sorted(expected), rel=1e-9)
    assert ((estimate.stderr > 0.03) & (estimate.stderr < 0.6)).all()


def test_other_models_are_asked_of_the_same_sums():
    rows = drifting().assign(z=lambda rows: rows.a + rows.w)
    model = fed(rows, features=["a", "b", "z"], target=["w", "y"])
    assert params(model.estimate(formula="y ~ a + b")) == pytest.approx(wls(rows), rel=1e-9)
    assert model.estimate("ridge", formula="y ~ a + b").coef == pytest.approx(wls(rows)[1:], rel=0.1)
    Z, X = (sm.add_constant(rows[["b", name]]).to_numpy() for name in "za")
    expected = np.linalg.solve(Z.T * decays(rows) @ X, Z.T * decays(rows) @ rows.y)
    assert sorted(params(model.estimate(formula="y ~ b | a ~ z"))) == pytest.approx(sorted(expected))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 100}, "takes no k"),
        ({"cluster": "g"}, "neither cluster"),
        ({"absorb": "g"}, "nor absorb"),
        ({"half_life": 100}, "that is a duration"),
        ({"half_life": None}, "that is a duration"),
        ({"half_life": 0}, "at least 1 row"),
        ({"half_life": "0s"}, "at least 1 row"),
        ({"half_life": "1mo"}, "no fixed length"),
        ({"time_unit": "days"}, "is one of"),
    ],
)
def test_options_that_cannot_fade_are_refused(options, message):
    with pytest.raises(ib.OptionError, match=message):
        ib.Selector(**TIMED | options)


def test_questions_that_have_no_answer_are_refused():
    rows = drifting()
    with pytest.raises(ib.OptionError, match="two ways to forget"):
        ib.Windowed(ib.Selector(**TIMED), 100)
    with pytest.raises(ib.OptionError, match="needs kept rows"):
        fed(rows).estimate("iboss")
    with pytest.raises(ib.OptionError, match="anytime"):
        fed(rows).estimate().conf_int(anytime=True)
    with pytest.raises(ib.MergeError, match="different half_life"):
        fed(rows[:99]).merge(fed(rows[99:], half_life="1d"))
    with pytest.raises(ib.MergeError, match="half-life in rows"):
        fed(rows[:99], half_life=9, time=None).merge(fed(rows[99:], half_life=9, time=None))


def real_series(name):
    """The columns t, a, b and y, and a half-life in days."""
    if name == "CO2, with gaps":
        series = sm.datasets.co2.load_pandas().data.co2
        t = series.index.astype("datetime64[s]").astype(int)
        return pd.DataFrame({"t": t, "a": t, "b": np.sin(t / DAY / 58.13), "y": series.to_numpy()}), 700
    flights = datasets.flights()[::10]
    t = pd.to_datetime(flights.time_hour).dt.as_unit("s").astype(int)
    rows = pd.DataFrame({"t": t, "a": flights.dep_delay, "b": flights.air_time, "y": flights.arr_delay})
    if name == "flights, offset by 1e9":
        rows[["a", "y"]] += 1e9
    if name == "flights, collinear in December":
        rows["b"] = rows.b.where(flights.month < 12, 2 * rows.a)
    return rows, 0.5 if name == "flights, by half a day" else 7


REAL_SERIES = [
    "CO2, with gaps",
    "flights, by half a day",
    "flights, offset by 1e9",
    "flights, collinear in December",
]


def error_on(name):
    rows, days = real_series(name)
    estimate = fed(rows, 5000, half_life=dt.timedelta(days), time_unit="s").estimate()
    rows = rows.dropna()
    rows -= rows.iloc[-1]  # or the oracle would lose the digits
    weights = 0.5 ** ((rows.t.max() - rows.t) / (days * DAY))
    expected = sm.WLS(rows.y, sm.add_constant(rows[["a", "b"]]), weights).fit(method="qr").params[1:]
    return np.abs(estimate.coef / expected - 1).max()


@pytest.mark.parametrize("name", REAL_SERIES)
def test_real_series_give_the_slopes_of_statsmodels(name):
    assert error_on(name) < 1e-8


@pytest.mark.parametrize(("correlation", "least"), [(0.0, 0.94), (0.8, 0.9)])
def test_intervals_hold(correlation, least):
    assert least <= trials.faded_coverage(correlation, 200, 10, 100) < 0.995


def test_the_command_resumes_and_merges(tmp_path, monkeypatch):
    def run(line):
        return CliRunner().invoke(app, line.split(), catch_exceptions=False).stdout

    monkeypatch.chdir(tmp_path)
    rows = drifting()
    for at in range(3):
        rows[at::3].to_csv(f"{at}.csv", index=False)
    flags = "--target y --features a,b --half-life 7d --time t"
    run(f"fit 0.csv {flags} --save first.iboss")
    run("fit 1.csv --resume first.iboss --save both.iboss")
    assert "effective number of rows" in run(f"fit 2.csv {flags} --save last.iboss")
    run("merge both.iboss last.iboss -o all.iboss")
    assert list(json.loads(run("show all.iboss --json"))["coef"].values()) == pytest.approx(wls(rows)[1:])
    run("report all.iboss -o all.html")
    assert "Effective rows" in (tmp_path / "all.html").read_text()
    found = run("fit 0.csv --target y --features a,b --half-life 50 --by g --json").splitlines()
    expected = [wls(own, 50)[0] for _, own in rows[::3].groupby("g")]
    assert [json.loads(line)["intercept"] for line in found] == pytest.approx(expected)
