"""Groups and windows on a topic: what is sent and served equals an offline fit of the same records."""

import json
import random
import signal
from urllib.parse import urlencode

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

import iboss_stream as ib
from iboss_stream.kafka._partitions import finality as _finality
from tests.kafka.support import PATIENCE, Feed, cli, request, wait_for
from tests.kafka.windows import FOR_EVER, START, Offline, last_values

STORES = ["north", "a/b <i>", 3]
FIRST = "2024-05-01T00:00:00+00:00"


@pytest.fixture
def feed(new_feed):
    feed = new_feed(k=24, configs=FOR_EVER)
    feed.output = f"{feed.topic}-out"
    feed.create(feed.output, 2)
    return feed


def send(feed, minutes, rows=90, **options):
    for minute in minutes:
        feed.send(rows, time=START + 60 * minute + 30, **options)


def minutes(feed, **options):
    return ib.Windowed(feed.model(), "1m", **{"grace": "10s", **options})


def await_output(feed, **shape):
    offline = Offline(feed, **{"size": 60, "grace": 10, **shape})
    wait_for(lambda: offline.is_sent(feed.output, offline.closed), "the closed windows")
    return offline


def metrics(member):
    families = text_string_to_metric_families(request(member.url + "/metrics")[1].decode())
    return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}


def test_the_last_value_under_each_key_is_the_offline_result_through_kills_and_rebalances(feed):
    flags = ["--by", "store", "--window", "2m", "--step", "1m", "--grace", "10s", "--keep", 2]
    flags += [
        "--output-topic",
        feed.output,
        "--session-timeout",
        2,
        "--checkpoint-seconds",
        0.3,
        "--every",
        0.3,
    ]
    chance, members = random.Random(2), [feed.spawn(*flags) for _ in range(2)]
    for turn in range(3):
        wait_for(lambda: all(each.partitions() for each in members))
        send(feed, range(5 * turn, 5 * turn + 5), keys=STORES)
        send(feed, [5 * turn - 3, 5 * turn + 2], rows=9, keys=STORES)  # late, and late for one window of two
        speaker = wait_for(lambda: [each for each in members if 0 in each.partitions()])[0]
        if turn == 1:  # it wakes after another has taken over
            speaker.process.send_signal(signal.SIGSTOP)
            send(feed, [5 * turn + 3], keys=STORES)
            await_output(feed, size=120, step=60, by="store")
            speaker.process.send_signal(signal.SIGCONT)
        else:
            speaker.kill()
            members[members.index(speaker)] = feed.spawn(*flags)
        send(feed, [5 * turn + 4], rows=chance.randrange(30, 90), keys=STORES)
    offline = await_output(feed, size=120, step=60, by="store")
    assert offline.late > 0
    for each in members:
        wait_for(
            lambda each=each: len(each.get("/windows").get("windows", ())) in range(1, 8), "old windows to go"
        )
        each.process.terminate()
        assert each.process.wait(PATIENCE) == 0

    done = cli(*feed.flags(), *flags, "--until-end", "--json")
    assert done.returncode == 0, done.stderr
    assert offline.is_sent(feed.output, offline.rows)  # the open ones too, not as final
    assert f"{offline.late} for a late time" in done.stderr
    for line in map(json.loads, done.stdout.splitlines()):
        offline.check(f"{line['start']}/{str(line['key']['store']).replace('/', '%2F')}", line)


def test_windows_close_with_one_busy_partition_and_a_quiet_one_revises_them(feed):
    seen = []
    first = feed.start(minutes(feed, keep=1), output_topic=feed.output, on_window=seen.append)
    send(feed, range(5), to=[1])
    await_output(feed)
    assert [(each.start.minute, each.model.n, each.final) for each in seen] == [
        (m, 90, True) for m in range(4)
    ]
    assert first.get("/estimate")["final"] is False  # the last one can be read while it is open
    first.stop()

    feed.start(minutes(feed, keep=1), output_topic=feed.output)  # which repeats nothing
    send(feed, [0], rows=30, to=[2])
    await_output(feed)
    assert last_values(feed, feed.output)[FIRST]["revision"] == 1
    assert len(feed.read(feed.output)) == 5


def test_a_stale_message_on_the_output_topic_is_mended(feed):
    feed.start(minutes(feed), output_topic=feed.output)
    send(feed, range(2))
    await_output(feed)
    right = max(feed.read(feed.output), key=lambda each: each.offset)
    stale = json.dumps(json.loads(right.value) | {"n": 7}).encode()
    feed.producer.send(feed.output, stale, right.key).get(PATIENCE)
    await_output(feed)


