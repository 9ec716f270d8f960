"""What goes in and what comes out, through a real broker."""

import json
import queue
import time

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import iboss_stream as ib
from iboss_stream.kafka import Daemon
from tests.datasets import diamonds
from tests.kafka.support import PATIENCE, arrow, request, wait_for


def test_all_encodings_mix_in_one_partition(feed):
    for _ in range(3):
        feed.send(60)
        rows = feed.draw(50)
        feed.put(json.dumps([feed.record(row) for row in rows]).encode(), enumerate(rows))
        rows = feed.draw(50)
        feed.put("\n".join(json.dumps(feed.record(row)) for row in rows).encode(), enumerate(rows))
        rows = feed.draw(50)
        feed.put(arrow(dict(zip(feed.columns, rows.T, strict=True))), enumerate(rows))
    feed.put(b"[]")
    last = feed.drain()
    feed.check(last.selector)
    assert last.offsets == {0: 70, 1: 60, 2: 60}


def test_all_four_codecs_are_read(feed):
    for codec in ("gzip", "snappy", "lz4", "zstd"):
        feed.send(300, feed.new_producer(compression_type=codec))
    feed.check(feed.drain().selector)


def test_bad_records_are_counted_logged_and_dead_lettered_and_cost_no_neighbour(feed, caplog):
    feed.send(300)
    junk = feed.put(b"\x00\xff not json")
    feed.put(None)
    rows = feed.draw(3)
    records = [feed.record(row) for row in rows]
    records[1]["z2"] = "tall"
    mixed = feed.put(json.dumps(records).encode(), [(0, rows[0]), (2, rows[2])])
    large = feed.put(b"x" * 1_040_000)
    for _ in range(20):
        feed.put(b'{"z1": 1, "z2": 2, "z_3": 3, "y": 4}', partition=1)
    feed.send(300)

    last = feed.drain(dead_letter_topic=f"{feed.topic}-dead")
    feed.check(last.selector)
    assert last.selector.skipped == {"malformed": 2, "missing": 20, "not_numeric": 1, "tombstone": 1}
    assert caplog.text.count("skipped a row") == 3
    assert "partition 1, offset 100, item 0: missing in column 'z3'." in caplog.text
    assert "'z_3'" in caplog.text
    assert f"partition 0, offset {mixed}, item 1" in " ".join(last.selector.estimate().warnings)

    letters = {each.key.decode(): each for each in feed.read(f"{feed.topic}-dead")}
    assert len(letters) == 23
    assert letters[f"{feed.topic}/0/{junk}"].value == b"\x00\xff not json"
    assert dict(letters[f"{feed.topic}/0/{large}"].headers)["iboss.size"] == b"1040000"
    headers = dict(letters[f"{feed.topic}/0/{mixed}"].headers)
    assert (headers["iboss.offset"], headers["iboss.reason"]) == (b"%d" % mixed, b"not_numeric")
    assert json.loads(headers["iboss.rows"]) == [
        {"item": 1, "reason": "not_numeric", "column": "z2", "value": "tall"}
    ]


def test_a_dead_letter_that_is_refused_does_not_stop_the_daemon(feed, caplog):
    feed.create(f"{feed.topic}-dead", configs={"max.message.bytes": "1000"})
    feed.put(b"x" * 5000)
    feed.send(300)
    feed.check(feed.drain(dead_letter_topic=f"{feed.topic}-dead").selector)
    assert "a dead letter was not delivered" in caplog.text


def test_refreshed_estimates_carry_the_offsets_they_cover(feed):
    seen = queue.Queue()
    feed.start(every=0.05, on_estimate=seen.put, output_topic=f"{feed.topic}-out", method="weighted")
    for sent in (300, 600):
        feed.send(300)
        while (snapshot := seen.get(timeout=PATIENCE)).selector.n < sent:
            assert snapshot.selector.n == sum(snapshot.offsets.values())
    feed.check(snapshot.selector)

    def all_published():
        found = [json.loads(each.value) for each in feed.read(f"{feed.topic}-out")]
        return found and found[-1]["n"] == 600 and found

    published = wait_for(all_published)
    assert published[-1] == snapshot.to_dict("weighted")
    assert published[-1]["offsets"] == {"0": 200, "1": 200, "2": 200}
    assert len({each["n"] for each in published}) == len(published)  # nothing while the topic is quiet


