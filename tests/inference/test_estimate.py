import json
import pickle
from fractions import Fraction

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import iboss_stream as ib
from tests.oracle import linear_data, ols


def selected(X, y, **options):
    sel = ib.Selector(**options)
    sel.update(X, y)
    return sel


@pytest.mark.parametrize("method", ["iboss", "uniform"])
@pytest.mark.parametrize("cov", ["classic", "hc3"])
def test_estimates_equal_statsmodels_on_the_kept_rows(method, cov):
    X, y = linear_data(20_000, 5, noise=10)
    sel = selected(X, y, k=500)
    est, rows = sel.estimate(method, cov), sel.subdata() if method == "iboss" else sel.sample()
    oracle = ols(rows.X, rows.y, cov_type="HC3" if cov == "hc3" else "nonrobust", use_t=True)
    assert_allclose([est.subdata_intercept, *est.coef], oracle.params, rtol=1e-9)
    assert_allclose([est.subdata_intercept_stderr, *est.stderr], oracle.bse, rtol=1e-9)
    assert_allclose(est.cov, oracle.cov_params()[1:, 1:], rtol=1e-9)
    assert_allclose(est.tvalues, oracle.tvalues[1:], rtol=1e-9)
    assert_allclose(est.pvalues, oracle.pvalues[1:], rtol=1e-9)
    assert_allclose(est.conf_int(0.9), oracle.conf_int(0.1)[1:], rtol=1e-9)
    assert est.sigma2 == pytest.approx(oracle.scale, rel=1e-9) and 80 < est.sigma2 < 120
    assert est.intercept == pytest.approx(y.mean() - X.mean(axis=0) @ est.coef, rel=1e-9)


@pytest.mark.parametrize(
    ("method", "cov"), [("iboss", None), ("iboss", "hc3"), ("weighted", None), ("full", "classic")]
)
def test_with_no_more_than_k_rows_it_is_ordinary_least_squares(method, cov):
    X, y = linear_data(200, 3)
    est = selected(X, y, full=True).estimate(method, cov)
    oracle = ols(X, y, cov_type="HC3" if cov == "hc3" else "nonrobust", use_t=True)
    assert_allclose([est.intercept, *est.coef], oracle.params, rtol=1e-9)
    assert_allclose([est.intercept_conf_int(), *est.conf_int()], oracle.conf_int(), rtol=1e-9)
    new = oracle.get_prediction(sm.add_constant(X[:5] * 2))
    assert_allclose(est.predict(X[:5] * 2), new.predicted_mean, rtol=1e-9)
    assert_allclose(est.predict_interval(X[:5] * 2), new.conf_int(obs=True), rtol=1e-9)
    assert_allclose(est.predict_interval(X[:5] * 2, kind="confidence"), new.conf_int(), rtol=1e-9)


@pytest.mark.parametrize(("cov", "unequal"), [("classic", False), ("hc3", True)])
def test_intervals_cover_at_their_rate(cov, unequal):
    rng, hits = np.random.default_rng(0), []
    for _ in range(2000):
        X = rng.normal(size=(1500, 2)) + [0.1, -0.05]  # noqa: RUF005
        y = 1 + X @ [2, 3] + rng.normal(size=1500) * (0.3 + np.abs(X[:, 0]) if unequal else 2)
        est = selected(X, y, k=200).estimate("iboss", cov)
        near, far = est.predict_interval([[0, 0.1], [3, -3]], kind="confidence")
        pairs = [
            (est.conf_int()[0], 2),
            (est.conf_int()[1], 3),
            (est.intercept_conf_int(), 1),
            (near, 1.3),
            (far, -2),
        ]
        if not unequal:
            pairs.append((est.predict_interval([[3, -3]])[0], -2 + 2 * rng.normal()))
        hits.append([low <= truth <= high for (low, high), truth in pairs])
    assert_allclose(np.mean(hits, axis=0), 0.95, atol=0.016)


