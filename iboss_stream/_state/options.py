"""A selector's options. Each one's default, its check and its rule in a merge stand here, once."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial
from typing import Any, get_args

import numpy as np

from iboss_stream._batches.batch import Columns
from iboss_stream._design.design import MAX_FEATURES, Design
from iboss_stream._design.formula import parse
from iboss_stream._design.key_columns import KeyColumns, with_key_bounds
from iboss_stream._design.terms import FormulaDesign
from iboss_stream._design.where import RowFilter, canonical, parse_filter
from iboss_stream._errors import MergeError, OptionError, listing, option, unknown_column
from iboss_stream._options import (
    EACH_ROW,
    OnInvalid,
    OnLimit,
    TimeUnit,
    check_integer,
    check_names,
    columns_in,
    combination,
)
from iboss_stream._sketch.config import SketchConfig
from iboss_stream._windows.event_times import TimeReader
from iboss_stream._windows.time_rule import TimeRule
from iboss_stream._windows.timegrid import Length, duration

MOST_CELLS = 2**29  # 4 GiB of rows and their bookkeeping
_MOST_ABSORBED = 3
_BOOKKEEPING = 7  # cells that a retained row takes beside its features: response, weight, identity, heap

FADING = ("half_life", "time", "time_unit")
"""The options that only a model with a half-life has. Windows have their own of the last two."""

Span = tuple[float | None, float | None]


# Checks. Each takes the option's name and a value, and gives the value as it is stored.


def _check_k(name: str, value: Any) -> int:
    if (k := check_integer(name, value, 0)) == 1:
        raise OptionError(f"{name} must be a whole number of at least 2, or 0 to keep no rows, not 1")
    return k


def _check_flag(name: str, value: Any) -> bool:
    return bool(value)


def _check_text(name: str, value: Any) -> str:
    if not isinstance(value, str):
        raise OptionError(f"{name} must be text")
    return value


def _check_as_text(name: str, value: Any) -> str:
    """A zone may be a `tzinfo`."""
    return str(value)


def _check_column(name: str, value: Any, hint: str = "") -> str:
    """A frame's columns may have numbers for names."""
    if not isinstance(value, str | int):
        raise OptionError(f"{name} must name a column{hint}")
    return str(value)


def _check_columns(name: str, value: Any) -> tuple[str, ...]:
    is_names = isinstance(value, list | tuple) and all(isinstance(each, str | int) for each in value)
    if not (is_names or isinstance(value, str)) or not value:
        raise OptionError(f"{option(name)} must name a column of the data, or several in a list")
    return check_names(name, value)


def _check_target(name: str, value: Any) -> str | tuple[str, ...]:
    if not isinstance(value, list | tuple):
        return _check_column(name, value, ", or several in a list")
    names = _check_columns(name, value)
    return names[0] if len(names) == 1 else names


def _check_keys(name: str, value: Any) -> tuple[str, ...]:
    """Each combination is stored in one spelling."""
    names = _check_columns(name, value)
    return check_names(name, [each if each == EACH_ROW else combination(columns_in(each)) for each in names])


def _check_cluster(name: str, value: Any) -> str | tuple[str, ...]:
    names = _check_keys(name, value)
    if len(names) > 2:
        raise OptionError(
            f"{option(name)} takes one name, or two for two-way errors, not {len(names)}. "
            f"For a cluster of each combination, write {'^'.join(names)!r:.200}"
        )
    if EACH_ROW in names and len(names) > 1:
        raise OptionError(f"{EACH_ROW!r} stands alone in {option(name)}: each row is in a cluster already")
    return names[0] if len(names) == 1 else names


def _check_choice(choices: Any, name: str, value: Any) -> Any:
    """The `choices` are a Literal."""
    *others, last = allowed = get_args(choices)
    if value not in allowed:
        raise OptionError(f"{name} must be {listing(others)} or {last!r}, not {value!r}")
    return value


def check_span(name: str, value: Any) -> int | float | str:
    """A number of rows, or a duration as text."""
    if not isinstance(value, numbers.Real) or isinstance(value, np.timedelta64):
        if length := duration(name, value):
            return str(Length(length))
    elif 1 <= float(value) < 2**53 and not isinstance(value, bool):
        return int(float(value)) if float(value).is_integer() else float(value)
    raise OptionError(f"{option(name)} must be at least 1 row, or a duration such as '7d', not {value!r}")


