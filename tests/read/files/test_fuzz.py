"""Seeded fuzzing. IBOSS_FUZZ=50 makes each test fifty times as long."""

import contextlib
import csv
import gzip
import io
import json
import os
import random
import re

import numpy as np
import polars as pl
import pytest

from iboss_stream._batches.spelling import read_number
from iboss_stream._errors import InputError
from iboss_stream._read.scan.result import Scan
from tests.read.files.reading import chunked, read, save, scanner

SEEDS = range(100 * int(os.environ.get("IBOSS_FUZZ", "1")))
BITS = [*'"",,;;\t| \n\n#.-1é{}[]:\\', "\r\n", "ab", "y", "1.5", "2,5", "NA", "\ufeff", "\0", "Total"]


def noise(rng, most):
    return "".join(rng.choices(BITS, k=rng.randint(0, most)))


def test_whatever_the_csv_module_writes_is_read_back(tmp_path):
    for seed in SEEDS:
        rng = random.Random(seed)
        names = rng.sample(["a", "y", "s", "t"], 4)
        rows = [
            {
                "a": rng.gauss(0, 1e3),
                "y": rng.randint(-9, 9),
                "s": f"s{noise(rng, 6)}.",
                "t": f"t{noise(rng, 3)}",
            }
            for _ in range(rng.randint(1, 40))
        ]
        text = io.StringIO()
        style = {"delimiter": rng.choice(",;\t|"), "quoting": rng.choice([0, 1, 2])}
        writer = csv.DictWriter(text, names, **style)
        writer.writeheader()
        writer.writerows(rows)
        with chunked(rng.choice([50, 300, 1 << 20])):
            got = read(save(tmp_path, text.getvalue()), features=["a"], labels=["s"])
        assert got.rows == [[row["a"], row["y"]] for row in rows], seed
        assert got.labels["s"] == [row["s"].replace("\r\n", "\n") for row in rows], seed


def test_a_damaged_line_costs_no_other_row_or_else_is_named(tmp_path):
    for seed in SEEDS:
        rng = random.Random(seed)
        lines = [f"{i},n{i},{i + 0.5}\n" for i in range(30)]
        at, junk = rng.randrange(30), noise(rng, 4).replace("\n", "").replace("\r", "")
        cut = rng.randrange(len(lines[at]))
        lines[at] = lines[at][:cut] + junk + lines[at][cut:]
        with chunked(rng.choice([50, 1 << 20])):
            try:
                got = read(save(tmp_path, "a,s,y\n" + "".join(lines)), features=["a"])
            except InputError as error:
                if f"line {at + 2} has a stray quote" in str(error) and '"' in junk:
                    continue
                raise
        if len(got.rows) == 30:
            del got.rows[at]
        else:
            assert lines[at].lstrip().startswith("#"), seed
        assert got.rows == [[i, i + 0.5] for i in range(30) if i != at], seed


def outcome(path, on, chunk, **options):
    with scanner(on), chunked(chunk):
        try:
            return repr(read(path, **options))
        except InputError as error:
            return str(error)


CELLS = re.split(
    "[|]", "0|-0|007|+1|.5|5.|1e5|1E-7|1e999|1e-320|2,5|1.234|NA|NaN|nan|null|N|true|x|-|1e|#|| 4|n/a|$5"
)
CELLS += ['"3"', '"2.5"', '"2,5"', '"1.234"', '"NA"', '"a,b"', '"a""b"', 'a"b', '"a\\"', '"a\nb"', '""']
CELLS += ["1" * 19, "9" * 20, "0." + "0" * 22 + "5", "[1]", "{}", '"\\ud83d"']
CELLS += ["2024-02-30", '"2024-02-29"', '"2024-01-01 10:00:00 UTC"', "2024-01-01T10:00:00.5+01:00"]


def random_time(rng):
    return f"20{rng.randint(10, 99)}-0{rng.randint(1, 9)}-1{rng.randint(0, 9)}T10:00:0{rng.randint(0, 9)}Z"


def test_a_text_table_reads_the_same_with_and_without_the_scanner(tmp_path):
    for seed in SEEDS:
        rng = random.Random(seed)
        delimiter, mark, end = rng.choice([(",", ".", ""), (";", ",", ""), ("\t", ".", "\t")])
        cell = rng.choice(["{}", '"{}"']).format
        rows = [
            [f"n{i % 4}", f"{rng.gauss(0, 9):.2f}".replace(".", mark), rng.randint(0, 99), random_time(rng)]
            for i in range(30)
        ]
        rows = [list(map(cell, row)) for row in [["s", "a", "y", "t"], *rows]]
        for _ in range(rng.randint(0, 4)):
            rng.choice(rows[9:])[rng.randrange(4)] = rng.choice(CELLS)
        lines = [delimiter.join(row) + end + "\n" for row in rows]
        junk = "".join(rng.choices([*'12, \t\n#"', delimiter], k=rng.randint(0, 5))) + "\n"
        other_table = "\n" + delimiter.join("klmn") + end + "\n"
        lines.insert(rng.randint(9, 30), rng.choice([junk, junk, lines[0], other_table]))
        path = save(tmp_path, "".join(lines))
        options = rng.choice([{"features": ["a"]}, {"features": ["a", "t"], "labels": ["s", "a"]}])
        options["chunk"] = rng.choice([60, 400, 1 << 20])
        assert outcome(path, True, **options) == outcome(path, False, **options), seed


