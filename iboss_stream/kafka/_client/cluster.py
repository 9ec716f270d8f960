"""Connections to a Kafka cluster, and the questions we ask it."""

from __future__ import annotations

import contextlib
import difflib
import logging
import queue
import time
import weakref
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any, NamedTuple

from kafka import KafkaConsumer, KafkaProducer, errors
from kafka.protocol.admin import CreateTopicsRequest, DescribeConfigsRequest
from kafka.protocol.consumer import ListOffsetsRequest, OffsetForLeaderEpochRequest, OffsetSpec
from kafka.protocol.metadata import MetadataRequest

from iboss_stream._daemon_options import REPLICAS
from iboss_stream._errors import ClusterError, OptionError
from iboss_stream.kafka._client.failures import TopicRefusedError
from iboss_stream.kafka._client.internals import SLOW_SECONDS, NetClient, RequestSender
from iboss_stream.kafka._client.options import (
    CLIENT_DEFAULTS,
    check_client_options,
    logs_in_without_tls,
    server_list,
)
from iboss_stream.kafka._log import log
from iboss_stream.kafka._web import is_loopback, refuse_plaintext

# At DEBUG these print the client's settings and every byte sent, passwords included.
_INDISCREET_LOGGERS = ("kafka.admin.client", "kafka.net.connection", "kafka.protocol.parser")
NO_ID = "None"
"""Stored in checkpoints, for a topic whose id the protocol does not tell."""
_TIMEOUT_SECONDS = 10.0
_TOPIC_RESOURCE = 2  # the protocol's code for a topic, among things that have settings
_REFUSALS = (
    errors.PolicyViolationError,
    errors.InvalidConfigurationError,
    errors.InvalidRequestError,
    errors.InvalidReplicationFactorError,
)
_TIMEOUTS = (errors.KafkaTimeoutError, errors.RequestTimedOutError)


class Leader(NamedTuple):
    broker: int
    epoch: int
    """Rises with each election. Negative if the protocol does not tell it."""


@dataclass(frozen=True)
class Topic:
    name: str
    id: str
    """Changes when the topic is deleted and created again. Before Kafka 2.8 it is `NO_ID`."""
    partitions: tuple[int, ...]
    replicas: int
    leaders: Mapping[int, Leader]
    """Of the partitions that have one."""

    def replication(self) -> dict[str, str]:
        """Settings that make a new topic as safe as this one, and writable while one broker is down."""
        if self.replicas == 1:
            return {}  # the cluster's default is no worse
        return {REPLICAS: str(self.replicas), "min.insync.replicas": "2" if self.replicas > 2 else "1"}


