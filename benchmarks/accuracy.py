"""The refined fit against a QR of all rows, on simulated streams.

Most would be exact at these sizes, so sketching is made to begin after about 2,500 rows, which is harder.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterator
from unittest import mock

import numpy as np
from scipy import special
from threadpoolctl import threadpool_limits

import iboss_stream as ib
from benchmarks.harness import Table, against
from iboss_stream.study import simulate
from tests.scenarios import AWKWARD, CHANGING, PAPER, FullFit, covariates, mean_response

SD = 3.0


def refined(X: np.ndarray, y: np.ndarray, seed: int, shards: int = 1) -> ib.Estimate:
    parts = [ib.Selector(seed=seed, threads=1) for _ in range(shards)]
    for part, rows, responses in zip(
        parts, np.array_split(X, shards), np.array_split(y, shards), strict=True
    ):
        part.update(rows, responses)
    return functools.reduce(operator.add, parts).estimate("refined", "classic")


def covers(estimate: ib.Estimate, slopes: np.ndarray | float) -> np.ndarray:
    low, high = estimate.conf_int().T
    return (low <= slopes) & (slopes <= high)


def right_model(kind: str, n: int, p: int, draws: int, shards: int = 1) -> np.ndarray:
    """The MSE over the full fit's, kappa, the intervals' chance of covering, and the share that did.

    The full fit's error is normal with a known variance. The refined fit adds its measured distance from
    the full fit, which gives the MSE and the chance with far fewer draws than counting would need.
    """
    X, rng = covariates(kind, n, p, seed=0), np.random.default_rng([shards, *kind.encode()])
    inverse = np.linalg.inv(FullFit.of(X, X[:, 0] ** 2).R)
    mean, stderr, found = X.sum(axis=1), SD * np.linalg.norm(inverse, axis=1), []
    for seed in range(draws):
        noise = SD * rng.standard_normal(n)
        estimate = refined(X, mean + noise, seed, shards)
        gap = estimate.coef - 1 - inverse @ (inverse.T @ ((noise - noise.mean()) @ X))
        half = estimate.conf_int()[:, 1] - estimate.coef
        chance = special.ndtr((half - gap) / stderr) - special.ndtr((-half - gap) / stderr)
        ratio = 1 + gap @ gap / (stderr @ stderr)
        found.append([ratio, estimate.kappa, chance.mean(), covers(estimate, 1).mean()])
    return np.mean(found, axis=0)


def wide(n: int, p: int) -> float:
    """As `right_model`, for a stream too large to hold. Normal columns are safe for the normal equations."""
    selector, gram = ib.Selector(threads=1), np.zeros((p + 2, p + 2))
    for X, y in simulate(1, n, p, batch_size=20_000):
        selector.update(X, y)
        table = np.column_stack([np.ones(len(y)), X, y])
        gram += table.T @ table
    inverse = np.linalg.inv(gram[:-1, :-1])
    gap = selector.estimate("refined").coef - (inverse @ gram[:-1, -1])[1:]
    return 1 + gap @ gap / (SD**2 * np.trace(inverse[1:, 1:]))


def changing(kind: str, n: int, p: int, seeds: int) -> list[object]:
    X = covariates(kind, n, p, seed=0)
    y = mean_response(kind, X) + SD * np.random.default_rng(1).standard_normal(n)
    full, fits = FullFit.of(X, y), [refined(X, y, seed) for seed in range(seeds)]
    covered = np.array([covers(fit, full.coef) for fit in fits])
    actual = 1 + np.mean([full.excess(fit.coef) for fit in fits]) * n / p
    kappa = np.mean([fit.kappa for fit in fits])
    return [kind, actual, kappa, f"{covered.mean():.1%}", f"{covered[:, 0].mean():.0%}"]


def accuracy(n: int = 1_000_000, p: int = 50, draws: int = 4) -> Table:
    rows, counted = [], []
    for kind, shards in [*((kind, 1) for kind in PAPER + AWKWARD), ("case 1", 4)]:
        ratio, kappa, chance, covered = right_model(kind, n, p, draws, shards)
        label = kind if shards == 1 else f"{kind}, {shards} merged shards"
        rows.append([label, against(ratio, at_most=1.05), f"{kappa:.3f}", f"{chance:.1%}"])
        counted.append(covered)
    return Table(
        f"The refined fit when the model is right: n = {n:,}, p = {p}. "
        f"Of all {len(rows) * draws * p:,} intervals, {np.mean(counted):.1%} covered",
        ["Covariates", "Slope MSE over the full fit's", "Kappa", "Chance that a 95% interval covers"],
        rows,
    )


def run() -> Iterator[Table]:
    with threadpool_limits(1), mock.patch("iboss_stream._sketch.epochs.EXACT_WORK", 0):
        yield accuracy()
        yield Table(
            "The refined fit on wide data: case 1",
            ["n", "p", "Slope MSE over the full fit's"],
            [["500,000", 500, against(wide(500_000, 500), at_most=1.15)]],
        )
        yield Table(
            "The refined fit on a stream that changes: n = 200,000, p = 30, 40 seeds",
            [
                "Stream",
                "Variance over the full fit's",
                "Kappa",
                "Full fit's slopes covered",
                "The first slope covered",
            ],
            [changing(kind, 200_000, 30, 40) for kind in CHANGING],
        )
