"""The way of a batch into a state. Each step changes the draft that `updated` makes."""

from __future__ import annotations

import bisect
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from iboss_stream._atomic import Integrity
from iboss_stream._batches.batch import NO_ZONE, Batch, Columns
from iboss_stream._batches.choice import without_strays
from iboss_stream._batches.column import Fault, Labels, NumberColumn
from iboss_stream._batches.losses import check_times
from iboss_stream._batches.skips import SkipCounts
from iboss_stream._design.continuous import refuse_continuous_early
from iboss_stream._design.design import Design
from iboss_stream._design.design_batch import DesignBatch, shifted
from iboss_stream._design.label_facts import quoted_in
from iboss_stream._design.terms import FormulaDesign
from iboss_stream._migrations.labels import with_old_names
from iboss_stream._sketch.row_block import NO_ROWS, RowBlock
from iboss_stream._state.onset import Onset, Token
from iboss_stream._state.refusals import check_batch, may_lose_much, refuse_losses, refuse_past_limit
from iboss_stream._state.state import State
from iboss_stream._state.streams import Stream, fingerprint, salts_of
from iboss_stream._windows.clock_rule import NO_TIME
from iboss_stream._windows.date_orders import OrderInDoubt, Undated
from iboss_stream._windows.time_rule import with_event_times
from iboss_stream._windows.time_units import as_times


def updated(
    state: State,
    batch: Batch,
    threads: int | None,
    judged: bool = False,
    accepted: bool = False,
    integrity: Integrity | None = None,
) -> tuple[State, list[Fault]]:
    """The state after a batch, and the batch's skipped rows. If the batch is refused, the old state stands.

    A batch that is `judged` is refused if the state would then fail `check_losses`. Rows that were
    `accepted` into a buffer earlier are not refused for a limit. The caller's `integrity` is told before
    the first sketch changes, and the caller ends that change once it has the new state.
    """
    draft = state.with_remarks(batch.notes, batch.left_out)
    if not batch.size:
        return draft, []
    check_batch(draft, batch)
    if not state.n:
        refuse_continuous_early(state.options.formula, state.options.key_columns.absorb, batch)
    if batch.reading:
        draft.files = state.files.with_batch(batch.reading, batch.size)
    batch = _extend_stream(draft, _read_labels(draft, batch) if batch.labels else batch)
    draft.date_orders = draft.options.time_rule.learn(state.date_orders, _time_cells(draft, batch))
    waiting = state.undated
    if waiting and draft.date_orders == state.date_orders:
        return replace(draft, undated=waiting.plus(batch)), []
    try:
        admitted = list(map(partial(_admit, draft), [*(waiting.batches if waiting else ()), batch]))
    except OrderInDoubt as doubt:
        if batch.unattended or state.options.on_invalid == "raise":
            raise  # its caller must know at once what became of each row
        return replace(draft, undated=replace(waiting or Undated(), doubt=str(doubt)).plus(batch)), []
    if waiting:
        draft.undated = None
        draft.store = state.store.copy()  # since a batch may be refused after others went in
        integrity = None
    faults = [_take(draft, each, passing, threads, judged, accepted, integrity) for each, passing in admitted]
    return draft, faults[-1]


def _read_labels(draft: State, batch: Batch) -> Batch:
    """The batch without the labels that are gaps. Those which a filter nearly names are noted."""
    options = draft.options
    facts = draft.label_facts.knowing(batch)
    for name in options.row_filter.uses.texts if options.row_filter else ():
        if name in batch.labels:
            facts = facts.seeing(batch, name, like=quoted_in(options.where))
    draft.label_facts = facts
    return facts.with_gaps(batch, quoted_in(options.formula, options.where))


