import json
import os
import pty
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import iboss_stream as ib
from tests.command import app
from tests.oracle import ols
from tests.split.support import START, table

TABLE = table(1000, keys=["north", "=1+1", "a\x1b[2Jb"])
HOURS = "--target y --window 1h --time ts"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("all.csv", index=False)
    TABLE[:400].to_csv("one.csv", index=False)
    TABLE[400:].to_parquet("two.parquet", index=False)


def run(line, **options):
    return CliRunner().invoke(app, line.split(), **{"catch_exceptions": False, **options})


def lines(line, **options):
    return list(map(json.loads, run(f"{line} --json", **options).stdout.splitlines()))


def offline(rows):
    return ols(rows[["a", "b"]].to_numpy(), rows.y.to_numpy())


def test_a_pipe_gives_one_line_for_each_window_and_group():
    found = lines(
        f"fit - {HOURS} --by store --grace 1m --timezone Asia/Tokyo", input=TABLE.to_csv(index=False)
    )
    expected = TABLE.groupby([TABLE.ts.dt.floor("h").dt.tz_convert("Asia/Tokyo"), "store"])
    assert len(found) == len(expected) == 9
    for line, ((start, key), rows) in zip(found, expected, strict=True):
        assert (line["start"], line["key"], line["n"], line["final"]) == (
            start.isoformat(),
            {"store": key},
            len(rows),
            True,
        )
        assert_allclose(list(line["coef"].values()), offline(rows).params[1:])


def test_text_names_each_group_and_says_a_common_warning_once():
    done = run("fit all.csv --target y --by store --max-groups 2 --on-limit skip")
    assert done.stdout.count("== store = ") == 2 and "\x1b" not in done.stdout
    assert done.stderr.count("raise --max-groups") == 1


@pytest.mark.parametrize("name", ["out.csv", "out.parquet"])
def test_the_table_is_tidy_and_keys_stay_text(name):
    assert run(f"fit all.csv {HOURS} --by store --save s -o {name}").stdout == ""
    written = pd.read_csv(name) if name == "out.csv" else pd.read_parquet(name)
    expected = ib.load("s").to_frame(backend="pandas")
    assert list(written) == list(expected) and pd.Timestamp(written.start[0]) == START
    assert written.store[0] == ("'=1+1" if name == "out.csv" else "=1+1")
    assert_allclose(written.estimate, expected.estimate)


@pytest.mark.parametrize("split", ["--target y --by store", HOURS, f"{HOURS} --by store --step 30m"])
def test_saved_states_resume_merge_show_and_report(split):
    def summary(found):
        return [
            (line.get("key"), line.get("start"), line["n"], round(line["intercept"], 9)) for line in found
        ]

    run(f"fit one.csv {split} --save one")
    run(f"fit two.parquet {split} --save two")
    run("merge one two -o both")
    whole = summary(lines(f"fit all.csv {split}"))
    assert summary(lines("show both")) == summary(lines("fit two.parquet --resume one")) == whole
    with pytest.raises(ib.MergeError, match="cannot resume one with by"):
        run("fit two.parquet --resume one --by other")


def test_predict_takes_each_row_to_its_group_in_the_latest_window():
    run(f"fit all.csv {HOURS} --by store --save s")
    TABLE[:4].assign(store=["north", "new", "", "=1+1"]).drop(columns=["y", "ts"]).to_csv(
        "new.csv", index=False
    )
    done, last = run("predict s new.csv --interval prediction -o p.csv"), TABLE[720:]
    expected = [
        offline(last[last.store == key]).predict([1, *TABLE.loc[at, ["a", "b"]]])[0]
        for at, key in [(0, "north"), (3, "=1+1")]
    ]
    assert_allclose(
        pd.read_csv("p.csv", skip_blank_lines=False).prediction, [expected[0], np.nan, np.nan, expected[1]]
    )
    assert "no prediction for 2 of 4 rows" in done.stderr


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--grace 1m", "--grace needs --window"),
        ("--window 1h", "name its column with --time"),
        ("--window 100 --every 5", "printed as they close"),
        ("--by store --subdata s.csv", "rows of one model"),
        ("-o t.csv", "needs --by or --window"),
        ("--by store --bounds y=100:", "no usable rows"),
    ],
)
def test_a_mistake_is_explained(flags, message):
    with pytest.raises(ib.IBOSSError, match=message):
        run(f"fit all.csv --target y {flags}")


