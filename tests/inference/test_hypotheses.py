"""`Estimate.test` and `Estimate.to_frame`."""

import functools

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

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
    assert " ".join(frame) == "term estimate stderr t pvalue lower upper n note method cov_type"
    assert (set(frame.method), set(frame.cov_type)) == ({"refined"}, {"classic"})
    assert list(frame.term) == ["intercept", "a", "b", "I(2 * a)"]
    assert_allclose(frame.iloc[:3, 1:7], oracle, rtol=1e-8)
    assert frame.note[3] == "aliased: constant or collinear"
