"""A solution's coefficients as a table: of numbers, or tidy."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from iboss_stream._errors import OptionError, listing
from iboss_stream._inference.clustered import on_few_clusters
from iboss_stream._inference.covariances import CLASSIC, CLUSTER
from iboss_stream._inference.data import FitData
from iboss_stream._inference.intervals import NormalMixture, Reference, StudentT, TMixture
from iboss_stream._inference.solution import Solution

if TYPE_CHECKING:
    from iboss_stream._inference.estimate import Estimate

MEASURES = ("estimate", "stderr", "t", "pvalue", "lower", "upper")
_BACKENDS = ("polars", "pandas", "pyarrow")


class Errors(NamedTuple):
    """The standard errors of the intercept and of every feature's slope, by one covariance."""

    stderr: np.ndarray
    df: int
    classic: bool


class Coefficients:
    """The intercept and every feature's slope, with NaN for the aliased ones. The arrays are read-only."""

    def __init__(self, data: FitData, solution: Solution) -> None:
        self._n = data.n
        self._all_rows = solution.rows == data.n
        means = data.means[solution.kept]

        def padded(intercept: float, slopes: np.ndarray) -> np.ndarray:
            values = np.full(len(data.features) + 1, np.nan)
            values[0] = intercept
            values[1:][solution.kept] = slopes
            return values

        def stderr(factor: np.ndarray) -> np.ndarray:
            on_slopes = factor[1:]
            # The intercept is mean(y) - means'coef, so its row of the factor is that combination of theirs.
            on_intercept = factor[0] - means @ on_slopes
            return np.sqrt(padded(on_intercept @ on_intercept, (on_slopes * on_slopes).sum(axis=1)))

        self.values = padded(data.means[-1] - means @ solution.coef, solution.coef)
        self.stderr = stderr(solution.factor)
        self._errors = [Errors(self.stderr, solution.t_df, solution.cov_type == CLASSIC.name)]
        if solution.floor is not None:
            floor = stderr(solution.floor)
            self._errors.append(Errors(floor, solution.df, classic=True))
            self.stderr[solution.kept[list(solution.classic_only)] + 1] = 0.0
            self.stderr = np.maximum(self.stderr, floor)
        self.values.flags.writeable = False
        self.stderr.flags.writeable = False

    def table(self, level: float = 0.95, anytime: bool = False) -> np.ndarray:
        """A column for each of `MEASURES`. Of two covariances, the wider interval and the larger p count."""
        half = pvalue = np.zeros(len(self.values))
        for errors in self._errors:
            reference = self._reference(errors, anytime)
            critical = reference.critical(level)
            if critical < math.inf:
                half = np.maximum(half, errors.stderr * critical)
            else:  # 0 * inf would be NaN
                half = errors.stderr + critical
            pvalue = np.fmax(pvalue, reference.pvalues(self._over(errors.stderr)))
        t = self._over(self.stderr)
        pvalue[np.isnan(t)] = np.nan
        return np.array([self.values, self.stderr, t, pvalue, self.values - half, self.values + half]).T

    def _over(self, stderr: np.ndarray) -> np.ndarray:
        return np.asarray(self.values / np.where(stderr > 0, stderr, np.nan))

    def _reference(self, errors: Errors, anytime: bool) -> Reference:
        if not anytime:
            return StudentT(errors.df)
        if self._all_rows and errors.classic:
            return TMixture(errors.df, self._n)
        return NormalMixture(errors.df, self._n)


def columns_of(
    terms: Sequence[str], table: np.ndarray, counts: Sequence[int], notes: Sequence[str | None]
) -> dict[str, Any]:
    """The columns of a tidy table. The notes come last."""
    return {"term": terms, **dict(zip(MEASURES, table.T.copy(), strict=True)), "n": counts, "note": notes}


def effects_columns(data: FitData, solution: Solution) -> dict[str, Any]:
    """The columns of `Estimate.effects`, with each factor's levels in order."""
    assert data.absorbed is not None
    columns = np.array(data.cross_columns, np.int64)[solution.kept]
    names: list[str] = []
    levels: list[str] = []
    effects = []
    counts = []
    for factor in data.absorbed.factors:
        texts, order = data.absorbed.sorted_names(factor.keys)
        names += [factor.column] * len(texts)
        levels += texts
        # A level's effect on the response, less what its effects on the covariates account for.
        effects.append((factor.effects[:, -1] - factor.effects[:, columns] @ solution.coef)[order])
        counts.append(factor.counts[order])
    return {"column": names, "level": levels, "effect": np.concatenate(effects), "n": np.concatenate(counts)}


def to_native(columns: Mapping[str, Any], backend: Any) -> Any:
    """A data frame of columns. A last one of Python objects holds notes."""
    import narwhals as nw

    if nw.Implementation.from_backend(backend) is nw.Implementation.UNKNOWN:
        raise OptionError(f"backend must be one of {listing(_BACKENDS)}, not {backend!r}")
    types: dict[str, Any] = dict.fromkeys(columns)
    last = list(columns)[-1]
    if not isinstance(columns[last], np.ndarray):
        types[last] = nw.String()  # with nothing to say, the notes would have no type
    return nw.from_dict(columns, types, backend=backend).to_native()


def tidy_notes(estimate: Estimate, data: FitData, solution: Solution) -> list[str | None]:
    """One for the intercept and each slope."""
    too_few_rows = solution.df <= 0 and estimate.penalty is None
    if too_few_rows:
        general = "too few rows for standard errors"
    elif solution.cov_type == CLUSTER.name and solution.cov_df == 0:
        general = "no standard errors: all rows are in one cluster"
    elif np.isnan(estimate.coef).any():
        general = "may stand in for an aliased term"
    else:
        general = None
    far = estimate.far_from_refined
    too_narrow = estimate.too_narrow
    classic_only = set(estimate.classic_only)
    few_clusters = on_few_clusters(data, solution)

    def note(feature: str, slope: float) -> str | None:
        if math.isnan(slope):
            return "aliased: too few rows" if too_few_rows else "aliased: constant or collinear"
        if feature in classic_only:
            return "classic error: rests on one or two blocks"
        if feature in few_clusters:
            return f"may be too narrow: rests on {few_clusters[feature]:.1f} clusters in effect"
        if feature in far:
            return "far from the refined fit"
        if feature in too_narrow:
            others = "clustered" if solution.cov_type == CLUSTER.name else "classic"
            return f"too narrow: robust errors are {too_narrow[feature]:.1f} times the {others} ones"
        return general

    return [general, *map(note, estimate.features, estimate.coef.tolist())]
