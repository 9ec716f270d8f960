"""Fit a model to a Kafka topic, counting every record exactly once. See docs/kafka.md."""

from iboss_stream.kafka._daemon import Daemon
from iboss_stream.kafka._snapshot import Snapshot

__all__ = ["Daemon", "Snapshot"]
