"""`Estimate.test` and `Estimate.to_frame`."""

import functools
import pickle

import maketables
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import iboss_stream as ib

FORMULA = "y ~ a + ab + I(a ** 2) + C(g) * b"


@functools.cache
def table():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(400, 3)) + 3, columns=["a", "ab", "b"])
    frame["g"] = rng.choice(["east", "north-west", "south [2]"], 400)
    return frame.assign(y=1 + frame.a + frame.ab / 2 + rng.normal(size=400) * frame.b / 3)


@pytest.mark.parametrize("cov", ["classic", "hc3"])
@pytest.mark.parametrize(
    ("hypotheses", "rows"),
    [
        (["a"], [({"a": 1}, 0)]),
        (["a = 2*ab", "b == 1e-1"], [({"a": 1, "ab": -2}, 0), ({"b": 1}, 0.1)]),
        (["(a + ab)/2 - 1 = -b, intercept = 1"], [({"a": 1, "ab": 1, "b": 2}, 2), ({"Intercept": 1}, 1)]),
        (["a = ab = 1", "2*`a` = 2"], [({"a": 1}, 1), ({"ab": 1}, 1)]),
        (["I(a**2)"], [({"I(a ** 2)": 1}, 0)]),
        (["I(a**2) = 1"], [({"I(a ** 2)": 1}, 1)]),
        (["C(g)"], [({"C(g)[T.north-west]": 1}, 0), ({"C(g)[T.south [2]]": 1}, 0)]),
        (["C(g):b"], [({"C(g)[T.north-west]:b": 1}, 0), ({"C(g)[T.south [2]]:b": 1}, 0)]),
        (
            ["C(g)[T.north-west]-C(g)[T.south [2]]:b"],
            [({"C(g)[T.north-west]": 1, "C(g)[T.south [2]]:b": -1}, 0)],
        ),
    ],
)
def test_tests_equal_statsmodels(hypotheses, rows, cov):
    oracle = smf.ols(FORMULA, table()).fit(cov_type="HC3" if cov == "hc3" else "nonrobust", use_t=True)
    matrix = [[row.get(name, 0) for name in oracle.params.index] for row, _ in rows]
    expected = oracle.f_test((matrix, [value for _, value in rows]))
    found = ib.fit(table(), formula=FORMULA, method="iboss", cov=cov).test(*hypotheses)
    assert found.df == (expected.df_num, expected.df_denom)
    assert_allclose([found.statistic, found.pvalue], [expected.fvalue, expected.pvalue], rtol=1e-7)


@pytest.mark.parametrize(
    ("hypotheses", "message"),
    [
        ([], "nothing to test"),
        ([["a", "b"]], "must be text"),
        ([""], "write linear equations"),
        (["abb = 0"], "no column 'abb' in the model; did you mean 'ab'"),
        (["C(h)"], r"did you mean 'C\(g\)'"),
        (["C(g) = 1"], "is a term: test it alone"),
        (["a * b = 0"], "write linear equations"),
        (["a > 0"], "write linear equations"),
        (["a = "], "write linear equations"),
        (["a / 0 = 1"], "must be finite"),
        (["a = 1e999"], "must be finite"),
        (["a - a = 1"], "says nothing about any coefficient"),
        (["a = 1", "2*a = 3"], "contradict each other"),
        (["I(2 * a) = b"], "is aliased"),
    ],
)
def test_a_bad_hypothesis_is_refused_with_the_reason(hypotheses, message):
    with pytest.raises(ib.OptionError, match=message):
        ib.fit(table(), formula=FORMULA + " + I(2 * a)").test(*hypotheses)


def test_a_term_is_tested_without_its_aliased_levels():
    frame = table().assign(north=lambda rows: (rows.g == "north-west") * 1.0)
    est = ib.fit(frame, formula="y ~ north + C(g)")
    assert est.test("C(g)") == (pytest.approx(est.tvalues[2] ** 2), (1, 397), pytest.approx(est.pvalues[2]))


def test_a_term_may_be_named_as_the_formula_spells_it():
    est = ib.fit(table(), formula="y ~ b * C(g, Treatment('north-west'))")
    assert est.test("C(g, Treatment('north-west'))") == est.test("C(g)") != est.test("C(g):b")
    assert est.test("C(g):b") == est.test("b:C(g)")
    assert est.test("C(g, Treatment('north-west'))[T.east] = b") == est.test("C(g)[T.east] = b")


def test_names_may_be_numbers_or_hold_operators():
    frame = table()[["a", "ab", "b", "y"]].set_axis(["2", "price - tax", "price", "y"], axis=1)
    est = ib.fit(frame, target="y")
    assert est.test("2") == est.test("2 * `2` = 0")
    for j, name in enumerate(est.features[1:], 1):
        assert est.test(f"{name} = 0").pvalue == pytest.approx(est.pvalues[j])


