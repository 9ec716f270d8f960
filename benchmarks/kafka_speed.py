"""The daemon against confluent-kafka and an older release, on a real broker. Needs Java, Maven and git."""

from __future__ import annotations

import contextlib
import functools
import gc
import io
import itertools
import json
import subprocess
import sys
import tarfile
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import confluent_kafka
import fastavro
import msgspec
import numpy as np
from google.protobuf import message_factory
from kafka import KafkaConsumer

import iboss_stream as ib
from benchmarks.harness import Table, against, process
from iboss_stream.kafka import Daemon
from iboss_stream.kafka._client.cluster import Cluster
from iboss_stream.kafka._produce.encode import arrow_messages, json_messages
from iboss_stream.study import simulate
from tests.kafka.broker import Broker
from tests.kafka.support import COMMAND
from tests.messages.reading import StubRegistry, compile_protobuf, framed, pool_of, record

FEATURES = [f"z{number}" for number in range(1, 11)]
COLUMNS = [*FEATURES, "y"]
PARTITIONS = 3
STORES = np.array([f"store-{number}" for number in range(10)], object)
MILLISECONDS_APART = 10


class Topic(NamedTuple):
    title: str
    value_format: str
    messages: int = 600_000
    rows_each: int = 1
    producer: dict[str, object] | None = None
    """Settings besides a linger of 50 ms."""
    by_store: bool = False

    @property
    def rows(self) -> int:
        return self.messages * self.rows_each


TOPICS = {
    "json": Topic("JSON", "json"),
    "avro": Topic("Avro", "avro"),
    "protobuf": Topic("Protobuf", "protobuf"),
    "lz4": Topic("JSON, lz4", "json", producer={"compression.type": "lz4"}),
    "zstd": Topic("JSON, zstd", "json", producer={"compression.type": "zstd"}),
    "stores": Topic("JSON, by a text field of 10 values, in windows of an hour", "json", by_store=True),
    "pairs": Topic("JSON, in producer batches of two", "json", 100_000, producer={"batch.num.messages": 2}),
    "lines": Topic("JSON Lines of 1,000 rows", "json", 600, 1000),
    "arrow": Topic("Arrow batches of 10,000 rows", "arrow", 300, 10_000),
}
AGAINST_CONFLUENT = {"json": 1, "avro": 1, "protobuf": 1, "lz4": 0.7, "zstd": 0.7, "stores": 0.8}
RELEASE = "68a0ffe"
"""The last release that read through kafka-python's own records."""
AGAINST_RELEASE = {"pairs": 3, "lines": 3}
SMALL = TOPICS["arrow"]._replace(messages=60)
WARM_UPS = {"small": SMALL} | {
    f"few-{name}": TOPICS[name]._replace(messages=3000) for name in ("avro", "protobuf", "stores")
}


def encode(topic: Topic, registry: StubRegistry) -> Iterator[bytes]:
    """The registry is a stand-in, since the daemon asks it only once."""
    write = {"avro": avro_writer, "protobuf": protobuf_writer}.get(topic.value_format)
    write_row = write(registry) if write else None
    random = np.random.default_rng(0)
    for X, y in simulate(1, topic.rows, len(FEATURES), batch_size=100_000):
        columns = dict(zip(FEATURES, X.T, strict=True)) | {"y": y}
        if topic.by_store:
            columns["store"] = random.choice(STORES, len(y))
        if write_row:
            yield from map(write_row, map(dict, map(zip, itertools.repeat(COLUMNS), np.c_[X, y].tolist())))
        else:
            messages = json_messages if topic.value_format == "json" else arrow_messages
            yield from (value for value, _ in messages(columns, topic.rows_each))


def avro_writer(registry: StubRegistry) -> Callable[[dict], bytes]:
    schema = record(**{name: ["null", "double"] for name in COLUMNS})
    frame = framed(registry.add(schema), b"")
    parsed = fastavro.parse_schema(schema)

    def write(row: dict) -> bytes:
        out = io.BytesIO()
        fastavro.schemaless_writer(out, parsed, {name: ("double", cell) for name, cell in row.items()})
        return frame + out.getvalue()

    return write


def protobuf_writer(registry: StubRegistry) -> Callable[[dict], bytes]:
    fields = " ".join(f"double {name} = {number};" for number, name in enumerate(COLUMNS, 1))
    text = f'syntax = "proto3"; message Row {{ {fields} }}'
    frame = framed(registry.add(text, "PROTOBUF"), b"\0")
    with tempfile.TemporaryDirectory() as folder:
        pool = pool_of(compile_protobuf(Path(folder), {"row.proto": text}))
    Row = message_factory.GetMessageClass(pool.FindMessageTypeByName("Row"))
    return lambda row: frame + Row(**row).SerializeToString()


