"""The least-squares solvers. Each gives classic standard errors, which a covariance may then replace."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from iboss_stream._errors import OptionError, option
from iboss_stream._inference.fits.data import FitData
from iboss_stream._inference.fits.lstsq import Fit, Floats, least_squares
from iboss_stream._inference.fits.refined import overall_rss, sampling_factor
from iboss_stream._inference.fits.solution import Regression, RowSet, Solution


def fit_subdata(data: FitData, method: str) -> Regression:
    fit = data.fit
    return Regression(_classic(data, method, fit, data.k, fit.rss), RowSet.SUBDATA, fit)


def fit_sample(data: FitData, method: str) -> Regression:
    rows = data.sampled.values
    fit = least_squares(*rows, data.has_intercept)
    return Regression(_classic(data, method, fit, len(rows.y), fit.rss), RowSet.SAMPLE, fit)


def fit_pooled(data: FitData, method: str) -> Regression:
    """Fit the subdata and the other sampled rows, each weighted by the inverse of its chance to be kept."""
    if data.n <= data.k:
        return fit_subdata(data, method)
    others = len(data.others.y)
    if not others:
        raise OptionError(
            f"{option('method', method)} needs sampled rows outside the subdata, and there are none; "
            f"use a larger {option('sample_size')}"
        )
    rows = data.pooled
    # A selected row stands for itself, and the sampled ones share the other n - k rows.
    stands_for = np.repeat([1.0, (data.n - data.k) / others], [data.k, others])
    fit = least_squares(rows.X, rows.y, stands_for * rows.w, data.has_intercept)
    count = len(rows.y)
    # The weighted sum estimates that of all n rows, but only `count` rows lend it degrees of freedom.
    rss = fit.rss * count / stands_for.sum()
    return Regression(_classic(data, method, fit, count, rss), RowSet.POOLED, fit, stands_for)


def fit_all_rows(data: FitData, method: str) -> Regression:
    """Fit the cross-products of all rows. Where they were sampled, that error is added to the classic one."""
    fit = data.overall_fit
    solution = _classic(data, method, fit, data.n, overall_rss(data), kappa=1.0)
    sampling = sampling_factor(data)
    if sampling is not None:
        solution = _with_sampling_error(solution, fit, sampling)
    return Regression(solution, RowSet.ALL, fit)


def _with_sampling_error(exact: Solution, fit: Fit, sampling: np.ndarray) -> Solution:
    """The two errors are independent, so their factors stand side by side and their variances add."""
    on_mean = np.zeros(sampling.shape[1])  # mean(y) is exact
    on_slopes = fit.root @ sampling
    on_plain_intercept = np.linalg.norm(fit.center @ fit.root @ sampling)
    # In whitened coordinates the exact slopes have the covariance sigma2 I, and sampling adds F F'.
    # So kappa = 1 + trace(F F') / (rank sigma2).
    inflation = np.sum(sampling**2) / len(sampling) / exact.sigma2 if exact.sigma2 > 0 else 0.0
    return replace(
        exact,
        factor=np.hstack([exact.factor, np.vstack([on_mean, on_slopes])]),
        plain_stderr=float(np.hypot(exact.plain_stderr, on_plain_intercept)),
        kappa=1 + float(inflation),
    )


def _classic(data: FitData, method: str, fit: Fit, rows: int, rss: float, kappa: float = np.nan) -> Solution:
    df = rows - len(fit.kept) - 1 - data.absorbed_df(rows)
    sigma2 = rss / df if df > 0 and not data.has_flat_response else np.nan
    return classic_solution(fit, method, rows, df, sigma2, data.weight, kappa)


def classic_solution(
    fit: Fit, method: str, rows: Floats, df: Floats, sigma2: Floats, weight: Floats, kappa: float
) -> Solution:
    """Var(coef) = sigma2 (X'WX)^-1 with X centred, and Var(mean(y)) = sigma2 / (the `weight` of all n rows).

    It takes one fit or a stack of them.
    """
    parameters = len(fit.kept) + 1
    # mean(y) and the slopes are uncorrelated, because the slopes' weights on the errors sum to 0.
    factor = np.zeros((*fit.coef.shape[:-1], parameters, parameters))
    factor[..., 0, 0] = weight**-0.5
    factor[..., 1:, 1:] = fit.root
    # The plain intercept is the prediction at z = 0, whose variance is sigma2 times that point's leverage.
    center = fit.center[..., None, :] @ fit.root
    plain_variance = sigma2 * (1 / fit.weight + (center * center).sum(axis=(-2, -1)))
    return Solution(
        method=method,
        cov_type="classic",
        rows=rows,
        kept=fit.kept,
        coef=fit.coef,
        factor=np.sqrt(sigma2)[..., None, None] * factor,
        sigma2=sigma2,
        df=df,
        plain_intercept=fit.intercept,
        plain_stderr=plain_variance**0.5,
        condition=fit.condition,
        kappa=kappa,
        aliasing=fit.aliasing,
    )
