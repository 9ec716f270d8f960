"""Results pickle as public names and versioned data."""

import functools
import pickle
import pickletools

import pytest

import iboss_stream as ib
from tests.release import objects
from tests.release.test_release import assert_holds, every_release, frozen, unpickled


@functools.cache
def results():
    made = {"error": ib.OptionError("no"), "warning": ib.PredictionWarning("doubt")}
    for name, model in (objects.selectors() | objects.keyed_selectors() | objects.split_models()).items():
        made[f"{name} wanted"] = model.wanted
        if not isinstance(model, ib.Selector):
            made[name] = model.latest() if isinstance(model, ib.Windowed) else model.estimate()["u"]
            continue
        made |= {f"{name} {method}": model.estimate(method) for method in (None, "iboss", "ridge")}
        made |= {f"{name} subdata": model.subdata(), f"{name} diagnostics": model.diagnostics()}
    rows = [row | {"twin": row["b"], "late": int(at > 570)} for at, row in enumerate(objects.records())]
    skips = []
    odd = ib.Selector(features=["a", "b", "twin", "late"], target="y", bounds={"a": (0, 10)})
    odd.update(rows, on_skip=skips.append)
    made |= {"summary": odd.estimate().summary(), "test": odd.estimate().test("a"), "skip": skips[0]}
    return made | {"odd": odd.estimate()}


def modules_named(pickled):
    texts = (text for _, text, _ in pickletools.genops(pickled) if isinstance(text, str))
    return {text for text in texts if text.startswith("iboss_stream")}


def test_a_pickle_names_no_private_module_and_gives_the_same_answers():
    for name, made in results().items():
        pickled = pickle.dumps(made)
        assert modules_named(pickled) == {"iboss_stream"}, name
        again = pickle.loads(pickled)
        assert type(again) is type(made)
        if name == "odd":  # it has an aliased column, and a dummy on one block
            assert again.to_dict() == made.to_dict() and again.summary() == made.summary()
        else:
            assert objects.behaviour(again) == objects.behaviour(made), name


def test_the_arrays_of_unpickled_rows_are_still_read_only():
    with pytest.raises(ValueError, match="read-only"):
        pickle.loads(pickle.dumps(results()["plain subdata"], protocol=4)).X[0] = 0


def test_a_pickle_of_a_later_version_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("iboss_stream._pickling.VERSION", 99)
        pickled = pickle.dumps(results()["odd"])
    with pytest.raises(ib.StateError, match="version 99, from a later release"):
        pickle.loads(pickled)


@every_release
@pytest.mark.filterwarnings("ignore:Only the last")
def test_what_a_release_pickled_can_be_pickled_again_under_public_names(release):
    pickled = pickle.dumps(unpickled(release))
    assert not any("._" in module for module in modules_named(pickled))
    again = pickle.loads(pickled)
    for name, then in frozen(release, "results").items():
        assert_holds(objects.behaviour(again[name]), then, name)
