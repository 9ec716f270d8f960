"""Skipped rows stop a model when they could change its answer."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import iboss_stream as ib
from iboss_stream.dask import select


def records(size, dirty):
    return [{"x": i % 17, "y": "3 p" if i in dirty else 2.0 * (i % 17)} for i in range(size)]


def sparse(size, full):
    """Only the rows in `full` have a bonus."""
    return [{"x": i % 17, "bonus": i * i % 7 if i in full else None, "y": 2.0 * i} for i in range(size)]


def row_by_row(rows, **options):
    selector = ib.Selector(target="y", **options)
    for row in rows:
        selector.update(row)
    return selector


def in_one_batch(rows, **options):
    selector = ib.Selector(target="y", **options)
    selector.update(pd.DataFrame(rows))
    return selector


def on_dask(rows, **options):
    frame = dd.from_pandas(pd.DataFrame(rows), npartitions=3)
    return select(frame, target="y", scheduler="synchronous", **options)


WHOLE = [
    in_one_batch,
    on_dask,
    lambda rows, **options: ib.fit(rows, target="y", **options),
    lambda rows, **options: ib.fit(iter(rows), target="y", **options),
]


@pytest.mark.parametrize("route", [*WHOLE, row_by_row])
@pytest.mark.parametrize("size", [300, 3000])
def test_dirt_in_over_a_hundredth_of_a_column_stops_unless_it_is_accepted(route, size):
    rows = records(size, range(size - 31, size))
    with pytest.raises(ib.InputError, match=r"'y' holds neither.*'3 p'.*missing=.*on_invalid='skip'"):
        route(rows)
    assert route(rows, on_invalid="skip").skipped == {"not_numeric": 31}


@pytest.mark.parametrize("route", WHOLE)
@pytest.mark.parametrize(("size", "dirty"), [(3000, 30), (40, 9)])
def test_rarer_dirt_is_counted_even_if_it_all_comes_first(route, size, dirty):
    assert route(records(size, range(dirty))).skipped == {"not_numeric": dirty}


def test_ten_dirty_rows_stop_a_small_table():
    with pytest.raises(ib.InputError, match="10 of 30 rows"):
        ib.fit(records(30, range(10)))


@pytest.mark.parametrize("route", [*WHOLE, row_by_row])
def test_default_features_may_not_cost_most_of_the_rows(route):
    rows = sparse(1500, range(0, 1500, 3))
    with pytest.raises(ib.InputError, match=r"chosen by default.*'bonus'.*features="):
        route(rows)
    assert route(rows, features=["x", "bonus"]).n == route(rows, on_invalid="skip").n == 500
    assert route(sparse(1500, range(0, 1500, 2))).n == 750


@pytest.mark.parametrize("formula", [None, "y ~ log(x + 1)"])
def test_a_refused_batch_changes_nothing_and_goes_in_once_the_loss_is_accepted(formula):
    selector = ib.Selector(formula=formula)
    selector.update(records(1200, ()))
    before = selector.to_bytes()
    with pytest.raises(ib.InputError, match="20 of 1,300 rows"):
        selector.update(records(100, range(20)))
    assert selector.to_bytes() == before
    selector.on_invalid = "skip"
    selector.update(records(100, range(20)))
    assert (selector.n, selector.skipped) == (1280, {"not_numeric": 20})


def test_rows_that_a_filter_leaves_out_do_not_stop_a_fit():
    rows = [row | {"kind": "bad" if row["y"] == "3 p" else "good"} for row in records(100, range(40))]
    assert ib.fit(rows, target="y", where="kind == 'good'").n == 60


def test_a_source_with_no_end_stops_too():
    batch = {"x": np.arange(20_000.0), "y": np.array([1.5, "oops"] * 10_000, object)}
    with pytest.raises(ib.InputError, match="neither a number nor a gap"):
        ib.fit(iter(lambda: batch, None), target="y")
