"""Selection on a Dask cluster: one selector for each partition, merged as a tree.

Tasks are pure functions that return saved states. So only states cross the network, a task that runs
twice counts once, and the tree's fixed shape makes the result the same under any scheduling.
"""

from __future__ import annotations

import contextlib
import copy
import inspect
import itertools
import logging
import math
import os
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np

from iboss_stream._errors import IBOSSError, InputError, MergeError, OptionError, listing, require
from iboss_stream._selector import Selector
from iboss_stream._sources.batch import Batch, Wanted
from iboss_stream._sources.coerce import to_batch
from iboss_stream._sources.files import ReadOptions
from iboss_stream._sources.files.columns import Choice, names_in
from iboss_stream._sources.files.paths import STDIN, expand
from iboss_stream._sources.files.read import file_batches
from iboss_stream._sources.files.source import Meter, Source, open_source

__all__ = ["select", "select_files"]

_FAN_IN = 8
_CONNECT_SECONDS = 5
_LOCAL_SCHEDULERS = ("threads", "processes", "synchronous")


def select(collection: Any, y: Any = None, *, scheduler: Any = None, **options: Any) -> Selector:
    """The selector that has seen every row of a Dask frame or array.

    Parameters
    ----------
    collection
        A Dask data frame, or a Dask array with one row for each observation. Unless `features` names
        them, a frame's features are its columns of a numeric type besides the target.
    y
        The responses, as a Dask array or series. Without it, `target` is the name of a frame's
        column or the index of an array's.
    scheduler
        An address, a `distributed.Client`, a cluster, "threads", "processes" or "synchronous".
        The default is Dask's: the current client, or else threads.
    options
        Those of `Selector`. `threads` is for each task, and defaults to 1.

    Examples
    --------
    >>> import dask.array as da
    >>> X = da.random.default_rng(0).normal(size=(100_000, 2), chunks=(10_000, 2))
    >>> select(X, 1 + X @ [2, -3], k=100).estimate()
    <Estimate iboss: y = 1 +2*x0 -3*x1; n=100,000, k=100>
    """
    lazy = require("dask", "dask").is_dask_collection(collection)
    if lazy and hasattr(collection, "map_blocks"):
        job, states = _array_states(collection, y, options)
    elif lazy and hasattr(collection, "map_partitions") and hasattr(collection, "index"):
        job, states = _frame_states(collection, y, options)
    else:
        raise InputError(
            f"select takes a Dask frame or array, not a {type(collection).__name__}; "
            "use select_files for paths, and Selector.update for data in memory"
        )
    with _computing(scheduler) as compute:
        return job.result(compute(_fused(_tree(states))))


def select_files(paths: Any, *, scheduler: Any = None, **options: Any) -> Selector:
    """The selector that has seen every row of some files, which the workers read themselves.

    `paths` are files, folders or globs that this machine and all workers see under the same names.
    A large Parquet file is shared out by row groups; any other file is one task. `options` are those
    of `Selector` and of `Selector.consume`, and `scheduler` is as for `select`.
    """
    delayed = require("dask", "dask").delayed
    reading = ReadOptions(**{f.name: options.pop(f.name) for f in fields(ReadOptions) if f.name in options})
    job = _Job.of(options)
    files, notes = expand([paths] if isinstance(paths, str | os.PathLike) else paths)
    pieces, choice, left_out = _pieces(files, reading), Choice(job.wanted, reading), {}
    with _computing(scheduler) as compute:
        if choice.is_open:
            choose = partial(_choose, list(map(os.path.abspath, files)), choice, reading)
            choice, left_out = compute(delayed(choose)())
        job = job.settled(choice.wanted.features or (), left_out, notes)
        tasks = (partial(_piece_state, job, piece, choice, reading) for piece in pieces)
        return job.result(compute(_tree([delayed(task)() for task in tasks])))


