"""What a selector holds at one moment: the input of all inference."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from iboss_stream._inference.absorbed import Absorbed
from iboss_stream._inference.clustered import Clusters
from iboss_stream._inference.jackknife import Jackknife, jackknife_of
from iboss_stream._inference.lstsq import Fit, Observations, least_squares, least_squares_from
from iboss_stream._inference.misfit import Misfit, check_misfit
from iboss_stream._inference.subdata import Subdata
from iboss_stream._sketch.crossproducts import CrossProducts
from iboss_stream._sketch.kernels.stream_blocks import StreamBlocks

_IDENTITY = np.dtype((np.void, 24))
"""A row's three 8-byte ids as one value, so that rows can be looked up in a set."""


class KeptRows(NamedTuple):
    """The rows of one cascade, in stream order."""

    values: Observations
    ids: np.ndarray
    """Each row's stream number, position and item."""
    heap: np.ndarray
    """The number of the heap that holds each row."""
    raw: Observations | None = None
    """The rows as they came, if absorbed effects have been taken from `values`."""
    effect_leverage: np.ndarray | float = 0.0
    """What those effects add to each row's leverage: about 1/m, in a level of m rows."""

    @property
    def as_given(self) -> Observations:
        return self.values if self.raw is None else self.raw

    def identities(self) -> list[Any]:
        return np.ascontiguousarray(self.ids).view(_IDENTITY).ravel().tolist()


class NewRows(NamedTuple):
    """Rows to predict."""

    matrix: np.ndarray
    """Their features, less any absorbed effects."""
    effects: np.ndarray | float = 0.0
    """The absorbed effects on the response."""
    leverage: np.ndarray | float = 0.0
    """The variance of those, in units of the residual variance."""


class WeightColumn(NamedTuple):
    """Estimates pickle it."""

    name: str
    reader: Callable[[Any, str], np.ndarray | None]
    """From raw rows and the name: each row's weight, or None if they come without the column."""


