"""Keys and levels that differ only in what people do not see. They stay apart, with a warning."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterable

from iboss_stream._batches.spelling import fold

MAX_COMPARED = 10_000  # more labels are identifiers, in which case may well matter
_SHOWN = 3


def lookalike_note(what: str, column: str, labels: Iterable[str], discreet: bool = False) -> str | None:
    """`what` is "groups", "levels" or "labels", and `labels` are the cells of `column` that name them.

    A `discreet` note shows none of them.
    """
    alike = alike_sets(labels)
    if not alike:
        return None
    more = f", and {len(alike) - _SHOWN:,} more" if len(alike) > _SHOWN else ""
    examples = "" if discreet else f": {'; '.join(map(_shown, alike[:_SHOWN]))}{more}"
    return (
        f"Some {what} of {column!r} look alike, but are kept apart as they differ in case, spaces or the "
        f"encoding of accents{examples}."
    )


def alike_sets(labels: Iterable[str]) -> list[list[str]]:
    spellings: dict[str, list[str]] = {}
    for label in set(labels):
        spellings.setdefault(fold(label), []).append(label)
    return sorted(sorted(each) for each in spellings.values() if len(each) > 1)


def _shown(labels: list[str]) -> str:
    """With escapes, where they would otherwise print the same."""
    print_alike = len({unicodedata.normalize("NFC", label) for label in labels}) < len(labels)
    return " and ".join(f"{label!a:.60}" if print_alike else f"{label!r:.60}" for label in labels[:_SHOWN])
