import collections
import copy
import datetime as dt
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import iboss_stream as ib
from tests.oracle import linear_data, ols

X, Y = linear_data(400, 2)
COLUMNS = {"a": X[:, 0], "b": X[:, 1], "y": Y}
RECORDS = pd.DataFrame(COLUMNS).to_dict("records")


def reused_dict():
    record = {}
    for fresh in RECORDS:
        record.update(fresh)
        yield record


def reused_buffer():
    buffer = np.empty((50, 2))
    for start in range(0, 400, 50):
        buffer[:] = X[start : start + 50]
        yield buffer, Y[start : start + 50]


SOURCES = {
    "list of dicts": lambda: RECORDS,
    "reused dict": reused_dict,
    "reused buffer": reused_buffer,
    "reordered keys": lambda: (dict(reversed(r.items())) if i % 2 else r for i, r in enumerate(RECORDS)),
    "numbers as text": lambda: ({key: repr(value) for key, value in r.items()} for r in RECORDS),
    "other mappings": lambda: map(collections.OrderedDict, RECORDS),
    "named tuples": lambda: pd.DataFrame(COLUMNS).itertuples(index=False),
    "dict pairs": lambda: (({"a": r["a"], "b": r["b"]}, r["y"]) for r in RECORDS),
    "array pairs": lambda: zip(X, Y, strict=True),
    "list pairs": lambda: [[row, y] for row, y in zip(X.tolist(), Y, strict=True)],
    "series pairs": lambda: (
        (row[["b", "a"]] if i else row[["a", "b"]], row.y) for i, row in pd.DataFrame(COLUMNS).iterrows()
    ),
    "arrays": lambda: (X, Y),
    "dict of columns": lambda: COLUMNS,
    "structured array": lambda: pd.DataFrame(COLUMNS).to_records(index=False),
    "pandas": lambda: pd.DataFrame(COLUMNS),
    "pandas, nullable": lambda: pd.DataFrame(COLUMNS).convert_dtypes(),
    "pandas, arrow": lambda: pd.DataFrame(COLUMNS).convert_dtypes(dtype_backend="pyarrow"),
    "frame and series": lambda: (pd.DataFrame(COLUMNS), pd.DataFrame(COLUMNS).y),
    "polars": lambda: pl.DataFrame(COLUMNS),
    "polars, lazy": lambda: pl.LazyFrame(COLUMNS),
    "arrow": lambda: pa.table(COLUMNS),
    "arrow batches": lambda: pa.table(COLUMNS).to_reader(64),
    "batches of dicts": lambda: (RECORDS[start : start + 2] for start in range(0, 400, 2)),
    "mixed": lambda: iter(
        [RECORDS[0], pl.DataFrame(COLUMNS)[1:9, ["y", "b", "a"]], [], *RECORDS[9:99], (X[99:], Y[99:])]
    ),
}


@pytest.mark.parametrize("form", SOURCES)
def test_every_form_of_the_same_rows_gives_the_same_fit(form):
    est, expected = ib.fit(SOURCES[form](), k=40, target="y"), ib.fit(pd.DataFrame(COLUMNS), k=40)
    assert (est.n, est.warnings) == (400, [])
    assert_allclose([est.intercept, *est.coef], [expected.intercept, *expected.coef], rtol=1e-12)


def test_one_row_at_a_time_is_matched_by_name():
    sel = ib.Selector(features=["a", "b"], target="y")
    sel.update({"y": Y[0], "b": X[0, 1], "a": X[0, 0]})
    sel.update(X[1], Y[1])
    sel.update(pd.DataFrame(COLUMNS)[["b", "a"]][2:3], Y[2:3])
    sel.update(pd.DataFrame(COLUMNS).iloc[3][["b", "a"]], Y[3])
    assert np.array_equal(sel.subdata().X, X[:4]) and np.array_equal(sel.subdata().y, Y[:4])


