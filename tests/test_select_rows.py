"""`select_rows` and `iboss-stream select`."""

import csv
import datetime as dt
import io
import json
import sqlite3
import subprocess
import sys
import weakref

import duckdb
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from polars.testing import assert_frame_equal
from typer.testing import CliRunner

import iboss_stream as ib
from tests import oracle
from tests.command import app

N = 3000
ON = ["a", "b"]


def table(n=N):
    rng = np.random.default_rng(1)
    row = np.arange(n)
    return pl.DataFrame(
        {
            "id": [None if at % 3 == 0 else 123456789012345678 + at for at in range(n)],
            "zip": [f"0{at:04}" for at in row],
            "note": [f'line "{at}",\nnext' if at % 2 else f"é{at}" for at in row],
            "a": rng.normal(size=n),
            "b": rng.standard_t(3, size=n),
            "g": np.array(["u", "v", "w"])[row % 3],
            "y": rng.normal(size=n),
        }
    )


DATA = table()


def written(name, write):
    def source(folder):
        write(folder / name)
        return folder / name

    return source


def cursor(folder):
    database = sqlite3.connect(":memory:")
    database.execute("create table t (id, zip, note, a, b, g, y)")
    database.executemany("insert into t values (?, ?, ?, ?, ?, ?, ?)", DATA.rows())
    return database.execute("select * from t")


def one_reused_dict(folder):
    record = {}
    for row in DATA.iter_rows(named=True):
        record.update(row)
        yield record


def through_duckdb(folder):
    return duckdb.from_arrow(DATA.to_arrow())


SOURCES = {
    "polars": lambda _: DATA,
    "lazy": lambda _: DATA.lazy(),
    "pandas": lambda _: DATA.to_arrow().to_pandas(integer_object_nulls=True),
    "Arrow batches": lambda _: iter(DATA.to_arrow().to_batches(170)),
    "columns": lambda _: DATA.to_dict(as_series=False),
    "records": lambda _: DATA.to_dicts(),
    "one reused dict": one_reused_dict,
    "pairs": lambda _: ((row, row.pop("y")) for row in DATA.to_dicts()),
    "cursor": cursor,
    "DuckDB": through_duckdb,
    "open file": lambda _: io.BytesIO(DATA.write_csv().encode()),
    "CSV": written("t.csv", DATA.write_csv),
    "decimal commas": written("t.csv", lambda path: DATA.write_csv(path, separator=";", decimal_comma=True)),
    "JSON Lines": written("t.jsonl", DATA.write_ndjson),
    "JSON": written("t.json", DATA.write_json),
    "Parquet": written("t.parquet", lambda path: DATA.write_parquet(path, row_group_size=700)),
    "Arrow file": written("t.arrow", DATA.write_ipc),
    "Arrow stream": written("t.arrows", DATA.write_ipc_stream),
}


@pytest.mark.parametrize("route", SOURCES)
def test_every_source_gives_the_rows_of_algorithm_1_whole(route, tmp_path):
    rows = ib.select_rows(SOURCES[route](tmp_path), k=42, on=ON)
    expected = oracle.algorithm_1(DATA[ON].to_numpy(), 42)
    assert rows["_position"].to_list() == expected
    assert_frame_equal(rows.drop("_position", "_heap"), DATA[expected], check_exact=True)


@pytest.mark.parametrize("format", ["csv", "ndjson"])
def test_a_file_large_enough_for_the_scanner_keeps_its_odd_lines_whole(format, tmp_path):
    data = table(120_000).with_columns(note=pl.when(pl.col("a") > 3.7).then("note").otherwise(pl.lit("x")))
    getattr(data, f"write_{format}")(tmp_path / "t")
    rows = ib.select_rows(tmp_path / "t", k=200, on=ON)
    assert rows["note"].str.contains("\n").any()
    assert_frame_equal(rows.drop("_position", "_heap"), data[oracle.algorithm_1(data[ON].to_numpy(), 200)])


def test_ties_heaps_sample_and_weights_are_those_of_a_selector():
    data = DATA.with_columns(pl.col(ON).round())
    options = {"k": 40, "where": "g != 'v'", "seed": 5}
    selector = ib.Selector(features=ON, target="y", sample_size=300, **options)
    selector.consume(data)
    rows = ib.select_rows(data.iter_slices(450), on=ON, sample=300, **options)
    subdata = selector.subdata()
    selected = rows.filter(pl.col("_heap") != "sample")
    assert selected["_position", "_heap"].rows() == list(zip(subdata.position, subdata.heap, strict=True))
    assert set(rows["_position"]) == {*subdata.position, *selector.sample().position}
    assert (selected["_weight"] == 1).all() and rows["_weight"].sum() == pytest.approx(2000)
    refit = ib.fit(rows, features=ON, target="y", weight="_weight")
    assert refit.coef == pytest.approx(selector.estimate("weighted").coef)


