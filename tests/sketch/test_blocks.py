"""Blocks of the stream, against the cross-products of the rows that each should hold."""

import itertools
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import iboss_stream as ib
from iboss_stream._sketch.kernels.pages import lines_of
from iboss_stream._sketch.sketch import stacked_blocks
from iboss_stream._sketch.table import Table

FIXTURES = Path(__file__).parents[1] / "fixtures"


def data(n, p=5, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    X[:, 0] += 1e6 + np.arange(n)
    return X, X[:, 1:].sum(axis=1) + rng.normal(size=n)


def fed(X, y, step=None, w=None, position=None, **options):
    sel = ib.Selector(**options)
    for start in range(0, len(y), step or len(y)):
        part = slice(start, start + (step or len(y)))
        at = None if position is None else position + start
        sel.update(X[part], y[part], w=None if w is None else w[part], position=at)
    return sel


def contents_of(sel):
    return sel._intake.current().store.sketch.contents()


def blocks_of(sel):
    return contents_of(sel).blocks


def runs(n, most=16):
    """The rows of each block, as docs/method.md gives them."""
    length = next(2**power for power in itertools.count() if 2**power * most >= n)
    return np.split(np.arange(n), range(length, n, length))


def runs_as_in(blocks):
    *edges, n = np.cumsum(blocks.counts, dtype=int)
    return np.split(np.arange(n), edges)


def slots(*parts):
    """The rows of each slot that has any, from the blocks of each part."""
    found = [[] for _ in range(12)]
    for blocks in parts:
        sizes = np.array([len(rows) for rows in blocks])
        for rows, middle in zip(blocks, sizes.cumsum() - sizes / 2, strict=True):
            found[int(12 * middle / sizes.sum())].extend(rows)
    return [rows for rows in found if rows]


def assert_holds(blocks, X, y, members, w=None):
    table = np.column_stack([X, y])
    w = np.ones(len(y)) if w is None else w
    assert blocks.counts.tolist() == [len(rows) for rows in members]
    size = np.sqrt(w.sum()) * np.maximum(table.std(axis=0), 1)
    for at, rows in enumerate(members):
        mean = np.average(table[rows], axis=0, weights=w[rows])
        centred = table[rows] - mean
        assert blocks.weights[at] == pytest.approx(w[rows].sum())
        assert_allclose(blocks.origins[at] + blocks.offsets[at], mean, rtol=1e-13, atol=1e-10)
        gap = blocks[at].scatters - centred.T @ (centred * w[rows, None])
        assert_allclose(gap / np.outer(size, size), 0, atol=1e-9)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("n", [1, 3, 16, 17, 200, 1024, 1025, 20_011])
def test_each_block_holds_a_run_of_valid_rows_in_any_batching(n, order):
    X, y = data(n)
    w = np.random.default_rng(1).lognormal(size=n)
    # The same rows, among invalid ones that come singly and in a long run.
    at = np.cumsum(np.random.default_rng(2).geometric(0.8, n)) + 500 * (np.arange(n) >= n // 3)
    dirty = np.full((at[-1] + 40, 7), np.nan, order=order)
    dirty[at] = np.column_stack([X, y, w])
    for step in (None, 777):
        assert_holds(blocks_of(fed(np.asarray(X, order=order), y, step)), X, y, runs(n))
        assert_holds(blocks_of(fed(dirty[:, :5], dirty[:, 5], step)), X, y, runs(n))
        assert_holds(blocks_of(fed(dirty[:, :5], dirty[:, 5], step, dirty[:, 6])), X, y, runs(n), w)


@pytest.mark.parametrize("invalid", [[], [5, 9000], [9000], [17_000, 17_001], [29_999]], ids=str)
@pytest.mark.parametrize("p", [5, 20], ids=["exact", "sketched"])
def test_threads_give_the_same_blocks_wherever_rows_are_invalid(invalid, p, monkeypatch, early_sketch):
    monkeypatch.setattr("iboss_stream._sketch.driver._THREAD_CELLS", 2**12)
    X, y = data(30_000, p)
    y[invalid] = np.nan
    one, three = (fed(X, y, k=40, sample_size=200, threads=threads) for threads in (1, 3))
    assert (three.n, three.skipped) == (one.n, one.skipped)
    assert three.sample().to_dict() == one.sample().to_dict()
    assert blocks_of(three).counts.tolist() == [len(rows) for rows in runs(one.n)]
    assert_allclose(blocks_of(three).scatters, blocks_of(one).scatters, rtol=1e-7, atol=1e-6)


def test_sketched_blocks_make_up_the_whole_and_have_exact_means(early_sketch):
    X, y = data(30_000, 20)
    sel = fed(X, y, 7001)
    cross, blocks, *_ = contents_of(sel)
    assert sel.estimate().kappa > 1
    assert_allclose(blocks.means + cross.origin, [np.c_[X, y][rows].mean(axis=0) for rows in runs(30_000)])
    gaps = blocks.means - cross.mean
    assert_allclose(blocks.scatters.sum(axis=0) + gaps.T * blocks.weights @ gaps, cross.scatter)


@pytest.mark.parametrize("p", [1, 5, 8, 17, 40])
@pytest.mark.parametrize("k", [0, 300])
def test_interleaved_groups_each_get_the_blocks_of_their_own_valid_rows(k, p):
    X, y = data(6000, p)
    rng = np.random.default_rng(p)
    frame = (
        pd.DataFrame(X).add_prefix("x").assign(y=y, w=rng.lognormal(size=6000), g=rng.geometric(0.4, 6000))
    )
    frame.loc[rng.random(6000) < 0.05, "x0"] = np.nan
    grouped = ib.Grouped(ib.Selector(k, [f"x{j}" for j in range(p)], "y", weight="w"), "g")
    for start in range(0, 6000, 1700):
        grouped.update(frame[start : start + 1700])
    valid = frame.dropna()
    pages, is_plain, _ = stacked_blocks([each._intake.current().store.sketch for each in grouped.values()])
    stack = Table(lines_of(pages), p + 1)
    assert is_plain.all() and grouped.skipped == {"missing": 6000 - len(valid)}
    for at, (key, rows) in enumerate(valid.groupby("g")):
        own = rows.index.to_numpy()
        for blocks in (blocks_of(grouped[key]), stack[at][stack[at].counts > 0]):
            assert_holds(blocks, X[own], y[own], runs(len(own)), rows.w.to_numpy())
        assert_allclose(stack.total().scatter[at], contents_of(grouped[key]).total.scatter, atol=1e-6)


@pytest.mark.parametrize("sizes", [(300, 70), (5000, 1300)], ids=["listed", "scanned"])
def test_streams_merge_both_end_to_end_and_side_by_side(sizes):
    n, m = sizes
    X, y = data(n + m)
    a, b = fed(X[:n], y[:n], stream="a"), fed(X[n:], y[n:], stream="b")
    assert_holds(blocks_of(a + b), X, y, runs_as_in(blocks_of(a + b)))
    for merged in (a + b, b + a, ib.Selector.from_bytes((a + b).to_bytes())):
        assert_holds(contents_of(merged).beside, X, y, slots(runs(n), [n + rows for rows in runs(m)]))
    assert contents_of(a).beside is None and contents_of(a.clone() + a).beside is None


@pytest.mark.parametrize("more", [1, 300, 50_000])
def test_rows_after_a_merge_follow_its_parts_in_both_arrangements(more):
    X, y = data(6300 + more)
    w = np.random.default_rng(1).lognormal(size=len(y))
    merged = sum(fed(X[part], y[part], w=w[part]) for part in (slice(5000), slice(5000, 6300)))
    merged.update(X[6300:], y[6300:], w=w[6300:])
    blocks = runs_as_in(blocks_of(merged))
    assert_holds(blocks_of(merged), X, y, blocks, w)
    parts = slots(runs(5000), [5000 + rows for rows in runs(1300)])
    later = [rows[rows >= 6300] for rows in blocks if rows[-1] >= 6300]
    for each in (merged, ib.Selector.from_bytes(merged.to_bytes())):
        assert_holds(contents_of(each).beside, X, y, slots(parts + later), w)


def test_parts_of_one_stream_follow_each_other_in_either_order_and_go_on():
    X, y = data(9000)
    early = fed(X[:1700], y[:1700], stream="s")
    late = fed(X[1700:7000], y[1700:7000], position=1700, stream="s")
    for merged in (early + late, late + early):
        merged.update(X[7000:], y[7000:])
        blocks = blocks_of(merged)
        assert_holds(blocks, X, y, runs_as_in(blocks))
        assert len(blocks) == 9 and blocks.counts.max() < 1.5 * 1024


def test_a_window_follows_its_panes_and_a_group_has_its_own_rows():
    X, y = data(24_000)
    frame = pd.DataFrame(X).add_prefix("x").assign(y=y, g=np.arange(24_000) % 2)
    template = ib.Selector(target="y", features=[f"x{j}" for j in range(5)])
    windowed, grouped = ib.Windowed(template, 12_000, 1500), ib.Grouped(template, "g")
    windowed.update(frame)
    grouped.update(frame)
    blocks = blocks_of(windowed.latest().model)
    assert_holds(blocks, X[12_000:], y[12_000:], runs_as_in(blocks))
    assert len(blocks) == 12 and blocks.counts.max() < 1.2 * 1024
    assert_holds(blocks_of(grouped[1]), X[1::2], y[1::2], runs(12_000))


@pytest.mark.parametrize(("k", "most"), [(1000, 16), (30, 8), (0, 16)])
def test_blocks_last_through_saving_and_new_levels(k, most):
    X, y = data(6000, 1)
    level = np.random.default_rng(1).integers(0, 1 + np.arange(6000) // 500)
    frame = pd.DataFrame({"x": X[:, 0], "g": 11 - level, "y": y})
    sel = ib.Selector(formula="y ~ x + C(g)", k=k)
    for start in range(0, 6000, 700):
        sel.update(frame[start : start + 700])
        sel = ib.Selector.from_bytes(sel.to_bytes())
    assert_holds(blocks_of(sel), np.column_stack([X, pd.get_dummies(frame.g)]), y, runs(6000, most))


@pytest.mark.parametrize("p", [3, 40, 150])
def test_blocks_take_less_than_the_rest_of_the_state(p):
    X, y = data(4096, p)
    assert len(fed(X, y).to_bytes()) < 2 * len(fed(X, y, refine=False).to_bytes())


def test_an_old_state_has_no_blocks_and_nor_has_a_merge_with_it():
    old = ib.load(FIXTURES / "v2-wide.iboss")
    X, y = data(3000, 18)
    new = ib.Selector(**old.options, stream="new")
    new.update(pd.DataFrame(X, columns=old.features).assign(y=y, w=1.0))
    merged = [old + new, new + old, ib.Selector.from_bytes((new + old).to_bytes()), old.clone() + old]
    assert blocks_of(new) is not None
    assert [blocks_of(sel) for sel in (old, *merged)] == [None] * 5
    for sel in merged[1:3]:
        assert_allclose(sel.estimate("refined").coef, merged[0].estimate("refined").coef, rtol=1e-8)


@pytest.mark.parametrize("k", [0, 100])
def test_later_rows_change_nothing_in_an_earlier_estimate(k):
    X, y = data(20_000)
    sel = fed(X[:3000], y[:3000], k=k)
    earlier = sel.estimate()
    before = pickle.dumps(earlier)
    sel.update(X[3000:], y[3000:])
    assert pickle.dumps(earlier) == before
