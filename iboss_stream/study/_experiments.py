"""One repetition of each of the paper's experiments. IBOSS is always the streaming `Selector`."""

from __future__ import annotations

import itertools
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

import iboss_stream as ib
from iboss_stream.study._baselines import SAMPLERS, Baselines, BlocksFit, RowsFit, elastic_net_slopes, gram
from iboss_stream.study._cases import NOISE_VARIANCE, simulate, unlike_columns
from iboss_stream.study._presets import Settings
from iboss_stream.study._results import Key

Measured = Iterator[tuple[Key, float]]
_Fits = dict[str, RowsFit | BlocksFit]
_BATCH_ROWS = 50_000
_NEW_ROWS = 5000
WRONG_TERMS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "logistic": lambda z: 3 * special.expit(np.minimum(z, 100)),
    "softplus": lambda z: 30 * np.logaddexp(0, np.minimum(z, 100)),
}


@dataclass(frozen=True)
class Draw:
    """The randomness of one repetition."""

    rng: np.random.Generator
    study_seed: int

    def stream(self, case: int, n: int, p: int, rows: int | None = None) -> Iterator[Any]:
        return simulate(case, n, p, seed=int(self.rng.integers(2**62)), batch_size=rows)

    def data(self, case: int, n: int, p: int) -> tuple[np.ndarray, np.ndarray]:
        """Held in memory for the baselines, which need two passes."""
        X, y, at = np.empty((n, p)), np.empty(n), 0
        for batch, response in self.stream(case, n, p):
            X[at : at + len(batch)], y[at : at + len(batch)] = batch, response
            at += len(batch)
        return X, y

    def new_rows(self, case: int, p: int) -> np.ndarray:
        """The same in every repetition: over fresh heavy-tailed rows, squared error has no finite mean."""
        return next(simulate(case, _NEW_ROWS, p, seed=self.study_seed, batch_size=_NEW_ROWS))[0]


def cases(case: int, settings: Settings, draw: Draw) -> Measured:
    """Every method at every size, and the variations that can share these covariates."""
    p = settings.p
    k = settings.k
    X, y = draw.data(case, settings.sizes[-1], p)
    new = draw.new_rows(case, p)
    wrong = {name: _under(term, X, y, settings) for name, term in WRONG_TERMS.items()} if case == 4 else {}
    for n, selector in _growing(X, y, settings.sizes, k, refine=True):
        rivals = Baselines(X[:n], draw.rng)
        subsamples = _subsamples(X, selector, rivals, k)
        fits: _Fits = {**subsamples, "DC": rivals.divide_and_conquer(), "FULL": rivals.full()}
        found = {method: _errors(fit, rivals, new) for method, fit in fits.items()}
        found["REFINED"] = _refined_errors(selector, y[:n], found["FULL"], rivals, new)
        found["IBOSS"]["realised"] = np.sum((_iboss(selector).coef - 1) ** 2)
        if case in (1, 4):
            found["IBOSS"]["coverage"] = _coverage(selector.subdata().X, settings.noise_draws, draw.rng)
            sd = draw.rng.exponential(size=n)
            for method, fit in subsamples.items():
                found[method]["unequal"] = np.trace(fit.covariance(sd)[1:, 1:])
        for name, selectors in wrong.items():
            errors = dict(_wrong_model(WRONG_TERMS[name], fits, rivals, new))
            misfitted, response = next(selectors)
            errors["REFINED"] = _refined_errors(misfitted, response, errors["FULL"], rivals, new, p - 1)
            for method, measures in errors.items():
                found[method] |= {f"{name} {measure}": value for measure, value in measures.items()}
        yield from _keyed("cases", found, case, n, k, p)
    for size in settings.subdata_sizes if case == 4 else ():
        ((_, selector),) = _growing(X, y, [n], size)
        found = {m: _errors(fit, rivals, new) for m, fit in _subsamples(X, selector, rivals, size).items()}
        yield from _keyed("subdata sizes", found, case, n, size, p)


def column_order(n: int, settings: Settings, draw: Draw) -> Measured:
    """The same rows, with their columns taking their turns in other orders."""
    p = settings.p
    X = unlike_columns(n, p, draw.rng)
    y = draw.rng.standard_normal(n)  # the exact error does not depend on it
    orders = {"original": np.arange(p), "permuted": draw.rng.permutation(p), "reversed": np.arange(p)[::-1]}
    for name, order in orders.items():
        ((_, selector),) = _growing(X.take(order, axis=1), y, [n], settings.k)
        yield Key("column order", "slopes", name, 5, n, settings.k, p), _slope_error(selector)


