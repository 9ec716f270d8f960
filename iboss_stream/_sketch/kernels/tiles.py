"""How kernels read rows: one tile at a time, as float64, in place where possible.

A tile is a run of rows that fits the cache, and a whole number of groups of GROUP rows. It is copied to
the stage only if it is float32 or strided, if it is the last few rows, or if invalid rows must be blanked.

Kernels take a workspace as the address at which it is pinned. They stay in bounds by three rules:

- `borrow_workspace` takes each column's address and stride from NumPy, and kernels read only rows below
  the length of y.
- A tile that is read in place is a whole number of groups, so no vector runs past a column's end. The end
  of a row is read by `load_first`, which touches nothing beyond it.
- No tile is longer than `longest_tile`. Scratch space has a group more than that, and its rows are padded
  to whole vectors.
"""

from __future__ import annotations

import functools
import math
import struct
from typing import Any, NamedTuple

import numpy as np

from iboss_stream._jit import inlined, inner
from iboss_stream._sketch.kernels.keys import scrambled
from iboss_stream._sketch.kernels.lines import head_length
from iboss_stream._sketch.kernels.pinned import Pinned, address, reader
from iboss_stream._sketch.kernels.simd import (
    LANES,
    address_of,
    as_written,
    load,
    load_first,
    load_float32,
    load_one,
    load_one_float32,
    load_spread,
    load_word,
    store,
    store_one,
    sub,
)
from iboss_stream._sketch.row_block import RowBlock
from iboss_stream._sketch.sparse_rows import SparseRows

GROUP = 4 * LANES  # rows that share a word of flags
_LARGEST_TILE = 2**18  # cells
PANEL_ROWS = 128  # rows that are multiplied out together
STRIP = 64 * (PANEL_ROWS + 1)  # bytes for 8 columns of them; one line more, so that strips share no cache set

# The entries of Workspace.source. BY_ROW says that each row's covariates lie side by side.
# POSITIONS and ITEMS are addresses, or 0 if positions follow on from FIRST.
BY_ROW, WEIGHTED, STREAM, TIE_SALT, SAMPLE_SALT, FIRST, POSITIONS, ITEMS = range(8)
# Its last entries describe X. They are 0 if X is a list of columns.
_X_ADDRESS, _X_ITEMSIZE, _X_ROW_STEP, _X_COLUMN_STEP = range(8, 12)
_SOURCE = struct.Struct("12q")

# The columns of Workspace.layout. STEP is the bytes from one row to the next.
ADDRESS, ITEMSIZE, STEP = range(3)
_TWO_LAYOUTS = struct.Struct("6q")

# The rows of Workspace.by_column: the gate's bounds, the tile's sums, zeros, the sum of residual times
# covariate, the same for the tile alone, and a row that is 1 in the response's column alone.
LOW, HIGH, SUMS, ZEROS, GRADIENT, TILE_GRADIENT, IS_RESPONSE = range(7)

# The record in Workspace.state. Those from `rate` to `salt` are the pilot's, in an epoch that is sketched.
_STATE = np.dtype(
    [
        ("page", "i8"),  # the address of the blocks that the rows go to
        ("open_rows", "i8"),  # in `products`, and not yet on the page
        ("rate", "f8"),
        ("per_residual", "f8"),
        ("per_weight", "f8"),
        ("salt", "i8"),
        ("missed", "f8"),  # what this call's picks missed of the response's sum of squares
    ],
    align=True,
)


