"""The answer: coefficients, their uncertainty, and predictions."""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import cached_property
from typing import Any, Literal, NoReturn

import numpy as np
from scipy import special

from iboss_stream._errors import OptionError
from iboss_stream._inference.advice import warnings_for
from iboss_stream._inference.methods import Solution
from iboss_stream._inference.snapshot import Snapshot
from iboss_stream._inference.summary import Summary, estimate_summary


class Estimate:
    """An immutable snapshot of a fit, as `Selector.estimate`, `fit` and `watch` return it.

    Arrays are read-only and in the order of `features`. What cannot be estimated is NaN.

    Attributes
    ----------
    coef, stderr, cov
        The slopes, their standard errors and their covariance.
    intercept, intercept_stderr
        The adjusted intercept, mean(y) - mean(z)'coef with the means over all n rows.
    subdata_intercept, subdata_intercept_stderr
        The plain intercept of the rows that were fitted.
    sigma2, df
        The residual variance and its degrees of freedom.
    n, k
        Rows used from the stream, and rows in the subdata.
    method, cov_type, penalty
        How the fit and its standard errors were made, and the penalty that cross-validation chose.
    """

    __module__ = "iboss_stream"

    method: str
    cov_type: str | None
    target: str
    n: int
    k: int
    df: int
    sigma2: float
    coef: np.ndarray
    stderr: np.ndarray
    cov: np.ndarray
    intercept: float
    intercept_stderr: float
    subdata_intercept: float
    subdata_intercept_stderr: float
    _snapshot: Snapshot
    _solution: Solution

    def __init__(self, snapshot: Snapshot, solution: Solution) -> None:
        p, kept, means = len(snapshot.means) - 1, solution.kept, snapshot.means
        coef, cov = np.full(p, np.nan), np.full((p, p), np.nan)
        coef[kept] = solution.coef
        cov[np.ix_(kept, kept)] = solution.factor[1:] @ solution.factor[1:].T
        stderr = np.sqrt(np.diag(cov))
        coef.flags.writeable = cov.flags.writeable = stderr.flags.writeable = False
        vars(self).update(
            _snapshot=snapshot,
            _solution=solution,
            method=solution.method,
            cov_type=solution.cov_type,
            target=snapshot.subdata.target,
            n=snapshot.n,
            k=len(snapshot.subdata),
            df=solution.df,
            sigma2=float(solution.sigma2),
            coef=coef,
            stderr=stderr,
            cov=cov,
            intercept=float(means[-1] - means[kept] @ solution.coef),
            intercept_stderr=float(np.linalg.norm(solution.factor[0] - means[kept] @ solution.factor[1:])),
            subdata_intercept=solution.plain_intercept,
            subdata_intercept_stderr=solution.plain_stderr,
        )

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("an Estimate is immutable")

    def __reduce__(self) -> tuple[Any, ...]:
        return Estimate, (self._snapshot, self._solution)

    @property
    def features(self) -> list[str]:
        return list(self._snapshot.subdata.features)

    @property
    def aliased(self) -> list[str]:
        """Features that are constant or collinear with earlier ones. Predictions do without them."""
        return [name for name, coef in zip(self.features, self.coef, strict=True) if math.isnan(coef)]

    @property
    def skipped(self) -> dict[str, int]:
        return dict(self._snapshot.skipped)

    @property
    def penalty(self) -> dict[str, float] | None:
        return None if self._solution.penalty is None else dict(self._solution.penalty)

    @property
    def misfit_pvalue(self) -> float:
        """Small when the extremes and the bulk disagree about the slopes; NaN with nothing to compare."""
        return self._snapshot.misfit.pvalue

    @property
    def warnings(self) -> list[str]:
        return list(self._warnings)

    @cached_property
    def _warnings(self) -> tuple[str, ...]:
        return tuple(warnings_for(self._snapshot, self._solution))

    @property
    def tvalues(self) -> np.ndarray:
        return self._tests()[0][1:]

    @property
    def pvalues(self) -> np.ndarray:
        """Two-sided, for each slope being 0."""
        return self._tests()[1][1:]

    def conf_int(self, level: float = 0.95) -> np.ndarray:
        """t intervals for the slopes, as a (p, 2) array."""
        return self._interval(self.coef, self.stderr, level)

    def intercept_conf_int(self, level: float = 0.95) -> np.ndarray:
        """The t interval for the adjusted intercept."""
        return self._interval(np.array([self.intercept]), np.array([self.intercept_stderr]), level)[0]

    def predict(self, X: Any) -> np.ndarray:
        """The mean response for raw rows, in any form that `update` takes. An unusable row gives NaN."""
        return self._centred(X)[1]

    def predict_interval(
        self, X: Any, level: float = 0.95, kind: Literal["prediction", "confidence"] = "prediction"
    ) -> np.ndarray:
        """An (n, 2) array of intervals for a new response, or for the mean response if kind="confidence"."""
        if kind not in ("prediction", "confidence"):
            raise OptionError(f"kind must be 'prediction' or 'confidence', not {kind!r}")
        mean, variance = self._mean_and_variance(X)
        return self._interval(mean, np.sqrt(variance + (self.sigma2 if kind == "prediction" else 0.0)), level)

    def summary(self, level: float = 0.95, warnings: bool = True) -> Summary:
        """The coefficient table: a string, which a notebook shows as HTML."""
        table = np.column_stack(
            [
                [self.intercept, *self.coef],
                [self.intercept_stderr, *self.stderr],
                *self._tests(),
                np.vstack([self.intercept_conf_int(level), self.conf_int(level)]),
            ]
        )
        return estimate_summary(
            self._snapshot, self._solution, table, level, self._warnings if warnings else ()
        )

    def to_dict(self) -> dict[str, Any]:
        """Plain data for strict JSON: None stands where a number is undefined. Intervals are 95%."""

        def by_name(values: Iterable[Any]) -> dict[str, Any]:
            return dict(zip(self.features, values, strict=True))

        return strict(
            {
                "method": self.method,
                "cov_type": self.cov_type,
                "target": self.target,
                "n": self.n,
                "k": self.k,
                "skipped": self.skipped,
                "intercept": self.intercept,
                "intercept_stderr": self.intercept_stderr,
                "intercept_conf_int": self.intercept_conf_int().tolist(),
                "subdata_intercept": self.subdata_intercept,
                "coef": by_name(self.coef.tolist()),
                "stderr": by_name(self.stderr.tolist()),
                "pvalue": by_name(self.pvalues.tolist()),
                "conf_int": by_name(self.conf_int().tolist()),
                "sigma2": self.sigma2,
                "df": self.df,
                "misfit_pvalue": self.misfit_pvalue,
                "penalty": self.penalty,
                "aliased": self.aliased,
                "left_out": dict(self._snapshot.left_out),
                "warnings": self.warnings,
            }
        )

    def __repr__(self) -> str:
        slopes = [f" {coef:+.4g}*{name}" for name, coef in zip(self.features[:4], self.coef, strict=False)]
        more = " ..." if len(self.coef) > 4 else ""
        line = f"{self.target} = {self.intercept:.4g}{''.join(slopes)}{more}"
        return f"<Estimate {self.method}: {line}; n={self.n:,}, k={self.k:,}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def _centred(self, X: Any) -> tuple[np.ndarray, np.ndarray]:
        matrix, kept, means = self._snapshot.encode(X), self._solution.kept, self._snapshot.means
        centred = matrix[:, kept] - means[kept]
        mean = means[-1] + centred @ self._solution.coef
        return centred, np.where(np.isnan(matrix[:, :1]).any(axis=1), np.nan, mean)

    def _mean_and_variance(self, X: Any) -> tuple[np.ndarray, np.ndarray]:
        centred, mean = self._centred(X)
        parts = self._solution.factor[0] + centred @ self._solution.factor[1:]
        return mean, np.einsum("ij,ij->i", parts, parts)

    def _tests(self) -> tuple[np.ndarray, np.ndarray]:
        """t and p for the intercept and the slopes."""
        stderr = np.array([self.intercept_stderr, *self.stderr])
        t = np.array([self.intercept, *self.coef]) / np.where(stderr > 0, stderr, np.nan)
        return t, 2 * special.stdtr(max(self.df, 1), -np.abs(t))

    def _interval(self, centre: np.ndarray, stderr: np.ndarray, level: float) -> np.ndarray:
        if not 0 < level < 1:
            raise OptionError(f"level must be between 0 and 1, such as 0.95, not {level!r}")
        half = stderr * special.stdtrit(max(self.df, 1), (1 + level) / 2)
        return np.column_stack([centre - half, centre + half])


def strict(data: Any) -> Any:
    """The same data with None for every number that JSON cannot hold."""
    if isinstance(data, dict):
        return {key: strict(value) for key, value in data.items()}
    if isinstance(data, list):
        return [strict(value) for value in data]
    return None if isinstance(data, float) and not math.isfinite(data) else data
