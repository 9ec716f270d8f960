"""Checkpoints on a real broker: resuming, refusing to resume, and the state topic's upkeep."""

import contextlib
import json
from dataclasses import replace

import pytest
import statsmodels.formula.api as smf
from kafka import KafkaConsumer, TopicPartition, errors
from kafka.admin import ConfigResource

import iboss_stream as ib
from iboss_stream.kafka import ClusterError
from iboss_stream.kafka._checkpoints.chunks import CHUNK_BYTES, to_chunks
from iboss_stream.kafka._checkpoints.frames import Checkpoint
from iboss_stream.kafka._checkpoints.state_topic import NEEDED_SETTINGS, StateTopic
from tests.inference.test_absorbed import assert_equal_to, sales, with_dummies
from tests.inference.test_merged import shops
from tests.kafka.support import PATIENCE, arrow, cli, wait_for

EAGER_COMPACTION = NEEDED_SETTINGS | {
    "segment.ms": "1",
    "min.compaction.lag.ms": "0",
    "min.cleanable.dirty.ratio": "0",
    "delete.retention.ms": "0",
}


def open_store(feed):
    """The state topic as another member would see it."""
    cluster = feed.cluster
    store = StateTopic(cluster, feed.state_topic, cluster.require(feed.topic))
    store.refresh()
    return store


def compact(feed, until):
    """Close the open segment, again and again, until the keys left in the state topic satisfy `until`."""

    def done():
        feed.producer.send(feed.state_topic, b"", b"filler").get(PATIENCE)
        return until([each.key for each in feed.read(feed.state_topic) if each.key.count(b"/") == 5])

    wait_for(done, "compaction")


def empty_state_topic(feed, check=True):
    def policy(name):
        feed.admin.alter_configs([ConfigResource("TOPIC", feed.state_topic, {"cleanup.policy": name})])
        wait_for(lambda: feed.cluster.settings(feed.state_topic)["cleanup.policy"] == name)

    def deleted():
        with contextlib.suppress(Exception):  # the log takes the new policy a moment after it is reported
            return feed.admin.delete_records({TopicPartition(feed.state_topic, 0): -1})

    policy("delete")
    wait_for(deleted)
    policy("compact")
    assert not (check and feed.read(feed.state_topic))


def test_a_restart_resumes_from_the_checkpoint(feed, state):
    feed.send(600)
    assert feed.drain(**state).offsets == {0: 200, 1: 200, 2: 200}
    for number in range(3):
        feed.expire(number, 200)
    feed.send(300)
    feed.check(feed.drain(**state).selector)


def test_checkpoints_come_by_count_as_well_as_by_time(feed):
    member = feed.start(checkpoint_seconds=3600, checkpoint_records=1)
    wait_for(member.partitions)
    feed.send(300)
    wait_for(lambda: feed.committed() == {0: 100, 1: 100, 2: 100})


def test_state_of_many_megabytes_is_restored(new_feed):
    feed = new_feed(partitions=1, p=500, k=1000)

    def send(messages):
        for _ in range(messages):
            rows = feed.draw(200)
            feed.put(arrow(dict(zip(feed.columns, rows.T, strict=True))), enumerate(rows))

    send(8)
    feed.drain()
    assert len(open_store(feed).latest[0].packed) > 4 * 2**20
    feed.expire(0, 8)
    send(1)
    feed.check(feed.drain().selector)


def test_compaction_keeps_the_furthest_checkpoint_and_clears_late_and_half_written_ones(new_feed):
    feed = new_feed(partitions=1)
    feed.create(feed.state_topic, configs=EAGER_COMPACTION)
    feed.send(200)
    feed.drain()
    zombie = open_store(feed)
    stale = zombie.latest[0]
    feed.send(200)
    feed.drain()
    feed.expire(0, 400)

    zombie.write([replace(stale, offset=201)])  # the last complete write, and not the furthest
    key, value = next(to_chunks(replace(stale, offset=450, packed=bytes(2 * CHUNK_BYTES))))
    feed.producer.send(feed.state_topic, value, key).get(PATIENCE)
    offsets = lambda keys: sorted(int(key.split(b"/")[2]) for key in keys)  # noqa: E731
    compact(feed, until=lambda keys: offsets(keys) == [201, 400, 450])
    feed.check(feed.drain().selector)

    feed.send(200)
    feed.drain()
    compact(feed, until=lambda keys: offsets(keys) == [600])
    feed.check(feed.drain().selector)


