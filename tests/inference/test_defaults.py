"""What a call with no method and no errors gives, and what it says where that is second best."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import iboss_stream as ib
from tests.datasets import DELAYS, flights
from tests.oracle import linear_data, ols
from tests.trials import selected


def panel(n=3000):
    X, y = linear_data(n, 2)
    return pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "g": np.arange(n) % 40, "y": y})


@pytest.mark.parametrize(
    ("n", "options", "method", "cov_type", "why"),
    [
        (3000, {}, "refined", "robust", None),
        (13, {}, "refined", "robust", None),
        (12, {}, "refined", "classic", "fewer than 10 rows"),
        (3000, {"cluster": "g"}, "refined", "cluster", None),
        (3000, {"absorb": "g"}, "refined", "robust", None),
        (3000, {"refine": False}, "iboss", "classic", "no sums of all rows: some came with refine=False"),
        (500, {"refine": False}, "refined", "classic", "no blocks"),
    ],
)
def test_the_default_is_the_best_that_the_state_allows_and_says_why(n, options, method, cov_type, why):
    est = ib.fit(panel(n), features=["a", "b"], target="y", **options)
    found = est.to_dict()
    assert (est.method, est.cov_type) == (found["method"], found["cov_type"]) == (method, cov_type)
    if why is None:
        assert found["fallback"] is None
    else:
        assert why in found["fallback"] and found["fallback"] in " ".join(est.summary().split())


def test_what_is_asked_for_by_name_needs_no_reason():
    selector = selected(*linear_data(3000, 2), refine=False)
    assert selector.estimate("iboss").fallback is None
    with pytest.raises(ib.OptionError, match="refine=False"):
        selector.estimate(cov="robust")


def test_the_iboss_fit_stands_beside_the_default_and_keeps_its_warnings_to_itself():
    selector = selected(flights()[DELAYS], flights().arr_delay)
    est, rows = selector.estimate(), selector.subdata()
    slopes = ols(rows.X, rows.y).params[1:]
    intercept = flights().arr_delay.mean() - flights()[DELAYS].mean() @ slopes
    beside = est.to_dict()["iboss"]
    assert_allclose([beside["intercept"], *map(beside["coef"].get, DELAYS)], [intercept, *slopes])
    last = {line.split()[0]: line.split()[-1] for line in est.summary().splitlines() if line}
    assert_allclose([float(last[term]) for term in ["intercept", *DELAYS]], [intercept, *slopes], rtol=1e-5)
    assert est.warnings == []
    assert "does not hold at the extremes" in selector.estimate("iboss").warnings[0]


def test_a_table_of_groups_names_the_method_and_errors_of_each():
    groups = ib.Grouped(ib.Selector(features=["a"], target="y"), by="method")
    groups.update(panel(100).assign(method=["few"] * 5 + ["many"] * 95))
    assert groups.to_frame()["method_"].to_list() == ["refined"] * 4
    assert groups.to_frame()["cov_type"].to_list() == ["classic"] * 2 + ["robust"] * 2
    assert groups.to_frame("iboss", "hc3").row(0)[-3:] == ("iboss", "hc3", "y")
