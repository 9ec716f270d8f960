"""`iboss-stream fit` on files, as whole processes, against streaming least squares with other libraries."""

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

# Each peer prints its slopes. The streaming ones sum G = Z'Z, where Z is a one, the covariates and y.
SOLVE = "print(np.linalg.solve(G[:-1, :-1], G[:-1, -1])[1:].tolist())"
FROM_ARROW = f"""
G = 0
for batch in batches:
    Z = np.ones((batch.num_columns + 1, batch.num_rows))
    for row, column in zip(Z[1:], batch.columns):  # to_numpy would import pandas
        row[:] = np.frombuffer(column.buffers()[1], float, len(column), 8 * column.offset)
    G = G + Z @ Z.T
{SOLVE}
"""
FROM_SUMS = f"""
G = np.zeros((len(terms), len(terms)))
G[np.triu_indices(len(terms))] = sums
G += np.triu(G, 1).T
{SOLVE}
"""
STREAMING = {
    "pyarrow.csv batches into cross-products": f"""
import numpy as np, pyarrow.csv
batches = pyarrow.csv.open_csv(sys.argv[1])
{FROM_ARROW}""",
    "pyarrow.dataset batches into cross-products": f"""
import numpy as np, pyarrow.dataset
batches = pyarrow.dataset.dataset(sys.argv[1], format="csv").to_batches()
{FROM_ARROW}""",
    "polars streaming batches into cross-products": f"""
import numpy as np, polars as pl
G = 0
for batch in pl.scan_csv(sys.argv[1]).select(pl.lit(1.0), pl.all()).collect_batches():
    Z = batch.to_numpy()
    G = G + Z.T @ Z
{SOLVE}""",
    "polars streaming sums of products": f"""
import numpy as np, polars as pl
scan = pl.scan_csv(sys.argv[1]).select(pl.lit(1.0), pl.all())
terms = scan.collect_schema().names()
products = [(pl.col(a) * pl.col(b)).sum().alias(a + b) for at, a in enumerate(terms) for b in terms[at:]]
sums = scan.select(products).collect(engine="streaming").row(0)
{FROM_SUMS}""",
    "DuckDB batches into cross-products": f"""
import duckdb, numpy as np
duckdb.sql("set enable_progress_bar = false")
batches = duckdb.read_csv(sys.argv[1]).to_arrow_reader(50_000)
{FROM_ARROW}""",
    "DuckDB sums of products": f"""
import duckdb, numpy as np
duckdb.sql("set enable_progress_bar = false")
scan = duckdb.read_csv(sys.argv[1])
terms = ["1", *scan.columns]
products = [f"sum({{a}} * {{b}})" for at, a in enumerate(terms) for b in terms[at:]]
(sums,) = scan.aggregate(", ".join(products)).fetchall()
{FROM_SUMS}""",
}
IN_MEMORY = {
    "polars + numpy.linalg.lstsq, in memory": """
import numpy as np, polars as pl
frame = pl.read_csv(sys.argv[1])
X = frame.drop("y").with_columns(one=1.0).to_numpy()
print(np.linalg.lstsq(X, frame["y"].to_numpy())[0][:-1].tolist())
""",
}
JSON_PARSERS = {
    "polars.read_ndjson": "import polars\npolars.read_ndjson(sys.argv[1])",
    "polars.scan_ndjson, in batches": "import polars\n"
    "for _ in polars.scan_ndjson(sys.argv[1]).collect_batches(): pass",
}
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
        yield from csv_tables(folder)
        yield json_table(folder / "rows.jsonl")
        yield from parquet_tables(million_rows(0), folder)


def million_rows(seed: int) -> pl.DataFrame:
    """Correlated normal covariates, with every slope 1."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(MILLION, len(NAMES) - 1)) + rng.normal(size=(MILLION, 1))
    return pl.DataFrame(np.column_stack([X, X.sum(axis=1) + rng.normal(size=MILLION)]), schema=NAMES)


def fit(*arguments: object) -> list[object]:
    return [sys.executable, "-m", "iboss_stream", "fit", *arguments, "--target", "y", "--json"]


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


def slope_error(done: Finished) -> float:
    """The root mean squared error of the slopes that a process printed."""
    printed = json.loads(done.stdout)
    slopes = np.array(list(printed["coef"].values()) if isinstance(printed, dict) else printed)
    assert slopes.shape == (len(NAMES) - 1,)
    return float(np.sqrt(np.mean((slopes - 1) ** 2)))


def csv_tables(folder: Path) -> Iterator[Table]:
    small, path = folder / "small.csv", folder / "rows.csv"
    million_rows(0).write_csv(small)
    with path.open("wb") as file:
        for seed in range(5):
            million_rows(seed).write_csv(file, include_header=not seed)
    ours = {1: checked(best({"fit": fit(small)}, 2)["fit"], 1)}  # the first run may compile the kernels
    others = {flags: fit(path, *flags.split()[1:]) for flags in ("fit --no-refine", "fit --method iboss")}
    peers = {name: script(code, path) for name, code in (STREAMING | IN_MEMORY).items()}
    runs = best({"iboss-stream fit": fit(path), **others, **peers}, 2)
    mine = checked(runs["iboss-stream fit"], 5)
    yield Table(
        f"CSV, 5e6 rows x 20 columns ({path.stat().st_size / 1e9:.1f} GB)",
        ["Process", "Seconds", "Peak MB", "RMS error of the slopes"],
        [[name, done.seconds, round(done.peak_mb), slope_error(done)] for name, done in runs.items()],
    )
    name = min(STREAMING, key=lambda name: runs[name].seconds)
    yield Table(
        "CSV targets",
        ["Figure", "Ratio"],
        [
            [f"fit's time / {name}", against(mine.seconds / runs[name].seconds, at_most=1)],
            [f"fit's memory / {name}", against(mine.peak_mb / runs[name].peak_mb, at_most=1.5)],
            [
                "fit's time / with --no-refine",
                against(mine.seconds / runs["fit --no-refine"].seconds, at_most=1.1),
            ],
        ],
    )
    rows = path.read_bytes().partition(b"\n")[2]
    with path.open("ab") as file:
        file.write(rows)
    del rows
    ours[10] = checked(process(*fit(path)), 10)
    path.unlink()
    yield growth("CSV at ten times the rows", ours)


def json_table(path: Path) -> Table:
    with path.open("wb") as file:
        for seed in range(2):
            million_rows(seed).write_ndjson(file)
    size = path.stat().st_size / 1e6
    peers = {f"only parsed by {name}": script(code, path) for name, code in JSON_PARSERS.items()}
    runs = best({"iboss-stream fit": fit(path), **peers}, 2)
    path.unlink()
    mine = checked(runs["iboss-stream fit"], 2)
    return Table(
        f"JSON Lines, 2e6 rows x 20 columns ({size / 1e3:.1f} GB)",
        ["Process", "Seconds", "MB/s", "Peak MB", "fit's time / its"],
        [
            [
                name,
                done.seconds,
                round(size / done.seconds),
                round(done.peak_mb),
                "" if done is mine else against(mine.seconds / done.seconds, at_most=1.3),
            ]
            for name, done in runs.items()
        ],
    )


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
        runs = best(commands, 2)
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
