"""`where` gives what filtering the data beforehand would, by every route."""

import contextlib
import datetime as dt
import json
import pickle
import sqlite3

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from typer.testing import CliRunner

import iboss_stream as ib
from iboss_stream.dask import select, select_files
from iboss_stream.kafka._messages.decoder import Decoder
from iboss_stream.kafka._messages.table import Message, Messages
from tests.command import app

SALES = "kind == 'sale' and price > 0"
MODEL = {"target": "y", "features": ["x"], "k": 20}
START = dt.datetime(2025, 1, 1)


def events(size=1500, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "id": np.arange(size),
            "x": rng.normal(size=size),
            "price": rng.integers(-3, 9, size) / 2,
            "kind": rng.choice(["sale", "refund", "click"], size).astype(object),
            "origin": rng.choice(["a", "b", "c"], size).astype(object),
            "dest": rng.choice(["a", "b", "c"], size).astype(object),
            "paid": rng.random(size) < 0.5,
            "day": [(START + dt.timedelta(hours=hour)).isoformat(" ") for hour in range(size)],
        }
    )
    frame["y"] = 1 + 2 * frame.x + rng.normal(size=size)
    for name in ("price", "kind", "dest"):
        frame.loc[rng.random(size) < 0.1, name] = None
    return frame


def records_of(frame):
    return pl.from_pandas(frame).to_dicts()


def consumed(source, model=None, **options):
    model = ib.Selector(**options) if model is None else model
    model.consume(source)
    return model


def passing(source, where):
    """The positions of the rows that are used."""
    return consumed(source, **MODEL | {"k": 2000}, where=where).subdata().position.tolist()


@pytest.mark.parametrize(
    ("where", "sql"),
    [
        (SALES, "kind = 'sale' and price > 0"),
        ("kind != 'sale'", "kind <> 'sale'"),
        ("not (kind == 'sale' or price >= 2)", "not (kind = 'sale' or price >= 2)"),
        ("not (kind == 'sale' and price >= 2)", "not (kind = 'sale' and price >= 2)"),
        ("kind in ['sale', 'click'] or x < -1", "kind in ('sale', 'click') or x < -1"),
        ("price not in (-1, 0, 2.5)", "price not in (-1, 0, 2.5)"),
        ("-1 < price <= 2 and\n 'd' > kind", "price > -1 and price <= 2 and kind < 'd'"),
        ("abs(price * x) > 1 and y > x", "abs(price * x) > 1 and y > x"),
        ("(price > 0) + (x > 0) < 2", "(price > 0) + (x > 0) < 2"),
        ("price is None or kind is None", "price is null or kind is null"),
        ("kind is not None and kind != 'click'", "kind is not null and kind <> 'click'"),
        ("x * 2 > np.pi or np.e < price", "x * 2 > 3.14159265358979 or price > 2.718"),
        ("origin != dest", "origin <> dest"),
        ("`price` == id or id % 7 == 3", "price = id or id % 7 = 3"),
        ("paid and not x > 1", "paid and not x > 1"),
        ("paid == False", "paid = 0"),
        ("'2025-01-10' <= day < '2025-02-01T06:00+01:00'", "day >= '2025-01-10' and day < '2025-02-01 05'"),
        ("day in ['2025-01-02', '2025-01-03 07:00']", "id in (24, 55)"),
    ],
)
def test_a_condition_keeps_the_rows_that_sqlite_keeps(where, sql, tmp_path):
    frame = events()
    database = sqlite3.connect(":memory:")
    frame.to_sql("events", database)
    expected = [row for (row,) in database.execute(f"select id from events where {sql} order by id")]
    database.close()
    frame.to_csv(tmp_path / "events.csv", index=False)
    assert 0 < len(expected) < len(frame)
    for source in (frame, records_of(frame), tmp_path / "events.csv"):
        assert passing(source, where) == expected, type(source)


