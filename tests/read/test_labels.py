"""A label that is a number is that number, and what only looks like one is not."""

import datetime as dt
import enum
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf

import iboss_stream as ib

rng = np.random.default_rng(0)
PANEL = pd.DataFrame({"unit": np.arange(160) % 16 + 1, "x": rng.normal(size=160).round(3)})
PANEL["y"] = (PANEL.unit + 2 * PANEL.x + rng.normal(size=160)).round(3)
IS_LOST = PANEL.index % 5 == 0


def groups(labels):
    """The rows of each group, when there is one for each of these labels."""
    size = len(labels)
    model = ib.Grouped(ib.Selector(features=["x"], target="y"), by="g")
    model.update({"g": labels, "x": np.arange(size), "y": np.arange(size)})
    return sorted(model[key].n for key in model)


@pytest.mark.parametrize(
    "same",
    [
        [1.5, "1.50", Decimal("1.500"), "+1.5", "15e-1", " 1.5E0 ", np.float16(1.5)],
        [
            0.1,
            np.float32(0.1),
            ".1",
            "0.10000000000000001",
            "1.000000000000000056e-01",
            float(np.float32(0.1)),
        ],
        [100_000, "1e+05", 1e5, "100000.", Decimal("1E+5"), "100000.000000000000000"],
        [0, "-0", -0.0, "0.0", Decimal("0E-10")],
        [2**60 + 1, "1152921504606846977", "1152921504606846977.0", Decimal(2**60 + 1)],
        [b"ab", memoryview(b"ab"), memoryview(bytearray(b"ab")), bytearray(b"ab")],
        [dt.date(2024, 3, 1), "2024-03-01", dt.datetime(2024, 3, 1)],
    ],
)
def test_spellings_of_one_value_are_one_label(same):
    assert groups(same) == [len(same)]


@pytest.mark.parametrize(
    "different",
    [
        ["7", "07", "007", "07.0"],
        ["12E4", "120000", "120E3"],
        ["1700000000.123456781", "1700000000.123456782"],
        [2**60, 2**60 + 1, 0.5],
        [1234567.125, 1234567.1],
        ["1,2", "1,20", "1.2"],
        ["1e+999", "2e+999", "1e-999", "0"],
    ],
)
def test_codes_and_long_numbers_stay_apart(different):
    assert groups(different) == [1] * len(different)


def test_masked_ids_keep_their_last_digits():
    assert groups(np.ma.masked_array(2**60 + np.array([0, 1, 1, 2]), [0, 0, 0, 1])) == [1, 2]


@pytest.mark.parametrize("formula", ["y ~ x | dose", "y ~ x + C(dose)"])
@pytest.mark.parametrize("style", [{}, {"sep": ";", "decimal": ","}])
def test_levels_read_from_text_are_found_by_their_numbers(tmp_path, formula, style):
    frame = PANEL.assign(dose=PANEL.unit % 3 / 10 + 0.9)
    frame.to_csv(tmp_path / "t.csv", index=False, float_format="%.4f", **style)
    est = ib.fit(tmp_path / "t.csv", formula=formula)
    expected = smf.ols("y ~ x + C(dose)", frame).fit().fittedvalues
    for new in (frame.round(4), frame.astype({"dose": np.float32})):
        np.testing.assert_allclose(est.predict(new), expected)


@pytest.mark.parametrize(("store", "half"), [("1,030", "0.5"), ("1.030", "0,5"), ("1\xa0030", "0,5")])
def test_a_files_labels_follow_its_decimal_mark_and_a_total_is_no_group(tmp_path, store, half):
    lines = [f"{label};{x};{half}" for label in (store, "1030", "7") for x in (1, 2)]
    (tmp_path / "t.csv").write_text("\n".join(["g;x;y", *lines, "Total;9;3"]), "utf-8")
    model = ib.Grouped(ib.Selector(formula="y ~ x"), by="g")
    model.consume(tmp_path / "t.csv")
    assert (len(model), model[1030].n) == (2, 4)
    assert ib.fit(tmp_path / "t.csv", formula="y ~ x", where=f"g == '{store}'").n == 4


