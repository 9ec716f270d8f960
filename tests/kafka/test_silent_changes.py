"""Rows that would count twice, go missing or swap columns are refused."""

import io
import json

import fastavro
import pytest
from confluent_kafka.schema_registry import Schema, SchemaRegistryClient

import iboss_stream as ib
from iboss_stream._batches.batch import Columns
from iboss_stream.kafka._messages.debezium import SnapshotWatcher
from iboss_stream.kafka._messages.decoder import Decoder
from iboss_stream.kafka._messages.table import Message, Messages
from tests.kafka.support import PATIENCE, wait_for

ROW = {"z1": 1.0, "z2": 2.0, "z3": 3.0, "y": 4.0}


def enveloped(op, row=ROW, mark=None, table="t"):
    source = {"connector": "postgresql", "table": table, "snapshot": mark or str(op == "r").lower()}
    return json.dumps({"before": None, "after": row, "source": source, "op": op}).encode(), []


SHAPES = {
    "envelope": enveloped,
    "connect": lambda op: (b'{"schema": null, "payload": %s}' % enveloped(op)[0], []),
    "flat": lambda op: (json.dumps(ROW | {"__op": op}).encode(), []),
    "header": lambda op: (json.dumps(ROW).encode(), [(b"__op", op.encode())]),
}


def is_noticed(events, cut):
    """Each event is a key, a value and headers. They come `cut` at a time."""
    messages = [Message(at, value, key, -1, headers) for at, (key, value, headers) in enumerate(events)]
    watcher, progress = SnapshotWatcher(Decoder(Columns(("z1",), "y"))), None
    for start in range(0, len(messages), cut):
        progress = watcher.follow(progress, Messages.of(messages[start : start + cut]))
    return progress is not None and progress.phase == "repeated"


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("cut", [1, 100])
@pytest.mark.parametrize(
    ("story", "repeated"),
    [
        ("r1 r2 r3 c4 u1 d2 c2", False),
        ("r1 r1 r1", False),
        ("r r r c", False),
        ("r1 r2 c3 r2 c4", True),
        ("r u r", True),
        ("c1 r1", True),
        ("r1 r2 r3 r1 r2 r3 r4", True),
    ],
)
def test_a_second_snapshot_is_told_by_the_order_of_events_or_by_their_keys(shape, cut, story, repeated):
    events = [(word[1:].encode() or None, *SHAPES[shape](word[0])) for word in story.split()]
    assert is_noticed(events, cut) == repeated


@pytest.mark.parametrize(
    ("marks", "tables", "repeated"),
    [
        ("first true last", "aaa", False),
        ("first true first", "aaa", True),
        ("true last true", "aaa", True),
        ("first last_in_data_collection first_in_data_collection last", "aabb", False),
    ],
)
def test_without_keys_it_is_told_by_debeziums_marks(marks, tables, repeated):
    pairs = zip(marks.split(), tables, strict=True)
    assert is_noticed([(None, *enveloped("r", ROW, mark, table)) for mark, table in pairs], 100) == repeated


def test_a_field_that_is_merely_called_op_is_no_change_event():
    assert not is_noticed([(None, json.dumps(ROW | {"op": op}).encode(), []) for op in "rcrcr"], 100)


def warnings_of(snapshot):
    return " ".join(snapshot.model.estimate().warnings)


@pytest.mark.parametrize("encoding", ["json", "avro"])
def test_a_snapshot_that_starts_again_after_a_restart_stops_it_until_that_is_accepted(
    encoding, new_feed, request, state
):
    feed = new_feed(partitions=2)
    rows = [feed.record(row) for row in feed.draw(30)]
    encode = bytes
    if encoding == "avro":
        registry = request.getfixturevalue("registry")
        state["schema_registry"] = registry.url
        encode = avro_encoder(registry.url, feed.topic)

    def snapshot(count):
        for key, row in enumerate(rows[:count]):
            value = encode(enveloped("r", row)[0])
            feed.producer.send(feed.topic, value, b"%d" % key, partition=key % 2).get(PATIENCE)

    snapshot(20)
    assert "count twice" not in warnings_of(feed.drain(**state))
    snapshot(30)
    with pytest.raises(ib.InputError, match=r"offset 10 of partition .*count twice.*accept_changes=True"):
        feed.drain(**state)
    assert warnings_of(feed.drain(accept_changes=True, **state)).count("count twice") == 1
    if encoding == "json":
        with pytest.raises(ib.InputError, match="accept_changes=True"):  # no run inherits the consent
            feed.drain(**state)
        last = feed.drain(accept_changes=True, **state)  # from the checkpoints alone
        assert last.model.n == 50 and "count twice" in warnings_of(last)


def avro_encoder(url, topic):
    def record(name, **fields):
        return {"type": "record", "name": name, "fields": [{"name": k, "type": v} for k, v in fields.items()]}

    row = record("Row", **dict.fromkeys(ROW, "double"))
    source = record("Source", **dict.fromkeys(("connector", "table", "snapshot"), "string"))
    schema = record("Envelope", before=["null", row], after=["null", "Row"], source=source, op="string")
    number = SchemaRegistryClient({"url": url}).register_schema(
        f"{topic}-value", Schema(json.dumps(schema), "AVRO")
    )

    def encode(value):
        written = io.BytesIO()
        fastavro.schemaless_writer(written, schema, json.loads(value))
        return b"\0" + number.to_bytes(4) + written.getvalue()

    return encode


@pytest.mark.parametrize("policy", ["compact", "compact,delete"])
def test_a_compacted_input_is_refused_until_that_is_accepted(policy, new_feed):
    feed = new_feed(partitions=1, configs={"cleanup.policy": policy})
    feed.put(json.dumps([feed.record(row) for row in feed.draw(20)]).encode())
    with pytest.raises(ib.InputError, match=r"is compacted.*accept_changes=True"):
        feed.drain()
    assert "is compacted" in warnings_of(feed.drain(accept_changes=True))


@pytest.mark.parametrize("op", "ud")
def test_the_first_update_or_delete_stops_a_running_daemon_after_a_checkpoint(new_feed, op):
    feed = new_feed(partitions=1)
    member = feed.start(checkpoint_seconds=3600)
    feed.put(b"\n".join(enveloped("c", feed.record(row))[0] for row in feed.draw(30)))
    wait_for(lambda: member.n() == 30)
    feed.put(enveloped(op)[0])
    with pytest.raises(ib.InputError, match=r"offset 1 of partition 0.*accept_changes=True"):
        member.outcome.result(PATIENCE)
    feed.expire(0, 1)  # so the inserts are now in the checkpoint alone
    assert feed.drain(accept_changes=True).model.n == 30


def test_csv_columns_that_would_move_the_models_are_refused(new_feed, state):
    feed = new_feed(partitions=1)

    def send(end=""):
        rows = feed.draw(20)
        feed.put("\n".join(",".join(map(repr, row)) + end for row in rows.tolist()).encode(), enumerate(rows))

    feed.put(b"1,2,3,4")
    assert not feed.drain(columns=["a", "y", "z3", "z2", "z1"], **state).model.n  # which binds nothing
    send()
    feed.drain(columns=feed.columns, accept_gap=True, **state)
    with pytest.raises(ib.StateError, match=r"'z1' as field 1 .* makes it field 2"):
        feed.drain(columns=["z2", "z1", "z3", "y"], **state)
    send(end=",new")
    feed.check(feed.drain(columns=[*feed.columns, "note"], accept_gap=True, **state).selector)
