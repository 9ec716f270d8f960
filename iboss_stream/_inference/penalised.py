"""Ridge, lasso and elastic net on the subdata, tuned by cross-validation in scikit-learn."""

from __future__ import annotations

import warnings

import numpy as np

from iboss_stream._errors import NoDataError, require

PENALTIES = ("ridge", "lasso", "elasticnet")
_FOLDS = 5
_ITERATIONS = 10_000


def penalised_slopes(
    X: np.ndarray, y: np.ndarray, method: str, seed: int
) -> tuple[np.ndarray, dict[str, float], bool]:
    """Slopes in the columns' units, the penalty for standardised columns, and whether it converged."""
    models = require("sklearn.linear_model", "sklearn")
    selection = require("sklearn.model_selection", "sklearn")
    if len(y) < _FOLDS:
        raise NoDataError(f"method={method!r} cross-validates, so it needs {_FOLDS} rows; there are {len(y)}")
    X = X - X[0]
    scale = X.std(axis=0)
    scale[scale == 0] = 1.0
    # Rows come in stream order, so folds are shuffled. Ridge has leave-one-out in closed form.
    folds = selection.KFold(_FOLDS, shuffle=True, random_state=seed % 2**32)
    if method == "ridge":
        model = models.RidgeCV(alphas=len(y) * np.logspace(-9, 3, 61))
    else:
        mixes = [1.0] if method == "lasso" else [0.1, 0.5, 0.9]
        model = models.ElasticNetCV(l1_ratio=mixes, cv=folds, eps=1e-5, max_iter=_ITERATIONS)
    with warnings.catch_warnings():  # the path's smallest penalties often stall; only the chosen one matters
        warnings.simplefilter("ignore", require("sklearn.exceptions", "sklearn").ConvergenceWarning)
        model.fit((X - X.mean(axis=0)) / scale, y)
    penalty = {"alpha": float(model.alpha_), "l1_ratio": float(getattr(model, "l1_ratio_", 0.0))}
    return model.coef_ / scale, penalty, getattr(model, "n_iter_", 0) < _ITERATIONS
