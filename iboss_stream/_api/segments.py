"""What the commands, the daemon and the report ask of a model, whatever its kind.

Each class of model answers through the private methods that these functions call.
"""

from __future__ import annotations

import datetime as dt
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from iboss_stream._errors import IBOSSError
from iboss_stream._options import Cov, Method

if TYPE_CHECKING:
    from iboss_stream._api.base import Model
    from iboss_stream._api.selector import Selector
    from iboss_stream._api.windowed import Window, Windowed
    from iboss_stream._windows.windows import Windows


@dataclass(frozen=True)
class Segment:
    """The rows of one fit: a whole stream, one group, one window, or one group in one window."""

    selector: Selector
    key: dict[str, Any] | None = None
    """The group's cell in each column of keys."""
    window: Window | None = None

    @property
    def label(self) -> str:
        """For people. It is empty for a whole stream."""
        parts = [f"{name} = {_plain(cell)!r}" for name, cell in (self.key or {}).items()]
        return ", ".join(filter(None, [self.span, *parts]))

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
            return self.place() | {"n": selector.n, "skipped": selector.skipped, "error": str(error)}


def segments(source: Model | Window, keys: Iterable[Any] | None = None) -> Iterator[Segment]:
    """Every group, in every window held. With `keys`, only those groups, in that order, where they exist."""
    return source._segments(None if keys is None else list(keys))


def latest_segments(model: Model) -> Iterator[Segment]:
    """Every group, in the latest window alone. Raises NoDataError if no window has a row."""
    return segments(model._latest())


def assigner(model: Windowed) -> Windows:
    """The state of its clocks, which later rows do not change."""
    return model._windows()  # noqa: SLF001


def _plain(cell: Any) -> Any:
    return cell.isoformat() if isinstance(cell, dt.date) else cell
