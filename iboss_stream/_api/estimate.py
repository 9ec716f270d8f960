"""The answer: coefficients, their uncertainty, and predictions."""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from iboss_stream._api.new_rows import NewRowReader
from iboss_stream._design.terms import level_order
from iboss_stream._errors import OptionError, option, printable
from iboss_stream._guesses import answer_to
from iboss_stream._inference.checks.comparison import far_from_refined
from iboss_stream._inference.checks.heterogeneity import too_narrow
from iboss_stream._inference.checks.misfit import misfit_of
from iboss_stream._inference.covariances.jackknife import BlockFits, block_fits
from iboss_stream._inference.fits.data import FitData
from iboss_stream._inference.fits.solution import Solution
from iboss_stream._inference.results.advice import warnings_for
from iboss_stream._inference.results.goodness import Goodness, goodness_of
from iboss_stream._inference.results.hypotheses import INTERCEPT, restrictions
from iboss_stream._inference.results.intervals import level_of
from iboss_stream._inference.results.plotting import plot_slopes
from iboss_stream._inference.results.prediction import FitPredictor, IntervalRequest
from iboss_stream._inference.results.strength import weak_instruments
from iboss_stream._inference.results.summary import Summary, estimate_summary, iboss_coefficients
from iboss_stream._inference.results.tables import MEASURES, Coefficients, strict, tidy_notes, to_native
from iboss_stream._inference.results.wald import WaldTest, has_enough_df, tested
from iboss_stream._inference.solving import solve
from iboss_stream._options import Interval
from iboss_stream._pickling import Versioned

TIDY_TEXTS = ("note", "method", "cov_type", "target")
"""The last columns of a tidy table."""


