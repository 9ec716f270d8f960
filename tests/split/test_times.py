"""Calendar windows, offsets and the reading of times, against pandas and polars."""

import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pytest

import iboss_stream as ib
from tests.split.support import START, assert_offline, feed, table, template

YEARS = table(3000, seconds=7 * 3600 + 13)  # through five changes of clocks
HOURS = table(72, seconds=3600)
ROUTES = ["frame", "polars", "dicts", "t.csv", "t.parquet", "t.jsonl"]


def windowed(window="1d", **options):
    return ib.Windowed(template(), window, time="ts", **options)


def by_route(model, frame, route, folder):
    sources = {
        "frame": lambda: frame,
        "polars": lambda: pl.from_pandas(frame),
        "dicts": lambda: iter(frame.to_dict("records")),
        "t.csv": lambda: frame.to_csv(folder / route, index=False),
        "t.parquet": lambda: frame.to_parquet(folder / route),
        "t.jsonl": lambda: frame.to_json(
            folder / route, orient="records", lines=True, date_format="iso", date_unit="ns"
        ),
    }
    source = sources[route]()
    model.consume(folder / route if source is None else source)
    return model


def starts(model):
    """In UTC, since aware datetimes of one zone compare by their local times."""
    return {start.astimezone(dt.UTC): n for start, _, n in model.sizes()}


def counted(times):
    return times.dt.tz_convert("UTC").value_counts().to_dict()


def time_of(cell, **options):
    """The one time that a model makes of a cell, or None."""
    model = windowed("1us", **options)
    model.update({"a": 1, "b": 2, "y": 3, "ts": cell})
    return model.sizes()[0][0] if model.n else None


@pytest.mark.parametrize("zone", ["UTC", "America/New_York", "Australia/Lord_Howe", "America/Asuncion"])
@pytest.mark.parametrize(("window", "period"), [("1mo", "M"), ("1q", "Q"), ("1y", "Y")])
def test_calendar_windows_are_the_periods_of_pandas_for_any_batching_and_save(window, period, zone):
    cuts = np.random.default_rng(len(zone)).integers(0, 3000, 2)
    model = feed(windowed(window, timezone=zone, grace="1h", keep=None), YEARS, cuts, save_at=1)
    groups = YEARS.groupby(YEARS.ts.dt.tz_convert(zone).dt.tz_localize(None).dt.to_period(period))
    assert [(start.date(), end.date(), n) for start, end, n in model.sizes()] == [
        (each.start_time.date(), (each + 1).start_time.date(), len(rows)) for each, rows in groups
    ]
    assert_offline(model.latest().model, list(groups)[-1][1])


@pytest.mark.parametrize(
    ("size", "step", "offset"),
    [
        ("1y", "1q", None),
        ("3mo", "1mo", None),
        ("1y", "1y", "3mo"),
        ("1mo", "1mo", "14d"),
        ("1w", "1w", "-1d"),
        ("2d", "1d", None),
    ],
)
def test_steps_and_offsets_are_those_of_polars(size, step, offset):
    model = feed(windowed(size, step=step, offset=offset, timezone="Europe/Paris"), YEARS, [7], save_at=0)
    local = pl.from_pandas(YEARS).with_columns(pl.col("ts").dt.convert_time_zone("Europe/Paris"))
    found = local.group_by_dynamic("ts", every=step, period=size, offset=offset).agg(pl.len())
    expected = {start.astimezone(dt.UTC): n for start, n in found.iter_rows()}
    # We also have the windows that begin more than a step before the first row.
    assert {start: n for start, n in starts(model).items() if start >= min(expected)} == expected


def test_a_day_from_six_follows_the_local_clock():
    model = feed(windowed(offset="6h", timezone="Europe/Paris"), YEARS)
    local = YEARS.ts.dt.tz_convert("Europe/Paris").dt.tz_localize(None)
    sixes = (local - pd.Timedelta("6h")).dt.floor("D") + pd.Timedelta("6h")
    assert starts(model) == counted(sixes.dt.tz_localize("Europe/Paris"))


def test_hours_in_india():
    frame = table(500, seconds=100)
    model = feed(windowed("1h", offset="30m", timezone="Asia/Kolkata"), frame)
    assert starts(model) == counted(frame.ts.dt.tz_convert("Asia/Kolkata").dt.floor("h"))


