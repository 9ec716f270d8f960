"""The river model against river's linear models, on dict rows."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from river import datasets, ensemble, linear_model, optim, preprocessing
from river.datasets import synth

from benchmarks.harness import Table, against, race
from iboss_stream.river import IBOSSRegressor
from iboss_stream.study import simulate
from tests.forecasts import airline_error

ROWS = 100_000
STEPS = (0.003, 0.001, 0.0003, 0.0001)
FORGETTING = [
    *(("half_life", rows) for rows in (25, 50, 250)),
    *(("window", rows) for rows in (100, 200, 1000, None)),
]
PLAIN, SELECTING = "IBOSSRegressor", 'IBOSSRegressor(method="iboss")'
Rows = list[tuple[dict[str, float], float]]


def sgd(step: float) -> linear_model.LinearRegression:
    return linear_model.LinearRegression(optim.SGD(step), intercept_lr=step)


def scaled(model: Any) -> Any:
    return preprocessing.StandardScaler() | model


def with_ones(rows: Iterable[tuple[dict[str, float], float]]) -> Rows:
    """BayesianLinearRegression has no intercept of its own. The ones are added before the clock starts."""
    return [({**x, "one": 1.0}, y) for x, y in rows]


def mae(model: Any, rows: Rows) -> float:
    total = 0.0
    for x, y in rows:
        total += abs(model.predict_one(x) - y)
        model.learn_one(x, y)
    return total / len(rows)


@cache
def best_step(p: int) -> float:
    """Chosen with hindsight, on the rows that are then scored."""
    rows = list(dict_rows(ROWS, p, False))
    return min(STEPS, key=lambda step: mae(sgd(step), rows))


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


def batch_predictions(p: int) -> list[object]:
    X, y = map(np.concatenate, zip(*simulate(1, ROWS, p), strict=True))
    frame = pd.DataFrame(X, columns=[f"x{j}" for j in range(p)])
    models = {"ours": IBOSSRegressor(), "river": linear_model.LinearRegression()}
    for model in models.values():
        model.learn_many(frame, pd.Series(y))
    best = race({name: partial(model.predict_many, frame) for name, model in models.items()}, 7)
    return [p, best["ours"] / ROWS * 1e9, best["river"] / ROWS * 1e9]


def early_errors() -> Iterator[list[object]]:
    """The response of Friedman's data is between 0 and 30."""
    for name, make in {
        PLAIN: IBOSSRegressor,
        "BayesianLinearRegression": linear_model.BayesianLinearRegression,
    }.items():
        worst = 0.0
        for seed in range(10):
            model = ensemble.BaggingRegressor(make(), n_models=5, seed=seed)
            for x, y in synth.Friedman(seed=seed).take(50):
                worst = max(worst, abs(model.predict_one(x) - y))
                model.learn_one(x, y)
        shown = against(worst, at_most=50) if name == PLAIN else worst
        yield [f"Largest error in the first 50 rows of Friedman, 10 seeds, bagged {name}", shown]


def progressive(p: int, timestamp: bool) -> Iterator[list[object]]:
    rows, step, errors = list(dict_rows(ROWS, p, timestamp)), best_step(p), {}
    # Gradient descent needs a scaler only for the timestamp, and is three times as fast without one.
    gradient = f"{'StandardScaler + ' * timestamp}LinearRegression, step {step}"
    models: dict[str, tuple[Callable[[], Any], Rows]] = {
        PLAIN: (IBOSSRegressor, rows),
        SELECTING: (partial(IBOSSRegressor, method="iboss"), rows),
        gradient: (lambda: scaled(sgd(step)) if timestamp else sgd(step), rows),
        "BayesianLinearRegression": (linear_model.BayesianLinearRegression, with_ones(rows)),
    }

    def loop(name: str) -> None:
        make, stream = models[name]
        errors[name] = mae(make(), stream)

    best = race({name: partial(loop, name) for name in models}, 2)
    for name, seconds in best.items():
        ratios = ["", ""]
        if name == gradient:
            ratios = [against(seconds / best[PLAIN], at_least=1.5), seconds / best[SELECTING]]
        elif name not in (PLAIN, SELECTING):
            ratios = [against(seconds / best[ours], at_least=3) for ours in (PLAIN, SELECTING)]
        data = "timestamp" if timestamp else "plain"
        yield [p, data, name, seconds / ROWS * 1e6, *ratios, f"{errors[name]:.4f}"]


def tuned_gradient_mae(rows: Rows) -> float:
    """With the steps that hindsight shows to be best for these rows."""
    return min(
        mae(scaled(linear_model.LinearRegression(optim.SGD(step), intercept_lr=intercept_step)), rows)
        for step in (0.03, 0.01, *STEPS)
        for intercept_step in (0.001, 0.01, 0.1, 0.3, 0.5)
    )


