"""A model's whole state, and the two ways in which it gains rows: `update` and `merged`."""

from __future__ import annotations

import bisect
import copy
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Generic, Self, TypeVar

import numpy as np

from iboss_stream._atomic import Integrity
from iboss_stream._batches.batch import LATE, LIMITS, NO_ZONE, TOO_MANY_CELLS, Batch, Columns
from iboss_stream._batches.cells import to_label
from iboss_stream._batches.choice import without_strays
from iboss_stream._batches.column import Fault, Labels, NumberColumn
from iboss_stream._batches.files_read import FilesRead
from iboss_stream._batches.losses import DIRT, check_losses, check_times
from iboss_stream._batches.skips import SkipCounts, describe_first
from iboss_stream._design.continuous import refuse_continuous_early
from iboss_stream._design.design import Design
from iboss_stream._design.design_batch import DesignBatch, shifted
from iboss_stream._design.label_facts import GAP_WORDS, LabelFacts, quoted_in
from iboss_stream._design.level_names import LevelNames
from iboss_stream._design.terms import FormulaDesign
from iboss_stream._errors import InputError, LimitError, MergeError, OptionError, listing, option
from iboss_stream._migrations.labels import with_old_names
from iboss_stream._sketch.fading import CANNOT_MERGE
from iboss_stream._sketch.row_block import RowBlock
from iboss_stream._state.onset import Onset, Token
from iboss_stream._state.options import Options
from iboss_stream._state.roles import Roles
from iboss_stream._state.store import Store
from iboss_stream._state.streams import Stream, fingerprint, hashes_of, merge_streams, order_of, salts_of
from iboss_stream._windows.clock_rule import NO_TIME
from iboss_stream._windows.date_orders import OrderInDoubt, Orders, Undated, merged_orders
from iboss_stream._windows.event_times import TimeReader
from iboss_stream._windows.time_rule import with_event_times
from iboss_stream._windows.time_units import as_times

S = TypeVar("S", bound=Store)

