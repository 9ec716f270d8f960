"""What `cluster=` and `absorb=` add to the data that inference works from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from iboss_stream._design.continuous import refuse_continuous
from iboss_stream._inference.fits.absorbed import Absorbed, WithinCells, absorb
from iboss_stream._inference.fits.data import Clusters, FitData, KeptRows
from iboss_stream._sketch.cell_table import Way
from iboss_stream._sketch.cells import Cells
from iboss_stream._sketch.kernels.key_index import KEY_BITS
from iboss_stream._sketch.sketch import Contents
from iboss_stream._sketch.table import Table
from iboss_stream._state.state import State

_LEAST_LEVELS = 10  # of a factor whose levels stand in for clusters


def with_keys(
    data: FitData, state: State, contents: Contents, cells: Cells, effects: Sequence[str]
) -> FitData:
    """The data with their clusters, and less these absorbed `effects`. `cells` have the data's columns."""
    keys = state.options.key_columns
    first = cells[0]
    if effects:
        places = np.array([keys.absorb.index(name) for name in effects])
        chosen = first if effects == keys.absorb else first._replace(keys=first.keys[:, places])
        absorbed, cross, within = absorb(chosen, effects, state.level_names.texts)
        for factor in absorbed.factors:
            refuse_continuous(state.options.formula, factor.column, factor.names, factor.counts)
        # A retained row has the covariates, then its keys, then the response.
        levels = contents.subdata.rows.shape[1] - 1 - len(keys) + places
        data = replace(
            data,
            selected=_less_effects(data.selected, contents.subdata.rows[:, levels], absorbed),
            sampled=_less_effects(data.sampled, contents.sample.rows[:, levels], absorbed),
            cross=cross,
            absorbed=absorbed,
        )
        ways = [(way, within) for way in first.ways]
    else:
        if keys.absorb:  # then only the cells have cross-products
            of_blocks = map(first.pooled, () if keys.cluster else first.ways[len(keys.absorb) :])
            blocks = next(of_blocks, None)
            cross = (blocks or first.pooled(first.ways[0])).total()
            data = replace(data, cross=cross, blocks=blocks, beside=next(of_blocks, None))
        if not keys.cluster:
            return data
        ways = [(way, _as_they_are(each.heads, data.has_intercept)) for each in cells for way in each.ways]
    names = (*keys.cluster, "^".join(keys.cluster)) if keys.cluster else (*keys.absorb, "", "")
    found = [_clusters(name, *way, bool(keys.cluster)) for name, way in zip(names, ways, strict=False)]
    if keys.cluster:
        return replace(data, clusters=tuple(found))
    usable = (way for way in found if not way.name or (way.name in effects and way.size >= _LEAST_LEVELS))
    return replace(data, stand_ins=tuple(usable))


def _as_they_are(heads: Table, has_intercept: bool) -> WithinCells:
    return WithinCells(
        heads.weights.copy(), heads.centred_means if has_intercept else heads.origins + heads.offsets
    )


def _clusters(name: str, way: Way, cells: WithinCells, is_named: bool) -> Clusters:
    """A level is nested if all its rows are in one cluster.

    For clusters that the user named, a factor counts in full unless all its levels are, as in fixest. Blocks
    cut through a few levels of any sorted panel, so otherwise each level is judged alone.
    """
    cluster = way.cluster[cells.counted]
    effects = []
    for code in cells.levels:
        level = code[cells.counted]
        some_cluster = np.empty(code.max() + 1, cluster.dtype)
        some_cluster[level] = cluster
        count = _distinct(level[some_cluster[level] != cluster])
        effects.append(max((_distinct(level) if is_named and count else count) - 1, 0))
    joined = way.bits < KEY_BITS
    size = _distinct(cluster)
    return Clusters(name, joined, way.scatter, way.cluster, cells.weights, cells.means, size, tuple(effects))


def _distinct(numbers: np.ndarray) -> int:
    return int(np.count_nonzero(np.bincount(numbers)))


def _less_effects(kept: KeptRows, keys: np.ndarray, absorbed: Absorbed) -> KeptRows:
    within, leverage = absorbed.take_from(np.column_stack([kept.values.X, kept.values.y]), keys)
    values = kept.values._replace(X=within[:, :-1], y=within[:, -1])
    return kept._replace(values=values, raw=kept.values, effect_leverage=values.w * leverage)