def tuned_bayesian_mae(rows: Rows) -> float:
    """With the best `smoothing`, which is its way to forget."""
    return min(
        mae(linear_model.BayesianLinearRegression(smoothing=smoothing), with_ones(rows))
        for smoothing in (None, 0.999, 0.997, 0.99, 0.97, 0.9, 0.8)
    )


def drifting(n: int = 10_000) -> Iterator[list[object]]:
    streams = {
        "FriedmanDrift, local and abrupt": synth.FriedmanDrift("lea", (2500, 5000, 7500), seed=0),
        "FriedmanDrift, global and abrupt": synth.FriedmanDrift("gra", (3500, 7000), seed=0),
        "FriedmanDrift, global and gradual": synth.FriedmanDrift("gsg", (3500, 7000), 1000, seed=0),
        "5 slopes that flip once": flipping(n, 5, n // 2),
        "5 slopes that flip every 1,000 rows": flipping(n, 5, 1000),
    }
    for name, stream in streams.items():
        rows = list(itertools.islice(stream, n))
        ours = [mae(IBOSSRegressor(**{option: size}), rows) for option, size in FORGETTING]
        yield [
            name,
            *(f"{error:.3f}" for error in (tuned_gradient_mae(rows), tuned_bayesian_mae(rows), *ours)),
        ]


def flipping(n: int, p: int, every: int) -> Rows:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, p))
    y = X.sum(axis=1) * (-1) ** (np.arange(n) // every) + rng.normal(size=n)
    return [({f"x{j}": v for j, v in enumerate(x)}, t) for x, t in zip(X.tolist(), y.tolist(), strict=True)]


def forgetting_costs(n: int = 10_000, p: int = 10) -> Iterator[list[object]]:
    rows = list(dict_rows(n, p, False))
    makers = {f"{option}={size}": partial(IBOSSRegressor, **{option: size}) for option, size in FORGETTING}
    best = race({name: lambda make=make: mae(make(), rows) for name, make in makers.items()}, 2)
    return ([name, seconds / n * 1e6] for name, seconds in best.items())


def trump_approval() -> Iterator[list[object]]:
    rows = list(datasets.TrumpApproval())
    scores = {
        PLAIN: mae(IBOSSRegressor(), rows),
        "IBOSSRegressor(window=40)": mae(IBOSSRegressor(window=40), rows),
        "IBOSSRegressor(half_life=10)": mae(IBOSSRegressor(half_life=10), rows),
        "IBOSSRegressor(half_life=3)": mae(IBOSSRegressor(half_life=3), rows),
        "StandardScaler + LinearRegression, intercept_lr=0.1": mae(
            scaled(linear_model.LinearRegression(intercept_lr=0.1)), rows
        ),
        "StandardScaler + LinearRegression, best steps": tuned_gradient_mae(rows),
        "BayesianLinearRegression": mae(linear_model.BayesianLinearRegression(), with_ones(rows)),
        "BayesianLinearRegression, best smoothing": tuned_bayesian_mae(rows),
    }
    return ([f"Progressive MAE on TrumpApproval, {name}", score] for name, score in scores.items())


def largest_gap(n: int = 1_000_000, p: int = 10) -> float:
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
    columns = ["p", "IBOSSRegressor, ns a row", "LinearRegression, ns a row"]
    yield Table("river: predict_many", columns, [batch_predictions(p) for p in (10, 50)])
    yield Table(
        f"river: predict_one then learn_one (the true model's MAE is {3 * math.sqrt(2 / math.pi):.4g})",
        ["p", "Data", "Model", "µs a row", "Over our default's", "Over our IBOSS's", "Progressive MAE"],
        [row for p in (10, 50) for timestamp in (False, True) for row in progressive(p, timestamp)],
    )
    gap = ["Largest gap between predict_one and estimate(), over 1e6 rows with a timestamp", largest_gap()]
    forecasts = [
        [f"12-step MAE of SNARIMAX on AirlinePassengers, {name}", float(airline_error(regressor))]
        for name, regressor in ((PLAIN, IBOSSRegressor()), ("river's default", None))
    ]
    yield Table(
        "river: accuracy", ["Measure", "Value"], [*trump_approval(), *forecasts, *early_errors(), gap]
    )
    yield Table(
        "river: progressive MAE over 10,000 rows that drift",
        [
            "Stream",
            "StandardScaler + LinearRegression, best steps",
            "BayesianLinearRegression, best smoothing",
            *(f"{option}={size}" for option, size in FORGETTING),
        ],
        list(drifting()),
    )
    yield Table("river: what forgetting costs at p = 10", ["Model", "µs a row"], list(forgetting_costs()))
