"""Drives any source into any model, pausing when a refresh is due."""

from __future__ import annotations

import itertools
import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from time import monotonic
from typing import Any

from iboss_stream._batches.batch import Batch, Columns, Remarks
from iboss_stream._batches.cells import is_scalar
from iboss_stream._batches.choice import HEAD_ROWS
from iboss_stream._batches.records import IN_RECORD, Packer, Unreadable
from iboss_stream._errors import InputError, OptionError, listing
from iboss_stream._guesses import check_keywords
from iboss_stream._intake.buffer import END
from iboss_stream._intake.intake import Intake
from iboss_stream._options import ReadKeywords, check_integer
from iboss_stream._read.coerce import as_records, as_row, is_pair, is_record, is_whole
from iboss_stream._read.files.options import ReadOptions
from iboss_stream._read.files.read import read_files
from iboss_stream._read.files.source import is_open_file
from iboss_stream._read.queries import query_batches

MANY_SKIPS = 100_000
"""From here on the losses are judged as they come, since the source may have no end."""


class _Results(itertools.chain):
    """The batches of a query, which unlike other iterators are sure to end."""


def items_of(
    source: Any, columns: Columns, read_options: Mapping[str, Any], read: Callable[..., Iterable[Any]]
) -> Iterable[Any]:
    """Any source as an iterable of rows, batches, paths and remarks. `read` takes files and the options."""
    check_keywords(read_options, ReadKeywords.__annotations__)
    files = source if isinstance(source, list | tuple) else [source]
    if files and (
        all(isinstance(file, str | os.PathLike) for file in files) or all(map(is_open_file, files))
    ):
        return read(files, read_options)
    if read_options:
        raise OptionError(f"{listing(read_options)} can only be used when the source is a file")
    if (batches := query_batches(source, columns)) is not None:
        return _Results(batches)
    if is_whole(source, 1 + len(columns.extra)):
        return [source]
    if hasattr(source, "fs") and hasattr(source, "open"):
        raise InputError("this file of fsspec is not open yet: write `with fsspec.open(url) as file:`")
    if not isinstance(source, Iterable):
        raise InputError(
            f"cannot consume a {type(source).__name__}: pass a path, an open file, a query's result, "
            "or an iterable of rows or batches"
        )
    return source


