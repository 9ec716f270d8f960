"""Several jobs on one topic, and restarts: no run inherits another's model, start, format or output."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest

import iboss_stream as ib
from iboss_stream.kafka import Daemon
from iboss_stream.kafka._checkpoints.frames import read_frames
from tests.command import app
from tests.kafka.support import cli, request, wait_for
from tests.kafka.windows import FOR_EVER, START, last_values


def test_the_default_group_follows_the_model_but_not_its_limits_and_is_the_same_in_every_release():
    def group(model):
        return Daemon(model, "events").group

    plain = ib.Selector(features=["a", "b"], target="y")
    hourly = ib.Windowed(ib.Grouped(plain, "g"), "1h")
    assert (group(plain), group(hourly)) == ("iboss-events-0b4e285b", "iboss-events-3e95ed15")
    assert group(ib.Windowed(ib.Grouped(plain, "g", max_groups=5), "60m", keep=3)) == group(hourly)
    assert group(ib.Selector(features=["a", "b"], target="y", where="a > 0")) != group(plain)
    assert len(Daemon(plain, "t" * 249).group) <= 249 - len("-state")


def test_two_models_that_start_together_each_count_all_and_restart(feed):
    models = [feed.model(), feed.model(features=["z1"])]
    for rows in (150, 300):
        feed.send(150)
        with ThreadPoolExecutor(2) as pool:
            assert [each.model.n for each in pool.map(feed.drain, models)] == [rows, rows]
        for number in range(3):
            feed.expire(number, rows // 3)


def test_the_default_group_of_earlier_releases_is_resumed_only_by_its_own_model(new_feed, caplog):
    feed = new_feed(partitions=1, configs=FOR_EVER)
    earlier, output = f"iboss-{feed.topic}", f"{feed.topic}-out"
    feed.send(100)
    feed.drain(group=earlier)
    feed.expire(0, 100)
    feed.send(50)
    assert feed.drain(feed.model(k=30)).model.n == 50
    assert f"group {earlier} is not resumed, since it was made with k=60" in caplog.text
    assert "counting begins afresh, at offsets {0: 100}" in caplog.text
    for named in ({}, {"state_topic": f"{earlier}-state"}):
        feed.check(feed.drain(output_topic=output, **named).selector)
    assert {each.key.decode() for each in feed.read(output)} == {earlier}


def test_an_earlier_job_with_a_list_of_clusters_is_not_begun_afresh_in_silence(new_feed):
    feed = new_feed(partitions=1)
    feed.send(100, keys="abcde")
    feed.drain(feed.model(cluster="store^_partition"), group=f"iboss-{feed.topic}")  # what the list meant
    feed.expire(0, 100)
    with pytest.raises(ib.StateError, match=r"made with cluster='store\^_partition'.*another group="):
        feed.drain(feed.model(cluster=["store", "_partition"]))
    assert feed.drain(feed.model(cluster="store^_partition")).model.n == 100


def test_a_later_start_that_an_earlier_release_fixed_is_not_inherited(new_feed, tmp_path):
    feed, state = new_feed(partitions=1), tmp_path / "state"
    feed.send(50, counted=False)
    feed.drain(start="latest", state=state)
    frames = [each for each in read_frames(state.read_bytes(), "") if getattr(each, "mark", "") != "job"]
    del frames[-1].content["asked"]
    state.write_bytes(b"".join(each.to_bytes() for each in frames))
    feed.send(100)
    with pytest.raises(ib.StateError, match="made with a later start, not start='earliest'"):
        feed.drain(state=state)
    feed.check(feed.drain(start="latest", state=state).selector)


def test_the_zone_that_an_earlier_release_assumed_needs_no_new_option(new_feed):
    feed = new_feed(partitions=1, configs=FOR_EVER)
    feed.send(30, time=START)
    options = {"window": "1d", "time": "_timestamp", "timezone": "Europe/Oslo"}
    feed.drain(ib.Windowed(feed.model(), **options, assume_timezone="UTC"), group=f"iboss-{feed.topic}")
    feed.expire(0, 30)
    feed.send(30, time=START)
    assert feed.drain(ib.Windowed(feed.model(), **options)).model.n == 60


def test_a_saved_state_is_replaced_only_by_one_that_has_its_records(new_feed, tmp_path):
    feed, path = new_feed(partitions=1), tmp_path / "saved.iboss"

    def consume(*flags):
        app([*map(str, (*feed.flags(), "--until-end", "--save", path, *flags))], standalone_mode=False)
        return ib.load(path).n

    other = ib.Selector(target="y")
    other.update({"x": [1, 2, 3], "y": [1, 3, 2]})
    other.save(path)
    feed.send(30)
    with pytest.raises(ib.OptionError, match="--overwrite"):
        consume()
    assert ib.load(path).n == 3 and consume("--overwrite") == 30
    feed.send(30)
    assert consume() == 60
    feed.expire(0, 10)
    with pytest.raises(ib.StateError, match="--overwrite"):
        consume("--group", f"{feed.group}-later")
    assert [ib.load(each).n for each in (path, *tmp_path.glob("*.new"))] == [60, 50]


def test_a_rerun_with_the_right_format_does_not_pass_over_what_the_wrong_one_skipped(new_feed, state):
    feed = new_feed(partitions=1)
    rows = feed.draw(100)
    feed.put("\n".join(",".join(map(repr, row)) for row in rows.tolist()).encode(), enumerate(rows))
    assert not feed.drain(**state).model.n
    with pytest.raises(ib.StateError, match=r"value_format='auto'.*not value_format='csv'.*accept_gap=True"):
        feed.drain(columns=feed.columns, **state)


@pytest.mark.parametrize(
    ("dirt", "message"),
    [
        (b'{"z1": "tall", "z2": 1, "z3": 1, "y": 1}', "'z1' holds neither"),
        (b"1,2,3,4", "10 records are malformed"),
    ],
    ids=["cells", "messages"],
)
def test_a_run_to_the_end_stops_at_much_dirt_until_that_is_accepted(
    new_feed, tmp_path, capsys, dirt, message
):
    feed = new_feed(partitions=1)
    flags = [*map(str, feed.flags()), "--until-end", "--state", str(tmp_path / "state")]
    feed.send(100)
    for _ in range(9):
        feed.put(dirt)
    app(flags, standalone_mode=False)
    feed.put(dirt)
    with pytest.raises(ib.InputError, match=rf"{message}.*--skip-invalid"):
        app(flags, standalone_mode=False)
    feed.expire(0, 110)  # so the rows are now in the checkpoint alone
    capsys.readouterr()
    app([*flags, "--skip-invalid", "--json"], standalone_mode=False)
    assert json.loads(capsys.readouterr().out)["n"] == 100


def test_the_format_may_change_where_nothing_was_unreadable(new_feed, tmp_path):
    feed = new_feed(partitions=1)
    for value_format in ("auto", "json"):
        feed.send(100)
        feed.check(feed.drain(value_format=value_format, state=tmp_path / "state").selector)


def test_a_second_job_with_another_output_is_refused_while_the_first_runs(new_feed):
    feed = new_feed(partitions=1)
    first, second = f"{feed.topic}-first", f"{feed.topic}-second"
    feed.send(100)
    member = feed.start(output_topic=first)
    member.reach(feed)
    with pytest.raises(ib.StateError, match=rf"running with output_topic='{first}'.*another group="):
        feed.drain(output_topic=second, session_timeout=0.1)
    member.stop()
    feed.drain(output_topic=second)
    assert json.loads(feed.read(second)[-1].value)["n"] == 100


def test_of_two_jobs_that_start_together_with_other_outputs_one_goes_on(new_feed):
    feed = new_feed(partitions=1)
    feed.send(100)
    with ThreadPoolExecutor(2) as pool:
        daemons = [feed.daemon(output_topic=f"{feed.topic}-{n}", every=0.1, session_timeout=2) for n in "ab"]
        runs = [pool.submit(each.run) for each in daemons]
        try:
            (ended,) = wait_for(lambda: [each for each in runs if each.done()])
            assert "is running with output_topic" in str(ended.exception())
            assert wait_for(lambda: feed.read(f"{feed.topic}-{'ba'[runs.index(ended)]}"))
        finally:
            for each in daemons:
                each.stop()


def test_windows_that_were_sent_to_one_topic_are_not_withheld_from_another_in_silence(new_feed, state):
    feed = new_feed(partitions=1, configs=FOR_EVER)
    model = ib.Windowed(feed.model(), "1m", grace="1s")
    feed.drain(model, output_topic=f"{feed.topic}-first", **state)
    with pytest.raises(ib.StateError, match="resume with the same output_topic="):
        feed.drain(model, output_topic=f"{feed.topic}-second", **state)


@pytest.mark.parametrize("versions", [[(2, 0), (2, 0)], [(2, 7), None, (2, 7)]], ids=["no epoch", "no id"])
def test_a_protocol_that_tells_no_epoch_or_topic_id_resumes(new_feed, tmp_path, versions):
    feed = new_feed(partitions=1)
    for version in versions:
        feed.send(100)
        last = feed.drain(state=tmp_path / "state", client={"api_version": version}, stuck_after=20)
        feed.check(last.selector)


def test_keys_that_are_cut_inside_an_emoji_are_saved_sent_and_served_apart(new_feed):
    feed = new_feed(partitions=1, configs=FOR_EVER)
    keys, output = ["hi\ud83d", "hi\ud83e", "hi\U0001f600"], f"{feed.topic}-out"
    model = ib.Grouped(feed.model(absorb="store"), "store")
    feed.send(90, time=START, keys=keys)
    done = cli(*feed.flags(), "--by", "store", "--absorb", "store", "--until-end")
    assert done.returncode == 0, done.stderr
    feed.expire(0, 90)
    feed.send(90, time=START, keys=keys)
    member = feed.start(model, output_topic=output, every=0.1)
    wait_for(lambda: [each["n"] for each in last_values(feed, output).values()] == [60] * 3)
    assert {each["key"]["store"] for each in member.get("/groups")["groups"]} == set(keys)
    assert request(member.url)[0] == 200
    assert member.stop().model.sizes() == dict.fromkeys(keys, 60)
