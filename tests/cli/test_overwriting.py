"""No output destroys an input, or rows that exist only in a state, and ordinary reruns need no option."""

import json
import shutil
from pathlib import Path

import pytest
from typer.testing import CliRunner

import iboss_stream as ib
from tests.command import app
from tests.split.support import table

TABLE = table(1200)[["a", "b", "y"]]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()
    write("in/a.csv", 0, 300)
    write("in/b.csv", 300, 700)


def write(name, start, stop):
    TABLE[start:stop].to_csv(name, index=False)


def run(line, **options):
    return CliRunner().invoke(app, line.split(), catch_exceptions=False, **options)


def piped(start, stop):
    return {"input": TABLE[start:stop].to_csv(index=False)}


def refused(line, message, **options):
    """The command stops, and every file is as it was."""
    before = {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}
    with pytest.raises(ib.IBOSSError, match=message):
        run(line, **options)
    assert {path: path.read_bytes() for path in before} == before


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit in --target y --subdata in/a.csv", "it is an input"),
        ("fit in/*.csv --target y --save in/a.csv", "it is an input"),
        ("fit in/a.csv --target y --subdata link.csv", "it is an input"),
        ("fit in/b.csv --target y --save in/a.csv --overwrite", "no saved state"),
        ("fit in/b.csv --resume m --subdata in/a.csv", "it is an input"),
        ("fit in --target y --subdata m", "it is a saved state"),
        ("fit in --target y --subdata x --save x", "another output"),
        ("predict m in -o in/b.csv", "it is an input"),
        ("predict m in -o m", "it is a saved state"),
        ("show m --subdata in/a.csv", "it is an input"),
        ("report m -o m", "it is a saved state"),
        ("merge m -o in/b.csv", "no saved state"),
        ("fit in/b.csv --target y --save m", "--resume m.*--overwrite"),
        ("fit - --target y --save m", "--overwrite"),
        ("fit in --target y --where a>99 --save m --overwrite", "no usable rows"),
    ],
)
def test_an_output_that_would_destroy_something_is_refused(line, message):
    run("fit in/a.csv --target y --save m")
    Path("link.csv").symlink_to("in/a.csv")
    refused(line, message)


def test_save_in_python_keeps_a_file_of_another_kind():
    with pytest.raises(ib.StateError, match="no saved state"):
        ib.Selector().save("in/a.csv")


def test_a_read_only_state_is_not_replaced():
    run("fit in/a.csv --target y --save m")
    Path("m").chmod(0o400)
    with pytest.raises(PermissionError, match="read-only"):
        run("fit in --resume m --save m")
    with pytest.raises(ib.StateError, match="read-only"):
        ib.Selector().save("m")


def test_a_study_keeps_the_results_of_something_else():
    write("in/results.csv", 0, 10)
    refused("study --out in --no-figures", "another folder")


def test_a_fit_can_be_run_again_also_with_other_options_or_more_rows():
    for flags in ("", "", "--features a"):
        run(f"fit in --target y --save in/m.iboss {flags}")
    write("in/b.csv", 300, 800)
    write("in/c.csv", 800, 900)
    run("fit in --target y --save in/m.iboss")
    assert ib.load("in/m.iboss").n == 900
    write("today.csv", 900, 1000)
    for _ in range(2):
        run("fit today.csv --resume in/m.iboss --save next")
    assert ib.load("next").n == 1000


def test_a_nightly_file_is_added_and_forgetting_to_resume_loses_nothing():
    write("today.csv", 0, 100)
    run("fit today.csv --target y --save m")
    for start in (100, 200):
        write("today.csv", start, start + 100)
        refused("fit today.csv --target y --save m", "--overwrite")
        run("fit today.csv --resume m --save m")
    assert ib.load("m").estimate().coef == pytest.approx(ib.fit(TABLE[:300]).coef)
    run("fit today.csv --target y --save m --overwrite")
    assert ib.load("m").n == 100


def test_a_growing_folder_adds_only_its_new_files():
    run("fit in --target y --save m")
    write("in/c.csv", 700, 1200)
    for _ in range(2):
        done = run("fit in --resume m --save m --json")
        assert json.loads(done.stdout)["n"] == 1200
        assert "read already: 'in/a.csv', 'in/b.csv'" in done.stderr


