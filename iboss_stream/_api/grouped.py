"""One model for each key."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from iboss_stream._api.answers import Answers, Estimate, check_answerable
from iboss_stream._api.base import wrap_state
from iboss_stream._api.predicting import Assignment
from iboss_stream._api.segmented import SegmentedModel, name_of_key
from iboss_stream._api.segments import Segment
from iboss_stream._api.selector import Selector
from iboss_stream._batches.batch import Batch
from iboss_stream._errors import OptionError
from iboss_stream._guesses import guiding
from iboss_stream._options import Cov, Method
from iboss_stream._state.active_groups import GroupState
from iboss_stream._state.group_table import KeyName
from iboss_stream._state.grouped_store import MAX_BYTES
from iboss_stream._state.grouping import Grouping
from iboss_stream._state.notes import no_data
from iboss_stream._state.subsets import (
    GroupedState,
    group_key,
    group_names,
    group_state,
    listed_groups,
    shared_state,
    total_state,
)
from iboss_stream._windows.windows import WindowAssigner


class _Listing(NamedTuple):
    """A model's groups as they were made, which is how they lie in memory."""

    keys: list[Any]
    """As users see them."""
    names: list[KeyName]
    groups: list[GroupState]
    sizes: list[int]
    order: np.ndarray
    """That of their keys."""

    def in_order(self) -> Iterator[tuple[Any, KeyName, int]]:
        """The key, the name and the size of each."""
        return ((self.keys[at], self.names[at], self.sizes[at]) for at in self.order.tolist())


class _GroupFits:
    """Keeps the fits that it has made of one state. The model's lock must be held to use it."""

    def __init__(self, state: GroupedState) -> None:
        self.state = state
        self._shared = shared_state(state)
        self._answers: dict[KeyName, Answers] = {}

    def selector(self, name: KeyName, threads: int | None = None, copied: bool = False) -> Selector:
        state = group_state(self.state, self._shared, name)
        return wrap_state(Selector, state.copy() if copied else state, threads)

    def answers(self, name: KeyName) -> Answers:
        """They may be asked without the lock."""
        if name not in self._answers:
            self._answers[name] = Answers(group_state(self.state, self._shared, name))
        return self._answers[name]

    def assign(
        self, name: KeyName, batch: Batch, rows: np.ndarray, method: Method | None, cov: Cov | None
    ) -> Iterator[Assignment]:
        if name in group_names(self.state) and (selector := self.selector(name)).n:
            segment = Segment(selector, group_key(self.state, name))
            yield Assignment(rows, self.answers(name).estimate(method, cov), segment)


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
        A limit on the number of keys. The model's `on_limit` says what happens there.
    max_memory
        Likewise, a limit of about this many bytes.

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
    _new_fits = staticmethod(_GroupFits)

    @guiding
    def __init__(
        self,
        model: Selector,
        by: str | list[str],
        *,
        max_groups: int | None = None,
        max_memory: int = MAX_BYTES,
    ) -> None:
        if not isinstance(model, Selector):
            raise OptionError(
                "Grouped takes a Selector; for groups in windows, write Windowed(Grouped(...), ...)"
            )
        super().__init__(model, Grouping.of(by, max_groups), WindowAssigner(), max_memory)

    def __getitem__(self, key: Any) -> Selector:
        with self._intake.lock:
            if key not in self:
                raise KeyError(key)
            return self._fits().selector(name_of_key(key), self.threads, copied=True)

    def __contains__(self, key: object) -> bool:
        return name_of_key(key) in group_names(self._intake.current())

    def __iter__(self) -> Iterator[Any]:
        return iter(self.sizes())

    def __len__(self) -> int:
        return len(group_names(self._intake.current()))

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
            return _ByKey({key: n for key, _, n in self._listing().in_order()})

    def total(self) -> Selector:
        """All groups merged.

        Returns
        -------
        Selector
            It holds the rows that one selector would have kept of all groups together.
        """
        with self._intake.lock:
            return wrap_state(Selector, total_state(self._intake.current()), self.threads)

    @guiding
    def estimate(
        self,
        method: Method | None = None,
        cov: Cov | None = None,
        *,
        target: str | None = None,
        formula: str | None = None,
    ) -> dict[Any, Estimate]:
        """Fit every group that has a usable row.

        Parameters
        ----------
        method, cov, target, formula
            As for `Selector.estimate`, whose errors it raises too.

        Returns
        -------
        dict
            The estimate of each key.
        """
        with self._asked(target, formula) as model:
            check_answerable(model, method, cov)
            if not self.n:
                raise no_data(self._intake.current())
            fits = model._fits()  # noqa: SLF001
            copies = {key: fits.answers(name) for key, name, n in self._listing().in_order() if n}
        return _ByKey({key: answers.estimate(method, cov) for key, answers in copies.items()})

    def _segments(self) -> Iterator[Segment]:
        with self._intake.lock:
            grouping = self._intake.current().store.grouping
            listing = self._listing()
        for key, name, _ in listing.in_order():
            with self._intake.lock:  # not held between segments, since the caller may be slow
                selector = self._fits().selector(name, self.threads, copied=True)
            cells = (key,) if grouping.single else key
            yield Segment(selector, dict(zip(grouping.by, cells, strict=True)))

    def _listing(self) -> _Listing:
        state: GroupedState = self._intake.current()
        single = state.store.grouping.single
        names, groups, order = listed_groups(state)
        keys = [group.key[0] if single else group.key for group in groups]
        if len(set(keys)) < len(keys):  # a dict takes True for 1, so the later of the two is given as text
            first_place: dict[Any, int] = {}
            for at in order.tolist():
                if first_place.setdefault(keys[at], at) != at:
                    keys[at] = names[at][0] if single else names[at]
        return _Listing(keys, names, groups, state.store.table.sizes(groups).tolist(), order)
