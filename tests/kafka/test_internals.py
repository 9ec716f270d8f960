"""All that `_client/internals.py` relies on in kafka-python. Run this before admitting a new version."""

import inspect
import re
import socket
import threading
from pathlib import Path

import pytest
from kafka import KafkaAdminClient, KafkaConsumer, errors
from kafka.cluster import ClusterMetadata
from kafka.consumer.fetcher import CompletedFetch, Fetcher
from kafka.net.compat import KafkaNetClient
from kafka.net.connection import KafkaConnection
from kafka.net.manager import KafkaConnectionManager
from kafka.net.selector import NetworkSelector
from kafka.net.transport import KafkaSSLTransport, KafkaTCPTransport
from kafka.protocol.consumer import FetchRequest, FetchResponse
from kafka.protocol.parser import KafkaProtocol

import iboss_stream
from iboss_stream.kafka._client.internals import _Receiver

# The methods that we call or replace, with their first parameters.
METHODS = {
    Fetcher.__init__: "client subscriptions",
    Fetcher._parse_fetched_data: "completed_fetch",
    Fetcher._append: "drained part max_records update_offsets",
    Fetcher._on_partition_records_drain: "partition_records",
    Fetcher.send_fetches: "",
    Fetcher.PartitionRecords.__init__: "fetch_offset tp records",
    Fetcher.PartitionRecords.take: "n",
    Fetcher.PartitionRecords.drain: "",
    KafkaConnectionManager._connect: "node conn",
    KafkaConnectionManager.get_connection: "node_id timeout_ms",
    KafkaConnectionManager.least_loaded_node: "",
    KafkaConnectionManager.connection_delay: "node_id",
    KafkaConnectionManager.send: "request node_id",
    KafkaConnection.connection_made: "transport",
    KafkaProtocol._process_response: "read_buffer",
    KafkaProtocol._validate_frame_size: "nbytes",
    KafkaNetClient.__init__: "net manager",
    NetworkSelector.call_soon_threadsafe: "callback",
    NetworkSelector.run: "coro",
    ClusterMetadata.bootstrap_brokers: "",
    ClusterMetadata.is_bootstrap: "node_id",
}
# What the library's own code must say, for our replacements to be called and believed.
USES = {
    KafkaConsumer.__init__: ["self._fetcher = Fetcher(", "self._client, self._subscription, metrics="],
    KafkaConsumer._poll_once: ["self._fetcher.fetch_records("],
    KafkaAdminClient.__init__: ["self._manager =", "self._net ="],
    Fetcher.fetched_records: ["= self._parse_fetched_data(", "records_remaining -= self._append("],
    Fetcher._parse_fetched_data: ['raise Errors.KafkaError("Failed to make progress', "raise error_type("],
    Fetcher._append: [
        "if part.next_fetch_offset == position.offset",
        "drained[tp].extend(part_records)",
        "part.next_fetch_offset, '', part.leader_epoch",
    ],
    Fetcher._on_partition_records_drain: ["partition_records.bytes_read > 0"],
    KafkaConnectionManager.__init__: ["self._conns =", "self._backoff ="],
    KafkaConnectionManager._connect: ["conn.connection_made(transport)"],
    KafkaConnection.connection_made: ["self.parser = KafkaProtocol("],
    KafkaConnection.data_received: ["responses = self.parser.receive_bytes(data)", "future, sent_time,"],
    KafkaTCPTransport.__init__: ["self._sock = sock"],
    KafkaTCPTransport._read_from_sock: ["recvd_data, err = self._sock_recv()", "data_received(recvd_data)"],
    KafkaSSLTransport.__init__: ["wrap_socket("],
}


def test_the_methods_have_the_parameters_that_we_expect():
    for method, names in METHODS.items():
        found = list(inspect.signature(method).parameters)[1:]
        assert found[: len(names.split())] == names.split(), method.__qualname__
    assert {"topic_partition", "fetched_offset", "partition_data"} <= set(CompletedFetch._fields)


def test_the_library_calls_what_we_replace():
    for method, phrases in USES.items():
        for phrase in phrases:
            assert phrase in inspect.getsource(method), method.__qualname__


def test_no_other_module_imports_the_internals():
    package = Path(iboss_stream.__file__).parent
    imported = {
        (path.name, module)
        for path in package.rglob("*.py")
        for module in re.findall(
            r"^\s*(?:from|import) (kafka\.[\w.]+)", path.read_text("utf-8"), re.MULTILINE
        )
    }
    public = ("kafka.protocol.", "kafka.record", "kafka.net.sasl.oauth", "kafka.errors")
    assert {name for name, module in imported if not module.startswith(public)} == {"internals.py"}


def fetch_response(parser, records):
    """What a broker would answer to a request that the parser has just sent."""
    correlation_id = parser.send_request(FetchRequest(version=12))
    topic = FetchResponse.FetchableTopicResponse
    answer = FetchResponse(
        responses=[topic(topic="t", partitions=[topic.PartitionData(records=records)])], version=12
    )
    answer.with_header(correlation_id=correlation_id)
    return bytes(answer.encode(header=True, framed=True))


@pytest.fixture
def link():
    ours, theirs = socket.socketpair()
    with ours, theirs:
        ours.setblocking(False)
        yield ours, theirs


def test_a_parsed_response_keeps_nothing_of_the_buffer_that_the_next_one_overwrites(link):
    parser = KafkaProtocol()
    receiver = _Receiver(link[0], parser)
    contents = [b"a" * 300_000, b"", b"b" * 200_000, b"c" * 10]
    stream = b"".join(fetch_response(parser, each) for each in contents)
    link[1].send(stream[:2])  # not even a whole length
    assert receiver.receive() == (b"", None)
    threading.Thread(target=link[1].sendall, args=(stream[2:],)).start()
    responses = []
    while len(responses) < len(contents):
        assert receiver.receive() == (b"", None)
        responses += receiver.take_responses(b"")
    assert [each.responses[0].partitions[0].records for _, each in responses] == contents


@pytest.mark.parametrize(
    ("sent", "kind"),
    [(b"HTTP", errors.InvalidReceiveError), (b"\0\0\0\x09half", errors.KafkaConnectionError)],
)
def test_a_wrong_length_or_a_closed_socket_ends_the_connection(link, sent, kind):
    link[1].send(sent)
    link[1].close()
    assert type(_Receiver(link[0], KafkaProtocol()).receive()[1]) is kind
