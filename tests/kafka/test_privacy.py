"""Rows and secrets stay where the user put them."""

import json
import socket
import urllib.request

import pytest
from kafka import errors

import iboss_stream as ib
from iboss_stream._cli.kafka_flags import ConnectionFlags, RegistryFlags
from iboss_stream.kafka import ClientCredentials, Daemon, SchemaRegistry
from iboss_stream.kafka._client.cluster import Cluster
from iboss_stream.kafka._client.internals import NetClient
from iboss_stream.kafka._web import is_loopback
from tests.kafka.support import Feed, request, wait_for
from tests.kafka.windows import FOR_EVER

PRIVATE = "ann@example.org"
CODE = 987654321


@pytest.fixture(scope="module")
def served(broker):
    """A daemon with default settings, on a topic that has private text wherever a warning might quote it."""
    with Feed(broker.address, partitions=1, configs=FOR_EVER) as feed:
        good = [feed.record(row) | {"store": "a", "user": "bo"} for row in feed.draw(300)]
        feed.put(f"{PRIVATE} wrote this".encode())
        feed.put(json.dumps({PRIVATE: 1}).encode())
        odd = [{"z1": PRIVATE}] * 20 + [{"z2": CODE}] * 3 + [{"user": PRIVATE}, {"user": PRIVATE.title()}]
        feed.put(json.dumps(good + [row | cells for row, cells in zip(good, odd, strict=False)]).encode())
        model = ib.Grouped(feed.model(absorb="user"), "store")
        member = feed.start(model, http_rows=False, output_topic=f"{feed.topic}-out", every=0.1)
        wait_for(lambda: member.n() == 305 and feed.read(f"{feed.topic}-out"))
        yield feed, member


def test_what_is_published_or_served_names_only_the_reason_column_and_offset(served):
    feed, member = served
    paths = (
        "/",
        "/?key=a",
        "/estimate",
        "/estimate?key=a",
        "/estimate?method=iboss",
        "/groups",
        "/metrics",
        "/healthz",
    )
    texts = [request(member.url + path)[1] for path in paths]
    texts.append(
        request(member.url + "/predict", b'{"z1": 1, "z2": 1, "z3": 1, "store": "a", "user": "bo"}')[1]
    )
    sent = feed.read(f"{feed.topic}-out")[-1].value
    for text in map(bytes.decode, (*texts, sent)):
        assert PRIVATE not in text.lower() and str(CODE) not in text
    warnings = " ".join(json.loads(sent)["warnings"])
    assert "a malformed record (first at partition 0, offset 0" in warnings
    assert "not a number in 'z1' (first at partition 0, offset 2, item 300)" in warnings
    assert "'z2' holds a value far" in warnings and "levels of 'user' look alike" in warnings
    assert "21 unreadable" in member.get("/healthz")["problems"][0]


def test_rows_are_served_only_on_request(served):
    _, member = served
    for path in ("/subdata", "/diagnostics", "/state", "/st%61te"):
        status, text = request(member.url + path)
        assert status == 403 and "http_rows=True" in json.loads(text)["error"], path
    for path in ("/", "/?key=a"):
        status, page = request(member.url + path)
        assert status == 200 and b"<img" in page
        assert not any(text in page for text in (b"suspicious", b"against each covariate", b"Residuals"))


@pytest.mark.parametrize(
    ("host", "status"),
    [("localhost:80", 200), ("[::1]:80", 200), ("site.example", 403), ("127.0.0.1.site.example:80", 403)],
)
def test_on_loopback_a_foreign_host_header_is_refused(served, host, status):
    assert request(urllib.request.Request(served[1].url + "/metrics", headers={"Host": host}))[0] == status


@pytest.fixture
def offline(monkeypatch):
    """The tests below judge the text of an address. Nothing in them can look it up or connect."""

    def refuse(*_, **__):
        raise AssertionError("it tried to use the network")

    for name in ("getaddrinfo", "gethostbyname", "create_connection"):
        monkeypatch.setattr(socket, name, refuse)
    monkeypatch.setattr(Cluster, "_connect", refuse)


def daemon(**options):
    return Daemon(ib.Selector(features=["x"], target="y"), "t", **options)


LOGIN = {"sasl_username": "me", "sasl_password": "s3cret"}
SECRETS = {
    "broker": lambda host, tls, **allow: daemon(
        bootstrap_servers=f"127.0.0.1:1,{host}:1", client=ConnectionFlags(tls=tls, **LOGIN).client(), **allow
    ),
    "registry": lambda host, tls, **allow: SchemaRegistry(
        f"http{'s' * tls}://{host}:1", token="s3cret", **allow
    ),
    "registry's URL": lambda host, tls, **allow: daemon(
        schema_registry=f"http{'s' * tls}://me:s3cret@{host}:1", **allow
    ),
    "registry's flags": lambda host, tls, allow_plaintext=False: RegistryFlags(
        f"http{'s' * tls}://{host}:1", "me", "s3cret"
    ).connect(allow_plaintext),
    "token server": lambda host, tls, **allow: ClientCredentials(
        f"http{'s' * tls}://{host}:1/token", "me", "s3cret", **allow
    ),
    "token server's flags": lambda host, tls, **allow: ConnectionFlags(
        oauth_token_url=f"http{'s' * tls}://{host}",
        oauth_client_id="me",
        oauth_client_secret="s3cret",
        **allow,
    ).client(),
}


@pytest.mark.parametrize("peer", SECRETS)
def test_a_secret_leaves_loopback_only_with_tls_or_consent(offline, peer):
    for host in ("kafka.invalid", "localhost.invalid", "127.0.0.1.invalid"):
        with pytest.raises(ib.OptionError, match=r"in the clear.*allow_plaintext=True") as refusal:
            SECRETS[peer](host, False)
        assert host in str(refusal.value) and "s3cret" not in str(refusal.value)
    assert SECRETS[peer]("kafka.invalid", False, allow_plaintext=True)
    assert SECRETS[peer]("kafka.invalid", True)
    for host in ("LocalHost", "127.0.0.2", "[::1]"):
        assert SECRETS[peer](host, False)


def test_produce_is_held_to_the_same_and_no_secret_means_no_refusal(offline):
    with pytest.raises(ib.OptionError, match="in the clear"):
        Cluster("kafka.invalid:1", ConnectionFlags(**LOGIN).client())
    assert daemon(bootstrap_servers="kafka.invalid:1", schema_registry="http://registry.invalid")


def test_a_broker_that_the_cluster_names_is_judged_before_any_connection(offline):
    network = NetClient(is_loopback, bootstrap_servers="kafka.invalid:1")  # its loop is never started
    (broker,) = network.cluster.bootstrap_brokers()
    with pytest.raises(errors.NodeNotReadyError, match="in the clear"):
        network._manager.get_connection(broker.node_id)
    network.close()
