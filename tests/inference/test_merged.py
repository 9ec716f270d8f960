"""The errors of merged states, whether their parts followed each other or ran side by side."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import iboss_stream as ib
from tests import trials


@pytest.mark.parametrize("parts", ["365 days", "8 partitions keyed by carrier"])
def test_a_daily_placebo_is_rarely_significant_on_merged_flights(parts):
    assert trials.merged_flights(parts, 25, every=8).daily <= 0.15


def test_merging_independent_rows_widens_intervals_little():
    assert 1 < trials.merged_width(8, 40) <= 1.3


def shops(seed=0):
    """Eight shops of unequal sizes, in order of time. `weather` varies by day, and `size` by shop."""
    rng = np.random.default_rng(seed)
    shop = rng.choice(8, 24_000, p=np.arange(3, 11) / 52)
    day = np.arange(24_000) // 600
    by_day, by_shop = rng.normal(size=(2, 40))[:, day], rng.normal(size=(2, 8))[:, shop]
    y = by_day[1] + by_shop[1] + rng.normal(size=24_000)
    return pd.DataFrame({"weather": by_day[0], "size": by_shop[0], "y": y, "shop": shop, "day": day})


def merged_by(rows, key, make=lambda: ib.Selector(formula="y ~ weather + size")):
    def fed(part):
        model = make()
        model.update(part)
        return model

    return sum(fed(part) for _, part in rows.groupby(key))


def test_each_slope_gets_the_arrangement_that_shows_its_dependence():
    merged = merged_by(shops(), "shop")
    classic = merged.estimate(cov="classic")
    assert set(classic.too_narrow) == {"weather", "size"}
    for est in (merged.estimate(), pickle.loads(pickle.dumps(merged.estimate()))):
        assert (est.stderr > 8 * classic.stderr).all()
        assert_allclose(np.diag(est.cov), est.stderr**2)
        assert_allclose([est.test(name).pvalue for name in est.features], est.pvalues)


def test_the_table_of_merged_groups_has_each_group_s_own_errors():
    rows = shops().assign(half=np.arange(24_000) % 2)
    groups = merged_by(rows, "shop", lambda: ib.Grouped(ib.Selector(formula="y ~ weather + size"), "half"))
    table = groups.to_frame(backend="pandas")
    measures = ["estimate", "stderr", "t", "pvalue", "lower", "upper"]
    for half, group in groups.items():
        own = group.estimate().to_frame(backend="pandas")
        assert_allclose(table[table.half == half][measures], own[measures], rtol=1e-7)


@pytest.mark.parametrize("by", ["shop", "day"])
def test_the_total_of_groups_allows_for_the_days(by):
    rows = shops()
    groups = ib.Grouped(ib.Selector(formula="y ~ weather"), by)
    groups.update(rows)
    one_stream = ib.fit(rows, formula="y ~ weather")
    assert groups.total().estimate().stderr[0] > 0.7 * one_stream.stderr[0]


def test_a_window_of_merged_partitions_allows_for_the_days():
    rows = shops().assign(t=lambda rows: pd.to_datetime(rows.day, unit="D", origin="2024-01-01"))

    def make():
        return ib.Windowed(ib.Selector(formula="y ~ weather"), "40d", "20d", time="t")

    def error(model):
        return model.window(max(model.sizes(), key=lambda size: size[2])[0]).model.estimate().stderr[0]

    assert error(merged_by(rows, "shop", make)) > 0.7 * error(merged_by(rows, rows.day * 0, make))


def test_a_sum_leaves_its_terms_as_they_were():
    rows = shops()
    first = merged_by(rows[:100], rows.day[:100])
    total = sum([first])
    total.update(rows[100:200])
    assert (first.n, total.n) == (100, 200)
    with pytest.raises(TypeError):
        1 + first


@pytest.mark.parametrize("options", [{"absorb": "unit"}, {"absorb": "unit", "cluster": "day"}])
def test_partial_sums_of_absorbed_shards_stay_apart_whenever_they_are_looked_at(options):
    rows = shops()[::4].assign(unit=lambda rows: rows.index // 100)
    shards = [ib.Selector(0, ["size"], "y", **options) for _ in range(40)]
    for shard, (_, part) in zip(shards, rows.groupby("day"), strict=True):
        shard.update(part)
    partial = list(itertools.accumulate(shards))
    partial[25].update(rows[:500])
    looked_at = shards[0].clone()
    for shard in shards:
        looked_at.merge(shard)
        latest = looked_at.estimate()
    assert_allclose(partial[-1].estimate().conf_int(), latest.conf_int())
    for days in (25, 27, 40):
        whole = ib.fit(rows[rows.day < days], features=["size"], target="y", **options)
        assert_allclose(partial[days - 1].estimate().coef, whole.coef)
