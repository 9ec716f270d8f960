"""Statistical trials of the intervals. Tests run a little of each, and the benchmarks all of it."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import signal

import iboss_stream as ib
from tests.datasets import CLUSTERED, FORMULAS, complete_rows, design_of, flights
from tests.scenarios import FullFit

PLACEBO_MODELS = {
    **FORMULAS,
    **{name: formula for name, (formula, _) in CLUSTERED.items()},
    "AER/CPSSW8": "log(earnings) ~ age + education + C(gender) + C(region)",
    "carData/Vocab": "vocabulary ~ education + year + C(sex)",
    "fpp2/elecdemand": "Demand ~ Temperature + I(Temperature**2) + WorkDay",
    "lme4/InstEval": "y ~ studage + lectage + service + C(dept)",
    "plyr/baseball": "r ~ h + hr + bb + year",
    "sampleSelection/nlswork": "ln_wage ~ age + tenure + hours + grade + south",
    "dplyr/storms": "wind ~ pressure + lat + long",
    "ggplot2/txhousing": "log(median) ~ log(sales) + inventory + year",
    "ggplot2movies/movies": "rating ~ year + log(votes) + Action + Comedy + Drama",
    "COUNT/rwm5yr": "docvis ~ age + hhninc + educ + female + kids",
}


def selected(X, y, **options):
    selector = ib.Selector(threads=1, **options)
    selector.update(X, y)
    return selector


class RealModel(NamedTuple):
    """What a call with no options gives. Shares of placebos are those that are significant at 5%."""

    slopes_off: int
    """How many differ from those of least squares on all rows by a millionth of a standard error."""
    shifted: float
    """A copy of one of the model's numeric columns, shifted round the stream so that it has no effect."""
    stretch: float
    """A dummy over 4% of consecutive rows."""
    width: float
    """The mean of an interval's width over the classic one's, for a response of independent noise."""
    warned: float
    """The share of those fits that have any warning."""
    shifted_classic: float
    stretch_classic: float
    shifted_unwarned: float
    """Under classic errors, and with no warning that they are too narrow."""


