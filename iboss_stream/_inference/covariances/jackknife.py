"""The fit to all rows, made again without each block of the stream, or on each block alone.

Axes before that of the blocks stand for many fits, which are all handled in the same few calls.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from iboss_stream._inference.fits.data import FitData, computed_once
from iboss_stream._inference.fits.lstsq import Fit, Floats, along_stack, inverses, products, transposed
from iboss_stream._sketch.table import Table

_RIDGE = 1e-10
"""Added to some blocks' X'WX, as a share of the whole, so that what they cannot estimate stays put."""
_ROUNDING = 3e-16
"""The relative error of whitened cross-products, for each unit of the squared condition number."""
_LARGEST_RIDGE = 0.01
"""Past this, rounding has left too few digits to compare blocks."""
_LOST = 1e4
"""Blocks cannot estimate a slope if they give it this many times the variance that all rows do."""
_FEW_BLOCKS = 3.0
"""A slope that rests on two blocks has fewer effective blocks than this, even among only eight."""
_MOST_CELLS = 1 << 18
"""Blocks are handled together, which saves calls, as long as their matrices have no more cells than this."""


Places = tuple[np.ndarray, ...]
"""Some blocks, as an index for each axis of the fits and then one for the blocks' own."""


class Jackknife(NamedTuple):
    """The columns of its arrays cover the fit's kept features."""

    blocks: Floats
    """G, the number of blocks that have rows."""
    shifts: np.ndarray
    """For each block, how far (the fitted value at the means, the slopes) move when it is left out."""
    expected: np.ndarray
    """The variance of each slope's shift, over the slope's own, for independent rows with equal variances."""
    confined: np.ndarray
    """For each slope, whether it rests on one or two blocks, as a late dummy does. It has no jackknife."""

    @property
    def factor(self) -> np.ndarray:
        """F with F F' = (G - 1) / G times the sum of the shifts' squares."""
        return transposed(self.shifts) * np.sqrt(1 - 1 / self.blocks)[..., None, None]

    @property
    def effective_blocks(self) -> np.ndarray:
        """For each slope, one over the sum of the blocks' squared shares of its variance."""
        return self.expected.sum(axis=-2) ** 2 / (self.expected * self.expected).sum(axis=-2)


class BlockFits(NamedTuple):
    """Each block fitted alone. Arrays have a row for each block, and NaN for what it cannot estimate."""

    counts: np.ndarray
    coef: np.ndarray
    stderr: np.ndarray


@computed_once
def overall_jackknife(data: FitData) -> Jackknife:
    """Of the fit to all rows. It needs blocks."""
    assert data.blocks is not None
    return jackknife_of(data.blocks, data.overall_fit)


def jackknife_of(blocks: Table, fit: Fit) -> Jackknife:
    """`fit` is that of all the blocks together."""
    whitened = WhitenedBlocks(blocks, fit)
    shifts = np.zeros_like(whitened.means)
    expected = np.zeros_like(shifts[..., 1:])
    confined = np.zeros(fit.coef.shape, bool)
    for at in whitened.batches(np.nonzero(blocks.counts)):
        matrices, scores = whitened.equations(at)
        shifts[at], inflation = whitened.solve(at, whitened.identity - matrices, -scores)
        # The fit to all rows is efficient, so the variance of a shift is the rise in the slope's variance.
        expected[at] = np.maximum(inflation - 1 / (1 + whitened.ridge[at[:-1]]), _RIDGE)
        confined[whitened.lost(at, inflation)] = True
    jackknife = Jackknife((blocks.counts > 0).sum(axis=-1), shifts, expected, confined)

    # Few effective blocks are not enough, since a heavy-tailed covariate has few too, and needs its jackknife
    # most. So try such a slope without its two main blocks.
    doubtful = ~confined & (jackknife.effective_blocks < _FEW_BLOCKS)
    if doubtful.any():
        main_blocks = np.sort(np.argsort(transposed(expected)[doubtful])[:, -2:])
        pairs = np.unique(np.vstack([*np.nonzero(doubtful)[:-1], *main_blocks.T]), axis=1)
        for *fits, first, second in whitened.batches(tuple(pairs)):
            at = (*fits, first)
            matrices, scores = whitened.equations(at)
            matrices += whitened.equations((*fits, second))[0]
            lost = whitened.lost(at, whitened.solve(at, whitened.identity - matrices, scores)[1])
            confined[lost] |= doubtful[lost]
    return jackknife


