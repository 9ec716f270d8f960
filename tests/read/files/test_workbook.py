import datetime as dt
import re
import sys
import zipfile

import pytest

from iboss_stream._errors import InputError, MissingExtraError
from tests.read.files.reading import read

openpyxl = pytest.importorskip("openpyxl")


def workbook(folder, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(folder / "t.xlsx")
    return folder / "t.xlsx"


def test_a_sheet_reads_like_a_table_with_its_row_numbers(tmp_path):
    day = dt.date(2024, 1, 2)
    rows = [
        ["A title"],
        [],
        ["a", "when", "note\nmore", "y"],
        [0.1, day, "x\ny", True],
        [],
        ["?!", day, None, 2],
        [3],
    ]
    got = read(workbook(tmp_path, Data=[*rows, [4, day, None, 5]]))
    assert (got.rows, list(got.left_out)) == ([[0.1, 1], [None, 2], [3, None], [4, 5]], ["when", "note more"])
    assert got.faults == [("t.xlsx, sheet 'Data', row 6", "not_numeric", "a", "?!")]


def test_the_sheet_is_the_only_one_with_the_columns_or_must_be_named(tmp_path):
    got = read(workbook(tmp_path, About=[["Read me"]], Data=[["a", "y"], [1, 2]]))
    assert got.rows == [[1, 2]]
    path = workbook(tmp_path, One=[["a", "y"], [1, 2]], Two=[["a", "y"], [3, 4]])
    with pytest.raises(InputError, match="'One', 'Two'; choose one with --sheet"):
        read(path)
    assert read(path, sheet="two").rows == [[3, 4]]
    with pytest.raises(InputError, match="no sheet 'Three'"):
        read(path, sheet="Three")


def test_the_missing_extra_is_named(tmp_path, monkeypatch):
    path = workbook(tmp_path, Data=[["y"], [1]])
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(MissingExtraError, match="'xlsx' extra"):
        read(path)


def rewritten(path, old, new):
    with zipfile.ZipFile(path) as before:
        parts = {name: before.read(name) for name in before.namelist()}
    with zipfile.ZipFile(path, "w") as after:
        for name, part in parts.items():
            after.writestr(name, re.sub(old, new, part))
    return path


def test_a_number_cell_is_never_read_as_text(tmp_path):
    got = read(workbook(tmp_path, Data=[["x", "y"], [1.125, 3.25], ["4,5", 10], ["1.200", 1e-7]]))
    assert got.rows == [[1.125, 3.25], [4.5, 10], [1200, 1e-7]]


def test_durations_and_times_of_day_are_seconds(tmp_path):
    path = workbook(tmp_path, Data=[["span", "at", "y"], [dt.timedelta(hours=30), dt.time(0, 1, 30), 1]])
    assert read(path, features=["span", "at"]).rows == [[108000, 90, 1]]
    assert set(read(path).left_out.values()) == {"holds times that count only if named"}


def test_the_stored_size_of_a_sheet_is_not_believed(tmp_path):
    path = workbook(tmp_path, Notes=[["hello"]], Data=[[], ["x", "y"], [1, 3], [2, 5]])
    assert read(rewritten(path, rb'<dimension ref="[^"]*"', b'<dimension ref="A1"')).rows == [[1, 3], [2, 5]]


def test_a_total_and_a_far_cell_stay_out_and_a_second_table_is_refused(tmp_path):
    rows = [[x + 0.5, 2 * x] for x in range(1, 7)]
    table = [["x", "y"], *rows, [24, 42, "Total"], {16384: "stray"}]
    got = read(workbook(tmp_path, Data=table), features=["x"])
    assert (got.rows, len(got.faults)) == ([*rows, [None, None]], 1)
    with pytest.raises(InputError, match="row 10 starts a second table"):
        read(workbook(tmp_path, Data=[*table, ["height", "weight", "age"], [170, 60, 30]]), features=["x"])


def test_strict_open_xml_is_named(tmp_path):
    path = workbook(tmp_path, Data=[["y"], [1]])
    rewritten(path, rb"schemas.openxmlformats.org/spreadsheetml/2006", b"purl.oclc.org/ooxml/spreadsheetml")
    with pytest.raises(InputError, match="Strict Open XML"):
        read(path)