def real_model(name, placebos):
    formula = PLACEBO_MODELS[name]
    design, y = design_of(formula, complete_rows(name, formula))
    n = len(y)
    numeric = [design[column].to_numpy() for column in design if "[" not in column]
    X = np.empty((n, design.shape[1] + 1), order="F")
    X[:, 1:] = design

    def fits(X, y):
        selector = selected(X, y)
        return selector.estimate(), selector.estimate(cov="classic")

    def with_placebo(column):
        X[:, 0] = column
        default, classic = fits(X, y)
        is_fooled = classic.pvalues[0] < 0.05
        return default.pvalues[0] < 0.05, is_fooled, is_fooled and not classic.too_narrow

    def on_noise():
        default, classic = fits(X[:, 1:], rng.normal(size=n))
        return np.nanmean(np.diff(default.conf_int()) / np.diff(classic.conf_int())), bool(default.warnings)

    rng = np.random.default_rng(0)
    shifts = enumerate(rng.uniform(0.05, 0.95, placebos) * n)
    shifted = np.mean(
        [with_placebo(np.roll(numeric[at % len(numeric)], int(by))) for at, by in shifts], axis=0
    )
    middles = rng.uniform(0.02, 0.98, placebos) * n
    stretch = np.mean([with_placebo(np.abs(np.arange(n) - middle) < 0.02 * n) for middle in middles], axis=0)
    width, warned = np.mean([on_noise() for _ in range(placebos // 4)], axis=0)

    coef = selected(X[:, 1:], y).estimate().coef
    exact = FullFit.of(X[:, 1:][:, ~np.isnan(coef)], y)
    slopes_off = np.count_nonzero(np.abs(coef[~np.isnan(coef)] - exact.coef) > 1e-6 * exact.stderr)
    return RealModel(slopes_off, shifted[0], stretch[0], width, warned, shifted[1], stretch[1], shifted[2])


def autoregressive(rng, shape):
    """Each value is 0.9 times the one before, plus noise."""
    return signal.lfilter([1.0], [1.0, -0.9], rng.normal(size=shape), axis=0)


def stream(kind, n, p, rng):
    """X and y, in which every true slope is 1."""
    X = autoregressive(rng, (n, p)) if kind == "AR(1)" else rng.normal(size=(n, p))
    errors = autoregressive(rng, n) if kind == "AR(1)" else rng.normal(size=n)
    along = np.arange(n) / n
    if kind == "variance grows with x":
        errors *= 0.2 + np.abs(X).mean(axis=1) ** 2
    elif kind == "variance grows with lognormal x":
        X = np.exp(X)
        errors *= np.sqrt(X.sum(axis=1))
    elif kind == "variance grows along the stream":
        errors *= 1 + 4 * along
    elif kind == "skewed errors":
        errors = rng.exponential(size=n) - 1
    elif kind == "timestamp and late dummies":
        X[:, 0] = 1.7e9 + np.arange(n)
        X[:, 1] = along > rng.uniform(0.5, 0.9)
        X[:, 2] = along > rng.uniform(0.9, 0.99)
    else:
        assert kind in ("independent", "AR(1)")
    return X, X.sum(axis=1) + errors


class Intervals(NamedTuple):
    classic_coverage: float
    robust_coverage: float
    width: float
    """The mean of a robust interval's width over the classic one's."""
    warned: float
    """The share of classic refined fits with a warning that their intervals are too narrow."""
    any_warning: float
    """The share of streams with any warning from the default fit."""
    any_warning_iboss: float


def intervals(kind, fits, rows=(4000, 16_000), p=5):
    """The number of rows varies, and with it the number of blocks."""
    rng = np.random.default_rng(0)
    found = []
    for seed, n in enumerate(np.geomspace(*rows, fits).astype(int)):
        selector = selected(*stream(kind, n, p, rng), seed=seed)
        classic, robust = selector.estimate(cov="classic"), selector.estimate()
        ends = np.array([classic.conf_int(), robust.conf_int()])
        covered = ((ends[..., 0] <= 1) & (ends[..., 1] >= 1)).mean(axis=1)
        widths = np.diff(ends)
        alarms = [classic.too_narrow, robust.warnings, selector.estimate("iboss").warnings]
        found.append([*covered, np.mean(widths[1] / widths[0]), *map(bool, alarms)])
    return Intervals(*np.mean(found, axis=0))


def ever_missed(kind, fits, streams, looks=1000, every=100, p=20):
    """For each (method, cov), the shares of slopes whose fixed and anytime intervals miss at some look."""
    rng = np.random.default_rng(0)
    missed = np.zeros((len(fits), 2, streams, p), bool)
    for number in range(streams):
        X, y = stream(kind, looks * every, p, rng)
        selector = ib.Selector(k=400, sample_size=0, seed=number, threads=1)
        for start in range(0, len(y), every):
            selector.update(X[start : start + every], y[start : start + every])
            for at, fit in enumerate(fits):
                estimate = selector.estimate(*fit)
                for anytime in (0, 1):
                    low, high = estimate.conf_int(anytime=anytime).T
                    missed[at, anytime, number] |= (low > 1) | (high < 1)
    return missed.mean(axis=(2, 3))


ARRANGEMENTS = {
    "One stream": lambda rows: np.zeros(len(rows)),
    "365 days": lambda rows: rows.date,
    "8 equal partitions": lambda rows: np.arange(len(rows)) % 8,
    "8 partitions keyed by carrier": lambda rows: pd.factorize(rows.carrier, sort=True)[0] % 8,
    "365 days in random order": lambda rows: np.random.default_rng(0).permutation(365)[rows.date],
}
"""The part that each flight goes to. Parts are merged in the order of these keys."""


class Merged(NamedTuple):
    daily: float
    """The share of placebos with a random value for each day that are significant at 5%."""
    persistent: float
    """Likewise, if each day's value is 0.9 times that of the day before, plus noise."""
    width: float
    """The mean of an interval's width over the classic one's, for a response of independent noise."""


def merged_flights(arrangement, placebos, every=1):
    """Five placebos of each kind are fitted together, which saves passes."""
    rows = flights().sort_values(["month", "day"], kind="stable")[::every]
    rows = rows.assign(date=pd.factorize(rows.month * 32 + rows.day)[0])
    keys = np.asarray(ARRANGEMENTS[arrangement](rows))
    parts = [np.flatnonzero(keys == key) for key in np.unique(keys)]
    rng = np.random.default_rng(0)

    def merged(X, y):
        return sum(selected(X[part], y[part], k=0) for part in parts)

    significant, widths = [], []
    for trial in range(placebos // 5):
        by_day = np.hstack([rng.normal(size=(365, 5)), autoregressive(rng, (365, 5))])
        X = np.column_stack([by_day[rows.date], rows.dep_delay, rows.distance])
        significant.append(merged(X, rows.arr_delay.to_numpy()).estimate().pvalues[:10] < 0.05)
        if trial % 2 == 0:
            noise = merged(X, rng.normal(size=len(rows)))
            widths.append(
                np.diff(noise.estimate().conf_int()) / np.diff(noise.estimate(cov="classic").conf_int())
            )
    return Merged(*np.reshape(significant, (-1, 2, 5)).mean(axis=(0, 2)), np.mean(widths))


def merged_width(parts, fits, rows=(4000, 16_000)):
    """Of independent rows in equal parts: the mean of an interval's width over the classic one's."""
    rng = np.random.default_rng(0)
    widths = []
    for n in np.geomspace(*rows, fits).astype(int):
        merged = sum(selected(*stream("independent", n // parts, 5, rng), k=0) for _ in range(parts))
        widths.append(
            np.diff(merged.estimate().conf_int()) / np.diff(merged.estimate(cov="classic").conf_int())
        )
    return np.mean(widths)


def faded_coverage(correlation, half_life, half_lives, fits, cov=None, p=3):
    """The share of slopes inside their 95% intervals. Covariates and noise are both autoregressive."""
    rng = np.random.default_rng(0)
    covered = []
    for _ in range(fits):
        draws = rng.normal(size=(int(half_life * half_lives) + rng.integers(half_life // 4), p + 1))
        rows = signal.lfilter([1.0], [1.0, -correlation], draws, axis=0)
        low, high = ib.fit((rows[:, :p], rows[:, p]), half_life=half_life, cov=cov).conf_int().T
        covered.append((low <= 0) & (high >= 0))
    return np.mean(covered)
