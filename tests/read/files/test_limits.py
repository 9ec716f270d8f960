"""Past a limit, a small compressed file is refused without taking the machine's memory or time."""

import gzip
import json
import subprocess
import sys

import pytest

from tests.read.files.reading import read, save

MIB = 1 << 20
CHILD = """
import resource, sys
from iboss_stream._errors import InputError
from iboss_stream._batches.batch import Columns
from iboss_stream._read.files.read import read_files
resource.setrlimit(resource.RLIMIT_DATA, (1500 << 20, 1500 << 20))
resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
for path in sys.argv[1:]:
    try:
        print(sum(getattr(batch, "size", 0) for batch in read_files([path], Columns(None, "y"))), "rows")
    except InputError as error:
        print(error)
"""


def endless(start, filler):
    """4 GiB once decompressed."""
    return gzip.compress(start) + gzip.compress(filler * (4 * MIB // len(filler))) * 1024


def sparse_keys(value):
    return "".join(json.dumps({"x": i, "y": 1, "tags": {f"k{i}": value}}) + "\n" for i in range(10_000))


def wide_and_short(cell):
    full = "1,3" + f",{cell}" * 2000 + "\n"
    return "x,y" + "".join(f",c{i}" for i in range(2000)) + "\n" + full * 50 + "1,3\n" * 60_000


@pytest.mark.skipif(sys.platform != "linux", reason="the caps are those of Linux")
def test_each_limit_is_named_under_a_cap_on_memory_and_time(tmp_path):
    packed = b"a,y\n1,2\n"
    for _ in range(9):
        packed = gzip.compress(packed)
    every_key = {"x": 0, "y": 1, "tags": {f"k{i}": 1 for i in range(1000)}}
    cases = {
        "line longer than the limit of 16 MiB": endless(b"a,y\n1,2\n", b"1"),
        "longer than the limit of 16 MiB": endless(b'[{"y": "', b"x"),
        "more columns than the limit of 50,000": b"y" + b",a" * (4 * MIB) + b"\n",
        "columns than the limit of 50,000": json.dumps(dict.fromkeys(range(60_000), 1)),
        "than the limit of 50,000": b"y" + b' "a"' * (2 * MIB) + b"\n",
        "deeper than the limit of 32 levels": '{"y": 1, "a": ' * 40 + "1" + "}" * 40,
        "nested too deeply": '[{"y": ' + "[" * MIB,
        "packed more than 4 times": packed,
        "10000 rows": sparse_keys("v"),
        "20000 rows": sparse_keys(1) * 2,
        "limit of 8 cells for each byte": json.dumps(every_key) + "\n" + sparse_keys(1),
        "8 cells for each byte; name the few columns": wide_and_short("1"),
        "60050 rows": wide_and_short("a"),
    }
    paths = [save(tmp_path, data, str(number)) for number, data in enumerate(cases.values())]
    threads = {"POLARS_MAX_THREADS": "2", "OPENBLAS_NUM_THREADS": "1"}  # their stacks count as data
    done = subprocess.run(
        [sys.executable, "-c", CHILD, *paths], capture_output=True, text=True, timeout=120, env=threads
    )
    assert done.returncode == 0, done.stderr
    for expected, line in zip(cases, done.stdout.splitlines(), strict=True):
        assert expected in line


def test_real_use_is_inside_the_limits(tmp_path):
    names = ",".join(f"x{i}" for i in range(2000))
    row = ",".join(map(str, range(2000)))
    essay = '"' + "a long line, of text\n" * 5000 + '"'
    got = read(save(tmp_path, f"{names},essay,y\n" + f"{row},{essay},1\n" * 2))
    assert got.rows == [[*range(2000), 1]] * 2
