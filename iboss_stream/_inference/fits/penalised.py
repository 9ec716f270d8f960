"""Ridge, lasso and elastic net, tuned by cross-validation. scikit-learn does the coordinate descent.

The penalty applies to standardised columns, and the slopes are given in the columns' own units.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from iboss_stream._errors import NoDataError, option, require
from iboss_stream._inference.fits.data import FitData
from iboss_stream._inference.fits.solution import Regression, RowSet, Solution
from iboss_stream._sketch.crossproducts import CrossProducts
from iboss_stream._sketch.table import triangle_cells

_L1_RATIOS = {"ridge": [0.0], "lasso": [1.0], "elasticnet": [0.1, 0.5, 0.9]}
_FOLDS = 5
_ITERATIONS = 10_000
_DESCENT = {
    "tol": 1e-7,
    "max_iter": _ITERATIONS,
    "precompute": True,
    "selection": "random",
    "random_state": 0,
}
"""Fits to many rows differ by less than the usual tolerance. In order, correlated columns are far slower."""
_RIDGE_PENALTIES = np.logspace(-9, 3, 61)
"""For each unit of weight, five to a decade: from next to no shrinkage to nearly complete shrinkage."""
_PATH_RATIO = 1e-5
"""The least penalty tried over the greatest. scikit-learn's 1e-3 would still shrink a strong signal."""
_ROUNDING = 1e-14
"""A column whose spread is below this share of its mean is constant."""


class _Tuned(NamedTuple):
    coef: np.ndarray
    intercept: float
    alpha: float
    """As scikit-learn's Ridge or ElasticNet takes it."""
    l1_ratio: float
    iterations: int


def fit(data: FitData, method: str) -> Regression:
    """To all rows or, if the state has no sums of those, to the subdata as in the paper."""
    rows, count = (RowSet.SUBDATA, data.k) if data.cross is None else (RowSet.ALL, data.n)
    if count < _FOLDS:
        raise NoDataError(
            f"{option('method', method)} cross-validates, so it needs {_FOLDS} rows; there are {count}"
        )
    tune = _on_all_rows if rows is RowSet.ALL else _on_subdata
    with warnings.catch_warnings():  # the path's smallest penalties often stall; only the chosen one matters
        warnings.simplefilter("ignore", require("sklearn.exceptions", "sklearn").ConvergenceWarning)
        tuned = tune(data, _L1_RATIOS[method])
    solution = Solution(
        method=method,
        cov_type=None,
        rows=count,
        kept=np.arange(len(tuned.coef)),
        coef=tuned.coef,
        factor=np.full((len(tuned.coef) + 1, 1), np.nan),
        sigma2=np.nan,
        df=0,
        plain_intercept=float(tuned.intercept),
        plain_stderr=np.nan,
        penalty={"alpha": float(tuned.alpha), "l1_ratio": float(tuned.l1_ratio)},
        converged=bool(tuned.iterations < _ITERATIONS),
    )
    return Regression(solution, rows, fit=None)


def _on_all_rows(data: FitData, l1_ratios: list[float]) -> _Tuned:
    whole = _Standardised(_centred(data, data.cross))
    grids = np.array([whole.penalties(l1_ratio) for l1_ratio in l1_ratios])
    folds = list(_folds(data))
    loss = partial(_left_out_loss, folds) if folds else partial(_generalised_loss, data)
    losses = [loss(l1_ratio, grid) for l1_ratio, grid in zip(l1_ratios, grids, strict=True)]
    ratio, step = np.unravel_index(np.argmin(losses), grids.shape)
    l1_ratio = l1_ratios[ratio]
    slopes, iterations = whole.path(l1_ratio, grids[ratio, : step + 1])
    coef = slopes[:, -1]
    # Ridge's penalty stands against the sum of squares, and the others' against its mean.
    alpha = grids[ratio, step] * (1.0 if l1_ratio else data.weight)
    return _Tuned(coef, data.means[-1] - data.means[:-1] @ coef, alpha, l1_ratio, iterations)


def _folds(data: FitData) -> Iterator[tuple[CrossProducts, CrossProducts]]:
    """For each block, the sums of all others and its own. There are none unless there are two blocks."""
    if data.blocks is not None and len(blocks := data.blocks[data.blocks.counts > 0]) > 1:
        for left_out in np.eye(len(blocks), dtype=bool):
            yield _centred(data, blocks[~left_out].total()), _centred(data, blocks[left_out].total())
    # With absorbed effects the blocks are clusters of cells, and the effects remain those of all rows.
    elif way := next((way for way in data.stand_ins if not way.name and way.size > 1), None):
        whole = _centred(data, data.cross)
        for block in np.unique(way.cluster):
            weights, means = way.weights[way.cluster == block], way.means[way.cluster == block]
            scatter = way.scatter[block][triangle_cells(len(data.means))] + (weights * means.T) @ means
            others = whole._replace(scatter=whole.scatter - scatter, weight=whole.weight - weights.sum())
            yield others, whole._replace(scatter=scatter)


def _left_out_loss(
    folds: list[tuple[CrossProducts, CrossProducts]], l1_ratio: float, penalties: np.ndarray
) -> np.ndarray:
    """For each penalty, the squared error of predicting every block from the others."""
    loss = np.zeros(len(penalties))
    for train, test in folds:
        residual = _residual(_Standardised(train).path(l1_ratio, penalties)[0])
        bias = (test.origin - train.origin + test.mean - train.mean) @ residual
        loss += (residual * (test.scatter @ residual)).sum(axis=0) + test.weight * bias**2
    return loss


