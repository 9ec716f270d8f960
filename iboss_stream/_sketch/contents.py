"""The values of a sketch's statistics at one moment: what estimates are made from."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from iboss_stream._sketch.crossproducts import CrossProducts
from iboss_stream._sketch.kernels.heaps import RetainedRows
from iboss_stream._sketch.kernels.stream_blocks import StreamBlocks


class Contents(NamedTuple):
    """Later updates of the sketch do not change it."""

    n: int
    values: Mapping[str, Any]  # by the statistic's name

    @property
    def subdata(self) -> RetainedRows:
        return self.values["subdata"]

    @property
    def sample(self) -> RetainedRows:
        return self.values["sample"]

    @property
    def sums(self) -> np.ndarray:
        """(2, p + 1): the weighted sums of the covariates and the response, and their rounding errors."""
        return self.values["sums"][:, :-1]

    @property
    def weight(self) -> float:
        """The sum of the weights."""
        total, rounding_error = self.values["sums"][:, -1]
        return float(total + rounding_error)

    @property
    def cross(self) -> CrossProducts | None:
        return self.values["products"].cross if "products" in self.values else None

    @property
    def blocks(self) -> StreamBlocks | None:
        """The parts of `cross`, or None if some rows came without them."""
        return self.values["products"].blocks if "products" in self.values else None
