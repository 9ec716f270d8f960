import datetime as dt
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import iboss_stream as ib
from tests.oracle import ols
from tests.split.support import assert_offline, feed, table, template

TABLE = table()
TABLE.loc[::101, "a"] = np.nan


def grouped(frame=TABLE, model=None, by="store", **options):
    return feed(ib.Grouped(template() if model is None else model, by, **options), frame)


@settings(max_examples=15, phases=[Phase.generate])
@given(st.lists(st.integers(0, 3000), max_size=5), st.integers(0, 3), st.integers(0, 3000), st.booleans())
def test_each_group_is_the_offline_fit_for_any_batching_sharding_and_save(cuts, save_at, shard, sort):
    frame = TABLE.sort_values("store", kind="stable") if sort else TABLE
    first, second = (
        feed(ib.Grouped(template(), "store"), part, [min(cut, len(part)) for cut in cuts], save_at)
        for part in (frame[:shard], frame[shard:])
    )
    stores = second + first
    assert list(stores) == ["a", "b", "c"] and stores.skipped == {"missing": 30}
    for key, rows in frame.groupby("store"):
        assert_offline(stores[key], rows)
        assert stores[key].skipped == {"missing": rows.a.isna().sum()}
    assert_offline(stores.total(), frame)


@pytest.mark.parametrize("stream", [None, "s"])
def test_groups_merge_into_the_one_pass_even_in_its_ties_and_sample(stream):
    frame = TABLE.round({"a": 0, "b": 0})
    stores, whole = grouped(frame, template(stream=stream)), feed(template(stream=stream), frame)
    for merged in (stores.total(), stores["c"] + stores["a"] + stores["b"]):
        for rows in (ib.Selector.subdata, ib.Selector.sample):
            assert rows(merged).to_dict() == rows(whole).to_dict()
    with pytest.raises(ib.MergeError, match="count twice"):
        stores["a"] + stores["a"]


def test_it_is_a_read_only_mapping_of_copies():
    stores = grouped()
    stores["a"].update(TABLE)
    assert (len(stores), "a" in stores, "z" in stores, stores.get("z")) == (3, True, False, None)
    assert (
        stores.sizes() == TABLE.dropna().store.value_counts().to_dict() == {k: s.n for k, s in stores.items()}
    )
    with pytest.raises(TypeError):
        stores["z"] = template()


def test_three_spellings_are_one_key_and_a_null_key_is_counted():
    keys = [3, 3.0, "3", " 3", None, "", np.nan, True, 1]
    stores = ib.Grouped(ib.Selector(target="y"), "g")
    stores.update([{"g": key, "x": at, "y": at} for at, key in enumerate(keys)])
    assert (stores.features, stores.skipped) == (["x"], {"missing": 3})
    assert [(repr(key), n) for key, n in stores.sizes().items()] == [("1", 1), ("'true'", 1), ("3", 4)]
    assert stores["3"].n == stores[3.0].n == 4
    assert "3 for a missing value in 'g'" in stores[3].estimate().warnings[-1]


@pytest.mark.parametrize("categorical", [False, True])
@pytest.mark.parametrize(
    "keys",
    [
        pd.interval_range(0.0, 2.0),
        pd.period_range("2024-01", periods=2, freq="M"),
        pd.to_timedelta(["1h", "-2.5s"]),
        pd.date_range("2024-01-01", periods=2, tz="Europe/Oslo"),
        pd.array([True, False]),
        pd.array([0.5, 2.0]),
    ],
    ids=lambda keys: str(keys.dtype),
)
def test_a_key_of_any_pandas_type_is_the_same_in_a_frame_and_in_its_records(keys, categorical):
    frame = pd.DataFrame({"g": keys.take([0, 1, 1] * 3), "x": range(9), "y": np.arange(9) ** 2})
    frame.loc[8, "g"] = None
    frame = frame.astype({"g": "category"}) if categorical else frame
    stores = ib.Grouped(ib.Selector(target="y"), "g")
    stores.update(frame)
    stores.update(frame.to_dict("records"))
    assert (len(stores), stores[keys[0]].n, stores[keys[1]].n, stores.skipped) == (2, 6, 10, {"missing": 2})