class Estimate(Versioned):
    """A fitted linear model, as `Selector.estimate`, `fit` and `watch` return it.

    It is immutable, and does not change when its selector takes more rows. Arrays are read-only and in the
    order of `features`. What cannot be estimated is NaN. Read `warnings`, or `summary`, before relying on it.

    Attributes
    ----------
    coef, stderr : ndarray of shape (p,)
        The slopes and their standard errors.
    intercept, intercept_stderr : float
        The adjusted intercept, mean(y) - mean(z)'coef with the means over all n rows, and its standard error.
    subdata_intercept, subdata_intercept_stderr : float
        The plain intercept of the rows that were fitted, and its standard error.
    sigma2 : float
        The residual variance; with weights, that of a row of weight 1.
    df : int
        The degrees of freedom of the t tests and intervals.
    n, k : int
        Rows used from the stream, and rows in the subdata.
    effective_n : int
        With a half-life, how many rows that never fade would tell as much. Otherwise it is n.
    target : str
        The name of the response.
    method : str
        The fit, by its name in `Selector.estimate`, also where that was left to the default.
    cov_type : {"classic", "hc3", "robust", "cluster", "sampling", None}
        How the standard errors were made. A penalised fit has none.
    fallback : str or None
        Why the default is not the refined fit, or its errors are classic, where that is so.
    kappa : float
        For the refined fit, the variance of its slopes over that of exact least squares on all rows, averaged
        over directions. The standard errors include it. It is 1 for an exact fit, and NaN for other methods.

    References
    ----------
    H. Wang, M. Yang and J. Stufken (2019). Information-Based Optimal Subdata Selection for Big Data Linear
    Regression. Journal of the American Statistical Association 114(525), 393-405.
    https://doi.org/10.1080/01621459.2017.1408468. The refined fit is this package's addition.

    Examples
    --------
    >>> import numpy as np
    >>> import iboss_stream as ib
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(100_000, 2))
    >>> est = ib.fit((X, 1 + X @ [2, -3] + rng.normal(size=100_000)))
    >>> est.coef.round(1), round(est.r2, 2)
    (array([ 2., -3.]), 0.93)
    >>> est.predict_interval([[1, 0]]).round(1)
    array([[1., 5.]])
    >>> est.warnings
    []
    """

    __module__ = "iboss_stream"
    _records = MappingProxyType({"data": FitData, "solution": Solution, "reader": NewRowReader})

    method: str
    cov_type: str | None
    fallback: str | None
    target: str
    n: int
    effective_n: int
    k: int
    df: int
    sigma2: float
    kappa: float
    coef: np.ndarray
    stderr: np.ndarray
    intercept: float
    intercept_stderr: float
    subdata_intercept: float
    subdata_intercept_stderr: float
    _data: FitData
    _solution: Solution
    _reader: NewRowReader
    _coefficients: Coefficients

    def __init__(self, *pickled: Any) -> None:
        """Only `pickle` calls this. Estimates come from a model."""
        self.__setstate__(pickled)

    @classmethod
    def _of(cls, data: FitData, solution: Solution, reader: NewRowReader) -> Estimate:
        estimate = cls.__new__(cls)
        cls._assemble(estimate, data, solution, reader)
        return estimate

    def _parts(self) -> dict[str, Any]:
        return {"data": self._data, "solution": self._solution, "reader": self._reader}

    def _assemble(self, data: FitData, solution: Solution, reader: NewRowReader) -> None:
        coefficients = Coefficients(solution, data.means, data.n)
        vars(self).update(
            _data=data,
            _solution=solution,
            _reader=reader,
            _coefficients=coefficients,
            method=solution.method,
            cov_type=solution.cov_type,
            fallback=solution.fallback,
            target=data.target,
            n=data.n,
            effective_n=data.effective_n,
            k=data.k,
            df=int(solution.t_df),
            sigma2=float(solution.sigma2),
            kappa=solution.kappa,
            coef=coefficients.values[1:],
            stderr=coefficients.stderr[1:],
            intercept=float(coefficients.values[0]),
            intercept_stderr=float(coefficients.stderr[0]),
            subdata_intercept=float(solution.plain_intercept),
            subdata_intercept_stderr=float(solution.plain_stderr),
        )

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("an Estimate is immutable")

    if not TYPE_CHECKING:  # or any attribute would pass the check

        def __getattr__(self, name: str) -> NoReturn:
            raise AttributeError(
                f"an Estimate has no attribute {name!r}{answer_to('attribute', name, '; use {}')}"
            )

    def __reduce__(self) -> tuple[Any, ...]:
        return Estimate, self.__getstate__()

    @cached_property
    def cov(self) -> np.ndarray:
        """The covariance of the slopes, as a (p, p) array."""
        solution = self._solution
        kept = solution.kept
        on_slopes = solution.factor[1:]
        if solution.floor is not None:  # confined slopes covary only with each other, as classic ones do
            is_confined = np.isin(np.arange(len(kept)), solution.confined)[:, None]
            on_slopes = np.hstack([on_slopes * ~is_confined, solution.floor[1:] * is_confined])
        cov = np.full((len(self.coef),) * 2, np.nan)
        cov[np.ix_(kept, kept)] = on_slopes @ on_slopes.T
        if solution.floor is not None or solution.rivals or solution.undefined:
            np.fill_diagonal(cov, self.stderr**2)
        cov.flags.writeable = False
        return cov

    @property
    def features(self) -> list[str]:
        """The names that go with the slopes."""
        return list(self._data.features)

    @property
    def params(self) -> dict[str, float]:
        """The coefficients by name, any "intercept" first. A feature of that name stands in backticks."""
        names = (f"`{name}`" if name == INTERCEPT else name for name in self.features)
        pairs = zip([INTERCEPT, *names], self._coefficients.values.tolist(), strict=True)
        return dict(list(pairs)[self._data.shown])

    @property
    def first_stage(self) -> dict[str, Estimate]:
        """For each endogenous column, its fit on the instruments and the other features.

        Each has this fit's kind of errors, and its `fvalue` tests the instruments alone. Without instruments
        the dict is empty.
        """
        return dict(self._first_stage)

    @property
    def aliased(self) -> list[str]:
        """Features that are constant or collinear with earlier ones in the rows fitted.

        Their slopes are NaN. A row can be predicted only if they are so in it too.
        """
        return [name for name, coef in zip(self.features, self.coef, strict=True) if math.isnan(coef)]

    @property
    def classic_only(self) -> list[str]:
        """With robust errors, the features whose errors the blocks cannot measure, and so are classic.

        They rest on one or two blocks, as a late dummy's product with another column does. The dummy itself
        has a rough error, from how far the residuals' level moves between blocks.
        """
        return [self._data.features[self._solution.kept[at]] for at in self._solution.classic_only]

    @property
    def skipped(self) -> dict[str, int]:
        """The number of rows that were not used, by reason."""
        return dict(self._data.provenance.skipped)

    @property
    def filtered(self) -> int:
        """The number of rows that `where` left out. They belong to no group or window."""
        return self._data.provenance.filtered

    @property
    def penalty(self) -> dict[str, float] | None:
        """The "alpha" and "l1_ratio" that cross-validation chose for standardised columns, or None."""
        return None if self._solution.penalty is None else dict(self._solution.penalty)

    @property
    def r2(self) -> float:
        """The share of the response's variance that this fit's predictions explain, over all n rows.

        It is negative for a fit that predicts worse than the mean. It is NaN for a constant response, and
        where the state has neither the refined sums nor all the rows.
        """
        return self._goodness.r2

    @property
    def adj_r2(self) -> float:
        """`r2`, adjusted for the number of slopes. NaN after a penalty."""
        return self._goodness.adj_r2

    @property
    def within_r2(self) -> float:
        """The share that the slopes explain of what absorbed effects leave. NaN if nothing is absorbed."""
        return self._goodness.within_r2

    @property
    def fvalue(self) -> float:
        """The F statistic for all slopes being 0; in a first stage, those of the instruments.

        With instruments, or robust or clustered errors, it is that of `test`; clusters must outnumber the
        slopes. Otherwise it comes from `r2` over all n rows, assumes independent rows with equal variances,
        and is divided by the refined fit's `kappa`. It is NaN after a penalty.
        """
        return self._goodness.fvalue

    @property
    def f_pvalue(self) -> float:
        """The p-value of `fvalue`. For a fit to fewer than all rows it is conservative."""
        return self._goodness.f_pvalue

    @property
    def misfit_pvalue(self) -> float:
        """Small when the extremes and the bulk disagree about the slopes; NaN with nothing to compare."""
        return misfit_of(self._data).pvalue

    @property
    def far_from_refined(self) -> dict[str, float]:
        """The refined slope of each feature on which this fit is further off than its standard error allows.

        The furthest comes first. It is empty if the fits agree, or if there is no refined fit.
        """
        return dict(self._far)

    @property
    def too_narrow(self) -> dict[str, float]:
        """The features whose slopes vary along the stream more than these standard errors allow.

        Each has the robust error of the fit to all rows over the classic one, and the largest comes first. A
        clustered error takes the place of the classic one where it is larger. The dict is empty if the errors
        are robust already, or if the state has no blocks.
        """
        return dict(self._too_narrow)

    @property
    def warnings(self) -> list[str]:
        """What to know before relying on this fit, in plain sentences. Their wording may change."""
        return list(self._warnings)

    @property
    def tvalues(self) -> np.ndarray:
        """Each slope over its standard error."""
        return self._table()[1:, 2]

    @property
    def pvalues(self) -> np.ndarray:
        """Two-sided, for each slope being 0."""
        return self._table()[1:, 3]

    def conf_int(
        self, level: float = 0.95, *, anytime: bool = False, alpha: float | None = None
    ) -> np.ndarray:
        """Give t intervals for the slopes.

        Parameters
        ----------
        level : float
            The confidence level, such as 0.95.
        anytime : bool
            Give wider intervals, for watching a stream: `level` is then the chance that a slope's interval
            holds at every look, however many there are. They are infinite for the first 80 rows or so.
        alpha : float
            In place of `level`, the chance of a miss, as in statsmodels.

        Returns
        -------
        ndarray of shape (p, 2)
            The lower and upper ends.

        Raises
        ------
        OptionError
            If `level` is below 0.5, or not below 1.
        """
        return self._table(level_of(level, alpha), anytime)[1:, 4:]

    def intercept_conf_int(
        self, level: float = 0.95, *, anytime: bool = False, alpha: float | None = None
    ) -> np.ndarray:
        """Give the t interval for the adjusted intercept.

        Parameters
        ----------
        level, anytime, alpha
            As for `conf_int`.

        Returns
        -------
        ndarray of shape (2,)
            The lower and upper ends.

        Raises
        ------
        OptionError
            If `level` is below 0.5, or not below 1.
        """
        return self._table(level_of(level, alpha), anytime)[0, 4:]

    def test(self, *hypotheses: str, anytime: bool = False) -> WaldTest:
        """Test linear hypotheses together, by Wald's F with this estimate's own covariance.

        Robust errors come from too few blocks for that. They give Rao and Scott's correction of the classic
        F, or the classic F where that has the larger p-value. For a dummy that rests on few blocks the test
        is rough.

        Parameters
        ----------
        *hypotheses : str
            Each is an equation in the names of `features` and "intercept", such as "a = 2*b" or
            "a = b = 0", or the name of a feature or of a formula's term, such as "C(region)", whose
            slopes are then all 0. Equations may use numbers, + - * / and brackets. A name may stand in
            backticks. Aliased levels, and restrictions that follow from the others, are not counted.
        anytime : bool
            For one restriction, give a p-value that holds over any number of looks; see `conf_int`.

        Returns
        -------
        WaldTest
            The F `statistic`, its two `df`, and the `pvalue`. They are NaN where the errors are undefined.
            One restriction also has an `estimate`, its `stderr` and `conf_int()`.

        Raises
        ------
        OptionError
            If a hypothesis cannot be read, names an aliased feature or contradicts another; if there are no
            more clusters than restrictions; and after a penalty.
        """
        solution = self._solution
        if solution.penalty is not None:
            raise OptionError("a penalised fit has no valid standard errors, so it has no tests")
        factors = () if self._data.absorbed is None else self._data.absorbed.factors
        rows = restrictions(hypotheses, self.features, solution.kept, [each.column for each in factors])
        if not self._data.has_intercept and rows[:, 0].any():
            raise OptionError("cannot test the intercept, since the model has none")
        if self.df > 0 and not has_enough_df(solution, len(rows)):  # with none, the answer is NaN
            raise OptionError(
                f"cannot test {len(rows):,} restrictions together: {option('cov', self.cov_type)} has only "
                f"{self.df:,} degrees of freedom here. Test fewer at a time"
            )
        return tested(self._data, solution, rows, np.append(self.intercept, solution.coef), anytime)

    def predict(self, X: Any) -> np.ndarray:
        """Predict the mean response.

        Parameters
        ----------
        X : array, data frame, dict or list of dicts
            Raw rows, in any form that `Selector.update` takes. A formula is applied to them.

        Returns
        -------
        ndarray of shape (rows,)
            NaN for a row that the selector would skip, or that has a level which no fitted row had.

        Raises
        ------
        InputError
            If `X` does not have the model's columns.

        Warns
        -----
        PredictionWarning
            If the data do not determine a prediction: the row breaks a linear relation that held among the
            fitted rows, or those were too few. It is then that of the minimum-norm fit.
        """
        return self._predictor.predict(X).warned().mean

    def predict_interval(
        self,
        X: Any,
        level: float = 0.95,
        kind: Interval = "prediction",
        *,
        w: ArrayLike | None = None,
    ) -> np.ndarray:
        """Give intervals for new responses, or for the mean response.

        Parameters
        ----------
        X : array, data frame, dict or list of dicts
            Raw rows, as for `predict`.
        level : float
            The confidence level, such as 0.95.
        kind : {"prediction", "confidence"}
            Whether to cover a new response, or only its mean.
        w : float or array
            The weight of each new row, whose response has the variance `sigma2 / w`. By default it is read
            from the model's `weight` column, if `X` has that.

        Returns
        -------
        ndarray of shape (rows, 2)
            The lower and upper ends. They are NaN where `predict` is, and for a new response whose weight
            is zero, negative or missing. They are never finite where `predict` warns.

        Raises
        ------
        OptionError
            If `level` or `kind` has another value.
        InputError
            If `X` does not have the model's columns, or `w` does not have a number for each row; and if the
            fit has weights but the new responses have none.

        Warns
        -----
        PredictionWarning
            As for `predict`.
        """
        return self._predictor.predict(X, IntervalRequest(level, kind, w)).warned().bounds

    def summary(self, level: float = 0.95, warnings: bool = True, *, anytime: bool = False) -> Summary:
        """Make the coefficient table.

        A fit to all rows has the IBOSS fit beside it. Another has the refined one, if it is far from that.

        Parameters
        ----------
        level : float
            The confidence level of the intervals.
        warnings : bool
            Whether to print the warnings under the table.
        anytime : bool
            Whether the intervals and p-values hold over any number of looks; see `conf_int`.

        Returns
        -------
        str
            The table as text. A notebook shows it as HTML.

        Raises
        ------
        OptionError
            If `level` is below 0.5, or not below 1.
        """
        told = self.warnings if warnings else ()
        strength = {name: stage.fvalue for name, stage in self.first_stage.items()}
        return estimate_summary(
            self._data,
            self._solution,
            self._goodness,
            self._coefficients,
            level,
            anytime,
            self._far,
            strength,
            told,
        )

    def to_frame(self, level: float = 0.95, backend: str = "polars", *, anytime: bool = False) -> Any:
        """Give the coefficients as a tidy table, with a row for the intercept and for each slope.

        Parameters
        ----------
        level, anytime
            As for `summary`.
        backend : {"polars", "pandas", "pyarrow"}
            The kind of data frame.

        Returns
        -------
        data frame
            `term`, `estimate`, `stderr`, `t`, `pvalue`, `lower`, `upper`, `n`, `note`, `method`, `cov_type`
            and `target`, as in `Grouped.to_frame`. What cannot be estimated is NaN, and `note` says why.
        """
        terms = [INTERCEPT, *self.features]
        columns = {
            "term": terms,
            **dict(zip(MEASURES, self._table(level, anytime).T.copy(), strict=True)),
            "n": [self.n] * len(terms),
            "note": self._notes(),
            "method": [self.method] * len(terms),
            "cov_type": [self.cov_type] * len(terms),
            "target": [self.target] * len(terms),
        }
        return to_native(
            {name: column[self._data.shown] for name, column in columns.items()}, backend, TIDY_TEXTS
        )

    def plot(self, level: float = 0.95, *, anytime: bool = False) -> Any:
        """Draw the slopes with their intervals, and write them in figures on the right. Needs matplotlib.

        If the features' standard deviations differ over tenfold, each slope is drawn times its feature's.
        The figures are always per unit. Of over 40 slopes, those largest per standard deviation are drawn.

        Parameters
        ----------
        level, anytime
            As for `summary`.

        Returns
        -------
        matplotlib.axes.Axes
            In a new figure of pyplot. Its `figure.savefig(path)` writes a file.
        """
        intervals = "no" if self.penalty else f"{100 * level:g}%{' anytime-valid' if anytime else ''}"
        slopes = self._table(level, anytime)[1:, [0, 4, 5]]
        return plot_slopes(self._data, slopes, f"{self.method} fit, {intervals} intervals")

    def effects(self, backend: str = "polars") -> Any:
        """Give the absorbed effects as a tidy table.

        A prediction is `intercept`, plus the slopes' part, plus the effect of each of the row's levels. Over
        all rows, the effects of each column average 0. They have no standard errors.

        Parameters
        ----------
        backend : {"polars", "pandas", "pyarrow"}
            The kind of data frame.

        Returns
        -------
        data frame
            `column`, `level` (as text), `effect`, and the level's number of rows, `n`.

        Raises
        ------
        OptionError
            If the model absorbs nothing.
        """
        if self._data.absorbed is None:
            raise OptionError(f"there are no effects, since the model has no {option('absorb')}")
        columns: dict[str, list[Any]] = {"column": [], "level": [], "effect": [], "n": []}
        for factor in self._data.absorbed.factors:
            names = list(map(bytes.decode, factor.names))
            order = sorted(range(len(names)), key=lambda at: level_order(names[at]))
            # A level's effect on the response, less what its effects on the covariates account for.
            effects = factor.effects[:, -1] - factor.effects[:, self._solution.kept] @ self._solution.coef
            columns["column"] += [factor.column] * len(names)
            columns["level"] += [names[at] for at in order]
            columns["effect"] += effects[order].tolist()
            columns["n"] += factor.counts[order].tolist()
        return to_native(columns, backend)

    def to_dict(self, *, anytime: bool = False) -> dict[str, Any]:
        """Give the estimate as plain data for strict JSON.

        Parameters
        ----------
        anytime : bool
            As for `summary`.

        Returns
        -------
        dict
            The attributes by their names, with "coef", "stderr", "pvalue" and "conf_int" keyed by feature,
            and "left_out" for the columns that were not used. "iboss" has the "coef" and the adjusted
            "intercept" of the paper's fit, or is None with `k=0` or instruments. These add "first_stage",
            with such a dict for each endogenous column. Intervals are 95%. None stands where a
            number is undefined or infinite.
        """

        def by_name(values: Iterable[Any]) -> dict[str, Any]:
            return dict(zip(self.features, values, strict=True))

        table = self._table(anytime=anytime)
        where = self._data.provenance.where
        stages = {name: stage.to_dict(anytime=anytime) for name, stage in self.first_stage.items()}
        iboss = iboss_coefficients(self._data).tolist() if self.k and not self.first_stage else None
        return strict(
            {
                "method": self.method,
                "cov_type": self.cov_type,
                "fallback": self.fallback,
                "target": self.target,
                "n": self.n,
                **({"effective_n": self.effective_n} if self._data.decay else {}),
                "k": self.k,
                "skipped": self.skipped,
                **({"where": where, "filtered": self.filtered} if where else {}),
                "intercept": self.intercept,
                "intercept_stderr": self.intercept_stderr,
                "intercept_conf_int": table[0, 4:].tolist(),
                "subdata_intercept": self.subdata_intercept,
                "coef": by_name(self.coef.tolist()),
                "stderr": by_name(self.stderr.tolist()),
                "pvalue": by_name(table[1:, 3].tolist()),
                "conf_int": by_name(table[1:, 4:].tolist()),
                "iboss": iboss and {"coef": by_name(iboss[1:]), "intercept": iboss[0]},
                **({"first_stage": stages} if stages else {}),
                "anytime": bool(anytime),
                "sigma2": self.sigma2,
                "df": self.df,
                "r2": self.r2,
                "adj_r2": self.adj_r2,
                **self._about_keys(),
                "fvalue": self.fvalue,
                "f_pvalue": self.f_pvalue,
                "kappa": self.kappa,
                "misfit_pvalue": self.misfit_pvalue,
                "far_from_refined": self.far_from_refined,
                "too_narrow": self.too_narrow,
                "penalty": self.penalty,
                "aliased": self.aliased,
                "classic_only": self.classic_only,
                "left_out": dict(self._data.provenance.left_out),
                "warnings": self.warnings,
            }
        )

    def __repr__(self) -> str:
        slopes = [f" {coef:+.4g}*{name}" for name, coef in zip(self.features[:4], self.coef, strict=False)]
        more = " ..." if len(self.coef) > 4 else ""
        line = f"{self.target} = {self.intercept:.4g}{''.join(slopes)}{more}"
        return f"<Estimate {self.method}: {printable(line)}; n={self.n:,}, k={self.k:,}>"

    def _repr_html_(self) -> str:
        return self.summary().html

    # What maketables reads, to set several fits side by side.

    @property
    def __maketables_coef_table__(self) -> Any:
        frame = self.to_frame(backend="pandas").dropna(subset="estimate").set_index("term")
        frame = frame.rename(index={INTERCEPT: "Intercept"})  # as other packages' fits in the table name it
        return frame[list(MEASURES)].set_axis(["b", "se", "t", "p", "ci95l", "ci95u"], axis=1)

    @property
    def __maketables_depvar__(self) -> str:
        return self.target

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(self._about_keys().get("absorbed", ())) or None

    __maketables_stat_labels__ = MappingProxyType({"f_statistic": "First-stage F"})

    def __maketables_stat__(self, key: str) -> Any:
        clusters = self._data.clusters[:2] if self.cov_type == "cluster" else ()
        stats = {
            "N": self.n,
            "se_type": f"by: {'+'.join(way.name for way in clusters)}" if clusters else self.cov_type,
            "n_clusters": min((way.size for way in clusters), default=None),
            "r2": self.r2,
            "adj_r2": self.adj_r2,
            "r2_within": self.within_r2,
            "rmse": self.sigma2**0.5,
            "fvalue": self.fvalue,
            "f_pvalue": self.f_pvalue,
            "f_statistic": min((stage.fvalue for stage in self.first_stage.values()), default=None),
        }
        return strict(stats.get(key))

    def _block_fits(self) -> BlockFits | None:
        """For the report. This must be the classic fit to all rows. None if the state has no blocks."""
        return None if self._data.solved.blocks is None else block_fits(self._data.solved, self.stderr)

    def _about_keys(self) -> dict[str, Any]:
        about: dict[str, Any] = {}
        if (absorbed := self._data.absorbed) is not None:
            about["absorbed"] = {factor.column: len(factor.keys) for factor in absorbed.factors}
            about["singletons"] = absorbed.singletons
            about["within_r2"] = self.within_r2
        if clusters := self._data.clusters[:2]:
            about["clusters"] = min(way.size for way in clusters)
        return about

    def _table(self, level: float = 0.95, anytime: bool = False) -> np.ndarray:
        return self._coefficients.table(level, anytime)

    def _notes(self) -> list[str | None]:
        return tidy_notes(
            self._data, self._solution, self._far, self._too_narrow, weak_instruments(self._data)
        )

    @cached_property
    def _first_stage(self) -> dict[str, Estimate]:
        stages, reader = self._data.stages, self._reader.first_stage
        if stages is None or reader is None:
            return {}
        return {
            each.target: self._of(each, solve(each, None, self.cov_type), reader) for each in stages.first
        }

    @cached_property
    def _goodness(self) -> Goodness:
        return goodness_of(self._data, self._solution)

    @cached_property
    def _far(self) -> dict[str, float]:
        return far_from_refined(self._data, self._solution)

    @cached_property
    def _too_narrow(self) -> dict[str, float]:
        return too_narrow(self._data.solved, self._solution)

    @cached_property
    def _warnings(self) -> tuple[str, ...]:
        return tuple(warnings_for(self._data, self._solution, self._far, self._too_narrow))

    @cached_property
    def _predictor(self) -> FitPredictor:
        return FitPredictor(self._data, self._solution, self._reader)
