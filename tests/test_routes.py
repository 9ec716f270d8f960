"""One table gives one answer, by whichever route it comes."""

import csv
import datetime as dt
import json
import math
import sqlite3
import tempfile
import warnings
from decimal import Decimal
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import statsmodels.formula.api as smf
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import iboss_stream as ib
from iboss_stream.dask import select
from iboss_stream.kafka._messages.decoder import Decoder
from iboss_stream.kafka._messages.table import Message, Messages
from tests.read.files.reading import scanner

DATE = dt.datetime(2020, 1, 2, 3, 4, 5)
# Each awkward cell, with the number that it is or the reason for which it costs its row.
AWKWARD = [
    (None, "missing"),
    (math.nan, "missing"),
    ("N/A", "missing"),
    (math.inf, "infinite"),
    (1e300, "out_of_bounds"),
    ("oops", "not_numeric"),
    (DATE, "not_numeric"),
    (" 2.5", 2.5),
    (True, 1.0),
    (7, 7.0),
    ("$1,234.50", 1234.5),
    ("(12%)", -0.12),
]
IDLE = {"word": "abc", "nothing": None, "day": DATE}


@st.composite
def tables(draw):
    """The records, and what each means in the columns a, b and y."""
    size, idle = draw(st.integers(8, 14)), draw(st.sets(st.sampled_from(sorted(IDLE))))
    meanings = [{"a": i * 0.5 + 2, "b": i * i % 7 + 0.25, "y": 3.5 - i} for i in range(size)]
    records = [{**{name: IDLE[name] for name in sorted(idle)}, **row} for row in meanings]
    odd = st.tuples(st.sampled_from([0, 0, 1, size - 1]), st.sampled_from("aby"), st.sampled_from(AWKWARD))
    for row, name, (cell, meaning) in draw(st.lists(odd, max_size=6)):
        records[row][name], meanings[row][name] = cell, meaning
    return records, meanings


def as_text(cell):
    return None if cell is None else cell.isoformat() if isinstance(cell, dt.datetime) else str(cell)


def typed(records):
    """Columns as a typed format must hold them: text, wherever the cells are of several kinds."""
    columns = {name: [record[name] for record in records] for name in records[0]}
    kinds = {name: {type(cell) for cell in cells if cell is not None} for name, cells in columns.items()}
    return {
        name: list(map(as_text, cells)) if len(kinds[name]) > 1 else cells for name, cells in columns.items()
    }


def json_lines(records):
    return [json.dumps(record, default=as_text) for record in records]


def consumed(source, **options):
    selector = ib.Selector(target="y", **options)
    selector.consume(source)
    return selector


def dict_by_dict(records, asking):
    selector = ib.Selector(target="y")
    for record in records:
        selector.update(record)
        assert not asking or selector.n + sum(selector.skipped.values()) == selector.position
    return selector


def from_file(write, name):
    def route(records):
        with tempfile.TemporaryDirectory() as folder:
            write(records, Path(folder, name))
            return consumed(Path(folder, name))

    return route


def write_csv(records, path):
    with open(path, "w", newline="") as file:
        csv.writer(file).writerows([list(records[0]), *(map(as_text, each.values()) for each in records)])


def write_json_lines(records, path):
    path.write_text("\n".join(json_lines(records)))


def from_topic(records):
    selector, values = (
        ib.Selector(target="y", features=["a", "b"]),
        [line.encode() for line in json_lines(records)],
    )
    for at, value in enumerate(values):
        for batch, offset, item in Decoder(selector.wanted).decode(Messages.of([Message(at, value)])):
            selector.update(batch, position=offset, item=item)
    return selector


def from_array(records):
    cells = np.array([[record[name] for name in "aby"] for record in records], object)
    return consumed((cells[:, :2], cells[:, 2]), features=["a", "b"])


def on_dask(records):
    parts = [pd.DataFrame(records[at : at + 3], dtype=object) for at in range(0, len(records), 3)]
    frame = dd.from_map(lambda at: parts[at], range(len(parts)), meta=parts[0][:0], enforce_metadata=False)
    return select(frame, target="y", scheduler="synchronous")


ROUTES = {
    "array": from_array,
    "dict by dict": lambda records: dict_by_dict(records, asking=False),
    "dict by dict, asked after each": lambda records: dict_by_dict(records, asking=True),
    "list": consumed,
    "one batch of dicts": lambda records: consumed([records]),
    "iterator": lambda records: consumed(iter(records)),
    "pandas": lambda records: consumed(pd.DataFrame(records, dtype=object)),
    "pandas, row by row": lambda records: consumed(pd.DataFrame([each]) for each in records),
    "polars": lambda records: consumed(pl.DataFrame(typed(records))),
    "Arrow": lambda records: consumed(pa.table(typed(records))),
    "CSV": scanner(False)(from_file(write_csv, "t.csv")),
    "CSV, scanned": scanner(True)(from_file(write_csv, "t.csv")),
    "JSON Lines": scanner(False)(from_file(write_json_lines, "t.jsonl")),
    "JSON Lines, scanned": scanner(True)(from_file(write_json_lines, "t.jsonl")),
    "Parquet": from_file(lambda records, path: pq.write_table(pa.table(typed(records)), path), "t.parquet"),
    "Kafka decoder": from_topic,
    "Dask": on_dask,
}


