"""The daemon on what topics really hold: a real broker, a real registry, and Confluent's serializers."""

import base64
import datetime as dt
import io
import json
import uuid
from decimal import Decimal

import avro.io
import avro.schema
import numpy as np
import pytest
import yaml
from confluent_kafka.schema_registry import (
    RegisteredSchema,
    Schema,
    SchemaReference,
    SchemaRegistryClient,
    header_schema_id_serializer,
)
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from google.protobuf import message_factory

import iboss_stream as ib
from iboss_stream.kafka import RegistryError
from tests.kafka.support import PATIENCE, cli, request, wait_for
from tests.messages.reading import StubRegistry, compile_protobuf, framed, pool_of, record
from tests.snippets import ROOT, blocks

MOMENT = dt.datetime(2024, 2, 29, tzinfo=dt.UTC)
SECOND = dt.timedelta(seconds=1)


@pytest.fixture
def client(registry):
    with SchemaRegistryClient({"url": registry.url}) as connected:
        yield connected


@pytest.fixture
def stub():
    with StubRegistry() as stand_in:
        yield stand_in


def context(feed):
    return SerializationContext(feed.topic, MessageField.VALUE, [])


def send(feed, n, encode, counted=True, change=None):
    """n messages of one row each, dealt to the partitions. `encode` takes the row's dict and a context."""
    rows, sent = feed.draw(n), []
    for index, row in enumerate(rows):
        if change:
            change(row)
        where = context(feed)
        value = encode(feed.record(row), where)
        sent.append(feed.producer.send(feed.topic, value, None, where.headers, index % feed.partitions))
    for row, each in zip(rows, sent, strict=True):
        place = each.get(PATIENCE)
        if counted:
            feed.rows[place.partition, place.offset, 0] = row


def flat_avro(feed, client, **settings):
    schema = record(**dict.fromkeys(feed.columns, "double"))
    return AvroSerializer(client, json.dumps(schema), conf=settings)


def test_avro_in_two_versions_with_a_reference_and_logical_types(feed, registry, client):
    feed.features = ["sensor.z1", "price", "at"]
    feed.columns = [*feed.features, "y"]
    client.register_schema(
        f"{feed.topic}-sensor", Schema(json.dumps(record("x.Sensor", z1="double")), "AVRO")
    )
    fields = {
        "sensor": ["null", "x.Sensor"],
        "price": {"type": "bytes", "logicalType": "decimal", "precision": 20, "scale": 12},
        "at": {"type": "long", "logicalType": "timestamp-micros"},
        "y": ["null", "double"],
    }

    def version(schema, **more):
        references = [SchemaReference("x.Sensor", f"{feed.topic}-sensor", 1)]
        serialize = AvroSerializer(client, Schema(json.dumps(schema), "AVRO", references))

        def encode(row, where):
            at = dt.datetime.fromtimestamp(row["at"], dt.UTC)
            price = Decimal(f"{row['price']:.12f}")
            datum = {"sensor": {"z1": row["sensor.z1"]}, "price": price, "at": at, "y": row["y"]}
            return serialize(datum | more, where)

        return encode

    def as_stored(row):
        row[1:3] = float(f"{row[1]:.12f}"), round(row[2] * 1e6) / 1e6

    first, second = record(**fields), record(note=["null", "string"], **fields)
    send(feed, 200, version(first), change=as_stored)
    send(feed, 200, version(second, note="later"), change=as_stored)
    send(feed, 3, version(first, sensor=None), counted=False)
    send(feed, 4, lambda *both: version(first)(*both)[:-2], counted=False)
    send(feed, 5, lambda *_: framed(987_654, b"\0"), counted=False)
    send(feed, 100, version(first), change=as_stored)
    last = feed.drain(schema_registry=registry.url)
    feed.check(last.selector)
    assert last.selector.skipped == {"missing": 3, "malformed": 9}


