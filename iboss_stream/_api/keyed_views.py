"""What `cluster=` and `absorb=` add to the data that inference works from."""

from __future__ import annotations

from dataclasses import replace

from iboss_stream._inference.fits.absorbed import Absorbed, absorb
from iboss_stream._inference.fits.data import FitData, KeptRows
from iboss_stream._inference.fits.sums import CellSums, Clusters
from iboss_stream._sketch.kernels.heaps import RetainedRows
from iboss_stream._sketch.kernels.key_index import KEY_BITS
from iboss_stream._sketch.sketch import Contents
from iboss_stream._state.state import State


def with_keys(data: FitData, state: State, contents: Contents, columns: list[int]) -> FitData:
    """The data with their clusters, and less their absorbed effects. `columns` are those of the data."""
    keys = state.options.key_columns
    cells = contents.cells
    assert cells is not None
    sums = CellSums(cells.keys, cells.counts, cells.weights, cells.origins, cells.offsets, cells.scatter)
    sums = sums.of_columns(columns)
    if keys.absorb:
        absorbed, cross, cell_means = absorb(sums, keys.absorb, state.level_names.texts)
        p = cells.origins.shape[1] - 1  # a retained row has p covariates, then its keys, then the response
        levels = slice(p, p + len(keys.absorb))
        data = replace(
            data,
            selected=_less_effects(data.selected, contents.subdata, absorbed, columns, levels),
            sampled=_less_effects(data.sampled, contents.sample, absorbed, columns, levels),
            cross=cross,
            absorbed=absorbed,
        )
    else:
        cell_means = sums.centred_means()
    if keys.cluster:
        joined = cells.bits < KEY_BITS
        clusters = Clusters(
            keys.cluster, joined, sums.scatter, cells.cluster, cells.weights.copy(), cell_means
        )
        data = replace(data, clusters=clusters)
    return data


def _less_effects(
    kept: KeptRows, retained: RetainedRows, absorbed: Absorbed, columns: list[int], levels: slice
) -> KeptRows:
    within, leverage = absorbed.take_from(retained.rows[:, columns], retained.rows[:, levels])
    values = kept.values._replace(X=within[:, :-1], y=within[:, -1])
    return kept._replace(values=values, raw=kept.values, effect_leverage=values.w * leverage)
