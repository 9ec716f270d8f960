"""The options of kafka-python's clients: our defaults, and which ones a user may give."""

from __future__ import annotations

import difflib
from collections.abc import Mapping, Sequence
from typing import Any

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer

from iboss_stream._errors import OptionError, listing

_CLIENTS = (KafkaAdminClient, KafkaConsumer, KafkaProducer)
CLIENT_DEFAULTS = {
    "client_id": "iboss-stream",
    "bootstrap_timeout_ms": 15_000,
    "reconnect_backoff_max_ms": 2_000,
    "metadata_max_age_ms": 30_000,  # how soon a group notices new partitions
    "metrics_enabled": False,
    "max_poll_records": 100_000,  # each poll costs a model update, whatever its size
    "max_partition_fetch_bytes": 2**22,
}
# Counting each record exactly once depends on these.
_RESERVED = frozenset(
    {"acks", "allow_auto_create_topics", "auto_offset_reset", "bootstrap_servers", "enable_auto_commit"}
    | {"group_id", "isolation_level", "key_deserializer", "key_serializer", "partition_assignment_strategy"}
    | {"kafka_client", "transactional_id", "value_deserializer", "value_serializer"}
)


def server_list(servers: str | Sequence[str]) -> list[str]:
    return [each.strip() for each in (servers.split(",") if isinstance(servers, str) else servers)]


def logs_in_without_tls(options: Mapping[str, Any]) -> bool:
    """Kerberos sends nothing that a listener could use. SCRAM lets one try passwords at leisure."""
    protocol = str(options.get("security_protocol")).upper()
    return protocol == "SASL_PLAINTEXT" and options.get("sasl_mechanism") != "GSSAPI"


def check_client_options(given: Mapping[str, Any] | None) -> dict[str, Any]:
    """The user's options for kafka-python, once it is clear that they exist and are not ours to set."""
    options = dict(given or {})
    if reserved := sorted(_RESERVED.intersection(options)):
        raise OptionError(f"iboss-stream sets the client option {listing(reserved)} itself; leave it out")
    known = {name for client in _CLIENTS for name in client.DEFAULT_CONFIG}
    for name in options.keys() - known:
        close = difflib.get_close_matches(name, known, n=1)
        hint = f"; did you mean {close[0]!r}?" if close else ""
        raise OptionError(f"kafka-python has no option {name!r}{hint}")
    return options
