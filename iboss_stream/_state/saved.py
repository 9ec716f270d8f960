"""State to bytes and back. docs/formats.md describes the format."""

from __future__ import annotations

import itertools
import json
import os
from dataclasses import dataclass, field, replace
from typing import Any

import msgspec

from iboss_stream._batches.files_read import FileMark, FilesRead
from iboss_stream._batches.skips import SkipCounts, Tally
from iboss_stream._batches.times import Order
from iboss_stream._design.label_facts import LabelFacts
from iboss_stream._design.level_names import LevelNames
from iboss_stream._errors import OptionError, StateError
from iboss_stream._migrations.clocks import time_options, with_version_3_clocks
from iboss_stream._migrations.labels import rekeyed, version_4_labels, version_4_levels
from iboss_stream._migrations.states import (
    version_4_arrays,
    version_4_formula,
    version_4_keys,
    version_4_limits,
)
from iboss_stream._migrations.streams import version_4_streams
from iboss_stream._options import Path
from iboss_stream._read.files.options import ReadOptions
from iboss_stream._sketch.container import MAGIC, PREFIX, VERSION, Opened, check_prefix, expect, seal
from iboss_stream._state.grouped_store import GroupedStore
from iboss_stream._state.grouping import Grouping
from iboss_stream._state.options import Options
from iboss_stream._state.state import State
from iboss_stream._state.store import SingleStore, Store
from iboss_stream._state.streams import Stream, salts_of
from iboss_stream._windows.event_times import TimeReader
from iboss_stream._windows.windowing import windows_of
from iboss_stream._windows.windows import WindowAssigner

_MOST_ROWS = 2**62
_LAST_POSITION = 2**62 + 2**61  # a stream may begin at 2**62, and go on from there


@dataclass
class _StateHeader:
    """All of a state but its arrays. A field with a default is absent from some older states."""

    kind: str
    options: Options
    levels: dict[str, tuple[str, ...]]
    stream: str | None
    streams: tuple[Stream, ...]
    own: int | None
    n: int
    skipped: tuple[Tally, ...]
    left_out: dict[str, str]
    notes: tuple[str, ...]
    times: tuple[str, ...] | None = None
    dates: tuple[str, ...] = ()
    orders: dict[str, tuple[str, ...]] = field(default_factory=dict)
    split: dict[str, Any] | None = None
    """What a store of groups or windows saves of itself."""
    filtered: int = 0
    level_names: tuple[str, ...] = ()
    files: tuple[FileMark, ...] = ()
    reading: dict[str, Any] = field(default_factory=dict)
    labels: LabelFacts = field(default_factory=LabelFacts)
    discreet: bool = False
    date_orders: dict[str, tuple[Order, ...]] = field(default_factory=dict)
    time_reader: TimeReader | None = None


def dump(state: State) -> bytes:
    split, arrays = state.store.save()
    header = _StateHeader(
        kind=state.store.kind,
        options=state.options,
        levels=dict(state.design.levels) if state.design else {},
        stream=state.name,
        streams=tuple(stream.for_saving() for stream in state.streams),
        own=state.own,
        n=state.n,
        skipped=state.skips.tallies,
        left_out=state.left_out,
        notes=state.notes,
        times=state.times,
        dates=state.dates,
        orders=state.orders,
        discreet=state.discreet,
        split=split,
        filtered=state.filtered,
        date_orders=dict(state.date_orders),
        time_reader=state.time_reader,
        labels=state.label_facts.to_save(),
        level_names=state.names_in_use().all(),
        files=tuple(state.files.marks.values()),
        reading=dict(state.files.options),
    )
    # A name may hold half a surrogate pair, or bytes that were not valid text. msgspec would refuse those.
    text = json.dumps(msgspec.to_builtins(header), ensure_ascii=False, separators=(",", ":"))
    return seal(text.encode(errors="surrogatepass"), arrays)


def is_state(path: Path) -> bool:
    """Whether there is a file that begins as a state does."""
    if not os.path.isfile(path):
        return False
    with open(path, "rb") as file:
        return file.read(len(MAGIC)) == MAGIC


def check_replaceable(path: Path) -> None:
    if os.path.isfile(path) and os.path.getsize(path) and not is_state(path):
        raise StateError(f"will not write {os.fspath(path)}: it is no saved state; choose another name")


def read(path: Path) -> State:
    try:
        with open(path, "rb") as file:
            data = file.read(PREFIX.size)
            check_prefix(data)  # before reading what may be a huge file of another kind
            data += file.read()
    except (OSError, StateError) as error:
        raise StateError(f"cannot load {os.fspath(path)}: {getattr(error, 'strerror', error)}") from None
    return restore(data, os.fspath(path))


