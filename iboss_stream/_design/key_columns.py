"""The columns of `absorb=` and `cluster=`, which a sketch keeps as keys after the design's own columns."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from iboss_stream._batches.batch import Batch, Columns
from iboss_stream._batches.column import Labels, Names
from iboss_stream._design.level_names import LevelNames, encode
from iboss_stream._options import EACH_ROW, columns_in, combination
from iboss_stream._sketch.kernels.heaps import LARGEST
from iboss_stream._sketch.kernels.key_index import ODD_MULTIPLIER, KeyIndex, hash_texts, keys_of


@dataclass(frozen=True)
class KeyColumns:
    """There is a key for each name in `absorb`, and then for each in `cluster`. A name may be "a^b"."""

    absorb: tuple[str, ...] = ()
    cluster: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.absorb) + len(self.cluster)

    @cached_property
    def absorbed_columns(self) -> tuple[str, ...]:
        return tuple(column for name in self.absorb for column in columns_in(name))

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Of the columns that are read."""
        of_clusters = (column for name in self.cluster if name != EACH_ROW for column in columns_in(name))
        return tuple(dict.fromkeys((*self.absorbed_columns, *of_clusters)))

    def wanted(self, columns: Columns) -> Columns:
        """The design's columns, and these."""
        if not self:
            return columns
        labels = tuple(dict.fromkeys((*columns.labels, *self.absorbed_columns)))
        cluster = tuple(name for name in self.names if name not in labels)
        return replace(columns, labels=(*labels, *cluster), cluster=cluster)

    def with_faults(self, batch: Batch) -> Batch:
        """The batch with a fault for each row that lacks a label."""
        missing = batch.missing_labels(self.names)
        return replace(batch, faults=[*batch.faults, *missing]) if missing else batch

    def keys(self, batch: Batch, names: LevelNames) -> tuple[list[np.ndarray], LevelNames]:
        """The columns of keys, and the names with those of the batch. A row that lacks a label has NaN."""
        hashed = cache(lambda name: _HashedLabels(_labels_of(batch, name)))
        columns = [hashed(name).row_keys for name in self.absorb]
        for name in self.absorb:
            names = names.plus(keys_of(hashed(name).hashes), hashed(name).texts)
        for name in self.cluster:
            if name == EACH_ROW:  # the sketch numbers the rows itself
                columns.append(np.ones(batch.size))
            else:
                columns.append(_combined([hashed(combination([each])) for each in columns_in(name)]))
        return columns, names


def with_key_bounds(bounds: np.ndarray, keys: int) -> np.ndarray:
    """A design's bounds, with those of the keys before the response's."""
    if not keys:
        return bounds
    return np.hstack([bounds[:, :-1], np.tile([[0.0], [LARGEST]], keys), bounds[:, -1:]])


def level_keys(batch: Batch, name: str) -> np.ndarray:
    """Each row's key for a name in `absorb`, or NaN if it has no label."""
    return _HashedLabels(_labels_of(batch, name)).row_keys


def _labels_of(batch: Batch, name: str) -> Labels:
    """Those of a column. Those of a combination are its columns' labels, with ^ between them."""
    columns = [batch.labels[column] for column in columns_in(name)]
    if len(columns) == 1:
        return columns[0]
    index = KeyIndex(len(columns))
    codes = index.number(np.column_stack([labels.codes for labels in columns]))
    parts = []
    for labels, own in zip(columns, index.keys.T.astype(np.int64).tolist(), strict=True):
        texts = labels.names
        # Escaped, so that ("a^", "b") and ("a", "^b") stay apart.
        parts.append([texts[code] and texts[code].replace("\\", "\\\\").replace("^", "\\^") for code in own])
    names = ["^".join(each) if all(each) else None for each in zip(*parts, strict=True)]
    return Labels(codes, names, Names(names))


class _HashedLabels:
    """The text and the hash of each distinct label, spelt as the key of a group is."""

    def __init__(self, labels: Labels) -> None:
        labels = labels.compact() if len(labels.names) > len(labels) else labels
        self.codes = labels.codes
        self.texts, self.hashes = labels.names.derived(_with_hashes)
        self.is_empty = labels.names.is_empty

    @cached_property
    def row_keys(self) -> np.ndarray:
        return np.where(self.is_empty, np.nan, keys_of(self.hashes)).take(self.codes)


def _with_hashes(names: Names) -> tuple[list[bytes], np.ndarray]:
    texts = encode(names)
    return texts, hash_texts(texts)


def _combined(columns: list[_HashedLabels]) -> np.ndarray:
    """Each row's key for its combination of labels."""
    first, *others = columns
    if not others:
        return first.row_keys
    hashes = first.hashes[first.codes]
    for column in others:
        hashes = hashes * ODD_MULTIPLIER + column.hashes[column.codes]  # so that (a, b) and (b, a) differ
    is_empty = np.any([column.is_empty[column.codes] for column in columns], axis=0)
    return np.where(is_empty, np.nan, keys_of(hashes))
