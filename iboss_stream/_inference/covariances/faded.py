"""Classic errors under a half-life, whose weights say how much a row matters, and not how precise it is."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from iboss_stream._inference.covariances.jackknife import WhitenedBlocks
from iboss_stream._inference.fits.data import FitData
from iboss_stream._inference.fits.solution import Regression
from iboss_stream._inference.fits.solvers import classic_solution


def with_decay(data: FitData, regression: Regression) -> Regression:
    """The sandwich sigma2 A^-1 B A^-1, where A = X'DWX and B = X'D^2WX for the decays D.

    Decays differ by under a fifth within a block, so B is the sum of each block's A times its typical decay.
    The residual sum of squares has the mean sigma2 (tr D - tr A^-1 B).
    """
    solution, _, fit, _ = regression
    if data.decay is None:
        return regression
    assert fit is not None and data.blocks is not None
    whitened = WhitenedBlocks(data.blocks, fit)
    batches = whitened.batches(np.nonzero(data.blocks.counts))
    B = np.sum([np.tensordot(data.decay.by_block[at], whitened.equations(at)[0], 1) for at in batches], 0)
    df = solution.df - data.n + data.effective_n
    spare = data.decay.effective_rows - B.trace()
    sigma2 = solution.sigma2 * solution.df / spare if df > 0 and spare > 0 else np.nan
    solution = classic_solution(fit, solution.method, data.n, df, sigma2, data.weight, solution.kappa)
    values, vectors = np.linalg.eigh(B)
    factor = solution.factor @ vectors * np.sqrt(np.maximum(values, 0.0))
    plain_stderr = float(np.linalg.norm(factor[0] - fit.center @ factor[1:]))
    faded = replace(solution, factor=factor, plain_stderr=plain_stderr, is_fading=True)
    return regression._replace(solution=faded)
