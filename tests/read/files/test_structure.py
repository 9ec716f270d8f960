"""A text table's structure is certain, or reading stops with the option that settles it."""

import pytest

from iboss_stream._errors import InputError
from tests.read.files.reading import chunked, read, save, scanner

ROWS = [[x, 2 * x + 1] for x in range(1, 7)]
BODY = "".join(f"{x},{y}\n" for x, y in ROWS)
TABLE = "x,y\n" + BODY
NAMED = "who,x,y\n" + "".join(f"n{x},{x},{y}\n" for x, y in ROWS)


@pytest.fixture(params=[(24, False), (24, True), (1 << 20, False), (1 << 20, True)], ids=str)
def _chunks(request):
    size, is_scanned = request.param
    with chunked(size), scanner(is_scanned):
        yield


in_any_chunks = pytest.mark.usefixtures("_chunks")


def usable(got):
    return [row for row in got.rows if None not in row]


def problems(got):
    return [value for _, reason, _, value in got.faults if reason == "malformed"]


@pytest.mark.parametrize("first", ["{}", "{}0", "n{}"])
def test_a_header_one_name_short_is_refused(tmp_path, first):
    path = save(tmp_path, "t;x;y\n" + "".join(f"{first.format(x)};{x};{y};4\n" for x, y in ROWS))
    with pytest.raises(InputError, match=r"3 names, but the rows have 4 cells.*--columns"):
        read(path)
    assert read(path, features=["x"], columns=["t", "x", "y", "z"]).rows == ROWS


@in_any_chunks
@pytest.mark.parametrize("end", ["", ","])
@pytest.mark.parametrize("wider", [1, 9])
def test_rows_wider_than_the_header_are_malformed(tmp_path, end, wider):
    got = read(save(tmp_path, "x,y\n" + BODY.replace("\n", end + "\n") + "7,0.5,15\n" * wider))
    assert (usable(got), problems(got)) == (ROWS, ["3 cells instead of 2"] * wider)


@in_any_chunks
@pytest.mark.parametrize("between", ["", "\n", ",\n", "\nTable 2\n\n", "# next\n"])
@pytest.mark.parametrize("header", ["height,weight", "x,z", "z,y", "y,x", "a,b,c"])
def test_a_second_table_is_refused(tmp_path, between, header):
    line = 8 + between.count("\n")
    with pytest.raises(InputError, match=f"line {line} starts a second table.*--skip-lines {line - 1}"):
        read(save(tmp_path, f"{TABLE}{between}{header}\n170,60\n180,90\n"))


@in_any_chunks
def test_words_below_the_last_row_are_no_second_table(tmp_path):
    got = read(save(tmp_path, f"{TABLE}\nSource: the office, revised\nAll rights reserved\n"))
    assert (usable(got), len(got.rows)) == (ROWS, 8)


def test_a_header_among_the_rows_is_refused(tmp_path):
    path = save(tmp_path, "8,17\n9,19\n" + TABLE)
    with pytest.raises(InputError, match=r"row of numbers just above its header.*--skip-lines 2"):
        read(path)
    assert read(path, skip_lines=2).rows == ROWS


@pytest.mark.parametrize("rows", [2, 60])
def test_a_table_without_the_names_is_passed_over_above_the_header(tmp_path, rows):
    got = read(save(tmp_path, "height,weight\n" + "170,60\n" * rows + "\n" + TABLE))
    assert got.rows == ROWS


def test_a_row_of_words_is_a_bad_row_if_they_are_alike_or_called_missing(tmp_path):
    assert usable(read(save(tmp_path, f"{TABLE}error,error\nn/a,none\n{BODY}"))) == ROWS * 2
    path = save(tmp_path, f"{TABLE}oops,failed\n{BODY}")
    with pytest.raises(InputError, match=r"line 8 starts a second table.*--missing failed"):
        read(path)
    assert usable(read(path, missing=["failed"])) == ROWS * 2


def test_a_unit_with_the_name_of_the_target_is_not_taken_for_it(tmp_path):
    path = save(tmp_path, f"x,y\ny,kg\n{BODY}")
    with pytest.raises(InputError, match=r"line 1 or 2 may be the header.*--features.*--skip-lines 1"):
        read(path)
    assert usable(read(path, features=["x"])) == ROWS


def test_a_row_of_units_is_no_second_table(tmp_path):
    got = read(save(tmp_path, f"x,y\n\nkg,cm\n{BODY}"))
    assert (usable(got), got.notes) == (ROWS, "")


