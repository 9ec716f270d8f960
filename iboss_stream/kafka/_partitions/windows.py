"""What windows mean to a partition, a route and a metric. `NoWindows` stands in for a model without them.

The edges of windows and watermarks are held as numbers here: microseconds since 1970, or rows.
"""

from __future__ import annotations

import contextlib
import math
import re
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple, cast

from iboss_stream import Window, Windowed
from iboss_stream._api.kinds import model_of
from iboss_stream._api.segments import assigner
from iboss_stream._errors import OptionError, option
from iboss_stream._windows.timegrid import Length, duration, microseconds
from iboss_stream.kafka._client.cluster import Topic
from iboss_stream.kafka._client.failures import NotFoundError

GRACE = "1m"
"""A topic never ends, so windows must close. They do after this long by default, or after a shorter step."""
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


class Selection(NamedTuple):
    """What a request is answered from: one window's selector or groups, or the whole model."""

    model: Any
    window: Window | None


class NoWindows:
    query_parameters: tuple[str, ...] = ()
    metric_names: tuple[str, ...] = ()
    uses_timestamps = False

    def check_partitions(self, topic: Topic) -> None:
        """Any number of partitions will do."""

    def keep_all(self, model: Any) -> None:
        """Nothing is ever forgotten."""

    def watermark(self, model: Any) -> None:
        return None

    def watermark_seconds(self, model: Any) -> None:
        return None

    def forgotten_before(self, model: Any) -> None:
        return None

    def sizes(self, model: Any) -> list[tuple[Any, Any, int]]:
        raise NotFoundError("this daemon's model has no windows")

    def select(self, model: Any, start: str | None) -> Selection:
        return Selection(model, None)


class WithWindows:
    """Each `model` that its methods take is a `Windowed` with the options of the template."""

    query_parameters = ("start",)
    metric_names = ("iboss_late_rows", "iboss_watermark_seconds")

    def __init__(self, template: Windowed) -> None:
        options = template.options
        self._by_rows = isinstance(options["window"], int)
        self.uses_timestamps = not self._by_rows and options["time"] is None
        """Whether a row's time is the timestamp of its record."""
        self.keep = template.keep

    def check_partitions(self, topic: Topic) -> None:
        if self._by_rows and len(topic.partitions) > 1:
            raise OptionError(
                f"a window of rows needs one stream, and {topic.name!r} has {len(topic.partitions)} "
                f"partitions; give a duration, such as {option('window', '1h')}"
            )

    def keep_all(self, model: Any) -> None:
        """Make a partition hold its windows until the whole group is done with them; see `forget`."""
        model.keep = None

    def forget(self, model: Any, before: float) -> None:
        # The group's mark may date from the time that this partition's clock has since given up.
        if not (assigner(model).rewinds() and before > (self.watermark(model) or -math.inf)):
            model.forget(self.to_edge(before))

    def watermark(self, model: Any) -> int | None:
        """None while it is provisional, or wild first times would close the other partitions' windows."""
        edge = model.watermark
        return None if edge is None or assigner(model).is_provisional else edge_number(edge)

    def watermark_seconds(self, model: Any) -> float | None:
        edge = None if self._by_rows else model.watermark
        return None if edge is None else edge.timestamp()

    def forgotten_before(self, model: Any) -> datetime | int | None:
        return model.forgotten_before

    def sizes(self, model: Any) -> list[tuple[Any, Any, int]]:
        return model.sizes()

    def select(self, model: Any, start: str | None) -> Selection:
        """The window that a request names by its start, or else the latest."""
        window = model.latest() if start is None else _window_at(model, start)
        return Selection(window.model, window)

    def to_edge(self, number: float) -> datetime | int:
        """The inverse of `edge_number`."""
        return int(number) if self._by_rows else _EPOCH + timedelta(microseconds=number)


Windowing = NoWindows | WithWindows


def edge_number(edge: datetime | int) -> int:
    """A window's edge in microseconds or rows. Aware datetimes would compare by their local times."""
    return microseconds(edge) if isinstance(edge, datetime) else edge


def with_default_grace(model: Windowed) -> Windowed:
    """An empty model like this one, whose windows of time are sure to close."""
    options = model.options
    step = options["step"]
    if not isinstance(step, str) or options["grace"] is not None:
        return model.clone()
    grace = step if Length.of("step", step).microseconds < duration("grace", GRACE) else GRACE
    graced = cast(Windowed, model_of(options | {"grace": grace, "threads": model.threads}))
    graced.keep = model.keep
    return graced


def _window_at(model: Windowed, start: str) -> Window:
    # In a URL a plus sign stands for a space, so put it back before the offset from UTC.
    text = re.sub(r"(:[\d.]+) (\d\d:\d\d)$", r"\1+\2", start)
    try:
        edge = int(text) if text.isdecimal() else datetime.fromisoformat(text)
    except ValueError:
        raise OptionError(f"start is a window's start as /windows lists it, not {start!r}") from None
    if isinstance(edge, datetime) and edge.tzinfo is None:
        edge = edge.replace(tzinfo=UTC)
    with contextlib.suppress(KeyError):
        return model.window(edge)
    raise NotFoundError(f"no window that is held starts at {start!r}; see /windows")
