"""Levels of C(g) that are found as they appear, in models that are merged."""

import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import iboss_stream as ib
from tests.datasets import diamonds


def fed(model, rows):
    model.update(rows)
    return model


def by_cut(rows):
    """The reference level is in the last part."""
    return [part for _, part in rows.groupby("cut")][::-1]


@pytest.mark.parametrize("k", [0, 4, 1000])
@pytest.mark.parametrize(
    "formula", ["price ~ carat * C(cut) + C(color)", "price ~ carat + C(cut, Treatment('Ideal')):depth"]
)
def test_merged_levels_give_one_pass_and_statsmodels_and_go_on(formula, k):
    rows = diamonds()[::10]
    *parts, last = by_cut(rows)
    shards = [fed(ib.Selector(k, formula=formula), part) for part in parts]
    before = [shard.to_bytes() for shard in shards]
    merged = fed(ib.Selector.from_bytes(sum(shards, ib.Selector(k, formula=formula)).to_bytes()), last)
    whole = fed(ib.Selector(k, formula=formula), rows)
    assert (merged.features, merged.k, merged.options) == (whole.features, whole.k, whole.options)
    assert_allclose(merged.estimate().coef, whole.estimate().coef, rtol=1e-8)
    assert_allclose(merged.estimate().predict(rows), smf.ols(formula, rows).fit().fittedvalues, rtol=1e-6)
    assert [shard.to_bytes() for shard in shards] == before


@pytest.mark.parametrize("options", [{}, {"cluster": "clarity"}, {"absorb": "clarity", "weight": "depth"}])
def test_merged_groups_share_the_levels_of_all(options):
    def model():
        return ib.Grouped(ib.Selector(formula="price ~ carat + C(cut)", **options), "color")

    rows = diamonds()[::10]
    merged = sum(fed(model(), part) for part in by_cut(rows))
    tables = (each.to_frame(backend="pandas") for each in (merged, fed(model(), rows)))
    pd.testing.assert_frame_equal(*(table[["color", "term", "estimate"]] for table in tables), rtol=1e-7)


def test_rows_of_too_many_levels_are_left_out_only_on_request_and_never_by_a_merge(monkeypatch):
    monkeypatch.setattr("iboss_stream._design.terms.MAX_LEVELS", 3)
    rows = pd.DataFrame({"g": list("abcdeabcde"), "y": range(10)})
    with pytest.raises(ib.InputError, match="on_limit='skip'"):
        fed(ib.Selector(formula="y ~ C(g)"), rows)
    a, b = (fed(ib.Selector(formula="y ~ C(g)", on_limit="skip"), each) for each in (rows, rows[::-1]))
    assert (a.n, a.skipped, a.features) == (6, {"unknown_level": 4}, ["C(g)[T.b]", "C(g)[T.c]"])
    assert ((a + b).n, len((a + b).features)) == (12, 4)
