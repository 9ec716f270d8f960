"""Messy files through the command line: the clean file's estimate, or a message with the flag to give."""

import gzip
import io
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import iboss_stream as ib
from tests.command import app

rng = np.random.default_rng(0)
FRAME = pd.DataFrame({"a": rng.normal(0, 2000, 400).round(2), "b": rng.integers(0, 3, 400)})  # b has ties
FRAME["y"] = (FRAME.a / 1000 - FRAME.b + rng.normal(size=400)).round(4)
CLEAN = FRAME.to_csv(index=False)
EUROPEAN = FRAME.to_csv(index=False, sep=";", decimal=",")
MODEL = ["--target", "y", "--k", "40", "--json"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "clean.csv").write_text(CLEAN)
    return tmp_path


def run(*arguments, stdin=None):
    return CliRunner().invoke(app, arguments, input=stdin, catch_exceptions=False).stdout


def numbers(*arguments, stdin=None):
    estimate = json.loads(run("fit", *arguments, *MODEL, stdin=stdin))
    return pytest.approx([estimate["n"], estimate["intercept"], *estimate["coef"].values()], rel=1e-12)


def written(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


SAVED = {
    "Excel in Germany": lambda: (
        ("sep=;\nUmsätze\n\n" + EUROPEAN + ";;\n").replace("\n", "\r\n").encode("utf-8-sig")
    ),
    "Unicode text": lambda: FRAME.to_csv(index=False, sep="\t", float_format="{:,}".format).encode("utf-16"),
    "pandas with its index": lambda: gzip.compress(FRAME.to_csv().encode()),
    "printed": lambda: FRAME.to_string().encode(),
    "blank lines and comments": lambda: CLEAN.replace("\n1", "\n\n# checked\n1").encode(),
    "JSON Lines of strings": lambda: FRAME.astype(str).to_json(orient="records", lines=True).encode(),
    "JSON array": lambda: FRAME.to_json(orient="records", indent=1).encode(),
    "Parquet": lambda: written(FRAME.to_parquet),
    "xlsx": lambda: written(lambda buffer: FRAME.to_excel(buffer, startrow=2, startcol=1)),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_file_and_a_pipe_give_the_clean_estimate(folder, name):
    (folder / "saved").write_bytes(data := SAVED[name]())
    clean = numbers("clean.csv").expected
    assert numbers("saved") == clean
    assert numbers("-", stdin=data) == clean


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        (CLEAN.partition("\n")[2], ["--columns", "a,b,y"]),
        (CLEAN.replace(",", "~"), ["--delimiter", "~"]),
        ("#\n" * 2000 + CLEAN, ["--skip-lines", "2000"]),
    ],
    ids=["columns", "delimiter", "skip-lines"],
)
def test_the_flag_in_the_message_settles_the_file(folder, text, flags):
    (folder / "odd.csv").write_text(text)
    with pytest.raises(ib.IBOSSError, match=flags[0]):
        run("fit", "odd.csv", *MODEL)
    assert numbers("odd.csv", *flags) == numbers("clean.csv").expected


def test_the_other_flags_and_the_keywords_reach_the_reader(folder):
    (folder / "odd.csv").write_bytes("вес;y\n1,000;1\n2,000;2\n-9;5\n4,000;4\n".encode("cp1251"))
    flags = ["--format", "csv", "--encoding", "cp1251", "--decimal", ".", "--missing", "-9", "--header"]
    shown = json.loads(run("fit", "odd.csv", *MODEL, *flags))
    assert (shown["coef"], shown["skipped"]) == ({"вес": pytest.approx(0.001)}, {"missing": 1})
    selector = ib.Selector(target="y")
    selector.consume("odd.csv", encoding="cp1251", decimal=",", missing=[-9])
    assert selector.estimate().coef == pytest.approx([1])


def test_warnings_name_the_column_to_blame_and_those_left_out(folder):
    FRAME.assign(a=FRAME.a.astype(str).where(FRAME.index % 4 != 1, "tbd"), note="x").to_csv("gaps.csv")
    estimate = json.loads(run("fit", "gaps.csv", "--skip-invalid", *MODEL))
    assert estimate["skipped"] == {"not_numeric": 100}
    for words in ["'a'", "gaps.csv, line 3", "'tbd'", "'note'", "'column_1'"]:
        assert words in " ".join(estimate["warnings"])


def test_predictions_line_up_with_the_rows_of_a_messy_file(folder):
    run("fit", "clean.csv", *MODEL, "--save", "state")
    (folder / "new.csv").write_text("B ;A\n1;1.000,5\n;\n2\n\n0;-3\n")
    shown = np.loadtxt(io.StringIO(run("predict", "state", "new.csv")), skiprows=1)
    first, last = ib.Selector.load("state").estimate().predict([[1000.5, 1], [-3, 0]])
    np.testing.assert_allclose(shown, [first, np.nan, np.nan, last], rtol=1e-14)


def test_a_slow_pipe_gives_an_estimate_for_every_ten_rows():
    command = [sys.executable, "-m", "iboss_stream", "fit", "-", *MODEL, "--every", "10"]
    lines = EUROPEAN.splitlines(keepends=True)
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as child:
        for start, stop in [(0, 11), (11, 21)]:
            child.stdin.writelines(lines[start:stop])
            child.stdin.flush()
            assert json.loads(child.stdout.readline())["n"] == stop - 1
    assert child.returncode == 0


def test_flagged_values_stop_a_fit_until_their_loss_is_accepted(folder):
    flagged = FRAME.assign(y=[f"{y} p" if y < -2 else y for y in FRAME.y])
    flagged.to_csv("flags.tsv", sep="\t", index=False)
    stopped = subprocess.run(
        [sys.executable, "-m", "iboss_stream", "fit", "flags.tsv", *MODEL], capture_output=True, text=True
    )
    assert stopped.returncode and "--missing" in stopped.stderr and "--skip-invalid" in stopped.stderr
    assert json.loads(run("fit", "flags.tsv", "--skip-invalid", *MODEL))["n"] == (FRAME.y >= -2).sum()
