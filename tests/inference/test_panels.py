"""Errors on panels: two-way, by row, and the default with absorbed effects."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import iboss_stream as ib
from iboss_stream._sketch import cells
from tests import panels


def firms(units=60, periods=40, seed=0):
    """In order of time, with shocks to each unit and to each period."""
    rng = np.random.default_rng(seed)
    period, unit = np.divmod(np.arange(units * periods), units)
    frame = pd.DataFrame({"unit": unit, "period": period, "w": rng.lognormal(size=len(unit))})
    for name in ("x", "z", "y"):
        frame[name] = (
            panels.serial(frame, rng) + rng.normal(size=periods)[period] + rng.normal(size=len(unit))
        )
    return frame


def in_parts(frame, cuts, **options):
    """Saved and loaded selectors of consecutive rows."""
    parts = [ib.Selector(k=20, stream=str(start), **options) for start in cuts]
    for sel, start, stop in zip(parts, cuts, [*cuts[1:], None], strict=True):
        sel.update(frame[start:stop])
    return [ib.Selector.from_bytes(sel.to_bytes()) for sel in parts]


def clustered_by_hand(frame, clusters):
    """The errors of y ~ x + z | unit with no correction but G / (G - 1)."""
    numbers = frame[["x", "z", "y"]]
    within = numbers - numbers.groupby(frame.unit).transform("mean")
    X = within[["x", "z"]].to_numpy()
    influence = pd.DataFrame(
        np.linalg.pinv(X).T * smf.ols("y ~ x + z", within).fit().resid.to_numpy()[:, None]
    )
    sums = influence.groupby(np.asarray(clusters)).sum()
    return np.sqrt((sums**2).sum() * len(sums) / (len(sums) - 1)).to_numpy()


@pytest.mark.parametrize("name", ["wooldridge/jtrain", "plm/Cigar"])
@pytest.mark.parametrize("cluster", panels.CLUSTERS)
@pytest.mark.parametrize(("effects", "weight"), list(zip(panels.EFFECTS, ["w", None, "w"], strict=True)))
def test_errors_on_real_panels_are_those_of_pyfixest(name, cluster, effects, weight):
    found = panels.compared(panels.panel(name), panels.PANELS[name][0] + effects, cluster, weight)
    assert found.same_df
    if found.says_why:
        assert isinstance(cluster, list) and (found.ratios > 1 - 1e-6).all()
    else:
        assert_allclose(found.ratios, 1, rtol=1e-6)


@pytest.mark.parametrize("cluster", ["unit", ["unit", "period"], "_row"])
def test_singletons_count_in_no_error_even_if_others_hide_them(cluster):
    frame = firms()
    chain = pd.DataFrame({"unit": 100 + np.arange(1, 300) // 2, "period": 100 + np.arange(299) // 2})
    whole = pd.concat([frame, frame[:299].assign(**chain)])
    options = {"formula": "y ~ x + z | unit + period", "cluster": cluster}
    est, expected = ib.fit(whole, **options), ib.fit(frame, **options)
    assert_allclose(est.conf_int(), expected.conf_int())
    assert est.to_dict()["singletons"] == 299


@pytest.mark.parametrize("cluster", [["unit", "period"], "_row"])
@pytest.mark.parametrize("formula", ["y ~ x + z", "y ~ x + z | unit"])
def test_saves_merges_groups_and_windows_change_no_error(cluster, formula):
    frame = firms()
    options = {"formula": formula, "cluster": cluster, "weight": "w"}
    expected = panels.by_pyfixest(frame, formula, cluster, "w").se()[["x", "z"]]
    a, b, c, d = in_parts(frame, [0, 10, 20, 1300], **options)
    for merged in (a + b + c + d, d + (a + (b + c))):
        assert_allclose(pickle.loads(pickle.dumps(merged.estimate())).stderr, expected)
    model = ib.Windowed(ib.Grouped(ib.Selector(k=0, **options), "shop"), 4800, step=1200)
    model.update(
        pd.concat([frame.assign(shop="a"), firms(seed=1).assign(shop="b")]).sort_index(kind="stable")
    )
    assert_allclose(model.to_frame(backend="pandas").query("start == 0 and shop == 'a'").stderr[1:], expected)


@pytest.mark.parametrize("cluster", [["unit", "period"], "_row"])
def test_rows_and_pairs_that_are_too_many_are_joined_and_keep_their_errors(monkeypatch, cluster):
    frame = firms(400, 250)
    options = {"formula": "y ~ x + z", "cluster": cluster}
    exact = ib.fit(frame, **options)
    monkeypatch.setattr(cells, "CLUSTER_BYTES", 2**19)
    first, second = in_parts(frame, [0, 60_000], **options)
    merged = first + second
    assert len(merged.to_bytes()) < 9 * 2**19
    assert_allclose(merged.estimate().stderr, exact.stderr, rtol=0.01)
    assert not any("joined" in warning for warning in merged.estimate().warnings)
    monkeypatch.setattr(cells, "CLUSTER_BYTES", 2**16)
    assert "moves a standard error by about 1.1%" in " ".join(ib.fit(frame, **options).warnings)


def test_with_few_clusters_both_ways_the_errors_are_at_least_those_of_each():
    for seed in range(8):
        frame = firms(10, 10, seed).assign(y=np.random.default_rng(seed).normal(size=100))
        both, *alone = (
            ib.fit(frame, formula="y ~ x + z", cluster=c) for c in (["unit", "period"], "unit", "period")
        )
        theirs = panels.by_pyfixest(frame, "y ~ x + z", ["unit", "period"]).se()[1:]
        assert (both.stderr >= np.fmax.reduce([theirs, *(est.stderr for est in alone)]) * (1 - 1e-9)).all()
        assert_allclose(both.cov.diagonal(), both.stderr**2)


def test_a_combination_is_a_column_of_joined_labels():
    frame = firms().assign(a=lambda rows: np.where(rows.unit % 2, "p^", "p"))
    frame["b"] = np.array(["q", "^q", None, "r"], object)[frame.period % 4]
    frame["a^b"] = frame.a + "/" + frame.b
    expected = ib.fit(frame, formula="y ~ x | `a^b` + unit", cluster=["`a^b`", "period"])
    for options in ({"formula": "y ~ x | a ^ b + unit"}, {"features": ["x"], "absorb": ["a^b", "unit"]}):
        (sel,) = in_parts(frame, [0], cluster=["a^b", "period"], **options)
        est = sel.estimate()
        assert_allclose(est.conf_int(), expected.conf_int())
        assert_allclose(est.predict(frame[["x", "a", "b", "unit"]]), expected.predict(frame))
        assert {"p^r", r"p\^^q", r"p^\^q"} < set(est.effects()["level"])
        assert est.skipped == {"missing": 600}


def test_three_clusters_are_refused_with_the_spelling_of_their_combination():
    with pytest.raises(ib.OptionError, match=r"write 'a\^b\^c'"):
        ib.Selector(cluster=["a", "b", "c"])
    with pytest.raises(ib.OptionError, match="'_row' stands alone"):
        ib.Selector(cluster=["a", "_row"])


@pytest.mark.parametrize(
    ("size", "long_block"), [(90, 2**15), (500, 2**15), (2400, 2**15), (90, 32), (2400, 1)]
)
def test_default_errors_with_effects_are_the_widest_of_three_in_any_batching(monkeypatch, size, long_block):
    monkeypatch.setattr(cells, "_LONG_BLOCK", long_block)
    frame = firms()
    frame["z"] = np.random.default_rng(1).normal(size=10)[frame.period // 4] + 0.1 * frame.z
    sel = ib.Selector(formula="y ~ x + z | unit", k=20)
    sel.consume(frame[at : min(at + size, 1100)] for at in range(0, 1100, size))
    early = sel.estimate()
    sel = sel if size == 90 else ib.Selector.from_bytes(sel.to_bytes())
    sel.consume(frame[at : at + size] for at in range(1100, 2400, size))
    est = sel.estimate()
    assert_allclose(early.coef, smf.ols("y ~ x + z + C(unit)", frame[:1100]).fit().params[["x", "z"]])
    by_unit = clustered_by_hand(frame, frame.unit) * np.sqrt(2399 / 2397)
    by_block = clustered_by_hand(frame, frame.index // 256) * np.sqrt(2399 / (2397 - 59))
    classic = smf.ols("y ~ x + z + C(unit)", frame).fit().bse[["x", "z"]]
    assert est.cov_type == "robust"
    assert_allclose(est.stderr, np.max([by_unit, by_block, classic], axis=0))
    assert_allclose(est.test("z").pvalue, est.pvalues[1])


@pytest.mark.parametrize("arrangement", ["consecutive", "side by side"])
def test_merged_parts_keep_the_rows_of_one_time_in_one_block(monkeypatch, arrangement):
    monkeypatch.setattr(cells, "_LONG_BLOCK", 64)
    rng = np.random.default_rng(0)
    frame = firms(40, 192).assign(y=lambda rows: rng.normal(size=192)[rows.period] + 0.1 * rows.y)
    frame["x"] = rng.normal(size=192)[frame.period]
    if arrangement == "consecutive":
        part, block = frame.period // 3, frame.index // 512
    else:  # at unequal rates; their blocks are of 16, 64 and 256 rows
        part = np.searchsorted([1, 5, 21, 37, 38, 39], frame.unit, "right")
        block = frame.period // 16
    frame = frame.assign(part=part, block=block).sort_values("part", kind="stable")
    first, *others = in_parts(
        frame, np.unique(frame.part, return_index=True)[1].tolist(), formula="y ~ x + z | unit"
    )
    merged = ib.Selector.from_bytes(sum(others, first).to_bytes())
    assert merged.estimate().stderr[0] > 0.99 * clustered_by_hand(frame, frame.block)[0]
    assert merged.estimate().stderr[0] > 3 * merged.estimate(cov="classic").stderr[0]
    merged.update(frame)
    assert_allclose(merged.estimate().coef, ib.fit(frame, formula="y ~ x + z | unit").coef)


def test_past_their_memory_blocks_are_given_up_alike_in_any_batching_and_no_row_is(monkeypatch):
    monkeypatch.setattr(cells, "CELL_BYTES", 900 * 32 * 8 * 12)  # 960 cells at row 2,048, and 600 at the end
    frame = firms().assign(tens=lambda rows: rows.unit // 10, ones=lambda rows: rows.unit % 10)
    formula = "y ~ x + z | tens + ones"
    expected = panels.by_pyfixest(frame, formula, "ones").se()
    for size in (100, 2400):
        est = ib.fit((frame[at : at + size] for at in range(0, 2400, size)), formula=formula)
        assert est.n == 2400 and "too many to keep by block" in " ".join(est.summary().split())
        assert_allclose(
            est.stderr, np.maximum(expected, ib.fit(frame, formula=formula, cov="classic").stderr)
        )


@pytest.mark.parametrize("placebo", panels.PLACEBOS)
def test_placebos_on_a_real_panel_are_rarely_significant(placebo):
    default, classic = panels.significant("AER/Guns", placebo, 60)
    assert default <= 0.1 and classic > 0.25


def test_default_errors_with_effects_cost_little_on_independent_rows():
    assert 1 <= panels.width_on_noise("wooldridge/jtrain", " | unit", 20) < 1.3


def test_an_error_that_two_clusters_cannot_show_is_undefined():
    frame = firms(2).assign(x=lambda rows: rows.unit * (rows.period > 20))
    est = ib.fit(frame, formula="y ~ x | unit + period", cluster="unit")
    assert np.isfinite(est.coef).all()
    assert np.isnan([*est.stderr, *est.pvalues, *est.conf_int()[0], *est.cov[0], est.test("x").pvalue]).all()
    assert np.isnan([est.test("x").stderr, *est.test("2*x").conf_int()]).all()
    assert "errors of 'x' are undefined" in est.warnings[0]
    assert est.to_frame()["note"][1] == "no standard error: the clusters cannot show it"


def test_the_mean_of_a_single_cluster_has_no_error_though_a_difference_from_it_has():
    est = ib.fit(firms().assign(x=lambda rows: rows.unit > 0), formula="y ~ x", cluster="unit")
    assert np.isnan([est.intercept_stderr, est.test("intercept").pvalue, est.test("intercept").stderr]).all()
    assert np.isfinite([*est.stderr, est.test("intercept + x").pvalue]).all()


@pytest.mark.parametrize("options", [{}, {"cov": "classic"}, {"cluster": "period"}, {"method": "iboss"}])
def test_a_response_that_is_constant_within_levels_has_no_errors(options):
    est = ib.fit(firms().assign(y=lambda rows: rows.unit / 7), formula="y ~ x | unit", **options)
    assert np.isnan([*est.stderr, *est.pvalues, est.fvalue, est.f_pvalue]).all()
    assert "'y' is constant within the levels of 'unit'" in " ".join(est.warnings)


def test_an_event_study_keeps_the_reference_that_it_names():
    frame = firms(30, 8).assign(treated=lambda rows: rows.unit % 2)
    est = ib.fit(frame, formula="y ~ treated:C(period, Treatment(4)) | unit + period")
    leads_and_lags = " + ".join(f"I(treated * (period == {at}))" for at in range(8) if at != 4)
    expected = smf.ols(f"y ~ C(unit) + C(period) + {leads_and_lags}", frame).fit()
    assert est.aliased == ["treated:C(period)[4]"]
    assert_allclose(est.coef[:7], expected.params[-7:])
