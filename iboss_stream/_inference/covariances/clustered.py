"""Liang and Zeger's sandwich: a sum over clusters of the square of each one's influence."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from iboss_stream._inference.fits.data import Clusters, FitData, computed_once
from iboss_stream._inference.fits.lstsq import Fit, triangle
from iboss_stream._inference.fits.solution import Regression, Solution
from iboss_stream._sketch.table import triangle_cells

_LEAST_EFFECTIVE = 5  # clusters; of one or two, the sandwich sees almost none of the error
_SLOPES_AT_A_TIME = 16  # each takes a number for each cell, and one for each entry of a triangle
_NO_SCORE = 1e-6  # an error below this share of the classic one is rounding


def _scores(clusters: Clusters, fit: Fit) -> np.ndarray:
    """For each cluster, the sums of w e and of w e x over its rows, with x centred and e the residual."""
    width = clusters.means.shape[1]
    residual = np.zeros(width)  # e is the centred row times this
    residual[fit.kept] = -fit.coef
    residual[-1] = 1.0
    in_cells = clusters.weights * (clusters.means @ residual)  # the sum of w e in each cell
    scores = np.empty((clusters.size, len(fit.kept) + 1))
    scores[:, 0] = np.bincount(clusters.cluster, in_cells)
    for at, j in enumerate(fit.kept.tolist(), 1):
        row = triangle_cells(width)[j]
        between = np.bincount(clusters.cluster, in_cells * clusters.means[:, j])
        scores[:, at] = clusters.scatter[:, row] @ residual + between
    return scores


@computed_once
def _effective_clusters(data: FitData) -> list[float]:
    """For each slope, one over the sum of the clusters' squared shares of its classic variance.

    Slope j has the variance a' X'WX a, where a is column j of the inverse of X'WX. A cluster's share has its
    own cross-products in place of X'WX. With equal shares, the result is the number of clusters.
    """
    clusters = data.clusters
    fit = data.overall_fit
    assert clusters is not None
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


def on_few_clusters(data: FitData, solution: Solution) -> dict[str, float]:
    """The features whose clustered errors rest on few clusters, each with its effective number of those."""
    if solution.cov_type != "cluster" or not np.isfinite(solution.factor).all():
        return {}
    counts = zip(solution.kept.tolist(), _effective_clusters(data), strict=True)
    # Rounded, so that five clusters with equal shares count as five.
    return {data.features[j]: count for j, count in counts if round(count, 1) < _LEAST_EFFECTIVE}


def cluster_robust(data: FitData, regression: Regression) -> Solution:
    """With the correction G / (G - 1) * (n - 1) / (n - K) and t on G - 1, as in Stata and statsmodels."""
    clusters = data.clusters
    fit = regression.fit
    classic = regression.solution
    assert clusters is not None and fit is not None
    count = clusters.size
    solution = replace(classic, cov_type="cluster", cov_df=count - 1)
    if count < 2 or classic.df <= 0:
        return replace(solution, factor=np.full_like(classic.factor, np.nan), plain_stderr=np.nan)

    scores = _scores(clusters, fit)
    on_mean = scores[:, 0] / data.weight
    on_slopes = scores[:, 1:] @ fit.root @ fit.root.T
    correction = np.sqrt(count / (count - 1) * (data.n - 1) / classic.df)
    influence = correction * np.column_stack([on_mean, on_slopes])  # a row for each cluster

    # Effects that are nested in the clusters make each cluster's residuals add up to 0, so the sandwich would
    # call the mean response exact. It gets the classic error instead, as the effects do in a prediction.
    classic_on_mean = np.linalg.norm(classic.factor[0])
    if data.absorbed is not None and np.linalg.norm(on_mean) < _NO_SCORE * classic_on_mean:
        influence = np.vstack([influence, np.append(classic_on_mean, np.zeros(len(fit.kept)))])
    return replace(
        solution,
        factor=triangle(influence).T,
        plain_stderr=float(np.linalg.norm(influence[:, 0] - influence[:, 1:] @ fit.center)),
    )