def one_by_one(frame, folder, options):
    selector = ib.Selector(**options)
    for record in records_of(frame):
        selector.update(record)
    return selector


def from_file(name, write):
    def route(frame, folder, options):
        write(pl.from_pandas(frame), folder / name)
        return consumed(folder / name, **options)

    return route


def from_topic(frame, folder, options):
    selector = ib.Selector(**options | {"features": ["id", "x", "price", "paid"]})
    messages = [Message(at, json.dumps(record).encode()) for at, record in enumerate(records_of(frame))]
    for batch, offset, item in Decoder(selector.wanted).decode(Messages.of(messages)):
        selector.update(batch, position=offset, item=item)
    return selector


def from_database(frame, folder, options):
    with contextlib.closing(sqlite3.connect(":memory:")) as database:
        frame.to_sql("events", database, index=False)
        return consumed(database.execute("select * from events"), **options)


def saved_halfway(frame, folder, options):
    selector = pickle.loads(pickle.dumps(consumed(frame[:700], **options)))
    return consumed(frame[700:], selector)


ROUTES = {
    "pandas": lambda frame, _, options: consumed(frame, **options),
    "polars": lambda frame, _, options: consumed(pl.from_pandas(frame), **options),
    "small frames": lambda frame, _, options: consumed(
        (frame[at : at + 99] for at in range(0, len(frame), 99)), **options
    ),
    "iterator": lambda frame, _, options: consumed(iter(records_of(frame)), **options),
    "one by one": one_by_one,
    "CSV": from_file("t.csv", pl.DataFrame.write_csv),
    "JSON Lines": from_file("t.jsonl", pl.DataFrame.write_ndjson),
    "Parquet": from_file("t.parquet", pl.DataFrame.write_parquet),
    "Kafka decoder": from_topic,
    "cursor": from_database,
    "saved halfway": saved_halfway,
    "Dask": lambda frame, _, options: select(dd.from_pandas(frame, 3), scheduler="synchronous", **options),
}


@pytest.mark.parametrize("route", ROUTES)
def test_every_route_fits_the_rows_that_pass(route, tmp_path):
    frame = events()
    where = f"{SALES} and day >= '2025-01-03'"
    frame.loc[frame.kind == "click", "y"] = np.nan  # no fault, since the filter comes first
    kept = frame[(frame.kind == "sale") & (frame.price > 0) & (frame.id >= 48)]
    selector = ROUTES[route](frame, tmp_path, {"target": "y", "k": 40, "full": True, "where": where})
    estimate = selector.estimate("full")
    assert selector.features == ["id", "x", "price", "paid"]
    assert (selector.n, selector.filtered, selector.skipped) == (len(kept), len(frame) - len(kept), {})
    X = np.column_stack([np.ones(len(kept)), kept[selector.features].astype(float)])
    np.testing.assert_allclose(estimate.coef, np.linalg.lstsq(X, kept.y)[0][1:], rtol=1e-8)
    assert estimate.to_dict().items() >= {"where": where, "filtered": selector.filtered}.items()
    if route != "Dask":  # where each partition is a stream
        assert selector.position == len(frame)
        assert selector.subdata().position.tolist() == selector.subdata().X[:, 0].tolist()


@pytest.mark.parametrize("route", ["pandas", "one by one", "CSV", "JSON Lines", "Parquet", "Dask"])
def test_a_column_that_is_fixed_or_read_as_text_is_no_feature_and_is_not_needed_to_predict(route, tmp_path):
    frame = events(1200)[["x", "price", "paid", "y"]].assign(store=[1, 2, 3] * 400, year=[2024, 2025] * 600)
    where = "year == 2025 and paid and store in ['1', '2'] and price < 3"
    estimate = ROUTES[route](frame, tmp_path, {"target": "y", "where": where}).estimate()
    assert (estimate.features, estimate.warnings) == (["x", "price"], [])
    assert estimate.predict({"x": 1, "price": 0}) == pytest.approx(3, abs=0.5)


