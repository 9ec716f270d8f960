import json

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import iboss_stream as ib
from iboss_stream.kafka._decode import Decoder
from tests.kafka.support import arrow

GOOD = b'{"a": 1, "y": 2}'


def read(values, feature="a"):
    """{(offset, item): the row, or the reason it was skipped}, as a selector sees it."""
    selector, found = ib.Selector(features=[feature], target="y"), {}
    for batch, offset, item in Decoder(selector.wanted).decode(values, np.arange(len(values))):
        skips = []
        selector.update(batch, position=offset, item=item, on_skip=skips.append)
        reasons = {skip.row: skip.reason for skip in skips}
        for row in range(batch.size):
            place = int(offset[row]), 0 if item is None else int(item[row])
            found[place] = reasons.get(row) or (batch.column(0)[row], batch.y[row])
    return found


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
    value, rows = CASES[case]
    assert list(read([value]).values()) == rows
    assert read([GOOD, value, GOOD]) == {(0, 0): (1, 2), (2, 0): (1, 2)} | {
        (1, i): r for i, r in enumerate(rows)
    }


@pytest.mark.parametrize(
    "value",
    [
        b'{"u": {"v": {"w": 1}}, "y": 2}',
        b'{"u.v.w": 1, "y": 2}',
        b'{"u.v": {"w": 1}, "y": 2}',
        arrow({"u": [{"v": {"w": 1}}], "y": [2]}),
    ],
)
def test_dotted_names_reach_nested_fields(value):
    assert read([value], "u.v.w") == {(0, 0): (1, 2)}


def test_any_name_will_do_for_a_column():
    assert read([json.dumps({'6" é': 1, "y": 2}).encode()], '6" é') == {(0, 0): (1, 2)}


@st.composite
def damaged(draw):
    value = bytearray(draw(st.sampled_from([v for v, _ in CASES.values() if v and len(v) < 2000])))
    for _ in range(draw(st.integers(0, 2))):
        value[draw(st.integers(0, len(value) - 1))] = draw(st.integers(0, 255))
    return bytes(value)


@settings(derandomize=True, deadline=None, max_examples=200, database=None)
@given(st.lists(damaged(), min_size=1, max_size=4))
def test_the_rows_do_not_depend_on_how_polls_cut_the_topic(values):
    alone = {(at, item): row for at, value in enumerate(values) for (_, item), row in read([value]).items()}
    assert read(values) == alone
