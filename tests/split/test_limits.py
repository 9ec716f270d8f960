"""At a limit a model stops, and is as it was, unless the user accepts the loss."""

import numpy as np
import pandas as pd
import pytest

import iboss_stream as ib
from iboss_stream._sketch import cells
from iboss_stream._state import grouped_store
from tests.split.support import assert_offline, table, template

TABLE = table(2000).assign(id=lambda rows: rows.index // 2)
SUMS = {"k": 0, "target": "y", "features": ["a", "b"]}
LIMITED = {
    "max_groups": lambda: ib.Grouped(template(), "id", max_groups=300),
    "max_panes": lambda: ib.Windowed(template(), "20s", time="ts", max_panes=300),
    "max_memory": lambda: ib.Grouped(ib.Selector(**SUMS), "id", max_memory=600_000),
    "max_memory=": lambda: ib.Windowed(ib.Selector(0, formula="y~a*b"), "20s", time="ts", max_memory=900_000),
}


def test_no_count_is_limited_unless_asked():
    frame = table(10_500, seconds=3600).assign(id=lambda rows: rows.index)
    groups = ib.Grouped(template(), "id")
    hours = ib.Windowed(template(), "1h", time="ts")
    for model in (groups, hours):
        model.update(frame)
        assert (len(model.sizes()), model.skipped) == (10_500, {})


@pytest.mark.parametrize("limit", LIMITED)
def test_a_batch_past_a_limit_is_refused_whole_and_the_model_goes_on(limit, monkeypatch):
    monkeypatch.setattr(grouped_store, "_CHUNK_ROWS", 100)  # so that the limit is not in the first chunk
    model = LIMITED[limit]()
    model.update(TABLE[:100])
    before = model.to_bytes()
    with pytest.raises(ib.LimitError, match=f"raise {limit}.*on_limit='skip'"):
        model.update(TABLE[100:])
    assert model.to_bytes() == before
    model.update(TABLE[100:200])
    assert (model.n, model.skipped) == (200, {})


@pytest.mark.parametrize("named", [True, False])
def test_single_rows_stop_at_a_limit_too(named):
    def limited():
        return ib.Grouped(template() if named else ib.Selector(target="y"), "id", max_groups=20)

    records = TABLE[["id", "a", "b", "y"]][:100].to_dict("records")
    by_row = limited()
    for record in records[:40]:
        by_row.update(record)
    with pytest.raises(ib.LimitError, match="position 40: '20'"):
        by_row.update(records[40])
    assert (by_row.n, len(by_row)) == (40, 20)

    consumed = limited()
    with pytest.raises(ib.LimitError, match="position 40: '20'"):
        consumed.consume(iter(records))
    consumed.consume(iter(records[consumed.position : 40]))
    assert consumed.sizes() == by_row.sizes()
    if named:
        assert_offline(consumed.total(), TABLE[:40])


def test_an_endless_stream_of_new_keys_stops_at_the_limit_of_memory():
    model = ib.Grouped(ib.Selector(**SUMS), "id", max_memory=10**6)
    accepted = (model.update({"id": i // 20, "a": i % 7, "b": i % 5, "y": 1.0}) or i for i in range(100_000))
    taken = []
    with pytest.raises(ib.LimitError, match="max_memory"):
        taken.extend(accepted)
    assert (model.n, model.skipped) == (len(taken), {})


@pytest.mark.parametrize(
    "model",
    [
        lambda: template(absorb="text"),
        lambda: ib.Grouped(template(absorb="text"), "store", max_memory=10**6),
        lambda: ib.Grouped(template(), "text", max_memory=10**6),
    ],
)
def test_the_text_of_levels_and_keys_counts_towards_the_limit(model, monkeypatch):
    monkeypatch.setattr(cells, "CELL_BYTES", 10**6)
    short = TABLE[:200].assign(text=np.arange(200).astype(str))
    model().update(short)
    with pytest.raises(ib.LimitError):
        model().update(short.assign(text=short.text + "x" * 10_000))


def test_a_strict_model_refuses_a_late_row():
    model = ib.Windowed(template(on_invalid="raise"), "1h", time="ts", grace="1m")
    model.update(TABLE[:500])
    with pytest.raises(ib.InputError, match="a late time in 'ts' at position 1000"):
        model.update(pd.concat([TABLE[500:1000], TABLE[400:401]]))
    assert (model.n, model.skipped) == (500, {})


def test_a_loaded_model_goes_on_under_a_higher_limit():
    stopped = LIMITED["max_groups"]()
    stopped.update(TABLE[:600])
    wider = ib.Grouped(template(), "id") + stopped
    wider.update(TABLE[600:])
    assert pd.Series(wider.sizes()).eq(2).sum() == 1000


@pytest.mark.parametrize("verb", ["update", "consume", "windows"])
def test_a_finite_source_keeps_all_its_windows(verb):
    model = ib.Windowed(template(), 3)
    result = getattr(model, verb)(TABLE)
    assert verb != "windows" or len(list(result)) == 667
    model = ib.Windowed.from_bytes(model.to_bytes())
    model.consume(iter(TABLE[:100].to_dict("records")))  # nor does a short stream cost any
    assert (len(model.sizes()), model.has_forgotten) == (700, False)


@pytest.mark.parametrize("options", [{"window": 2}, {"window": "20s", "time": "ts", "grace": "0s"}])
@pytest.mark.parametrize("verb", ["update", "consume"])
def test_an_endless_stream_holds_few_windows(options, verb):
    model = ib.Windowed(template(), **options)
    batches = (TABLE[at : at + 100] for at in range(0, 2000, 100))
    for source in batches if verb == "update" else [batches]:
        getattr(model, verb)(source)
    assert model.n == 2000
    assert 10 <= len(model.sizes()) < 15


def test_an_endless_stream_forgets_before_it_reaches_the_limit_of_memory():
    model = ib.Windowed(template(), 20, max_memory=60_000)
    model.consume(TABLE[at : at + 20] for at in range(0, 2000, 20))
    assert (model.n, model.skipped) == (2000, {})
