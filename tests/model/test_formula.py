import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import iboss_stream as ib
from iboss_stream._design.formula import _plain_sum, parse
from tests.datasets import diamonds
from tests.oracle import algorithm_1

FORMULA = "log(price) ~ log(carat) + depth*table + C(cut)"
DECLARED = "price ~ carat + C(cut, levels=['Ideal', 'Fair', 'Good', 'Premium', 'Very Good'])"


@pytest.mark.parametrize(
    "formula",
    [
        "np.log(price) ~ np.log(carat) + depth*table + C(cut)",
        "price ~ carat*C(color) + I(carat**2)",
        "price ~ C(cut)*C(color)",
        "price ~ carat:C(cut) + np.sqrt(depth) + np.maximum(table - 57, 0)",
        "price ~ (carat + depth + table)**2 - depth:table",
    ],
)
def test_a_formula_equals_statsmodels(formula):
    data = diamonds().sample(5000, random_state=0)
    est, oracle = ib.fit(data, formula=formula, method="full", cov="classic"), smf.ols(formula, data).fit()
    assert_allclose([est.intercept, *est.coef], oracle.params[["Intercept", *est.features]], rtol=1e-6)
    assert len(est.features) == len(oracle.params) - 1
    new = data.drop(columns="price")[:20]
    assert_allclose(est.predict_interval(new), oracle.get_prediction(new).conf_int(obs=True), rtol=1e-6)


def test_selection_uses_main_effects_and_the_means_cover_all_terms():
    rng = np.random.default_rng(0)
    a, b, y = rng.lognormal(size=(3, 5000))
    sel = ib.Selector(k=40, formula="y ~ log(a)*b")
    sel.update({"a": a, "b": b, "y": y})
    est, terms = sel.estimate("iboss"), np.c_[np.log(a), b, np.log(a) * b]
    assert sel.subdata().position.tolist() == algorithm_1(terms[:, :2], 40)
    assert est.intercept == pytest.approx(y.mean() - terms.mean(axis=0) @ est.coef)


def test_levels_are_discovered_alike_in_any_batching_and_across_saving():
    data = diamonds()[:3000].sort_values("cut", ascending=False)  # the reference level comes last
    whole, pieces, rows = (ib.Selector(k=100, formula=FORMULA) for _ in range(3))
    whole.update(data)
    rows.consume(iter(data.to_dict("records")))
    for start in range(0, 3000, 700):
        pieces.update(data[start : start + 700])
        pieces = ib.Selector.from_bytes(pieces.to_bytes())
    assert "C(cut)[T.Good]" in whole.features and "C(cut)[T.Fair]" not in whole.features
    for other in (pieces, rows):
        assert other.subdata().position.tolist() == whole.subdata().position.tolist()
        assert other.estimate().intercept == pytest.approx(whole.estimate().intercept, rel=1e-9)
    assert_allclose(
        pickle.loads(pickle.dumps(whole.estimate())).predict(data[:3]), whole.estimate().predict(data[:3])
    )


def test_merged_declared_levels_keep_their_order():
    def halves(formula):
        a, b = ib.Selector(formula=formula, full=True), ib.Selector(formula=formula, full=True)
        a.update(diamonds().query("cut == 'Fair'"))
        b.update(diamonds().query("cut != 'Fair'"))
        return a, b

    a, b = halves(DECLARED)
    assert_allclose(
        (a + b).estimate("full").coef, smf.ols(DECLARED, diamonds()).fit().params.iloc[[5, 1, 2, 3, 4]]
    )


def test_rows_a_formula_cannot_use_are_counted_by_reason():
    good = [{"a": a, "g": g, "y": a} for a in (1, 2, 3) for g in (1, 2.0)]
    bad = [{"a": 0, "g": 1}, {"a": 1, "g": 3}, {"a": 1, "g": None}, {"a": "x", "g": 1}, {"a": 99, "g": "2"}]
    rows = good + [{**row, "y": 1} for row in bad]
    for source in (iter(rows), pd.DataFrame(rows, dtype=object)):
        est = ib.fit(source, formula="y ~ log(a) + C(g, levels=[1, 2])", bounds={"a": (None, 9)})
        assert est.skipped == dict.fromkeys(
            ["undefined", "unknown_level", "missing", "not_numeric", "out_of_bounds"], 1
        )
        assert np.isnan(est.predict(bad)).all() and est.n == 6


def test_a_bare_text_column_points_to_c():
    with pytest.raises(ib.InputError, match=r"'cut'.*use C\(\)"):
        ib.fit(diamonds()[:50], formula="price ~ cut")


def test_awkward_names_go_in_backticks():
    data = {"unit price": np.arange(1.0, 9), "s.t": np.arange(8) % 3, "y": np.log(np.arange(1.0, 9))}
    assert ib.fit(data, formula="y ~ log(`unit price`) + s.t").coef == pytest.approx([1, 0])


