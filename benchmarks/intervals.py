"""Whether the intervals hold: their coverage, width and false alarms on simulated streams."""

from __future__ import annotations

from collections.abc import Iterator

from threadpoolctl import threadpool_limits

from benchmarks.harness import Table, against, share
from tests import trials

FITS = 1500
COVERAGE_TARGETS = {
    "variance grows with x": 0.94,
    "variance grows with lognormal x": 0.94,
    "variance grows along the stream": 0.94,
    "AR(1)": 0.93,
}
EQUAL_VARIANCES = ["independent", "skewed errors", "timestamp and late dummies"]


def coverage() -> Table:
    rows = []
    for kind, target in COVERAGE_TARGETS.items():
        found = trials.intervals(kind, FITS)
        robust = share(found.robust_coverage, at_least=target)
        rows.append([kind, share(found.classic_coverage), robust, share(found.warned)])
    return Table(
        f"Coverage of 95% intervals: {FITS} streams of 4,000 to 16,000 rows, p = 5",
        ["Rows", "Classic", "Robust", "Classic fits warned"],
        rows,
    )


def price() -> Table:
    rows = []
    for kind in EQUAL_VARIANCES:
        found = trials.intervals(kind, FITS)
        alarms = [share(each, at_most=0.03) for each in (found.any_warning, found.any_warning_iboss)]
        rows.append([kind, against(found.width, at_most=1.25), share(found.warned), *alarms])
    return Table(
        f"Where classic errors are right: {FITS} streams of 4,000 to 16,000 rows, p = 5",
        [
            "Rows",
            "Robust width over classic",
            "Blocks' warning",
            "Any warning, default",
            "Any warning, IBOSS",
        ],
        rows,
    )


def run() -> Iterator[Table]:
    with threadpool_limits(1):
        yield coverage()
        yield price()
