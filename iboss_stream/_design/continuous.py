"""In ivreg's "y ~ x | z", z is an instrument. Here it would be absorbed, and leave next to nothing to fit."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from iboss_stream._batches.batch import Batch
from iboss_stream._batches.cells import to_number
from iboss_stream._errors import OptionError
from iboss_stream._options import formula_parts

_LEAST_ALONE = 10
_SHARE_ALONE = 0.2
"""Of the rows. Whole numbers, and fractions that recur as doses or months do, may well be levels."""
_LEVELS_READ = 1000
_TELLING_BATCH = 10_000
"""Rows. In fewer, the periods of a panel that is sorted by unit may not have recurred yet."""


def refuse_continuous(
    formula: str | None, column: str, names: Sequence[object] | np.ndarray, counts: np.ndarray
) -> None:
    """Stop if many rows each have a fraction of their own, in a column that stands bare after the bar."""
    parts = formula_parts(formula or "")
    if not parts.effects or parts.instruments is not None or "C(" in parts.effects:
        return
    alone = np.flatnonzero(counts == 1)
    if len(alone) < max(_LEAST_ALONE, _SHARE_ALONE * counts.sum()):
        return
    some = (names[at] for at in alone[:_LEVELS_READ])
    numbers = [to_number(name.decode() if isinstance(name, bytes) else name) for name in some]
    if sum(number is not None and number % 1 > 0 for number in numbers) > len(numbers) / 2:
        raise OptionError(
            f"{column!r} holds continuous numbers, but what follows '|' is absorbed, with an effect for each "
            "value. If z is an instrument for price, write 'y ~ x | price ~ z', or 'y ~ 1 | price ~ z'. To "
            f"absorb it after all, write C({column})"
        )


def refuse_continuous_early(formula: str | None, absorbed: Sequence[str], first: Batch) -> None:
    """From a long first batch, rather than after every row has been given a level."""
    if first.size >= _TELLING_BATCH:
        for column in filter(first.labels.__contains__, absorbed):
            labels = first.labels[column]
            refuse_continuous(formula, column, labels.names, np.bincount(labels.codes))
