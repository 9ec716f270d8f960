"""Names the columns that an aliased one depends on, since their slopes take up its effect."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from iboss_stream._inference.fits.estimability import Aliasing
from iboss_stream._inference.results.hypotheses import term_of

_MOST_LEVELS_NAMED = 3  # of one term
_MOST_NAMED = 20


def dependence_note(features: Sequence[str], aliasing: Aliasing, aliased: list[int]) -> str:
    """A sentence on all columns in the relations of these aliased ones. It is empty if they are constant."""
    varied = np.intersect1d(aliased, aliasing.aliased[aliasing.relations.any(axis=1)])
    if not len(varied):
        return ""
    names = _by_term([features[j] for j in aliasing.involved(varied)])
    return f"These columns are linearly dependent, so the data cannot tell their effects apart: {names}."


def _by_term(names: list[str]) -> str:
    """The many levels of a term are counted, so that they do not crowd out the other columns."""
    terms = defaultdict(list)
    for name in names:
        terms[term_of(name)].append(name)
    parts: list[str] = []
    for term, columns in terms.items():
        many = len(columns) > _MOST_LEVELS_NAMED
        parts += [f"{len(columns)} levels of {term!r}"] if many else map(repr, columns)
    rest = f" and {len(parts) - _MOST_NAMED} more" if len(parts) > _MOST_NAMED else ""
    return ", ".join(parts[:_MOST_NAMED]) + rest
