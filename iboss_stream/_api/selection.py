"""`select_rows`: the rows that a selector picks, with all their columns."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np
import polars as pl

from iboss_stream._api.base import state_of
from iboss_stream._api.kinds import model_of
from iboss_stream._batches.batch import Batch, Originals, Remarks
from iboss_stream._batches.choice import HEAD_ROWS
from iboss_stream._batches.column import NOT_NUMERIC
from iboss_stream._errors import InputError, OptionError, option
from iboss_stream._inference.results.tables import to_native
from iboss_stream._intake.feed import MANY_SKIPS, items_of
from iboss_stream._intake.intake import Intake
from iboss_stream._options import SelectKeywords, check_integer, check_names, split_keywords, unused_name
from iboss_stream._read.files.options import ReadOptions
from iboss_stream._read.files.read import read_files
from iboss_stream._read.originals import as_frame, as_numbers, stacked, take_rows, with_originals
from iboss_stream._state.notes import no_data, notes_of

_RESPONSE = "(no response)"
_WAITING_PER_HELD = 4
"""A look at the heaps costs as much as they hold, so it waits for this many new rows for each row held."""
_WAITING_FROM_FILES = 4
"""Batches. Most rows that the first of them retains are displaced by the others, and so are never fetched."""


def select_rows(
    source: Any,
    k: int = 1000,
    *,
    on: str | Sequence[str],
    by: str | Sequence[str] | None = None,
    sample: int = 0,
    where: str | None = None,
    seed: int = 0,
    backend: str = "polars",
    **options: Unpack[SelectKeywords],
) -> Any:
    """Read a source once, and return its k most informative rows, whole. No response is needed.

    Parameters
    ----------
    source
        Anything that `Selector.consume` takes. The columns of an array are "x0", "x1" and so on.
    k
        The rows to select. They are those of `Selector(k, features=on, seed=seed).subdata()`.
    on
        The columns of numbers or times whose extremes are taken. A row with a gap in one is skipped.
    by
        Select, and sample, in each group of these columns.
    sample
        Also draw so many rows at random. One that is selected too comes once.
    where, seed
        As for `Selector`.
    backend : {"polars", "pandas", "pyarrow"}
        The library whose frame to make.
    **options
        `on_invalid`, `on_limit`, `time_format`, `timezone`, `assume_timezone` and `threads` as for
        `Selector`, `max_memory` as for `Grouped` and, for files, those of `Selector.consume`.

    Returns
    -------
    DataFrame or Table
        The rows in their order, with their own columns, "_position" (from 0) and "_heap". With a sample,
        "_weight" is how many rows each stands for. With several files, "_origin" has the file and the line.
        Where the data has a column of such a name, ours gains an underscore.

    Raises
    ------
    OptionError, InputError, NoDataError
        As for `fit`. What an estimate would say of skipped rows comes as a `UserWarning`.

    Examples
    --------
    >>> import iboss_stream as ib
    >>> ib.select_rows({"id": ["a", "b", "c", "d"], "x": [5, 1, 9, 4]}, k=2, on="x").rows()
    [('b', 1, 1, 'x low'), ('c', 9, 2, 'x high')]
    """
    own, read_options = split_keywords(options, SelectKeywords)
    to_native({}, backend)  # refuses a wrong one before the source is used up
    selection = Selection(k, on, sample, {"by": by, "where": where, "seed": seed, **own})

    def read(files: Sequence[Any], given: Mapping[str, Any]) -> Iterable[Batch | Remarks]:
        return read_files(files, selection.wanted, ReadOptions(**given), read=selection.state.files)

    items = items_of(source, selection.wanted, read_options, read)
    selection.consume(with_originals(items, selection.wanted, read))
    rows = selection.rows()
    for note in selection.notes:
        warnings.warn(note, stacklevel=2)
    if backend == "pandas":  # whole numbers with gaps would otherwise become floats
        return rows.to_arrow().to_pandas(integer_object_nulls=True)
    return rows.to_arrow() if backend == "pyarrow" else rows


class Selection:
    """A model with a constant response takes each batch. Only the rows that it retains are fetched whole."""

    def __init__(self, k: int, on: str | Sequence[str], sample: int, options: Mapping[str, Any]) -> None:
        self._on = check_names("on", on)
        if not self._on:
            raise OptionError(f"{option('on')} must name at least one column")
        self._sample = check_integer("sample", sample, 0)
        fixed = {"features": self._on, "target": _RESPONSE, "sample_size": self._sample, "refine": False}
        model = model_of({"k": check_integer("k", k, 2), **fixed, **options})
        self._intake = Intake(state_of(model), model.threads)
        self.wanted = replace(model.wanted, target=None, whole=True)
        self._waiting: list[tuple[int, Batch]] = []
        """Each with the position of its first row."""
        self._rows = pl.DataFrame()
        self._positions = np.zeros(0, np.int64)
        self._origins = np.zeros(0, object)
        self.written: dict[str, str] = {}
        """As `Originals.written`."""

    @property
    def state(self) -> Any:
        return self._intake.flushed()

    @property
    def notes(self) -> list[str]:
        return list(notes_of(self.state))

    def consume(self, batches: Iterable[Batch | Remarks]) -> None:
        for batch in batches:
            if isinstance(batch, Remarks):
                self._intake.remark(batch)
                continue
            start = self.state.position
            self._intake.update(replace(batch, y=np.zeros(batch.size)))
            if not batch.size:
                continue
            self._waiting.append((start, batch))
            waiting_rows = start + batch.size - self._waiting[0][0]
            is_due = waiting_rows >= max(_WAITING_PER_HELD * len(self._positions), HEAD_ROWS)
            is_due &= batch.source is None or len(self._waiting) >= _WAITING_FROM_FILES
            if is_due and not self._intake.is_undated:
                self._fetch()
            elif batch.source is None:  # the caller may reuse its arrays, so the rows that wait are copied
                assert batch.originals
                copied = Originals(partial(take_rows, batch.originals.take(np.arange(batch.size))))
                self._waiting[-1] = start, replace(batch, originals=copied)

    def _fetch(self) -> None:
        """Take the retained rows from the batches that wait, and drop those that they have displaced."""
        state = self._intake.current()
        if self._intake.skipped > MANY_SKIPS:
            self._check_losses()
        retained = np.unique(state.store.retained_ids()[:, 1])
        stays = np.isin(self._positions, retained)
        frames = [self._rows.filter(stays)] if stays.any() else []
        origins = self._origins[stays].tolist()
        for start, batch in self._waiting:
            first, end = np.searchsorted(retained, [start, start + batch.size])
            if len(rows := retained[first:end] - start):
                assert batch.originals
                take, written, keys = batch.originals
                frames.append(as_frame(take(rows)).with_columns(**{n: pl.lit(v) for n, v in keys.items()}))
                self.written |= {**written, **dict.fromkeys(keys, ".")}
                origins += map(batch.locate, rows.tolist()) if batch.locate else [None] * len(rows)
        self._rows = stacked(frames)
        self._positions = retained
        self._origins = np.array(origins, object)
        self._waiting = []

    def _check_losses(self) -> None:
        """A model's own advice on a column of text names options that a selection lacks."""
        state = self.state
        for tally in state.skips.tallies:
            if tally.reason == NOT_NUMERIC and tally.column in self._on and not state.n:
                raise InputError(
                    f"column {tally.column!r} holds text (first at {tally.first}), and {option('on')} takes "
                    f"numbers or times. For groups use {option('by')}; for odd times, {option('time_format')}"
                )
        state.check_losses()

    def rows(self, as_written: bool = False) -> pl.DataFrame:
        """Unless they are wanted `as_written`, the plain numbers of a text file become numbers."""
        self._fetch()
        state = self.state
        self._check_losses()
        if not state.n:
            raise no_data(state)
        heaps = np.array([f"{name} {end}" for name in self._on for end in ("low", "high")], object)
        heap = np.full(len(self._positions), "sample", object)
        weight = np.ones(len(self._positions))
        for sketch in state.store.sketches():
            if not sketch.n:
                continue
            contents = sketch.contents()
            selected = contents.subdata.ids[:, 1]
            heap[np.searchsorted(self._positions, selected)] = heaps[contents.subdata.heap]
            # A selected row stands for itself, and the sampled ones share all the others.
            if len(others := np.setdiff1d(contents.sample.ids[:, 1], selected)):
                weight[np.searchsorted(self._positions, others)] = (sketch.n - len(selected)) / len(others)
        ours = {"_position": self._positions, "_heap": heap.tolist()}
        if self._sample:
            ours["_weight"] = weight
        if len(state.file_names) > 1:
            ours["_origin"] = self._origins.tolist()

        typed = {} if as_written else self.written
        columns = {
            each.name: as_numbers(each, typed[each.name]) if each.name in typed else each
            for each in self._rows
        }
        for name, column in ours.items():
            columns[unused_name(name, columns)] = pl.Series(column)
        return pl.DataFrame(columns)