def test_a_duration_is_one_key_in_pandas_and_in_polars():
    stores, rows = ib.Grouped(ib.Selector(target="y"), "g"), [{"g": dt.timedelta(hours=25), "x": 1, "y": 1}]
    for data in (rows, pd.DataFrame(rows), pl.DataFrame(rows)):
        stores.update(data)
    assert list(stores.sizes().values()) == [3]


@pytest.mark.parametrize("library", [pd.DataFrame, pl.DataFrame])
def test_keys_of_several_columns_keep_their_types_through_a_save(library, tmp_path):
    day = dt.date(2025, 1, 2)
    rows = [{"n": 10 - i % 2, "day": day, "term": "=x", "x": i, "y": i * i} for i in range(8)]
    stores = ib.Grouped(ib.Selector(target="y"), ["n", "day", "term"])
    stores.update(library(rows))
    stores.save(tmp_path / "s")
    for opened in (ib.load(tmp_path / "s"), pickle.loads(pickle.dumps(stores))):
        assert list(opened) == [(9, day, "=x"), (10, day, "=x")]
    assert stores.to_frame().columns[:4] == ["n", "day", "term", "term_"]
    with pytest.raises(ib.StateError, match="holds a Grouped"):
        ib.Selector.load(tmp_path / "s")


@pytest.mark.parametrize("cuts", [(), (1, 2, 700)])
def test_a_key_that_is_new_in_every_row_stops_at_the_limit(cuts):
    frame = TABLE.dropna().assign(store=lambda f: np.where(f.index % 2, f.index, -1))
    stores = feed(ib.Grouped(template(on_limit="skip"), "store", max_groups=5), frame, cuts)
    assert list(stores) == [-1, 1, 3, 5, 7]
    assert stores.skipped == {"too_many_groups": len(frame) - stores.n}
    assert_offline(stores[-1], frame[frame.store == -1])
    assert "raise max_groups" in stores.warnings[0] and stores.warnings[0] in stores[-1].estimate().warnings


def test_past_the_limit_of_memory_rows_are_counted_and_full_groups_go_on():
    stores = grouped(model=template(on_limit="skip"), max_memory=700)  # reached with the third group
    stores.update(TABLE.assign(store=np.where(TABLE.index % 2, "a", "new")).dropna())
    assert (list(stores), stores.skipped["out_of_memory"]) == (["a", "b", "c"], 1485)
    assert stores["a"].n == grouped()["a"].n + 1485


def test_a_troubled_group_says_so_and_the_others_are_right():
    flat, two = TABLE[1:40].assign(store="flat", b=lambda f: 2 * f.a), TABLE[1:3].assign(store="two")
    stores = grouped(pd.concat([TABLE, flat, two, TABLE[:1].assign(store="none")]))
    tidy = stores.to_frame(cov="classic", backend="pandas").set_index(["store", "term"])
    assert "collinear" in tidy.note["flat", "b"] and "too few rows" in tidy.note["two", "a"]
    assert "1 for a missing value in 'a'" in tidy.note["none", "a"] and "none" not in stores.estimate()
    rows = TABLE[TABLE.store == "b"].dropna()
    fit = ols(rows[["a", "b"]].to_numpy(), rows.y.to_numpy())
    expected = np.column_stack([fit.params, fit.bse, fit.tvalues, fit.pvalues, fit.conf_int()])
    assert_allclose(tidy.loc["b"].iloc[:, :6].to_numpy(float), expected, rtol=1e-6)
    assert tidy.loc["b"].note.isna().all() and (tidy.loc["b"].n == len(rows)).all()


@pytest.mark.parametrize("method", ["iboss", "refined", "weighted", "uniform", "full", "ridge", "lasso"])
def test_every_method_gives_what_a_selector_of_the_same_rows_gives(method):
    frame = TABLE.assign(w=1 + TABLE.index % 3)
    stores, alone = (
        grouped(frame, template(full=True, stream="s", weight="w")),
        template(full=True, stream="s", weight="w"),
    )
    alone.update(frame[frame.store == "b"], position=frame.index[frame.store == "b"].to_numpy())
    assert_allclose(stores.estimate(method)["b"].coef, alone.estimate(method).coef, rtol=1e-8)


