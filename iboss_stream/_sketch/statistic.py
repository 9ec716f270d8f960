"""What every statistic of a sketch can do.

To add one, subclass `Statistic` in a file of its own, and give it a line in `sketch.STATISTICS`.
"""

from __future__ import annotations

import enum
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from iboss_stream._sketch.container import Arrays
from iboss_stream._sketch.row_block import RowBlock


class SketchConfig(NamedTuple):
    """What a sketch keeps."""

    k: int
    sample_size: int
    select: Sequence[int]  # the covariates whose extremes are kept
    bounds: np.ndarray  # (2, p + 1): the least and the greatest valid value of the covariates and y
    full: bool  # keep exact cross-products, at O(p^2) a row
    refine: bool  # keep refined cross-products, at O(p) a row
    unfitted: int = 0  # how many covariates no fit uses, such as a formula's reference levels
    # The last covariates are keys, as key_index.py describes: one for each absorbed factor, then the cluster.
    absorbed: int = 0
    clustered: bool = False

    @property
    def keys(self) -> int:
        return self.absorbed + self.clustered

    @property
    def width(self) -> int:
        """The number of covariates, and one for the response."""
        return self.bounds.shape[1]


class Order(enum.Enum):
    """When the rows that a merge brings came, compared with those already there."""

    BESIDE = enum.auto()  # at the same time, or at a time that is not known
    AFTER = enum.auto()
    BEFORE = enum.auto()


class Statistic(ABC):
    """A summary of the valid rows. Its constructor takes a `SketchConfig`, and makes the summary of none.

    `salts` is always (2, streams): each stream's salt for ties, and its salt for the sample.
    """

    @staticmethod
    def is_wanted(config: SketchConfig) -> bool:
        """Whether a sketch with these options keeps the statistic."""
        return True

    def update(self, rows: RowBlock, invalid: np.ndarray) -> None:  # noqa: B027
        """Add the rows, apart from those at the sorted indices `invalid`.

        It is called after the scan, which finds those indices. The statistics that the scan updates
        itself, so that memory is read only once, have nothing left to do here.
        """

    @abstractmethod
    def merge(self, other: Any, salts: np.ndarray, streams: np.ndarray | None) -> None:
        """Add the rows of another of its kind, which is left as it is.

        The other's stream s is our streams[s], if that is given.
        """

    def merge_in_order(self, other: Any, salts: np.ndarray, streams: np.ndarray | None, order: Order) -> None:
        """As `merge`, for a statistic to which the order of the rows matters."""
        self.merge(other, salts, streams)

    @abstractmethod
    def copy(self) -> Statistic:
        """A copy that shares nothing that can change."""

    @abstractmethod
    def with_columns(self, config: SketchConfig, index: np.ndarray, salts: np.ndarray) -> Statistic:
        """A statistic of the same rows, whose column j is our column index[j], or 0 where that is -1.

        The last column is the response.
        """

    @abstractmethod
    def value(self) -> Any:
        """What fits are made from. Later updates do not change it, and asking changes nothing."""

    @abstractmethod
    def arrays(self) -> dict[str, np.ndarray]:
        """All that `restore` needs, under names that no other statistic uses."""

    @abstractmethod
    def restore(self, arrays: Arrays, n: int, salts: np.ndarray) -> None:
        """Fill an empty statistic from the saved arrays of n rows. Raises StateError if they are amiss."""

    @property
    @abstractmethod
    def nbytes(self) -> int:
        """About how much memory it occupies."""


def take_columns(array: np.ndarray, index: np.ndarray) -> np.ndarray:
    """The array with column j taken from column index[j], or 0 where that is -1."""
    taken = array.take(index, axis=-1)
    taken[..., np.flatnonzero(index < 0)] = 0.0
    return taken