class Workspace(NamedTuple):
    """One thread's view of the rows, and its scratch space. Columns are p covariates, y, then the weight."""

    source: np.ndarray
    layout: np.ndarray  # (p + 2, 3)
    tile: np.ndarray  # the address of each column of the open tile; if BY_ROW, tile[0] serves all covariates
    row_step: np.ndarray  # (1,): the bytes from one row of the open tile's covariates to the next
    stage: np.ndarray  # (p + 2, rows), for a tile that is copied
    constants: np.ndarray  # (2, rows): a column of ones, and one of zeros
    by_column: np.ndarray  # (7, p + 2), padded
    by_row: np.ndarray  # (3, rows); fill.py and moments.py each name them
    hashes: np.ndarray  # (rows,)
    flagged: np.ndarray  # a word for each group, and in it a bit for each row
    panel: np.ndarray  # rows that wait to be multiplied out, in strips of 8 columns
    waiting: np.ndarray  # (1,): how many rows the panel holds
    state: np.ndarray  # one record
    products: np.ndarray  # (p + 2, p + 2), padded, as moments.py describes; 0 between calls
    pilot: np.ndarray  # (4, p + 1), padded
    head: np.ndarray  # of a line, for rows on their way to the page


def padded(columns: int) -> int:
    """Rounded up to whole cache lines, and so to whole vectors."""
    return columns + -columns % 8


def _aligned(*shape: int) -> np.ndarray:
    """Zeros that begin on a cache line."""
    size = math.prod(shape)
    memory = np.zeros(size + 8)
    first = -memory.ctypes.data % 64 // 8
    return memory[first : first + size].reshape(shape)


