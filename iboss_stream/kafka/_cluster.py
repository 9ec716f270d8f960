"""Connections to a Kafka cluster, and the questions we ask it."""

from __future__ import annotations

import contextlib
import difflib
import logging
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, TopicPartition, errors
from kafka.admin import ConfigResource
from kafka.net.compat import KafkaNetClient
from kafka.protocol.consumer import OffsetSpec

from iboss_stream._errors import IBOSSError, OptionError, listing
from iboss_stream.kafka._log import log

_CLIENTS = (KafkaAdminClient, KafkaConsumer, KafkaProducer)
_DEFAULTS = {
    "client_id": "iboss-stream",
    "bootstrap_timeout_ms": 15_000,
    "reconnect_backoff_max_ms": 2_000,
    "metadata_max_age_ms": 30_000,  # how soon a group notices new partitions
    "metrics_enabled": False,
    "max_poll_records": 2_000,
    "max_partition_fetch_bytes": 2**21,
}
_RESERVED = frozenset(
    {"acks", "allow_auto_create_topics", "auto_offset_reset", "bootstrap_servers", "enable_auto_commit"}
    | {"group_id", "isolation_level", "key_deserializer", "key_serializer", "partition_assignment_strategy"}
    | {"kafka_client", "transactional_id", "value_deserializer", "value_serializer"}
)
# At DEBUG these print the client's settings and every byte sent, passwords included.
_INDISCREET_LOGGERS = ("kafka.admin.client", "kafka.net.connection", "kafka.protocol.parser")


class ClusterError(IBOSSError):
    """The cluster cannot be reached, or refuses what is asked of it."""


@dataclass(frozen=True)
class Topic:
    name: str
    id: str
    """Changes when the topic is deleted and created again."""
    partitions: tuple[int, ...]


class NetClient(KafkaNetClient):
    """Never has the broker create a topic, which would bring a deleted one back with default settings.

    kafka-python 3.0.13 accepts `allow_auto_create_topics=False`, but does not pass it on to here.
    """

    def __init__(self, **configs: Any) -> None:
        super().__init__(**configs)
        self.cluster.config["allow_auto_create_topics"] = False


