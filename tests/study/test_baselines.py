import numpy as np
import pytest
import statsmodels.api as sm

from iboss_stream.study import simulate
from iboss_stream.study._baselines import SAMPLERS, Baselines, RowsFit
from iboss_stream.study._experiments import WRONG_TERMS, _errors, _wrong_model


@pytest.fixture
def data():
    return next(simulate(4, 700, p=3))


def rivals_of(X):
    return Baselines(X, np.random.default_rng(0))


@pytest.mark.parametrize("case", [1, 6])
def test_leverage_and_the_full_fit_equal_statsmodels(case):
    X, y = next(simulate(case, 5000, p=4))
    ols, rivals = sm.OLS(y, sm.add_constant(X)).fit(), rivals_of(X)
    np.testing.assert_allclose(rivals.leverage, ols.get_influence().hat_matrix_diag, rtol=1e-7)
    np.testing.assert_allclose(rivals.full().coefficients(y), ols.params, rtol=1e-7)
    np.testing.assert_allclose(rivals.full().covariance(), ols.normalized_cov_params, rtol=1e-7)


def test_divide_and_conquer_averages_fourth_root_of_n_blocks(data):
    X, y = data
    fits = [sm.OLS(y[rows], sm.add_constant(X[rows])).fit().params for rows in np.split(np.arange(700), 5)]
    np.testing.assert_allclose(rivals_of(X).divide_and_conquer().coefficients(y), np.mean(fits, axis=0))


@pytest.mark.parametrize("method", SAMPLERS)
def test_samplers_draw_and_weight_as_the_paper_says(data, method):
    X, y = data
    h = sm.OLS(y, sm.add_constant(X)).fit().get_influence().hat_matrix_diag
    chance = {"UNI": np.full(700, 1 / 700), "SLEV": 0.9 * h / 4 + 0.1 / 700}.get(method, h / 4)
    rows, weights = rivals_of(X).sample(method, 1_000_000)
    times = weights if method == "LEVUNW" else weights * chance[rows]
    assert times.sum() == pytest.approx(1e6)
    assert np.abs((times - 1e6 * chance) / np.sqrt(1e6 * chance)).max() < 4.5
    expected = sm.WLS(y[rows], sm.add_constant(X[rows]), weights).fit().params
    np.testing.assert_allclose(RowsFit(X, rows, weights).coefficients(y), expected)


@pytest.mark.parametrize("method", ["LEV", "DC", "FULL"])
@pytest.mark.parametrize("model", ["linear", *WRONG_TERMS])
def test_exact_errors_equal_the_mean_of_realised_ones(data, method, model):
    X, new, rivals = data[0], next(simulate(4, 50, p=3, seed=1))[0], rivals_of(data[0])
    fit = {"DC": rivals.divide_and_conquer(), "FULL": rivals.full()}.get(method)
    fit = fit or RowsFit(X, *rivals.sample(method, 200))
    term = WRONG_TERMS.get(model, lambda z: z)
    truth, new_truth = (1 + Z[:, 0] + Z[:, 1] + term(Z[:, 2]) for Z in (X, new))
    Y = truth + np.random.default_rng(1).normal(0, 3, (4000, len(X)))
    B = np.array([fit.coefficients(y) for y in Y])
    adjusted = Y.mean(axis=1) - B[:, 1:] @ X.mean(axis=0)
    realised = {
        "slopes": np.sum((B[:, 1 : 4 if model == "linear" else 3] - 1) ** 2, axis=1),
        "plain intercept": (B[:, 0] - 1) ** 2,
        "adjusted intercept": (adjusted - 1) ** 2,
        "prediction": np.mean((adjusted[:, None] + B[:, 1:] @ new.T - new_truth) ** 2, axis=1),
    }
    wrong = dict(_wrong_model(term, {method: fit}, rivals, new))[method]
    errors = _errors(fit, rivals, new) if model == "linear" else wrong
    if model == "linear":
        covered = abs(B[:, 1] - 1) <= errors.pop("interval length") / 2
        assert covered.mean() == pytest.approx(0.95, abs=0.012)
    for measure, exact in errors.items():
        assert exact == pytest.approx(realised[measure].mean(), abs=4 * realised[measure].std() / 4000**0.5)


def test_unequal_variances_enter_the_covariance_row_by_row(data):
    X, rng = data[0], np.random.default_rng(2)
    fit, sd = RowsFit(X, *rivals_of(X).sample("SLEV", 200)), rng.exponential(size=len(X))
    realised = np.var([fit.coefficients(sd * rng.normal(size=len(X))) for _ in range(5000)], axis=0)
    np.testing.assert_allclose(np.diag(fit.covariance(sd)), realised, rtol=0.08)