def test_the_same_pipe_replaces_its_state_and_another_is_saved_beside_it():
    for _ in range(2):
        run("fit - --target y --save m", **piped(0, 300))
    refused("fit - --target y --save m", r"new state is in .*m\..*--overwrite", **piped(300, 600))
    (beside,) = Path().glob("m.*.new")
    assert (ib.load("m") + ib.load(beside)).n == 600


def test_a_merge_replaces_only_a_state_whose_rows_it_has():
    write("c.csv", 700, 800)
    for name in ("in/a", "in/b", "c"):
        run(f"fit {name}.csv --target y --save {name[-1]}")
    refused("merge -o a b c", "--overwrite")
    for states in ("a b", "a b", "a b c"):
        run(f"merge {states} -o all")
    run("merge a b -o a")
    assert (ib.load("all").n, ib.load("a").n) == (800, 700)
    run("merge b c -o a --overwrite")
    assert ib.load("a").n == 500


def test_a_state_that_another_run_has_saved_meanwhile_is_kept(monkeypatch):
    run("fit in/a.csv --target y --save m")
    run("fit in/b.csv --resume m --save theirs")
    watch = ib.Selector.watch

    def with_a_rival(*arguments, **options):
        Path("theirs").replace("m")
        return watch(*arguments, **options)

    monkeypatch.setattr(ib.Selector, "watch", with_a_rival)
    with pytest.raises(ib.StateError, match="another program"):
        run("fit - --resume m --save m", **piped(700, 750))
    assert [ib.load(path).n for path in sorted(Path().glob("m*"))] == [700, 350]


def test_a_state_of_an_earlier_release_is_replaced_only_on_request():
    shutil.copy(Path(__file__).parents[1] / "fixtures" / "v3-blocks.iboss", "m")
    refused("fit in --target y --save m", "--overwrite")


def test_a_state_that_knows_only_the_names_of_its_files_resumes_a_growing_folder():
    model = ib.Selector()
    with open("in/a.csv", "rb") as a, open("in/b.csv", "rb") as b:  # which leaves what earlier releases did
        model.consume([a, b])
    model.save("m")
    assert "will count twice" in run("fit in/a.csv --resume m").stderr
    write("in/c.csv", 700, 1200)
    for _ in range(2):
        run("fit in --resume m --save m")
    assert ib.load("m").n == 1200


def test_resume_and_predict_read_files_as_the_first_run_did():
    coded = TABLE.assign(a=TABLE.a.mask(TABLE.index % 10 == 0, -9999))
    for name, rows in (("one.csv", coded[:600]), ("two.csv", coded[600:])):
        rows.to_csv(name, index=False, header=False)
    run("fit one.csv --target y --missing -9999 --no-header --columns a,b,y --save m")
    assert json.loads(run("fit two.csv --resume m --json").stdout)["skipped"] == {"missing": 120}
    coded[["y", "b", "a"]].to_parquet("three.parquet")  # whose own names hold
    assert json.loads(run("fit three.parquet --resume m --json").stdout)["skipped"] == {"missing": 180}
    coded.to_csv("new.csv", index=False)
    assert run("predict m new.csv").stdout.count("NaN") == 120


def test_a_file_or_a_short_pipe_saves_all_its_windows_and_a_long_pipe_costs_none():
    run("fit in --target y --window 10 --k 0 --save m -o t.csv")
    run("fit - --resume m --save m -o t.csv", **piped(700, 1200))
    assert len(ib.load("m").sizes()) == 120


def test_a_pipe_that_pushes_out_saved_windows_is_saved_beside_them(monkeypatch):
    run("fit in --target y --window 10 --k 0 --save m -o t.csv")
    monkeypatch.setattr("iboss_stream._windows.windows._SPARE_BYTES", -1)
    with pytest.raises(ib.StateError, match="--keep"):
        run("fit - --resume m --save m -o t.csv", **piped(700, 1200))
    assert len(ib.load("m").sizes()) == 70
