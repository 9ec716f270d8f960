"""The estimates of many groups and windows as one table, with a row for each fit and term."""

from __future__ import annotations

import functools
import heapq
import itertools
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from iboss_stream._api.answers import REFINED, default_tables_of
from iboss_stream._api.base import Model, asking, state_of
from iboss_stream._api.estimate import TIDY_TEXTS
from iboss_stream._api.segments import Window
from iboss_stream._api.selector import Selector
from iboss_stream._errors import IBOSSError
from iboss_stream._inference.results.tables import MEASURES, to_native
from iboss_stream._options import Cov, Method, unused_name
from iboss_stream._sketch.sketch import Sketch
from iboss_stream._state.group_table import KeyName
from iboss_stream._state.state import State

_MOST_STACKED = 512  # more would leave the cache, and a window's merged panes are held until it is solved
_MOST_CELLS = 2**17  # in one block's matrix of each fit in a stack


class _Part(NamedTuple):
    """The rows of one group, one window, or one group in one window. Most never need a selector."""

    place: tuple[Any, ...]
    """Any start and end, and then any key."""
    sketch: Sketch
    selector: Callable[[], Selector]
    key: KeyName = ()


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
    wanted = (part for part in _parts_of(model) if part.sketch.n and (keys is None or part.key in keys))
    parts = heapq.nlargest(most, wanted, key=lambda part: part.sketch.n)
    return [
        Slice(part.key, part.sketch.n, table, texts)
        for some in _stacks(parts, len(model.features or ()))
        for part, table, texts in zip(some, *_answers(state, some, method, cov, 0.95, False), strict=True)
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
    places: list[tuple[Any, ...]] = []
    counts: list[int] = []
    tables = [np.zeros((len(MEASURES), 0))]
    texts: list[list[str | None]] = [[], [], []]
    parts = itertools.chain.from_iterable(map(_parts_of, sources))
    for some in _stacks(parts, len(features)):
        places += [part.place for part in some]
        counts += [part.sketch.n for part in some]
        table, notes = _answers(state, some, method, cov, level, anytime)
        tables.append(table[:, :, shown].reshape(-1, len(MEASURES)).T)
        for at, column in enumerate(texts):
            column += notes[:, :, shown, at].ravel().tolist()

    # The user's key columns keep their names, and ours give way.
    by = state.store.grouping.by if "by" in model.options else ()
    span_names = [unused_name(name, by) for name in ("start", "end") if "window" in model.options]
    terms = ["intercept", *features][shown]
    rows_each = len(targets) * len(terms)
    columns: dict[str, Any] = {
        name: _repeated(of_one_type([place[at] for place in places]), rows_each)
        for at, name in enumerate([*span_names, *by])
    }
    own: dict[str, Any] = {"term": terms * (len(places) * len(targets))}
    own |= zip(MEASURES, np.hstack(tables), strict=True)
    own["n"] = np.repeat(np.array(counts, np.int64), rows_each)
    own |= zip(TIDY_TEXTS, (*texts, _repeated(targets, len(terms)) * len(places)), strict=True)
    columns |= {unused_name(name, by): column for name, column in own.items()}
    return to_native(columns, backend, tuple(unused_name(name, by) for name in TIDY_TEXTS))


def _stacks(parts: Iterable[_Part], features: int) -> Iterator[list[_Part]]:
    size = max(min(_MOST_STACKED, _MOST_CELLS // (features + 1) ** 2), 1)
    rest = iter(parts)
    return iter(lambda: list(itertools.islice(rest, size)), [])


def _parts_of(source: Any) -> Iterator[_Part]:
    span, model = ((source.start, source.end), source.model) if isinstance(source, Window) else ((), source)
    if isinstance(model, Selector):
        yield _Part(span, state_of(model).store.sketch, lambda: model)
        return
    selector_of = model._fits().selector  # noqa: SLF001
    is_single = state_of(model).store.grouping.single
    for key, (name, sketch) in model._by_key().items():  # noqa: SLF001
        yield _Part(
            (*span, key) if is_single else (*span, *key), sketch, functools.partial(selector_of, name), name
        )


def _answers(
    state: State[Any], parts: list[_Part], method: Method | None, cov: Cov | None, level: float, anytime: bool
) -> tuple[np.ndarray, np.ndarray]:
    """By part, target and term: the `MEASURES`; and the note, the method and the kind of errors.

    Default fits are solved as one stack, but for the odd ones.
    """
    targets = state.targets
    shape = (len(parts), len(targets), len(state.roles.features) + 1)
    table = np.full((*shape, len(MEASURES)), np.nan)
    texts = np.full((*shape, 3), None)
    notes, methods, covs = np.moveaxis(texts, -1, 0)
    if method in (None, REFINED.name) and cov is None and len(parts) > 1:
        sketches = [part.sketch for part in parts]
        for at, stack in enumerate(default_tables_of(state, sketches, level, anytime)):
            table[:, at] = stack.tables
            covs[:, at] = stack.cov_types[:, None]
    is_solved = covs[..., 0].astype(bool)
    methods[is_solved] = REFINED.name

    for part, target in np.argwhere(~is_solved).tolist():
        selector = parts[part].selector()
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


def _repeated(cells: Sequence[Any], times: int) -> list[Any]:
    return list(np.fromiter(cells, object, len(cells)).repeat(times))


def of_one_type(cells: list[Any]) -> list[Any]:
    """A frame's column has one type, though the data's keys need not have."""
    kinds = set(map(type, cells))
    if kinds == {int, float}:
        return list(map(float, cells))
    return cells if len(kinds) < 2 else list(map(str, cells))