def _admit(draft: State, batch: Batch) -> tuple[Batch, np.ndarray | None]:
    """The batch with its event times, and the rows that pass the filter, or None if all do."""
    rule = draft.options.time_rule
    time = draft.event_time
    cells = _time_cells(draft, batch)
    times = {
        name: rule.read(name, cells[name], draft.date_orders.get(name, ()), name == time) for name in cells
    }
    passing = None
    if row_filter := draft.options.row_filter:
        unit = draft.store.keywords().get("time_unit", draft.options.time_unit)
        counted = {
            name: as_times(times[name], unit if name == time else None) for name in row_filter.uses.dates
        }
        batch, passing = row_filter.apply(batch, draft.model_columns, times | counted)
        if len(passing) == batch.size:
            passing = None
    if batch.timed or draft.dates:
        batch = without_strays(batch, draft.model_columns, draft.times, draft.dates)
    if time in times:
        batch = with_event_times(batch, time, cells[time], times[time])
    return batch, passing


def _time_cells(draft: State, batch: Batch) -> dict[str, NumberColumn | Labels]:
    """The columns that the windows and the filter read as times."""
    row_filter = draft.options.row_filter
    cells = row_filter.time_cells(batch, draft.model_columns) if row_filter else {}
    return cells | draft.options.time_rule.event_cells(batch, draft.event_time)


def _take(
    draft: State,
    batch: Batch,
    passing: np.ndarray | None,
    threads: int | None,
    judged: bool,
    accepted: bool,
    integrity: Integrity | None,
) -> list[Fault]:
    """Give the store the rows of a batch that pass the filter, and return their faults."""
    if passing is not None:
        # A filtered row has taken up its position. It brings no level, key, time or fault.
        draft.filtered += batch.size - len(passing)
        if not len(passing):
            return []
        batch = batch.only(passing)

    if batch.unattended and not draft.n:  # a daemon must not go on to skip a whole topic
        zoneless = [fault for fault in batch.faults if fault.reason == NO_ZONE]
        check_times(SkipCounts().with_faults(zoneless, batch.locate or str), draft.options.timezone)
    batch, keys = _prepare(draft, batch)
    faults = []
    for start, rows in _pieces(draft, batch, keys, judged and may_lose_much(draft, batch), accepted):
        if integrity:
            integrity.begin()
        draft.store, skipped = draft.store.update(rows, draft.salts, threads)
        if skipped:
            draft.skips = draft.skips.with_faults(skipped, rows.locate)
            faults += shifted(skipped, start)
    if draft.level_names.has_doubled:
        draft.level_names = draft.names_in_use()
    if passing is not None:
        faults = [replace(fault, rows=passing[fault.rows]) for fault in faults]
    return faults


def _prepare(draft: State, batch: Batch) -> tuple[Batch, list[np.ndarray]]:
    """Let the store settle what the batch implies, and make the keys of `absorb` and `cluster`."""
    if draft.label_facts.old_names:
        batch = with_old_names(
            batch, draft.label_facts.old_names, draft.store.wanted(Columns(None, None)).labels
        )
    draft.store = draft.store.prepare(batch)
    if draft.time_reader:
        times, untimed, draft.time_reader = draft.time_reader.prepared(batch, not draft.n).read(batch)
        batch = replace(batch, time=times, faults=[*batch.faults, *untimed])
    keys: list[np.ndarray] = []
    if key_columns := draft.options.key_columns:
        batch = key_columns.with_faults(batch)
        for name in draft.model_columns.cluster:
            draft.label_facts = draft.label_facts.seeing(batch, name)
        keys, draft.level_names = key_columns.keys(batch, draft.level_names)
    return batch, keys