def _check_bounds(name: str, given: Any) -> dict[str, Span] | None:
    if not given:
        return None
    try:
        spans = {
            str(column): (-math.inf if low is None else float(low), math.inf if high is None else float(high))
            for column, (low, high) in given.items()
        }
    except (AttributeError, TypeError, ValueError):
        raise OptionError(f"{name} must map names to (low, high), not {given!r:.80}") from None
    for column, (low, high) in spans.items():
        if not low <= high or low == math.inf or high == -math.inf:
            raise OptionError(f"the bounds of {column!r} leave no valid value: low is {low}, high is {high}")
    # JSON has no infinity, so an open end is stored as None.
    return {
        column: (low if math.isfinite(low) else None, high if math.isfinite(high) else None)
        for column, (low, high) in spans.items()
    }


# Rules for a merge. Each takes the option's name and both values, and gives the merged model's value.


def _must_agree(name: str, mine: Any, theirs: Any) -> Any:
    if mine == theirs:
        return mine
    shown = (f"[{listing(value)}]" if isinstance(value, tuple) else repr(value) for value in (mine, theirs))
    hint = f"; fit both with the same {option(name)}, in one order" if name == "features" else ""
    raise MergeError(f"cannot merge selectors with different {name}: {' and '.join(shown)}{hint}")


def _must_agree_once_known(name: str, mine: Any, theirs: Any) -> Any:
    """For an option that the first rows settle, which one side may not have had."""
    if mine is None or theirs is None:
        return theirs if mine is None else mine
    return _must_agree(name, mine, theirs)


def _must_mean_the_same(meaning: Callable[[str], object], name: str, mine: Any, theirs: Any) -> Any:
    """Two spellings of one formula or filter agree."""
    return mine if mine and theirs and meaning(mine) == meaning(theirs) else _must_agree(name, mine, theirs)


def _terms(text: str) -> object:
    formula = parse(text)
    every_term = (formula.responses, *formula.terms)
    factors = [[(each.name, each.declared, each.reference) for each in term] for term in every_term]
    reduced = formula.reduced_form and _terms(formula.reduced_form.text)
    return factors, formula.absorbed, formula.has_intercept, reduced


def _must_agree_or_be_utc(name: str, mine: str | None, theirs: str | None) -> Any:
    """A side that assumes no zone has read no time in another than UTC."""
    return "UTC" if {mine, theirs} == {None, "UTC"} else _must_agree(name, mine, theirs)


def _keep_mine(name: str, mine: Any, theirs: Any) -> Any:
    return mine


def _only_if_both(name: str, mine: bool, theirs: bool) -> bool:
    return mine and theirs


def _option(
    default: Any, check: Callable[[str, Any], Any], merge: Callable[[str, Any, Any], Any] = _must_agree
) -> Any:
    return field(default=default, metadata={"check": check, "merge": merge})


