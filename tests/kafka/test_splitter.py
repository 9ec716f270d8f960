"""Our reading of record batches, against kafka-python's and confluent-kafka's."""

import ast
import contextlib
import itertools
import os
import random
import struct
import subprocess
import sys
import tracemalloc
from pathlib import Path

import confluent_kafka
import pytest
from kafka import KafkaConsumer, TopicPartition
from kafka.record.legacy_records import LegacyRecordBatchBuilder

from iboss_stream.kafka._client.cluster import Cluster
from iboss_stream.kafka._client.compression import Unpacker
from iboss_stream.kafka._client.internals import SliceConsumer
from iboss_stream.kafka._client.splitter import Splitter
from tests.kafka.batches import (
    CODECS,
    batch,
    by_library,
    listed,
    marker,
    old_entry,
    sealed,
    split,
    stored_batches,
)
from tests.kafka.support import PATIENCE, wait_for

VALUES = [b"value %d " % number * 20 for number in range(5)]


def offsets(data, *arguments, **options):
    return [each[0] for each in split(data, *arguments, **options)[0]]


@pytest.mark.parametrize("count", [1, 4, 100])
def test_a_fetch_may_start_inside_a_batch_and_end_in_a_part_of_one(count):
    whole = b"".join(batch(10 * at, VALUES, codec, step=2) for at, codec in enumerate(CODECS))
    # The unpacker has room for one batch at a time, or for none.
    for room, cut in itertools.product([1500, 10], [0, 5, 30, 70]):
        data = whole + batch(50, VALUES)[:cut]
        unpacker = Unpacker(2000, usual=room)
        assert split(data, 3, count=count, unpacker=unpacker) == (by_library(whole)[2:], 49, None)


def test_many_small_batches():
    data = b"".join(batch(at, [b"x" * (300 if at < 256 else 1)]) for at in range(2000))
    assert split(data) == (by_library(data), 2000, None)


def test_each_message_has_the_leader_epoch_of_its_batch():
    data = batch(0, VALUES[:2], epoch=3) + batch(2, VALUES[:1], epoch=5) + batch(3, VALUES[:1], epoch=6)
    splitter = Splitter(0, data, 1, [], Unpacker(2**20))
    assert (splitter.take(2).epochs.tolist(), splitter.epoch) == ([3, 5], 5)
    assert (splitter.take(2).epochs.tolist(), splitter.epoch) == ([6], 6)


def test_an_aborted_transaction_ends_at_its_marker_and_spares_other_producers():
    log = [
        batch(0, VALUES[:2], producer=7),
        batch(2, VALUES[:1], producer=8),
        batch(3, VALUES[:1]),
        batch(4, VALUES[:1], "lz4", producer=7),
        marker(5, 7, commit=False),
        batch(6, VALUES[:1], producer=7),
        marker(7, 7, commit=True),
        marker(8, 8, commit=True),
        batch(9, VALUES[:1], producer=7),
    ]
    aborted = [(9, 7), (0, 7)]
    assert offsets(b"".join(log), 0, aborted) == [2, 3, 6]
    assert offsets(b"".join(log[3:]), 4, aborted, count=1) == [6]
    assert split(b"".join(log[7:]), 8, aborted[:1]) == ([], 10, None)


def test_older_formats_are_read_and_may_be_followed_by_the_current_one():
    packed = LegacyRecordBatchBuilder(1, CODECS["gzip"], 2**20)
    for index, value in enumerate(VALUES):
        packed.append(index, 1000, b"key", value)
    wrapper = struct.pack(">q", 6) + bytes(packed.build())[8:]
    data = (
        old_entry(0, b"a", version=0) + old_entry(1, None) + wrapper + batch(7, VALUES) + old_entry(12, b"")
    )
    assert split(data) == (by_library(data), 13, None)
    assert offsets(data) == list(range(13))
    assert offsets(data[data.index(wrapper) :], 4, count=2) == list(range(4, 13))
    found, offset, damage = split(data.replace(wrapper, wrapper[:-1] + b"!"))
    assert (len(found), offset, damage) == (2, 2, ("its checksum is wrong", 7))


