"""The cross-products behind the refined fit, against a QR decomposition of all rows."""

import itertools

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import iboss_stream as ib

N, P = 40_000, 21
pytestmark = pytest.mark.usefixtures("early_sketch")


class Exact:
    """Weighted least squares with an intercept."""

    def __init__(self, X, y, w=None):
        w = np.ones(len(y)) if w is None else w
        table = np.column_stack([X, y])
        self.means = w @ table / w.sum()
        R = np.linalg.qr((table - self.means) * np.sqrt(w)[:, None], mode="r")
        self.root, self.rss, self.total = R[:-1, :-1], R[-1, -1] ** 2, R[:, -1] @ R[:, -1]
        self.coef = np.linalg.solve(self.root, R[:-1, -1])
        sigma2 = self.rss / (len(y) - X.shape[1] - 1)
        self.stderr = np.sqrt(sigma2 * np.sum(np.linalg.inv(self.root) ** 2, axis=1))

    def gaps(self, est):
        """How far each slope is from the exact one, in the exact fit's standard errors."""
        return (est.coef - self.coef) / self.stderr


def normal(rng, n=N, p=P):
    return rng.normal(size=(n, p)) + rng.normal(size=(n, 1))


def changed(change):
    def make(rng):
        X = normal(rng)
        change(X, rng)
        return X

    return make


def timestamp(X, rng):
    X[:, 0] = 1.7e9 + np.arange(N)


def polynomial(X, rng):
    X[:, :4] = rng.uniform(1, 3, (N, 1)) ** np.arange(1, 5)


def rare_dummies(X, rng):
    X[:, :5] = rng.random((N, 5)) < 0.002


def late_dummies(X, rng):
    X[:, :5] = (rng.random((N, 5)) < 0.2) & (np.arange(N)[:, None] > np.linspace(0.2, 0.9, 5) * N)


def nearly_equal(X, rng):
    X[:, 1] = X[:, 0] + 1e-3 * rng.normal(size=N)
    X[rng.choice(N, 10), 1] += 1


def jump(X, rng):
    X[27_000:, 0] += 100


KINDS = {
    "normal": normal,
    "lognormal": lambda rng: np.exp(normal(rng)),
    "t2": lambda rng: normal(rng) / np.sqrt(rng.chisquare(2, (N, 1)) / 2),
    "t1": lambda rng: normal(rng) / np.abs(rng.normal(size=(N, 1))),
    "sorted": lambda rng: (X := normal(rng))[np.argsort(X[:, 0])],
    **{
        f.__name__: changed(f)
        for f in (timestamp, polynomial, rare_dummies, late_dummies, nearly_equal, jump)
    },
}


def data(kind="normal", seed=0):
    rng = np.random.default_rng(seed)
    X = KINDS[kind](rng)
    return X, 1 + X.sum(axis=1) + 3 * rng.normal(size=N)


def fed(X, y, step=None, w=None, **options):
    sel = ib.Selector(**{"stream": "s", **options})
    for start in range(0, len(y), step or len(y)):
        part = slice(start, start + (step or len(y)))
        sel.update(X[part], y[part], w=None if w is None else w[part])
    return sel


def assert_same(a, b, tolerance=1e-7):
    x, y = a.estimate("refined", "classic"), b.estimate("refined", "classic")
    assert np.abs((x.coef - y.coef) / y.stderr).max() < tolerance
    assert_allclose([*x.stderr, x.r2, x.kappa], [*y.stderr, y.r2, y.kappa], rtol=tolerance)


@pytest.mark.parametrize("kind", KINDS)
def test_the_slopes_are_as_good_as_those_of_all_rows(kind):
    gaps, covered = [], []
    for seed in range(6):
        X, y = data(kind, seed)
        est = fed(X, y, seed=seed).estimate("refined", "classic")
        gaps.append(Exact(X, y).gaps(est))
        covered.append(np.abs(est.coef - 1) < 1.96 * est.stderr)
    assert 1e-6 < np.mean(np.square(gaps)) < 0.05  # what the MSE has over the full fit's; not simply exact
    assert np.abs(gaps).max() < 1
    assert np.mean(covered) > 0.88


