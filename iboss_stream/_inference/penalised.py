"""Ridge, lasso and elastic net on the subdata, tuned by cross-validation in scikit-learn."""

from __future__ import annotations

import numpy as np

from iboss_stream._errors import NoDataError, require

PENALTIES = ("ridge", "lasso", "elasticnet")
_FOLDS = 5


def penalised_slopes(
    X: np.ndarray, y: np.ndarray, method: str, seed: int
) -> tuple[np.ndarray, dict[str, float]]:
    """Slopes in the columns' own units, and the penalty chosen for standardised columns."""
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
        model = models.ElasticNetCV(l1_ratio=mixes, cv=folds, eps=1e-5, max_iter=10_000)
    model.fit((X - X.mean(axis=0)) / scale, y)
    return model.coef_ / scale, {
        "alpha": float(model.alpha_),
        "l1_ratio": float(getattr(model, "l1_ratio_", 0.0)),
    }