def test_the_adjusted_intercept_covers_when_the_means_are_far_from_0():
    rng, hits = np.random.default_rng(1), 0
    for _ in range(1500):
        X = rng.lognormal(size=(1000, 2)) + 5
        low, high = (
            selected(X, 1 + X.sum(axis=1) + rng.normal(size=1000), k=20)
            .estimate("iboss")
            .intercept_conf_int()
        )
        hits += low <= 1 <= high
    assert hits / 1500 == pytest.approx(0.95, abs=0.017)


def test_two_points_give_their_line_and_no_standard_errors():
    est = ib.fit([([0], 0), ([1], 1)])
    assert est.predict([[0.5]]) == pytest.approx(0.5)
    assert np.isnan([*est.stderr, est.intercept_stderr, est.sigma2, *est.predict_interval([[0.5]])[0]]).all()
    assert "undefined" in est.summary()
    assert json.loads(json.dumps(est.to_dict(), allow_nan=False))["stderr"] == {"x0": None}


@pytest.mark.parametrize("method", ["iboss", "weighted", "uniform", "full"])
@pytest.mark.parametrize("n", [1, 2])
def test_what_too_few_rows_cannot_estimate_is_named(method, n):
    X, y = linear_data(n, 4)
    est = selected(X, y, full=True).estimate(method)
    assert est.aliased == ["x0", "x1", "x2", "x3"][n - 1 :]
    assert "'x3'" in est.warnings[0]
    assert_allclose(est.predict(X), y)


@pytest.mark.parametrize("method", ["iboss", "weighted", "full"])
@pytest.mark.parametrize(
    "extra",
    [
        lambda X: np.full(len(X), 0.1),
        lambda X: X[:, 0],
        lambda X: 0.1 * X[:, 0] - 3 * X[:, 1] + 1e6,
        lambda X: 1 - X[:, 2],
    ],
    ids=["constant", "duplicate", "collinear", "last level"],
)
def test_the_later_of_collinear_columns_is_aliased_and_the_rest_is_right(method, extra):
    X, y = linear_data(3000, 4)
    X[:, 2] = X[:, 2] > 1
    wide = np.insert(X, 3, extra(X), axis=1)
    options = {"k": 200, "full": True, "stream": "s", "select_on": ["a", "b"]}
    est = selected(wide, y, features=["a", "b", "c", "extra", "d"], **options).estimate(method)
    plain = selected(X, y, features=["a", "b", "c", "d"], **options).estimate(method)
    assert est.aliased == ["extra"] and est.to_dict()["coef"]["extra"] is None
    assert_allclose(np.delete([est.coef, est.stderr], 3, axis=1), [plain.coef, plain.stderr], rtol=1e-7)
    assert_allclose(est.predict_interval(wide[:9]), plain.predict_interval(X[:9]), rtol=1e-7)


def test_a_column_is_aliased_only_until_it_varies():
    X, y = linear_data(1000, 2)
    y[:600] -= 2 * X[:600, 1]
    X[:600, 1] = 0
    sel = selected(X[:600], y[:600], k=100)
    assert sel.estimate().aliased == ["x1"]
    sel.update(X[600:], y[600:])
    assert sel.estimate().coef == pytest.approx([1, 2], abs=0.2)


@pytest.mark.parametrize("method", ["iboss", "weighted", "full"])
def test_a_constant_response_has_slopes_of_0(method):
    est = selected(linear_data(5000, 2)[0], np.full(5000, 0.7), full=True).estimate(method)
    assert est.coef.tolist() == [0, 0] and est.intercept == pytest.approx(0.7, rel=1e-14)
    assert est.warnings == [] and "0.7" in est.summary()


