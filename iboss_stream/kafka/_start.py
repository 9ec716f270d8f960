"""Where a new group begins to count."""

from __future__ import annotations

from datetime import UTC, datetime
from typing import Literal

from iboss_stream._errors import OptionError, option
from iboss_stream.kafka._client.cluster import Cluster, Topic, require_complete

Start = Literal["earliest", "latest"] | datetime


def parse_start(start: str | datetime) -> Start:
    """A time without a zone is in UTC, so that it means the same to every member."""
    if start == "earliest":
        return "earliest"
    if start == "latest":
        return "latest"
    try:
        time = start if isinstance(start, datetime) else datetime.fromisoformat(start)
    except (TypeError, ValueError):
        raise OptionError(
            f"{option('start')} takes earliest, latest or a time such as 2025-03-01T12:00:00Z, not {start!r}"
        ) from None
    time = time if time.tzinfo else time.replace(tzinfo=UTC)
    if time > datetime.now(UTC):
        raise OptionError(f"{option('start', time.isoformat())} is in the future, which has no offsets yet")
    return time


def start_offsets(cluster: Cluster, topic: Topic, start: Start) -> dict[int, int]:
    if start == "earliest":
        return require_complete(cluster.first_offsets(topic), topic)
    ends = require_complete(
        cluster.end_offsets(topic), topic
    )  # first, so that no record falls between the answers
    if isinstance(start, str):
        return ends
    found = require_complete(cluster.offsets_at(topic, max(0, round(start.timestamp() * 1000))), topic)
    # A partition with no record so late begins at its end.
    return {number: offset if offset >= 0 else ends[number] for number, offset in found.items()}
