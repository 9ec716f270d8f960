"""A state as the data that inference works from."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from iboss_stream._api.keyed_views import with_keys
from iboss_stream._api.new_rows import NewRowReader
from iboss_stream._design.design import Design
from iboss_stream._errors import OptionError, listing, option
from iboss_stream._inference.fits.data import FitData, KeptRows, Provenance
from iboss_stream._inference.fits.lstsq import Observations
from iboss_stream._inference.fits.two_stage import stages_of
from iboss_stream._sketch.cell_table import CellValues
from iboss_stream._sketch.crossproducts import CrossProducts
from iboss_stream._sketch.kernels.heaps import RetainedRows
from iboss_stream._sketch.sketch import Contents
from iboss_stream._sketch.table import Table
from iboss_stream._state.notes import no_data, notes_of
from iboss_stream._state.roles import Roles
from iboss_stream._state.state import State
from iboss_stream._state.store import SingleStore

Sums = TypeVar("Sums", CrossProducts, Table, CellValues)


def fit_data_of(state: State[SingleStore]) -> tuple[FitData, NewRowReader]:
    """In the state's `roles`. Later updates do not change the result."""
    sketch = state.store.sketch
    if state.design is None or sketch is None:
        raise no_data(state)
    contents = sketch.contents()
    roles = state.roles
    if contents.total.error is not None and not _is_the_sketched_fit(roles, state.design):
        raise OptionError(
            "the sums of this long, wide stream were sketched, and serve its own model alone. To fit others "
            f"after the pass, read the data again with {option('full', True)}"
        )
    data, reader = _view(state, contents, roles, roles.index, [*roles.names, roles.target])
    if roles.design.reduced_form is None or not data.n:
        return data, reader

    # A first stage has the reduced form's features. Those of our own that it lacks are endogenous.
    reduced = roles.of_formula(roles.design.reduced_form)
    *own, response = roles.index.tolist()
    exogenous = reduced.index[:-1].tolist()
    endogenous = {place: name for place, name in zip(own, roles.names, strict=True) if place not in exogenous}
    if not endogenous:  # a categorical column, which has had only one level so far
        return data, reader
    instruments = tuple(at for at, place in enumerate(exogenous) if place not in own)
    first = []
    for place, name in endogenous.items():
        stage, first_reader = _view(state, contents, reduced, [*exogenous, place], [*reduced.names, name])
        first.append(replace(stage, instruments=instruments))
    index = [*exogenous, *endogenous, response]
    wide, _ = _view(state, contents, roles, index, [*reduced.names, *endogenous.values(), roles.target])
    stages = stages_of(data, first, wide, [index.index(place) for place in (*own, response)])
    return replace(data, stages=stages), replace(reader, first_stage=first_reader)


def _view(
    state: State[SingleStore], contents: Contents, roles: Roles, columns: ArrayLike, names: list[str]
) -> tuple[FitData, NewRowReader]:
    """The `columns` are the places of the features and then of the response, which have these `names`."""
    design = state.design
    sketch = state.store.sketch
    assert design is not None and sketch is not None
    options = state.options
    index = np.asarray(columns)
    selecting = set(design.select)
    total = in_roles(contents.total, index)
    places = np.array(roles.places)
    empty_levels = roles.design.empty_levels(contents.total.means[places], _signs_of_use(contents), places)
    is_weighted = _has_weights(contents, options.weight is not None)
    if index[-1] in selecting and total.n > len(contents.subdata.rows):
        # Rows that were chosen for their extreme responses would mislead every fit and check.
        nothing = RetainedRows(*(part[:0] for part in contents.subdata))
        contents = contents._replace(subdata=nothing, sample=nothing)
    provenance = Provenance(
        streams=[(stream.name, stream.files) for stream in state.streams],
        heap_columns=[design.columns[column] for column in design.select],
        selected_on=[feature for feature, column in enumerate(index[:-1].tolist()) if column in selecting],
        seed=options.seed,
        skipped=state.skips.by_reason(),
        left_out=state.left_out,
        notes=(
            *_reference_notes(roles.design, empty_levels),
            *notes_of(state),
            *_gap_notes(state, roles),
            *_wild_notes(sketch.n - int(total.n)),
        ),
        where=options.where,
        filtered=state.filtered,
        discreet=state.discreet,
        half_life=options.half_life,
    )
    blocks = contents.blocks
    beside = contents.beside
    data = FitData(
        features=names[:-1],
        target=names[-1],
        n=int(total.n),
        weight=float(total.weight),
        means=total.means if roles.design.has_intercept else np.zeros(len(index)),
        selected=_kept_rows(contents.subdata, index, is_weighted),
        sampled=_kept_rows(contents.sample, index, is_weighted),
        provenance=provenance,
        cross=total if total.scatter.size else None,
        full=sketch.config.full or bool(options.key_columns),
        blocks=None if blocks is None else in_roles(blocks, index),
        has_intercept=roles.design.has_intercept,
        beside=None if beside is None else in_roles(beside, index),
        decay=contents.decay,
    )
    if contents.cells and total.n:
        cells = tuple(in_roles(table, index) for table in contents.cells)
        data = with_keys(data, state, contents, cells, roles.options.key_columns.absorb)
    return data, NewRowReader.of(roles, empty_levels, state.times, state.label_facts.old_names)


