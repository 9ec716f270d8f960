"""Ten specifications of each of three responses from one pass, against one fit of the widest.

The file is that of the part `flights`: the 2013 flights out of New York, once and 20 times over.
"""

from __future__ import annotations

import tempfile
import zipfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import iboss_stream as ib
from benchmarks.flights import COPIES
from benchmarks.harness import Table, against, race
from tests.datasets import FLIGHTS

TARGETS = ["arr_delay", "dep_delay", "air_time"]
SPECIFICATIONS = [
    "distance",
    "hour",
    "distance + hour",
    "distance + month",
    "distance + hour + month",
    "distance + hour + minute",
    "distance + C(origin)",
    "hour + C(origin)",
    "distance + hour + month + C(origin)",
    "distance + hour + minute + month + day + C(origin)",
]


def one_fit(path: Path) -> ib.Estimate:
    return ib.fit(path, formula=f"{TARGETS[0]} ~ {SPECIFICATIONS[-1]}")


def all_fits(path: Path) -> list[ib.Estimate]:
    sel = ib.Selector(formula=f"{' + '.join(TARGETS)} ~ {SPECIFICATIONS[-1]}")
    sel.consume(path)
    return [sel.estimate(formula=f"{target} ~ {terms}") for target in TARGETS for terms in SPECIFICATIONS]


def run() -> Iterator[Table]:
    with zipfile.ZipFile(FLIGHTS) as archive:
        header, body = archive.read("flights.csv").split(b"\n", 1)
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "flights.csv")
        for copies in (1, COPIES):
            with path.open("wb") as file:
                file.writelines([header, b"\n", *[body] * copies])
            best = race({"one": partial(one_fit, path), "all": partial(all_fits, path)}, rounds=5)
            ratio = against(best["all"] / best["one"], at_most=1.3)
            rows.append([f"{one_fit(path).n:,}", best["one"], best["all"], ratio])
    yield Table(
        "Ten specifications of each of three responses from one pass over a CSV file, with robust errors",
        ["Rows", "One fit, s", "All 30, s", "Ratio"],
        rows,
    )