@settings(max_examples=30, phases=[Phase.generate])
@given(tables())
def test_every_route_gives_the_same_features_rows_and_skips(table):
    records, meanings = table
    rows, skipped = [], {}
    for meaning in meanings:
        reasons = sorted(
            (m for m in meaning.values() if isinstance(m, str)), key=lambda m: m != "not_numeric"
        )
        if reasons:
            skipped[reasons[0]] = skipped.get(reasons[0], 0) + 1
        else:
            rows.append(list(meaning.values()))
    for name, route in ROUTES.items():
        selector = route(records)
        held = np.column_stack([selector.subdata().X, selector.subdata().y]).tolist()
        assert (selector.features, held, selector.skipped) == (["a", "b"], rows, skipped), name


def spellings(number):
    """Of a Decimal with at most two places."""
    typed_forms = [number, float(number), np.float32(number)] + [int(number)] * (number % 1 == 0)
    return [*typed_forms, f"{number:.2f}", f"{number:+.4f}", f" {float(number)}", f"{float(number):.18e}"]


@st.composite
def labelled(draw):
    """Records with a label g, and beside each the level that it means, or None for a gap."""
    numbers = draw(st.lists(st.decimals(-999, 999, places=2), min_size=2, max_size=3, unique=True))
    kinds = {number: spellings(number) for number in numbers}
    kinds |= {code: [code] for code in draw(st.sets(st.sampled_from(["007", "07", "0.5x"]), max_size=1))}
    kinds |= {number: [number, str(number), f"{number}.0"] for number in (2**60, 2**60 + 1)}
    kinds[None] = [None, "", "NA", "null", "\\N"]
    meanings = draw(st.permutations(list(kinds) * 3))
    cells = [draw(st.sampled_from(kinds[meaning])) for meaning in meanings]
    records = [{"g": cell, "x": i * i % 11, "y": i % 7 + 0.5} for i, cell in enumerate(cells)]
    return records, meanings


def by_sqlite(records, folder):
    connection = sqlite3.connect(":memory:")
    connection.execute("create table t (g, x, y)")
    rows = [each | {"g": plain(each["g"])} for each in records]
    connection.executemany("insert into t values (:g, :x, :y)", rows)
    return connection.execute("select * from t")


def plain(cell):
    return float(cell) if isinstance(cell, Decimal | np.floating) else cell


def in_file(write):
    def source(records, folder):
        write([each | {"g": plain(each["g"])} for each in records], folder / "t")
        return folder / "t"

    return source


def as_messages(records, wanted):
    lines = json_lines([each | {"g": plain(each["g"])} for each in records])
    messages = Messages.of([Message(at, line.encode()) for at, line in enumerate(lines)])
    return [batch for batch, _, _ in Decoder(wanted).decode(messages)]


LABEL_SOURCES = {
    "list": lambda records, folder: records,
    "iterator": lambda records, folder: iter(records),
    "pandas": lambda records, folder: pd.DataFrame(records, dtype=object),
    "polars": lambda records, folder: pl.DataFrame(typed(records)),
    "cursor": by_sqlite,
    "CSV": in_file(write_csv),
    "JSON Lines": in_file(write_json_lines),
    "Parquet": in_file(lambda records, path: pq.write_table(pa.table(typed(records)), path)),
}