def test_a_limit_can_be_raised_on_resuming_and_show_says_what_is_forgotten():
    run("fit one.csv --target y --by store --max-groups 1 --on-limit skip --save s")
    assert len(lines("fit two.parquet --resume s --max-groups 5")) == 3
    assert "forgotten" not in run("fit all.csv --target y --window 50 --keep 3 --save w").stderr
    assert "forgotten" in run("show w").stderr


def test_a_window_that_is_open_at_a_save_is_final_only_once():
    flags = f"{HOURS} --grace 1m --save hours.iboss"
    found = lines(f"fit one.csv {flags}") + lines(f"fit two.parquet {flags} --resume hours.iboss")
    assert [(line["n"], line["final"]) for line in found[:3]] == [(360, True), (40, False), (360, True)]


def test_times_in_a_local_spelling_go_into_months():
    TABLE.assign(ts=TABLE.ts.dt.strftime("%d.%m.%Y,%H:%M")).to_csv("local.csv", index=False)
    flags = "--target y --time ts --window 1mo --timezone Europe/Oslo --offset 1h"
    assert "--time-format" in str(run(f"fit local.csv {flags}", catch_exceptions=True).exception)
    found = lines(f"fit local.csv {flags} --time-format %d.%m.%Y,%H:%M --assume-timezone Europe/Oslo")
    assert [(line["start"], line["n"]) for line in found] == [
        ("2025-02-01T01:00:00+01:00", 360),
        ("2025-03-01T01:00:00+01:00", len(TABLE) - 360),
    ]


def test_integer_keys_from_a_text_file_are_found_and_written_as_numbers():
    TABLE.assign(store=TABLE.index % 2 * 6 - 5).to_csv("keys.csv", index=False)
    run("fit keys.csv --target y --features a,b --by store --save keys.iboss -o table.csv")
    assert set(pd.read_csv("table.csv").store) == {-5, 1}
    model = ib.load("keys.iboss")
    assert model.estimate()[1].n == model.estimate()["1"].n == model.sizes().get(1) == model[1].n
    assert -5 in model.estimate() and 2 not in model.estimate()


def test_show_gives_a_terminal_one_line_for_each_fit():
    run(f"fit all.csv {HOURS} --by store --save hours.iboss")
    leader, follower = pty.openpty()
    with open(leader, "rb", buffering=0) as terminal:
        command = [sys.executable, "-m", "iboss_stream", "show", "hours.iboss", "--cov", "classic"]
        subprocess.run(command, stdout=follower, check=True, env=os.environ | {"COLUMNS": "100"})
        shown = terminal.read(4096).decode().splitlines()
        os.close(follower)
    assert shown[0].split() == ["start", "store", "n", "intercept", "a", "b"]
    groups = TABLE.groupby([TABLE.ts.dt.hour, "store"])
    for line, ((hour, store), rows) in zip(shown[1 : shown.index("")], groups, strict=True):
        fit = offline(rows)
        assert line.split()[1:4] == [f"0{hour}:00+00:00", store.replace("\x1b", r"\x1b"), str(len(rows))]
        assert f"{fit.params[1]:.4g} ({fit.bse[1]:.2g})" in line
    assert "Estimates of the refined fit, with classic standard errors in brackets." in shown
    assert run("show hours.iboss").stdout.count("== [") == len(groups)  # as scripts have it


def test_groups_keep_rows_only_if_the_command_has_a_use_for_them():
    fit = "fit all.csv --target y --features a,b --by store"
    sums = lines(fit)
    assert {each["k"] for each in sums} == {0}
    for flags in ("--save m.iboss", "--k 400", "--diagnostics"):
        kept = lines(f"{fit} {flags}")
        assert [each["k"] for each in kept] == [each["n"] for each in sums]
        assert_allclose(*([list(each["coef"].values()) for each in found] for found in (kept, sums)))
