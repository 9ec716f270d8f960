"""A model's fits as a list, whatever its kind: what the commands, the daemon and the tables ask of it."""

from __future__ import annotations

import datetime as dt
import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from iboss_stream._api.base import Model, asking
from iboss_stream._api.selector import Selector
from iboss_stream._errors import IBOSSError
from iboss_stream._options import Cov, Method
from iboss_stream._pickling import Versioned
from iboss_stream._windows.windows import Windows


@dataclass(frozen=True)
class Window(Versioned):
    """One window of a `Windowed`, which later rows do not change.

    Attributes
    ----------
    start, end
        It covers [start, end): aware datetimes, or numbers of usable rows from 0.
    model
        A `Selector`, or a `Grouped`, of exactly the window's rows.
    final
        Whether it has closed, or the source that `windows` took has ended.
    """

    __module__ = "iboss_stream"

    start: Any
    end: Any
    model: Any
    final: bool

    def _repr_html_(self) -> str | None:
        title = f"Window {Segment(self.model, window=self).span}{'' if self.final else ', still open'}"
        try:
            shown = self.model.estimate() if isinstance(self.model, Selector) else self.model
        except IBOSSError:
            return None  # a notebook then shows the repr
        return f"<p>{title}</p>{shown._repr_html_()}"


@dataclass(frozen=True)
class Segment:
    """The rows of one fit: a whole stream, one group, one window, or one group in one window."""

    selector: Selector
    key: dict[str, Any] | None = None
    """The group's cell in each column of keys."""
    window: Window | None = None
    target: str | None = None
    """Which response the selector answers for, if the model has several."""

    @property
    def label(self) -> str:
        """For people. It is empty for a whole stream."""
        parts = [f"{name} = {_plain(cell)!r}" for name, cell in (self.key or {}).items()]
        return ", ".join(filter(None, [self.span, *parts, self.target]))

    @property
    def span(self) -> str:
        """The window's part of the label."""
        return "" if self.window is None else f"[{_plain(self.window.start)}, {_plain(self.window.end)})"

    def place(self) -> dict[str, Any]:
        """Its `key`, and its window's `start`, `end` and `final`, for strict JSON."""
        place: dict[str, Any] = {}
        if self.key is not None:
            place["key"] = {name: _plain(cell) for name, cell in self.key.items()}
        if (window := self.window) is not None:
            place |= {"start": _plain(window.start), "end": _plain(window.end), "final": window.final}
        return place

    def to_dict(self, method: Method | None, cov: Cov | None, anytime: bool = False) -> dict[str, Any]:
        """`place` and the estimate or, if there can be none, `error`."""
        selector = self.selector
        try:
            return self.place() | selector.estimate(method, cov).to_dict(anytime=anytime)
        except IBOSSError as error:
            counts = {"n": selector.n, "skipped": selector.skipped}
            return self.place() | counts | {"target": selector.target, "error": str(error)}


def segments(source: Any) -> Iterator[Segment]:
    """Every response of every group of a model or a `Window`, in every window held."""
    if isinstance(source, Window):
        return (replace(segment, window=source) for segment in segments(source.model))
    found = iter([Segment(source)]) if isinstance(source, Selector) else source._segments()
    return found if len(source.targets) < 2 else itertools.chain.from_iterable(map(_by_target, found))


def parts_of(source: Any) -> Iterable[Any]:
    """The windows held by a model that has windows. Any other model, and a window, is its only part."""
    return source.windows() if hasattr(source, "windows") else [source]


def _by_target(segment: Segment) -> list[Segment]:
    selector = segment.selector
    if segment.target or selector.features is None:  # those of a window have been split already
        return [segment]
    return [replace(segment, selector=asking(selector, each), target=each) for each in selector.targets]


def latest_segments(model: Any) -> Iterator[Segment]:
    """Every group, in the latest window alone. Raises NoDataError if no window has a row."""
    return segments(model.latest() if "window" in model.options else model)


def assigner(model: Model) -> Windows:
    """The state of the clocks of a `Windowed`, which later rows do not change."""
    return model._intake.current().store.windows  # noqa: SLF001


def _plain(cell: Any) -> Any:
    return cell.isoformat() if isinstance(cell, dt.date) else cell
