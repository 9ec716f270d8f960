"""Names the columns that an aliased one depends on, since their slopes take up its effect."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from iboss_stream._inference.fits.estimability import Aliasing

_LEVEL = re.compile(r"\[.*?\]")
_MOST_LEVELS_NAMED = 3  # of one term
_MOST_NAMED = 20


def dependence_note(features: Sequence[str], aliasing: Aliasing | None, aliased: list[int]) -> str:
    """A sentence on all columns in the relations of these aliased ones. It is empty if they are constant."""
    if aliasing is None:
        return ""
    wanted = np.isin(aliasing.aliased, aliased) & aliasing.relations.any(axis=1)
    if not wanted.any():
        return ""
    involved = np.union1d(aliasing.aliased[wanted], aliasing.kept[aliasing.relations[wanted].any(axis=0)])
    names = _by_term([features[j] for j in involved])
    return f"These columns are linearly dependent, so the data cannot tell their effects apart: {names}."


def _by_term(names: list[str]) -> str:
    """The many levels of a term are counted, so that they do not crowd out the other columns."""
    terms = defaultdict(list)
    for name in names:
        terms[_LEVEL.sub("", name)].append(name)
    parts: list[str] = []
    for term, columns in terms.items():
        many = len(columns) > _MOST_LEVELS_NAMED
        parts += [f"{len(columns)} levels of {term!r}"] if many else map(repr, columns)
    rest = f" and {len(parts) - _MOST_NAMED} more" if len(parts) > _MOST_NAMED else ""
    return ", ".join(parts[:_MOST_NAMED]) + rest
