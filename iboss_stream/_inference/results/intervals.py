"""From t statistics to p-values and intervals: for one look at the data, or for any number of looks.

The degrees of freedom and the counts may be arrays, for many fits at once.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from iboss_stream._errors import OptionError
from iboss_stream._inference.fits.lstsq import Floats

_PRIOR_ROWS = 1000
"""The mixture's g. A confidence sequence is closest to the fixed interval at about ten times as many rows."""
_TURNOVER = 2
"""How many times as many chances to miss an approximate sequence allows for.

Fits to all of m < n rows have the correlation sqrt(m / n). Fits to the rows kept share only m / n of them, so
they forget their error twice as fast. A variance from blocks is renewed too, whenever their length doubles.
"""


def _alpha(level: float) -> float:
    if not 0.5 <= level < 1:
        # statsmodels takes the chance of a miss in this place.
        meant = (
            f". It is the confidence, so for alpha = {level:g} give {1 - level:g}" if 0 < level < 1 else ""
        )
        raise OptionError(f"level must be at least 0.5 and below 1, such as 0.95, not {level!r}{meant}")
    return 1 - level


def level_of(level: float, alpha: float | None) -> float:
    """The confidence level, which statsmodels' users give as the chance of a miss."""
    if alpha is None:
        return level
    if level != 0.95 or not 0 < alpha <= 0.5:
        raise OptionError(f"alpha is 1 - level, such as 0.05, and stands in its place; it is {alpha!r}")
    return 1 - alpha


class StudentT:
    """For one look, at a number of rows that did not depend on the answer."""

    def __init__(self, df: Floats, n: Floats = 0) -> None:
        self.df = np.maximum(df, 1)  # with no degrees of freedom the errors are NaN anyway
        self.r = _PRIOR_ROWS / (_PRIOR_ROWS + n)  # for the mixtures, after n rows

    def critical(self, level: float) -> Floats:
        """The half-width of a two-sided interval, in standard errors."""
        distinct, places = np.unique(self.df, return_inverse=True)  # many fits share a few, and each is slow
        return -special.stdtrit(distinct, _alpha(level) / 2)[places]

    def pvalues(self, t: np.ndarray) -> np.ndarray:
        return np.asarray(2 * special.stdtr(self.df, -np.abs(t)))


class TMixture(StudentT):
    """For any number of looks at least squares on all rows, with classic errors.

    This is the sequential t test of Lindon, Ham, Tingley and Bojinov (arXiv:2210.08589). With
    r = g / (g + n), its likelihood ratio is

        E = sqrt(r) ((df + t^2) / (df + r t^2))^((df + 1) / 2),

    and the chance that E ever reaches 1 / alpha at the true slope is at most alpha.
    """

    def critical(self, level: float) -> Floats:
        """The t at which E = 1 / alpha. It is infinite while the rows are too few for any t to get there."""
        # With c = (r alpha^2)^(1 / (df + 1)), t^2 = df (1 - c) / (c - r). For a large df, c is nearly 1.
        one_minus_c = -np.expm1(np.log(self.r * _alpha(level) ** 2) / (self.df + 1))
        room = 1 - self.r - one_minus_c
        return np.where(room > 0, np.sqrt(self.df * one_minus_c / np.abs(room)), np.inf)

    def pvalues(self, t: np.ndarray) -> np.ndarray:
        log_ratio = np.log(self.r) / 2 + (self.df + 1) / 2 * (
            np.log1p(t * t / self.df) - np.log1p(self.r * t * t / self.df)
        )
        return np.exp(-np.maximum(log_ratio, 0.0))


class NormalMixture(StudentT):
    """For any number of looks at other fits and covariances. It is approximate.

    For a known variance the likelihood ratio is E = sqrt(r) exp((1 - r) z^2 / 2). A t statistic stands for
    the z that has the same tail. `TMixture` does not apply, since these variances are not built up row by
    row: they rest on a few blocks or kept rows however long the stream is.
    """

    def critical(self, level: float) -> Floats:
        alpha = _alpha(level) / _TURNOVER
        z = np.sqrt(-np.log(self.r * alpha**2) / (1 - self.r))
        tail = special.ndtr(-z)
        return np.where(tail > 0, -special.stdtrit(self.df, tail), np.inf)

    def pvalues(self, t: np.ndarray) -> np.ndarray:
        z = special.ndtri(super().pvalues(t) / 2)
        log_ratio = np.log(self.r) / 2 + (1 - self.r) * z * z / 2
        return np.minimum(_TURNOVER * np.exp(-log_ratio), 1.0)
