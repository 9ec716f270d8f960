import bz2
import gzip
import io
import lzma
import os
import signal
import subprocess
import sys
import tarfile
import zipfile

import lz4.frame
import pytest
import zstandard

from iboss_stream._batches.batch import Columns
from iboss_stream._errors import InputError
from iboss_stream._read.files.read import read_files
from tests.read.files.reading import chunked, read, save, write

TEXT = b"a,y\n" + b"".join(b"%d,%d\n" % (i, i * i) for i in range(300))
ROWS = [[i, i * i] for i in range(300)]


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return buffer.getvalue()


PACKERS = {
    "gz": gzip.compress,
    "gz in two members": lambda data: gzip.compress(data[:99]) + gzip.compress(data[99:]),
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zst": zstandard.compress,
    "zst in two frames": lambda data: zstandard.compress(data[:99]) + zstandard.compress(data[99:]),
    "lz4": lz4.frame.compress,
    "zip": lambda data: zipped({"__MACOSX/._t.csv": b"\0", "in/t.csv": data}),
}


@pytest.fixture
def stdin(monkeypatch):
    return lambda data: monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))


@pytest.fixture
def pipe(monkeypatch):
    """Standard input is a pipe that stays open; the value writes to it."""
    reading, writing = os.pipe()
    with open(reading) as source, open(writing, "wb", buffering=0) as sink:
        monkeypatch.setattr(sys, "stdin", source)
        yield sink.write


@pytest.mark.parametrize("packer", PACKERS)
def test_compression_is_found_in_files_and_on_standard_input(tmp_path, stdin, packer):
    data = PACKERS[packer](TEXT)
    stdin(data)
    with chunked(500):
        assert read(save(tmp_path, data, "no-suffix")).rows == read("-").rows == ROWS


@pytest.mark.parametrize("packer", PACKERS)
def test_a_compressed_file_cut_short_is_refused(tmp_path, packer):
    with pytest.raises(InputError, match="damaged or cut short"):
        read(save(tmp_path, PACKERS[packer](TEXT)[:-30]))


def test_files_of_any_format_and_column_order_are_matched_by_name(tmp_path):
    save(tmp_path, "a,b,note,y\n", "part-1.csv")
    save(tmp_path, "a,b,note,y\n1,2,x,3\n", "part-2.csv")
    save(tmp_path, "", "part-3.csv")
    save(tmp_path, "Y;new;B;A\n6,5;0;5;4\n", "part-10.csv")
    save(tmp_path, '{"y": 9, "a": 7, "b": 8}', "sub/z.jsonl")
    save(tmp_path, "About these files", "README.md")
    got = read(tmp_path)
    assert (got.rows, list(got.left_out)) == ([[1, 2, 3], [4, 5, 6.5], [7, 8, 9]], ["note", "new"])
    assert "part-3.csv: is empty" in got.notes
    assert "README.md" in got.notes
    assert read(str(tmp_path / "part-*.csv")).rows == got.rows[:2]
    assert read(str(tmp_path / "**" / "*.jsonl"), features=["a", "b"]).rows == got.rows[2:]


def test_every_table_in_an_archive_is_read(tmp_path):
    data = zipped({"b.csv": "y,a\n4,x\n", "a.csv.gz": gzip.compress(b"a,y\n1,2\n"), "readme.txt": "hello"})
    got = read(save(tmp_path, data, "t.zip"))
    assert (got.rows, got.faults[0][0]) == ([[1, 2], [None, 4]], "b.csv, line 2")


def test_a_file_without_a_chosen_column_is_named(tmp_path):
    with pytest.raises(InputError, match=r"no column 'a' in .*two\.csv"):
        read([save(tmp_path, TEXT), save(tmp_path, "b,y\n1,2\n", "two.csv")])


@pytest.mark.parametrize(("name", "message"), [("gone.csv", "no such file"), ("*.tsv", "no file matches")])
def test_a_missing_file_is_reported_before_any_is_read(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        next(read_files([save(tmp_path, TEXT), tmp_path / name], Columns(None, "y")))


def tarred():
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("t.csv"))
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "is empty"),
        (b"\n \n# nothing\n", "is empty"),
        (b"<!DOCTYPE html><p>Not found", "HTML"),
        (b"\xd0\xcf\x11\xe0" + bytes(600), "save it as xlsx"),
        (bytes(range(128)) * 9, "is not CSV, JSON"),
        (bytes(range(256)) * 9, "is not utf-8 text"),
        (tarred(), "tar archive"),
    ],
    ids=range(7),
)
def test_what_is_no_table_is_named(tmp_path, data, message):
    with pytest.raises(InputError, match=message):
        read(save(tmp_path, data))