@pytest.mark.parametrize("library", [pd.DataFrame, pl.DataFrame, pa.table, dict])
def test_narrow_and_exotic_types_count_as_their_float64_values(library):
    rng = np.random.default_rng(0)
    columns = {
        "int8": rng.integers(120, 128, 300).astype(np.int8),
        "bool": rng.random(300) < 0.5,
        "float32": rng.normal(size=300).astype(np.float32),
        "decimal": [Decimal(int(cents)) / 100 for cents in rng.integers(0, 999, 300)],
        "nullable": [None, *rng.integers(0, 9, 299).tolist()],
        "maybe": [None, *(rng.random(299) < 0.5).tolist()],
        "y": rng.normal(size=600)[::2],
    }
    table = np.array([list(column)[1:] for column in columns.values()], float).T
    est = ib.fit(library(columns))
    assert_allclose([est.intercept, *est.coef], ols(table[:, :-1], table[:, -1]).params, rtol=1e-9)
    assert est.skipped == {"missing": 1}


@pytest.mark.parametrize(
    ("cell", "reason"),
    [
        (None, "missing"),
        (np.nan, "missing"),
        (pd.NA, "missing"),
        ("", "missing"),
        ("absent", "missing"),
        (-np.inf, "infinite"),
        (10**400, "infinite"),
        (1e300, "out_of_bounds"),
        ("oops", "not_numeric"),
        ([1], "not_numeric"),
    ],
    ids=lambda value: f"{value!r:.12}",
)
@pytest.mark.parametrize("column", ["b", "y"])
@pytest.mark.parametrize(
    "form", [iter, list, lambda rows: pd.DataFrame(rows, dtype=object)], ids=["stream", "list", "frame"]
)
def test_a_bad_cell_costs_its_row_and_nothing_else(cell, reason, column, form):
    bad = {**RECORDS[7], column: cell}
    if isinstance(cell, str) and cell == "absent":
        del bad[column]
    est = ib.fit(form([*RECORDS[:7], bad, *RECORDS[8:]]), target="y")
    assert est.skipped == {reason: 1}
    assert f"in '{column}' (first at position 7" in est.warnings[0]
    assert_allclose([est.intercept, *est.coef], ols(np.delete(X, 7, 0), np.delete(Y, 7)).params, rtol=1e-9)


def test_what_is_no_record_at_all_is_counted():
    assert ib.fit(iter([*RECORDS, None, 3, "text", ([1, 2, 3], 4)])).skipped == {"malformed": 4}


def test_a_stream_may_begin_with_a_gap_but_not_with_unparsed_text():
    selector = ib.Selector(features=["x"])
    with pytest.raises(ib.IBOSSError, match=r"begins with .*no dict.*json\.loads"):
        selector.consume(iter(['{"x": 1, "y": 2}']))
    selector.consume(iter([None, {"x": 1, "y": 2}]))
    selector.consume(iter(["junk", {"x": 2, "y": 3}]))
    assert (selector.n, selector.skipped) == (2, {"malformed": 2})


def test_masked_cells_are_missing():
    assert ib.fit((np.ma.masked_greater(X, 3), Y)).n == (X <= 3).all(axis=1).sum() < 400


def test_on_skip_hears_of_every_skipped_row():
    heard = []
    ib.Selector().update([{"a": 1, "y": 1}, {"a": "x", "y": 1}, {"a": 2}], on_skip=heard.append)
    assert [(skip.row, skip.reason, skip.column) for skip in heard] == [
        (1, "not_numeric", "a"),
        (2, "missing", "y"),
    ]


@pytest.mark.parametrize("form", [iter, pd.DataFrame, pl.DataFrame])
def test_columns_left_out_are_reported_and_one_that_is_empty_at_first_is_not(form):
    rows = [
        {"id": f"r{i}", "when": dt.date(2020, 1, 1), **r, "b": r["b"] if i else None}
        for i, r in enumerate(RECORDS)
    ]
    est = ib.fit(form(rows), target="y")
    assert est.features == ["a", "b"]
    assert est.to_dict()["left_out"] == {"id": "text", "when": "time"}
    assert "'id', 'when'" in est.warnings[-1]


