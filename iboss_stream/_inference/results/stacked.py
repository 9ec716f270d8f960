"""The coefficient tables of many default fits at once, as groups and windows need them."""

from __future__ import annotations

import numpy as np

from iboss_stream._inference.covariances.jackknife import jackknife_of
from iboss_stream._inference.covariances.robust import have_moments_of_dummies, on_few_blocks, with_jackknife
from iboss_stream._inference.fits.lstsq import by_cholesky
from iboss_stream._inference.fits.solvers import classic_solution
from iboss_stream._inference.needs import LEAST_SPARE_ROWS
from iboss_stream._inference.results.tables import MEASURES, Coefficients
from iboss_stream._inference.solving import REFINED
from iboss_stream._sketch.table import Table

_LEAST_RESIDUAL = 1e-6
"""A residual sum of squares below this share of the total has lost digits that kept rows may hold."""


def default_tables(blocks: Table, level: float, anytime: bool) -> dict[int, tuple[str, np.ndarray]]:
    """From a stack of exact blocks: by its place, each ordinary fit's `cov_type` and `Coefficients.table`.

    A fit is ordinary if it calls for no note. The others, such as those with an aliased or a confined slope,
    are left to `solve`.
    """
    total = blocks.total()
    fit, is_safe = by_cholesky(total.scatter, total.means, total.weight)
    df = total.n - blocks.width
    is_solved = is_safe & (df > 0) & (fit.rss > _LEAST_RESIDUAL * total.scatter[:, -1, -1])
    if not is_solved.all():
        places = np.flatnonzero(is_solved).tolist()
        found = default_tables(blocks[places], level, anytime) if places else {}
        return {places[at]: answer for at, answer in found.items()}

    classic = classic_solution(fit, REFINED.name, total.n, df, fit.rss / df, total.weight, kappa=1.0)
    jackknife = jackknife_of(blocks, fit)
    is_robust = df >= LEAST_SPARE_ROWS
    is_odd = (jackknife.confined | on_few_blocks(jackknife) & have_moments_of_dummies(total)).any(axis=-1)
    tables: dict[int, tuple[str, np.ndarray]] = {}
    for solution, chosen in (
        (classic, ~is_robust),
        (with_jackknife(classic, fit, jackknife), is_robust & ~is_odd),
    ):
        if chosen.any():
            table = Coefficients(solution, total.means, total.n).table(level, anytime)
            tables |= {at: (str(solution.cov_type), table[at]) for at in np.flatnonzero(chosen).tolist()}
    return tables


def most_cautious(table: np.ndarray, rival: np.ndarray) -> np.ndarray:
    """Of two tables of one fit, the larger errors and p-values and the wider intervals."""
    upwards = np.ones_like(table)
    upwards[:, MEASURES.index("t")] = -np.sign(table[:, 0])
    upwards[:, MEASURES.index("lower")] = -1
    return np.where(upwards * rival > upwards * table, rival, table)