class Feed:
    """A refresh is due after `every` rows, or with the first row to arrive once `seconds` have passed.

    With a trigger instead, one is due after every batch or block, and a block ends with a row that fires it.
    """

    def __init__(
        self,
        intake: Intake,
        every: int | None = None,
        seconds: float | None = None,
        trigger: Callable[[Any], bool] | None = None,
        on_bytes: Callable[[int, int | None], None] | None = None,
    ) -> None:
        if seconds is not None and not (isinstance(seconds, int | float) and seconds > 0):
            raise OptionError(f"seconds must be a number above 0, not {seconds!r}")
        self._intake = intake
        self._every = None if every is None else check_integer("every", every, 1)
        self._seconds = seconds
        self._trigger = trigger
        self._on_bytes = on_bytes
        self._start_interval()

    def run(self, source: Any, read_options: Mapping[str, Any]) -> Iterator[None]:
        """Yields whenever a refresh is due. The losses are judged then, and at the end."""
        state = self._intake.flushed()
        items = items_of(source, state.columns, read_options, self._files)
        if items is source and isinstance(source, list) and not state.n:
            self._look_ahead(source)
        self._intake.is_finite = isinstance(items, Sized | _Results)
        try:
            yield from self._run(iter(items))
        finally:
            self._intake.is_finite = False

    def _run(self, items: Iterator[Any]) -> Iterator[None]:
        for item in items:
            if as_row(item) is not None:
                # Single rows go in a block at a time. What ends the block early goes the general way.
                before = self._intake.flushed().position
                item = self._intake.defer_rows(self._block(item, items))
                if rows := self._intake.end_block().position - before:
                    yield from self._advance(rows)
            if item is not END:
                yield from self._update(item)
        self._intake.current().check_losses()

    def _block(self, first: Any, items: Iterator[Any]) -> Iterator[Any]:
        """`first` and the items that may go in with it. None is drawn from the source past a refresh."""
        block = itertools.chain(
            [first], itertools.islice(items, self._rows_until_due(self._intake.block_rows()) - 1)
        )
        return self._until_due(block) if self._trigger or self._seconds else block

    def _until_due(self, items: Iterator[Any]) -> Iterator[Any]:
        """The clock is read before the next item is drawn, so that none is drawn and then dropped."""
        trigger = self._trigger
        for item in items:
            yield item
            if trigger(item) if trigger else monotonic() >= self._deadline:
                return

    def _files(self, files: Sequence[Any], read_options: Mapping[str, Any]) -> Iterator[Batch | Remarks]:
        """Codes for a missing value belong to the data, so they hold on. Other options describe one file."""
        state = self._intake.flushed()
        options = ReadOptions(**{"missing": state.files.options.get("missing", ()), **read_options})
        return read_files(files, state.columns, options, self._on_bytes, state.files)

    def _look_ahead(self, source: list[Any]) -> None:
        """A list can be read twice, so its records choose the same features as they would in one batch."""
        first_items = source[:HEAD_ROWS]
        rows = [row for row in map(as_row, first_items) if row and isinstance(row[0], Mapping)]
        xs = [x for x, _ in rows]
        ys = [y for _, y in rows]
        if any(y is IN_RECORD for y in ys):
            # The whole list lets the search for an empty column's first value go on.
            records = source if all(map(is_record, first_items)) else xs
            self._intake.look_ahead(records, None)
        elif rows:
            self._intake.look_ahead(xs, ys)

    def _update(self, item: Any) -> Iterator[None]:
        """The general way in: a batch, the first row, or a row that might be refused."""
        if isinstance(item, Remarks):
            self._intake.remark(item)
        elif isinstance(item, os.PathLike):  # from Path.glob(), say
            for batch in self._files([item], {}):
                yield from self._update(batch)
        elif (row := as_row(item)) is not None:
            self._check_first_row(item, *row)
            self._update_row(*row)
            yield from self._advance(1)
        elif records := as_records(item):
            yield from self._update_batch(records, None)
        elif is_pair(item):
            yield from self._update_batch(*item)
        else:
            yield from self._update_batch(item, None)

    def _update_batch(self, X: Any, y: Any) -> Iterator[None]:
        intake = self._intake
        if self._every is None:
            if y is None or not intake.defer(X, y):
                intake.update(X, y)
            yield from self._advance(0)  # nobody counts rows, but time has passed
            return
        # A survey cannot be cut, so ask for one only if all of it fits before the next refresh.
        rows = intake.read(X, y, most=self._rows_until_due(HEAD_ROWS))
        if not (isinstance(rows, Batch) and rows.size):
            intake.update(rows)
            yield from self._advance(rows.size)
            return
        # Each piece is cut from the whole. Cuts of cuts would nest their ways to a row's line without end.
        start = 0
        while size := self._rows_until_due(rows.size - start):
            intake.update(rows.cut(start, start + size))
            start += size
            yield from self._advance(size)

    def _check_first_row(self, item: Any, x: Any, y: Any) -> None:
        """A later row that is of no known form costs only itself."""
        state = self._intake.flushed()
        if state.position or isinstance(x, Mapping | None):
            return
        if y is IN_RECORD:
            raise InputError(
                f"the stream begins with {x!r:.60}, which is no dict, (x, y) pair or batch; "
                "parse lines of text first, as with json.loads, and give files as a list or as Path objects"
            )
        # A named target is a column of some table, such as a query's result, and need not be its second.
        is_named = (
            state.options.target or state.options.formula or state.columns.target in list(map(str, item))
        )
        if is_named and is_scalar(item[0]):
            raise InputError(
                f"the stream begins with {item!r:.60}, two values with no names, of which either may be "
                f"{state.columns.target!r}; pass the cursor or the file itself, dicts, or pairs ([x], y)"
            )

    def _update_row(self, x: Any, y: Any) -> None:
        intake = self._intake
        state = intake.flushed()
        if y is IN_RECORD:
            intake.update([x if isinstance(x, Mapping) else Unreadable.instead_of(x)])
        elif isinstance(x, Mapping) or not state.position:
            intake.update([x], [y])
        else:  # a row of the wrong length costs only itself
            packer = Packer(state.columns)
            intake.update(packer.unpack(packer.cells(x, y)))

    def _rows_until_due(self, most: int) -> int:
        """How many rows may go in before the next refresh, up to `most`."""
        if self._every is None:
            return most
        return min(most, self._every - self._rows_in_interval)

    def _advance(self, rows: int) -> Iterator[None]:
        """Count rows that went in, and yield once if a refresh is due."""
        if self._intake.is_undated:
            return
        self._rows_in_interval += rows
        enough_rows = self._every is not None and self._rows_in_interval >= self._every
        if self._trigger or enough_rows or monotonic() >= self._deadline:
            self._intake.flushed().check_losses()
            yield
            self._start_interval()  # only now, so that the caller's own time does not count
        elif self._intake.skipped > MANY_SKIPS:
            self._intake.flushed().check_losses()

    def _start_interval(self) -> None:
        self._rows_in_interval = 0
        self._deadline = math.inf if self._seconds is None else monotonic() + self._seconds
