"""The river model against river's linear models, on dict rows."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from river import datasets, evaluate, linear_model, metrics, preprocessing

from benchmarks.harness import Table, against, race
from iboss_stream.river import IBOSSRegressor
from iboss_stream.study import simulate

ROWS = 200_000
Rows = list[tuple[dict[str, float], float]]

MODELS: dict[str, Callable[[], Any]] = {
    "IBOSSRegressor": IBOSSRegressor,
    "StandardScaler + LinearRegression": lambda: (
        preprocessing.StandardScaler() | linear_model.LinearRegression()
    ),
    "BayesianLinearRegression": linear_model.BayesianLinearRegression,
}


def dict_rows(n: int, p: int, timestamp: bool) -> Iterator[tuple[dict[str, float], float]]:
    names, done = [f"x{j}" for j in range(p)], 0
    for X, y in simulate(1, n, p):
        if timestamp:  # seconds since 1970, with no effect on y
            y = y - X[:, 0]
            X[:, 0] = 1.7e9 + done + np.arange(len(y))
        done += len(y)
        yield from zip((dict(zip(names, row, strict=True)) for row in X.tolist()), y.tolist(), strict=True)


def learning(p: int) -> list[object]:
    rows = list(dict_rows(ROWS, p, False))

    def learn(model: Any) -> None:
        for x, y in rows:
            model.learn_one(x, y)
        model.predict_one(rows[0][0])

    best = race(
        {"ours": lambda: learn(IBOSSRegressor()), "river": lambda: learn(linear_model.LinearRegression())}, 3
    )
    return [
        p,
        best["ours"] / ROWS * 1e6,
        best["river"] / ROWS * 1e6,
        against(best["river"] / best["ours"], at_least=3),
    ]


def progressive(p: int, timestamp: bool) -> Iterator[list[object]]:
    rows, errors = list(dict_rows(ROWS, p, timestamp)), {}

    def loop(name: str) -> None:
        model, total = MODELS[name](), 0.0
        for x, y in rows:
            total += abs(model.predict_one(x) - y)
            model.learn_one(x, y)
        errors[name] = total / ROWS

    best = race({name: lambda name=name: loop(name) for name in MODELS}, 2)
    for name, seconds in best.items():
        ratio = against(seconds / best["IBOSSRegressor"], at_least=1 if timestamp else 3)
        shown = "" if name == "IBOSSRegressor" else ratio
        yield [
            p,
            "timestamp" if timestamp else "plain",
            name,
            seconds / ROWS * 1e6,
            shown,
            f"{errors[name]:.4g}",
        ]


def drift(n: int = 1_000_000, p: int = 10) -> float:
    model, worst = IBOSSRegressor(), 0.0
    for i, (x, y) in enumerate(dict_rows(n, p, True)):
        prediction = model.predict_one(x)
        if i % 997 == 996:
            worst = max(worst, abs(prediction - model.estimate().predict(x)[0]))
        model.learn_one(x, y)
    return worst


def run() -> Iterator[Table]:
    warm = IBOSSRegressor()
    warm.learn_one({"a": 1.0}, 1.0)
    warm.predict_one({"a": 1.0})
    columns = ["p", "IBOSSRegressor, µs a row", "LinearRegression, µs a row", "Times as fast"]
    yield Table("river: learn_one", columns, [learning(p) for p in (10, 50)])
    yield Table(
        f"river: predict_one then learn_one (the true model's MAE is {3 * math.sqrt(2 / math.pi):.4g})",
        ["p", "Data", "Model", "µs a row", "Ours, times as fast", "Progressive MAE"],
        [row for p in (10, 50) for timestamp in (False, True) for row in progressive(p, timestamp)],
    )
    scores = [
        [
            f"Progressive MAE on TrumpApproval, {name}",
            evaluate.progressive_val_score(datasets.TrumpApproval(), make(), metrics.MAE()).get(),
        ]
        for name, make in MODELS.items()
    ]
    gap = ["Largest gap between predict_one and estimate(), over 1e6 rows with a timestamp", drift()]
    yield Table("river: accuracy", ["Measure", "Value"], [*scores, gap])
