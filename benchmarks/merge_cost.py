"""The cost of a merge follows the rows that it adds, and not those that are there already."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import iboss_stream as ib
from benchmarks.harness import Table, against

SHARDS = 1000
ROWS = 200


def run(shards: int = SHARDS) -> Iterator[Table]:
    absorbed = ib.Selector(0, formula="y ~ x | unit")
    cases: dict[str, tuple[Any, Callable[[list[Any]], Any]]] = {
        "Absorbed, merge": (absorbed, _in_place),
        "Absorbed, sum": (absorbed, sum),
        "Groups, merge": (ib.Grouped(ib.Selector(0, formula="y ~ x"), "region"), _in_place),
    }
    rows = []
    for name, (model, combine) in cases.items():
        parts = [_shard(model, number) for number in range(10 * shards)]
        combine(parts[:20])
        few, many = (_seconds(combine, parts[:count]) / count for count in (shards, 10 * shards))
        rows.append([name, 1000 * few, 1000 * many, against(many / few, at_most=2)])
    yield Table(
        f"Shards of {ROWS} rows, each with 50 levels or 5 groups of its own: CPU milliseconds for each",
        ["Model", f"{shards:,} shards", f"{10 * shards:,} shards", "Ratio"],
        rows,
    )


def _shard(model: Any, number: int) -> Any:
    x, y = np.random.default_rng(number).normal(size=(2, ROWS))
    row = np.arange(ROWS)
    shard = model.clone()
    shard.update({"x": x, "y": y, "unit": 50 * number + row // 4, "region": 5 * number + row % 5})
    return shard


def _in_place(parts: list[Any]) -> Any:
    total = parts[0].clone()
    for part in parts:
        total.merge(part)
    return total


def _seconds(combine: Callable[[list[Any]], Any], parts: list[Any]) -> float:
    """Saving is included, since it does whatever work the merges have put off."""
    start = time.process_time()
    combine(parts).to_bytes()
    return time.process_time() - start
