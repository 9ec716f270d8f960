"""Processes and brokers fail, and the answer stays that of an offline fit."""

import json
import random
import signal
import time

import pytest
from kafka import KafkaConsumer, TopicPartition, errors

import iboss_stream as ib
from iboss_stream.kafka._checkpoints.state_topic import StateTopic
from tests.kafka.support import PATIENCE, request, wait_for


def shares(*members):
    """Wait until each member has a partition, and each partition one member."""

    def settled():
        owned = [member.partitions() for member in members]
        return all(owned) and sorted(number for each in owned for number in each) == [0, 1, 2]

    wait_for(settled, "the group to settle")


@pytest.mark.parametrize("store", ["topic", "file"])
def test_kills_at_random_moments_lose_and_repeat_nothing(feed, store, tmp_path):
    state = {"state": tmp_path / "state"} if store == "file" else {}
    flags = ["--state", tmp_path / "state"] if state else ["--session-timeout", 2]
    moments = random.Random(1)
    for _ in range(3):
        feed.send(6000)
        member = feed.spawn(*flags, "--checkpoint-records", 100, "--client-option", "max_poll_records=60")
        member.logged("reading partition")
        time.sleep(moments.uniform(0.05, 0.5))  # any moment must do
        member.kill()
    feed.check(feed.drain(**state).selector)


def test_sigterm_checkpoints_and_prints_the_estimate(feed):
    feed.send(900)
    member = feed.spawn("--checkpoint-seconds", 3600, "--every", 3600)
    member.reach(feed)
    member.process.terminate()
    assert member.process.wait(PATIENCE) == 0
    assert json.loads(member.stdout)["offsets"] == {"0": 300, "1": 300, "2": 300}
    assert feed.committed() == {0: 300, 1: 300, 2: 300}
    for number in range(3):
        feed.expire(number, 300)  # only the checkpoint knows of them now
    feed.check(feed.drain().selector)


def test_members_join_and_leave_with_three_partitions_on_two_workers(feed):
    feed.send(900)
    first = feed.start()
    first.reach(feed)
    second = feed.start()
    while not second.partitions():  # records keep coming through the rebalance
        feed.send(30)
    shares(first, second)
    feed.send(900)
    first.reach(feed)
    second.reach(feed)
    feed.send(900)
    first.stop()
    feed.send(900)
    second.reach(feed)


def test_a_revoked_partition_is_handed_over_without_a_replay(feed):
    feed.send(900)
    first = feed.start(checkpoint_seconds=3600)
    first.reach(feed)
    for number in range(3):
        feed.expire(number, 300)
    second = feed.start(checkpoint_seconds=3600)
    shares(first, second)
    second.reach(feed)


def test_a_member_without_partitions_answers_for_the_topic(new_feed):
    feed = new_feed(partitions=1)
    members = [feed.start(stuck_after=60) for _ in range(2)]
    feed.send(300)
    for member in members:
        member.reach(feed)


def test_a_member_paused_past_its_session_timeout_does_no_harm(feed):
    feed.send(900)
    zombie = feed.spawn("--session-timeout", 2, "--checkpoint-seconds", 3600)
    zombie.reach(feed)
    zombie.process.send_signal(signal.SIGSTOP)  # with 900 rows that no checkpoint holds
    feed.send(900)
    heir = feed.start()
    wait_for(lambda: feed.committed() == {0: 600, 1: 600, 2: 600}, "the heir's checkpoints")
    for number in range(3):
        feed.expire(number, 600)  # falling back to the zombie's state would now lose rows
    zombie.process.send_signal(signal.SIGCONT)
    shares(zombie, heir)
    feed.send(900)
    zombie.reach(feed)
    zombie.process.terminate()
    assert zombie.process.wait(PATIENCE) == 0
    heir.reach(feed)
    heir.stop()
    feed.check(feed.drain().selector)


def test_every_partition_goes_on_after_a_broker_restart(feed, broker):
    feed.send(900)
    member = feed.start(stuck_after=3)
    member.reach(feed)
    broker.kill()
    try:
        wait_for(lambda: request(member.url + "/healthz")[0] == 503, "health to fail")
        assert member.n() > 0  # it still answers
    finally:
        broker.start()
    feed.send(900, feed.new_producer())
    member.reach(feed)
    wait_for(lambda: request(member.url + "/healthz")[0] == 200, "health to return")
    feed.check(member.stop().selector)


