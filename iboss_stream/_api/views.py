"""A state as the data that inference works from."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TypeVar

import numpy as np

from iboss_stream._api.keyed_views import with_keys
from iboss_stream._api.new_rows import NewRowReader
from iboss_stream._design.design import Design
from iboss_stream._errors import listing
from iboss_stream._inference.fits.data import FitData, KeptRows, Provenance
from iboss_stream._inference.fits.lstsq import Observations
from iboss_stream._sketch.cells import Cells
from iboss_stream._sketch.crossproducts import CrossProducts
from iboss_stream._sketch.kernels.heaps import RetainedRows
from iboss_stream._sketch.sketch import Contents
from iboss_stream._sketch.table import Table
from iboss_stream._state.notes import no_data, notes_of
from iboss_stream._state.state import State
from iboss_stream._state.store import SingleStore

Sums = TypeVar("Sums", CrossProducts, Table, Cells)


def fit_data_of(state: State[SingleStore]) -> tuple[FitData, NewRowReader]:
    """Later updates of the state do not change the result."""
    design = state.design
    sketch = state.store.sketch
    if design is None or sketch is None:
        raise no_data(state)
    options = state.options
    contents = sketch.contents()

    selecting = set(design.select)
    total = in_roles(contents.total, design, len(contents.total.origin))
    empty_levels = design.empty_levels(contents.total.means, _signs_of_use(contents))
    is_weighted = _has_weights(contents, options.weight is not None)
    provenance = Provenance(
        streams=[(stream.name, stream.files) for stream in state.streams],
        heap_columns=[design.columns[column] for column in design.select],
        selected_on=[feature for feature, column in enumerate(design.fitted) if column in selecting],
        seed=options.seed,
        skipped=state.skips.by_reason(),
        left_out=state.left_out,
        notes=(*_reference_notes(design, empty_levels), *notes_of(state)),
        where=options.where,
        filtered=state.filtered,
    )
    blocks = contents.blocks
    data = FitData(
        features=design.features,
        target=design.response,
        n=int(total.n),
        weight=float(total.weight),
        means=total.means,
        selected=_kept_rows(contents.subdata, design, is_weighted),
        sampled=_kept_rows(contents.sample, design, is_weighted),
        provenance=provenance,
        cross=total if total.scatter.size else None,
        full=sketch.config.full or bool(options.key_columns),
        blocks=None if blocks is None else in_roles(blocks, design, blocks.width),
    )
    if (cells := contents.cells) is not None and total.n:
        data = with_keys(data, state, contents, in_roles(cells, design, cells.width))
    return data, NewRowReader.of(state, empty_levels)


def in_roles(sums: Sums, design: Design, width: int) -> Sums:
    """Of the `width` columns that a sketch keeps, the model's: its features, and then its response.

    This is the one place where columns take their roles. A fit leaves out a formula's reference levels.
    """
    if design.fitted == list(range(width - 1)):
        return sums
    return sums.with_columns(np.array([*design.fitted, width - 1]))


def _signs_of_use(contents: Contents) -> np.ndarray:
    """Rows that are 0 in a column only if all rows are alike there: the extremes, or else the variances."""
    if len(contents.subdata.rows) or not contents.total.scatter.size:
        return contents.subdata.rows
    return contents.total.scatter.diagonal()[None]


def _has_weights(contents: Contents, has_column: bool) -> bool:
    """Weights that average 1 add up to n, so the retained rows are looked at too, or else the blocks."""
    if contents.total.weight != contents.total.n:
        return True
    if len(contents.subdata.rows):
        return any((rows.weights != 1).any() for rows in (contents.subdata, contents.sample))
    blocks = contents.blocks
    return has_column or (blocks is not None and bool((blocks.weights != blocks.counts).any()))


def _kept_rows(retained: RetainedRows, design: Design, is_weighted: bool) -> KeptRows:
    width = len(design.columns)
    fits_every_column = design.fitted == list(range(width))
    X = retained.rows[:, slice(width) if fits_every_column else design.fitted]  # a slice makes no copy
    y = retained.rows[:, -1]
    return KeptRows(
        Observations(X, y, retained.weights if is_weighted else None), retained.ids, retained.heap
    )


def _reference_notes(design: Design, empty_levels: list[int]) -> Iterator[str]:
    # A reference level is a column that is not fitted. Those of interactions would only repeat the news.
    references = [design.columns[column] for column in empty_levels if column not in design.fitted]
    absent = [name for name in references if ":" not in name]
    if absent:
        yield (
            f"No row has the reference level {listing(absent)}. The aliased level stands in for it, so the "
            "intercept and the other levels' slopes are relative to that one."
        )
