"""What `Grouped` and `Windowed` share."""

from __future__ import annotations

from typing import Any

from iboss_stream._api.answers import check_answerable
from iboss_stream._api.base import Model
from iboss_stream._api.tidy import tidy_frame
from iboss_stream._errors import OptionError
from iboss_stream._options import Cov, Method, check_integer
from iboss_stream._state.grouped_store import GroupedStore
from iboss_stream._state.grouping import Grouping
from iboss_stream._state.notes import notes_of
from iboss_stream._state.options import Options
from iboss_stream._state.state import State
from iboss_stream._state.subsets import shared_state
from iboss_stream._windows.windows import WindowAssigner


class SegmentedModel(Model):
    """A model whose rows are split among many selectors, each with the options of a template."""

    def __init__(self, template: Model, grouping: Grouping, windows: WindowAssigner, max_memory: int) -> None:
        if template.position or template.n:
            raise OptionError("the model is a template, so it must be empty; pass model.clone()")
        options = Options.of(template.options)
        if options.target in grouping.by:
            raise OptionError(f"the target {options.target!r} cannot also be a key")
        store = GroupedStore(grouping, windows, check_integer("max_memory", max_memory, 1))
        super().__init__(State.new(options, store, template.stream), template.threads)

    @property
    def warnings(self) -> list[str]:
        """What concerns the whole stream, such as late rows. Every estimate repeats it."""
        return list(notes_of(shared_state(self._intake.current())))

    def to_frame(
        self,
        method: Method | None = None,
        cov: Cov | None = None,
        level: float = 0.95,
        backend: str = "polars",
        *,
        anytime: bool = False,
    ) -> Any:
        """The estimates as a tidy table, with one row for each window held, group and term.

        Parameters
        ----------
        method, cov
            As for `Selector.estimate`.
        level
            The confidence level of `lower` and `upper`.
        backend
            "polars", "pandas" or "pyarrow".
        anytime
            Whether the intervals and p-values hold over any number of looks; see `Estimate.conf_int`.

        Returns
        -------
        data frame
            Any `start` and `end`, any key columns, then `term`, `estimate`, `stderr`, `t`, `pvalue`, `lower`,
            `upper`, `n` and `note`. What cannot be estimated is NaN, and `note` says why. It also marks a
            slope that is far from the refined one, or whose interval is too narrow. The estimates
            themselves have further `warnings`.
        """
        check_answerable(self, method, cov)
        self._check_complete()
        with self._intake.lock:
            segments = self._segments(None, copied=False)
            return tidy_frame(segments, self.options, method, cov, level, backend, anytime)

    def _check_complete(self) -> None:
        """Warn if a table of what is held would lack some of the stream."""
