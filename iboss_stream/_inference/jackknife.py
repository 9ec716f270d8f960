"""The fit to all rows, made again without each block of the stream, or on each block alone."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from iboss_stream._inference.lstsq import Fit
from iboss_stream._sketch.kernels.stream_blocks import StreamBlocks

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


@dataclass(frozen=True)
class Jackknife:
    """Arrays have a row for each block. Their columns cover the fit's kept features."""

    shifts: np.ndarray
    """How far (the fitted value at the means, the slopes) move when the block is left out."""
    expected: np.ndarray
    """The variance of each slope's shift, over the slope's own, for independent rows with equal variances."""
    confined: np.ndarray
    """For each slope, whether it rests on one or two blocks, as a late dummy does. It has no jackknife."""

    @property
    def factor(self) -> np.ndarray:
        """F with F F' = (G - 1) / G times the sum of the shifts' squares."""
        count = len(self.shifts)
        return self.shifts.T * ((count - 1) / count) ** 0.5


class BlockFits(NamedTuple):
    """Each block fitted alone. Arrays have a row for each block, and NaN for what it cannot estimate."""

    counts: np.ndarray
    coef: np.ndarray
    stderr: np.ndarray


def effective_blocks(expected: np.ndarray) -> np.ndarray:
    """For each slope, one over the sum of the blocks' squared shares of its variance."""
    return np.asarray(expected.sum(axis=0) ** 2 / (expected * expected).sum(axis=0))


def jackknife_of(blocks: StreamBlocks, columns: list[int], fit: Fit) -> Jackknife:
    """`fit` is that of all the blocks together, on these of their columns."""
    whitened = _WhitenedBlocks(blocks, columns, fit)
    moves = np.empty((len(blocks), whitened.size))
    inflation = np.empty((len(blocks), len(fit.kept)))
    for some in whitened.batches():
        matrices, scores = whitened.equations(some)
        moves[some], inflation[some] = whitened.solve(whitened.identity - matrices, -scores)
    # The fit to all rows is efficient, so the variance of a shift is the rise in the slope's variance.
    expected = np.maximum(inflation - 1 / (1 + whitened.ridge), _RIDGE)

    confined = np.asarray((inflation > whitened.lost).any(axis=0))
    # Few effective blocks are not enough, since a heavy-tailed covariate has few too, and needs its jackknife
    # most. So try such a slope without its two main blocks.
    doubtful = ~confined & (effective_blocks(expected) < _FEW_BLOCKS)
    if doubtful.any():
        main_blocks = np.sort(np.argsort(expected[:, doubtful], axis=0)[-2:], axis=0)
        for pair in set(map(tuple, main_blocks.T.tolist())):
            others = whitened.identity - sum(whitened.equations(slice(at, at + 1))[0] for at in pair)
            _, without_pair = whitened.solve(others, np.zeros((1, whitened.size)))
            confined |= doubtful & (without_pair[0] > whitened.lost)
    return Jackknife(moves, expected, confined)


def block_fits(blocks: StreamBlocks, columns: list[int], fit: Fit, stderr: np.ndarray) -> BlockFits:
    """`stderr` holds every feature's classic error over all rows, whose residual variance blocks share."""
    whitened = _WhitenedBlocks(blocks, columns, fit)
    coef = np.full((len(blocks), len(columns)), np.nan)
    inflation = coef.copy()
    for some in whitened.batches():
        moves, inflation[some, fit.kept] = whitened.solve(*whitened.equations(some))
        coef[some, fit.kept] = fit.coef + moves[:, 1:]
    lost = inflation > whitened.lost
    coef[lost] = inflation[lost] = np.nan
    return BlockFits(blocks.counts, coef, stderr * np.sqrt(inflation))


class _WhitenedBlocks:
    """The blocks' normal equations, in coordinates in which the X'WX of all rows is the identity.

    The first coordinate is the intercept's. If a block has the matrix H and the score s = X'W(y - Xb),
    leaving it out moves the fit by -(I - H)^-1 s, and fitting it alone moves the fit by H^-1 s.
    """

    def __init__(self, blocks: StreamBlocks, columns: list[int], fit: Fit) -> None:
        self._blocks = blocks
        self._fit = fit
        self._kept = np.asarray(columns, np.int64)[fit.kept]
        self._unit_variances = (fit.root * fit.root).sum(axis=1)
        self.ridge = max(_RIDGE, _ROUNDING * fit.condition**2)
        self.size = len(fit.kept) + 1
        self.identity = np.eye(self.size)
        # Where blocks have no information the inflation is about 1 / ridge. If rounding has taken nearly all
        # digits, that cannot be told from an ordinary one, and every slope counts as lost.
        self.lost = min(_LOST, self.ridge**-0.5) if self.ridge < _LARGEST_RIDGE else -1.0

        # A row's residual is (x, y) @ to_residual, with both centred.
        self._to_residual = np.zeros(blocks.means.shape[1])
        self._to_residual[self._kept] = -fit.coef
        self._to_residual[-1] = 1.0
        offsets = blocks.means - blocks.weights @ blocks.means / blocks.weights.sum()
        self._mean_residuals = offsets @ self._to_residual
        self._means = np.empty((len(blocks), self.size))
        self._means[:, 0] = fit.weight**-0.5
        self._means[:, 1:] = offsets[:, self._kept] @ fit.root

    def batches(self) -> Iterator[slice]:
        step = max(_MOST_CELLS // self.size**2, 1)
        return (slice(start, start + step) for start in range(0, len(self._blocks), step))

    def equations(self, some: slice) -> tuple[np.ndarray, np.ndarray]:
        """H and s of some blocks. Each is what the block's mean gives, plus its scatter about that mean."""
        root = self._fit.root
        means = self._means[some]
        weighted = means * self._blocks.weights[some, None]
        scatters = self._blocks[some].scatters.take(self._kept, axis=1)
        matrices = weighted[:, :, None] * means[:, None, :]
        matrices[:, 1:, 1:] += root.T @ scatters.take(self._kept, axis=2) @ root
        scores = weighted * self._mean_residuals[some, None]
        scores[:, 1:] += scatters @ self._to_residual @ root
        return matrices, scores

    def solve(self, matrices: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How (the fitted value at the means, the slopes) move, and each slope's inflation of variance."""
        root = self._fit.root
        inverses = np.linalg.inv(matrices + self.ridge * self.identity)
        moves = (inverses @ scores[:, :, None])[:, :, 0]
        moves[:, 0] *= self._fit.weight**-0.5
        moves[:, 1:] = moves[:, 1:] @ root.T
        variances = ((root @ inverses[:, 1:, 1:]) * root).sum(axis=2)
        # Rounding or sketching can push a matrix that should be singular just past it.
        return moves, np.abs(variances) / self._unit_variances
