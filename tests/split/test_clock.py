"""Wild times among honest rows. The oracle is pandas, on the honest rows alone."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import iboss_stream as ib
from iboss_stream._windows.clock import Clock
from tests.split.support import START, assert_offline, feed, table, template

TABLE = table(3000)  # a row every 10 seconds, for over 8 hours
HOUR = pd.Timedelta("1h")
DAY = pd.Timedelta("1D")
YEAR_2096 = pd.Timestamp("2096-01-01", tz="UTC")
WILD = {
    "a day ahead": lambda ts, rng: ts + DAY,
    "2096": lambda ts, rng: pd.Series(YEAR_2096, ts.index),
    "1970": lambda ts, rng: pd.Series(pd.Timestamp(0, tz="UTC"), ts.index),
    "anywhere ahead": lambda ts, rng: ts + DAY * rng.integers(1, 25_000, len(ts)),
    "within two days": lambda ts, rng: ts + DAY + pd.to_timedelta(rng.integers(0, 86_400, len(ts)), "s"),
}


def hourly(**options):
    return ib.Windowed(template(), "1h", **{"time": "ts", "grace": "1m", **options})


def with_wild(frame, rows, kind, rng=None):
    """The frame with wild times in these rows, and its honest rows."""
    is_wild = np.isin(np.arange(len(frame)), rows)
    return frame.assign(ts=frame.ts.mask(is_wild, WILD[kind](frame.ts, rng))), frame[~is_wild]


def sizes_within(model, honest):
    return {start: n for start, end, n in model.sizes() if end > honest.ts.min() and start <= honest.ts.max()}


def counts(frame, step="h"):
    return frame.groupby(frame.ts.dt.floor(step)).size().to_dict()


@pytest.mark.parametrize("seed", range(30))
def test_honest_rows_have_the_windows_that_they_would_have_alone(seed):
    rng = np.random.default_rng(seed)
    n = len(TABLE)
    seconds = np.cumsum(rng.exponential(10, n)) - rng.uniform(0, 30, n)
    frame = TABLE.assign(ts=START + pd.to_timedelta(seconds.round(), "s"))
    bursts = [
        np.arange(at, at + rng.integers(5, 50)) for at in rng.choice(np.arange(0, n - 100, 150), 4, False)
    ]
    steady = np.flatnonzero(rng.random(n) < 0.05 * (seed % 2))
    mixed, honest = with_wild(frame, np.concatenate([*bursts, steady]), list(WILD)[seed % len(WILD)], rng)

    model = feed(hourly(), mixed, rng.integers(0, n, 3), save_at=rng.integers(3))
    assert sizes_within(model, honest) == counts(honest)
    assert model.latest().start == honest.ts.max().floor("h")
    assert model.watermark <= honest.ts.max()
    whole = feed(hourly(), mixed)
    assert (whole.sizes(), whole.skipped, whole.watermark) == (model.sizes(), model.skipped, model.watermark)


@pytest.mark.parametrize("kind", WILD)
@pytest.mark.parametrize("first", [0, 3, 500])
def test_each_window_is_given_once_and_whole_despite_a_burst(kind, first):
    mixed, honest = with_wild(TABLE[:1500], range(first, first + 12), kind, np.random.default_rng(0))
    model = hourly(keep=0)
    given = []
    read_to_the_end = []
    for window in model.windows(mixed[at : at + 13] for at in range(0, 1500, 13)):
        if START <= window.start < START + DAY:
            given.append(window)
            read_to_the_end.append(model.position == 1500)
    assert [(window.start, window.model.n) for window in given] == list(counts(honest).items())
    assert read_to_the_end == [False] * 4 + [True]
    assert_offline(given[1].model, honest[honest.ts.dt.floor("h") == given[1].start])


@pytest.mark.parametrize("grace", [None, "1m"])
@pytest.mark.parametrize("kind", WILD)
def test_a_burst_at_the_very_end_is_not_the_latest_window(kind, grace):
    mixed, _ = with_wild(TABLE[:1000], range(980, 1000), kind, np.random.default_rng(0))
    assert feed(hourly(grace=grace), mixed).latest().start == START + 2 * HOUR


@pytest.mark.parametrize(("window", "ahead"), [("1h", "40min"), ("1d", "1D"), ("1mo", "31D")])
def test_a_burst_within_the_next_window_does_not_close_this_one(window, ahead):
    frame = TABLE.assign(ts=TABLE.ts.mask(TABLE.index.isin(range(540, 550)), TABLE.ts + pd.Timedelta(ahead)))
    assert feed(ib.Windowed(template(), window, time="ts", grace="1m"), frame).skipped == {}


@pytest.mark.parametrize("ahead", ["20min", "1h"])
@pytest.mark.parametrize("pattern", ["bursts", "scattered"])
def test_a_device_that_is_always_a_little_ahead_makes_no_row_late(pattern, ahead):
    """With no grace, the stream's own advance during each burst is a jump too."""
    is_wild = (
        TABLE.index % 100 // 7 == 8 if pattern == "bursts" else np.random.default_rng(0).random(3000) < 0.2
    )
    frame = TABLE.assign(ts=TABLE.ts.mask(is_wild, TABLE.ts + pd.Timedelta(ahead)))
    model = feed(hourly(grace="0s"), frame, [700, 1460], save_at=1)
    assert (model.skipped, model.watermark) == ({}, START + 8 * HOUR)


