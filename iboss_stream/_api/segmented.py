"""What `Grouped` and `Windowed` share."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from iboss_stream._api.answers import IntervalRequest, check_answerable
from iboss_stream._api.base import Model, wrap_state
from iboss_stream._api.predicting import Assignment, ModelPredictor
from iboss_stream._api.segments import Segment, parts_of
from iboss_stream._api.tidy import tidy_frame
from iboss_stream._batches.batch import Batch
from iboss_stream._errors import OptionError
from iboss_stream._inference.results.summary import frame_html
from iboss_stream._options import Cov, Interval, Method, check_integer
from iboss_stream._state.group_table import name_of
from iboss_stream._state.grouped_store import GroupedStore
from iboss_stream._state.grouping import Grouping
from iboss_stream._state.notes import no_data, notes_of
from iboss_stream._state.options import Options
from iboss_stream._state.state import State
from iboss_stream._state.subsets import shared_state, some_groups
from iboss_stream._windows.windows import WindowAssigner


class SegmentedModel(Model):
    """A model whose rows are split among many selectors, each with the options of a template."""

    _cache: Any = None

    def __init__(
        self, template: Model, grouping: Grouping, windows: WindowAssigner, max_memory: int, **changed: Any
    ) -> None:
        if template.position or template.n:
            raise OptionError("the model is a template, so it must be empty; pass model.clone()")
        options = Options.of(template.options | changed)
        options.refuse_targets_among(grouping.by, "a key")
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
        target: str | None = None,
        formula: str | None = None,
    ) -> Any:
        """The estimates as a tidy table, with one row for each window held, group, response and term.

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
        target, formula
            As for `Selector.estimate`, but the default is every response.

        Returns
        -------
        data frame
            Any `start` and `end`, any key columns, then `term`, `estimate`, `stderr`, `t`, `pvalue`, `lower`,
            `upper`, `n`, `note`, `method`, `cov_type` and `target`. What cannot be estimated is NaN, and
            `note` says why. It also marks a slope that is far from the refined one, or whose interval is in
            doubt. The estimates themselves have further `warnings`.
        """
        with self._asked(target, formula) as model:
            check_answerable(model, method, cov, anytime)
            self._check_complete()
            return tidy_frame(model, parts_of(model), method, cov, level, backend, anytime)

    def predict(
        self,
        X: Any,
        method: Method | None = None,
        cov: Cov | None = None,
        *,
        target: str | None = None,
        formula: str | None = None,
    ) -> np.ndarray:
        """Predict each row by its own group's model, in the latest window that has enough rows for a fit.

        Parameters
        ----------
        X
            Rows, as for `Estimate.predict`. They need their keys if there are groups, but no time.
        method, cov, target, formula
            As for `Selector.estimate`, whose errors it raises too.

        Returns
        -------
        ndarray of shape (n,)
            NaN for a row that is unusable, or whose key has no model.

        Warns
        -----
        PredictionWarning
            If an earlier window was used, which it names, or if none has enough rows. Also as
            `Estimate.predict` does.
        """
        with self._asked(target, formula) as model:
            # The mean does not depend on the errors, of which classic ones cost least.
            return model._predictor(method, cov or "classic").predict(X)[0].warned().mean

    def predict_interval(
        self,
        X: Any,
        level: float = 0.95,
        kind: Interval = "prediction",
        method: Method | None = None,
        cov: Cov | None = None,
        *,
        w: ArrayLike | None = None,
        target: str | None = None,
        formula: str | None = None,
    ) -> np.ndarray:
        """Give each row's interval, by the model that `predict` uses.

        Parameters
        ----------
        X, method, cov, target, formula
            As for `predict`.
        level, kind, w
            As for `Estimate.predict_interval`.

        Returns
        -------
        ndarray of shape (n, 2)
            The lower and upper ends, or NaN.
        """
        with self._asked(target, formula) as model:
            return (
                model._predictor(method, cov).predict(X, IntervalRequest(level, kind, w))[0].warned().bounds
            )

    def _repr_html_(self) -> str:
        with self._intake.lock:
            few: Any = wrap_state(type(self), some_groups(self._intake.current(), 10))
            parts = (
                [few.window(start) for start, *_ in few.sizes()[-5:]] if "window" in self.options else [few]
            )
            frame = tidy_frame(few, parts, None, None)
        extent = "Shown: up to ten groups, in the last five of any windows. to_frame() has all."
        return frame_html([repr(self), extent, *few.warnings], frame)

    def _predictor(self, method: Method | None, cov: Cov | None, key: Any = None) -> ModelPredictor:
        """With a `key`, all rows are that group's."""
        check_answerable(self, method, cov)
        with self._intake.lock:
            state = self._fits().state
        if not state.n:
            raise no_data(state)
        by = state.store.grouping.by
        rows_have_keys = bool(by) and key is None

        def assign(batch: Batch) -> Iterator[Assignment]:
            only_group = [(name_of_key(key) if by else (), np.arange(batch.size))]
            for name, rows in batch.rows_by(by) if rows_have_keys else only_group:
                with self._intake.lock:
                    assigned = list(self._fits().assign(name, batch, rows, method, cov))
                yield from assigned

        keyless = state.roles.options.key_columns.wanted(state.roles.design.wanted)
        return ModelPredictor(self.wanted if rows_have_keys else keyless, assign)

    def _fits(self) -> Any:
        """The `_new_fits` of the present state. The lock must be held to get it, and to use it."""
        state = self._intake.current()
        if self._cache is None or self._cache.state is not state:
            self._cache = self._new_fits(state)
        return self._cache

    def _new_fits(self, state: State) -> Any:
        """What keeps the fits made of one `state`, and can `assign` a group's rows to them."""
        raise NotImplementedError

    def _segments(self) -> Iterator[Segment]:
        raise NotImplementedError

    def _check_complete(self) -> None:
        """Warn if a table of what is held would lack some of the stream."""


def name_of_key(key: object) -> Any:
    return name_of(key if isinstance(key, tuple) else (key,))