def changed(one, at, content):
    return one[:at] + content + one[at + len(content) :]


MIDDLE = batch(5, VALUES)


@pytest.mark.parametrize(
    ("damaged", "reason"),
    [
        (changed(MIDDLE, 100, b"!"), "checksum"),
        (changed(MIDDLE, 23, b"\x7f"), "checksum"),
        (changed(MIDDLE, 16, b"\x03"), "checksum"),
        (changed(MIDDLE, 16, b"\x01"), "checksum"),
        (batch(4, VALUES), "out of order"),
        (batch(2**40, VALUES), "out of order"),
        (sealed(changed(MIDDLE, 57, b"\x7f")), "do not fit"),
        (sealed(changed(MIDDLE, 60, b"\x04")), "do not fit"),
        (sealed(changed(MIDDLE, 26, b"\x03")), "do not fit"),
        (sealed(MIDDLE + b"\0"), "do not fit"),
        (sealed(changed(MIDDLE, 22, b"\x07")), "codec 7 is unknown"),
        *((sealed(batch(5, VALUES, codec)[:-9]), "") for codec in CODECS),
    ],
)
def test_damage_stops_the_reading_before_its_batch_and_says_where_to_go_on(damaged, reason):
    found, offset, damage = split(batch(0, VALUES, "zstd") + damaged + batch(10, VALUES))
    assert (found, offset) == (by_library(batch(0, VALUES)), 5)
    assert reason in damage.reason and damage.next_offset == 10


def test_a_damaged_header_is_not_believed_about_how_far_its_batch_reaches():
    far = changed(MIDDLE, 23, b"\x7f")
    assert split(far, 5)[2].next_offset == 10
    assert offsets(far + batch(10, VALUES), 10) == [10, 11, 12, 13, 14]


@pytest.mark.parametrize("codec", ["gzip", "snappy", "lz4", "zstd"])
def test_a_batch_may_unpack_only_so_far(codec):
    bomb = batch(0, [bytes(2**23)], codec)
    assert offsets(bomb, unpacker=Unpacker(2**23 + 20, usual=100)) == [0]
    tracemalloc.start()
    try:
        found, _, damage = split(bomb, unpacker=Unpacker(2**20))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert not found and "1,048,576 bytes" in damage.reason and peak < 2**22