def test_each_row_is_predicted_by_its_own_group():
    stores, rows = grouped(), TABLE[:60].assign(store=[*"cab"] * 19 + ["z", None, "a"]).drop(columns="y")
    expected = [
        stores[row["store"]].estimate().predict_interval(row)[0] if row["store"] in stores else [np.nan] * 2
        for row in rows.to_dict("records")
    ]
    assert_allclose(stores.predict_interval(rows), expected)
    assert_allclose(stores.predict(rows), np.mean(expected, axis=1))


def test_levels_that_appear_late_reach_every_group():
    frame = TABLE.dropna().assign(g=lambda f: np.where(f.index < 2000, "u", np.where(f.index % 2, "t", "v")))
    stores = feed(ib.Grouped(ib.Selector(formula="y ~ a + C(g)"), "store"), frame, [500, 2500])
    rows = frame[frame.store == "a"]
    fit = ols(np.column_stack([rows.a, rows.g == "u", rows.g == "v"]), rows.y.to_numpy())
    assert_allclose(stores["a"].estimate("refined").coef, fit.params[1:], rtol=1e-7)


def test_a_strict_model_refuses_a_null_key_and_stays_as_it_was():
    stores = grouped(TABLE.dropna(), template(on_invalid="raise"))
    before = stores.to_bytes()
    with pytest.raises(ib.InputError, match="missing value in 'store' at position 2971"):
        stores.update([{"store": key, "a": 1, "b": 1, "y": 1} for key in ("new", None)])
    assert stores.to_bytes() == before


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ib.Grouped(feed(template(), TABLE), "store"), "must be empty"),
        (lambda: ib.Grouped(template(), []), "at least one column"),
        (lambda: ib.Grouped(template(), "y"), "cannot also be a key"),
        (lambda: ib.Grouped(ib.Windowed(template(), 5), "store"), r"Windowed\(Grouped"),
        (lambda: grouped(by="stores"), "did you mean 'store'"),
        (lambda: grouped().update(np.ones((2, 2)), [1, 2]), "pass a frame"),
        (lambda: grouped() + grouped(by="ts"), "different by"),
        (lambda: grouped() + template(), "with a Selector"),
    ],
)
def test_a_mistake_is_explained(call, message):
    with pytest.raises(ib.IBOSSError, match=message):
        call()


def test_a_whole_number_is_one_key_however_a_file_writes_it(tmp_path):
    stores = ib.Grouped(ib.Selector(target="y"), "g")
    for name, key in (("a.csv", "3"), ("b.csv", "3.0")):
        (tmp_path / name).write_text(f"g,x,y\n{key},1,2\n{key},2,4\n")
        stores.consume(tmp_path / name)
    assert stores.sizes() == {"3": 4} and stores.predict({"g": 3.0, "x": 5}) == pytest.approx([10])


def test_a_group_without_the_reference_level_says_so():
    frame = TABLE.dropna().assign(g=lambda f: np.array(list("pqr"))[f.index % 3])
    stores = grouped(frame[(frame.store == "a") | (frame.g != "p")], ib.Selector(formula="y ~ a + C(g)"))
    notes = stores.to_frame("refined", backend="pandas").set_index(["store", "term"]).note
    assert "stand in" in notes["b", "C(g)[T.q]"] and notes["a"].isna().all()
    assert any("reference level" in warning for warning in stores["b"].estimate("refined").warnings)


@pytest.mark.parametrize("k", [0, None])
def test_the_table_of_hundreds_of_groups_has_the_estimate_of_each(k):
    frame = table(9000, keys=range(300)).assign(w=np.arange(9000) % 3 + 1.0)
    frame.loc[frame.store == 7, "b"] = 1.0
    frame.loc[::40, "a"] = np.nan
    groups = ib.Grouped(ib.Selector(k, features=["a", "b"], target="y", weight="w"), "store")
    groups.consume([frame[:5000], frame[5000:]])
    found = groups.to_frame(backend="pandas").set_index("store")
    numbers = ["estimate", "stderr", "pvalue", "lower", "upper"]
    for key in range(0, 300, 7):
        alone = groups[key].estimate().to_frame(backend="pandas")
        assert_allclose(found.loc[key, numbers], alone[numbers], rtol=1e-7)
        assert groups[key].skipped.get("missing", 0) == frame.a[frame.store == key].isna().sum()
