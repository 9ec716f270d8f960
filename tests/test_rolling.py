"""`ib.rolling` against statsmodels, row by row."""

import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from river import datasets
from statsmodels.regression.rolling import RollingOLS

import iboss_stream as ib

pytestmark = pytest.mark.filterwarnings("ignore:.*[Ss]kipped:UserWarning")
TERMS = ["intercept", "a", "b"]
SPANS = [{"window": 30}, {"window": "45d"}, {"half_life": 12.5}, {"half_life": "20d"}]


@pytest.fixture(scope="module")
def stocks():
    """Daily returns, with weekends, holidays and some holes."""
    frame = pd.read_csv(datasets.SP500Stocks().path, nrows=300, parse_dates=["date"])
    frame = frame[["date", "AAPL", "MSFT", "XOM"]].set_axis(["t", "y", "a", "b"], axis=1)
    frame["w"] = np.random.default_rng(0).uniform(0.2, 5, len(frame))
    frame.loc[[40, 41, 170], "y"] = np.nan
    frame.loc[[90, 200], "a"] = np.nan
    return frame


def roll(source, formula="y ~ a + b", **options):
    return ib.rolling(source, formula=formula, backend="pandas", **options)


def wls(frame, at, span, columns=("a", "b"), intercept=True):
    """The fit after the row `at`."""
    [(kind, length)] = span.items()
    past = frame.loc[:at].dropna()
    if isinstance(length, str):
        age = ((frame.t[at] - past.t) / pd.Timedelta(length.upper())).to_numpy()
    else:
        age = (at - past.index if kind == "window" else np.arange(len(past))[::-1]) / length
    weights = past.w * (age < 1 if kind == "window" else 0.5**age)
    past = past[weights > 0]
    X = past[list(columns)].to_numpy()
    X = np.c_[np.ones(len(X)), X] if intercept else X
    return sm.WLS(past.y.to_numpy(), X, weights[weights > 0].to_numpy()).fit()


@pytest.mark.parametrize("least", [4, 59])
def test_a_window_of_rows_equals_rolling_ols_across_gaps(stocks, least):
    X = sm.add_constant(stocks[["a", "b"]])
    expected = RollingOLS(stocks.y, X, window=60, min_nobs=least, expanding=True).fit().params
    found = roll(stocks, window=60, min_rows=least)
    assert list(found) == [*TERMS, "_prediction", "_zscore"]
    np.testing.assert_allclose(found[TERMS], expected, rtol=1e-8)


@pytest.mark.parametrize("span", [{"half_life": 12.5}, {"half_life": "20d", "time": "t"}], ids=str)
def test_a_half_life_ends_at_the_selectors_fit(stocks, span):
    expected = ib.fit(stocks[:210], formula="y ~ a + b", **span).params
    assert dict(roll(stocks, **span).loc[209, TERMS]) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("span", [{"window": 10}, {"half_life": 5}], ids=str)
@pytest.mark.parametrize(("level", "slope"), [(0.1, 0.3), (1, 0), (0, 0)])
def test_the_only_anomaly_of_a_perfect_fit_is_the_row_that_leaves_it(span, level, slope):
    a = np.random.default_rng(0).normal(size=5000)
    y = level + slope * a
    y[-1] += 1e-6
    found = ib.rolling({"a": a, "y": y}, formula="y ~ a", **span).with_row_index()
    assert found.filter(pl.col("_zscore").abs() > 3)["index"].to_list() == [4999]