def test_only_committed_transactions_count(feed):
    producer = feed.new_producer(transactional_id=feed.topic)
    producer.init_transactions()
    for commit in (False, True, False, True, False):  # the topic ends in an abort marker
        producer.begin_transaction()
        feed.send(150, producer, counted=commit)
        producer.commit_transaction() if commit else producer.abort_transaction()
    ends = {0: 255, 1: 255, 2: 255}
    last = wait_for(lambda: (last := feed.drain()).offsets == ends and last, "the last markers")
    feed.check(last.selector)

    producer.begin_transaction()
    feed.send(150, producer, counted=False)
    assert feed.drain().offsets == ends  # an open transaction is neither read nor waited for
    producer.abort_transaction()


def test_a_poll_that_fails_after_taking_records_skips_none(feed, monkeypatch):
    poll, failures = KafkaConsumer.poll, []

    def failing_once(consumer, **options):
        polled = poll(consumer, **options)
        if not failures and any(place.topic == feed.topic for place in polled):
            failures.append(polled)
            raise errors.UnknownBrokerIdError(1)  # as when sending the next fetch fails
        return polled

    monkeypatch.setattr(KafkaConsumer, "poll", failing_once)
    feed.send(900)
    feed.check(feed.drain().selector)
    assert failures


def test_a_stalled_partition_is_noticed_and_set_going(feed, monkeypatch, caplog):
    resume, stalled = KafkaConsumer.resume, []

    def forgetting_one(consumer, *places):
        if not stalled:
            stalled.append(TopicPartition(feed.topic, 1))
            places = [place for place in places if place not in stalled]
        resume(consumer, *places)

    monkeypatch.setattr(KafkaConsumer, "resume", forgetting_one)
    feed.send(900)
    feed.start(stuck_after=3).reach(feed)
    assert "partition 1 has records waiting" in caplog.text


def test_until_end_gives_up_when_it_gets_nowhere(feed, monkeypatch):
    monkeypatch.setattr(KafkaConsumer, "resume", lambda *_: None)
    feed.send(30)
    with pytest.raises(ib.IBOSSError, match="gave up before the end"):
        feed.drain(stuck_after=1)


def test_a_stop_before_the_end_is_not_passed_off_as_the_whole_topic(feed):
    feed.send(30)
    daemon = feed.daemon()
    daemon.stop()
    with pytest.raises(ib.IBOSSError, match="stopped before the end"):
        daemon.run(until_end=True)


def test_failing_checkpoints_show_in_health_and_hold_back_the_group_offsets(feed, monkeypatch):
    member = feed.start(stuck_after=1)
    wait_for(lambda: feed.committed() == {0: 0, 1: 0, 2: 0})
    with monkeypatch.context() as patch:

        def refuse(*_):
            raise errors.NotEnoughReplicasError

        patch.setattr(StateTopic, "write", refuse)
        feed.send(900)
        member.reach(feed)
        wait_for(lambda: "checkpoints have failed" in str(member.get("/healthz")["problems"]))
        assert feed.committed() == {0: 0, 1: 0, 2: 0}
    wait_for(lambda: feed.committed() == {0: 300, 1: 300, 2: 300})
    wait_for(lambda: member.get("/healthz")["healthy"])


def test_health_shows_a_rebalance_that_does_not_end(feed):
    with KafkaConsumer(feed.topic, bootstrap_servers=feed.address, group_id=feed.group) as idler:
        wait_for(lambda: idler.poll(1000) or idler.assignment())
        member = feed.start(stuck_after=1)  # the idler stays in the group, and never joins again
        wait_for(lambda: "rebalancing" in str(member.get("/healthz")["problems"]))
        assert request(member.url + "/healthz")[0] == 503
    shares(member)


@pytest.mark.parametrize("store", ["topic", "file"])
def test_partitions_added_later_are_read(new_feed, store, tmp_path):
    feed = new_feed(partitions=1)
    feed.send(300)
    member = feed.start(
        state=tmp_path / "state" if store == "file" else None, client={"metadata_max_age_ms": 300}
    )
    member.reach(feed)
    feed.admin.create_partitions({feed.topic: 3})
    wait_for(lambda: member.partitions() == [0, 1, 2])
    feed.partitions = 3
    feed.send(300, feed.new_producer())
    member.reach(feed)
