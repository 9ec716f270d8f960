"""Messages that need no registry: JSON and what is wrapped in it, CSV and Arrow."""

import json
import sys

import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import iboss_stream as ib
from iboss_stream._batches.batch import Columns
from iboss_stream._errors import naming_flags
from iboss_stream.kafka._messages.decoder import Decoder
from tests.messages.reading import arrow, decoder, each_alone, framed, hint, messages, read, rows

GOOD = b'{"a": 1, "y": 2}'
ROW = json.loads(GOOD)
DECIMAL = {"type": "bytes", "name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "2"}}


def connect(field, stored):
    schema = {"type": "struct", "fields": [field | {"field": "a"}, {"type": "int32", "field": "y"}]}
    return json.dumps({"schema": schema, "payload": {"a": stored, "y": 2}}).encode()


def change(op, after=ROW):
    event = {"before": None if op in "cr" else {"a": 7, "y": 7}, "after": after, "op": op}
    return json.dumps(event | {"source": {"connector": "postgresql", "ts_ms": 5}}).encode()


CASES = {
    "object": (GOOD, [(1, 2)]),
    "other fields": (b'{"y": 2, "note": {"x": [1]}, "a": 1}', [(1, 2)]),
    "indented": (b'{\n  "a": 1,\n  "y": 2\n}\n', [(1, 2)]),
    "byte order mark": (b"\xef\xbb\xbf" + GOOD, [(1, 2)]),
    "array": (b'[{"a": 1, "y": 2}, {"a": 3, "y": 4}]', [(1, 2), (3, 4)]),
    "lines": (b'{"a": 1, "y": 2}\r\n\r\n{"a": 3, "y": 4}\r\n', [(1, 2), (3, 4)]),
    "empty array": (b"[]", []),
    "numbers as text": (b'{"a": "1.5", "y": true}', [(1.5, 1)]),
    "null": (b'{"a": null, "y": 2}', ["missing"]),
    "absent": (b'{"y": 2}', ["missing"]),
    "NaN": (b'{"a": NaN, "y": 2}', ["missing"]),
    "NaN in another field": (b'{"a": 1, "y": 2, "b": NaN}', [(1, 2)]),
    "Latin-1 in another field": (b'{"a": 1, "y": 2, "b": "\xe9"}', [(1, 2)]),
    "overflow": (b'{"a": 1e999, "y": 2}', ["infinite"]),
    "huge integer": (b'{"a": 1' + b"0" * 400 + b', "y": 2}', ["infinite"]),
    "text": (b'{"a": "tall", "y": 2}', ["not_numeric"]),
    "list in a cell": (b'{"a": [1], "y": 2}', ["not_numeric"]),
    "bad element": (b'[{"a": 1, "y": 2}, 7, {"a": 3, "y": 4}]', [(1, 2), "malformed", (3, 4)]),
    "bad line": (b'{"a": 1, "y": 2}\n{"a": 3,\n{"a": 5, "y": 6}', [(1, 2), "malformed", (5, 6)]),
    "broken document": (b'{\n "rows":\n  {"a": 1, "y": 2}\n', ["malformed"]),
    "scalar": (b"null", ["malformed"]),
    "no bytes": (b"", ["malformed"]),
    "binary": (bytes(range(256)), ["malformed"]),
    "deep nesting": (b"[" * 100_000, ["malformed"]),
    "percentage": (b'{"a": "12%", "y": "$1,200.50"}', [(0.12, 1200.5)]),
    "date": (b'{"a": "1970-01-02", "y": 2}', [(86400, 2)]),
    "key in capitals": (b'{"A": 1, " y": 2}', [(1, 2)]),
    "key in both cases": (b'{"A": 5, "a": 1, "y": 2}', [(1, 2)]),
    "in a string": (json.dumps(GOOD.decode()).encode(), [(1, 2)]),
    "lines in a string": (json.dumps(f"{GOOD.decode()}\n{{\n").encode(), [(1, 2), "malformed"]),
    "strings in an array": (json.dumps([GOOD.decode(), "a"]).encode(), [(1, 2), "malformed"]),
    "Connect": (connect({"type": "double"}, 1.5), [(1.5, 2)]),
    "Connect without a schema": (b'{"schema": null, "payload": {"a": 1, "y": 2}}', [(1, 2)]),
    "Connect string": (
        json.dumps({"schema": {"type": "string"}, "payload": GOOD.decode()}).encode(),
        [(1, 2)],
    ),
    "Connect decimal": (connect(DECIMAL, "/y4="), [(-2.1, 2)]),
    "Connect decimal whose base64 is digits": (connect(DECIMAL, "1234"), [(-26588.24, 2)]),
    "Connect decimal as a number": (connect(DECIMAL, 2.5), [(2.5, 2)]),
    "Connect decimal that is no base64": (connect(DECIMAL, "12.5"), ["not_numeric"]),
    "Connect null": (connect(DECIMAL, None), ["missing"]),
    "Connect date": (connect({"name": "org.apache.kafka.connect.data.Date"}, 2), [(172800, 2)]),
    "Connect time out of range": (connect({"name": "io.debezium.time.Date"}, 2**62), ["not_numeric"]),
    "Debezium timestamp": (connect({"name": "io.debezium.time.MicroTimestamp"}, 1_500_000), [(1.5, 2)]),
    "Debezium decimal": (
        connect({"name": "io.debezium.data.VariableScaleDecimal"}, {"scale": 1, "value": "AQA="}),
        [(25.6, 2)],
    ),
    "a field called payload": (b'{"schema": 1, "payload": 2, "A": 1, "y": 2}', [(1, 2)]),
    "insert": (change("c"), [(1, 2)]),
    "snapshot read": (change("r"), [(1, 2)]),
    "update": (change("u"), ["cdc_update"]),
    "delete": (change("d", None), ["cdc_delete"]),
    "truncation": (b'{"op": "t", "source": {"connector": "mysql"}}', ["cdc_delete"]),
    "update in Connect's envelope": (b'{"schema": {}, "payload": ' + change("u") + b"}", ["cdc_update"]),
    "insert into MongoDB": (change("c", GOOD.decode()), [(1, 2)]),
    "insert of two rows": (change("c", json.dumps([ROW, ROW])), ["malformed"]),
    "flattened insert": (b'{"a": 1, "y": 2, "__op": "c", "__deleted": "false"}', [(1, 2)]),
    "flattened update": (b'{"a": 1, "y": 2, "__op": "u"}', ["cdc_update"]),
    "flattened delete": (b'{"a": 1, "y": 2, "__deleted": "true"}', ["cdc_delete"]),
    "a field called op": (b'{"A": 1, "y": 2, "op": "u"}', [(1, 2)]),
    "framed, with no registry": (framed(10, GOOD), ["malformed"]),
    "tombstone": (None, ["tombstone"]),
    "Arrow stream": (arrow({"y": [2, 4], "a": [1.0, None], "t": ["u", "v"]}), [(1, 2), "missing"]),
    "Arrow file": (arrow({"a": [1], "y": [2]}, pa.ipc.new_file), [(1, 2)]),
    "Arrow without rows": (arrow({"a": [], "y": []}), []),
    "Arrow without the column": (arrow({"b": [1, 3], "y": [2, 4]}), ["malformed"] * 2),
    "Arrow cut short": (arrow({"a": [1], "y": [2]})[:-20], ["malformed"]),
    "Arrow of endless nulls": (arrow({"a": pa.nulls(10**7), "y": pa.nulls(10**7)}), ["malformed"]),
}


@pytest.mark.parametrize("case", CASES)
def test_a_message_gives_its_rows_and_spares_its_neighbours(case):
    value, expected = CASES[case]
    assert rows([value]) == expected
    assert read([GOOD, value, GOOD]) == {(0, 0): (1, 2), (2, 0): (1, 2)} | {
        (1, i): r for i, r in enumerate(expected)
    }


@pytest.mark.parametrize(
    "value",
    [
        b'{"u": {"v": {"w": 1}}, "y": 2}',
        b'{"u.v.w": 1, "y": 2}',
        b'{"u.v": {"w": 1}, "y": 2}',
        b'{"u": {"v": {"w": 9}, "v.w": 1}, "y": 2}',
        b'{"u": {"v": {"w": 9}}, "u.v.w": 1, "y": 2}',
        b'[{"U": {"V": {"W": 1}}, "y": 2}]',
        arrow({"u": [{"v": {"w": 1}}], "y": [2]}),
    ],
)
def test_dotted_names_reach_nested_fields(value):
    assert read([value], decoder(["u.v.w"])) == {(0, 0): (1, 2)}


def test_any_name_will_do_for_a_column():
    assert read([json.dumps({'6" é': 1, "y": 2}).encode()], decoder(['6" é'])) == {(0, 0): (1, 2)}


@pytest.mark.parametrize(
    ("value", "name", "cell"),
    [
        (connect(DECIMAL, "/y4="), "payload.a", -2.1),
        (change("c"), "after.a", 1),
        (change("r"), "source.ts_ms", 5),
    ],
)
def test_a_name_may_go_through_the_envelope(value, name, cell):
    assert rows([value], decoder([name])) == [(cell, 2)]


def test_names_that_go_through_the_envelope_do_not_let_an_update_in():
    for prefix, wrap in {"after": b"%b", "payload.after": b'{"schema": null, "payload": %b}'}.items():
        reader = Decoder(Columns((f"{prefix}.a",), f"{prefix}.y"))
        assert rows([wrap % change(op) for op in "cu"], reader) == [(1, 2), "cdc_update"]


def test_weight_time_and_labels_come_from_every_format():
    record = {"a": 1, "y": 2, "w": 3, "t": "1970-01-01T00:01:00Z", "g": "north"}
    other = record | {"t": 7, "g": 3.0}
    columns = {"labels": ["g"], "weight": "w", "time": "t"}
    values = [json.dumps(each).encode() for each in (record, {"schema": None, "payload": other})]
    values += [None, arrow({name: [cell] for name, cell in record.items()})]
    first, second = (1, 2, 3, 60, "north"), (1, 2, 3, 7, "3")
    assert rows(values, decoder(**columns)) == [first, second, "tombstone", first]
    lines = [b"1,2,3,1970-01-01T00:01:00Z,north", None, b"1,2,3,7,3"]
    assert rows(lines, decoder(**columns, columns=list(record))) == [first, "tombstone", second]


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (b"1,x,2", [(1, 2)]),
        (b'\xef\xbb\xbf1,"x,\ny",2\r\n\r\n12%,,"$3"\r\n', [(1, 2), (0.12, 3)]),
        (b"A,note,y\n1,x,2", [(1, 2)]),
        (b"y,note,a\n1,x,2", ["malformed"]),
        (b"1,2\n1,x,2\n1,x,2,3", ["malformed", (1, 2), "malformed"]),
        (b'1,"x,2\n3,x,4', ["malformed", (3, 4)]),
        (b"NA,x,2\ntall,x,2", ["missing", "not_numeric"]),
        (b"", ["malformed"]),
        (b"\0\xff\r\x01", ["malformed"] * 2),
    ],
)
def test_csv_lines(value, expected):
    reader = decoder(value_format="csv", columns=["A", "note", "y"])
    assert rows([b"5,,6", value, b"7,,8"], reader) == [(5, 6), *expected, (7, 8)]


