"""The one way into a model's state: it reads what it is given, and keeps the state whole between threads.

A batch goes straight from `update` to `updated`. Single rows and small arrays are offered to `defer`
first, and wait in a buffer until there is a block of them or someone asks for the `current` state.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

from iboss_stream._atomic import Integrity, uninterrupted
from iboss_stream._batches.batch import Batch, Columns, Remarks
from iboss_stream._batches.cells import steady
from iboss_stream._batches.choice import HEAD_ROWS, Survey
from iboss_stream._batches.column import Fault
from iboss_stream._batches.records import IN_RECORD, Packer, flattened
from iboss_stream._errors import InputError, LimitError
from iboss_stream._intake.buffer import END, ArrayBuffer, RowBuffer
from iboss_stream._intake.feature_inference import FeatureInference, features_of, on_features
from iboss_stream._read.coerce import Input, as_record, as_row, is_record
from iboss_stream._state.screens import screen_of
from iboss_stream._state.state import State
from iboss_stream._state.updating import updated


def predictors(X: Any, columns: Columns) -> Batch:
    """The raw columns that a prediction needs, from anything that `update` takes."""
    if isinstance(X, Batch):
        return X
    given = Input(X)
    given.check_names(columns.predictors)
    batch = given.batch(columns.predictors)
    batch.check_labels()
    return batch


class Intake:
    """Holds a state of any kind. Rows may wait in buffers, which `current` empties before any answer."""

    def __init__(self, state: State, threads: int | None, inference: FeatureInference | None = None) -> None:
        self.threads = threads
        self.lock = threading.RLock()
        self.is_finite = False
        """Whether the rows now come from a source that is sure to end."""
        self._state = state
        self._integrity = Integrity()
        self._inference = inference or _inference_for(state)
        """None once the choice of columns is final."""
        self._seen_fields: list[str] | None = None
        """Every field seen while the features were chosen, so that a later one can be reported."""
        self._records: list[dict[Any, object]] = []
        """Whole records wait here, while any of their fields may yet be a feature."""
        # These two are laid out for the features, so they are made only when those are final.
        self._arrays: ArrayBuffer | None = None
        self._rows: RowBuffer | None = None
        self._is_near_limit = state.is_near_limit

    @property
    def is_settled(self) -> bool:
        """Whether the choice of columns is final, so that no row will be replayed."""
        return self._inference is None

    @property
    def skipped(self) -> int:
        """Rows skipped so far, apart from any that wait."""
        return self._state.skips.total

    @property
    def arrived(self) -> int:
        """About how many rows have come, used or not. It takes no lock, so it answers during an update."""
        return self._state.position + self._waiting_rows()

    @property
    def is_undated(self) -> bool:
        """Whether no answer can be given until further rows have settled the order of day and month."""
        return self._state.undated is not None

    def current(self) -> State:
        """The state with every row in it. Its rows are stable only while the lock is held."""
        state = self.flushed()
        if state.undated:
            raise InputError(state.undated.doubt)
        return state

    def flushed(self) -> State:
        """As `current`, for those who bring more rows: some may still wait for their dates to be settled."""
        with self.lock:
            self._integrity.check()
            if (self._arrays and self._arrays.size) or self._records or (self._rows and self._rows.cells):
                with uninterrupted():
                    self._flush_buffers(accepted=True)
            return self._state

    def end_block(self) -> State:
        """As `current`, after `defer_rows`. Those rows are one batch, which a limit refuses whole."""
        with self.lock, uninterrupted():
            self._integrity.check()
            try:
                self._flush_buffers(accepted=False)
            except LimitError:
                self._records.clear()
                self._rows = None
                raise
            return self._state

    def copy(self) -> Intake:
        with self.lock:
            state = self.flushed().copy()
            inference = self._inference
            # One that has no rows yet is made afresh, on the copy.
            return Intake(state, self.threads, inference if inference and inference.batches else None)

    def change(self, change: Callable[[Any], State]) -> None:
        """Replace the state by one with other rows. That makes the choice of columns final."""
        with self.lock:
            state = change(self.current())
            self._commit(state, _inference_for(state))

    def configure(self, change: Callable[[Any], State]) -> None:
        """Change a setting of the state, and no row."""
        with self.lock:
            state = change(self.flushed())
            inference = self._inference
            # A replay starts from the base, and would otherwise undo the change.
            self._commit(state, inference and replace(inference, base=change(inference.base)))
            if self._rows:
                self._rows.screen = screen_of(state)

    def remark(self, remarks: Remarks) -> None:
        def remarked(state: State) -> State:
            draft = state.with_remarks(remarks.notes, remarks.left_out)
            if remarks.finished:
                draft.files = draft.files.with_progress(remarks.finished, whole=True)
            if remarks.passed:
                passed = tuple(dict.fromkeys((*draft.files.passed, *remarks.passed)))
                draft.files = replace(draft.files, passed=passed)
            return draft

        self.configure(remarked)

    def update(
        self,
        X: Any,
        y: Any = None,
        w: Any = None,
        position: Any = None,
        item: Any = None,
        judged: bool = False,
    ) -> list[Fault]:
        """Update the state with one batch and return its skipped rows, or fail and change nothing.

        A batch that is not `judged` is part of a source, whose reader checks the losses of the whole.
        """
        with self.lock:
            state_before = self.flushed()
            inference_before = self._inference
            try:
                rows = self.read(X, y, w)
                (rows.batch if isinstance(rows, Survey) else rows).check_labels()
                if position is not None or item is not None:
                    rows = self._positioned(rows, position, item)
                with uninterrupted():
                    faults = self._apply(rows, judged)
                    self._integrity.end()
                    return faults
            except BaseException:
                # Reading may already have named the target or settled the features.
                if self._state.position == state_before.position:
                    self._commit(state_before, inference_before)
                raise

    def read(self, X: Any, y: Any = None, w: Any = None, most: int = HEAD_ROWS) -> Batch | Survey:
        """The rows for `update`. Data of more than `most` rows make the choice of features final."""
        if isinstance(X, Batch | Survey):
            return X
        with self.lock:
            state = self.flushed()
            name = getattr(y, "name", None)  # that of a pandas or polars series
            given = Input(X, y, w)
            if isinstance(name, str) and state.may_name_target(name):
                if state.options.features is None:
                    given.check_target(name, "the name of y")
                self.configure(lambda state: state.with_target(name))
            if not state.n:
                given.check_names(self._stated_columns(state))
            return self._read_input(given, most)

    def look_ahead(self, records: list[Any], ys: list[Any] | None) -> None:
        """Judge a list's columns as those of one batch, before its records come one by one."""
        with self.lock:
            state = self.flushed()
            inference = self._inference
            given = Input(records, ys)
            given.check_names(self._stated_columns(state))
            if inference and inference.is_choosing and not inference.batches:
                survey = given.survey(state.columns, inference.room, state.options.target is None)
                inference = inference.with_counts(survey)
                state = inference.revise(state)  # raises at once if there is no feature
                if inference.is_final:
                    self._seen_fields = list(inference.profile.counts)
                    self._commit(state, None)

    def defer(self, X: Any, y: Any) -> bool:
        """Let one row or a small array wait, unless it might be refused. If False, call `update`."""
        if self._is_near_limit:
            return False
        rows = self._rows
        if rows is not None and len(rows.cells) >= rows.block_cells:
            self.flushed().check_losses()
        if rows is not None and rows.add_plain(X, y):
            return True
        if ArrayBuffer.suits(X, y):
            return self._defer_arrays(X, y)
        X = as_record(X) or X
        row = as_row(X if y is None else (X, y)) if is_record(X) else None
        if row is None or self._has_dirt(*row):
            return False
        # The record that settles the features does not wait, so that their cost is judged.
        return len(self._records) + 1 < self.block_rows() and self._defer_row(*row)

    def defer_rows(self, items: Iterator[Any]) -> Any:
        """Let items wait until they end, or one cannot. Returns that one, or END."""

        def defer(item: Any) -> bool:
            row = as_row(item)
            return row is not None and self._defer_row(*row)

        for item in items:
            if not defer(item):
                return item
            if self._rows is not None:
                # The features are final, so the buffer's own quick loop can go on from here.
                return self._rows.add_many(items, defer)
        return END

    def block_rows(self) -> int:
        """How many rows are worth one update."""
        inference = self._inference
        if inference and inference.is_choosing:
            return inference.room
        return self._rows.block_rows if self._rows else HEAD_ROWS

    def _has_dirt(self, x: Mapping[Any, Any], y: Any) -> bool:
        """Whether a record holds a cell that might be one too many."""
        if self._state.options.on_invalid != "auto":
            return False
        packer = self._rows.packer if self._rows else Packer(self._state.columns, x)
        return packer.has_dirt(packer.cells(x, y))

    def _defer_row(self, x: Any, y: Any) -> bool:
        """Let any row wait, unless it might be refused, as the first one of a stream always might."""
        inference = self._inference
        state = self._state
        if state.design is None or not state.position:
            return False
        if inference and inference.is_choosing:
            if not isinstance(x, Mapping):
                return False
            self._records.append(flattened(x) | ({} if y is IN_RECORD else {state.columns.target: steady(y)}))
            return True
        if self._rows is None:
            with self.lock:
                if self._rows is None:  # another producer may have been first
                    rows = RowBuffer(self._state.columns, x, y, self._seen_fields)
                    rows.screen = screen_of(self._state)
                    self._rows = rows  # last, since producers use it without the lock
        return self._rows.add(x, y)

    def _defer_arrays(self, X: Any, y: Any) -> bool:
        with self.lock:
            if self._arrays is None:
                state = self._state
                columns = state.columns
                if self._inference or not columns.features or not state.position:
                    return False
                # An array has no labels, weights or times, and a row that may be refused must not wait.
                if columns != Columns(columns.features, columns.target) or screen_of(state) is not None:
                    return False
                self._arrays = ArrayBuffer(columns.features)
            if X.shape[1] != len(self._arrays.features):
                return False
            # Single rows that wait came earlier, so they must be flushed first to keep their positions.
            if self._waiting_rows() or not self._arrays.add(X, y):
                self.flushed()
                self._arrays.add(X, y)
            return True

    def _waiting_rows(self) -> int:
        """How many single rows wait."""
        rows = self._rows
        return len(self._records) + (len(rows.cells) // rows.packer.width if rows else 0)

    def _flush_buffers(self, accepted: bool) -> None:
        """The skips of rows that waited are counted, but go to no caller.

        Producers go on appending meanwhile, so each list is copied, and only that part is deleted.
        """
        if (arrays := self._arrays) and arrays.size:
            self._apply(arrays.batch(), accepted=True)
            arrays.size = 0
            self._integrity.end()
        if records := self._records[:]:
            self._apply(self._read_input(Input(records)), accepted=accepted)
            del self._records[: len(records)]
            self._integrity.end()
        if (rows := self._rows) and (cells := rows.cells[:]):
            self._apply(
                replace(rows.packer.unpack(cells), left_out=dict(rows.late_fields)), accepted=accepted
            )
            del rows.cells[: len(cells)]
            self._integrity.end()

    def _stated_columns(self, state: State) -> Columns:
        """The columns without the features that are only chosen for now."""
        return self._inference.base.columns if self._inference else state.columns

    def _read_input(self, given: Input, most: int = HEAD_ROWS) -> Batch | Survey:
        state = self._state
        inference = self._inference
        if inference and given.is_named and inference.is_choosing:
            survey = given.survey(inference.base.columns, inference.room, state.options.target is None)
            if survey.size <= min(most, inference.room):
                if survey.profile.has_schema:
                    given.batch(state.columns, slice(0))  # refuses a frame that lacks a chosen column
                return survey
            # These rows settle the choice, so only the chosen columns need be read in full.
            inference = inference.with_counts(survey)
            self._seen_fields = list(inference.profile.counts)
            self._commit(inference.revise(state), None)
        batch = given.batch(self._state.columns)
        if inference and not given.is_named and batch.size and not inference.batches and not batch.timed:
            # An array of numbers leaves nothing open: every column is a feature, and none holds times.
            if state.design is None:
                state = state.with_features(features_of(batch))
            self._commit(replace(state, times=()), None)
        return batch

    def _positioned(self, rows: Batch | Survey, position: Any, item: Any) -> Batch | Survey:
        """The rows with the identities that the caller gave them."""
        if position is None:
            position = self._state.position
        if isinstance(rows, Survey):
            return rows._replace(batch=rows.batch.at(position, item))
        return rows.at(position, item)

    def _apply(self, rows: Batch | Survey, judged: bool = False, accepted: bool = False) -> list[Fault]:
        """Let new rows revise the choice of columns, and update the state with them.

        The caller ends the change to `_integrity`, once the rows have also left their buffer.
        """
        state = self._state
        inference = self._inference
        batch = rows.batch if isinstance(rows, Survey) else rows
        if inference and batch.size:
            inference = inference.with_counts(rows)
            state = inference.revise(state)
            self._seen_fields = list(inference.profile.counts) if inference.is_choosing else None
            inference = inference.with_retained(batch)
        if isinstance(rows, Survey):
            batch = on_features(batch, state.columns)
        if self.is_finite:
            batch = replace(batch, finite=True)
        state, faults = updated(state, batch, self.threads, judged, accepted, self._integrity)
        self._integrity.begin()  # also if no row reached a sketch
        self._commit(state, inference)
        return faults

    def _commit(self, state: State, inference: FeatureInference | None) -> None:
        # A screen knows the design and its levels, so it goes stale with them.
        if self._rows and (self._rows.screen or state.design is not self._state.design):
            self._rows.screen = screen_of(state)
        self._is_near_limit = state.is_near_limit
        self._state = state
        self._inference = inference


def _inference_for(state: State) -> FeatureInference | None:
    """A state learns which columns hold times from its first rows. Until then its columns are open."""
    return FeatureInference(state) if state.times is None else None