class Cluster:
    """Makes clients that share one configuration. The questions may be asked from any thread."""

    def __init__(self, servers: str | Sequence[str], options: Mapping[str, Any] | None = None) -> None:
        options = check_options(options)
        self._servers = [
            each.strip() for each in (servers.split(",") if isinstance(servers, str) else servers)
        ]
        self._where = ",".join(self._servers)
        self.options = _DEFAULTS | options
        for name in _INDISCREET_LOGGERS:
            logging.getLogger(name).addFilter(_above_debug)
        self._admin = self._connect(KafkaAdminClient, {})

    def close(self) -> None:
        self._admin.close()

    def consumer(self, **settings: Any) -> KafkaConsumer:
        return self._connect(KafkaConsumer, {"enable_auto_commit": False} | settings)

    def producer(self, **settings: Any) -> KafkaProducer:
        return self._connect(KafkaProducer, {"acks": "all"} | settings)

    def find(self, name: str) -> Topic | None:
        (found,) = self._admin.describe_topics([name])
        error = errors.for_code(found["error_code"])
        if error is errors.UnknownTopicOrPartitionError:
            return None
        if error is not errors.NoError:
            raise error(name)
        numbers = sorted(each["partition_index"] for each in found["partitions"])
        return Topic(name, str(found["topic_id"]), tuple(numbers))

    def require(self, name: str) -> Topic:
        """A topic that should be there. A broker may take a moment to hear of a new one."""
        if topic := self._await(name, seconds=2):
            return topic
        close = difflib.get_close_matches(name, self._admin.list_topics(), n=1, cutoff=0.8)
        hint = f"did you mean {close[0]!r}?" if close else "create it first"
        raise ClusterError(f"there is no topic {name!r} at {self._where}; {hint}")

    def ensure(self, name: str, partitions: int = 1, configs: Mapping[str, str] | None = None) -> Topic:
        """The topic, created with the cluster's default replication if it is not there."""
        if topic := self.find(name):
            return topic
        try:
            self._admin.create_topics({name: {"num_partitions": partitions, "configs": dict(configs or {})}})
            log.info("created topic %s", name)
        except errors.TopicAlreadyExistsError:
            pass  # another member was quicker
        if topic := self._await(name, seconds=30):
            return topic
        raise errors.KafkaTimeoutError(f"topic {name!r} was created but has not appeared")

    def cleanup_policy(self, name: str) -> str | None:
        """None if this account may not see it."""
        found = self._admin.describe_configs([ConfigResource("TOPIC", name)], config_filter="all")
        return found["topic"][name].get("cleanup.policy", {}).get("value")

    def first_offsets(self, topic: str, partitions: Iterable[int]) -> dict[int, int]:
        return self._offsets(topic, partitions, OffsetSpec.EARLIEST, "read_committed")

    def end_offsets(
        self, topic: str, partitions: Iterable[int], isolation: str = "read_committed"
    ) -> dict[int, int]:
        return self._offsets(topic, partitions, OffsetSpec.LATEST, isolation)

    def _offsets(self, topic: str, partitions: Iterable[int], spec: int, isolation: str) -> dict[int, int]:
        asked = {TopicPartition(topic, number): spec for number in partitions}
        found = self._admin.list_partition_offsets(asked, isolation, timeout_ms=10_000)
        return {place.partition: answer.offset for place, answer in found.items()}

    def _await(self, name: str, seconds: float) -> Topic | None:
        deadline = time.monotonic() + seconds
        while True:
            try:
                if topic := self.find(name):
                    self.first_offsets(name, topic.partitions)  # fails until each partition has a leader
                    return topic
            except errors.KafkaError as error:
                if not is_passing(error) or time.monotonic() > deadline + 15:
                    raise
            else:
                if time.monotonic() > deadline:
                    return None
            time.sleep(0.1)

    def _connect(self, client: Any, settings: Mapping[str, Any]) -> Any:
        options = {name: value for name, value in self.options.items() if name in client.DEFAULT_CONFIG}
        cause = _LastFailure()
        logger = logging.getLogger("kafka.net.manager")
        logger.addHandler(cause)
        try:
            return client(bootstrap_servers=self._servers, kafka_client=NetClient, **{**settings, **options})
        except (errors.KafkaConfigurationError, ValueError, TypeError) as error:
            raise OptionError(f"kafka-python rejects the connection settings: {error}") from error
        except errors.KafkaError as error:
            why = cause.text or str(error)
            if "sasl_mechanism" in options and "disconnected" in why:
                why += ", as a broker does after a wrong username or password"
            raise errors.KafkaConnectionError(f"cannot connect to {self._where}: {why}") from error
        finally:
            logger.removeHandler(cause)


def abandon(producer: KafkaProducer) -> None:
    """Close a producer whose sends have been waited for, or given up on."""
    with contextlib.suppress(errors.KafkaError):
        producer.close(timeout=1)


def is_passing(error: Exception) -> bool:
    """Whether trying again later may help."""
    return isinstance(error, errors.RetriableError | errors.UnknownBrokerIdError)


def explain(error: errors.KafkaError) -> ClusterError:
    hint = ""
    if isinstance(error, errors.AuthorizationError):
        hint = "; grant this account access (a daemon with --state FILE needs only to read its topic)"
    elif isinstance(error, errors.InvalidSessionTimeoutError):
        hint = "; choose a --session-timeout within the range that the broker allows"
    elif isinstance(error, errors.KafkaConnectionError):
        return ClusterError(f"{error.args[0]}; check the address, and the TLS and SASL settings")
    return ClusterError(f"Kafka reports {error}{hint}")


class _LastFailure(logging.Handler):
    """kafka-python reports every failure to connect as a timeout, and only logs the cause."""

    text = ""

    def emit(self, record: logging.LogRecord) -> None:
        for value in record.args or ():
            cut_short = self.text and isinstance(value, errors.KafkaTimeoutError)  # as the last attempt is
            if isinstance(value, Exception) and not cut_short:
                self.text = str(value)


def _above_debug(record: logging.LogRecord) -> bool:
    return record.levelno > logging.DEBUG


def check_options(given: Mapping[str, Any] | None) -> dict[str, Any]:
    options = dict(given or {})
    if reserved := sorted(_RESERVED.intersection(options)):
        raise OptionError(f"iboss-stream sets the client option {listing(reserved)} itself; leave it out")
    known = {name for client in _CLIENTS for name in client.DEFAULT_CONFIG}
    for name in options.keys() - known:
        close = difflib.get_close_matches(name, known, n=1)
        hint = f"; did you mean {close[0]!r}?" if close else ""
        raise OptionError(f"kafka-python has no option {name!r}{hint}")
    return options
