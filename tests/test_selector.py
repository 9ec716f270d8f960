import inspect
import itertools
import signal
import threading
import time
import typing

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import iboss_stream as ib
from tests.oracle import algorithm_1, linear_data

X, Y = linear_data(3000, 2)
RECORDS = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "y": Y}).to_dict("records")


def fed(rows=slice(None), **options):
    sel = ib.Selector(**options)
    sel.update(X[rows], Y[rows], position=rows.start)
    return sel


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 3, "features": ["a", "b"]}, "at least 4"),
        ({"k": 10.5}, "whole number"),
        ({"k": 10**9, "features": ["a"]}, "limit of 4 GiB"),
        ({"features": range(5001)}, "limit is 5,000"),
        ({"features": ["a", "a"]}, "twice"),
        ({"features": []}, "cannot be empty"),
        ({"features": ["y"], "target": "y"}, "also be a feature"),
        ({"features": ["depth"], "select_on": ["dpeth"]}, "did you mean 'depth'"),
        ({"features": ["depth"], "bounds": {"dpeth": (0, 1)}}, "did you mean 'depth'"),
        ({"bounds": {"a": (1, 0)}}, "no valid value"),
        ({"bounds": {"a": 1}}, r"\(low, high\)"),
        ({"on_invalid": "drop"}, "'skip' or 'raise'"),
        ({"formula": "y ~ a", "target": "y"}, "not both"),
        ({"threads": 0}, "threads"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(ib.OptionError, match=message):
        ib.Selector(**options)


def test_k_defaults_to_ten_rows_a_feature_and_at_least_1000():
    assert [ib.Selector(features=range(p)).k for p in (3, 150)] == [1000, 1500]


def test_a_named_series_names_the_target_and_is_no_feature():
    frame = pd.DataFrame(RECORDS).rename(columns={"y": "price"})
    est = ib.fit((frame, frame.price))
    assert (est.target, est.features) == ("price", ["a", "b"])


def test_a_refused_batch_leaves_the_selector_as_it_was():
    for sel in (ib.Selector(on_invalid="raise"), fed(on_invalid="raise")):
        before = sel.to_bytes()
        with pytest.raises(ib.InputError, match=rf"infinite value in 'x1' at position {sel.n + 2}"):
            sel.update([[99, 99], [1, 1], [1, np.inf]], [1, 2, 3])
        assert sel.to_bytes() == before


def test_a_strict_stream_stops_at_the_bad_record_and_can_go_on():
    sel, records = (
        ib.Selector(on_invalid="raise"),
        iter([*RECORDS[:10], {"a": 1, "b": "x", "y": 1}, *RECORDS[10:]]),
    )
    with pytest.raises(ib.InputError, match="'b' at position 10: 'x'"):
        sel.consume(records)
    assert sel.n == 10
    sel.consume(records)
    assert sel.n == 3000


def test_rows_before_a_failing_source_are_kept():
    def failing():
        yield from RECORDS[:123]
        raise KeyError("lost the connection")

    sel = ib.Selector()
    with pytest.raises(KeyError):
        sel.consume(failing())
    assert sel.n == 123


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"k": 50}, "different k: 1000 and 50"),
        ({"seed": 1}, "different seed"),
        ({"features": ["x1", "x0"]}, "different features"),
        ({"target": "z"}, "different target"),
        ({"full": True}, "different full"),
        ({"bounds": {"x0": (0, 9)}}, "different bounds"),
        ({"stream": "s"}, "positions 900 to 999 of stream 's'"),
    ],
)
def test_a_refused_merge_says_why_and_changes_nothing(other, message):
    sel = fed(slice(0, 1000), stream="s")
    before = sel.to_bytes()
    with pytest.raises(ib.MergeError, match=message):
        sel.merge(fed(slice(900, 2000), **other))
    assert sel.to_bytes() == before


def test_a_stream_cannot_come_in_twice_by_way_of_an_earlier_merge():
    a, b = fed(stream="a"), fed(stream="b")
    with pytest.raises(ib.MergeError, match="'b'"):
        ib.Selector.from_bytes((a + b).to_bytes()).merge(b)
    with pytest.raises(ib.MergeError, match="itself"):
        a.merge(a)


def test_a_merged_selector_goes_on_like_one_that_saw_everything():
    first, empty = fed(slice(0, 1000), k=40, stream="s"), ib.Selector(stream="s")
    empty.merge(first + fed(slice(1000, 2000), k=40, stream="s"))
    empty.update(X[2000:], Y[2000:])
    assert empty.subdata().position.tolist() == algorithm_1(X, 40)
    assert empty.estimate().intercept == pytest.approx(fed(k=40).estimate().intercept, rel=1e-12)
    assert first.n == 1000


def test_another_thread_sees_every_row_while_the_source_is_blocked():
    sel, waiting, go = ib.Selector(), threading.Event(), threading.Event()

    def slow():
        yield from RECORDS[:77]
        waiting.set()
        go.wait(60)
        yield from RECORDS[77:]

    reader = threading.Thread(target=sel.consume, args=(slow(),))
    reader.start()
    assert waiting.wait(60)
    n = sel.estimate().n
    go.set()
    reader.join()
    assert (n, sel.n) == (77, 3000)


