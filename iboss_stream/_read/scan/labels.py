"""Labels that are known by their bytes, so that none needs a Python object each time that it comes."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from iboss_stream._batches.column import Labels, Names
from iboss_stream._read.scan.kernels import encode_labels
from iboss_stream._read.scan.machine import PADDING

_HASH_SEED = int.from_bytes(os.urandom(7))  # so that no set of labels is slow every time
_FEW = 256  # labels cost little to read anew for each batch


class Texts(NamedTuple):
    """Text i is text[edges[i] : edges[i + 1]], and the first edge is 0."""

    text: np.ndarray
    edges: np.ndarray

    def plus(self, other: Texts) -> Texts:
        return Texts(
            np.append(self.text, other.text), np.append(self.edges, len(self.text) + other.edges[1:])
        )

    def only(self, is_kept: np.ndarray) -> Texts:
        sizes = np.diff(self.edges)
        return Texts(self.text[np.repeat(is_kept, sizes)], np.append(0, sizes[is_kept].cumsum()))


_NOTHING = Texts(np.zeros(0, np.uint8), np.zeros(1, np.int64)), Labels.of([])


class Vocabulary:
    """The labels that a column has had lately.

    Batches that bring no new one get the very same `Names`, so all that follows from those is done once.
    What it knows is replaced and never changed, so threads may share it.
    """

    _known = _NOTHING

    def labels(self, codes: np.ndarray, entries: Texts, read: Callable[[], list[Any]]) -> Labels:
        """Of rows whose `codes` index the entries. `read` gives the cell that each entry spells."""
        size = len(entries.edges) - 1
        if size <= _FEW:
            return Labels.encoded(codes, read())
        texts, known = self._known
        count = len(known.cells)
        text, edges = texts.plus(entries)
        numbers, firsts = distinct_spans(with_padding(text), edges[:-1], edges[1:])
        if len(firsts) > count:
            cells = read()
            if count > 2 * size:  # most have gone out of use, as in a sorted column
                self._known = _NOTHING
                return Labels.encoded(codes, cells)
            new = firsts[count:] - count
            added = Labels.encoded(known.codes, [cells[at] for at in new.tolist()])
            known = Labels(known.codes, [*known.cells, *added.cells], Names(known.names + added.names))
            self._known = texts.plus(entries.only(np.bincount(new, minlength=size) > 0)), known
        return replace(known, codes=numbers[count:].take(codes))


def with_padding(text: bytes | np.ndarray) -> np.ndarray:
    """A copy that the kernels may read beyond the end of."""
    return np.concatenate([np.frombuffer(text, np.uint8), PADDING])


def distinct_spans(text: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each span's code, and each code's first span. The text is padded. A length of -1 may mark a null."""
    slots = np.zeros(2 << len(starts).bit_length(), np.int32)
    codes, firsts = np.empty((2, len(starts)), np.int64)
    return codes, firsts[: encode_labels(text, starts, ends, _HASH_SEED, slots, codes, firsts)]
