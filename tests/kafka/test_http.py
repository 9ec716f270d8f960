import json
import socket
import struct
from urllib.parse import urlsplit

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from prometheus_client.parser import text_string_to_metric_families

import iboss_stream as ib
from iboss_stream.report import render
from tests.kafka.support import Feed, least_squares, request, wait_for
from tests.kafka.windows import FOR_EVER, START

AWKWARD = '<b>"z"\n'


@pytest.fixture(scope="module")
def served(broker):
    """A daemon that has read 600 good rows and one bad one, and the state it should answer from."""
    with Feed(broker.address) as feed:
        feed.features[2] = feed.columns[2] = AWKWARD
        feed.put(b"junk")
        feed.send(600)
        member = feed.start(feed.model(full=True))
        wait_for(lambda: member.n() == 600)
        yield member, member.daemon.snapshot().selector


def test_it_listens_on_loopback_unless_told_otherwise(served):
    assert urlsplit(served[0].url).hostname == "127.0.0.1"


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "iboss", "cov": "hc3"}, {"method": "weighted"}, {"method": "full"}, {"method": "ridge"}],
)
def test_the_estimate_comes_by_any_method(served, options):
    member, selector = served
    answer = member.get("/estimate?" + "&".join(f"{name}={value}" for name, value in options.items()))
    assert answer.pop("offsets") == {"0": 201, "1": 200, "2": 200}
    assert answer.items() >= selector.estimate(**options).to_dict().items()


def test_predictions_come_with_intervals_and_null_for_unusable_rows(served):
    member, selector = served
    rows = [{"z1": 1, "z2": 2, AWKWARD: 3}, {"z1": None, "z2": 2, AWKWARD: 3}]
    status, body = request(member.url + "/predict?interval=confidence&level=0.9", json.dumps(rows).encode())
    answer, estimate = json.loads(body), selector.estimate()
    assert status == 200
    assert answer["prediction"] == [pytest.approx(estimate.intercept + estimate.coef @ [1, 2, 3]), None]
    expected = estimate.predict_interval(rows, level=0.9, kind="confidence")[0]
    np.testing.assert_allclose([answer["lower"][0], answer["upper"][0]], expected)


def test_subdata_diagnostics_and_state_are_those_of_the_whole_topic(served, tmp_path):
    member, selector = served
    assert member.get("/subdata")["subdata"] == selector.subdata().to_dict()
    assert member.get("/diagnostics").items() >= selector.diagnostics().to_dict().items()
    (tmp_path / "state").write_bytes(request(member.url + "/state")[1])
    assert ib.Selector.load(tmp_path / "state").estimate().to_dict() == selector.estimate().to_dict()


def test_the_report_is_served_with_names_as_text(served):
    status, page = request(served[0].url + "/")
    assert status == 200
    assert b"<html" in page
    assert b"&lt;b&gt;" in page
    assert b'<b>"z"' not in page


@pytest.mark.parametrize("asked", [{}, {"cov": "classic"}, {"method": "iboss", "cov": "hc3"}], ids=str)
def test_the_page_and_the_metrics_have_the_daemons_method_and_errors(feed, asked):
    feed.send(600)
    member = feed.start(**asked)
    wait_for(lambda: member.n() == 600)
    model = member.daemon.snapshot().model
    report = render(model, **asked, refresh=10)
    assert report.partition("<body>")[2].partition("</body>")[0] in request(member.url + "/")[1].decode()
    stderr = float(model.estimate(**asked).stderr[0])
    assert f'stderr{{feature="z1"}} {stderr}' in request(member.url + "/metrics")[1].decode()


def test_a_request_for_another_method_keeps_the_daemons_errors_where_they_apply(feed):
    feed.send(600)
    member = feed.start(cov="robust")
    wait_for(lambda: member.n() == 600)
    assert member.get("/estimate?method=iboss")["cov_type"] == "classic"
    assert "error" in member.get("/estimate?method=iboss&cov=robust")
    member.stop()
    member = feed.start(cov="classic")
    wait_for(lambda: member.n() == 600)
    assert member.get("/estimate?method=refined")["cov_type"] == "classic"


def test_metrics_parse_and_agree_with_the_estimate(served):
    member, selector = served
    families = text_string_to_metric_families(request(member.url + "/metrics")[1].decode())
    found = {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}
    assert [found["iboss_rows_total", number] for number in "012"] == [200, 200, 200]
    assert found["iboss_skipped_total", "0", "malformed"] == 1
    assert found["iboss_lag", "0"] == 0
    assert found["iboss_checkpoint_age_seconds", "0"] >= 0
    assert found["iboss_coefficient", AWKWARD] == selector.estimate().coef[2]