def test_robust_anytime_intervals_are_published_and_served_after_a_restart(feed):
    rows = feed.draw(768)
    for number in range(3):
        feed.put(json.dumps(list(map(feed.record, rows[number::3]))).encode(), partition=number)
    feed.drain(feed.model())
    out = f"{feed.topic}-out"
    member = feed.start(every=0.05, output_topic=out, anytime=True)
    parts = [feed.model(stream=str(number)) for number in range(3)]
    for number, part in enumerate(parts):
        part.update(rows[number::3, :3], rows[number::3, 3])
    classic = sm.OLS(rows[:, 3], sm.add_constant(rows[:, :3])).fit().bse
    wait_for(lambda: member.n() == 768)
    served, once = member.get("/estimate"), member.get("/estimate?anytime=false")
    wait_for(
        lambda: any(json.loads(each.value) == served for each in feed.read(out)), "the same to be published"
    )
    assert (served["cov_type"], served["anytime"], once["anytime"]) == ("robust", True, False)
    assert served["df"] == 11  # of twelve blocks side by side
    errors = np.array(list(served["stderr"].values()))
    np.testing.assert_allclose(errors, sum(parts).estimate().stderr, rtol=1e-6)
    assert (errors >= classic[1:] * (1 - 1e-9)).all()
    assert np.diff(served["conf_int"]["z1"]) > 1.5 * np.diff(once["conf_int"]["z1"])
    assert request(member.url + "/estimate?anytime=often")[0] == 400


def test_each_group_is_published_with_the_intervals_asked_for(feed):
    feed.put(json.dumps([feed.record(row) | {"g": "north"} for row in feed.draw(300)]).encode())
    out = f"{feed.topic}-out"
    feed.start(
        ib.Grouped(feed.model(), "g"),
        every=0.05,
        output_topic=out,
        anytime=True,
    )
    published = json.loads(wait_for(lambda: feed.read(out))[-1].value)
    assert (published["key"], published["cov_type"], published["anytime"]) == ({"g": "north"}, "robust", True)


def test_a_failing_callback_stops_the_daemon_with_a_checkpoint(feed):
    feed.send(300)
    with pytest.raises(ZeroDivisionError):
        feed.daemon(every=0.05, on_estimate=lambda _: 1 / 0, checkpoint_seconds=3600).run()
    assert sum(feed.committed().values()) > 0


def test_a_formula_with_declared_levels_bounds_and_the_full_fit(feed):
    random = np.random.default_rng(1)
    x, g = random.uniform(1, 9, 400), random.choice(["a", "b", "c"], 400)
    y = np.log(x) + (g == "b") + random.normal(size=400)
    records = [{"x": x[i], "g": g[i], "y": y[i]} for i in range(400)]
    feed.put(json.dumps(records[:200]).encode())
    feed.put(arrow({"x": x[200:], "g": g[200:], "y": y[200:]}), partition=1)
    feed.put(b'[{"x": 2, "g": "new", "y": 1}, {"x": 9999, "g": "a", "y": 1}]', partition=2)
    model = ib.Selector(
        60, formula="y ~ log(x) + C(g, levels=['a', 'b', 'c'])", full=True, bounds={"x": (0, 10)}
    )
    feed.drain(model)
    selector = feed.drain(model, method="full").selector  # the second run checks and loads the checkpoints
    assert selector.skipped == {"out_of_bounds": 1, "unknown_level": 1}
    expected = np.linalg.lstsq(np.column_stack([np.ones(400), np.log(x), g == "b", g == "c"]), y)[0]
    np.testing.assert_allclose(sorted(selector.estimate(method="full").coef), sorted(expected[1:]))