def in_roles(sums: Sums, index: np.ndarray) -> Sums:
    """Of the columns that a sketch keeps, those of `Roles.index`: a fit's features, and then its response.

    This is the one place where columns take their roles. A fit leaves out a formula's reference levels.
    """
    width = len(sums.origin) if isinstance(sums, CrossProducts) else sums.width
    if len(index) == width and _is_in_order(index):
        return sums
    return sums.with_columns(index % width)


def _is_in_order(index: np.ndarray) -> bool:
    """Whether the features are the first columns, and the response is the last."""
    return index.tolist() == [*range(len(index) - 1), -1]


def _is_the_sketched_fit(roles: Roles, design: Design) -> bool:
    """It may have its terms in another order, or other reference levels."""
    is_whole = len(roles.places) == len(design.kept) and len(roles.features) == len(design.fitted)
    return is_whole and roles.places[roles.response] == -1 and not roles.design.needs_exact_sums


def _signs_of_use(contents: Contents) -> np.ndarray:
    """Rows that are 0 in a column only if all rows are alike there: the extremes, or else the variances."""
    if len(contents.subdata.rows) or not contents.total.scatter.size:
        return contents.subdata.rows
    return contents.total.scatter.diagonal()[None]


def _has_weights(contents: Contents, has_column: bool) -> bool:
    """Weights that average 1 add up to n, so the retained rows are looked at too, or else the blocks."""
    if contents.decay:
        return has_column or contents.decay.has_weights
    if contents.total.weight != contents.total.n:
        return True
    if len(contents.subdata.rows):
        return any((rows.weights != 1).any() for rows in (contents.subdata, contents.sample))
    blocks = contents.blocks
    return has_column or (blocks is not None and bool((blocks.weights != blocks.counts).any()))


def _kept_rows(retained: RetainedRows, index: np.ndarray, is_weighted: bool) -> KeptRows:
    features = slice(len(index) - 1) if _is_in_order(index) else index[:-1]  # a slice makes no copy
    X = retained.rows[:, features]
    y = retained.rows[:, index[-1]]
    return KeptRows(
        Observations(X, y, retained.weights if is_weighted else None), retained.ids, retained.heap
    )


def _gap_notes(state: State, roles: Roles) -> Iterator[str]:
    """A row is kept whole or not at all, so every model loses those that any column had a gap in."""
    design = state.design
    assert design is not None
    if not state.skips.tallies:
        return
    kept = set(state.options.key_columns.names).union(*map(design.behind, design.responses))
    unused = kept - roles.design.behind(roles.target) - set(roles.options.key_columns.names)
    if tallies := [tally for tally in state.skips.tallies if tally.column in unused]:
        columns = listing(dict.fromkeys(str(tally.column) for tally in tallies))
        yield (
            f"This model inherits the loss of {sum(tally.count for tally in tallies):,} row(s) that were "
            f"skipped for {columns}, which it does not use. Read on its own, it might have had them."
        )


def _wild_notes(count: int) -> Iterator[str]:
    if count:
        yield (
            f"{count:,} row(s) are left out for now: their times lie so far ahead that they would wipe out "
            "the others. They will count once more rows come near those times."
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
