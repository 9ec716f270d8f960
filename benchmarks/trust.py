"""How far the answers can be trusted: every fit on real data, and the false alarms of the warnings."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from threadpoolctl import threadpool_limits

import iboss_stream as ib
from benchmarks.harness import Table
from tests.datasets import FORMULAS, formula_data
from tests.scenarios import PAPER, FullFit, covariates

SEEDS = 20
SD = 3.0


def real_model(name: str) -> list[object]:
    """Over file order and sorted by y, each with dummies made beforehand and through a formula."""
    frame, dummies, y = formula_data(name)
    frame = frame.astype(dict.fromkeys(frame.select_dtypes(exclude="number"), "category"))
    full, excess, far, silent = FullFit.of(dummies, y), [], 0, 0
    for order in (np.arange(len(y)), np.argsort(y, kind="stable")):
        routes = {None: (dummies.iloc[order], y[order]), FORMULAS[name]: (frame.iloc[order],)}
        for formula, batch in routes.items():
            for seed in range(SEEDS):
                selector = ib.Selector(seed=seed, formula=formula, threads=1)
                selector.update(*batch)
                columns = [selector.features.index(column) for column in dummies]
                fits = [selector.estimate(method) for method in ("iboss", "uniform", "weighted", "refined")]
                excess.append([full.excess(fit.coef[columns]) for fit in fits])
                if not (np.abs(fits[0].coef[columns] - full.coef) <= 4 * fits[0].stderr[columns]).all():
                    far, silent = far + 1, silent + (not (fits[0].far_from_refined or fits[0].aliased))
    *means, refined = np.mean(excess, axis=0)
    assert refined < 1e-12, "at these sizes the refined fit is exact"
    return [name, *(f"{share:.2%}" for share in means), far, silent]


def false_alarms(kind: str, p: int, fits: int, n: int = 10_000) -> str:
    rng, alarms = np.random.default_rng(p), 0
    for seed in range(fits):
        if seed % 5 == 0:
            X = covariates(kind, n, p, seed)
        alarms += bool(
            ib.fit((X, X.sum(axis=1) + SD * rng.standard_normal(n)), method="iboss", seed=seed).warnings
        )
    return f"{alarms / fits:.1%}"


def misfit_alarms(kind: str, fits: int, n: int = 10_000) -> list[str]:
    rng, alarms = np.random.default_rng(0), np.zeros(2)
    for seed in range(fits):
        if seed % 5 == 0:
            X = covariates(kind, n, 5, seed)
        for at, sd in enumerate([rng.exponential(size=n), 1 + np.abs(X[:, 0])]):
            y = X.sum(axis=1) + sd * rng.standard_normal(n)
            alarms[at] += ib.fit((X, y), seed=seed, refine=False).misfit_pvalue < 0.01
    return [f"{count / fits:.1%}" for count in alarms]


def run() -> Iterator[Table]:
    with threadpool_limits(1):
        yield Table(
            f"Real data: excess squared error over a fit to all rows, k = 1000. {SEEDS} seeds each "
            "in file order and sorted by y, with dummies made beforehand and by a formula",
            [
                "Model",
                "iboss",
                "uniform",
                "weighted",
                "IBOSS over 4 se off",
                "Unwarned",
            ],
            [real_model(name) for name in FORMULAS],
        )
        sizes = {2: 400, 5: 400, 50: 100}
        yield Table(
            "False alarms: IBOSS fits with any warning when the model is right, n = 10,000, k = 1000",
            ["Covariates", *(f"p = {p}, {fits} fits" for p, fits in sizes.items())],
            [[kind, *(false_alarms(kind, *size) for size in sizes.items())] for kind in [*PAPER, "dummies"]],
        )
        yield Table(
            "False alarms of the misfit test at 1% under unequal variances: p = 5, 300 fits a cell",
            ["Covariates", "sd from Exp(1)", "sd = 1 + abs(z1)"],
            [[kind, *misfit_alarms(kind, 300)] for kind in PAPER],
        )
