"""`rolling`: the coefficients after every row, and the prediction made before it."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any, Unpack

import narwhals as nw
import numpy as np

from iboss_stream._api.base import Model, state_of
from iboss_stream._api.tidy import of_one_type
from iboss_stream._design.formula import parse
from iboss_stream._errors import OptionError, option
from iboss_stream._inference.fits.rolling import Horizon, rolling_fits
from iboss_stream._inference.results.tables import to_native
from iboss_stream._options import (
    Duration,
    RollingKeywords,
    TimeUnit,
    check_integer,
    split_keywords,
    unused_name,
)
from iboss_stream._state.grouping import Grouping
from iboss_stream._state.notes import no_data, notes_of
from iboss_stream._state.options import Options, check_span
from iboss_stream._state.row_log import RowLog
from iboss_stream._state.state import State
from iboss_stream._windows.event_times import TimeReader
from iboss_stream._windows.timegrid import duration
from iboss_stream._windows.windowing import check_time_options


def rolling(
    source: Any,
    *,
    window: int | Duration | None = None,
    half_life: float | Duration | None = None,
    by: str | Sequence[str] | None = None,
    time: str | None = None,
    time_unit: TimeUnit | None = None,
    min_rows: int = 1,
    backend: str = "polars",
    **options: Unpack[RollingKeywords],
) -> Any:
    """Fit least squares after every row, to the rows up to it. They are all held in memory.

    Parameters
    ----------
    source
        Anything that `Selector.consume` takes.
    window
        Fit the latest so many rows, or those that are less than a duration such as "30d" old. A row that is
        skipped for a missing value takes up its place, as in statsmodels' `RollingOLS`.
    half_life
        Or fit all rows, with weights that halve in so many usable rows, or in this duration.
    by
        A column of keys, or several. Each key's rows are a series of their own.
    time, time_unit
        The column of times, as for `Windowed`. Rows are taken in its order, and ties as they come.
    min_rows
        A fit of fewer usable rows is left out. By default there is one as soon as the rows determine it.
    backend : {"polars", "pandas", "pyarrow"}
        The library whose frame to make.
    **options
        `formula`, `features`, `target`, `weight`, `where`, `bounds`, `on_invalid`, `time_format`, `timezone`
        and `assume_timezone` as for `Selector` and, for files, those of `Selector.consume`.

    Returns
    -------
    DataFrame or Table
        A row for each of the source's, in its order: any keys, and the time in UTC; "intercept" and each
        slope, after the row; "_prediction", by the coefficients before it; and "_zscore", which is that
        prediction's error over its standard error. With normal errors that follows Student's t, so its tails
        are long while a fit has few rows.

        What the rows do not determine is null, or NaN in pandas. Of collinear columns that is the later
        one's slope, and the prediction for a row that breaks their relation. A row that `where` leaves out
        is all null.

    Raises
    ------
    OptionError, InputError, NoDataError
        As for `fit`. What an estimate would say of skipped rows comes as a `UserWarning`.
    LimitError
        If a window would take over 4 GiB. With p features each of its rows takes 8 (p + 2)² bytes.

    Examples
    --------
    >>> import iboss_stream as ib
    >>> rows = {"x": [0, 1, 2, 3], "y": [0, 2, 4, 9]}
    >>> ib.rolling(rows, formula="y ~ x", window=2)["x"].round(6).to_list()
    [None, 2.0, 2.0, 5.0]
    """
    own, read_options = split_keywords(options, RollingKeywords)
    to_native({}, backend)  # refuses a wrong one before the source is used up
    horizon, by_time = _horizon(window, half_life, min_rows, time)
    keys = () if by is None else Grouping.of(by, None).by
    model = Model(State.new(_options(own), RowLog(by=keys, reader=TimeReader.of(time, time_unit)), None), 1)
    check_time_options(model.options)
    if time_unit and time is None:
        raise OptionError(f"{option('time_unit')} needs {option('time')}")
    model.consume(source, **read_options)

    state = state_of(model)
    if not state.n:
        raise no_data(state)
    design = state.roles.design
    if window and not by_time and horizon.window < len(design.features) + design.has_intercept:
        raise OptionError(f"{option('window', window)} has fewer rows than the model has coefficients")
    table, places, in_series = state.store.gathered(state.position, design.features)
    results = _results(table, places, in_series, len(keys), horizon, by_time, design.has_intercept)
    for note in notes_of(state):
        warnings.warn(note, stacklevel=2)

    columns: dict[str, Any] = {}
    for name, numbers in zip(keys, places, strict=False):
        cells = of_one_type([cell for _, cell in state.store.keys[name].values()])
        columns[name] = np.fromiter([*cells, None], object)[np.maximum(numbers, -1)].tolist()
    if time is not None:
        columns[unused_name(str(time), columns)] = places[-1].view("datetime64[us]")
    # The user's columns keep their names, and ours give way. So does a slope whose column is a key too.
    names = [unused_name(name, design.features) for name in ("intercept", "_prediction", "_zscore")]
    named = list(zip([names[0], *design.features, *names[1:]], results, strict=True))
    for name, column in named[0 if design.has_intercept else 1 :]:
        columns[unused_name(name, columns)] = column
    # In polars NaN exceeds every number, so a search for large z-scores would find those that are missing.
    frame = nw.from_native(to_native(columns, backend))
    fitted = map(nw.nth, range(len(places), len(columns)))
    frame = frame.with_columns(nw.when(~each.is_nan()).then(each) for each in fitted).to_native()
    if all(map(nw.dependencies.is_pandas_dataframe, (source, frame))):
        frame.index = source.index
    return frame


def _horizon(window: Any, half_life: Any, min_rows: Any, time: str | None) -> tuple[Horizon, bool]:
    """And whether it is of time, and not of rows."""
    if (window is None) == (half_life is None):
        raise OptionError(f"give either {option('window')} or {option('half_life')}")
    name, given = ("half_life", half_life) if window is None else ("window", window)
    length = check_span(name, given)
    least = check_integer("min_rows", min_rows, 1)
    by_time = isinstance(length, str)
    if isinstance(length, str):
        if time is None:
            raise OptionError(f"{option(name, given)} needs a column of times, {option('time')}")
        length = duration(name, length)
    elif window and least > check_integer(name, length, 1):
        raise OptionError(f"{option('window', window)} never holds {option('min_rows', least)}")
    return Horizon(0, float(length), least) if window is None else Horizon(int(length), 0.0, least), by_time


def _options(given: dict[str, Any]) -> Options:
    options = Options(k=0, **given).checked()
    if (
        len(options.targets) > 1
        or options.key_columns
        or (options.formula and parse(options.formula).instruments)
    ):
        raise OptionError(
            "rolling fits one response by least squares, with no instruments or absorbed effects; "
            f"for effects, use C() or {option('by')}"
        )
    return options


def _results(
    table: np.ndarray,
    places: np.ndarray,
    in_series: np.ndarray,
    keys: int,
    horizon: Horizon,
    by_time: bool,
    has_intercept: bool,
) -> np.ndarray:
    """Sort the rows by key and time, fit them, and put the results back in the order of the source."""
    size = len(in_series)
    order = np.flatnonzero(in_series)
    if len(places):
        order = order[np.lexsort(places[::-1, order])]
    is_sorted = np.array_equal(order, np.arange(size))
    if not is_sorted:
        table = table.take(order, axis=1)
        places = places.take(order, axis=1)
    changes = np.flatnonzero(np.diff(places[:keys]).any(axis=0)) + 1
    # A skipped row takes its place in a window, as in statsmodels. It ages no other, as in `Selector`.
    clock = places[-1] if by_time else np.cumsum((table[0] > 0) | bool(horizon.window))
    fits = rolling_fits(table, clock, np.r_[0, changes, len(order)], horizon, has_intercept)
    if is_sorted:
        return fits
    results = np.full((len(fits), size), np.nan)
    for target, column in zip(results, fits, strict=True):
        target[order] = column
    return results
