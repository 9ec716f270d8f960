"""How a stream with no name is known again: in a copy of its state, and in any that went on from there."""

from __future__ import annotations

import hashlib
import secrets
from dataclasses import dataclass, field, replace

import numpy as np

from iboss_stream._batches.batch import Batch

_TELLING_CHANGES = 32
"""Two streams of nothing but tosses of a coin change at the same rows so often with a chance of 3^-32."""
_CHUNK = 4096  # rows


@dataclass
class Token:
    """A random name. All copies in memory share this object, so each knows if any was saved with it."""

    text: str = field(default_factory=lambda: secrets.token_hex(8))
    is_needed: bool = False


@dataclass(frozen=True)
class Onset:
    """A hash of the first rows at which the response changes.

    Other rows say little, since different shards may well begin with the same days and no sales. Until
    there are enough changes, the stream goes by a token. That is saved only if it has to be, so that equal
    tables give equal bytes.
    """

    digest: str = ""
    changes: int = 0
    last: float | None = None
    """The latest response, while changes are still looked for."""
    token: Token | None = None

    @property
    def is_telling(self) -> bool:
        return self.changes >= _TELLING_CHANGES

    @property
    def identities(self) -> list[str]:
        """Two streams that share one began with the same rows."""
        by_rows = [self.digest] if self.is_telling else []
        return [*by_rows, self.token.text] if self.token else by_rows

    def after(self, batch: Batch) -> Onset:
        """With the stream's next rows, which have positions. Their batching makes no difference."""
        onset = self
        for start in range(0, batch.size, _CHUNK):
            if onset.is_telling:
                break
            onset = onset._after(batch, start)
        return onset

    def for_saving(self) -> Onset:
        if self.token and not self.is_telling:
            self.token.is_needed = True
        return self if self.token and self.token.is_needed else replace(self, token=None)

    def _after(self, batch: Batch, start: int) -> Onset:
        assert batch.y is not None and batch.position is not None
        y = batch.y[start : start + _CHUNK].astype(np.float64)
        usable = np.flatnonzero(np.isfinite(y))
        before = np.append(np.nan if self.last is None else self.last, y[usable][:-1])
        changed = usable[y[usable] != before][: _TELLING_CHANGES - self.changes]
        if not len(changed):
            return self
        rows = start + changed
        positions = batch.position[rows] if isinstance(batch.position, np.ndarray) else batch.position + rows
        others = [each[rows] for each in (batch.y, batch.time, batch.weight) if each is not None]
        numbers = np.column_stack([positions, batch.matrix(rows), *others])
        numbers[np.isnan(numbers)] = np.nan  # routes differ in its bits
        labels = [batch.labels[name][rows].tolist() for name in sorted(batch.labels)]
        digest = self.digest
        for row, *texts in zip(numbers, *labels, strict=True):
            digest = hashlib.blake2b(
                row.tobytes() + ascii([digest, texts]).encode(), digest_size=8
            ).hexdigest()
        changes = self.changes + len(rows)
        last = float(y[changed[-1]]) if changes < _TELLING_CHANGES else None
        return Onset(digest, changes, last, self.token)
