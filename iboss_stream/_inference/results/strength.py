"""Do the instruments explain enough of each endogenous column?"""

from __future__ import annotations

import numpy as np

from iboss_stream._inference.fits.data import FitData, computed_once
from iboss_stream._inference.results.wald import slopes_test
from iboss_stream._inference.solving import solve, solve_overall

LEAST_F = 10
"""Staiger and Stock's rule of thumb."""


@computed_once
def weak_instruments(data: FitData) -> dict[str, float]:
    """The endogenous columns whose first-stage F is too small, each with that F.

    It takes the default errors, whichever the fit has: a useless instrument often passes with classic ones.
    """
    stages = data.stages
    if stages is None or not stages.is_identified:
        return {}
    weak = {}
    for stage in stages.conditional or stages.first:
        solution = solve(stage)
        tested = np.isin(solution.kept, stage.instruments or ())
        F = slopes_test(solution, tested).statistic
        if np.isnan(F):  # there are fewer clusters than instruments
            F = slopes_test(solve_overall(stage), tested).statistic
        if stages.conditional:  # each other column has used up one of the instruments
            F *= tested.sum() / (tested.sum() - len(stages.first) + 1)
        if F < LEAST_F:
            weak[stage.target] = float(F)
    return weak