def test_a_field_that_appears_late_is_reported():
    assert "'late'" in ib.fit(iter([*RECORDS, {**RECORDS[0], "late": 1}, *RECORDS])).warnings[-1]


def test_a_word_in_the_first_row_does_not_drop_a_numeric_column():
    rows = [{**RECORDS[0], "a": "oops"}, *RECORDS[1:]]
    for source in (rows, pd.DataFrame(rows)):
        est = ib.fit(source)
        assert (est.features, est.skipped) == (["a", "b"], {"not_numeric": 1})


@pytest.mark.parametrize("form", [iter, pd.DataFrame, pl.DataFrame])
def test_a_time_named_as_a_feature_is_seconds_since_1970(form):
    rows = [{"t": dt.datetime(1970, 1, 2) + dt.timedelta(minutes=i), "y": i} for i in range(50)]
    est = ib.fit(form(rows), features=["t"])
    assert (est.coef[0], est.intercept) == pytest.approx((1 / 60, -1440))


@pytest.mark.parametrize("form", [iter, pl.DataFrame])
def test_dotted_names_reach_nested_fields(form):
    est = ib.fit(form([{"in": {"a": r["a"], "deep": {"b": r["b"]}}, "y": r["y"]} for r in RECORDS]))
    assert est.features == ["in.a", "in.deep.b"]
    assert_allclose(est.coef, ols(X, Y).params[1:])


@pytest.mark.parametrize("form", [iter, list, pd.DataFrame])
@pytest.mark.parametrize("options", [{"target": "pirce"}, {"target": "price", "features": ["Weight"]}])
def test_a_misspelt_name_gets_the_nearest_one(form, options):
    with pytest.raises(ib.InputError, match=r"did you mean '(price|weight)'"):
        ib.fit(form([{"weight": 1.0, "price": 2.0}] * 5), **options)


def test_a_sibling_field_absent_from_the_first_record_is_no_misspelling():
    rows = [{"x1": 1, "x3": 1, "y": 1}, {"x1": 1, "x2": 1, "y": 1}]
    assert ib.fit(iter(rows), features=["x1", "x2"]).skipped == {"missing": 1}


@pytest.mark.parametrize(
    ("source", "message"),
    [([], "No rows have arrived"), ([{"a": 1, "y": None}] * 3, "3 for a missing value in 'y'")],
)
def test_no_usable_rows_is_an_error_that_says_why(source, message):
    with pytest.raises(ib.NoDataError, match=message):
        ib.fit(source, target="y")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((X[:, :1], Y), "1 columns, but there are 2"),
        ((X, Y[1:]), r"needs shape \(400,\)"),
        ((X,), "pass y as well"),
        (([[1, 2], [3]], [1, 2]), "differ in length"),
        ((X[None], Y), "3 dimensions"),
        (("data.csv",), "consume"),
        ((pd.DataFrame(np.ones((2, 3)), columns=["a", "a", "y"]),), "same name"),
    ],
)
def test_a_batch_of_the_wrong_shape_is_refused_whole(arguments, message):
    sel = ib.Selector()
    sel.update(COLUMNS)
    before = sel.to_bytes()
    with pytest.raises(ib.InputError, match=message):
        sel.update(*arguments)
    assert sel.to_bytes() == before


STRAY = [{"a": a, "y": y} for a, y in [(1, 2), (2, 4), (dt.datetime(2020, 1, 2), 8), (5, 10)]]


