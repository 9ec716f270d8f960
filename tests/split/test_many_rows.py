"""A group's rows may wait in a buffer or in open sums. No answer shows which, whenever it is asked for."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import iboss_stream as ib


def stream(size, keys, p=2, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(size, p))).add_prefix("x")
    frame["y"] = frame.sum(axis=1) + rng.normal(size=size)
    frame["x0"] += 1e7
    frame.loc[rng.random(size) < 0.03, "x0"] = np.nan
    return frame.assign(w=rng.lognormal(size=size), g=rng.integers(keys, size=size))


def options(frame, k):
    return {"k": k, "features": list(frame.filter(like="x")), "target": "y", "weight": "w"}


def assert_as_alone(groups, frame, k, keys):
    """Robust errors come from consecutive blocks, so they tell the order of the rows too."""
    table = groups.to_frame(backend="pandas")
    assert table.g.is_monotonic_increasing
    assert groups.sizes() == frame.dropna().g.value_counts().to_dict()
    for key in keys:
        alone = ib.Selector(**options(frame, k))
        alone.update(frame[frame.g == key])
        expected = alone.estimate().to_frame(backend="pandas")[["estimate", "stderr"]]
        assert_allclose(table[table.g == key][["estimate", "stderr"]], expected, rtol=1e-6)
        assert groups[key].skipped == alone.skipped
        assert_allclose(groups[key].estimate().stderr, expected.stderr[1:], rtol=1e-6)


@pytest.mark.parametrize(("k", "p"), [(0, 1), (0, 7), (0, 8), (40, 2)])
@pytest.mark.parametrize("batch", [150_000, 11_000])
def test_few_large_groups_then_many_small_ones_and_then_a_long_run(k, p, batch):
    parts = [stream(70_000, 6, p), stream(60_000, 4000, p, 1), stream(9000, 1, p, 2), stream(80_000, 6, p, 3)]
    groups = ib.Grouped(ib.Selector(**options(parts[0], k)), "g")
    for count, part in enumerate(parts, 1):
        groups.consume(part[start : start + batch] for start in range(0, len(part), batch))
        if count % 2 == 0:
            assert_as_alone(groups, pd.concat(parts[:count]), k, [0, 5, 77, 3999])
    assert_as_alone(ib.Grouped.from_bytes(groups.to_bytes()), pd.concat(parts), k, [0, 5, 77])


@pytest.mark.parametrize("k", [0, 40])
def test_a_question_changes_no_later_answer(k):
    frame = stream(120_000, 300)
    asked, unasked = (ib.Grouped(ib.Selector(**options(frame, k)), "g") for _ in range(2))
    questions = [asked.to_frame, asked.sizes, lambda: asked[3], asked.total, asked.to_bytes, lambda: None]
    for number, start in enumerate(range(0, len(frame), 4000)):
        asked.update(frame[start : start + 4000])
        questions[number % 6 if number < 12 else -1 if number < 24 else number % 3]()
    unasked.update(frame)
    pd.testing.assert_frame_equal(*(each.to_frame(backend="pandas") for each in (asked, unasked)), rtol=1e-6)
    assert asked[3].skipped == unasked[3].skipped == {"missing": frame[frame.g == 3].x0.isna().sum()}


def test_far_rows_of_no_weight_cost_no_digits_and_a_constant_stays_aliased():
    frame = stream(80_000, 3).dropna().assign(x0=lambda rows: rows.x0 - 1e7, x2=lambda rows: 0.1 * rows.g)
    is_far = np.arange(len(frame)) % 2 == 0
    frame.loc[is_far, ["x0", "x1", "y"]] += 1e7
    frame.loc[is_far, "w"] = 1e-18
    groups = ib.Grouped(ib.Selector(**options(frame, 0)), "g")
    groups.update(frame)
    for key, rows in frame.groupby("g"):
        fit = sm.WLS(rows.y, sm.add_constant(rows[["x0", "x1"]]), rows.w).fit()
        est = groups[key].estimate(cov="classic")
        assert_allclose(est.coef, [*fit.params[1:], np.nan], rtol=1e-9)


@pytest.mark.parametrize("k", [0, 40])
@pytest.mark.filterwarnings("ignore:Only the last 2 windows")
@pytest.mark.parametrize("keep", [None, 2])
@pytest.mark.parametrize("format", ["frame", "csv", "parquet"])
@pytest.mark.parametrize("window", [{"window": 20_000}, {"window": "20000s", "time": "t", "time_unit": "s"}])
def test_each_window_has_its_own_groups_though_the_labels_are_the_same(tmp_path, window, format, keep, k):
    frame = stream(80_000, 3).assign(t=lambda rows: np.arange(len(rows)), x0=lambda rows: rows.x1**2)
    frame["y"] += frame.x1 * (frame.t // 20_000)
    path = tmp_path / f"rows.{format}"
    if format != "frame":
        getattr(frame, f"to_{format}")(path, index=False)
    model = ib.Windowed(ib.Grouped(ib.Selector(**options(frame, k)), "g"), **window, keep=keep)
    model.consume(frame if format == "frame" else path)
    slopes = model.to_frame(backend="pandas").query("term == 'x1'")
    parts = [rows for _, rows in frame.groupby([frame.t // 20_000, "g"])][-len(slopes) :]
    fits = [sm.WLS(rows.y, sm.add_constant(rows[["x0", "x1"]]), rows.w).fit() for rows in parts]
    assert len(slopes) >= 3 * (keep or 4)
    assert list(slopes.n) == [len(rows) for rows in parts]
    assert_allclose(slopes.estimate, [fit.params["x1"] for fit in fits], rtol=1e-9)


def test_keys_of_64_bits_are_in_order():
    keys = [2**63 + 5, 2**63 + 1, 4]
    groups = ib.Grouped(ib.Selector(target="y"), "g")
    groups.update([{"g": key, "x": 1.0, "y": 2.0} for key in keys])
    assert list(groups) == sorted(keys)


LABELS = {
    "words": lambda numbers: np.char.add("N", numbers.astype(str)),
    "numbers": lambda numbers: numbers - 500,
    "two spellings": lambda numbers: np.char.add((numbers // 2).astype(str), np.where(numbers % 2, ".0", "")),
}


@pytest.mark.parametrize("labels", LABELS)
@pytest.mark.parametrize("format", ["csv", "jsonl", "parquet"])
def test_labels_that_come_and_go_through_a_long_file(tmp_path, monkeypatch, format, labels):
    monkeypatch.setattr("iboss_stream._read.files.source.CHUNK", 2**18)
    monkeypatch.setattr("iboss_stream._read.files.binary.arrow._BATCH_ROWS", 12_000)
    frame = stream(90_000, 1000).dropna()
    numbers = frame.g.to_numpy() + np.maximum(np.arange(len(frame)) - 40_000, 0) // 10
    table = pl.from_pandas(frame).with_columns(g=pl.Series(LABELS[labels](numbers)))
    table = table.with_columns(pl.when(pl.int_range(pl.len()) % 97 > 0).then("g"))
    path = tmp_path / f"rows.{format}"
    {"csv": table.write_csv, "jsonl": table.write_ndjson}.get(
        format, lambda path: table.write_parquet(path, row_group_size=5000)
    )(path)

    from_file, from_frame = (ib.Grouped(ib.Selector(**options(frame, 0)), "g") for _ in range(2))
    from_file.consume(path)
    from_frame.update(table)
    assert from_file.skipped == {"missing": table["g"].null_count()}
    assert list(from_file.sizes().values()) == list(from_frame.sizes().values())
    absorbed = (ib.fit(each, formula="y ~ x1 | g") for each in (path, table))
    assert_allclose(*([*est.coef, *est.stderr] for est in absorbed), rtol=1e-9)
