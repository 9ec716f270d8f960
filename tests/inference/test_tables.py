"""The tables of methods and covariances are all that the rest of the package knows of either."""

import dataclasses
from typing import get_args

import pytest
from numpy.testing import assert_allclose
from scipy import stats

import iboss_stream as ib
from iboss_stream._inference.covariances.table import CLASSIC, COVARIANCES
from iboss_stream._inference.needs import EXACT_CROSS_PRODUCTS
from iboss_stream._inference.solving import METHODS
from iboss_stream._options import Cov, Method
from tests.oracle import linear_data


def fitted(**options):
    selector = ib.Selector(k=40, **options)
    selector.update(*linear_data(500, 2))
    return selector


def test_the_options_list_the_names_that_the_tables_hold():
    assert tuple(METHODS) == get_args(Method)
    offered = {covariance for method in METHODS.values() for covariance in method.covariances}
    assert offered == set(COVARIANCES.values())
    assert {covariance.asked_as for covariance in offered} == set(get_args(Cov))


def test_an_entry_in_the_table_is_enough_for_fit_and_the_summary(monkeypatch):
    entry = dataclasses.replace(METHODS["full"], name="novel", title="A novel fit")
    monkeypatch.setitem(METHODS, "novel", entry)
    assert ib.fit(linear_data(500, 2), k=40, method="novel").summary().startswith("A novel fit")
    with pytest.raises(ib.OptionError, match="method='novel' needs exact cross-products"):
        fitted().estimate("novel")


def test_the_default_covariance_follows_the_options_and_brings_its_own_degrees_of_freedom(monkeypatch):
    def compute(data, regression):
        return dataclasses.replace(regression.solution, cov_type="few", cov_df=3)

    few = dataclasses.replace(
        CLASSIC, name="few", asked_as="hc3", compute=compute, note="Few.", needs=(EXACT_CROSS_PRODUCTS,)
    )
    monkeypatch.setitem(COVARIANCES, "few", few)
    monkeypatch.setitem(
        METHODS, "refined", dataclasses.replace(METHODS["refined"], covariances=(few, CLASSIC))
    )
    assert fitted().estimate("refined").cov_type == "classic"
    with pytest.raises(ib.OptionError, match="cov='hc3' needs exact cross-products"):
        fitted().estimate("refined", "hc3")
    est = fitted(full=True).estimate("refined")
    assert_allclose(est.conf_int().T, stats.t.interval(0.95, 3, est.coef, est.stderr))
    assert "on 497 df" in est.summary() and "Few." in est.summary()
