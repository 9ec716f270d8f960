"""An exact least-squares fit, in the form from which the kernels go on row by row."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from iboss_stream._inference.fits.lstsq import Fit, least_squares, least_squares_from
from iboss_stream._sketch.kernels.heaps import Heaps, copy_heaps, used_slots
from iboss_stream._sketch.kernels.pinned import Pinned
from iboss_stream.river._evidence import Evidence
from iboss_stream.river._kernels import RunningFit
from iboss_stream.river._rls import RecursiveFit, fixed_fit
from iboss_stream.river._state import RefitInputs

# A refit is due once the rows have doubled, but not before this many more have come.
_MIN_ROWS_BETWEEN_REFITS = 64
# A column whose range is below this share of its mean varies only by rounding.
_CONSTANT_SPREAD = 1e-13
# Centred rows are linearly dependent, so their Gram matrix needs this share of its mean diagonal added.
_JITTER = 1e-9


@dataclass
class PinnedFit:
    """A running fit, together with the objects whose addresses it holds, which keeps those alive."""

    running: Pinned[RunningFit]
    slopes: Pinned[RecursiveFit]
    cascade: Pinned[Heaps] | None
    """None while every row is fitted."""
    evidence: Evidence

    def fitted_rows(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The rows, with the response last, and their weights. None if only their cross-products are kept."""
        if self.cascade is not None:
            return _held_by(self.cascade.value)
        running = self.running.value
        if not len(running.listed):
            return None
        listed = running.listed[: running.n[0]]
        return listed[:, :-1], listed[:, -1]

    def recount(self, subdata: np.ndarray) -> None:
        """Bring `evidence` up to date, from the rows that IBOSS now selects."""
        running = self.running.value
        self.evidence = Evidence.of(subdata, int(running.n[0]), fits_all_rows=self.cascade is None)
        running.max_distance[0] = self.evidence.max_distance


def refit(inputs: RefitInputs) -> PinnedFit:
    """Fit all rows if they are fewer than k, or their cross-products are kept. Otherwise fit the subdata."""
    sketch = inputs.sketch
    n = sketch.n
    p = sketch.config.width - 1
    rows_until_refit = int(min(max(n, _MIN_ROWS_BETWEEN_REFITS), inputs.rows_until_stale))
    cascade = None
    listed = np.zeros((0, p + 2))
    if sketch.kept == n < sketch.config.k:
        # No row can be turned away before the next refit, so a plain list does the work of the cascade.
        rows_until_refit = min(rows_until_refit, sketch.config.k - n)
        subdata = sketch.subdata()
        rows = subdata.rows
        listed = np.empty((n + rows_until_refit + 1, p + 2))  # never empty, which would mean no list
        listed[:n, :-1] = rows
        listed[:n, -1] = subdata.weights
        slopes = _fit_rows(rows, subdata.weights)
        weight = subdata.weights.sum()
        means = center_rows(rows, subdata.weights)[0] if n else np.zeros(p + 1)
    else:
        rows, weights = _held_by(sketch.cascade)
        cross = sketch.total() if inputs.fits_all_rows and n > p else None
        if cross is not None:
            slopes = _recursive_fit(least_squares_from(cross.scatter, cross.means, cross.weight), rows)
        else:
            cascade = Pinned(copy_heaps(sketch.cascade))
            slopes = _fit_rows(rows, weights)
        total = sketch.total()
        weight = total.weight
        means = total.origin + total.mean
    evidence = Evidence.of(rows, n, fits_all_rows=cascade is None)
    pinned_slopes = Pinned(slopes)

    running = RunningFit(
        slopes_address=_scalar(pinned_slopes.address),
        cascade_address=_scalar(0 if cascade is None else cascade.address),
        listed=listed,
        updatable=_scalar(len(slopes.gain) > 0),  # a fixed fit has no work space
        rows_until_refit=_scalar(rows_until_refit),
        origin=means,
        sums=np.zeros(p + 1),
        weight=np.array([weight or 1.0]),  # with no rows, the means stay 0
        n=_scalar(n),
        max_distance=np.array([evidence.max_distance]),
        learnt_points=evidence.learnt_points,
        stream=_scalar(inputs.stream),
        position=_scalar(inputs.position),
        tie_salt=_scalar(inputs.tie_salt),
    )
    return PinnedFit(Pinned(running), pinned_slopes, cascade, evidence)


