"""kafka-python's clients, with two changes.

One dead or frozen broker holds up only its own partitions, and the input is read without a Python object for
each record. This is the only module that builds on the library's internals, which are those of version 3.0.
`tests/kafka/test_internals.py` names them.
"""
# ruff: noqa: SLF001

from __future__ import annotations

import contextlib
import io
import mmap
import random
import socket
import ssl
import time
from collections.abc import Callable, Collection
from typing import Any

from kafka import KafkaAdminClient, KafkaConsumer, errors
from kafka.consumer.fetcher import Fetcher
from kafka.net.compat import KafkaNetClient
from kafka.net.manager import KafkaConnectionManager
from kafka.net.selector import NetworkSelector

from iboss_stream.kafka._client.compression import Unpacker
from iboss_stream.kafka._client.splitter import LogSlice, Splitter

SLOW_SECONDS = 1.0
"""A broker that owes an answer for this long is asked only if there is no other."""
_BOOTSTRAP_TURN_MS = 4_000  # for each of several bootstrap servers, and longer after each failure
_LENGTH_BYTES = 4  # each response follows its length
_SMALL_BYTES = 2**16
_BYTES_A_RECORD = 256  # towards `max_poll_records`, a large message counts as several


class _LargeResponse:
    """A file for the library to parse a response from. It lends the body, where BytesIO would copy it."""

    def __init__(self, view: memoryview) -> None:
        self._view = view
        self._at = 0

    def read(self, size: int | None = None) -> bytes | memoryview:
        part = self._view[self._at :][:size]
        self._at += len(part)
        return part if size is None else bytes(part)

    def seek(self, at: int) -> None:
        self._at = at


class _Receiver:
    """Reads each response straight into one buffer, which is used again for the next.

    The library reads 4 KiB at a time, and copies a response six times. With that, the daemon takes a fifth
    more CPU time on JSON, and two fifths more on Arrow.
    """

    def __init__(self, link: socket.socket, parser: Any) -> None:
        self._link = link
        self._parser = parser
        self._buffer = memoryview(bytearray(_SMALL_BYTES))
        self._filled = 0
        self._length: int | None = None  # of the response under way, once that is known
        self._responses: list[Any] = []

    def receive(self) -> tuple[bytes, Exception | None]:
        """Read until the socket has no more. The library gets no bytes, and then calls `take_responses`."""
        try:
            while True:
                wanted = _LENGTH_BYTES if self._length is None else self._length
                if self._filled == wanted:
                    self._use(self._buffer[:wanted])
                elif count := self._link.recv_into(self._buffer[self._filled : wanted]):
                    self._filled += count
                else:
                    return b"", errors.KafkaConnectionError("socket disconnected")
        except (BlockingIOError, InterruptedError, ssl.SSLWantReadError, ssl.SSLWantWriteError):
            return b"", None
        except errors.KafkaProtocolError as error:
            return b"", error
        except Exception as error:  # or the connection would stay open with nobody reading it
            return b"", errors.KafkaConnectionError(error)

    def take_responses(self, _: bytes) -> list[Any]:
        taken = self._responses
        self._responses = []
        return taken

    def _use(self, piece: memoryview) -> None:
        self._filled = 0
        if self._length is not None:
            self._length = None
            file = _LargeResponse(piece) if len(piece) > _SMALL_BYTES else io.BytesIO(piece)
            self._responses.append(self._parser._process_response(file))
            return
        self._length = int.from_bytes(piece, signed=True)
        self._parser._validate_frame_size(self._length)
        if self._length > len(self._buffer):
            # Apart from the heap, which then has room to reuse for the records. Unfilled pages cost nothing.
            self._buffer = memoryview(mmap.mmap(-1, 2 * self._length, access=mmap.ACCESS_COPY))


class _Connections(KafkaConnectionManager):
    """All of this runs on the client's I/O thread."""

    def __init__(self, net: NetworkSelector, may_reach: Callable[[str], bool], **configs: Any) -> None:
        super().__init__(net, **configs)
        self._may_reach = may_reach
        self._absent: Collection[int] = ()
        self._seeds = self.cluster.bootstrap_brokers()
        self.cluster.bootstrap_brokers = self._promising_seeds
        # The library accepts this option but does not pass it on. A deleted topic would come back.
        self.cluster.config["allow_auto_create_topics"] = False

    def get_connection(self, node_id: Any, timeout_ms: float | None = None, **options: Any) -> Any:
        if timeout_ms is not None and len(self._seeds) > 1 and self.cluster.is_bootstrap(node_id):
            # A frozen server accepts the connection, and would use up the time meant for all of them.
            timeout_ms = min(timeout_ms, _BOOTSTRAP_TURN_MS * (1 + self._failures(node_id)))
        if (node := self.cluster.broker_metadata(node_id)) and not self._may_reach(node.host):
            raise errors.NodeNotReadyError(f"broker {node_id} would get the credentials in the clear")
        try:
            return super().get_connection(node_id, timeout_ms, **options)
        except errors.UnknownBrokerIdError as error:  # the library would take this as final
            self.cluster.request_update()
            raise errors.NodeNotReadyError(f"broker {node_id} is not in the cluster now") from error

    async def _connect(self, node: Any, conn: Any, *arguments: Any, **options: Any) -> None:
        def connection_made(transport: Any) -> None:
            del conn.connection_made  # back to the library's own
            conn.connection_made(transport)
            receiver = _Receiver(transport._sock, conn.parser)
            transport._sock_recv = receiver.receive
            conn.parser.receive_bytes = receiver.take_responses

        conn.connection_made = connection_made
        await super()._connect(node, conn, *arguments, **options)

    def least_loaded_node(self) -> Any:
        """The bootstrap servers are the last resort, for when all the brokers that we know have gone."""
        nodes = [each.node_id for each in (*self.cluster.brokers(), *self._seeds)]
        ready = [node for node in nodes if node not in self._absent and not self.connection_delay(node)]
        return min(ready, key=self._burden, default=None)

    def leave(self, absent: Collection[int]) -> None:
        self._absent = absent
        for broker in absent:
            for node in (broker, f"coordinator-{broker}"):
                if connection := self._conns.get(node):
                    connection.close(errors.KafkaConnectionError(f"broker {broker} has left the cluster"))
        self.cluster.request_update()

    def _burden(self, node: Any) -> tuple[Any, ...]:
        """A sort key: healthy nodes first, then known brokers, connected ones, idle ones, and by chance."""
        connection = self._conns.get(node)
        asked_at = [sent for _, _, sent, *_ in connection.in_flight_requests] if connection else []
        slow = bool(asked_at) and time.monotonic() - asked_at[0] >= SLOW_SECONDS / 2
        connected = bool(connection and connection.connected)
        doubtful = slow or bool(self._failures(node) and not connected)
        return doubtful, self.cluster.is_bootstrap(node), not connected, len(asked_at), random.random()

    def _failures(self, node: Any) -> int:
        return self._backoff.get(node, (0,))[0]

    def _promising_seeds(self) -> list[Any]:
        fewest = min(self._failures(each.node_id) for each in self._seeds)
        return [each for each in self._seeds if self._failures(each.node_id) == fewest]


