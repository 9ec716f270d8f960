"""The daemon's own errors, and what kafka-python's errors mean for it."""

from __future__ import annotations

from kafka import errors

from iboss_stream._errors import ClusterError, option


class TopicRefusedError(ClusterError):
    """The cluster's rules forbid a topic that we need."""


def is_retriable(error: Exception) -> bool:
    """Whether trying again later may help."""
    return isinstance(error, errors.RetriableError | errors.UnknownBrokerIdError)


def to_cluster_error(error: errors.KafkaError) -> ClusterError:
    hint = ""
    if isinstance(error, errors.AuthorizationError):
        hint = f"; grant this account access (a daemon with {option('state', 'FILE')} only reads its topic)"
    elif isinstance(error, errors.InvalidSessionTimeoutError):
        hint = f"; choose {option('session_timeout')} within the range that the broker allows"
    elif isinstance(error, errors.FencedInstanceIdError):
        return ClusterError("another daemon has joined with this group_instance_id; give each its own")
    elif isinstance(error, errors.KafkaConnectionError):
        return ClusterError(f"{error.args[0]}; check the address, and the TLS and SASL settings")
    return ClusterError(f"Kafka reports {error}{hint}")