@pytest.mark.parametrize("hours", [1, 5])
def test_first_rows_in_the_wrong_zone_cost_only_a_few_honest_ones(hours):
    frame = TABLE.assign(ts=TABLE.ts.mask(TABLE.index < 6, TABLE.ts + (hours + 0.1) * HOUR))
    model = feed(hourly(), frame, [9], save_at=0)
    assert model.skipped["late"] <= 12
    assert "has gone back" in model.warnings[0]


@pytest.mark.parametrize("grace", [None, 0, 600])
@pytest.mark.parametrize("jitter", [0, 300, 3000, 30_000])
def test_a_batch_moves_the_clock_as_single_rows_do(grace, jitter):
    rng = np.random.default_rng(jitter)
    seconds = np.cumsum(rng.exponential(10, 1500)) - rng.uniform(0, jitter, 1500)
    seconds[700:740] -= 50_000
    seconds[rng.random(1500) < 0.05] += 1e6
    times = (1e6 * (1.7e9 + seconds.round(-1))).astype(np.int64)
    rule = (3600 * 10**6, grace and grace * 10**6)
    clock, readings = Clock(), []
    for time in times[:, None]:
        clock, reading = clock.after(time, *rule)
        readings.append([reading.arrivals[0], reading.frontiers[0]])
    whole, reading = Clock().after(times, *rule)
    assert whole == clock
    assert np.column_stack([reading.arrivals, reading.frontiers]).tolist() == readings


def test_rows_in_reverse_order_do_not_take_the_clock_back():
    model = feed(hourly(), TABLE[::-10])
    assert model.skipped["late"] > 200
    assert not any("has gone back" in warning for warning in model.warnings)


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("seed", range(20))
def test_the_latest_window_of_a_small_irregular_table_has_its_last_row(seed, shuffled):
    rng = np.random.default_rng(seed)
    n = rng.integers(3, 60)
    frame = TABLE[:n].assign(ts=START + pd.to_timedelta(np.cumsum(rng.exponential(3600, n)).round(), "s"))
    rows = frame.sample(frac=1, random_state=seed) if shuffled else frame
    rows = pd.concat([rows[:2], TABLE[:1].assign(ts=YEAR_2096), rows[2:]])
    assert feed(hourly(grace=None), rows).latest().start == frame.ts.max().floor("h")


def test_wild_times_in_the_hours_just_ahead_are_not_the_latest_window():
    rng = np.random.default_rng(0)
    ahead = pd.to_timedelta(rng.integers(600, 20_000, 3000) * (rng.random(3000) < 0.05), "s")
    model = feed(hourly(), TABLE.assign(ts=TABLE.ts + ahead))
    assert (model.skipped, model.latest().start) == ({}, START + 8 * HOUR)