def test_seeded_mutations_stay_in_bounds_and_agree_with_the_library(tmp_path):
    env = os.environ | {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-m", "tests.kafka.batches"]
    done = subprocess.run(command, env=env, capture_output=True, text=True, cwd=Path(__file__).parents[2])
    assert done.returncode == 0, done.stderr
    outcomes = ast.literal_eval(done.stdout)
    assert len(outcomes) >= 5 and outcomes["read"] > 300


# On a real broker


def fill(feed):
    """Both clients with every codec, among transactions that commit, abort and stay open."""
    rng = random.Random(0)

    def draw():
        key = b"%d" % rng.randrange(400)
        compacted = feed.topic.endswith("compact")
        headers = [("a", rng.randbytes(3)), ("é", b""), ("a", b"again")][: rng.randrange(4)]
        value = rng.choice([None, b"", *(b"%f " % rng.random() * rng.randrange(40) for _ in range(8))])
        return value, key if compacted or value is None or rng.random() < 0.7 else None, headers

    def send(producer, count):
        for _ in range(count):
            producer.send(
                feed.topic, *draw(), timestamp_ms=rng.randrange(1_700_000_000_000, 1_700_000_900_000)
            )
        producer.flush()

    one, other = (feed.new_producer(transactional_id=f"{feed.topic}-{name}") for name in "ab")
    one.init_transactions()
    other.init_transactions()
    for turn, codec in enumerate(CODECS):
        one.begin_transaction()
        other.begin_transaction()
        send(one, 10)
        send(feed.new_producer(compression_type=codec), 40)
        send(other, 10)
        in_c = confluent_kafka.Producer(
            {"bootstrap.servers": feed.address, "compression.type": codec or "none"}
        )
        for _ in range(40):
            value, key, headers = draw()
            in_c.produce(feed.topic, value, key, headers=[*headers, ("null", None)][1:])
        assert not in_c.flush(PATIENCE)
        send(one, 10)
        (one.abort_transaction if turn % 2 else one.commit_transaction)()
        (other.abort_transaction if turn % 3 else other.commit_transaction)()
    return lambda: (one.begin_transaction(), send(one, 5), send(feed.producer, 5))


def read_to(end, consumer, place, start, poll):
    consumer.assign([place])
    consumer.seek(place, start)
    found = []
    while consumer.position(place) < end:
        found += poll()
    return found


def with_kafka_python(feed, end):
    place = TopicPartition(feed.topic, 0)
    options = {"isolation_level": "read_committed", "fetch_max_wait_ms": 20}
    with KafkaConsumer(bootstrap_servers=feed.address, **options) as consumer:
        records = read_to(end, consumer, place, 0, lambda: consumer.poll(50).get(place, []))
    return [(r.offset, r.timestamp, r.key, r.value, [(n.encode(), v) for n, v in r.headers]) for r in records]


def with_confluent(feed):
    options = {"bootstrap.servers": feed.address, "group.id": feed.topic, "enable.partition.eof": True}
    found = []
    with contextlib.closing(confluent_kafka.Consumer(options | {"enable.auto.commit": False})) as consumer:
        consumer.assign([confluent_kafka.TopicPartition(feed.topic, 0, confluent_kafka.OFFSET_BEGINNING)])
        while not (each := consumer.poll(PATIENCE)).error():
            headers = [(name.encode(), value) for name, value in each.headers() or ()]
            found.append((each.offset(), each.timestamp()[1], each.key(), each.value(), headers))
    return found


def with_ours(feed, end, start=0, **options):
    with (
        contextlib.closing(Cluster(feed.address, options)) as cluster,
        cluster.consumer(SliceConsumer, fetch_max_wait_ms=20) as consumer,
    ):
        slices = read_to(end, consumer, TopicPartition(feed.topic, 0), start, lambda: consumer.slices(50))
        assert not consumer.slices(50)
    assert [each.first_offset for each in slices] == [start, *(each.next_offset for each in slices[:-1])]
    return [message for each in slices for message in listed(each)]


@pytest.mark.parametrize("kind", ["plain", "append-time", "compact"])
def test_a_real_topic_reads_as_both_clients_read_it(broker, new_feed, kind):
    configs = {
        "plain": {"retention.ms": -1},
        "append-time": {"message.timestamp.type": "LogAppendTime"},
        "compact": {"cleanup.policy": "compact", "segment.ms": 1, "min.cleanable.dirty.ratio": 0},
    }
    feed = new_feed(partitions=1)
    feed.topic += f"-{kind}"
    feed.create(feed.topic, configs=configs[kind])
    leave_open = fill(feed)
    end = 5 * 112
    wait_for(lambda: feed.cluster.end_offsets(feed.cluster.require(feed.topic), partial=True).get(0) == end)
    if kind == "compact":  # until the cleaner has nothing left to do
        feed.producer.send(feed.topic, b"", b"last").get(PATIENCE)
        end += 1
        wait_for(lambda: len({each[2] for each in with_confluent(feed)}) == len(with_confluent(feed)))
    else:
        assert {each.compression_type for each in stored_batches(broker, feed.topic)} == set(CODECS.values())
        leave_open()

    expected = with_kafka_python(feed, end)
    assert len(expected) == 400 + 3 * 20 + 2 * 10 or (kind == "compact" and 200 < len(expected) < 400)
    assert with_ours(feed, end) == expected == with_confluent(feed)
    small = {"max_partition_fetch_bytes": 3000, "max_poll_records": 7}
    for start in (0, 25, 117, 228):  # inside a batch, and inside transactions that were aborted
        assert with_ours(feed, end, start, **small) == [each for each in expected if each[0] >= start]
