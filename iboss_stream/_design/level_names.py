"""The text of each absorbed level. Sketches know a level only by its key."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from iboss_stream._sketch.kernels.key_index import hash_texts, keys_of

_SPARE_NAMES = 4096  # unused ones that are never worth a search
_SPARE_BYTES = 2**20


class _SortedRun(NamedTuple):
    keys: np.ndarray  # rising
    texts: np.ndarray  # bytes objects

    def locate(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where each key would be, and whether it is there."""
        places = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return places, self.keys[places] == keys

    def merged(self, other: _SortedRun) -> _SortedRun:
        """The runs must have no key in common."""
        places = np.searchsorted(self.keys, other.keys)
        return _SortedRun(
            np.insert(self.keys, places, other.keys), np.insert(self.texts, places, other.texts)
        )


@dataclass(frozen=True)
class LevelNames:
    """Immutable, so that drafts, groups and estimates can share it.

    Each run is less than half as long as the one before. So there are few, and new names rarely cost a
    copy of all the old ones.
    """

    runs: tuple[_SortedRun, ...] = ()
    in_use: int = 0
    """How many there were when the unused ones were last dropped."""
    nbytes: int = 0
    """Of the texts."""
    nbytes_in_use: int = 0

    @classmethod
    def of(cls, names: Sequence[str]) -> LevelNames:
        texts = encode(names)
        return cls().plus(keys_of(hash_texts(texts)), texts)

    def __len__(self) -> int:
        return sum(len(run.keys) for run in self.runs)

    @property
    def has_doubled(self) -> bool:
        """If so, many may be of rows that were skipped, or of windows that are forgotten."""
        return (
            len(self) > 2 * self.in_use + _SPARE_NAMES or self.nbytes > 2 * self.nbytes_in_use + _SPARE_BYTES
        )

    def plus(self, keys: np.ndarray, texts: Sequence[bytes] | np.ndarray) -> LevelNames:
        """With these too. Any that are known already are passed over."""
        keys, rows = np.unique(keys, return_index=True)
        for run in self.runs:
            _, is_known = run.locate(keys)
            keys = keys[~is_known]
            rows = rows[~is_known]
        if not len(keys):
            return self
        last = _SortedRun(keys, np.fromiter(map(texts.__getitem__, rows.tolist()), object, len(rows)))
        nbytes = self.nbytes + sum(map(len, last.texts))
        runs = list(self.runs)
        while runs and len(runs[-1].keys) <= 2 * len(last.keys):
            last = runs.pop().merged(last)
        return replace(self, runs=(*runs, last), nbytes=nbytes)

    def merged(self, other: LevelNames) -> LevelNames:
        names = self
        for run in other.runs:
            names = names.plus(*run)
        return names

    def only(self, keys: np.ndarray) -> LevelNames:
        """Without the names of other keys."""
        keys = np.unique(keys)
        names = LevelNames().plus(keys, self.texts(keys))
        return replace(names, in_use=len(keys), nbytes_in_use=names.nbytes)

    def all(self) -> tuple[str, ...]:
        return tuple(text.decode() for run in self.runs for text in run.texts)

    def texts(self, keys: np.ndarray) -> np.ndarray:
        texts = np.empty(len(keys), object)
        unnamed = len(keys)
        for run in self.runs:
            places, found = run.locate(keys)
            texts[found] = run.texts[places[found]]
            unnamed -= int(found.sum())
        if unnamed:
            raise ValueError("an absorbed level has no name")
        return texts


def encode(names: Sequence[str | None]) -> list[bytes]:
    """Bytes that were not valid text are spelt out, so that a name can be saved and still has its key."""
    return [name.encode("utf-8", "backslashreplace") if name else b"" for name in names]