@pytest.mark.parametrize("noise", [None, "1970", "2096"])
@pytest.mark.parametrize("after", ["10s", "20min", "7h"])
def test_a_real_gap_closes_what_is_before_it(after, noise):
    """Also if the stream is then sparser, or has a burst in every half hour."""
    later = TABLE[1000:1900].assign(ts=START + 7 * DAY + pd.Timedelta(after) * np.arange(900))
    honest = later
    if noise:
        later, honest = with_wild(later, np.flatnonzero(np.arange(900) % 150 // 6 == 10), noise)
    model = feed(hourly(keep=None), pd.concat([TABLE[:1000], later]))
    assert model.window(START + 2 * HOUR).final
    assert model.watermark >= (honest.ts.iloc[-5] - pd.Timedelta("61s")).floor("h")
    assert sizes_within(model, honest) == counts(honest)


def test_a_gap_is_believed_once_the_rows_beyond_it_span_a_step_and_the_grace():
    frame = pd.concat([TABLE[:1000], TABLE[1000:].assign(ts=TABLE.ts[1000:] + DAY)])
    records = iter(frame.to_dict("records"))
    windows = hourly().windows(records)
    read = [next(windows) and len(frame) - records.__length_hint__() for _ in range(3)]
    # 366 steps of 10 seconds are 61 minutes, and the median is the fifth row from the end.
    assert read == [372, 732, 1000 + 366 + 5]


@pytest.mark.parametrize("rows_a_day", [1, 40])
def test_a_stream_of_plain_days_closes_hourly_windows(rows_a_day):
    frame = TABLE[: 12 * rows_a_day]
    model = feed(hourly(keep=None), frame.assign(ts=START + DAY * (frame.index // rows_a_day)))
    assert (model.skipped, model.latest().start) == ({}, START + 11 * DAY)
    assert model.watermark > START + 6 * DAY


@pytest.mark.parametrize("first", [0, 700])
def test_a_clock_that_was_misled_for_long_goes_back(first):
    """The wrong times last just long enough to be believed, or else they begin the stream."""
    mixed, honest = with_wild(TABLE, range(first, first + (400 if first else 100)), "a day ahead")
    model = hourly(keep=2)
    given = {
        window.start: window.model.n
        for window in model.windows(mixed[at : at + 100] for at in range(0, 3000, 100))
    }
    assert 0 < model.skipped["late"] < 420
    for start, n in list(counts(honest).items())[-4:]:
        assert given[start] == n
    assert model.latest().start == START + 8 * HOUR
    assert "has gone back" in model.warnings[0]


def test_a_backfill_does_not_take_the_clock_back_and_the_advice_names_the_grace():
    model = feed(hourly(), pd.concat([TABLE[2000:], TABLE[:1900]]))
    assert model.skipped["late"] == 1900
    assert "raise grace=" in model.warnings[0]


def test_a_file_in_the_order_of_its_months_as_text_does_not_take_the_clock_back():
    frame = table(365 * 4, seconds=6 * 3600).assign(ts=lambda rows: rows.ts - 59 * DAY)  # all of 2025
    frame = frame.sort_values("ts", key=lambda ts: ts.dt.month.astype(str), kind="stable")
    model = feed(ib.Windowed(template(), "1d", time="ts", grace="1h"), frame)
    assert model.skipped == {"late": frame.ts.dt.month.between(2, 9).sum()}


def test_wild_panes_do_not_crowd_out_honest_ones():
    mixed, honest = with_wild(TABLE, range(20, 3000, 20), "anywhere ahead", np.random.default_rng(0))
    model = feed(ib.Windowed(template(on_limit="skip"), "1h", time="ts", grace="1m", max_panes=20), mixed)
    assert sizes_within(model, honest) == counts(honest)
    assert model.skipped["too_many_panes"] > 100


@pytest.mark.parametrize("order", ["shuffled", "reversed", "by store"])
def test_rows_in_no_order_have_the_same_latest_window(order):
    mixed, _ = with_wild(TABLE[:2890], range(0, 2880, 25), "2096")
    rows = {"shuffled": mixed.sample(frac=1, random_state=0), "reversed": mixed[::-1]}.get(order)
    model = feed(hourly(grace=None), mixed.sort_values("store", kind="stable") if rows is None else rows)
    assert model.latest().start == START + 8 * HOUR


def test_a_state_of_the_last_release_that_is_stuck_in_2096_goes_back():
    """It was fed the first 1,000 rows, of which 800 to 804 were stamped 2096."""
    model = ib.load(Path(__file__).parents[1] / "fixtures" / "v2-stuck.iboss")
    assert (model.n, model.skipped) == (805, {"late": 195})
    model.update(TABLE[1000:])
    assert (model.n, model.skipped) == (2805, {"late": 195})
    assert sizes_within(model, TABLE) == counts(TABLE[1000:])
    assert model.latest().start == START + 8 * HOUR


def test_days_that_have_forgotten_nothing_merge_whole():
    monday = feed(hourly().clone("monday"), TABLE[:2880])
    tuesday = feed(hourly().clone("tuesday"), TABLE[:2880].assign(ts=TABLE.ts + DAY))
    for both in (monday + tuesday, tuesday + monday):
        assert ([n for _, _, n in both.sizes()], both.warnings) == ([360] * 16, [])


@pytest.mark.parametrize(("burst", "ahead", "whole"), [(70, "12h", True), (700, "30D", False)])
@pytest.mark.parametrize("keep", [0, 10])
def test_a_burst_that_moves_the_clock_leaves_the_same_windows_for_any_batching(burst, ahead, whole, keep):
    frame = table(640 if whole else 1800, seconds=60)
    is_wild = (frame.index >= 300) & (frame.index < 300 + burst)
    mixed = frame.assign(ts=frame.ts.mask(is_wild, frame.ts + pd.Timedelta(ahead)))
    found = []
    for size in (len(frame), 50, 333):
        model = hourly(keep=keep)
        model.consume(mixed[at : at + size] for at in range(0, len(frame), size))
        found.append((model.sizes(), model.skipped, model.forgotten_before))
    assert found[0] == found[1] == found[2]
    assert "has gone back" in model.warnings[0]
    if whole and keep:  # a jump that is in doubt makes it forget nothing
        assert not model.has_forgotten