def test_json_lines_read_the_same_with_and_without_the_scanner(tmp_path):
    shapes = [
        '{{"s":{0},"a":{1},"y":{2},"t":{3}}}\n',
        '{{"t": {3}, "s": {0}, "a": {1}, "m": {{"l": [1, "y"]}}, "Y": {2}}}\n',
        '{{"s": {0}, "y": {2}, "late": {1}}}\n',
    ]
    for seed in SEEDS:
        rng = random.Random(seed)
        rows = [
            [f'"n:{i % 4}"', repr(rng.gauss(0, 9)), str(rng.randint(1, 99)), f'"{random_time(rng)}"']
            for i in range(20)
        ]
        for _ in range(rng.randint(0, 4)):
            rng.choice(rows[1:])[rng.randrange(4)] = rng.choice([cell for cell in CELLS if cell != "-0"])
        lines = [rng.choice(shapes[: at // 5 + 1]).format(*row) for at, row in enumerate(rows)]
        lines.insert(rng.randint(1, 20), rng.choice(["\n", "# note\n", "5\n", lines[0].strip() + lines[0]]))
        path = save(tmp_path, "".join(lines), "t.jsonl")
        options = rng.choice([{}, {"features": ["a", "t"], "labels": ["s"]}, {"decimal": ","}])
        options["chunk"] = rng.choice([60, 400, 1 << 20])
        assert outcome(path, True, **options) == outcome(path, False, **options), seed


@pytest.mark.parametrize(
    ("header", "line"),
    [
        ("a,s,t,y\n", '{0},"k,{1}",2024-01-01T00:00:0{1}Z,"{2}"\n'),
        ("", '{{"a": {0}, "s": "k,{1}", "t": "2024-01-01T00:00:0{1}Z", "y": {2}}}\n'),
    ],
    ids=["csv", "json"],
)
def test_only_the_odd_line_takes_the_general_path(tmp_path, monkeypatch, header, line):
    patches, original = [], Scan.patched
    monkeypatch.setattr(Scan, "patched", lambda *given: patches.append(given[2].tolist()) or original(*given))
    lines = [line.format(i, i % 3, i) for i in range(50)]
    lines[20] = line.format('"$20"', 2, 20)
    with scanner(True):
        got = read(save(tmp_path, header + "".join(lines)), features=["a", "t"], labels=["s"])
    assert got.rows == [[i, 1_704_067_200 + i % 3, i] for i in range(50)]
    assert got.labels["s"] == [f"k,{i % 3}" for i in range(50)]
    assert patches == [[20]]


def test_json_reads_as_the_json_module_reads_it_wherever_the_chunks_end(tmp_path):
    for seed in SEEDS:
        rng = random.Random(seed)
        rows = [{"s": [noise(rng, 5)], "a": rng.random(), "y": i} for i in range(rng.randint(1, 12))]
        style = {"indent": rng.choice([None, 1]), "ensure_ascii": rng.random() < 0.5}
        text = rng.choice([json.dumps(rows, **style), "\n".join(json.dumps(row, **style) for row in rows)])
        with chunked(rng.randint(8, 200)):
            assert read(save(tmp_path, text, "t")).rows == [[row["a"], row["y"]] for row in rows], seed


@pytest.mark.parametrize(
    "sample",
    [
        b'Title\na,"b c",y\n1,"x\ny",2.5\n3,z,4\n5,w,6\n',
        b"a;y\n1.234,5;2\n3;4,5\n",
        b" a  y\n 1  2\n 3  4\n",
        b'{"a": {"b": 1}, "y": "2"}\n{"a": {"b": 3}, "y": 4}\n',
        b'[\n{"a": 1,\n "y": 2},\n{"a": 3, "y": 4}\n]',
        "a\ty\r\n1\t2\r\n".encode("utf-16"),
        gzip.compress(b"a,y\n1,2\n", mtime=0),
    ],
    ids=["csv", "european", "spaces", "json lines", "json array", "utf-16", "gzip"],
)
def test_a_mangled_file_is_read_or_refused_but_never_crashes(tmp_path, sample):
    outcomes = 0
    for seed in SEEDS:
        rng, data = random.Random(seed), bytearray(sample)
        for _ in range(rng.randint(0, 4)):
            at = rng.randrange(len(data) + 1)
            data[at : at + rng.randint(0, 4)] = rng.choice([noise(rng, 3).encode(), rng.randbytes(1)])
        with chunked(rng.choice([16, 1 << 20])), contextlib.suppress(InputError):
            outcomes += len(read(save(tmp_path, bytes(data))).rows) > 0
    assert outcomes > len(SEEDS) / 10


def test_grouped_numbers_read_as_python_formats_them():
    rng = random.Random(0)
    for _ in SEEDS:
        value = round(rng.gauss(0, 10 ** rng.randint(0, 9)), 2)
        for group, decimal in [",.", ".,", " ,", "'.", "\xa0."]:
            text = f"{value:,.2f}".translate(str.maketrans(",.", group + decimal))
            assert read_number(text, decimal) == value, text


@pytest.mark.parametrize("writer", ["write_parquet", "write_ipc", "write_ipc_stream", "npy"])
def test_a_mangled_binary_file_is_read_or_refused_but_never_crashes(tmp_path, writer):
    frame, buffer = (
        pl.DataFrame({"a": [1.5, None, 3], "s": ["1", "a long piece of text", None], "y": [1, 2, 3]}),
        io.BytesIO(),
    )
    np.save(buffer, frame.drop_nulls("s").to_numpy(structured=True)) if writer == "npy" else getattr(
        frame, writer
    )(buffer)
    outcomes = 0
    for seed in SEEDS:
        rng, data = random.Random(seed), bytearray(buffer.getvalue())
        data[rng.randrange(8, len(data))] = rng.randrange(256)
        with contextlib.suppress(InputError):
            outcomes += len(read(save(tmp_path, bytes(data)), labels=["s"] * (seed % 2)).rows) > 0
    assert outcomes > len(SEEDS) / 10
