import contextlib
import io
import json
import os
import pty
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import iboss_stream as ib
from tests.datasets import DELAYS, FLIGHTS
from tests.oracle import linear_data, ols

COMMAND = [sys.executable, "-m", "iboss_stream"]
X, Y = linear_data(4000, 2)
FRAME = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "g": ["u", "v"] * 2000, "y": Y})


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("all.csv", index=False)
    FRAME[:1500].to_csv("one.csv.gz", index=False)
    FRAME[1500:].to_parquet("two.parquet", index=False)


def run(line, status=0):
    done = subprocess.run(
        [*COMMAND, *(line.split() if isinstance(line, str) else line)],
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert done.returncode == status and "Traceback" not in done.stderr, done.stderr
    return done


def answer(line):
    return json.loads(run(line).stdout, parse_constant=pytest.fail)


def test_the_real_flights_file():
    fit = ["fit", str(FLIGHTS), "--target", "arr_delay", "--features", ",".join(DELAYS), "--json"]
    found = answer([*fit, "--method", "iboss", "--subdata", "sub.csv", "--save", "state"])
    assert (found["n"], found["k"], found["skipped"]) == (327_346, 1000, {"missing": 9430})
    rows = pd.read_csv(FLIGHTS).iloc[pd.read_csv("sub.csv").position]
    assert_allclose(list(found["coef"].values()), ols(rows[DELAYS], rows.arr_delay).params[1:], rtol=1e-9)
    assert answer("show state --method iboss --json") == found


def test_several_files_merged_states_and_a_resumed_one_all_agree():
    expected = ib.fit(FRAME, k=80, method="iboss")
    run("fit one.csv.gz --target y --k 80 --save one")
    run("fit two.parquet --target y --k 80 --save two")
    run("merge one two -o both")
    for line in ("fit one.csv.gz two.parquet --target y --k 80", "show both", "fit two.parquet --resume one"):
        found = answer(f"{line} --method iboss --json")
        assert_allclose(
            [found["intercept"], *found["coef"].values()], [expected.intercept, *expected.coef], rtol=1e-9
        )
    assert "given twice" in run("merge one two one -o both", 1).stderr
    assert "saved with 80" in run("fit two.parquet --resume one --k 90", 1).stderr


def test_a_formula_reaches_show_predict_and_report(tmp_path):
    done = run(
        ["fit", "all.csv", "--formula", "y ~ a*b + C(g)", "--full", "--bounds", "a=-1:", "--save", "state"]
    )
    assert "C(g)[T.v]" in done.stdout and "out of bounds" in done.stderr
    sel = ib.Selector.load("state")
    found = answer("show state --method weighted --cov hc3 --diagnostics --json")
    assert found == {**sel.estimate("weighted", "hc3").to_dict(), "diagnostics": sel.diagnostics().to_dict()}
    FRAME[["g", "b", "a"]].to_csv("new.csv", index=False)
    done, est = (
        run("predict state new.csv --method full --interval confidence --level 0.9"),
        sel.estimate("full"),
    )
    expected = np.c_[est.predict(FRAME), est.predict_interval(FRAME, 0.9, "confidence")]
    assert_allclose(pd.read_csv(io.StringIO(done.stdout)), expected, rtol=1e-12)
    assert f"no prediction for {(FRAME.a < -1).sum()} of 4,000 rows" in done.stderr
    run("report state -o page.html")
    assert "C(g)[T.v]" in (tmp_path / "page.html").read_text("utf-8")


def test_every_prints_an_estimate_a_line():
    lines = run("fit all.csv --target y --every 1500 --json").stdout.splitlines()
    assert [json.loads(line)["n"] for line in lines] == [1500, 3000, 4000]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_ctrl_c_on_an_endless_pipe_prints_the_estimate_and_saves(number):
    line = ["fit", "-", "--target", "y", "--every", "300", "--json", "--save", "state"]
    with subprocess.Popen(
        [*COMMAND, *line], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as process:
        process.stdin.write(FRAME[:350].to_csv(index=False))
        process.stdin.flush()
        assert json.loads(process.stdout.readline())["n"] == 300
        process.send_signal(number)
        assert process.wait(60) == 128 + number
        assert json.loads(process.stdout.readline())["n"] == 350
    assert ib.Selector.load("state").n == 350


@pytest.mark.parametrize("line", ["predict state all.csv", "fit all.csv --target y --features a --every 5"])
def test_a_closed_pipe_ends_quietly(line):
    sel = ib.Selector(features=["a"])
    sel.update(FRAME)
    sel.save("state")
    with subprocess.Popen(
        [*COMMAND, *line.split()], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as process:
        process.stdout.close()
        assert process.stderr.read() == b""


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit all.csv", "--target"),
        ("fit all.csv --target yy", "did you mean 'y'"),
        ("fit nowhere.csv --target y", "nowhere.csv"),
        ("fit all.csv --target y --k 3", "at least 4"),
        ("fit all.csv --target y --bounds a=1", "NAME=LOW:HIGH"),
        ("fit all.csv --target y --bounds a=0: --strict", "out of bounds in 'a' at all.csv, line"),
        ("fit all.csv --target y --save all.csv", "will not write"),
        ("fit all.csv --target y --save no/folder", "no such folder"),
        ("show all.csv", "not iboss-stream state"),
    ],
)
def test_an_error_is_one_clear_line(line, message):
    done = run(line, 1)
    assert done.stdout == "" and done.stderr.startswith("error: ") and done.stderr.count("\n") == 1
    assert message in done.stderr


def test_a_terminal_gets_a_progress_bar():
    ours, theirs = pty.openpty()
    line, shown = [*COMMAND, "fit", "-", "--target", "y"], b""
    env = {**os.environ, "TERM": "xterm"}
    with subprocess.Popen(
        line, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, stderr=theirs, env=env
    ) as child:
        os.close(theirs)
        child.stdin.write(Path("all.csv").read_bytes())
        child.stdin.flush()
        with contextlib.suppress(OSError):
            while part := os.read(ours, 4096):
                shown += part
                if b"kB" in shown:  # the pipe is open until then, which makes the pass a long one
                    child.stdin.close()
    os.close(ours)
    assert b"kB" in shown


@pytest.mark.parametrize("command", [[], ["fit"], ["consume"], ["study"]])
def test_help_imports_nothing_heavy(command):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], *command, "--help"], capture_output=True, text=True
    )
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "Usage" in done.stdout and "typer" in imported
    assert not imported & {"numba", "river", "numpy", "polars", "kafka"}


