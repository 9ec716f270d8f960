"""The table of covariances: the ways to give a solver's coefficients their standard errors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from iboss_stream._inference.covariances import clustered, robust, sandwich
from iboss_stream._inference.fits.data import FitData
from iboss_stream._inference.fits.solution import Regression, Solution
from iboss_stream._inference.needs import BLOCKS, CLUSTERS, SPARE_ROWS, STAND_INS, Need
from iboss_stream._options import Cov


@dataclass(frozen=True)
class CovarianceSpec:
    name: str | None
    """The estimate's `cov_type`."""
    asked_as: Cov
    """The value of `cov` that chooses it, among those that a method offers."""
    compute: Callable[[FitData, Regression], Solution]
    """It sets `cov_type` and `factor`, and `cov_df` if it has degrees of freedom of its own."""
    note: str
    """What the errors assume, for the summary. {df} is their degrees of freedom."""
    weighted_note: str | None = None
    """What it says instead if the rows have weights."""
    needs: tuple[Need, ...] = ()
    default_needs: tuple[Need, ...] = ()
    """What it needs besides, to be chosen unasked."""
    limit: str = "suits other fits"
    """Why some methods do not offer it."""


def _as_solved(data: FitData, regression: Regression) -> Solution:
    return regression.solution


def _robust(data: FitData, regression: Regression) -> Solution:
    compute = robust.robust if data.absorbed is None else clustered.robust_within
    return compute(data, regression)


CLASSIC = CovarianceSpec(
    name="classic",
    asked_as="classic",
    compute=_as_solved,
    note="Standard errors assume independent rows with equal variances.",
    weighted_note="Standard errors assume independent rows with variances in proportion to 1 / weight.",
)
HC3 = CovarianceSpec(
    name="hc3",
    asked_as="hc3",
    compute=sandwich.hc3,
    note="Standard errors are HC3: they allow unequal variances, and assume independent rows.",
    limit="needs each row's residual",
)
ROBUST = CovarianceSpec(
    name="robust",
    asked_as="robust",
    compute=_robust,
    note=(
        "Standard errors are robust to unequal variances and to dependence between nearby rows: they come "
        "from a jackknife over blocks of the stream, on {df} df, and assume independent blocks. No interval "
        "is narrower than the classic one."
    ),
    needs=(STAND_INS, BLOCKS),
    default_needs=(SPARE_ROWS,),
    limit="comes from blocks of all rows",
)
CLUSTER = CovarianceSpec(
    name="cluster",
    asked_as="cluster",
    compute=clustered.cluster_robust,
    note="Standard errors are clustered.",
    needs=(CLUSTERS,),
    limit="comes from the sums of all rows",
)
SAMPLING = CovarianceSpec(
    name="sampling",
    asked_as="classic",
    compute=sandwich.sampling,
    note="Standard errors are sandwich errors for the sampling of rows, and assume independent rows.",
)
NO_ERRORS = CovarianceSpec(
    name=None,
    asked_as="classic",
    compute=_as_solved,
    note="A penalised fit has no valid standard errors.",
)

COVARIANCES = {
    covariance.name: covariance for covariance in (CLASSIC, HC3, ROBUST, CLUSTER, SAMPLING, NO_ERRORS)
}