def test_a_partition_that_runs_ahead_waits_and_loses_nothing(feed, monkeypatch):
    monkeypatch.setattr(_finality, "MAX_WINDOWS", 8)
    send(feed, range(30), rows=24, to=[0])
    send(feed, range(30), rows=120, to=[1])
    model, client = minutes(feed, keep=0), {"max_poll_records": 24}
    last = feed.drain(model, output_topic=feed.output, client=client, every=0.05, checkpoint_seconds=0.1)
    offline = Offline(feed, 60, grace=10)
    assert offline.is_sent(feed.output, offline.rows)
    assert (last.model.n, last.model.skipped) == (30 * 144, {})


def test_a_checkpoint_that_still_holds_windows_which_the_group_is_done_with_merges(feed):
    member = feed.start(minutes(feed, keep=1), group=feed.group)
    wait_for(member.partitions)
    send(feed, range(6), rows=30)
    wait_for(lambda: sum(feed.committed().values()) == 180 and len(member.get("/windows")["windows"]) == 2)
    send(feed, [5], rows=30, to=[0])  # so only this partition is saved again, without its old windows
    wait_for(lambda: sum(feed.committed().values()) == 210)
    assert [n for _, _, n in member.stop().model.sizes()] == [30, 60]


def test_windows_wait_for_a_quiet_partition_only_up_to_a_limit(feed, monkeypatch, caplog):
    monkeypatch.setattr(_finality, "MAX_WINDOWS", 4)
    member = feed.start(minutes(feed, keep=1), output_topic=feed.output)
    send(feed, range(12), rows=24, to=[0])
    await_output(feed)
    wait_for(lambda: len(member.get("/windows")["windows"]) == 6)
    assert "partition 1 is quiet" in caplog.text
    send(feed, [0], rows=24, to=[1])
    wait_for(lambda: metrics(member)["iboss_late_rows_total", "1"] == 24)
    assert last_values(feed, feed.output)[FIRST]["n"] == 24


def test_times_may_come_from_a_column_and_the_grace_has_a_default(feed):
    rows = feed.draw(40)
    records = [feed.record(row) | {"at": f"2024-05-0{1 + i // 20}T23:30:00Z"} for i, row in enumerate(rows)]
    feed.put(json.dumps(records).encode())
    model = feed.drain(ib.Windowed(feed.model(), "1d", time="at", timezone="Europe/Oslo")).model
    assert model.options["grace"] == "1m"
    assert [(start.isoformat(), n) for start, _, n in model.sizes()] == [
        ("2024-05-02T00:00:00+02:00", 20),
        ("2024-05-03T00:00:00+02:00", 20),
    ]


def test_windows_of_rows_need_a_single_partition(feed, new_feed):
    with pytest.raises(ib.OptionError, match=r"needs one stream.*3 partitions"):
        feed.drain(ib.Windowed(feed.model(), 50))
    single = new_feed(partitions=1)
    single.send(120)
    single.drain(ib.Windowed(single.model(), 50), output_topic=feed.output)
    found = {key: (each["n"], each["final"]) for key, each in last_values(feed, feed.output).items()}
    assert found == {"0": (50, True), "50": (50, True), "100": (20, False)}


def test_groups_are_sent_when_they_change_and_their_limit_can_be_raised(feed):
    feed.send(270, keys=STORES)
    limited = ib.Grouped(feed.model(on_limit="skip"), "store", max_groups=2)
    member = feed.start(limited, output_topic=feed.output, every=0.1)
    wait_for(lambda: sum(v for name, v in metrics(member).items() if "refused_key" in name[0]) == 90)
    assert metrics(member)["iboss_groups",] == 2
    assert [value for name, value in metrics(member).items() if name[0] == "iboss_group_rows"] == [90, 90]
    wait_for(lambda: [each["n"] for each in last_values(feed, feed.output).values()] == [90, 90])
    member.stop()
    sent = len(feed.read(feed.output))

    feed.send(90, keys=["north", "3", 3.0])
    last = feed.drain(ib.Grouped(feed.model(), "store"), output_topic=feed.output)
    assert (sorted(last.model.sizes().values()), last.model.skipped) == (
        [60, 90, 120],
        {"too_many_groups": 90},
    )
    assert len(feed.read(feed.output)) == sent + 2
    Offline(feed, by="store").check("north", last_values(feed, feed.output)["north"])
    assert last_values(feed, feed.output)["3"]["n"] == 60
    assert [each["n"] for each in last.to_dict()["results"]] == list(last.model.sizes().values())
    with pytest.raises(ib.StateError, match="was made with by='store', not by=None"):
        feed.drain(group=member.daemon.group)


