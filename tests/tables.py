"""Tables that tempt the file reader to a wrong guess, for the tests and the benchmark of false alarms."""

import numpy as np
import pandas as pd

from iboss_stream._batches.batch import Columns
from iboss_stream._errors import InputError
from iboss_stream._read.files.read import read_files

SAME, LOST, REFUSED, DIFFERENT = OUTCOMES = "As pandas", "A row is skipped", "Refused", "Other values"
STATISTICS = ["Sum", "Total", "Average", "Mean", "Min", "Max", "Count", "All", "Low", "High", "Spr", "Aut"]


def even_steps(rng, size):
    x = (np.arange(size) + rng.integers(0, 2)) * rng.choice([1, 2, 5, 10, 25, 0.5, 100])
    return {"x": x, "y": (rng.choice([1, 2, 2.05]) * x + rng.normal(0, 1, size)).round(rng.integers(0, 3))}


def quantity_times_price(rng, size):
    prices = rng.choice([19.99, 4.5, 120.25][: rng.integers(1, 4)], size)
    quantity = rng.geometric(0.45, size)
    return {"item": [f"item {row}" for row in range(size)], "x": quantity, "y": (quantity * prices).round(2)}


def doubling(rng, size):
    x = rng.choice([1, 5, 0.125]) * 2.0 ** np.maximum(np.arange(size) - rng.integers(0, 2), 0)
    return {"x": x, "y": (2 * x * rng.normal(1, rng.choice([0, 0.01]), size)).round(2)}


def mostly_zeros(rng, size):
    x = rng.poisson(2, size) * (rng.random(size) < 0.25)
    return {"x": x, "y": (x * rng.choice([1, 3, 12.75])).round(2)}


def levels_named_like_statistics(rng, size):
    levels = rng.choice(STATISTICS, rng.integers(2, 5), replace=False)
    x = [2020 + np.arange(size) // len(levels), rng.integers(1, 10, size), rng.integers(-3, 4, size)]
    return {"g": np.resize(levels, size), "x": x[rng.integers(3)], "y": rng.integers(1, 20, size)}


def signed_steps(rng, size):
    return {"x": rng.integers(-3, 4, size), "y": rng.standard_cauchy(size).round()}


KINDS = [even_steps, quantity_times_price, doubling, mostly_zeros, levels_named_like_statistics, signed_steps]


def tempting(kind, seed):
    """A small table that has no total."""
    rng = np.random.default_rng(seed)
    return pd.DataFrame(kind(rng, int(rng.integers(4, 30))))


def with_total(frame, names, label):
    """The table as CSV, with the sums of the named columns at its foot."""
    foot = {"label": label, **{name: round(frame[name].sum(), 8) for name in names}}
    return pd.concat([frame[names].assign(label="row"), pd.DataFrame([foot])]).to_csv(index=False)


def numeric_columns(frame):
    return [
        name for name in frame.select_dtypes("number") if name != "rownames" and frame[name].notna().any()
    ]


def against_pandas(path, names):
    """How the named columns of a CSV file read, the last as the target."""
    try:
        parts = list(read_files([path], Columns(tuple(names[:-1]), names[-1])))
    except InputError:
        return REFUSED
    ours = np.vstack([np.column_stack([part.matrix(), part.y]) for part in parts])
    ours = ours[~np.isnan(ours).any(axis=1)]
    theirs = pd.read_csv(path, usecols=names)[names].dropna().to_numpy(float)
    if len(ours) < len(theirs):
        return LOST
    return SAME if ours.shape == theirs.shape and np.allclose(ours, theirs, rtol=1e-12, atol=0) else DIFFERENT