def test_too_many_levels_are_refused_and_change_nothing():
    sel = ib.Selector(formula="y ~ C(id)")
    with pytest.raises(ib.InputError, match="more than 500 levels"):
        sel.update({"id": np.arange(600), "y": np.ones(600)})
    assert (sel.n, sel.position) == (0, 0)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ scale(a)", "needs the whole data"),
        ("y ~ poly(a, 2)", "needs the whole data"),
        ("y ~ I(a - a.mean())", "needs the whole data"),
        ("y ~ {open('ran', 'w')}", "not allowed"),
        ("y ~ I(__import__('os').mkdir('ran'))", "not allowed"),
        ("y ~ C(a, levels=open('ran', 'w'))", "cannot use"),
        ("y ~ I([a for a in b])", "not allowed"),
        ("y ~ log(a, b)", "not allowed"),
        ("y ~ .", "name the covariates"),
        ("a + b", "needs the form"),
        ("y ~ a +", "cannot use"),
        ("y ~ log(y)", "also be a covariate"),
        ("y ~ (a + b + c)**60", "too many terms"),
        ("y ~ " + "*".join(f"a{j}" for j in range(40)), "too many terms"),
    ],
)
def test_a_formula_that_cannot_be_streamed_or_would_run_code_is_refused(
    formula, message, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ib.OptionError, match=message):
        ib.Selector(formula=formula)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("levels", [["u", "v", "z"], ["z", "u", "v"]])
def test_a_declared_level_without_rows_has_no_prediction(levels):
    est = ib.fit({"g": [*"uuvv"], "y": [1, 2, 10, 11]}, formula=f"y ~ C(g, levels={levels})")
    new = {"g": [*"uvz"]}
    assert_allclose(pickle.loads(pickle.dumps(est)).predict(new), [1.5, 10.5, np.nan])
    assert np.isnan(est.predict_interval(new)).all(axis=1).tolist() == [False, False, True]


def test_an_empty_cell_of_an_interaction_has_no_prediction():
    est = ib.fit({"g": [*"uuv"], "h": [*"pqp"], "y": [1, 2, 4]}, formula="y ~ C(g)*C(h)")
    assert_allclose(est.predict({"g": [*"uuvv"], "h": [*"pqpq"]}), [1, 2, 4, np.nan])


def test_pi_is_the_constant():
    est = ib.fit(
        [{"x": x / 9, "y": 3 * np.sin(2 * np.pi * x / 9)} for x in range(20)], formula="y ~ sin(2*np.pi*x)"
    )
    assert est.coef == pytest.approx([3])


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_an_ordered_category_is_told_its_reference_or_keeps_its_order(library):
    order = ["low", "mid", "high"]
    frame = pd.DataFrame({"g": pd.Categorical(order * 5, order, ordered=True), "y": [1, 2, 4] * 5})
    if library == "polars":
        frame = pl.DataFrame({"g": pl.Series(order * 5, dtype=pl.Enum(order)), "y": [1, 2, 4] * 5})
    note = ib.fit(frame, formula="y ~ C(g)").warnings[-1]
    assert "the reference is 'high'" in note
    est = ib.fit(frame, formula=f"y ~ {note[note.index('C(g') : -1]}")
    assert (est.coef, est.warnings) == (pytest.approx([1, 3]), [])


@pytest.mark.parametrize("text", ["y~x", " y ~ b_2 + C(g) +a ", "log ~ C + I + C(np) + Q"])
def test_a_plain_sum_is_parsed_as_formulaic_parses_it(text):
    def described(formula):
        factors = [formula.response, *(factor for (factor,) in formula.terms)]
        return [(factor.name, factor.inputs, factor.is_categorical) for factor in factors]

    assert described(_plain_sum(text)) == described(parse(f"{text} + 1"))


def test_a_column_may_have_the_name_of_a_function():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(50, 4)), columns=["log", "C", "I", "Q"]).assign(np=[0, 1] * 25)
    assert ib.fit(frame, formula="log ~ C + I + C(np) + Q").features == ["C", "I", "C(np)[T.1]", "Q"]


def test_a_sum_of_too_many_terms_is_refused():
    with pytest.raises(ib.OptionError, match="too many terms"):
        ib.Selector(formula="y ~ " + "+".join(f"x{j}" for j in range(14_000)))


@pytest.mark.parametrize(
    ("terms", "spelling"),
    [
        ("x + x^2 | g", "I(x**2)"),
        ("x + x**3", "I(x**3)"),
        ("log(x)^2", "inside I()"),
        ("z | x^2 ~ w", "I(x**2)"),
    ],
)
def test_the_power_of_one_term_is_refused_rather_than_dropped(terms, spelling):
    with pytest.raises(ib.OptionError) as raised:
        ib.Selector(formula=f"y ~ {terms}")
    assert spelling in str(raised.value)