def interactions(case: int, settings: Settings, draw: Draw) -> Measured:
    """Ten main effects and all their pairs are fitted; every method selects on the main effects."""
    mains = 10
    Z, y = draw.data(case, settings.sizes[-1], mains)
    pairs = list(itertools.combinations(range(mains), 2))
    X = np.empty((len(y), mains + len(pairs)), order="F")
    X[:, :mains] = Z
    for j, (a, b) in enumerate(pairs, mains):
        y += np.multiply(X[:, a], X[:, b], out=X[:, j])
    for n, selector in _growing(X, y, settings.sizes, settings.k, select_on=[f"x{j}" for j in range(mains)]):
        fits = _subsamples(X, selector, Baselines(Z[:n], draw.rng), settings.k)
        found = {
            method: {"slopes": NOISE_VARIANCE * np.trace(fit.covariance()[1:, 1:])}
            for method, fit in fits.items()
        }
        yield from _keyed("interactions", found, case, n, settings.k, X.shape[1])


def elastic_net(case: int, settings: Settings, draw: Draw) -> Measured:
    """Cross-validation is not linear in y, so these errors are realised ones."""
    p, k = 60, settings.k
    slopes = np.where(np.arange(p) < 10, 0.1, 0.0)
    X, y = draw.data(case, settings.penalised_sizes[-1], p)
    y += X @ (slopes - 1)
    new = draw.new_rows(case, p)
    for n, selector in _growing(X, y, settings.penalised_sizes, k):
        rivals = Baselines(X[:n], draw.rng)
        chosen = {"IBOSS": (selector.subdata().position, np.ones(k))}
        chosen |= {method: rivals.sample(method, k) for method in ("UNI", "LEV")}
        found = {}
        for method, (rows, weights) in chosen.items():
            coef, converged = elastic_net_slopes(X[rows], y[rows], weights, draw.rng)
            predicted = y[:n].mean() + (new - rivals.means) @ coef
            found[method] = {
                "prediction": np.mean((predicted - 1 - new @ slopes) ** 2),
                "converged": converged,
            }
        yield from _keyed("elastic net", found, case, n, k, p)