def test_each_group_has_its_own_rows_and_weights():
    data = pl.concat([DATA, DATA[:3].with_columns(g=pl.lit("few"))]).with_row_index()
    rows = ib.select_rows(data.iter_slices(400), k=8, on=ON, by="g", sample=20)
    for (key,), group in data.group_by("g"):
        own = rows.filter(g=key)
        expected = group["index"].gather(oracle.algorithm_1(group[ON].to_numpy(), 8))
        assert own.filter(pl.col("_heap") != "sample")["index"].to_list() == expected.to_list()
        assert own["_weight"].sum() == pytest.approx(len(group))


def test_a_reused_buffer_is_copied_and_past_batches_are_let_go():
    X = DATA[ON].to_numpy()
    buffer = np.empty((100, 2))

    def reused():
        for part in np.split(X, 30):
            buffer[:] = part
            yield buffer

    rows = ib.select_rows(reused(), k=8, on=["x0", "x1"])
    assert np.array_equal(rows["x0", "x1"], X[oracle.algorithm_1(X, 8)])

    def fresh():
        for _ in range(20):
            seen.append(weakref.ref(part := X.copy()))
            assert sum(each() is not None for each in seen) <= 3
            yield part

    seen = []
    assert len(ib.select_rows(fresh(), k=8, on="x0")) == 8


def test_arrays_have_columns_by_place(tmp_path):
    X, y = np.array([[5.0, 0], [1, 7], [9, 8], [4, 0]]), np.arange(4)
    expected = [(1.0, 7.0, 1, 1, "x0 low"), (9.0, 8.0, 2, 2, "x0 high")]
    assert ib.select_rows((X, y), k=2, on="x0").rows() == expected
    assert ib.select_rows(zip(X, y, strict=True), k=2, on="x0").rows() == expected
    np.save(tmp_path / "t.npy", np.column_stack([X, y]))
    assert ib.select_rows(tmp_path / "t.npy", k=2, on="x0", columns=["x0", "x1", "y"]).rows() == expected


def test_pandas_types_come_back():
    frame = pd.DataFrame(
        {
            "x": [1.0, 2.0],
            "at": pd.to_datetime(["2024-01-01 10:00:00.000000001", None]).tz_localize("Asia/Tokyo"),
            "kind": pd.Categorical(["p", "q"]),
            "id": pd.array([123456789012345678, None], "Int64"),
            "month": pd.period_range("2024-01", periods=2, freq="M"),
            "mixed": [1, "one"],
            "_heap": ["own", "own"],
        },
        index=pd.Index(["r", "s"], name="key"),
    )
    rows = ib.select_rows(frame, k=2, on="x", backend="pandas")
    assert rows.iloc[0].tolist() == [
        *("r", 1.0, frame["at"].iloc[0], "p", 123456789012345678, "2024-01", "1", "own"),
        *(0, "x low"),
    ]
    assert rows["kind"].dtype == "category" and rows.columns[-1] == "_heap_"
    assert isinstance(ib.select_rows(frame, k=2, on="x", backend="pyarrow"), pa.Table)


@pytest.mark.parametrize("rows_apart", [1, 3000])
@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ((2, 1.5), [2.0, 1.5]),
        ((123456789012345679, 1.5), ["123456789012345679", "1.5"]),
        ((None, 123456789012345679), [None, 123456789012345679]),
        ((dt.date(2024, 2, 1), 5), ["2024-02-01", "5"]),
        (([{"p": 1}], [{"q": "é"}]), ['[{"p": 1}]', '[{"q": "é"}]']),
        ((np.arange(2), [3]), [[0, 1], [3]]),
        (("\ud800", "a"), ["\\ud800", "a"]),
    ],
)
def test_a_column_of_several_types_changes_no_value(cells, expected, rows_apart):
    records = [{"x": x, "cell": cells[x == rows_apart]} for x in range(rows_apart + 1)]
    assert ib.select_rows(records, k=2, on="x")["cell"].to_list() == expected


def test_an_index_of_labels_is_kept_though_it_has_no_name():
    frame = pd.DataFrame({"x": [5, 1, 9]}, index=["p", "q", "r"])
    assert ib.select_rows(frame, k=2, on="x")["index"].to_list() == ["q", "r"]


def test_unusable_rows_are_judged_against_the_whole_source():
    records = [{"x": "bad" if x < 30 else x} for x in range(50_000)]
    with pytest.warns(UserWarning, match="Skipped 30 of 50,000"):
        assert ib.select_rows(records, k=2, on="x")["x"].to_list() == [30, 49_999]
    with pytest.raises(ib.InputError, match="30 of 200 rows"):
        ib.select_rows(records[:200], k=2, on="x")


