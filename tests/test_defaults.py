"""With no options, every route gives least squares on all rows, with robust errors."""

import json

import dask.dataframe as dd
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import iboss_stream as ib
from iboss_stream.dask import select, select_files
from iboss_stream.sklearn import IBOSSRegressor
from tests.command import app
from tests.datasets import flights

FEATURES = ["dep_delay", "distance"]
MODEL = {"target": "arr_delay", "features": FEATURES}
FLAGS = "--target arr_delay --features dep_delay,distance"


@pytest.fixture(scope="module")
def rows():
    return flights()[[*FEATURES, "arr_delay"]].dropna()[::20].assign(key="only")


@pytest.fixture(scope="module")
def oracle(rows):
    return smf.ols("arr_delay ~ dep_delay + distance", rows).fit()


@pytest.fixture(autouse=True)
def file(rows, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows.to_csv("rows.csv", index=False)


def command(line):
    done = CliRunner().invoke(app, line.split(), catch_exceptions=False)
    assert done.exit_code == 0
    return done.stdout


def fed(model, rows):
    model.update(rows)
    return model


def grouped(**options):
    return ib.Grouped(ib.Selector(**MODEL, **options), "key")


def windowed(**options):
    return ib.Windowed(ib.Selector(**MODEL, **options), 10**6)


def shown(rows, **options):
    fed(ib.Selector(**MODEL, **options), rows).save("state")
    return json.loads(command("show state --json"))


def fitted(flags="", **options):
    more = " ".join(f"--{name} {value}" for name, value in options.items())
    return json.loads(command(f"fit rows.csv {FLAGS} {flags} {more} --json"))


ROUTES = {
    "fit": lambda rows, **options: ib.fit(rows, **MODEL, **options),
    "watch": lambda rows, **options: list(ib.watch(rows, **MODEL, **options))[-1],
    "groups": lambda rows, **options: fed(grouped(**options), rows).estimate()["only"],
    "windows": lambda rows, **options: fed(windowed(**options), rows).estimate(),
    "Dask": lambda rows, **options: select(
        dd.from_pandas(rows, npartitions=3), **MODEL, **options
    ).estimate(),
    "Dask files": lambda rows, **options: select_files("rows.csv", **MODEL, **options).estimate(),
    "sklearn": lambda rows, **options: (
        IBOSSRegressor(**options).fit(rows[FEATURES], rows.arr_delay).estimate()
    ),
    "the fit command": lambda rows, **options: fitted(**options),
    "the fit command, by key": lambda rows, **options: fitted("--by key", **options),
    "the fit command, in windows": lambda rows, **options: fitted("--window 1000000", **options),
    "the show command": shown,
}


@pytest.mark.parametrize("options", [{}, {"k": 0}], ids=["rows kept", "sums alone"])
@pytest.mark.parametrize("route", ROUTES)
def test_the_default_answer_is_that_of_all_rows_with_robust_errors(route, options, rows, oracle):
    answer = ROUTES[route](rows, **options)
    answer = answer if isinstance(answer, dict) else answer.to_dict()
    assert (answer["method"], answer["cov_type"]) == ("refined", "robust")
    assert_allclose([answer["intercept"], *answer["coef"].values()], oracle.params)
    assert answer["stderr"]["dep_delay"] > 1.2 * oracle.bse["dep_delay"]  # flights share their day's weather


@pytest.mark.parametrize("make", [grouped, windowed])
def test_tables_and_predictions_of_groups_and_windows_are_those_of_all_rows(make, rows, oracle):
    model = fed(make(), rows)
    assert_allclose(model.to_frame()["estimate"], oracle.params)
    assert_allclose(model.predict(rows[:9]), oracle.fittedvalues[:9])
    assert_allclose(model.predict_interval(rows[:9]).mean(axis=1), oracle.fittedvalues[:9])


@pytest.mark.parametrize("flags", ["", "--by key", "--window 1000000", "--k 0"])
def test_the_predict_command_uses_all_rows(flags, oracle):
    fitted(f"{flags} --save state")
    command("predict state rows.csv -o predicted.csv")
    assert_allclose(pd.read_csv("predicted.csv").prediction, oracle.fittedvalues)


def test_without_sums_the_command_gives_iboss_and_says_why():
    answer = fitted("--no-refine")
    assert answer["method"] == "iboss" and "--no-refine" in answer["fallback"]


@pytest.mark.parametrize("flags", ["--diagnostics", "--subdata rows.parquet", "--method iboss"])
def test_what_needs_kept_rows_is_refused_before_any_is_read(flags):
    with pytest.raises(ib.OptionError, match="--k 0"):
        command(f"fit no-such-file.csv {FLAGS} --k 0 {flags}")
