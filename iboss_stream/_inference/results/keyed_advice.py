"""What a reader should be told of clusters and of absorbed effects."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from iboss_stream._batches.lookalikes import lookalike_note
from iboss_stream._errors import listing
from iboss_stream._inference.covariances.clustered import on_few_clusters
from iboss_stream._inference.covariances.table import CLUSTER
from iboss_stream._inference.fits.absorbed import Absorbed, AbsorbedFactor
from iboss_stream._inference.fits.data import Clusters, FitData
from iboss_stream._inference.fits.projection import count_components
from iboss_stream._inference.fits.solution import Solution
from iboss_stream._inference.solving import METHODS

_FEW_CLUSTERS = 10
_MOST_COMPARED = 10_000  # more levels are identifiers, in which case may well matter


def keyed_warnings(data: FitData, solution: Solution) -> Iterator[str]:
    if data.clusters is not None:
        yield from _on_clusters(data, data.clusters, solution)
    if data.absorbed is not None:
        yield from _on_effects(data, data.absorbed)


def absorbed_away(data: FitData) -> list[int]:
    """The features that the absorbed effects leave nothing of."""
    if data.absorbed is None:
        return []
    return np.flatnonzero(data.absorbed.vanished[:-1]).tolist()


def _on_clusters(data: FitData, clusters: Clusters, solution: Solution) -> Iterator[str]:
    method = METHODS[solution.method]
    if method.has_errors and CLUSTER not in method.covariances:
        yield "These standard errors are not clustered. Those of the default fit are."
    if solution.cov_type != CLUSTER.name:
        return
    if clusters.size == 1:
        yield "Clustered standard errors are undefined: all rows are in one cluster."
    elif clusters.size < _FEW_CLUSTERS:
        yield f"There are only {clusters.size} clusters, so the errors are rough and often too small."
    elif few := on_few_clusters(data, solution):
        yield (
            f"The standard errors of {listing(few)} may be far too small. Of the {clusters.size:,} "
            f"clusters, in effect only {max(few.values()):.1f} or fewer bear on each of these slopes, as "
            "when a treatment was given in one or two."
        )
    if clusters.joined:
        yield (
            f"The clusters were too many to keep, so they were joined at random into {clusters.size:,}. "
            "The standard errors are still valid."
        )


def _on_effects(data: FitData, absorbed: Absorbed) -> Iterator[str]:
    columns = listing(factor.column for factor in absorbed.factors)
    if features := absorbed_away(data):
        yield (
            f"Aliased, so not estimated (constant within the levels of {columns}, or a sum of such): "
            f"{listing(data.features[j] for j in features)}."
        )
    for factor in absorbed.factors:
        names = sorted(map(bytes.decode, factor.names)) if len(factor.keys) <= _MOST_COMPARED else []
        if note := lookalike_note("levels", factor.column, names, data.provenance.discreet):
            yield note
    if not absorbed.converged:
        yield (
            f"Taking out the effects of {columns} did not converge, so all results are approximate. "
            "Few rows link the levels of one column to those of another."
        )
    for (a, b), (components, _) in absorbed.components.items():
        if (sets := count_components(components)) > 1:
            yield _unlinked(absorbed.factors[a], absorbed.factors[b], sets)


def _unlinked(a: AbsorbedFactor, b: AbsorbedFactor, sets: int) -> str:
    outer, inner = sorted((a, b), key=lambda factor: len(factor.keys))
    if sets == len(outer.keys):
        return (
            f"Each level of {inner.column!r} lies within one level of {outer.column!r}, so absorbing "
            f"{outer.column!r} adds nothing. The slopes are not affected, but only the sum of these two "
            "effects has a meaning."
        )
    return (
        f"The levels of {a.column!r} and {b.column!r} fall into {sets:,} sets that no row links. The slopes "
        "are not affected, but effects can be compared only within a set."
    )