@pytest.mark.parametrize("span", SPANS, ids=str)
@pytest.mark.parametrize("intercept", [True, False])
def test_coefficients_and_predictions_equal_weighted_least_squares(stocks, span, intercept):
    found = roll(stocks, "y ~ a + b" if intercept else "y ~ 0 + a + b", weight="w", time="t", **span)
    for at in [2, 3, 29, 30, 31, 39, 40, 41, 42, 89, 90, 150, 298]:
        fit = wls(stocks, at, span, intercept=intercept)
        np.testing.assert_allclose(found.loc[at, TERMS[not intercept :]].astype(float), fit.params, rtol=1e-9)
        x = [1, stocks.a[at + 1], stocks.b[at + 1]][not intercept :]
        np.testing.assert_allclose(found._prediction[at + 1], fit.params @ x, rtol=1e-9)
        if "window" in span and at > 2:
            spread = np.sqrt(fit.scale / stocks.w[at + 1] + x @ fit.cov_params() @ x)
            np.testing.assert_allclose(found._zscore[at + 1], (stocks.y[at + 1] - fit.params @ x) / spread)


def test_z_scores_under_a_half_life_have_a_spread_of_one():
    a, b, noise = np.random.default_rng(0).normal(size=(3, 40_000))
    found = roll({"a": a, "b": b, "y": a + 3 * noise}, half_life=20)
    assert found._zscore[100:].std() == pytest.approx(1.015, abs=0.01)  # that of t, on some 70 df


@pytest.mark.parametrize("span", SPANS, ids=str)
def test_large_offsets_cost_no_digits(stocks, span):
    far = stocks.assign(a=stocks.a + 1e10, y=stocks.y - 1e9)
    near = far.assign(a=far.a - 1e10, y=far.y + 1e9)
    found = roll(far, weight="w", time="t", **span)
    for at in range(10, 300, 41):
        np.testing.assert_allclose([found.a[at], found.b[at]], wls(near, at, span).params[1:], rtol=1e-9)


@pytest.mark.parametrize("stretch", [lambda a: 0.1 * a + 7, lambda a: 0 * a + 0.3])
def test_a_collinear_stretch_drops_the_later_column_only_while_it_fills_the_window(stocks, stretch):
    frame = stocks.assign(b=stocks.b.mask((stocks.index >= 100) & (stocks.index < 160), stretch(stocks.a)))
    found = roll(frame, weight="w", window=30)
    assert list(found.index[2:][found.b[2:].isna()]) == list(range(129, 160))
    for at in (129, 145, 159):
        fit = wls(frame, at, {"window": 30}, ["a"])
        np.testing.assert_allclose(found.loc[at, TERMS[:2]], fit.params, rtol=1e-9)
    assert found._prediction[130:160].notna().all()
    assert np.isnan(found._prediction[160])  # the first row to break the relation
    for at in (128, 160, 161):
        np.testing.assert_allclose(found.loc[at, TERMS], wls(frame, at, {"window": 30}).params, rtol=1e-9)
    fading = roll(frame, weight="w", half_life=4)
    np.testing.assert_allclose(fading.loc[159, TERMS], wls(frame, 159, {"half_life": 4}).params, rtol=1e-8)


def test_nearly_collinear_columns_keep_their_digits(stocks):
    frame = stocks.assign(b=stocks.a + 1e-5 * stocks.b)
    found = roll(frame, weight="w", window=30)
    np.testing.assert_allclose(found.loc[250, TERMS], wls(frame, 250, {"window": 30}).params, rtol=1e-8)


@pytest.mark.parametrize("column", ["a", "y", "w"])
@pytest.mark.parametrize("at", [0, 100, 122])
def test_a_wild_value_leaves_no_trace(stocks, column, at):
    wild = stocks.copy()
    wild.loc[at, column] = 1e30
    found, clean = (roll(frame, weight="w", window=30) for frame in (wild, stocks))
    pd.testing.assert_frame_equal(found[at + 31 :], clean[at + 31 :], check_exact=True)


