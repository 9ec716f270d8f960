"""Absorbed effects: each column less its fit on the levels' dummies, from the cells alone.

By the theorem of Frisch, Waugh and Lovell, a fit to such columns has the slopes and the residuals of a fit
with the dummies. Each column keeps its overall mean, so the intercept is that of an average level.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from iboss_stream._inference.fits.projection import Components, Projection
from iboss_stream._sketch.cell_table import CellValues
from iboss_stream._sketch.crossproducts import CrossProducts
from iboss_stream._sketch.kernels.key_index import KeyIndex
from iboss_stream._sketch.table import Table, triangle_cells

# What is left of a column is mere rounding if it is below this share of the column's own size.
_ROUNDING = 64 * np.finfo(np.float64).eps
_ROW_ROUNDING = 1e-9  # single rows lie further out


class AbsorbedFactor(NamedTuple):
    """Each array has an entry for each level."""

    column: str
    keys: np.ndarray
    """Rising."""
    names: np.ndarray
    """As bytes."""
    counts: np.ndarray
    weights: np.ndarray
    effects: np.ndarray
    """On each covariate and on the response. Their weighted mean over the levels is 0."""

    def find(self, keys: np.ndarray) -> np.ndarray:
        """The level of each key, or -1 if no row has had it."""
        levels = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return np.where(self.keys[levels] == keys, levels, -1)


class RowEffects(NamedTuple):
    within: np.ndarray
    """The rows less the effects of their levels. NaN where the data do not determine those."""
    leverage: np.ndarray
    """What those effects add to the variance of the overall mean, in units of the residual variance."""


@dataclass(frozen=True, eq=False)
class Absorbed:
    """Columns are the features, and then the response."""

    factors: tuple[AbsorbedFactor, ...]
    components: Components
    rank: int
    """Of the dummies, which span the intercept too."""
    means: np.ndarray
    response_scatter: float
    """The response's centred sum of squares, with its effects."""
    vanished: np.ndarray
    """Which columns the effects leave nothing of."""
    rms: np.ndarray
    """The root mean square of each column, with its effects."""
    converged: bool
    singletons: int = 0
    """The rows that their effects fit exactly, since each is alone in a level, or is once others are gone."""

    def take_from(self, rows: np.ndarray, keys: np.ndarray) -> RowEffects:
        """`keys` has a column for each factor."""
        levels = [factor.find(column) for factor, column in zip(self.factors, keys.T, strict=True)]
        determined = np.min(levels, axis=0) >= 0
        # Between components, any constant can be moved from one factor's effects to the other's.
        for (a, b), (of_a, of_b) in self.components.items():
            determined &= of_a[levels[a]] == of_b[levels[b]]
        within = rows.copy()
        leverage = np.zeros(len(keys))
        for factor, level in zip(self.factors, levels, strict=True):
            within -= factor.effects[level]
            # This is exact for one factor, and for several that are balanced against each other.
            leverage += np.maximum(1 / factor.weights[level] - 1 / factor.weights.sum(), 0.0)
        within[~determined] = np.nan
        # Of a column that vanished, only rounding is left. Make it exactly constant, so that it is aliased.
        is_rounding = self.vanished & (np.abs(within - self.means) <= _ROW_ROUNDING * self.rms)
        return RowEffects(np.where(is_rounding, self.means, within), leverage)


class WithinCells(NamedTuple):
    """Each array has an entry for each cell."""

    weights: np.ndarray
    means: np.ndarray
    """What the effects and the overall mean leave of its mean."""
    levels: Sequence[np.ndarray] = ()
    """Its level of each factor."""
    counted: np.ndarray | slice = slice(None)
    """An index of the cells that are no singletons."""