def test_lengths_have_one_spelling():
    options = windowed(np.timedelta64(12, "M"), step="3mo", offset=dt.timedelta(hours=-6)).options
    assert (options["window"], options["step"], options["offset"]) == ("1y", "1q", "-6h")


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("as_text", [False, True])
def test_local_times_stop_until_their_zone_is_given(route, as_text, tmp_path):
    zone = "America/New_York"
    naive = HOURS.ts.dt.tz_localize(None)
    frame = HOURS.assign(ts=naive.astype(str) if as_text else naive)
    with pytest.raises(ib.InputError, match=f"name no zone.*assume_timezone='{zone}'"):
        by_route(windowed(timezone=zone), frame, route, tmp_path)
    stated = by_route(windowed(timezone=zone, assume_timezone=zone), frame, route, tmp_path)
    assert (list(starts(stated).values()), stated.warnings) == ([24, 24, 24], [])


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("kind", ["typed", "text", "seconds"])
def test_times_that_have_a_zone_keep_it(route, kind, tmp_path):
    tokyo = HOURS.ts.dt.tz_convert("Asia/Tokyo")
    times = {"typed": tokyo, "text": tokyo.astype(str), "seconds": tokyo.map(pd.Timestamp.timestamp)}
    frame = HOURS.assign(ts=times[kind])
    model = by_route(windowed(assume_timezone="America/Lima"), frame, route, tmp_path)
    assert starts(model) == counted(HOURS.ts.dt.floor("D"))
    assert by_route(windowed(timezone="Asia/Tokyo"), frame, route, tmp_path).warnings == []


@pytest.mark.parametrize("day", ["2024-03-31", "2024-10-27"])
def test_the_hour_that_repeats_is_its_first_and_the_missing_one_moves_on(day):
    naive = pd.Series(pd.date_range(day, periods=72, freq="5min"))
    model = feed(windowed("5m", assume_timezone="Europe/Paris"), HOURS.assign(ts=naive))
    local = naive.dt.tz_localize("Europe/Paris", ambiguous=np.ones(72, bool), nonexistent=pd.Timedelta("1h"))
    assert starts(model) == counted(local)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("pattern", ["%d/%m/%Y %H:%M", "%d-%b-%Y %I:%M %p", "%Y%m%d%H"])
def test_a_stated_format_reads_every_route(route, pattern, tmp_path):
    frame = table(720, seconds=3600)
    written = frame.ts.dt.strftime(pattern)
    written = written.astype(int) if pattern == "%Y%m%d%H" else written
    model = ib.Windowed(
        ib.Selector(target="y"), "1d", time="ts", time_format=pattern, assume_timezone="Etc/GMT-6"
    )
    by_route(model, frame.assign(ts=written), route, tmp_path)
    assert starts(model) == counted((frame.ts - pd.Timedelta("6h")).dt.floor("D"))
    assert model.features == ["a", "b"]
    assert np.isfinite(model.predict({"a": 1, "b": 2})).all()  # with no time


@pytest.mark.parametrize(
    ("cell", "pattern", "expected"),
    [
        (1032024, "%d%m%Y", "2024-03-01"),
        (50301, "%y%m%d", "2005-03-01"),
        (2024111, "%Y%m%d", None),
        (2024.11, "%Y.%m", "2024-11-01"),
        (2024.10, "%Y.%m", None),  # the same float as 2024.1
        ("2024.10", "%Y.%m", "2024-10-01"),
        ("1/3/2024 09:30:05", "%-d/%-m/%Y %T", "2024-03-01 09:30:05"),
        ("01.03.2024 10:30:00.123456789", "%d.%m.%Y %H:%M:%S.%f", "2024-03-01 10:30:00.123456"),
    ],
)
def test_a_format_reads_what_other_programs_write_with_it(cell, pattern, expected):
    assert time_of(cell, time_format=pattern) == (expected and pd.Timestamp(expected, tz="UTC"))


@pytest.mark.parametrize("pattern", ["%d/%M/%Y", "%m/%d/%Y %H:%M %p", "%d/%m/%Y %I:%M", "%Y-%W"])
def test_a_format_that_strptime_would_misread_in_silence_is_refused(pattern):
    with pytest.raises(ValueError, match="would misread times"):
        windowed(time_format=pattern)


