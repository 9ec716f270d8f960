"""With k=0 no row is kept. The default fit is the same, and whatever needs rows says so."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import iboss_stream as ib
from tests.oracle import linear_data


def table(n=3000):
    X, y = linear_data(n, 2)
    rows = np.arange(n)
    columns = {"a": X[:, 0], "b": X[:, 1], "late": 1.0 * (rows > 0.97 * n), "sign": (-1.0) ** rows}
    return pd.DataFrame(columns).assign(g=rows // 2 % 7, w=1 + (-0.5) ** (rows % 2) - 0.25, y=y)


@pytest.mark.parametrize("n", [1, 3, 8, 3000])
@pytest.mark.parametrize(
    "options",
    [
        {"formula": "y ~ a + b + late"},
        {"formula": "y ~ a + I(2 * a) + C(g)", "weight": "w"},
        {"formula": "y ~ a + C(g):sign"},
        {"formula": "y ~ a + b", "cluster": "g"},
        {"formula": "y ~ a + b | g"},
    ],
)
@pytest.mark.filterwarnings("ignore::iboss_stream.PredictionWarning")
def test_every_default_answer_is_that_of_a_model_that_keeps_rows(options, n):
    frame = table(n)
    est, kept = ib.fit(frame, k=0, **options), ib.fit(frame, **options)
    pd.testing.assert_frame_equal(est.to_frame(backend="pandas"), kept.to_frame(backend="pandas"), atol=1e-7)
    assert_allclose([est.r2, est.f_pvalue], [kept.r2, kept.f_pvalue], atol=1e-7)
    assert_allclose(est.predict_interval(frame), kept.predict_interval(frame), atol=1e-7)
    assert est.warnings == kept.warnings
    found = json.loads(json.dumps(est.to_dict(), allow_nan=False))
    assert (found["k"], found["iboss"], found["misfit_pvalue"]) == (0, None, None)
    assert "iboss" not in est.summary().lower()
    assert ("Rows are weighted" in est.summary()) == ("weight" in options)
    assert pickle.loads(pickle.dumps(est)).to_dict() == est.to_dict()


def test_a_row_that_breaks_a_relation_gets_the_minimum_norm_fit():
    frame = table().assign(b=lambda rows: 2 * rows.a)
    est, kept = (ib.fit(frame, features=["a", "b"], target="y", k=k) for k in (0, None))
    with pytest.warns(ib.PredictionWarning, match="minimum-norm"):
        assert_allclose(est.predict([[1, -5]]), kept.predict([[1, -5]]))


def test_a_residual_too_small_for_cross_products_is_taken_at_its_bound():
    est = ib.fit(linear_data(20_000, 3, noise=1e-9), k=0)
    assert 1e-18 < est.sigma2 < 1e-10 and "may be far too large" in est.warnings[0]


@pytest.mark.parametrize(
    "asked", [*({"method": name} for name in ("iboss", "weighted", "uniform")), {"cov": "hc3"}]
)
def test_a_fit_to_kept_rows_is_refused_before_reading_and_after(asked):
    with pytest.raises(ib.OptionError, match="k=0 keeps none"):
        ib.fit("never-opened.csv", k=0, **asked)
    selector = ib.Selector(k=0)
    selector.update(*linear_data(50, 2))
    with pytest.raises(ib.OptionError, match="k=0 keeps none"):
        selector.estimate(**asked)
    assert selector.estimate("full").coef == pytest.approx(selector.estimate().coef)


@pytest.mark.parametrize("answer", ["subdata", "sample", "diagnostics"])
def test_the_rows_and_their_diagnostics_are_refused(answer):
    selector = ib.Selector(k=0)
    selector.update(*linear_data(50, 2))
    with pytest.raises(ib.OptionError, match="k=0 keeps none"):
        getattr(selector, answer)()
