"""The window and the group of a snapshot that a request names."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime
from functools import lru_cache, partial
from typing import Any

from iboss_stream import Grouped, Windowed
from iboss_stream._api.kinds import AnyModel
from iboss_stream._api.segments import Segment
from iboss_stream._batches.cells import as_text
from iboss_stream._errors import IBOSSError, OptionError, listing
from iboss_stream.kafka._snapshot import Snapshot


class NotFoundError(IBOSSError):
    """A request names a group or a window that is not there."""


class View:
    """Keeps the windows and groups that were asked for lately, with the fits that they have cached."""

    def __init__(self, snapshot: Snapshot) -> None:
        self.snapshot = snapshot
        # Neither cache refers to `self`, so an outdated snapshot is freed at once.
        self.window = lru_cache(8)(partial(_window, snapshot.model))
        self.segment = lru_cache(64)(partial(_segment, self.window))
        self.render: Callable[..., str] | None = None


def key_columns(model: AnyModel) -> list[str]:
    by = model.options.get("by") or []
    return [by] if isinstance(by, str) else by


def by_column(columns: list[str], key: object) -> dict[str, Any]:
    return dict(zip(columns, _cells(key), strict=True))


def _window(model: Any, start: str | None) -> Segment:
    """The selector or all groups: in the window that starts there, or else in the latest, if there is any."""
    if not isinstance(model, Windowed):
        return Segment(model)
    try:
        window = model.latest() if start is None else model.window(_edge(start))
    except KeyError:
        raise NotFoundError(f"no window that is held starts at {start!r}; see /windows") from None
    return Segment(window.model, None, window)


def _segment(window: Callable[[str | None], Segment], start: str | None, key: tuple[str, ...]) -> Segment:
    """One group in that window or, without a key, all of them together."""
    whole = window(start)
    groups: Any = whole.selector
    if not key:
        return replace(whole, selector=groups.total()) if isinstance(groups, Grouped) else whole
    if key not in groups:
        raise NotFoundError(f"no group has the key {listing(key)}; see /groups")
    # A URL holds only text, but the answer gives the key as the data have it.
    as_in_data = next((each for each in groups if _labels(each) == _labels(key)), key)
    return Segment(groups[key], by_column(key_columns(groups), as_in_data), whole.window)


def _edge(start: str) -> datetime | int:
    if start.isdecimal():
        return int(start)
    try:
        # In a URL a plus sign stands for a space, so put it back before the offset from UTC.
        time = datetime.fromisoformat(re.sub(r"(:[\d.]+) (\d\d:\d\d)$", r"\1+\2", start))
    except ValueError:
        raise OptionError(f"start is a window's start as /windows lists it, not {start!r}") from None
    return time if time.tzinfo else time.replace(tzinfo=UTC)


def _labels(key: object) -> list[str]:
    return [str(as_text(cell)) for cell in _cells(key)]


def _cells(key: object) -> tuple[Any, ...]:
    return key if isinstance(key, tuple) else (key,)
