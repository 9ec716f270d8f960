"""Reaching a registry: logging in, TLS, outages, and the limits on what it may send."""

import base64
import logging
import socket
import subprocess
import sys
import uuid

import pytest

import iboss_stream as ib
from iboss_stream.kafka import TokenFile
from iboss_stream.kafka._messages import schemas
from iboss_stream.kafka._messages.registry import RegistryError, RegistryUnavailableError, SchemaRegistry
from tests.messages.reading import StubRegistry, decoder, framed, hint, rows

PAIR = {"type": "record", "name": "Pair", "fields": [{"name": n, "type": "long"} for n in "ay"]}
PAYLOAD = b"\x02\x04"
GOOD = framed(1, PAYLOAD)
SECRET = "s3:cr@t"
BASIC = "Basic " + base64.b64encode(f"me:{SECRET}".encode()).decode()


@pytest.fixture(autouse=True)
def no_wait_for_replicas(monkeypatch):
    monkeypatch.setattr(schemas, "_LAG_SECONDS", 0)


def reader(url, **login):
    return decoder(schema_registry=SchemaRegistry(url, **login))


def test_each_way_to_log_in(stub, tmp_path):
    stub.add(PAIR)
    stub.login = BASIC
    assert rows([GOOD], reader(stub.url, username="me", password=SECRET)) == [(1, 2)]
    assert rows([GOOD], reader(stub.url.replace("//", "//me:s3%3Acr%40t@"))) == [(1, 2)]
    stub.login = "Bearer one"
    assert rows([GOOD], reader(stub.url, token="one")) == [(1, 2)]

    (file := tmp_path / "token").write_text("one\n")
    renewing, later = reader(stub.url, token=TokenFile(file)), framed(stub.add(PAIR), PAYLOAD)
    assert rows([GOOD], renewing) == [(1, 2)]
    stub.login = "Bearer two"
    with pytest.raises(RegistryUnavailableError, match="refuses the credentials"):
        rows([later], renewing)
    file.unlink()
    with pytest.raises(RegistryUnavailableError, match="without a token"):
        rows([later], renewing)
    file.write_text("two\n")
    assert rows([later], renewing) == [(1, 2)]


def test_credentials_for_loopback_go_through_no_proxy(stub, monkeypatch):
    stub.add(PAIR)
    stub.login = BASIC
    with socket.socket() as proxy:
        proxy.bind(("127.0.0.1", 0))  # it does not listen, so a request through it would fail
        monkeypatch.setenv("http_proxy", f"http://127.0.0.1:{proxy.getsockname()[1]}")
        monkeypatch.setenv("no_proxy", "")
        assert rows([GOOD], reader(stub.url, username="me", password=SECRET)) == [(1, 2)]


def test_credentials_that_never_worked_are_an_error_that_does_not_quote_them(stub, caplog):
    caplog.set_level(logging.DEBUG)
    stub.login = "Bearer other"
    registry = SchemaRegistry(stub.url.replace("//", "//me:s3%3Acr%40t@"))
    with pytest.raises(RegistryError, match=r"refuses the credentials \(HTTP 401\)") as refusal:
        rows([GOOD], decoder(schema_registry=registry))
    assert type(refusal.value) is RegistryError
    said = f"{refusal.value} {registry!r} {caplog.text}"
    assert "s3" not in said and BASIC[6:] not in said
    with pytest.raises(RegistryError, match="needs credentials"):
        rows([GOOD], reader(stub.url))


@pytest.mark.parametrize(
    ("url", "login", "message"),
    [
        ("me:s3cret@127.0.0.1", {}, "must be http://"),
        ("http://me:s3cret/x@127.0.0.1", {}, "percent-encoded"),
        ("file:///s3cret", {}, "must be http://"),
        ("http://127.0.0.1", {"password": "s3cret"}, "both a user name and a password"),
        ("http://me:s3cret@127.0.0.1", {"token": "s3cret"}, "only one of"),
        ("http://127.0.0.1", {"token": "s3cret\nmore"}, "one line"),
        ("http://127.0.0.1", {"ca": "ca.pem"}, "must be https://"),
        ("https://127.0.0.1", {"ca": "absent.pem"}, "cannot load absent.pem"),
    ],
)
def test_wrong_settings_are_refused_at_once(url, login, message):
    with pytest.raises(ib.OptionError, match=message) as refusal:
        SchemaRegistry(url, **login)
    assert "s3cret" not in str(refusal.value)


def test_tls_checks_both_sides(tmp_path):
    cert, key = tmp_path / "cert.pem", tmp_path / "key.pem"
    request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=registry -addext subjectAltName=IP:127.0.0.1"
    subprocess.run(
        ["openssl", *request.split(), "-keyout", key, "-out", cert], check=True, capture_output=True
    )
    with StubRegistry(certificate=cert, key=key, mutual=True) as stub:
        stub.add(PAIR)
        assert rows([GOOD], reader(stub.url, ca=cert, cert=cert, key=key)) == [(1, 2)]
        with pytest.raises(RegistryUnavailableError, match="CERTIFICATE_VERIFY_FAILED"):
            rows([GOOD], reader(stub.url))
        with pytest.raises(RegistryUnavailableError):
            rows([GOOD], reader(stub.url, ca=cert))


