"""F tests of linear restrictions, with a solution's own covariance."""

from __future__ import annotations

from operator import attrgetter
from typing import NamedTuple

import numpy as np
from scipy import special

from iboss_stream._inference.fits.solution import Solution

_SINGULAR = 1e-10
"""Restrictions whose standardised errors span less than this in some direction have no joint covariance."""
_BY_PVALUE = attrgetter("pvalue")


class WaldTest(NamedTuple):
    """The result of `Estimate.test`."""

    statistic: float
    df: tuple[float, float]
    """Of the numerator and of the denominator. With robust errors they need not be whole numbers."""
    pvalue: float


WaldTest.__module__ = "iboss_stream"


def wald_test(solution: Solution, contrasts: np.ndarray, gaps: np.ndarray) -> WaldTest:
    """`contrasts` combine (mean(y), coef), and `gaps` are their distances from the hypothesis.

    With robust errors it is the most cautious of several tests, as an interval is the widest of several.
    """
    return max((_own_test(each, contrasts, gaps) for each in (solution, *solution.rivals)), key=_BY_PVALUE)


def _own_test(solution: Solution, contrasts: np.ndarray, gaps: np.ndarray) -> WaldTest:
    q = len(gaps)
    own_factor = contrasts @ solution.factor
    if solution.floor is None:
        return _f_test(np.sum(_whitened(own_factor, gaps[:, None]) ** 2) / q, q, solution.t_df)
    whitened = _whitened(contrasts @ solution.floor, np.column_stack([gaps, own_factor]))
    distance = np.sum(whitened[:, 0] ** 2)
    tests = [_f_test(distance / q, q, solution.df)]
    is_measured = np.delete(contrasts, [at + 1 for at in solution.confined], axis=1).any()
    if is_measured and np.sum(whitened[:, 1:] ** 2) > 0:
        tests.append(_rao_scott(distance, whitened[:, 1:], q, solution.t_df))
    drift = solution.drift
    if drift is None or not drift.ratio > 0 or not (involved := contrasts[:, drift.slopes + 1] != 0).any():
        return max(tests, key=_BY_PVALUE)
    widened = _f_test(distance / q / drift.ratio, q, drift.df)
    capped = _f_test(distance / q / drift.caps[involved.any(axis=0)].max(), q, solution.df)
    rough = max(*tests, min(widened, capped, key=_BY_PVALUE), key=_BY_PVALUE)
    if not (others := ~involved.any(axis=1)).any():
        return rough
    # The rough test may have hardly any degrees of freedom, and so miss what the other slopes plainly show.
    # To reject their restrictions is to reject all. That is a second chance, so its p-value is doubled.
    by_others = max(2 * _own_test(solution, contrasts[others], gaps[others]).pvalue, tests[0].pvalue)
    return rough._replace(pvalue=min(rough.pvalue, by_others))


def has_enough_df(solution: Solution, restrictions: int) -> bool:
    """A covariance from G clusters has the rank G - 1 at most. That from blocks is never inverted."""
    return solution.cov_df is None or solution.floor is not None or restrictions <= solution.cov_df


def _rao_scott(distance: float, factor: np.ndarray, q: int, df: int) -> WaldTest:
    """The classic statistic, corrected for the mean and the spread of the design effects.

    Those are the eigenvalues of A = factor factor', the jackknife's covariance where the classic one is the
    identity. A few blocks cannot give A well enough to invert it, but they do give tr A and tr A^2.
    """
    gram = factor.T @ factor  # it has the same traces
    t1 = gram.trace()
    t2 = np.sum(gram * gram)
    # (tr A)^2 / tr A^2, with each corrected for its bias on df degrees of freedom.
    spread = df * t2 - t1**2
    v = float(np.clip(((df + 1) * t1**2 - 2 * t2) / spread, 1, q)) if spread > _SINGULAR * t2 else q
    return _f_test(distance / t1, v, v * df)


def _f_test(statistic: float, q: float, df: float) -> WaldTest:
    return WaldTest(float(statistic), (q, np.asarray(df).item()), float(special.fdtrc(q, df, statistic)))


def _whitened(factor: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The columns of `vectors` where factor factor' is the identity. NaN if that is singular or unknown."""
    stderr = np.linalg.norm(factor, axis=1, keepdims=True)
    if (stderr > 0).all():
        # The shortest x with factor @ x = v has the squared length v' (factor factor')^-1 v.
        shortest, _, rank, _ = np.linalg.lstsq(factor / stderr, vectors / stderr, rcond=_SINGULAR)
        if rank == len(factor):
            return shortest
    return np.full_like(vectors, np.nan)
