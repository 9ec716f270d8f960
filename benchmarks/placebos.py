"""A call with no options on real data: its slopes, and its tests of columns that have no effect."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.harness import Table, against, share
from tests import trials
from tests.datasets import raw_data

SHIFTS = 200
FEWER_SHIFTS = 40
MANY_ROWS = 100_000


def run() -> Iterator[Table]:
    with threadpool_limits(1):
        found = {
            name: trials.real_model(name, SHIFTS if len(raw_data(name)) < MANY_ROWS else FEWER_SHIFTS)
            for name in trials.PLACEBO_MODELS
        }
    median = trials.RealModel(*np.median(list(found.values()), axis=0))
    mean = trials.RealModel(*np.mean(list(found.values()), axis=0))
    slopes_off = sum(each.slopes_off for each in found.values())
    yield Table(
        f"With no options, on {len(found)} real models",
        ["Measure", "Found"],
        [
            ["Slopes that differ from least squares on all rows", against(slopes_off, at_most=0)],
            ["A shifted column is significant, median", share(median.shifted, at_most=0.07)],
            ["A shifted column is significant, mean", share(mean.shifted, at_most=0.11)],
            ["A dummy over 4% of consecutive rows is significant, mean", share(mean.stretch, at_most=0.10)],
            ["Independent rows: width over classic", against(mean.width, at_most=1.25)],
            ["Independent rows: fits with any warning", share(mean.warned, at_most=0.03)],
        ],
    )
    yield Table(
        f"Placebos significant at 5%, of {SHIFTS} a model, or {FEWER_SHIFTS} from {MANY_ROWS:,} rows on; "
        "and a quarter as many responses of independent noise",
        ["Model", "Shifted", "Classic", "Classic and unwarned", "Dummy", "Classic", "Noise: warned", "Width"],
        [_row(name, each) for name, each in (found | {"Median": median, "Mean": mean}).items()],
    )


def _row(name: str, found: trials.RealModel) -> list[object]:
    shifted = found.shifted, found.shifted_classic, found.shifted_unwarned
    return [name, *map(share, (*shifted, found.stretch, found.stretch_classic, found.warned)), found.width]
