"""Wild and unreadable times on a topic, and the health of each partition."""

import json
from datetime import UTC, datetime

import pytest

import iboss_stream as ib
from tests.kafka.support import request, wait_for
from tests.kafka.windows import FOR_EVER, START, last_values

DAY = 86_400


@pytest.fixture
def feed(new_feed):
    feed = new_feed(k=24, partitions=2, configs=FOR_EVER)
    feed.output = f"{feed.topic}-out"
    feed.create(feed.output)
    return feed


def put(feed, times, partition=0):
    """One message with a row for each time."""
    rows = [feed.record(row) | {"ts": time} for row, time in zip(feed.draw(len(times)), times, strict=True)]
    feed.put(json.dumps(rows).encode(), partition=partition)


def seconds(first, end):
    return [START + second for second in range(first, end)]


def start(feed, **options):
    model = ib.Windowed(feed.model(), "1m", time="ts", grace="10s", **options)
    return feed.start(model, output_topic=feed.output, every=0.2)


def sent(feed):
    """The rows of each window that has been sent, by its minute from the start."""
    return {
        round((datetime.fromisoformat(key).timestamp() - START) / 60): value["n"]
        for key, value in last_values(feed, feed.output).items()
    }


def test_wild_times_cost_no_honest_row_through_a_restart(feed):
    put(feed, [START + DAY] * 12, partition=1)  # all that this partition has at first
    put(feed, seconds(0, 90) + [START + DAY] * 7)
    member = start(feed, keep=1)
    wait_for(lambda: sent(feed) == {0: 60} and sum(member.get("/windows")["offsets"].values()) == 2)
    member.stop()

    put(feed, [4e9] * 5 + [time + DAY * (time % 20 == 0) for time in seconds(90, 270)])
    put(feed, seconds(90, 270), partition=1)
    member = start(feed, keep=1)
    wait_for(lambda: sent(feed) == {0: 60, 1: 30 + 29 + 30, 2: 57 + 60, 3: 57 + 60})
    assert member.get("/estimate")["start"] == datetime.fromtimestamp(START + 240, UTC).isoformat()
    assert member.get("/healthz")["healthy"]
    assert member.stop().model.skipped == {}
    assert (
        max(value["revision"] for key, value in last_values(feed, feed.output).items() if "00:00:00" in key)
        == 0
    )


def test_windows_are_sent_again_once_a_misled_clock_has_gone_back(feed):
    put(feed, seconds(0, 60) + seconds(DAY, DAY + 200))
    member = start(feed, keep=1)
    wait_for(lambda: 1442 in sent(feed))
    put(feed, seconds(60, 240))
    (problem,) = wait_for(lambda: member.get("/healthz")["problems"])
    assert "in partition 0, of the last 440 rows, 180 were late" in problem
    assert request(member.url + "/healthz")[0] == 503
    member.stop()

    member = start(feed, keep=1)
    put(feed, seconds(240, 450))
    wait_for(lambda: {5: 60, 6: 60}.items() <= sent(feed).items())
    assert 7 not in sent(feed)
    answer = member.get("/estimate")
    assert (answer["n"], answer["final"]) == (30, False)
    put(feed, [START + 450] * 2000)
    wait_for(lambda: member.get("/healthz")["healthy"])


def test_a_first_time_with_no_clear_unit_is_skipped(feed, caplog):
    put(feed, [42], partition=1)
    put(feed, [1000 * time for time in seconds(0, 30)])
    member = start(feed)
    wait_for(lambda: member.n() == 30 and "42 has no clear unit" in caplog.text)
    put(feed, seconds(0, 30), partition=1)
    wait_for(lambda: member.n() == 60)
    assert member.stop().model.skipped == {"out_of_bounds": 1}


def test_local_times_in_a_stated_format(feed):
    put(feed, ["31/03/2024 23:59"] * 3 + ["01/04/2024 00:00"] * 2)
    options = {"time_format": "%d/%m/%Y %H:%M", "timezone": "Asia/Tokyo", "assume_timezone": "Asia/Tokyo"}
    model = feed.drain(ib.Windowed(feed.model(), "1q", time="ts", **options)).model
    assert [(start.isoformat(), n) for start, _, n in model.sizes()] == [
        ("2024-01-01T00:00:00+09:00", 3),
        ("2024-04-01T00:00:00+09:00", 2),
    ]


def test_a_restarted_daemon_remembers_the_order_of_day_and_month(feed):
    put(feed, ["31/03/2024"] * 3)
    feed.drain(ib.Windowed(feed.model(), "1mo", time="ts"))
    put(feed, ["01/04/2024"] * 2)
    model = feed.drain(ib.Windowed(feed.model(), "1mo", time="ts")).model
    assert [(start.month, n) for start, _, n in model.sizes()] == [(3, 3), (4, 2)]


def test_a_partition_whose_rows_are_all_skipped_is_not_hidden_by_the_other(feed):
    put(feed, seconds(0, 30))
    put(feed, ["noon"] * 30, partition=1)
    member = start(feed)
    wait_for(lambda: member.n() == 30)
    wait_for(
        lambda: "in partition 1, every row so far was skipped (30" in str(member.get("/healthz")["problems"])
    )
