"""A state as the data that inference works from."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from iboss_stream._api.keyed_views import with_keys
from iboss_stream._data.batch import Batch, Columns
from iboss_stream._data.choice import without_strays
from iboss_stream._design.design import Design
from iboss_stream._errors import listing
from iboss_stream._inference.data import FitData, KeptRows
from iboss_stream._inference.lstsq import Observations
from iboss_stream._sketch.contents import Contents
from iboss_stream._sketch.kernels.heaps import RetainedRows
from iboss_stream._state.notes import no_data, notes_of
from iboss_stream._state.state import State
from iboss_stream._state.store import SingleStore

Reader = Callable[[Any, Columns], Batch]
"""Turns whatever a prediction is asked for into a batch."""
_PREDICTED_CELLS = 2**19  # of dummies, written out at a time
_IN_FIELDS = {"sums", "subdata", "sample", "products", "cells"}  # the statistics that have fields in FitData


def fit_data_of(state: State[SingleStore], read: Reader) -> FitData:
    """Later updates of the state do not change the result."""
    design = state.design
    sketch = state.store.sketch
    if design is None or sketch is None:
        raise no_data(state)
    options = state.options
    contents = sketch.contents()

    # The sketch has every column of the design. A fit leaves out some, such as a formula's reference levels.
    fitted = design.fitted
    selecting = set(design.select)
    totals, rounding_errors = contents.sums
    sums = totals + rounding_errors
    empty_levels = design.empty_levels(sums, contents.subdata.rows)
    is_weighted = _has_weights(contents)
    wanted = options.key_columns.wanted(design.wanted)
    data = FitData(
        n=contents.n,
        weight=contents.weight,
        means=sums[[*fitted, -1]] / (contents.weight or 1.0),
        selected=_kept_rows(contents.subdata, design, is_weighted),
        sampled=_kept_rows(contents.sample, design, is_weighted),
        cross=contents.cross,
        cross_columns=fitted,
        blocks=contents.blocks,
        statistics={name: value for name, value in contents.values.items() if name not in _IN_FIELDS},
        full=options.full or bool(options.key_columns),
        features=design.features,
        target=design.response,
        selected_on=[feature for feature, column in enumerate(fitted) if column in selecting],
        heap_columns=[design.columns[column] for column in design.select],
        streams=[(stream.name, stream.files) for stream in state.streams],
        seed=options.seed,
        skipped=state.skips.by_reason(),
        where=options.where,
        filtered=state.filtered,
        left_out=state.left_out,
        notes=(*_reference_notes(design, empty_levels), *notes_of(state)),
        # Partial functions, since an estimate pickles these and a closure cannot be pickled.
        cut=functools.partial(_cut, read, design, wanted) if design.levels else None,
        encode=functools.partial(_encode, read, design, state.times, empty_levels),
    )
    return with_keys(data, state, contents, read) if options.key_columns and contents.n else data


def _has_weights(contents: Contents) -> bool:
    """Weights that average 1 add up to n, so the retained rows are looked at too."""
    retained = (contents.subdata, contents.sample)
    return contents.weight != contents.n or any((rows.weights != 1).any() for rows in retained)


def _kept_rows(retained: RetainedRows, design: Design, is_weighted: bool) -> KeptRows:
    width = len(design.columns)
    fits_every_column = design.fitted == list(range(width))
    X = retained.rows[:, slice(width) if fits_every_column else design.fitted]  # a slice makes no copy
    y = retained.rows[:, -1]
    return KeptRows(
        Observations(X, y, retained.weights if is_weighted else None), retained.ids, retained.heap
    )


def _encode(
    read: Reader, design: Design, times: tuple[str, ...] | None, empty_levels: list[int], X: Any
) -> np.ndarray:
    """The raw rows of a prediction as a matrix of the features. Released pickles name this function."""
    batch = read(X, design.wanted)
    batch = without_strays(batch, design.wanted.predictors, times)
    return design.matrix(batch, empty_levels)


def _cut(read: Reader, design: Design, wanted: Columns, X: Any) -> Iterator[Batch]:
    """The raw rows of a prediction in pieces whose matrices stay small. No rows make one empty piece."""
    batch = read(X, wanted)
    step = max(_PREDICTED_CELLS // max(len(design.columns), 1), 1)
    return (batch.cut(start, start + step) for start in range(0, max(batch.size, 1), step))


def _reference_notes(design: Design, empty_levels: list[int]) -> Iterator[str]:
    # A reference level is a column that is not fitted. Those of interactions would only repeat the news.
    references = [design.columns[column] for column in empty_levels if column not in design.fitted]
    absent = [name for name in references if ":" not in name]
    if absent:
        yield (
            f"No row has the reference level {listing(absent)}. The aliased level stands in for it, so the "
            "intercept and the other levels' slopes are relative to that one."
        )