def test_without_standard_errors_there_is_no_test():
    assert np.isnan(ib.fit(table()[:2], formula="y ~ a").test("a").pvalue)
    with pytest.raises(ib.OptionError, match="penalised"):
        ib.fit(table(), formula="y ~ a + b", method="ridge").test("a")


@pytest.mark.parametrize("backend", ["polars", "pandas", "pyarrow"])
def test_the_tidy_table_equals_statsmodels(backend):
    frame = ib.fit(table(), formula="y ~ a + b + I(2 * a)", cov="classic").to_frame(0.9, backend)
    assert type(frame).__module__.startswith(backend)
    frame = frame if backend == "pandas" else frame.to_pandas()
    oracle = smf.ols("y ~ a + b", table()).fit().summary2(alpha=0.1).tables[1]
    assert " ".join(frame) == "term estimate stderr t pvalue lower upper n note method cov_type target"
    assert (set(frame.method), set(frame.cov_type)) == ({"refined"}, {"classic"})
    assert list(frame.term) == ["intercept", "a", "b", "I(2 * a)"]
    assert_allclose(frame.iloc[:3, 1:7], oracle, rtol=1e-8)
    assert frame.note[3] == "aliased: constant or collinear"


@pytest.mark.parametrize("cov", ["classic", "hc3"])
def test_one_restriction_has_the_estimate_and_interval_of_statsmodels(cov):
    est = ib.fit(table(), formula="y ~ a + b", method="iboss", cov=cov)
    fit = smf.ols("y ~ a + b", table()).fit(cov_type="HC3" if cov == "hc3" else "nonrobust", use_t=True)
    oracle = fit.t_test("3*a + 2*b - Intercept = 1")
    for text in ("3*a + 2*b - intercept = 1", "1 = 3*a + 2*b - intercept", "3*a + 2*b = intercept + 1"):
        found = pickle.loads(pickle.dumps(est.test(text)))
        assert_allclose([found.estimate, found.stderr], [oracle.effect.item(), oracle.sd.item()])
        assert_allclose(found.conf_int(alpha=0.1), oracle.conf_int(0.1)[0])
    assert_allclose(list(est.params.values()), fit.params)
    assert list(est.params) == ["intercept", "a", "b"]


@pytest.mark.parametrize("anytime", [False, True])
@pytest.mark.parametrize("cov", ["robust", "classic"])
def test_the_interval_of_a_restriction_agrees_with_its_test_and_with_the_table(cov, anytime):
    rows = table().assign(late=np.arange(400) > 370)
    est = ib.fit(rows, formula="y ~ a + b + late", cov=cov)
    for at, name in enumerate(est.features):
        assert_allclose(est.test(name).conf_int(anytime=anytime), est.conf_int(anytime=anytime)[at])
        assert est.test(name).stderr == pytest.approx(est.stderr[at])
    for combination in ("a - 2*b", "a + late"):
        end = est.test(combination).conf_int(0.9, anytime=anytime)[1]
        assert est.test(f"{combination} = {end}", anytime=anytime).pvalue == pytest.approx(0.1)


def test_several_restrictions_have_no_estimate_and_alpha_cannot_join_level():
    est = ib.fit(table(), formula="y ~ a + b")
    for ask in (est.test("a", "b").conf_int, lambda: est.test("a", "b", anytime=True)):
        with pytest.raises(ib.OptionError, match="one restriction"):
            ask()
    assert_allclose(est.conf_int(alpha=0.1), est.conf_int(0.9))
    for keywords in ({"alpha": 0.95}, {"level": 0.9, "alpha": 0.2}):
        with pytest.raises(ib.OptionError, match="alpha is 1 - level"):
            est.conf_int(**keywords)


def test_the_summary_marks_the_rows_whose_p_values_do_not_follow_from_its_df():
    est = ib.fit(table(), formula=FORMULA)
    follows = np.isclose(est.pvalues, 2 * stats.t.sf(np.abs(est.tvalues), est.df), rtol=1e-9, atol=0)
    lines = {line.split("  ")[0]: line for line in est.summary().splitlines()}
    assert [" c " not in lines[name] for name in est.features] == follows.tolist()
    assert 0 < follows.sum() < len(follows)


def test_maketables_sets_our_fit_beside_that_of_statsmodels():
    ours = ib.fit(table(), formula="y ~ a + b", cov="classic")
    absorbing = ib.fit(table(), formula="y ~ a | g", cluster="g")
    models = [ours, smf.ols("y ~ a + b", table()).fit(), absorbing]
    cells = maketables.ETable(
        models, coef_fmt="b* (se) [ci95l, ci95u]", model_stats=["N", "r2", "se_type"]
    ).df
    assert cells.iloc[:-1, 0].tolist() == cells.iloc[:-1, 1].tolist()
    assert cells.iloc[-1].tolist()[::2] == ["classic", "by: g"]
    assert cells.loc["fe"].to_numpy().tolist() == [["-", "-", "x"]]
