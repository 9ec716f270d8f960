"""The labels of states before version 4, in which 1.5 and 1.50 were two and NA was always one."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from iboss_stream._batches.batch import Batch
from iboss_stream._batches.cells import as_text, key_name
from iboss_stream._batches.column import Labels, Names
from iboss_stream._batches.spelling import label_under
from iboss_stream._design.key_columns import KeyColumns
from iboss_stream._design.label_facts import GAP_WORDS, LabelFacts
from iboss_stream._design.level_names import encode
from iboss_stream._options import columns_in
from iboss_stream._sketch.kernels.key_index import hash_texts, keys_of

_PADDED = re.compile(r"(-?\d+)\.0+|(\d{4}-\d\d-\d\d)[ T]00:00:00(?:\.0+)?")


def old_name(text: str) -> str:
    """Of all spellings of numbers and times, only 3.0 for 3 and a midnight for its day were known."""
    if whole := _PADDED.fullmatch(text):
        return whole[1] or whole[2]
    return str(key_name(text)) if " days " in text else text


def with_old_names(batch: Batch, columns: Collection[str], by: Collection[str] = ()) -> Batch:
    """The batch with the names that these columns' cells used to have. Groups are named by their cells."""

    def renamed(column: str, labels: Labels) -> Labels:
        respell = key_name if column in by else old_name
        pairs = zip(labels.cells, labels.names, strict=True)
        return replace(labels, names=Names(name and respell(str(as_text(cell))) for cell, name in pairs))

    return replace(
        batch,
        labels={
            name: renamed(name, each) if name in columns else each for name, each in batch.labels.items()
        },
    )


def version_4_labels(
    keys: KeyColumns,
    levels: Mapping[str, Sequence[str]],
    absorbed: Sequence[str],
    split: Mapping[str, Any] | None,
) -> LabelFacts:
    """From the stored names: the levels of C(), those of all absorbed columns, and the cells of groups' keys.

    Names are converted where they can be. Clusters have only hashes, and a file now reads 0,5 as 0.5.
    """
    by = split["keywords"].get("by", []) if split else []
    cells = zip(*(key for _, key, _ in split["parts"]), strict=True) if split else ()
    groups = dict(zip([by] if isinstance(by, str) else by, cells, strict=False))
    named = {**dict.fromkeys(keys.absorbed_columns, absorbed), **levels}
    old = {name for name, each in named.items() if len(set(map(key_name, each))) < len(each)}
    named |= {name: [cell for cell in cells if isinstance(cell, str)] for name, cells in groups.items()}
    old |= {name for name, each in named.items() if any(map(_depends_on_the_mark, each))}
    # A cluster that is also absorbed has the same keys, and those are converted with it.
    clusters = {column for name in keys.cluster if name not in keys.absorb for column in columns_in(name)}
    old |= clusters.difference(groups)
    if not old.isdisjoint(keys.absorbed_columns):
        old.update(keys.absorbed_columns)
    has_gap_words = {name for name, each in named.items() if not GAP_WORDS.isdisjoint(each)}
    return LabelFacts(dict.fromkeys(sorted(has_gap_words | clusters), False), {}, tuple(sorted(old)))


def _depends_on_the_mark(text: str) -> bool:
    return len({key_name(text), label_under(".", text), label_under(",", text)}) > 1


def version_4_levels(levels: Mapping[str, Sequence[str]], old: Collection[str]) -> dict[str, tuple[str, ...]]:
    """Of C(). A level that would repeat another keeps its name."""
    converted = {}
    for column, each in levels.items():
        names = [old_name(level) if column in old else str(key_name(level)) for level in each]
        pairs = enumerate(zip(each, names, strict=True))
        converted[column] = tuple(
            level if name in each or name in names[:at] else name for at, (level, name) in pairs
        )
    return converted


def rekeyed(arrays: dict[str, np.ndarray], names: tuple[str, ...]) -> tuple[str, ...]:
    """The new names of absorbed levels. Their keys are replaced in the arrays: no datum has those bits."""
    changed = [name for name in names if key_name(name) != name]
    if not changed:
        return names
    old, new = (keys_of(hash_texts(encode(each))) for each in (changed, list(map(key_name, changed))))
    order = np.argsort(old)

    def swapped(array: np.ndarray) -> np.ndarray:
        places = order.take(np.searchsorted(old, array, sorter=order), mode="clip")
        return np.where(old[places] == array, new[places], array)

    arrays |= {name: swapped(array) for name, array in arrays.items() if array.dtype == np.float64}
    return tuple(str(key_name(name)) for name in names)
