"""The estimates of many groups and windows as one table, with a row for each fit and term."""

from __future__ import annotations

import heapq
from collections.abc import Container, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from iboss_stream._api.answers import REFINED, default_tables_of
from iboss_stream._api.base import Model, asking, state_of
from iboss_stream._api.estimate import TIDY_TEXTS
from iboss_stream._api.segments import Window
from iboss_stream._api.selector import Selector
from iboss_stream._errors import IBOSSError
from iboss_stream._inference.results.tables import MEASURES, Coded, to_native
from iboss_stream._options import Cov, Method, unused_name
from iboss_stream._state.active_groups import GroupState
from iboss_stream._state.group_table import GroupTable, KeyName
from iboss_stream._state.state import State

_MOST_STACKED = 512  # more would leave the cache, and a window's merged panes are held until it is solved
_MOST_CELLS = 2**17  # in one block's matrix of each fit in a stack


class _Parts(NamedTuple):
    """Groups, windows, or groups in windows: each has an entry in every list. Few ever need a selector."""

    sources: list[Any]
    """The model or the window that it is of."""
    keys: list[Any]
    names: list[KeyName]
    groups: list[GroupState]
    sizes: list[int]


class Slice(NamedTuple):
    """The fits of one group, or with an empty key, of a selector."""

    key: KeyName
    n: int
    table: np.ndarray
    """By target and term, the intercept first: the `MEASURES`."""
    texts: np.ndarray
    """Likewise: the note, the method and the kind of errors."""


def largest_slices(
    model: Model, most: int, method: Method | None, cov: Cov | None, keys: Container[KeyName] | None = None
) -> list[Slice]:
    """Of the groups with most rows, among any `keys`, largest first. The others are never fitted."""
    state = state_of(model)
    parts, order = _parts_of(model)
    wanted = (at for at in order.tolist() if parts.sizes[at] and (keys is None or parts.names[at] in keys))
    places = heapq.nlargest(most, wanted, key=parts.sizes.__getitem__)
    largest = _Parts(*([column[at] for at in places] for column in parts))
    return [
        Slice(*fields)
        for some in _stacks([largest], len(model.features or ()))
        for fields in zip(
            some.names, some.sizes, *_answers(state, some, method, cov, 0.95, False), strict=True
        )
    ]


def tidy_frame(
    model: Model,
    sources: Iterable[Any],
    method: Method | None,
    cov: Cov | None,
    level: float = 0.95,
    backend: Any = "polars",
    anytime: bool = False,
) -> Any:
    """`sources` are the model itself, if it has only groups, or some of its windows. No row may come."""
    state = state_of(model)
    targets = state.targets
    features = model.features or []
    shown = slice(0 if state.design is None or state.roles.design.has_intercept else 1, None)
    terms = ["intercept", *features][shown]
    orders = [np.zeros(0, np.intp)]
    spans: dict[str, list[Any]] = {"start": [], "end": []} if "window" in model.options else {}
    keys: list[Any] = []
    sizes: list[int] = []
    tables = [np.zeros((0, len(targets), len(terms), len(MEASURES)))]
    texts = [np.full((0, len(targets), len(terms), 3), None)]

    def all_parts() -> Iterator[_Parts]:
        """They are solved as they lie in memory, which is twice as fast as in the order of their keys."""
        for source in sources:
            parts, order = _parts_of(source)
            orders.append(len(keys) + order)
            keys.extend(parts.keys)
            sizes.extend(parts.sizes)
            for name, edges in spans.items():
                edges += [getattr(source, name)] * len(order)
            yield parts

    for some in _stacks(all_parts(), len(features)):
        table, notes = _answers(state, some, method, cov, level, anytime)
        tables.append(table[:, :, shown])
        texts.append(notes[:, :, shown])

    # For each row of the frame: which of all the coefficients it has, and of which fit and part that is.
    rows_each = len(targets) * len(terms)
    rows = (rows_each * np.concatenate(orders)[:, None] + np.arange(rows_each)).ravel()
    fit_of, term_of = np.divmod(rows, len(terms))
    part_of, target_of = np.divmod(fit_of, len(targets))
    notes, methods, covs = np.moveaxis(np.concatenate(texts), -1, 0)
    measures = np.concatenate(tables).reshape(-1, len(MEASURES)).take(rows, axis=0)
    own: dict[str, Any] = {"term": Coded(terms, term_of), **dict(zip(MEASURES, measures.T, strict=True))}
    own["n"] = np.array(sizes, np.int64)[part_of]
    by_fit = (Coded(each[..., :1].ravel().tolist(), fit_of) for each in (methods, covs))
    own |= zip(
        TIDY_TEXTS,
        (Coded(notes.ravel().tolist(), rows), *by_fit, Coded(list(targets), target_of)),
        strict=True,
    )

    # The user's key columns keep their names, and ours give way.
    by = state.store.grouping.by if "by" in model.options else ()
    places = {unused_name(name, by): edges for name, edges in spans.items()}
    for at, name in enumerate(by):
        places[name] = keys if state.store.grouping.single else [key[at] for key in keys]
    columns = {name: Coded(of_one_type(cells), part_of) for name, cells in places.items()}
    columns |= {unused_name(name, by): column for name, column in own.items()}
    return to_native(columns, backend, tuple(unused_name(name, by) for name in TIDY_TEXTS))


