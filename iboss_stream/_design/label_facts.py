"""What a stream has shown of its columns of labels: whether NA is a gap in them, and which look alike."""

from __future__ import annotations

import functools
import itertools
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from iboss_stream._batches.batch import Batch
from iboss_stream._batches.cells import MISSING_WORDS, TRUTH_WORDS, to_label
from iboss_stream._batches.choice import HEAD_ROWS
from iboss_stream._batches.column import Labels, Names
from iboss_stream._batches.lookalikes import MAX_COMPARED, alike_sets, lookalike_note
from iboss_stream._batches.spelling import TEXT, fold, kind_of_cell
from iboss_stream._design.expressions import QUOTED

GAP_WORDS = frozenset(
    "".join(letters)
    for word in MISSING_WORDS
    for letters in itertools.product(*({letter, letter.upper()} for letter in word))
)
"""In every mixture of cases, so that a batch's labels are searched in one call."""


def label_census(labels: Labels) -> Counter[str]:
    """How many rows have each kind of label."""
    codes, rows = np.unique(labels.codes, return_counts=True)
    counts = Counter[str]()
    for code, count in zip(codes.tolist(), rows.tolist(), strict=True):
        if (name := labels.names[code]) and name not in GAP_WORDS:
            counts[TEXT if name[0].isalpha() and name not in TRUTH_WORDS else kind_of_cell(name)] += count
    return counts


@functools.lru_cache(32)
def quoted_in(*texts: str | None) -> frozenset[str]:
    """The labels that a formula or a filter spells out."""
    found = (match[0][1:-1] for text in texts for match in QUOTED.finditer(text or "") if not match["name"])
    return frozenset(filter(None, map(to_label, found)))


def are_numbers(counts: Mapping[str, Counter[str]]) -> dict[str, bool]:
    """For each column that has had a label, whether most were numbers or dates rather than words."""
    return {name: 2 * kinds[TEXT] < kinds.total() for name, kinds in counts.items() if kinds}


@dataclass(frozen=True)
class LabelFacts:
    numeric: dict[str, bool] = field(default_factory=dict)
    """By `are_numbers`, of the stream's first rows. Among numbers NA is a gap. Among words it is Namibia."""
    spellings: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """The words seen in clusters and filters, which keep no names of their own."""
    old_names: tuple[str, ...] = ()
    """The columns that go on with the names of an earlier release, as its own cannot be converted."""

    def knowing(self, batch: Batch) -> LabelFacts:
        """With a verdict on any column whose first labels come only now."""
        counts = {}
        for name in sorted(batch.labels.keys() - self.numeric.keys()):
            labels = batch.labels[name]
            is_label = ~labels.mapped(lambda label: label is None or label in GAP_WORDS, bool)
            counts[name] = label_census(labels[np.flatnonzero(is_label)[:HEAD_ROWS]])
        return replace(self, numeric=self.numeric | are_numbers(counts)) if counts else self

    def with_gaps(self, batch: Batch, quoted: Collection[str]) -> Batch:
        """The batch without words such as NA among numbers, unless the formula or the filter quotes them."""
        for name, labels in batch.labels.items():
            if self.numeric.get(name) and (gaps := GAP_WORDS.intersection(labels.names).difference(quoted)):
                names = Names(None if label in gaps else label for label in labels.names)
                batch = replace(batch, labels={**batch.labels, name: replace(labels, names=names)})
        return batch

    def seeing(self, batch: Batch, column: str, like: Collection[str] | None = None) -> LabelFacts:
        """With the words of a column: all of them, or those that look `like` one of these."""
        known = self.spellings.get(column, ())
        labels = batch.labels[column]
        if self.numeric.get(column) or len(known) > MAX_COMPARED:
            return self
        if like is not None:
            meant = set(map(fold, like))
            new = {name for name in labels.names if name and fold(name) in meant}
            new |= {text for text in like if fold(text) in map(fold, new)}
        elif new := set(filter(None, labels.names)).difference(known):
            # A categorical column also lists labels that no row has.
            new.intersection_update(itertools.compress(labels.names, np.bincount(labels.codes).tolist()))
        if not (new := new.difference(known)):
            return self
        words = (*known, *itertools.islice(new, MAX_COMPARED + 1))
        return replace(self, spellings=self.spellings | {column: words})

    def merged(self, other: LabelFacts) -> LabelFacts:
        spellings = {
            name: (*{*words, *self.spellings.get(name, ())},) for name, words in other.spellings.items()
        }
        old_names = tuple(dict.fromkeys((*self.old_names, *other.old_names)))
        return LabelFacts(other.numeric | self.numeric, self.spellings | spellings, old_names)

    def to_save(self) -> LabelFacts:
        """With only the words that a warning shows, and in one order."""
        spellings = {
            name: alike
            for name, words in sorted(self.spellings.items())
            if len(words) <= MAX_COMPARED and (alike := tuple(itertools.chain(*alike_sets(words))))
        }
        return replace(self, numeric=dict(sorted(self.numeric.items())), spellings=spellings)

    def notes(self, discreet: bool) -> Iterator[str]:
        for name, words in self.spellings.items():
            if len(words) <= MAX_COMPARED and (note := lookalike_note("labels", name, words, discreet)):
                yield note