def long_stream(sizes: Sequence[int], settings: Settings, draw: Draw) -> Measured:
    """Case 1 at several k, never held in memory."""
    selectors = {k: ib.Selector(k, sample_size=0, refine=False) for k in sizes}
    for X, y in draw.stream(1, settings.long_n, settings.p, max(_BATCH_ROWS, max(sizes) // 2)):
        for selector in selectors.values():
            selector.update(X, y)
    for k, selector in selectors.items():
        yield Key("long stream", "slopes", "IBOSS", 1, settings.long_n, k, settings.p), _slope_error(selector)


def cpu_time(p: int, settings: Settings, draw: Draw) -> Measured:
    """Selection and fit, against the quickest full fit there is: cross-products."""
    for _, selector in _growing(*next(simulate(1, 5000, 20)), [5000], 100, refine=True):
        selector.estimate("refined", "classic")  # loads the compiled code
    selectors = {
        method: ib.Selector(settings.k, sample_size=0, threads=1, refine=method == "REFINED")
        for method in ("IBOSS", "REFINED")
    }
    cross = np.zeros((p + 1, p + 2))
    seconds = dict.fromkeys([*selectors, "FULL"], 0.0)

    def timed(method: str, work: Callable[..., Any], *arguments: Any) -> Any:
        start = time.process_time()
        result = work(*arguments)
        seconds[method] += time.process_time() - start
        return result

    for X, y in draw.stream(1, settings.timed_n, p, _BATCH_ROWS):
        for method, selector in selectors.items():
            timed(method, selector.update, X, y)
        cross += timed("FULL", lambda X, y: np.column_stack([gram(X), np.append(y.sum(), y @ X)]), X, y)
    for method, selector in selectors.items():
        timed(method, selector.estimate, method.lower(), "classic")
    timed("FULL", np.linalg.solve, cross[:, :-1], cross[:, -1])
    for method, spent in seconds.items():
        yield Key("cpu time", "seconds", method, 1, settings.timed_n, settings.k, p), spent


def _growing(
    X: np.ndarray, y: np.ndarray, sizes: Sequence[int], k: int, refine: bool = False, **options: Any
) -> Iterator[tuple[int, ib.Selector]]:
    """One selector, each time that its stream reaches one of the sizes."""
    selector = ib.Selector(k, sample_size=0, refine=refine, **options)
    for n in sizes:
        while (start := selector.position) < n:
            rows = slice(start, min(start + _BATCH_ROWS, n))
            selector.update(X[rows], y[rows])
        yield n, selector


def _iboss(selector: ib.Selector) -> ib.Estimate:
    """The paper's fit and the paper's errors."""
    return selector.estimate("iboss", "classic")


def _subsamples(X: np.ndarray, selector: ib.Selector, rivals: Baselines, k: int) -> dict[str, RowsFit]:
    sampled = {method: RowsFit(X, *rivals.sample(method, k)) for method in SAMPLERS}
    return {"IBOSS": RowsFit(X, selector.subdata().position), **sampled}


def _slope_error(selector: ib.Selector) -> float:
    """The exact mean squared error given the covariates: the reported one, at the true variance."""
    estimate = _iboss(selector)
    return NOISE_VARIANCE * float(np.trace(estimate.cov)) / estimate.sigma2


def _errors(fit: RowsFit | BlocksFit, rivals: Baselines, new: np.ndarray) -> dict[str, float]:
    """Exact mean squared errors, and the length of the first slope's 95% interval at the true variance.

    mean(y) is uncorrelated with the slopes of any fit with an intercept.
    """
    cov = NOISE_VARIANCE * fit.covariance()
    of_mean = NOISE_VARIANCE / len(rivals.X)
    V = cov[1:, 1:]
    centred = new - rivals.means
    return {
        "slopes": np.trace(V),
        "interval length": 2 * special.ndtri(0.975) * math.sqrt(V[0, 0]),
        "plain intercept": cov[0, 0],
        "adjusted intercept": of_mean + rivals.means @ V @ rivals.means,
        "prediction": of_mean + np.vdot(centred @ V, centred) / len(new),
    }


def _refined_errors(
    selector: ib.Selector,
    y: np.ndarray,
    of_full: Mapping[str, float],
    rivals: Baselines,
    new: np.ndarray,
    slopes: int | None = None,
) -> dict[str, float]:
    """Each of FULL's errors, plus the refined fit's squared distance from FULL on the same rows.

    That distance comes from which rows it happened to pick, so it is uncorrelated with FULL's own error.
    """
    gap = selector.estimate("refined", "classic").coef - rivals.full().coefficients(y)[1:]
    excess = {
        "slopes": np.sum(gap[:slopes] ** 2),
        "plain intercept": (rivals.means @ gap) ** 2,
        "adjusted intercept": (rivals.means @ gap) ** 2,
        "prediction": np.mean(((new - rivals.means) @ gap) ** 2),
    }
    return {measure: error + excess.get(measure, 0) for measure, error in of_full.items()}


def _under(
    term: Callable[[np.ndarray], np.ndarray], X: np.ndarray, y: np.ndarray, settings: Settings
) -> Iterator[tuple[ib.Selector, np.ndarray]]:
    """At each size, a selector and its responses, with `term` in place of the last linear one."""
    y = y - X[:, -1] + term(X[:, -1])
    return ((selector, y[:n]) for n, selector in _growing(X, y, settings.sizes, settings.k, refine=True))


def _wrong_model(
    term: Callable[[np.ndarray], np.ndarray], fits: _Fits, rivals: Baselines, new: np.ndarray
) -> Iterator[tuple[str, dict[str, float]]]:
    """Squared bias plus variance. The last covariate has no true slope, so only the others count."""
    truth, new_truth = (1 + X[:, :-1].sum(axis=1) + term(X[:, -1]) for X in (rivals.X, new))
    for method, fit in fits.items():
        slopes = fit.coefficients(truth)[1:]
        bias = truth.mean() + (new - rivals.means) @ slopes - new_truth
        variance = NOISE_VARIANCE * np.trace(fit.covariance()[1:-1, 1:-1])
        prediction = np.mean(bias**2) + _errors(fit, rivals, new)["prediction"]
        yield method, {"slopes": np.sum((slopes[:-1] - 1) ** 2) + variance, "prediction": prediction}


def _coverage(X: np.ndarray, draws: int, rng: np.random.Generator) -> float:
    """Selection never looks at y, so new noise on the selected rows is a new trial of the interval."""
    responses = 1 + X.sum(axis=1) + math.sqrt(NOISE_VARIANCE) * rng.standard_normal((draws, len(X)))
    fits = (
        ib.fit((X, y), k=len(X), sample_size=0, refine=False, method="iboss", cov="classic")
        for y in responses
    )
    intervals = (estimate.conf_int()[0] for estimate in fits)
    return sum(low <= 1 <= high for low, high in intervals) / draws


def _keyed(experiment: str, found: Mapping[str, Mapping[str, float]], *setting: int) -> Measured:
    for method, measures in found.items():
        for measure, value in measures.items():
            yield Key(experiment, measure, method, *setting), value
