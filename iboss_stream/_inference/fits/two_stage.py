"""Two-stage least squares, as least squares on combinations of the columns kept.

With the first stage's fit X^ = Z Pi, the slopes b are those of y on X^, and the residuals are u = y - X b.
Least squares of X^ b + u on X^ has the same slopes and residuals, since X^'u = 0. So its classic, clustered
and robust errors are those of two-stage least squares, and no covariance needs to know of instruments.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from iboss_stream._inference.fits.data import Clusters, FitData, KeptRows, Stages
from iboss_stream._inference.fits.lstsq import Fit, Observations, least_squares_from
from iboss_stream._sketch.table import Table, triangle_cells

_MOST_CELLS = 2**18  # of scatters that are unpacked at a time


def stages_of(data: FitData, first: Sequence[FitData], wide: FitData, places: Sequence[int]) -> Stages:
    """`wide` has the first stages' features, then their responses, and then that of `data`.

    Each matrix below says how its columns combine those of `wide`. There, `data` has its own at `places`.
    """
    columns = np.eye(len(wide.means))
    exogenous = len(first[0].features)
    Z, X, y = columns[:, :exogenous], columns[:, places[:-1]], columns[:, -1]
    endogenous = [places.index(exogenous + at) for at in range(len(first))]

    X_hat = X.copy()
    for j, stage in zip(endogenous, first, strict=True):
        X_hat[:, j] = Z[:, stage.overall_fit.kept] @ stage.overall_fit.coef
    fit = _least_squares(wide, X_hat, y)
    is_identified = len(fit.kept) >= len(_least_squares(wide, X, y).kept)
    if not is_identified:  # any slope that was left would take up the effects of the others
        X_hat[:, endogenous] = 0.0
        fit = _least_squares(wide, X_hat, y)
    b = fit.coef
    u = y - X[:, fit.kept] @ b
    second = _combined(wide, X_hat, X_hat[:, fit.kept] @ b + u, data)

    # Instruments may explain each of several columns well, yet all in one way. So judge them by what they
    # explain of each beyond the others: its residual from two-stage least squares on those. A column of the
    # inverse of X^'X^ gives that (Sanderson and Windmeijer, 2016).
    conditional = []
    if len(first) > 1 and np.isin(endogenous, fit.kept).all():
        for j, stage in zip(endogenous, first, strict=True):
            residual = X[:, fit.kept] @ fit.root @ fit.root[fit.kept.tolist().index(j)]
            conditional.append(_combined(wide, Z, residual, stage))
    return Stages(tuple(first), second, tuple(conditional), is_identified)


def _least_squares(wide: FitData, X: np.ndarray, y: np.ndarray) -> Fit:
    assert wide.cross is not None
    T = np.column_stack([X, y])
    scatter = T.T @ wide.cross.scatter @ T
    return least_squares_from(scatter, wide.cross.means @ T, wide.weight, wide.has_intercept)


def _combined(wide: FitData, X: np.ndarray, y: np.ndarray, like: FitData) -> FitData:
    """The data `like`, with the sums of these combinations and no kept rows."""
    assert wide.cross is not None and like.cross is not None
    T = np.column_stack([X, y])
    # A first stage's intercept gives each fitted column the mean of the real one.
    means = like.means if wide.has_intercept else wide.cross.means @ T
    scatter = T.T @ wide.cross.scatter @ T

    def blocks(table: Table | None) -> Table | None:
        if table is None:
            return None
        offsets = (table.centred_means if wide.has_intercept else table.origins + table.offsets) @ T
        # Each block keeps its real mean, by which robust errors know a dummy's codes.
        origins = np.broadcast_to(means if wide.has_intercept else 0.0, offsets.shape)
        parts = table.counts, table.weights, origins, offsets, _triangles(table.triangles, T)
        return Table(np.column_stack(parts), len(means))

    def ways(clusters: Sequence[Clusters]) -> tuple[Clusters, ...]:
        return tuple(
            way._replace(scatter=_triangles(way.scatter, T), means=way.means @ T) for way in clusters
        )

    no_rows = KeptRows(Observations(X[:0], y[:0]), like.selected.ids[:0], like.selected.heap[:0])
    return replace(
        like,
        selected=no_rows,
        sampled=no_rows,
        cross=like.cross._replace(origin=means, mean=np.zeros_like(means), scatter=scatter),
        blocks=blocks(wide.blocks),
        beside=blocks(wide.beside),
        clusters=ways(wide.clusters),
        stand_ins=ways(wide.stand_ins),
    )


def _triangles(triangles: np.ndarray, T: np.ndarray) -> np.ndarray:
    """T'ST for each scatter S, as they are stored."""
    high, low = np.tril_indices(T.shape[1])
    pieces = np.array_split(triangles, len(triangles) * len(T) ** 2 // _MOST_CELLS + 1)
    return np.vstack([(T.T @ piece[:, triangle_cells(len(T))] @ T)[:, high, low] for piece in pieces])