@pytest.mark.parametrize("features", [None, ["a"]])
@pytest.mark.parametrize("form", [list, iter, pd.DataFrame, lambda rows: [rows]])
def test_a_stray_date_among_numbers_is_no_number(form, features):
    est = ib.fit(form(STRAY), features=features)
    assert (est.skipped, est.coef) == ({"not_numeric": 1}, pytest.approx([2]))


@pytest.mark.parametrize(
    "pair",
    [
        (X[:, 0], Y),
        (pd.Series(X[:, 0]), pd.Series(Y)),
        (X[:, 0].tolist(), Y.tolist()),
        (X[:, :1].tolist(), Y.tolist()),
        (X[:, :1], Y[:, None]),
        (pd.DataFrame({"a": X[:, 0]}), pd.DataFrame({"y": Y})),
        (pl.DataFrame({"a": X[:, 0]}), pl.DataFrame({"y": Y})),
    ],
)
def test_fit_takes_every_pair_that_update_takes(pair):
    est = ib.fit(pair)
    assert_allclose([est.n, *est.coef], [400, np.polyfit(X[:, 0], Y, 1)[0]])


@pytest.mark.parametrize("source", [((1, 2), (3, 6)), ([1, 2], [3, 6]), ([[1], 2], [[3], 6])])
def test_a_tuple_of_two_rows_is_not_taken_for_arrays(source):
    assert_allclose(ib.fit(source).coef, [2])


@pytest.mark.parametrize("y", [None, Y])
def test_the_default_target_cannot_be_a_feature(y):
    selector = ib.Selector(features=["a", "y"])
    with pytest.raises(ib.OptionError, match="name the target"):
        selector.update(COLUMNS, y)
    selector.update(COLUMNS, pd.Series(X[:, 1], name="b"))
    assert ib.Selector.from_bytes(selector.to_bytes()).n == 400


def test_pandas_rows_in_two_orders_are_refused():
    frame = pd.DataFrame(COLUMNS)
    ordered = frame.sort_values("a")[["a", "b"]]
    with pytest.raises(ib.InputError, match="different orders"):
        ib.fit((ordered, frame.y))
    assert_allclose(ib.fit((ordered, frame.y.loc[ordered.index])).coef, ib.fit(frame).coef)
    assert ib.fit((frame[200:][["a"]], frame.y[200:].reset_index(drop=True))).n == 200


def test_a_field_that_appears_after_the_choice_is_reported_and_costs_no_row():
    est = ib.fit(iter([*RECORDS * 3, {**RECORDS[0], "late": 1}, *RECORDS]))
    assert (est.n, list(est.to_dict()["left_out"])) == (1601, ["late"])


def test_a_column_called_y_beside_an_unnamed_y_is_not_dropped_in_silence():
    frame = pd.DataFrame({"x": X[:, 0], "y": X[:, 1]})
    with pytest.raises(ib.InputError, match=r"column 'y'.*another name"):
        ib.fit((frame, Y))
    assert ib.fit((frame, Y), target="response").features == ["x", "y"]
    assert ib.fit((frame, X[:, 1])).features == ib.fit((frame, Y), target="y").features == ["x"]


def test_small_updates_of_every_form_keep_their_order():
    rng, waited, direct = np.random.default_rng(0), ib.Selector(k=30), ib.Selector(k=30)
    A, b = linear_data(60_000, 2)
    direct.update(A, b)
    at, buffer = 0, np.empty((3000, 2))
    while at < len(b):
        form, size = rng.integers(3) * (at > 0), min(rng.integers(1, 3000), len(b) - at)
        buffer[:size] = A[at : at + size]
        if form == 0:
            waited.update(buffer[:size], b[at : at + size])
        else:
            waited.update(
                *((buffer[0], b[at]) if form == 1 else ({"x0": A[at, 0], "x1": A[at, 1], "y": b[at]},))
            )
        at += size if form == 0 else 1
    assert waited.subdata().to_dict() == direct.subdata().to_dict()
    assert_allclose(waited.estimate().intercept, direct.estimate().intercept, rtol=1e-12)


