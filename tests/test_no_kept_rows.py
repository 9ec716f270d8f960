"""With k=0 a model keeps sums alone."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import iboss_stream as ib
from tests.datasets import flights

FORMULA = "y ~ a + b"


def table(n=5000, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"a": rng.normal(size=n) + 1e6, "b": rng.exponential(size=n)})
    frame = frame.assign(g=rng.integers(5, size=n), firm=rng.integers(40, size=n), w=rng.lognormal(size=n))
    return frame.assign(y=2 * frame.a - frame.b + frame.g + rng.normal(size=n), t=1.7e9 + 60 * frame.index)


MODELS = {
    "plain": lambda k: ib.Selector(k, formula=FORMULA),
    "weighted": lambda k: ib.Selector(k, formula=FORMULA, weight="w"),
    "levels": lambda k: ib.Selector(k, formula=f"{FORMULA} + C(firm)"),
    "clustered": lambda k: ib.Selector(k, formula=FORMULA, cluster="firm"),
    "absorbed": lambda k: ib.Selector(k, formula=f"{FORMULA} | firm"),
    "groups": lambda k: ib.Grouped(ib.Selector(k, formula=FORMULA), "firm"),
    "groups with levels": lambda k: ib.Grouped(ib.Selector(k, formula=f"{FORMULA} + C(g)"), "firm"),
    "clustered groups": lambda k: ib.Grouped(ib.Selector(k, formula=FORMULA, cluster="firm"), "g"),
    "windows": lambda k: ib.Windowed(ib.Selector(k, formula=FORMULA), "1d", "12h", time="t", keep=None),
    "windows of groups": lambda k: ib.Windowed(MODELS["groups"](k), "2d", time="t", keep=None),
}


def fed(name, k, frame):
    model = MODELS[name](k)
    for start in range(0, len(frame), 1300):
        model.update(frame[start : start + 1300])
    return model


def numbers(model):
    tidy = model.estimate().to_frame() if isinstance(model, ib.Selector) else model.to_frame()
    return tidy.select("estimate", "stderr", "n").to_numpy()


@pytest.mark.parametrize("name", MODELS)
def test_the_answers_are_those_of_a_model_that_keeps_rows_also_after_saving(name):
    frame = table()
    frame.loc[::50, "b"] = np.nan
    model = fed(name, 0, frame)
    assert model.skipped == {"missing": 100}
    for same in (model, copy.copy(model), pickle.loads(pickle.dumps(model))):
        assert_allclose(numbers(same), numbers(fed(name, 500, frame)), rtol=1e-6)


def rows_found(model, frame):
    """Whether each row's response lies anywhere in the saved state."""
    data = model.to_bytes()
    words = [np.frombuffer(data, "<f8", (len(data) - at) // 8, at) for at in range(8)]
    return np.isin(frame.y, np.concatenate(words))


@pytest.mark.parametrize("name", [name for name in MODELS if name != "absorbed"])
def test_the_saved_state_holds_no_row(name):
    # No block ends with a single row here, whose mean would be that row.
    frame = table(5760).assign(firm=lambda rows: rows.index % 20, g=lambda rows: rows.index // 20 % 4)
    frame["t"] -= 1.7e9 % 172_800
    assert rows_found(fed(name, None, frame), frame).any()
    assert not rows_found(fed(name, 0, frame), frame).any()


def test_wide_data_stay_exact(early_sketch):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(30_000, 25))
    y = X.sum(axis=1) + rng.normal(size=30_000)
    assert ib.fit((X, y)).kappa > 1
    est = ib.fit((X, y), k=0)
    assert est.kappa == 1
    assert_allclose(est.coef, np.linalg.lstsq(X - X.mean(axis=0), y, rcond=None)[0], rtol=1e-10)


def test_shards_of_the_flights_merge_to_the_fit_of_statsmodels():
    frame, formula = flights(), "arr_delay ~ dep_delay + distance"
    shards = [ib.Grouped(ib.Selector(0, formula=formula), "origin") for _ in range(2)]
    shards[0].update(frame[:100_000])
    shards[1].update(frame[100_000:])
    for origin, est in (shards[0] + shards[1]).estimate(cov="classic").items():
        expected = smf.ols(formula, frame[frame.origin == origin]).fit()
        assert_allclose([est.intercept, *est.coef], expected.params, rtol=1e-9)
        assert_allclose(est.stderr, expected.bse[1:], rtol=1e-9)


def test_a_group_takes_a_few_kilobytes():
    frame = table(100_000).assign(firm=lambda rows: rows.index % 1000)
    limited = ib.Grouped(ib.Selector(0, formula=FORMULA), "firm", max_memory=3000 * 1000)
    limited.update(frame)
    assert (len(limited), limited.n) == (1000, 100_000)
    assert len(limited.to_bytes()) < 2000 * 1000


@pytest.mark.parametrize(
    "ask",
    [
        lambda sel: sel.estimate("iboss"),
        lambda sel: sel.estimate("weighted"),
        lambda sel: sel.estimate("uniform"),
        ib.Selector.subdata,
        ib.Selector.sample,
        ib.Selector.diagnostics,
        lambda sel: ib.Selector(0, sample_size=5),
        lambda sel: ib.Selector(0, refine=False),
    ],
)
def test_what_needs_kept_rows_says_so(ask):
    with pytest.raises(ib.OptionError, match="k=0"):
        ask(fed("plain", 0, table(100)))