@pytest.mark.parametrize("batched", [False, True])
def test_estimates_taken_while_rows_arrive_are_those_of_a_prefix(batched):
    X, y = linear_data(60_000, 2)
    sel, taken = ib.Selector(k=20), {}

    def rows():
        for start in range(0, 60_000, 500):
            part = slice(start, start + 500)
            yield from (
                [(X[part], y[part])] if batched else zip(X[part].tolist(), y[part].tolist(), strict=True)
            )
            time.sleep(0.001)

    reader = threading.Thread(target=sel.consume, args=(rows(),))
    reader.start()
    while reader.is_alive():
        if sel.n > 5:
            est = sel.estimate()
            taken[est.n] = est
    assert sel.n == 60_000 and len(taken) > 2
    for n, est in list(taken.items())[:: len(taken) // 20 + 1]:
        expected = ib.fit((X[:n], y[:n]), k=20)
        assert_allclose([est.intercept, *est.coef], [expected.intercept, *expected.coef], rtol=1e-9)


@pytest.mark.parametrize(
    "source", [lambda: iter(RECORDS), lambda: (X, Y), lambda: [(X[:10], Y[:10]), (X[10:], Y[10:])]]
)
@pytest.mark.parametrize(
    ("every", "counts"), [(1100, [1100, 2200, 3000]), (1500, [1500, 3000]), (5000, [3000])]
)
def test_watch_refreshes_by_count_and_ends_with_the_final_estimate(source, every, counts):
    estimates = list(ib.watch(source(), every=every, k=40))
    assert [est.n for est in estimates] == counts
    assert_allclose(estimates[0].coef, ib.fit((X[: counts[0]], Y[: counts[0]]), k=40).coef)


def test_watch_reads_no_further_than_it_is_asked_to():
    endless = ({"a": i, "y": 2 * i} for i in itertools.count())
    assert [est.n for est in itertools.islice(ib.watch(endless, every=1), 3)] == [1, 2, 3]
    assert next(endless)["a"] == 3


def test_watch_refreshes_by_the_clock(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr("iboss_stream._intake.feed.monotonic", lambda: clock[0])

    def one_a_second():
        for record in RECORDS[:25]:
            clock[0] += 1
            yield record

    assert [est.n for est in ib.watch(one_a_second(), seconds=10)] == [10, 20, 25]


@pytest.mark.parametrize(
    "options", [{"every": 0}, {"seconds": -1}, {"method": "best"}, {"kk": 5}, {"delimiter": ";"}]
)
def test_watch_refuses_bad_options_before_reading(options):
    records = iter(RECORDS)
    with pytest.raises(ib.OptionError):
        next(ib.watch(records, **options))
    assert len(list(records)) == 3000


def test_the_subdata_frame_keeps_the_users_column_names():
    frame = fed(k=10, features=["position", "b"]).subdata().to_frame()
    assert frame["position"].to_list() == X[frame["position_"], 0].tolist()


@pytest.mark.parametrize(
    "source", [lambda: [{"a": X[:, 0], "b": X[:, 1], "y": Y}] * 3, lambda: iter(RECORDS)]
)
def test_ctrl_c_as_the_kernel_returns_leaves_a_consistent_selector(source, monkeypatch):
    from iboss_stream._sketch import driver

    def interrupted(*arguments, scan=driver.scan):
        failures = scan(*arguments)
        if sel._intake._state.position:
            signal.raise_signal(signal.SIGINT)
        return failures

    sel = ib.Selector()
    monkeypatch.setattr(driver, "scan", interrupted)
    with pytest.raises(KeyboardInterrupt):
        sel.consume(source())
    assert sel.n == sel.position in (2000, 6000)
    assert sel.estimate().predict([X[: sel.n].mean(axis=0)]) == pytest.approx(Y[: sel.n].mean())


def routed(rows, **options):
    sel = ib.Selector(k=40, stream="s", **options)
    for part in np.array_split(rows, 3):
        sel.update(X[part], Y[part], position=part)
    return sel


def test_rows_of_one_stream_that_were_routed_apart_merge_into_the_one_pass():
    whole, way = fed(k=40, stream="s"), np.random.default_rng(0).integers(3, size=3000)
    a, b, c = (ib.Selector.from_bytes(routed(np.flatnonzero(way == at)).to_bytes()) for at in range(3))
    for rows in (ib.Selector.subdata, ib.Selector.sample):
        assert rows(c + a + b).to_dict() == rows(whole).to_dict()
    for twice in (b, whole, fed(slice(5, 900), k=40, stream="s")):
        with pytest.raises(ib.MergeError, match="count twice"):
            (a + b).merge(twice)


def test_a_clone_is_empty_and_a_note_reaches_the_warnings():
    sel = fed(k=40)
    twin = sel.clone("other")
    twin.note("The sensor was moved.")
    assert (twin.n, twin.stream, twin.options) == (0, "other", sel.options)
    assert "The sensor was moved." in (sel + twin).estimate().warnings


@pytest.mark.parametrize("function", [ib.fit, ib.watch])
def test_the_typed_keywords_are_those_that_work(function):
    from iboss_stream._read.files.options import ReadOptions

    keywords = typing.get_args(typing.get_type_hints(function)["options"])[0].__annotations__
    assert set(keywords) == {
        *inspect.signature(ib.Selector).parameters,
        *inspect.signature(ReadOptions).parameters,
    }


def test_every_option_is_a_keyword_of_fit_and_has_the_default_of_saved_state():
    from iboss_stream._options import ModelKeywords
    from iboss_stream._state.options import Options

    parameters = inspect.signature(ib.Selector).parameters
    assert set(parameters) == set(ModelKeywords.__annotations__)
    defaults = {name: each.default for name, each in parameters.items() if name not in ("stream", "threads")}
    of_a_half_life = dict.fromkeys(["half_life", "time", "time_unit"])  # reported only if it is given
    assert defaults == vars(Options()) == ib.Selector().options | of_a_half_life
