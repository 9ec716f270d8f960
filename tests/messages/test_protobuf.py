"""Protobuf and JSON Schema. The messages are written by classes that `protoc` compiles here."""

import base64
import json

import numpy as np
import pytest
from google.protobuf import json_format, message_factory

from iboss_stream.kafka._messages.slots import Shortcut
from tests.messages.reading import (
    compile_protobuf,
    decoder,
    each_alone,
    framed,
    messages,
    pool_of,
    read,
    rows,
)

SCALARS = "double float int32 int64 uint32 uint64 sint32 sint64 fixed32 fixed64 sfixed32 sfixed64 bool string"
SCHEMA = f"""
syntax = "proto3";
package t;
import "google/protobuf/timestamp.proto";
import "google/protobuf/duration.proto";
import "google/protobuf/wrappers.proto";
import "google/protobuf/struct.proto";
import "google/type/date.proto";
import "google/type/money.proto";
// import "not/really.proto";
enum Side {{ NORTH = 0; SOUTH = 1; }}
message Row {{
  {" ".join(f"{kind} {kind}_ = {number};" for number, kind in enumerate(SCALARS.split(), 1))}
  double y = 20;
  optional double maybe = 21;
  Sensor sensor = 22;
  Side side = 23;
  google.protobuf.Timestamp at = 24;
  google.protobuf.Duration took = 25;
  google.protobuf.Int64Value wrapped = 26;
  google.protobuf.Struct free = 27;
  google.type.Date day = 28;
  google.type.Money price = 29;
  map<string, double> extra = 30;
  repeated double many = 31;
  oneof choice {{ double left = 40; string right = 5000; }}
}}
message Sensor {{
  double temp = 1;
  Sensor next = 2;
  message Unused {{}}
  message Reading {{ int32 a = 1; int32 y = 2; }}
}}
message Envelope {{ Sensor.Reading before = 1; Sensor.Reading after = 2; string op = 3; }}
"""


@pytest.fixture(scope="module")
def compiled(tmp_path_factory):
    return compile_protobuf(tmp_path_factory.mktemp("proto"), {"t.proto": SCHEMA})


@pytest.fixture(scope="module")
def encode(compiled):
    pool = pool_of(compiled)

    def encode(fields, name="Row"):
        message = message_factory.GetMessageClass(pool.FindMessageTypeByName(f"t.{name}"))()
        return json_format.ParseDict(fields, message).SerializeToString(deterministic=True)

    return encode


CELLS = [
    ("double_", {"double_": -0.1}, -0.1),
    ("float_", {"float_": 0.1}, float(np.float32(0.1))),
    *((f"{kind}_", {f"{kind}_": -(2**31)}, -(2**31)) for kind in ("int32", "sint32", "sfixed32")),
    *((f"{kind}_", {f"{kind}_": -(2**63)}, -(2.0**63)) for kind in ("int64", "sint64", "sfixed64")),
    *((f"{kind}_", {f"{kind}_": 2**32 - 1}, 2**32 - 1) for kind in ("uint32", "fixed32")),
    *((f"{kind}_", {f"{kind}_": 2**64 - 1}, 2.0**64) for kind in ("uint64", "fixed64")),
    ("bool_", {"bool_": True}, 1),
    ("string_", {"string_": "12%"}, 0.12),
    ("double_", {}, 0),
    ("maybe", {}, "missing"),
    ("maybe", {"maybe": 0}, 0),
    ("sensor.temp", {}, "missing"),
    ("sensor.temp", {"sensor": {}}, 0),
    ("Sensor.Temp", {"sensor": {"temp": 3, "next": {"temp": 4}}}, 3),
    ("sensor.next.temp", {"sensor": {"next": {"temp": 4}}}, 4),
    ("side", {"side": "SOUTH"}, "not_numeric"),
    ("at", {"at": "1969-12-31T23:59:58.500Z"}, -1.5),
    ("at", {"at": "0001-01-01T00:00:00Z"}, -62135596800),
    ("at", {}, "missing"),
    ("took", {"took": "-1.000000001s"}, -1.000000001),
    ("wrapped", {"wrapped": 0}, 0),
    ("wrapped", {}, "missing"),
    ("free.k", {"free": {"k": 7}}, 7),
    ("day", {"day": {"year": 1970, "month": 1, "day": 2}}, 86400),
    ("price", {"price": {"units": 3, "nanos": 250_000_000}}, 3.25),
    ("extra.k", {"extra": {"k": 7}}, 7),
    ("many", {"many": [1]}, "not_numeric"),
    ("left", {"left": 0}, 0),
    ("left", {"right": "1"}, "missing"),
    ("absent", {}, "missing"),
]


@pytest.mark.parametrize(("name", "fields", "cell"), CELLS)
def test_each_type_gives_its_cell(stub, encode, either_way, name, fields, cell):
    value = framed(stub.add(SCHEMA, "PROTOBUF"), b"\0" + encode(fields | {"y": 2}))
    found = rows([value], decoder([name], schema_registry=stub.url))
    assert found == [cell if isinstance(cell, str) else (cell, 2)]


