"""Databases, Arrow streams and open files give the fit of the same rows in a frame, a part at a time."""

import csv
import gzip
import io
import os
import sqlite3
import threading

import duckdb
import fsspec
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pytest
import sqlalchemy as sa
import statsmodels.formula.api as smf

import iboss_stream as ib
from tests.read.files.reading import chunked

rng = np.random.default_rng(0)
FRAME = pd.DataFrame({"g": rng.choice(list("abc"), 2500), "x": rng.normal(size=2500).round(4)})
FRAME.insert(0, "y", (1 + 2 * FRAME.x + (FRAME.g == "b") + rng.normal(size=2500)).round(4))
FRAME.loc[7, "x"] = None
CSV = FRAME.to_csv(index=False).encode()
QUERY = "select y, g, x from t"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("queries")
    connection = sqlite3.connect(folder / "t.db")
    FRAME.to_sql("t", connection, index=False)
    connection.close()
    FRAME.to_parquet(folder / "t.parquet", row_group_size=900)
    FRAME.to_parquet(folder / "parts", partition_cols=["g"])
    FRAME.to_orc(folder / "t.orc")
    FRAME.to_stata(folder / "t.dta", write_index=False)
    FRAME.to_stata(folder / "new.dta", write_index=False, version=118)
    (folder / "t.csv.gz").write_bytes(gzip.compress(CSV))
    with duckdb.connect(folder / "t.duckdb") as database:
        database.execute("create table t as select * from read_parquet(?)", [str(folder / "t.parquet")])
    return folder


def sqlite(folder, query=QUERY, row_factory=None):
    connection = sqlite3.connect(folder / "t.db")
    connection.row_factory = row_factory
    return connection.execute(query)


def as_dict(cursor, row):
    return {column[0]: cell for column, cell in zip(cursor.description, row, strict=True)}


def alchemy(folder):
    return sa.create_engine(f"sqlite:///{folder}/t.db").connect().execute(sa.text(QUERY))


class OnlyAStream:
    def __init__(self, data):
        self.__arrow_c_stream__ = data.__arrow_c_stream__


def remote(data):
    fsspec.filesystem("memory").pipe("/bucket/t", data)
    return fsspec.open("memory://bucket/t").open()


def piped(data):
    read, write = os.pipe()

    def send():
        with open(write, "wb") as file:
            file.write(data)

    threading.Thread(target=send).start()
    return open(read, "rb")


def after_a_preamble(data):
    file = io.BytesIO(b"\0preamble\n" + data)
    file.readline()
    return file


SOURCES = {
    "sqlite3": sqlite,
    "sqlite3 with Row": lambda folder: sqlite(folder, row_factory=sqlite3.Row),
    "sqlite3 with dicts": lambda folder: sqlite(folder, row_factory=as_dict),
    "a list of sqlite3's Row": lambda folder: sqlite(folder, row_factory=sqlite3.Row).fetchall(),
    "SQLAlchemy": alchemy,
    "SQLAlchemy's mappings": lambda folder: alchemy(folder).mappings(),
    "a list of SQLAlchemy's rows": lambda folder: alchemy(folder).all(),
    "DuckDB relation": lambda folder: duckdb.read_parquet(str(folder / "t.parquet")),
    "DuckDB with decimals": lambda folder: duckdb.sql(
        f"select y::decimal(9, 4) y, g, x from '{folder}/t.parquet'"
    ),
    "DuckDB cursor": lambda folder: duckdb.connect(folder / "t.duckdb", read_only=True).execute(QUERY),
    "Arrow stream": lambda folder: OnlyAStream(pl.from_pandas(FRAME)),
    "dataset": lambda folder: ds.dataset(folder / "t.parquet"),
    "dataset in folders": lambda folder: ds.dataset(folder / "parts", partitioning="hive"),
    "dataset of ORC": lambda folder: ds.dataset(folder / "t.orc", format="orc"),
    "scanner": lambda folder: ds.dataset(folder / "t.parquet").scanner(),
    "Stata in chunks": lambda folder: pd.read_stata(folder / "t.dta", chunksize=700),
    "open CSV": lambda folder: after_a_preamble(CSV),
    "open text": lambda folder: io.StringIO(CSV.decode()),
    "open pipe": lambda folder: piped(gzip.compress(CSV)),
    "gzip.open": lambda folder: gzip.open(folder / "t.csv.gz"),  # noqa: SIM115
    "fsspec Parquet": lambda folder: remote((folder / "t.parquet").read_bytes()),
    "several open files": lambda folder: [
        io.BytesIO(FRAME[at : at + 900].to_csv(index=False).encode()) for at in (0, 900, 1800)
    ],
}


