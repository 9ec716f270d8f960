"""What a sketch keeps."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_BLOCKS = 16
_NEGLIGIBLE_CELLS = 1024  # about what Python's own objects take in a sketch


class SketchConfig(NamedTuple):
    k: int  # rows in the subdata; with 0, no row is kept
    sample_size: int
    select: Sequence[int]  # the covariates whose extremes are kept
    bounds: np.ndarray  # (2, p + 1): the least and the greatest valid value of the covariates and y
    full: bool  # keep exact cross-products, at O(p^2) a row
    refine: bool  # keep refined cross-products, at O(p) a row
    unfitted: int = 0  # how many covariates no fit uses, such as a formula's reference levels
    # The last covariates are keys, as key_index.py describes: those of `absorb`, then those of `cluster`.
    absorbed: int = 0
    clustered: int = 0
    each_row: bool = False  # whether each row is a cluster, whatever its key
    half_life: float = 0.0  # after which a row counts half; with 0, rows never fade
    is_timed: bool = False  # whether that is in microseconds, and not in rows

    @property
    def keys(self) -> int:
        return self.absorbed + self.clustered

    @property
    def width(self) -> int:
        """The number of covariates, and one for the response."""
        return self.bounds.shape[1]

    @property
    def has_scatter(self) -> bool:
        """Whether the blocks hold cross-products, and not just counts and means."""
        return self.full or self.refine

    @property
    def has_only_blocks(self) -> bool:
        """Whether a row goes to nothing but a page, and so needs no identity."""
        return not (self.k or self.keys or self.half_life)

    @property
    def blocks(self) -> int:
        """The most blocks. They are halved if they would take more memory than a small k's rows do."""
        if self.half_life or not self.has_scatter:  # each pane of a half-life is one block
            return 1
        kept_cells = max((self.k + self.sample_size) * (self.width + 3), _NEGLIGIBLE_CELLS)
        block_cells = 2 + self.width * (self.width + 3) // 2
        return _BLOCKS // 2 if self.k and _BLOCKS * block_cells > kept_cells else _BLOCKS