def test_progress_rises_to_the_size_on_disk(tmp_path):
    paths, calls = [save(tmp_path, TEXT), save(tmp_path, gzip.compress(TEXT), "t.gz")], []
    with chunked(200):
        list(read_files(paths, Columns(None, "y"), progress=lambda *call: calls.append(call)))
    total = sum(path.stat().st_size for path in paths)
    assert calls == sorted(calls)
    assert (calls[0][0] < total / 2, calls[-1]) == (True, (total, total))


@pytest.mark.parametrize(
    ("first", "second"), [(b"a,y\n1,2\n3,", b"4\n"), (b'{"a": 1, "y": 2}\n{"a": 3,', b'"y": 4}\n')]
)
def test_a_pipe_yields_whole_rows_as_they_arrive(pipe, first, second):
    batches = read_files(["-"], Columns(None, "y"))
    pipe(first)
    assert next(batches).y.tolist() == [2]
    pipe(second)
    assert next(batches).y.tolist() == [4]


def test_a_stray_quote_does_not_stall_a_pipe(pipe):
    pipe(b'a,y,note\n1,2,x\n1,2,"oops\n' + b"3,4,x\n" * 12)
    with pytest.raises(InputError, match="line 3 has a stray quote"):
        list(read_files(["-"], Columns(("a",), "y")))


def test_an_empty_column_of_a_short_pipe_is_left_out(stdin):
    stdin(b"a,gap,y\n1,,2\n")
    assert read("-").left_out == {"gap": "is empty"}


CHILD = """
import sys
from iboss_stream._batches.batch import Columns
from iboss_stream._read.files.read import read_files
assert not {"polars", "pyarrow"} & set(sys.modules)
try:
    for batch in read_files(["-"], Columns(None, "y")):
        print(batch.size, flush=True)
except KeyboardInterrupt:
    print(sorted({"pandas", "pyarrow"} & set(sys.modules)))
"""


def test_ctrl_c_ends_a_blocked_read_and_only_the_needed_library_was_loaded():
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    program = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)" + CHILD
    with subprocess.Popen([sys.executable, "-c", program], text=True, **pipes) as child:
        child.stdin.write("a,y\n1,2\n")
        child.stdin.flush()
        assert child.stdout.readline() == "1\n"
        child.send_signal(signal.SIGINT)
        assert (child.wait(20), child.stdout.read(), child.stderr.read()) == (0, "[]\n", "")


@pytest.mark.parametrize(
    ("log", "kind"),
    [
        ("_delta_log/0.json", "Delta"),
        (".hoodie/hoodie.properties", "Hudi"),
        ("metadata/v1.metadata.json", "Iceberg"),
    ],
)
def test_a_table_with_a_log_is_refused_however_it_is_reached(tmp_path, log, kind):
    part = save(tmp_path, TEXT, "lake/t/data/part-0.csv")
    save(tmp_path, "{}", f"lake/t/{log}")
    packed = save(tmp_path, zipped({f"t/{log}": "{}", "t/part-0.csv": TEXT}), "t.zip")
    for path in ["lake", "lake/t", "lake/t/data", "lake/**/*.csv", "lake/t/data/*", part, packed]:
        with pytest.raises(InputError, match=rf"t is an? {kind}.*Export"):
            read(tmp_path / path)


@pytest.mark.parametrize("pattern", ["", "**/*.csv", "**", "*", "*/*"])
def test_a_glob_skips_what_a_folder_skips(tmp_path, pattern):
    for name in [
        "day/part-0.csv",
        "_temporary/0/part-0.csv",
        "_temporary/part-1.csv",
        "day/_SUCCESS",
        "README.md",
    ]:
        save(tmp_path, TEXT, f"_out/{name}")
    assert read(tmp_path / "_out" / pattern).rows == ROWS


def test_a_parquet_file_is_fitted_without_a_data_frame_library(tmp_path):
    path = write(tmp_path, "parquet", g=["a", "b", "c"], a=[1, 2, 4], y=[1, 3, 2])
    code = f"""
import sys, iboss_stream as ib
print(ib.fit({str(path)!r}, target="y").n, *{{"polars", "pandas"}} & set(sys.modules))"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["3"]


def test_a_large_plain_file_is_fitted_without_a_data_frame_library(tmp_path):
    lines = "".join(f'{i % 9}.5,"k{i % 3}",{i % 7 or "NA"}\n' for i in range(1000))
    path = save(tmp_path, "a,g,y\n" + lines * 400)
    code = f"""
import sys, iboss_stream as ib
fitted = ib.fit({str(path)!r}, formula="y ~ a + C(g)")
print(fitted.n, *{{"polars", "pandas", "pyarrow"}} & set(sys.modules))"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.split() == [str(857 * 400)]
