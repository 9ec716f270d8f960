"""The slopes of groups in `/metrics`."""

import json

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

import iboss_stream as ib
from tests.kafka.support import request, wait_for
from tests.oracle import ols

ODD = 'a"} 1\n\\ é'


def samples(member, name):
    families = text_string_to_metric_families(request(member.url + "/metrics")[1].decode())
    return [sample for family in families if family.name == name for sample in family.samples]


@pytest.mark.parametrize(("width", "listed"), [(2, 100), (20, 50)])
def test_the_largest_groups_have_their_slopes_up_to_the_stated_number(new_feed, width, listed):
    feed = new_feed(partitions=1)
    features = [f"x{j}" for j in range(width)]
    stores = [ODD] * 60 + ["\ud800"] * 2 + [str(at) for at in range(119)]
    values = np.random.default_rng(0).normal(size=(len(stores), width + 2))
    records = [
        dict(zip([*features, "y", "z"], row, strict=True)) | {"store": store, "a b": 7}
        for row, store in zip(values.tolist(), stores, strict=True)
    ]
    feed.put(json.dumps(records).encode())
    model = ib.Grouped(ib.Selector(features=features, target=["y", "z"], k=0), ["store", "a b"])
    member = feed.start(model, cov="classic")
    wait_for(lambda: member.n() == len(records))

    assert len(samples(member, "iboss_group_rows")) == listed
    assert samples(member, "iboss_groups")[0].value == 121
    assert request(member.url)[0] == 200
    oracle = ols(values[:60, :width], values[:60, -1])
    labels = {"key": ODD, "key2": "7", "feature": "x1", "target": "z"}
    for name, wanted in [("coefficient", oracle.params[2]), ("coefficient_stderr", oracle.bse[2])]:
        found = samples(member, f"iboss_group_{name}")
        assert len(found) == listed * width * 2
        assert [each.value for each in found if each.labels == labels] == pytest.approx([wanted])
