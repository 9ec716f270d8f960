"""IBOSS as a scikit-learn estimator."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from iboss_stream import Estimate, InputError, Selector
from iboss_stream._api.answers import implied_options
from iboss_stream._errors import require
from iboss_stream._options import Cov, Method, unused_name

require("sklearn", "sklearn")

from sklearn.base import BaseEstimator, RegressorMixin  # noqa: E402
from sklearn.utils.validation import check_array, check_is_fitted, validate_data  # noqa: E402

__all__ = ["IBOSSRegressor"]

_FLOATS = [np.float64, np.float32]  # either is read in place
_PIECE_CELLS = 2**20  # of sparse input that are dense at a time, which is 8 MB


class IBOSSRegressor(RegressorMixin, BaseEstimator):
    """Linear regression in one pass and fixed memory, with standard errors.

    It needs no scaler and no learning rate, and `partial_fit` on the parts of a data set gives the fit of
    the whole. In the long run a row costs about O(p) time, and memory is O(kp + p^2).

    Parameters
    ----------
    k : int, default=None
        Rows to keep, at least 2p. None means max(1000, 10p). With 0 there are only exact sums.
    method : str, default=None
        The fit behind `coef_` and `predict`, as in `Selector.estimate`. None is least squares on all rows,
        very nearly so on long, wide data. "full" is always exact, at O(p^2) a row. "iboss" fits the k rows.
    sample_size : int, default=None
        Rows in the uniform sample, behind the misfit test and the "weighted" fit. None means k.
    seed : int, default=0
        Decides ties and which rows are sampled.
    threads : int, default=None
        The most threads for one large batch. None means all cores.

    Attributes
    ----------
    selector_ : Selector
        The fitted state, for its rows, its diagnostics, its counts of rows or a file.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Their names, if X had names that are all text.

    References
    ----------
    H. Wang, M. Yang and J. Stufken (2019). Information-Based Optimal Subdata Selection for Big Data Linear
    Regression. https://doi.org/10.1080/01621459.2017.1408468. The refined fit is this package's addition.

    Examples
    --------
    Learn from ten batches, then ask how sure the slopes are.

    >>> import numpy as np
    >>> from iboss_stream.sklearn import IBOSSRegressor
    >>> rng, model = np.random.default_rng(0), IBOSSRegressor()
    >>> for _ in range(10):
    ...     X = rng.normal(size=(10_000, 2))
    ...     model = model.partial_fit(X, 1 + X @ [2, -3] + rng.normal(size=10_000))
    >>> model.coef_.round(1)
    array([ 2., -3.])
    >>> model.estimate().stderr.round(3)
    array([0.003, 0.003])
    """

    selector_: Selector

    def __init__(
        self,
        k: int | None = None,
        *,
        method: Method | None = None,
        sample_size: int | None = None,
        seed: int = 0,
        threads: int | None = None,
    ) -> None:
        self.k = k
        self.method = method
        self.sample_size = sample_size
        self.seed = seed
        self.threads = threads

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit these rows, forgetting any earlier ones.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The covariates, all finite. A sparse matrix is made dense a few rows at a time.
        y : array-like of shape (n_samples,)
            The responses.
        sample_weight : float or array-like of shape (n_samples,), default=None
            As in weighted least squares. A row whose weight is not positive is skipped, and counted in
            `selector_.skipped`.

        Returns
        -------
        IBOSSRegressor
            This estimator.

        Raises
        ------
        ValueError
            If the data or a parameter cannot be used, or no weight is positive.
        """
        if hasattr(self, "selector_"):
            del self.selector_
        self.partial_fit(X, y, sample_weight)
        if not self.selector_.n:
            raise InputError(f"no row is usable, as when every weight is zero: {self.selector_.skipped}")
        self._line()  # so that a method which cannot be used fails here, and not in `predict`
        return self

    def partial_fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Add rows to those already learnt. The slopes are solved for when they are next needed.

        Parameters
        ----------
        X, y, sample_weight
            As for `fit`.

        Returns
        -------
        IBOSSRegressor
            This estimator.

        Raises
        ------
        ValueError
            If the data or a parameter cannot be used, or the columns are not those of the first call.
        """
        first = not hasattr(self, "selector_")
        name = getattr(y, "name", None)  # validation turns a series into an array
        X, y = validate_data(self, X, y, reset=first, accept_sparse="csr", dtype=_FLOATS, y_numeric=True)
        if sample_weight is not None:
            given = np.full(np.shape(y), sample_weight) if np.isscalar(sample_weight) else sample_weight
            sample_weight = check_array(given, ensure_2d=False, dtype=_FLOATS, input_name="sample_weight")
            if np.shape(sample_weight) != np.shape(y):  # before any piece is learnt
                raise InputError(f"sample_weight needs shape {np.shape(y)}, not {np.shape(sample_weight)}")
        selector = self._new_selector(name) if first else self.selector_
        _update(selector, X, y, sample_weight)
        self.selector_ = selector  # only now, so that a refused first batch leaves the estimator unfitted
        return self

    def predict(self, X: ArrayLike) -> np.ndarray:
        """The fitted mean response of each row.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The covariates.

        Returns
        -------
        ndarray of shape (n_samples,)
            `X @ coef_ + intercept_`.

        Raises
        ------
        ValueError
            If the estimator is not fitted, or X does not have the columns that it was fitted to.
        """
        coef = self.coef_  # first, because it raises if the estimator is not fitted
        X = validate_data(self, X, reset=False, accept_sparse="csr", dtype=_FLOATS)
        return np.asarray(X @ coef + self.intercept_)

    def estimate(self, method: Method | None = None, cov: Cov | None = None) -> Estimate:
        """Standard errors, intervals, tests and warnings.

        Parameters
        ----------
        method : str, default=None
            As in `Selector.estimate`. None means this estimator's own.
        cov : {"classic", "hc3", "robust"}, default=None
            As in `Selector.estimate`.

        Returns
        -------
        Estimate
            Of the rows so far.

        Raises
        ------
        ValueError
            If the estimator is not fitted, or cannot give that fit.
        """
        check_is_fitted(self, "selector_")
        return self.selector_.estimate(method or self.method, cov)

    @property
    def coef_(self) -> np.ndarray:
        """The slopes. If the columns are collinear they have the minimum norm, as in `LinearRegression`."""
        return self._line()[0].copy()

    @property
    def intercept_(self) -> float:
        """The intercept, which takes the fit through the means of all rows."""
        return self._line()[1]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "selector_")

    def _line(self) -> tuple[np.ndarray, float]:
        """The slopes and intercept. They do not depend on the errors, and classic ones cost least."""
        return self.estimate(cov="classic")._predictor.minimum_norm_fit

    def _new_selector(self, name: object) -> Selector:
        if hasattr(self, "feature_names_in_"):
            features = list(self.feature_names_in_)
        else:
            features = [f"x{j}" for j in range(self.n_features_in_)]
        target = unused_name(name if isinstance(name, str) and name else "y", features)
        return Selector(
            self.k,
            features,
            target,
            seed=self.seed,
            sample_size=self.sample_size,
            threads=self.threads,
            **implied_options(self.method),
        )


def _update(selector: Selector, X: Any, y: Any, weights: Any) -> None:
    if not sparse.issparse(X):
        selector.update(X, y, w=weights)
        return
    piece_rows = _PIECE_CELLS // X.shape[1] + 1
    for start in range(0, X.shape[0], piece_rows):
        piece = slice(start, start + piece_rows)
        selector.update(X[piece].toarray(), y[piece], w=None if weights is None else weights[piece])
