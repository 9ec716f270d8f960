"""Schemas as Confluent's registry really serves them: in contexts, in its own Protobuf, and in versions."""

import base64
import json

import pytest
from confluent_kafka.schema_registry.confluent import meta_pb2
from google.protobuf import descriptor_pb2

from iboss_stream.kafka._messages.registry import RegistryUnavailableError
from tests.messages.reading import decoder, framed, record, rows
from tests.messages.test_avro import encode


def reader(stub, *features):
    return decoder(features or ["a"], schema_registry=stub.url, topic="t")


def test_the_subject_chooses_among_contexts_and_references_stay_in_theirs(stub):
    stub.add(record(y="int", a="int"))
    stub.answers["/subjects/inner/versions/1"] = {"schema": json.dumps(record("Inner", b="int", a="int"))}
    stub.answers["/subjects/%3A.eu%3Ainner/versions/1"] = {
        "schema": json.dumps(record("Inner", a="int", b="int"))
    }
    stub.answers["/schemas/ids/1?subject=t-value"] = {
        "subject": ":.eu:t-value",
        "schema": json.dumps(record(i="Inner", y="int")),
        "references": [{"name": "Inner", "subject": "inner", "version": 1}],
    }
    assert rows([framed(1, b"\2\4\6")], reader(stub, "i.a")) == [(1, 3)]


@pytest.mark.parametrize("status", [403, 404, 422, 500])
def test_a_subject_that_is_refused_is_done_without_but_a_failure_is_waited_out(stub, status):
    stub.add(record(a="int", y="int"))
    stub.answers["/schemas/ids/1?subject=t-value"] = (status, {"error_code": 100 * status + 1})
    if status == 500:
        with pytest.raises(RegistryUnavailableError):
            rows([framed(1, b"\2\4")], reader(stub))
    else:
        assert rows([framed(1, b"\2\4")], reader(stub)) == [(1, 2)]


def test_confluents_options_need_no_import_and_may_have_rules(stub):
    text = """
        syntax = "proto3";
        package io.confluent.shop;
        import "confluent/type/decimal.proto";
        message M {
          option (confluent.message_meta) = { rules: [{name: "late", expr: "this.a > 0"}] };
          int64 a = 1 [(confluent.field_meta) = {
            params: [{key: "connect.name", value: "io.debezium.time.Time"}]
          }];
          .confluent.type.Decimal y = 2 [(confluent.field_meta) = { params: [{value: "1", key: "scale"}] }];
        }
    """
    value = b"\0\x08\x64\x12\x06\x0a\x02\x01\x00\x18\x01"
    assert rows([framed(stub.add(text, "PROTOBUF"), value)], reader(stub)) == [(0.1, 25.6)]


PRINTED_MAP = """
    repeated .M.TagsEntry tags = 1;
    message TagsEntry {
      option map_entry = true;
      string key = 1;
      int32 value = 2;
    }
"""


@pytest.mark.parametrize(
    ("declared", "first", "second"),
    [("map<string, int32> tags = 1;", [0], [1, 2]), (PRINTED_MAP, [1, 0], [2])],
    ids=["map", "printed entry"],
)
def test_maps_are_read_and_an_index_counts_the_messages_that_the_text_declares(stub, declared, first, second):
    """The first index in each list is that of Confluent's Java client. The others can mean nothing else."""
    nested = "message A { int32 a = 1; int32 y = 2; } message B { int32 y = 1; int32 a = 2; }"
    stub.add(f'syntax = "proto3"; message M {{ {declared} int32 y = 2; {nested} }}', "PROTOBUF")
    assert rows([framed(1, b"\0\x0a\x05\x0a\x01k\x10\x07\x10\x02")], reader(stub, "tags.k")) == [(7, 2)]
    values = [framed(1, bytes([4, 0, 2 * index]) + b"\x08\x01\x10\x02") for index in (*first, *second, 3)]
    assert rows(values, reader(stub)) == [(1, 2)] * len(first) + [(2, 1)] * len(second) + ["malformed"]


def test_what_the_compiler_refuses_is_asked_for_in_compiled_form(stub):
    text = 'syntax = "proto3"; message M { int64 a = 1 [(shop.unit) = "ms"]; int32 y = 2; }'
    Field = descriptor_pb2.FieldDescriptorProto
    fields = [Field(name=name, number=at, type=Field.TYPE_INT64) for at, name in enumerate("ay", 1)]
    fields[0].options.Extensions[meta_pb2.field_meta].params["connect.name"] = "io.debezium.time.Time"
    file = descriptor_pb2.FileDescriptorProto(syntax="proto3", message_type=[{"name": "M", "field": fields}])
    served = {"schemaType": "PROTOBUF", "schema": base64.b64encode(file.SerializeToString()).decode()}
    for answer in (served, (500, {}), None):
        stub.answers[f"/schemas/ids/{stub.add(text, 'PROTOBUF')}?subject=t-value&format=serialized"] = answer
    values = [framed(number, b"\0\x08\x64\x10\x02") for number in (1, 2, 3)]
    assert rows(values, reader(stub)) == [(0.1, 2), "malformed", "malformed"]


def renamed(name, *aliases, **others):
    inner = record("Sensor", **{name: "int"}, **others)
    inner["fields"][0]["aliases"] = list(aliases)
    return record(s=["null", inner], y="int")


@pytest.mark.parametrize("name", ["cost", "price", "amount"])
def test_a_renamed_field_is_found_under_each_of_its_names(stub, either_way, name):
    values = []
    for version, (own, *aliases) in enumerate([["cost"], ["price", "cost"], ["amount", "price"]], 1):
        schema = renamed(own, *aliases)
        values.append(framed(stub.add(schema), encode(schema, {"s": {own: version}, "y": 9})))
        answer = {"schema": json.dumps(schema), "version": version}
        stub.answers |= {f"/subjects/t-value/versions/{each}": answer for each in (version, "latest")}
    assert rows(values, reader(stub, f"s.{name}")) == [(1, 9), (2, 9), (3, 9)]


def test_a_field_of_the_very_name_goes_before_an_alias_and_costs_no_further_request(stub, either_way):
    schema = renamed("price", "cost", cost="int")
    value = framed(stub.add(schema), encode(schema, {"s": {"price": 1, "cost": 2}, "y": 9}))
    assert rows([value], reader(stub, "s.cost")) == [(2, 9)]
    assert stub.asked == ["/schemas/ids/1?subject=t-value"]
    assert rows([value], reader(stub, "s.weight")) == ["missing"]
