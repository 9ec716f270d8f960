"""Cross-products of all rows: exact at O(p^2) a row, or refined at O(p) a row.

Least squares needs X'y, which is cheap, and X'X, which is not. But near a good pilot fit b, X'X hardly
matters. So the stream is cut into epochs, each a quarter as long as all before it, and the rows before an
epoch give its pilot. With u a row's centred covariates and r its residual, every row adds r u. The rest
of X'y, which is X'X b, and X'X itself come from a few rows, each picked by its hash with a known chance
and weighted by the inverse of that chance. The slopes then differ from the exact ones by a product of two
small things: the error of X'X, and the error of the pilot. If every chance is 1, all is exact.
They are all 1 for as long as that is cheap, and again whenever the slopes move fast.

The closed epochs are kept by block of the stream (stream_blocks.py). Epochs and blocks end at counts of
valid rows, and a row's chance depends only on the row and its epoch's pilot. So the result does not depend
on batching or threads. docs/method.md gives the method in full. The kernels are in moments.py, and the
pilot is fitted in pilot.py.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from iboss_stream._sketch.container import Arrays, expect
from iboss_stream._sketch.crossproducts import CrossProducts
from iboss_stream._sketch.kernels.heaps import KEY, Heaps, copy_heaps, new_heaps, offer_rows, slots_by_key
from iboss_stream._sketch.kernels.moments import (
    CENTER,
    COEF,
    COUNTS,
    MEAN,
    ORIGIN,
    PROBE,
    REALS,
    Moments,
    close_epoch,
    lengthen_blocks,
    new_moments,
)
from iboss_stream._sketch.kernels.pinned import Pinned
from iboss_stream._sketch.kernels.stream_blocks import (
    ROWS,
    WEIGHT,
    StreamBlocks,
    block_capacity,
    line_length,
    means_of,
    move_blocks,
    table_with_columns,
    total_scatter,
    triangles_of,
)
from iboss_stream._sketch.pilot import fit_pilot
from iboss_stream._sketch.statistic import Order, SketchConfig, Statistic, take_columns

NARROW = 16
"""Up to this many covariates, exact cross-products cost no more than refined ones."""
EXACT_WORK = 5 * 10**9
"""Wider ones are exact until rows x p^2 passes this, which takes a fraction of a second."""
LEAST_WARM_UP = 2000
"""The first epoch is exact, and has at least this many rows."""
ENDLESS = 2**62
"""More rows than any stream has. Cross-products that lack blocks are one block of this length."""

_WARM_UP_PER_COVARIATE = 5  # rows
_LEAST_RATE = 1 / 64
_LEAST_PICKS = 500  # retained, to estimate the error from


class ProductsValue(NamedTuple):
    cross: CrossProducts
    blocks: StreamBlocks | None


class Products(Statistic):
    """The closed epochs, the open one, and a sample of the picked rows, from which the error is estimated."""

    def __init__(self, config: SketchConfig, moments: Moments | None = None) -> None:
        self._config = config
        self._width = config.width
        self._features = config.width - 1 - config.unfitted
        self._always_exact = config.full or self._features <= NARROW
        self._moments = Pinned(moments or new_moments(self._width, block_capacity(config)))
        self._picks: Pinned[Heaps] | None = None  # there whenever the rate is below 1

    @staticmethod
    def is_wanted(config: SketchConfig) -> bool:
        return config.full or config.refine

    @classmethod
    def of(cls, cross: CrossProducts) -> Products:
        """From exact cross-products. They have no blocks."""
        bounds = np.tile([[-np.inf], [np.inf]], len(cross.mean))
        products = cls(SketchConfig(0, 0, [], bounds, full=True, refine=False))
        moments = products._moments.value
        state = products._state
        state["closed_rows"] = state["picked_rows"] = cross.n
        state["weight"] = cross.total
        moments.means[ORIGIN] = cross.origin
        moments.means[MEAN] = cross.mean
        products._set_only_block(cross.scatter[_lower_triangle(len(cross.mean))])
        return products

    @property
    def _state(self) -> np.void:
        """A view of the record that moments.py describes."""
        return self._moments.value.state[0]

    @property
    def _has_blocks(self) -> bool:
        return bool(self._state["block_length"] < ENDLESS)

    @property
    def n(self) -> int:
        state = self._state
        return int(state["closed_rows"] + state["open_rows"])

    @property
    def nbytes(self) -> int:
        width = self._width
        picks = len(self._picks.value.slot) if self._picks else 0
        return 8 * (self._moments.value.blocks.size + (width + 6) ** 2 + picks * (width + 7))

    @property
    def addresses(self) -> tuple[int, int | None]:
        """Of the moments and the picks, for `scan`."""
        if self._picks:
            return self._moments.address, self._picks.address
        return self._moments.address, None if self._always_exact else 0

    def prepare(self, salt: int) -> int:
        """Begin the next epoch if the open one is full. Returns how many valid rows the scan may add."""
        state = self._state
        n = int(state["closed_rows"] + state["open_rows"])
        if n >= state["epoch_end"]:
            self._begin_epoch(n, salt)
        return int(state["epoch_end"]) - n

    def prepare_exact(self, uncentred: np.ndarray) -> int:
        """Make the open epoch exact, with the center 0 in some columns. Returns the moments' address."""
        if self._state["rate"] < 1 or self._moments.value.pilot[CENTER, uncentred].any():
            self._end_epoch()
        return self._moments.address

    def _begin_epoch(self, n: int, salt: int) -> None:
        self._end_epoch()
        if self._always_exact:
            self._state["epoch_end"] = ENDLESS
            return
        p = self._features
        warm_up = max(LEAST_WARM_UP, _WARM_UP_PER_COVARIATE * p)
        # The last exact epoch has a pilot too, so that the next one can tell whether the slopes move.
        first_pilot = max(warm_up, EXACT_WORK // p**2 * 4 // 5)
        exact_rows = first_pilot + first_pilot // 4
        if n < first_pilot:
            self._state["epoch_end"] = first_pilot
            return
        # The rate falls as 1 / n, so that each epoch picks about as many rows as the last.
        rate = 1.0 if n < exact_rows else max(_LEAST_RATE, warm_up / n)
        fit_pilot(self._moments.value, self._picks.value if self._picks else None, rate, salt)
        if self._state["rate"] < 1:
            self._pick_heap()
        self._state["epoch_end"] = exact_rows if n < exact_rows else n + n // 4

    def _end_epoch(self) -> None:
        """Rows are then exact until another pilot is fitted. The last slopes stay, to compare with."""
        close_epoch(self._moments.address)
        pilot = self._moments.value.pilot
        pilot[CENTER] = pilot[PROBE:] = 0.0
        state = self._state
        state["epoch_end"] = state["salt"] = 0
        state["rate"] = 1.0
        state["per_residual"] = state["per_weight"] = 0.0

    def go_to_row(self, number: int) -> None:
        """Give the next valid row this number. Whoever goes back must return to the end afterwards."""
        close_epoch(self._moments.address)
        lengthen_blocks(self._moments.address, number, 1)
        self._state["next_row"] = number

    def _pick_heap(self) -> Pinned[Heaps]:
        """The heap of picks, which is made when it is first needed."""
        if self._picks is None:
            self._picks = Pinned(new_heaps(max(_LEAST_PICKS, 2 * self._width), self._width, []))
        return self._picks

    def _offer_picks(self, rows: np.ndarray, sizes: np.ndarray, keys: np.ndarray) -> None:
        no_identities = np.zeros((len(rows), 3), np.int64)
        offer_rows(self._pick_heap().address, rows, sizes, no_identities, keys)

    def _retained_picks(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Rows, sizes and keys, by rising key."""
        assert self._picks is not None
        picks = self._picks.value
        slots = slots_by_key(picks)
        return picks.rows[slots], picks.weight[slots], picks.ids[slots, KEY]

    def _moments_copy(self) -> Moments:
        return Moments(*(array.copy() for array in self._moments.value))

    def _closed(self) -> Moments:
        """A copy of the moments, with the open epoch closed."""
        twin = Pinned(self._moments_copy())
        close_epoch(twin.address)
        return twin.value

    def copy(self) -> Products:
        twin = Products(self._config, self._moments_copy())
        twin._picks = self._picks and Pinned(copy_heaps(self._picks.value))
        return twin

    def value(self) -> ProductsValue:
        moments = self._closed()
        state = moments.state[0]
        origin, mean = moments.means
        scatter = total_scatter(moments.blocks, mean)
        np.fill_diagonal(scatter, np.maximum(scatter.diagonal(), 0.0))  # rounding may have left one below 0
        cross = CrossProducts(
            n=self.n,
            origin=origin,
            mean=mean,
            scatter=scatter,
            weight=float(state["weight"]),
            error=self._error_rows() if state["estimated_rows"] else None,
            missed=float(state["missed"]),
        )
        return ProductsValue(cross, StreamBlocks(origin, moments.blocks) if self._has_blocks else None)

    def _error_rows(self) -> np.ndarray:
        """The retained picks, scaled so that they stand for all picks."""
        rows, sizes, keys = self._retained_picks()
        if len(rows) < len(self._pick_heap().value.slot):
            return rows
        # Priority sampling: given the last key, each other row is here with the chance size * key.
        # The error's variance is of the fourth degree in a row, hence the fourth root.
        chances = np.minimum(sizes[:-1] * keys.view(np.float64)[-1], 1.0)
        return rows[:-1] / chances[:, None] ** 0.25

    def merge(self, other: Products, salts: np.ndarray, streams: np.ndarray | None) -> None:
        self.merge_in_order(other, salts, streams, Order.BESIDE)

    def merge_in_order(
        self, other: Products, salts: np.ndarray, streams: np.ndarray | None, order: Order
    ) -> None:
        """Our open epoch ends, unless one side has no rows."""
        if not other.n:
            return
        if not self.n:
            self._moments = Pinned(other._moments_copy())
            self._picks = other._picks and Pinned(copy_heaps(other._picks.value))
            self._replace_blocks(self._moments.value.blocks)  # the other's options may give it more room
            return
        self._end_epoch()
        if not other._has_blocks:
            self._give_up_blocks()
        start = int(self._state["next_row"]) if order is Order.AFTER else 0
        if order is Order.BEFORE:
            self._replace_blocks(self._moments.value.blocks, start=int(other._state["next_row"]))
        self._add(other._closed(), start)
        if other._picks:
            self._offer_picks(*other._retained_picks())

    def _add(self, theirs: Moments, start: int) -> None:
        """Add closed moments, which are used up. Their first row gets the number `start`."""
        close_epoch(self._moments.address)
        ours = self._moments.value
        our_state = ours.state[0]
        their_state = theirs.state[0]
        if not our_state["closed_rows"]:
            ours.means[ORIGIN] = theirs.means[ORIGIN]
        origin_shift = theirs.means[ORIGIN] - ours.means[ORIGIN]
        means_of(theirs.blocks, self._width)[:] += origin_shift
        share = their_state["weight"] / (our_state["weight"] + their_state["weight"])
        ours.means[MEAN] += (origin_shift + theirs.means[MEAN] - ours.means[MEAN]) * share
        self._take_blocks(theirs.blocks, their_state["block_length"], start, start + their_state["next_row"])
        for name in ("closed_rows", "picked_rows", "estimated_rows", "weight", "missed"):
            our_state[name] += their_state[name]

    def _take_blocks(self, table: np.ndarray, length: int, start: int, stop: int) -> None:
        """Empty a table with our origin into our blocks, as the rows numbered from `start` to `stop`."""
        state = self._state
        lengthen_blocks(self._moments.address, stop, length)
        state["next_row"] = max(state["next_row"], stop)
        move_blocks(
            self._moments.value.blocks, state["block_length"], table, length, start, stop, self._width
        )

    def _replace_blocks(self, table: np.ndarray, start: int = 0) -> None:
        """Begin again with the room that our options give, and take in a table of our length and rows."""
        state = self._state
        capacity = block_capacity(self._config) if self._has_blocks else 1
        if len(table) == capacity and not start:
            self._moments = Pinned(self._moments.value._replace(blocks=table))
            return
        self._moments = Pinned(self._moments.value._replace(blocks=np.zeros((capacity, table.shape[1]))))
        self._take_blocks(table, state["block_length"], start, start + state["next_row"])

    def _give_up_blocks(self) -> None:
        """Join them all into one, for good."""
        lengthen_blocks(self._moments.address, 0, ENDLESS)
        self._replace_blocks(self._moments.value.blocks)

    def _set_only_block(self, triangle: np.ndarray) -> None:
        """For closed epochs that came without blocks, once the state and the means are theirs."""
        self._give_up_blocks()
        moments = self._moments.value
        state = self._state
        state["next_row"] = self.n
        moments.blocks[0, ROWS] = state["closed_rows"]
        moments.blocks[0, WEIGHT] = state["weight"]
        means_of(moments.blocks, self._width)[0] = moments.means[MEAN]
        triangles_of(moments.blocks, self._width)[0] = triangle

    def fork(self, rows_between: int) -> Products:
        """Empty cross-products, to which another thread adds rows of the open epoch.

        Its first row comes after so many valid ones that have not been added yet.
        """
        ours = self._moments.value
        fork = Products(self._config, new_moments(self._width, len(ours.blocks)))
        for name in ("rate", "per_residual", "per_weight", "salt", "block_length"):
            fork._state[name] = self._state[name]
        fork.go_to_row(int(self._state["next_row"]) + rows_between)
        if self._state["rate"] < 1:
            fork._moments.value.pilot[:] = ours.pilot
            fork._pick_heap()
        return fork

    def join(self, fork: Products) -> None:
        """Merge a fork, which is used up. The epoch goes on."""
        if fork.n:
            close_epoch(fork._moments.address)
            self._add(fork._moments.value, 0)
        if fork._picks:
            self._offer_picks(*fork._retained_picks())

    def with_columns(self, config: SketchConfig, index: np.ndarray, salts: np.ndarray) -> Products:
        """The open epoch ends, since its pilot is of the old columns."""
        old = self._closed()
        new = new_moments(config.width, 0)
        new.state[:] = old.state
        new.means[:] = take_columns(old.means, index)
        new.pilot[COEF, : config.width] = take_columns(old.pilot[COEF, : self._width], index)
        moved = Products(config, new)
        moved._end_epoch()
        moved._replace_blocks(table_with_columns(old.blocks, self._width, index))
        if self._picks:
            rows, sizes, keys = self._retained_picks()
            moved._offer_picks(take_columns(rows, index), sizes, keys)
        return moved

    def arrays(self) -> dict[str, np.ndarray]:
        moments = self._moments.value
        width = self._width
        state = self._state
        fields = state.item()
        arrays = {
            "products.counts": np.array(fields[: len(COUNTS)], np.int64),
            "products.reals": np.array(fields[len(COUNTS) : len(COUNTS) + len(REALS)], np.float64),
            "products.means": moments.means.copy(),
            "products.epoch": moments.epoch[: width + 1, : width + 1][_lower_triangle(width + 1)],
            "products.pilot": moments.pilot[:, :width].copy(),
        }
        if state["salt"]:
            arrays["products.salt"] = np.array([state["salt"]])
        if self._has_blocks:
            arrays["blocks.counts"] = np.array([state["block_length"], state["next_row"]])
            arrays["blocks.table"] = moments.blocks[: -(-state["next_row"] // state["block_length"])].copy()
        else:
            arrays["products.scatter"] = triangles_of(moments.blocks, width)[0].copy()
        if self._picks:
            arrays["picks.rows"], arrays["picks.sizes"], arrays["picks.keys"] = self._retained_picks()
        return arrays

    def restore(self, arrays: Arrays, n: int, salts: np.ndarray) -> None:
        moments = self._moments.value
        width = self._width
        state = self._state
        counts = arrays.integers("products.counts", len(COUNTS))
        reals = arrays.floats("products.reals", len(REALS))
        for name, value in zip((*COUNTS, *REALS), (*counts.tolist(), *reals.tolist()), strict=True):
            state[name] = value
        if "products.salt" in arrays:
            state["salt"] = arrays.integers("products.salt", 1)[0]
        moments.means[:] = arrays.floats("products.means", 2, width)
        moments.pilot[:, :width] = arrays.floats("products.pilot", 4, width)
        epoch = arrays.floats("products.epoch", (width + 1) * (width + 2) // 2)
        moments.epoch[: width + 1, : width + 1][_lower_triangle(width + 1)] = epoch

        expect(counts.max() <= ENDLESS and 0 < state["rate"] <= 1, "a plausible epoch")
        expect(self.n == n, "plausible counts")
        expect(not moments.pilot[COEF:, width - 1].any(), "a pilot of the covariates alone")
        expect((state["weight"] > 0) == (state["closed_rows"] > 0), "weight to go with its rows")
        expect((moments.epoch[width, width] > 0) == (state["open_rows"] > 0), "weight to go with its rows")
        if "blocks.table" in arrays:
            self._restore_blocks(arrays)
        else:
            self._set_only_block(arrays.floats("products.scatter", width * (width + 1) // 2))
        if state["estimated_rows"] or state["rate"] < 1 or "picks.rows" in arrays:
            expect(not self._config.full, "exact cross-products")
            rows = arrays.floats("picks.rows", None, width)
            sizes = arrays.floats("picks.sizes", len(rows))
            expect((sizes > 0).all(), "picks of positive size")
            self._offer_picks(rows, sizes, arrays.integers("picks.keys", len(rows)))

    def _restore_blocks(self, arrays: Arrays) -> None:
        """The kernels index the table by these counts, so they are checked against it."""
        state = self._state
        length, next_row = arrays.integers("blocks.counts", 2).tolist()
        expect(length.bit_count() == 1 and length <= ENDLESS // 16, "a plausible length of blocks")
        expect(state["open_rows"] <= next_row <= self.n, "blocks to go with its rows")
        table = arrays.floats("blocks.table", -(-next_row // length), line_length(self._width))
        rows, weights = table[:, ROWS], table[:, WEIGHT]
        expect((rows >= 0).all() and ((rows > 0) == (weights > 0)).all(), "weight to go with its rows")
        expect(np.isclose(rows.sum(), state["closed_rows"], 1e-12, 0), "blocks to go with its rows")
        state["block_length"] = length
        state["next_row"] = next_row
        self._replace_blocks(table.copy())


def _lower_triangle(side: int) -> np.ndarray:
    return np.tri(side, dtype=bool)
