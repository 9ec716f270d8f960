"""An option means the same in every format, and only the columns in use decide how they are read."""

import datetime as dt
import json

import numpy as np
import polars as pl
import pytest

import iboss_stream as ib
from iboss_stream._errors import InputError
from tests.read.files.reading import read, save, write

FORMATS = ["csv", "jsonl", "parquet", "arrow", "xlsx", "npy"]


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize("code", ["-999.9", "-999,9", "-9.999e2"])
@pytest.mark.parametrize("precision", [pl.Float32, pl.Float64])
def test_a_missing_number_matches_by_value(tmp_path, format, code, precision):
    path = write(tmp_path, format, x=pl.Series([1.5, -999.9], dtype=precision), y=[4, 5])
    assert read(path, missing=[code]).rows == [[1.5, 4], [None, 5]]


@pytest.mark.parametrize("format", FORMATS)
def test_missing_words_apply_to_levels_text_and_dates(tmp_path, format):
    days = [dt.date(1970, 1, 2), dt.date(9999, 12, 31), dt.date(1970, 1, 3)]
    path = write(
        tmp_path, format, g=["a", "-", "b"], h=[1, 2, -9], s=["k.A.", "K.A.", "2"], t=days, y=[1, 2, 3]
    )
    missing = ["-", "-9.0", "k.a.", "9999-12-31"]
    got = read(path, features=["s", "t"], labels=["g", "h"], missing=missing)
    assert got.labels == {"g": ["a", None, "b"], "h": ["1", "2", None]}
    assert (got.rows, got.faults) == ([[None, 86400, 1], [None, None, 2], [2, 172800, 3]], [])
    assert read(path, missing=missing).features == ("h", "s")


@pytest.mark.parametrize("code", ["-999,9", "-999.9"])
def test_a_missing_number_matches_between_decimal_commas(tmp_path, code):
    assert read(save(tmp_path, "x;y\n1,5;4\n-999,90;5\n"), missing=[code]).rows == [[1.5, 4], [None, 5]]


@pytest.mark.parametrize("format", FORMATS)
def test_the_decimal_mark_applies_to_text_and_never_to_a_number(tmp_path, format):
    path = write(tmp_path, format, s=["1.250", "2,5"], y=[1, 2] if format == "csv" else [1.125, 2.0])
    assert read(path, decimal=",").rows == [[1250, 1 if format == "csv" else 1.125], [2.5, 2]]


@pytest.mark.parametrize("format", FORMATS)
def test_folder_keys_are_columns(tmp_path, format):
    for key in (1, 2):
        write(tmp_path / f"g={key}" / "city=New%20York", format, x=[key + 0.5], y=[3])
    got = read(tmp_path, features=["x", "g"], labels=["city"])
    assert (got.rows, got.labels) == ([[1.5, 1, 3], [2.5, 2, 3]], {"city": ["New York"] * 2})
    assert list(read(tmp_path).left_out) == ["g", "city"]


@pytest.mark.parametrize("format", [format for format in FORMATS if format != "jsonl"])
def test_given_names_replace_the_files_own(tmp_path, format):
    assert read(write(tmp_path, format, a=[1, 2], b=[3, 4]), columns=["y", "x"]).rows == [[3, 1], [4, 2]]


@pytest.mark.parametrize("format", FORMATS)
def test_an_empty_column_is_left_out_and_a_late_one_is_not(tmp_path, format):
    late = [np.nan] * 1200 + [1.0]
    got = read(write(tmp_path, format, gap=[np.nan] * 1201, late=late, y=[2] * 1201))
    assert (got.features, got.left_out) == (("late",), {"gap": "is empty"})


def test_an_option_that_cannot_apply_is_reported(tmp_path):
    assert (
        "--skip-lines does not apply to parquet"
        in read(write(tmp_path, "parquet", y=[1]), skip_lines=1).notes
    )


def test_a_column_not_in_use_has_no_say_in_the_decimal_mark(tmp_path):
    path = save(tmp_path, "day;x;y\n10.03;100;201\n11.03;1.200;2.401\n")
    with pytest.raises(InputError, match=r"line 3: '1.200' in column 'x'.*--decimal"):
        read(path, features=["x"])
    assert read(path, features=["x"], decimal=",").rows == [[100, 201], [1200, 2401]]


def test_each_file_must_show_its_own_decimal_mark(tmp_path):
    commas = save(tmp_path, "x\ty\n1,5\t4,5\n", "a.tsv")
    got = read([commas, save(tmp_path, "x,y\n0.5,2.5\n")])
    assert (got.rows, got.notes) == ([[1.5, 4.5], [0.5, 2.5]], "")
    unclear = save(tmp_path, "x\ty\n1.200\t2.401\n", "b.tsv")
    with pytest.raises(InputError, match=r"b.tsv, line 2.*--decimal"):
        read([commas, unclear])
    assert read([commas, unclear], decimal=",").rows[-1] == [1200, 2401]


@pytest.mark.parametrize("cells", [["1,234"], ["1.234", "0,5"], ["0,5", "1.234"]])
def test_a_json_string_is_never_given_another_value_than_on_a_topic(tmp_path, cells):
    path = save(tmp_path, "".join(json.dumps({"x": cell, "y": 1}) + "\n" for cell in cells))
    with pytest.raises(InputError, match="--decimal"):
        read(path)


@pytest.mark.parametrize("format", FORMATS)
def test_weights_reach_the_fit(tmp_path, format):
    x, y, w = np.random.default_rng(0).uniform(1, 9, (3, 30)).round(6)
    estimate = ib.fit(write(tmp_path, format, w=w, x=x, y=y), target="y", weight="w")
    assert estimate.coef == pytest.approx(np.polyfit(x, y, 1, w=np.sqrt(w))[:1])