def block_fits(data: FitData, stderr: np.ndarray) -> BlockFits:
    """`stderr` holds every feature's classic error over all rows, whose residual variance blocks share."""
    blocks = data.blocks
    fit = data.overall_fit
    assert blocks is not None
    whitened = WhitenedBlocks(blocks, fit)
    coef = np.full((len(blocks), len(stderr)), np.nan)
    inflation = coef.copy()
    for at in whitened.batches(np.nonzero(blocks.counts)):
        cells = np.ix_(*at, fit.kept)
        moves, inflation[cells] = whitened.solve(at, *whitened.equations(at))
        coef[cells] = fit.coef + moves[:, 1:]
    lost = inflation > whitened.most_inflation
    coef[lost] = inflation[lost] = np.nan
    return BlockFits(blocks.counts.astype(np.int64), coef, stderr * np.sqrt(inflation))


class WhitenedBlocks:
    """The blocks' normal equations, in coordinates in which the X'WX of all rows is the identity.

    The first coordinate is the intercept's. If a block has the matrix H and the score s = X'W(y - Xb),
    leaving it out moves the fit by -(I - H)^-1 s, and fitting it alone moves the fit by H^-1 s.
    """

    def __init__(self, blocks: Table, fit: Fit) -> None:
        if fit.aliasing is not None:
            blocks = blocks.with_columns(np.append(fit.kept, blocks.width - 1))
        self._blocks = blocks
        self._fit = fit
        self._level_root = np.asarray(fit.weight**-0.5)  # the intercept's counterpart of `fit.root`
        self.identity = np.eye(len(fit.kept) + 1)
        self.ridge = np.maximum(_RIDGE, _ROUNDING * fit.condition**2)[..., None]
        # Where blocks have no information the inflation is about 1 / ridge. If rounding has taken nearly all
        # digits, that cannot be told from an ordinary one, and every slope counts as lost.
        self.most_inflation = np.where(self.ridge < _LARGEST_RIDGE, np.minimum(_LOST, self.ridge**-0.5), -1.0)

        offsets = blocks.centred_means if fit.has_intercept else blocks.origins + blocks.offsets
        self.mean_residuals = offsets[..., -1] - (offsets[..., :-1] @ fit.coef[..., None])[..., 0]
        self.means = np.empty_like(offsets)
        self.means[..., 0] = self._level_root[..., None]
        self.means[..., 1:] = offsets[..., :-1] @ fit.root

    def batches(self, places: Places) -> Iterator[Places]:
        step = max(_MOST_CELLS // self.identity.size, 1)
        for start in range(0, len(places[0]), step):
            yield tuple(index[start : start + step] for index in places)

    def equations(self, at: Places) -> tuple[np.ndarray, np.ndarray]:
        """H and s of some blocks. Each is what the block's mean gives, plus its scatter about that mean."""
        fits = at[:-1]
        root = _of(self._fit.root, fits)
        coef = _of(self._fit.coef, fits)
        means = _of(self.means, at)
        blocks = self._blocks[at]
        weighted = means * blocks.weights[:, None]
        # X'W(X, y), whitened on the left
        within = products(transposed(root), along_stack(blocks.scatters)[:, :-1])
        matrices = weighted[:, :, None] * means[:, None, :]
        matrices[:, 1:, 1:] += products(within[:, :, :-1], root)
        scores = weighted * self.mean_residuals[at][:, None]
        scores[:, 1:] += within[:, :, -1] - products(within[:, :, :-1], coef[..., None])[:, :, 0]
        return matrices, scores

    def solve(self, at: Places, matrices: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How (the fitted value at the means, the slopes) move, and each slope's inflation of variance.

        The ridge is added to `matrices` in place.
        """
        fits = at[:-1]
        root = _of(self._fit.root, fits)
        np.einsum("...ii->...i", matrices)[:] += self.ridge[fits]
        inverse = inverses(matrices)
        moves = products(inverse, scores[:, :, None])
        moves[:, 0, 0] *= self._level_root[fits]
        moves[:, 1:] = products(root, moves[:, 1:])
        variances = (products(root, inverse[:, 1:, 1:]) * root).sum(axis=-1)
        # Rounding or sketching can push a matrix that should be singular just past it.
        return moves[:, :, 0], np.abs(variances) / (root * root).sum(axis=-1)

    def lost(self, at: Places, inflation: np.ndarray) -> tuple[np.ndarray, ...]:
        """The index, in the fits' `coef`, of the slopes that these inflations show to be lost."""
        rows, slopes = np.nonzero(inflation > self.most_inflation[at[:-1]])
        return *(index[rows] for index in at[:-1]), slopes


def _of(array: np.ndarray, at: Places) -> np.ndarray:
    return along_stack(array[at])
