"""One model of all the rows of a stream."""

from __future__ import annotations

from collections.abc import Sequence

from iboss_stream._api.answers import Answers, Diagnostics, Estimate, Subdata
from iboss_stream._api.base import Model
from iboss_stream._errors import OptionError
from iboss_stream._guesses import guiding
from iboss_stream._options import Bounds, Cov, Duration, Method, OnInvalid, OnLimit, TimeUnit
from iboss_stream._state.options import Options
from iboss_stream._state.state import State
from iboss_stream._state.store import SingleStore


class Selector(Model):
    """Fits a linear model to all rows of a stream on demand, and keeps the k most informative ones.

    After any number of rows it holds exactly those that Algorithm 1 of Wang, Yang and Stufken would
    select from them. In the long run a row costs O(p) time, and memory is O(kp + p^2) however long the
    stream; `full`, `cluster` and `absorb` take more. Any method may be called from any thread.

    Parameters
    ----------
    k
        Rows to keep, at least 2p. The default is max(1000, 10p). With 0 there are only exact sums, at
        O(p^2) a row, and so no IBOSS fit, subdata or diagnostics.
    features
        Names of the covariates. The default is the other columns that hold numbers in the first rows.
    target
        Name of the response, or a list of several. The default is the name of the series passed as y, or
        else "y".
    seed
        Decides ties and the uniform sample.
    stream
        A name for this stream. Merging refuses to count a position of a named stream twice.
    select_on
        Select on these features only, and fit on all.
    sample_size
        Rows in the uniform sample behind the misfit test and the weighted fit. The default is k.
    bounds
        The valid (low, high) of any column, ends included; None leaves an end open.
    on_invalid
        By default an unusable row is skipped and counted, but it is an error if over 1% of a column is
        neither a number nor a gap, or if features chosen by default cost over half the rows. "skip"
        accepts any loss, and "raise" none.
    on_limit
        At a limit of memory, groups or panes, "raise" refuses the whole batch with a `LimitError`. "skip"
        leaves out the rows that do not fit, and counts them.
    full
        Keep exact cross-products, at O(p^2) a row, for `estimate(method="full")`.
    formula
        In place of `features` and `target`, such as "log(price) ~ log(carat) + C(cut)". Instruments come
        last, as in "y ~ x | store | price ~ cost + tax", and make the fit two-stage least squares.
    refine
        Keep the sums behind the default fit, against which every other fit is checked. They
        are exact until rows x p^2 passes 5e9, and then cost O(p) a row. False gives the paper's bare
        algorithm.
    weight
        Name of a column of weights, as in weighted least squares. A row whose weight is zero,
        negative or missing is skipped. The choice of rows ignores the weights.
    cluster
        Name of a column whose rows may depend on each other wherever they share a value. The default
        errors are then clustered. Two names give two-way errors, "a^b" makes a cluster of each combination,
        and "_row" one of each row, which gives HC1.
    absorb
        One to three columns whose levels each get an intercept of their own: fixed effects, with no limit
        of 500 levels. In a formula, write "y ~ x | store + hour". "a^b" is each combination.
    where
        Use only the rows that meet a condition, such as "kind == 'sale' and price > 0". It may name
        columns outside the model. The other rows are counted in `filtered`.
    time_format, timezone, assume_timezone
        How `where` and `time` read times, as for `Windowed`, which takes these as its defaults.
    half_life
        Forget gradually: a row's weight halves with every so many usable rows after it, or with every such
        duration, as "7d". No rows are kept. Models merge only if it is a duration.
    time, time_unit
        The column of event times for such a duration, and their unit if they are plain numbers.
    threads
        The most threads for one large batch. The default is all cores.

    Examples
    --------
    >>> import numpy as np
    >>> import iboss_stream as ib
    >>> rng = np.random.default_rng(0)
    >>> sel = ib.Selector(k=100)
    >>> for _ in range(10):
    ...     X = rng.normal(size=(10_000, 2))
    ...     sel.update(X, 1 + X @ [2, -3] + rng.normal(size=10_000) / 10)
    >>> sel
    <Selector: 100 of 100,000 rows kept, 2 features, 0 skipped>
    >>> sel.estimate().coef.round(1)
    array([ 2., -3.])

    References
    ----------
    H. Wang, M. Yang and J. Stufken (2019). Information-Based Optimal Subdata Selection for Big Data Linear
    Regression. Journal of the American Statistical Association 114(525), 393-405.
    https://doi.org/10.1080/01621459.2017.1408468. The refined fit is this package's addition.
    """

    __module__ = "iboss_stream"
    _answers: Answers | None = None

    @guiding
    def __init__(
        self,
        k: int | None = None,
        features: Sequence[str] | None = None,
        target: str | Sequence[str] | None = None,
        *,
        seed: int = Options.seed,
        stream: str | None = None,
        select_on: Sequence[str] | None = None,
        sample_size: int | None = None,
        bounds: Bounds | None = None,
        on_invalid: OnInvalid = Options.on_invalid,
        on_limit: OnLimit = Options.on_limit,
        full: bool = Options.full,
        formula: str | None = None,
        refine: bool = Options.refine,
        weight: str | None = None,
        cluster: str | Sequence[str] | None = None,
        absorb: str | Sequence[str] | None = None,
        where: str | None = None,
        time_format: str | None = None,
        timezone: str = Options.timezone,
        assume_timezone: str | None = None,
        half_life: Duration | float | None = None,
        time: str | None = None,
        time_unit: TimeUnit | None = None,
        threads: int | None = None,
    ) -> None:
        if not isinstance(stream, str | None):
            raise OptionError(f"stream must be a name, as text, not {stream!r}")
        options = Options.of(locals())
        if () in (options.features, options.select_on):
            raise OptionError("features and select_on cannot be empty; leave them out for the default")
        super().__init__(State.new(options, SingleStore(), stream), threads)

    @property
    def k(self) -> int | None:
        """Rows to keep; None while that is left to its default and the features are unknown."""
        state = self._intake.current()
        return state.options.k_for(state.design) if state.design else state.options.k

    @property
    def seed(self) -> int:
        """What decides ties and the uniform sample."""
        return self._intake.current().options.seed

    def subdata(self) -> Subdata:
        """The selected rows.

        Returns
        -------
        Subdata
            The rows in stream order, each with its origin and the heap that holds it.
        """
        return self._answering().subdata

    def sample(self) -> Subdata:
        """The uniform sample of all rows.

        Returns
        -------
        Subdata
            `sample_size` rows, or all of them if there are fewer.
        """
        return self._answering().sample

    @guiding
    def estimate(
        self,
        method: Method | None = None,
        cov: Cov | None = None,
        *,
        target: str | None = None,
        formula: str | None = None,
    ) -> Estimate:
        """Fit the rows seen so far.

        Parameters
        ----------
        method
            The default is "refined", least squares on all rows; a state without their sums gives "iboss",
            and says why. "iboss" is the paper's fit to the subdata. "weighted" adds the uniform sample to
            that, and aims at the fit to all rows even if the model is wrong. "uniform" fits the sample alone.
            "full" is always exact, and needs `full=True`. "ridge", "lasso" and "elasticnet" penalise the fit
            to all rows or, with `refine=False`, that to the subdata.
        cov
            For the refined and full fits the default is "cluster" with the option `cluster`, and otherwise
            "robust", which allows for unequal variances and for dependence between nearby rows. With very
            few rows, or a state without blocks, it is "classic", which assumes independent rows with equal
            variances. That is the default of the fits to kept rows too, where "weighted" adds the error of
            sampling rows, and "hc3" allows for unequal variances.
        target
            Which of several responses to fit. The default is the first.
        formula
            Another model of the columns kept, such as "z ~ a + b", in place of the selector's own. It has
            the same rows, weights and clusters.

        Raises
        ------
        OptionError
            If the formula names a term that was not kept, or the sums were sketched: see `full`.
        """
        with self._asked(target, formula) as model:
            answers = model._answering()  # noqa: SLF001
        return answers.estimate(method, cov)

    def diagnostics(self) -> Diagnostics:
        """How each selected row bears on the IBOSS fit.

        Returns
        -------
        Diagnostics
            Leverage, studentised residuals and Cook's distance of each selected row, and D-efficiency.

        Raises
        ------
        NoDataError
            If there is no usable row.
        """
        return self._answering().diagnostics()

    def __repr__(self) -> str:
        with self._intake.lock:
            state = self._intake.current()
            n = state.n
            kept = state.store.kept
        name = "" if state.name is None else f" {state.name!r}"
        features = f"{len(state.design.features):,} features" if state.design else "features unknown"
        return f"<Selector{name}: {kept:,} of {n:,} rows kept, {features}, {state.skips.total:,} skipped>"

    def _answering(self) -> Answers:
        with self._intake.lock:
            state = self._intake.current()
            if self._answers is None or self._answers.state is not state:
                self._answers = Answers(state)
            return self._answers
