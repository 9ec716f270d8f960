"""`iboss-stream fit` on files, as whole processes, against reading the file and solving in memory."""

from __future__ import annotations

import json
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow.parquet as pq

from benchmarks.harness import Finished, Table, against, process

MILLION = 1_000_000
NAMES = [*(f"x{number}" for number in range(1, 20)), "y"]

POLARS = """
import sys, numpy as np, polars as pl
frame = pl.read_csv(sys.argv[1])
X = frame.drop("y").with_columns(one=1.0).to_numpy()
print(np.linalg.lstsq(X, frame["y"].to_numpy())[0][0])
"""
PANDAS = """
import sys, pandas as pd, statsmodels.api as sm
frame = pd.read_csv(sys.argv[1])
print(sm.OLS(frame.pop("y"), sm.add_constant(frame)).fit().params["x1"])
"""
DECODERS = {
    "pyarrow, in batches": "from pyarrow import parquet\n"
    "file = parquet.ParquetFile(sys.argv[1], buffer_size=1 << 20, pre_buffer=False)\n"  # as fit opens it
    "for _ in file.iter_batches(100_000): pass",
    "polars, whole": "import polars\npolars.read_parquet(sys.argv[1])",
    "polars, in batches": "import polars\nfor _ in polars.scan_parquet(sys.argv[1]).collect_batches(): pass",
}


def run() -> Iterator[Table]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        frame = million_rows()
        yield from csv_tables(frame, folder / "rows.csv")
        yield from parquet_tables(frame, folder)


def million_rows() -> pl.DataFrame:
    """Correlated normal covariates, with every slope 1. Larger files repeat these rows."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(MILLION, len(NAMES) - 1)) + rng.normal(size=(MILLION, 1))
    return pl.DataFrame(np.column_stack([X, X.sum(axis=1) + rng.normal(size=MILLION)]), schema=NAMES)


def fit(*paths: Path) -> list[object]:
    return [sys.executable, "-m", "iboss_stream", "fit", *paths, "--target", "y", "--json"]


def script(code: str, path: Path) -> list[object]:
    return [sys.executable, "-c", f"import sys\n{code}", path]


def best(commands: Mapping[str, Sequence[object]], rounds: int) -> dict[str, Finished]:
    """The fastest run of each command. They take turns."""
    runs = [{name: process(*command) for name, command in commands.items()} for _ in range(rounds)]
    return {name: min((turn[name] for turn in runs), key=lambda done: done.seconds) for name in commands}


def checked(done: Finished, millions: int) -> Finished:
    estimate = json.loads(done.stdout)
    assert estimate["n"] == millions * MILLION
    assert abs(estimate["coef"]["x1"] - 1) < 0.3
    return done


def csv_tables(frame: pl.DataFrame, path: Path) -> Iterator[Table]:
    header, _, text = frame.write_csv().encode().partition(b"\n")

    def append(millions: int) -> None:
        with path.open("ab") as file:
            file.writelines([text] * millions)

    path.write_bytes(header + b"\n")
    append(1)
    ours = {1: checked(best({"fit": fit(path)}, 2)["fit"], 1)}
    append(4)
    runs = best({"iboss-stream fit": fit(path), "polars + numpy.linalg.lstsq": script(POLARS, path)}, 2)
    runs["pandas + statsmodels"] = process(*script(PANDAS, path))
    ours[5] = mine = checked(runs.pop("iboss-stream fit"), 5)
    rows: list[list[object]] = [["iboss-stream fit", mine.seconds, round(mine.peak_mb), "", ""]]
    for (name, peer), factor in zip(runs.items(), (1, 3), strict=True):
        speed = against(peer.seconds / mine.seconds, at_least=factor)
        memory = against(mine.peak_mb / peer.peak_mb, at_most=0.25)
        rows.append([name, peer.seconds, round(peer.peak_mb), speed, memory])
    yield Table(
        f"CSV, 5e6 rows x 20 columns ({path.stat().st_size / 1e9:.1f} GB)",
        ["Process", "Seconds", "Peak MB", "Its time / fit's", "fit's memory / its"],
        rows,
    )
    ours[50] = checked(process(*fit(*[path] * 10)), 50)
    append(5)
    ours[10] = checked(process(*fit(path)), 10)
    path.unlink()
    yield growth("CSV at ten times the rows (5e7 is the file of 5e6, given ten times)", ours)


def parquet_tables(frame: pl.DataFrame, folder: Path) -> Iterator[Table]:
    def write(writer: str, rows: pl.DataFrame) -> Path:
        path = folder / f"{writer}-{len(rows)}.parquet"
        if writer == "polars":
            rows.write_parquet(path)
        else:
            pq.write_table(rows.to_arrow(), path)
        return path

    def repeated(millions: int) -> pl.DataFrame:
        """Shifted a little each time, or the format would store the repeats once."""
        return pl.concat(frame + turn * 1e-9 for turn in range(millions))

    rows: list[list[object]] = []
    for writer in ("pyarrow", "polars"):
        large, tiny = write(writer, repeated(5)), write(writer, frame[:5000])
        contenders = {"iboss-stream fit": "", **DECODERS}
        commands = {
            f"{name} {path}": script(code, path) if code else fit(path)
            for name, code in contenders.items()
            for path in (large, tiny)
        }
        runs = best(commands, 4)
        seconds = {
            name: runs[f"{name} {large}"].seconds - runs[f"{name} {tiny}"].seconds for name in contenders
        }
        mine = seconds.pop("iboss-stream fit")
        rows += [
            [writer, name, peer, mine, against(mine / peer, at_most=1.3)] for name, peer in seconds.items()
        ]
    yield Table(
        "Parquet, 5e6 rows x 20 columns, once started (less the time for 5,000 rows)",
        ["Written by", "Only decoded by", "Its seconds", "fit's seconds", "fit's time / its"],
        rows,
    )
    ours = {size: checked(process(*fit(write("polars", repeated(size)))), size) for size in (1, 10)}
    yield growth("Parquet at ten times the rows", ours)


def growth(title: str, runs: Mapping[int, Finished]) -> Table:
    rows: list[list[object]] = []
    for millions in sorted(size for size in runs if 10 * size in runs):
        small, large = runs[millions], runs[10 * millions]
        rows.append(
            [
                f"{millions}e6 and {millions}e7",
                f"{small.seconds:.3g} and {large.seconds:.3g}",
                against(large.seconds / small.seconds, at_most=10),
                f"{small.peak_mb:.0f} and {large.peak_mb:.0f}",
                against(large.peak_mb / small.peak_mb, at_most=1.1),
            ]
        )
    return Table(title, ["Rows", "Seconds", "Ratio", "Peak MB", "Ratio"], rows)
