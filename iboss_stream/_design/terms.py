"""The columns that a formula makes."""

from __future__ import annotations

import bisect
import copy
import itertools
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from iboss_stream._batches.batch import UNDEFINED, UNKNOWN_LEVEL, Batch, Columns
from iboss_stream._batches.cells import to_number
from iboss_stream._batches.column import Fault, Labels, reject
from iboss_stream._batches.skips import find_faults
from iboss_stream._design.design import MAX_FEATURES, Design, bounds_array, response_places, selection_columns
from iboss_stream._design.formula import Factor, Formula, Term, names_in
from iboss_stream._errors import InputError, OptionError, listing, option
from iboss_stream._options import Bounds
from iboss_stream._sketch.row_block import Covariates
from iboss_stream._sketch.sparse_rows import SparseRows

MAX_LEVELS = 500
_UNKNOWN = -1  # the code of a label that is not among the levels
_PIECE_CELLS = 2**20  # values of terms that are computed at a time
_MIN_PIECE = 2**14  # rows


class NewLevel(NamedTuple):
    row: int
    """The first usable row that has it."""
    column: str
    level: str


class FormulaDesign(Design):
    """The terms of a formula.

    Every level has a column, and the reference level is left out only when fitting. So a level
    that appears late is a new column whose past is truly 0, whichever level sorts first.
    """

    def __init__(
        self,
        formula: Formula,
        select_on: Sequence[str] | None,
        bounds: Bounds | None,
        levels: Mapping[str, Sequence[str]] | None = None,
        weight: str | None = None,
    ) -> None:
        self.formula = formula
        self._categorical = [factor for factor in formula.factors if factor.is_categorical]
        super().__init__(_raw_columns(formula, weight), None, bounds)
        self.has_intercept = formula.has_intercept
        self.reduced_form = formula.reduced_form.text if formula.reduced_form else None
        self.responses = response_places([each.name for each in formula.responses])
        self._terms = (*formula.terms, *formula.instruments, *((each,) for each in formula.more_responses))
        self.references = {each.column: each.reference for each in self._categorical if each.reference}
        self.discovers = any(factor.declared is None for factor in self._categorical)
        self.response = formula.response.name
        self._term_names = tuple(":".join(factor.name for factor in term) for term in self._terms)
        main_effects = {term[0].name for term in formula.terms if len(term) == 1}
        # By default, select on the main effects, and on an interaction only if it has a factor without one.
        self._select_on = select_on or [
            name
            for name, term in zip(self._term_names, formula.terms, strict=False)
            if len(term) == 1 or any(factor.name not in main_effects for factor in term)
        ]
        are_columns = all(each.name == each.column for each in (*formula.factors, *formula.responses))
        self._is_bare = are_columns and not bounds and self._term_names == self.columns
        """Whether the terms are just the raw columns, which then need no copy."""
        seen = levels or {}
        self._lay_out_columns(
            {
                factor.column: factor.declared
                or tuple(seen.get(factor.column) or filter(None, [factor.reference]))
                for factor in self._categorical
            }
        )

    @property
    def piece_rows(self) -> int:
        """How many rows to evaluate at a time."""
        return max(_PIECE_CELLS // len(self._terms), _MIN_PIECE)

    @property
    def terms(self) -> Sequence[str]:
        return *self._term_names, self.response

    @property
    def needs_exact_sums(self) -> bool:
        return super().needs_exact_sums or bool(self.formula.instruments)

    def identities(self) -> list[Hashable]:
        found: list[Hashable] = []
        for term in (*self._terms, (self.formula.response,)):
            # The first factor's levels vary fastest.
            found += map(frozenset, itertools.product(*map(self._identities_of, reversed(term))))
        return found

    def _identities_of(self, factor: Factor) -> list[tuple[Hashable, str | None]]:
        if factor.is_categorical:
            return [(factor.column, level) for level in self.levels[factor.column]]
        if factor.name == factor.column:
            return [(factor.name, None)]
        # A computed factor is never a raw column that happens to have its text for a name.
        return [((factor.name.replace("np.", ""), factor.inputs), None)]

    def behind(self, response: str) -> set[str]:
        factors = [*self.formula.factors, *(each for each in self.formula.responses if each.name == response)]
        return {name for factor in factors for name in (factor.name, *factor.inputs)}

    def for_predictions(self) -> Design:
        if not (self.wanted.extra or len(self._terms) > len(self.formula.terms)):
            return self
        response = replace(self.formula.response, inputs=(self.formula.target,))
        formula = replace(
            self.formula, response=response, more_responses=(), instruments=(), reduced_form=None
        )
        return FormulaDesign(formula, None, self._stated_bounds, self.levels, self.wanted.weight)

    def evaluate(self, raw: Batch) -> tuple[Batch, Covariates]:
        """The batch has one feature for each term: the product of its numeric factors."""
        if self._is_bare:
            return super().evaluate(raw)
        factors, y, faults = self._evaluate_factors(self._with_extra(raw))
        codes = {}
        for name, levels in self.levels.items():
            labels = raw.labels[name] if raw.size else Labels.of([])
            codes[name] = _level_codes(labels, levels)
            reject(faults, UNKNOWN_LEVEL, name, codes[name] == _UNKNOWN, labels.name_of)
            np.maximum(codes[name], 0, out=codes[name])  # any column will do for the NaN that such a row gets

        values = np.empty((len(self._terms), raw.size))
        with np.errstate(all="ignore"):  # a product that overflows is skipped later, as any infinity is
            for product, term in zip(values, self._terms, strict=True):
                numeric = [factors[each.name] for each in term if not each.is_categorical]
                product[:] = numeric[0] if numeric else 1.0
                for other in numeric[1:]:
                    product *= other
        for fault in faults:
            values[:, fault.rows] = np.nan
            if y is not None:
                y[fault.rows] = np.nan
        batch = replace(raw, features=self._term_names, X=values.T, y=y, faults=faults)
        return batch, self._sparse_rows(values, codes) if codes else values.T

    def empty_levels(self, sums: np.ndarray, rows: np.ndarray, places: np.ndarray) -> list[int]:
        empty = []
        for term, (start, stop) in zip(self._terms, itertools.pairwise(self._edges), strict=True):
            if any(factor.is_categorical for factor in term):
                # In an interaction with a number, a sum of 0 may be chance, so the rows have to agree.
                zeros = start + np.flatnonzero(sums[start:stop] == 0)
                empty += zeros[~rows[:, places[zeros]].any(axis=0)].tolist()
        return empty

    def new_levels(self, batch: Batch, skips_excess: bool = False) -> list[NewLevel]:
        """The levels not seen before, in the order of their rows. A row that is skipped brings none."""
        found = []
        for factor in self._categorical:
            name = factor.column
            known = {*self.levels[name], None}
            labels = batch.labels[name]
            if factor.declared or known.issuperset(labels.names):
                continue
            rows = np.flatnonzero(~labels.mapped(known.__contains__, bool))
            first_rows = self._first_usable_rows(batch, labels, rows)
            room = max(MAX_LEVELS - len(self.levels[name]), 0)
            if len(first_rows) > room and not skips_excess:
                raise InputError(
                    f"{name!r} has more than {MAX_LEVELS} levels, the limit for C(): "
                    f"{listing(first_rows, 3)}. Absorb their effects instead, with {option('absorb', name)}, "
                    f"or give {option('on_limit', 'skip')} to leave out the rows of further levels"
                )
            found += [NewLevel(row, name, level) for level, row in first_rows.items()][:room]
        return sorted(found)

    def with_levels(self, new: Iterable[NewLevel]) -> FormulaDesign:
        levels = {name: list(known) for name, known in self.levels.items()}
        for _, name, level in new:
            bisect.insort(levels[name], level, key=level_order)
        design = copy.copy(self)
        design._lay_out_columns({name: tuple(known) for name, known in levels.items()})  # noqa: SLF001
        return design

    def levels_lacking(self, other: Design) -> list[NewLevel]:
        """Those that only the other has, which is a design of the same formula."""
        return [
            NewLevel(0, name, level)
            for name, known in self.levels.items()
            for level in set(other.levels[name]).difference(known)
        ]

    def _first_usable_rows(self, batch: Batch, labels: Labels, rows: np.ndarray) -> dict[str, int]:
        """For each label that these rows have, the first of them that will be used once it is a level."""

        def first_of_each_cell(among: np.ndarray) -> np.ndarray:
            firsts = np.full(len(labels.cells), batch.size)
            np.minimum.at(firsts, labels.codes[among], among)
            return np.sort(firsts[firsts < batch.size])

        # A cell's first row is nearly always usable. Only if it is not are its other rows evaluated.
        firsts = first_of_each_cell(rows)
        usable = self._usable(batch.only(firsts))
        if not usable.all():
            others = rows[np.isin(labels.codes[rows], labels.codes[firsts[~usable]])]
            firsts = first_of_each_cell(np.append(firsts[usable], others[self._usable(batch.only(others))]))
        first_rows: dict[Any, int] = {}
        for row in firsts.tolist():
            first_rows.setdefault(labels.name_of(row), row)  # several cells may have one name
        return first_rows

    def _lay_out_columns(self, levels: Mapping[str, tuple[str, ...]]) -> None:
        """Set all that depends on the levels."""
        terms = self._terms
        self.levels = levels
        # Count each term's columns before making them, since interactions multiply their number.
        widths = (
            math.prod(len(levels[each.column]) for each in term if each.is_categorical) for term in terms
        )
        self._edges = [0, *itertools.accumulate(widths)]
        if self._edges[-1] > MAX_FEATURES:
            raise OptionError(f"the formula makes {self._edges[-1]:,} columns; the limit is {MAX_FEATURES:,}")

        features_end = len(self.formula.terms)
        in_model = set(map(names_in, self.formula.terms))
        if self.has_intercept:
            in_model.add(frozenset())  # the term with no factors
        names: list[str] = []
        used = []
        for at, term in enumerate(terms):
            if at == features_end:
                in_model.update(map(names_in, self.formula.instruments))
            factors = names_in(term)
            columns: list[tuple[str, bool]] = [("", False)]
            for factor in term:
                # As in R, a factor loses its reference level if the term without it is in the model.
                parts = self._parts(factor, is_contrast=factors - {factor.name} in in_model)
                # The first factor's levels vary fastest.
                columns = [(f"{a}:{b}", a_left or b_left) for b, b_left in parts for a, a_left in columns]
            if len(term) == 1 and term[0].is_categorical:
                in_model.add(frozenset())  # its dummies add up to the intercept
            own = [j for j, (_, is_left_out) in enumerate(columns, len(names)) if not is_left_out]
            # Of collinear columns the last is aliased. Where other terms or absorbed effects make one of an
            # interaction's redundant, as in an event study, that must be the reference which was named.
            at_reference = self._at_named_reference(term)
            used += sorted(own, key=lambda j: len(term) > 1 and at_reference[j - len(names)])
            names += [name.removeprefix(":") for name, _ in columns]
        self.columns = tuple(names)
        self.fitted = [j for j in used if j < self._edges[features_end]]
        self.bounds = bounds_array((*names, self.response), {})
        spans = itertools.starmap(range, itertools.pairwise(self._edges))
        term_columns = dict(zip(self._term_names[:features_end], spans, strict=False))
        self.select = selection_columns(term_columns, self._select_on)

    def _at_named_reference(self, term: Term) -> list[bool]:
        """For each of the term's columns, whether it is of a level that `Treatment` names."""
        levels = [[level == f.reference for level in self.levels[f.column]] for f in term if f.is_categorical]
        return list(map(any, itertools.product(*reversed(levels))))

    def _parts(self, factor: Factor, is_contrast: bool) -> list[tuple[str, bool]]:
        """What the factor adds to the name of each of its columns, and whether the fit leaves it out."""
        if not factor.is_categorical:
            return [(factor.name, False)]
        levels = self.levels[factor.column]
        if not is_contrast:
            return [(f"{factor.name}[{level}]", False) for level in levels]
        # As in patsy and formulaic, "T." marks a treatment contrast with the reference level.
        reference = factor.reference or next(iter(levels), None)
        return [(f"{factor.name}[T.{level}]", level == reference) for level in levels]

    def _sparse_rows(self, values: np.ndarray, codes: Mapping[str, np.ndarray]) -> SparseRows:
        """Each term's value, in the column of the row's levels."""
        columns = np.empty(values.shape, np.int32)
        for column, term, start in zip(columns, self._terms, self._edges, strict=False):
            column[:] = start
            stride = 1
            for name in (factor.column for factor in term if factor.is_categorical):
                column += codes[name] * stride
                stride *= len(self.levels[name])
        has_columns = np.diff(self._edges) > 0  # a term has none until it has a level
        if has_columns.all():
            return SparseRows(values, columns, np.array(self._edges))
        return SparseRows(values[has_columns], columns[has_columns], np.unique(self._edges))

    def _usable(self, batch: Batch) -> np.ndarray:
        """Which rows will be used once their levels are known."""
        usable = np.ones(batch.size, bool)
        open_ended = {factor.column for factor in self._categorical if not factor.declared}
        for fault in self.evaluate(batch)[0].faults:
            if fault.reason != UNKNOWN_LEVEL or fault.column not in open_ended:
                usable[fault.rows] = False
        return usable

    def _evaluate_factors(self, batch: Batch) -> tuple[dict[str, np.ndarray], np.ndarray | None, list[Fault]]:
        """The numeric factors, the response, and the faults that do not depend on which levels are known."""
        faults = find_faults(batch, list(self.limits(batch, self.input_bounds, self.wanted.target)))
        if batch.size:  # an empty batch may have no labels
            faults += batch.missing_labels(self.levels)

        inputs = {name: np.asarray(batch.column(j), np.float64) for j, name in enumerate(batch.features)}
        factors = self.formula.factors
        if batch.y is not None:
            inputs[str(self.wanted.target)] = np.asarray(batch.y, np.float64)
            factors = [*factors, *self.formula.responses]
        values = {}
        for factor in factors:
            if factor.evaluate is None:
                continue
            with np.errstate(all="ignore"):  # log(-1) and the like become faults
                values[factor.name] = factor.evaluate(inputs)
            if factor.name != factor.column:  # the faults of a bare column are known
                undefined = ~np.isfinite(values[factor.name])
                reject(faults, UNDEFINED, factor.name, undefined, inputs[factor.column].item)

        # The response may be the caller's own array, and `evaluate` writes to it.
        y = None if batch.y is None else values[self.response].copy()
        return values, y, faults


def _raw_columns(formula: Formula, weight: str | None) -> Columns:
    def inputs(factors: Iterable[Factor], categorical: bool) -> tuple[str, ...]:
        chosen = (factor for factor in factors if factor.is_categorical == categorical)
        return tuple(dict.fromkeys(name for factor in chosen for name in factor.inputs))

    predictors = list(itertools.chain(*formula.terms))
    features = inputs(predictors, categorical=False)
    numbers = inputs([*formula.factors, *formula.responses], categorical=False)
    labels = inputs(formula.factors, categorical=True)
    target = formula.target
    extra = tuple(name for name in numbers[len(features) :] if name != target)
    extra_labels = labels[len(inputs(predictors, categorical=True)) :]
    return Columns(features, target, labels, weight, extra=extra, extra_labels=extra_labels)


def _level_codes(labels: Labels, levels: Sequence[str]) -> np.ndarray:
    """Each row's index into `levels`, or _UNKNOWN."""
    codes: dict[str | None, int] = {level: code for code, level in enumerate(levels)}
    return labels.mapped(lambda name: codes.get(name, _UNKNOWN), np.int32)


def level_order(level: str) -> tuple[bool, float, str]:
    """A sort key: levels that spell numbers come first, by value, and then the others, as text."""
    number = to_number(level)
    if number is None or math.isnan(number):
        return True, 0.0, level
    return False, number, level
