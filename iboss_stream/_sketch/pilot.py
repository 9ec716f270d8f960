"""The pilot fit of an epoch, and with it the chance that each of the epoch's rows is picked.

A row's chance is the rate times its importance: the largest of 1, its squared score, and r^2 / 4s^2,
where r is its residual and s^2 the pilot's mean squared residual.

The score has two terms. One is half the excess over 1 of the row's mean square in standard units, which
is huge in a column that has been constant. The other probes its leverage in a random direction, and is
huge if the row breaks a near relation among columns.
"""

from __future__ import annotations

import functools
import hashlib
import threading
from typing import Any, NamedTuple

import numpy as np

from iboss_stream._sketch.crossproducts import CrossProducts
from iboss_stream._sketch.kernels.heaps import Heaps, slots_by_key
from iboss_stream._sketch.kernels.keys import random_signs
from iboss_stream._sketch.kernels.moments import CENTER, COEF, PER_SQUARE, PROBE
from iboss_stream._sketch.kernels.tiles import Workspace

_RIDGE = 1e-11  # on the correlations: far above their rounding, so that aliased columns do no harm
_LARGEST_RIDGE = 1e6
_RATE_PER_MOVE = 1000  # so a pilot that is out by 5 such moves adds 2.5% to the variance of its rows
_DEAREST_RATE = 0.25  # to which moving slopes raise it; beyond, an exact epoch takes hardly longer
_MASKING_ROWS = 45  # earlier picks, from which masking is estimated
_LARGEST_MASKING = 1e6
_HUGE = 1e300  # stands for infinity, which could not be saved, and would make NaN of 0
_BLAS_LOCK = threading.Lock()  # the limit is on the whole process, so two at once could leave it in place


class Pilot(NamedTuple):
    """With the defaults, every row is certain."""

    vectors: np.ndarray  # (4, p + 1), as kernels/moments.py names them
    rate: float = 1.0  # the chance that a typical row is picked
    per_residual: float = 0.0  # 1 / 4s^2
    per_weight: float = 0.0  # 1 / the mean weight
    salt: int = 0  # of the picks

    def put_in(self, work: Workspace) -> None:
        """Make it that of the kernel's next call."""
        work.pilot[:, : self.vectors.shape[1]] = self.vectors
        state = work.state[0]
        state["rate"] = self.rate
        state["per_residual"] = self.per_residual
        state["per_weight"] = self.per_weight
        state["salt"] = self.salt


def fit_pilot(so_far: CrossProducts, last: Pilot, picks: Heaps, rate: float, salt: int) -> Pilot:
    """Fit the rows so far. If there is no fit, which happens only after an overflow, every row is certain."""
    # Once woken, BLAS's threads spin for longer than an epoch, on the cores that the scan needs.
    with _BLAS_LOCK, _blas_threads().limit(limits=1):
        return _fit(so_far, last, picks, rate, salt)


def _fit(so_far: CrossProducts, last: Pilot, picks: Heaps, rate: float, salt: int) -> Pilot:
    from scipy.linalg import blas, lapack

    n = int(so_far.n)
    weight = so_far.weight
    scatter = so_far.scatter
    p = len(scatter) - 1
    squares = np.diag(scatter)

    # Work with the correlations R'R, in which a constant column has the scale 0.
    varies = squares[:p] > weight / _HUGE
    scale = varies / np.sqrt(np.where(varies, squares[:p], 1.0))
    factor, ridge = _ridged_cholesky(scatter[:p, :p], scale)
    if factor is None:
        return Pilot(last.vectors)
    target = scatter[p, :p] * scale
    coef = np.zeros(p)
    for _ in range(3):  # iterated Tikhonov: each round takes back most of the ridge's pull
        coef = lapack.dpotrs(factor, target + ridge * coef)[0]
    rss = max(squares[p] - coef @ target, 0.0) + 1e-9 * squares[p]  # a perfect fit leaves only rounding

    # Slopes that have moved by far more than chance are likely to go on moving. A pilot that is out by d
    # adds a share of about Var(u'd) / (s^2 rate) to the variance, so the rate follows that move. The last
    # epoch was a fifth of the rows, so by chance alone Var(u'd) / s^2 is of the order of p / 5n.
    last_coef = last.vectors[COEF, :p]
    if last_coef.any() and rss > 0:
        change = blas.dtrmv(factor, coef - last_coef * np.sqrt(squares[:p] * varies))
        needed = _RATE_PER_MOVE * (change @ change / rss - 4 * p / (5 * n))
        rate = max(rate, needed) if needed <= _DEAREST_RATE else 1.0

    # For random signs z, the probe u'R^-1 z has the row's leverage as its mean square.
    direction = lapack.dtrtrs(factor, random_signs(salt, n, p))[0]
    masking = _masking(picks, factor, scale)
    pilot = np.zeros((4, p + 1))
    pilot[CENTER] = so_far.origin + so_far.mean
    pilot[COEF, :p] = coef * scale
    pilot[PROBE, :p] = direction * scale * np.sqrt(weight / (2 * p))
    pilot[PER_SQUARE, :p] = np.where(varies, scale**2 * (masking * weight / (2 * p)), _HUGE)
    # Unnamed streams that begin alike share a salt. Were their picks the same, their errors would add up
    # rather than cancel. So the data salt them too, by a number that no change of units alters, taken to
    # far fewer digits than batching could change.
    own_salt = _salt_from(target @ target / squares[p]) if 0 < squares[p] < np.inf else 0
    return Pilot(pilot, rate, 1 / max(4 * rss / weight, 1 / _HUGE), min(n / weight, _HUGE), own_salt)


def _salt_from(squared_correlations: float) -> int:
    digest = hashlib.sha256(f"{squared_correlations:.7f}".encode()).digest()
    return int.from_bytes(digest[:7], "little")


def _ridged_cholesky(scatter: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray | None, float]:
    """The upper factor of the correlations plus the least ridge that gives one, and that ridge."""
    from scipy.linalg import lapack

    ridge = _RIDGE / 100
    while ridge < _LARGEST_RIDGE:
        ridge *= 100
        correlations = scatter * scale
        correlations *= scale[:, None]
        np.fill_diagonal(correlations, 1 + ridge)
        factor, failed = lapack.dpotrf(correlations.T, overwrite_a=True, clean=False)
        if not failed:
            return factor, ridge
    return None, ridge


def _masking(picks: Heaps, factor: np.ndarray, scale: np.ndarray) -> float:
    """By how much a row's mean square understates its leverage, estimated from a few earlier picks.

    With very heavy tails, a few huge rows inflate every variance, but not the spread in all directions.
    """
    from scipy.linalg import lapack

    rows = picks.rows[slots_by_key(picks)[:_MASKING_ROWS], :-1] * scale
    if len(rows) < _MASKING_ROWS:
        return 1.0
    leverages = np.square(lapack.dtrtrs(factor, rows.T, trans=1)[0]).sum(axis=0)
    ratios = leverages / np.maximum(np.square(rows).sum(axis=1), 1 / _HUGE)
    # Half the median ratio, in the third of the rows that has the most leverage.
    furthest = np.argsort(leverages)[-_MASKING_ROWS // 3 :]
    median = np.sort(ratios[furthest])[len(furthest) // 2]
    return min(max(1.0, median / 2), _LARGEST_MASKING)


@functools.cache
def _blas_threads() -> Any:
    import scipy.linalg  # noqa: F401  (loads its BLAS, which the controller must see)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")