def test_indexes_choose_the_message_in_a_value_or_a_header(stub, compiled, encode, either_way):
    stub.add(base64.b64encode(compiled[-1].SerializeToString()).decode(), "PROTOBUF")
    row = {"a": 1, "y": 2}
    reading = encode(row, "Sensor.Reading")
    values = [
        framed(1, b"\4\2\2" + reading),
        framed(1, b"\2\4" + encode({"after": row, "op": "c"}, "Envelope")),
        framed(1, b"\2\4" + encode({"before": row, "after": row, "op": "u"}, "Envelope")),
        reading,
        *(framed(1, indexes + reading) for indexes in (b"\2\x10", b"\2\1", b"\4\x10\0", b"\x7f")),
        framed(1, b""),
    ]
    headers = [[("__value_schema_id", framed(1, b"\4\2\2"))] * (value is reading) for value in values]
    found = rows(values, decoder(schema_registry=stub.url), headers)
    assert found == [(1, 2), (1, 2), "cdc_update", (1, 2), *["malformed"] * 5]


def test_the_rules_for_fields_that_come_twice_or_with_the_wrong_type(stub, encode, either_way):
    stub.add(SCHEMA, "PROTOBUF")
    first = encode({"left": 1, "sensor": {"temp": 5}, "y": 1})
    merged, cleared = first + encode({"sensor": {}, "y": 2}), first + encode({"right": "x"})
    y_as_varint = first + b"\xa0\x01\x07"
    values = [framed(1, b"\0" + each) for each in (merged, cleared, y_as_varint, first[:-3])]
    found = rows(values, decoder(["left", "sensor.temp"], schema_registry=stub.url))
    assert found == [(1, 5, 2), "missing", "malformed", "malformed"]


def test_damage_costs_one_message_and_the_kernel_agrees_with_the_library(stub, encode, monkeypatch):
    def reader():
        return decoder(
            ["sensor.temp", "sint32_"], ["side", "string_"], "float_", "at", schema_registry=stub.url
        )

    stub.add(SCHEMA, "PROTOBUF")
    random, values = np.random.default_rng(0), []
    fields = {"sensor": {"temp": 1}, "sint32_": -300, "side": "SOUTH", "string_": "abc", "float_": 2, "y": 3}
    whole = encode(fields | {"at": "1970-01-01T00:00:07.500Z"})
    for number in range(600):
        payload = bytearray(whole)
        for _ in range(number % 3):
            payload[random.integers(len(payload))] = random.integers(256)
        values.append(framed(1, b"\0" + payload))
    together = read(values, reader())
    assert together[0, 0] == (1, -300, 3, 2, 7.5, "SOUTH", "abc")
    assert together == each_alone(values, reader())
    monkeypatch.setattr(Shortcut, "find", lambda *_: None)
    # The library also finds damage in the fields that are not used.
    sound = {place: row for place, row in read(values, reader()).items() if row != "malformed"}
    assert 250 < len(sound) < 550 and sound.items() <= together.items()


def test_proto2_defaults_and_connect_types(stub, either_way):
    old = stub.add("message M { optional int32 a = 1 [default = 5]; optional int32 y = 2; }", "PROTOBUF")
    connect = """
        syntax = "proto3";
        import "confluent/meta.proto";
        import "confluent/type/decimal.proto";
        message M {
          int64 a = 1 [(confluent.field_meta) = {
            params: [{key: "connect.name", value: "io.debezium.time.Time"}]
          }];
          confluent.type.Decimal y = 2;
        }
    """
    decimal = b"\x12\x06" + b"\x0a\x02\x01\x00" + b"\x18\x01"
    values = [
        framed(old, b"\0\x10\x02"),
        framed(old, b"\0\x08\x02"),
        framed(stub.add(connect, "PROTOBUF"), b"\0\x08\x64" + decimal),
    ]
    assert rows(values, decoder(schema_registry=stub.url)) == [(5, 2), "missing", (0.1, 25.6)]


def test_a_reference_is_never_a_path(stub, tmp_path):
    name = str(tmp_path / "outside.proto")
    inner = stub.add('syntax = "proto3"; message Inner { int32 a = 1; }', "PROTOBUF")
    text = 'syntax = "proto3"; import "%s"; message M { Inner i = 1; int32 y = 2; }'
    ids = [stub.add(text % each, "PROTOBUF", {each: inner}) for each in ("x/inner.proto", name)]
    values = [framed(each, b"\0\x0a\x02\x08\x01\x10\x02") for each in ids]
    assert rows(values, decoder(["i.a"], schema_registry=stub.url))[0] == (1, 2)
    assert not list(tmp_path.iterdir())


def test_json_schema_decodes_the_types_that_connect_names(stub):
    decimal = {"title": "org.apache.kafka.connect.data.Decimal", "connect.parameters": {"scale": "2"}}
    inner = stub.add({"definitions": {"d": decimal}}, "JSON")
    properties = {
        "a": {"oneOf": [{"type": "null"}, {"$ref": "types#/definitions/d"}]},
        "y": {"title": "date"},
    }
    stub.add({"properties": properties | {"again": {"$ref": "#"}}}, "JSON", {"types": inner})
    values = [framed(2, json.dumps({"a": a, "y": 2}).encode()) for a in ("1234", 1.5, None)]
    assert rows(values, decoder(schema_registry=stub.url)) == [(-26588.24, 2), (1.5, 2), "missing"]


def test_a_timestamp_is_in_utc_whatever_zone_is_assumed(stub, encode, either_way):
    value = framed(stub.add(SCHEMA, "PROTOBUF"), b"\0" + encode({"at": "2024-03-01T12:00:00Z", "y": 2}))
    (found,) = decoder((), time="at", schema_registry=stub.url).decode(messages([value]))
    assert found.batch.timed["at"].all() and not found.batch.naive