def _new_workspace(p: int) -> Workspace:
    fitting = _LARGEST_TILE // (p + 2) // GROUP * GROUP
    rows = min(max(fitting, 1024), 8192) + GROUP
    work = Workspace(
        source=np.zeros(_SOURCE.size // 8, np.int64),
        layout=np.zeros((p + 2, 3), np.int64),
        tile=np.zeros(p + 2, np.int64),
        row_step=np.zeros(1, np.int64),
        stage=_aligned(p + 2, rows),
        constants=np.repeat([[1.0], [0.0]], rows, axis=1),
        by_column=_aligned(7, padded(p + 2)),
        by_row=_aligned(3, rows),
        hashes=np.zeros(rows, np.int64),
        flagged=np.zeros(rows // GROUP, np.int64),
        panel=_aligned(padded(p + 2) // 8 * STRIP // 8),
        waiting=np.zeros(1, np.int64),
        state=np.zeros(1, _STATE),
        products=_aligned(padded(p + 2), padded(p + 2)),
        pilot=_aligned(4, padded(p + 2)),
        head=np.zeros(head_length(p + 1)),
    )
    work.by_column[IS_RESPONSE, p] = 1.0
    return work


workspace_at = reader(_new_workspace(0))


@functools.lru_cache(4)
def _idle_workspaces(p: int) -> list[Pinned[Workspace]]:
    return []


def idle_workspace(p: int) -> Pinned[Workspace]:
    """Scratch space, until it is returned. All sketches share a few."""
    try:
        return _idle_workspaces(p).pop()
    except IndexError:
        return Pinned(_new_workspace(p))


def borrow_workspace(p: int, rows: RowBlock, tie_salt: int, sample_salt: int) -> Pinned[Workspace]:
    """An idle one that points at the rows, which must outlive its use."""
    pinned = idle_workspace(p)
    work = pinned.value
    X, y, stream, first, positions, items, weights = rows
    if isinstance(X, np.ndarray):
        row_step, column_step = X.strides
        matrix = (address(X), X.itemsize, row_step, column_step)
        by_row = p > 1 and column_step == X.itemsize
    else:
        assert not isinstance(X, SparseRows), "kernels read only rows that have been converted"
        matrix = (0, 0, 0, 0)
        by_row = False
        work.layout.reshape(-1)[: 3 * p] = [word for column in X for word in _layout_of(column)]
    identities = (address(positions), address(items)) if len(positions) else (0, 0)
    weighted = weights is not None
    weight_layout = (0, 8, 0) if weights is None else _layout_of(weights)
    # Packing is several times as fast as assigning to the arrays.
    _SOURCE.pack_into(
        work.source.data, 0, by_row, weighted, stream, tie_salt, sample_salt, first, *identities, *matrix
    )
    _TWO_LAYOUTS.pack_into(work.layout.data, 24 * p, *_layout_of(y), *weight_layout)
    return pinned


def return_workspace(p: int, workspace: Pinned[Workspace]) -> None:
    _idle_workspaces(p).append(workspace)


def _layout_of(column: np.ndarray) -> tuple[int, int, int]:
    return address(column), column.itemsize, column.strides[0]


@inlined
def complete_layout(workspace: int) -> None:
    """Fill in what Python would be slow at: a matrix's columns, and weights of 1 if none were given."""
    work = workspace_at(workspace)
    source = work.source
    layout = work.layout
    p = len(layout) - 2
    if source[_X_ADDRESS]:
        for j in range(p):
            layout[j, ADDRESS] = source[_X_ADDRESS] + j * source[_X_COLUMN_STEP]
            layout[j, ITEMSIZE] = source[_X_ITEMSIZE]
            layout[j, STEP] = source[_X_ROW_STEP]
    if not source[WEIGHTED]:
        layout[p + 1, ADDRESS] = address_of(work.constants)  # with a step of 0, so every tile starts here


@inlined
def longest_tile(workspace: int) -> int:
    return len(workspace_at(workspace).hashes) - GROUP


@inlined
def whole_groups(rows: int) -> int:
    """A number of rows, rounded up to a multiple of GROUP."""
    return rows + -rows % GROUP


@inner
def copy_cells(source: int, itemsize: int, step: int, count: int, target: int) -> None:
    """Copy floats that lie `step` bytes apart, as float64. It touches just `count` cells on either side."""
    as_written()
    done = 0
    if step == itemsize:
        done = count - count % LANES
        if itemsize == 8:
            for i in range(0, done, LANES):
                store(target + 8 * i, load(source + 8 * i))
        else:
            for i in range(0, done, LANES):
                store(target + 8 * i, load_float32(source + 4 * i))
    for i in range(done, count):
        cell = source + i * step
        store_one(target + 8 * i, load_one(cell) if itemsize == 8 else load_one_float32(cell))


@inner
def open_tile(workspace: int, start: int, size: int, copied: bool) -> None:
    """Point `tile` at these rows. If `copied`, they may be changed, and rows of weight 0 fill the group.

    A size that is not whole groups must be `copied`. The stage has room for the longest tile, so filled.
    """
    as_written()
    work = workspace_at(workspace)
    layout = work.layout
    tile = work.tile
    p = len(layout) - 2
    stage = address_of(work.stage)
    filled = whole_groups(size)
    first_column = 0
    work.row_step[0] = 8
    if work.source[BY_ROW]:
        first_column = p
        itemsize = layout[0, ITEMSIZE]
        step = layout[0, STEP]
        tile[0] = layout[0, ADDRESS] + start * step
        work.row_step[0] = step
        if copied or itemsize != 8:
            if step == p * itemsize:  # no gaps between the rows
                copy_cells(tile[0], itemsize, itemsize, size * p, stage)
            else:
                for i in range(size):
                    copy_cells(tile[0] + i * step, itemsize, itemsize, p, stage + 8 * p * i)
            for cell in range(size * p, filled * p):
                store_one(stage + 8 * cell, 0.0)
            tile[0] = stage
            work.row_step[0] = 8 * p
    for j in range(first_column, p + 2):
        itemsize = layout[j, ITEMSIZE]
        step = layout[j, STEP]
        tile[j] = layout[j, ADDRESS] + start * step
        is_given = j <= p or work.source[WEIGHTED] != 0  # the constant ones are read where they are
        if copied or (is_given and (itemsize != 8 or step != 8)):
            target = stage + 8 * j * work.stage.shape[1]
            copy_cells(tile[j], itemsize, step, size, target)
            for i in range(size, filled):
                store_one(target + 8 * i, 0.0)
            tile[j] = target


@inner
def blank(workspace: int, i: int) -> None:
    """Make row i count for nothing. The tile must be a copy, so that only the stage is written."""
    as_written()
    work = workspace_at(workspace)
    p = len(work.layout) - 2
    for j in range(p + 2):
        if j < p and work.source[BY_ROW]:
            store_one(work.tile[0] + 8 * (i * p + j), 0.0)
        else:
            store_one(work.tile[j] + 8 * i, 0.0)


@inner
def read_row(workspace: int, i: int, target: int) -> float:
    """Copy the covariates and response of the source's row i to p + 1 cells, and return its weight."""
    as_written()
    work = workspace_at(workspace)
    layout = work.layout
    p = len(layout) - 2
    first_column = 0
    if work.source[BY_ROW]:
        itemsize = layout[0, ITEMSIZE]
        copy_cells(layout[0, ADDRESS] + i * layout[0, STEP], itemsize, itemsize, p, target)
        first_column = p
    value = 1.0
    for j in range(first_column, p + 2):
        cell = layout[j, ADDRESS] + i * layout[j, STEP]
        value = load_one(cell) if layout[j, ITEMSIZE] == 8 else load_one_float32(cell)
        if j <= p:
            store_one(target + 8 * j, value)
    return value  # of the last column


@inlined
def identity(source: np.ndarray, i: int) -> tuple[int, int]:
    """The position and item of the source's row i. `RowBlock.readable` gives each row a word of both."""
    if source[POSITIONS]:
        return load_word(source[POSITIONS] + 8 * i), load_word(source[ITEMS] + 8 * i)
    return source[FIRST] + i, 0


@inner
def hash_rows(workspace: int, salt: int, start: int, size: int) -> int:
    """Fill `hashes` with the scrambled words of at most a tile's rows. Returns their least top 31 bits."""
    work = workspace_at(workspace)
    hashes = work.hashes
    least = np.uint32(2**31)  # processors have a vector minimum for 32 bits, but not all have one for 64
    if work.source[POSITIONS]:
        positions = work.source[POSITIONS] + 8 * start
        items = work.source[ITEMS] + 8 * start
        for i in range(size):
            word = scrambled(salt, load_word(positions + 8 * i), load_word(items + 8 * i))
            hashes[i] = word
            least = min(least, np.uint32(word >> np.uint64(33)))
    else:
        first = work.source[FIRST] + start
        for i in range(size):
            word = scrambled(salt, first + i, np.int64(0))
            hashes[i] = word
            least = min(least, np.uint32(word >> np.uint64(33)))
    return int(least)


@inlined
def load_four(address: int, step: int) -> tuple[Any, Any, Any, Any]:
    """Four vectors, `step` bytes apart."""
    return load(address), load(address + step), load(address + 2 * step), load(address + 3 * step)


@inlined
def load_four_ends(address: int, step: int, left: int) -> tuple[Any, Any, Any, Any]:
    """The same at the end of four rows, which have only `left` more covariates."""
    return (
        load_first(address, left),
        load_first(address + step, left),
        load_first(address + 2 * step, left),
        load_first(address + 3 * step, left),
    )


@inlined
def store_four(target: int, step: int, a: Any, b: Any, c: Any, d: Any) -> None:
    store(target, a)
    store(target + step, b)
    store(target + 2 * step, c)
    store(target + 3 * step, d)


@inlined
def spread_four(address: int, step: int) -> tuple[Any, ...]:
    """Four numbers, `step` bytes apart, each in every lane of a vector."""
    return (
        load_spread(address),
        load_spread(address + step),
        load_spread(address + 2 * step),
        load_spread(address + 3 * step),
    )


@inlined
def center_minus(center: Any, x: tuple[Any, Any, Any, Any]) -> tuple[Any, Any, Any, Any]:
    """The center less each of four vectors. This way round, the load is part of the subtraction."""
    return sub(center, x[0]), sub(center, x[1]), sub(center, x[2]), sub(center, x[3])
