"""Shows how far a long pass has come, on a terminal or in a notebook."""

from __future__ import annotations

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any


@contextlib.contextmanager
def showing_progress(
    is_wanted: bool, rows: Callable[[], int] = int
) -> Iterator[Callable[[int, int | None], None]]:
    """Gives what a reader of files tells its bytes to. Of any other source, the bar shows the `rows` so far.

    A thread draws it, once a second has passed. So the pass does no work for it, and a stall shows too.
    """
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    is_seen = in_notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())
    read: dict[str, Any] = {}

    def draw() -> None:
        from rich import console, filesize, progress

        bar = progress.Progress(
            *progress.Progress.get_default_columns(),
            console=console.Console(stderr=True),
            transient=True,
            redirect_stdout=False,
            disable=in_notebook,  # where rich would need ipywidgets to redraw it
        )
        task = bar.add_task("Reading", total=None)
        output = sys.modules["IPython.display"].display(bar, display_id=True) if in_notebook else None
        with bar:
            while not timer.finished.wait(0.25):
                so_far = filesize.decimal(read["completed"]) if read else f"{rows():,} rows"
                bar.update(task, description=so_far, **read)
                if output:
                    output.update(bar)
        if output:
            output.update({"text/plain": ""}, raw=True)

    timer = threading.Timer(1.0, draw)
    with contextlib.ExitStack() as ending:
        # The bars of several threads would overwrite each other.
        if is_wanted and is_seen and threading.current_thread() is threading.main_thread():
            timer.start()
            ending.callback(timer.join)
            ending.callback(timer.cancel)
        yield lambda done, total: read.update(completed=done, total=total)
