"""A solution's coefficients as a table: of numbers, or tidy."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from iboss_stream._errors import OptionError, listing
from iboss_stream._inference.covariances.clustered import on_few_clusters
from iboss_stream._inference.covariances.table import CLASSIC, CLUSTER
from iboss_stream._inference.fits.data import FitData
from iboss_stream._inference.fits.lstsq import Floats
from iboss_stream._inference.fits.solution import Solution
from iboss_stream._inference.results.intervals import NormalMixture, StudentT, TMixture
from iboss_stream._options import check_anytime

MEASURES = ("estimate", "stderr", "t", "pvalue", "lower", "upper")
_BACKENDS = ("polars", "pandas", "pyarrow")


@dataclass(frozen=True)
class Errors:
    """The standard errors of the intercept and of every feature's slope, by one covariance."""

    stderr: np.ndarray
    df: Floats
    classic: bool = False
    cap: Errors | None = None
    """Other errors, whose intervals and p-values these may not exceed."""


class Coefficients:
    """The intercept and every feature's slope, with NaN for the aliased ones. The arrays are read-only.

    `means` are those of all `n` rows. For a stack of fits, all arrays have the stack's axes first.
    """

    def __init__(self, solution: Solution, means: np.ndarray, n: Floats) -> None:
        self._n = np.asarray(n)[..., None]
        self._is_fading = solution.is_fading
        self._all_rows = np.all(solution.rows == n)
        places = solution.kept + 1
        center = means[..., None, solution.kept]

        def padded(intercept: np.ndarray, slopes: np.ndarray) -> np.ndarray:
            values = np.full(means.shape, np.nan)
            values[..., :1] = intercept
            values[..., places] = slopes
            return values

        def stderr(factor: np.ndarray) -> np.ndarray:
            on_slopes = factor[..., 1:, :]
            # The intercept is mean(y) - means'coef, so its row of the factor is that combination of theirs.
            on_intercept = factor[..., :1, :] - center @ on_slopes
            return np.sqrt(padded((on_intercept**2).sum(axis=-1), (on_slopes**2).sum(axis=-1)))

        intercept = means[..., -1:] - (center @ solution.coef[..., None])[..., 0]
        self.values = padded(intercept, solution.coef)
        self.stderr = stderr(solution.factor)
        self.errors = [Errors(self.stderr, solution.t_df, solution.cov_type == CLASSIC.name)]
        if solution.floor is not None:
            floor = stderr(solution.floor)
            self.errors.append(Errors(floor, solution.df, classic=True))
            self.stderr[..., places[list(solution.confined)]] = 0.0
            self.stderr = np.maximum(self.stderr, floor)
            if (drift := solution.drift) is not None:
                caps = np.zeros(len(floor))
                caps[places[drift.slopes]] = drift.caps
                capped = Errors(floor * np.sqrt(caps), solution.df, classic=True)
                widened = Errors(floor * np.sqrt(drift.ratio) * (caps > 0), drift.df, cap=capped)
                self.errors.append(widened)
                self.stderr = np.maximum(self.stderr, np.minimum(widened.stderr, capped.stderr))
        for rival in (Coefficients(each, means, n) for each in solution.rivals):
            self.errors += rival.errors
            self.stderr = np.maximum(self.stderr, rival.stderr)
        self.is_floored = self.stderr == (np.nan if solution.floor is None else floor)
        """Where the classic error stands in for a smaller one."""
        self.stderr[..., list(solution.undefined)] = np.nan
        self.values.flags.writeable = False
        self.stderr.flags.writeable = False

    def table(self, level: float = 0.95, anytime: bool = False) -> np.ndarray:
        """A column for each of `MEASURES`. Of several covariances, the most cautious counts."""
        check_anytime(anytime, self._is_fading)
        half = pvalue = np.zeros(self.values.shape)
        for errors in self.errors:
            halves, pvalues = self._inferred(errors, level, anytime)
            half = np.maximum(half, halves)
            pvalue = np.fmax(pvalue, pvalues)
        t = self._over(self.stderr)
        pvalue[np.isnan(t)] = np.nan
        half[np.isnan(self.stderr)] = np.nan
        return np.stack(
            [self.values, self.stderr, t, pvalue, self.values - half, self.values + half], axis=-1
        )

    def _inferred(self, errors: Errors, level: float, anytime: bool) -> tuple[np.ndarray, np.ndarray]:
        """The half-widths of the intervals, and the p-values."""
        mixture = TMixture if self._all_rows and errors.classic else NormalMixture
        reference = (mixture if anytime else StudentT)(np.asarray(errors.df)[..., None], self._n)
        critical = reference.critical(level)
        # An infinite interval stays so for an error of 0, which a product would turn into NaN.
        half = np.where(np.isinf(critical), errors.stderr + 1, errors.stderr) * critical
        pvalue = reference.pvalues(self._over(errors.stderr))
        if errors.cap is None:
            return half, pvalue
        widest, largest = self._inferred(errors.cap, level, anytime)
        return np.minimum(half, widest), np.minimum(pvalue, largest)

    def _over(self, stderr: np.ndarray) -> np.ndarray:
        return np.asarray(self.values / np.where(stderr > 0, stderr, np.nan))