@pytest.mark.parametrize("gap", ["NA", "NULL", "\\N", "#N/A"])
@pytest.mark.parametrize("model", [{"formula": "y ~ x | unit"}, {"formula": "y ~ x + C(unit)"}])
def test_a_word_for_a_gap_is_one_among_numbers(gap, model):
    frame = PANEL.assign(unit=PANEL.unit.astype(str).mask(IS_LOST, gap))
    one_by_one = ib.Selector(**model)
    for record in frame.to_dict("records"):  # the first has the gap
        one_by_one.update(record)
    slope = smf.ols("y ~ x + C(unit)", PANEL[~IS_LOST]).fit().params["x"]
    for est in (ib.fit(frame, **model), one_by_one.estimate()):
        assert (est.skipped, est.coef[0]) == ({"missing": 32}, pytest.approx(slope))


def test_na_is_a_label_among_words_and_where_the_model_names_it():
    assert groups(["NA", "NA", "DE", "FR"]) == [1, 1, 2]
    frame = PANEL.assign(unit=(PANEL.unit % 2).astype(str).mask(IS_LOST, "NA"))
    assert ib.fit(frame, formula="y ~ x + C(unit, levels=['NA', 0, 1])").n == 160
    assert ib.fit(frame, formula="y ~ x", where="unit == 'NA'").n == 32
    assert ib.fit(frame, formula="y ~ x", where="unit != '1'").n == 64


def test_whether_na_is_a_gap_is_saved_and_is_known_after_a_long_run_of_it():
    selector = ib.Selector(formula="y ~ x | unit")
    selector.update(pd.concat([PANEL.assign(unit="NA")] * 7 + [PANEL]))
    selector = ib.Selector.from_bytes(selector.to_bytes())
    selector.update(PANEL.assign(unit="NA"))
    assert (selector.n, selector.skipped) == (160, {"missing": 8 * 160})


def test_an_object_that_prints_only_its_address_is_refused():
    class Shop:
        pass

    assert groups(list(enum.Enum("Colour", "RED BLUE"))) == [1, 1]
    with pytest.raises(ib.InputError, match="'g' holds an object of the class Shop"):
        groups([Shop(), Shop()])
    with pytest.raises(ib.InputError, match="'unit' holds an object"):
        ib.fit(PANEL, formula="y ~ x | unit").predict({"unit": Shop(), "x": 1})


@pytest.mark.parametrize("model", [{"cluster": "shop"}, {"where": "shop == 'North'"}])
def test_lookalikes_in_clusters_and_filters_get_a_warning_which_is_saved(model):
    selector = ib.Selector(formula="y ~ x", **model)
    selector.update(PANEL.assign(shop=np.where(IS_LOST, "North", "Lisbon")))
    assert not any("look alike" in each for each in selector.estimate().warnings)
    selector.update(PANEL.assign(shop="north"))
    for each in (selector, ib.Selector.from_bytes(selector.to_bytes())):
        assert any("look alike" in w and "'North' and 'north'" in w for w in each.estimate().warnings)
    assert b"Lisbon" not in selector.to_bytes()


@pytest.mark.parametrize("library", [lambda frame: frame, pa.Table.from_pandas, pl.from_pandas])
@pytest.mark.parametrize("ordered", [False, True])
def test_a_slice_of_a_categorical_has_the_labels_of_its_own_rows(library, ordered):
    names = [f"shop {i}" for i in range(3000)]
    frame = PANEL.assign(
        unit=pd.Categorical.from_codes(np.where(IS_LOST, -1, PANEL.unit * 150), names, ordered)
    )
    est = ib.fit(library(frame), formula="y ~ x | unit")
    expected = smf.ols("y ~ x + C(unit)", PANEL[~IS_LOST]).fit().predict(PANEL[1:2])
    assert (est.n, est.predict({"unit": "shop 300", "x": PANEL.x[1]})) == (
        128,
        pytest.approx(expected.to_numpy()),
    )