@pytest.mark.parametrize(
    "trouble",
    ["hang up", (500, {}), (429, {}), (302, {}), (404, b"<html>"), (200, b"<html>"), (200, {"schema": None})],
    ids=str,
)
def test_a_registry_in_trouble_condemns_no_message(stub, trouble):
    stub.add(PAIR)
    waiting, stub.trouble = reader(stub.url), trouble
    with pytest.raises(RegistryUnavailableError, match=stub.url):
        rows([GOOD], waiting)
    assert "/elsewhere" not in stub.asked
    stub.trouble = None
    assert rows([GOOD], waiting) == [(1, 2)]
    stub.trouble = trouble
    assert rows([GOOD], waiting) == [(1, 2)]


def test_a_wrong_path_prefix_condemns_no_message(stub):
    with pytest.raises(RegistryUnavailableError, match="path prefix"):
        rows([GOOD], reader(stub.url + "/wrong"))


def test_the_next_replica_is_tried(stub):
    stub.add(PAIR)
    with StubRegistry() as first:
        first.trouble = (503, {})
        assert rows([GOOD], reader(f"{first.url},{stub.url}")) == [(1, 2)]


def test_an_unknown_id_costs_its_messages_and_is_asked_about_again_later(stub, monkeypatch):
    stub.add(PAIR)
    one, early = reader(stub.url), framed(2, PAYLOAD)
    assert rows([GOOD, early, framed(2**31, PAYLOAD), GOOD], one) == [(1, 2), *["malformed"] * 2, (1, 2)]
    assert "names schema 2, but the schema registry at" in hint(early, one)
    assert stub.asked.count("/schemas/ids/2") == 2  # the second time in case a replica was behind
    stub.add(PAIR)
    monkeypatch.setattr(schemas, "_UNKNOWN_SECONDS", 0)
    assert rows([early], one) == [(1, 2)]


def test_a_header_names_the_schema_before_the_value_does(stub):
    known, unknown = uuid.uuid4(), uuid.uuid4()
    stub.add(PAIR)
    stub.answers[f"/schemas/guids/{known}"] = stub.answers["/schemas/ids/1"]
    ids = [b"\1" + known.bytes, framed(1, b""), b"\1" + unknown.bytes, b"?", b"\1" + known.bytes]
    headers = [[("trace", None), ("__value_schema_id", each)] for each in ids] + [[("trace", b"1")]]
    found = rows([b"\0\4", PAYLOAD, PAYLOAD, PAYLOAD, None, GOOD], reader(stub.url), headers)
    assert found == [(0, 2), (1, 2), "malformed", "malformed", "tombstone", (1, 2)]


def test_the_cache_keeps_the_schemas_in_use_and_no_more(stub, monkeypatch):
    monkeypatch.setattr(schemas, "MAX_CACHED", 3)
    one = reader(stub.url)
    values = [framed(stub.add(PAIR), PAYLOAD) for _ in range(6)]
    for value in [*values, values[1]]:
        assert rows([value, GOOD, *(framed(n, b"") for n in range(50, 55))], one)[:2] == [(1, 2)] * 2
    assert stub.asked.count("/schemas/ids/1") == 1 and stub.asked.count("/schemas/ids/2") == 2


def nested(depth):
    return '{"type": "array", "items": ' * depth + '"long"' + "}" * depth


@pytest.mark.parametrize(
    ("schema", "kind", "said"),
    [
        (PAIR | {"doc": "x" * 2**20}, None, "larger than the limit of 1,048,576 bytes"),
        (PAIR | {"doc": "x" * 2**23}, None, "larger than the limit of 1,048,576 bytes"),
        (nested(101), None, "nested more than 100 deep"),
        (nested(20_000), "JSON", "nested more than 100 deep"),
        ("message A {" * 5000 + "}" * 5000, "PROTOBUF", "no valid Protobuf schema"),
        ('import "../../outside.proto"; message A {}', "PROTOBUF", "no valid Protobuf schema"),
        ("{", None, "not JSON"),
        (
            {"type": "record", "name": "A", "fields": [{"name": "a", "type": "B"}]},
            None,
            "no valid Avro schema",
        ),
        ("<schema/>", "XSD", "none that can be read"),
    ],
    ids=lambda each: str(each)[:20],
)
def test_an_unusable_schema_costs_its_own_messages(stub, schema, kind, said):
    stub.add(PAIR)
    one, bad = reader(stub.url), framed(stub.add(schema, kind), PAYLOAD)
    assert rows([bad, GOOD, bad], one) == ["malformed", (1, 2), "malformed"]
    assert said in hint(bad, one)


def test_references_are_bounded(stub):
    ids = {f"r{number}": stub.add("{}", "JSON") for number in range(101)}
    assert "more than 100 references" in hint(framed(stub.add("{}", "JSON", ids), b"{}"), reader(stub.url))
    circular = stub.add("{}", "JSON", {"itself": 103})
    assert rows([framed(circular, b'{"a": 1, "y": 2}')], reader(stub.url)) == [(1, 2)]


def test_a_stated_format_excludes_other_schemas_and_bare_values(stub):
    stub.add(PAIR)
    values = [GOOD, framed(stub.add("{}", "JSON"), b'{"a": 1, "y": 2}'), b'{"a": 1, "y": 2}']
    assert rows(values, decoder(value_format="avro", schema_registry=stub.url)) == [
        (1, 2),
        *["malformed"] * 2,
    ]
    assert rows(values, decoder(value_format="json", schema_registry=stub.url)) == [
        "malformed",
        (1, 2),
        (1, 2),
    ]


def test_missing_codecs_name_the_extra_at_the_start(stub, monkeypatch):
    monkeypatch.setitem(sys.modules, "fastavro", None)
    with pytest.raises(ib.MissingExtraError, match="'registry' extra"):
        reader(stub.url)
    decoder(value_format="json", schema_registry=stub.url)