def fill(address: str, name: str, topic: Topic, registry: StubRegistry) -> None:
    with contextlib.closing(Cluster(address)) as cluster:
        cluster.ensure(name, PARTITIONS)
    settings = {"bootstrap.servers": address, "linger.ms": 50} | (topic.producer or {})
    producer = confluent_kafka.Producer(settings)
    start = int(time.time() * 1000) - topic.messages * MILLISECONDS_APART
    for number, value in enumerate(encode(topic, registry)):
        stamp = start + number * MILLISECONDS_APART
        producer.produce(name, value, partition=number % PARTITIONS, timestamp=stamp)
        if number % 50_000 == 0:
            producer.flush()
    producer.flush()


def reading_time(name: str, work: Callable[[], object]) -> float:
    """Seconds from the poll that brings a topic's first record until that consumer is told to close.

    Connecting and closing take the same time however long the topic is, so they are left out.
    """
    poll, close = KafkaConsumer.poll, KafkaConsumer.close
    starts: dict[KafkaConsumer, float] = {}
    ends: dict[KafkaConsumer, float] = {}

    def polling(consumer: KafkaConsumer, *arguments: object, **keywords: object) -> object:
        now, found = time.perf_counter(), poll(consumer, *arguments, **keywords)
        if not starts and any(place.topic == name for place in found):
            starts[consumer] = now
        return found

    def closing(consumer: KafkaConsumer, *arguments: object, **keywords: object) -> None:
        ends.setdefault(consumer, time.perf_counter())
        close(consumer, *arguments, **keywords)

    # A loop on its own has few objects for the garbage collector to visit, unlike this process.
    gc.collect()
    gc.freeze()
    try:
        with mock.patch.multiple(KafkaConsumer, poll=polling, close=closing):
            work()
    finally:
        gc.unfreeze()
    ((consumer, start),) = starts.items()
    return ends[consumer] - start


# Timed by that release's own `reading_time`. The first round may have to compile kernels.
_RELEASE_PROGRAM = """
import json, os, sys, uuid
from benchmarks.kafka_speed import FEATURES, Daemon, ib, reading_time
assert ib.__file__.startswith(os.getcwd())
address, *names = sys.argv[1:]
seconds = {}
for name in names * 2:
    model = ib.Selector(features=FEATURES, target="y")
    one = Daemon(model, name, bootstrap_servers=address, group=uuid.uuid4().hex)
    taken = reading_time(name, lambda: one.run(until_end=True))
    seconds[name] = min(taken, seconds.get(name, taken))
print(json.dumps(seconds))
"""


def released_daemon(address: str) -> dict[str, float]:
    """Seconds by topic, for the daemon of `RELEASE`. Its files come from git, and stay with their kernels."""
    folder = Path("out", f"release-{RELEASE}").absolute()
    if not folder.exists():
        archive = subprocess.run(["git", "archive", RELEASE], capture_output=True, check=True).stdout
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    command = [sys.executable, "-c", _RELEASE_PROGRAM, address, *AGAINST_RELEASE]
    # Python imports from its working directory first.
    return json.loads(subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, check=True).stdout)


