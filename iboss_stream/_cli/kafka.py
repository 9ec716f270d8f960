"""The commands that talk to Kafka."""

from iboss_stream._cli.kafka_consume import consume
from iboss_stream._cli.kafka_produce import produce

__all__ = ["consume", "produce"]