# What is kept for the warnings is bounded too, whatever the stream brings.
_MOST_NOTES = 50
_MOST_LEFT_OUT = 10_000
_NO_COLUMNS = Columns(None, None)
_NO_POSITIONS = np.zeros(0, np.int64)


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
            state._set_design(options.design(levels))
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
        return row_filter.wanted(self._model_columns) if row_filter else self._model_columns

    @property
    def _model_columns(self) -> Columns:
        """Without those that only the filter reads."""
        columns = self._with_split_columns(self.design.wanted if self.design else self.options.wanted())
        return self.options.key_columns.wanted(self.options.time_rule.wanted(columns))

    def _with_split_columns(self, columns: Columns) -> Columns:
        """With any keys of groups, and any event time."""
        return self.store.wanted(replace(columns, time=self.options.time) if self.time_reader else columns)

    @property
    def is_near_limit(self) -> bool:
        """Whether the next few rows may raise a LimitError."""
        return self.options.on_limit == "raise" and self.store.may_overflow(self.level_names.nbytes)

    def update(
        self,
        batch: Batch,
        threads: int | None,
        judged: bool = False,
        accepted: bool = False,
        integrity: Integrity | None = None,
    ) -> tuple[Self, list[Fault]]:
        """The state after a batch, and the batch's skipped rows. If the batch is refused, this state stands.

        A batch that is `judged` is refused if the state would then fail `check_losses`. Rows that were
        `accepted` into a buffer earlier are not refused for a limit. The caller's `integrity` is told before
        the first sketch changes, and the caller ends that change once it has the new state.
        """
        draft: Self = self.with_remarks(batch.notes, batch.left_out)
        if not batch.size:
            return draft, []
        draft._check_batch(batch)
        if not self.n:
            refuse_continuous_early(self.options.formula, self.options.key_columns.absorb, batch)
        if batch.reading:
            draft.files = self.files.with_batch(batch.reading, batch.size)
        batch = draft._extend_stream(draft._read_labels(batch) if batch.labels else batch)
        draft.date_orders = draft.options.time_rule.learn(self.date_orders, draft._time_cells(batch))
        waiting = self.undated
        if waiting and draft.date_orders == self.date_orders:
            return replace(draft, undated=waiting.plus(batch)), []
        try:
            admitted = list(map(draft._admit, [*(waiting.batches if waiting else ()), batch]))
        except OrderInDoubt as doubt:
            if batch.unattended or self.options.on_invalid == "raise":
                raise  # its caller must know at once what became of each row
            return replace(draft, undated=replace(waiting or Undated(), doubt=str(doubt)).plus(batch)), []
        if waiting:
            draft.undated = None
            draft.store = self.store.copy()  # since a batch may be refused after others went in
            integrity = None
        faults = [
            draft._take(each, passing, threads, judged, accepted, integrity) for each, passing in admitted
        ]
        return draft, faults[-1]

    def check_losses(self, skips: SkipCounts | None = None, more_rows: int = 0) -> None:
        """Stop if the skipped rows could change the answer, unless the user has accepted that."""
        if self.options.on_invalid == "auto":
            check_times(skips or self.skips, self.options.timezone)
            check_losses(skips or self.skips, self.n + self.skips.total + more_rows, self.chosen, self._dated)

    def merged(self, other: Self, siblings: bool = False) -> Self:
        """The state with the rows of both, which takes this one's place. The merge changes neither.

        `siblings` are parts of one collection, so they differ even if their contents are equal.
        """
        self.store.check_merge(other.store, bool(self.streams and other.streams))
        options = self.options.merged(other.options)
        if options.half_life and not options.is_timed and self.n and other.n:
            raise MergeError(CANNOT_MERGE)
        # Tasks share out a file, and so do the groups and windows of one model.
        are_parts = siblings or all(any(each.split for each in side.streams) for side in (other, self))
        if not are_parts and self.files.overlaps(other.files):
            mine, theirs = (set(side.file_names) for side in (self, other))
            raise MergeError(
                f"cannot merge: both have read a file among {listing(sorted(mine & theirs or theirs))}, "
                "and its rows would count twice"
            )
        hashes = np.vstack([self.hashes, hashes_of(self.streams[len(self.hashes) :])])
        if self.own is not None:  # it may have had more rows
            hashes[self.own] = hashes_of([self.streams[self.own]])
        suspects = np.nonzero(np.isin(hashes, hashes_of(other.streams)))[0].tolist()
        streams, numbers = merge_streams(
            self.streams, other.streams, self.store.retained_ids, other.store.retained_ids, siblings, suspects
        )

        draft: Self = self.with_remarks(other.notes, other.left_out)
        draft.options = options
        draft.streams = streams
        draft.hashes = hashes
        draft.salts = np.hstack([self.salts, other.salts[:, numbers >= len(self.streams)]])
        draft.skips = self.skips.plus(other.skips.tallies)
        draft.filtered = self.filtered + other.filtered
        draft.date_orders = merged_orders(self.date_orders, other.date_orders)
        if self.time_reader and other.time_reader:
            draft.time_reader = self.time_reader.merged(other.time_reader)
        draft.files = self.files.merged(other.files)
        draft.orders = other.orders | self.orders
        draft.label_facts = self.label_facts.merged(other.label_facts)
        if self.name is not None and self.own is None:  # the other may have been the first to see our stream
            draft.own = next((at for at in numbers.tolist() if streams[at].name == self.name), None)
        if other.times is not None:
            draft.times = tuple(dict.fromkeys((*(self.times or ()), *other.times)))
            draft.dates = tuple(dict.fromkeys((*self.dates, *other.dates)))

        keeps_its_sketches = self.n and options.refine == self.options.refine
        draft.store = self.store.copy_to_merge(other.store)
        if not keeps_its_sketches and (self.design or other.design):
            draft._set_design(options.design(self.design.levels if self.design else None))
        draft = draft.with_levels_of(other)
        other = other.with_levels_of(draft)
        order = order_of(self.streams, other.streams)
        draft.store = draft.store.merge(other.store, draft.salts, numbers, order)
        draft.level_names = self.level_names.merged(other.level_names)
        return draft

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
        draft._set_design(draft.options.design(), grow)
        return draft

    def with_levels_of(self, other: Self) -> Self:
        """With a column of zeros for each level that only the other has found."""
        design = self.design
        if not (isinstance(design, FormulaDesign) and other.design):
            return self
        draft: Self = copy.copy(self)
        if lacking := design.levels_lacking(other.design):
            try:
                draft._set_design(design.with_levels(lacking))
            except OptionError as error:
                raise MergeError(f"cannot merge: with the levels of both, {error}") from None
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
            draft.notes = _first_notes(*self.notes, *notes)
        return draft

    def screen(self) -> Callable[[Sequence[Any]], bool] | None:
        """A test of whether a row of cells may wait in a buffer, or None if every row may.

        A row may not if it could raise or change the columns, since that would then happen too late.
        """
        design = self.design
        columns = self.columns
        if self.undated:  # they would only wait there instead
            return lambda cells: True
        if design is None or self.store.may_refuse or (self.time_reader and not self.n):
            return _never
        if self.options.on_invalid == "raise":
            is_plain = columns == Columns(design.columns, design.response)
            return _within_bounds(design) if is_plain else _never
        screens = [_has_known_levels(design, columns, self.label_facts)] if design.discovers else []
        if (rule := self.options.time_rule).needs_zones:
            names = [*(name for name in columns.numbers if name != columns.target), *columns.labels]
            places = [at for at, name in enumerate(names) if name in self._dated]
            screens.append(lambda cells: not any(rule.lacks_zone(cells[at]) for at in places))
        return (lambda cells: all(screen(cells) for screen in screens)) if screens else None

    # The steps below change a draft in place.

    def _set_design(self, design: Design, grow: bool = False) -> None:
        old = {name: j for j, name in enumerate(self.design.columns if self.design else ())}
        self.options = self.options.sized_for(design, grow)
        self.design = design
        sources = [old.get(name, -1) for name in design.columns]
        sources += range(len(old), len(old) + len(self.options.key_columns))
        self.store = self.store.with_columns(self.options.sketch_config(design), sources, self.salts)

    def _check_batch(self, batch: Batch) -> None:
        """Refuse a batch that does not suit the state."""
        if self.design is None or batch.features != self.design.wanted.features or batch.y is None:
            raise InputError(f"the batch holds {listing(batch.features)}, not this selector's columns")
        if self.options.target is None and self.options.formula is None:
            default = self.design.response
            if default in batch.features:
                raise OptionError(f"{default!r} is a feature and also the default target; name the target")
            self.options = replace(self.options, target=default)
        if batch.position is not None and (first := int(np.ravel(batch.position)[0])) < self.position:
            raise InputError(
                f"position {first:,} is behind this stream, whose next is {self.position:,}; "
                "rows would count twice"
            )

    def _read_labels(self, batch: Batch) -> Batch:
        """The batch without the labels that are gaps. Those which a filter nearly names are noted."""
        options = self.options
        facts = self.label_facts.knowing(batch)
        for name in options.row_filter.uses.texts if options.row_filter else ():
            if name in batch.labels:
                facts = facts.seeing(batch, name, like=quoted_in(options.where))
        self.label_facts = facts
        return facts.with_gaps(batch, quoted_in(options.formula, options.where))

    def _admit(self, batch: Batch) -> tuple[Batch, np.ndarray | None]:
        """The batch with its event times, and the rows that pass the filter, or None if all do."""
        rule = self.options.time_rule
        time = self._event_time
        cells = self._time_cells(batch)
        times = {
            name: rule.read(name, cells[name], self.date_orders.get(name, ()), name == time) for name in cells
        }
        passing = None
        if row_filter := self.options.row_filter:
            unit = self.store.keywords().get("time_unit", self.options.time_unit)
            counted = {
                name: as_times(times[name], unit if name == time else None) for name in row_filter.uses.dates
            }
            batch, passing = row_filter.apply(batch, self._model_columns, times | counted)
            if len(passing) == batch.size:
                passing = None
        if batch.timed or self.dates:
            batch = without_strays(batch, self._model_columns, self.times, self.dates)
        if time in times:
            batch = with_event_times(batch, time, cells[time], times[time])
        return batch, passing

    @property
    def _event_time(self) -> str | None:
        return self._with_split_columns(_NO_COLUMNS).time

    @property
    def _dated(self) -> tuple[str | None, ...]:
        """The columns that must hold times."""
        row_filter = self.options.row_filter
        return self._event_time, *(row_filter.uses.dates if row_filter else ())

    def _time_cells(self, batch: Batch) -> dict[str, NumberColumn | Labels]:
        """The columns that the windows and the filter read as times."""
        row_filter = self.options.row_filter
        cells = row_filter.time_cells(batch, self._model_columns) if row_filter else {}
        return cells | self.options.time_rule.event_cells(batch, self._event_time)

    def _take(
        self,
        batch: Batch,
        passing: np.ndarray | None,
        threads: int | None,
        judged: bool,
        accepted: bool,
        integrity: Integrity | None,
    ) -> list[Fault]:
        """Give the store the rows of a batch that pass the filter, and return their faults."""
        if passing is not None:
            # A filtered row has taken up its position. It brings no level, key, time or fault.
            self.filtered += batch.size - len(passing)
            if not len(passing):
                return []
            batch = batch.only(passing)

        if batch.unattended and not self.n:  # a daemon must not go on to skip a whole topic
            zoneless = [fault for fault in batch.faults if fault.reason == NO_ZONE]
            check_times(SkipCounts().with_faults(zoneless, batch.locate or str), self.options.timezone)
        batch, keys = self._prepare(batch)
        faults = []
        for start, rows in self._pieces(batch, keys, judged and self._may_lose_much(batch), accepted):
            if integrity:
                integrity.begin()
            self.store, skipped = self.store.update(rows, self.salts, threads)
            if skipped:
                self.skips = self.skips.with_faults(skipped, rows.locate)
                faults += shifted(skipped, start)
        if self.level_names.has_doubled:
            self.level_names = self.names_in_use()
        if passing is not None:
            faults = [replace(fault, rows=passing[fault.rows]) for fault in faults]
        return faults

    def _prepare(self, batch: Batch) -> tuple[Batch, list[np.ndarray]]:
        """Let the store settle what the batch implies, and make the keys of `absorb` and `cluster`."""
        if self.label_facts.old_names:
            batch = with_old_names(batch, self.label_facts.old_names, self.store.wanted(_NO_COLUMNS).labels)
        self.store = self.store.prepare(batch)
        if self.time_reader:
            times, untimed, self.time_reader = self.time_reader.prepared(batch, not self.n).read(batch)
            batch = replace(batch, time=times, faults=[*batch.faults, *untimed])
        keys: list[np.ndarray] = []
        if key_columns := self.options.key_columns:
            batch = key_columns.with_faults(batch)
            for name in self._model_columns.cluster:
                self.label_facts = self.label_facts.seeing(batch, name)
            keys, self.level_names = key_columns.keys(batch, self.level_names)
        return batch, keys

    def _pieces(
        self, batch: Batch, keys: list[np.ndarray], judged: bool, accepted: bool
    ) -> Iterator[tuple[int, DesignBatch]]:
        """The batch in the design's columns, piece by piece, each with its first row.

        Whatever is to be refused is refused before the first piece, since the store changes in place.
        """

        def piece(start: int, stop: int, design: Design) -> DesignBatch:
            return self._design_rows(batch.cut(start, stop), design, [key[start:stop] for key in keys])

        design = self.design
        assert design
        if not isinstance(design, FormulaDesign):
            rows = self._design_rows(batch, design, keys)
            self._refuse_losses([rows], judged)
            self._refuse_past_limit(batch, () if accepted else [rows])
            yield 0, rows
            return
        for name, labels in batch.labels.items():
            if labels.ordered and name in design.levels and design.discovers:
                self.orders = self.orders | {name: tuple(filter(None, labels.names))}
        coming = design.new_levels(batch, self.options.on_limit == "skip")
        final = design.with_levels(coming) if coming else design
        self.options.sized_for(final)
        step = design.piece_rows
        starts = range(0, batch.size, step)
        self._refuse_losses((piece(at, at + step, final) for at in starts), judged)
        self._refuse_past_limit(batch, () if accepted else (piece(at, at + step, final) for at in starts))

        # A new level is added before its first row, and after every row that a sketch might drop without it.
        # So the outcome is the same in any batching, and the levels of the first rows come all at once.
        start = 0
        while start < batch.size:
            if coming and coming[0].row == start:
                count = bisect.bisect_right(coming, start + self.store.room, key=lambda level: level.row)
                design = final if count == len(coming) else design.with_levels(coming[:count])
                self._set_design(design)
                coming = coming[count:]
            stop = min(start + step, coming[0].row if coming else batch.size)
            yield start, piece(start, stop, design)
            start = stop

    def _extend_stream(self, batch: Batch) -> Batch:
        """Record the rows' positions as seen, and return the batch with them."""
        if batch.position is None:
            batch = replace(batch, position=self.position)
        first, positions = _positions_of(batch)
        end = int(positions[-1]) + 1 if len(positions) else first + batch.size
        own = self._open_stream(batch) if self.own is None else self.own
        extended = self.streams[own].covering(first, end, batch.source, positions)
        if extended.onset and not extended.onset.is_telling:
            extended = replace(extended, onset=extended.onset.after(batch))
        self.streams = (*self.streams[:own], extended, *self.streams[own + 1 :])
        return batch

    def _design_rows(self, raw: Batch, design: Design, keys: list[np.ndarray]) -> DesignBatch:
        batch, X = design.evaluate(raw)
        assert batch.y is not None and self.own is not None
        items = _NO_POSITIONS if batch.item is None else batch.item
        block = RowBlock(X, batch.y, self.own, *_positions_of(batch), items, batch.weight)
        if self.time_reader:
            block = _with_times(block, batch)
        block = block.with_keys(keys) if keys else block
        text_bytes = self.level_names.nbytes if self.options.on_limit == "skip" else None
        return DesignBatch(batch, block, design, self.name, len(keys), text_bytes)

    def _may_lose_much(self, batch: Batch) -> bool:
        """Whether it is worth a pass over the batch to count its faults beforehand."""
        if self.options.on_invalid != "auto" or batch.unattended:
            return False
        may_lose_half = bool(self.chosen) and self.skips.total + batch.size > self.n
        return may_lose_half or any(fault.reason in DIRT for fault in batch.faults)

    def _refuse_losses(self, pieces: Iterable[DesignBatch], judged: bool) -> None:
        is_strict = self.options.on_invalid == "raise"
        if not (is_strict or judged):
            return
        skips = self.skips
        size = 0
        store = self.store
        for rows in pieces:
            rejected = store.unplaceable(rows)
            if is_strict and store.kind == "windowed":  # only the clock can tell which rows are late
                store, unplaced = store.rehearse(rows, self.salts)
                rejected += [fault for fault in unplaced if fault.reason == LATE]
            faults = rows.explain(np.arange(rows.batch.size), rejected)
            if faults and is_strict:
                raise InputError(describe_first(faults, rows.locate))
            skips = skips.with_faults(faults, rows.locate)
            size += rows.batch.size
        self.check_losses(skips, size)

    def _refuse_past_limit(self, batch: Batch, pieces: Iterable[DesignBatch]) -> None:
        store = self.store
        text_bytes = self.level_names.nbytes
        if self.options.on_limit == "skip" or not store.may_overflow(text_bytes, batch):
            return
        for rows in pieces:
            store, faults = store.rehearse(replace(rows, text_bytes=text_bytes), self.salts)
            if past := [fault for fault in faults if fault.reason in (*LIMITS, TOO_MANY_CELLS)]:
                limit = LIMITS.get(past[0].reason)
                remedy = f"raise {option(limit)}" if limit else "absorb fewer levels or fit fewer features"
                if store.kind == "windowed" and limit == "max_memory":
                    remedy += f", forget closed windows with {option('keep')}"
                raise LimitError(
                    f"stopped by {describe_first(past[:1], rows.locate)}; {remedy}, or give "
                    f"{option('on_limit', 'skip')} to leave out the rows that do not fit"
                )

    def _open_stream(self, raw: Batch) -> int:
        """Begin the own stream. Without a name, it is known by its first rows."""
        stream = Stream(self.name)
        if self.name is None:
            file = raw.reading and raw.reading.mark
            onset = Onset(token=Token(file.digest) if file else Token())
            stream = Stream(None, fingerprint(raw.matrix(slice(1))[0]), onset=onset)
        self.own = len(self.streams)
        self.streams = (*self.streams, stream)
        self.salts = np.hstack([self.salts, salts_of([stream], self.options.seed)])
        return self.own


