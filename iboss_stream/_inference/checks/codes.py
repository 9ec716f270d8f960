"""Values that look like codes for a missing value."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from iboss_stream._inference.fits.data import FitData

_LEAST_DISTINCT = 10
"""A column with fewer values is a scale or a count, in which gaps and repeats are normal."""
_GAP_IN_RANGES = 3
"""A code is further from its nearest value than this many times the range of all the others."""


def suspected_codes(data: FitData) -> Iterator[tuple[str, float, int]]:
    """Extremes like -9999: cut off from the rest by a wide gap, and repeated or made of nines.

    Gives the feature or the response, the value, and a row that holds it: of the subdata or, from k on, of
    the sample. Many copies of a code share out their leverage, so no single row's diagnostics would show it.
    """
    if not data.k:
        return
    kept = data.selected.as_given.followed_by(data.sampled.as_given)
    columns = np.column_stack([kept.X, kept.y])
    for j in _with_empty_middle(columns):
        is_distinct_row = np.concatenate([np.ones(data.k, bool), data.is_other])
        values, counts = np.unique(columns[is_distinct_row, j], return_counts=True)
        if len(values) < _LEAST_DISTINCT:
            continue
        for end, rest in ((0, values[1:]), (-1, values[:-1])):
            value = float(values[end])
            isolated = abs(value - rest[end]) > _GAP_IN_RANGES * (rest[-1] - rest[0])
            if not isolated or not (counts[end] > 1 or _is_nines(value)):
                continue
            if value != 0 or not _is_product(columns, j):
                yield (*data.features, data.target)[j], value, int(np.argmax(columns[:, j] == value))


def _with_empty_middle(X: np.ndarray) -> list[int]:
    """A code leaves all other values in a quarter of the range. This spares most columns a sort."""
    low = X.min(axis=0)
    high = X.max(axis=0)
    in_middle = np.abs(X - (low + high) / 2) < (high - low) / 5
    is_share = (low == 0) & (high == 1)  # or an indicator, even if imputed values lie between the two
    return np.flatnonzero(~in_middle.any(axis=0) & ~is_share).tolist()


def _is_nines(value: float) -> bool:
    """As 9, -999 and 99.9 are."""
    return abs(value) >= 9 and not f"{abs(value):.15g}".strip("9.")


def _is_product(X: np.ndarray, j: int) -> bool:
    """Whether column j equals another wherever it is not 0, as that one's product with an indicator does."""
    rows = X[X[:, j] != 0]
    return bool((rows == rows[:, [j]]).all(axis=0).sum() > 1)