def test_a_workbook_keeps_its_text_and_times(tmp_path):
    book = openpyxl.Workbook()
    first = ("007", 1, dt.datetime(2024, 2, 1), dt.time(9, 30), "two\nlines")
    for row in [("zip", "x", "day", "at", "note"), first, ("010", 5), ("011", 9)]:
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    rows = ib.select_rows(tmp_path / "t.xlsx", k=2, on="x")
    assert rows.rows() == [(*first, 0, "x low"), ("011", 9, None, None, None, 2, "x high")]


def test_rows_of_a_folder_name_their_file_and_have_its_keys(tmp_path):
    for year, text in {2023: "x,n\n5,a\n1,b\n", 2024: "n,x\nc,4\n,\nd,9\n"}.items():
        (tmp_path / f"year={year}").mkdir()
        (tmp_path / f"year={year}" / "t.csv").write_text(text)
    rows = ib.select_rows(tmp_path, k=2, on="x")
    assert rows["x", "n", "year", "_position"].rows() == [(1, "b", 2023, 1), (9, "d", 2024, 3)]
    assert rows["_origin"][1].endswith("year=2024/t.csv, line 4")


def test_gaps_and_totals_are_skipped_with_a_warning():
    text = b"name,x\na,3\nb,\nc,1\nd,8\ne,5\nTotal,17\n"
    with pytest.warns(UserWarning, match="totals"):
        assert ib.select_rows(io.BytesIO(text), k=2, on="x")["name"].to_list() == ["c", "d"]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"on": []}, ib.OptionError, "at least one column"),
        ({"on": ON, "k": 3}, ib.OptionError, "at least 4"),
        ({"on": ON, "k": 0}, ib.OptionError, "at least 2"),
        ({"on": ON, "sample": -1}, ib.OptionError, "sample must"),
        ({"on": ON, "backend": "spark"}, ib.OptionError, "backend"),
        ({"on": ON, "target": "y"}, ib.OptionError, "unknown option"),
        ({"on": "aa"}, ib.InputError, "'aa'"),
        ({"on": "note"}, ib.InputError, "holds text .* use by"),
        ({"on": ON, "where": "a > 99"}, ib.NoDataError, "left out 3,000"),
    ],
)
def test_refusals_name_their_cause(options, error, message):
    with pytest.raises(error, match=message):
        ib.select_rows(DATA, **options)


def test_the_command_writes_cells_of_a_pipe_as_written_but_no_formula():
    text = "id,x,price,note\n007,-1.50e-3,+2.0,=1+1\n008,0,3,b\n123456789012345678,9.0,NA,c\n"
    command = [sys.executable, "-m", "iboss_stream", "select", "-", "--on", "x", "--k", "2"]
    done = subprocess.run(command, input=text, capture_output=True, text=True, check=True)
    assert done.stdout == (
        "id,x,price,note,_position,_heap\n"
        "007,-1.50e-3,+2.0,'=1+1,0,x low\n123456789012345678,9.0,NA,c,2,x high\n"
    )


def test_decimal_commas_are_written_between_semicolons(tmp_path):
    (tmp_path / "t.csv").write_text("x;n;note\n-1,5;1.200;a,=1\n2,5;3.400;b\n")
    result = CliRunner().invoke(app, ["select", str(tmp_path / "t.csv"), "--on", "x", "--sample", "1"])
    assert result.stdout.splitlines()[1].startswith("-1,5;1.200;a,'=1;0;x low;1")
    assert "1.0" not in result.stdout  # the weight has no decimal point either


def test_the_command_keeps_ids_and_spares_its_input(tmp_path):
    source = tmp_path / "in.parquet"
    data = DATA.with_columns(tags=pl.concat_list("g", "zip"), day=dt.date(2024, 2, 1), ok=True)
    data.write_parquet(source)

    def run(name):
        flags = ["--on", "a,b", "--k", "8", "--by", "g", "--sample", "5", "--where", "a > 0"]
        return CliRunner().invoke(app, ["select", str(source), *flags, "-o", str(tmp_path / name)])

    expected = ib.select_rows(data, k=8, on=ON, by="g", sample=5, where="a > 0")
    assert run("out.parquet").exit_code == run("out.csv").exit_code == 0
    assert_frame_equal(pl.read_parquet(tmp_path / "out.parquet"), expected)
    with open(tmp_path / "out.csv", newline="", encoding="utf-8") as file:
        found = [(row["id"], json.loads(row["tags"]), row["day"], row["ok"]) for row in csv.DictReader(file)]
    assert found == [
        (str(id or ""), tags, "2024-02-01", "true") for id, tags in expected["id", "tags"].rows()
    ]
    assert "it is an input" in str(run("in.parquet").exception)
    assert ".csv or .parquet" in str(run("out.xlsx").exception)
    assert_frame_equal(pl.read_parquet(source), data)
