"""An exact fit of the subdata, in the form that the row-by-row kernel keeps up to date."""

from __future__ import annotations

import numpy as np

from iboss_stream._core.live import FRAGILE, RSS, TRACKING, Solver, fixed_solver
from iboss_stream._inference.lstsq import least_squares


def start_tracking(rows: np.ndarray) -> tuple[Solver, int]:
    """The solver for these rows (covariates, then the response), and its status."""
    X, y = rows[:, :-1], rows[:, -1]
    k, p = X.shape
    if k <= p or not k:
        return fixed_solver(_least_norm(X, y) if k else np.zeros(p)), FRAGILE
    fit = least_squares(X, y)
    q, aliased = len(fit.kept), np.setdiff1d(np.arange(p), fit.kept)
    coef, center = np.zeros(p), np.append(X[0] + (X - X[0]).mean(axis=0), fit.level)
    coef[fit.kept], center[fit.kept] = fit.coef, fit.center
    relations = np.zeros((0, q))
    if len(aliased):
        relations = (X[:, aliased] - center[aliased]).T @ fit.whitened(X) @ fit.root.T
    solver = Solver(
        coef=coef,
        kept=fit.kept,
        aliased=aliased,
        center=center,
        basis=np.ascontiguousarray(fit.root.T),
        unit=k**-0.5,
        base=fit.coef,
        inverse=np.eye(q + 1),
        shift=np.zeros(q + 1),
        relations=np.ascontiguousarray(relations),
        slack=fit.slack[aliased],
        totals=np.array([fit.rss, 0.0]),
        scratch=np.zeros((3, q + 1)),
    )
    return solver, TRACKING


def _least_norm(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    """With too few rows, the smallest standardised slopes that fit them.

    Solving for the first few columns alone, as an estimate does, predicts wildly.
    """
    Z = X - X[0]
    Z -= Z.mean(axis=0)
    scale = Z.std(axis=0)
    scale[scale <= 1e-13 * np.abs(X[0])] = np.inf
    Z /= scale
    gram = Z @ Z.T + 1e-9 * X.shape[1] * np.eye(len(y))
    return Z.T @ np.linalg.solve(gram, y - y.mean()) / scale


def predictive_variance(solver: Solver, offset: np.ndarray, n: int, k: int) -> float | None:
    """Of a new response at `offset` from the means, or None while there are no degrees of freedom."""
    df = k - len(solver.kept) - 1
    if df <= 0 or not len(solver.totals):
        return None
    u = solver.basis @ offset[solver.kept]
    return max(float(solver.totals[RSS]), 0.0) / df * (1 + 1 / n + float(u @ solver.inverse[1:, 1:] @ u))