@dataclass(frozen=True)
class Options:
    """`Selector` describes each. Saved state holds them by name, and one that it lacks has its default."""

    k: int | None = _option(None, _check_k, _must_agree_once_known)
    features: tuple[str, ...] | None = _option(None, check_names, _must_agree_once_known)
    target: str | tuple[str, ...] | None = _option(None, _check_target, _must_agree_once_known)
    seed: int = _option(0, partial(check_integer, least=0))
    select_on: tuple[str, ...] | None = _option(None, check_names)
    sample_size: int | None = _option(None, partial(check_integer, least=0), _must_agree_once_known)
    bounds: dict[str, Span] | None = _option(None, _check_bounds)  # noqa: RUF009
    on_invalid: OnInvalid = _option("auto", partial(_check_choice, OnInvalid), _keep_mine)  # noqa: RUF009
    on_limit: OnLimit = _option("raise", partial(_check_choice, OnLimit), _keep_mine)  # noqa: RUF009
    full: bool = _option(False, _check_flag)
    formula: str | None = _option(None, _check_text, partial(_must_mean_the_same, _terms))
    refine: bool = _option(True, _check_flag, _only_if_both)
    weight: str | None = _option(
        None, partial(_check_column, hint="; pass the weights themselves to update(X, y, w=...)")
    )
    cluster: str | tuple[str, ...] | None = _option(None, _check_cluster)
    absorb: tuple[str, ...] | None = _option(None, _check_keys)
    where: str | None = _option(None, _check_text, partial(_must_mean_the_same, canonical))
    time_format: str | None = _option(None, _check_as_text)
    timezone: str = _option("UTC", _check_as_text)
    assume_timezone: str | None = _option(None, _check_as_text, _must_agree_or_be_utc)
    half_life: int | float | str | None = _option(None, check_span)
    time: str | None = _option(None, _check_column)
    time_unit: TimeUnit | None = _option(None, _check_text)  # noqa: RUF009

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> Options:
        """The options among these arguments, checked."""
        return cls(**{each.name: arguments.get(each.name, each.default) for each in fields(cls)}).checked()

    def checked(self) -> Options:
        """The same options in their stored types, or an error that names the one at fault."""
        if self.formula is not None and (self.features is not None or self.target is not None):
            raise OptionError("a formula names the target and the features itself; give it or them, not both")
        stored: dict[str, Any] = {}
        for each in fields(self):
            value = getattr(self, each.name)
            left_open = value is None and each.default is None
            stored[each.name] = None if left_open else each.metadata["check"](each.name, value)
        options = Options(**stored)
        options._check_fading()
        options.refuse_targets_among(options.features or (), "a feature")
        if options.k == 0 and options.sample_size:
            raise OptionError(f"{option('k', 0)} keeps no rows; leave out {option('sample_size')}")
        if (options.k == 0 or options.half_life) and not (options.refine or options.full):
            rowless = option("half_life") if options.half_life else option("k", 0)
            raise OptionError(f"{rowless} with {option('refine', False)} would keep nothing to fit")
        options._check_absorbed()
        has_sums = options.refine or options.full or options.key_columns
        if options.formula is not None and parse(options.formula).instruments and not has_sums:
            raise OptionError(
                f"instruments need the sums of all rows, and {option('refine', False)} keeps none"
            )
        _ = options.time_rule, options.time_reader, options.row_filter  # which refuse what they cannot use
        return replace(options, k=0) if options.half_life else options

    def _check_fading(self) -> None:
        if (self.time or self.time_unit) and not self.is_timed:
            raise OptionError(
                f"{option('time' if self.time else 'time_unit')} needs a window of time, or a "
                f"{option('half_life')} that is a duration such as '7d'"
            )
        if self.half_life is None:
            return
        if self.time_unit and self.time_format:
            raise OptionError(f"{option('time_format')} and {option('time_unit')} exclude each other")
        for name in ("k", "sample_size", "select_on"):
            if getattr(self, name):
                raise OptionError(f"kept rows cannot fade, so {option('half_life')} takes no {option(name)}")
        if self.key_columns:
            raise OptionError(
                f"sums by cluster or absorbed level cannot fade, so {option('half_life')} takes neither "
                f"{option('cluster')} nor {option('absorb')}; for effects, use C() in a formula"
            )

    def _check_absorbed(self) -> None:
        formula = None if self.formula is None else parse(self.formula)
        if self.absorb and formula and formula.absorbed:
            raise OptionError(
                f"the formula names the absorbed columns after its '|'; leave out {option('absorb')}"
            )
        if self.absorb and formula and not formula.has_intercept:
            raise OptionError(
                f"the effects of {option('absorb')} span an intercept, so it cannot be left out"
            )
        absorbed = self.key_columns.absorb
        if len(absorbed) > _MOST_ABSORBED:
            raise OptionError(
                f"at most {_MOST_ABSORBED} columns can be absorbed, not {len(absorbed)}; "
                "put those with the fewest levels in a formula, inside C()"
            )
        self.refuse_targets_among(self.key_columns.absorbed_columns, "absorbed")

    @property
    def targets(self) -> tuple[str, ...]:
        """The names of the responses, as far as they are known."""
        if self.formula is not None:
            return tuple(response.name for response in parse(self.formula).responses)
        return (self.target,) if isinstance(self.target, str) else self.target or ()

    def refuse_targets_among(self, columns: Sequence[str], role: str) -> None:
        raw = () if self.formula is None else (parse(self.formula).target,)
        for target in (*self.targets, *raw):
            if target in columns:
                raise OptionError(f"the target {target!r} cannot also be {role}")

    def with_formula(self, formula: str) -> Options:
        """Those of another model of the same rows. Effects after its bar take the place of `absorb`."""
        absorb = None if parse(_check_text("formula", formula)).absorbed else self.absorb
        named = replace(self, formula=formula, features=None, target=None, select_on=None, absorb=absorb)
        return named.checked()

    @cached_property
    def key_columns(self) -> KeyColumns:
        absorb = self.absorb or (() if self.formula is None else parse(self.formula).absorbed)
        return KeyColumns(absorb, (self.cluster,) if isinstance(self.cluster, str) else self.cluster or ())

    def merged(self, other: Options) -> Options:
        """The options of a merged selector, or an error that names the first on which the two differ."""
        merged = {
            each.name: each.metadata["merge"](each.name, getattr(self, each.name), getattr(other, each.name))
            for each in fields(self)
        }
        return Options(**merged)

    def wanted(self) -> Columns:
        """The raw columns, as far as they are known without a formula."""
        target, *others = self.targets or ("y",)
        return Columns(self.features, target, weight=self.weight, extra=tuple(others))

    @cached_property
    def time_rule(self) -> TimeRule:
        return TimeRule.of(self.time_format, self.timezone, self.assume_timezone)

    @property
    def is_timed(self) -> bool:
        """Whether rows fade by their times."""
        return isinstance(self.half_life, str)

    @property
    def time_reader(self) -> TimeReader:
        """Of the half-life's times, before any row."""
        return TimeReader.of(self.time, self.time_unit)

    @cached_property
    def row_filter(self) -> RowFilter | None:
        if self.where is None:
            return None
        return parse_filter(self.where, self.time_rule.literal, self.time_format is not None)

    def design(self, levels: Mapping[str, Sequence[str]] | None = None) -> Design:
        if self.formula is not None:
            return FormulaDesign(parse(self.formula), self.select_on, self.bounds, levels, self.weight)
        return Design(self.wanted(), self.select_on, self.bounds)

    def sized_for(self, design: Design, grow: bool = False) -> Options:
        """With k and sample_size settled. If `grow`, a k that has become too small is raised."""
        raw = (*(design.wanted.features or ()), *design.wanted.extra, str(design.wanted.target))
        for name in self.bounds or ():
            if name not in raw:
                raise OptionError(f"bounds: {unknown_column(name, raw, 'the model')}")
        p = len(design.columns)
        if p > MAX_FEATURES:
            raise OptionError(f"there are {p:,} features; the limit is {MAX_FEATURES:,}")
        k = max(1000, 10 * p) if self.k is None else self.k
        least = 2 * len(design.select) if k else 0  # a row for each end of each column
        if grow:
            k = max(k, least)
        if k < least and not (design.discovers and any(design.levels.values())):
            raise OptionError(
                f"k={k} is too small: selecting on {len(design.select)} columns needs k of at least {least}"
            )
        sample_size = k if self.sample_size is None else self.sample_size
        most_rows = MOST_CELLS // (p + _BOOKKEEPING)
        if max(k, least) + sample_size > most_rows:
            raise OptionError(
                f"k={k:,} and sample_size={sample_size:,} at {p:,} features are past the limit of 4 GiB: "
                f"together they may be at most {most_rows:,}"
            )
        return replace(self, k=k, sample_size=sample_size)

    def k_for(self, design: Design) -> int:
        """It grows with the levels that are found. The option does not, so shards agree on that."""
        return max(self.k, 2 * len(design.select)) if self.k else 0

    def sketch_config(self, design: Design) -> SketchConfig:
        """What a sketch keeps, once the options are `sized_for` the design."""
        assert self.k is not None and self.sample_size is not None
        unfitted = len(design.columns) - len(design.fitted)
        full = self.full or not self.k  # sketching would keep rows too, to reckon its error from
        full |= self.refine and design.needs_exact_sums
        config = SketchConfig(
            self.k_for(design), self.sample_size, design.select, design.bounds, full, self.refine, unfitted
        )
        if half_life := self.half_life:
            ticks = duration("half_life", half_life) if isinstance(half_life, str) else half_life
            return config._replace(half_life=ticks, is_timed=self.is_timed)
        keys = self.key_columns
        if not keys:
            return config
        return config._replace(
            bounds=with_key_bounds(design.bounds, len(keys)),
            # Clusters need exact cross-products. Those of absorbed effects come from the cells alone.
            full=not keys.absorb,
            refine=False,
            unfitted=unfitted + len(keys),
            absorbed=len(keys.absorb),
            clustered=len(keys.cluster),
            each_row=EACH_ROW in keys.cluster,
        )
