"""What `consume` prints while it runs, and at the end."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from iboss_stream._cli.output import Printer, say

if TYPE_CHECKING:
    from iboss_stream import Window
    from iboss_stream._api.kinds import AnyModel
    from iboss_stream.kafka import Snapshot

_MOST_REMEMBERED = 10_000  # an endless run prints windows without end


class EstimateDisplay:
    """For a selector or groups: every estimate, at each refresh."""

    def __init__(self, printer: Printer, as_json: bool) -> None:
        self._printer = printer
        self._as_json = as_json

    def callbacks(self, only_at_end: bool) -> dict[str, Any]:
        """The arguments of `Daemon` that print while it runs."""
        return {} if only_at_end else {"on_estimate": self._show}

    def finish(self, last: Snapshot) -> None:
        self._show(last)

    def _show(self, snapshot: Snapshot) -> None:
        from iboss_stream._api.segments import segments
        from iboss_stream.kafka._snapshot import coverage

        self._printer.show(segments(snapshot.model), snapshot.model, coverage(snapshot))
        _sum_up(snapshot, self._as_json)


class WindowDisplay:
    """Each window when it is final or has changed, and the open ones at the end."""

    def __init__(self, printer: Printer, as_json: bool) -> None:
        self._printer = printer
        self._as_json = as_json
        self._printed_rows: dict[int, int] = {}  # by the window's start

    def callbacks(self, only_at_end: bool) -> dict[str, Any]:
        """A window may be forgotten before the end, so it is always printed at once."""
        return {"on_window": self._show}

    def finish(self, last: Snapshot) -> None:
        from iboss_stream.kafka._partitions.windows import edge_number

        for window in last.selector.windows():
            if self._printed_rows.get(edge_number(window.start)) != window.model.n:
                self._show(window)
        _sum_up(last, self._as_json)

    def _show(self, window: Window) -> None:
        from iboss_stream._api.segments import segments
        from iboss_stream.kafka._partitions.windows import edge_number

        self._printer.show(segments(window), window.model)
        self._printed_rows[edge_number(window.start)] = window.model.n
        if len(self._printed_rows) > _MOST_REMEMBERED:
            oldest = next(iter(self._printed_rows))
            del self._printed_rows[oldest]


def display_for(model: AnyModel, printer: Printer, as_json: bool) -> EstimateDisplay | WindowDisplay:
    from iboss_stream import Windowed

    display = WindowDisplay if isinstance(model, Windowed) else EstimateDisplay
    return display(printer, as_json)


def _sum_up(snapshot: Snapshot, as_json: bool) -> None:
    for warning in getattr(snapshot.model, "warnings", ()):  # a selector's are all in its estimate
        say(f"warning: {warning}")
    if not as_json:
        offsets = ", ".join(f"{number}: {offset}" for number, offset in snapshot.offsets.items())
        print(f"Next offsets of {snapshot.topic}, by partition: {offsets}\n", flush=True)