def exact_least_squares(X, y):
    """Gauss-Jordan on the normal equations, in rational arithmetic."""
    A = [
        [Fraction(1), *map(Fraction, row), Fraction(value)]
        for row, value in zip(X.tolist(), y.tolist(), strict=True)
    ]
    size = len(A[0]) - 1
    M = [[sum(row[i] * row[j] for row in A) for j in range(size + 1)] for i in range(size)]
    for i in range(size):
        M[i] = [value / M[i][i] for value in M[i]]
        M = [
            row if r == i else [a - row[i] * b for a, b in zip(row, M[i], strict=True)]
            for r, row in enumerate(M)
        ]
    return [float(row[-1]) for row in M]


STEPS = np.arange(60.0)[:, None]


@pytest.mark.parametrize(
    ("X", "digits"),
    [
        (1e14 + 1e12 * STEPS, 12),
        (13.5 + 1e-8 * STEPS, 12),
        (1.7e12 + 1000 * STEPS, 12),
        ((STEPS / 3) ** np.arange(1, 6), 8),
    ],
    ids=["1e14", "tiny steps", "epoch ms", "quintic"],
)
def test_badly_scaled_columns_keep_their_digits(X, digits):
    y = 5 + STEPS[:, 0] / 2 + np.random.default_rng(0).normal(size=60)
    est = selected(X, y).estimate()
    assert_allclose([est.intercept, *est.coef], exact_least_squares(X, y), rtol=10.0**-digits)


def test_ill_conditioning_is_named():
    X = np.linspace(-9, -3, 80)[:, None] ** np.arange(1, 11)
    est = selected(X, np.sin(X[:, 0])).estimate()
    assert est.aliased == [] and "ill-conditioned" in est.warnings[0]


def test_an_estimate_is_an_immutable_snapshot():
    X, y = linear_data(3000, 2)
    sel = selected(X, y)
    est = sel.estimate()
    assert sel.estimate() is est
    before = selected(X, y).estimate().to_dict()
    sel.update(X * 9, -y)
    assert est.to_dict() == before == pickle.loads(pickle.dumps(est)).to_dict() != sel.estimate().to_dict()
    with pytest.raises(AttributeError):
        est.n = 1
    with pytest.raises(ValueError, match="read-only"):
        est.coef[0] = 1


def test_the_summary_shows_the_numbers_and_keeps_names_as_text():
    est = selected(*linear_data(3000, 2), features=["<script>", "a\x1b[2J"]).estimate()
    row = next(line for line in est.summary().splitlines() if line.startswith("<script>"))
    assert [float(cell) for cell in row.replace(" c ", " ").split()[1:4]] == pytest.approx(
        [est.coef[0], est.stderr[0], est.tvalues[0]], rel=1e-3
    )
    assert "\x1b" not in est.summary()
    assert "<script>" not in est._repr_html_() and "&lt;script&gt;" in est._repr_html_()


def test_an_unusable_row_predicts_nan():
    est = selected(*linear_data(100, 2), features=["a", "b"], bounds={"a": (-50, 50)}).estimate()
    rows = [
        {"a": 1, "b": 2},
        {"a": None, "b": 2},
        {"a": 1, "b": "x"},
        {"a": -9999, "b": 2},
        {"a": 1, "b": np.inf},
    ]
    assert np.isnan(est.predict(rows)).tolist() == [False, True, True, True, True]


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda sel: sel.estimate("best"), "method must be"),
        (lambda sel: sel.estimate(cov="hc9"), "cov must be"),
        (lambda sel: sel.estimate("full"), "full=True"),
        (lambda sel: sel.estimate("weighted"), "sample_size"),
        (lambda sel: sel.estimate("lasso", "hc3"), "invalid after a penalty"),
        (lambda sel: sel.estimate().conf_int(95), "at least 0.5 and below 1"),
        (lambda sel: sel.estimate().conf_int(0.05), "for alpha = 0.05 give 0.95"),
        (lambda sel: sel.estimate().predict_interval([[1, 2]], 0.1), "for alpha = 0.1 give 0.9"),
    ],
)
def test_an_impossible_request_says_why(ask, message):
    with pytest.raises(ib.OptionError, match=message):
        ask(selected(*linear_data(100, 2), sample_size=0))