@pytest.mark.parametrize(
    ("path", "body", "status", "message"),
    [
        ("/estimate?method=best", None, 400, "best"),
        ("/estimate?mehtod=full", None, 400, "mehtod"),
        ("/predict", b"{", 400, "not JSON"),
        ("/predict", b"[1]", 400, "row 0"),
        ("/predict?level=high", b"[]", 400, "level"),
        ("/predict?interval=wide", b"[]", 400, "wide"),
        ("/predict", b" " * (2**20 + 1), 413, "at most"),
    ],
    ids=range(7),
)
def test_a_bad_request_is_told_why(served, path, body, status, message):
    answer = request(served[0].url + path, body)
    assert answer[0] == status
    assert message in json.loads(answer[1])["error"]


def test_before_any_row_it_is_healthy_and_says_that_there_is_no_estimate(feed):
    member = feed.start()
    assert [request(member.url + path)[0] for path in ("/healthz", "/metrics", "/estimate")] == [
        200,
        200,
        503,
    ]


def test_health_names_rows_that_are_all_skipped_until_one_is_usable(feed):
    member = feed.start()
    misnamed = json.dumps([{"z1": 1, "z2": 2, "z_3": 3, "y": 4}] * 500).encode()
    feed.put(misnamed)
    (problem,) = wait_for(lambda: member.get("/healthz")["problems"])
    assert (
        "every row so far was skipped (500 missing)" in problem
        and "offset 0, item 0: missing in column 'z3'" in problem
    )
    assert request(member.url + "/healthz")[0] == 503
    feed.send(30)
    wait_for(lambda: member.n() == 30 and member.get("/healthz")["healthy"])
    for _ in range(2):  # as when a producer changes its messages
        feed.put(misnamed)
    assert "the last 1,000 rows were all skipped" in wait_for(lambda: member.get("/healthz")["problems"])[0]


def test_health_fails_while_over_one_in_a_hundred_recent_rows_is_unreadable(new_feed):
    feed = new_feed(partitions=1)
    member = feed.start()

    def problems_after(cells):
        """2,000 more rows, of which every 20th has one of these cells."""
        records = list(map(feed.record, feed.draw(2000)))
        for record, cell in zip(records[::20], cells, strict=False):
            record["z1"] = cell
        offset = feed.put(json.dumps(records).encode())
        wait_for(lambda: member.get("/estimate").get("offsets") == {"0": offset + 1})
        return member.get("/healthz")["problems"]

    assert not problems_after(["tall"] * 20 + [None] * 80)
    assert "of the last 2,000 rows, 0 were late and 100 unreadable" in problems_after(["tall"] * 100)[0]
    assert not problems_after([])
    assert member.stop().model.skipped == {"missing": 80, "not_numeric": 120}
    member = feed.start(feed.model(on_invalid="skip"))
    assert not problems_after(["tall"] * 100)


def test_times_that_name_no_zone_fail_health_too(new_feed):
    feed = new_feed(partitions=1)
    member = feed.start(ib.Windowed(feed.model(), "1d", time="at", timezone="Europe/Oslo"))
    for at in ("2024-03-01T12:00Z", "2024-03-01T12:00"):  # in its first batch, such a time would stop it
        offset = feed.put(json.dumps([feed.record(row) | {"at": at} for row in feed.draw(20)]).encode())
        wait_for(lambda offset=offset: member.get("/estimate").get("offsets") == {"0": offset + 1})
    assert "of the last 40 rows, 0 were late and 20 unreadable" in member.get("/healthz")["problems"][0]


def test_filtered_rows_are_counted_but_are_no_fault_and_do_not_hide_one(feed):
    dead = f"{feed.topic}-dead"
    member = feed.start(feed.model(where="store != 'test'"), dead_letter_topic=dead)
    trials = [{"store": "test", "z1": "junk"}] * 1500
    feed.put(json.dumps(trials).encode())
    wait_for(lambda: b'iboss_filtered_total{partition="0"} 1500.0' in request(member.url + "/metrics")[1])
    assert member.get("/healthz")["healthy"]
    assert "left out 1,500 of 1,500 rows" in member.get("/estimate")["error"]

    feed.send(90, keys=["test"], counted=False)
    feed.send(300, keys=["north", "south"])
    member.reach(feed)
    assert member.get("/estimate").items() >= {"filtered": 1590, "skipped": {}}.items()
    assert not feed.read(dead)
    feed.put(json.dumps(trials + [{"store": "north"}] * 1000).encode())
    assert "the last 1,000 rows were all skipped" in wait_for(lambda: member.get("/healthz")["problems"])[0]


