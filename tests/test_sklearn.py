import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, PolynomialFeatures
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency, parametrize_with_checks

import iboss_stream as ib
from iboss_stream.sklearn import IBOSSRegressor
from tests.oracle import algorithm_1, linear_data, ols


@parametrize_with_checks([IBOSSRegressor(), IBOSSRegressor(method="iboss")])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def test_column_names_are_checked_as_scikit_learn_does():
    check_dataframe_column_names_consistency("IBOSSRegressor", IBOSSRegressor())


def test_the_default_is_close_to_least_squares_on_all_rows_and_iboss_fits_the_subdata():
    X, y = linear_data(40_000, 20)
    exact, rows = ols(X, y), algorithm_1(X, 200)
    assert (np.abs(IBOSSRegressor(k=200).fit(X, y).coef_ - exact.params[1:]) < exact.bse[1:]).all()
    assert_allclose(IBOSSRegressor(k=200, method="iboss").fit(X, y).coef_, ols(X[rows], y[rows]).params[1:])
    assert_allclose(
        IBOSSRegressor(method="full").fit(X, y).predict(X), LinearRegression().fit(X, y).predict(X)
    )


def test_weighted_batches_equal_weighted_least_squares():
    X, y = linear_data(3000, 3)
    w, model = np.random.default_rng(0).exponential(size=3000), IBOSSRegressor()
    w[:1000], w[-5:] = 1, 0
    model.partial_fit(X[:1000], y[:1000]).partial_fit(X[1000:], y[1000:], w[1000:])
    expected = sm.WLS(y[:-5], sm.add_constant(X[:-5]), w[:-5]).fit()
    assert_allclose([model.intercept_, *model.coef_], expected.params)
    assert_allclose(model.estimate(cov="classic").stderr, expected.bse[1:])
    assert sum(model.selector_.skipped.values()) == 5
    assert model.fit(X[:50], y[:50]).selector_.n == 50


def test_names_reach_the_estimate_even_if_a_feature_is_called_y():
    X, y = linear_data(100, 2)
    frame = pd.DataFrame(X, columns=["x", "y"])
    assert IBOSSRegressor().fit(frame, y).estimate().features == ["x", "y"]
    assert IBOSSRegressor().fit(frame, pd.Series(y, name="price")).estimate().target == "price"


def test_a_search_over_a_pipeline_finds_the_curve_and_the_better_fit():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(6000, 2))
    grid = {"polynomialfeatures__degree": [1, 2], "ibossregressor__method": ["iboss", "refined"]}
    search = GridSearchCV(make_pipeline(PolynomialFeatures(), IBOSSRegressor(k=12)), grid, cv=3)
    search.fit(X, X[:, 0] * X[:, 1] + rng.normal(size=6000))
    assert search.best_params_ == {"polynomialfeatures__degree": 2, "ibossregressor__method": "refined"}


@pytest.mark.parametrize(("options", "named"), [({"method": "best"}, "method"), ({"k": 3}, "k")])
def test_a_bad_parameter_is_refused_by_fit(options, named):
    with pytest.raises(ib.OptionError, match=named):
        IBOSSRegressor(**options).fit(*linear_data(50, 3))


def test_without_scikit_learn_the_import_names_the_extra():
    code = "import sys; sys.modules['sklearn'] = None; import iboss_stream.sklearn"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "MissingExtraError" in done.stderr and "'sklearn' extra" in done.stderr


@pytest.mark.parametrize("method", ["refined", "iboss", "full"])
@pytest.mark.parametrize(("n", "p"), [(1, 3), (2, 5), (6, 10), (10, 10), (40, 300), (200, 6)])
def test_short_and_collinear_data_give_the_fit_of_linear_regression(method, n, p):
    X, y = linear_data(n, p)
    X = X * np.logspace(-1, 2, p)
    X[:, 1], X[:, 2] = 3 * X[:, 0] - 5, 7
    w = np.random.default_rng(0).exponential(size=n)
    ours, theirs = IBOSSRegressor(method=method).fit(X, y, w), LinearRegression().fit(X, y, w)
    assert_allclose([ours.intercept_, *ours.coef_], [theirs.intercept_, *theirs.coef_], rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("n", [300, 30_000])
def test_behind_a_sparse_encoder_an_unseen_level_gets_the_mean_of_the_levels(n):
    rng = np.random.default_rng(0)
    codes = rng.choice(3, n, p=[0.8, 0.15, 0.05])
    model = make_pipeline(OneHotEncoder(handle_unknown="ignore"), IBOSSRegressor())
    model.fit(codes[:, None], np.array([10, 20, 90])[codes] + rng.normal(size=n) / 10)
    assert_allclose(model.predict([[0], [2], [7]]), [10, 90, 40], atol=0.1)


def test_sparse_input_is_never_dense_as_a_whole():
    n, p = 150_000, 100
    rng = np.random.default_rng(0)
    codes, w = rng.integers(p, size=n), rng.exponential(size=n)
    X, y = sparse.csr_array((np.ones(n), (np.arange(n), codes))), codes + rng.normal(size=n)
    model = IBOSSRegressor(method="full").fit(X[:5000], y[:5000])  # loading kernels takes memory too
    tracemalloc.start()
    predictions = model.fit(X.tocsc(), y, w).predict(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n * p / 3
    assert_allclose(predictions, (np.bincount(codes, w * y) / np.bincount(codes, w))[codes], atol=1e-8)
    with pytest.raises(ValueError, match="sample_weight"):
        model.partial_fit(X, y, w[:-1])
    assert model.selector_.n == n
