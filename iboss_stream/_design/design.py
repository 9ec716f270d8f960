"""How raw columns become the columns that are kept, selected on and fitted."""

from __future__ import annotations

import operator
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import Any

import numpy as np

from iboss_stream._batches.batch import Batch, Columns
from iboss_stream._batches.skips import Bounded
from iboss_stream._errors import InputError, OptionError, unknown_column
from iboss_stream._options import Bounds
from iboss_stream._sketch.kernels.heaps import LARGEST, LEAST_WEIGHT
from iboss_stream._sketch.row_block import Covariates
from iboss_stream._sketch.sparse_rows import SparseRows

MAX_FEATURES = 5000


class Design:
    """Features taken as they are. A design never changes.

    Attributes
    ----------
    wanted
        The raw columns to read from a source.
    columns, response
        The names of the columns that the sketch keeps. The features' come first, then any instruments', and
        then any further responses.
    responses
        The index in `kept` of each response, by name.
    input_bounds, bounds
        The lowest and the highest valid value of each raw column, and of each kept one. The response is last.
    select, fitted, instruments
        The indices of the columns that rows are selected on, that are fitted, and that are instruments.
    levels
        The levels of each categorical column.
    references
        The reference level of each of them for which the formula names one.
    discovers
        Whether rows may bring new levels, and so new columns.
    """

    discovers = False
    has_intercept = True
    reduced_form: str | None = None
    references: Mapping[str, str] = MappingProxyType({})

    def __init__(self, wanted: Columns, select_on: Sequence[str] | None, bounds: Bounds | None) -> None:
        assert wanted.features is not None and wanted.target is not None
        self.wanted = wanted
        self.columns = (*wanted.features, *wanted.extra)
        self.response = wanted.target
        self.responses = response_places((wanted.target, *wanted.extra))
        self._stated_bounds = bounds
        self.input_bounds = bounds_array(self.kept, bounds or {})
        self.bounds = self.input_bounds
        self.levels: Mapping[str, tuple[str, ...]] = {}
        self.fitted = list(range(len(wanted.features)))
        self.select = selection_columns(
            {name: [j] for j, name in enumerate(wanted.features)}, select_on or wanted.features
        )

    @property
    def kept(self) -> tuple[str, ...]:
        return *self.columns, self.response

    @property
    def terms(self) -> Sequence[str]:
        """What a formula may name after the pass."""
        return self.kept

    @property
    def needs_exact_sums(self) -> bool:
        """Sketched sums serve one fit alone: that of the response on all other columns, with an intercept."""
        return len(self.responses) > 1 or not self.has_intercept

    @property
    def features(self) -> list[str]:
        """The names of the fitted columns."""
        return [self.columns[j] for j in self.fitted]

    def identities(self) -> list[Hashable]:
        """What each of `kept` holds, whichever design made it: a set of factors, each with its level."""
        return [frozenset([(name, None)]) for name in self.kept]

    def behind(self, response: str) -> set[str]:
        """The columns and terms in which a gap costs the fit of this response a row."""
        return {*self.features, response}

    def for_predictions(self) -> Design:
        """With only the first of `columns`, which are those of the features."""
        return (
            Design(replace(self.wanted, extra=()), None, self._stated_bounds) if self.wanted.extra else self
        )

    def evaluate(self, raw: Batch) -> tuple[Batch, Covariates]:
        """The batch with the response and any further faults, and the rows' values in `columns`."""
        batch = self._with_extra(raw)
        return batch, batch.X

    def _with_extra(self, raw: Batch) -> Batch:
        """The batch with the extra columns after its features, and exact at its bounds."""
        raw = _at_bounds(raw, self.wanted.target, self._stated_bounds)
        extra = self.wanted.extra
        if not extra:
            return raw
        if absent := [name for name in extra if name not in raw.extra]:
            raise InputError(f"the batch lacks the column {absent[0]!r}")
        X = [*map(raw.column, range(len(raw.features))), *(raw.extra[name] for name in extra)]
        return replace(raw, features=(*raw.features, *extra), X=X)

    def empty_levels(self, sums: np.ndarray, rows: np.ndarray, places: np.ndarray) -> list[int]:
        """The columns of levels that no row has had, from the sums of all rows and the selected ones.

        Our column j is at places[j] in the `rows`.
        """
        return []

    def matrix(self, raw: Batch, empty_levels: Sequence[int] = ()) -> np.ndarray:
        """Raw rows as a matrix of `features`. A row that would be skipped, or has an empty level, is NaN."""
        batch, X = self.evaluate(raw)
        matrix = X.dense() if isinstance(X, SparseRows) else batch.matrix()
        low, high = self.bounds[:, :-1]
        valid = (matrix >= low) & (matrix <= high)
        # Nothing is known of the effect of a level that no row has had.
        valid[:, empty_levels] &= matrix[:, empty_levels] == 0
        return np.where(valid.all(axis=1, keepdims=True), matrix[:, self.fitted], np.nan)

    def limits(self, batch: Batch, bounds: np.ndarray, response: str | None) -> Iterator[Bounded]:
        """Each numeric column of a batch with its valid values. `bounds` end with those of the response."""
        for j, name in enumerate(batch.features):
            yield Bounded(name, batch.column(j), bounds[0, j], bounds[1, j])
        if batch.y is not None:
            yield Bounded(response, batch.y, bounds[0, -1], bounds[1, -1])
        if batch.weight is not None:
            # A plain float would be rounded to the weights' own type, which may have only 32 bits.
            yield Bounded(self.wanted.weight or "w", batch.weight, *np.array([LEAST_WEIGHT, LARGEST]))


def _at_bounds(raw: Batch, target: str | None, bounds: Bounds | None) -> Batch:
    """The batch with each bound in place of its nearest narrow float: 500.2 is 500.20001 in 32 bits."""
    if not bounds:
        return raw

    def exact(name: str | None, values: Any) -> Any:
        exact = values
        if values is not None and values.dtype in (np.float16, np.float32):
            for limit in filter(None, bounds.get(name or "", ())):
                with np.errstate(over="ignore"):
                    if np.isfinite(narrow := values.dtype.type(limit)) and (values == narrow).any():
                        exact = np.where(values == narrow, np.float64(limit), exact)
        return exact

    columns = list(map(raw.column, range(len(raw.features))))
    X = list(map(exact, raw.features, columns))
    extra = {name: exact(name, values) for name, values in raw.extra.items()}
    return replace(
        raw, X=raw.X if all(map(operator.is_, X, columns)) else X, y=exact(target, raw.y), extra=extra
    )


def response_places(names: Sequence[str]) -> dict[str, int]:
    """Counted from the end. The first response is kept last, and the others just before it."""
    first, *others = names
    return {first: -1} | {name: at for at, name in enumerate(others, -len(names))}


def selection_columns(term_columns: Mapping[str, Sequence[int]], terms: Sequence[str]) -> list[int]:
    """The columns of the terms that rows are selected on."""
    for name in terms:
        if name not in term_columns:
            raise OptionError(f"select_on: {unknown_column(name, term_columns, 'the features')}")
    return [j for name in terms for j in term_columns[name]]


def bounds_array(names: Sequence[str], bounds: Bounds) -> np.ndarray:
    """Two rows: the lowest and the highest valid value of each column. Neither goes beyond LARGEST."""
    array = np.tile([[-LARGEST], [LARGEST]], len(names))
    for j, name in enumerate(names):
        for side, limit in enumerate(bounds.get(name, ())):
            if limit is not None:
                array[side, j] = min(max(limit, -LARGEST), LARGEST)
    return array