def test_lag_shows_records_not_yet_read(feed, monkeypatch):
    monkeypatch.setattr("kafka.KafkaConsumer.resume", lambda *_: None)
    feed.send(30)
    member = feed.start()
    wait_for(lambda: b'iboss_lag{partition="2"} 10.0' in request(member.url + "/metrics")[1])


def test_slow_clients_hold_up_neither_consuming_nor_other_clients(feed):
    feed.send(300)
    member = feed.start()
    member.reach(feed)
    url = urlsplit(member.url)
    half_a_body = b"POST /predict HTTP/1.1\r\nHost: localhost\r\nContent-Length: 100\r\n\r\n{"
    never_read = b"GET /state HTTP/1.1\r\nHost: localhost\r\n\r\n" * 30
    for text in (b"GET /esti", half_a_body, never_read) * 3:
        feed.enter_context(socket.create_connection((url.hostname, url.port))).sendall(text)
    feed.send(300)
    member.reach(feed)
    feed.check(member.stop().selector)


def test_a_port_in_use_is_a_clear_error(feed):
    with (
        socket.create_server(("127.0.0.1", 0)) as taken,
        pytest.raises(ib.IBOSSError, match="cannot serve HTTP"),
    ):
        feed.drain(http=taken.getsockname()[1])


def test_prediction_intervals_take_each_rows_weight(feed):
    rows = [feed.record(row) | {"w": 1e-3 * (1 + i % 3)} for i, row in enumerate(feed.draw(50))]
    feed.put(json.dumps(rows).encode())
    member = feed.start(feed.model(weight="w"))
    wait_for(lambda: member.n() == 50)
    frame = pd.DataFrame(rows)
    fit = smf.wls("y ~ z1 + z2 + z3", frame, weights=frame.w).fit()
    expected = fit.get_prediction(frame[:3], weights=frame.w[:3]).conf_int(obs=True)
    url = member.url + "/predict?interval=prediction"
    answer = json.loads(request(url, json.dumps(rows[:3]).encode())[1])
    assert (answer["upper"], answer["warnings"]) == (pytest.approx(expected[:, 1]), [])
    status, refusal = request(url, b'{"z1": 1, "z2": 2, "z3": 3}')
    assert status == 400 and "'w'" in json.loads(refusal)["error"]


@pytest.mark.parametrize("is_split", [False, True], ids=["selector", "groups in windows"])
def test_with_no_kept_rows_it_resumes_and_answers_all_but_what_needs_them(new_feed, is_split):
    feed = new_feed(k=0, configs=FOR_EVER)
    model = ib.Windowed(ib.Grouped(feed.model(), "store"), "1m") if is_split else feed.model()
    output = f"{feed.topic}-out"
    feed.send(300, time=START, keys=["north"])
    feed.drain(model, output_topic=output)
    assert json.loads(feed.read(output)[-1].value)["n"] == 300
    feed.send(300, time=START, keys=["north"])
    member = feed.start(model, output_topic=output)
    wait_for(lambda: member.n() == 600)

    table = np.array(list(feed.rows.values()))
    expected = least_squares(table[:, :-1], table[:, -1])
    answer = member.get("/estimate")
    np.testing.assert_allclose([answer["intercept"], *answer["coef"].values()], expected)
    row = b'{"z1": 1, "z2": 1, "z3": 1, "store": "north"}'
    predicted = json.loads(request(member.url + "/predict?level=0.9", row)[1])
    assert predicted["prediction"] == [pytest.approx(expected.sum())] and predicted["upper"][0]
    assert f"iboss_intercept {answer['intercept']}" in request(member.url + "/metrics")[1].decode()
    assert request(member.url + "/")[0] == 200
    assert struct.pack("<d", table[:, 0].max()) not in request(member.url + "/state")[1]
    for path in ("/subdata", "/diagnostics", "/estimate?method=iboss"):
        status, refusal = request(member.url + path)
        assert status == 400 and "k=0" in json.loads(refusal)["error"], path