def test_levels_that_partitions_find_give_the_fit_of_statsmodels_also_after_a_restart(feed):
    formula = "price ~ carat + C(cut)"
    rows = diamonds()[["price", "carat", "cut"]][::40]
    model = ib.Selector(4, formula=formula)  # the levels outgrow this k
    for cuts in (["Very Good", "Premium", "Ideal"], ["Good", "Fair"]):  # the reference comes last
        for partition, cut in enumerate(cuts):
            feed.put(rows[rows.cut == cut].to_json(orient="records").encode(), partition=partition)
        found = feed.drain(model).selector.estimate()
    assert found.features == ib.fit(rows, formula=formula).features
    np.testing.assert_allclose(found.coef, smf.ols(formula, rows).fit().params[found.features], rtol=1e-8)


def test_a_misspelt_topic_is_named_and_not_created(feed):
    with pytest.raises(ib.IBOSSError, match=f"no topic '{feed.topic}x'.*did you mean '{feed.topic}'"):
        Daemon(feed.model(), feed.topic + "x", bootstrap_servers=feed.address).run()
    assert feed.topic + "x" not in feed.admin.list_topics()


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ({"features": None}, {}, "give target=... and features="),
        ({"on_invalid": "raise"}, {}, "cannot be 'raise'"),
        ({}, {"method": "full"}, "full"),
        ({}, {"method": "best"}, "best"),
        ({}, {"every": 0}, "every=0 must be a positive number"),
        ({}, {"dead_letter_topic": "t"}, "must all differ"),
        ({}, {"output_topic": "a b"}, "no topic name"),
        ({}, {"state": "file", "state_topic": "s"}, "give only one"),
        ({}, {"start": "yesterday"}, "earliest, latest or a time"),
        ({}, {"start": "2024-03-01+05:00"}, "earliest, latest or a time"),
        ({}, {"start": "2024-03-01 10.30"}, "earliest, latest or a time"),
        ({}, {"start": "2999-01-01"}, "in the future"),
        ({}, {"state_topic_config": {"cleanup.policy": "delete"}}, "needs cleanup.policy=compact"),
        ({}, {"state_topic_config": {"replication.factor": "all"}}, "number of brokers"),
        ({}, {"http_rows": True}, "needs http="),
        ({}, {"http": "localhost"}, "PORT or HOST:PORT"),
        ({}, {"client": {"isolation_level": "read_uncommitted"}}, "sets the client option"),
        ({}, {"client": {"request_timeout": 1}}, "did you mean 'request_timeout_ms'"),
    ],
)
def test_unusable_options_are_refused_before_connecting(model, options, message):
    with pytest.raises(ib.IBOSSError, match=message):
        Daemon(ib.Selector(**{"features": ["a"], "target": "y", **model}), "t", **options)


def test_weights_on_a_topic_give_weighted_least_squares_and_refined_is_served(feed):
    rows, weights = feed.draw(900), np.random.default_rng(1).uniform(0.1, 5, 900)
    for number in range(3):
        own = zip(rows[number::3], weights[number::3], strict=True)
        feed.put(json.dumps([feed.record(row) | {"w": w} for row, w in own]).encode(), partition=number)
    feed.put(json.dumps([feed.record(rows[0]) | {"w": w} for w in (-1, None)]).encode())
    feed.drain(feed.model(weight="w"))
    member = feed.start(feed.model(weight="w"))  # from the checkpoints
    wait_for(member.n)
    answer, expected = (
        member.get("/estimate?cov=classic"),
        sm.WLS(rows[:, 3], sm.add_constant(rows[:, :3]), weights).fit(),
    )
    assert (answer["n"], answer["skipped"]) == (900, {"missing": 1, "out_of_bounds": 1})
    np.testing.assert_allclose([answer["intercept"], *answer["coef"].values()], expected.params, rtol=1e-8)
    np.testing.assert_allclose(list(answer["stderr"].values()), expected.bse[1:], rtol=1e-8)