def test_arrays_are_filtered_on_their_own_columns_and_on_y():
    X, y = np.arange(20.0).reshape(10, 2) ** 2, np.arange(10.0)
    selector = ib.Selector(where="x0 > 4 and y != 5")
    for at in range(0, 10, 2):
        selector.update(X[at : at + 2], y[at : at + 2])
    assert selector.subdata().y.tolist() == [2, 3, 4, 6, 7, 8, 9]
    with pytest.raises(ib.InputError, match="no named column such as 'z'"):
        ib.Selector(where="z > 0").update(X, y)


def test_values_are_compared_as_they_were_written():
    ids = [2**53, 2**53 + 1, 3]
    frame = pd.DataFrame({"x": [1, 2, 3], "y": 0, "f": np.float32([0.1, 0.2, 0.3]), "id": ids})
    frame["a `b`"] = ["it's", "`x`", " 3.0 "]
    frame["unit price"] = [1, 2, 3]
    assert passing(frame, "f <= 0.1 or f in [0.3]") == [0, 2]
    assert passing(frame, f"id == {2**53 + 1}") == [1]
    assert passing(frame.rename(columns={"a `b`": "t"}), "t in ['`x`', 3] and `unit price` > 0") == [1, 2]


def test_a_damaged_row_is_a_fault_unless_the_filter_decides_without_the_damaged_cell():
    def row(kind, price, x=1):
        return {"kind": kind, "price": price, "x": x, "y": 1}

    rows = [row("click", "oops"), row("sale", "oops"), "junk", row("sale", 1, None), row("gift", "oops")]
    selector = ib.Selector(**MODEL, where=f"{SALES} or kind == 'gift'")
    skips = []
    selector.update([*rows, row("sale", None), row("click", 1, "oops")], on_skip=skips.append)
    assert [skip[:3] for skip in skips] == [
        (1, "not_numeric", "price"),
        (2, "malformed", None),
        (3, "missing", "x"),
    ]
    assert (selector.n, selector.filtered) == (1, 3)
    assert "'x' (first at position 3)" in selector.estimate().warnings[-1]

    dated = consumed([{"t": 2024, "x": 1, "y": 1}], **MODEL, where="t > '2020-01-01'")
    assert (dated.n, dated.skipped) == (0, {"not_numeric": 1})


def test_a_strict_model_refuses_only_rows_that_pass_and_names_their_line(tmp_path):
    path = tmp_path / "t.csv"
    path.write_text("kind,x,y\nclick,,1\nsale,1,2\nclick,oops,3\n")
    options = {**MODEL, "where": "kind == 'sale'", "on_invalid": "raise"}
    assert consumed(path, **options).n == 1
    path.write_text(path.read_text() + "sale,,4\n")
    selector = ib.Selector(**options)
    with pytest.raises(ib.InputError, match=r"t\.csv, line 5"):
        selector.consume(path)
    assert selector.filtered == selector.position - selector.n


def test_records_of_another_kind_may_lack_every_field_but_a_misspelt_name_is_refused():
    clicks = [{"kind": "click", "page": "home"}] * 200
    sales = [{"kind": "sale", "price": 1, "x": x, "y": 2 * x} for x in range(5)]
    selector = consumed([clicks, sales], **MODEL, where=SALES)
    assert (selector.n, selector.filtered, selector.skipped) == (5, 200, {})
    for source in (sales, pd.DataFrame(sales)):
        with pytest.raises(ib.InputError, match=r"no column 'kimd'.*did you mean 'kind'"):
            ib.fit(source, **MODEL, where="kimd == 'sale'")


