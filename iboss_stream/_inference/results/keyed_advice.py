"""What a reader should be told of clusters and of absorbed effects."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from iboss_stream._batches.lookalikes import MAX_COMPARED, lookalike_note
from iboss_stream._errors import listing
from iboss_stream._inference.covariances.clustered import FEW_BOTH_WAYS, on_few_clusters
from iboss_stream._inference.covariances.table import CLUSTER, ROBUST
from iboss_stream._inference.fits.absorbed import Absorbed, AbsorbedFactor
from iboss_stream._inference.fits.data import FitData
from iboss_stream._inference.fits.projection import count_components
from iboss_stream._inference.fits.solution import Solution
from iboss_stream._inference.solving import METHODS
from iboss_stream._options import EACH_ROW

_FEW_CLUSTERS = 10
_ENOUGH_JOINED = 20_000  # rows or pairs that are joined into more give errors within 1% of their own


def keyed_warnings(data: FitData, solution: Solution) -> Iterator[str]:
    if data.clusters:
        yield from _on_clusters(data, solution)
    if data.absorbed is not None:
        yield from _on_effects(data, data.absorbed)


def keyed_note(data: FitData, solution: Solution) -> str:
    """What errors that come from cells assume, for the summary. It is empty for other errors."""
    if solution.cov_type == ROBUST.name and data.absorbed is not None:
        names = dict.fromkeys(way.name or "blocks of the stream" for way in data.stand_ins)
        ways_named = " or by ".join(names)
        note = f"Standard errors are the widest of the classic ones and those clustered by {ways_named}."
        if all(way.name for way in data.stand_ins):
            note += (
                " The levels were too many to keep by block, so rows of different levels must be independent."
            )
        return note
    if solution.cov_type != CLUSTER.name:
        return ""
    ways = data.clusters[:2]
    if ways[0].name == EACH_ROW:
        return "Standard errors are HC1: they allow unequal variances, and assume independent rows."
    if len(ways) == 1:
        (way,) = ways
        return f"Standard errors are clustered by {way.name}: they assume {way.size:,} independent clusters."
    a, b = (f"{way.name} ({way.size:,} clusters)" for way in ways)
    note = f"Standard errors are clustered two-way, by {a} and by {b}."
    if not solution.rivals:
        return note
    is_few = max(way.size for way in ways) < FEW_BOTH_WAYS
    why = "Both are few" if is_few else "That covariance had a negative part, which was left out"
    return f"{note} {why}, so no interval is narrower than by either alone."


def absorbed_away(data: FitData) -> list[int]:
    """The features that the absorbed effects leave nothing of."""
    if data.absorbed is None:
        return []
    return np.flatnonzero(data.absorbed.vanished[:-1]).tolist()


def _on_clusters(data: FitData, solution: Solution) -> Iterator[str]:
    method = METHODS[solution.method]
    if method.has_errors and CLUSTER not in method.covariances:
        yield "These standard errors are not clustered. Those of the default fit are."
    if solution.cov_type != CLUSTER.name or solution.df <= 0:
        return
    clusters = min(data.clusters[:2], key=lambda way: way.size)
    if solution.undefined:
        names = ["intercept", *data.features]
        yield (
            f"The standard errors of {listing(names[at] for at in solution.undefined)} are undefined. The "
            "clusters cannot show them, as when each has a coefficient of its own, or only two are compared "
            "period by period."
        )
    if clusters.size <= 1:
        yield "Clustered standard errors are undefined: all rows are in one cluster."
    elif clusters.size < _FEW_CLUSTERS:
        yield f"There are only {clusters.size} clusters, so the errors are rough and often too small."
    elif few := on_few_clusters(data, solution):
        yield (
            f"The standard errors of {listing(few)} may be far too small. Of the {clusters.size:,} "
            f"clusters, in effect only {max(few.values()):.1f} or fewer bear on each of these slopes, as "
            "when a treatment was given in one or two."
        )
    for way in data.clusters[:2]:
        if way.joined and way.name != EACH_ROW:
            yield (
                f"The clusters of {way.name!r} were too many to keep, so they were joined at random into "
                f"{way.size:,}. The standard errors are still valid."
            )
    finest = data.clusters[-1]
    if finest.joined and (finest.name == EACH_ROW or len(data.clusters) > 1) and finest.size < _ENOUGH_JOINED:
        yield (
            f"The {'rows' if finest.name == EACH_ROW else 'pairs of clusters'} are too wide to keep apart, "
            f"so they were joined at random into {finest.size:,}. That moves a standard error by about "
            f"{(2 * finest.size) ** -0.5:.1%}."
        )


def _on_effects(data: FitData, absorbed: Absorbed) -> Iterator[str]:
    columns = listing(factor.column for factor in absorbed.factors)
    if data.has_flat_response and absorbed.rank < data.n:
        yield (
            f"The slopes have no standard errors or tests, since nothing is left for them to explain: "
            f"{data.target!r} is constant within the levels of {columns}, or a sum of such."
        )
    if features := absorbed_away(data):
        yield (
            f"Aliased, so not estimated (constant within the levels of {columns}, or a sum of such): "
            f"{listing(data.features[j] for j in features)}."
        )
    for factor in absorbed.factors:
        names = sorted(map(bytes.decode, factor.names)) if len(factor.keys) <= MAX_COMPARED else []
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