class Cluster(contextlib.ExitStack):
    """Makes clients that share one configuration. Closing it closes its producers and readers.

    The questions may be asked from any thread. One about partitions goes to all their leaders at once, and
    fails if a leader gives no answer in time. With `partial`, its answer lacks those partitions instead.
    """

    def __init__(
        self,
        servers: str | Sequence[str],
        options: Mapping[str, Any] | None = None,
        allow_plaintext: bool = False,
    ) -> None:
        super().__init__()
        options = check_client_options(options)
        self._servers = server_list(servers)
        self._loopback_only = logs_in_without_tls(options) and not allow_plaintext
        self._check_hosts(self._servers)
        self._where = ",".join(self._servers)
        self._options = CLIENT_DEFAULTS | options
        if tokens := options.get("sasl_oauth_token_provider"):
            self._options.setdefault("sasl_mechanism", "OAUTHBEARER")
            tokens.token()  # a wrong secret is told at once, not as a failure to connect
        for name in _INDISCREET_LOGGERS:
            logging.getLogger(name).addFilter(_above_debug)
        self._networks: list[weakref.ref[NetClient]] = []
        self._seen: frozenset[int] = frozenset()
        self._absent: frozenset[int] = frozenset()
        self._requests = self._connect(RequestSender, {})
        self.callback(self._requests.close)

    def consumer(self, kind: type = KafkaConsumer, *, joins: bool = False, **settings: Any) -> Any:
        """A static member's name is only for the one consumer that `joins` the group."""
        return self._connect(kind, {"enable_auto_commit": False} | settings, joins)

    def producer(self, **settings: Any) -> KafkaProducer:
        """Whoever sends must wait for the delivery, since closing gives up on it."""
        producer = self._connect(KafkaProducer, {"acks": "all"} | settings)
        self.callback(_abandon, producer)
        return producer

    # Topics

    def find(self, name: str) -> Topic | None:
        (found,) = self._metadata([name]).topics
        error = errors.for_code(found.error_code)
        if error is errors.UnknownTopicOrPartitionError:
            return None
        if error is not errors.NoError:
            raise error(name)
        parts = {each.partition_index: each for each in found.partitions}
        leaders = {n: Leader(p.leader_id, p.leader_epoch) for n, p in parts.items() if p.leader_id >= 0}
        replicas = min(len(each.replica_nodes) for each in parts.values())
        return Topic(name, str(found.topic_id or NO_ID), tuple(sorted(parts)), replicas, leaders)

    def require(self, name: str) -> Topic:
        """A topic that should be there. A broker may take a moment to hear of a new one."""
        if topic := _awaited(lambda: self.find(name), seconds=2):
            return topic
        names = [each.name for each in self._metadata(None).topics]
        close = difflib.get_close_matches(name, names, n=1, cutoff=0.8)
        hint = f"did you mean {close[0]!r}?" if close else "create it first"
        raise ClusterError(f"there is no topic {name!r} at {self._where}; {hint}")

    def ensure(self, name: str, partitions: int = 1, optional: Mapping[str, str] | None = None) -> Topic:
        """The topic, created if it is not there."""
        return self.find(name) or self.create(name, partitions, {}, optional or {})

    def create(
        self, name: str, partitions: int, needed: Mapping[str, str], optional: Mapping[str, str]
    ) -> Topic:
        """Create a topic, without those optional settings that the cluster's rules forbid."""
        kept = {key: value for key, value in optional.items() if key not in needed}
        while reason := self._try_creating(name, partitions, {**kept, **needed}):
            if not kept:
                settings = "".join(f" with {key}={value}" for key, value in list(needed.items())[:1])
                raise TopicRefusedError(
                    f"the cluster refuses to create topic {name!r} ({reason}); create it yourself{settings}"
                )
            # Drop the settings that the broker names, or else all but replication, which goes last.
            named = [key for key in kept if key in reason]
            dropped = named or [key for key in kept if key != REPLICAS] or [REPLICAS]
            log.warning("topic %s was refused (%s), so trying without %s", name, reason, ", ".join(dropped))
            kept = {key: value for key, value in kept.items() if key not in dropped}
        if topic := _awaited(lambda: self._if_ready(name), seconds=30):
            return topic
        raise errors.KafkaTimeoutError(f"topic {name!r} was created but has not appeared")

    def settings(self, name: str) -> dict[str, str]:
        """A topic's settings. Empty if this account may not see them."""
        resources = [(_TOPIC_RESOURCE, name, None)]
        (found,) = self._ask_any(lambda: DescribeConfigsRequest(resources=resources)).results
        error = errors.for_code(found.error_code)
        if error is not errors.NoError and not issubclass(error, errors.AuthorizationError):
            raise error(name)
        return {each.name: each.value for each in found.configs}

    def _try_creating(self, name: str, partitions: int, settings: dict[str, str]) -> str | None:
        """The broker's reason, if it refuses these settings."""
        new = CreateTopicsRequest.CreatableTopic(
            name=name,
            num_partitions=partitions,
            replication_factor=int(settings.pop(REPLICAS, -1)),
            assignments=[],
            configs=list(settings.items()),
        )
        request = CreateTopicsRequest(
            topics=[new], timeout_ms=int(_TIMEOUT_SECONDS * 1000), validate_only=False
        )
        controller = self._metadata([]).controller_id
        if (response := self._ask_each({controller: request}, _TIMEOUT_SECONDS).get(controller)) is None:
            raise errors.KafkaTimeoutError(f"no answer to the request to create topic {name!r}")
        error = errors.for_code(response.topics[0].error_code)
        reason = response.topics[0].error_message
        if error in _REFUSALS:
            return reason or error.__name__
        if error is errors.NoError:
            log.info("created topic %s", name)
        elif error is not errors.TopicAlreadyExistsError:  # another member was quicker
            raise error(f"cannot create topic {name!r}: {reason}")
        return None

    def _if_ready(self, name: str) -> Topic | None:
        topic = self.find(name)
        is_ready = topic and len(self.end_offsets(topic, partial=True)) == len(topic.partitions)
        return topic if is_ready else None

    def has_members(self, group: str) -> bool:
        return bool(self._requests.describe_groups([group])[group]["members"])

    # Partitions

    def start_offsets(self, topic: Topic, start: str | datetime) -> dict[int, int]:
        """For "earliest", "latest" or a time. A partition with no record so late begins at its end."""
        if start == "earliest":
            return self.first_offsets(topic)
        ends = self.end_offsets(topic)  # first, so that no record falls between the answers
        if isinstance(start, str):
            return ends
        found = self._offsets_at(max(0, round(start.timestamp() * 1000)), topic)
        return {number: offset if offset >= 0 else ends[number] for number, offset in found.items()}

    def first_offsets(self, topic: Topic, numbers: Collection[int] | None = None) -> dict[int, int]:
        return self._offsets_at(OffsetSpec.EARLIEST, topic, numbers)

    def end_offsets(
        self,
        topic: Topic,
        numbers: Collection[int] | None = None,
        *,
        committed: bool = True,
        partial: bool = False,
    ) -> dict[int, int]:
        """With `committed`, a partition ends where its oldest open transaction begins."""
        return self._offsets_at(OffsetSpec.LATEST, topic, numbers, committed, partial)

    def _offsets_at(
        self,
        time_ms: int,
        topic: Topic,
        numbers: Collection[int] | None = None,
        committed: bool = True,
        partial: bool = False,
    ) -> dict[int, int]:
        """The first offset with this timestamp or a later one, or -1 if there is none."""
        part = ListOffsetsRequest.ListOffsetsTopic.ListOffsetsPartition

        def request(own: list[int]) -> Any:
            parts = [
                part(partition_index=n, current_leader_epoch=topic.leaders[n].epoch, timestamp=int(time_ms))
                for n in own
            ]
            return ListOffsetsRequest(
                replica_id=-1, isolation_level=int(committed), topics=[(topic.name, parts)], min_version=2
            )

        numbers = topic.partitions if numbers is None else numbers
        found = {each.partition_index: each.offset for each in self._ask_leaders(topic, numbers, request)}
        if not partial:
            require_answers(topic, numbers, found)
        return found

    def epoch_ends(self, topic: Topic, epochs: Mapping[int, int]) -> dict[int, tuple[int, int]]:
        """For each partition that answers, its last leader epoch up to the given one, and where that ends."""
        part = OffsetForLeaderEpochRequest.OffsetForLeaderTopic.OffsetForLeaderPartition

        def request(own: list[int]) -> Any:
            parts = [
                part(partition=n, current_leader_epoch=topic.leaders[n].epoch, leader_epoch=epochs[n])
                for n in own
            ]
            return OffsetForLeaderEpochRequest(replica_id=-1, topics=[(topic.name, parts)])

        answers = self._ask_leaders(topic, epochs, request)
        return {each.partition: (each.leader_epoch, each.end_offset) for each in answers}

    # Asking

    def _check_hosts(self, addresses: Iterable[str]) -> None:
        if self._loopback_only:
            refuse_plaintext("the broker", addresses)

    def _metadata(self, names: list[str] | None) -> Any:
        topic = MetadataRequest.MetadataRequestTopic
        topics = None if names is None else [topic(name=name) for name in names]
        found = self._ask_any(lambda: MetadataRequest(topics=topics, allow_auto_topic_creation=False))
        self._check_hosts(each.host for each in found.brokers)  # as when the first server is a tunnel
        present = frozenset(each.node_id for each in found.brokers)
        if not present:
            raise errors.MetadataEmptyBrokerList("the cluster is starting")
        # A broker that has left the metadata may be frozen, so no client should go on waiting for it.
        self._seen |= present
        if (absent := self._seen - present) != self._absent:
            self._absent = absent
            for reference in self._networks:
                if network := reference():
                    network.leave(absent)
        return found

    def _ask_any(self, request: Callable[[], Any]) -> Any:
        """The first answer from any broker. Another is asked whenever one fails or is slow."""
        replies: queue.SimpleQueue[Any] = queue.SimpleQueue()
        deadline = time.monotonic() + _TIMEOUT_SECONDS
        failures = 0
        while time.monotonic() < deadline:
            self._requests.post(request(), None, replies.put)
            with contextlib.suppress(queue.Empty):
                if not isinstance(reply := replies.get(timeout=SLOW_SECONDS), Exception):
                    return reply
                failures += 1
                if failures > len(self._seen) + len(self._servers):
                    raise errors.KafkaConnectionError(f"no broker answers ({reply})")
        raise errors.KafkaTimeoutError(f"no broker has answered for {_TIMEOUT_SECONDS:.0f} s")

    def _ask_each(self, requests: Mapping[int, Any], seconds: float) -> dict[int, Any]:
        """The answers that come in time, by broker."""
        replies: queue.SimpleQueue[tuple[int, Any]] = queue.SimpleQueue()
        for node, request in requests.items():
            self._requests.post(request, node, lambda reply, node=node: replies.put((node, reply)))
        deadline = time.monotonic() + seconds
        found = {}
        with contextlib.suppress(queue.Empty):
            for _ in requests:
                node, reply = replies.get(timeout=max(0, deadline - time.monotonic()))
                if not isinstance(reply, Exception):
                    found[node] = reply
        return found

    def _ask_leaders(
        self, topic: Topic, numbers: Iterable[int], request: Callable[[list[int]], Any]
    ) -> list[Any]:
        shares = defaultdict(list)
        for number in topic.leaders.keys() & numbers:
            shares[topic.leaders[number].broker].append(number)
        responses = self._ask_each({node: request(own) for node, own in shares.items()}, _TIMEOUT_SECONDS / 2)
        answers = [part for each in responses.values() for part in each.topics[0].partitions]
        if any(each.error_code == errors.TopicAuthorizationFailedError.errno for each in answers):
            raise errors.TopicAuthorizationFailedError(topic.name)
        return [each for each in answers if not each.error_code]

    def _connect(self, client: Any, settings: Mapping[str, Any], joins: bool = False) -> Any:
        options = {name: value for name, value in self._options.items() if name in client.DEFAULT_CONFIG}
        if not joins:
            options.pop("group_instance_id", None)
        made: list[NetClient] = []

        def network(**configs: Any) -> NetClient:
            made.append(NetClient(is_loopback if self._loopback_only else bool, **configs))
            self._networks = [each for each in self._networks if each()] + [weakref.ref(made[0])]
            return made[0]

        cause = _LastFailure()
        logger = logging.getLogger("kafka.net.manager")
        logger.addHandler(cause)
        try:
            options = {**settings, **options, "kafka_client": network}
            return client(bootstrap_servers=self._servers, **options)
        except (errors.KafkaConfigurationError, ValueError, TypeError) as error:
            raise OptionError(f"kafka-python rejects the connection settings: {error}") from error
        except errors.KafkaError as error:
            why = cause.text or str(error)
            for each in made:  # or each try would leave a thread behind
                each.close()
            if "sasl_mechanism" in options and "disconnected" in why:
                secret = "token" if options["sasl_mechanism"] == "OAUTHBEARER" else "username or password"
                why += f", as a broker does after a wrong {secret}"
            raise errors.KafkaConnectionError(f"cannot connect to {self._where}: {why}") from error
        finally:
            logger.removeHandler(cause)


def require_answers(topic: Topic, asked: Iterable[int], answered: Iterable[int]) -> None:
    if silent := set(asked).difference(answered):
        raise errors.LeaderNotAvailableError(f"no answer for partition {min(silent)} of {topic.name!r}")


def _awaited(find: Callable[[], Topic | None], seconds: float) -> Topic | None:
    deadline = time.monotonic() + seconds
    while not (topic := find()) and time.monotonic() < deadline:
        time.sleep(0.1)
    return topic


def _abandon(producer: KafkaProducer) -> None:
    with contextlib.suppress(errors.KafkaError):
        producer.close(timeout=1)


class _LastFailure(logging.Handler):
    """kafka-python reports every failure to connect as a timeout, and only logs the cause."""

    text = ""

    def emit(self, record: logging.LogRecord) -> None:
        for value in record.args or ():
            cut_short = self.text and isinstance(value, _TIMEOUTS)  # as the last attempt is
            if isinstance(value, Exception) and not cut_short:
                self.text = str(value)


def _above_debug(record: logging.LogRecord) -> bool:
    return record.levelno > logging.DEBUG
