"""The two ways in: a Dask collection, or files that the workers read."""

from __future__ import annotations

import itertools
import os
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import Any, Unpack

from iboss_stream._api.base import state_of
from iboss_stream._api.kinds import AnyModel, model_of
from iboss_stream._api.windowed import Windowed
from iboss_stream._errors import InputError, OptionError, require
from iboss_stream._guesses import check_keywords
from iboss_stream._intake.pieces import first_rows, piece_state, pieces_of
from iboss_stream._intake.shards import merge_states
from iboss_stream._options import ShardFileKeywords, ShardKeywords, split_keywords
from iboss_stream._read.files.options import ReadOptions
from iboss_stream._read.files.paths import expand
from iboss_stream.dask._cluster import computing
from iboss_stream.dask._collections import Array, Frame

_FAN_IN = 8


def select(collection: Any, y: Any = None, *, scheduler: Any = None, **options: Unpack[ShardKeywords]) -> Any:
    """The selector that has seen every row of a Dask frame or array.

    Parameters
    ----------
    collection
        A Dask data frame, or a Dask array with one row for each observation. Unless `features` names
        them, a frame's features are those that one pass would choose.
    y
        The responses, as a Dask array or series. Without it, `target` is the name of a frame's
        column or the index of an array's.
    scheduler
        An address, a `distributed.Client`, a cluster, "threads", "processes" or "synchronous".
        The default is Dask's: the current client, or else threads.
    **options
        Those of `Selector`; `threads` is for each task, and defaults to 1. With `by` or `window`, also
        those of `Grouped` and `Windowed`.

    Returns
    -------
    Selector
        Or a `Grouped` with `by`, or a `Windowed` with `window`.

    Raises
    ------
    InputError
        If a partition cannot be read, or X and y cannot be paired by position.
    IBOSSError
        If the cluster cannot be reached, or gives up.

    Examples
    --------
    >>> import dask.array as da
    >>> X = da.random.default_rng(0).normal(size=(100_000, 2), chunks=(10_000, 2))
    >>> select(X, 1 + X @ [2, -3], k=100).estimate()
    <Estimate refined: y = 1 +2*x0 -3*x1; n=100,000, k=100>
    """
    check_keywords(options, ShardKeywords.__annotations__)
    lazy = require("dask", "dask").is_dask_collection(collection)
    data: Frame | Array
    given: dict[str, Any] = dict(options)
    if lazy and hasattr(collection, "map_blocks"):
        data = Array(collection, y, given.pop("target", None) if y is None else None)
    elif lazy and hasattr(collection, "map_partitions") and hasattr(collection, "index"):
        data = Frame(collection, y)
    else:
        raise InputError(
            f"select takes a Dask frame or array, not a {type(collection).__name__}; "
            "use select_files for paths, and Selector.update for data in memory"
        )
    model = _empty_model(given)
    with computing(scheduler) as compute:
        blank = data.settle(model.to_bytes(), compute)
        return _result(model, blank, compute(_fused(_tree(data.states(blank, model.threads)))))


def select_files(paths: Any, *, scheduler: Any = None, **options: Unpack[ShardFileKeywords]) -> Any:
    """The selector that has seen every row of some files, which the workers read themselves.

    A large Parquet file is shared out by row groups; any other file is one task.

    Parameters
    ----------
    paths
        Files, folders or globs that this machine and all workers see under the same names.
    scheduler, **options
        As for `select`, whose errors it raises too, and the options for files of `Selector.consume`.

    Returns
    -------
    Selector
        Or a `Grouped` with `by`, or a `Windowed` with `window`.
    """
    delayed = require("dask", "dask").delayed
    own, read_options = split_keywords(options, ShardFileKeywords)
    model, reading = _empty_model(own), ReadOptions(**read_options)
    files, notes = expand([paths] if isinstance(paths, str | os.PathLike) else paths)
    pieces, on_copies = pieces_of(files, reading)
    notes += on_copies
    with computing(scheduler) as compute:
        first = partial(first_rows, model.to_bytes(), list(map(os.path.abspath, files)), notes, reading)
        blank, choice = compute(delayed(first)())
        # A file's pieces are merged first, since only their order is known.
        by_file = [
            _tree([delayed(partial(piece_state, blank, piece, choice, model.threads))() for piece in own])
            for _, own in itertools.groupby(pieces, attrgetter("name"))
        ]
        return _result(model, blank, compute(_tree(by_file)))


def _empty_model(options: dict[str, Any]) -> AnyModel:
    model = model_of(options)
    if isinstance(model.options.get("half_life"), int | float):
        raise OptionError("a half-life in rows counts the rows of one stream, and each partition is its own")
    if isinstance(model, Windowed):
        if isinstance(model.options["window"], int):
            raise OptionError("windows by rows count the rows of one stream, and each partition is its own")
        model.keep = None  # or a partition would forget windows that the others have rows for
    return model


def _result(model: AnyModel, blank: bytes, state: bytes) -> AnyModel:
    result = model.from_bytes(merge_states(blank, state))
    result.threads = model.threads
    chosen = () if model.features else tuple(result.features or ())
    replace(state_of(result), chosen=chosen).check_losses()
    return result


def _tree(states: list[Any]) -> Any:
    merge = require("dask", "dask").delayed(merge_states)
    while len(states) > 1:
        states = [merge(*states[at : at + _FAN_IN]) for at in range(0, len(states), _FAN_IN)]
    return states[0]


def _fused(task: Any) -> Any:
    """One task both makes a partition and selects from it, or its rows might travel between two workers."""
    # The optimiser for arrays takes any graph. That for delayed tasks fails on some shuffles.
    from dask.array import optimize
    from dask.delayed import Delayed

    return Delayed(task.key, optimize(task.dask, [task.key]))
