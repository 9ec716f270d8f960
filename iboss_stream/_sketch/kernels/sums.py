"""Weighted sums of a tile's columns."""

from __future__ import annotations

from typing import Any

from iboss_stream._jit import inlined, inner
from iboss_stream._sketch.kernels.simd import (
    LANES,
    VECTOR,
    add,
    address_of,
    as_written,
    fma,
    load,
    load_first,
    load_one,
    load_spread,
    mul,
    spread,
    store,
    store_one,
    total,
)
from iboss_stream._sketch.kernels.tiles import (
    BY_ROW,
    SUMS,
    center_minus,
    load_four,
    load_four_ends,
    workspace_at,
)


@inlined
def add_four_products(target: int, u: tuple[Any, ...], factors: tuple[Any, ...]) -> None:
    sums = fma(factors[1], u[1], fma(factors[0], u[0], load(target)))
    store(target, fma(factors[3], u[3], fma(factors[2], u[2], sums)))


@inner
def add_weighted_columns(
    workspace: int, size: int, columns: int, center: int, factors: int, target: int
) -> None:
    """target[j] += the sum over rows i of factors[i] (x[i, j] - center[j]), for the tile's first columns.

    The last three arguments are addresses. `size` is whole groups, `factors` has that many cells, and
    `target` is padded to whole vectors.
    """
    as_written()
    work = workspace_at(workspace)
    tile = work.tile
    p = len(work.layout) - 2
    zero = spread(0.0)
    first_column = 0
    if work.source[BY_ROW]:
        first_column = p
        first_row = tile[0]
        step = work.row_step[0]
        whole = 8 * (p - p % LANES)  # the bytes of a row that fill whole vectors
        end_center = load_first(center + whole, p % LANES)
        end_sums = zero
        for i in range(0, size, 4):
            row = first_row + i * step
            f = factors + 8 * i
            # Both the factors and u have the opposite sign, which cancels in their products.
            w = center_minus(
                zero, (load_spread(f), load_spread(f + 8), load_spread(f + 16), load_spread(f + 24))
            )
            j = 0
            while j < whole:
                add_four_products(target + j, center_minus(load(center + j), load_four(row + j, step)), w)
                j += VECTOR
            u = center_minus(end_center, load_four_ends(row + whole, step, p % LANES))
            end_sums = add(end_sums, fma(w[3], u[3], fma(w[2], u[2], fma(w[1], u[1], mul(w[0], u[0])))))
        store(target + whole, add(load(target + whole), end_sums))
    for j in range(columns - 1, first_column - 1, -1):  # the last to be swept are the likeliest to be cached
        column = tile[j]
        column_center = load_spread(center + 8 * j)
        s0 = s1 = s2 = s3 = zero  # four sums, so that no addition waits for the last
        i = 0
        while i < 8 * size:
            u = center_minus(column_center, load_four(column + i, VECTOR))
            w = load_four(factors + i, VECTOR)
            s0 = fma(u[0], w[0], s0)
            s1 = fma(u[1], w[1], s1)
            s2 = fma(u[2], w[2], s2)
            s3 = fma(u[3], w[3], s3)
            i += 4 * VECTOR
        # Here only u has the opposite sign, so the total is subtracted.
        store_one(target + 8 * j, load_one(target + 8 * j) - total(add(add(s0, s1), add(s2, s3))))


@inlined
def sum_weighted(workspace: int, size: int, center: int) -> None:
    """Fill the row SUMS as the sweep does, but with the rows' weights. `size` is whole groups."""
    work = workspace_at(workspace)
    sums = work.by_column[SUMS]
    p = len(work.layout) - 2
    weights = work.tile[p + 1]
    for j in range(len(sums)):
        sums[j] = 0.0
    add_weighted_columns(workspace, size, p + 1, center, weights, address_of(sums))
    weight = spread(0.0)
    for i in range(0, size, LANES):
        weight = add(weight, load(weights + 8 * i))
    sums[p + 1] = total(weight)