def test_a_store_fetches_the_chunks_of_others_and_not_its_own(feed, monkeypatch):
    ours = open_store(feed)
    theirs = open_store(feed)
    fetched = []
    read_to = ours._reader.read_to

    def noting(ends):
        for record in read_to(ends):
            fetched.append(record.key)
            yield record

    monkeypatch.setattr(ours._reader, "read_to", noting)
    first = Checkpoint(feed.topic, "id", 0, 0, 5, (), None, bytes(2 * CHUNK_BYTES))
    ours.write([first])
    ours.write([replace(first, offset=6)])  # with tombstones for the first
    other = replace(first, partition=1)
    theirs.write([other])
    ours.refresh()
    assert fetched == [key for key, _ in to_chunks(other)]

    # Another's write that lies between ours is not passed over.
    ours.write([replace(first, offset=7)])
    theirs.write([replace(other, offset=8)])
    ours.write([replace(first, offset=9)])
    for store in (ours, theirs):
        store.refresh()
        assert store.latest == {0: replace(first, offset=9), 1: replace(other, offset=8)}


def test_a_restore_ends_on_a_trailing_transaction_marker(feed):
    feed.send(300)
    feed.drain()
    producer = feed.new_producer(transactional_id=feed.topic)
    producer.init_transactions()
    producer.begin_transaction()
    producer.send(feed.state_topic, b"foreign", b"key")
    producer.commit_transaction()
    feed.send(300)
    feed.check(feed.drain().selector)


def test_an_emptied_state_topic_means_counting_afresh(feed):
    feed.send(300)
    feed.drain()
    empty_state_topic(feed)
    feed.check(feed.drain().selector)


def test_losing_both_the_state_and_the_records_is_not_passed_over(feed):
    feed.send(300)
    feed.drain()
    empty_state_topic(feed)
    feed.expire(1, 40)
    with pytest.raises(ib.IBOSSError, match=r"offsets 0 to 39 of partition 1 .* accept_gap=True"):
        feed.drain()


def test_a_reader_gets_past_state_deleted_since_its_last_read(feed):
    feed.send(300)
    feed.drain()
    reader = open_store(feed)
    feed.send(300)
    feed.drain()
    empty_state_topic(feed)
    reader.refresh()
    feed.send(300)
    feed.drain()
    reader.refresh()
    assert [each.offset for each in reader.latest.values()] == [300, 300, 300]


def test_a_state_topic_deleted_under_a_running_daemon_is_written_again(feed):
    feed.send(300)
    member = feed.start()
    wait_for(lambda: feed.committed() == {0: 100, 1: 100, 2: 100})
    for number in range(3):
        feed.expire(number, 100)
    old = member.daemon._states.store.latest
    feed.delete(feed.state_topic)
    wait_for(lambda: (new := member.daemon._states.store.latest) is not old and len(new) == 3)
    member.stop()
    feed.check(feed.drain().selector)


def test_a_state_topic_that_deletes_old_messages_is_refused(feed):
    feed.create(feed.state_topic)
    with pytest.raises(ib.IBOSSError, match=r"cleanup\.policy=delete.*set it to compact"):
        feed.drain()


def test_other_features_k_or_seed_are_refused_in_one_group_or_file(feed, state):
    state["group"] = feed.group
    feed.send(300)
    feed.drain(**state)
    for change in ({"features": ["z1", "z2"]}, {"k": 90}, {"seed": 5}):
        with pytest.raises(ib.IBOSSError, match=rf"was made with {next(iter(change))}=.*same options"):
            feed.drain(feed.model(**change), **state)
    feed.check(feed.drain(**state).selector)


def test_a_recreated_topic_is_refused_while_running_and_at_the_next_start(feed, state):
    feed.send(300)
    member = feed.start(**state)
    member.reach(feed)
    feed.delete(feed.topic)
    feed.create(feed.topic, 3)
    feed.send(600, feed.new_producer())
    with pytest.raises(ib.IBOSSError, match="deleted and created again"):
        member.outcome.result(PATIENCE)
    with pytest.raises(ib.IBOSSError, match=r"deleted and created again.*to start afresh"):
        feed.drain(**state)


@pytest.mark.parametrize(("recreated", "cause"), [(True, "created again"), (False, "has lost records")])
def test_a_log_that_the_client_finds_truncated_is_refused_with_its_cause(feed, monkeypatch, recreated, cause):
    poll = KafkaConsumer.poll

    def diverging(consumer, **options):
        if TopicPartition(feed.topic, 1) not in (polled := poll(consumer, **options)):
            return polled
        if recreated:
            feed.delete(feed.topic)
            feed.create(feed.topic, 3)
        raise errors.LogTruncationError({TopicPartition(feed.topic, 1): None})

    feed.send(300)
    monkeypatch.setattr(KafkaConsumer, "poll", diverging)
    with pytest.raises(ib.IBOSSError, match=cause):
        feed.drain()