@pytest.fixture(scope="module")
def served(broker):
    with Feed(broker.address, k=24, configs=FOR_EVER) as feed:
        send(feed, range(3), rows=180, keys=STORES)
        send(feed, [0], rows=3, keys=STORES)
        member = feed.start(ib.Windowed(ib.Grouped(feed.model(), "store"), "1m", grace="10s"))
        wait_for(
            lambda: (
                [each["final"] for each in member.get("/windows").get("windows", ())] == [True, True, False]
            )
        )
        wait_for(lambda: sum(member.get("/windows")["offsets"].values()) == 543)
        yield member, Offline(feed, 60, grace=10, by="store")


def test_windows_and_groups_are_listed_and_each_can_be_asked_for(served):
    member, offline = served
    for window in member.get("/windows")["windows"]:
        groups = member.get(f"/groups?start={window['start']}")["groups"]  # with a bare plus sign
        assert sum(each["n"] for each in groups) == window["n"] == 180
        assert {each["key"]["store"] for each in groups} == set(STORES)
        for store in STORES:
            answer = member.get("/estimate?" + urlencode({"key": store, "start": window["start"]}))
            assert (answer["key"], answer["final"]) == ({"store": store}, window["final"])
            offline.check(f"{window['start']}/{str(store).replace('/', '%2F')}", answer)
    assert member.get("/estimate?key=north")["start"] == window["start"]
    assert (member.get("/estimate")["n"], len(member.get("/subdata?key=3")["subdata"]["y"])) == (180, 24)
    assert (
        sum(value for name, value in metrics(member).items() if "late_rows" in name[0]) == offline.late == 3
    )


def test_each_row_is_predicted_by_its_own_group_in_the_latest_window_with_enough_rows(new_feed):
    feed = new_feed(partitions=1, configs=FOR_EVER)
    send(feed, [0], rows=60, keys=STORES)
    send(feed, [1], rows=6, keys=STORES)
    member = feed.start(ib.Windowed(ib.Grouped(feed.model(), "store"), "1m"))
    wait_for(lambda: member.get("/windows").get("offsets") == {"0": 66})
    start, newest = (each["start"] for each in member.get("/windows")["windows"])
    rows = [{"z1": 1, "z2": 2, "z3": 3, "store": store} for store in (*STORES, "new")]

    def predict(body, **query):
        return json.loads(request(f"{member.url}/predict?{urlencode(query)}", json.dumps(body).encode())[1])

    answer = predict(rows, interval="prediction")
    fits = [member.get("/estimate?" + urlencode({"key": store, "start": start})) for store in STORES]
    expected = [each["intercept"] + np.dot(list(each["coef"].values()), [1, 2, 3]) for each in fits]
    assert answer["prediction"] == [*map(pytest.approx, expected), None]
    assert answer["lower"][0] < expected[0] < answer["upper"][0]
    assert (answer["start"], answer["window_starts"]) == (start, [start] * 3 + [None])
    assert f"3 of 4 row(s), the window [{start}" in answer["warnings"][0]
    point = {"z1": 1, "z2": 2, "z3": 3}
    answer = predict(point, key="north")
    assert answer["prediction"] == [pytest.approx(expected[0])]
    assert (answer["key"], answer["start"]) == ({"store": "north"}, start)
    answer = predict(point, key="north", start=newest, interval="prediction")
    assert (answer["window_starts"], answer["final"], answer["upper"]) == ([newest], False, [None])
    assert "do not determine" in answer["warnings"][0]
    assert "no group has the key 'south'" in predict(point, key="south")["error"]


@pytest.mark.parametrize(
    ("path", "status", "message"),
    [
        ("/estimates", 404, "no such route; there are '/', '/diagnostics', '/estimate'"),
        ("/predict", 405, "takes 'POST'"),
        ("/estimate?key=south", 404, "no group has the key 'south'"),
        ("/estimate?key=a&key=b", 400, "once for each of 'store'"),
        ("/estimate?start=2024-05-01T00:00:01Z", 404, "see /windows"),
        ("/estimate?start=noon", 400, "'noon'"),
        ("/groups?start=7", 400, "datetimes"),
        ("/windows?all=1", 400, "'all'"),
    ],
)
def test_a_request_for_what_is_not_there_is_told_why(served, path, status, message):
    answer = request(served[0].url + path)
    assert (answer[0], message in json.loads(answer[1])["error"]) == (status, True), answer
