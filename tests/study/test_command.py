"""The whole command, at sizes small enough for a test."""

import csv

import numpy as np
import pytest
import typer
from typer.testing import CliRunner

from iboss_stream import OptionError
from iboss_stream._cli.study import study
from iboss_stream.study import _presets, _run
from iboss_stream.study._experiments import Draw
from tests.oracle import algorithm_1

SMALL = _presets.Settings(
    dict.fromkeys(_presets.EXPERIMENTS, 2) | {"elastic-net": 1},
    noise_draws=5,
    p=5,
    k=200,
    sizes=(1000, 4000),
    penalised_sizes=(1000,),
    subdata_sizes=(50, 200),
    long_n=5000,
    long_sizes=(20, 200),
    largest_k=2000,
    timed_n=2000,
    timed_widths=(3,),
)


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.setitem(_presets.PRESETS, "quick", SMALL)
    app = typer.Typer()
    app.command()(study)
    return lambda flags, out=tmp_path: CliRunner().invoke(app, ["--out", str(out), *flags.split()])


def results_in(folder):
    return list(csv.DictReader((folder / "results.csv").read_text().splitlines()))


def test_every_experiment_ends_in_verdicts_tables_and_figures(run, tmp_path):
    done = run("")
    assert done.exit_code == 0, done.exception
    assert done.stdout == (tmp_path / "claims.md").read_text(encoding="utf-8")
    lines = done.stdout.splitlines()
    assert next(line for line in lines if "DC is better" in line).endswith("| 2 | agrees |")
    # Only the claims that name one of the paper's own sizes cannot be tested at these.
    untested = [line.split(" | ")[0] for line in lines if line.endswith("not run |")]
    assert len(untested) == 4 and all("n = " in claim or "k = " in claim for claim in untested)
    results = results_in(tmp_path)
    assert {row["method"] for row in results if row["experiment"] != "column order"} == {
        "IBOSS",
        "UNI",
        "LEV",
        "SLEV",
        "LEVUNW",
        "DC",
        "FULL",
        "REFINED",
    }
    assert all(np.isfinite(float(row["mean"])) for row in results)
    assert [png.read_bytes()[:4] for png in tmp_path.glob("*.png")] == [b"\x89PNG"] * 9


def test_the_error_for_iboss_is_that_of_algorithm_1s_rows():
    X, _ = Draw(np.random.default_rng([7, 0, 0]), 7).data(1, 4000, 5)
    found = dict(_run.measure(_run.Step("cases", 0), SMALL, seed=7))
    for n in SMALL.sizes:
        exact = 9 * np.trace(np.linalg.inv(199 * np.cov(X[algorithm_1(X[:n], 200)].T)))
        assert found["cases", "slopes", "IBOSS", 1, n, 200, 5] == pytest.approx(exact)


def test_an_experiment_depends_on_the_seed_and_not_on_the_others(run, tmp_path):
    def long_stream(flags):
        assert run(f"--no-figures --repetitions 3 --only long-stream {flags}").exit_code == 0
        return [row for row in results_in(tmp_path) if row["experiment"] == "long stream"]

    alone = long_stream("")
    assert [row["repetitions"] for row in alone] == ["3", "3"]
    assert alone == long_stream("--only interactions") != long_stream("--seed 1")
    assert not list(tmp_path.glob("*.png"))


def test_ctrl_c_reports_the_repetitions_that_are_complete(run, tmp_path, monkeypatch):
    def measure(step, *rest, real=_run.measure):
        if step.repetition == 1:
            raise KeyboardInterrupt
        return real(step, *rest)

    monkeypatch.setattr(_run, "measure", measure)
    done = run("--only interactions --repetitions 5")
    assert done.exit_code == 130 and "stopped after 1 of 5" in done.stderr
    assert {row["repetitions"] for row in results_in(tmp_path)} == {"1"}
    assert (tmp_path / "interactions.png").exists()


def test_mistakes_are_refused_before_the_run(run, tmp_path):
    (tmp_path / "file").touch()
    for done, message in (
        (run("--only slopes"), "no experiment 'slopes'"),
        (run("", tmp_path / "file"), "folder"),
    ):
        assert isinstance(done.exception, OptionError) and message in str(done.exception)