@pytest.mark.parametrize("split", ["", "--by g"])
def test_predict_warns_when_its_fit_is_far_from_the_refined_one(split):
    FRAME.assign(y=FRAME.a**3).to_csv("bent.csv", index=False)
    run(f"fit bent.csv --target y --features a,b --k 100 --save s.iboss {split}")
    assert "Leave out --method" in run("predict s.iboss bent.csv --method iboss").stderr
    assert "--method" not in run("predict s.iboss bent.csv").stderr


def test_predict_refuses_what_it_cannot_write():
    selector = ib.Selector()
    selector.consume("all.csv")
    selector.save("s.iboss")
    assert "plain CSV" in run("predict s.iboss all.csv -o p.parquet", 1).stderr
    assert (
        "no valid intervals" in run("predict s.iboss all.csv --method ridge --interval confidence", 1).stderr
    )


def test_a_state_of_several_responses_answers_for_each_and_for_any_formula():
    lines = run("fit all.csv --target y,b --json --save s.iboss").stdout.splitlines()
    fits = {fit["target"]: fit["coef"] for fit in map(json.loads, lines)}
    slope_of = {name: np.polyfit(FRAME.a, FRAME[name], 1)[0] for name in "yb"}
    assert fits == {name: {"a": pytest.approx(slope)} for name, slope in slope_of.items()}
    run("show s.iboss -o table.csv")
    assert pd.read_csv("table.csv").target.tolist() == ["y", "y", "b", "b"]
    line = np.polyfit(FRAME.b, FRAME.y, 1)
    assert answer("show s.iboss --formula y~b --json")["coef"] == {"b": pytest.approx(line[0])}
    FRAME[["b"]].to_csv("new.csv", index=False)
    run("predict s.iboss new.csv --formula y~b -o predicted.csv")
    assert_allclose(pd.read_csv("predicted.csv").prediction, np.polyval(line, FRAME.b))


@pytest.mark.parametrize("split", ["--by g", "--window 1000"])
def test_a_run_that_writes_a_table_tells_of_its_skipped_rows(split):
    told = run(f"fit all.csv --target y --features a --bounds a=0: {split} -o table.csv").stderr
    assert told.count(f"Skipped {(FRAME.a < 0).sum():,} of 4,000 rows") == 1


def test_instruments_are_fitted_shown_predicted_from_and_reported():
    slope = np.cov(FRAME.y, FRAME.b)[0, 1] / np.cov(FRAME.a, FRAME.b)[0, 1]
    found = answer("fit all.csv --formula y~1|a~b --json --save s.iboss")
    assert found["coef"] == {"a": pytest.approx(slope)} and list(found["first_stage"]) == ["a"]
    assert "Two-stage least squares" in run("show s.iboss").stdout
    FRAME[["a"]].to_csv("new.csv", index=False)
    run("predict s.iboss new.csv -o predicted.csv")
    assert_allclose(pd.read_csv("predicted.csv").prediction, found["intercept"] + slope * FRAME.a)
    run("report s.iboss -o report.html")
    assert "First-stage F of a" in Path("report.html").read_text("utf-8")