@dataclass(frozen=True, eq=False)
class FitData:
    """Whatever is derived from the fields is computed on first use, so that one fit pays only for itself."""

    n: int
    weight: float
    """The total weight of the n rows, which is n if they have no weights."""
    means: np.ndarray
    """Weighted, over all n rows: the features, then the response."""
    selected: KeptRows
    sampled: KeptRows
    cross: CrossProducts | None
    """Of all n rows: exact, or as the refined fit estimates them."""
    cross_columns: list[int]
    """Where the features stand among the columns of `cross`."""
    full: bool
    """Whether the selector was asked for exact cross-products."""
    features: list[str]
    target: str
    selected_on: list[int]
    """Which of the features the subdata was selected on."""
    heap_columns: Sequence[str]
    """The column of each pair of heaps."""
    streams: Sequence[tuple[str | None, Sequence[tuple[int, str | None]]]]
    """Each stream's name, and the position at which each of its files begins."""
    seed: int
    skipped: Mapping[str, int]
    left_out: Mapping[str, str]
    notes: tuple[str, ...]
    encode: Callable[[Any], np.ndarray]
    """Turns the raw rows of a prediction into a matrix of the features."""
    weight_column: WeightColumn | None = None
    blocks: StreamBlocks | None = None
    """The parts of `cross`, by block of the stream. It is None if some rows came without them."""
    where: str | None = None
    filtered: int = 0
    """The rows that `where` left out."""
    clusters: Clusters | None = None
    absorbed: Absorbed | None = None
    """If there are absorbed effects, `cross` and the kept rows' `values` are without them."""
    encode_levels: Callable[[Any], np.ndarray] | None = None
    """Turns the raw rows of a prediction into the keys of their absorbed levels."""
    cut: Callable[[Any], Iterable[Any]] | None = None
    """Cuts the raw rows of a prediction into pieces, if their matrix would be far larger than they are."""
    statistics: Mapping[str, Any] | None = None
    """By name, the value of each statistic of the sketch that has no field above."""

    @property
    def k(self) -> int:
        return len(self.selected.ids)

    @property
    def spare_rows(self) -> int:
        """n - K, where K counts the coefficients of `overall_fit`."""
        assert self.overall_fit is not None
        return self.n - len(self.overall_fit.kept) - 1 - self.absorbed_df(self.n)

    def new_rows(self, X: Any) -> Iterator[NewRows]:
        """The raw rows of a prediction as the fit sees them, all at once or in several pieces."""
        for piece in [X] if self.cut is None else self.cut(X):
            matrix = self.encode(piece)
            if self.absorbed is None or self.encode_levels is None:
                yield NewRows(matrix)
                continue
            rows = np.column_stack([matrix, np.zeros(len(matrix))])  # 0 less the effects is minus the effects
            within, leverage = self.absorbed.take_from(rows, self.encode_levels(piece), self.cross_columns)
            yield NewRows(within[:, :-1], -within[:, -1], leverage)

    def absorbed_df(self, rows: int) -> int:
        """The degrees of freedom that absorbed effects take from so many rows, beyond the intercept's.

        The effects come from all n rows, so fewer rows bear only their share.
        """
        return 0 if self.absorbed is None else (self.absorbed.rank - 1) * rows // self.n

    @cached_property
    def subdata(self) -> Subdata:
        heaps = [f"{name} {end}" for name in self.heap_columns for end in ("low", "high")]
        return self._table(self.selected, heaps)

    @cached_property
    def sample(self) -> Subdata:
        return self._table(self.sampled, ["sample"])

    @cached_property
    def others(self) -> Observations:
        """A uniform sample of the rows outside the subdata."""
        return self.sampled.values.take(self.is_other)

    @cached_property
    def is_other(self) -> np.ndarray:
        """Which sampled rows are outside the subdata."""
        selected = set(self.selected.identities())
        return ~np.fromiter(map(selected.__contains__, self.sampled.identities()), bool)

    @cached_property
    def pooled(self) -> Observations:
        """The subdata, followed by `others`."""
        return self.selected.values.followed_by(self.others)

    @cached_property
    def fit(self) -> Fit:
        """Least squares on the subdata."""
        return least_squares(*self.selected.values)

    @cached_property
    def overall_fit(self) -> Fit | None:
        """Least squares on all n rows, exact or refined, if there is any way to know it."""
        if self.n == self.k:  # rows hold twice the digits that their cross-products do
            return self.fit
        if self.cross is None:
            return None
        return least_squares_from(self.cross, self.cross_columns, self.weight)

    @cached_property
    def jackknife(self) -> Jackknife:
        """Of `overall_fit`. It needs `blocks`."""
        assert self.blocks is not None and self.overall_fit is not None
        return jackknife_of(self.blocks, self.cross_columns, self.overall_fit)

    @cached_property
    def effective_clusters(self) -> np.ndarray:
        """For each slope of `overall_fit`, how many clusters it rests on. It needs `clusters`."""
        fit = self.overall_fit
        assert self.clusters is not None and fit is not None
        return self.clusters.effective_counts(np.array(self.cross_columns, np.int64)[fit.kept], fit)

    @cached_property
    def misfit(self) -> Misfit:
        return check_misfit(self.pooled, self.k)

    def _table(self, rows: KeptRows, heaps: list[str]) -> Subdata:
        X, y, weights = rows.as_given
        stream, position, item = rows.ids.T
        return Subdata(
            features=self.features,
            target=self.target,
            X=X.copy(order="C"),
            y=y.copy(),
            stream=np.array([name for name, _ in self.streams], dtype=object)[stream],
            position=position,
            item=item,
            heap=np.array(heaps, dtype=object)[rows.heap],
            weights=None if weights is None else weights.copy(),
            _stream_number=stream,
            _files=[files for _, files in self.streams],
        )
