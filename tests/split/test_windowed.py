import datetime as dt
import itertools
import statistics
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import iboss_stream as ib
from tests.split.support import START, assert_offline, feed, table, template

TABLE = table(1500)
HOUR, DAY = pd.Timedelta("1h"), pd.Timedelta("1D")
CUTS = st.lists(st.integers(0, 1500), max_size=5)
few = settings(max_examples=10, phases=[Phase.generate])


def hourly(model=None, **options):
    return ib.Windowed(template() if model is None else model, "1h", **{"time": "ts", **options})


def within(frame, window):
    return frame[(frame.ts >= window.start) & (frame.ts < window.end)]


def late(times, size, step, grace):
    """The documented rule for a stream with no gap, a row at a time."""
    clock, found = None, []
    for at, time in enumerate(times):
        found.append(clock is not None and time.floor(step) + size + grace < clock)
        if at >= 4:
            median = statistics.median_low(
                [pd.Timestamp.min.tz_localize("UTC")] * (8 - at) + times[max(at - 8, 0) : at + 1]
            )
            clock = median if clock is None else max(clock, median)
    return np.array(found)


def jittered(seed):
    delays = np.random.default_rng(seed).pareto(1.0, len(TABLE)) * 120
    return TABLE.assign(ts=TABLE.ts - pd.to_timedelta(delays.clip(max=20_000).round(), "s"))


@few
@given(CUTS, st.integers(0, 3), st.integers(0, 1500), st.sampled_from(["1h", "20m"]))
def test_rows_in_any_order_give_the_offline_fit_for_any_batching_sharding_and_save(
    cuts, save_at, shard, step
):
    frame = TABLE.sample(frac=1, random_state=0)
    first, second = (
        feed(hourly(step=step), part, [min(cut, len(part)) for cut in cuts], save_at)
        for part in (frame[:shard], frame[shard:])
    )
    windows = list((first + second).windows())
    assert len(windows) == (5 if step == "1h" else 15) and not any(window.final for window in windows)
    for window in windows:
        assert window.end - window.start == HOUR
        assert_offline(window.model, within(frame, window))


@few
@given(CUTS, st.integers(0, 3), st.integers(0, 5), st.sampled_from(["1h", "20min"]))
def test_lateness_follows_the_rule_for_any_batching_and_save(cuts, save_at, seed, step):
    frame = jittered(seed)
    too_late = late(frame.ts.tolist(), HOUR, step, pd.Timedelta("2min"))
    recent = feed(hourly(step=step, grace="2m", keep=100), frame, cuts, save_at)
    assert recent.skipped == {"late": too_late.sum()} and recent.n == (~too_late).sum()
    for window in recent.windows():
        assert_offline(window.model, within(frame[~too_late], window))


