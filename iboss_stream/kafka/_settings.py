"""The daemon's options, checked once."""

from __future__ import annotations

import math
import os
import re
from dataclasses import dataclass
from typing import Literal

from iboss_stream import Selector
from iboss_stream._errors import OptionError
from iboss_stream._oneshot import check_answerable


@dataclass(frozen=True)
class Settings:
    """See `Daemon` for the meanings."""

    topic: str
    group: str | None
    state_topic: str | None
    state: str | os.PathLike[str] | None
    checkpoint_seconds: float
    checkpoint_records: int
    accept_gap: bool
    session_timeout: float
    stuck_after: float
    every: float
    method: str
    cov: Literal["classic", "hc3"] | None
    output_topic: str | None
    dead_letter_topic: str | None

    def __post_init__(self) -> None:
        for name in ("checkpoint_seconds", "checkpoint_records", "session_timeout", "stuck_after", "every"):
            if not 0 < getattr(self, name) < math.inf:
                raise OptionError(f"{name} must be a positive number, not {getattr(self, name)!r}")
        if self.state is not None and self.state_topic is not None:
            raise OptionError("checkpoints go either to a state file or to a state topic; give only one")
        topics = [self.topic, self.state_topic, self.output_topic, self.dead_letter_topic]
        named = [check_topic_name(name) for name in topics if name is not None]
        if len(set(named)) < len(named):
            raise OptionError("the input, state, output and dead-letter topics must all differ")

    @property
    def outlets(self) -> list[str]:
        return [name for name in (self.output_topic, self.dead_letter_topic) if name is not None]


def check_model(model: Selector, method: str, cov: str | None) -> Selector:
    """An empty twin of the model, once it is clear that all members can use it and answer as asked."""
    if model.position:
        raise OptionError("the model must be an empty Selector: its rows could not be told from the topic's")
    wanted = model.wanted
    if wanted.features is None or wanted.target is None:
        raise OptionError(
            "all members must agree on the columns before any record is read, "
            "so give --target and --features, or --formula"
        )
    if not model.mergeable:
        raise OptionError(
            "partitions are merged, so the formula must declare its levels, as in C(g, levels=['a', 'b'])"
        )
    if model.options["on_invalid"] != "skip":
        raise OptionError("a bad record must not stop the daemon, so on_invalid must be 'skip'")
    check_answerable(model, method, cov)
    return Selector(**model.options, threads=model.threads)


def check_topic_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9._-]{1,249}", name):
        raise OptionError(f"{name!r} is no topic name: use up to 249 letters, digits, '.', '_' and '-'")
    return name


def parse_address(text: str | int) -> tuple[str, int]:
    """PORT, HOST:PORT or [IPV6]:PORT."""
    host, _, port = str(text).rpartition(":")
    if not port.isdecimal() or int(port) > 65535:
        raise OptionError(f"the HTTP address is PORT or HOST:PORT, not {text!r}")
    return host.strip("[]") or "127.0.0.1", int(port)
