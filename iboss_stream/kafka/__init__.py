"""Fit a model to a Kafka topic, counting every record exactly once. See docs/kafka.md."""

from iboss_stream._errors import ClusterError
from iboss_stream.kafka._client.oauth import ClientCredentials, TokenFile
from iboss_stream.kafka._daemon import Daemon
from iboss_stream.kafka._messages.registry import RegistryError, SchemaRegistry
from iboss_stream.kafka._snapshot import Snapshot

__all__ = [
    "ClientCredentials",
    "ClusterError",
    "Daemon",
    "RegistryError",
    "SchemaRegistry",
    "Snapshot",
    "TokenFile",
]