def test_protobuf_json_schema_and_plain_json_share_a_topic(feed, registry, client, tmp_path):
    files = {
        "point.proto": 'syntax = "proto3"; package x; message Point { double z = 1; }',
        "row.proto": """
            syntax = "proto3";
            package x;
            import "point.proto";
            import "google/protobuf/timestamp.proto";
            message Unused {}
            message Outer {
              message Row {
                double z1 = 1; optional double z2 = 2; double z3 = 3; double y = 4;
                Point point = 5; google.protobuf.Timestamp at = 6;
              }
            }
        """,
    }
    pool = pool_of(compile_protobuf(tmp_path, files))
    Row = message_factory.GetMessageClass(pool.FindMessageTypeByName("x.Outer.Row"))
    protobuf = ProtobufSerializer(Row, client)
    schema = {"title": "Row", "properties": {name: {"type": "number"} for name in feed.columns}}
    own_subject = {"subject.name.strategy": lambda where, _: f"{where.topic}-json"}

    send(feed, 200, lambda row, where: protobuf(Row(**row, point={"z": 1}, at=MOMENT), where))
    send(feed, 100, JSONSerializer(json.dumps(schema), client, conf=own_subject))
    send(feed, 1, lambda row, where: protobuf(Row(**row), where), change=lambda row: row.put(0, 0))
    send(feed, 2, lambda row, where: protobuf(Row(**row | {"z2": None}), where), counted=False)
    feed.send(100)
    done = cli(*feed.flags(), "--schema-registry", registry.url, "--until-end", "--json")
    assert done.returncode == 0, done.stderr
    answer = json.loads(done.stdout)
    assert (answer["n"], answer["skipped"]) == (401, {"missing": 2})
    feed.check(feed.drain(schema_registry=registry.url).selector)


def test_avro_fields_as_group_key_weight_and_event_time(feed, registry, client):
    store = {"type": "enum", "name": "Store", "symbols": ["north", "south"]}
    at = {"type": "long", "logicalType": "timestamp-millis"}
    schema = record(**dict.fromkeys(feed.columns, "double"), store=store, at=at, w="int")
    serialize, sent = AvroSerializer(client, json.dumps(schema)), []

    def encode(row, where):
        n = len(sent)
        sent.append(row | {"store": store["symbols"][n % 2], "at": MOMENT + n * SECOND, "w": 1 + n % 5})
        return serialize(sent[-1], where)

    send(feed, 120, encode)
    model = ib.Windowed(ib.Grouped(feed.model(weight="w"), by="store"), "1m", time="at", grace="1h")
    window = feed.drain(model, schema_registry=registry.url).model.window(MOMENT + 60 * SECOND)
    assert window.model.sizes() == {"north": 30, "south": 30}
    table = np.array([[row["w"], 1, *(row[name] for name in feed.columns)] for row in sent[61::2]])
    scaled = np.sqrt(table[:, :1]) * table[:, 1:]
    expected = np.linalg.lstsq(scaled[:, :-1], scaled[:, -1])[0][1:]
    np.testing.assert_allclose(window.model["south"].estimate().coef, expected, rtol=1e-8)


def test_an_avro_field_that_is_renamed_with_an_alias_counts_under_either_name(feed, registry, client):
    send(feed, 60, flat_avro(feed, client))
    schema = record(**dict.fromkeys(["renamed", *feed.columns[1:]], "double"))
    schema["fields"][0]["aliases"] = ["z1"]
    serialize = AvroSerializer(client, json.dumps(schema))
    send(feed, 60, lambda row, where: serialize(row | {"renamed": row["z1"]}, where))
    by_old_name = feed.drain(schema_registry=registry.url).selector
    feed.check(by_old_name)
    model = ib.Selector(features=["renamed", *feed.features[1:]], target="y", full=True)
    by_new_name = feed.drain(model, schema_registry=registry.url, group=f"{feed.topic}-new").selector
    table = np.array(list(feed.rows.values()))
    expected = np.linalg.lstsq(np.column_stack([np.ones(120), table[:, :-1]]), table[:, -1])[0][1:]
    np.testing.assert_allclose(by_new_name.estimate("full").coef, expected, rtol=1e-8)


def test_an_id_in_two_contexts_and_protobuf_as_confluents_registry_prints_it(feed, stub, tmp_path):
    """The real registry has neither, so a stand-in answers as Confluent's does."""
    stub.add(record(**dict.fromkeys(feed.columns[::-1], "double")))
    own = json.dumps(record(**dict.fromkeys(feed.columns, "double")))
    stub.answers[f"/schemas/ids/1?subject={feed.topic}-value"] = {"schema": own}
    send(feed, 60, lambda row, _: framed(1, np.array([row[name] for name in feed.columns], "<f8").tobytes()))

    fields = "double z1 = 1%s; double z2 = 2; double z3 = 3; double y = 4;"
    plain = f'syntax = "proto3"; message Row {{ {fields % ""} }}'
    pool = pool_of(compile_protobuf(tmp_path, {"row.proto": plain}))
    Row = message_factory.GetMessageClass(pool.FindMessageTypeByName("Row"))
    meta = ' [(confluent.field_meta) = { rules: [{name: "any", expr: "true"}] }]'
    printed = f"""
        syntax = "proto3";
        message Outer {{
          map<string, string> tags = 1;
          message Row {{
            {fields % meta}
            repeated NotesEntry notes = 5;
            message NotesEntry {{ option map_entry = true; string key = 1; string value = 2; }}
          }}
        }}
    """
    number = stub.add(printed, "PROTOBUF")
    send(feed, 60, lambda row, _: framed(number, b"\4\0\0" + Row(**row).SerializeToString()))
    feed.check(feed.drain(schema_registry=stub.url).selector)


