"""Avro, written by Apache's own library, which shares no code with the readers."""

import datetime as dt
import io
import json
from decimal import Decimal

import avro.io
import avro.schema
import numpy as np
import pytest

import iboss_stream as ib
from iboss_stream.kafka._messages.slots import Shortcut
from tests.messages.reading import decoder, each_alone, framed, messages, read, record, rows


def logical(stored, name, /, **more):
    return {"type": stored, "logicalType": name, **more}


def encode(schema, datum):
    out = io.BytesIO()
    avro.io.DatumWriter(avro.schema.parse(json.dumps(schema))).write(datum, avro.io.BinaryEncoder(out))
    return out.getvalue()


def long(value):
    return encode("long", value)


MOMENT = dt.datetime(2024, 2, 29, 12, 0, 0, 250_000, dt.UTC)
CENTS = {"precision": 9, "scale": 2}
ENUM = {"type": "enum", "name": "Side", "symbols": ["north", "south"]}
CELLS = {
    "double": ("double", -0.1, -0.1),
    "float": ("float", 0.1, float(np.float32(0.1))),
    "int": ("int", -(2**31), -(2**31)),
    "long": ("long", 2**63 - 1, 2.0**63),
    "least long": ("long", -(2**63), -(2.0**63)),
    "boolean": ("boolean", True, 1),
    "NaN": ("double", float("nan"), "missing"),
    "string": ("string", "12%", 0.12),
    "word": ("string", "tall", "not_numeric"),
    "bytes": ("bytes", b"12", "not_numeric"),
    "enum": (ENUM, "south", "not_numeric"),
    "array": ({"type": "array", "items": "int"}, [1], "not_numeric"),
    "null": (["null", "double"], None, "missing"),
    "null last": (["long", "null"], None, "missing"),
    "not null": (["null", "double"], 1.5, 1.5),
    "third branch": (["null", "long", "string"], "7", 7),
    "decimal": (logical("bytes", "decimal", **CENTS), Decimal("-1234.56"), -1234.56),
    "fixed decimal": (logical("fixed", "decimal", name="D", size=5, **CENTS), Decimal("-0.07"), -0.07),
    "null decimal": (["null", logical("bytes", "decimal", **CENTS)], None, "missing"),
    "date": (logical("int", "date"), dt.date(1969, 12, 31), -86400),
    "milliseconds": (["null", logical("long", "timestamp-millis")], MOMENT, MOMENT.timestamp()),
    "microseconds": (logical("long", "timestamp-micros"), MOMENT, MOMENT.timestamp()),
    "null time": (["null", logical("long", "timestamp-micros")], None, "missing"),
    "time of day": (logical("int", "time-millis"), dt.time(0, 1, 30), 90),
    "Debezium time": ({"type": "long", "connect.name": "io.debezium.time.NanoTimestamp"}, 15 * 10**8, 1.5),
    "Debezium decimal": (
        record("V", scale="int", value="bytes") | {"connect.name": "io.debezium.data.VariableScaleDecimal"},
        {"scale": 1, "value": b"\1\0"},
        25.6,
    ),
}


@pytest.mark.parametrize("case", CELLS)
def test_each_type_gives_its_cell(stub, either_way, case):
    kind, datum, cell = CELLS[case]
    schema = record(first="string", a=kind, y="int")
    value = framed(stub.add(schema), encode(schema, {"first": "é", "a": datum, "y": 2}))
    assert rows([value], decoder(schema_registry=stub.url)) == [cell if isinstance(cell, str) else (cell, 2)]


WIDE = record(
    tags={"type": "array", "items": ["null", "string", record("Tag", at="float")]},
    extra={"type": "map", "values": "double"},
    Sensor=["null", record("Sensor", temp=["null", "double"], side=ENUM, next=["null", "Sensor"])],
    store=["null", "long"],
    at=logical("long", "timestamp-millis"),
    w="float",
    y="double",
)


def wide(number):
    sensor = {"temp": number / 2 if number % 5 else None, "side": "south", "next": None}
    return {
        "tags": [None, "x", {"at": 1.0}][: number % 4],
        "extra": {"k": float(number)},
        "Sensor": sensor | {"next": sensor} if number % 7 else None,
        "store": 2**60 + number if number % 3 else None,
        "at": MOMENT,
        "w": 0.5,
        "y": float(number),
    }


def wide_reader(stub):
    return decoder(["sensor.temp"], ["Sensor.side", "store"], "w", "at", schema_registry=stub.url)


def test_nested_fields_labels_weight_and_time(stub, either_way):
    stub.add(WIDE)
    values = [framed(1, encode(WIDE, wide(n))) for n in range(40)]
    assert rows(values, wide_reader(stub)) == [
        (n / 2, n, 0.5, MOMENT.timestamp(), "south", str(2**60 + n) if n % 3 else None)
        if n % 5 and n % 7
        else "missing"
        for n in range(40)
    ]
    (found,) = wide_reader(stub).decode(messages(values))
    assert found.batch.timed["at"].all()
    assert rows(values[1:2], decoder(["extra.k", "Sensor.next.temp"], schema_registry=stub.url)) == [
        (1, 0.5, 1)
    ]