def _stacks(all_parts: Iterable[_Parts], features: int) -> Iterator[_Parts]:
    """The same parts, so many at a time as are best solved together."""
    size = max(min(_MOST_STACKED, _MOST_CELLS // (features + 1) ** 2), 1)
    stack = _Parts([], [], [], [], [])
    for parts in all_parts:
        done = 0
        while room := min(size - len(stack.keys), len(parts.keys) - done):
            for at, column in enumerate(stack):
                column += parts[at][done : done + room]
            done += room
            if len(stack.keys) == size:
                yield stack
                stack = _Parts([], [], [], [], [])
    if stack.keys:
        yield stack


def _model_of(source: Any) -> Any:
    return source.model if isinstance(source, Window) else source


def _parts_of(source: Any) -> tuple[_Parts, np.ndarray]:
    """Also the order of their keys."""
    model = _model_of(source)
    if isinstance(model, Selector):
        sketch = state_of(model).store.sketch
        return _Parts([source], [()], [()], [GroupState((), sketch)], [sketch.n]), np.zeros(1, np.intp)
    *columns, order = model._listing()  # noqa: SLF001
    return _Parts([source] * len(order), *columns), order


def _answers(
    state: State[Any], parts: _Parts, method: Method | None, cov: Cov | None, level: float, anytime: bool
) -> tuple[np.ndarray, np.ndarray]:
    """By part, target and term: the `MEASURES`; and the note, the method and the kind of errors.

    Default fits are solved as one stack, but for the odd ones.
    """
    targets = state.targets
    shape = (len(parts.keys), len(targets), len(state.roles.features) + 1)
    table = np.full((*shape, len(MEASURES)), np.nan)
    texts = np.full((*shape, 3), None)
    notes, methods, covs = np.moveaxis(texts, -1, 0)
    if method in (None, REFINED.name) and cov is None and len(parts.keys) > 1:
        # Rows wait only in a model's own table, and a model is the only source of its parts.
        own_table = getattr(state_of(_model_of(parts.sources[0])).store, "table", GroupTable())
        for at, stack in enumerate(default_tables_of(state, own_table, parts.groups, level, anytime)):
            table[:, at] = stack.tables
            covs[:, at] = stack.cov_types[:, None]
    is_solved = covs[..., 0].astype(bool)
    methods[is_solved] = REFINED.name

    for part, target in np.argwhere(~is_solved).tolist():
        model = _model_of(parts.sources[part])
        selector = model if isinstance(model, Selector) else model._fits().selector(parts.names[part])  # noqa: SLF001
        try:
            estimate = asking(selector, targets[target] if len(targets) > 1 else None).estimate(method, cov)
        except IBOSSError as error:  # one group's trouble must not cost the others their answer
            notes[part, target] = str(error)
            continue
        table[part, target] = estimate._table(level, anytime)
        notes[part, target] = estimate._notes()
        methods[part, target] = estimate.method
        covs[part, target] = estimate.cov_type
    return table, texts


def of_one_type(cells: list[Any]) -> list[Any]:
    """A frame's column has one type, though the data's keys need not have."""
    kinds = set(map(type, cells))
    if kinds == {int, float}:
        return list(map(float, cells))
    return cells if len(kinds) < 2 else list(map(str, cells))
