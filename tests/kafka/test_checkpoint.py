"""The checkpoint format, and the rules that make late and partial writes harmless."""

import hashlib
import pickle
import re
import struct
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import iboss_stream as ib
from iboss_stream.kafka import Snapshot
from iboss_stream.kafka._checkpoints.chunks import CHUNK_BYTES, ChunkAssembler, to_chunks
from iboss_stream.kafka._checkpoints.frames import START, Checkpoint, GroupMark, read_frames
from iboss_stream.kafka._checkpoints.state_file import StateFile

FROZEN = Path(__file__).with_name("checkpoint-v1.bin")


def checkpoint(offset, state=b"state", partition=0, topic="t"):
    return Checkpoint(topic, "id", partition, 0, offset, (), None, state)


def assemble(messages):
    assembler = ChunkAssembler("t", "the topic")
    for at, (key, value) in enumerate(messages):
        assembler.add(key, value, at)
    return assembler


def test_format_1_stays_readable():
    first, second = read_frames(FROZEN.read_bytes(), "the fixture")
    assert (first.topic, first.topic_id, first.partition, first.first, first.offset) == (
        "events",
        "id",
        0,
        5,
        45,
    )
    assert (second.partition, second.gaps) == (1, ((0, 10),))
    estimate = (first.model + second.model).estimate()  # 40 rows each of y = 1 + 2a - 3b
    assert estimate.n == 80
    np.testing.assert_allclose([estimate.intercept, *estimate.coef], [1, 2, -3])
    assert list(read_frames(first.to_bytes() + second.to_bytes(), "rewritten")) == [first, second]


def test_format_2_stays_readable():
    data = FROZEN.with_name("checkpoint-v2.bin").read_bytes()
    first, second, mark = frames = list(read_frames(data, "the fixture"))
    assert (first.first, first.offset, first.last, second.gaps) == (5, 45, (44, 3), ((0, 10),))
    assert mark == GroupMark("events", "id", START, {"0": 5, "1": 0})
    estimate = (first.model + second.model).estimate()
    assert estimate.n == 80
    np.testing.assert_allclose([estimate.intercept, *estimate.coef], [1, 2, -3])
    assert list(read_frames(b"".join(each.to_bytes() for each in frames), "rewritten")) == frames


def test_format_3_stays_readable():
    data = FROZEN.with_name("checkpoint-v3.bin").read_bytes()
    first, mark = frames = list(read_frames(data, "the fixture"))
    assert (first.offset, first.last, first.gaps, first.watermark) == (45, (44, 3), ((7, 9),), 1000)
    assert (first.csv_fields, first.debezium) == ({"x": 0, "y": 1}, ("reading", "0a1b", "shop.orders"))
    assert mark == GroupMark("events", "id", START, {"0": 5})
    np.testing.assert_allclose(first.model.estimate().coef, [2])
    assert list(read_frames(b"".join(each.to_bytes() for each in frames), "rewritten")) == frames


def test_a_key_names_the_place_and_the_digest():
    ((key, value),) = to_chunks(checkpoint(7))
    assert key.decode() == f"t/0/7/{hashlib.sha256(value).hexdigest()[:32]}/0/1"


def test_of_two_starts_the_first_stands():
    marks = [GroupMark("t", "id", START, {"0": offset}) for offset in (5, 9)]
    messages = [
        (b"t/start/" + digit * 32, each.to_bytes()) for digit, each in zip((b"f", b"0"), marks, strict=True)
    ]
    assert assemble(messages).marks == {START: marks[0]}


def test_any_damage_is_noticed():
    data = checkpoint(7).to_bytes()
    for at in range(len(data)):
        for broken in (data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :], data[: max(at, 1)]):
            with pytest.raises(ib.IBOSSError, match="the file"):
                list(read_frames(broken, "the file"))


def test_a_newer_format_asks_for_an_upgrade():
    data = checkpoint(7).to_bytes()
    with pytest.raises(ib.IBOSSError, match=r"format 5.*upgrade"):
        list(read_frames(data[:8] + struct.pack("<I", 5) + data[12:], "the file"))


def test_a_state_file_that_is_something_else_is_left_alone(tmp_path):
    (tmp_path / "data.csv").write_text("a,y\n1,2\n")
    with pytest.raises(ib.IBOSSError, match="does not hold checkpoints"), ExitStack() as stack:
        StateFile(tmp_path / "data.csv", stack)
    assert (tmp_path / "data.csv").read_text() == "a,y\n1,2\n"


def test_drafts_left_by_kills_do_not_pile_up(tmp_path):
    for name in (".state.0a1b2c3d.tmp", ".other.0a1b2c3d.tmp"):
        (tmp_path / name).touch()
    with ExitStack() as stack:
        StateFile(tmp_path / "state", stack)
    assert [each.name for each in tmp_path.glob("*.tmp")] == [".other.0a1b2c3d.tmp"]


def test_foreign_and_forged_messages_are_passed_over():
    ((key, value),) = to_chunks(checkpoint(9))
    noise = [(None, b"x"), (b"key", b"x"), (key, value + b"!"), *to_chunks(checkpoint(8, topic="other"))]
    assert assemble([*to_chunks(checkpoint(7)), *noise]).latest == {0: checkpoint(7)}


@settings(derandomize=True, deadline=None, max_examples=150, database=None)
@given(st.lists(st.integers(0, 4), min_size=2, max_size=4), st.data())
def test_no_interleaving_of_writers_crashes_and_compaction_loses_the_furthest_checkpoint(offsets, data):
    log, finished = {}, []  # a dict is a log compacted after every write

    def writer(own):
        for key, value in chunks[own]:
            log[key] = value
            yield
        finished.append(own)
        for key in assemble(log.items()).obsolete({0: own.offset}):
            log.pop(key, None)
            yield

    written = [checkpoint(offset, bytes([index]) * CHUNK_BYTES) for index, offset in enumerate(offsets)]
    chunks = {each: list(to_chunks(each)) for each in written}
    writers = [writer(each) for each in written]
    for turn in data.draw(st.lists(st.sampled_from(writers), min_size=6, max_size=25)):
        next(turn, None)  # a writer that gets no more turns has crashed
        if finished:
            found = assemble(log.items()).latest[0]
            assert found in written
            assert found.offset >= max(each.offset for each in finished)


def test_a_snapshot_pickles_as_public_names_and_versioned_data():
    data = pickle.dumps(Snapshot(ib.Selector(features=["x"], target="y"), "events", {0: 5}, {}))
    assert not re.search(rb"iboss_stream(\.\w+)*\._", data)
    snapshot = pickle.loads(data)
    assert snapshot.offsets == {0: 5}
    with pytest.raises(ib.StateError, match="upgrade"):
        snapshot.__setstate__((99, snapshot.__getstate__()[1]))