def test_ids_in_headers(feed, stub):
    """The real registry has no GUIDs, so a stand-in gives one to the serializer and to the daemon."""
    guid, schema = str(uuid.uuid4()), json.dumps(record(**dict.fromkeys(feed.columns, "double")))
    stub.answers[f"/schemas/guids/{guid}"] = {"schema": schema}
    client = SchemaRegistryClient.new_client({"url": "mock://"})
    client.register_schema_full_response = lambda subject, schema, *_, **__: RegisteredSchema(
        schema_id=1, guid=guid, schema=schema, subject=subject, version=1
    )
    send(feed, 200, flat_avro(feed, client, **{"schema.id.serializer": header_schema_id_serializer}))
    feed.check(feed.drain(schema_registry=stub.url).selector)


def test_a_registry_that_is_down_is_waited_for_and_nothing_is_lost(feed, registry, client):
    with StubRegistry(behind=registry.url) as front:
        front.trouble = "hang up"
        feed.send(150)
        running = feed.start(schema_registry=front.url, stuck_after=1)
        running.reach(feed)
        send(feed, 150, flat_avro(feed, client))
        feed.send(150)
        wait_for(lambda: b"schema registry" in request(running.url + "/healthz")[1], "/healthz to name it")
        assert request(running.url + "/healthz")[0] == 503
        assert running.n() == 150
        running.stop()  # its last checkpoint must not pass the records that wait

        running = feed.start(schema_registry=front.url, stuck_after=5)
        wait_for(lambda: b"schema registry" in request(running.url + "/healthz")[1], "/healthz to name it")
        front.trouble = None
        running.reach(feed)
        wait_for(lambda: request(running.url + "/healthz")[0] == 200, "health")
        assert not running.stop().selector.skipped


def test_tls_and_a_password_from_the_environment_that_is_never_logged(feed, broker, registry, client):
    send(feed, 100, flat_avro(feed, client))
    with StubRegistry(registry.url, broker.certificate, broker.key) as front:
        front.login = "Basic " + base64.b64encode(b"me:right-s3cret").decode()
        flags = [*feed.flags(), "--until-end", "--schema-registry", front.url]
        flags += ["--schema-registry-ca", broker.certificate, "--schema-registry-username", "me"]
        wrong = cli(*flags, env={"IBOSS_SCHEMA_REGISTRY_PASSWORD": "wrong-s3cret"})
        right = cli(*flags, env={"IBOSS_SCHEMA_REGISTRY_PASSWORD": "right-s3cret"})
    assert wrong.returncode == 1 and "refuses the credentials" in wrong.stderr
    assert "n = 100" in right.stdout, right.stderr
    assert "s3cret" not in wrong.stderr + right.stderr and "Traceback" not in wrong.stderr


def test_a_bearer_token_from_a_file(feed, registry, client, tmp_path):
    send(feed, 100, flat_avro(feed, client))
    with StubRegistry(registry.url) as front:
        front.login = "Bearer abc"
        flags = [*feed.flags(), "--until-end", "--schema-registry-token-file", tmp_path / "token"]
        assert "needs --schema-registry" in cli(*flags).stderr
        (tmp_path / "token").write_text("abc\n")
        assert "n = 100" in cli(*flags, "--schema-registry", front.url).stdout


def test_refused_credentials_are_an_error_that_python_can_catch(feed, stub):
    stub.login = "Bearer x"
    feed.put(framed(1, b""))
    with pytest.raises(RegistryError, match="needs credentials"):
        feed.drain(schema_registry=stub.url)


def test_without_the_registry_the_error_names_its_flag(feed, client):
    send(feed, 30, flat_avro(feed, client))
    done = cli(*feed.flags(), "--until-end")
    assert done.returncode == 1
    assert "give --schema-registry" in done.stderr


def test_a_rerun_with_the_right_registry_does_not_pass_over_what_the_wrong_one_skipped(
    feed, client, registry, stub
):
    send(feed, 30, flat_avro(feed, client))
    assert feed.drain(schema_registry=stub.url).model.skipped == {"malformed": 30}
    with pytest.raises(ib.StateError, match=r"made with schema_registry=.*passed over 30 rows"):
        feed.drain(schema_registry=registry.url)


