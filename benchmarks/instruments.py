"""Two-stage least squares: its speed beside pyfixest, and how well its default errors and warning hold."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import iboss_stream as ib
from benchmarks.harness import Table, against, race, share

ROWS = 2_000_000
TRIALS = 1000
ELASTICITY = -2.0


def market(rows: int, seed: int, strength: float = 1.0, memory: float = 0.0) -> pd.DataFrame:
    """A shock moves both price and demand. Every series is AR(1), with `memory` for its coefficient."""
    rng = np.random.default_rng(seed)
    series = lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=(7, rows)))
    a, b, c, cost, tax, shock, noise = series
    price = strength * (cost + tax / 2) + a + shock
    y = a + b + c + ELASTICITY * price + shock + noise
    columns = {"y": y, "a": a, "b": b, "c": c, "price": price, "cost": cost, "tax": tax}
    return pd.DataFrame(columns | {"store": rng.integers(400, size=rows)})


def speed(rows: int = ROWS, rounds: int = 3) -> Table:
    import pyfixest

    frame = market(rows, 0)

    def row(title: str, formula: str, cluster: str | None) -> list[object]:
        # The peer keeps none of the rows that its later methods would need.
        lean = {"lean": True, "copy_data": False, "store_data": False}
        vcov = {"CRV1": cluster} if cluster else "iid"
        fits = {}
        best = race(
            {
                "peer": lambda: fits.update(peer=pyfixest.feols(formula, frame, vcov=vcov, **lean)),
                "ours": lambda: fits.update(ours=ib.fit(frame, formula=formula, cluster=cluster).to_dict()),
            },
            rounds,
        )
        np.testing.assert_allclose(fits["ours"]["coef"]["price"], fits["peer"].coef()["price"], rtol=1e-8)
        return [title, best["peer"], best["ours"], against(best["peer"] / best["ours"], at_least=5)]

    return Table(
        f"Two-stage least squares with its first stage: {rows:,} rows, 3 covariates, 2 instruments",
        ["Model", "pyfixest, seconds", "Ours", "Times as fast"],
        [
            row("Default errors", "y ~ a + b + c | price ~ cost + tax", None),
            row("400 stores, absorbed and clustered", "y ~ a + b + c | store | price ~ cost + tax", "store"),
        ],
    )


def honesty(trials: int = TRIALS, rows: int = 5000) -> Table:
    def row(title: str, strength: float, memory: float) -> list[object]:
        found = []
        for seed in range(trials):
            sel = ib.Selector(k=0, formula="y ~ a + b + c | price ~ cost")
            sel.update(market(rows, seed, strength, memory))
            fits = sel.estimate(), sel.estimate(cov="classic")
            covers = [low <= ELASTICITY <= high for low, high in (fit.conf_int()[-1] for fit in fits)]
            is_warned = any("weak" in warning for warning in fits[0].warnings)
            found.append([*covers, is_warned, fits[1].first_stage["price"].fvalue < 10])
        return [title, *map(share, np.mean(found, axis=0))]

    return Table(
        f"95% intervals and the warning of a weak instrument: {trials:,} trials of {rows:,} rows",
        ["Instrument", "Default interval covers", "Classic covers", "Warned", "Classic F below 10"],
        [
            row("Strong, independent rows", 1.0, 0.0),
            row("Strong, AR(0.9)", 1.0, 0.9),
            row("Useless, independent rows", 0.0, 0.0),
            row("Useless, AR(0.9)", 0.0, 0.9),
        ],
    )


def run() -> Iterator[Table]:
    yield speed()
    yield honesty()