def _positions_of(batch: Batch) -> tuple[int, np.ndarray]:
    """The position of the first row, and that of each unless they simply follow on."""
    if isinstance(batch.position, np.ndarray):
        return int(batch.position[0]), batch.position
    assert batch.position is not None
    return batch.position, _NO_POSITIONS


def _with_times(rows: RowBlock, batch: Batch) -> RowBlock:
    """No row is kept under a half-life, so its time travels as its item. Without one it is made invalid."""
    times = batch.time
    assert times is not None
    positions = rows.positions if len(rows.positions) else np.arange(rows.first, rows.first + batch.size)
    y = np.where(times == NO_TIME, np.nan, rows.y) if batch.faults else rows.y
    return rows._replace(y=y, positions=positions, items=times)


def _first_notes(*notes: str) -> tuple[str, ...]:
    return tuple(dict.fromkeys(notes))[:_MOST_NOTES]


def _never(cells: Sequence[Any]) -> bool:
    return False


def _within_bounds(design: Design) -> Callable[[Sequence[Any]], bool]:
    spans = design.bounds.T.tolist()
    return lambda cells: all(
        isinstance(x, float | int) and low <= x <= high for x, (low, high) in zip(cells, spans, strict=True)
    )


def _has_known_levels(design: Design, columns: Columns, facts: LabelFacts) -> Callable[[Sequence[Any]], bool]:
    first_label = len(columns.numbers) - 1  # in a row of cells, labels stand just before the target
    known = [
        (
            first_label + columns.labels.index(name),
            {*each, None, *(GAP_WORDS if facts.numeric.get(name) else ())},
        )
        for name, each in design.levels.items()
    ]
    return lambda cells: all(to_label(cells[at]) in levels for at, levels in known)
