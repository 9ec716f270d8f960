"""Each contender of the comparison with peers, as a process of its own so that its peak memory is its own.

    python -m benchmarks.peer_fits NAME FOLDER

A method that can stream gets batches; the others get all rows at once. The clock leaves out imports,
a first small fit and reading. Gradient methods are shown at the best of several step sizes, judged by
the true slopes, and are charged for one pass only. Every time is the best of ROUNDS runs.
"""

from __future__ import annotations

import contextlib
import json
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np

P, K, BATCH_ROWS, ROUNDS = 50, 1000, 20_000, 3
NAMES = [f"x{j}" for j in range(P)]


def iboss(batches, method="iboss", **options):
    import iboss_stream as ib

    selector = ib.Selector(**options)
    selector.consume(batches)
    return selector.estimate(method, "classic").coef  # as the peers work out no robust errors either


def cross_products(batches):
    n = sums = squares = total = products = 0
    for X, y in batches:
        n, sums, total = n + len(y), sums + np.ones(len(y)) @ X, total + y.sum()
        squares, products = squares + X.T @ X, products + y @ X
    return np.linalg.solve(squares - np.outer(sums, sums) / n, products - sums * total / n)


def linear_regression(batches):
    from sklearn.linear_model import LinearRegression

    ((X, y),) = batches
    return LinearRegression(copy_X=False).fit(X, y).coef_


def iboss_estimator(batches):
    from iboss_stream.sklearn import IBOSSRegressor

    model = IBOSSRegressor()
    for X, y in batches:
        model.partial_fit(X, y)
    return model.coef_


def statsmodels_ols(batches):
    import statsmodels.api as sm

    ((X, y),) = batches
    design = np.ones((len(y), P + 1), order="F")  # with the default solver, the quickest way we found
    design[:, 1:] = X
    return sm.OLS(y, design, hasconst=True).fit().params[1:]


def standardised(batches):
    """By the first batch, as a scale that moved would change the meaning of the weights so far."""
    centre = scale = None
    for X, y in batches:
        if scale is None:
            centre, scale = (X.mean(axis=0), y.mean()), X.std(axis=0)
        yield (X - centre[0]) / scale, y - centre[1], scale


def sgd_regressor(batches, loss, step):
    from sklearn.linear_model import SGDRegressor

    model = SGDRegressor(
        loss, penalty=None, epsilon=4, learning_rate="constant", eta0=step, average=BATCH_ROWS, shuffle=False
    )
    for X, y, scale in standardised(batches):  # noqa: B007
        model.partial_fit(X, y)
    return model.coef_ / scale


def river_gradient(batches, optimizer, step):
    import polars as pl
    from river import linear_model, optim

    model = linear_model.LinearRegression(getattr(optim, optimizer)(step))
    for X, y, scale in standardised(batches):  # noqa: B007
        frame, response = pl.DataFrame(X, NAMES, orient="row"), pl.Series(y)
        for at in range(0, len(y), 1000):
            model.learn_many(frame[at : at + 1000], response[at : at + 1000])
    return np.array([model.weights[name] for name in NAMES]) / scale


def river_bayesian(batches):
    import pandas as pd
    from river import linear_model

    model = linear_model.BayesianLinearRegression()
    for X, y in batches:
        frame = pd.DataFrame(np.column_stack([X, np.ones(len(y))]), columns=[*NAMES, "one"], copy=False)
        model.learn_many(frame, pd.Series(y))
    return np.array([model.predict_one({name: 1.0}) for name in NAMES])


def entiny_then_lstsq(batches):
    import polars as pl
    from entiny import entiny

    ((X, y),) = batches
    # It selects on every float column, so y stays outside, and the rows are found again by their index.
    frame = pl.DataFrame(X, NAMES, orient="row").with_row_index("row")
    rows = entiny(frame, K // (2 * P), show_progress=False).select("row").collect()["row"].to_numpy()
    return np.linalg.lstsq(np.column_stack([np.ones(len(rows)), X[rows]]), y[rows])[0][1:]


# For each: whether it streams, and its settings.
CONTENDERS = {
    "iboss-stream, k = 1,000": (True, [partial(iboss, k=K, refine=False)]),
    "iboss-stream, k = 1,000, weighted": (True, [partial(iboss, k=K, refine=False, method="weighted")]),
    "iboss-stream, refined": (True, [partial(iboss, k=K, method="refined")]),
    "iboss-stream, sklearn partial_fit": (True, [iboss_estimator]),
    "iboss-stream, full": (True, [partial(iboss, k=K, full=True, method="full")]),
    "NumPy cross-products": (True, [cross_products]),
    "scikit-learn LinearRegression": (False, [linear_regression]),
    "scikit-learn SGDRegressor.partial_fit": (
        True,
        [
            partial(sgd_regressor, loss=loss, step=step)
            for loss in ("squared_error", "huber")
            for step in (1e-2, 1e-3, 1e-4, 1e-5)
        ],
    ),
    "statsmodels OLS": (False, [statsmodels_ols]),
    "river LinearRegression.learn_many": (
        True,
        [
            partial(river_gradient, optimizer=optimizer, step=step)
            for optimizer, steps in (
                ("SGD", (0.03, 0.01, 0.003)),
                ("Adam", (0.1, 0.01)),
                ("AdaGrad", (10, 3, 1, 0.3)),
            )
            for step in steps
        ],
    ),
    "river BayesianLinearRegression.learn_many": (True, [river_bayesian]),
    "entiny, k = 1,000, then lstsq": (False, [entiny_then_lstsq]),
}


def timed(fit, folder: Path, rows: int, batch_rows: int) -> tuple[float, float]:
    """The squared distance from the true slopes, and the seconds."""
    reading = 0.0

    def batches():
        nonlocal reading
        with open(folder / "X", "rb") as covariates, open(folder / "y", "rb") as responses:
            for _ in range(rows // batch_rows):
                start = time.perf_counter()
                X, y = np.fromfile(covariates, count=batch_rows * P), np.fromfile(responses, count=batch_rows)
                reading += time.perf_counter() - start
                yield X.reshape(-1, P), y

    start = time.perf_counter()
    with np.errstate(all="ignore"), contextlib.redirect_stdout(sys.stderr):
        error = float(np.sum((fit(batches()) - 1) ** 2))
    return error if np.isfinite(error) else np.inf, time.perf_counter() - start - reading


def main(name: str, folder: Path) -> None:
    (streams, settings), rows = CONTENDERS[name], (folder / "y").stat().st_size // 8
    timed(settings[0], folder, 2 * BATCH_ROWS, 2 * BATCH_ROWS)
    attempt = partial(timed, folder=folder, rows=rows, batch_rows=BATCH_ROWS if streams else rows)
    (error, seconds), best = min(((attempt(fit), fit) for fit in settings), key=lambda tried: tried[0])
    seconds = min([seconds, *(attempt(best)[1] for _ in range(ROUNDS - 1))])
    print(json.dumps({"error": error, "seconds": seconds, "settings": getattr(best, "keywords", {})}))


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))
