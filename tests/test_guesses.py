"""A wrong first guess names the right call."""

import re

import pandas as pd
import pytest
from typer.testing import CliRunner

import iboss_stream as ib
from tests.command import app

DATA = pd.DataFrame({"a": [1, 2, 4, 8, 9], "b": [1, 0, 3, 1, 5], "g": list("uvuvu"), "y": [1, 3, 2, 7, 5]})


@pytest.mark.parametrize(
    ("guess", "advice"),
    [
        ("ib.fit(DATA, target='y', by='g')", "ib.Grouped(ib.Selector(...), by=...)"),
        ("ib.Selector(target='y', group_by='g')", "ib.Grouped("),
        ("ib.Grouped(ib.Selector(), groupby='g')", "did you mean by=...?"),
        ("ib.fit(DATA, target='y', window=10)", "ib.Windowed("),
        ("ib.watch(DATA, target='y', anytime=True)", "est.conf_int(anytime=True)"),
        ("ib.fit('y ~ a', data=DATA)", "ib.fit(data, formula="),
        ("ib.fit(formula='y ~ a', data=DATA)", "ib.fit(data, formula="),
        ("ib.fit(DATA[['a']], DATA.y)", "ib.fit((X, y))"),
        ("ib.fit(DATA, target='y', sample_weight='a')", "did you mean weight=...?"),
        ("ib.fit(DATA, target='y', featurs=['a'])", "did you mean features=...?"),
        ("ib.fit('a.csv', target='y', na_values=[9])", "did you mean missing=...?"),
        ("ib.fit(DATA, target='y', zzz=1)", "the options are 'k'"),
        ("ib.fit(DATA, target='y', cov='HC1')", "cluster='_row'"),
        ("ib.fit(DATA, target='y', cov={'CRV1': 'g'})", "cluster='column'"),
        ("ib.fit(DATA, target='y', method='OLS')", "method='refined'"),
        ("ib.Selector().estimate(cov_type='HC1')", "did you mean cov=...?"),
        ("ib.Selector().estimate(cluster='g')", "give it to ib.Selector()"),
        ("ib.Selector().consume(DATA, target='y')", "give it to ib.Selector()"),
        ("ib.Selector(formula='y ~ lag(a)')", "make it a column first"),
        ("ib.Selector(formula='y ~ a.shift(1)')", "make it a column first"),
        ("ib.Selector(formula='y ~ factor(g)')", "C(column)"),
        ("ib.fit(DATA, formula='y ~ a').bse", "use stderr"),
        ("ib.fit(DATA, formula='y ~ a').tidy()", "use to_frame()"),
    ],
)
def test_in_python(guess, advice):
    with pytest.raises((ib.OptionError, AttributeError), match=re.escape(advice)):
        eval(guess)


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("fit data --target y --features a b", "write --features a,b"),
        ("fit --target y --features=a, b data", "write --features a,b"),
        ("fit data --target y --features a --features b", "write --features a,b"),
        ("fit data --target y --by g b", "write --by g,b"),
        ("fit data --target y --group-by g", "Did you mean --by?"),
        ("fit data --response=y", "Did you mean --target?"),
        ("fit data --target y --skiprows 1", "Did you mean --skip-lines?"),
    ],
)
def test_in_a_command(line, advice, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("data", index=False)
    done = CliRunner().invoke(app, line, env={"COLUMNS": "200"})
    assert done.exit_code == 2 and advice in done.output


def test_a_file_may_follow_a_list_of_columns(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("data", index=False)
    assert CliRunner().invoke(app, "fit --target y --features a,b data").exit_code == 0
    assert "no such file: dta.csv" in str(CliRunner().invoke(app, "fit --target y dta.csv").exception)
