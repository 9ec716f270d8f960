"""What a selector holds at one moment: the input of all inference."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, wraps
from typing import Any, NamedTuple, TypeVar

import numpy as np

from iboss_stream._inference.fits.absorbed import Absorbed
from iboss_stream._inference.fits.lstsq import Fit, Observations, least_squares, least_squares_from
from iboss_stream._sketch.crossproducts import CrossProducts
from iboss_stream._sketch.fading import Decay
from iboss_stream._sketch.table import Table

T = TypeVar("T")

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


class Clusters(NamedTuple):
    """Each cluster's cross-products, as a part within its cells and a part between them."""

    name: str
    """As in `cluster` or `absorb`. Blocks of the stream have none."""
    joined: bool
    """Whether there were so many that some have been joined."""
    scatter: np.ndarray
    """For each cluster, the lower triangle of the cross-products about its cells' means."""
    cluster: np.ndarray
    """That of each cell."""
    weights: np.ndarray
    means: np.ndarray
    """Each cell's mean, less the overall mean and any absorbed effects."""
    size: int
    """G, the number of clusters. Those that hold only singletons do not count."""
    effects: tuple[int, ...] = ()
    """What each absorbed factor adds to K. Effects that are nested in the clusters add nothing."""


class Provenance(NamedTuple):
    """Where the rows came from, how the kept ones were chosen, and what became of the others."""

    streams: Sequence[tuple[str | None, Sequence[tuple[int, str | None]]]]
    """Each stream's name, and the position at which each of its files begins."""
    heap_columns: Sequence[str]
    """The column of each pair of heaps."""
    selected_on: list[int]
    """Which of the features the subdata was selected on."""
    seed: int
    skipped: Mapping[str, int]
    left_out: Mapping[str, str]
    notes: tuple[str, ...]
    where: str | None = None
    filtered: int = 0
    """The rows that `where` left out."""
    discreet: bool = False
    """Whether warnings quote no cell."""
    half_life: float | str | None = None


class Stages(NamedTuple):
    """What two-stage least squares fits. two_stage.py explains them."""

    first: tuple[FitData, ...]
    """Each endogenous column, on the instruments and the other features."""
    second: FitData
    conditional: tuple[FitData, ...]
    """If there are several first stages, each with only what the others leave of its response."""
    is_identified: bool


@dataclass(frozen=True, eq=False)
class FitData:
    """The columns of every array are the features, and then the response.

    Whatever is derived from the fields is computed on first use, so that one fit pays only for itself.
    """

    features: list[str]
    target: str
    n: int
    weight: float
    """The total weight of the n rows, which is n if they have no weights."""
    means: np.ndarray
    """The point that every fit passes through: the weighted means of all n rows, or 0 with no intercept."""
    selected: KeptRows
    """With k=0 it has no rows, and nor has `sampled`."""
    sampled: KeptRows
    provenance: Provenance
    cross: CrossProducts | None
    """Exact, or as the refined fit estimates them."""
    full: bool
    """Whether the selector's options make `cross` exact however many rows come."""
    blocks: Table | None = None
    """The parts of `cross`, by block of the stream. None if some rows came without them."""
    beside: Table | None = None
    """After a merge in an unknown order, `blocks` have the parts end to end, and these side by side."""
    clusters: tuple[Clusters, ...] = ()
    """By each name in `cluster`. If there are two, a third is by their pairs."""
    stand_ins: tuple[Clusters, ...] = ()
    """With absorbed effects and no `cluster`: by each factor that has enough levels, and by any blocks."""
    absorbed: Absorbed | None = None
    """If there are absorbed effects, `cross` and the kept rows' `values` are without them."""
    has_intercept: bool = True
    stages: Stages | None = None
    """If the model has instruments."""
    instruments: tuple[int, ...] | None = None
    """In a first stage, those of its features that the model itself leaves out."""
    decay: Decay | None = None
    """With a half-life, which all weights then include."""

    @property
    def effective_n(self) -> int:
        """As many rows that never fade would tell as much."""
        return self.n if self.decay is None else round(self.decay.effective_rows)

    @property
    def unidentified(self) -> list[str]:
        """The endogenous features, if the instruments cannot tell their effects from those of the others."""
        stages = self.stages
        return [] if stages is None or stages.is_identified else [stage.target for stage in stages.first]

    @property
    def solved(self) -> FitData:
        """The data whose least squares, and its errors, are the model's fit."""
        return self if self.stages is None else self.stages.second

    @property
    def shown(self) -> slice:
        """Of the intercept and the slopes, those that a table lists."""
        return slice(0 if self.has_intercept else 1, None)

    @property
    def k(self) -> int:
        return len(self.selected.ids)

    @property
    def is_weighted(self) -> bool:
        return self.selected.values.weights is not None

    @property
    def spare_rows(self) -> int:
        """n - K, where K counts the coefficients of `overall_fit`."""
        return self.n - len(self.overall_fit.kept) - 1 - self.absorbed_df(self.n)

    @property
    def has_flat_response(self) -> bool:
        """Whether absorbed effects leave nothing of it, so that no error can be estimated."""
        return self.absorbed is not None and bool(self.absorbed.vanished[-1])

    def absorbed_df(self, rows: int) -> int:
        """The degrees of freedom that absorbed effects take from so many rows, beyond the intercept's.

        The effects come from all n rows, so fewer rows bear only their share. With no intercept it is -1.
        """
        if self.absorbed is None:
            return 0 if self.has_intercept else -1
        return (self.absorbed.rank - 1) * rows // self.n

    @cached_property
    def side_by_side(self) -> FitData | None:
        """The same data with `beside` for their blocks."""
        return None if self.beside is None else replace(self, blocks=self.beside, beside=None)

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
        return least_squares(*self.selected.values, self.has_intercept)

    @property
    def has_overall_fit(self) -> bool:
        return self.cross is not None or self.n == self.k

    @property
    def fitted_cross(self) -> CrossProducts | None:
        """`cross`, unless all rows are kept. Rows hold twice the digits that their cross-products do."""
        return self.cross if self.n > self.k else None

    @cached_property
    def overall_fit(self) -> Fit:
        """Least squares on all n rows, exact or refined. It needs `has_overall_fit`."""
        if (cross := self.fitted_cross) is None:
            return self.fit
        return least_squares_from(cross.scatter, cross.means, self.weight, self.has_intercept)


def computed_once(derive: Callable[[FitData], T]) -> Callable[[FitData], T]:
    """Keep a function's result with the data, as a `cached_property` does."""

    @wraps(derive)
    def cached(data: FitData) -> T:
        derived = vars(data)
        if derive.__name__ not in derived:
            derived[derive.__name__] = derive(data)
        return derived[derive.__name__]

    return cached
