"""F tests of linear restrictions, with a solution's own covariance."""

from __future__ import annotations

from operator import attrgetter
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from iboss_stream._errors import OptionError
from iboss_stream._inference.fits.data import FitData
from iboss_stream._inference.fits.solution import Solution
from iboss_stream._inference.results.intervals import level_of
from iboss_stream._inference.results.tables import Coefficients
from iboss_stream._pickling import Versioned

_SINGULAR = 1e-10
"""Restrictions whose standardised errors span less than this in some direction have no joint covariance."""
_BY_PVALUE = attrgetter("pvalue")


class FTest(NamedTuple):
    statistic: float
    df: tuple[float, float]
    pvalue: float


class WaldTest(Versioned, FTest):
    """The result of `Estimate.test`. As a tuple it is (statistic, df, pvalue).

    Attributes
    ----------
    statistic, pvalue : float
        Of the F test.
    df : tuple of two floats
        Of the numerator and of the denominator. With robust errors they need not be whole numbers.
    """

    __module__ = "iboss_stream"
    _records = MappingProxyType({"combination": Solution})

    _combination: Solution | None = None
    """If there is one restriction, the solution whose one slope is what it restricts."""
    _n = 0

    def _parts(self) -> dict[str, Any]:
        return {"combination": self._combination, "n": self._n}

    def _assemble(self, combination: Solution | None, n: int) -> None:
        self._combination = combination
        self._n = n

    @property
    def estimate(self) -> float:
        """What one restriction is about: a + 2*b for "a + 2*b = 1", and a - b for "a = b"."""
        return float(self._row()[0])

    @property
    def stderr(self) -> float:
        """The standard error of `estimate`."""
        return float(self._row()[1])

    def conf_int(
        self, level: float = 0.95, *, anytime: bool = False, alpha: float | None = None
    ) -> np.ndarray:
        """Give the interval for `estimate`.

        Parameters
        ----------
        level, anytime, alpha
            As for `Estimate.conf_int`.

        Returns
        -------
        ndarray of shape (2,)
            The lower and upper ends.

        Raises
        ------
        OptionError
            If the test has several restrictions, as `estimate` and `stderr` do.
        """
        return self._row(level_of(level, alpha), anytime)[4:]

    def _row(self, level: float = 0.95, anytime: bool = False) -> np.ndarray:
        if self._combination is None:
            raise OptionError(
                "only a test of one restriction has an estimate and an interval; test each alone"
            )
        return _table_row(self._combination, self._n, level, anytime)


def _table_row(combination: Solution, n: int, level: float, anytime: bool) -> np.ndarray:
    return np.asarray(Coefficients(combination, np.zeros(2), n).table(level, anytime)[1])


def tested(
    data: FitData, solution: Solution, rows: np.ndarray, values: np.ndarray, anytime: bool
) -> WaldTest:
    """Test that rows @ (values, 1) = 0, where the `values` are the intercept and the solution's slopes."""
    estimates = rows[:, :-1] @ values
    gaps = estimates + rows[:, -1]
    # The factor is that of mean(y), and the intercept is mean(y) - means'coef.
    contrasts = rows[:, :-1].copy()
    contrasts[:, 1:] -= np.outer(rows[:, 0], data.means[solution.kept])
    size = np.abs(rows[:, :-1]).max(axis=1)  # taken out, so that no square overflows
    test = wald_test(solution, contrasts / size[:, None], gaps / size)
    if anytime:
        if len(rows) > 1:
            raise OptionError("a test that holds at any time takes one restriction; test each alone")
        pvalue = _table_row(solution.along(contrasts[0], gaps[0]), data.n, 0.95, anytime)[3]
        test = test._replace(pvalue=float(pvalue))
    result = WaldTest(*test)
    combination = solution.along(contrasts[0], estimates[0]) if len(rows) == 1 else None
    result._assemble(combination, data.n)  # noqa: SLF001
    return result


def wald_test(solution: Solution, contrasts: np.ndarray, gaps: np.ndarray) -> FTest:
    """`contrasts` combine (mean(y), coef), and `gaps` are their distances from the hypothesis.

    With robust errors it is the most cautious of several tests, as an interval is the widest of several.
    """
    if not solution.shows(contrasts):
        return _f_test(np.nan, len(gaps), solution.t_df)
    return max((_own_test(each, contrasts, gaps) for each in (solution, *solution.rivals)), key=_BY_PVALUE)


def _own_test(solution: Solution, contrasts: np.ndarray, gaps: np.ndarray) -> FTest:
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


def slopes_test(solution: Solution, tested: np.ndarray) -> FTest:
    """That the slopes which `tested` marks in `coef` are all 0. It is NaN if the errors cannot show that."""
    q = int(tested.sum())
    if not q or not has_enough_df(solution, q):
        return FTest(np.nan, (q, solution.t_df), np.nan)
    return wald_test(solution, np.eye(len(tested) + 1)[1:][tested], solution.coef[tested])


def has_enough_df(solution: Solution, restrictions: int) -> bool:
    """A covariance from G clusters has the rank G - 1 at most. That from blocks is never inverted."""
    return solution.cov_df is None or solution.floor is not None or restrictions <= solution.cov_df


def _rao_scott(distance: float, factor: np.ndarray, q: int, df: int) -> FTest:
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


def _f_test(statistic: float, q: float, df: float) -> FTest:
    return FTest(float(statistic), (q, np.asarray(df).item()), float(special.fdtrc(q, df, statistic)))


def _whitened(factor: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The columns of `vectors` where factor factor' is the identity. NaN if that is singular or unknown."""
    stderr = np.linalg.norm(factor, axis=1, keepdims=True)
    if (stderr > 0).all():
        # The shortest x with factor @ x = v has the squared length v' (factor factor')^-1 v.
        shortest, _, rank, _ = np.linalg.lstsq(factor / stderr, vectors / stderr, rcond=_SINGULAR)
        if rank == len(factor):
            return shortest
    return np.full_like(vectors, np.nan)
