"""What a selector holds at one moment: the input of all inference."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from iboss_stream._core.crossproducts import CrossProducts
from iboss_stream._inference.lstsq import Fit, least_squares
from iboss_stream._inference.misfit import Misfit, check_misfit
from iboss_stream._inference.subdata import Subdata


@dataclass(frozen=True, eq=False)
class Snapshot:
    n: int
    means: np.ndarray
    """Over all n rows: the features, then the response."""
    subdata: Subdata
    sample: Subdata
    outside: np.ndarray
    """Which sampled rows are not in the subdata."""
    selected_on: list[int]
    cross: CrossProducts | None
    cross_columns: list[int]
    seed: int
    skipped: Mapping[str, int]
    left_out: Mapping[str, str]
    notes: tuple[str, ...]
    encode: Callable[[Any], np.ndarray]

    @cached_property
    def others(self) -> tuple[np.ndarray, np.ndarray]:
        """X and y of a uniform sample of the rows outside the subdata."""
        return self.sample.X[self.outside], self.sample.y[self.outside]

    @cached_property
    def pooled(self) -> tuple[np.ndarray, np.ndarray]:
        """X and y of the subdata, followed by `others`."""
        return np.vstack([self.subdata.X, self.others[0]]), np.concatenate([self.subdata.y, self.others[1]])

    @cached_property
    def fit(self) -> Fit:
        return least_squares(self.subdata.X, self.subdata.y)

    @cached_property
    def misfit(self) -> Misfit:
        return check_misfit(*self.pooled, len(self.subdata))