def absorb(
    table: CellValues, columns: Sequence[str], names_of: Callable[[np.ndarray], np.ndarray]
) -> tuple[Absorbed, CrossProducts, WithinCells]:
    """The effects of `columns`, whose levels have the `names_of` their keys; and the sums without them."""
    cells = table.heads
    width = cells.width
    weights = np.ascontiguousarray(cells.weights)
    total = float(weights.sum())
    # Each column's sum of squares about 0, a column at a time since the cells may be many.
    squares = np.array([weights @ (cells.origins[:, j] + cells.offsets[:, j]) ** 2 for j in range(width)])
    between_cells = _response_scatter(cells)

    level_keys, codes = zip(*map(_levels, table.keys.T[: len(columns)]), strict=True)
    projection = Projection(codes, weights)
    effects, left = _decompose(cells, projection)
    # Move the overall mean out of the effects, so that each factor's average 0.
    means = np.zeros(width)
    for effect, level_weights in zip(effects, projection.level_weights, strict=True):
        center = level_weights @ effect / total
        effect -= center
        means += center

    # The cross-products are those within the cells, plus those of what is left of the cells' means.
    in_cells = table.ways[0].scatter.sum(axis=0).take(triangle_cells(width))
    scatter = in_cells + np.array([(weights * column) @ left for column in left.T])
    vanished = scatter.diagonal() <= _ROUNDING**2 * squares
    scatter[vanished] = scatter[:, vanished] = 0.0
    left[:, vanished] = 0.0

    components = projection.components()
    counts = [np.bincount(code, cells.counts).astype(np.int64) for code in codes]
    names = map(names_of, level_keys)
    is_single = _singletons(codes, counts)
    absorbed = Absorbed(
        factors=tuple(
            map(AbsorbedFactor, columns, level_keys, names, counts, projection.level_weights, effects)
        ),
        components=components,
        rank=projection.rank(components),
        means=means,
        response_scatter=float(in_cells[-1, -1] + between_cells),
        vanished=vanished,
        rms=np.sqrt(squares / total),
        converged=projection.converged,
        singletons=int(is_single.sum()),
    )
    cross = CrossProducts(int(counts[0].sum()), means, np.zeros(width), scatter, total)
    counted = ~is_single if absorbed.singletons else slice(None)  # a slice makes no copy
    return absorbed, cross, WithinCells(weights, left, codes, counted)


def _levels(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct keys in order, and each cell's place among them. Only the levels are sorted."""
    index = KeyIndex(1)
    numbers = index.number(keys[:, None])
    distinct, places = np.unique(index.keys[:, 0], return_inverse=True)
    return distinct, places[numbers]


def _singletons(codes: Sequence[np.ndarray], counts: Sequence[np.ndarray]) -> np.ndarray:
    """Which cells are the only row of some level, once other such cells have been taken away."""
    is_single = np.zeros(len(codes[0]), bool)
    alone = [np.flatnonzero(each == 1) for each in counts]
    if not any(map(len, alone)):
        return is_single
    counts = [each.copy() for each in counts]
    # When a level has one row left, the sum of its cells' numbers is that row's cell. So a round costs only
    # what it removes, however long a chain of them is.
    sums = [np.bincount(code, np.arange(len(code))).astype(np.int64) for code in codes]
    while any(map(len, alone)):
        cells = np.unique(np.concatenate([each[levels] for each, levels in zip(sums, alone, strict=True)]))
        is_single[cells] = True
        for factor, code in enumerate(codes):
            levels = code[cells]
            np.subtract.at(counts[factor], levels, 1)
            np.subtract.at(sums[factor], levels, cells)
            alone[factor] = levels[counts[factor][levels] == 1]
    return is_single


def _response_scatter(cells: Table) -> float:
    """The sum of squares of the cells' mean responses."""
    response = cells.with_columns(np.array([cells.width - 1]))
    return float(cells.weights @ response.centred_means[:, 0] ** 2)


def _decompose(cells: Table, projection: Projection) -> tuple[list[np.ndarray], np.ndarray]:
    """Split the cells' means into a table of effects for each factor, and what is left."""
    width = cells.width
    effects = [np.zeros((len(weights), width), order="F") for weights in projection.level_weights]
    left = np.zeros((len(cells.weights), width), order="F")
    for j in range(width):
        column = left[:, j]
        # A mean is an origin plus an offset. Large effects come off the origins alone first, which is exact,
        # so the offsets keep their digits. The second pass also removes what rounding left in the first.
        for part in (cells.origins[:, j], cells.offsets[:, j]):
            column += part
            found = projection.effects(column)
            largest_first = np.argsort([-np.abs(effect).max() for effect in found])
            for factor in largest_first:
                effects[factor][:, j] += found[factor]
                column -= found[factor][projection.codes[factor]]
    return effects, left
