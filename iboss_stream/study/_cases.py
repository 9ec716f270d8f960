"""The paper's six distributions of covariates, as streams."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from iboss_stream._errors import OptionError
from iboss_stream._options import check_integer

NAMES = {1: "normal", 2: "lognormal", 3: "t2", 4: "mixture", 5: "products", 6: "t1"}
NOISE_VARIANCE = 9.0
_BATCH_CELLS = 2**19


def simulate(
    case: int, n: int | None, p: int = 50, *, seed: int = 0, batch_size: int | None = None
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield (X, y) batches from one of the paper's cases, in flat memory.

    The intercept and every slope are 1, and the noise is normal with variance 9. The rows depend on
    `case`, `p` and `seed` alone, so a short stream is the beginning of a longer one.

    Parameters
    ----------
    case : int
        With S the matrix that has 1 on the diagonal and 0.5 elsewhere, the covariates are
        1: N(0, S). 2: exp of N(0, S). 3: multivariate t with 2 degrees of freedom and scale S.
        4: in turn N(1, S), t2(1, S), t3(1, S), independent U[0, 2] and lognormal(0, S).
        5: v ~ N(0, S) in ceil(2p / 5) dimensions, then v1 * v, then v2 times as many of the last
        entries of v as make p columns. 6: multivariate t with 1 degree of freedom.
    n : int or None
        Rows in all; None never ends.
    p : int
        Covariates.
    seed : int
        Different seeds give independent streams.
    batch_size : int, optional
        Rows in a batch. The default makes about 4 MB.

    Returns
    -------
    iterator of (ndarray, ndarray)
        Covariates of shape (rows, p) and their responses. `Selector.consume` takes it as it is.

    Raises
    ------
    OptionError
        If an argument is not a whole number in its range.

    References
    ----------
    H. Wang, M. Yang and J. Stufken (2019). Information-Based Optimal Subdata Selection for Big Data Linear
    Regression. Journal of the American Statistical Association 114(525), 393-405.
    https://doi.org/10.1080/01621459.2017.1408468

    Examples
    --------
    >>> [X.shape for X, y in simulate(4, 2500, p=3, batch_size=1000)]
    [(1000, 3), (1000, 3), (500, 3)]
    """
    if check_integer("case", case, 1) not in NAMES:
        raise OptionError(f"case must be one of 1 to 6, not {case!r}")
    n = None if n is None else check_integer("n", n, 0)
    p = check_integer("p", p, 1)
    size = max(1, _BATCH_CELLS // p) if batch_size is None else check_integer("batch_size", batch_size, 1)
    # NumPy advises seeds of 128 bits, which is more than any count may have.
    return _batches(
        case, n, p, seed if type(seed) is int and seed > 0 else check_integer("seed", seed, 0), size
    )


def unlike_columns(n: int, p: int, rng: np.random.Generator) -> np.ndarray:
    """Case 5 on the covariance with which the paper tests the order of columns. No two are exchangeable."""
    i = np.arange(math.ceil(2 * p / 5))
    covariance = 0.5 ** np.abs(i[:, None] - i) + np.diag(3 * i / p)
    return _with_products(rng.multivariate_normal(np.zeros(len(i)), covariance, n, method="cholesky"), p)


def _with_products(v: np.ndarray, p: int) -> np.ndarray:
    d = v.shape[1]
    return np.hstack([v, v[:, :1] * v[:, : p - d], v[:, 1:2] * v[:, 3 * d - p :]])


def _batches(
    case: int, n: int | None, p: int, seed: int, size: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    # One generator for each kind of draw, so that the batch size cannot change their order.
    children = np.random.SeedSequence([seed, int(case)]).spawn(5)
    own, shared, scale, flat, noise = (np.random.Generator(np.random.SFC64(child)) for child in children)

    def normal(rows: int, columns: int) -> np.ndarray:
        Z = own.standard_normal((rows, columns))
        Z += shared.standard_normal((rows, 1))
        Z *= math.sqrt(0.5)
        return Z

    def covariates(start: int, rows: int) -> np.ndarray:
        if case == 5:
            return _with_products(normal(rows, math.ceil(2 * p / 5)), p)
        Z = normal(rows, p)
        if case == 2:
            np.exp(Z, out=Z)
        elif case in (3, 6):
            df = 2 if case == 3 else 1
            Z *= np.sqrt(df / scale.chisquare(df, (rows, 1)))
        elif case == 4:
            gauss, t2, t3, uniform, lognormal = (Z[(part - start) % 5 :: 5] for part in range(5))
            stretch = np.sqrt([2, 3] / scale.chisquare([2, 3], (rows, 2)))
            t2 *= stretch[(1 - start) % 5 :: 5, :1]
            t3 *= stretch[(2 - start) % 5 :: 5, 1:]
            for part in (gauss, t2, t3):
                part += 1
            uniform[:] = flat.uniform(0, 2, uniform.shape)
            np.exp(lognormal, out=lognormal)
        return Z

    start = 0
    while n is None or start < n:
        rows = size if n is None else min(size, n - start)
        X = covariates(start, rows)
        yield X, 1 + X.sum(axis=1) + math.sqrt(NOISE_VARIANCE) * noise.standard_normal(rows)
        start += rows
