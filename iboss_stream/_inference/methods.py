"""The fits that one snapshot supports, each with its uncertainty."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from iboss_stream._errors import OptionError, listing, require
from iboss_stream._inference.lstsq import Fit, least_squares, least_squares_from, triangle
from iboss_stream._inference.penalised import PENALTIES, penalised_slopes
from iboss_stream._inference.snapshot import Snapshot

METHODS = ("iboss", "weighted", "uniform", "full", *PENALTIES)


@dataclass(frozen=True)
class Solution:
    """The mean response at z is mean(y) + (z - mean(z))'coef, with means over all n rows."""

    method: str
    cov_type: str | None
    rows: int
    kept: np.ndarray
    coef: np.ndarray
    factor: np.ndarray
    """factor @ factor.T is the covariance of (mean(y), coef). In this form no variance comes out negative."""
    sigma2: float
    df: int
    plain_intercept: float
    plain_stderr: float
    condition: float = 1.0
    penalty: Mapping[str, float] | None = None
    converged: bool = True


def check_request(method: str, cov: str | None, full: bool, sampling: bool) -> None:
    """Refuse a fit that a selector with these options could never give."""
    if method not in METHODS:
        raise OptionError(f"method must be one of {listing(METHODS)}, not {method!r}")
    if cov not in (None, "classic", "hc3"):
        raise OptionError(f"cov must be 'classic' or 'hc3', not {cov!r}")
    if cov == "hc3" and method not in ("iboss", "weighted", "uniform"):
        why = "needs each row's residual" if method == "full" else "would be invalid after a penalty"
        raise OptionError(f"cov='hc3' {why}, so it is not available with method={method!r}")
    if method in PENALTIES:
        require("sklearn", "sklearn")
    if method == "full" and not full:
        raise OptionError("method='full' needs cross-products from the first row on: use full=True (--full)")
    if method in ("weighted", "uniform") and not sampling:
        raise OptionError(f"method={method!r} needs the uniform sample, which sample_size=0 turns off")


def solve(snapshot: Snapshot, method: str, cov: str | None) -> Solution:
    check_request(method, cov, snapshot.cross is not None, len(snapshot.sample) > 0)
    if method in PENALTIES:
        return _penalised(snapshot, method)
    if method == "full":
        assert snapshot.cross is not None
        return _classic(
            snapshot, method, least_squares_from(snapshot.cross, snapshot.cross_columns), snapshot.n
        )
    if method == "weighted" and snapshot.n > len(snapshot.subdata):
        return _weighted(snapshot, cov)
    rows = snapshot.sample if method == "uniform" else snapshot.subdata
    fit = least_squares(rows.X, rows.y) if method == "uniform" else snapshot.fit
    if cov != "hc3":
        return _classic(snapshot, method, fit, len(rows))
    return _sandwich(snapshot, method, "hc3", fit, rows.X, rows.y, np.ones(len(rows)))


def _solution(method: str, cov: str, fit: Fit, rows: int, factor: np.ndarray, plain: float) -> Solution:
    df = rows - len(fit.kept) - 1
    undefined = 1.0 if df > 0 else np.nan
    return Solution(
        method=method,
        cov_type=cov,
        rows=rows,
        kept=fit.kept,
        coef=fit.coef,
        factor=factor * undefined,
        sigma2=_sigma2(fit, rows),
        df=df,
        plain_intercept=float(fit.level - fit.center @ fit.coef),
        plain_stderr=plain * undefined,
        condition=fit.condition,
    )


def _sigma2(fit: Fit, rows: int) -> float:
    df = rows - len(fit.kept) - 1
    return fit.rss / fit.weight * rows / df if df > 0 else np.nan


def _classic(snapshot: Snapshot, method: str, fit: Fit, rows: int) -> Solution:
    # mean(y) and the slopes are uncorrelated, because the slopes' weights on the errors sum to 0.
    factor = np.zeros((len(fit.kept) + 1,) * 2)
    factor[0, 0], factor[1:, 1:] = snapshot.n**-0.5, fit.root
    sigma = np.sqrt(_sigma2(fit, rows))
    plain = sigma * np.sqrt(1 / fit.weight + np.sum((fit.center @ fit.root) ** 2))
    return _solution(method, "classic", fit, rows, sigma * factor, float(plain))


def _weighted(snapshot: Snapshot, cov: str | None) -> Solution:
    k, others = len(snapshot.subdata), len(snapshot.others[1])
    if not others:
        raise OptionError(
            "method='weighted' needs sampled rows outside the subdata, and there are none; "
            "use a larger sample_size (--sample-size)"
        )
    X, y = snapshot.pooled
    weights = np.repeat([1.0, (snapshot.n - k) / others], [k, others])
    cov_type = "hc3" if cov == "hc3" else "sampling"
    return _sandwich(snapshot, "weighted", cov_type, least_squares(X, y, weights), X, y, weights)


def _sandwich(
    snapshot: Snapshot, method: str, cov: str, fit: Fit, X: np.ndarray, y: np.ndarray, weights: np.ndarray
) -> Solution:
    """Each row's influence on (mean(y), coef), scaled by its leave-one-out residual."""
    n, whitened = snapshot.n, fit.whitened(X)
    room = 1 - fit.leverage(whitened, weights)
    sigma = np.sqrt(_sigma2(fit, len(y)))
    # A row of leverage 1 is fitted exactly and says nothing of its own variance: it gets the pooled one.
    errors = np.where(room > 1e-10, fit.residuals(X, y) / np.maximum(room, 1e-10), np.nan_to_num(sigma))
    per_error = whitened @ fit.root.T
    if cov == "sampling":
        # A row of weight w stands for w - 1 rows that were not seen, so the subdata adds no sampling
        # error. To that comes the error that a fit to all rows would have.
        errors = errors * np.sqrt(weights * (weights - 1))
        on_mean = np.zeros(len(y))
        rest = _classic(snapshot, method, fit, len(y))
        further, plain_further = rest.factor.T, rest.plain_stderr
    else:
        typical = errors[weights == weights[-1]]
        if method == "iboss" and len(snapshot.others[1]):
            typical = fit.residuals(*snapshot.others)
        on_mean, errors = errors / n, errors * weights
        # The rows that were not fitted still bear on mean(y).
        further = np.sqrt((n - len(y)) * np.mean(typical**2)) / n * np.eye(1, len(fit.kept) + 1)
        plain_further = 0.0
    influence = np.vstack([np.column_stack([on_mean, per_error * errors[:, None]]), np.nan_to_num(further)])
    plain = np.hypot(np.linalg.norm(errors * (1 / fit.weight - per_error @ fit.center)), plain_further)
    return _solution(method, cov, fit, len(y), triangle(influence).T, float(plain))


def _penalised(snapshot: Snapshot, method: str) -> Solution:
    X, y = snapshot.subdata.X, snapshot.subdata.y
    coef, penalty, converged = penalised_slopes(X, y, method, snapshot.seed)
    p = X.shape[1]
    return Solution(
        method=method,
        cov_type=None,
        rows=len(y),
        kept=np.arange(p),
        coef=coef,
        factor=np.full((p + 1, 1), np.nan),
        sigma2=np.nan,
        df=0,
        plain_intercept=float(y.mean() - X.mean(axis=0) @ coef),
        plain_stderr=np.nan,
        penalty=penalty,
        converged=converged,
    )
