"""What passes from a solver to a covariance, and from there to an estimate."""

from __future__ import annotations

import enum
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from iboss_stream._inference.fits.data import FitData
from iboss_stream._inference.fits.estimability import Aliasing
from iboss_stream._inference.fits.lstsq import Fit, Observations

_CANCELLED = 1e-10  # a sum that is below this share of its terms is rounding


class RowSet(enum.Enum):
    """The rows that a method fits. The value names them in a message."""

    SUBDATA = "the subdata"
    SAMPLE = "the uniform sample"
    POOLED = "the kept rows"
    ALL = "all rows"

    def observations(self, data: FitData) -> Observations:
        if self is RowSet.SUBDATA:
            return data.selected.values
        if self is RowSet.SAMPLE:
            return data.sampled.values
        assert self is RowSet.POOLED, "all rows are known only by their cross-products"
        return data.pooled

    def effect_leverage(self, data: FitData) -> np.ndarray | float:
        """What absorbed effects add to the leverage of each of `observations`."""
        selected = data.selected.effect_leverage
        sampled = data.sampled.effect_leverage
        if self is RowSet.SUBDATA or data.absorbed is None:
            return selected
        if self is RowSet.SAMPLE:
            return sampled
        return np.append(selected, np.compress(data.is_other, sampled))


class Drift(NamedTuple):
    """How far the residuals' level moves along the stream. It stands in for the jackknife of some dummies."""

    slopes: np.ndarray
    """The places in `coef` of the dummies that rest on few blocks."""
    ratio: float
    """The variance of the blocks' sums of residuals, over what independent rows would give."""
    df: float
    caps: np.ndarray
    """For each of `slopes`, its number of rows in effect. At worst they are all one draw."""


@dataclass(frozen=True)
class Solution:
    """The mean response at z is mean(y) + (z - mean(z))'coef, with means over all n rows.

    That of a stack of fits has their axes first, as `Fit` does.
    """

    method: str
    cov_type: str | None
    rows: int
    """How many rows were fitted."""
    kept: np.ndarray
    """The features that are not aliased. `coef` and `factor` cover only these."""
    coef: np.ndarray
    factor: np.ndarray
    """factor @ factor.T is the covariance of (mean(y), coef). In this form no variance comes out negative."""
    sigma2: float
    df: int
    """The residual degrees of freedom, which are those of `sigma2`."""
    plain_intercept: float
    """The intercept of the fitted rows themselves, not adjusted to the means of all rows."""
    plain_stderr: float
    condition: float = 1.0
    penalty: Mapping[str, float] | None = None
    converged: bool = True
    kappa: float = np.nan
    """The variance of the slopes over that of an exact fit to all rows, on average over directions."""
    equal_variance_stderr: np.ndarray | None = None
    """Beside a sandwich: the slopes' standard errors if the model is right and the variances are equal."""
    cov_df: int | None = None
    """The covariance's own degrees of freedom, if they are not `df`: its blocks or clusters, less one."""
    floor: np.ndarray | None = None
    """The classic factor, if no interval may be narrower than the classic one."""
    undefined: tuple[int, ...] = ()
    """The places, among the intercept and all features, of those whose errors the clusters cannot show."""
    confined: tuple[int, ...] = ()
    """The places in `coef` of slopes that rest on one or two blocks, for which `factor` means nothing."""
    drift: Drift | None = None
    rivals: tuple[Solution, ...] = ()
    """The same fit with other errors. Each interval and test is the most cautious of all."""
    aliasing: Aliasing | None = None
    """How the other features depend on `kept`, if there are any."""
    fallback: str | None = None
    """Why the method or the errors are not the usual default, if they were left to it."""
    is_fading: bool = False
    """Whether the rows have a half-life."""

    @property
    def t_df(self) -> int:
        """The degrees of freedom of t tests and intervals."""
        return self.df if self.cov_df is None else self.cov_df

    @property
    def classic_only(self) -> list[int]:
        """The `confined` slopes that have no `drift` either, so that `floor` alone counts."""
        return [at for at in self.confined if self.drift is None or at not in self.drift.slopes]

    @property
    def factors(self) -> list[tuple[np.ndarray, int]]:
        """`factor`, any `floor` and the rivals', with their degrees of freedom. The most cautious counts."""
        floor = [] if self.floor is None else [(self.floor, self.df)]
        return [(self.factor, self.t_df), *floor, *(each for rival in self.rivals for each in rival.factors)]

    def through_origin(self) -> Solution:
        """For a model with no intercept. In place of mean(y) it has the response at 0, which has no error."""
        factors = [np.vstack([np.zeros(factor.shape[1]), factor[1:]]) for factor, _ in self.factors]
        floor = None if self.floor is None else factors[1]
        rivals = tuple(rival.through_origin() for rival in self.rivals)
        return replace(
            self, factor=factors[0], floor=floor, rivals=rivals, plain_intercept=0.0, plain_stderr=0.0
        )

    def along(self, contrast: np.ndarray, value: float) -> Solution:
        """A solution whose one slope is a combination of (mean(y), coef), and has this `value`."""
        to_pair = np.vstack([np.zeros_like(contrast), contrast])
        drift = self.drift
        if drift is not None:
            caps = drift.caps[contrast[drift.slopes + 1] != 0]
            drift = drift._replace(slopes=np.array([0]), caps=caps.max(keepdims=True)) if len(caps) else None
        is_measured = np.delete(contrast, [at + 1 for at in self.confined]).any()
        return replace(
            self,
            kept=np.array([0]),
            coef=np.array([value]),
            factor=to_pair @ self.factor,
            floor=None if self.floor is None else to_pair @ self.floor,
            confined=() if is_measured else (0,),
            drift=drift,
            rivals=tuple(rival.along(contrast, value) for rival in self.rivals),
            undefined=() if self.shows(contrast) else (1,),
            aliasing=None,
        )

    def shows(self, contrasts: np.ndarray) -> bool:
        """False if clusters give one of these combinations of (mean(y), coef) an error of mere rounding."""
        if not self.undefined:
            return True
        parts = np.abs(contrasts) @ np.linalg.norm(self.factor, axis=1)
        return bool(np.all(np.linalg.norm(contrasts @ self.factor, axis=-1) > _CANCELLED * parts))


class Regression(NamedTuple):
    """A solver's result, with what a covariance needs in order to replace its standard errors."""

    solution: Solution
    """With classic standard errors, or with none after a penalty."""
    rows: RowSet
    fit: Fit | None
    """The least-squares fit, or None after a penalty."""
    stands_for: np.ndarray | None = None
    """How many of the stream's rows each fitted row counts as, or None if each counts once."""


def spread(values: np.ndarray, kept: np.ndarray, p: int) -> np.ndarray:
    """From a value for each kept feature, give one for each of the p, with NaN for the aliased ones."""
    if len(kept) == p:
        return values
    padded = np.full(p, np.nan)
    padded[kept] = values
    return padded