def test_damage_costs_one_message_and_both_ways_agree_on_it(stub, monkeypatch):
    stub.add(WIDE)
    random, whole, values = np.random.default_rng(0), [encode(WIDE, wide(n)) for n in range(20)], []
    for number in range(600):
        payload = bytearray(whole[number % 20])
        for _ in range(number % 3):
            payload[random.integers(len(payload))] = random.integers(256)
        values.append(framed(1, bytes(payload)))
    quick = wide_reader(stub)
    together = read(values, quick)
    assert together == each_alone(values, quick)
    assert 100 < list(together.values()).count("malformed") < 400
    cut = [framed(1, whole[3][:length]) for length in range(len(whole[3]))]
    assert set(rows([*cut, framed(1, whole[3] + b"\0\0")], quick)) == {"malformed"}
    monkeypatch.setattr(Shortcut, "find", lambda *_: None)
    assert read(values, wide_reader(stub)) == together


def test_a_few_bytes_cannot_claim_endless_work(stub, either_way):
    nulls = stub.add(record(x={"type": "array", "items": "null"}, a="int", y="int"))
    chain = stub.add(record(x=["null", "Row"], a="int", y="int"))
    doubling = record("T0", l="null", r="null")
    for level in range(1, 25):
        doubling = record(f"T{level}", l=doubling, r=f"T{level - 1}")
    values = [
        framed(nulls, long(2**60) + b"\0\2\4"),
        framed(chain, b"\2" * 200_000 + b"\0" + b"\2\4" * 200_001),
        framed(stub.add(record(x=doubling, a="int", y="int")), b"\2\4"),
        framed(nulls, long(-3) + long(0) + b"\0\2\4"),  # a block that gives its size
    ]
    assert rows(values, decoder(schema_registry=stub.url)) == [*["malformed"] * 3, (1, 2)]


def test_a_time_beyond_the_calendar_in_another_field_costs_nothing(stub, either_way):
    schema = record(until=logical("long", "timestamp-millis"), a="int", y="int")
    assert rows([framed(stub.add(schema), long(2**63 - 1) + b"\2\4")], decoder(schema_registry=stub.url)) == [
        (1, 2)
    ]


def test_change_events(stub, either_way):
    value = record("Value", a="double", y="int")
    schema = record(
        before=["null", value], after=["null", "Value"], source=record("S", ts_ms="long"), op="string"
    )
    stub.add(schema)
    row, old = {"a": 1.0, "y": 2}, {"a": 9.0, "y": 9}
    events = [(None, row, "r"), (old, row, "u"), (old, None, "d"), (None, row, "c")]
    values = [
        framed(1, encode(schema, {"before": before, "after": after, "op": op, "source": {"ts_ms": 5}}))
        for before, after, op in events
    ]
    reader = decoder(["a", "after.a", "source.ts_ms"], schema_registry=stub.url)
    assert rows(values, reader) == [(1, 1, 5, 2), "cdc_update", "cdc_delete", (1, 1, 5, 2)]

    flat = record(a="double", y="int", __deleted=["null", "string"])
    marked = [encode(flat, row | {"__deleted": mark}) for mark in ("false", "true", None)]
    values = [framed(stub.add(flat), each) for each in marked]
    assert rows(values, decoder(schema_registry=stub.url)) == [(1, 2), "cdc_delete", (1, 2)]


def test_the_root_may_be_an_array_a_union_or_a_string(stub, either_way):
    one, other, row = record("One", a="int", y="int"), record("Other", y="int", A="string"), {"a": 1, "y": 2}
    array, union = {"type": "array", "items": one}, stub.add(["null", one, other])
    values = [
        framed(stub.add(array), encode(array, [row, row])),
        framed(union, long(1) + encode(one, row)),
        framed(union, long(2) + encode(other, {"A": "3", "y": 4})),
        framed(union, long(0)),
        framed(stub.add('"string"'), encode("string", json.dumps(row))),
    ]
    assert rows(values, decoder(schema_registry=stub.url)) == [*[(1, 2)] * 3, (3, 4), "malformed", (1, 2)]


def test_references_to_references(stub, either_way):
    inner = stub.add(record("x.Inner", a="int"))
    middle = stub.add(record("x.Middle", inner="Inner"), references={"x.Inner": inner})
    root = stub.add(
        record(m="x.Middle", i="x.Inner", y="int"), references={"x.Middle": middle, "x.Inner": inner}
    )
    assert rows([framed(root, b"\2\4\6")], decoder(["m.inner.a", "i.a"], schema_registry=stub.url)) == [
        (1, 2, 3)
    ]


def test_a_union_of_references(stub, either_way):
    kinds = {name: stub.add(record(name, a="int", y="int")) for name in ("x.One", "x.Other")}
    root = stub.add(list(kinds), references=kinds)
    values = [framed(root, long(branch) + b"\2\4") for branch in (0, 1, 2)]
    assert rows(values, decoder(schema_registry=stub.url)) == [(1, 2), (1, 2), "malformed"]


@pytest.mark.parametrize(
    ("name", "is_local"), [("timestamp-millis", False), ("local-timestamp-millis", True)]
)
def test_only_a_local_timestamp_is_in_the_assumed_zone(stub, either_way, name, is_local):
    stub.add(record(at=["null", logical("long", name)], a="int", y="int"))
    plain = record(at=["null", "long"], a="int", y="int")
    values = [framed(1, encode(plain, {"at": at, "a": 1, "y": 2})) for at in [0] * 39 + [None]]
    model = ib.Windowed(ib.Selector(target="y", features=["a"]), "1h", time="at", assume_timezone="Etc/GMT+5")
    for found in decoder(time="at", schema_registry=stub.url).decode(messages(values)):
        model.update(found.batch)
    assert [(start.hour, n) for start, _, n in model.sizes()] == [(5 * is_local, 39)]
