"""The windows of a partition. Their edges and watermarks are numbers: microseconds since 1970, or rows."""

from __future__ import annotations

import math
from datetime import UTC, datetime, timedelta
from typing import cast

from iboss_stream import Windowed
from iboss_stream._api.kinds import AnyModel, model_of
from iboss_stream._api.segments import assigner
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
    return isinstance(model, Windowed) and not has_row_windows(model) and model.options["time"] is None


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


def with_default_grace(model: AnyModel) -> AnyModel:
    """An empty model like this one, whose windows of time are sure to close."""
    options = model.options
    step = options.get("step")
    if not isinstance(step, str) or options["grace"] is not None:
        return model.clone()
    grace = step if Length.of("step", step).microseconds < duration("grace", GRACE) else GRACE
    graced = cast(Windowed, model_of(options | {"grace": grace, "threads": model.threads}))
    graced.keep = cast(Windowed, model).keep
    return graced
