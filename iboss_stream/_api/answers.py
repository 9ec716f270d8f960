"""The answers of one state, each made once. The layers above reach inference only through this module."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from iboss_stream._api.views import Reader, fit_data_of
from iboss_stream._inference.data import WeightColumn
from iboss_stream._inference.diagnostics import Diagnostics, diagnose
from iboss_stream._inference.estimate import Estimate
from iboss_stream._inference.jackknife import BlockFits
from iboss_stream._inference.methods import (
    IBOSS,
    METHODS,
    REFINED,
    WEIGHTED,
    check_request,
    implied_options,
    solve,
)
from iboss_stream._inference.prediction import (
    IntervalRequest,
    Predictions,
    describe_doubts,
    one_weight_each,
)
from iboss_stream._inference.subdata import Subdata
from iboss_stream._options import Cov, Method
from iboss_stream._read.coerce import weights_in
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


def check_answerable(model: Any, method: str | None = None, cov: str | None = None) -> None:
    """Refuse, from a model's `options` and before reading, what would be refused after.

    What None stands for depends on the rows too. Read it from the answer: `Estimate.method` and `cov_type`.
    """
    check_request(method, cov, model.options)


class Answers:
    """Copies the state's rows at once, so it may be asked while further rows arrive."""

    def __init__(self, state: State, read: Reader) -> None:
        self.state = state
        self._data = fit_data_of(state, read)
        if state.options.weight is not None:
            self._data = replace(self._data, weight_column=WeightColumn(state.options.weight, weights_in))
        self._estimates: dict[tuple[str | None, str | None], Estimate] = {}

    @property
    def subdata(self) -> Subdata:
        return self._data.subdata

    @property
    def sample(self) -> Subdata:
        return self._data.sample

    def estimate(self, method: Method | None = None, cov: Cov | None = None) -> Estimate:
        if (method, cov) not in self._estimates:
            self._require_rows()
            self._estimates[method, cov] = Estimate(self._data, solve(self._data, method, cov))
        return self._estimates[method, cov]

    def diagnostics(self) -> Diagnostics:
        self._require_rows()
        return diagnose(self._data)

    def _require_rows(self) -> None:
        if not self._data.n:
            raise no_data(self.state)
