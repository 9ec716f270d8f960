import itertools
import math
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import iboss_stream as ib
from tests.oracle import algorithm_1, keys, linear_data

SHAPES = {
    "continuous": lambda rng, n, p: rng.standard_t(2, (n, p)),
    "ties": lambda rng, n, p: rng.integers(0, 4, (n, p)).astype(float),
    "dummies": lambda rng, n, p: np.where(
        np.arange(p) % 2, rng.normal(size=(n, p)), rng.random((n, p)) < 0.3
    ),
    "rising": lambda rng, n, p: np.sort(rng.normal(size=(n, p)), axis=0),
    "falling": lambda rng, n, p: -np.sort(rng.integers(0, 50, (n, p)), axis=0).astype(float),
    "constant": lambda rng, n, p: np.zeros((n, p)),
}
LAYOUTS = [np.ascontiguousarray, np.asfortranarray, lambda X: np.repeat(X, 2, axis=1)[:, ::2], pl.DataFrame]


@st.composite
def cases(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    n, p = draw(st.sampled_from([1, 7, 60, 700, 6000])), draw(st.sampled_from([1, 2, 3, 8, 11, 17]))
    X = SHAPES[draw(st.sampled_from(sorted(SHAPES)))](rng, n, p)
    edges = sorted({0, n, *draw(st.lists(st.integers(0, n), max_size=5))})
    return rng, X, 2 * p + draw(st.integers(0, 70)), list(itertools.pairwise(edges)), draw(st.integers(0, 3))


@settings(max_examples=300)
@given(cases(), st.sampled_from(LAYOUTS), st.booleans())
def test_every_prefix_holds_the_rows_of_algorithm_1(case, layout, holes):
    rng, X, k, batches, seed = case
    y = rng.normal(size=len(X))
    if holes:
        X[rng.random(X.shape) < 0.01] = np.nan
        y[rng.random(len(y)) < 0.05] = np.inf
    usable = np.flatnonzero(np.isfinite(X).all(axis=1) & np.isfinite(y))
    ties, draws = keys(usable, "s", seed), keys(usable, "s", seed, "sample")
    sel = ib.Selector(k=k, seed=seed, stream="s", sample_size=9)
    for start, stop in batches:
        sel.update(layout(X[start:stop]), y[start:stop])
        seen = usable[usable < stop]
        sub = sel.subdata()
        assert sub.position.tolist() == seen[algorithm_1(X[seen], k, ties[: len(seen)])].tolist()
        assert sel.sample().position.tolist() == sorted(seen[np.argsort(draws[: len(seen)])[:9]])
        assert np.array_equal(sub.X, X[sub.position]) and np.array_equal(sub.y, y[sub.position])
        assert (sel.n, sum(sel.skipped.values())) == (len(seen), stop - len(seen))
    if len(usable):
        est = sel.estimate("iboss")
        assert est.predict([X[usable].mean(axis=0)]) == pytest.approx(y[usable].mean(), abs=1e-6)


@settings(max_examples=200)
@given(cases(), st.booleans())
def test_shards_merged_in_any_order_and_grouping_hold_the_rows_of_algorithm_1(case, one_stream):
    rng, X, k, shards, seed = case
    parts, ties, draws = [ib.Selector(k=k, seed=seed)], [], []
    for start, stop in shards:
        name, first = ("s", start) if one_stream else (f"s{start}", 0)
        parts.append(ib.Selector(k=k, seed=seed, stream=name))
        parts[-1].update(X[start:stop], np.arange(start, stop), position=first)
        ties += keys(range(first, first + stop - start), name, seed).tolist()
        draws += keys(range(first, first + stop - start), name, seed, "sample").tolist()
    while len(parts) > 1:
        a, b = parts.pop(rng.integers(len(parts))), parts.pop(rng.integers(len(parts)))
        parts.append(a + b)
    assert sorted(parts[0].subdata().y) == algorithm_1(X, k, np.array(ties))
    assert sorted(parts[0].sample().y) == sorted(np.argsort(draws)[:k])
    assert parts[0].n == len(X)


@given(cases())
def test_the_response_never_changes_the_selection(case):
    rng, X, k, _, seed = case
    a, b = ib.Selector(k=k, seed=seed), ib.Selector(k=k, seed=seed)
    a.update(X, rng.normal(size=len(X)))
    b.update(X, X.sum(axis=1) * 1e6)
    assert a.subdata().position.tolist() == b.subdata().position.tolist()
    assert a.sample().position.tolist() == b.sample().position.tolist()


@pytest.mark.parametrize("shape", ["continuous", "dummies", "rising"])
@pytest.mark.parametrize("order", "CF")
def test_threads_select_the_same_rows_as_the_oracle(shape, order):
    rng = np.random.default_rng(1)
    X, y = np.asarray(SHAPES[shape](rng, 300_000, 24), order=order), rng.normal(size=300_000)
    y[::1001] = np.nan
    usable = np.flatnonzero(~np.isnan(y))
    expected = usable[algorithm_1(X[usable], 100, keys(usable, "s"))].tolist()
    samples = []
    for threads in (1, 3):
        sel = ib.Selector(k=100, stream="s", threads=threads)
        sel.update(X[:500], y[:500])
        sel.update(X[500:], y[500:])
        assert sel.subdata().position.tolist() == expected
        assert sel.skipped == {"missing": 300}
        assert sel.estimate("iboss").predict([X[usable].mean(axis=0)]) == pytest.approx(
            y[usable].mean(), abs=1e-9
        )
        samples.append(sel.sample().position.tolist())
    assert samples[0] == samples[1]


@pytest.mark.parametrize("n", [1, 10, 100, 1000, 10**4, 10**5, 10**6])
def test_exactly_k_rows_are_kept_at_any_size(n):
    X, y = linear_data(n, 3)
    sel = ib.Selector(k=101)
    sel.update(X, y)
    assert sel.subdata().position.tolist() == algorithm_1(X, 101)


def test_ties_do_not_hide_the_extremes():
    sel = ib.Selector(k=4)
    sel.update([5, 5, 5, 1, 9, 9, 9, 20], np.zeros(8))
    sub = sel.subdata()
    assert sorted(zip(sub.X[:, 0], sub.heap, strict=True)) == [
        (1, "x0 low"),
        (5, "x0 low"),
        (9, "x0 high"),
        (20, "x0 high"),
    ]


@pytest.mark.parametrize("size", [1, 7, 300])
def test_an_unnamed_stream_selects_the_same_tied_rows_in_any_batching(size):
    X = np.random.default_rng(0).integers(1, 4, (300, 2))
    whole, pieces = ib.Selector(k=12), ib.Selector(k=12)
    whole.consume((row, 0.0) for row in X.astype(np.float32))
    for start in range(0, 300, size):
        pieces.update(X[start : start + size], np.zeros(len(X[start : start + size])))
        pieces.update(X[:0], [])
    assert pieces.subdata().position.tolist() == whole.subdata().position.tolist()


def test_ties_are_spread_over_the_stream_and_move_with_the_seed():
    found = []
    for seed in (0, 1):
        sel = ib.Selector(k=400, seed=seed)
        sel.update(np.arange(100_000) % 2, np.zeros(100_000))
        found.append(sel.subdata().position)
        assert 45_000 < found[-1].mean() < 55_000
    assert len(np.intersect1d(*found)) < 20


def test_unnamed_shards_do_not_sample_the_same_positions():
    a, b = ib.Selector(k=100), ib.Selector(k=100)
    a.update(*linear_data(50_000, 2, seed=1))
    b.update(*linear_data(50_000, 2, seed=2))
    assert len(set((a + b).sample().position)) > 95


def test_select_on_selects_on_some_columns_and_fits_on_all():
    X, y = linear_data(5000, 3)
    sel = ib.Selector(k=40, features=["a", "b", "c"], select_on=["c", "a"])
    sel.update(X, y)
    assert sel.subdata().position.tolist() == algorithm_1(X[:, [2, 0]], 40)
    assert sel.estimate("iboss").coef == pytest.approx([1, 2, 3], abs=0.5)


def test_rows_of_one_record_are_told_apart_by_item():
    positions, items = np.repeat(np.arange(100) * 3, 5), np.tile(np.arange(5), 100)
    X = np.ones((500, 1))
    sel = ib.Selector(k=10, stream="p0")
    sel.update(X, np.arange(500), position=positions, item=items)
    assert sel.subdata().y.tolist() == algorithm_1(X, 10, keys(positions, "p0", items=items.tolist()))
    assert sel.position == 298
    with pytest.raises(ib.InputError, match="count twice"):
        sel.update(X[:1], [0], position=297)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    "form", [np.ascontiguousarray, np.asfortranarray, pd.DataFrame, pl.DataFrame, "arrow", "slice"]
)
def test_a_large_batch_is_not_copied(form, dtype):
    X, y = (array.astype(dtype) for array in linear_data(200_000, 20))
    if form == "arrow":
        data = pa.table({str(j): column.copy() for j, column in enumerate(X.T)})
    else:
        data = X[:, 1:] if form == "slice" else form(X)
    ib.Selector().update(data, y)  # loads the kernels, and makes each thread's scratch space
    sel = ib.Selector()
    tracemalloc.start()
    sel.update(data, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes / 3
    assert sel.subdata().position.tolist() == algorithm_1(X[:, 1:] if form == "slice" else X, 1000)


def test_sums_keep_their_digits_under_a_large_offset():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2_000_000, 1)), 1e12 + rng.random(2_000_000)
    sel = ib.Selector(k=10)
    for start in range(0, len(y), 1000):
        sel.update(x[start : start + 1000], y[start : start + 1000])
    assert sel.estimate("iboss").predict([x.mean(axis=0)])[0] == pytest.approx(
        math.fsum(y) / len(y), abs=3e-4
    )


def test_the_sample_is_exact_when_most_rows_are_unusable():
    X, y = linear_data(50_000, 1)
    y[np.arange(50_000) % 100 > 0] = np.nan
    sel, usable = ib.Selector(sample_size=200, stream="s"), np.arange(0, 50_000, 100)
    sel.update(X, y)
    assert sel.sample().position.tolist() == sorted(
        usable[np.argsort(keys(usable, "s", purpose="sample"))[:200]]
    )