@pytest.mark.parametrize("size", [1, 70, 5000])
@pytest.mark.parametrize("step", ["1h", "20min"])
def test_the_last_that_is_given_of_each_window_holds_its_own_rows(size, step):
    frame = jittered(1)
    on_time = frame[~late(frame.ts.tolist(), HOUR, step, pd.Timedelta(0))]
    source = (
        iter(frame.to_dict("records"))
        if size == 1
        else (frame[at : at + size] for at in range(0, 1500, size))
    )
    given = list(hourly(ib.Grouped(template(), "store"), step=step, grace="0s", keep=0).windows(source))
    last = {window.start: window for window in given}
    assert len(given) == len(last) or step != "1h"
    assert sum(window.model.n for window in last.values()) == len(on_time) * (HOUR // pd.Timedelta(step))
    for window in last.values():
        assert window.final
        for key, rows in within(on_time, window).groupby("store"):
            assert_offline(window.model[key], rows)


@pytest.mark.parametrize(
    ("model", "read"),
    [
        (lambda: hourly(grace="1m"), [372, 732]),
        (lambda: ib.Windowed(ib.Selector(target="y"), 100), [100, 200]),
    ],
)
def test_a_window_is_given_with_the_row_that_closes_it(model, read):
    records = iter(TABLE.to_dict("records"))
    windows = model().windows(records)
    assert [next(windows) and 1500 - records.__length_hint__() for _ in read] == read


@few
@given(CUTS, st.integers(0, 3))
def test_windows_by_rows_count_usable_rows(cuts, save_at):
    frame = TABLE.assign(a=TABLE.a.mask(TABLE.index % 7 == 0))
    recent, usable = feed(ib.Windowed(template(), 300, 100, keep=3), frame, cuts, save_at), frame.dropna()
    assert [(w.start, w.end, w.final) for w in recent.windows()] == [
        (at, at + 300, at <= 900) for at in range(700, 1300, 100)
    ]
    for window in recent.windows():
        assert_offline(window.model, usable[window.start : window.end])
    assert (recent.latest().start, recent.n, recent.forgotten_before) == (1000, len(usable), 700)
    with pytest.raises(ib.MergeError, match="one stream"):
        recent + recent


def test_a_wild_value_is_gone_once_its_window_is():
    frame = TABLE.assign(a=TABLE.a.mask(TABLE.index == 10, 1e9))
    assert_offline(feed(ib.Windowed(template(), 100, 10), frame[:300]).latest().model, frame[200:300])


@pytest.mark.parametrize("grace", [None, "1m"])
@pytest.mark.parametrize("rows", [[0], [700], [1499], [600, 601, 602, 603], list(range(5, 1500, 3))])
@pytest.mark.parametrize("wild", [START + DAY, pd.Timestamp(0, tz="UTC")])
def test_wild_times_cost_no_honest_row_and_do_not_take_the_latest_window(grace, rows, wild):
    frame = TABLE.assign(ts=TABLE.ts.mask(TABLE.index.isin(rows), wild))
    recent = feed(hourly(grace=grace), frame)
    assert recent.latest().start == START + 4 * HOUR and not recent.latest().final
    assert recent.watermark == (grace and START + 4 * HOUR)
    for at in range(5):
        window = recent.window(START + at * HOUR)
        assert_offline(window.model, within(frame, window))


def test_after_a_real_gap_yesterday_is_used_only_within_the_grace():
    later = TABLE[20:60].assign(ts=START + DAY + HOUR * np.arange(40))
    frame = pd.concat([TABLE[:20], later, TABLE[60:61]])
    assert feed(hourly(grace="22h"), frame).skipped == {"late": 1}
    recent = feed(hourly(grace="3d"), frame)
    assert (recent.n, recent.latest().start) == (61, later.ts.max())


@pytest.mark.parametrize("rows", [1, 3, 361, 1500])
def test_the_last_window_can_be_read_when_the_stream_goes_quiet(rows):
    recent = feed(hourly(grace="0s"), TABLE[:rows])
    assert recent.latest().start == TABLE.ts[rows - 1].floor("h")
    assert recent.estimate().n == len(within(TABLE[:rows], recent.latest()))


def test_each_stream_has_its_own_clock_and_a_window_is_final_once_all_have_passed_it():
    ahead, behind = (
        feed(hourly(grace="0s").clone(name), rows)
        for name, rows in (("p", TABLE[::2]), ("q", TABLE[1:800:2]))
    )
    both = ahead + behind + hourly(grace="0s").clone("idle")
    assert (both.skipped, [window.final for window in both.windows()]) == (
        {},
        [True, True, False, False, False],
    )
    assert_offline(both.window(START).model, TABLE[:360])


@pytest.mark.parametrize(
    ("zone", "day", "hours"),
    [
        ("America/New_York", 9, 23),
        ("Europe/Oslo", 30, 23),
        ("Asia/Kolkata", 9, 24),
        ("America/Havana", 9, 23),
    ],
)
def test_days_are_cut_at_local_midnight(zone, day, hours):
    frame = table(24 * 40, seconds=3600)
    sizes = feed(ib.Windowed(template(), "1d", time="ts", timezone=zone), frame).sizes()
    assert {start.date(): n for start, _, n in sizes} == frame.ts.dt.tz_convert(
        zone
    ).dt.date.value_counts().to_dict()
    start, end, n = next(each for each in sizes if each[0].date() == dt.date(2025, 3, day))
    assert (start.tzinfo, end.timestamp() - start.timestamp(), n) == (ZoneInfo(zone), 3600 * hours, hours)


def test_weeks_begin_on_a_monday():
    sizes = feed(
        ib.Windowed(template(), "1w", time="ts", timezone="Europe/Oslo"), table(900, seconds=3600)
    ).sizes()
    assert {(start.weekday(), start.hour) for start, _, _ in sizes} == {(0, 0)}


def test_a_step_of_700_ms_far_from_the_epoch_and_equal_times():
    millis = 32_503_680_000_000 // 700 * 700 + np.arange(1400) // 2 * 100
    recent = feed(
        ib.Windowed(template(), "700ms", time="ts", grace="0s", time_unit="ms", keep=None),
        TABLE[:1400].assign(ts=millis),
    )
    assert (recent.skipped, [n for _, _, n in recent.sizes()]) == ({}, [14] * 100)
    assert recent.sizes()[0][0] == dt.datetime(1970, 1, 1, tzinfo=dt.UTC) + dt.timedelta(
        milliseconds=int(millis[0])
    )


SECONDS = (TABLE.ts - pd.Timestamp(0, tz="UTC")) // pd.Timedelta("1s")
SPELLINGS = {
    "naive": TABLE.ts.dt.tz_localize(None),
    "another zone": TABLE.ts.dt.tz_convert("Asia/Tokyo"),
    "ISO text": TABLE.ts.dt.tz_convert("Asia/Tokyo").map(pd.Timestamp.isoformat),
    **{unit: SECONDS * 1000**power for power, unit in enumerate(["s", "ms", "us", "ns"])},
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("route", ["memory", "t.csv", "t.parquet", "t.jsonl"])
def test_every_spelling_of_a_time_gives_the_same_windows(spelling, route, tmp_path):
    frame, recent, path = (
        TABLE.assign(ts=SPELLINGS[spelling]),
        hourly(ib.Selector(target="y")),
        tmp_path / route,
    )
    if route == "memory":
        feed(recent, frame, [1, 700])
    else:
        writers = {
            "t.csv": lambda: frame.to_csv(path, index=False),
            "t.parquet": lambda: frame.to_parquet(path),
            "t.jsonl": lambda: frame.to_json(path, orient="records", lines=True, date_format="iso"),
        }
        writers[route]()
        recent.consume(path)
    assert recent.features == ["a", "b"]
    assert recent.sizes() == [
        (START + at * HOUR, START + (at + 1) * HOUR, min(360, 1500 - 360 * at)) for at in range(5)
    ]


def test_a_row_without_a_usable_time_is_counted():
    times = [START, None, "yesterday", 1e30, START]
    recent = hourly()
    recent.update([{"a": 1, "b": 2, "y": 3, "ts": time} for time in times])
    assert (recent.n, recent.skipped) == (2, {"missing": 1, "not_numeric": 1, "out_of_bounds": 1})


@pytest.mark.parametrize("cuts", [(), (3, 500)])
def test_panes_past_the_limit_are_counted(cuts):
    recent = feed(hourly(template(on_limit="skip"), max_panes=2), TABLE, cuts)
    assert (recent.n, recent.skipped) == (720, {"too_many_panes": 780}) and "max_panes" in recent.warnings[0]
    assert feed(hourly(max_panes=2, grace="0s"), TABLE, cuts).n == 1500


def test_an_expired_key_leaves_nothing_behind():
    recent, sizes = hourly(ib.Grouped(template(), "store"), grace="0s", keep=1), []
    for day in range(4):
        recent.update(TABLE.assign(ts=TABLE.ts + day * DAY, store=TABLE.index + 10_000 * (day + 1)))
        sizes.append(len(recent.to_bytes()))
    assert recent.n == 6000 and max(sizes) < 1.01 * sizes[1]
    assert len(recent.sizes()) == 7  # two are from before the last gap, which is still in doubt


def test_forgetting_by_hand_makes_older_rows_late():
    recent = feed(hourly(), TABLE)
    recent.forget(START + 2.5 * HOUR)
    recent.update(TABLE[715:725])
    assert (recent.sizes()[0], recent.skipped) == ((START + 2 * HOUR, START + 3 * HOUR, 365), {"late": 5})
    with pytest.raises(KeyError):
        recent.window(START)


def test_a_resumed_source_does_not_give_closed_windows_again():
    recent = hourly(grace="0s")
    assert [w.start.hour for w in recent.windows(TABLE[:800])] == [0, 1, 2]
    again = ib.Windowed.from_bytes(recent.to_bytes())
    assert [(w.start.hour, w.model.n) for w in again.windows(TABLE[800:])] == [(2, 360), (3, 360), (4, 60)]
    assert again.keep == 10


def test_an_endless_source_is_read_no_further_than_asked():
    rows = ({"a": i % 5, "b": i % 7, "y": i} for i in itertools.count())
    assert [w.start for w in itertools.islice(ib.Windowed(template(), 2000).windows(rows), 3)] == [
        0,
        2000,
        4000,
    ]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hourly(step="7m"), "whole number of steps"),
        (lambda: hourly(step=5), "no duration"),
        (lambda: ib.Windowed(template(), "1 moon", time="ts"), "no duration"),
        (lambda: ib.Windowed(template(), 3600, time="ts"), "counts rows"),
        (lambda: hourly(timezone="Oslo"), "no time zone"),
        (lambda: hourly(step="1ms"), "max_panes"),
        (lambda: hourly(time=None).update(TABLE), r"name its column with time="),
        (lambda: hourly().update(TABLE.assign(ts=20250301)), "cannot tell the unit.*time_unit="),
        (lambda: hourly().latest(), "No rows have arrived"),
        (lambda: hourly() + hourly(grace="1m"), "different grace"),
    ],
)
def test_a_mistake_is_explained(call, message):
    with pytest.raises(ib.IBOSSError, match=message):
        call()


