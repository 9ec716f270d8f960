"""A half-life on the real broker."""

import json
import shlex
import time

import numpy as np
import pytest
import statsmodels.api as sm

import iboss_stream as ib
from tests.kafka.support import Feed, cli, request, wait_for
from tests.snippets import blocks


def test_rows_fade_by_their_timestamps_across_partitions_and_a_restart(broker):
    ages = [5, 3, 0, 9, 1, 2]  # in hours, and not in order
    now = int(time.time())
    with Feed(broker.address) as feed:
        model = feed.model(k=None, half_life="2h")
        for age in ages:
            feed.send(30, time=now - 3600 * age)
            if age == 0:
                feed.drain(model)
        member = feed.start(model)
        wait_for(lambda: member.n() == 180)
        answer = member.get("/estimate")
        assert request(member.url + "/metrics")[0] == 200
        assert request(member.url + "/estimate?anytime=true")[0] == 400
        rows = np.array(list(feed.rows.values()))
    expected = sm.WLS(rows[:, -1], sm.add_constant(rows[:, :-1]), 0.5 ** (np.repeat(ages, 30) / 2)).fit()
    assert [answer["intercept"], *answer["coef"].values()] == pytest.approx(expected.params, rel=1e-9)


def test_a_half_life_in_rows_needs_a_single_partition(broker):
    with Feed(broker.address) as feed, pytest.raises(ib.OptionError, match="half-life in rows needs one"):
        feed.drain(feed.model(k=None, half_life=100))
    with Feed(broker.address, partitions=1) as feed:
        feed.send(200)
        model = feed.model(k=None, half_life=20)
        estimate = feed.drain(model).model.estimate()
        rows = np.array(list(feed.rows.values()))
    expected = sm.WLS(rows[:, -1], sm.add_constant(rows[:, :-1]), 2 ** (np.arange(200) / 20)).fit()
    assert list(estimate.params.values()) == pytest.approx(expected.params, rel=1e-9)


def test_the_guides_commands_give_the_betas_of_the_file(broker, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(blocks("docs/drift.md", "python")[0], names)
    for line in blocks("docs/drift.md", "sh")[-1].splitlines():
        words = shlex.split(line.replace("--http 8080", "--until-end --json"))[1:]
        done = cli(*words, "--bootstrap-servers", broker.address)
        assert done.returncode == 0, done.stderr
    found = [json.loads(line)["coef"]["market"] for line in done.stdout.splitlines()]
    expected = [names["stocks"][key].estimate().coef[0] for key in names["returns"]["ticker"].unique()]
    assert sorted(found) == pytest.approx(sorted(expected), rel=1e-9)
