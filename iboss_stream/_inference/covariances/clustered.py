"""Liang and Zeger's sandwich: a sum over clusters of the square of each one's influence."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from iboss_stream._inference.fits.data import Clusters, FitData, computed_once
from iboss_stream._inference.fits.lstsq import Fit, triangle
from iboss_stream._inference.fits.solution import Regression, Solution
from iboss_stream._options import EACH_ROW
from iboss_stream._sketch.table import triangle_cells

FEW_BOTH_WAYS = 30
"""With fewer clusters in both ways, the difference of sandwiches is too noisy to stand alone."""

_LEAST_EFFECTIVE = 5  # clusters; of one or two, the sandwich sees almost none of the error
_SLOPES_AT_A_TIME = 16  # each takes a number for each cell, and one for each entry of a triangle
_NO_SCORE = 1e-6  # an error below this share of the classic one is rounding
_ROUNDING = 1e-9  # of an eigenvalue, where the largest are about 1


def cluster_robust(data: FitData, regression: Regression) -> Solution:
    """One-way, two-way or by row, with the corrections and the degrees of freedom of fixest."""
    fit = regression.fit
    classic = regression.solution
    assert fit is not None
    ways = data.clusters[:2]
    count = min(way.size for way in ways)
    solution = replace(classic, cov_type="cluster", cov_df=max(count - 1, 0))
    if count < 2 or classic.df <= 0 or np.isnan(classic.sigma2):
        return replace(solution, factor=np.full_like(classic.factor, np.nan), plain_stderr=np.nan)

    factors = _sandwiches(data, data.clusters, fit, classic)
    if len(ways) == 1 or not classic.sigma2 > 0:
        return _with_intercept(_corrected(data, ways, factors[0], solution), classic, fit)
    factor, was_negative = _two_way(factors, data.clusters[2], classic)
    solution = _corrected(data, ways, factor, solution)
    if was_negative or max(way.size for way in ways) < FEW_BOTH_WAYS:
        one_way = (_corrected(data, [way], own, solution) for way, own in zip(ways, factors, strict=False))
        solution = replace(solution, rivals=tuple(one_way))
    return _with_intercept(solution, classic, fit)


def robust_within(data: FitData, regression: Regression) -> Solution:
    """With absorbed effects: the widest of the classic errors, and those by each of `data.stand_ins`."""
    fit = regression.fit
    classic = regression.solution
    assert fit is not None
    ways = [way for way in data.stand_ins if way.size > 1]
    if not (ways and classic.sigma2 > 0):
        return replace(classic, cov_type="robust")
    factors = _sandwiches(data, ways, fit, classic)
    floored = replace(classic, cov_type="robust", floor=classic.factor)
    found = [_corrected(data, [way], factor, floored) for way, factor in zip(ways, factors, strict=True)]
    # The one that is widest on average gives the correlations and the degrees of freedom that are shown.
    classic_stderr = np.linalg.norm(classic.factor[1:], axis=1, keepdims=True)
    *rivals, leading = sorted(found, key=lambda each: np.sum((each.factor[1:] / classic_stderr) ** 2))
    return _with_intercept(replace(leading, rivals=tuple(rivals)), classic, fit)


def on_few_clusters(data: FitData, solution: Solution) -> dict[str, float]:
    """The features whose clustered errors rest on few clusters, each with its effective number of those."""
    if solution.cov_type != "cluster" or not np.isfinite(solution.factor).all():
        return {}
    counts = zip(solution.kept.tolist(), _least_effective_clusters(data.solved), strict=True)
    # Rounded, so that five clusters with equal shares count as five.
    return {
        data.features[j]: count
        for j, count in counts
        if round(count, 1) < _LEAST_EFFECTIVE and j + 1 not in solution.undefined
    }


def _influences(clusters: Clusters, fit: Fit) -> np.ndarray:
    """For each cluster, how far its rows move (mean(y), coef). It comes from their sums of w e and w e x."""
    width = clusters.means.shape[1]
    residual = np.zeros(width)  # a centred row z has the residual e = z @ residual
    residual[fit.kept] = -fit.coef
    residual[-1] = 1.0
    in_cells = clusters.weights * (clusters.means @ residual)  # their sums of w e
    scores = np.zeros((len(clusters.scatter), len(fit.kept)), order="F")
    for at, j in enumerate(fit.kept.tolist()):
        between = np.bincount(clusters.cluster, in_cells * clusters.means[:, j])
        scores[:, at] = clusters.scatter[:, triangle_cells(width)[j]] @ residual + between
    on_mean = np.bincount(clusters.cluster, in_cells) / fit.weight
    return np.column_stack([on_mean, scores @ (fit.root @ fit.root.T)])


def _sandwiches(data: FitData, ways: Sequence[Clusters], fit: Fit, classic: Solution) -> list[np.ndarray]:
    """For each way, a factor of the covariance with no correction."""
    factors = [triangle(_influences(way, fit)).T for way in ways]
    # Effects that are nested in the clusters make each cluster's residuals add up to 0, so the sandwich would
    # call the mean response exact. It gets the classic error instead, as the effects do in a prediction.
    on_mean = np.zeros((len(classic.factor), 1))
    on_mean[0] = np.linalg.norm(classic.factor[0])
    if data.absorbed is None or min(np.linalg.norm(each[0]) for each in factors) > _NO_SCORE * on_mean[0, 0]:
        return factors
    for factor in factors:
        factor[0] = 0.0
    return [np.hstack([factor, on_mean]) for factor in factors]


def _rows(data: FitData, ways: Sequence[Clusters], classic: Solution) -> tuple[int, int]:
    """n and n - K. Singletons are not in n, and effects that are nested in any of the ways are not in K."""
    if data.absorbed is None:
        return data.n, classic.df
    rows = data.n - data.absorbed.singletons
    effects = np.min([way.effects for way in ways], axis=0).sum()
    spare_rows = rows - len(classic.kept) - 1 - int(effects)
    # fixest takes only one level of each factor to be redundant, which may seem to leave no rows.
    return rows, spare_rows if spare_rows > 0 else classic.df


def _corrected(data: FitData, ways: Sequence[Clusters], factor: np.ndarray, solution: Solution) -> Solution:
    """With the correction G / (G - 1) * (n - 1) / (n - K), and t on G - 1, by the way that has fewest."""
    count = min(way.size for way in ways)
    rows, spare_rows = _rows(data, ways, solution)
    scale = np.sqrt((rows - 1) / spare_rows * count / (count - 1))
    df = min(count - 1, spare_rows) if ways[0].name == EACH_ROW else count - 1
    return replace(solution, factor=scale * factor, cov_df=df)


def _two_way(factors: Sequence[np.ndarray], pairs: Clusters, classic: Solution) -> tuple[np.ndarray, bool]:
    """A factor of Va + Vb - Vab, less any negative eigenvalues; and whether there were any.

    That is the rule of Cameron, Gelbach and Miller. It is applied in coordinates that have no units.
    """
    basis = triangle(np.hstack([*factors, classic.factor]).T).T
    a, b, ab = (np.linalg.solve(basis, factor) for factor in factors)
    # The scores add up to 0, so joining them at random into B loses 1 / B of their squares.
    regained = pairs.size / (pairs.size - 1) if pairs.joined else 1.0
    values, vectors = np.linalg.eigh(a @ a.T + b @ b.T - regained * (ab @ ab.T))
    return basis @ vectors * np.sqrt(np.maximum(values, 0.0)), bool(values[0] < -_ROUNDING)


def _with_intercept(solution: Solution, classic: Solution, fit: Fit) -> Solution:
    """With the plain intercept's error, and with any errors that are mere rounding marked as undefined."""

    def stderr(factor: np.ndarray) -> np.ndarray:
        return np.linalg.norm(np.vstack([factor[0] - fit.center @ factor[1:], factor[1:]]), axis=1)

    widest = np.max([stderr(factor) for factor, _ in solution.factors], axis=0)
    is_undefined = widest < _NO_SCORE * stderr(classic.factor)
    is_undefined[0] &= fit.has_intercept
    factor = solution.factor.copy()  # no test may take the rounding for an error
    factor[np.linalg.norm(factor, axis=1) < _NO_SCORE * np.linalg.norm(classic.factor, axis=1)] = 0.0
    return replace(
        solution,
        factor=factor,
        plain_stderr=np.nan if is_undefined[0] else float(widest[0]),
        undefined=tuple(np.append(0, solution.kept + 1)[is_undefined].tolist()),
    )