def test_a_first_time_in_another_unit_does_not_set_the_unit_of_the_rest():
    recent = feed(hourly(), TABLE.assign(ts=SECONDS.mask(TABLE.index == 0, SECONDS * 1000)))
    assert recent.sizes() == feed(hourly(), TABLE).sizes()


def test_a_state_saved_between_windows_still_forgets():
    recent = ib.Windowed(template(), 100, keep=2)
    states = [recent.to_bytes() for _ in recent.windows(TABLE[:400])]
    again = feed(ib.Windowed.from_bytes(states[0]), TABLE)
    assert (len(again.sizes()), again.has_forgotten) == (2, True)


def test_windows_of_many_steps_hold_their_own_rows_in_any_order_of_asking():
    frame = table(1500, seconds=4).drop(range(300, 420))  # 100 minutes, of which 8 are empty
    model = ib.Windowed(template(), "70m", "1m", time="ts")
    model.update(frame[:1000])
    model.latest()  # its merged panes are out of date after the next rows
    model.update(frame[1000:])
    windows = list(model.windows())
    assert len(windows) == 169
    for window in windows[::12]:
        assert_offline(window.model, within(frame, window))
        alone = ib.Windowed.from_bytes(model.to_bytes()).window(window.start)
        assert alone.model.to_bytes() == window.model.to_bytes()
