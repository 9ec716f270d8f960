"""The streams whose rows a model has seen, and which positions of each, so that no row counts twice."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from iboss_stream._errors import MergeError
from iboss_stream._sketch.kernels.keys import stream_salts
from iboss_stream._sketch.products import Order
from iboss_stream._state.onset import Onset

_MOST_SPANS = 64  # past this, a stream is sparse, so that state stays bounded

Spans = tuple[tuple[int, int], ...]
RetainedIds = Callable[[], np.ndarray]
"""Gives the stream, position and item of a model's retained rows. It is slow, and rarely needed."""


@dataclass(frozen=True)
class Stream:
    name: str | None
    fingerprint: str = ""
    """Stands in for the name of an unnamed stream when salting its hashes."""
    spans: Spans = ()
    """The ranges [start, stop) of positions seen, in order."""
    files: tuple[tuple[int, str | None], ...] = ()
    """The position at which each file began; None where rows from elsewhere follow a file."""
    sparse: bool = False
    """Whether `spans` also cover positions that were not seen, which may have gone to another selector."""
    mark: str = ""
    """A hash of the contents, for a stream whose name was made up and so says little."""
    onset: Onset | None = None
    """What an unnamed stream is known by."""
    split: bool = False
    """Whether the model has only the rows of one group or window, out of all that `spans` cover."""

    @property
    def identities(self) -> tuple[tuple[str, str | None], ...]:
        """Two streams that share one are the same."""
        if self.onset:
            return tuple(("onset", each) for each in self.onset.identities)
        if self.mark:
            return (("mark", self.mark),)
        return () if self.name is None else (("name", self.name),)

    def for_saving(self) -> Stream:
        return replace(self, onset=self.onset.for_saving()) if self.onset else self

    @property
    def start(self) -> int:
        return self.spans[0][0] if self.spans else 0

    @property
    def end(self) -> int:
        return self.spans[-1][1] if self.spans else 0

    def covering(self, first: int, end: int, file: str | None, positions: np.ndarray) -> Stream:
        """With [first, end) seen, or only `positions` within it if there are any."""
        sparse = self.sparse or (len(positions) > 1 and bool((np.diff(positions) > 1).any()))
        spans = self.spans
        if spans and (first == self.end or sparse or len(spans) >= _MOST_SPANS):
            sparse = sparse or first > self.end
            spans = (*spans[:-1], (spans[-1][0], end))
        else:
            spans = (*spans, (first, end))
        last_file = self.files[-1][1] if self.files else None
        files = self.files if file == last_file else (*self.files, (first, file))
        return Stream(self.name, self.fingerprint, spans, files, sparse, self.mark, self.onset, self.split)


def fingerprint(first_row: np.ndarray) -> str:
    """Without this, unnamed shards would all sample the same positions.

    Single precision, no zeros and no order make it the same for a row in any dtype or column layout.
    """
    with np.errstate(over="ignore"):
        values = first_row.astype("<f4")
    telling = np.sort(values[np.isfinite(values) & (values != 0)])
    return hashlib.sha256(telling.tobytes()).hexdigest()[:16]


def salts_of(streams: Sequence[Stream], seed: int) -> np.ndarray:
    """(2, streams): each stream's salt for ties, and its salt for the sample."""
    tags = (f"row:{s.fingerprint}" if s.name is None else f"name:{s.name}" for s in streams)
    return (
        np.array([stream_salts(seed, tag.encode(errors="surrogatepass")) for tag in tags], np.int64)
        .reshape(-1, 2)
        .T.copy()
    )


def hashes_of(streams: Sequence[Stream]) -> np.ndarray:
    """A row for each stream, with the hashes of its first and its last identity. It has at most two."""
    known_by = (stream.identities or (None,) for stream in streams)
    return np.array([(hash(each[0]), hash(each[-1])) for each in known_by], np.int64).reshape(-1, 2)