def test_filtered_rows_bring_no_level_key_or_time():
    def model(**options):
        selector = ib.Selector(formula="y ~ x + C(dest)", full=True, **options)
        return ib.Windowed(ib.Grouped(selector, "origin", max_groups=3), "10d", time="day", grace="0s")

    frame = events().dropna()
    others = frame.kind != "sale"
    frame.loc[others, "dest"] = frame.id[others].astype(str)  # past the limit of levels
    frame.loc[others, "origin"] = frame.id[others].astype(str)
    frame.loc[others, "day"] = "2030-01-01"  # would make every other row late
    filtered = consumed(frame, model(where="kind == 'sale'"))
    plain = consumed(frame[~others], model())
    assert (filtered.skipped, filtered.warnings, filtered.filtered) == ({}, [], others.sum())
    pd.testing.assert_frame_equal(*(each.to_frame("full", backend="pandas") for each in (filtered, plain)))


def test_groups_predict_without_the_filters_columns_and_windows_count_rows_that_pass():
    frame = events()
    groups = consumed(frame, ib.Grouped(ib.Selector(**MODEL, where=SALES), "origin"))
    assert groups.predict({"origin": "a", "x": 1}) == pytest.approx(3, abs=0.6)
    assert groups.total().filtered == groups.filtered == len(frame) - len(frame.query(SALES))
    windows = consumed(frame, ib.Windowed(ib.Selector(**MODEL, where=SALES), 100))
    assert [rows for _, _, rows in windows.sizes()] == [100, 100, groups.n - 200]


def test_filtered_rows_bring_no_cluster_or_absorbed_level():
    frame = events().dropna()
    frame.loc[frame.kind != "sale", ["origin", "dest"]] = "other"
    options = {**MODEL, "absorb": "origin", "cluster": "dest", "method": "full"}
    filtered = ib.fit(frame, where="kind == 'sale' and dest != 'x' and origin != 'x'", **options)
    plain = ib.fit(frame[frame.kind == "sale"], **options)
    np.testing.assert_allclose(filtered.conf_int(), plain.conf_int())
    assert filtered.effects()["level"].to_list() == ["a", "b", "c"]
    assert filtered.predict({"x": 1, "origin": "a"}) == pytest.approx(plain.predict({"x": 1, "origin": "a"}))


def test_only_the_same_filter_merges_and_filtered_rows_count_as_seen():
    frame = events()
    first = consumed(frame[:500], **MODEL, where=SALES, stream="a")
    second = consumed(frame[500:], **MODEL, where='(kind=="sale") and `price`>0', stream="b")
    assert (first + second).filtered == len(frame) - len(frame.query(SALES))
    for other in ("kind == 'sale'", None):
        with pytest.raises(ib.MergeError, match="different where"):
            first.merge(consumed(frame, **MODEL, where=other))
    with pytest.raises(ib.MergeError, match="positions 0 to 9"):
        first.merge(consumed(frame[frame.kind == "click"][:10], **MODEL, where=SALES, stream="a"))


def test_a_filter_that_leaves_no_row_says_so():
    options = {**MODEL, "where": "kind == 'Sale'"}
    said = "The filter \"kind == 'Sale'\" left out 1,500 of 1,500 rows"
    with pytest.raises(ib.NoDataError, match=said):
        ib.fit(events(), **options)
    with pytest.raises(ib.NoDataError, match=said):
        consumed(
            events(), ib.Windowed(ib.Grouped(ib.Selector(**options), "origin"), "1d", time="day")
        ).estimate()
    early = pytest.warns(UserWarning, match="no usable row yet; the filter has left out 100$")
    with early, pytest.raises(ib.NoDataError, match=said):
        list(ib.watch(events(), every=100, **options))


