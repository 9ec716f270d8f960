"""Frozen files of format version 3. They were written by `build`, and are never written again."""

import pytest
from numpy.testing import assert_allclose

import iboss_stream as ib
from tests.model.test_version_2 import FIXTURES, WIDE, assert_same, rows
from tests.release import states

NAMES = ["blocks", "clustered", "absorbing", "months"]


def keyed_rows(start, stop):
    for i, row in enumerate(rows(start, stop), start):
        yield {**row, "store": f"né {i * i % 23}", "day": i // 90}


def build(name, stop=2800):
    narrow = {"k": 12, "target": "y", "features": WIDE[:2], "stream": "s"}
    model = {
        "blocks": lambda: ib.Selector(**narrow, weight="w", where="x5 > 1 or store == 'né 4'"),
        "clustered": lambda: ib.Selector(**narrow, cluster="day^g"),
        "absorbing": lambda: ib.Selector(k=12, formula="y ~ x0 + C(w) | store + g", cluster="day"),
        "months": lambda: ib.Windowed(
            ib.Grouped(ib.Selector(**narrow, absorb="store"), "g"),
            "1mo",
            time="ts",
            grace="1h",
            offset="6h",
            timezone="Europe/Oslo",
            assume_timezone="Asia/Kolkata",
        ),
    }[name]()
    model.consume(keyed_rows(0, stop))
    return model


@pytest.mark.parametrize("name", NAMES)
def test_a_frozen_file_opens_whole_and_can_be_continued(name):
    model = ib.load(FIXTURES / f"v3-{name}.iboss")
    assert_same(model, build(name), ["iboss", "refined"])
    model.consume(keyed_rows(2800, 4000))
    assert_same(model, build(name, 4000), ["iboss", "refined"])


def test_absorbed_effects_without_sums_by_level_have_classic_errors_and_say_why():
    old = ib.load(FIXTURES.parent / "release" / "0.3.0-4dfc2d2" / "absorbed.iboss")
    new = states.part("absorbed", 600, 900)
    assert new.estimate().cov_type == "robust"
    for model in (old, old + new, new + old):
        assert model.estimate().cov_type == "classic"
        assert "no sums by level" in model.estimate().fallback


def test_blocks_filtered_rows_and_the_names_of_levels_are_kept():
    blocks, fresh = ib.load(FIXTURES / "v3-blocks.iboss"), build("blocks")
    assert blocks.filtered == fresh.filtered > 0
    assert_allclose(blocks.estimate("refined", "robust").cov, fresh.estimate("refined", "robust").cov)
    effects = ib.load(FIXTURES / "v3-absorbing.iboss").estimate("refined").effects()
    assert {"né 4", "2025-01-01", "7"} <= set(effects["level"])
