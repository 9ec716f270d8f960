"""A time means the same by every route and in any batching, to windows and to filters."""

import contextlib
import datetime as dt
import json
import sqlite3
from collections import Counter
from zoneinfo import ZoneInfo

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from typer.testing import CliRunner

import iboss_stream as ib
from iboss_stream.dask import select
from iboss_stream.kafka._messages.decoder import Decoder
from iboss_stream.kafka._messages.table import Message, Messages
from tests.command import app
from tests.read.files.reading import scanner

NEW_YORK = "America/New_York"
MODEL = {"target": "y", "features": ["x"]}
SPELLINGS = [
    "%Y-%m-%d",
    "%Y/%m/%d %H:%M:%S",
    "%d/%m/%Y",
    "%-m/%-d/%Y %-I:%M %p",
    "%d.%m.%Y %H:%M:%S.%f",
    "%-m/%-d/%y",
    "%b %-d, %Y",
    "%A, %d %B %Y %H:%M",
    "%d-%b-%y",
]


def table(cells):
    rows = np.arange(len(cells))
    return pd.DataFrame({"t": cells, "x": rows % 7 + 0.5, "y": rows * 1.0})


def days(pattern, start="2024-01-01", count=90):
    return table([day.strftime(pattern) for day in pd.date_range(start, periods=count)])


def monthly(**options):
    return ib.Windowed(ib.Selector(**MODEL), "1mo", time="t", **options)


def months(model):
    return {(start.year, start.month): n for start, _, n in model.sizes()}


def fed(model, source):
    model.consume(source)
    return model


def one_by_one(model, frame, folder):
    for record in frame.to_dict("records"):
        model.update(record)


def in_threes(model, frame, folder):
    for at in range(0, len(frame), 3):
        model.update(frame[at : at + 3])


def from_file(name, write):
    def route(model, frame, folder):
        write(frame, folder / name)
        model.consume(folder / name)

    return route


def from_cursor(model, frame, folder):
    with contextlib.closing(sqlite3.connect(":memory:")) as database:
        frame.to_sql("events", database, index=False)
        model.consume(database.execute("select * from events"))


def from_topic(model, frame, folder):
    messages = [Message(at, json.dumps(each).encode()) for at, each in enumerate(frame.to_dict("records"))]
    for batch, offset, item in Decoder(model.wanted).decode(Messages.of(messages)):
        model.update(batch, position=offset, item=item)


from_csv = from_file("t.csv", lambda frame, path: frame.to_csv(path, index=False))
ROUTES = {
    "pandas": lambda model, frame, _: model.consume(frame),
    "polars": lambda model, frame, _: model.consume(pl.from_pandas(frame)),
    "iterator": lambda model, frame, _: model.consume(iter(frame.to_dict("records"))),
    "watched": lambda model, frame, _: [each.n for each in model.watch(frame, every=4)],
    "one by one": one_by_one,
    "in threes": in_threes,
    "CSV": scanner(False)(from_csv),
    "CSV, scanned": scanner(True)(from_csv),
    "JSON Lines": from_file("t.jsonl", lambda frame, path: frame.to_json(path, orient="records", lines=True)),
    "Parquet": from_file("t.parquet", pd.DataFrame.to_parquet),
    "xlsx": from_file("t.xlsx", lambda frame, path: frame.to_excel(path, index=False)),
    "cursor": from_cursor,
    "Kafka decoder": from_topic,
}