@pytest.mark.parametrize("zone", ["+05:30", "utc", dt.timezone(dt.timedelta(hours=-3))])
def test_a_zone_may_be_a_fixed_offset(zone):
    model = feed(windowed(timezone=zone), HOURS, [30], save_at=0)
    assert starts(model) == counted(HOURS.ts.dt.tz_convert(zone).dt.floor("D"))


def test_cells_that_do_not_match_the_format_are_counted():
    model = windowed(time_format="%d/%m/%Y")
    cells = ["1/3/2025", "03/25/2025", "30/02/2025", "NA", None, 7, START]
    model.update([{"a": 1, "b": 2, "y": 3, "ts": cell} for cell in cells])
    assert (starts(model), model.skipped) == ({START: 2}, {"missing": 2, "not_numeric": 3})
    assert "'03/25/2025'" in model.warnings[0] and "time_format" in model.warnings[0]


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        ("2024/1/5", "2024-01-05"),
        ("2024.03.01", "2024-03-01"),
        ("2024-03-01 9:30", "2024-03-01 09:30"),
        ("2024-3-1 9:30:05.25 pm", "2024-03-01 21:30:05.25"),
        ("2024-03-01 12:05 AM", "2024-03-01 00:05"),
        ("2024-03-01 10:30:00 GMT", "2024-03-01 10:30"),
        ("2024-03-01 10:30 UTC+2", "2024-03-01 08:30"),
        ("2024-03-01 10:30:00 +0100 CET", "2024-03-01 09:30"),
        ("20240301T103000Z", "2024-03-01 10:30"),
        ("2024-03-01T10:30:00[Europe/Paris]", "2024-03-01 09:30"),
        ("2024-10-27T02:30+01:00[Europe/Paris]", "2024-10-27 01:30"),
        ("Fri, 01 Mar 2024 10:30:00 GMT", "2024-03-01 10:30"),
        ("2024-02-29 24:00", "2024-03-01"),
        ("2024-12-31T24:00:00+01:00", "2024-12-31 23:00"),
        ("2024-03-01 24:00:01", None),
        ("9999-12-31 24:00", None),
        ("2016-12-31T23:59:60Z", "2016-12-31 23:59:59"),
        ("2024-03-01 10:30:00.123456 PM -05:00", "2024-03-02 03:30:00.123456"),
        ("1880-03-01 10:30:00-04:56:02", "1880-03-01 15:26:02"),
        ("2024-03-01 10:30:00 America/New_York", "2024-03-01 15:30"),
        ("2024-03-01 10:30:00.123456 IST", None),
        ("2024-03-01 10.30", None),
        ("2024-03-01 10:30.5", None),
        ("2024-03-01+05:00", None),
        (pd.Period("2024Q2"), "2024-04-01"),
        ("Sept. 5th, 2024 at 3 pm", "2024-09-05 15:00"),
        ("05JAN2024:10:30:00", "2024-01-05 10:30"),
        ("10/Oct/2000:13:55:36 -0700", "2000-10-10 20:55:36"),
        ("Wed Oct 10 20:19:24 +0100 2018", "2018-10-10 19:19:24"),
        ("Fri Mar  1 10:30:00 2024", "2024-03-01 10:30"),
        ("Fri Mar 01 2024 10:30:00 GMT+0100 (Central European Standard Time)", "2024-03-01 09:30"),
        ("Mar 2024", "2024-03-01"),
        ("Mar-24", None),
        ("Marks 5, 2024", None),
        ("Feb 30, 2024", None),
        *(
            (cell, None)
            for cell in ["13/13/2024", "2024-13-01", "2024-03-01 13:00 PM", "2024-03-01 9:30 IST"]
        ),
        ("2024-03-01T10:30:00[Europe/Nowhere]", None),
        ("2024-03-01T10:30:00[Europe]", None),
    ],
)
def test_every_spelling_that_has_one_meaning_is_read(cell, expected):
    assert time_of(cell) == (expected and pd.Timestamp(expected, tz="UTC"))


def test_a_column_of_periods():
    model = feed(windowed("1q"), HOURS[:12].assign(ts=pd.period_range("2024-01", periods=12, freq="M")))
    assert [(start.month, n) for start, _, n in model.sizes()] == [(1, 3), (4, 3), (7, 3), (10, 3)]


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("zone", [None, "UTC"])
def test_the_last_nanosecond_is_in_its_own_day(route, zone, tmp_path):
    frame = HOURS[:2].assign(ts=pd.Timestamp("2025-03-01 23:59:59.999999999", tz=zone))
    assert starts(by_route(windowed(), frame, route, tmp_path)) == {START: 2}


