"""The estimator that river sees."""

from __future__ import annotations

import itertools
import math
from collections.abc import Container, Hashable, Iterable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, Literal

import narwhals as nw
import numpy as np
from river import base, proba, utils

from iboss_stream import Estimate, InputError, MergeError, OptionError, Selector
from iboss_stream._api.base import wrap_state
from iboss_stream._batches.batch import Batch, Columns
from iboss_stream._batches.cells import Seconds
from iboss_stream._batches.choice import MIN_DATE, without_strays
from iboss_stream._batches.column import NumberColumn
from iboss_stream._inference.solving import ON_ALL_ROWS
from iboss_stream._options import Cov, Method, unused_name
from iboss_stream._pickling import Versioned
from iboss_stream._read.coerce import check_order
from iboss_stream._sketch.kernels.heaps import LARGEST
from iboss_stream._state import saved
from iboss_stream._state.options import Options
from iboss_stream.river import _state
from iboss_stream.river._learner import Learner
from iboss_stream.river._values import (
    TARGET,
    WEIGHT,
    as_feature,
    as_number,
    first_fault,
    frame_columns,
    row_columns,
    series_column,
)

# For `Learner.read`. Passing a keyword would slow every row.
_REFUSE_NEW_KEYS = True
_IGNORE_NEW_KEYS = False