def test_a_dead_letter_keeps_the_headers_and_is_kept_as_long_as_the_input_from_its_writing(new_feed):
    feed = new_feed(configs={"retention.ms": "86400000"})
    stamp = int(time.time() * 1000) - 60_000
    headers = [("__value_schema_id", b"\1" + bytes(16)), ("trace", b"a"), ("trace", b"b")]
    feed.producer.send(feed.topic, b"\2\4", None, headers, 0, stamp).get(PATIENCE)
    # Together these two would be too large for a letter.
    feed.producer.send(feed.topic, b"x" * 840_000, None, [("large", bytes(200_000))], 1).get(PATIENCE)
    feed.send(300)
    feed.check(feed.drain(dead_letter_topic=f"{feed.topic}-dead").selector)
    small, large = sorted(feed.read(f"{feed.topic}-dead"), key=lambda letter: letter.key)
    assert (small.value, small.headers[:3]) == (b"\2\4", headers)
    assert dict(small.headers)["iboss.timestamp"] == b"%d" % stamp and small.timestamp >= stamp + 60_000
    assert large.headers[0] == ("large", bytes(200_000)) and 690_000 < len(large.value) <= 700_000
    settings = feed.cluster.settings(f"{feed.topic}-dead")
    assert (settings["retention.ms"], settings["message.timestamp.type"]) == ("86400000", "LogAppendTime")


def test_an_operation_in_the_header_keeps_updates_and_deletes_out(feed):
    ops = [b"r", b"c", b"u", b"d", b"c"]
    for index, row in enumerate(feed.draw(300)):
        op = ops[index % len(ops)]
        feed.producer.send(feed.topic, json.dumps(feed.record(row)).encode(), None, [("__op", op)], 0)
        if op in b"rc":
            feed.rows[0, index, 0] = row
    feed.producer.flush()
    selector = feed.drain(accept_changes=True).selector
    feed.check(selector)
    assert selector.skipped == {"cdc_delete": 60, "cdc_update": 60}
    assert "first inserted" in " ".join(selector.estimate().warnings)


def test_the_key_timestamp_partition_and_headers_are_columns(feed):
    random = np.random.default_rng(0)
    start = int(time.time()) - 3600
    table = pd.DataFrame(
        {
            "x": random.normal(size=600),
            "key": random.choice(["north", "south"], 600),
            "seconds": start + random.integers(0, 3_000_000, 600) / 1000,
            "partition": random.integers(0, 3, 600),
            "dose": random.integers(0, 9, 600),
            "env": random.choice(["live", "test"], 600),
        }
    )
    table["y"] = table.x + table.dose + (table.seconds - start) / 1000 + random.normal(size=600)
    for row in table.itertuples():
        headers = [("dose", b"%d" % row.dose), ("env", row.env.encode())]
        value = json.dumps({"x": row.x, "y": row.y}).encode()
        feed.producer.send(
            feed.topic, value, row.key.encode(), headers, row.partition, round(row.seconds * 1000)
        )
    feed.producer.flush()

    features = ["x", "_timestamp", "_partition", "_headers.dose"]
    selector = ib.Selector(features=features, target="y", where="`_headers.env` == 'live'")
    groups = feed.drain(ib.Grouped(selector, by="_key")).model
    assert sorted(groups) == ["north", "south"]
    for key, rows in table[table.env == "live"].groupby("key"):
        X = rows[["x", "seconds", "partition", "dose"]] - [0, start, 0, 0]
        expected = sm.OLS(rows.y, sm.add_constant(X)).fit().params.iloc[1:]
        np.testing.assert_allclose(groups[key].estimate().coef, expected, rtol=1e-6)


def test_the_key_can_be_absorbed_and_clustered_on(feed):
    random = np.random.default_rng(0)
    users = random.integers(0, 40, 900)
    x = random.normal(size=900) + users / 10
    y = 2 * x + random.normal(size=40)[users] * 5 + random.normal(size=900)
    for row in zip(users.tolist(), x, y, strict=True):  # the keys are binary, as Java's LongSerializer writes
        feed.producer.send(feed.topic, json.dumps({"x": row[1], "y": row[2]}).encode(), row[0].to_bytes(8))
    feed.producer.flush()
    model = ib.Selector(features=["x"], target="y", absorb="_key", cluster="_key")
    found = feed.drain(model).model.estimate()
    offline = ib.Selector(features=["x"], target="y", absorb="user", cluster="user")
    offline.update(pd.DataFrame({"x": x, "y": y, "user": users}))
    expected = sm.OLS(y, np.column_stack([x, np.eye(40)[users]])).fit()
    np.testing.assert_allclose(found.coef, expected.params[:1], rtol=1e-8)
    np.testing.assert_allclose(found.stderr, offline.estimate().stderr, rtol=1e-8)