def test_intervals_cover_the_exact_slopes_when_one_slope_changes_late():
    errors, kappas = [], []
    for seed in range(12):
        X, y = data(seed=seed)
        y[36_500:] += 30 * X[36_500:, 0]  # in the last epoch, so no pilot saw it coming
        est, exact = fed(X, y, seed=seed).estimate("refined", "classic"), Exact(X, y)
        errors.append((est.coef - exact.coef) / np.sqrt(est.stderr**2 - exact.stderr**2))
        kappas.append(est.kappa)
    assert min(kappas) > 1.2
    assert 0.7 < np.mean(np.square(errors)) < 1.4  # the stated extra variance is the true one


def test_slopes_that_move_raise_the_rate_as_far_as_exact():
    X, y = data()
    y += X[:, 0] * np.linspace(0, 60, N)
    est = fed(X, y).estimate("refined", "classic")
    assert est.kappa == 1 and np.abs(Exact(X, y).gaps(est)).max() < 1e-6


FORMS = {
    "columns": np.asfortranarray,
    "strided": lambda X: np.repeat(X, 2, axis=1)[:, ::2],
    "a slice": lambda X: np.column_stack([X, np.full(len(X), np.nan)])[:, :-1],
    "reversed in memory": lambda X: X[::-1].copy()[::-1],
    "float32": lambda X: X.astype(np.float32),
    "float32 columns": lambda X: np.asfortranarray(X, np.float32),
    "a frame": pl.DataFrame,
}


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_layout_batching_and_invalid_rows_change_nothing(form, weighted):
    X, y = data("late_dummies")
    X, rng = X.astype(np.float32).astype(float), np.random.default_rng(1)
    w = rng.lognormal(size=N) if weighted else None
    X[rng.random(X.shape) < 0.002], y[9000:11_000] = np.nan, np.inf
    usable = np.flatnonzero(np.isfinite(X).all(axis=1) & np.isfinite(y))
    clean = ib.Selector(stream="s")
    clean.update(X[usable], y[usable], w=None if w is None else w[usable], position=usable)
    for step in (N, 1237):
        assert_same(fed(FORMS[form](X), y, step, w), clean)


@pytest.mark.parametrize("p", range(17, 25))
def test_rows_and_columns_are_sketched_alike_whatever_a_vector_leaves_over(p):
    rng = np.random.default_rng(p)
    X = rng.standard_t(2, (9000, p))
    y = X.sum(axis=1) + rng.normal(size=9000)
    by_rows, by_columns = fed(X, y), fed(np.asfortranarray(X), y)
    assert by_rows.estimate("refined", "classic").kappa > 1
    assert_same(by_rows, by_columns)
    assert by_rows.subdata().to_dict() == fed(X, y, refine=False).subdata().to_dict()
    assert by_rows.subdata().to_dict() == by_columns.subdata().to_dict()


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("options", [{}, {"full": True}], ids=["refined", "full"])
def test_threads_change_nothing(order, options, monkeypatch):
    monkeypatch.setattr("iboss_stream._sketch.driver._THREAD_CELLS", 2**12)
    X, y = data()
    y[::97] = np.nan
    position, item = np.arange(N) // 7, np.arange(N) % 7
    one, three = (ib.Selector(k=50, stream="s", threads=threads, **options) for threads in (1, 3))
    for sel, part in itertools.product((one, three), (slice(700), slice(700, None))):
        sel.update(np.asarray(X, order=order)[part], y[part], position=position[part], item=item[part])
    assert_same(three, one)
    assert three.subdata().to_dict() == one.subdata().to_dict()
    assert three.sample().to_dict() == one.sample().to_dict()


def test_saving_and_asking_along_the_way_change_nothing():
    X, y = data()
    sel = ib.Selector(stream="s")
    for start, stop in itertools.pairwise([0, 30, 1000, 2000, 2500, 2501, 9000, 31_000, N]):
        sel.update(X[start:stop], y[start:stop])
        sel.estimate("refined", "classic")
        sel = ib.Selector.from_bytes(sel.to_bytes())
    assert_same(sel, fed(X, y))