def confluent(address: str, name: str, use: Callable[[list[bytes]], object] = len) -> float:
    """A loop on librdkafka, whose fetching runs on threads of its own. It checks no checksum."""
    options = {"bootstrap.servers": address, "group.id": uuid.uuid4().hex, "enable.auto.commit": False}
    with contextlib.closing(confluent_kafka.Consumer(options | {"fetch.queue.backoff.ms": 5})) as consumer:
        consumer.list_topics(name)
        start, left = time.perf_counter(), TOPICS[name].messages
        consumer.assign([confluent_kafka.TopicPartition(name, number, 0) for number in range(PARTITIONS)])
        while left:
            wanted = min(left, max(1, 2000 // TOPICS[name].rows_each))
            values = [message.value() for message in consumer.consume(wanted, 1)]
            use(values)
            left -= len(values)
        return time.perf_counter() - start


def confluent_with_sums(address: str, name: str) -> float:
    """What a user would write for least squares on JSON: no checkpoint, and no care for a bad record."""
    decode = msgspec.json.Decoder(msgspec.defstruct("Row", [(each, float) for each in COLUMNS], gc=False))
    products = np.zeros((len(COLUMNS), len(COLUMNS)))

    def add(values: list[bytes]) -> None:
        rows = map(msgspec.structs.astuple, decode.decode_lines(b"\n".join(values)))
        table = np.fromiter(itertools.chain.from_iterable(rows), float).reshape(-1, len(COLUMNS))
        products[:] += table.T @ table

    return confluent(address, name, add)


def daemon(address: str, name: str, registry: str | None = None, **options: object) -> float:
    """With its checkpoints and commits. The options are the model's."""
    topic = (TOPICS | WARM_UPS)[name]
    model = ib.Selector(features=FEATURES, target="y", **options)
    if topic.by_store:
        model = ib.Windowed(ib.Grouped(model, by="store"), "1h")
    registry = registry if topic.value_format in ("avro", "protobuf") else None
    one = Daemon(model, name, bootstrap_servers=address, group=uuid.uuid4().hex, schema_registry=registry)
    seconds = reading_time(name, functools.partial(one.run, until_end=True))
    assert one.snapshot().model.n == topic.rows
    return seconds


def speed(address: str, registry: str, rounds: int = 2) -> Iterator[Table]:
    best = {}
    for name in TOPICS:
        contenders = {"daemon": functools.partial(daemon, registry=registry), "confluent": confluent}
        if name == "json":
            contenders |= {"plain": functools.partial(daemon, refine=False), "sums": confluent_with_sums}
        if name == "stores":
            contenders["k=0"] = functools.partial(daemon, k=0)
        runs = [{who: each(address, name) for who, each in contenders.items()} for _ in range(rounds)]
        best[name] = {who: min(run[who] for run in runs) for who in contenders}
    released = released_daemon(address)
    for name in AGAINST_RELEASE:
        best[name]["release"] = released[name]

    def line(name: str, peer: str, goal: float | None) -> list[object]:
        ours, theirs = (TOPICS[name].rows / best[name][who] for who in ("daemon", peer))
        ratio = against(ours / theirs, at_least=goal) if goal else ours / theirs
        return [TOPICS[name].title, f"{ours:,.0f}", f"{theirs:,.0f}", ratio]

    stores = best["stores"]
    rates = [f"{TOPICS['stores'].rows / stores[who]:,.0f}" for who in ("k=0", "confluent")]
    without_rows = [f"{TOPICS['stores'].title}, k=0", *rates, stores["confluent"] / stores["k=0"]]
    yield Table(
        "Kafka: rows a second at p = 10 on three partitions, against a loop that only receives the messages",
        ["Topic", "Daemon", "Bare confluent-kafka", "Ratio"],
        [*(line(name, "confluent", AGAINST_CONFLUENT.get(name)) for name in TOPICS), without_rows],
    )
    yield Table(
        "Kafka: the same, against a loop that also decodes and sums cross-products",
        ["Topic", "Daemon", "confluent-kafka, msgspec and NumPy", "Ratio"],
        [line("json", "sums", None)],
    )
    yield Table(
        "Kafka: the same, against the daemon that read through kafka-python's own records",
        ["Topic", "Daemon", f"Release {RELEASE}", "Ratio"],
        [line(name, "release", goal) for name, goal in AGAINST_RELEASE.items()],
    )
    refined, plain = best["json"]["daemon"], best["json"]["plain"]
    yield Table(
        "Kafka: the cost of the refined fit, one JSON record a message",
        ["Default, s", "refine=False, s", "Ratio"],
        [[refined, plain, against(refined / plain, at_most=1.1)]],
    )


def memory(address: str) -> Table:
    peaks = {}
    model = ["--target", "y", "--features", ",".join(FEATURES)]
    for name in ("small", "arrow"):
        flags = ["--topic", name, "--group", uuid.uuid4().hex, *model]
        done = process(*COMMAND, "consume", "--bootstrap-servers", address, *flags, "--until-end", "--json")
        peaks[json.loads(done.stdout)["n"]] = done.peak_mb
    return Table(
        "Kafka: peak memory of `consume --until-end`, Arrow batches",
        ["Rows", "MB", f"Against {SMALL.rows:,} rows"],
        [[f"{n:,}", f"{mb:.0f}", against(mb / peaks[SMALL.rows], at_most=1.1)] for n, mb in peaks.items()],
    )


def run() -> Iterator[Table]:
    with Broker(quick=False) as broker, StubRegistry() as registry:
        for name, topic in (TOPICS | WARM_UPS).items():
            fill(broker.address, name, topic, registry)
        for name in WARM_UPS:  # compiles the kernels, and warms up the broker
            daemon(broker.address, name, registry.url)
        yield from speed(broker.address, registry.url)
        yield memory(broker.address)
