"""What `cluster=` and `absorb=` add to the data that inference works from."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from iboss_stream._inference.fits.absorbed import Absorbed, absorb
from iboss_stream._inference.fits.data import Clusters, FitData, KeptRows
from iboss_stream._sketch.cells import Cells
from iboss_stream._sketch.kernels.key_index import KEY_BITS
from iboss_stream._sketch.sketch import Contents
from iboss_stream._state.state import State


def with_keys(data: FitData, state: State, contents: Contents, cells: Cells) -> FitData:
    """The data with their clusters, and less their absorbed effects. `cells` have the data's columns."""
    keys = state.options.key_columns
    if keys.absorb:
        absorbed, cross, cell_means = absorb(cells, keys.absorb, state.level_names.texts)
        # A retained row has the covariates, then its keys, then the response.
        first_key = contents.subdata.rows.shape[1] - 1 - len(keys)
        levels = slice(first_key, first_key + len(keys.absorb))
        data = replace(
            data,
            selected=_less_effects(data.selected, contents.subdata.rows[:, levels], absorbed),
            sampled=_less_effects(data.sampled, contents.sample.rows[:, levels], absorbed),
            cross=cross,
            absorbed=absorbed,
        )
    else:
        cell_means = cells.centred_means if data.has_intercept else cells.origins + cells.offsets
    if keys.cluster:
        joined = cells.bits < KEY_BITS
        clusters = Clusters(
            keys.cluster, joined, cells.scatter, cells.cluster, cells.weights.copy(), cell_means
        )
        data = replace(data, clusters=clusters)
    return data


def _less_effects(kept: KeptRows, keys: np.ndarray, absorbed: Absorbed) -> KeptRows:
    within, leverage = absorbed.take_from(np.column_stack([kept.values.X, kept.values.y]), keys)
    values = kept.values._replace(X=within[:, :-1], y=within[:, -1])
    return kept._replace(values=values, raw=kept.values, effect_leverage=values.w * leverage)
