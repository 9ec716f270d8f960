import math

import numpy as np
import pytest

from iboss_stream.study._claims import BELOW_1, Claim, about
from iboss_stream.study._results import Figure, Key, Results, ratio


def verdict(span, **figures):
    return Claim("", "", span, figures).verdict


def test_a_verdict_needs_the_whole_interval_on_one_side():
    good, bad, close = Figure(0.9, 0.01, 30), Figure(1.1, 0.01, 30), Figure(0.99, 0.01, 30)
    assert [verdict(BELOW_1, a=figure) for figure in (good, bad, close)] == ["agrees", "differs", "unclear"]
    assert verdict(about(2), a=good) == "differs"
    assert verdict(BELOW_1, a=good, b=bad, c=close) == "differs for b; unclear for c; otherwise agrees"
    assert verdict(BELOW_1) == "not run"


def test_few_repetitions_widen_the_interval():
    assert verdict(BELOW_1, a=Figure(0.9, 0.01, 2)) == "unclear"
    assert verdict(BELOW_1, a=Figure(0.1, math.nan, 1)) == "unclear"


def test_the_error_of_a_ratio_is_its_spread_over_many_studies():
    rng = np.random.default_rng(0)
    bottoms = rng.lognormal(0, 0.4, (2000, 40))
    figures = [ratio(3 * bottom * rng.lognormal(0, 0.2, 40), bottom) for bottom in bottoms]
    spread = np.std([figure.value for figure in figures])
    assert np.mean([figure.error for figure in figures]) == pytest.approx(spread, rel=0.06)


def test_a_figure_shows_the_digits_that_its_error_supports():
    assert str(Figure(2.41234, 0.0312, 9)) == "2.412 ± 0.031"
    assert str(Figure(877.12, 42.0, 9)) == "877 ± 42"
    assert str(Figure(2.6123e-8, 3.1e-9, 9)) == "2.61e-08 ± 3.1e-09"


def test_an_interrupted_repetition_leaves_no_unpaired_value():
    def interrupted():
        yield Key("cases", "slopes", "IBOSS", 1, 10, 4, 2), 1.0
        raise KeyboardInterrupt

    results = Results()
    with pytest.raises(KeyboardInterrupt):
        results.add(interrupted())
    assert not results.values
