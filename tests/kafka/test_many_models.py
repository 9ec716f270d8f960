"""Several responses, and formulas asked over HTTP, on the real broker."""

import json
from urllib.parse import urlencode

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.kafka.support import Feed, least_squares, request, wait_for


@pytest.fixture(scope="module")
def served(broker):
    """The topic, a daemon that has read it, and the columns z1, z2, z3 and y."""
    with Feed(broker.address) as feed:
        feed.send(300)
        model = feed.model(features=["z1", "z2"], target=["y", "z3"])
        member = feed.start(model, every=0.05, output_topic=f"{feed.topic}-out")
        wait_for(lambda: member.n() == 300)
        yield feed, member, np.array(list(feed.rows.values()))


def coefficients(answer):
    return pytest.approx([answer["intercept"], *answer["coef"].values()])


def test_each_response_is_served_and_published_under_its_own_key(served):
    feed, member, rows = served

    def published():
        last = {each.key.decode(): json.loads(each.value) for each in feed.read(f"{feed.topic}-out")}
        return [each["n"] for each in last.values()] == [300, 300] and last

    last = wait_for(published)
    for target, column in (("y", 3), ("z3", 2)):
        for answer in (member.get(f"/estimate?target={target}"), last[f"{member.daemon.group}/{target}"]):
            assert answer["target"] == target
            assert least_squares(rows[:, :2], rows[:, column]) == coefficients(answer)
    assert member.get("/estimate")["target"] == "y"
    assert [each["target"] for each in member.daemon.snapshot().to_dict()["results"]] == ["y", "z3"]
    families = text_string_to_metric_families(request(member.url + "/metrics")[1].decode())
    (intercepts,) = (family.samples for family in families if family.name == "iboss_intercept")
    assert [each.labels for each in intercepts] == [{"target": "y"}, {"target": "z3"}]


def test_any_formula_of_the_columns_kept_gives_estimates_and_predictions(served):
    _, member, rows = served
    query = urlencode({"formula": "y ~ z3 + z1"})
    expected = least_squares(rows[:, [2, 0]], rows[:, 3])
    assert expected == coefficients(member.get(f"/estimate?{query}"))
    _, body = request(f"{member.url}/predict?{query}", b'[{"z1": 2, "z3": 5}]')
    assert json.loads(body)["prediction"] == pytest.approx([expected @ [1, 5, 2]])


def test_instruments_are_served_with_their_first_stage(served):
    _, member, rows = served
    answer = member.get(f"/estimate?{urlencode({'formula': 'y ~ 1 | z1 ~ z2'})}")
    moments = np.cov(rows.T)
    assert answer["coef"] == {"z1": pytest.approx(moments[1, 3] / moments[1, 0])}
    assert least_squares(rows[:, [1]], rows[:, 0]) == coefficients(answer["first_stage"]["z1"])


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ({"formula": "y ~ log(z1)"}, "was not kept"),
        ({"formula": "y ~ {print(1)}"}, "not allowed"),
        ({"formula": "y ~ (z1 + z2)**17"}, "too many terms"),
        ({"formula": "y ~"}, "cannot use the formula"),
        ({"target": "z1"}, "must be one of"),
    ],
)
def test_a_request_can_only_name_what_was_kept(served, query, message):
    status, body = request(f"{served[1].url}/estimate?{urlencode(query)}")
    assert status == 400 and message in json.loads(body)["error"]