@pytest.mark.parametrize("title", ["some title", "setting,5"])
def test_a_header_far_below_the_limit_is_refused(tmp_path, title):
    path = save(tmp_path, f"{title}\n" * 1100 + TABLE)
    with pytest.raises(InputError, match=r"1,000 lines above the header.*--skip-lines"):
        read(path)
    assert read(path, skip_lines=1000).rows == ROWS


@pytest.mark.parametrize("cell", [r'"12\" pipe, steel"', r'"12\""', r'"a \"b\", c \\"'])
@pytest.mark.parametrize("every", [1, 3])
def test_quotes_escaped_by_a_backslash_are_read(tmp_path, cell, every):
    lines = [f"{cell if x % every == 0 else 'a'},{x},{y}\n" for x, y in ROWS]
    got = read(save(tmp_path, "who,x,y\n" + "".join(lines)))
    assert (got.rows, got.faults) == (ROWS, [])


def test_a_backslash_that_ends_a_cell_escapes_nothing(tmp_path):
    got = read(save(tmp_path, 'path,x,y\n"C:\\",1,3\n"D:\\",2,5\n'), features=["x"], labels=["path"])
    assert (got.rows, got.labels, got.notes) == (ROWS[:2], {"path": ["C:\\", "D:\\"]}, "")


@pytest.mark.parametrize("header", ["a\tx\ty\tb\n", ""])
def test_json_in_the_cells_of_a_table_does_not_make_it_json(tmp_path, header):
    text = header + "".join(f'{{"a": 1}}\t{x}\t{y}\t{{"b": 1}}\n' for x, y in ROWS)
    assert read(save(tmp_path, text, "t"), columns=list("axyb")).rows == ROWS


@in_any_chunks
def test_a_prediction_gets_one_row_for_each_whatever_it_holds(tmp_path):
    text = "name,x\n#12,NA\nb,2\n#DIV/0!,\n# a remark\n# 7,3\nfoo,bar\nc,x\n####,\nd,4\n"
    got = read(save(tmp_path, text), None, ["x"])
    assert [x for (x,) in got.rows] == [None, 2, None, None, None, None, None, 4]
    got = read(save(tmp_path, "#REF!,\nb,NA\nc,2\nd,4\n"), None, ["x"], columns=["name", "x"])
    assert got.rows == [[None], [None], [2], [4]]
    assert read(save(tmp_path, "x,z\n1,3\n2,5\n3,7\n6,15\n"), None, ["x", "z"]).faults == []


def test_the_header_with_all_the_names_is_found_below_one_with_some(tmp_path):
    assert read(save(tmp_path, "a,y\n" + "170,60\n" * 40 + "\n" + TABLE), features=["x"]).rows == ROWS


@in_any_chunks
@pytest.mark.parametrize("between", ["\n", "Readings\n", "Readings,,\n"])
def test_settings_above_with_the_same_columns_are_not_fitted(tmp_path, between):
    path = save(tmp_path, f"Channel,x,y\nGain,10,10\nOffset,0,0.5\n{between}{NAMED}")
    with pytest.raises(InputError, match=r"line 5 starts a second table.*--skip-lines 4"):
        read(path)
    assert read(path, skip_lines=4).rows == ROWS


@in_any_chunks
@pytest.mark.parametrize("between", ["", "\n", "\n Annual \n", "n7,7,\n"])
def test_the_header_again_is_no_row_unless_a_name_differs(tmp_path, between):
    assert usable(read(save(tmp_path, NAMED + between + NAMED.replace("who", "WHO")))) == ROWS * 2
    with pytest.raises(InputError, match="starts a second table"):
        read(save(tmp_path, NAMED + between + NAMED.replace("who", "statistic")))


@pytest.mark.parametrize("comment", ["% rig one", "% rig 1", "%rig at noon", "// rig one", "! a b", "; a b"])
def test_a_comment_of_another_language_is_no_header(tmp_path, comment):
    text = f"{comment}\n" + "".join(f"{x} {y} 0\n" for x, y in ROWS)
    got = read(save(tmp_path, text), "column_2", ["column_1"])
    assert usable(got) == ROWS


def test_a_header_may_start_with_a_per_cent_sign(tmp_path):
    assert read(save(tmp_path, "% change,y\n" + BODY), features=["% change"]).rows == ROWS
    assert read(save(tmp_path, "% x y\n" + BODY.replace(",", " ")), features=["x"]).rows == ROWS
    assert read(save(tmp_path, "% y\n" + BODY.replace(",", " ")), features=["%"]).rows == ROWS
