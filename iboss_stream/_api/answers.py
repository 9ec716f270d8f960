"""The answers of one state, each made once. The layers above reach inference only through this module."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from iboss_stream._api.estimate import Estimate
from iboss_stream._api.views import fit_data_of, in_roles
from iboss_stream._errors import OptionError
from iboss_stream._inference.covariances.jackknife import BlockFits
from iboss_stream._inference.needs import KEPT_ROWS
from iboss_stream._inference.results.diagnostics import Diagnostics, diagnose
from iboss_stream._inference.results.prediction import (
    IntervalRequest,
    Predictions,
    describe_doubts,
    one_weight_each,
)
from iboss_stream._inference.results.stacked import StackedFits, default_tables
from iboss_stream._inference.results.subdata import Subdata, sample_of, subdata_of
from iboss_stream._inference.solving import (
    IBOSS,
    METHODS,
    REFINED,
    WEIGHTED,
    check_request,
    implied_options,
    solve,
)
from iboss_stream._options import Cov, Method, check_anytime
from iboss_stream._sketch.kernels.pages import lines_of
from iboss_stream._sketch.table import Table
from iboss_stream._state.active_groups import GroupState
from iboss_stream._state.group_table import GroupTable
from iboss_stream._state.notes import no_data
from iboss_stream._state.state import State

__all__ = [
    "IBOSS",
    "METHODS",
    "REFINED",
    "WEIGHTED",
    "Answers",
    "BlockFits",
    "Diagnostics",
    "Estimate",
    "IntervalRequest",
    "Predictions",
    "Subdata",
    "check_answerable",
    "describe_doubts",
    "implied_options",
    "one_weight_each",
]


def check_answerable(
    model: Any, method: str | None = None, cov: str | None = None, anytime: bool = False
) -> None:
    """Refuse, from a model's `options` and before reading, what would be refused after.

    What None stands for depends on the rows too. Read it from the answer: `Estimate.method` and `cov_type`.
    """
    options = model.options
    check_anytime(anytime, "half_life" in options)
    check_request(method, cov, options)


def default_tables_of(
    state: State[Any], table: GroupTable, groups: Sequence[GroupState], level: float, anytime: bool
) -> Iterator[StackedFits]:
    """For each of a model's targets, the default fits of some of its groups or windows, if they stack."""
    roles = state.roles
    config = state.store.config
    is_ordinary = roles.design.has_intercept and not roles.design.reduced_form
    if config.keys or config.half_life or not (config.has_scatter and is_ordinary):
        return
    pages, is_plain, beside = table.stacked_blocks(groups)
    blocks = Table(lines_of(pages), config.width)
    last_used = np.flatnonzero(blocks.counts.any(axis=0)).max(initial=0)  # by any of the groups
    blocks = blocks[:, : last_used + 1]
    for target in state.targets:
        index = (roles.of_target(target) if len(state.targets) > 1 else roles).index
        fits = default_tables(in_roles(blocks, index), level, anytime)
        if beside:
            slots = Table(np.array([each.lines for each in beside.values()]), blocks.width)
            fits.heed(list(beside), default_tables(in_roles(slots, index), level, anytime))
        fits.discard(~is_plain)
        yield fits


class Answers:
    """Copies the state's rows at once, so it may be asked while further rows arrive."""

    def __init__(self, state: State) -> None:
        self.state = state
        self._data, self._reader = fit_data_of(state)
        self._estimates: dict[tuple[str | None, str | None], Estimate] = {}

    @property
    def subdata(self) -> Subdata:
        self._require_kept_rows("the subdata")
        return subdata_of(self._data)

    @property
    def sample(self) -> Subdata:
        self._require_kept_rows("the uniform sample")
        return sample_of(self._data)

    def estimate(self, method: Method | None = None, cov: Cov | None = None) -> Estimate:
        if (method, cov) not in self._estimates:
            self._require_rows()
            spec = METHODS.get(str(method), REFINED)
            if KEPT_ROWS in spec.needs or not self._data.has_overall_fit:
                self._refuse_if_selected_on()
            solution = solve(self._data, method, cov)
            self._estimates[method, cov] = Estimate._of(self._data, solution, self._reader)
        return self._estimates[method, cov]

    def diagnostics(self) -> Diagnostics:
        self._require_kept_rows("a diagnosis")
        self._require_rows()
        return diagnose(self._data)

    def _require_kept_rows(self, what: str) -> None:
        self._refuse_if_selected_on()
        if self._data.n and not KEPT_ROWS.in_data(self._data):
            raise OptionError(f"{what} {KEPT_ROWS.refusal()}")

    def _refuse_if_selected_on(self) -> None:
        if self._data.n and self.state.options.k and not self._data.k:
            raise OptionError(
                f"the kept rows were selected on {self._data.target!r}, so a fit to them would be biased "
                "with that as the response. Only the fit to all rows can have it"
            )

    def _require_rows(self) -> None:
        if not self._data.n:
            raise no_data(self.state)
