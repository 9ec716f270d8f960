"""After any exception in an update, a model is whole or refuses, and whatever is saved loads."""

import contextlib
import copy
import csv
import io
import json
import pickle
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

import iboss_stream as ib
from iboss_stream.river import IBOSSRegressor
from tests.split.support import table, template

PACKAGE = str(Path(ib.__file__).parent)
TABLE = table(1400, seconds=20).assign(level=lambda rows: rows.index // 350)
TABLE.loc[::50, "a"] = np.nan
MODELS = {
    "chosen features": lambda: ib.Selector(k=24, target="y"),
    "absorbed": lambda: template(absorb="store", cluster="level", where="b < 2"),
    "groups with new levels": lambda: ib.Grouped(ib.Selector(k=24, formula="y ~ a + C(level)"), "store"),
    "sums": lambda: ib.Grouped(ib.Selector(k=0, formula="y ~ a + b"), "store"),
    "windows": lambda: ib.Windowed(ib.Grouped(template(), "store"), "1h", time="ts", grace="1m", keep=1),
}


def broken_off(action, at=None):
    """Run an action with a MemoryError at this line of the package, as a signal handler might raise one.

    Returns the lines run.
    """
    lines = 0

    def trace(frame, event, argument):
        nonlocal lines
        lines += event == "line"
        if event == "line" and lines == at:
            raise MemoryError
        return trace

    earlier = sys.gettrace()
    sys.settrace(lambda frame, *rest: trace if frame.f_code.co_filename.startswith(PACKAGE) else None)
    try:
        with contextlib.suppress(MemoryError):
            action()
    finally:
        sys.settrace(earlier)
    return lines


def outcomes(start, action, save, ask, trials):
    """Of an action that fails at seeded lines, and at each of its last ones, where it commits."""
    untouched, done = start(), start()
    action(done)  # which compiles, so that the lines counted are those of every later run
    whole = {save(untouched): "as it was", save(done): "done"}
    counted = start()
    lines = broken_off(lambda: action(counted))
    for at in [*np.random.default_rng(0).integers(1, lines, trials), *range(lines - 39, lines, 3)]:
        model = start()
        broken_off(lambda model=model: action(model), at)
        try:
            saved = save(model)
        except ib.StateError:
            with pytest.raises(ib.StateError, match="broken off"):
                ask(model)
            yield "refused"
        else:
            yield whole[saved]


@pytest.mark.parametrize("kind", MODELS)
def test_a_batch_that_fails_anywhere_leaves_the_model_whole_or_refusing(kind):
    first = MODELS[kind]()
    first.update(TABLE[:600])
    later = TABLE[600:]
    found = outcomes(
        lambda: copy.copy(first),
        lambda model: model.update(later),
        lambda model: model.to_bytes(),
        lambda model: model.estimate(),
        20,
    )
    assert {"as it was", "refused"} <= set(found)


@pytest.mark.parametrize("kind", ["absorbed", "groups with new levels"])
def test_rows_that_wait_count_once_or_the_model_refuses_if_a_question_fails(kind):
    first = MODELS[kind]()
    first.update(TABLE[:1100])
    records = TABLE[1100:1120].to_dict("records")

    def start():
        model = copy.copy(first)
        for record in records:
            model.update(record)
        return model

    def save(model):
        return model.to_bytes()

    assert set(outcomes(start, save, save, lambda model: model.estimate(), 40)) == {"done", "refused"}


def test_a_river_model_is_whole_or_refuses():
    rows = TABLE.dropna()
    records = rows[["a", "b"]][:60].to_dict("records")

    def start():
        model = IBOSSRegressor(k=24)
        for x, y in zip(records, rows.y, strict=False):
            model.learn_one(x, y)
        model.predict_one(records[0])
        model.learn_one(records[0], 1.0)
        return model

    found = outcomes(
        start,
        lambda model: model.learn_many(rows[["a", "b"]][60:200], rows.y[60:200]),
        lambda model: pickle.dumps(model),
        lambda model: model.predict_one(records[0]),
        40,
    )
    assert {"as it was", "refused"} <= set(found)


ANY_TEXT = st.text(
    st.characters(exclude_categories=()) | st.sampled_from('\0\udce9\ud83d"\\,\n\x1b'), max_size=4
)


@settings(max_examples=8, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(ANY_TEXT, min_size=1, max_size=5, unique_by=lambda text: json.loads(json.dumps(text))))
@example(["caf\udce9", "caf\udce8", "caf?", "hi\ud83d", "hi\ud83e", "\0", "\0\0"])
def test_keys_of_any_text_stay_apart_and_load(tmp_path, texts):
    lines = [
        json.dumps({"key": f"<{text}>", "a": i, "b": i * i, "y": i % 3}) for text in texts for i in range(6)
    ]
    records = list(map(json.loads, lines))
    sizes = {record["key"]: 6 for record in records}
    (tmp_path / "keys.jsonl").write_text("\n".join(lines))
    for source in (records, tmp_path / "keys.jsonl"):
        groups = ib.Grouped(template(), "key")
        absorbing = template(absorb="key", stream=records[0]["key"])
        dummies = ib.Selector(formula="y ~ a + C(key)")
        for model in (groups, absorbing, dummies):
            model.consume(source)
            model.save(tmp_path / "state")
            assert ib.load(tmp_path / "state").to_bytes() == model.to_bytes()
        assert ib.Grouped.from_bytes(groups.to_bytes()).sizes() == sizes
        assert groups.to_frame(backend="pyarrow")["estimate"].type == "double"
        assert groups.to_frame()["key"].n_unique() == len(absorbing.estimate().effects()) == len(sizes)
        assert len(dummies.estimate().to_frame()) == 1 + len(sizes)


def test_an_escape_code_in_a_name_is_shown_and_not_sent():
    name = "a\x1b[2J"
    frame = TABLE.rename(columns={"a": name, "y": f"y{name}"})
    est = ib.fit(frame, target=f"y{name}", features=[name])
    with pytest.raises(ib.InputError) as error:
        ib.fit(f"{name}.csv")
    shown = [repr(est), str(est.summary()), str(error.value), *est.warnings]
    assert "\x1b" not in "".join(shown) and r"a\x1b[2J" in repr(est)


@pytest.mark.parametrize(
    "url", ["https://me:hunter2/@example.invalid/a.csv", "s3://bucket/a.csv?Signature=hunter2"]
)
def test_a_secret_in_a_url_is_in_no_error_and_no_state(url):
    for use in (ib.fit, ib.load, lambda url: ib.load(Path(url)), ib.Selector().save):
        with pytest.raises(ib.IBOSSError, match=r"a\.csv") as error:
            use(url)
        assert "hunter2" not in str(error.value)
    file = io.BytesIO(b"x,y\n1,2\n")
    file.path = url  # as fsspec has it
    model = ib.Selector()
    model.consume(file)
    assert b"a.csv" in model.to_bytes() and b"hunter2" not in model.to_bytes()


def test_a_long_cell_is_read_and_the_limit_of_the_csv_module_stays():
    model = ib.Selector()
    model.consume(io.StringIO(f'text,x,y\n"{"a" * 200_000}\n",1,2\n'))
    assert (model.n, csv.field_size_limit()) == (1, 131_072)
