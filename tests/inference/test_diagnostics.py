import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import iboss_stream as ib
from tests.oracle import linear_data, ols


def test_influence_measures_equal_statsmodels():
    X, y = linear_data(5000, 3)
    sel = ib.Selector(k=120)
    sel.update(X, y)
    found, sub = sel.diagnostics(), sel.subdata()
    oracle = ols(sub.X, sub.y).get_influence()
    assert_allclose(found.leverage, oracle.hat_matrix_diag, rtol=1e-9)
    assert_allclose(found.studentized, oracle.resid_studentized_external, rtol=1e-9)
    assert_allclose(found.cooks_distance, oracle.cooks_distance[0], rtol=1e-9)
    design = np.c_[np.ones(120), sub.X]
    bound = 120**4 / 4**3 * np.prod(np.ptp(X, axis=0) ** 2)
    assert found.d_efficiency == pytest.approx((np.linalg.det(design.T @ design) / bound) ** (1 / 4))
    assert found.to_frame("pandas").cooks_distance.tolist() == found.cooks_distance.tolist()


def test_a_full_factorial_has_a_d_efficiency_of_1():
    sel = ib.Selector(k=8)
    sel.update(list(itertools.product([2, 7], repeat=3)), np.arange(8))
    assert sel.diagnostics().d_efficiency == pytest.approx(1)


@pytest.mark.parametrize("copies", [1, 400])
def test_a_missing_value_code_is_pointed_at_and_bounds_keep_it_out(copies):
    X, y = linear_data(20_000, 2)
    X[100 : 100 + copies, 1] = -9999
    sel = ib.Selector(features=["a", "b"], stream="day-1")
    sel.update(X, y)
    worst = sel.diagnostics().suspicious()[0]
    assert worst["values"]["b"] == -9999 and "looks like a code" in worst["note"]
    assert X[int(worst["origin"].removeprefix("day-1, position ")), 1] == -9999
    assert any("'b' holds -9999" in warning for warning in sel.estimate().warnings)
    est = ib.fit((X, y), features=["a", "b"], bounds={"b": (-100, None)})
    assert est.skipped == {"out_of_bounds": copies}
    assert est.coef == pytest.approx([1, 2], abs=0.1)


def test_origins_name_the_file_and_row_after_merging_and_saving(tmp_path):
    parts = []
    for name in "ab":
        X, y = linear_data(300, 1, seed=ord(name))
        if name == "b":
            X[41], y[41] = 8, -500
        np.savetxt(tmp_path / f"{name}.csv", np.c_[X, y], delimiter=",", header="x,y", comments="")
        parts.append(ib.Selector(k=20))
        parts[-1].consume(tmp_path / f"{name}.csv")
    merged = ib.Selector.from_bytes((parts[0] + parts[1]).to_bytes())
    assert merged.diagnostics().suspicious()[0]["origin"].endswith("b.csv, row 42")
    assert "b.csv, row 42" in merged.diagnostics().summary()