@pytest.mark.parametrize("seed", range(len(SPELLINGS)))
def test_every_route_gives_the_windows_and_the_filtered_rows_of_strptime(seed, tmp_path):
    rng = np.random.default_rng(seed)
    pattern = SPELLINGS[seed]
    # The first rows fall on days that could be months.
    start = dt.datetime(int(rng.integers(1990, 2035)), int(rng.integers(1, 13)), 2)
    cells = [(start + dt.timedelta(each)).strftime(pattern) for each in 1.5 * np.arange(40) + rng.random(40)]
    moments = [dt.datetime.strptime(cell, pattern.replace("%-", "%")) for cell in cells]
    cells[5] = cells[30] = None
    cut = moments[20].date()
    kept = [each for cell, each in zip(cells, moments, strict=True) if cell and each.date() >= cut]
    zones = {"timezone": NEW_YORK, "assume_timezone": NEW_YORK if "%M" in pattern else None}
    for number, (name, route) in enumerate(ROUTES.items()):
        options = zones | {"time_format": pattern if (number + seed) % 3 == 0 else None}
        windows = ib.Windowed(ib.Selector(**MODEL), "1d", time="t", **options)
        selector = ib.Selector(**MODEL, where=f"t >= {cut}", **options)
        for model in (windows, selector):
            route(model, table(cells), tmp_path)
        expected = Counter(each.date() for cell, each in zip(cells, moments, strict=True) if cell)
        assert {start.date(): n for start, _, n in windows.sizes()} == expected, name
        assert (windows.skipped, selector.skipped, selector.n) == ({"missing": 2}, {}, len(kept)), name


@pytest.mark.parametrize(
    "pattern",
    [
        "%d/%m/%y %I:%M:%S %p",
        "%Y%m%d%H%M%S",
        "%a %-d %B %Y %-H:%M:%S.%f%z",
        "%Y年%m月%d日",
        "%Y-%j %H",
        "%b %Y",
    ],
)
def test_many_times_in_a_format_are_read_as_strptime_reads_each(pattern):
    rng = np.random.default_rng(len(pattern))
    zone = ZoneInfo("America/St_Johns")
    cells = [dt.datetime.fromtimestamp(at, zone).strftime(pattern) for at in rng.uniform(0, 2e9, 3000)]
    for row in range(0, len(cells), 3):  # another digit, which makes many of them impossible
        at = rng.choice([at for at, each in enumerate(cells[row]) if each.isdigit()][-8:])
        cells[row] = f"{cells[row][:at]}{rng.integers(10)}{cells[row][at + 1 :]}"
    expected = Counter()
    for cell in cells:
        with contextlib.suppress(ValueError):
            moment = dt.datetime.strptime(cell, pattern.replace("%-", "%"))
            if 1900 < moment.year < 2100:
                expected[moment.replace(tzinfo=moment.tzinfo or dt.UTC).astimezone(dt.UTC)] += 1
    selector = ib.Selector(**MODEL, k=0, on_invalid="skip", where="'1901-01-01' <= t < '2100-01-01'")
    model = fed(ib.Windowed(selector, "1us", time="t", time_format=pattern), table(cells))
    assert {start: n for start, _, n in model.sizes()} == expected


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    ("cells", "options", "said"),
    [
        ([f"01/{month:02}/2024" for month in range(1, 13)], {}, "'01/02/2024' in column 't' could have its"),
        (["01/02/2024", "13/02/2024", "02/14/2024", "03/04/2024"], {}, "both orders.*'02/14/2024'"),
        (["2024-03-01 00:00", "2024-03-01 01:00"], {"timezone": NEW_YORK}, "assume_timezone='America"),
    ],
)
def test_a_real_doubt_stops_every_route(route, cells, options, said, tmp_path):
    def answer(model):
        ROUTES[route](model, table(cells), tmp_path)
        return model.sizes()

    with pytest.raises(ib.InputError, match=said):
        answer(monthly(**options))


def test_rows_in_doubt_give_no_answer_and_no_state_until_a_date_settles_them():
    frame = days("%d/%m/%Y")
    model = monthly()
    model.update(frame[:12])
    for ask in (model.estimate, model.to_bytes, lambda: monthly().merge(model)):
        with pytest.raises(ib.InputError, match="time_format='%d/%m/%Y' or time_format='%m/%d/%Y'"):
            ask()
    model.update(frame[12:])
    assert model.to_bytes() == fed(monthly(), frame).to_bytes()


