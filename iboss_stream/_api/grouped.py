"""One model for each key."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from iboss_stream._api.answers import Answers, Estimate, IntervalRequest, check_answerable
from iboss_stream._api.base import wrap_state
from iboss_stream._api.predicting import Assignment, Predictor, by_group, name_of_key
from iboss_stream._api.segmented import SegmentedModel
from iboss_stream._api.segments import Segment
from iboss_stream._api.selector import Selector
from iboss_stream._data.batch import Batch
from iboss_stream._errors import OptionError
from iboss_stream._intake.intake import predictors
from iboss_stream._options import Cov, Interval, Method
from iboss_stream._state.group_table import GroupState, KeyName
from iboss_stream._state.grouped_store import MAX_BYTES
from iboss_stream._state.grouping import MAX_GROUPS, Grouping
from iboss_stream._state.notes import no_data
from iboss_stream._state.subsets import GroupedState, group_state, shared_state, sorted_groups, total_state
from iboss_stream._windows.windows import WindowAssigner


class _GroupCache:
    """What is worked out from one state's groups, each once. The model's lock must be held to use it."""

    def __init__(self, state: GroupedState) -> None:
        self.state = state
        self.groups: dict[KeyName, GroupState] = state.store.table.panes.get(0, {})
        self._shared = shared_state(state)
        self._answers: dict[KeyName, Answers] = {}

    def selector(self, group: GroupState, threads: int | None, copied: bool) -> Selector:
        state = group_state(self._shared, group)
        return wrap_state(Selector, state.copy() if copied else state, threads)

    def answers(self, name: KeyName) -> Answers | None:
        """None unless the group has a usable row."""
        group = self.groups.get(name)
        if name not in self._answers and group and group.sketch.n:
            self._answers[name] = Answers(group_state(self._shared, group), predictors)
        return self._answers.get(name)


class _ByKey(dict[Any, Any]):
    """A dict that finds a key however it is spelt, as `Grouped` does. A CSV file gives 1 as "1"."""

    def __missing__(self, key: Any) -> Any:
        own = self._own_keys.get(name_of_key(key), self)
        if own is self or not super().__contains__(own):
            raise KeyError(key)
        return self[own]

    @functools.cached_property
    def _own_keys(self) -> dict[KeyName, Any]:
        return {name_of_key(own): own for own in self}

    def __contains__(self, key: object) -> bool:
        return self.get(key, self) is not self

    def get(self, key: Any, default: Any = None) -> Any:
        try:
            return self[key]
        except KeyError:
            return default

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)  # so that a pickle names no private class


class Grouped(SegmentedModel, Mapping[Any, Selector]):
    """Fits one model for each key of a stream, such as each store.

    It is a read-only mapping from the keys, in sorted order, to a copy of each group's `Selector`. A group
    holds exactly the rows that a selector of its own would. Memory follows the rows held: up to `k` and
    `sample_size` for each group.

    `3`, `3.0` and `"3"` are one key. A row with an empty key is skipped and counted.

    Parameters
    ----------
    model
        An empty `Selector`, whose options every group takes.
    by
        The column of keys, or a list of columns, whose keys are then tuples.
    max_groups
        Rows of further keys are skipped, and counted as "too_many_groups".
    max_memory
        Past about this many bytes, rows that would need more are skipped, and counted as "out_of_memory".

    Examples
    --------
    >>> import iboss_stream as ib
    >>> stores = ib.Grouped(ib.Selector(target="y"), by="store")
    >>> stores.consume({"store": s, "x": x, "y": b * x} for x in range(9) for s, b in [("n", 2), ("s", 5)])
    >>> {store: sel.estimate().coef.round(6).tolist() for store, sel in stores.items()}
    {'n': [2.0], 's': [5.0]}
    """

    __module__ = "iboss_stream"
    # A mapping would compare its values, and so be unhashable.
    __eq__ = object.__eq__
    __hash__ = object.__hash__
    _KIND = "grouped"
    _cache: _GroupCache | None = None

    def __init__(
        self,
        model: Selector,
        by: str | list[str],
        *,
        max_groups: int = MAX_GROUPS,
        max_memory: int = MAX_BYTES,
    ) -> None:
        if not isinstance(model, Selector):
            raise OptionError(
                "Grouped takes a Selector; for groups in windows, write Windowed(Grouped(...), ...)"
            )
        super().__init__(model, Grouping.of(by, max_groups), WindowAssigner(), max_memory)

    def __getitem__(self, key: Any) -> Selector:
        with self._intake.lock:
            cache = self._cached()
            group = cache.groups.get(name_of_key(key))
            if group is None:
                raise KeyError(key)
            return cache.selector(group, self.threads, copied=True)

    def __contains__(self, key: object) -> bool:
        return name_of_key(key) in self._intake.current().store.table.index.get(0, {})

    def __iter__(self) -> Iterator[Any]:
        return iter(self.sizes())

    def __len__(self) -> int:
        return len(self._intake.current().store.table.index.get(0, {}))

    def __repr__(self) -> str:
        skipped = sum(self.skipped.values())
        return (
            f"<Grouped by {self.options['by']!r}: {len(self):,} groups, {self.n:,} rows, {skipped:,} skipped>"
        )

    def sizes(self) -> dict[Any, int]:
        """List the groups, which costs no copy.

        Returns
        -------
        dict
            The usable rows of each key.
        """
        with self._intake.lock:
            return _ByKey({key: group.sketch.n for key, (_, group) in self._by_key().items()})

    def total(self) -> Selector:
        """All groups merged.

        Returns
        -------
        Selector
            It holds the rows that one selector would have kept of all groups together.
        """
        with self._intake.lock:
            return wrap_state(Selector, total_state(self._intake.current()), self.threads)

    def estimate(self, method: Method | None = None, cov: Cov | None = None) -> dict[Any, Estimate]:
        """Fit every group that has a usable row.

        Parameters
        ----------
        method, cov
            As for `Selector.estimate`, whose errors it raises too.

        Returns
        -------
        dict
            The estimate of each key.
        """
        check_answerable(self, method, cov)
        with self._intake.lock:
            if not self.n:
                raise no_data(self._intake.current())
            cache = self._cached()
            found = {key: cache.answers(name) for key, (name, _) in self._by_key().items()}
        return _ByKey({key: answers.estimate(method, cov) for key, answers in found.items() if answers})

    def predict(self, X: Any, method: Method | None = None, cov: Cov | None = None) -> np.ndarray:
        """Predict each row by its own group's model.

        Parameters
        ----------
        X
            Rows with their keys: a data frame, a dict or a list of dicts.
        method, cov
            As for `Selector.estimate`.

        Returns
        -------
        ndarray of shape (n,)
            NaN for a row that is unusable, or whose key has no model. It warns as `Estimate.predict` does.
        """
        return self._predictor(method, cov).predict(X)[0].warned().mean

    def predict_interval(
        self,
        X: Any,
        level: float = 0.95,
        kind: Interval = "prediction",
        method: Method | None = None,
        cov: Cov | None = None,
        *,
        w: ArrayLike | None = None,
    ) -> np.ndarray:
        """Give each row's interval by its own group's model.

        Parameters
        ----------
        X, method, cov
            As for `predict`.
        level, kind, w
            As for `Estimate.predict_interval`.

        Returns
        -------
        ndarray of shape (n, 2)
            The lower and upper ends, or NaN.
        """
        return self._predictor(method, cov).predict(X, IntervalRequest(level, kind, w))[0].warned().bounds

    def _segments(self, keys: list[Any] | None, copied: bool = True) -> Iterator[Segment]:
        with self._intake.lock:
            grouping = self._intake.current().store.grouping
            if keys is None:
                names = {key: name for key, (name, _) in self._by_key().items()}
            else:
                names = {key: name_of_key(key) for key in keys}
        for key, name in names.items():
            with self._intake.lock:  # not held between segments, since the caller may be slow
                cache = self._cached()
                if name not in cache.groups:
                    continue
                selector = cache.selector(cache.groups[name], self.threads, copied)
            cells = (key,) if grouping.single else key
            yield Segment(selector, dict(zip(grouping.by, cells, strict=True)))

    def _predictor(self, method: Method | None, cov: Cov | None, key: Any = None) -> Predictor:
        check_answerable(self, method, cov)
        state = self._intake.current()
        if not state.n:
            raise no_data(state)

        def assign(name: KeyName, batch: Batch, rows: np.ndarray) -> list[Assignment]:
            with self._intake.lock:
                cache = self._cached()
                answers = cache.answers(name)
            if answers is None:
                return []
            cells = dict(zip(state.store.grouping.by, cache.groups[name].key, strict=True))
            segment = Segment(wrap_state(Selector, answers.state), cells)
            return [Assignment(rows, answers.estimate(method, cov), segment)]

        return by_group(state, key, assign)

    def _by_key(self) -> dict[Any, tuple[KeyName, GroupState]]:
        """The groups in order, by the keys that users see."""
        state: GroupedState = self._intake.current()
        single = state.store.grouping.single
        found: dict[Any, tuple[KeyName, GroupState]] = {}
        for name, group in sorted_groups(state).items():
            key = group.key[0] if single else group.key
            if key in found:  # a dict takes True for 1, so the later of the two is given as text
                key = name[0] if single else name
            found[key] = name, group
        return found

    def _cached(self) -> _GroupCache:
        state = self._intake.current()
        if self._cache is None or self._cache.state is not state:
            self._cache = _GroupCache(state)
        return self._cache
