"""Where a new group begins, and that it never begins anywhere else."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import pytest

import iboss_stream as ib
from iboss_stream.kafka._client.cluster import Cluster
from iboss_stream.kafka._consume.member import Member
from tests.kafka.support import PATIENCE, cli, wait_for

NOON = datetime(2024, 5, 1, 12, tzinfo=UTC)


def test_latest_is_fixed_once_and_survives_a_crash_before_the_first_checkpoint(feed, state, monkeypatch):
    feed.send(90, counted=False)
    with monkeypatch.context() as patch:
        patch.setattr(Member, "run", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            feed.drain(start="latest", **state)
    feed.send(150)
    feed.check(feed.drain(start="latest", **state).selector)
    feed.send(150)
    with pytest.raises(ib.StateError, match="made with start='latest', not start='earliest'"):
        feed.drain(**state)
    feed.check(feed.drain(start="latest", **state).selector)


def test_members_that_start_together_agree_on_the_start(feed, monkeypatch):
    feed.send(90, counted=False)
    offsets, both, turns = Cluster.start_offsets, threading.Barrier(2), iter([0, 10])

    def racing(*arguments):
        earlier = next(turns)  # as if this member had asked a moment sooner
        both.wait(PATIENCE)
        return {number: offset - earlier for number, offset in offsets(*arguments).items()}

    monkeypatch.setattr(Cluster, "start_offsets", racing)
    with ThreadPoolExecutor(2) as pool:
        members = list(pool.map(lambda _: feed.start(start="latest"), range(2)))
    wait_for(lambda: all(member.partitions() for member in members))
    stamps = wait_for(
        lambda: len(found := feed.admin.list_group_offsets(feed.group)[feed.group]) == 3 and found
    )
    assert len({each.metadata for each in stamps.values()}) == 1


def test_a_time_starts_each_partition_at_its_first_record_from_then(new_feed):
    feed = new_feed(configs={"retention.ms": "-1"})
    for minutes, to in ((-1, None), (0, [0]), (5, [0, 1])):  # the last partition has nothing so new
        feed.send(90, counted=minutes >= 0, to=to, time=NOON.timestamp() + 60 * minutes)
    done = cli(*feed.flags(), "--until-end", "--json", "--start", "2024-05-01T14:00:00+02:00")
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["n"] == 180
    feed.send(90)
    with pytest.raises(ib.StateError, match=r"made with start='2024-05-01T12:00:00\+00:00'.*another group="):
        feed.drain()
    feed.check(feed.drain(start=NOON.replace(tzinfo=None)).selector)


def test_a_partition_added_after_the_start_is_read_from_its_beginning(new_feed):
    feed = new_feed(partitions=1)
    feed.send(90, counted=False)
    assert feed.drain(start="latest").selector.n == 0
    feed.admin.create_partitions({feed.topic: 2})
    wait_for(lambda: len(feed.cluster.require(feed.topic).leaders) == 2)
    feed.send(180, feed.new_producer(), to=[0, 1])
    feed.check(feed.drain(start="latest").selector)


def test_a_static_member_joins_under_its_name_and_takes_its_place_again(feed, tmp_path):
    client = {"group_instance_id": "one"}
    for _ in range(2):
        feed.send(30)
        feed.check(feed.drain(client=client, session_timeout=60).selector)
        members = feed.admin.describe_groups([feed.group])[feed.group]["members"]
        assert [member["group_instance_id"] for member in members] == ["one"]
    feed.check(feed.drain(client=client, state=tmp_path / "state", group="offsets-" + feed.group).selector)


def test_of_two_daemons_with_one_static_name_the_first_stops_and_says_why(feed):
    client = {"group_instance_id": "one"}
    first = feed.start(client=client)
    wait_for(first.partitions)
    second = feed.start(client=client)
    wait_for(second.partitions)
    feed.send(30)
    wait_for(lambda: first.outcome.done() or feed.send(3))
    assert "give each its own" in str(first.outcome.exception())
    second.reach(feed)
