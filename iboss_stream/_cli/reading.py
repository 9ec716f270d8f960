"""Reading files for a command: a progress bar on a terminal, and a clean stop on Ctrl-C."""

from __future__ import annotations

import contextlib
import signal
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument

if TYPE_CHECKING:
    from iboss_stream._batches.batch import Batch, Columns
    from iboss_stream._batches.files_read import FilesRead

Files = Annotated[
    list[str],
    Argument(
        metavar="FILE",
        help="CSV, TSV, JSON, Parquet, Arrow, xlsx or npy; gz, zip or zst too. Folders, globs, - for stdin.",
        show_default=False,
    ),
]


class Stopper:
    """Turns SIGINT and SIGTERM into the end of the input, so that no batch is left half taken in."""

    def __init__(self) -> None:
        self.signal: int | None = None
        self._waiting = False

    def __enter__(self) -> Stopper:
        self._before = {
            number: signal.signal(number, self._caught) for number in (signal.SIGINT, signal.SIGTERM)
        }
        return self

    def __exit__(self, *error: object) -> None:
        for number, handler in self._before.items():
            signal.signal(number, handler)

    def _caught(self, number: int, frame: object) -> None:
        self.signal = number
        if self._waiting:
            self._waiting = False
            raise KeyboardInterrupt

    def guard(self, batches: Iterator[Batch]) -> Iterator[Batch]:
        while True:
            try:
                self._waiting = True
                batch = next(batches, None) if self.signal is None else None
                self._waiting = False
            except KeyboardInterrupt:
                return
            if batch is None:
                return
            yield batch


@contextlib.contextmanager
def opened(
    files: list[str], wanted: Columns, options: Mapping[str, Any], bar: bool, read: FilesRead | None = None
) -> Iterator[Iterator[Batch]]:
    from iboss_stream._intake.progress import showing_progress
    from iboss_stream._read.files.options import ReadOptions
    from iboss_stream._read.files.read import read_files

    with showing_progress(bar) as progress:
        batches: Any = read_files(files, wanted, ReadOptions(**options), progress, read)
        with contextlib.closing(batches):
            yield batches