@computed_once
def _least_effective_clusters(data: FitData) -> list[float]:
    counts = [_effective_clusters(way, data.overall_fit) for way in data.clusters[:2]]
    return list(np.min(counts, axis=0).tolist())


def _effective_clusters(clusters: Clusters, fit: Fit) -> list[float]:
    """For each slope, one over the sum of the clusters' squared shares of its classic variance.

    Slope j has the variance a' X'WX a, where a is column j of the inverse of X'WX. A cluster's share has its
    own cross-products in place of X'WX. With equal shares, the result is the number of clusters.
    """
    width = clusters.means.shape[1]
    inverse = np.zeros((width, len(fit.kept)))
    inverse[fit.kept] = fit.root @ fit.root.T / np.sqrt(fit.unit_variances)  # each slope's shares add up to 1
    high, low = np.tril_indices(width)
    times = np.where(high == low, 1.0, 2.0)[:, None]  # an entry below the diagonal stands for two
    counts = []
    for start in range(0, len(fit.kept), _SLOPES_AT_A_TIME):
        a = inverse[:, start : start + _SLOPES_AT_A_TIME]
        within = clusters.scatter @ (times * a[high] * a[low])
        for in_cells, of_means in zip(within.T, a.T @ clusters.means.T, strict=True):
            shares = in_cells + np.bincount(clusters.cluster, clusters.weights * of_means**2)
            counts.append(1 / float(shares @ shares))
    return counts