class IBOSSRegressor(Versioned, base.Regressor):
    """Online least squares in fixed memory, with no scaler and no learning rate.

    It fits all rows so far, at O(p^2) a row, in memory of O(kp + p^2). A prediction reflects every row
    learnt, and equals that of `estimate()` wherever those rows determine it. Elsewhere, as in the first few
    rows, it is shrunk towards the mean.

    Key order is irrelevant. A new key adds a column whose past is 0. A row that holds None, NaN or
    infinity is skipped, and counted in `skipped`; in a prediction such a value counts as its mean.

    Use no scaler: it changes what the features mean from row to row, and a window makes that worse. Early
    rows count for good, so behind another step that learns, such as `TargetAgg`, make it forget.

    Parameters
    ----------
    k
        Rows to keep. The default is max(1000, 10p) for the first row's p. It grows only if new
        features would leave it below 2p. It cannot be 0.
    seed
        Decides ties and the uniform sample.
    sample_size
        Rows in the uniform sample, which only `estimate` uses. The default is k.
    on_absent
        Whether a known key that a row lacks is 0 ("zero"), or makes that row be skipped ("skip").
    max_features
        More distinct keys than this are refused. Keys that have left the window do not count.
    method
        "refined" fits all rows. "iboss" fits the k most informative, and most others then cost only O(p).
    window
        Fit at most this many of the latest rows, to follow drift. The oldest are forgotten a quarter of
        the window at a time. The default is never to forget.
    half_life
        Forget gradually instead: a row's weight halves with every so many usable rows after it. It selects
        no rows, and so takes no `k`, `sample_size` or method "iboss".

    Raises
    ------
    OptionError
        If a parameter has a value that cannot be used.

    References
    ----------
    H. Wang, M. Yang and J. Stufken (2019). Information-Based Optimal Subdata Selection for Big Data Linear
    Regression. https://doi.org/10.1080/01621459.2017.1408468

    Examples
    --------
    The features of this data set include a date in the hundreds of thousands, and need no scaling.

    >>> from river import datasets, evaluate, metrics
    >>> from iboss_stream.river import IBOSSRegressor
    >>> def score(model):
    ...     mae = evaluate.progressive_val_score(datasets.TrumpApproval(), model, metrics.MAE())
    ...     return round(mae.get(), 2)
    >>> score(IBOSSRegressor())
    0.51

    The relation drifts, so it pays to forget.

    >>> score(IBOSSRegressor(window=40))
    0.34
    >>> score(IBOSSRegressor(half_life=10))
    0.31
    """

    __module__ = "iboss_stream.river"  # so that pickles name the public path

    def __init__(
        self,
        k: int | None = None,
        seed: int = 0,
        sample_size: int | None = None,
        on_absent: Literal["zero", "skip"] = "zero",
        max_features: int = 1000,
        method: Literal["iboss", "refined"] = "refined",
        window: int | None = None,
        half_life: float | None = None,
    ) -> None:
        if on_absent not in ("zero", "skip"):
            raise OptionError(f"on_absent must be 'zero' or 'skip', not {on_absent!r}")
        if method not in ("iboss", "refined"):
            raise OptionError(f"method must be 'iboss' or 'refined', not {method!r}")
        if k == 0:
            raise OptionError("k=0 keeps no rows, and this model judges each prediction by the rows it keeps")
        if not isinstance(half_life, Real | None):
            raise OptionError(f"half_life must be a number of rows, not {half_life!r}")
        if half_life is not None and (window is not None or method == "iboss"):
            raise OptionError("half_life weighs all rows, so it takes neither a window nor method='iboss'")
        self.k = k
        self.seed = seed
        self.sample_size = sample_size
        self.on_absent = on_absent
        self.max_features = max_features
        self.method = method
        self.window = window
        self.half_life = half_life
        recent = None if half_life is None else np.zeros((0, 1))
        self._learner = Learner(_state.new(self._options(), window), (), self._absent, recent)

    def learn_one(self, x: dict[Any, Any], y: Any, w: float = 1.0) -> None:
        """Learn from one row.

        Parameters
        ----------
        x
            The features.
        y
            The response.
        w
            The row's weight, as in weighted least squares. Unless it is positive, the row is skipped.

        Raises
        ------
        InputError
            If a value is text, or there would be more than `max_features` keys. Nothing is learnt.
        """
        learner = self._learner
        if not (learner.read(x, _REFUSE_NEW_KEYS) and learner.learn(y, w)):
            self._learn_one_checked(x, y, w)

    def learn_many(self, X: Any, y: Any, w: Any = None) -> None:
        """Learn from a batch, with the result of `learn_one` on each of its rows.

        Parameters
        ----------
        X
            A data frame of features, from pandas, polars or another library.
        y
            The responses, paired with the rows by position.
        w
            One weight for all rows, or one for each. The default is 1.

        Raises
        ------
        InputError
            As for `learn_one`, or if y or w is a pandas series with the index of X in another order.
        """
        check_order(X, y, w)
        frame = nw.from_native(X, eager_only=True)
        size = len(frame)
        features = frame_columns(frame, frame.columns)
        others = {TARGET: series_column(y, size, "y", TARGET)}
        if w is not None:
            weights = np.full(size, w) if np.isscalar(w) else w
            others[WEIGHT] = series_column(weights, size, "w", WEIGHT)
        if not size:
            return
        # Rows that will all be skipped, for lack of a known key, must leave no columns behind.
        if self.on_absent == "zero" or all(key in features for key in self._names):
            self._add_keys(features, others[TARGET])
        self._learn_batch(size, features, others)

    def predict_one(self, x: dict[Any, Any]) -> float:
        """Predict one response.

        Parameters
        ----------
        x
            The features. Keys that were never learnt are ignored.

        Returns
        -------
        float
            The prediction, which is 0 before any row.

        Raises
        ------
        InputError
            If the value of a known key is text.
        """
        learner = self._learner
        if not learner.read(x, _IGNORE_NEW_KEYS):
            learner.hold(self._row(x))
        return learner.predict()

    def predict_many(self, X: Any) -> Any:
        """Predict each row of a batch, as `predict_one` would.

        Parameters
        ----------
        X
            A data frame of features.

        Returns
        -------
        Series
            Of the same library as X, and with its index if it has one.

        Raises
        ------
        InputError
            If a known column holds text.
        """
        frame = nw.from_native(X, eager_only=True)
        known = [key for key in frame.columns if key in self._names]
        columns = self._covariates(len(frame), frame_columns(frame, known)).X
        learner = self._learner
        predictions = learner.predictor().predict_columns(list(columns), len(frame), learner.predict_rows)
        return utils.dataframe.to_native_series(predictions, name=None, like=frame)

    def predict_dist_one(self, x: dict[Any, Any]) -> proba.Gaussian:
        """The distribution of a new response of weight 1.

        Parameters
        ----------
        x
            As for `predict_one`.

        Returns
        -------
        river.proba.Gaussian
            Centred on the prediction. Its variance is the noise plus the uncertainty of least squares at x.
        """
        row = self._row(x)
        variance = self._learner.predictor(row[None]).variance_at(row)
        return proba.Gaussian._from_state(n=1, m=self.predict_one(x), var=variance, ddof=0)

    def debug_one(self, x: dict[Any, Any], decimals: int = 5) -> str:
        """Explain a prediction.

        Parameters
        ----------
        x
            As for `predict_one`.
        decimals
            How many to show.

        Returns
        -------
        str
            A table of each feature's contribution, largest first.
        """
        row = self._row(x)
        predictor = self._learner.predictor(row[None])
        [coef] = predictor.coef_at(row[None])
        values = np.where(np.abs(row) <= LARGEST, row, predictor.means[:-1])

        terms = []
        for key, value, slope in zip(self._names, values, coef, strict=True):
            if key in x or value:
                terms.append((str(key), value, slope))
        for key, value in x.items():
            if key not in self._names:
                terms.append((str(key), as_feature(key, value), 0.0))
        terms.append(("Intercept", 1.0, predictor.intercept(coef)))
        return _contribution_table(terms, decimals)

    @property
    def weights(self) -> dict[Hashable, float]:
        """The least-squares slope of each key; 0 for a constant one. Collinear keys share theirs."""
        return dict(zip(self._names, self._learner.predictor().coef.tolist(), strict=True))

    @property
    def intercept(self) -> float:
        """The intercept, which takes the fit through the means of all rows."""
        predictor = self._learner.predictor()
        return predictor.intercept(predictor.coef)

    @property
    def n(self) -> int:
        """Rows learnt, including any that have left the window."""
        return self._learner.flush().n

    @property
    def skipped(self) -> dict[str, int]:
        """Rows not learnt, by reason."""
        return self._learner.flush().skips.by_reason()

    def estimate(self, method: Method | None = None, cov: Cov | None = None) -> Estimate:
        """Standard errors, intervals and warnings.

        Parameters
        ----------
        method
            As in `Selector.estimate`. The default is the fit that the model predicts with.
        cov
            As in `Selector.estimate`.

        Returns
        -------
        Estimate
            Of the rows so far, or of those in the window.

        Raises
        ------
        NoDataError
            Before the first usable row.
        OptionError
            If the fit needs all rows, and the model's method is "iboss".
        """
        if method in ON_ALL_ROWS and self.method != "refined":
            raise OptionError(f"method={method!r} needs all rows: make the model with method='refined'")
        return wrap_state(Selector, _state.fitted(self._learner.flush())).estimate(method or self.method, cov)

    def to_selector(self) -> Selector:
        """A copy of the state, for its rows, its diagnostics, a report or a file.

        Returns
        -------
        Selector
            Of the rows so far, or of those in the window.
        """
        return wrap_state(Selector, _state.fitted(self._learner.flush()).copy())

    def merge(self, other: IBOSSRegressor) -> None:
        """Add the rows that another model has learnt.

        Parameters
        ----------
        other
            It is not changed. Keys that only one model has are 0 in the other's rows.

        Raises
        ------
        MergeError
            If the parameters differ, or either model forgets.
        """
        if not isinstance(other, IBOSSRegressor) or other is self:
            raise MergeError("a model can only be merged with another IBOSSRegressor")
        if any(model.window or model.half_life for model in (self, other)):
            raise MergeError(
                "cannot merge models with a window or a half-life: it is not known whose rows are the latest"
            )
        for name in ("k", "seed", "sample_size", "on_absent", "method"):
            mine = getattr(self, name)
            theirs = getattr(other, name)
            if mine != theirs:
                raise MergeError(f"cannot merge models with different {name}: {mine!r} and {theirs!r}")
        their_keys = other._names
        names = self._names_with(key for key in their_keys if key not in self._names)
        their_features = tuple(names[key] for key in their_keys)
        state = _state.merge(
            self._learner.flush(), other._learner.flush(), their_features, (*names.values(),)
        )
        self._learner = Learner(state, list(names), self._absent)

    def _parts(self) -> dict[str, Any]:
        state = saved.dump(self._learner.flush())
        recent = self._learner.recent
        return {"params": self._get_params(), "keys": list(self._names), "state": state, "recent": recent}

    def _assemble(
        self, params: dict[str, Any], keys: list[Hashable], state: bytes, recent: np.ndarray | None = None
    ) -> None:
        vars(self).update(params)
        self._learner = Learner(saved.restore(state, "the pickle"), keys, self._absent, recent)

    @property
    def _names(self) -> dict[Hashable, str]:
        return self._learner.names

    @property
    def _absent(self) -> float:
        """The value of a known key that a row lacks."""
        return 0.0 if self.on_absent == "zero" else math.nan

    def _options(self) -> Options:
        # Applying each row costs O(p^2) anyway, so the refined fit might as well be the exact one.
        exact = self.method == "refined"
        sizes: dict[str, Any] = {"k": self.k, "sample_size": self.sample_size, "half_life": self.half_life}
        return Options(**sizes, target=TARGET, seed=self.seed, full=exact, refine=exact).checked()

    def _learn_one_checked(self, x: Mapping[Any, Any], y: Any, w: Any) -> None:
        """`learn_one` for a row with a new key, or with a value that is not a plain number."""
        features = {key: as_feature(key, value) for key, value in x.items()}
        y = as_number("the target", y)
        w = as_number("the weight", w)
        cells = [(self._names.get(key, str(key)), number) for key, number in features.items()]
        cells += [(name, self._absent) for key, name in self._names.items() if key not in features]
        cells += [(TARGET, y), (WEIGHT, w)]

        if not features.keys() <= self._names.keys() or self._is_empty():
            # A row that will be skipped must leave no columns behind.
            if fault := first_fault(cells):
                self._learner.skip(fault)
                return
            self._add_keys(row_columns(features), NumberColumn.of([y], None))

        # The queue holds bare floats, so a row in which a date must be told from a number goes in a batch.
        if any(self._may_be_stray(name, number) for name, number in cells):
            self._learn_batch(1, row_columns(features), row_columns({TARGET: y, WEIGHT: w}))
        else:
            self._learner.hold(features.get(key, self._absent) for key in self._names)
            self._learner.learn(y, w)

    def _learn_batch(
        self, size: int, features: Mapping[Hashable, NumberColumn], others: Mapping[str, NumberColumn]
    ) -> None:
        columns = replace(self._learner.columns, weight=WEIGHT if WEIGHT in others else None)
        self._learner.update(self._batch(columns, size, features, others))

    def _is_empty(self) -> bool:
        # The first test usually spares a flush.
        return not self._learner.state.n and not self.n

    def _may_be_stray(self, name: str, number: float) -> bool:
        """Whether a value is a time among numbers, or a number among dates."""
        state = self._learner.state
        if isinstance(number, Seconds):
            return state.times is not None and name not in state.times
        return name in state.dates and abs(number) < MIN_DATE

    def _row(self, x: Mapping[Any, Any]) -> np.ndarray:
        """The known features of a dict, in order, with NaN for a stray."""
        numbers = {key: as_feature(key, x[key]) if key in x else self._absent for key in self._names}
        if any(map(self._may_be_stray, self._names.values(), numbers.values())):
            return np.asarray(self._covariates(1, row_columns(numbers)).matrix()[0])
        return np.array(list(numbers.values()), np.float64)

    def _covariates(self, size: int, features: Mapping[Hashable, NumberColumn]) -> Batch:
        """The known features of `size` rows, in order, with NaN for a stray."""
        columns = self._learner.columns.predictors
        state = self._learner.state
        return without_strays(self._batch(columns, size, features, {}), columns, state.times, state.dates)

    def _batch(
        self,
        columns: Columns,
        size: int,
        features: Mapping[Hashable, NumberColumn],
        others: Mapping[str, NumberColumn],
    ) -> Batch:
        """`features` go by their keys. `others` are the response and the weight, by their columns' names."""
        absent = NumberColumn(np.full(size, self._absent))
        named = {name: features.get(key, absent) for key, name in self._names.items()}
        return Batch.of(columns, size, {**named, **others}, {})

    def _add_keys(self, features: Mapping[Hashable, NumberColumn], target: NumberColumn) -> None:
        """Add a column for each key of `features` that is new, and then free those that have expired."""
        new_keys = [key for key in features if key not in self._names]
        expired: set[Hashable] = set()
        # A key that is 0 throughout the window is as good as unknown, if an absent key is 0.
        if new_keys and self.window is not None and self.on_absent == "zero" and not self._is_empty():
            subdata = _state.fitted_rows(self._learner.flush()).rows  # it holds each column's extremes
            is_zero = np.count_nonzero(subdata[:, :-1], axis=0) == 0
            expired = set(itertools.compress(self._names, is_zero)).difference(features)
        # Sorting makes the order of a dict irrelevant. The type tells 1 from "1".
        names = self._names_with(sorted(new_keys, key=lambda key: (str(key), type(key).__name__)), expired)
        new_columns = {names[key]: features[key] for key in new_keys}
        if self._is_empty():
            new_columns[TARGET] = target  # the response may be a time too
        if new_columns:
            state = _state.with_features(
                self._learner.flush(), (*names.values(),), new_columns, self._options()
            )
            self._learner = Learner(state, list(names), self._absent, self._learner.recent)

    def _names_with(
        self, new_keys: Iterable[Hashable], expired: Container[Hashable] = ()
    ) -> dict[Hashable, str]:
        """The known keys that have not expired, and the new ones, each with a column name of its own."""
        names = {key: name for key, name in self._names.items() if key not in expired}
        taken = {TARGET, WEIGHT, *self._names.values()}
        for key in new_keys:
            name = unused_name(str(key), taken)
            names[key] = name
            taken.add(name)
        if len(names) > self.max_features:
            raise InputError(
                f"this would make {len(names):,} features, past max_features={self.max_features:,}; "
                "hash or select the features first, or raise the limit"
            )
        return names


def _contribution_table(terms: Iterable[tuple[str, float, float]], decimals: int) -> str:
    """The table of `debug_one`, from the name, the value and the slope of each term."""
    rows = []
    for name, value, slope in terms:
        contribution = value * slope if slope else 0.0  # the value of an unknown key may be NaN
        rows.append((name, value, slope, contribution))
    rows.sort(key=lambda row: -row[-1])
    names, *numbers = zip(*rows, strict=True)
    formatted = [[f"{number: ,.{decimals}f}" for number in column] for column in numbers]
    return utils.pretty.print_table(["Name", "Value", "Weight", "Contribution"], [list(names), *formatted])
