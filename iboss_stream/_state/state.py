"""A model's whole state. It gains rows in two ways: see updating.py and merging.py."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Generic, Self, TypeVar

import numpy as np

from iboss_stream._batches.batch import Columns
from iboss_stream._batches.files_read import FilesRead
from iboss_stream._batches.losses import check_losses, check_times
from iboss_stream._batches.skips import SkipCounts
from iboss_stream._design.design import Design
from iboss_stream._design.label_facts import LabelFacts
from iboss_stream._design.level_names import LevelNames
from iboss_stream._state.options import Options
from iboss_stream._state.roles import Roles
from iboss_stream._state.store import Store
from iboss_stream._state.streams import Stream, hashes_of
from iboss_stream._windows.date_orders import Orders, Undated
from iboss_stream._windows.event_times import TimeReader

S = TypeVar("S", bound=Store)

# What is kept for the warnings is bounded too, whatever the stream brings.
_MOST_NOTES = 50
_MOST_LEFT_OUT = 10_000
_NO_COLUMNS = Columns(None, None)


@dataclass
class State(Generic[S]):
    """Options and columns, the streams seen, and a store of the rows.

    A change is made on a shallow copy, called a draft, which replaces the state only if all goes well.
    A draft can be changed safely, except for the sketches in its store, which it shares.
    """

    options: Options
    store: S
    name: str | None = None
    """Of the model's own stream."""
    design: Design | None = None
    """None until the features are known."""
    streams: tuple[Stream, ...] = ()
    salts: np.ndarray = field(default_factory=lambda: np.zeros((2, 0), np.int64))
    """For each stream, what makes the hashes of its rows differ from those of the others."""
    hashes: np.ndarray = field(default_factory=lambda: hashes_of([]))
    """Of the streams up to the last merge, so that the next need not look at each. They are not saved."""
    own: int | None = None
    """The index of the stream that new rows extend, once it has any."""
    skips: SkipCounts = field(default_factory=SkipCounts)
    filtered: int = 0
    """Rows that `where` left out. They are no fault, so they are not among the skips."""
    left_out: dict[str, str] = field(default_factory=dict)
    """The columns that are not features, each with the reason."""
    notes: tuple[str, ...] = ()
    times: tuple[str, ...] | None = None
    """The columns in which a date or a duration counts as seconds. None until rows have told."""
    dates: tuple[str, ...] = ()
    """Those of `times` that are known to hold dates."""
    orders: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """The order that the data declare for the levels of a column, which a formula does not follow."""
    level_names: LevelNames = field(default_factory=LevelNames)
    """Of the absorbed columns."""
    date_orders: Orders = field(default_factory=dict)
    time_reader: TimeReader | None = None
    """With a half-life in time."""
    undated: Undated | None = None
    """Rows that wait for their dates to show the order of day and month. No answer can be given meanwhile."""
    files: FilesRead = field(default_factory=FilesRead)
    label_facts: LabelFacts = field(default_factory=LabelFacts)
    asked: Roles | None = None
    """The model that it answers for, if not its own. Such a state is only a view, and takes no rows."""
    discreet: bool = False
    """Whether its warnings quote no cell, since they are published."""
    chosen: tuple[str, ...] = ()
    """The features, if nobody named them. Saved state names them, so this is not saved."""

    @classmethod
    def new(
        cls, options: Options, store: S, name: str | None, levels: Mapping[str, Sequence[str]] | None = None
    ) -> Self:
        """With no rows. It has a design at once if the options name the features."""
        state = cls(options, store, name, time_reader=options.time_reader if options.is_timed else None)
        if options.features is not None or options.formula is not None:
            state.set_design(options.design(levels))
        return state

    @property
    def n(self) -> int:
        return self.store.n

    def describe(self, skips: SkipCounts, used: int) -> str | None:
        """Some of its skipped rows, in a sentence."""
        return (skips.without_cells() if self.discreet else skips).describe(used)

    @property
    def roles(self) -> Roles:
        """It needs a design."""
        assert self.design is not None
        return self.asked or Roles.own(self.options, self.design)

    @property
    def targets(self) -> tuple[str, ...]:
        return (self.asked or self.options).targets

    @property
    def position(self) -> int:
        """That of the own stream's next row."""
        return 0 if self.own is None else self.streams[self.own].end

    @property
    def file_names(self) -> list[str]:
        return list({name: None for stream in self.streams for _, name in stream.files if name is not None})

    @property
    def columns(self) -> Columns:
        """The raw columns that a reader is asked for."""
        row_filter = self.options.row_filter
        return row_filter.wanted(self.model_columns) if row_filter else self.model_columns

    @property
    def model_columns(self) -> Columns:
        """As `columns`, without those that only the filter reads."""
        columns = self._with_split_columns(self.design.wanted if self.design else self.options.wanted())
        return self.options.key_columns.wanted(self.options.time_rule.wanted(columns))

    def _with_split_columns(self, columns: Columns) -> Columns:
        """With any keys of groups, and any event time."""
        return self.store.wanted(replace(columns, time=self.options.time) if self.time_reader else columns)

    @property
    def is_near_limit(self) -> bool:
        """Whether the next few rows may raise a LimitError."""
        return self.options.on_limit == "raise" and self.store.may_overflow(self.level_names.nbytes)

    def check_losses(self, skips: SkipCounts | None = None, more_rows: int = 0) -> None:
        """Stop if the skipped rows could change the answer, unless the user has accepted that."""
        if self.options.on_invalid == "auto":
            check_times(skips or self.skips, self.options.timezone)
            check_losses(
                skips or self.skips, self.n + self.skips.total + more_rows, self.chosen, self.time_columns
            )

    def names_in_use(self) -> LevelNames:
        """Those of the absorbed levels that some sketch holds."""
        absorbed = len(self.options.key_columns.absorb)
        if not absorbed:
            return self.level_names
        keys = [sketch.cell_keys()[:, :absorbed].ravel() for sketch in self.store.sketches()]
        return self.level_names.only(np.concatenate([np.zeros(0), *keys]))

    def copy(self) -> Self:
        return replace(self, store=self.store.copy())

    def blank(self, name: str | None) -> Self:
        """With no rows, but with the same options and choice of columns."""
        return replace(
            self.new(self.options, self.store.empty(), name),
            times=self.times,
            dates=self.dates,
            date_orders=self.date_orders,
            time_reader=self.time_reader,
            label_facts=replace(self.label_facts, spellings={}),
        )

    def with_features(self, features: tuple[str, ...], grow: bool = False) -> Self:
        """Those that are new were 0 in every earlier row. If `grow`, a k that is too small is raised."""
        draft: Self = replace(self, options=replace(self.options, features=features))
        draft.set_design(draft.options.design(), grow)
        return draft

    def may_name_target(self, name: str) -> bool:
        """Whether the name of a series that is passed as y can become the target's."""
        options = self.options
        is_open = options.target is None and not options.formula
        return is_open and bool(name) and name not in (options.features or ())

    def with_target(self, name: str) -> Self:
        draft = replace(self, options=replace(self.options, target=name))
        features = draft.options.features
        return draft if features is None else draft.with_features(features)

    def with_options(self, **changed: Any) -> Self:
        """For those that bear on neither the design nor the store."""
        return replace(self, options=replace(self.options, **changed).checked())

    def with_remarks(self, notes: Sequence[str], left_out: Mapping[str, str]) -> Self:
        """A draft, with further notes and columns left out."""
        draft = copy.copy(self)
        if left_out:
            draft.left_out = dict(itertools.islice({**self.left_out, **left_out}.items(), _MOST_LEFT_OUT))
        if notes:
            draft.notes = tuple(dict.fromkeys((*self.notes, *notes)))[:_MOST_NOTES]
        return draft

    def set_design(self, design: Design, grow: bool = False) -> None:
        """It changes a draft in place."""
        old = {name: j for j, name in enumerate(self.design.columns if self.design else ())}
        self.options = self.options.sized_for(design, grow)
        self.design = design
        sources = [old.get(name, -1) for name in design.columns]
        sources += range(len(old), len(old) + len(self.options.key_columns))
        self.store = self.store.with_columns(self.options.sketch_config(design), sources, self.salts)

    @property
    def event_time(self) -> str | None:
        return self._with_split_columns(_NO_COLUMNS).time

    @property
    def time_columns(self) -> tuple[str | None, ...]:
        """The columns that must hold times."""
        row_filter = self.options.row_filter
        return self.event_time, *(row_filter.uses.dates if row_filter else ())