class Coded(NamedTuple):
    """A column that repeats a few cells, each of which is converted only once."""

    cells: Any
    codes: np.ndarray


def to_native(columns: Mapping[str, Any], backend: Any, texts: tuple[str, ...] = ()) -> Any:
    """A data frame of columns. Those named in `texts` are text even if they hold nothing but None."""
    import narwhals as nw

    if nw.Implementation.from_backend(backend) is nw.Implementation.UNKNOWN:
        raise OptionError(f"backend must be one of {listing(_BACKENDS)}, not {backend!r}")

    def series(cells: Any, dtype: Any) -> Any:
        if isinstance(cells, Coded):
            return nw.maybe_reset_index(series(cells.cells, dtype)[cells.codes])
        try:
            return nw.new_series("", cells, dtype, backend=backend)
        except UnicodeEncodeError:  # a frame holds only valid text, so half a surrogate pair is spelt out
            return nw.new_series("", list(map(_valid_text, cells)), dtype, backend=backend)

    made = {
        _valid_text(name): series(cells, nw.String() if name in texts else None)
        for name, cells in columns.items()
    }
    return nw.from_dict({name: each.to_native() for name, each in made.items()}, backend=backend).to_native()


def _valid_text(cell: Any) -> Any:
    return cell.encode(errors="backslashreplace").decode() if isinstance(cell, str) else cell


def strict(data: Any) -> Any:
    """The same data with None for every number that JSON cannot hold."""
    if isinstance(data, dict):
        return {key: strict(value) for key, value in data.items()}
    if isinstance(data, list):
        return [strict(value) for value in data]
    return None if isinstance(data, float) and not math.isfinite(data) else data


def tidy_notes(
    data: FitData,
    solution: Solution,
    far: Mapping[str, float],
    too_narrow: Mapping[str, float],
    weak: Mapping[str, float],
) -> list[str | None]:
    """One for the intercept and each slope."""
    too_few_rows = solution.df <= 0 and solution.penalty is None
    if too_few_rows:
        general = "too few rows for standard errors"
    elif data.has_flat_response:
        general = "no standard errors: the effects leave nothing of the response"
    elif solution.cov_type == CLUSTER.name and solution.cov_df == 0:
        general = "no standard errors: all rows are in one cluster"
    elif solution.aliasing is not None:
        general = "may stand in for an aliased term"
    else:
        general = None
    fitted = [data.features[j] for j in solution.kept]
    others = "clustered" if solution.cov_type == CLUSTER.name else "classic"
    aliased = "aliased: too few rows" if too_few_rows else "aliased: constant or collinear"

    # A later note replaces an earlier one.
    notes = dict.fromkeys(data.features, aliased) | dict.fromkeys(fitted, general)
    for name, factor in too_narrow.items():
        if name in fitted:
            notes[name] = f"too narrow: robust errors are {factor:.1f} times the {others} ones"
    notes |= dict.fromkeys(far, "far from the refined fit")
    for name, count in on_few_clusters(data, solution).items():
        notes[name] = f"may be too narrow: rests on {count:.1f} clusters in effect"
    for at in solution.confined:
        kind = "classic" if at in solution.classic_only else "rough"
        notes[fitted[at]] = f"{kind} error: rests on one or two blocks"
    notes |= {name: f"weak instruments: the first-stage F is {F:.1f}" for name, F in weak.items()}
    notes |= dict.fromkeys(data.unidentified, "not identified by the instruments")
    found = [general, *map(notes.__getitem__, data.features)]
    for at in solution.undefined:
        found[at] = "no standard error: the clusters cannot show it"
    return found
