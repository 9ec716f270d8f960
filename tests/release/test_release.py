"""What a release stored opens whole, and the names that its docs showed are still there."""

import copy
import json
import pickle
from pathlib import Path

import numpy as np
import pytest

import iboss_stream as ib
from tests.release import names, objects, states

HERE = Path(__file__).parent
JUDGEMENTS = ("too_narrow", "far_from_refined", "classic_only")
"""Like the wording of warnings, these may improve."""
REMOVED = (".mergeable",)
"""The changelog has a step for each."""


def releases_with(pattern):
    return sorted(path.parent.name for path in HERE.glob(f"*/{pattern}"))


every_release = pytest.mark.parametrize("release", releases_with("objects.pickle"))
every_saved_file = pytest.mark.parametrize(
    ("release", "name"), [(path.parent.name, path.stem) for path in sorted(HERE.glob("*/*.iboss"))]
)


def frozen(release, name):
    return json.loads((HERE / release / f"{name}.json").read_text())


def unpickled(release):
    return pickle.loads((HERE / release / "objects.pickle").read_bytes())


def assert_holds(now, then, where):
    """Keys may be added, and numbers may move by rounding."""
    if isinstance(then, dict):
        assert set(then) <= set(now), where
        if isinstance(then.get("cluster"), list) and isinstance(now["cluster"], str):
            then = then | {"cluster": "^".join(then["cluster"])}  # what a list meant before version 4
        free = (*JUDGEMENTS, "fvalue", "f_pvalue") if then.get("cov_type") == "robust" else JUDGEMENTS
        lifted = {name for name in ("max_groups", "max_panes") if then.get(name) == 10_000}
        for key in then.keys() - free - lifted:
            assert_holds(now[key], then[key], f"{where}/{key}")
    elif isinstance(then, list):
        assert len(now) == len(then), where
        for a, b in zip(now, then, strict=True):
            assert_holds(a, b, where)
    else:
        assert now == (pytest.approx(then, rel=1e-7, abs=1e-12) if isinstance(then, float) else then), where


@pytest.mark.parametrize("release", releases_with("documented.json"))
def test_documented_names_keywords_and_flags_are_still_there(release):
    now_names, now_flags = names.names(), names.flags()
    for name, then in frozen(release, "documented").items():
        if " " in name:
            assert set(then) <= set(now_flags[name]), name
        elif then is None:
            assert name in now_names or name.endswith(REMOVED)
        else:
            by_place, keywords = now_names[name]
            assert by_place[: len(then[0])] == then[0], name
            assert set(then[1]) <= {*by_place, *keywords}, name


@every_saved_file
def test_a_saved_file_gives_the_numbers_that_it_gave_also_when_saved_again(release, name):
    model = ib.load(HERE / release / f"{name}.iboss")
    for opened in (model, type(model).from_bytes(model.to_bytes())):
        assert_holds(states.stored_answers(opened), frozen(release, "states")[name], name)


@every_saved_file
def test_a_saved_file_goes_on_and_merges_with_a_new_model(release, name):
    now = states.later_answers(name, ib.load(HERE / release / f"{name}.iboss"))
    then = frozen(release, "sequels")[name]
    if "sketched" in name:  # which of the later rows are sampled is free to change
        for how in then:
            ours, theirs = now[how]["refined classic"], then[how].pop("refined classic")
            errors = np.subtract(ours["estimate"], theirs["estimate"]) / theirs["stderr"]
            assert np.abs(errors).max() < 0.2 and ours["n"] == theirs["n"]
            assert ours["stderr"] == pytest.approx(theirs["stderr"], rel=0.02)
    assert_holds(now, then, name)


@every_release
@pytest.mark.filterwarnings("ignore:Only the last")
def test_pickles_of_every_public_type_open_and_answer(release):
    made = unpickled(release)
    for name, then in frozen(release, "results").items():
        assert_holds(objects.behaviour(made[name]), then, name)


@every_release
def test_a_pickled_selector_goes_on_and_merges_in_either_order(release):
    old = unpickled(release)["plain selector"]
    fresh, later = objects.selectors()["plain"], ib.Selector(k=20, full=True)
    later.consume(objects.records(600, 900))
    expected = (fresh + later).estimate("full")
    going_on = copy.copy(old)
    going_on.consume(objects.records(600, 900))
    for selector in (old + later, later + old, going_on):
        assert selector.estimate("full").coef == pytest.approx(expected.coef)
        assert selector.n == expected.n


@pytest.mark.parametrize("name", ["grouped", "windowed by time", "windowed groups"])
@pytest.mark.parametrize("release", releases_with("objects.pickle")[1:])
def test_pickled_groups_and_windows_go_on_and_merge_in_either_order(release, name):
    old = unpickled(release)[name]
    fresh = objects.split_models()[name]
    later, going_on = fresh.clone(), copy.copy(old)
    for model in (fresh, later, going_on):
        model.consume(objects.timed_records(600, 900))
    expected = fresh.to_frame("refined")["estimate"].to_list()
    for model in (old + later, later + old, going_on):
        assert model.n == fresh.n
        assert_holds(model.to_frame("refined")["estimate"].to_list(), expected, name)


@pytest.mark.parametrize("release", releases_with("plain.iboss"))
def test_a_saved_file_answers_a_formula_that_nobody_had_asked(release):
    rows = np.array([[each["a"], each["b"], each["y"]] for each in objects.records() if each["a"]])
    est = ib.load(HERE / release / "plain.iboss").estimate(formula="b ~ y")
    assert [*est.coef, est.intercept] == pytest.approx(np.polyfit(rows[:, 2], rows[:, 1], 1))
