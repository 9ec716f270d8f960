"""Batches that kafka-python cannot read, and those that nothing can. The broker's own files are damaged."""

import json
import re

import confluent_kafka
import pytest

import iboss_stream as ib
from iboss_stream.kafka._consume import member as _member
from tests.kafka.batches import old_entry, segments, stored_batches
from tests.kafka.support import PATIENCE, request, wait_for


@pytest.fixture
def feed(new_feed, monkeypatch):
    monkeypatch.setattr(_member, "_RETRY_SECONDS", 0.05)
    return new_feed(partitions=1)


def three_batches(feed, broker):
    """Of 100 records each. Returns where the second starts in its file, and its size."""
    producer = feed.new_producer(linger_ms=60_000)
    for first in (0, 100, 200):
        for index, row in enumerate(feed.draw(100)):
            producer.send(feed.topic, json.dumps(feed.record(row)).encode())
            feed.rows[0, first + index, 0] = row
        producer.flush()
    first, second, _ = (each.size_in_bytes for each in stored_batches(broker, feed.topic))
    return first, second


def overwrite(feed, broker, at, content):
    """Returns what stood there."""
    with open(segments(broker, feed.topic)[0], "r+b") as file:
        file.seek(at)
        before = file.read(len(content))
        file.seek(at)
        file.write(content)
    return before


@pytest.mark.parametrize(
    ("at", "content"),
    [(500, b"!"), (23, b"\x7f"), (8, b"\x00\x00\x00\x01")],
    ids=["a value", "the last offset", "a tiny length"],
)
def test_a_damaged_batch_is_named_and_can_be_passed_as_a_gap(feed, broker, at, content):
    start, _ = three_batches(feed, broker)
    overwrite(feed, broker, start + at, content)
    named = rf"batch at offset 100 of partition 0 of '{feed.topic}' cannot be read: .*accept_gap=True"
    with pytest.raises(ib.ClusterError, match=named):
        feed.drain()

    last = feed.drain(accept_gap=True)
    # Past a wrong length the broker itself finds its way only to a batch whose last offset it has indexed.
    ((first, end),) = last.gaps[0]
    assert first == 100 and (end == 200 if at != 8 else 200 <= end <= 300)
    feed.rows = {place: row for place, row in feed.rows.items() if not first <= place[1] < end}
    feed.check(last.selector)

    member = feed.start()  # the gap is in the checkpoint, and the flag is no longer needed
    feed.send(60)
    member.reach(feed)
    answer = member.get("/estimate")
    assert answer["gaps"] == {"0": [[first, end]]}
    assert sum("could not be read at offset 100" in each for each in answer["warnings"]) == 1
    metrics = request(member.url + "/metrics")[1].decode()
    assert re.search(rf'iboss_gap_offsets_total{{partition="0"}} {end - first}\.0', metrics)


def test_a_length_that_makes_the_broker_send_nothing_is_passed_by_deleting_the_records(feed, broker):
    start, _ = three_batches(feed, broker)
    overwrite(feed, broker, start + 8, b"\x70")
    with pytest.raises(ib.ClusterError, match="partition 0 has records waiting"):
        feed.drain(accept_gap=True, stuck_after=3)
    feed.expire(0, 300)
    feed.send(60)
    feed.rows = {place: row for place, row in feed.rows.items() if not 100 <= place[1] < 300}
    last = feed.drain(accept_gap=True)
    feed.check(last.selector)
    assert last.gaps == {0: ((100, 300),)}


def test_damage_that_goes_away_costs_nothing(feed, broker, caplog, monkeypatch):
    monkeypatch.setattr(_member, "_RETRY_SECONDS", 1.0)
    start, _ = three_batches(feed, broker)
    sound = overwrite(feed, broker, start + 500, b"!")
    member = feed.start(accept_gap=True)
    wait_for(lambda: "fetching it again: its checksum is wrong" in caplog.text)
    overwrite(feed, broker, start + 500, sound)
    member.reach(feed)
    assert not member.stop().gaps


def test_a_batch_that_unpacks_too_far_is_read_once_the_limit_is_raised(feed):
    feed.send(100)
    (row,) = feed.draw(1)
    settings = {"bootstrap.servers": feed.address, "compression.type": "zstd", "message.max.bytes": 2**23}
    producer = confluent_kafka.Producer(settings)
    producer.produce(feed.topic, json.dumps(feed.record(row) | {"pad": " " * 2**22}))
    assert not producer.flush(PATIENCE)
    feed.rows[0, 100, 0] = row
    client = dict.fromkeys(["fetch_max_bytes", "max_partition_fetch_bytes"], 2**20)
    with pytest.raises(ib.ClusterError, match=r"offset 100 .*2,097,152 bytes.*receive_message_max_bytes"):
        feed.drain(client=client | {"receive_message_max_bytes": 2**21})
    feed.check(feed.drain().selector)


def test_an_entry_of_an_older_format_is_counted(feed, broker):
    feed.send(100)
    start = segments(broker, feed.topic)[0].stat().st_size
    (row,) = feed.draw(1)
    feed.put(b" " * 200, [(0, row)])
    size = segments(broker, feed.topic)[0].stat().st_size - start
    value = json.dumps(feed.record(row)).encode().ljust(size - len(old_entry(100, b"")))
    overwrite(feed, broker, start, old_entry(100, value))  # Kafka 4 serves that format, but writes it no more
    feed.send(100)
    feed.check(feed.drain().selector)


def test_a_control_batch_that_the_cleaner_has_emptied_is_passed_over(feed, broker):
    feed.topic += "-compact"
    configs = {"segment.ms": 1, "min.cleanable.dirty.ratio": 0, "delete.retention.ms": 1}
    feed.create(feed.topic, configs={"cleanup.policy": "compact", **configs})
    producer = feed.new_producer(transactional_id=feed.topic)
    producer.init_transactions()
    producer.begin_transaction()
    producer.send(feed.topic, b"[]", b"key").get(PATIENCE)
    # A successor aborts it under a new epoch. The cleaner keeps that marker's batch, to remember the epoch.
    feed.new_producer(transactional_id=feed.topic).init_transactions()

    def emptied():
        feed.put(b"[]")
        return any(
            each.is_control_batch and not each.records_count for each in stored_batches(broker, feed.topic)
        )

    wait_for(emptied)
    rows = feed.draw(100)
    feed.put(json.dumps([feed.record(row) for row in rows]).encode(), enumerate(rows))
    feed.check(feed.drain(accept_changes=True).selector)


def test_a_header_name_that_is_not_utf_8_costs_no_record(feed):
    class Latin1(str):
        def encode(self, *_):
            return b"caf\xe9"

    feed.send(100)
    (row,) = feed.draw(1)
    for value in (json.dumps(feed.record(row)).encode(), b"junk"):
        feed.producer.send(feed.topic, value, headers=[(Latin1("caf?"), b"1")]).get(PATIENCE)
    feed.rows[0, 100, 0] = row
    feed.check(feed.drain(dead_letter_topic=f"{feed.topic}-dead").selector)
    (letter,) = feed.read(f"{feed.topic}-dead")
    assert letter.headers[0] == ("caf\ufffd", b"1")