def test_the_order_is_remembered_by_a_saved_state_a_clone_and_a_merge():
    frame = days("%d/%m/%Y")
    january = fed(monthly(), frame[:31])
    for model in (ib.Windowed.from_bytes(january.to_bytes()), january.clone(), monthly() + january):
        assert months(fed(model, frame[31:35]))[2024, 2] == 4
    with pytest.raises(ib.MergeError, match="day first and with the month first"):
        january.merge(fed(monthly(), days("%m/%d/%Y", "2024-02-01")))
    # The last partition has no date that tells.
    on_dask = select(
        dd.from_pandas(frame[:70], 7).repartition([0, 60, 69]),
        **MODEL,
        window="1mo",
        time="t",
        scheduler="synchronous",
    )
    assert months(on_dask) == {(2024, 1): 31, (2024, 2): 29, (2024, 3): 10}


def test_dates_that_read_alike_either_way_and_a_stray_among_others_need_no_option():
    assert len(fed(monthly(), table([f"1/1/{year}" for year in range(2000, 2020)])).sizes()) == 20
    frame = days("%Y-%m-%d")
    frame.loc[3, "t"] = "01/04/2024"
    assert fed(monthly(), frame).skipped == {"not_numeric": 1}


@pytest.mark.parametrize("kind", [pd.Timestamp.date, pd.Timestamp.to_pydatetime, lambda day: f"{day:%F}"])
def test_a_plain_date_is_a_local_day(kind):
    model = fed(monthly(timezone=NEW_YORK), table(list(map(kind, pd.date_range("2024-02-28", periods=5)))))
    assert (months(model), model.warnings) == ({(2024, 2): 2, (2024, 3): 3}, [])


@pytest.mark.parametrize("written", ["%Y-%m-%d", "%d/%m/%Y", "%b %d, %Y"])
@pytest.mark.parametrize(
    "bound", ["2024-02-15", "2024/2/15", "15.02.2024", "'Feb 15, 2024'", "2024-02-14T23:00Z"]
)
def test_a_filter_takes_a_date_in_any_spelling(written, bound):
    assert ib.fit(days(written), **MODEL, where=f"t >= {bound}").n == 45
    assert ib.fit(days(written), **MODEL, where="t in [2024-01-02, 'Jan 3, 2024', '13/1/2024']").n == 3


