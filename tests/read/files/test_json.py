import json

import pytest

from iboss_stream._errors import InputError
from tests.read.files.reading import chunked, read, save

RECORDS = [{"a": 1.5, "b": 2, "y": 3}, {"a": -4, "b": 0, "y": 0.5}, {"a": 7, "b": 1, "y": 1}]
ROWS = [list(record.values()) for record in RECORDS]
LINES = "".join(json.dumps(record) + "\n" for record in RECORDS)
COLUMNS = {name: [record[name] for record in RECORDS] for name in "aby"}
SAME = {
    "lines": LINES,
    "utf-16 with crlf": LINES.replace("\n", "\r\n").encode("utf-16"),
    "blank lines and comments": "# export\n\n" + LINES.replace("\n", "\n \n// next\n"),
    "commas after lines": LINES.replace("\n", ",\n"),
    "no line breaks": LINES.replace("\n", ""),
    "keys in another order": LINES.replace('"a": 7, "b": 1', '"b": 1, "a": 7'),
    "keys in another case": LINES.replace('"a": 7', '"A ": 7'),
    "numbers as strings": LINES.replace("1.5", '" 1.5"').replace("-4", '"-4"').replace('": 3', '": "3"'),
    "truth values": LINES.replace('"b": 0', '"b": false').replace('"b": 1', '"b": "true"'),
    "array": json.dumps(RECORDS),
    "indented array": json.dumps(RECORDS, indent=2).encode("utf-8-sig"),
    "indented objects": "\n".join(json.dumps(record, indent=1) for record in RECORDS),
    "wrapped": json.dumps({"count": 3, "data": RECORDS}, indent=1),
    "pages": "\n".join(json.dumps({"items": part}) for part in (RECORDS[:2], RECORDS[2:])),
    "lists by column": json.dumps(COLUMNS),
    "pandas columns": json.dumps({name: dict(enumerate(cells)) for name, cells in COLUMNS.items()}),
    "pandas split": json.dumps({"columns": list("aby"), "index": [0, 1, 2], "data": ROWS}),
}


@pytest.mark.parametrize("chunk", [9, 1 << 20])
@pytest.mark.parametrize("name", SAME)
def test_a_variant_reads_as_the_clean_file(tmp_path, name, chunk):
    with chunked(chunk):
        got = read(save(tmp_path, SAME[name], "data"))
    assert (got.features, got.rows, got.faults, got.left_out, got.notes) == (("a", "b"), ROWS, [], {}, "")


def test_nested_fields_have_dotted_names(tmp_path):
    text = (
        '{"m": {"a": 1, "n": {"y": 2}}, "tags": [1], "s": "x"}\n{"m": null}\n{"m": {"n": {"y": 4}, "a": 3}}\n'
    )
    path = save(tmp_path, text, "t.jsonl")
    got = read(path, "m.n.y")
    assert (got.features, got.left_out) == (("m.a",), {"tags": "holds lists", "s": "holds text"})
    assert got.rows == read(path, "m.n.y", ["m.a"]).rows == [[1, 2], [None, None], [3, 4]]


def test_broken_lines_and_bad_cells_are_located(tmp_path):
    lines = ['{"a": 1, "y"', '{"a": 1, "y": 2}', "", "[1]", '{"a": "x", "y": NaN}', '{"a": [1], "y": 1e999}']
    got = read(save(tmp_path, "\n".join([*lines, "[" * 100_000, '{"a": 2, "y": 1}\n']), "t.jsonl"))
    assert [fault[:3] for fault in got.faults] == [
        ("t.jsonl, line 1", "malformed", None),
        ("t.jsonl, line 4", "malformed", None),
        ("t.jsonl, line 5", "not_numeric", "a"),
        ("t.jsonl, line 6", "not_numeric", "a"),
        ("t.jsonl, line 7", "malformed", None),
    ]
    assert (len(got.rows), got.rows[1], got.rows[-1]) == (7, [1, 2], [2, 1])


def test_keys_that_differ_in_case_are_two_fields_if_a_record_has_both(tmp_path):
    path = save(tmp_path, '{"x": 1, "X": 2, "y": 3}\n{"X": 4, "y": 5}\n', "t.jsonl")
    for chunk in (9, 1 << 20):
        with chunked(chunk):
            assert read(path, features=["x"]).rows == [[1, 3], [None, 5]]


def test_a_field_that_starts_late_is_read_if_named_and_reported_if_not(tmp_path):
    path = save(
        tmp_path, '{"a": null, "y": 1}\n' * 1100 + '{"a": 2, "y": 1}\n' * 40 + '{"b": 5, "y": 1}\n', "t"
    )
    with chunked(2048):
        assert read(path, features=["b"]).rows[-1] == [5, 1]
        got = read(path)
        with pytest.raises(InputError, match="no column 'c'"):
            read(path, features=["c"])
    assert (got.features, list(got.left_out)) == (("a",), ["b"])


@pytest.mark.parametrize("indent", [None, 1])
def test_an_array_cut_short_anywhere_is_refused(tmp_path, indent):
    text = json.dumps(RECORDS, indent=indent)
    for size in range(1, len(text)):
        with pytest.raises(InputError, match=r"line \d+: the JSON is cut short"):
            read(save(tmp_path, text[:size], "t.json"))


def test_a_syntax_error_inside_an_array_names_its_line(tmp_path):
    with pytest.raises(InputError, match="line 8: not valid JSON"):
        read(save(tmp_path, json.dumps(RECORDS, indent=1).replace("-4", "oops"), "t.json"))


def test_labels_and_times(tmp_path):
    text = '{"g": 3.0, "t": "1970-01-01T00:01:00Z", "y": 1}\n{"g": "\\ud83d", "t": null, "y": 2}\n'
    got = read(save(tmp_path, text, "t.jsonl"), features=["t"], labels=["g"])
    assert (got.rows, got.labels) == ([[60, 1], [None, 2]], {"g": ["3", "\ud83d"]})


@pytest.mark.parametrize(
    "whole",
    [
        {"result": {"records": RECORDS}},
        {"y": "a caption", "links": [{"rel": "next"}], "page": {"n": 1, "rows": RECORDS}},
        {"title": "t", "tags": ["u"], "data": COLUMNS | {"units": "kg"}},
        {"results": {"columns": [{"name": name} for name in "aby"], "rows": ROWS}},
    ],
)
def test_a_table_is_found_at_any_depth_and_beside_other_fields(tmp_path, whole):
    assert read(save(tmp_path, json.dumps(whole), "t.json")).rows == ROWS


def test_one_of_several_tables_must_be_named(tmp_path):
    path = save(tmp_path, json.dumps({"train": RECORDS[:2], "held": {"test": RECORDS[2:]}}), "t.json")
    with pytest.raises(InputError, match=r"'train', 'held.test'; choose one with --sheet"):
        read(path)
    assert read(path, sheet="held.test").rows == ROWS[2:]


def test_records_with_the_columns_are_rows_whatever_lists_they_hold(tmp_path):
    text = "".join(json.dumps(record | {"history": RECORDS}) + "\n" for record in RECORDS[:2])
    assert read(save(tmp_path, text, "t.jsonl")).rows == ROWS[:2]
