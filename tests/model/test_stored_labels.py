"""Labels that a state of version 3 holds still match the same cells, however they were spelt.

Each fixture is a model of `MODELS` after it consumed its file, saved by the last release of that version.
"""

from pathlib import Path

import numpy as np
import pytest

import iboss_stream as ib

FIXTURES = Path(__file__).parents[1] / "fixtures"
PADDED = ["0.50", "1.00", "1e+05", "NA"]
MODELS = {
    "absorbed": ({"formula": "y ~ x | g", "cluster": "g"}, PADDED),
    "levels": ({"formula": "y ~ x + C(g)"}, PADDED),
    "clusters": ({"formula": "y ~ x", "cluster": "g"}, PADDED),
    "twins": ({"formula": "y ~ x | g"}, ["1.1", "1.10", "2", "3"]),
    "commas": ({"formula": "y ~ x + C(g)"}, ["0,5", "1,50", "2", "3"]),
    "groups": ({"formula": "y ~ x", "by": "g"}, ["1.5", "1.50", "0.250", "NA"]),
}


def written(labels, path):
    lines = [f"{labels[i % 4]};{i * i % 7};{i % 5 + 10 * (i % 4)}" for i in range(24)]
    path.write_text("\n".join(["g;x;y", *lines]))
    return path


def made(name, path):
    options, labels = MODELS[name]
    selector = ib.Selector(k=12, **{key: value for key, value in options.items() if key != "by"})
    model = ib.Grouped(selector, by="g") if "by" in options else selector
    model.consume(written(labels, path))
    return model


@pytest.mark.parametrize("name", [name for name in MODELS if name != "groups"])
def test_the_same_rows_again_join_the_stored_levels_and_clusters(name, tmp_path):
    model = ib.load(FIXTURES / f"v3-labels-{name}.iboss")
    cov = "cluster" if "cluster" in MODELS[name][0] else "classic"
    before = model.estimate(cov=cov)
    model = ib.Selector.from_bytes(model.to_bytes())
    model.consume(written(MODELS[name][1], tmp_path / "again.csv"))
    after = model.estimate(cov=cov)
    assert (after.n, after.features, after.coef) == (48, before.features, pytest.approx(before.coef))
    assert after.df == before.df + (0 if cov == "cluster" else 24)
    new = {"g": MODELS[name][1], "x": [1] * 4}
    assert np.isfinite(after.predict(new)).all()


def test_stored_levels_merge_with_those_of_a_new_model(tmp_path):
    new = ib.Selector(k=12, **MODELS["absorbed"][0])
    new.consume(written([0.5, 1, 100_000, 0.5], tmp_path / "new.csv"))
    merged = (ib.load(FIXTURES / "v3-labels-absorbed.iboss") + new).estimate()
    assert (merged.n, merged.df) == (48, 3)


def test_stored_groups_go_on_and_two_of_one_number_are_joined(tmp_path):
    model = ib.load(FIXTURES / "v3-labels-groups.iboss")
    model.consume(written(MODELS["groups"][1], tmp_path / "again.csv"))
    assert (len(model), [model[key].n for key in (1.5, 0.25, "NA")]) == (3, [24, 12, 12])
