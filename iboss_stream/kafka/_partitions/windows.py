"""The windows of a partition. Their edges and watermarks are numbers: microseconds since 1970, or rows."""

from __future__ import annotations

import math
from datetime import UTC, datetime, timedelta
from typing import cast

from iboss_stream import Windowed
from iboss_stream._api.kinds import AnyModel, model_of
from iboss_stream._api.segments import assigner
from iboss_stream._api.windowed import set_patience
from iboss_stream._windows.timegrid import Length, duration, microseconds

GRACE = "1m"
"""A topic never ends, so windows must close. They do after this long by default, or after a shorter step."""

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def edge_number(edge: datetime | int) -> int:
    """Aware datetimes would compare by their local times."""
    return microseconds(edge) if isinstance(edge, datetime) else edge


def to_edge(model: Windowed, number: float) -> datetime | int:
    """The inverse of `edge_number`."""
    return int(number) if has_row_windows(model) else _EPOCH + timedelta(microseconds=number)


def has_row_windows(model: AnyModel) -> bool:
    return isinstance(model.options.get("window"), int)


def uses_timestamps(model: AnyModel) -> bool:
    """Whether a row's time is the timestamp of its record."""
    options = model.options
    return isinstance(options.get("window") or options.get("half_life"), str) and options["time"] is None


def watermark(model: AnyModel) -> float:
    """Minus infinity while there is none, so that watermarks always compare.

    A provisional one does not count, or wild first times would close the other partitions' windows.
    """
    if not isinstance(model, Windowed) or (edge := model.watermark) is None or assigner(model).is_provisional:
        return -math.inf
    return edge_number(edge)


def forget(model: Windowed, before: float) -> None:
    # The group's mark may date from the time that this partition's clock has since given up.
    if not (assigner(model).rewinds() and before > watermark(model)):
        model.forget(to_edge(model, before))


def sealed_until(model: Windowed, watermark: float) -> float:
    """Windows that end here or earlier take no more rows from a stream with this watermark.

    A closed window takes rows while a later one that shares a pane with it does, and while patience lasts.
    """
    windows = assigner(model)
    if watermark == -math.inf or windows.patience is None:
        return -math.inf
    pane, _ = windows.pane_at(to_edge(model, watermark))
    try:
        return edge_number(windows.edge(pane - windows.panes + 1 - windows.patience))
    except (OverflowError, ValueError):  # before the year 1
        return -math.inf


def lacks_grace(model: AnyModel) -> bool:
    return isinstance(model.options.get("step"), str) and model.options["grace"] is None


def with_default_grace(model: AnyModel) -> AnyModel:
    """An empty model like this one, whose windows of time are sure to close.

    Nobody has asked for rows to be dropped then, so a window takes them for as long as it is kept.
    """
    if not lacks_grace(model):
        return model.clone()
    options = model.options
    step = options["step"]
    grace = step if Length.of("step", step).microseconds < duration("grace", GRACE) else GRACE
    graced = cast(Windowed, model_of(options | {"grace": grace, "threads": model.threads}))
    graced.keep = cast(Windowed, model).keep
    set_patience(graced, graced.keep)
    return graced
