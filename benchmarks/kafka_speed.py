"""The daemon against a kafka-python loop that only polls, on a real broker. Needs Java and Maven."""

from __future__ import annotations

import contextlib
import functools
import json
import uuid
from collections.abc import Iterator

from kafka import KafkaConsumer

import iboss_stream as ib
from benchmarks.harness import Table, against, process, race
from iboss_stream.kafka import Daemon
from iboss_stream.kafka._cluster import Cluster
from iboss_stream.kafka._produce import Sender
from iboss_stream.study import simulate
from tests.kafka.broker import Broker
from tests.kafka.support import COMMAND

FEATURES = [f"z{number}" for number in range(1, 11)]
TOPICS = {  # rows, value format, rows in a message
    "json": (1_000_000, "json", 1),
    "lines": (1_000_000, "json", 1000),
    "arrow-small": (1_000_000, "arrow", 10_000),
    "arrow": (10_000_000, "arrow", 10_000),
}


def fill(address: str, topic: str) -> None:
    rows, value_format, size = TOPICS[topic]
    batches = simulate(1, rows, len(FEATURES), batch_size=100_000)
    with contextlib.closing(Cluster(address)) as cluster:
        sender = Sender(cluster, topic, partitions=3, value_format=value_format, rows_per_message=size)
        sender.send(dict(zip(FEATURES, X.T, strict=True)) | {"y": y} for X, y in batches)


def bare(address: str, **settings: object) -> None:
    options = {"group_id": uuid.uuid4().hex, "auto_offset_reset": "earliest", **settings}
    with KafkaConsumer("json", bootstrap_servers=address, **options) as consumer:
        left = TOPICS["json"][0]
        while left:
            left -= sum(map(len, consumer.poll(timeout_ms=1000).values()))


def daemon(address: str, topic: str) -> None:
    model = ib.Selector(features=FEATURES, target="y")
    last = Daemon(model, topic, bootstrap_servers=address, group=uuid.uuid4().hex).run(until_end=True)
    assert last.selector.estimate().n == TOPICS[topic][0]


def speed(address: str, rounds: int = 3) -> Table:
    """Whole runs, from connecting to closing. The daemon's include its checkpoints and the estimate."""
    with contextlib.closing(Cluster(address)) as cluster:
        tuned = cluster.options
    best = race(
        {
            "default": functools.partial(bare, address),
            "tuned": functools.partial(bare, address, **tuned),
            **{topic: functools.partial(daemon, address, topic) for topic in ("json", "lines", "arrow")},
        },
        rounds,
    )
    rate = {name: TOPICS.get(name, TOPICS["json"])[0] / seconds for name, seconds in best.items()}
    peer = max(rate["default"], rate["tuned"])
    lines = [
        ("bare poll loop, default settings", "default", None),
        ("bare poll loop, the daemon's fetch settings", "tuned", None),
        ("daemon, one JSON record a message", "json", 0.8),
        ("daemon, JSON Lines of 1,000 rows", "lines", None),
        ("daemon, Arrow batches of 10,000 rows", "arrow", 20),
    ]
    return Table(
        "Kafka: rows a second at p = 10, three partitions",
        ["Consumer", "Rows/s", "Against the faster bare loop"],
        [
            [
                text,
                f"{rate[name]:,.0f}",
                against(rate[name] / peer, at_least=goal) if goal else rate[name] / peer,
            ]
            for text, name, goal in lines
        ],
    )


def memory(address: str) -> Table:
    peaks = {}
    for topic in ("arrow-small", "arrow"):
        flags = [
            "--topic",
            topic,
            "--group",
            uuid.uuid4().hex,
            "--target",
            "y",
            "--features",
            ",".join(FEATURES),
        ]
        done = process(*COMMAND, "consume", "--bootstrap-servers", address, *flags, "--until-end", "--json")
        peaks[json.loads(done.stdout)["n"]] = done.peak_mb
    return Table(
        "Kafka: peak memory of `consume --until-end`, Arrow batches",
        ["Rows", "MB", "Against 1,000,000 rows"],
        [[f"{n:,}", f"{peak:.0f}", against(peak / peaks[10**6], at_most=1.1)] for n, peak in peaks.items()],
    )


def run() -> Iterator[Table]:
    with Broker(quick=False) as broker:
        for topic in TOPICS:
            fill(broker.address, topic)
        daemon(broker.address, "arrow-small")  # compiles the kernels, and warms up the broker
        yield speed(broker.address)
        yield memory(broker.address)
