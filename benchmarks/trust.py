"""How far the answers can be trusted: false alarms of the misfit test, and errors on real data."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from threadpoolctl import threadpool_limits

import iboss_stream as ib
from benchmarks.harness import Table
from iboss_stream.study import simulate
from tests.datasets import MODELS, real_model

N, DRAWS, ERRORS_A_DRAW = 20_000, 250, 4
SEEDS = 100


def covariates(case: int, p: int, seed: int) -> np.ndarray:
    if case == 5 and p == 5:  # the paper's case has 50 columns; this is its shape in five
        v = covariates(1, 3, seed)
        return np.column_stack([v, v[:, 0] * v[:, 0], v[:, 0] * v[:, 1]])
    return np.vstack([X for X, _ in simulate(case, N, p, seed=seed)])


def false_alarms(case: int, p: int) -> list[str]:
    rng, alarms = np.random.default_rng([case, p]), np.zeros(3)
    for seed in range(DRAWS):
        X = covariates(case, p, seed)
        mean = X.sum(axis=1)
        for again in range(ERRORS_A_DRAW):
            for at, sd in enumerate([3, rng.exponential(size=N), 1 + np.abs(X[:, 0])]):
                y = mean + sd * rng.normal(size=N)
                alarms[at] += ib.fit((X, y), seed=again).misfit_pvalue < 0.01
    return [f"{count / (DRAWS * ERRORS_A_DRAW):.1%}" for count in alarms]


def real_data(name: str) -> list[object]:
    X, y = real_model(name)
    design = np.column_stack([np.ones(len(y)), X])
    truth = np.linalg.lstsq(design, y)[0]
    gram, rss = design.T @ design, np.sum((y - design @ truth) ** 2)
    excess, covered, flagged = [], [], []
    for seed in range(SEEDS):
        selector = ib.Selector(k=1000, seed=seed)
        selector.update(X, y)
        fits = [selector.estimate(method) for method in ("iboss", "uniform", "weighted")]
        gaps = [np.r_[fit.intercept, np.nan_to_num(fit.coef)] - truth for fit in fits]
        excess.append([gap @ gram @ gap / rss for gap in gaps])
        low, high = fits[-1].conf_int().T
        covered.append((low <= truth[1:]) & (truth[1:] <= high))
        flagged.append(fits[0].misfit_pvalue < 0.01)
    return [
        name,
        *(f"{share:.2%}" for share in np.mean(excess, axis=0)),
        f"{np.mean(covered):.1%}",
        f"{np.mean(flagged):.0%}",
    ]


def run() -> Iterator[Table]:
    with threadpool_limits(1):
        yield Table(
            f"Real data: excess squared error over a fit to all rows, k = 1000, {SEEDS} seeds",
            ["Model", "iboss", "uniform", "weighted", "Weighted 95% intervals cover", "Misfit flagged"],
            [real_data(name) for name in MODELS],
        )
        yield Table(
            f"False alarms of misfit at 1%: n = {N:,}, k = 1000, {DRAWS * ERRORS_A_DRAW} fits a cell",
            ["Case", "p", "Equal variances", "sd from Exp(1)", "sd = 1 + abs(z1)"],
            [[case, p, *false_alarms(case, p)] for p in (5, 50) for case in range(1, 7)],
        )