def test_a_copy_made_while_the_features_are_open_goes_its_own_way():
    first = ib.Selector()
    first.update({"a": 1, "b": None, "y": 1})
    second = copy.copy(first)
    first.consume(iter(RECORDS))
    assert (first.features, first.n, second.features, second.n) == (["a", "b"], 400, ["a"], 1)


@pytest.mark.parametrize("features", [None, ["a"]])
def test_a_reused_array_of_no_dimensions_counts_with_the_value_that_it_had(features):
    cell, sel = np.zeros(()), ib.Selector(features=features)
    for i in range(1500):
        cell[...] = i
        sel.update({"a": cell, "y": 2 * i})
    assert sel.estimate("refined").coef == pytest.approx([2])


def test_a_column_passed_as_the_weights_is_no_feature_and_a_refused_source_changes_nothing():
    frame, sel = pd.DataFrame({**COLUMNS, "w": 1 + np.arange(400) % 3}), ib.Selector()
    with pytest.raises(ib.InputError, match="needs shape"):
        sel.consume((frame, frame.a[:3].rename("q")))
    sel.update(frame, w=frame.w)
    assert (sel.features, sel.target) == (["a", "b"], "y")


def test_a_file_is_fitted_again_in_a_forked_pool(tmp_path):
    (tmp_path / "t.csv").write_text("x,y\n" + "".join(f"{x},{2 * x}\n" for x in range(50)))
    program = """
import multiprocessing, iboss_stream as ib
def rows(path):
    return ib.fit(path, target="y").n
rows("t.csv")
with multiprocessing.get_context("fork").Pool(2) as pool:
    print(pool.map_async(rows, ["t.csv"] * 2).get(100))
"""
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout == "[50, 50]\n", done.stderr


@pytest.mark.parametrize("dtype", ["m8[ns]", "M8[ns]", "m8[s]"])
def test_masked_times_count_as_seconds(dtype):
    seconds = np.arange(50)
    times = np.ma.array(seconds.astype(f"{dtype[0]}8[s]").astype(dtype), mask=seconds == 3)
    estimate = ib.fit({"x": times, "y": 2.0 * seconds}, target="y", features=["x"])
    assert estimate.n == 49
    assert_allclose(estimate.coef, [2])


def test_a_dict_of_series_in_different_orders_is_refused():
    a, y = pd.Series(X[:, 0]), pd.Series(Y).sort_values()
    with pytest.raises(ib.InputError, match=r"X\['a'\] and X\['y'\] have the same index"):
        ib.fit({"a": a, "y": y}, target="y")
    with pytest.raises(ib.InputError, match=r"X\['a'\] and y have the same index"):
        ib.Selector().update({"a": a}, y)
    with pytest.raises(ib.InputError, match="same index"):
        ib.select_rows({"a": a, "y": y}, on="a")


@pytest.mark.parametrize("series", [pl.Series, pa.array, lambda cells: pd.Series(cells, dtype="Int64")])
def test_a_series_in_a_dict_keeps_long_ids_beside_a_gap(series):
    ids = [None, *(2**60 + row % 4 for row in range(399))]
    groups = ib.Grouped(ib.Selector(0, target="y"), by="id")
    groups.update(COLUMNS | {"id": series(ids)})
    assert sorted(groups.keys()) == sorted(set(ids[1:]))


@pytest.mark.parametrize("series", [pl.from_pandas, pa.array, pd.Series])
def test_a_series_in_a_dict_keeps_its_zone(series):
    times = pd.Series(pd.date_range("2024-01-01", periods=400, freq="h", tz="America/New_York"))
    days = ib.Windowed(ib.Selector(0, target="y"), window="1d", time="t", timezone="America/New_York")
    days.update(COLUMNS | {"t": series(times)})
    assert [day.model.n for day in days.windows()] == [24] * 16 + [16]