@pytest.mark.parametrize("span", SPANS, ids=str)
def test_each_key_is_a_series_in_the_order_of_time_from_any_source(stocks, span, tmp_path):
    series = {"p": stocks, "q": stocks.assign(y=stocks.b * stocks.a)[50:]}
    mixed = pd.concat([frame.assign(key=key) for key, frame in series.items()]).sample(frac=1, random_state=0)
    found = roll(mixed, by="key", time="t", **span)
    for key, frame in series.items():
        own = found[found.key == key].drop(columns="key").sort_index()
        pd.testing.assert_frame_equal(own, roll(frame, time="t", **span))
    mixed.to_csv(tmp_path / "rows.csv", index=False)
    for source in (tmp_path / "rows.csv", iter(mixed.to_dict("records")), [mixed[:99], mixed[99:]]):
        pd.testing.assert_frame_equal(roll(source, by="key", time="t", **span), found.reset_index(drop=True))


def test_a_window_of_time_empties_in_a_long_gap():
    days = np.array([0, 1, 2, 50, 51, 52], "datetime64[D]")
    rows = {"t": days, "a": [1e20, 2, 3, 1, 2, 3], "y": [0, 1, 0, 2, 4, 6]}
    np.testing.assert_allclose(roll(rows, "y ~ a", window="5d", time="t").a[3:], [np.nan, 2, 2])


def test_a_window_too_large_for_memory_is_refused_by_the_rows_that_it_would_hold():
    names = [f"x{j}" for j in range(500)]
    frame = pl.DataFrame(np.zeros((2200, 501)), schema=[*names, "y"]).with_row_index("t")
    options = {"features": names, "target": "y", "time": "t", "time_unit": "s"}
    with pytest.raises(ib.LimitError, match="2,160 rows and 500 features"):
        ib.rolling(frame, window="36m", **options)


def test_every_row_has_its_output_though_it_is_filtered_or_skipped():
    rows = pl.DataFrame(
        {"key": [1, 1, None, 1, 1, 1], "a": [0, 1, 2, -5, 3, 4], "y": [0.0, 2, 9, 9, None, 8]}
    )
    with pytest.warns(UserWarning, match="2 of"):
        found = ib.rolling(rows, formula="y ~ a", where="a >= 0", by="key", window=4)
    assert found["key"].to_list() == [1, 1, None, None, 1, 1]
    np.testing.assert_allclose(found["a"], [np.nan, 2, np.nan, np.nan, 2, 2])
    np.testing.assert_allclose(found["_prediction"], [np.nan] * 4 + [6, 8])
    with pytest.raises(ib.InputError, match="position 2"):
        ib.rolling(rows, formula="y ~ a", by="key", window=3, on_invalid="raise")


def test_levels_that_come_late_and_features_that_nobody_named(stocks):
    frame = stocks.assign(g=np.where(stocks.index < 100, "m", np.array(["a", "m", "z"])[stocks.index % 3]))
    found = roll([frame[:80], frame[80:]], "y ~ a + C(g)", weight="w", window=50)
    dummies = stocks.assign(m=1.0 * (frame.g == "m"), z=1.0 * (frame.g == "z"))
    np.testing.assert_allclose(found.iloc[250, :4], wls(dummies, 250, {"window": 50}, "amz").params)
    records = iter(stocks[["a", "b", "y"]].to_dict("records"))
    pd.testing.assert_frame_equal(roll(records, None, target="y", window=9), roll(stocks, window=9))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either"),
        ({"window": 9, "half_life": 9}, "either"),
        ({"window": "9d"}, "column of times"),
        ({"window": "1mo", "time": "t"}, "no fixed length"),
        ({"window": 2}, "fewer rows"),
        ({"window": 9, "min_rows": 10}, "never holds"),
        ({"half_life": -1}, "at least 1 row"),
        ({"window": 9, "formula": "y ~ a | b"}, "absorbed"),
        ({"window": 9, "formula": "y ~ a | b ~ w"}, "instruments"),
        ({"window": 9, "cluster": "b"}, "unknown option"),
    ],
)
def test_options_that_make_no_sense_are_refused(stocks, options, message):
    with pytest.raises(ib.OptionError, match=message):
        roll(stocks, **options)


def test_it_needs_no_river():
    code = "import sys; sys.modules['river'] = None; import iboss_stream as ib; ib.rolling"
    subprocess.run([sys.executable, "-c", code], check=True)