def merge_streams(
    mine: Sequence[Stream],
    theirs: Sequence[Stream],
    my_ids: RetainedIds,
    their_ids: RetainedIds,
    siblings: bool,
    suspects: Iterable[int],
) -> tuple[tuple[Stream, ...], np.ndarray]:
    """All streams, and the number that each of `theirs` has among them. Refuses rows that both have seen.

    Of `mine`, only the `suspects` are compared.
    """
    known = {each: number for number in suspects for each in mine[number].identities}

    streams = list(mine)
    numbers = []
    for their_number, stream in enumerate(theirs):
        number = next((known[each] for each in stream.identities if each in known), None)
        if number is None or (siblings and stream.mark):
            numbers.append(len(streams))
            streams.append(stream)
            continue
        ours = streams[number]
        if stream.mark:
            raise MergeError(
                f"cannot merge: {ours.name!r} and {stream.name!r} hold the same rows, which would count twice"
            )
        spans, overlap = _union(ours.spans + stream.spans)
        if overlap and not (ours.sparse or stream.sparse):
            raise _seen_twice(ours, f"positions {overlap[0]:,} to {overlap[1] - 1:,}")
        if ours.start == stream.start and not (ours.split or stream.split):
            raise _seen_twice(ours, f"position {ours.start:,}")
        if overlap:
            retained = _of_stream(my_ids(), number), _of_stream(their_ids(), their_number)
            if shared := _shared_positions(ours, stream, *retained):
                raise _seen_twice(ours, f"position {min(shared):,}")
        files = tuple(sorted(dict.fromkeys(ours.files + stream.files), key=lambda file: file[0]))
        sparse = ours.sparse or stream.sparse
        streams[number] = replace(
            ours, spans=spans, files=files, sparse=sparse, split=ours.split or stream.split
        )
        numbers.append(number)
    return tuple(streams), np.array(numbers, np.int64)


def order_of(mine: Sequence[Stream], theirs: Sequence[Stream]) -> Order:
    """When their rows came. That is known only if both sides saw parts of one named stream, and no other."""
    if len(mine) == len(theirs) == 1 and mine[0].name is not None and mine[0].name == theirs[0].name:
        if theirs[0].start >= mine[0].end:
            return Order.AFTER
        if theirs[0].end <= mine[0].start:
            return Order.BEFORE
    return Order.UNKNOWN


def _union(spans: Spans) -> tuple[Spans, tuple[int, int] | None]:
    """The spans joined, and the first range that two of them share."""
    joined: list[tuple[int, int]] = []
    overlap = None
    for start, stop in sorted(spans):
        if not joined or start > joined[-1][1]:
            joined.append((start, stop))
            continue
        last_start, last_stop = joined[-1]
        if overlap is None and start < last_stop:
            overlap = start, min(last_stop, stop)
        joined[-1] = last_start, max(last_stop, stop)
    return tuple(joined), overlap


def _of_stream(ids: np.ndarray, number: int) -> np.ndarray:
    """The position and item of one stream's rows."""
    return ids[ids[:, 0] == number, 1:]


def _shared_positions(a: Stream, b: Stream, in_a: np.ndarray, in_b: np.ndarray) -> set[int]:
    """Ranges with gaps cannot show an overlap, so compare the retained rows.

    Both samples favour the rows with the lowest hashes, so rows that both have seen are likely to be in both.
    """
    in_both = set(map(tuple, in_a.tolist())) & set(map(tuple, in_b.tolist()))
    shared = {position for position, _ in in_both}
    for stream, other, in_other in ((a, b, in_b), (b, a, in_a)):
        if not stream.sparse:
            # The other surely saw its retained rows, and the ends of its spans.
            ends = [position for start, stop in other.spans for position in (start, stop - 1)]
            seen = np.array([*in_other[:, 0], *ends])
            edges_passed = np.searchsorted(np.ravel(stream.spans), seen, "right")
            shared.update(seen[edges_passed % 2 == 1].tolist())
    return shared


def _seen_twice(stream: Stream, what: str) -> MergeError:
    if stream.name is None:
        return MergeError(
            "cannot merge: both have the same rows, which would count twice. One is a copy of the other, has "
            "gone on from it, or has read the same data. If they only look alike, give each a stream name."
        )
    return MergeError(
        f"cannot merge: both selectors saw {what} of stream {stream.name!r}, and those rows would count "
        "twice. Give different streams different names."
    )