def _pieces(
    draft: State, batch: Batch, keys: list[np.ndarray], judged: bool, accepted: bool
) -> Iterator[tuple[int, DesignBatch]]:
    """The batch in the design's columns, piece by piece, each with its first row.

    Whatever is to be refused is refused before the first piece, since the store changes in place.
    """

    def piece(start: int, stop: int, design: Design) -> DesignBatch:
        return _design_rows(draft, batch.cut(start, stop), design, [key[start:stop] for key in keys])

    design = draft.design
    assert design
    if not isinstance(design, FormulaDesign):
        rows = _design_rows(draft, batch, design, keys)
        refuse_losses(draft, [rows], judged)
        refuse_past_limit(draft, batch, () if accepted else [rows])
        yield 0, rows
        return
    for name, labels in batch.labels.items():
        if labels.ordered and name in design.levels and design.discovers:
            draft.orders = draft.orders | {name: tuple(filter(None, labels.names))}
    coming = design.new_levels(batch, draft.options.on_limit == "skip")
    final = design.with_levels(coming) if coming else design
    draft.options.sized_for(final)
    step = design.piece_rows
    starts = range(0, batch.size, step)
    refuse_losses(draft, (piece(at, at + step, final) for at in starts), judged)
    refuse_past_limit(draft, batch, () if accepted else (piece(at, at + step, final) for at in starts))

    # A new level is added before its first row, and after every row that a sketch might drop without it.
    # So the outcome is the same in any batching, and the levels of the first rows come all at once.
    start = 0
    while start < batch.size:
        if coming and coming[0].row == start:
            count = bisect.bisect_right(coming, start + draft.store.room, key=lambda level: level.row)
            design = final if count == len(coming) else design.with_levels(coming[:count])
            draft.set_design(design)
            coming = coming[count:]
        stop = min(start + step, coming[0].row if coming else batch.size)
        yield start, piece(start, stop, design)
        start = stop


def _extend_stream(draft: State, batch: Batch) -> Batch:
    """Record the rows' positions as seen, and return the batch with them."""
    if batch.position is None:
        batch = replace(batch, position=draft.position)
    first, positions = _positions_of(batch)
    end = int(positions[-1]) + 1 if len(positions) else first + batch.size
    own = _open_stream(draft, batch) if draft.own is None else draft.own
    extended = draft.streams[own].covering(first, end, batch.source, positions)
    if extended.onset and not extended.onset.is_telling:
        extended = replace(extended, onset=extended.onset.after(batch))
    draft.streams = (*draft.streams[:own], extended, *draft.streams[own + 1 :])
    return batch


def _open_stream(draft: State, raw: Batch) -> int:
    """Begin the own stream. Without a name, it is known by its first rows."""
    stream = Stream(draft.name)
    if draft.name is None:
        file = raw.reading and raw.reading.mark
        onset = Onset(token=Token(file.digest) if file else Token())
        stream = Stream(None, fingerprint(raw.matrix(slice(1))[0]), onset=onset)
    draft.own = len(draft.streams)
    draft.streams = (*draft.streams, stream)
    draft.salts = np.hstack([draft.salts, salts_of([stream], draft.options.seed)])
    return draft.own


def _design_rows(draft: State, raw: Batch, design: Design, keys: list[np.ndarray]) -> DesignBatch:
    batch, X = design.evaluate(raw)
    assert batch.y is not None and draft.own is not None
    items = NO_ROWS if batch.item is None else batch.item
    block = RowBlock(X, batch.y, draft.own, *_positions_of(batch), items, batch.weight)
    if draft.time_reader:
        block = _with_times(block, batch)
    block = block.with_keys(keys) if keys else block
    text_bytes = draft.level_names.nbytes if draft.options.on_limit == "skip" else None
    return DesignBatch(batch, block, design, draft.name, len(keys), text_bytes)


def _positions_of(batch: Batch) -> tuple[int, np.ndarray]:
    """The position of the first row, and that of each unless they simply follow on."""
    if isinstance(batch.position, np.ndarray):
        return int(batch.position[0]), batch.position
    assert batch.position is not None
    return batch.position, NO_ROWS


def _with_times(rows: RowBlock, batch: Batch) -> RowBlock:
    """No row is kept under a half-life, so its time travels as its item. Without one it is made invalid."""
    times = batch.time
    assert times is not None
    positions = rows.positions if len(rows.positions) else np.arange(rows.first, rows.first + batch.size)
    y = np.where(times == NO_TIME, np.nan, rows.y) if batch.faults else rows.y
    return rows._replace(y=y, positions=positions, items=times)