def test_csv_with_another_delimiter():
    assert rows([b"1,5;2"], decoder(columns=["a", "y"], delimiter=";")) == [(1.5, 2)]
    assert rows([b"1\t2"], decoder(columns=["a", "y"], delimiter="tab")) == [(1, 2)]


def test_a_stated_format_excludes_the_others():
    values = [GOOD, arrow({"a": [1], "y": [2]})]
    assert rows(values, decoder(value_format="json")) == [(1, 2), "malformed"]
    assert rows(values, decoder(value_format="arrow")) == ["malformed", (1, 2)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"value_format": "xml"}, "is one of 'auto'"),
        ({"value_format": "csv"}, "needs columns="),
        ({"columns": ["a", "a", "y"]}, "a distinct name"),
        ({"columns": ["aa", "y"]}, "no column 'a' in columns=...; did you mean 'aa'"),
        ({"columns": ["a", "y"], "delimiter": "::"}, "one character"),
        ({"value_format": "json", "columns": ["a"]}, "is for value_format='csv'"),
        ({"value_format": "avro"}, "needs schema_registry="),
    ],
)
def test_options_that_do_not_fit_are_refused(options, message):
    with pytest.raises(ib.IBOSSError, match=message):
        decoder(**options)


@pytest.mark.parametrize(
    ("value", "said"),
    [
        (framed(10, b"\2\4"), "schema 10; give --schema-registry"),
        (b"1.5;2;3", "CSV needs --value-format csv, a name for each field in --columns"),
        (b'{"data": {"a": 1}, "y": 2}', "fields 'y', 'data.a'. It has no 'a'; did you mean 'data.a'?"),
        (b'{"a": 1, "yy": 2}', "It has no 'y'; did you mean 'yy'?"),
        (b'{"a": 1, ', "read as JSON: not JSON"),
        (b"\x02\x9a\x99\xf1", "Avro and Protobuf need a registry's framing, and --schema-registry"),
        (arrow({"aa": [1], "y": [2]}), "Arrow data, with the fields 'aa', 'y'. It has no 'a'"),
    ],
)
def test_the_hint_says_what_would_read_a_message(value, said):
    with naming_flags():
        assert said in hint(value)