def test_a_deleted_topic_fails_health_and_is_not_brought_back(feed):
    member = feed.start(stuck_after=2, client={"metadata_max_age_ms": 100})
    wait_for(member.partitions)
    feed.delete(feed.topic)
    wait_for(lambda: "has not reported" in str(member.get("/healthz")["problems"]))
    assert feed.topic not in feed.admin.list_topics()


def test_an_expired_offset_is_refused_until_the_gap_is_accepted(feed, state):
    feed.send(300)
    feed.drain(**state)
    feed.send(300)
    feed.expire(2, 150)
    with pytest.raises(ib.IBOSSError, match=r"offsets 100 to 149 of partition 2 .* accept_gap=True"):
        feed.drain(**state)
    for offset in range(100, 150):
        del feed.rows[2, offset, 0]
    for last in (feed.drain(accept_gap=True, **state), feed.drain(**state)):  # it is remembered
        feed.check(last.selector)
        assert last.to_dict()["gaps"] == {"2": [[100, 150]]}
        assert "100 to 149 of partition 2" in " ".join(last.selector.estimate().warnings)


def test_records_that_expire_under_a_running_daemon_are_reported(new_feed, monkeypatch):
    feed = new_feed(partitions=1)
    feed.send(300)
    resume = KafkaConsumer.resume

    def late(consumer, *places):
        feed.expire(0, 120)  # after the daemon has checked its offset, before its first fetch
        resume(consumer, *places)

    monkeypatch.setattr(KafkaConsumer, "resume", late)
    last = feed.drain(accept_gap=True)
    assert (last.gaps, last.selector.n) == ({0: ((0, 120),)}, 180)


def test_a_new_group_starts_at_the_first_record_still_there(new_feed):
    feed = new_feed(partitions=1)
    feed.send(300)
    feed.expire(0, 120)
    last = feed.drain()
    assert (last.gaps, last.selector.n) == ({}, 180)


def test_a_checkpoint_beyond_the_end_of_the_log_is_refused(feed):
    feed.send(300)
    feed.drain()
    store = open_store(feed)
    store.write([replace(store.latest[1], offset=500)])
    with pytest.raises(ib.IBOSSError, match=r"partition 1 .* has lost records"):
        feed.drain()


def test_a_state_file_serves_one_daemon_and_one_topic(new_feed, tmp_path):
    feed, other = new_feed(), new_feed()
    member = feed.start(state=tmp_path / "state")
    with pytest.raises(ib.IBOSSError, match="another daemon is using"):
        feed.drain(state=tmp_path / "state")
    wait_for(member.partitions)
    member.stop()
    with pytest.raises(ib.IBOSSError, match=f"belongs to topic '{feed.topic}'"):
        other.drain(state=tmp_path / "state")


def test_a_state_file_with_a_group_commits_offsets(feed, tmp_path):
    feed.send(300)
    feed.drain(state=tmp_path / "state", group=feed.group)
    assert feed.committed() == {0: 100, 1: 100, 2: 100}
    assert feed.state_topic not in feed.admin.list_topics()


def test_the_default_state_topic_is_compacted_soon(feed):
    feed.drain()
    found = feed.admin.describe_configs([ConfigResource("TOPIC", feed.state_topic)])["topic"][
        feed.state_topic
    ]
    assert found["cleanup.policy"]["value"] == "compact"
    assert int(found["segment.ms"]["value"]) <= 3_600_000


def test_an_idle_partition_is_written_again_after_the_state_topic_was_emptied(new_feed):
    feed = new_feed(partitions=2)
    feed.send(200)
    feed.drain()
    member = feed.start(checkpoint_seconds=3600)
    wait_for(member.partitions)
    for number in range(2):
        feed.expire(number, 100)
    empty_state_topic(feed, check=False)
    feed.send(100, to=[0])
    wait_for(lambda: member.n() == 300)
    member.stop()
    feed.check(feed.drain().selector)


def test_a_size_limit_that_no_checkpoint_fits_fails_the_command_and_is_named(feed):
    feed.create(feed.state_topic, configs=NEEDED_SETTINGS | {"max.message.bytes": "6000"})
    feed.send(900)
    done = cli(*feed.flags(), "--k", 1000, "--group", feed.group, "--until-end")
    assert done.returncode == 1
    assert "raise its max.message.bytes from 6000 to 1048576" in done.stderr.splitlines()[-1]


def test_a_last_checkpoint_that_fails_is_an_error(feed, monkeypatch):
    def refuse(*_):
        raise errors.NotEnoughReplicasError

    monkeypatch.setattr(StateTopic, "write", refuse)
    feed.send(90)
    member = feed.start(stuck_after=1)
    wait_for(member.n)
    with pytest.raises(ClusterError, match=r"last checkpoint could not be written.*NotEnoughReplicas"):
        member.stop()