@dataclass(frozen=True)
class _Job:
    """What all tasks agree on."""

    options: Mapping[str, Any]
    wanted: Wanted
    stream: str | None
    threads: int | None
    remarks: Batch | None = None

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> _Job:
        known = inspect.signature(Selector).parameters
        if unknown := [name for name in options if name not in known]:
            raise OptionError(f"unknown option {unknown[0]!r}; a selector's are {listing(known, 20)}")
        selector = Selector(**options)
        if not selector.mergeable:
            raise MergeError(
                "partitions cannot each discover the levels of a category; "
                "declare them in the formula, as in C(cut, levels=['Fair', 'Good'])"
            )
        return cls(selector.options, selector.wanted, selector.stream, selector.threads)

    def settled(
        self, features: Sequence[str], left_out: Mapping[str, str], notes: Sequence[str] = ()
    ) -> _Job:
        """With the features that the data offer, unless they were given."""
        job = self
        if self.wanted.features is None:
            if not features:
                passed = f"; left out: {listing(left_out)}" if left_out else ""
                raise InputError(f"the data have no numeric column besides the target{passed}")
            job = _Job.of(
                {**self.options, "features": features, "stream": self.stream, "threads": self.threads}
            )
        return replace(job, remarks=_remarks(notes, left_out))

    def selector(self, stream: str) -> Selector:
        return Selector(**self.options, stream=stream, threads=self.threads or 1)

    def named(self, part: str) -> str:
        return part if self.stream is None else f"{self.stream}/{part}"

    def result(self, state: bytes) -> Selector:
        selector = Selector(**self.options, stream=self.stream, threads=self.threads)
        selector.update(self.remarks)
        selector.merge(Selector.from_bytes(state))
        return selector


def _remarks(notes: Sequence[str], left_out: Mapping[str, str] | None = None) -> Batch:
    return Batch(0, (), np.empty((0, 0)), None, notes=notes, left_out=left_out or {})


def _tree(states: list[Any]) -> Any:
    merge = require("dask", "dask").delayed(_merge_states)
    while len(states) > 1:
        states = [merge(*states[at : at + _FAN_IN]) for at in range(0, len(states), _FAN_IN)]
    return states[0]


def _fused(task: Any) -> Any:
    """One task both makes a partition and selects from it, or its rows might travel between two workers."""
    # The optimiser for arrays takes any graph. That for delayed tasks fails on some shuffles.
    from dask.array import optimize
    from dask.delayed import Delayed

    return Delayed(task.key, optimize(task.dask, [task.key]))


def _merge_states(first: bytes, *others: bytes) -> bytes:
    merged = Selector.from_bytes(first)
    for state in others:
        merged.merge(Selector.from_bytes(state))
    return merged.to_bytes()


@contextlib.contextmanager
def _computing(scheduler: Any) -> Iterator[Callable[[Any], Any]]:
    """A function that computes a task. A client made here is closed, and never becomes the default."""
    distributed = require("distributed", "dask")
    scheduler = getattr(scheduler, "scheduler_address", scheduler)  # of a cluster
    if not isinstance(scheduler, str | distributed.Client | None):
        raise OptionError(f"scheduler must be an address, a client or a cluster, not {scheduler!r}")
    with contextlib.ExitStack() as stack:
        if isinstance(scheduler, str) and scheduler not in _LOCAL_SCHEDULERS:
            scheduler = stack.enter_context(contextlib.closing(_connect(distributed, scheduler)))
        try:
            yield lambda task: task.compute(scheduler=scheduler)
        except distributed.KilledWorker as error:
            raise IBOSSError(f"a task took its worker down each time, perhaps for memory: {error}") from error
        except distributed.client.FutureCancelledError as error:
            raise IBOSSError(f"the Dask cluster gave up the job: {error}") from error