def test_debezium_counts_the_inserts_and_warns_of_the_rest_in_every_answer(feed):
    decimal = {"type": "bytes", "name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "9"}}
    table = {"type": "struct", "fields": [decimal | {"field": "y"}]}
    schema = {"type": "struct", "fields": [table | {"field": side} for side in ("before", "after")]}

    def event(op):
        def encode(row, _):
            row["y"] = base64.b64encode(round(row["y"] * 1e9).to_bytes(8, signed=True)).decode()
            payload = {"before": row if op in "ud" else None, "after": None if op == "d" else row, "op": op}
            return json.dumps({"schema": schema, "payload": payload}).encode()

        return encode

    for op, n in {"r": 100, "c": 400, "u": 500, "d": 50}.items():
        send(feed, n, event(op), op in "rc", lambda row: row.put(-1, round(row[-1] * 1e9) / 1e9))
    feed.put(None)
    with pytest.raises(ib.InputError, match=r"update or delete rows.*accept_changes=True"):
        feed.drain()
    feed.drain(dead_letter_topic=f"{feed.topic}-dead", accept_changes=True)
    assert not feed.read(f"{feed.topic}-dead")

    running = feed.start(stuck_after=2, accept_changes=True)  # from the checkpoints alone
    running.reach(feed)
    answer = running.get("/estimate")
    assert answer["skipped"] == {"cdc_update": 500, "cdc_delete": 50, "tombstone": 1}
    assert sum("not of the table as it is now" in warning for warning in answer["warnings"]) == 1


def test_csv_lines_and_the_error_that_leads_to_their_flags(feed):
    send(feed, 150, lambda row, _: ";".join(map(repr, row.values())).encode())
    done = cli(*feed.flags(), "--until-end", "--group", f"{feed.group}-first-try")
    assert done.returncode == 1
    assert "CSV needs --value-format csv" in done.stderr
    flags = ["--value-format", "csv", "--delimiter", ";", "--columns", ",".join(feed.columns)]
    assert "n = 150" in cli(*feed.flags(), "--until-end", *flags).stdout
    feed.check(feed.drain(value_format="csv", columns=feed.columns, delimiter=";").selector)


def test_produce_writes_avro_that_apache_avro_reads(new_feed, registry, client, tmp_path):
    feed = new_feed(partitions=1)
    flags = ["--bootstrap-servers", feed.address, "--topic", feed.topic, "--value-format", "avro"]
    (tmp_path / "data.csv").write_text("a,g,y\n1,u,2.5\n,v,inf\n3,,4\n")
    (tmp_path / "odd.csv").write_text("unit price,y\n1,2\n")
    assert "needs --schema-registry" in cli("produce", tmp_path / "data.csv", *flags).stderr
    flags += ["--schema-registry", registry.url]
    assert "'unit price' cannot be sent" in cli("produce", tmp_path / "odd.csv", *flags).stderr
    assert "Sent 3 rows in 3 messages" in cli("produce", tmp_path / "data.csv", *flags).stdout

    values = [each.value for each in feed.read(feed.topic)]
    schema = client.get_schema(int.from_bytes(values[0][1:5])).schema_str
    assert f"{feed.topic}-value" in client.get_subjects()
    reader = avro.io.DatumReader(avro.schema.parse(schema))
    assert [reader.read(avro.io.BinaryDecoder(io.BytesIO(value[5:]))) for value in values] == [
        {"a": 1, "y": 2.5, "g": "u"},
        {"a": None, "y": np.inf, "g": "v"},
        {"a": 3, "y": 4, "g": None},
    ]


def test_the_avro_stream_of_compose_reaches_its_daemon(feed, registry):
    services = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
    local = {"IBOSS_BOOTSTRAP_SERVERS": feed.address, "IBOSS_TOPIC": feed.topic}

    def run(service, words):
        env = services[service]["environment"] | local
        assert env["IBOSS_SCHEMA_REGISTRY"] == "http://registry:8081"
        return cli(*words, env=env | {"IBOSS_SCHEMA_REGISTRY": registry.url})

    run("avro-producer", [*services["avro-producer"]["command"], "--rows", 200])
    assert "n = 200" in run("daemon", [*services["daemon"]["command"][:-2], "--until-end"]).stdout


def test_the_documented_commands_and_snippet(broker, registry, capsys):
    outputs = []
    for line in "".join(blocks("docs/messages.md", "sh")).replace("\\\n", "").splitlines():
        words = line.replace("http://127.0.0.1:8081", registry.url).split()[1:]
        done = cli(*words, "--bootstrap-servers", broker.address)
        assert done.returncode == 0, done.stderr
        outputs.append(done.stdout)
    assert "n = 10,000" in outputs[1] and "_partition" in outputs[2]
    snippet = blocks("docs/messages.md", "python")[0]
    exec(snippet.replace("127.0.0.1:9092", broker.address).replace("http://127.0.0.1:8081", registry.url), {})
    assert capsys.readouterr().out == "10000\n"
