"""The daemon's options, and their checks. The defaults are in `_daemon_defaults`."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from iboss_stream import _daemon_defaults as defaults
from iboss_stream._api.answers import check_answerable
from iboss_stream._api.kinds import AnyModel
from iboss_stream._errors import OptionError, option
from iboss_stream._options import Cov, Method
from iboss_stream.kafka._client.cluster import REPLICAS
from iboss_stream.kafka._client.options import check_client_options
from iboss_stream.kafka._messages.options import MessageOptions
from iboss_stream.kafka._start import Start, parse_start

_POSITIVE = ("checkpoint_seconds", "checkpoint_records", "session_timeout", "stuck_after", "every")


@dataclass(frozen=True)
class DaemonOptions:
    """Named as the arguments of `Daemon`, which explains them."""

    topic: str
    bootstrap_servers: str | Sequence[str]
    group: str | None
    state_topic: str | None
    state_topic_config: Mapping[str, str]
    state: str | os.PathLike[str] | None
    start: Start
    checkpoint_seconds: float
    checkpoint_records: int
    accept_gap: bool
    session_timeout: float
    stuck_after: float
    every: float
    method: Method | None
    cov: Cov | None
    anytime: bool
    messages: MessageOptions
    output_topic: str | None
    dead_letter_topic: str | None
    http: tuple[str, int] | None
    client: Mapping[str, Any] = field(repr=False)  # it may hold passwords

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> DaemonOptions:
        """From the arguments of `Daemon`. Each field is the argument of its name, unless it is set here."""
        given = dict(arguments)
        if given["state"] is None:
            given["group"] = given["group"] or f"iboss-{given['topic']}"
            as_topic_name = re.sub(r"[^A-Za-z0-9._-]", "_", given["group"])
            given["state_topic"] = given["state_topic"] or f"{as_topic_name}-state"
        settings = given["state_topic_config"] or {}
        given["state_topic_config"] = {name: str(value) for name, value in settings.items()}
        given["start"] = parse_start(given["start"])
        given["messages"] = MessageOptions.of(
            given["value_format"],
            given["columns"],
            given["delimiter"],
            given["schema_registry"],
            given["topic"],
        )
        if given["http"] is not None:
            given["http"] = _parse_address(given["http"])
        given["client"] = check_client_options(given["client"])
        if given["state"] is not None:
            given["client"].pop("group_instance_id", None)  # with a state file no consumer joins a group
        return cls(**{each.name: given[each.name] for each in fields(cls)})

    def __post_init__(self) -> None:
        for name in _POSITIVE:
            if not 0 < (value := getattr(self, name)) < math.inf:
                raise OptionError(f"{option(name, value)} must be a positive number")
        if self.state is not None and (self.state_topic is not None or self.state_topic_config):
            raise OptionError("checkpoints go either to a state file or to a state topic; give only one")
        if self.state_topic_config.get("cleanup.policy", "compact") != "compact":
            raise OptionError(
                "the state topic needs cleanup.policy=compact, or Kafka would delete checkpoints"
            )
        if not re.fullmatch(r"-1|[1-9]\d{0,2}", self.state_topic_config.get(REPLICAS, "-1")):
            raise OptionError(f"{REPLICAS} must be a number of brokers, or -1 for the cluster's default")
        topics = [self.topic, self.state_topic, self.output_topic, self.dead_letter_topic]
        named = [check_topic_name(name) for name in topics if name is not None]
        if len(set(named)) < len(named):
            raise OptionError("the input, state, output and dead-letter topics must all differ")

    @property
    def output_key(self) -> str:
        return self.group or self.topic

    @property
    def written_topics(self) -> list[str]:
        return [name for name in (self.output_topic, self.dead_letter_topic) if name is not None]


def check_model(model: AnyModel, method: str | None, cov: str | None) -> None:
    """Refuse a model unless all members can use it, and answer as asked."""
    if not isinstance(model, AnyModel):
        raise OptionError(f"the model must be a Selector, Grouped or Windowed, not a {type(model).__name__}")
    if model.position or model.n:
        raise OptionError("the model must be empty: its rows could not be told from the topic's")
    wanted = model.wanted
    if wanted.features is None or wanted.target is None:
        raise OptionError(
            "all members must agree on the columns before any record is read, "
            f"so give {option('target')} and {option('features')}, or {option('formula')}"
        )
    if not model.mergeable:
        raise OptionError(
            "partitions are merged, so the formula must declare its levels, as in C(g, levels=['a', 'b'])"
        )
    if model.options["on_invalid"] != "skip":
        raise OptionError("a bad record must not stop the daemon, so on_invalid must be 'skip'")
    check_answerable(model, method, cov)


def check_topic_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9._-]{1,249}", name):
        raise OptionError(f"{name!r} is no topic name: use up to 249 letters, digits, '.', '_' and '-'")
    return name


def _parse_address(text: str | int) -> tuple[str, int]:
    """PORT, HOST:PORT or [IPV6]:PORT."""
    host, _, port = str(text).rpartition(":")
    if not port.isdecimal() or int(port) > 65535:
        raise OptionError(f"the HTTP address is PORT or HOST:PORT, not {text!r}")
    return host.strip("[]") or defaults.HTTP_HOST, int(port)