def _held_by(cascade: Heaps) -> tuple[np.ndarray, np.ndarray]:
    """The rows and their weights, in no order."""
    slots = used_slots(cascade)
    return cascade.rows.take(slots, axis=0), cascade.weight.take(slots)


def center_rows(rows: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weighted means, and sqrt(weight) * (row - means) for each row."""
    # Subtracting a row first makes a constant column exactly 0, and a large offset harmless.
    shifted = rows - rows[0]
    mean = weights @ shifted / weights.sum()
    return rows[0] + mean, (shifted - mean) * np.sqrt(weights)[:, None]


def _scalar(value: float) -> np.ndarray:
    return np.array([value], np.int64)


def _fit_rows(rows: np.ndarray, weights: np.ndarray) -> RecursiveFit:
    """Each row holds the covariates, and then the response."""
    p = rows.shape[1] - 1
    if not len(rows):
        return fixed_fit(np.zeros(p), np.zeros((0, p)))
    if len(rows) <= p:
        return _minimum_norm_fit(rows, weights)
    return _recursive_fit(least_squares(rows[:, :-1], rows[:, -1], weights), rows)


def _recursive_fit(fit: Fit, subdata: np.ndarray) -> RecursiveFit:
    """The subdata holds each column's extremes, and so gives the ranges that the minimum norm is taken in."""
    q = len(fit.kept)
    aliasing = fit.aliasing
    if aliasing is None:
        aliased = np.arange(0)
        relations = shares = np.zeros((0, q))
        center = fit.center
        coef = fit.coef
        root = fit.root
    else:
        aliased = aliasing.aliased
        relations = aliasing.relations
        shares = aliasing.shares(np.ptp(subdata[:, :-1], axis=0))
        center = aliasing.center
        coef = aliasing.minimum_norm(fit.coef, shares)
        root = aliasing.minimum_norm(fit.root, shares)
    return RecursiveFit(
        kept=fit.kept,
        aliased=aliased,
        center=np.append(center, fit.level),
        whitener=np.ascontiguousarray(fit.root.T),
        intercept_scale=np.array([fit.weight**-0.5]),
        initial_coef=np.ascontiguousarray(fit.coef),
        alias_coef=np.ascontiguousarray(relations),
        alias_shares=shares,
        alias_tolerance=fit.slack[aliased],
        leverage_weights=_leverage_weights(root),
        coef=np.array(coef),
        coef_change=np.zeros(q + 1),
        covariance=np.eye(q + 1),
        rss=np.array([fit.rss]),
        amplification=np.zeros(1),
        eigenvalue_bound=np.ones(1),
        centred=np.zeros(q),
        whitened=np.zeros(q + 1),
        gain=np.zeros(q + 1),
    )


def _leverage_weights(root: np.ndarray) -> np.ndarray:
    """Weights with offset' V offset <= weights @ offset**2, where V = root @ root' is the slopes' covariance.

    They are the variances, times a bound on the largest eigenvalue of the correlation matrix R. That bound
    is the 4th root of the sum of the 4th powers of all its eigenvalues: sqrt(|R @ R|) in the Frobenius norm.
    """
    variances = (root * root).sum(axis=1)
    varied = variances > 0  # the slope of a constant column is always 0
    unit_rows = root[varied] / np.sqrt(variances[varied])[:, None]
    correlations = unit_rows @ unit_rows.T
    return np.asarray(variances * np.sqrt(np.linalg.norm(correlations @ correlations)))


def _minimum_norm_fit(rows: np.ndarray, weights: np.ndarray) -> RecursiveFit:
    """With no more rows than columns, the slopes of `Aliasing.minimum_norm` cost less as Z' (ZZ')^-1 y."""
    center, centred = center_rows(rows, weights)
    X = centred[:, :-1]
    y = centred[:, -1]
    n = len(rows)
    scale = np.ptp(rows[:, :-1], axis=0)
    is_constant = scale <= _CONSTANT_SPREAD * np.abs(center[:-1])
    scale[is_constant] = np.inf  # which gives such a column a slope of 0
    Z = X / scale
    gram = Z @ Z.T
    gram += _JITTER * (gram.trace() / n or 1.0) * np.eye(n)
    pseudo_inverse = np.linalg.solve(gram, Z) / scale  # transposed
    return fixed_fit(y @ pseudo_inverse, np.ascontiguousarray(pseudo_inverse))