@pytest.mark.parametrize(("rule", "segment_ms"), [("no-ratio", "600000"), ("no-tuning", "604800000")])
def test_settings_that_a_policy_forbids_are_left_out(feed, caplog, rule, segment_ms):
    feed.send(90)
    feed.check(feed.drain(state_topic=f"{feed.topic}-{rule}").selector)
    found = feed.cluster.settings(f"{feed.topic}-{rule}")
    assert (found["cleanup.policy"], found["segment.ms"]) == ("compact", segment_ms)
    assert "so trying without" in caplog.text


def test_a_policy_that_forbids_the_state_topic_is_given_with_the_remedy(feed):
    with pytest.raises(ClusterError) as refusal:
        feed.drain(state_topic=f"{feed.topic}-no-topics")
    assert "(topics are made in the console); create it yourself with cleanup.policy=compact" in str(
        refusal.value
    )
    assert "Request" not in str(refusal.value)


def test_partitions_that_are_cheap_to_replay_take_turns_and_all_are_saved_in_the_end(new_feed, monkeypatch):
    monkeypatch.setattr("iboss_stream.kafka._consume.checkpointer.ALLOWANCE_BYTES", 1)
    write, rounds = StateTopic.write, []

    def noting(store, checkpoints):
        rounds.append([each.partition for each in checkpoints if each.offset])
        write(store, checkpoints)

    monkeypatch.setattr(StateTopic, "write", noting)
    feed = new_feed(partitions=6)
    feed.send(120)
    feed.drain()
    rounds.clear()
    feed.start()
    feed.send(120)
    wait_for(lambda: feed.committed() == dict.fromkeys(range(6), 40))
    assert {len(each) for each in rounds} == {1}


@pytest.mark.parametrize("cluster", [None, "_row", ["day", "store^kind"]])
def test_absorbed_effects_and_clusters_merge_across_partitions_and_a_restart(feed, cluster):
    frame = sales(1500)
    model = ib.Selector(formula="y ~ a + b | store + _partition", cluster=cluster)
    frame["partition"] = frame.index % 3
    for half in (frame[:600], frame[600:]):
        for partition, rows in half.groupby("partition"):
            feed.put(
                rows.to_json(orient="records", lines=True, double_precision=15).encode(), partition=partition
            )
        found = feed.drain(model.clone(), group=feed.group).selector
    assert_equal_to(found.estimate(cov="classic"), with_dummies(frame, ["store", "partition"]))
    offline = ib.fit(frame, formula="y ~ a + b | store + partition", cluster=cluster or "store")
    if cluster:
        assert found.estimate().stderr == pytest.approx(offline.stderr)
    else:  # the blocks depend on the partitions, but the levels do not
        assert (found.estimate().stderr >= offline.stderr * (1 - 1e-9)).all()


def test_robust_errors_allow_for_the_days_in_partitions_of_unequal_rates(new_feed):
    feed, frame = new_feed(partitions=8), shops()[::4]
    for _, half in frame.groupby(frame.day // 20):
        for shop, rows in half.groupby("shop"):
            feed.put(rows.to_json(orient="records", lines=True).encode(), partition=shop)
        found = feed.drain(ib.Selector(formula="y ~ weather")).selector
    by_day = smf.ols("y ~ weather", frame).fit(cov_type="cluster", cov_kwds={"groups": frame.day})
    assert found.n == len(frame) and found.estimate(cov="classic").stderr[0] < 0.2 * by_day.bse["weather"]
    assert 0.6 < found.estimate().stderr[0] / by_day.bse["weather"] < 1.6


@pytest.mark.parametrize("limit", [{"max_groups": 3}, {"max_memory": 200_000}], ids=str)
def test_at_a_limit_it_checkpoints_and_stops_and_goes_on_whole_once_that_is_raised(new_feed, state, limit):
    feed = new_feed(partitions=1)
    member = feed.start(ib.Grouped(feed.model(), "store", **limit), checkpoint_seconds=3600, **state)
    feed.send(60, keys="abc")
    wait_for(lambda: member.n() == 60)
    many = [feed.record(row) | {"store": index} for index, row in enumerate(feed.draw(2000))]
    feed.put(json.dumps(many).encode())
    with pytest.raises(ib.IBOSSError, match=rf"{next(iter(limit))}.*on_limit"):
        member.outcome.result(PATIENCE)
    feed.expire(0, 60)  # so those rows are now in the checkpoint alone
    last = feed.drain(ib.Grouped(feed.model(), "store"), **state)
    assert (last.model.n, last.model.skipped, last.gaps) == (2060, {}, {})
