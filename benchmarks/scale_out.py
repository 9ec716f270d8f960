"""Two Dask workers against one on Parquet, and what states cost to send and to merge."""

from __future__ import annotations

import contextlib
import os
import tempfile
from collections.abc import Iterator
from functools import partial

import dask.dataframe as dd
import pyarrow as pa
import pyarrow.parquet as pq
from distributed import Client, LocalCluster

import iboss_stream as ib
from benchmarks.harness import Table, against, race
from iboss_stream._intake.shards import merge_states
from iboss_stream.dask import select, select_files
from iboss_stream.study import simulate

ROWS, P, FILES, GROUP_ROWS = 8_000_000, 50, 16, 125_000


def run() -> Iterator[Table]:
    yield workers()
    yield states()


def _confine(core: int) -> None:
    """Or a lone worker's Parquet reader would use every core, and stand for more than one machine."""
    pa.set_cpu_count(1)
    for thread in os.listdir("/proc/self/task"):
        with contextlib.suppress(ProcessLookupError):
            os.sched_setaffinity(int(thread), {core})


@contextlib.contextmanager
def _cluster(cores: list[int]) -> Iterator[Client]:
    options = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        LocalCluster(n_workers=len(cores), threads_per_worker=1, host="127.0.0.1", **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        for address, core in zip(client.nthreads(), cores, strict=True):
            client.run(_confine, core, workers=[address])
        yield client


def _write(folder: str) -> None:
    for part in range(FILES):
        X, y = next(simulate(3, ROWS // FILES, P, seed=part, batch_size=ROWS))
        table = pa.table([*X.T, y], [*(f"x{j}" for j in range(P)), "y"])
        pq.write_table(table, f"{folder}/part-{part}.parquet", GROUP_ROWS, use_dictionary=False)


def workers() -> Table:
    title = f"{ROWS:,} rows of {P} covariates in {FILES} Parquet files, one core for each worker"
    columns = ["Way in", "One worker, s", "Two workers, s", "Rows/s for each of two", "Speed-up"]
    cores = sorted(os.sched_getaffinity(0))[:2] if hasattr(os, "sched_getaffinity") else []
    if len(cores) < 2:
        return Table(title, columns, [["needs Linux and two cores", *"----"]])
    with tempfile.TemporaryDirectory() as folder, _cluster(cores[:1]) as one, _cluster(cores) as two:
        _write(folder)
        ways = {
            "select_files": partial(select_files, folder, target="y"),
            "select(dd.read_parquet)": partial(select, dd.read_parquet(folder), target="y"),
        }
        rows = []
        for name, way in ways.items():
            best = race({"one": partial(way, scheduler=one), "two": partial(way, scheduler=two)}, rounds=4)
            speed_up = against(best["one"] / best["two"], at_least=1.6)
            rows.append([name, best["one"], best["two"], ROWS / 2 / best["two"], speed_up])
    return Table(title, columns, rows)


def states() -> Table:
    def state(number: int, p: int, k: int, rows: int) -> bytes:
        selector = ib.Selector(k, stream=f"/data/events/part-{number:06}.parquet")
        selector.consume(simulate(3, rows, p, seed=number))
        return selector.to_bytes()

    rows = []
    for p, k, parts in ((10, 1000, 1), (50, 1000, 1), (500, 5000, 1), (50, 1000, 1000)):
        # The last row shows the top of a tree, where each state also lists the many streams below it.
        each = 50_000 if parts == 1 else 100
        a, b = (
            merge_states(*(state(side * parts + at, p, k, each) for at in range(parts))) for side in (0, 1)
        )
        seconds = race({"": partial(merge_states, a, b)})[""]
        rows.append([p, f"{k:,}", f"{parts:,}", f"{len(a):,}", 1000 * seconds])
    return Table(
        "States, each with a uniform sample of k rows",
        ["p", "k", "Partitions in a state", "Bytes", "Load two, merge and save, ms"],
        rows,
    )
