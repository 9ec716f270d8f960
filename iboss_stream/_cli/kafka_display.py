"""What `consume` prints while it runs, and at the end."""

from __future__ import annotations

from typing import TYPE_CHECKING

from iboss_stream._cli.output import Printer
from iboss_stream._cli.terminal import say

if TYPE_CHECKING:
    from iboss_stream import Window
    from iboss_stream.kafka import Snapshot

_MAX_REMEMBERED = 10_000  # an endless run prints windows without end


class Display:
    def __init__(self, printer: Printer, as_json: bool) -> None:
        self._printer = printer
        self._as_json = as_json
        self._printed_rows: dict[str, int] = {}  # by the window's start

    def show_estimates(self, snapshot: Snapshot) -> None:
        """For a selector or groups."""
        from iboss_stream.kafka._snapshot import coverage

        self._printer.show(snapshot.model, snapshot.model, coverage(snapshot))
        self._sum_up(snapshot)

    def show_window(self, window: Window) -> None:
        self._printer.show(window, window.model)
        self._printed_rows[str(window.start)] = window.model.n
        if len(self._printed_rows) > _MAX_REMEMBERED:
            del self._printed_rows[next(iter(self._printed_rows))]

    def finish(self, last: Snapshot) -> None:
        """The last estimates, or the windows that have rows which were not printed."""
        from iboss_stream import Windowed

        if not isinstance(last.model, Windowed):
            return self.show_estimates(last)
        for window in last.model.windows():
            if self._printed_rows.get(str(window.start)) != window.model.n:
                self.show_window(window)
        self._sum_up(last)

    def _sum_up(self, snapshot: Snapshot) -> None:
        for warning in getattr(snapshot.model, "warnings", ()):  # a selector's are all in its estimate
            say(f"warning: {warning}")
        if not self._as_json:
            offsets = ", ".join(f"{number}: {offset}" for number, offset in snapshot.offsets.items())
            print(f"Next offsets of {snapshot.topic}, by partition: {offsets}\n", flush=True)
