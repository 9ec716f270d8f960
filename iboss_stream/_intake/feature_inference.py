"""The first rows of a stream, retained until it is clear which columns are features and which hold times.

The choice is made afresh as they arrive, and if it changes they are replayed. So it is the same
whether they come as one frame or one at a time, and no odd cell in the first record settles anything.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from iboss_stream._batches.batch import Batch, Columns, FilterColumns
from iboss_stream._batches.choice import HEAD_ROWS, LATE, CellCounts, Profile, Survey, census, choose_features
from iboss_stream._batches.column import NumberColumn
from iboss_stream._design.label_facts import are_numbers, label_census
from iboss_stream._errors import InputError, OptionError, listing
from iboss_stream._state.state import State
from iboss_stream._state.updating import updated


@dataclass(frozen=True)
class FeatureInference:
    """Never changed in place, so that an update which fails can go back to the one before."""

    base: State
    """The state before any of these rows."""
    batches: tuple[Batch, ...] = ()
    """The rows to replay, with every column that might be a feature."""
    profile: Profile = field(default_factory=Profile)
    labels: CellCounts = field(default_factory=dict)
    """The kinds of label in each column of them."""

    @property
    def is_choosing(self) -> bool:
        """Whether the features are still open. If not, it remains to tell which of them hold times."""
        return self.base.design is None

    @property
    def room(self) -> int:
        """How many further rows have a say."""
        return HEAD_ROWS - self.profile.rows

    @property
    def is_final(self) -> bool:
        """A strict model takes no row back, so its first choice stands."""
        return self.room <= 0 or self.base.options.on_invalid == "raise"

    def with_counts(self, rows: Batch | Survey) -> FeatureInference:
        """With the cells of further rows counted."""
        labels = {
            name: label_census(each[: self.room]) + self.labels.get(name, Counter())
            for name, each in (rows.batch if isinstance(rows, Survey) else rows).labels.items()
        }
        if isinstance(rows, Survey):
            return FeatureInference(self.base, self.batches, self.profile.merge(rows.profile), labels)
        # A plain batch comes from a reader that has chosen the features itself.
        base = self._on(features_of(rows)) if self.is_choosing else self.base
        columns = rows.cut(0, self.room).numbers(base.columns)
        counts = {name: census(column) for name, column in columns.items()}
        profile = Profile(rows.size, counts, has_schema=True)
        return FeatureInference(base, self.batches, self.profile.merge(profile), labels)

    def with_retained(self, batch: Batch) -> FeatureInference | None:
        """With these rows retained for a replay, or None once there can be none."""
        if self.is_final:
            return None
        copied = batch.with_arrays(np.copy)  # the caller may reuse its arrays
        return replace(self, batches=(*self.batches, copied))

    def revise(self, state: State) -> State:
        """`state`, which has the rows retained so far, or one that has them under a better choice."""
        left_out: dict[str, str] = {}
        if self.is_choosing:
            features, left_out = self._choose(state)
        else:
            features = self.base.columns.features or ()
        try:
            return self._replayed(features, state).with_remarks((), left_out)
        except OptionError:  # such as a k too small for a column that has come since
            if not self.batches:
                raise
            before = state.columns.features or ()
            late = {name: LATE for name in features if name not in before}
            return self._replayed(before, state).with_remarks((), late)

    def _replayed(self, features: tuple[str, ...], state: State) -> State:
        """A state that has the retained rows under these features: `state` itself if nothing changes."""
        fitted = replace(state.columns, features=features, time=None, filter=FilterColumns())
        times, dates = self.profile.time_columns(fitted.numbers)
        numeric = are_numbers(self.labels)
        has_same_gaps = numeric.items() <= state.label_facts.numeric.items()
        if has_same_gaps and (features, times, dates) == (state.columns.features, state.times, state.dates):
            return state
        state = self._on(features) if self.is_choosing else self.base.copy()
        state = replace(
            state, times=times, dates=dates, label_facts=replace(state.label_facts, numeric=numeric)
        )
        for batch in self.batches:
            state, _ = updated(state, on_features(batch, state.columns), 1, accepted=True)
        return state

    def _on(self, features: tuple[str, ...]) -> State:
        """The base, with features that were chosen for it."""
        return replace(self.base.with_features(features), chosen=features)

    def _choose(self, state: State) -> tuple[tuple[str, ...], dict[str, str]]:
        """The features, of which there is at least one, and the columns left out."""
        options = self.base.options
        is_first_row = self.profile.rows == 1
        features, left_out = choose_features(
            self.profile,
            named=self.base.columns.reserved,
            hoped_for={*(options.select_on or ()), *(options.bounds or ())},
            # A strict model must refuse a gap in its first row, rather than lose that column for good.
            keep_empty=is_first_row and options.on_invalid == "raise",
        )
        # Later rows may yet show a numeric column. Until then any features will do, under which
        # the rows are skipped and counted.
        if not features and self.batches:
            features = state.columns.features or ()
        elif not features and is_first_row:
            features = tuple(left_out)
        if not features:
            raise _no_features(left_out)
        return features, {name: reason for name, reason in left_out.items() if name not in features}


def on_features(batch: Batch, columns: Columns) -> Batch:
    """The batch with these features. One that it lacks is empty."""
    if batch.features == columns.features:
        return batch
    empty = dict.fromkeys(columns.numbers, NumberColumn(np.full(batch.size, np.nan)))
    return batch.with_numbers(columns, empty | batch.numbers(columns))


def features_of(batch: Batch) -> tuple[str, ...]:
    """The features that a reader chose, of which there must be one."""
    if not batch.features:
        raise _no_features(batch.left_out)
    return batch.features


def _no_features(left_out: Mapping[str, str]) -> InputError:
    passed = f"; left out: {listing(left_out)}" if left_out else ""
    return InputError(f"there is no numeric column besides the target to use as a feature{passed}")
