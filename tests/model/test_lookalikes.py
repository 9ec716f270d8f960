"""Keys and levels that look the same stay apart, and a warning says so."""

import pandas as pd
import pytest
from typer.testing import CliRunner

import iboss_stream as ib
from tests.command import app

PAIRS = [
    ("North", "NORTH", "'NORTH' and 'North'"),
    ("Caf\u00e9", "Cafe\u0301", r"'Cafe\u0301' and 'Caf\xe9'"),
    ("New York", "New\xa0York", r"'New York' and 'New\xa0York'"),
]


def frame(*keys):
    return pd.DataFrame([{"g": key, "t": x, "x": x, "y": x * x} for x in range(6) for key in keys])


def said(warnings):
    return [warning for warning in warnings if "look alike" in warning]


@pytest.mark.parametrize(("one", "other", "shown"), PAIRS)
def test_groups_and_levels_that_look_alike_are_named(tmp_path, one, other, shown):
    rows = frame(one, other, "South")
    (levels,) = said(ib.fit(rows, formula="y ~ C(g) + x").warnings)
    assert "levels of 'g'" in levels and shown in levels
    rows.to_csv(tmp_path / "t.csv", index=False)
    flags = ["--target", "y", "--features", "x", "--by", "g", "--json"]
    lines = CliRunner().invoke(app, ["fit", str(tmp_path / "t.csv"), *flags]).stdout
    assert "Some groups of 'g' look alike" in lines


def test_the_warning_comes_with_the_second_spelling_also_by_a_merge_or_in_a_window():
    first, second = (ib.Grouped(ib.Selector(target="y", features=["x"]), by="g") for _ in range(2))
    first.update(frame("North", "South", "Nord"))
    second.update(frame("NORTH"))
    assert first.warnings == second.warnings == []
    assert len(said((first + second)["South"].estimate().warnings)) == 1
    first.update(frame("north"))
    assert "'North' and 'north'" in said(first.warnings)[0]
    windows = ib.Windowed(first.clone(), "1h", time="t", time_unit="s")
    windows.update(frame("North", "NORTH"))
    assert len(said(windows.warnings)) == 1