def restore(data: bytes, what: str) -> State:
    """The inverse of `dump`, for any version of the format. An error calls the data `what`."""
    try:
        return _restore(data)
    except StateError as error:
        problem = str(error)
    except (
        msgspec.DecodeError,
        json.JSONDecodeError,
        UnicodeDecodeError,
        RecursionError,
        OptionError,
    ) as error:
        problem = f"its header is invalid: {error}"
    except (KeyError, TypeError, ValueError) as error:
        problem = f"it is inconsistent: expected valid options, keys and windows ({error})"
    except MemoryError:
        problem = "there is not enough memory for the k and features it claims"
    raise StateError(f"cannot load {what}: {problem}")


def _restore(data: bytes) -> State:
    opened = Opened(data)
    fields = json.loads(str(opened.header, "utf-8", "surrogatepass"))
    if opened.version < VERSION:
        version_4_streams(fields["streams"], data)
    header = msgspec.convert(fields, _StateHeader)
    _check_streams(header)
    expect(0 <= header.n < _MOST_ROWS and 0 <= header.filtered < _MOST_ROWS, "plausible counts")
    expect(all(0 < tally.count < _MOST_ROWS for tally in header.skipped), "plausible counts")
    options = _upgrade(header, opened.version) if opened.version < VERSION else header.options.checked()

    empty = State.new(options, _empty_store(header.split), header.stream, header.levels)
    expect(empty.store.kind == header.kind, f"a {empty.store.kind}, not {header.kind!r:.40}")
    if opened.version < VERSION:
        config = empty.options.sketch_config(empty.design) if empty.design else None
        arrays = version_4_arrays(opened, config, len(header.split["parts"]) if header.split else None)
        if set(header.labels.old_names).isdisjoint(options.key_columns.absorbed_columns):
            header.level_names = rekeyed(arrays, header.level_names)
    else:
        arrays = opened.arrays()
    salts = salts_of(header.streams, options.seed)
    state = replace(
        empty,
        store=empty.store.restore(header.split or {}, arrays, salts, header.own),
        streams=header.streams,
        salts=salts,
        own=header.own,
        skips=SkipCounts(header.skipped),
        filtered=header.filtered,
        date_orders=header.date_orders,
        time_reader=empty.time_reader and empty.time_reader.merged(header.time_reader or empty.time_reader),
        label_facts=header.labels,
        level_names=LevelNames.of(header.level_names),
        files=FilesRead.of(header.files, ReadOptions(**header.reading).given()),
        left_out=header.left_out,
        notes=header.notes,
        times=header.times,
        dates=header.dates,
        orders=header.orders,
        discreet=header.discreet,
    )
    expect(state.n == header.n, "features and arrays to go with its rows")
    state.level_names = state.names_in_use()  # this refuses a level that has no name
    return state


def _upgrade(header: _StateHeader, version: int) -> Options:
    """Bring an older header up to date, in place. Returns its options, checked."""
    options = header.options
    keys = version_4_keys(options.cluster, options.absorb)
    options = replace(options, formula=version_4_formula(options.formula), **keys)
    if split := header.split:
        header.split, on_limit = version_4_limits(with_version_3_clocks(split) if version == 2 else split)
        options = replace(options, on_limit=on_limit, **time_options(split))
    options = options.checked()
    if header.n:
        header.labels = version_4_labels(options.key_columns, header.levels, header.level_names, header.split)
        header.levels = version_4_levels(header.levels, header.labels.old_names)
    lacks_sums = version == 1 and header.n and not options.full  # that version has no refined sums
    return replace(options, refine=False) if lacks_sums else options


def _empty_store(split: dict[str, Any] | None) -> Store:
    if split is None:
        return SingleStore()
    keywords = split["keywords"]
    grouping = Grouping.among(keywords)
    windows = windows_of(keywords) if "window" in keywords or not grouping.by else WindowAssigner()
    return GroupedStore(grouping, windows, int(keywords["max_memory"]))


def _check_streams(header: _StateHeader) -> None:
    streams = header.streams
    if header.own is not None:
        has_own = 0 <= header.own < len(streams) and streams[header.own].name == header.stream
        expect(has_own, "its own stream among its streams")
    names = [(stream.name, stream.mark) for stream in streams if stream.name is not None]
    expect(len(set(names)) == len(names), "each stream once")
    for stream in streams:
        edges = [0, *itertools.chain(*stream.spans), _LAST_POSITION]
        expect(all(a <= b for a, b in itertools.pairwise(edges)), "positions in order")