@pytest.mark.parametrize("name", SOURCES)
def test_every_source_gives_the_fit_of_statsmodels(folder, name):
    with chunked(9000):
        plain = ib.fit(SOURCES[name](folder), target="y", method="full")
        levels = ib.fit(SOURCES[name](folder), formula="y ~ C(g) + x", where="g != 'c'", method="full")
    assert (plain.features, plain.n, plain.skipped) == (["x"], 2499, {"missing": 1})
    assert plain.coef == pytest.approx(smf.ols("y ~ x", FRAME).fit().params.iloc[1:].tolist())
    assert levels.coef == pytest.approx(
        smf.ols("y ~ C(g) + x", FRAME.query("g != 'c'")).fit().params.iloc[1:].tolist()
    )


@pytest.mark.parametrize("rows", [lambda cursor: cursor, iter, list])
def test_two_named_columns_are_no_pair_of_x_and_y(folder, rows):
    cursor = sqlite(folder, "select 2 * x as y, x from t", None if rows is not list else sqlite3.Row)
    assert ib.fit(rows(cursor), target="y", features=["x"]).coef == pytest.approx([2])


@pytest.mark.parametrize("size", [2, 3])
def test_lists_of_rows_that_know_their_columns_are_batches(folder, size):
    query = "select 2 * x as y, x from t where x is not null limit 8"
    cursor = sqlite(folder, query, sqlite3.Row)
    frame = pd.DataFrame(sqlite(folder, query).fetchall(), columns=["y", "x"])
    named = list(frame.itertuples(index=False))
    for source in (
        iter(lambda: cursor.fetchmany(size), []),
        (named[start : start + size] for start in range(0, 8, size)),
        iter(frame.to_records(index=False)),
    ):
        estimate = ib.fit(source, target="y", features=["x"])
        assert (estimate.n, estimate.coef) == (8, pytest.approx([2]))


def test_rows_below_a_header_are_no_pairs_of_x_and_y():
    with pytest.raises(ib.InputError, match="two values with no names"):
        ib.fit(csv.reader(["y,x", "2,1", "4,2", "6,3"]), target="y", features=["x"])
    assert ib.fit(csv.reader(["1,2", "2,4", "3,6"])).coef == pytest.approx([2])


def test_endless_queries_are_read_a_part_at_a_time():
    count = "with recursive c(x) as (select 1 union all select x + 1 from c) select x, 2 * x as y from c"
    part = pa.record_batch({"x": [1.0, 2, 3] * 1000, "y": [2.0, 4, 6] * 1000})
    sources = [
        sqlite3.connect("").execute(count),
        sa.create_engine("sqlite://").connect().execute(sa.text(count)),
        duckdb.sql("select range as x, 2 * range as y from range(1_000_000_000_000)"),
        OnlyAStream(pa.RecordBatchReader.from_batches(part.schema, iter(lambda: part, None))),
    ]
    for source in sources:
        first = next(ib.watch(source, target="y", every=5000))
        assert (first.n, first.coef) == (5000, pytest.approx([2]))


@pytest.mark.parametrize("how", ["sql", "execute"])
def test_dotted_names_reach_into_a_querys_structs(how):
    result = getattr(duckdb.connect(), how)("select {'x': range} as s, 2 * range as y from range(1500)")
    estimate = ib.fit(result, target="y", features=["s.x"])
    assert (estimate.n, estimate.coef) == (1500, pytest.approx([2]))