@pytest.mark.parametrize("zones", [{"timezone": NEW_YORK}, {"assume_timezone": NEW_YORK}])
@pytest.mark.parametrize("kind", [str, pd.Timestamp, pd.Timestamp.timestamp, lambda at: at.value // 10**6])
def test_a_filter_is_on_the_local_clock_with_or_without_a_window(zones, kind):
    frame = table(list(map(kind, pd.date_range("2024-03-01", periods=96, freq="h", tz=NEW_YORK))))
    where = "t >= '2024-03-02'"
    assert ib.fit(frame, **MODEL, where=where, **zones).n == 72
    windows = fed(ib.Windowed(ib.Selector(**MODEL, where=where), "1d", time="t", timezone=NEW_YORK), frame)
    assert [n for _, _, n in windows.sizes()] == [24, 24, 24]


def test_a_format_serves_the_filter_and_leaves_other_columns_their_own_spelling():
    frame = days("%d/%m/%Y", count=12).assign(iso=days("%Y-%m-%d", "2024-01-04", 12).t, due="05/01/2024")
    model = ib.Selector(
        **MODEL, where="t >= '02/01/2024' and iso < 2024-01-12 and t > due", time_format="%d/%m/%Y"
    )
    assert fed(model, frame).subdata().y.tolist() == [5, 6, 7]
    assert months(fed(ib.Windowed(model.clone(), "1mo", time="t"), frame)) == {(2024, 1): 3}


def test_the_commands_read_times_for_a_filter_alone_and_resume(tmp_path):
    def run(name, frame, *flags):
        frame.to_csv(tmp_path / name, index=False)
        return CliRunner().invoke(app, ["fit", str(tmp_path / name), "--json", *flags])

    frame = days("%d/%m/%Y")
    state = str(tmp_path / "state")
    model = ["--target", "y", "--where", "t >= 2024-01-05"]
    assert "--time-format %d/%m/%Y" in run("a.csv", frame[:10], *model).exception.args[0]
    assert json.loads(run("a.csv", frame[:10], *model, "--time-format", "%d/%m/%Y").stdout)["n"] == 6
    assert json.loads(run("b.csv", frame[:31], *model, "--save", state).stdout)["n"] == 27
    assert json.loads(run("c.csv", frame[31:35], "--resume", state).stdout)["n"] == 31
    assert (
        "--timezone needs a window"
        in run("a.csv", frame, "--target", "y", "--timezone", NEW_YORK).exception.args[0]
    )


def test_a_month_by_name_is_a_feature_and_predicts_as_its_date_does(tmp_path):
    days("%b %d, %Y").to_csv(tmp_path / "t.csv", index=False)
    estimate = ib.fit(tmp_path / "t.csv", formula="y ~ t")
    assert estimate.predict({"t": dt.date(2024, 1, 11)}) == pytest.approx(10)


@pytest.mark.parametrize("route", ["pandas", "one by one", "CSV, scanned", "JSON Lines", "Parquet", "cursor"])
def test_long_integers_are_compared_exactly_or_stop(route, tmp_path):
    frame = table([2**60 + step for step in range(20)])
    selector = ib.Selector(**MODEL, where=f"{2**60 + 4} < t <= {2**60 + 9}")
    ROUTES[route](selector, frame, tmp_path)
    assert selector.subdata().y.tolist() == [5, 6, 7, 8, 9]
    with pytest.raises(ib.InputError, match="too long for an exact remainder"):
        ib.fit(frame, **MODEL, where="t % 2 == 0")


@pytest.mark.parametrize("model", [MODEL, {"formula": "y ~ x"}])
def test_bounds_include_their_ends_in_32_bits(model):
    x = np.float32([0.7, 1, 2, 500.2, np.nextafter(np.float32(500.2), np.float32(501))])
    estimate = ib.fit(pa.table({"x": x, "y": x}), **model, bounds=dict.fromkeys("xy", (0.7, 500.2)))
    assert (estimate.n, estimate.skipped) == (4, {"out_of_bounds": 1})
    assert np.isnan(estimate.predict({"x": x})).tolist() == [False] * 4 + [True]
    assert ib.fit({"x": x.astype(float), "y": x}, **model, bounds={"x": (None, 500.2)}).n == 3


def disguises(moment):
    """One time in UTC, as each source might give it."""
    aware = moment.tz_localize("UTC")
    local = aware.tz_convert(NEW_YORK)
    typed = [moment, moment.to_pydatetime(), np.datetime64(moment, "ns"), aware, local.to_pydatetime()]
    texts = [str(moment), str(local), moment.isoformat(), f"{moment:%FT%T.%f}"[:-3] + "Z", f"{moment} UTC"]
    day = [moment.date(), np.datetime64(moment, "D"), f"{moment:%F}"] if moment == moment.normalize() else []
    return typed + texts + day


@pytest.mark.parametrize("step", ["1D", "7h", "1250ms"])
def test_one_time_is_one_key_effect_and_cluster_whatever_its_type(step):
    moments = pd.date_range("2024-03-08", periods=6, freq=step)
    ids, cells = zip(
        *((at, cell) for at, each in enumerate(moments) for cell in disguises(each)), strict=True
    )
    frame = table(pd.Series(cells, dtype=object)).assign(id=ids)
    groups = fed(ib.Grouped(ib.Selector(**MODEL), "t"), iter(frame.to_dict("records")))
    assert [groups[each].n for each in moments] == np.bincount(ids).tolist()
    for role in ("absorb", "cluster"):
        by_time, by_id = (ib.fit(frame, **MODEL, **{role: name}) for name in ("t", "id"))
        np.testing.assert_allclose(by_time.conf_int(), by_id.conf_int())
    assert ib.fit(frame.assign(u=moments[list(ids)]), **MODEL, where="t == u").n == len(frame)
