"""The columns that come from a message and not from its value, and the header of a change event."""

import io
import json

import fastavro
import numpy as np
import pytest

from iboss_stream.kafka._messages.table import Message
from tests.messages.reading import arrow, decoder, framed, hint, messages, record, rows

NUMBERS = ["_timestamp", "_partition", "_headers.n"]
LABELS = ["_key", "_headers.g"]
HEADERS = [(b"g", b"first"), (b"n", b"7"), (b"G", b"other"), (b"g", b"last")]


def avro(stub, fields):
    schema = record(**{name: ["null", "double" if name != "_key" else "string"] for name in fields})
    out = io.BytesIO()
    fastavro.schemaless_writer(out, schema, fields)
    return framed(stub.add(schema), out.getvalue())


ENCODINGS = {
    "json": lambda _, fields: json.dumps(fields).encode(),
    "json array": lambda _, fields: json.dumps([fields]).encode(),
    "debezium": lambda _, fields: json.dumps({"before": None, "after": fields, "op": "c"}).encode(),
    "arrow": lambda _, fields: arrow({name: [cell] for name, cell in fields.items()}),
    "avro": avro,
}


@pytest.mark.parametrize("encode", ENCODINGS.values(), ids=ENCODINGS)
def test_the_message_supplies_what_its_value_has_no_field_for(stub, either_way, encode):
    reader = decoder(NUMBERS, LABELS, schema_registry=stub.url)
    padding = {"unused_field_that_gives_the_record_a_usual_length": 0.0}
    plain, own, null = (
        encode(stub, {"y": 1.0} | fields | padding)
        for fields in ({}, {"_key": "own", "_timestamp": 5.0}, {"_key": None})
    )
    sent = [
        Message(0, plain, b"k", 1500, HEADERS),
        Message(1, own, b"k", 1500, HEADERS),
        Message(2, null, b"k", 1500, HEADERS),
        Message(3, plain, None, 2500, [(b"n", b"8"), (b"g", None)]),
        Message(4, plain, b"k", -1, HEADERS),
        Message(5, plain, b"k", 1500),
        Message(6, plain, b"k", 1500, [(b"n", b"many")]),
    ]
    expected = [
        (1.5, 0, 7, 1, "k", "last"),
        (5, 0, 7, 1, "own", "last"),
        (1.5, 0, 7, 1, None, "last"),
        (2.5, 0, 8, 1, None, None),
        "missing",
        "missing",
        "not_numeric",
    ]
    assert rows(sent, reader) == expected
    assert rows(sent[1:], reader) == expected[1:]  # the first value sets the layout that is scanned


def test_protobuf_and_csv_get_them_too(stub):
    schema = stub.add('syntax = "proto3"; message R { int32 y = 1; }', "PROTOBUF")
    for value, options in [
        (framed(schema, b"\0\x08\x01"), {"schema_registry": stub.url}),
        (b"1,unused", {"columns": ["y", "z"]}),
    ]:
        found = rows([Message(0, value, b"k", 1500, HEADERS)], decoder(NUMBERS, LABELS, **options))
        assert found == [(1.5, 0, 7, 1, "k", "last")]


def test_a_shortcut_that_takes_no_message_asks_for_no_cell(stub):
    cut_short = avro(stub, {"y": 1.0})[:-1]
    reader = decoder(NUMBERS, LABELS, schema_registry=stub.url)
    assert rows([Message(0, cut_short, b"k", 1500, HEADERS)], reader) == ["malformed"]


def test_each_row_of_a_message_gets_its_key():
    line = b'{"a": 1, "y": 2}'
    values = [line + b"\n" + line, b"junk", line + b"\n", b"[%b,%b]" % (line, line)]
    found = rows(
        [Message(at, value, b"k%d" % at) for at, value in enumerate(values)], decoder(labels=["_key"])
    )
    assert found == [(1, 2, "k0"), (1, 2, "k0"), "malformed", (1, 2, "k2"), (1, 2, "k3"), (1, 2, "k3")]


def test_binary_keys_stay_apart():
    keys = [b"\xff\x01", b"\xfe\x01", (65).to_bytes(8), b"A", "é".encode(), b"\x09", b"\x0a", b"", None]
    sent = [Message(at, b'{"a": 1, "y": 2}', key) for at, key in enumerate(keys)]
    names = [row[-1] for row in rows(sent, decoder(labels=["_key"]))]
    assert names == ["0xff01", "0xfe01", "0x0000000000000041", "A", "é", "0x09", "0x0a", None, None]


def test_the_timestamp_is_a_time():
    (found,) = decoder(time="_timestamp").decode(messages([Message(0, b'{"a": 1, "y": 2}', None, 1500)]))
    np.testing.assert_array_equal([found.batch.time, found.batch.timed["_timestamp"]], [[1.5], [True]])


def test_the_hint_names_what_the_message_lacks():
    reader = decoder(["_headers.dose"], ["_key"])
    said = hint(b'{"y": 2}', reader, [(b"Dose", b"1")])
    assert "no '_headers.dose'; did you mean '_headers.Dose'?" in said and "It has no '_key'." in said
    assert "_headers" not in hint(b'{"y": null}', reader, [(b"dose", b"1")])


@pytest.mark.parametrize(
    ("op", "outcome"),
    [
        (b"c", (1, 2)),
        (b"r", (1, 2)),
        (None, (1, 2)),
        (b"something else", (1, 2)),
        (b"u", "cdc_update"),
        (b'"u"', "cdc_update"),
        (b'{"schema": {"type": "string"}, "payload": "d"}', "cdc_delete"),
    ],
)
def test_the_operation_may_stand_in_a_header(op, outcome):
    value = b'{"a": 1, "y": 2}'
    headers = [[("__op", op)], [], [("__op", op)]]
    assert rows([value, value, None], headers=headers) == [outcome, (1, 2), "tombstone"]