@pytest.mark.parametrize("route", ["frame", "polars", "t.parquet"])
def test_the_last_nanosecond_is_in_its_own_day_as_an_integer_too(route, tmp_path):
    frame = HOURS[:2].assign(ts=pd.Timestamp("2025-03-02").value - 1)
    assert starts(by_route(windowed(), frame, route, tmp_path)) == {START: 2}


@pytest.mark.parametrize(("unit", "first"), [("ms", "1967"), ("ms", "1970"), ("us", "1970"), ("s", "1950")])
@pytest.mark.parametrize("order", [1, -1])
def test_numbers_from_before_1990_do_not_decide_the_unit(unit, first, order):
    times = pd.Series(pd.date_range(first, "2015", freq="10D", tz="UTC")[::order])
    frame = table(len(times)).assign(ts=times.dt.as_unit(unit).astype("int64"))
    model = feed(windowed("1y"), frame, [] if order == 1 else [1, 900], save_at=0)
    assert {start.year: n for start, _, n in model.sizes()} == times.dt.year.value_counts().to_dict()


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (20240325, "time_format='%Y%m%d'"),
        (2024030100, "time_format='%Y%m%d%H'"),
        (45352.4, "spreadsheet.*as dates"),
        (np.arange(72) * 30 * 86_400_000, "time_unit="),
        ("05/03/2024 10:00 PM", "time_format='%d/%m/%Y %I:%M %p' or time_format='%m/%d/%Y %I:%M %p'"),
        ("25.03.24", "time_format='%d.%m.%y' or time_format='%y.%m.%d'"),
        ("3/25/55", "neither a time nor a gap.*time_format="),
        ("25 mars 2024", "neither a time nor a gap.*time_format="),
    ],
)
def test_a_doubtful_time_is_never_guessed(times, message):
    with pytest.raises(ib.IBOSSError, match=message):
        feed(windowed(), HOURS.assign(ts=times)).latest()


def test_the_time_and_the_key_may_be_in_the_index():
    model = ib.Windowed(ib.Grouped(ib.Selector(target="y"), "store"), "1d", time="ts")
    model.update(HOURS.set_index(["ts", "store"]))
    assert (model.features, starts(model)) == (["a", "b"], counted(HOURS.ts.dt.floor("D")))
    assert model.latest().model.sizes() == HOURS[48:].store.value_counts().to_dict()


def test_a_table_that_lacks_forgotten_windows_says_so():
    with pytest.warns(UserWarning, match="last 10 windows.*keep=None"):
        feed(ib.Windowed(template(), 50, keep=10), YEARS).to_frame()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": "1mo", "step": "1d"}, "months differ"),
        ({"window": "1q", "step": "2mo"}, "whole number of steps"),
        ({"window": "1mo1d"}, "no duration"),
        ({"window": "-1h"}, "no duration"),
        ({"offset": "1mo"}, "needs steps of months"),
        ({"grace": "1mo"}, "no fixed length"),
        ({"time_format": "dd/mm/yyyy"}, "no format"),
        ({"time_format": "%Y %Q"}, "no format"),
        ({"time_format": "%Y", "time_unit": "s"}, "exclude each other"),
        ({"assume_timezone": "Paris"}, "assume_timezone='Paris' is no time zone"),
    ],
)
def test_a_mistaken_option_is_explained(options, message):
    with pytest.raises(ib.OptionError, match=message):
        windowed(**options)


def test_dask_reads_a_format_into_months():
    import dask.dataframe as dd

    from iboss_stream.dask import select

    frame = dd.from_pandas(YEARS.assign(ts=YEARS.ts.dt.strftime("%Y%m%d").astype(int)), npartitions=3)
    options = {"window": "1mo", "time": "ts", "time_format": "%Y%m%d", "offset": "4d"}
    model = select(frame, target="y", features=["a", "b"], scheduler="synchronous", **options)
    months = (YEARS.ts.dt.tz_localize(None) - pd.Timedelta("4D")).dt.to_period("M")
    assert [n for _, _, n in model.sizes()] == months.value_counts().sort_index().tolist()