def _connect(distributed: Any, address: str) -> Any:
    try:
        if not distributed.comm.parse_host_port(distributed.comm.parse_address(address)[1])[0]:
            raise ValueError("it names no host")
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except ValueError as error:
        raise OptionError(f"{address!r} is no scheduler address like tcp://127.0.0.1:8786: {error}") from None
    except OSError as error:
        raise IBOSSError(f"no Dask scheduler answered at {address} within {_CONNECT_SECONDS} s") from error
    if not client.nthreads():
        logging.getLogger(__name__).warning("the scheduler at %s has no workers; waiting for one", address)
    return client


# Frames and arrays.


def _frame_states(frame: Any, y: Any, options: dict[str, Any]) -> tuple[_Job, list[Any]]:
    from dask import config, is_dask_collection
    from dask.dataframe.utils import meta_nonempty

    frame = frame.to_frame() if frame.ndim == 1 else frame
    if y is not None:
        if not is_dask_collection(y):
            raise InputError(f"y must be a Dask series or array to go with a frame, not a {type(y).__name__}")
        name = y.name if hasattr(y, "index") else None  # an array's name is that of its tasks
        if options.get("formula") is None and options.get("target") is None:
            options["target"] = name or "y"
        frame = frame.assign(**{str(_Job.of(options).wanted.target): y})
    job = _Job.of(options)
    likeness = to_batch(meta_nonempty(frame._meta), None, job.wanted)
    job = job.settled(likeness.features, likeness.left_out)
    needed = names_in(job.wanted)  # a dotted name reaches into a column of structs
    columns = [c for c in frame.columns if any(f"{name}.".startswith(f"{c}.") for name in needed)]

    def state(rows: Any, partition_info: Any = None) -> bytes:
        return _partition_state(job, rows, None, partition_info["number"], None)

    states = frame[columns].map_partitions(state, meta=(None, object), enforce_metadata=False)
    with config.set({"optimization.tune.active": False}):  # it would join partitions, and so renumber them
        return job, states.to_delayed()


def _array_states(X: Any, y: Any, options: dict[str, Any]) -> tuple[_Job, list[Any]]:
    import dask.array as da
    from dask.layers import ArrayBlockIdDep

    X = X[:, None] if X.ndim == 1 else X
    if X.ndim != 2 or math.isnan(X.shape[1]):
        raise InputError(f"the array needs rows and a known number of columns, not the shape {X.shape}")
    X, column = X.rechunk({1: -1}), None
    if y is None:
        column = options.pop("target", None)
        if not isinstance(column, int | np.integer) or not -X.shape[1] <= column < X.shape[1]:
            raise OptionError(
                f"pass y, or as target the index of one of the array's {X.shape[1]} columns, not {column!r}"
            )
    else:
        y = _aligned(y.to_dask_array() if hasattr(y, "to_dask_array") else da.asarray(y), X)
    job = _Job.of(options)
    job = job.settled(to_batch(np.zeros((1, X.shape[1] - (y is None))), [0], job.wanted).features, {})
    starts = None if math.isnan(X.shape[0]) else np.cumsum([0, *X.chunks[0]])

    def state(rows: np.ndarray, response: Any, block: tuple[int, int]) -> bytes:
        if column is not None:
            rows, response = np.delete(rows, column, axis=1), rows[:, column]
        start = None if starts is None else int(starts[block[0]])
        return _partition_state(job, rows, response, block[0], start)

    inputs = (X, "ij", y, None if y is None else "i", ArrayBlockIdDep(X.chunks), "ij")
    states = da.blockwise(state, "ij", *inputs, align_arrays=False, meta=np.empty((0, 0), object))
    return job, states.to_delayed().ravel().tolist()


def _aligned(y: Any, X: Any) -> Any:
    y = y[:, 0] if y.shape[1:] == (1,) else y
    known = y.ndim == 1 and not math.isnan(X.shape[0] + y.shape[0])
    if y.ndim != 1 or (known and len(y) != len(X)):
        raise InputError(
            f"X has the shape {X.shape}, so y needs one value for each row, not the shape {y.shape}"
        )
    if not known and y.numblocks[0] != X.numblocks[0]:
        raise InputError(
            "X and y are chunked differently, in unknown sizes; call compute_chunk_sizes() on both"
        )
    return y.rechunk((X.chunks[0],)) if known else y


