"""Categorical terms of many levels, whose dummies are never all written out."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import iboss_stream as ib
from iboss_stream._sketch.sketch import Sketch


def sales(size, levels, seed=0):
    rng = np.random.default_rng(seed)
    shares = 1 / np.arange(1, levels + 1)
    frame = pd.DataFrame(
        {
            "g": rng.choice(levels, size, p=shares / shares.sum()),
            "h": rng.choice(["u", "v", "w"], size),
            "a": rng.normal(size=size),
            "t": 1e9 + np.arange(size),
            "count": rng.integers(-1, 3, size),
            "w": rng.uniform(0.5, 2, size),
        }
    )
    return frame.assign(y=frame.g % 7 + 2 * frame.a + rng.normal(size=size))


def in_batches(model, frame, size):
    model.consume(frame[start : start + size] for start in range(0, len(frame), size))
    return model


@pytest.mark.parametrize("order", ["random", "by level"])
@pytest.mark.parametrize("terms", ["a + t + {}", "a + count:{}", "{}*C(h, levels=['u', 'v', 'w']) + a"])
def test_declared_levels_give_what_their_dummies_as_plain_columns_give(terms, order):
    frame = sales(9000, 20)
    frame = frame if order == "random" else frame.sort_values("g", kind="stable")
    frame.iloc[::101, frame.columns.get_loc("a")] = np.nan
    frame.iloc[::103, frame.columns.get_loc("w")] = 0
    options = {"k": 300, "stream": "s", "weight": "w"}
    formula = "y ~ " + terms.format(f"C(g, levels={list(range(21))})")  # no row has the last
    sparse = in_batches(ib.Selector(formula=formula, **options), frame, 2500)

    g = pd.get_dummies(pd.Categorical(frame.g, range(21)), dtype=float).to_numpy()
    h = pd.get_dummies(frame.h, dtype=float).to_numpy()
    a, t, count = (frame[[name]].to_numpy() for name in ("a", "t", "count"))
    selected_on = np.hstack({"a + t": [a, t, g], "a + c": [a, count * g], "{}*C(": [g, h, a]}[terms[:5]])
    plain = ib.Selector(k=300, stream="s")
    plain.update(selected_on, frame.y.to_numpy(), w=frame.w.to_numpy())

    assert sparse.skipped == plain.skipped
    assert sparse.subdata().position.tolist() == plain.subdata().position.tolist()
    assert sparse.sample().position.tolist() == plain.sample().position.tolist()
    assert_allclose(sparse.subdata().weights, frame.w.iloc[sparse.subdata().position])


@pytest.mark.parametrize("formula", ["y ~ a + t + C(g)", "y ~ a*C(g) + C(h)"])
def test_the_refined_fit_of_many_levels_is_that_of_statsmodels(formula):
    frame = sales(6000, 40)
    selector = in_batches(ib.Selector(formula=formula, weight="w"), frame[:4000], 1500)
    selector = in_batches(ib.Selector.from_bytes(selector.to_bytes()), frame[4000:], 300)
    estimate = selector.estimate(cov="classic")
    oracle = smf.wls(formula, frame.assign(t=frame.t - 1e9), weights=frame.w).fit()
    assert_allclose(estimate.coef, oracle.params[estimate.features], rtol=1e-7)
    assert_allclose(estimate.stderr, oracle.bse[estimate.features], rtol=1e-7)
    assert_allclose(estimate.predict(frame[:50]), oracle.fittedvalues[:50], atol=1e-7)


@pytest.mark.parametrize(("cov", "options"), [("robust", {}), ("cluster", {"cluster": "count"})])
def test_other_errors_are_those_of_plain_columns(cov, options):
    frame = sales(9000, 20)
    dummies = pd.get_dummies(frame.g, prefix="g", dtype=float).iloc[:, 1:]
    sparse = in_batches(ib.Selector(formula="y ~ a + C(g)", **options), frame, 777)
    plain = ib.Selector(features=["a", *dummies], **options)
    plain.update(frame.join(dummies))
    assert_allclose(*(each.estimate("refined", cov).stderr for each in (sparse, plain)), rtol=1e-7)


@pytest.mark.parametrize("split", [False, True])
def test_levels_that_keep_appearing_give_the_same_rows_in_any_batching(split):
    frame = sales(800, 20)
    frame["g"] = np.minimum(frame.g, np.arange(len(frame)) // 30)

    def rows_kept(size):
        selector = ib.Selector(k=40, formula="y ~ a + C(g)")
        model = in_batches(ib.Grouped(selector, "h") if split else selector, frame[:400], size)
        if size == 13:  # to save is to bring every group up to date
            model = type(model).from_bytes(model.to_bytes())
        in_batches(model, frame[400:], size)
        return [(each.k, each.subdata().position.tolist()) for each in (model.values() if split else [model])]

    assert rows_kept(400) == rows_kept(13)


def test_a_new_level_rebuilds_only_the_windows_in_use(monkeypatch):
    rebuilt = []
    with_columns = Sketch.with_columns
    monkeypatch.setattr(Sketch, "with_columns", lambda *given: rebuilt.append(1) or with_columns(*given))
    frame = sales(6000, 3).assign(g=np.arange(6000) // 150)
    windows = ib.Windowed(ib.Selector(k=50, formula="y ~ a + C(g)"), 200, keep=None)
    windows.update(frame)
    assert len(rebuilt) < 40  # one for each level, where all 30 windows for each would be 600
    first = windows.to_frame("refined", backend="pandas").query("start == 0").set_index("term").estimate
    assert first["a"] == pytest.approx(smf.ols("y ~ a + C(g)", frame[:200]).fit().params["a"])


def test_memory_does_not_grow_with_rows_times_levels():
    frame = sales(60_000, 200)
    ib.fit(frame[:3000], formula="y ~ a + C(g)")  # loads the kernels
    tracemalloc.start()
    try:
        estimate = ib.fit(frame, formula="y ~ a + C(g)")
        estimate.predict_interval(frame)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 60_000 * 200 * 8 / 2


def test_a_refused_batch_changes_nothing_even_after_its_new_levels():
    frame = sales(3000, 30).sort_values("g", kind="stable", ignore_index=True)
    selector = ib.Selector(k=100, formula="y ~ a + C(g)", on_invalid="raise")
    selector.update(frame[:1000])
    before = selector.to_bytes()
    with pytest.raises(ib.InputError, match="'a' at position 2999"):
        selector.update(frame[1000:].assign(a=[*frame.a[1000:-1], np.nan]))
    with pytest.raises(ib.InputError, match=r"more than 500 levels.*absorb='g'"):
        selector.update(frame[1000:].assign(g=np.arange(2000) // 3))
    assert selector.to_bytes() == before


@pytest.mark.parametrize(
    "written",
    [
        "C(h, Treatment('v'))",
        'C(h, Treatment(reference="v"))',
        "C(h, contr.treatment(base='v'))",
        "C(h, Treatment('v'), levels=['w', 'v', 'u'])",
    ],
)
def test_treatment_names_the_reference_level(written):
    frame = sales(500, 3).sort_values("h")
    estimate = ib.fit(frame, formula=f"y ~ a*{written}", method="full")
    oracle = smf.ols("y ~ a*C(h, Treatment('v'))", frame).fit().params
    oracle.index = oracle.index.str.replace(", Treatment('v')", "")
    assert sorted(estimate.features) == sorted(oracle.index[1:])
    assert_allclose([estimate.intercept, *estimate.coef], oracle[["Intercept", *estimate.features]])


def test_a_reference_that_no_row_has_is_reported_and_another_reference_does_not_merge():
    frame = sales(500, 3)
    assert "C(g)[T.0]" in ib.fit(frame, formula="y ~ C(g, Treatment(2))").features
    warnings = ib.fit(frame, formula="y ~ C(h, Treatment('V'))").warnings
    assert any("No row has the reference level 'C(h)[T.V]'" in warning for warning in warnings)
    first, second = (ib.Selector(formula=f"y ~ C(g, Treatment({at}), levels=[0, 1, 2])") for at in (1, 2))
    with pytest.raises(ib.MergeError, match="different formula"):
        first.merge(second)


@pytest.mark.parametrize(
    ("terms", "said"),
    [
        ("C(h, Treatment('x'), levels=['u', 'v'])", "not among the levels"),
        ("C(h, Sum)", "write C"),
        ("C(h, Treatment(v))", "write C"),
        ("C(h, Treatment('u')) + a:C(h, Treatment('v'))", "same levels and reference"),
    ],
)
def test_a_contrast_that_cannot_be_followed_is_refused(terms, said):
    with pytest.raises(ib.OptionError, match=said):
        ib.Selector(formula=f"y ~ {terms}")


def test_a_second_thread_changes_nothing():
    frame = sales(40_000, 30)
    one, two = (ib.Selector(formula="y ~ a + t + C(g)", threads=threads) for threads in (1, 2))
    one.update(frame)
    two.update(frame)
    assert one.to_bytes() == two.to_bytes()