def test_a_repeated_name_is_refused_only_if_it_is_in_use(folder):
    query = "select g, g, x, y from t"
    assert ib.fit(sqlite(folder, query), target="y", features=["x"]).n == 2499
    with pytest.raises(ib.InputError, match="several columns named 'g'; rename"):
        ib.fit(sqlite(folder, query), formula="y ~ C(g)")


def test_what_cannot_be_read_is_told_plainly(folder):
    closed = io.BytesIO(CSV)
    closed.close()
    for source, message in [
        (sqlite3.connect("").cursor(), "names no columns; execute a query"),
        (sqlite(folder, "select x, y as yy from t"), "no column 'y'.*did you mean 'yy'"),
        (OnlyAStream(pa.chunked_array([[1, 2]])), "is no table"),
        (closed, "is closed"),
        (after_a_preamble(b""), r"at its end; go back with seek\(0\)"),
        (io.BufferedWriter(io.BytesIO()), "not open for reading"),
        (fsspec.open("memory://bucket/t"), "not open yet"),
        (io.BytesIO(), "the open file is empty"),
        (pytest.importorskip("dask.dataframe").from_pandas(FRAME), "use iboss_stream.dask"),
    ]:
        with pytest.raises(ib.InputError, match=message):
            ib.fit(source, target="y", features=["x"])
    with pytest.raises(ib.NoDataError):
        ib.fit(sqlite(folder, QUERY + " where 0"), target="y")


def test_an_open_file_takes_the_options_is_named_in_warnings_and_stays_open(tmp_path):
    (tmp_path / "t.csv").write_text("1~2\n2~4\n3~oops\n4~8\n")
    with open(tmp_path / "t.csv", "rb") as file:
        estimate = ib.fit(file, target="y", delimiter="~", columns=["x", "y"])
        assert (estimate.n, file.closed, "t.csv, line 3" in estimate.warnings[0]) == (3, False, True)


def test_columns_named_like_the_methods_of_a_source_are_columns():
    frame = pd.DataFrame(rng.normal(size=(9, 4)), columns=["read", "readline", "fetchmany", "y"])
    assert ib.fit(frame, target="y").features == ["read", "readline", "fetchmany"]


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("t.dta", "Stata.*read_stata"),
        ("new.dta", "Stata.*read_stata"),
        ("t.orc", "ORC.*dataset"),
        ("t.db", "SQLite.*sqlite3.connect"),
        ("t.duckdb", "DuckDB.*duckdb.connect"),
    ],
)
def test_a_file_of_another_program_is_named_with_the_way_to_read_it(folder, name, advice):
    with pytest.raises(ib.InputError, match=advice):
        ib.fit(folder / name, target="y")


@pytest.mark.parametrize(
    ("start", "advice"),
    [
        (b"$FL2@(#) SPSS DATA FILE", "SPSS.*read_spss"),
        (bytes(12) + bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011"), "SAS.*read_sas"),
        (b"HEADER RECORD*******LIBRARY HEADER RECORD!!!!!!!", "SAS.*read_sas"),
    ],
)
def test_files_of_spss_and_sas_are_known_by_their_first_bytes(start, advice):
    with pytest.raises(ib.InputError, match=advice):
        ib.fit(io.BytesIO(start + bytes(200)), target="y")
    assert ib.fit(io.BytesIO(b"ORCID,y\n1,2\n2,4\n3,7\n"), target="y").n == 3


def test_a_series_named_like_a_column_with_other_values_is_refused():
    X = FRAME[["x", "y"]].rename(columns={"y": "price"})
    with pytest.raises(ib.InputError, match=r"X has a column 'price'.*other values"):
        ib.fit((X, X.price**2))
    assert ib.fit((X, X.price)).features == ["x"]
    assert ib.fit((X, X.price**2), target="price").features == ["x"]
    assert ib.fit((X, (X.price**2).rename("square"))).features == ["x", "price"]
