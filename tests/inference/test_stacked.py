"""Groups and windows are solved in stacks. Their tables must be those of each estimate alone."""

import numpy as np
import pandas as pd
import pytest

import iboss_stream as ib
from tests.datasets import flights


def assert_as_alone(table, estimates, **options):
    alone = pd.concat([est.to_frame(backend="pandas", **options) for est in estimates], ignore_index=True)
    pd.testing.assert_frame_equal(table[list(alone)], alone, rtol=1e-7, atol=1e-11)


def odd_groups():
    """Of 1 to 3,000 rows, and with every reason to be solved alone."""
    rng = np.random.default_rng(0)
    parts = []
    for g, n in enumerate([*range(1, 40), *rng.integers(40, 3000, 40)]):
        a = rng.lognormal(size=n) ** (1 + g % 3) + 1e6 * (g % 4 == 0)
        b = [rng.normal(size=n), np.arange(n) > 0.9 * n, rng.random(n) < 0.3, 2 * a, a + 1e-4 * rng.random(n)]
        y = a + rng.normal(size=n) * (1e-7 if g % 7 == 0 else 1)
        level = rng.choice(list("uvw"), n)
        w = rng.uniform(1, 9, n)
        parts.append(pd.DataFrame({"g": g, "a": a, "b": 1.0 * b[g % 5], "level": level, "w": w, "y": y}))
    return pd.concat(parts)


@pytest.mark.parametrize(
    "options",
    [
        {"formula": "y ~ a + b"},
        {"formula": "y ~ a + b", "k": 0, "weight": "w"},
        {"formula": "y ~ C(level) + a", "k": 20},
        {"formula": "y ~ a + b", "refine": False},
        {"formula": "y ~ a | level"},
    ],
)
@pytest.mark.parametrize("asked", [{}, {"level": 0.8, "anytime": True}])
def test_a_table_of_groups_has_the_numbers_and_notes_of_each_alone(options, asked):
    groups = ib.Grouped(ib.Selector(**options), by="g")
    groups.update(odd_groups())
    assert_as_alone(groups.to_frame(backend="pandas", **asked), groups.estimate().values(), **asked)


def test_real_groups_in_windows_have_the_numbers_and_notes_of_each_alone():
    groups = ib.Grouped(ib.Selector(features=["dep_delay", "air_time"], target="arr_delay"), by="dest")
    windows = ib.Windowed(groups, 10_000, 5000, keep=None)
    windows.update(flights()[:20_000])
    estimates = [est for window in windows.windows() for est in window.model.estimate().values()]
    assert len(estimates) > 256
    assert_as_alone(windows.to_frame(backend="pandas"), estimates)


def test_ordinary_groups_are_not_solved_one_by_one(monkeypatch):
    rng = np.random.default_rng(0)
    groups = ib.Grouped(ib.Selector(target="y"), by="g")
    groups.update({"g": np.arange(30_000) % 300, "x": rng.random(30_000), "y": rng.random(30_000)})
    monkeypatch.setattr(ib.Selector, "estimate", None)
    assert groups.to_frame()["cov_type"].to_list() == ["robust"] * 600
