"""The scanner must read messages of text as the general readers do."""

import json
import random

import numpy as np
import pytest

from iboss_stream.kafka._messages import text
from iboss_stream.kafka._messages.rows import Reader
from tests.messages.reading import decoder, read

NUMBERS = [
    1,
    -2.5,
    1e300,
    0,
    None,
    True,
    "3",
    "12%",
    "NA",
    "",
    "2024-01-02",
    "1,5",
    "1.234",
    "x",
    [1],
    10**30,
]
LABELS = ["north", "é", 'a "b"', "a,b", "a\nb", " 3 ", 3, 3.0, None, True, "", "NA", "#"]


def json_line(rng, odd):
    row = {"a": rng.choice(NUMBERS) if odd() else rng.random(), "g": rng.choice(LABELS), "y": rng.random()}
    op = rng.choice("ccrud") if odd() else "c"
    kinds = {
        "plain": row,
        "flat": row | {"__op": op, "__deleted": "true" if odd() else "false"},
        "event": {"before": None, "after": row | {"op": "u"}, "op": op, "source": {"connector": "x"}},
        "connect": {"schema": None, "payload": row},
        "short": {"a": 1, "Y": 2},
    }
    return json.dumps(kinds[rng.choice(list(kinds)) if odd() else rng.kind], ensure_ascii=odd())


def csv_line(rng, odd):
    cells = [rng.choice(NUMBERS) if odd() else rng.random(), rng.choice(LABELS), "unused", rng.random()]
    cells = ["" if cell is None else str(cell) for cell in cells]
    quoted = [cell if odd() else '"' + cell.replace('"', '""') + '"' for cell in cells]
    return "a,g,z,y" if odd() else ",".join(quoted[:2] + cells[2:])


def topic(line, seed):
    rng = random.Random(seed)
    rng.kind = ["plain", "flat", "event"][seed % 3]

    def odd():
        return rng.random() < 0.1

    values = []
    for _ in range(400):
        lines = [line(rng, odd) for _ in range(rng.choice([1, 1, 1, 3]) if seed % 2 else 1)]
        value = bytearray((rng.choice(["\r\n", "\n\n"]) if odd() else "\n").join(lines).encode())
        if odd():
            at = rng.randrange(len(value) + 1)
            value[at : at + rng.randrange(2)] = rng.choice(
                [b"\xff", b"\n", b"\r", b'"', b" ", b"\0", b",", b""]
            )
        values.append(bytes(value) + (b"\n" if seed % 2 and odd() else b""))
    return values


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(("line", "columns"), [(json_line, None), (csv_line, ["a", "g", "z", "y"])])
def test_the_scanner_takes_the_plain_messages_and_changes_no_row(monkeypatch, line, columns, seed):
    values = topic(line, seed)
    scan_lines = text.scan_lines
    taken = []

    def watched(*arguments):
        parts, plain = scan_lines(*arguments)
        taken.append(plain.sum())
        return parts, plain

    monkeypatch.setattr(text, "scan_lines", watched)
    found = read(values, decoder(labels=["g"], columns=columns))
    assert sum(taken) > 100
    for kind in (text.JsonReader, text.CsvReader):
        monkeypatch.setattr(kind, "read", Reader.read)
    assert found == read(values, decoder(labels=["g"], columns=columns))


@pytest.mark.parametrize("features", [["a"], ["d.a", "d.e.b"], ["d", "d.a"], ["a", "__op"]], ids=str)
def test_the_shortcut_for_arrays_changes_no_row(monkeypatch, features):
    row = {"a": 1, "d": {"a": 2, "e": {"b": "3"}}, "y": 4}
    changes = [{}, {"d.a": 9}, {"d": 5}, {"d": {"A": 6}}, {"__op": "u"}, {"__deleted": "true"}, {"y": None}]
    values = [json.dumps([row, row | change]).encode() for change in changes] + [b"[]", b"[1]"]
    found = read(values, decoder(features))
    assert found[4, 1] == "cdc_update" and len(found) == 15
    monkeypatch.setattr(text.JsonReader, "read", Reader.read)
    assert found == read(values, decoder(features))


def shaped_lines(tags):
    """A line for each count of tags, which makes its shape. Those with an odd count lack `b`."""
    rows = [{"a": at, "y": -at, "tags": [0] * count} for at, count in enumerate(tags)]
    return [json.dumps(row if len(row["tags"]) % 2 else row | {"b": row["a"]}).encode() for row in rows]


@pytest.mark.parametrize(
    ("tags", "least", "most"),
    [
        pytest.param([at % 40 for at in range(4000)], 1, 100, id="all are rare"),
        pytest.param([at % 4 for at in range(4000)], 4000, 4000, id="a few are common"),
        pytest.param([at % 50 == 0 for at in range(4000)], 4000, 4000, id="a rare one comes first"),
    ],
)
def test_only_a_common_shape_is_worth_a_pass_over_all_lines(tags, least, most):
    scan = text.JsonScanner(["a", "b", "y"], []).scan(b"\n".join(shaped_lines(tags)) + b"\n")
    rows = np.flatnonzero(scan.plain)
    assert least <= len(rows) <= most
    np.testing.assert_array_equal(scan.numbers["a"].values[rows], rows)
    lacks_b = np.array(tags)[rows] % 2 == 1
    np.testing.assert_array_equal(scan.numbers["b"].values[rows], np.where(lacks_b, np.nan, rows))
