"""What a reader of an estimate should be told, in plain words."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from iboss_stream._errors import listing
from iboss_stream._inference.methods import Solution
from iboss_stream._inference.snapshot import Snapshot

MISFIT_LEVEL = 0.01


def warnings_for(snapshot: Snapshot, solution: Solution) -> Iterator[str]:
    features = snapshot.subdata.features
    if snapshot.misfit.pvalue < MISFIT_LEVEL:
        yield _misfit(snapshot, solution.method)
    for name, value, row in suspected_codes(snapshot):
        yield (
            f"{name!r} holds {value:.15g}, far from its other values (see {snapshot.subdata.origin(row)}). "
            "If that is a code for a missing value, keep it out with bounds (--bounds)."
        )
    if aliased := np.setdiff1d(np.arange(len(features)), solution.kept).tolist():
        why = (
            "constant or collinear with earlier columns" if solution.df > 0 else "too few rows, or collinear"
        )
        yield f"Aliased, so not estimated ({why}): {listing(features[j] for j in aliased)}."
    if solution.df <= 0 and solution.penalty is None:
        yield f"Standard errors are undefined: {solution.rows:,} row(s) leave no degrees of freedom."
    if not solution.converged:
        yield "The penalised fit did not converge, so its slopes are approximate."
    if solution.condition > (1e4 if solution.method == "full" else 1e7):
        yield (
            f"The covariates are ill-conditioned (condition number about {solution.condition:.0e} after "
            "scaling), so the coefficients may have few correct digits."
        )
    yield from snapshot.notes


def _misfit(snapshot: Snapshot, method: str) -> str:
    size = np.nan_to_num(np.abs(snapshot.misfit.z))
    ranked = np.argsort(-size, kind="stable")[:3]
    names = [snapshot.subdata.features[j] for j in ranked if j == ranked[0] or size[j] > 2]
    pvalue = snapshot.misfit.pvalue
    shown = f"= {pvalue:.2g}" if pvalue > 1e-16 else "< 1e-16"
    if method in ("weighted", "uniform", "full"):
        way_out = "This fit still aims at the best linear summary of all rows. To do better,"
    else:
        way_out = "This fit may be far from a fit to all rows. Use method='weighted' (--method weighted),"
    return (
        f"The linear model does not hold at the extremes (misfit p {shown}): the selected rows and a "
        f"uniform sample give different slopes, most of all for {listing(names)}. {way_out} look for "
        "bad values in the diagnostics, or transform the covariates with a formula."
    )


def suspected_codes(snapshot: Snapshot) -> Iterator[tuple[str, float, int]]:
    """Extremes like -9999: cut off from the rest by a wide gap, and repeated or made of nines.

    Many copies of a code share out their leverage, so no single row's diagnostics would show it.
    """
    for j, name in enumerate(snapshot.subdata.features):
        values, counts = np.unique(snapshot.pooled[0][:, j], return_counts=True)
        if len(values) < 10:
            continue
        for end, rest in ((0, values[1:]), (-1, values[:-1])):
            value = float(values[end])
            isolated = abs(value - rest[end]) > 3 * (rest[-1] - rest[0])
            nines = abs(value) >= 9 and not f"{abs(value):.15g}".strip("9.")
            rows = np.flatnonzero(snapshot.subdata.X[:, j] == value)
            if isolated and (nines or counts[end] > 1) and len(rows):
                yield name, value, int(rows[0])