def test_merged_shards_are_as_accurate_as_one_pass_and_go_on():
    X, y = data("lognormal")
    shards = [fed(X[at : at + 8000], y[at : at + 8000], stream=str(at)) for at in range(0, 32_000, 8000)]
    merged = shards[0] + shards[1] + (shards[2] + shards[3])
    assert np.mean(Exact(X[:32_000], y[:32_000]).gaps(merged.estimate("refined", "classic")) ** 2) < 0.05
    merged.update(X[32_000:], y[32_000:])
    assert np.mean(Exact(X, y).gaps(merged.estimate("refined", "classic")) ** 2) < 0.05


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(
    ("p", "full"), [*((p, False) for p in (1, 2, 3, 4, 6, 7, 16)), (17, True), (70, True)]
)
def test_narrow_data_and_full_are_exact(p, full, order):
    rng = np.random.default_rng(p)
    X, w = np.asarray(1e6 + normal(rng, 5003, p), order=order), rng.lognormal(size=5003)
    y = X.sum(axis=1) + rng.normal(size=5003)
    for weights, step in itertools.product((None, w), (None, 333)):
        est, exact = fed(X, y, step, weights, full=full).estimate("refined", "classic"), Exact(X, y, weights)
        assert np.abs(exact.gaps(est)).max() < 1e-6 and est.kappa == 1
        assert_allclose(est.stderr, exact.stderr, rtol=1e-7)
        assert est.predict([exact.means[:-1]])[0] == pytest.approx(exact.means[-1], abs=1e-6)


def test_weights_give_weighted_least_squares_and_leave_the_selection_alone():
    X, y = data()
    w = np.random.default_rng(1).lognormal(sigma=2, size=N)
    y = y + np.random.default_rng(2).normal(size=N) * 10 / np.sqrt(w)
    sel, exact = fed(X, y, w=w), Exact(X, y, w)
    est, kept = sel.estimate("refined", "classic"), sel.subdata()
    assert np.mean(exact.gaps(est) ** 2) < 0.05
    assert est.r2 == pytest.approx(1 - exact.rss / exact.total, abs=1e-4)
    assert kept.position.tolist() == fed(X, y).subdata().position.tolist()
    assert kept.weights.tolist() == w[kept.position].tolist()


@pytest.mark.parametrize("n", [50, 5000])
def test_a_row_without_a_positive_weight_is_skipped_and_counted(n):
    X, y = data()
    w = np.ones(n)
    w[[3, 17, 18, 40]] = 0, -1, np.nan, np.inf
    sel = ib.Selector(target="y", weight="w")
    sel.update(pd.DataFrame({"a": X[:n, 0], "w": w, "y": y[:n]}))
    assert (sel.n, sel.features, sel.skipped) == (
        n - 4,
        ["a"],
        {"infinite": 1, "missing": 1, "out_of_bounds": 2},
    )


@pytest.mark.parametrize("wild", [1e12, 1e99])
def test_one_wild_covariate_does_not_drown_the_response(wild):
    X, y = data()
    X[30_000, 0] = wild
    assert np.mean(Exact(X, y).gaps(fed(X, y).estimate("refined", "classic")) ** 2) < 1


def test_constant_and_repeated_columns_and_a_perfect_fit():
    X, _ = data()
    X[:, 3], X[:, 5] = 0.1, X[:, 4]
    est = fed(X, 2 + X[:, 0] - X[:, 4]).estimate("refined", "classic")
    assert np.flatnonzero(np.isnan(est.coef)).tolist() == [3, 5]
    assert_allclose(np.nan_to_num(est.coef), np.eye(P)[0] - np.eye(P)[4], atol=1e-9)


def test_levels_that_appear_along_the_way():
    rng = np.random.default_rng(0)
    level = rng.integers(0, 2 + np.arange(N) * 28 // N)
    X = pd.DataFrame(normal(rng)).add_prefix("x")  # with fewer, the rows would stay sparse, and so exact
    frame = X.assign(g=[f"{(7 * g) % 31:02}" for g in level], y=X.x0 + level + rng.normal(size=N))
    formula = f"y ~ {' + '.join(X)} + C(g)"
    whole, pieces = (ib.Selector(formula=formula, stream="s") for _ in range(2))
    whole.update(frame)
    for start in range(0, N, 3001):
        pieces.update(frame[start : start + 3001])
    assert_same(pieces, whole)
    exact = Exact(np.column_stack([X, pd.get_dummies(frame["g"], drop_first=True)]), frame["y"])
    assert 1e-6 < np.mean(exact.gaps(whole.estimate("refined", "classic")) ** 2) < 0.05


@pytest.mark.parametrize("n", [100, 5000])
def test_a_merge_with_a_selector_that_has_no_refined_sums_has_none(n):
    X, y = data()
    bare, refined = fed(X[:n], y[:n], refine=False), fed(X[n:9000], y[n:9000], stream="t")
    for merged in (bare + refined, refined + bare):
        assert ib.Selector.from_bytes(merged.to_bytes()).n == 9000
        with pytest.raises(ib.OptionError, match="refine=False"):
            merged.estimate("refined", "classic")
