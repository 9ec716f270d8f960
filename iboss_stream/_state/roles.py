"""Which of the columns kept a fit takes, and as what. They have no roles until someone asks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from iboss_stream._design.design import Design
from iboss_stream._errors import OptionError, listing, option
from iboss_stream._state.options import Options


@dataclass(frozen=True)
class Roles:
    """One model of the columns that a state keeps: its own, or one that was asked for after the pass."""

    options: Options
    design: Design
    """With `options`, what a selector of this model alone would have."""
    places: Sequence[int]
    """Where the state keeps each of `design.kept`. Its first response is at -1, after any keys."""
    features: list[int]
    response: int
    """These two index `design.kept`."""
    targets: tuple[str, ...]
    """The responses that a table of all answers covers."""

    @classmethod
    def own(cls, options: Options, design: Design) -> Roles:
        return cls(options, design, [*range(len(design.columns)), -1], design.fitted, -1, options.targets)

    @property
    def target(self) -> str:
        return self.design.kept[self.response]

    @property
    def names(self) -> list[str]:
        """Of the features."""
        return [self.design.kept[j] for j in self.features]

    @property
    def index(self) -> np.ndarray:
        """The places of the features, and then that of the response."""
        return np.take(self.places, [*self.features, self.response])

    def of_target(self, target: str | None) -> Roles:
        if target is None:
            return self
        responses = self.design.responses
        if not isinstance(target, str) or target not in responses:
            raise OptionError(
                f"{option('target')} must be one of {listing(responses, 20)}, not {target!r:.80}. "
                f"Any other column that was kept can be the response of a {option('formula')}"
            )
        return replace(self, response=responses[target], targets=(target,))

    def of_formula(self, formula: str) -> Roles:
        """Its terms are only looked up among ours. Weights, clusters and the filter stay as they are."""
        options = self.options.with_formula(formula)
        ours = self.options.key_columns.absorb
        if not set(options.key_columns.absorb) <= set(ours):
            raise OptionError(
                f"after '|' can only stand effects that were absorbed: {listing(ours) or 'none'}"
            )
        design = options.design(self.design.levels)
        for name, levels in design.levels.items():
            if set(levels) < set(kept := self.design.levels.get(name, ())):
                raise OptionError(f"the rows of every level of {name!r} were kept together: {listing(kept)}")
            if kept and (reference := design.references.get(name)) not in (None, *kept):
                raise OptionError(f"the reference {reference!r:.80} is not among the levels of {name!r}")
        known = dict(zip(self.design.identities(), self.places, strict=True))
        places = [known.get(identity) for identity in design.identities()]
        absent = [name for name, place in zip(design.kept, places, strict=True) if place is None]
        absent += [f"C({name})" for name in design.levels if name not in self.design.levels]
        if absent:
            raise OptionError(
                f"the formula names {absent[0]!r:.80}, which was not kept. After the pass it can only name "
                f"these: {listing(self.design.terms, 30)}. For another, read the data again"
            )
        return Roles(
            options, design, [at for at in places if at is not None], design.fitted, -1, options.targets
        )
