"""Rows that know their columns are matched by name, and text in memory is read as in a file."""

import sqlite3
from collections import namedtuple

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest

import iboss_stream as ib

RECORDS = [{"b": i * i % 7, "a": i, "y": 10 * i + i * i % 7} for i in range(30)]


def named_tuples(records):
    row = namedtuple("Row", ["meta", *records[0]])
    return [row({"tags": [1, 2]}, *record.values()) for record in records]


def sqlite_rows(records):
    connection = sqlite3.connect(":memory:")
    connection.row_factory = sqlite3.Row
    columns = ", ".join(f":{name} as {name}" for name in records[0])
    return [connection.execute(f"select {columns}", record).fetchone() for record in records]


@pytest.mark.parametrize("make", [named_tuples, sqlite_rows])
def test_rows_that_know_their_columns_are_matched_by_name(make):
    rows = make(RECORDS)
    xs = make([{"b": record["b"], "a": record["a"]} for record in RECORDS])
    ys = [record["y"] for record in RECORDS]
    feeds = [
        lambda selector: selector.update(rows),
        lambda selector: selector.update(xs, ys),
        lambda selector: list(map(selector.update, rows)),
        lambda selector: list(map(selector.update, xs, ys)),
        lambda selector: selector.consume(rows),
        lambda selector: selector.consume((xs, ys)),
        lambda selector: selector.consume(zip(xs, ys, strict=True)),
    ]
    for feed in feeds:
        selector = ib.Selector(features=["a", "b"], target="y")
        feed(selector)
        est = selector.estimate()
        assert (est.n, est.coef) == (30, pytest.approx([10, 1]))
    assert est.predict(xs) == pytest.approx(ys)
    assert est.predict(xs[3]) == pytest.approx(ys[3])


@pytest.mark.parametrize("model", [{"features": ["x"], "target": "y"}, {"formula": "y ~ x"}])
def test_two_bare_values_are_no_pair_once_the_target_is_named(model):
    pairs = [(x, 3 * x) for x in range(9)]
    with pytest.raises(ib.InputError, match="two values with no names"):
        ib.fit(pairs, **model)
    assert ib.fit([([x], y) for x, y in pairs], **model).coef == pytest.approx([3])
    assert ib.fit(pairs).coef == pytest.approx([3])


def test_an_interval_of_duckdb_counts_as_seconds():
    query = "select to_days(i::int) + to_minutes(i) as wait, 2 * 86460 * i as y from range(20) t(i)"
    for source in (duckdb.sql(query), duckdb.connect().execute(query)):
        assert ib.fit(source, features=["wait"]).coef == pytest.approx([2])


@pytest.mark.parametrize(
    "form", [dict, pd.DataFrame, pl.DataFrame, lambda d: pd.DataFrame(d).to_dict("records")]
)
class TestTextInMemory:
    x = np.arange(0.5, 30)

    @pytest.mark.parametrize("spelling", ["{:,.10g}", "${:,.2f}", "{:_.2f}"])
    def test_numbers_with_separators_are_read(self, form, spelling):
        texts = [spelling.format(y) for y in (99 * self.x + self.x // 20 / 2).tolist()]
        texts = [text.replace(".", ",").replace("_", ".") if "_" in spelling else text for text in texts]
        selector = ib.Selector()
        selector.update(form({"x": self.x, "y": texts}))
        assert selector.subdata().y.tolist() == (99 * self.x + self.x // 20 / 2).tolist()

    @pytest.mark.parametrize("cells", [["1,234"], ["1.234", "2,5"]])
    def test_one_number_in_doubt_stops_the_fit(self, form, cells):
        table = form({"x": self.x, "y": ["7"] * (30 - len(cells)) + cells})
        with pytest.raises(ib.InputError, match=rf"decimal comma.*'{cells[0]}'"):
            ib.fit(table)
        assert ib.fit(table, on_invalid="skip").skipped == {"ambiguous": 1}

    def test_a_second_currency_is_no_number(self, form):
        assert ib.fit(form({"x": self.x, "y": ["$5"] * 29 + ["€5"]})).skipped == {"not_numeric": 1}


@pytest.mark.parametrize("among_extremes", [True, False])
def test_a_code_in_the_response_gets_the_warning_that_a_feature_gets(among_extremes):
    rng = np.random.default_rng(0)
    x = rng.normal(size=20_000)
    y = 2 * x + rng.normal(size=20_000)
    assert not ib.fit((x, y)).warnings
    y[np.flatnonzero((abs(x) > 2) == among_extremes)[:200]] = -9999
    (warning,) = [each for each in ib.fit((x, y)).warnings if "'y' holds -9999" in each]
    assert y[int(warning.split("position ")[1].split(")")[0])] == -9999
