"""The refined fit of a long, wide stream: cross-products at O(p) a row, where exact ones cost O(p^2).

Least squares needs X'y, which is cheap, and X'X, which is not. But near a good pilot fit b, X'X hardly
matters. So the stream is cut into epochs, each a quarter as long as all before it, and the rows before an
epoch give its pilot. With u a row's centred covariates and r its residual, every row adds r u. The rest
of X'y, which is X'X b, and X'X itself come from a few rows, each picked by its hash with a known chance
and weighted by the inverse of that chance. The slopes then differ from the exact ones by a product of two
small things: the error of X'X, and the error of the pilot. If every chance is 1, all is exact.
They are all 1 for as long as that is cheap, and again whenever the slopes move fast.

Epochs end at counts of valid rows, and a row's chance depends only on the row and its epoch's pilot. So the
result does not depend on batching or threads. docs/method.md gives the method in full. The kernels are in
kernels/moments.py, and the pilot is fitted in pilot.py.
"""

from __future__ import annotations

import copy

import numpy as np

from iboss_stream._sketch.config import SketchConfig
from iboss_stream._sketch.container import Arrays, expect
from iboss_stream._sketch.crossproducts import CrossProducts
from iboss_stream._sketch.kernels.heaps import KEY, Heaps, copy_heaps, new_heaps, offer_rows, slots_by_key
from iboss_stream._sketch.kernels.moments import COEF
from iboss_stream._sketch.kernels.pages import ENDLESS
from iboss_stream._sketch.kernels.pinned import Pinned
from iboss_stream._sketch.pilot import Pilot, fit_pilot
from iboss_stream._sketch.table import take_columns

NARROW = 16
"""Up to this many covariates, exact cross-products cost no more than refined ones."""
EXACT_WORK = 5 * 10**9
"""Wider ones are exact until rows x p^2 passes this, which takes a fraction of a second."""
LEAST_WARM_UP = 2000
"""The first epoch is exact, and has at least this many rows."""

_WARM_UP_PER_COVARIATE = 5  # rows
_LEAST_RATE = 1 / 64
_LEAST_PICKS = 500  # retained, to estimate the error from


def rows_before_epochs(config: SketchConfig) -> int:
    """How many rows are simply multiplied out, with no pilot."""
    p = _features(config)
    if config.full or not config.refine or p <= NARROW:
        return ENDLESS
    # The last exact epoch has a pilot too, so that the next one can tell whether the slopes move.
    return max(_warm_up(p), EXACT_WORK // p**2 * 4 // 5)


def _features(config: SketchConfig) -> int:
    return config.width - 1 - config.unfitted


def _warm_up(p: int) -> int:
    return max(LEAST_WARM_UP, _WARM_UP_PER_COVARIATE * p)


class Epochs:
    """The open epoch's pilot, and a sample of all picked rows, from which the error is estimated."""

    def __init__(self, width: int) -> None:
        self.end = 0
        """The count of valid rows at which the open epoch ends."""
        self.pilot = Pilot(np.zeros((4, width)))
        self.missed = 0.0
        """What the picks missed of the response's sum of squares."""
        self.picks: Pinned[Heaps] = Pinned(new_heaps(max(_LEAST_PICKS, 2 * width), width, []))

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self.picks.value) + self.pilot.vectors.nbytes

    def begin(self, config: SketchConfig, so_far: CrossProducts, salt: int) -> None:
        """Begin an epoch after these rows."""
        n = int(so_far.n)
        exact_rows = rows_before_epochs(config) * 5 // 4
        # The rate falls as 1 / n, so that each epoch picks about as many rows as the last.
        rate = 1.0 if n < exact_rows else max(_LEAST_RATE, _warm_up(_features(config)) / n)
        self.pilot = fit_pilot(so_far, self.pilot, self.picks.value, rate, salt)
        self.end = exact_rows if n < exact_rows else n + n // 4

    def fork(self) -> Epochs:
        """The open epoch, with no rows, for another thread."""
        fork = Epochs(self.pilot.vectors.shape[1])
        fork.end = ENDLESS
        fork.pilot = self.pilot
        return fork

    def copy(self) -> Epochs:
        twin = copy.copy(self)
        twin.picks = Pinned(copy_heaps(self.picks.value))
        return twin

    def add(self, other: Epochs) -> None:
        """Take in the errors of other rows."""
        self.missed += other.missed
        self._offer(*other._retained())

    def with_columns(self, index: np.ndarray) -> Epochs:
        """The open epoch ends, since its pilot is of the old columns. Its slopes stay, to compare with."""
        moved = Epochs(len(index))
        moved.pilot = Pilot(take_columns(self.pilot.vectors, index))
        moved.missed = self.missed
        rows, sizes, keys = self._retained()
        moved._offer(take_columns(rows, index), sizes, keys)
        return moved

    def error_rows(self) -> np.ndarray | None:
        """The retained picks, scaled so that they stand for all picks. None if all rows were certain."""
        rows, sizes, keys = self._retained()
        if len(rows) < len(self.picks.value.slot):
            return rows if len(rows) else None
        # Priority sampling: given the last key, each other row is here with the chance size * key.
        # The error's variance is of the fourth degree in a row, hence the fourth root.
        chances = np.minimum(sizes[:-1] * keys.view(np.float64)[-1], 1.0)
        return np.asarray(rows[:-1] / chances[:, None] ** 0.25)

    def arrays(self) -> dict[str, np.ndarray]:
        pilot = self.pilot
        rows, sizes, keys = self._retained()
        return {
            "epoch.counts": np.array([self.end, pilot.salt]),
            "epoch.reals": np.array([self.missed, pilot.rate, pilot.per_residual, pilot.per_weight]),
            "epoch.pilot": pilot.vectors,
            "picks.rows": rows,
            "picks.sizes": sizes,
            "picks.keys": keys,
        }

    def restore(self, arrays: Arrays) -> None:
        width = self.pilot.vectors.shape[1]
        self.end, salt = arrays.integers("epoch.counts", 2).tolist()
        self.missed, rate, per_residual, per_weight = arrays.floats("epoch.reals", 4).tolist()
        self.pilot = Pilot(arrays.floats("epoch.pilot", 4, width), rate, per_residual, per_weight, salt)
        expect(self.end <= ENDLESS and 0 < rate <= 1, "a plausible epoch")
        expect(not self.pilot.vectors[COEF:, -1].any(), "a pilot of the covariates alone")
        rows = arrays.floats("picks.rows", None, width)
        sizes = arrays.floats("picks.sizes", len(rows))
        expect((sizes > 0).all(), "picks of positive size")
        self._offer(rows, sizes, arrays.integers("picks.keys", len(rows)))

    def _offer(self, rows: np.ndarray, sizes: np.ndarray, keys: np.ndarray) -> None:
        no_identities = np.zeros((len(rows), 3), np.int64)
        offer_rows(self.picks.address, rows, sizes, no_identities, keys)

    def _retained(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Rows, sizes and keys, by rising key."""
        picks = self.picks.value
        slots = slots_by_key(picks)
        return picks.rows[slots], picks.weight[slots], picks.ids[slots, KEY]