@pytest.mark.parametrize(
    ("where", "said"),
    [
        ("a = 1", "write == to compare"),
        ("a > 1 AND b < 2", "as in Python"),
        ("(a > 1) & (b < 2)", "in place of &"),
        ("a == None", "is None"),
        ("a != ''", "is None"),
        ("a > '100'", "number without quotes"),
        ("'01/02/2024' <= a", "date as in '2025-03-01'"),
        ("a < 2024-02-30", "date as in"),
        ("a < '15 mars 2024'", "date as in"),
        ("a > 0 and class == 1", "backticks: `class`"),
        ("from not in ['x']", "backticks: `from`"),
        ("a == true", "write True for true"),
        ("a != NULL", "is None"),
        ("a is 3", "only with None"),
        ("a in b", "list of values"),
        ("a + 1", "no condition"),
        ("a + 1 == 'x'", "only a column"),
        ("1 < 2", "names no column"),
        (" ", "is empty"),
        ("a > mean(a)", "whole data"),
        ("__import__('os').getcwd() == 1", "not allowed"),
        ("a.str.contains('x')", "not allowed"),
        ("[b for b in a] > 1", "not allowed"),
        ("a > 1) or (b > 1", "unmatched"),
        ("a > order#", "backticks"),
        ("not " * 5000 + "a", "nested too deeply"),
        (len, "must be text"),
    ],
)
def test_a_bad_filter_is_refused_at_once_with_the_reason(where, said):
    with pytest.raises(ib.OptionError, match=said):
        ib.Selector(where=where)


def test_codes_and_clock_times_are_still_compared_as_text():
    frame = pd.DataFrame({"x": [1, 2, 3], "y": 0, "at": ["08:15", "09:30", "14:00"], "true": [0, 2, 0]})
    assert passing(frame.assign(code=["7", "7a", "8"]), "at >= '09:30' or code == '7'") == [0, 1, 2]
    assert passing(frame, "at > '09:30' or x == `true`") == [1, 2]


def test_a_repeated_flag_needs_every_condition(tmp_path):
    frame = events()
    frame.to_csv(path := tmp_path / "events.csv", index=False)
    flags = ["--target", "y", "--features", "x", "--where", "x > 1 or x < -1", "--where", "paid", "--json"]
    shown = CliRunner().invoke(app, ["fit", str(path), *flags]).stdout
    assert json.loads(shown)["n"] == len(frame.query("abs(x) > 1 and paid"))


def test_the_commands_filter_resume_and_predict(tmp_path):
    def run(*arguments):
        return CliRunner().invoke(app, list(map(str, arguments)))

    frame = events()
    data, state, new = tmp_path / "events.csv", tmp_path / "state", tmp_path / "new.csv"
    frame.to_csv(data, index=False)
    new.write_text("x\n1\n")
    filtered = len(frame) - len(frame.query(SALES))
    model = ["--target", "y", "--features", "x", "--where", SALES]
    assert (
        f"where {SALES} ({filtered:,} rows filtered out)" in run("fit", data, *model, "--save", state).stdout
    )
    frame[::-1].to_csv(more := tmp_path / "more.csv", index=False)
    assert json.loads(run("fit", more, "--resume", state, "--json").stdout)["filtered"] == 2 * filtered
    assert f"left out {filtered:,} rows" in run("fit", data, *model, "--by", "origin").stderr
    assert run("report", state, "-o", tmp_path / "report.html").exit_code == 0
    assert f"Filtered out</td><td>{filtered:,}<" in (tmp_path / "report.html").read_text("utf-8")
    assert run("predict", state, new).exit_code == 0
    assert select_files([str(data)], **MODEL, where=SALES, scheduler="synchronous").filtered == filtered


@pytest.mark.parametrize("where", ["assigned == treated", "assigned != treated"])
def test_a_column_of_truth_values_equals_one_of_zeros_and_ones(where):
    rng = np.random.default_rng(0)
    trial = pd.DataFrame(rng.normal(size=(200, 2)), columns=["x", "y"])
    trial = trial.assign(assigned=rng.integers(3, size=200), treated=rng.random(200) < 0.5)
    assert ib.fit(trial, where=where, **MODEL).n == len(trial.query(where))
