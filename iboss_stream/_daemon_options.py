"""The daemon's options, with their defaults, their checks, and the help of the flags that `consume` has.

They stand outside `kafka/` so that the help is shown without importing a Kafka client.
"""

# ruff: noqa: RUF009

from __future__ import annotations

import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from iboss_stream._errors import OptionError, option
from iboss_stream._options import Cov, Method, ValueFormat

REPLICAS = "replication.factor"
"""Given among a topic's settings, though Kafka takes it apart from them."""

_STATE = "Group and state"
# `fromisoformat` takes the zone of 2025-03-01+05:00 for an hour, and the minutes of 10.30 for a fraction.
_MISREAD = re.compile(r"\d{4}-?\d\d-?\d\d([+-]|.\d\d(:?\d\d)?[.,])")


def _flag(default: Any, panel: str, metavar: str | None, text: str, kind: Any = str) -> Any:
    """An option that has a flag of its name. `text` may show the default, and `kind` is what is typed."""
    flag = {"kind": kind, "panel": panel, "metavar": metavar, "text": text.format(default)}
    return field(default=default, metadata=flag)


@dataclass(repr=False)  # `client` may hold passwords
class DaemonOptions:
    """Named as the arguments of `Daemon`, which explains them."""

    topic: str
    bootstrap_servers: str | Sequence[str] = "127.0.0.1:9092"
    client: Mapping[str, Any] | None = None
    method: Method | None = None
    cov: Cov | None = None
    anytime: bool = False
    allow_plaintext: bool = False
    value_format: ValueFormat = _flag(
        "auto",
        "Messages",
        "NAME",
        "json, csv, arrow, avro or protobuf. Default: {}, which tells all but csv.",
        ValueFormat,
    )
    columns: Sequence[str] | None = _flag(
        None, "Messages", "A,B,Y", "For CSV: the names of all fields, in order."
    )
    delimiter: str | None = _flag(None, "Messages", "CHAR", "For CSV: one character or 'tab'. Default: ','.")
    group: str | None = _flag(
        None, _STATE, "NAME", "Daemons of one group share the work. Default: one for the topic and the model."
    )
    state_topic: str | None = _flag(None, _STATE, "NAME", "For checkpoints. Default: GROUP-state.")
    state_topic_config: Mapping[str, str | int | float] | None = _flag(
        None,
        _STATE,
        "NAME=VALUE",
        "A setting for a new state topic, or replication.factor. Repeatable.",
        list[str],
    )
    start: str | datetime = _flag(
        "earliest", _STATE, "WHEN", "Where a new group begins: {} (the default), latest, or an ISO time."
    )
    state: str | os.PathLike[str] | None = _flag(
        None, _STATE, "FILE", "Checkpoint to a file instead: one daemon, read access only.", Path
    )
    checkpoint_seconds: float = _flag(10.0, _STATE, "SECONDS", "Default: {:g}.", float)
    checkpoint_records: int = _flag(
        1_000_000, _STATE, "N", "Checkpoint sooner after this many messages. Default: {:,}.", int
    )
    accept_gap: bool = _flag(
        False, _STATE, None, "Go on past records that expired or cannot be read, and report the gap.", bool
    )
    accept_changes: bool = _flag(
        False, _STATE, None, "Go on though rows are updated, deleted, sent again or compacted away.", bool
    )
    session_timeout: float = _flag(
        15.0, _STATE, "SECONDS", "Until a silent member is replaced. Default: {:g}.", float
    )
    stuck_after: float = _flag(
        120.0, _STATE, "SECONDS", "Until no progress fails /healthz or --until-end. Default: {:g}.", float
    )
    every: float = _flag(
        10.0,
        "Output",
        "SECONDS",
        "Refresh the estimate. Default: {:g}; with --until-end, only at the end.",
        float,
    )
    output_topic: str | None = _flag(None, "Output", "NAME", "Also send the estimates here, as JSON.")
    dead_letter_topic: str | None = _flag(None, "Output", "NAME", "Send messages with skipped rows here.")
    http: str | int | None = _flag(
        None, "Output", "[HOST:]PORT", "Serve the report, estimates and metrics. Default host: loopback."
    )
    http_rows: bool = _flag(
        False, "Output", None, "Also serve raw rows: /subdata, /diagnostics, /state and their plots.", bool
    )

    def __post_init__(self) -> None:
        for name in ("checkpoint_seconds", "checkpoint_records", "session_timeout", "stuck_after", "every"):
            if not 0 < (value := getattr(self, name)) < math.inf:
                raise OptionError(f"{option(name, value)} must be a positive number")
        if self.start not in ("earliest", "latest"):
            self.start = _past_time(self.start)
        self.address = None if self.http is None else _address(self.http)
        self.state_settings = _state_settings(self.state_topic_config or {})
        if self.http_rows and self.http is None:
            raise OptionError(f"{option('http_rows', True)} needs {option('http')}")
        if self.state is not None and (self.state_topic is not None or self.state_settings):
            raise OptionError("checkpoints go either to a state file or to a state topic; give only one")
        topics = [self.topic, self.state_topic, self.output_topic, self.dead_letter_topic]
        named = [check_topic_name(name) for name in topics if name is not None]
        if len(set(named)) < len(named):
            raise OptionError("the input, state, output and dead-letter topics must all differ")

    def in_group(self, group: str) -> DaemonOptions:
        """The options of a member of this group, with its state topic unless another is named."""
        state_topic = self.state_topic or re.sub(r"[^A-Za-z0-9._-]", "_", f"{group}-state")
        return replace(self, group=group, state_topic=state_topic)


def check_topic_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9._-]{1,249}", name):
        raise OptionError(f"{name!r} is no topic name: use up to 249 letters, digits, '.', '_' and '-'")
    return name


def _state_settings(given: Mapping[str, object]) -> dict[str, str]:
    settings = {name: str(value) for name, value in given.items()}
    if settings.get("cleanup.policy", "compact") != "compact":
        raise OptionError("the state topic needs cleanup.policy=compact, or Kafka would delete checkpoints")
    if not re.fullmatch(r"-1|[1-9]\d{0,2}", settings.get(REPLICAS, "-1")):
        raise OptionError(f"{REPLICAS} must be a number of brokers, or -1 for the cluster's default")
    return settings


def _past_time(start: str | datetime) -> datetime:
    """A time without a zone is in UTC, so that it means the same to every member."""
    try:
        if _MISREAD.match(str(start)):
            raise ValueError(start)
        time = start if isinstance(start, datetime) else datetime.fromisoformat(start)
    except (TypeError, ValueError):
        raise OptionError(
            f"{option('start')} takes earliest, latest or a time such as 2025-03-01T12:00:00Z, not {start!r}"
        ) from None
    time = time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)
    if time > datetime.now(UTC):
        raise OptionError(f"{option('start', time.isoformat())} is in the future, which has no offsets yet")
    return time


def _address(text: str | int) -> tuple[str, int]:
    """PORT, HOST:PORT or [IPV6]:PORT."""
    host, _, port = str(text).rpartition(":")
    if not port.isdecimal() or int(port) > 65535:
        raise OptionError(f"the HTTP address is PORT or HOST:PORT, not {text!r}")
    return host.strip("[]") or "127.0.0.1", int(port)
