"""How an estimate reads the raw rows that it is asked to predict."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from iboss_stream._batches.choice import without_strays
from iboss_stream._design.design import Design
from iboss_stream._design.key_columns import KeyColumns, level_keys
from iboss_stream._intake.intake import predictors
from iboss_stream._migrations.labels import with_old_names
from iboss_stream._read.coerce import weights_in
from iboss_stream._state.options import Options
from iboss_stream._state.roles import Roles

_PREDICTED_CELLS = 2**19  # of dummies, written out at a time
_KEYWORDS = ("formula", "features", "target", "bounds", "weight")


@dataclass(frozen=True)
class NewRowReader:
    """Its fields are plain data, from which the design can be made again."""

    keywords: Mapping[str, Any]
    """Those arguments of `Selector` that bear on how a row is read."""
    absorb: tuple[str, ...]
    levels: Mapping[str, tuple[str, ...]]
    empty_levels: list[int]
    """The design's columns for levels that no row has had."""
    times: tuple[str, ...] | None
    """The features that may hold times, or None if any may."""
    old_names: tuple[str, ...] = ()
    """As in `LabelFacts`."""
    first_stage: NewRowReader | None = None

    @classmethod
    def of(
        cls, roles: Roles, empty_levels: list[int], times: tuple[str, ...] | None, old_names: tuple[str, ...]
    ) -> NewRowReader:
        keywords = {name: getattr(roles.options, name) for name in _KEYWORDS}
        design = roles.design.for_predictions()
        empty_levels = [column for column in empty_levels if column < len(design.columns)]
        reader = cls(
            keywords, roles.options.key_columns.absorb, dict(design.levels), empty_levels, times, old_names
        )
        vars(reader)["_design"] = design
        return reader

    @property
    def has_levels(self) -> bool:
        return bool(self.levels or self.absorb)

    @property
    def weight(self) -> str | None:
        return self.keywords["weight"]

    def pieces(self, X: Any) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Dummies take far more room than labels, so those rows come in pieces. No rows make one piece."""
        design = self._design
        batch = predictors(X, KeyColumns(self.absorb).wanted(design.wanted))
        batch = with_old_names(batch, self.old_names) if self.old_names else batch
        step = max(_PREDICTED_CELLS // max(len(design.columns), 1) if self.levels else batch.size, 1)
        for start in range(0, max(batch.size, 1), step):
            piece = batch.cut(start, start + step) if batch.size > step else batch
            keys = [level_keys(piece, name) if piece.size else () for name in self.absorb]
            piece = without_strays(piece, design.wanted.predictors, self.times)
            yield design.matrix(piece, self.empty_levels), np.array(keys).T

    def weights(self, X: Any) -> np.ndarray | None:
        return None if self.weight is None else weights_in(X, self.weight)

    @cached_property
    def _design(self) -> Design:
        return Options(**self.keywords).checked().design(self.levels).for_predictions()
