import itertools
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

from iboss_stream import OptionError
from iboss_stream.study import simulate
from iboss_stream.study._cases import unlike_columns

S = np.full((3, 3), 0.5) + np.eye(3) / 2


def table(*arguments, **options):
    return np.vstack([np.column_stack(batch) for batch in simulate(*arguments, **options)])


def follows(values, distribution):
    return stats.kstest(values, distribution.cdf).pvalue > 0.001


def radii(Z):
    return np.einsum("ij,jk,ik->i", Z, np.linalg.inv(S), Z) / 3


def is_normal(Z):
    return np.allclose(np.cov(Z.T), S, atol=0.04) and follows(3 * radii(Z), stats.chi2(3))


def test_normal_and_lognormal_cases_have_the_papers_covariance():
    assert is_normal(table(1, 20_000, 3)[:, :3])
    assert is_normal(np.log(table(2, 20_000, 3)[:, :3]))


@pytest.mark.parametrize(("case", "df"), [(3, 2), (6, 1)])
def test_t_cases_are_multivariate_t(case, df):
    assert follows(radii(table(case, 20_000, 3)[:, :3]), stats.f(3, df))


def test_the_mixture_has_its_five_parts_in_equal_shares():
    normal, t2, t3, uniform, lognormal = table(4, 100_000, 3)[:, :3].reshape(-1, 5, 3).swapaxes(0, 1)
    assert is_normal(normal - 1) and is_normal(np.log(lognormal))
    assert follows(radii(t2 - 1), stats.f(3, 2)) and follows(radii(t3 - 1), stats.f(3, 3))
    assert follows(uniform.ravel(), stats.uniform(0, 2))
    np.testing.assert_allclose(np.corrcoef(uniform.T), np.eye(3), atol=0.03)


def test_case_5_holds_the_papers_products():
    Z = table(5, 20_000)[:, :50]
    v = Z[:, :20]
    assert is_normal(v[:, [0, 7, 19]])
    np.testing.assert_array_equal(Z[:, 20:], np.hstack([v[:, [0]] * v, v[:, [1]] * v[:, 10:]]))


@pytest.mark.parametrize("p", [*range(1, 12), 60])
def test_case_5_has_distinct_columns_at_any_width(p):
    assert np.linalg.matrix_rank(table(5, 200, p)[:, :-1]) == p


@pytest.mark.parametrize("case", range(1, 7))
def test_coefficients_are_1_and_the_noise_has_variance_9(case):
    rows = table(case, 20_000, 4)
    assert follows(rows[:, -1] - 1 - rows[:, :-1].sum(axis=1), stats.norm(0, 3))


@pytest.mark.parametrize("case", range(1, 7))
def test_rows_depend_on_the_seed_and_not_on_length_or_batches(case):
    endless = itertools.islice(simulate(case, None, 4, batch_size=7), 20)
    start = np.vstack([np.column_stack(batch) for batch in endless])[:103]
    np.testing.assert_array_equal(table(case, 103, 4), start)
    assert not np.isin(table(case, 103, 4, seed=1), start).any()


@pytest.mark.parametrize(
    "wrong", [{"case": 7}, {"case": "1"}, {"n": -1}, {"n": 1.5}, {"p": 0}, {"seed": -1}, {"batch_size": 0}]
)
def test_a_bad_argument_is_named_before_the_first_batch(wrong):
    with pytest.raises(OptionError, match=f"^{next(iter(wrong))} must be"):
        simulate(**{"case": 1, "n": 10, **wrong})


def test_importing_the_generator_loads_nothing_heavy():
    code = "import sys, iboss_stream.study; print({'numba', 'scipy', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_the_order_of_columns_is_tested_on_the_papers_covariance():
    X = unlike_columns(100_000, 10, np.random.default_rng(0))
    expected = [[1, 0.5, 0.25, 0.125], [0.5, 1.3, 0.5, 0.25], [0.25, 0.5, 1.6, 0.5], [0.125, 0.25, 0.5, 1.9]]
    np.testing.assert_allclose(np.cov(X[:, :4].T), expected, atol=0.03)
    assert X.shape[1] == 10
