"""The default errors of merged states, however the rows were shared out."""

from __future__ import annotations

from collections.abc import Iterator

from threadpoolctl import threadpool_limits

from benchmarks.harness import Table, against, share
from tests import trials

PLACEBOS = 300
TARGETS = {"365 days": 0.08, "8 partitions keyed by carrier": 0.12}


def run() -> Iterator[Table]:
    with threadpool_limits(1):
        yield Table(
            f"The flights merged from parts: placebos significant at 5%, of {PLACEBOS} of each kind",
            ["Parts", "Daily", "Daily and persistent", "Noise: width over classic"],
            [_placebos(name) for name in trials.ARRANGEMENTS],
        )
        yield Table(
            "Independent rows in equal parts",
            ["Parts", "Width over classic"],
            [[parts, against(trials.merged_width(parts, 100), at_most=1.3)] for parts in (1, 2, 8, 100)],
        )


def _placebos(name: str) -> list[object]:
    found = trials.merged_flights(name, PLACEBOS)
    shares = (share(each, at_most=TARGETS.get(name)) for each in (found.daily, found.persistent))
    return [name, *shares, against(found.width, at_most=1.3)]