@settings(max_examples=12, phases=[Phase.generate])
@given(labelled(), st.booleans())
def test_every_route_gives_the_same_levels_groups_filter_and_predictions(table, scanned):
    records, meanings = table
    frame = pd.DataFrame(records).assign(g=[None if each is None else str(each) for each in meanings])
    expected = smf.ols("y ~ x + C(g)", frame).fit().predict(frame.dropna()).reindex(frame.index).to_numpy()
    first = next(
        record["g"] for record, meaning in zip(records, meanings, strict=True) if meaning is not None
    )
    for name in [*LABEL_SOURCES, "Kafka decoder"]:
        absorbing = ib.Selector(formula="y ~ x | g")
        grouped = ib.Grouped(ib.Selector(formula="y ~ x"), by="g")
        filtering = ib.Selector(formula="y ~ x", where=f"g == '{first}'")
        for model in (absorbing, grouped, filtering):
            with tempfile.TemporaryDirectory() as folder, scanner(scanned):
                source = LABEL_SOURCES.get(name)
                model.consume(source(records, Path(folder)) if source else as_messages(records, model.wanted))
        assert (absorbing.skipped, filtering.n) == ({"missing": 3}, 3), name
        assert [grouped[key].n for key in grouped] == [3] * (len(records) // 3 - 1), name
        with warnings.catch_warnings(action="ignore", category=ib.PredictionWarning):  # of the gaps
            np.testing.assert_allclose(absorbing.estimate().predict(records), expected, err_msg=name)


@pytest.mark.parametrize("route", ["JSON Lines", "Kafka decoder"])
def test_json_means_the_same_in_a_file_and_on_a_topic(route):
    records = [{"a": f"{i}%", "b": i * i, "y": i} for i in range(6)] + [{"A ": "$1,234.5", "b": 1, "y": 0}]
    assert ROUTES[route](records).subdata().X[:, 0].tolist() == [0, 0.01, 0.02, 0.03, 0.04, 0.05, 1234.5]


@pytest.mark.parametrize("at", [0, 1, 999, 1000, 4999])
@pytest.mark.parametrize("stray", [np.datetime64("2020-01-01", "ns"), np.timedelta64(10**9, "ns")])
@pytest.mark.parametrize("features", [None, ["a"]])
def test_a_stray_numpy_time_costs_its_row_wherever_it_stands(at, stray, features):
    records = [{"a": float(i), "y": 2.0 * i} for i in range(5000)]
    records[at]["a"] = stray
    one_by_one = ib.Selector(features=features)
    for record in records:
        one_by_one.update(record)
    sources = (records, iter(records), pd.DataFrame(records, dtype=object), ([each] for each in records))
    for est in (one_by_one.estimate(), *(ib.fit(source, features=features) for source in sources)):
        assert (est.skipped, est.coef) == ({"not_numeric": 1}, pytest.approx([2]))
        assert np.isnan(est.predict({"a": stray}))


def test_whether_a_column_holds_times_is_saved():
    selector = ib.Selector(features=["a", "t"])
    selector.update([{"a": i * i, "t": DATE + dt.timedelta(i), "y": i} for i in range(5)])
    selector = ib.Selector.from_bytes(selector.to_bytes())
    selector.update({"a": DATE, "t": DATE, "y": 1})
    selector.update({"a": 1, "t": DATE, "y": 1})
    assert (selector.n, selector.skipped) == (6, {"not_numeric": 1})


@pytest.mark.parametrize("route", ["list", "pandas", "polars", "Parquet", "CSV", "JSON Lines", "Dask"])
def test_a_table_at_hand_is_searched_before_a_column_is_called_empty(route):
    records = [
        {"a": i % 17, "b": None if i < 1200 else i * i % 5, "nothing": None, "y": i} for i in range(2500)
    ]
    frame = dd.from_pandas(pd.DataFrame(records, dtype=float), npartitions=4)
    selector = select(frame, target="y") if route == "Dask" else ROUTES[route](records)
    assert (selector.features, selector.n) == (["a", "b"], 1300)
    assert list(selector.estimate().to_dict()["left_out"]) == ["nothing"]


@pytest.mark.parametrize("route", ["list", "iterator", "pandas", "CSV", "JSON Lines"])
def test_a_small_number_among_dates_costs_its_row_and_seconds_since_1970_do_not(route, tmp_path):
    cells = [17, *(DATE + dt.timedelta(i) for i in range(5)), DATE.replace(tzinfo=dt.UTC).timestamp()]
    records = [{"t": cell, "y": max(at - 1, 0) % 5} for at, cell in enumerate(cells)]
    write_csv(records, tmp_path / "CSV")
    (tmp_path / "JSON Lines").write_text("\n".join(json_lines(records)))
    forms = {"list": records, "iterator": iter(records), "pandas": pd.DataFrame(records, dtype=object)}
    est = ib.fit(forms.get(route, tmp_path / route), features=["t"])
    assert (est.skipped, est.coef) == ({"not_numeric": 1}, pytest.approx([1 / 86_400]))


@pytest.mark.parametrize(
    "route", ["dict by dict", "dict by dict, asked after each", "list", "iterator", "JSON Lines"]
)
def test_an_optional_field_is_left_out_but_one_that_the_first_record_merely_lacks_is_not(route):
    records = [
        {"a": i, **({"b": i * i} if i else {}), **({"retry": 2} if i == 5 else {}), "y": i} for i in range(20)
    ]
    est = ROUTES[route](records).estimate()
    assert (est.features, est.n, list(est.to_dict()["left_out"])) == (["a", "b"], 19, ["retry"])