def _partition_state(job: _Job, X: Any, y: Any, number: int, start: int | None) -> bytes:
    """`start` is the position of the first row in the whole collection, where that is known."""
    place = f"partition {number}"
    try:
        batch = to_batch(X, y, job.wanted)
    except InputError as error:
        raise InputError(f"{place}: {error}") from error
    if job.stream is None:  # a mark of the contents lets the results for two collections merge
        stream = f"{place} #{zlib.crc32(batch.matrix(slice(64)).tobytes()):08x}"
    else:
        stream = job.named(place) if start is None else job.stream
    selector = job.selector(stream)
    selector.update(
        replace(batch, source=place, locate=lambda row: f"{place}, row {row + 1}"), position=start
    )
    return selector.to_bytes()


# Files. Each is a stream of its own, so a row's identity does not depend on how its file is shared out.


@dataclass(frozen=True)
class _Piece:
    name: str
    path: str
    row_groups: range | None = None
    start: int = 0


def _pieces(files: list[str], reading: ReadOptions) -> list[_Piece]:
    for name in files:
        if name == STDIN or not os.path.isfile(name):
            raise InputError(f"workers cannot read {'standard input' if name == STDIN else name}; give files")
    if again := [path for path, times in Counter(map(os.path.abspath, files)).items() if times > 1]:
        raise InputError(f"given more than once, so their rows would count twice: {listing(again)}")
    # A task is large enough to outweigh its merge: 8 share a gigabyte, and 1,000 a terabyte.
    total = sum(map(os.path.getsize, files))
    size = max(min(total // 8, 128 << 20), math.isqrt(total << 20), 1)
    return [piece for name in files for piece in _split(name, os.path.getsize(name) // size, reading)]


def _split(name: str, parts: int, reading: ReadOptions) -> list[_Piece]:
    whole = _Piece(name, os.path.abspath(name))
    if parts < 2 or reading.format not in (None, "parquet"):
        return [whole]
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        metadata = pq.read_metadata(whole.path)
    except (pa.ArrowException, OSError):  # another format, or damage that the reader will describe
        return [whole]
    if (groups := metadata.num_row_groups) < 2:
        return [whole]
    starts = [0, *itertools.accumulate(metadata.row_group(at).num_rows for at in range(groups))]
    edges = sorted({groups * part // parts for part in range(parts + 1)})
    return [replace(whole, row_groups=range(a, b), start=starts[a]) for a, b in itertools.pairwise(edges)]


def _choose(paths: list[str], choice: Choice, reading: ReadOptions) -> tuple[Choice, Mapping[str, str]]:
    """The features that one pass would take: those of the first file with rows."""
    choice = Choice(choice.wanted, reading)
    for path in paths:
        with contextlib.closing(file_batches(_open(path), choice, reading)) as batches:  # type: ignore[type-var]
            for batch in batches:
                if not choice.is_open:
                    return choice, batch.left_out
    raise InputError(f"there are no rows in {listing(paths)}")


def _open(path: str) -> Source:
    if not os.path.isfile(path):
        raise InputError(f"a worker cannot find {path}; all workers need the files under the same names")
    return open_source(path, Meter())


def _piece_state(job: _Job, piece: _Piece, choice: Choice, reading: ReadOptions) -> bytes:
    selector, source = job.selector(job.named(piece.name)), _open(piece.path)
    choice = copy.deepcopy(choice)  # it remembers which columns it has reported
    for batch in file_batches(source, choice, reading, piece.row_groups):
        # Only a file's first piece says where it begins; once merged, origins count from there.
        batch = replace(batch, source=None) if piece.start else batch
        selector.update(batch, position=max(piece.start, selector.position))
    selector.update(_remarks(source.notes))
    return selector.to_bytes()