def test_no_depth_of_nesting_costs_more_than_its_message():
    reader = decoder(labels=["g"])
    groups = ib.Grouped(ib.Selector(features=["a"], target="y", on_invalid="skip"), by="g")
    for depth in range(sys.getrecursionlimit() - 150, sys.getrecursionlimit()):
        deep = b"[" * depth + b"]" * depth
        values = [b'{"a": %b, "y": 2, "g": 1}' % deep, b'{"a": 1, "y": 2, "g": %b}' % deep, GOOD]
        assert rows(values, reader)[-1] == (1, 2, None)
        assert all(hint(value, reader) for value in values)
        for batch, offset, item in reader.decode(messages(values)):
            groups.update(batch, position=offset + 3 * depth, item=item)
    assert list(ib.Grouped.from_bytes(groups.to_bytes())) == [1]


@st.composite
def damaged(draw):
    value = bytearray(draw(st.sampled_from([v for v, _ in CASES.values() if v and len(v) < 2000])))
    for _ in range(draw(st.integers(0, 2))):
        value[draw(st.integers(0, len(value) - 1))] = draw(st.integers(0, 255))
    return bytes(value)


@settings(derandomize=True, deadline=None, max_examples=200, database=None)
@given(st.lists(damaged(), min_size=1, max_size=4))
def test_the_rows_do_not_depend_on_how_polls_cut_the_topic(values):
    assert read(values) == each_alone(values)
    assert all(hint(value).isprintable() for value in values)