class NetClient(KafkaNetClient):
    """The network layer of every client that we make."""

    def __init__(self, may_reach: Callable[[str], bool] = bool, **configs: Any) -> None:
        """`may_reach` judges each broker's host, before any connection to it."""
        net = NetworkSelector(**configs)
        super().__init__(net, _Connections(net, may_reach, **configs))

    def leave(self, absent: Collection[int]) -> None:
        """Stop waiting for brokers that the cluster has given up on. Safe from any thread."""
        with contextlib.suppress(RuntimeError, OSError):  # this client is closed
            self._net.call_soon_threadsafe(lambda: self._manager.leave(absent))


class RequestSender(KafkaAdminClient):
    """Sends requests without waiting. The library's own methods wait for each broker in turn."""

    def post(self, request: Any, node: int | None, reply: Callable[[Any], object]) -> None:
        """`reply` gets the response or the error. With no node, the most promising one is asked."""

        async def send() -> None:
            self._manager.send(request, node_id=node).add_both(reply)

        try:
            self._net.run(send)
        except RuntimeError as error:
            raise errors.KafkaConnectionError("the client is closed") from error


class _FetchedPartition(Fetcher.PartitionRecords):
    """One partition's share of a fetch. Where the library takes records from it, it gets one `LogSlice`."""

    def __init__(self, place: Any, splitter: Splitter, on_drain: Callable[[Any], None]) -> None:
        super().__init__(splitter.offset, place, None, on_drain=on_drain)
        self._splitter = splitter

    def take(self, n: int) -> list[LogSlice]:
        splitter = self._splitter
        taken = [] if splitter.exhausted else [splitter.take(n)]
        # The library moves the consumer's position to these two.
        self.next_fetch_offset = splitter.offset
        self.leader_epoch = splitter.epoch
        self.bytes_read += len(taken)  # a partition that has brought anything goes last in the next fetch
        if splitter.exhausted:
            self.drain()
        return taken


class _SliceFetcher(Fetcher):
    def __init__(self, *arguments: Any, **configs: Any) -> None:
        super().__init__(*arguments, **configs)
        self._unpacker = Unpacker(configs["receive_message_max_bytes"])

    def _parse_fetched_data(self, fetch: Any) -> _FetchedPartition | None:
        """The library still judges the response: its error, its leader epoch, and whether it is stale."""
        damage = None
        try:
            if (unread := super()._parse_fetched_data(fetch)) is None:
                return None
            unread.drain()  # it refers to itself, and would hold the bytes until the next garbage collection
        except errors.CorruptRecordError:
            damage = "the broker finds it corrupt"
        except errors.KafkaError as error:
            if type(error) is not errors.KafkaError:  # the plain one says that not even one batch is whole
                raise
            damage = "its length is wrong"
        place = fetch.topic_partition
        data = bytes(fetch.partition_data.records or b"")
        transactions = fetch.partition_data.aborted_transactions or ()
        aborted = [(each.first_offset, each.producer_id) for each in transactions]
        splitter = Splitter(place.partition, data, fetch.fetched_offset, aborted, self._unpacker)
        if splitter.exhausted and (damage or data):
            splitter.give_up(damage or "its length is wrong")
        return _FetchedPartition(place, splitter, self._on_partition_records_drain)

    def _append(self, drained: Any, part: Any, max_records: int, update_offsets: bool) -> int:
        """Returns how much of `max_records` the slice uses up, which bounds a poll's time and memory."""
        if not super()._append(drained, part, max_records, update_offsets):
            return 0
        taken = drained[part.topic_partition][-1]
        return max(len(taken.messages), taken.messages.values.total_length() // _BYTES_A_RECORD)


class SliceConsumer(KafkaConsumer):
    """Reads committed records, as slices of the log. Its position moves only by what `slices` returns."""

    def __init__(self, **configs: Any) -> None:
        super().__init__(**configs, isolation_level="read_committed")
        self._fetcher = _SliceFetcher(self._client, self._subscription, metrics=None, **self.config)

    def slices(self, timeout_ms: int) -> list[LogSlice]:
        """Poll once. The slices of each partition are in order."""
        found = [each for slices in self.poll(timeout_ms=timeout_ms).values() for each in slices]
        if found:  # after a poll that had to wait, the library would ask for more only at the next one
            self._fetcher.send_fetches()
        return found