def _generalised_loss(data: FitData, l1_ratio: float, penalties: np.ndarray) -> np.ndarray:
    """Generalised cross-validation, rss / (n - df)^2, for sums that have no blocks.

    A fit has the degrees of freedom of ridge on the columns that it uses (Zou, Hastie and Tibshirani, 2007).
    """
    cross = _centred(data, data.cross)
    whole = _Standardised(cross)
    slopes = whole.path(l1_ratio, penalties)[0]
    residual = _residual(slopes)
    rss = (residual * (cross.scatter @ residual)).sum(axis=0)
    spare = np.full(len(penalties), data.n - 1.0 - data.absorbed_df(data.n))
    for step, is_used in enumerate(slopes.T != 0):
        values = np.linalg.eigvalsh(whole.moments[:-1, :-1][np.ix_(is_used, is_used)])
        values = values[values > 0]
        spare[step] -= np.sum(values / (values + (1 - l1_ratio) * penalties[step]))
    return np.where(spare >= 1, rss / np.maximum(spare, 1) ** 2, np.inf)


def _centred(data: FitData, cross: CrossProducts | None) -> CrossProducts:
    """The sums about the point that a fit passes through, which is 0 if it has no intercept."""
    assert cross is not None
    if data.has_intercept:
        return cross
    zero = np.zeros_like(cross.mean)
    scatter = cross.scatter + cross.weight * np.outer(cross.means, cross.means)
    return cross._replace(origin=zero, mean=zero, scatter=scatter)


def _residual(slopes: np.ndarray) -> np.ndarray:
    """For each column of slopes, what a centred row is multiplied by to give its residual."""
    return np.vstack([-slopes, np.ones(slopes.shape[1])])


class _Standardised:
    """The covariances of some rows, with each feature scaled to the variance 1, or 0 if it is constant."""

    def __init__(self, cross: CrossProducts) -> None:
        spread = np.sqrt(np.abs(cross.scatter.diagonal()) / cross.weight)
        self._per_unit = 1 / np.where(spread > _ROUNDING * np.abs(cross.means), spread, np.inf)
        self._per_unit[-1] = 1.0
        self.moments = cross.scatter / cross.weight * np.outer(self._per_unit, self._per_unit)

    def penalties(self, l1_ratio: float) -> np.ndarray:
        """Falling, from one that leaves next to nothing of the slopes."""
        if not l1_ratio:
            return _RIDGE_PENALTIES[::-1]
        greatest = np.abs(self.moments[-1, :-1]).max(initial=0.0) / l1_ratio or 1.0
        return np.geomspace(greatest, greatest * _PATH_RATIO, len(_RIDGE_PENALTIES))

    def path(self, l1_ratio: float, penalties: np.ndarray) -> tuple[np.ndarray, int]:
        """A column of slopes for each penalty, and the iterations that the last one took."""
        # Rows with these moments stand in for the real ones, which scikit-learn would want.
        scale = np.sqrt(np.abs(self.moments.diagonal()))
        safe = np.where(scale > 0, scale, 1.0)
        values, vectors = np.linalg.eigh(self.moments / np.outer(safe, safe))
        rows = np.sqrt(len(values) * np.maximum(values, 0.0))[:, None] * vectors.T * scale
        X, y = rows[:, :-1], rows[:, -1]
        if l1_ratio:
            _, slopes, _, iterations = _linear_models().enet_path(
                X, y, l1_ratio=l1_ratio, alphas=penalties, return_n_iter=True, **_DESCENT
            )
            return slopes * self._per_unit[:-1, None], iterations[-1]
        U, d, Vt = np.linalg.svd(X, full_matrices=False)
        slopes = Vt.T @ ((d * (y @ U))[:, None] / (d[:, None] ** 2 + len(y) * penalties))
        return slopes * self._per_unit[:-1, None], 0


def _on_subdata(data: FitData, l1_ratios: list[float]) -> _Tuned:
    X, y, weights = data.selected.values
    if any(l1_ratios):
        # Rows come in stream order, so folds are shuffled. scikit-learn takes a seed of 32 bits.
        selection = require("sklearn.model_selection", "sklearn")
        folds = selection.KFold(_FOLDS, shuffle=True, random_state=data.provenance.seed % 2**32)
        model = _linear_models().ElasticNetCV(
            l1_ratio=l1_ratios, cv=folds, eps=_PATH_RATIO, max_iter=_ITERATIONS
        )
    else:  # ridge has leave-one-out cross-validation in closed form
        model = _linear_models().RidgeCV(alphas=data.selected.values.w.sum() * _RIDGE_PENALTIES)
    centred = X
    if data.has_intercept:
        centred = X - X[0]  # so that a constant column is exactly 0
        centred -= np.average(centred, axis=0, weights=weights)
    scale = np.sqrt(np.average(centred**2, axis=0, weights=weights))
    scale[scale == 0] = 1.0
    model.set_params(fit_intercept=data.has_intercept).fit(centred / scale, y, sample_weight=weights)
    coef = model.coef_ / scale
    intercept = np.average(y - X @ coef, weights=weights)
    return _Tuned(
        coef, intercept, model.alpha_, getattr(model, "l1_ratio_", 0.0), getattr(model, "n_iter_", 0)
    )


def _linear_models() -> Any:
    return require("sklearn.linear_model", "sklearn")
