"""What `cluster=` and `absorb=` add to the data that inference works from."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from iboss_stream._data.batch import Batch, Columns
from iboss_stream._design.key_columns import level_keys
from iboss_stream._inference.absorbed import Absorbed, absorb, centred_means
from iboss_stream._inference.clustered import Clusters
from iboss_stream._inference.data import FitData, KeptRows
from iboss_stream._sketch.contents import Contents
from iboss_stream._sketch.kernels.heaps import RetainedRows
from iboss_stream._sketch.kernels.key_index import KEY_BITS
from iboss_stream._state.state import State


def with_keys(
    data: FitData, state: State, contents: Contents, read: Callable[[Any, Columns], Batch]
) -> FitData:
    """The data with their clusters, and less their absorbed effects."""
    keys = state.options.key_columns
    cells = contents.values["cells"]
    if keys.absorb:
        absorbed, cell_means = absorb(cells, keys.absorb, state.level_names.sorted_names)
        data = replace(
            data,
            selected=_less_effects(data.selected, contents.subdata, absorbed, data.cross_columns),
            sampled=_less_effects(data.sampled, contents.sample, absorbed, data.cross_columns),
            cross=absorbed.cross,
            absorbed=absorbed,
            encode_levels=functools.partial(_encode_levels, read, keys.absorb),
        )
    else:
        cell_means = centred_means(cells)
    if keys.cluster:
        joined = cells.bits < KEY_BITS
        clusters = Clusters(
            keys.cluster, joined, cells.scatter, cells.cluster, cells.weights.copy(), cell_means
        )
        data = replace(data, clusters=clusters)
    return data


def _less_effects(kept: KeptRows, retained: RetainedRows, absorbed: Absorbed, fitted: list[int]) -> KeptRows:
    p = len(absorbed.vanished) - 1  # a retained row has p covariates, then its keys, then the response
    keys = retained.rows[:, p : p + len(absorbed.factors)]
    within, leverage = absorbed.take_from(retained.rows[:, [*fitted, -1]], keys, fitted)
    values = kept.values._replace(X=within[:, :-1], y=within[:, -1])
    return kept._replace(values=values, raw=kept.values, effect_leverage=values.w * leverage)


def _encode_levels(read: Callable[[Any, Columns], Batch], names: tuple[str, ...], X: Any) -> np.ndarray:
    """Estimates pickle this by name."""
    batch = read(X, Columns((), None, names))
    if not batch.size:
        return np.zeros((0, len(names)))
    return np.column_stack([level_keys(batch.labels[name]) for name in names])
