"""Errors on real panels: beside pyfixest's, on columns that have no effect, and on independent rows."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np
from threadpoolctl import threadpool_limits

import iboss_stream as ib
from benchmarks.harness import Table, against, share
from tests import panels
from tests.datasets import flights

TRIALS = 200


def beside_pyfixest() -> Table:
    rows = []
    for cluster in panels.CLUSTERS:
        found = [
            panels.compared(panels.panel(name), formula + effects, cluster, weight)
            for name, (formula, *_) in panels.PANELS.items()
            for effects, weight in itertools.product(panels.EFFECTS, [None, "w"])
        ]
        others = [each for each in found if not (np.allclose(each.ratios, 1, 1e-6) and each.same_df)]
        floored = sum(each.says_why and each.same_df and (each.ratios > 1 - 1e-6).all() for each in others)
        unexplained = against(len(others) - floored, at_most=0)
        rows.append([" and ".join(np.atleast_1d(cluster)), len(found) - len(others), floored, unexplained])
    return Table(
        f"Errors beside pyfixest's defaults: {len(panels.PANELS)} panels; 0 to 2 effects; weights or none",
        ["Clustered by", "Equal", "Wider, and the summary says why", "Other"],
        rows,
    )


def placebos() -> Table:
    found = {}
    for name in panels.PANELS:
        rates = [panels.significant(name, placebo, TRIALS) for placebo in panels.PLACEBOS]
        found[name] = [*np.ravel(rates), panels.width_on_noise(name, " | unit + period", TRIALS // 4)]
    serial, serial_classic, staggered, staggered_classic, width = np.mean(list(found.values()), axis=0)
    mean = [share(serial, at_most=0.08), share(serial_classic)]
    mean += [share(staggered, at_most=0.08), share(staggered_classic), against(width, at_most=1.3)]
    return Table(
        f"Default errors with absorbed effects: placebos significant at 5%, of {TRIALS} a panel",
        ["Panel", "Serial", "Classic", "Staggered", "Classic", "Independent rows: width over classic"],
        [*([name, *map(share, each[:4]), each[4]] for name, each in found.items()), ["Mean", *mean]],
    )


def joined() -> Table:
    """With so many rows, neither they nor the pairs of clusters are kept apart."""
    frame = flights()
    formula = "arr_delay ~ dep_delay + distance + air_time + hour + month"
    rows = []
    for cluster in ("_row", ["tailnum", "time_hour"]):
        off = np.abs(panels.compared(frame, formula, cluster).ratios - 1).max()
        rows.append([" and ".join(np.atleast_1d(cluster)), share(off, at_most=0.01)])
    return Table("Past the bound on memory: the flights", ["Clustered by", "Furthest from pyfixest"], rows)


def merged(trials: int = 40) -> Table:
    frame = flights().sort_values(["month", "day"], kind="stable")
    day = frame.groupby(["month", "day"]).ngroup().to_numpy()
    rng = np.random.default_rng(0)
    names = [f"placebo{at}" for at in range(trials)]
    columns = {name: rng.normal(size=day.max() + 1)[day] for name in names}
    frame = frame[["arr_delay", "dest", "carrier", "month"]].assign(**columns)
    parts = {
        "One stream": day * 0,
        "365 days": day,
        "8 partitions, by carrier": frame.carrier.factorize()[0] % 8,
    }
    rows = []
    for title, part in parts.items():
        total = ib.Selector(k=0, features=names, target="arr_delay", absorb="carrier")
        for number, own in frame.groupby(part):
            sel = ib.Selector(k=0, features=names, target="arr_delay", absorb="carrier", stream=str(number))
            sel.update(own)
            total = total + sel
        rows.append(
            [title, *(share(np.mean(total.estimate(cov=cov).pvalues < 0.05)) for cov in (None, "classic"))]
        )
    return Table(
        f"The flights with the carrier absorbed, merged: {trials} daily placebos",
        ["Parts", "Significant at 5%", "Classic"],
        rows,
    )


def run() -> Iterator[Table]:
    with threadpool_limits(1):
        yield beside_pyfixest()
        yield placebos()
        yield joined()
        yield merged()
