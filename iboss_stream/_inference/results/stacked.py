"""The coefficient tables of many default fits at once, as groups and windows need them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from iboss_stream._inference.covariances.jackknife import jackknife_of
from iboss_stream._inference.covariances.robust import dummy_steps, on_few_blocks, with_jackknife
from iboss_stream._inference.fits.lstsq import by_cholesky
from iboss_stream._inference.fits.solvers import classic_solution
from iboss_stream._inference.needs import LEAST_SPARE_ROWS
from iboss_stream._inference.results.tables import MEASURES, Coefficients
from iboss_stream._inference.solving import REFINED
from iboss_stream._sketch.table import Table

_LEAST_RESIDUAL = 1e-6
"""A residual sum of squares below this share of the total has lost digits that kept rows may hold."""


class StackedFits(NamedTuple):
    tables: np.ndarray
    """Each fit's `Coefficients.table`."""
    cov_types: np.ndarray
    """None, beside a table of NaN, for a fit that is left to `solve`."""

    def discard(self, places: np.ndarray) -> None:
        self.tables[places] = np.nan
        self.cov_types[places] = None

    def heed(self, places: list[int], rivals: StackedFits) -> None:
        """Some of the fits have a second table. The larger errors and p-values count, and the wider ends."""
        own = self.tables[places]
        upwards = np.ones_like(own)
        upwards[..., MEASURES.index("t")] = -np.sign(own[..., 0])
        upwards[..., MEASURES.index("lower")] = -1
        self.tables[places] = np.where(upwards * rivals.tables > upwards * own, rivals.tables, own)
        self.discard(np.compress(~rivals.cov_types.astype(bool), places))


def default_tables(blocks: Table, level: float, anytime: bool) -> StackedFits:
    """From a stack of exact blocks.

    Only ordinary fits are solved, which call for no note: not those with an aliased or a confined slope.
    """
    found = StackedFits(
        np.full((len(blocks), blocks.width, len(MEASURES)), np.nan), np.full(len(blocks), None)
    )
    is_solved = blocks.counts.sum(axis=-1) > blocks.width
    if is_solved.all():
        total = blocks.total()
        fit, is_solved = by_cholesky(total.scatter, total.means, total.weight)
        is_solved &= fit.rss > _LEAST_RESIDUAL * total.scatter[:, -1, -1]
    if not is_solved.all():
        if is_solved.any():
            found.tables[is_solved], found.cov_types[is_solved] = default_tables(
                blocks[is_solved], level, anytime
            )
        return found

    df = total.n - blocks.width
    classic = classic_solution(fit, REFINED.name, total.n, df, fit.rss / df, total.weight, kappa=1.0)
    jackknife = jackknife_of(blocks, fit)
    is_robust = df >= LEAST_SPARE_ROWS
    is_odd = (jackknife.confined | on_few_blocks(jackknife) & (dummy_steps(blocks, total) > 0)).any(axis=-1)
    for solution, chosen in (
        (classic, ~is_robust),
        (with_jackknife(classic, fit, jackknife), is_robust & ~is_odd),
    ):
        if chosen.any():
            table = Coefficients(solution, total.means, total.n).table(level, anytime)
            found.tables[chosen] = table[chosen]
            found.cov_types[chosen] = solution.cov_type
    return found
