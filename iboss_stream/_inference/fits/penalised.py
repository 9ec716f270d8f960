"""Ridge, lasso and elastic net on the subdata, tuned by cross-validation in scikit-learn."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from iboss_stream._errors import NoDataError, option, require
from iboss_stream._inference.fits.data import FitData
from iboss_stream._inference.fits.solution import Regression, RowSet, Solution

_FOLDS = 5
_ITERATIONS = 10_000
_RIDGE_PENALTIES = np.logspace(-9, 3, 61)
"""For each unit of weight, five to a decade: from next to no shrinkage to nearly complete shrinkage."""
_PATH_RATIO = 1e-5
"""The least penalty tried over the greatest. scikit-learn's 1e-3 would still shrink a strong signal."""


def fit_ridge(data: FitData, method: str) -> Regression:
    """Ridge has leave-one-out cross-validation in closed form, so it needs no folds."""
    penalties = data.selected.values.w.sum() * _RIDGE_PENALTIES
    return _fit(data, method, require("sklearn.linear_model", "sklearn").RidgeCV(alphas=penalties))


def fit_lasso(data: FitData, method: str) -> Regression:
    return _fit(data, method, _elastic_net([1.0], data.provenance.seed))


def fit_elastic_net(data: FitData, method: str) -> Regression:
    return _fit(data, method, _elastic_net([0.1, 0.5, 0.9], data.provenance.seed))


def _elastic_net(l1_ratios: list[float], seed: int) -> Any:
    models = require("sklearn.linear_model", "sklearn")
    selection = require("sklearn.model_selection", "sklearn")
    # Rows come in stream order, so folds are shuffled. scikit-learn takes a seed of 32 bits.
    folds = selection.KFold(_FOLDS, shuffle=True, random_state=seed % 2**32)
    return models.ElasticNetCV(l1_ratio=l1_ratios, cv=folds, eps=_PATH_RATIO, max_iter=_ITERATIONS)


def _fit(data: FitData, method: str, model: Any) -> Regression:
    """The penalty applies to standardised columns, and the slopes are given in the columns' own units."""
    X, y, weights = data.selected.values
    if len(y) < _FOLDS:
        raise NoDataError(
            f"{option('method', method)} cross-validates, so it needs {_FOLDS} rows; there are {len(y)}"
        )
    centred = X - X[0]  # so that a constant column is exactly 0
    centred -= np.average(centred, axis=0, weights=weights)
    scale = np.sqrt(np.average(centred**2, axis=0, weights=weights))
    scale[scale == 0] = 1.0
    with warnings.catch_warnings():  # the path's smallest penalties often stall; only the chosen one matters
        warnings.simplefilter("ignore", require("sklearn.exceptions", "sklearn").ConvergenceWarning)
        model.fit(centred / scale, y, sample_weight=weights)
    coef = model.coef_ / scale
    solution = Solution(
        method=method,
        cov_type=None,
        rows=len(y),
        kept=np.arange(len(coef)),
        coef=coef,
        factor=np.full((len(coef) + 1, 1), np.nan),
        sigma2=np.nan,
        df=0,
        plain_intercept=float(np.average(y - X @ coef, weights=weights)),
        plain_stderr=np.nan,
        penalty={"alpha": float(model.alpha_), "l1_ratio": float(getattr(model, "l1_ratio_", 0.0))},
        converged=getattr(model, "n_iter_", 0) < _ITERATIONS,
    )
    return Regression(solution, RowSet.SUBDATA, fit=None)
