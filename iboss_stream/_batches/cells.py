"""What a single cell means, whichever source it comes from."""

from __future__ import annotations

import datetime as dt
import decimal
import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

MISSING_WORDS = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "nat", "null", "none", "nil", "\\n"}
    | {"-", "--", ".", "?", "missing"}
)
"""Spellings of an empty cell, in lower case."""
TRUTH_WORDS = {"true": 1.0, "false": 0.0}
# A whole number written as 3.0, or a day written with its midnight.
_PADDED = re.compile(r"(-?\d+)\.0+|(\d{4}-\d\d-\d\d)[ T]00:00:00(?:\.0+)?")
_PANDAS_DURATION = re.compile(r"(-?\d{1,8}) days \+?(\d\d):(\d\d):(\d\d(?:\.\d{6})?)")
_TIMES = (dt.date, dt.timedelta, np.datetime64, np.timedelta64)
MAX_DEPTH = 32
"""How deeply lists and dicts may nest in a record, far below Python's limit on recursion."""


class Seconds(float):
    """A cell that was a date, a time or a duration. It counts only in a column of such cells."""


class NaiveSeconds(Seconds):
    """A date, or a time that named no zone, read as if in UTC."""


@dataclass(frozen=True)
class Instant:
    """A NumPy datetime that is known to be in UTC. A bare one names no zone."""

    time: np.datetime64

    def __str__(self) -> str:
        return str(self.time)


def in_utc(dtype: Any) -> np.dtype:
    """The type of an array whose datetimes are all such."""
    return np.dtype(dtype, metadata={"utc": True})


def is_in_utc(dtype: np.dtype) -> bool:
    return "utc" in (dtype.metadata or {})


def is_missing(value: object) -> bool:
    """None, or the marker of pandas or NumPy, which is known by name so that pandas need not be imported."""
    return value is None or type(value).__name__ in ("NAType", "NaTType", "MaskedConstant")


def is_scalar(value: object) -> bool:
    """Whether a value is one cell, rather than a row or a column of them."""
    return isinstance(value, str | bytes) or not hasattr(value, "__len__") or getattr(value, "ndim", 1) == 0


def to_number(value: Any) -> float | None:
    """The cell as a float: NaN if it is empty, None if it is no number. Times become `Seconds`."""
    if isinstance(value, str):
        word = value.strip().lower()
        if word in MISSING_WORDS:
            return math.nan
        try:
            return None if "_" in word else float(word)  # Python alone reads 1_000 as a number
        except ValueError:
            return TRUTH_WORDS.get(word)
    if is_missing(value):
        return math.nan
    if isinstance(value, np.ndarray) and not value.ndim:
        return to_number(value[()])
    if isinstance(value, _TIMES):
        return _seconds(value)
    if isinstance(value, Instant):
        return Seconds(seconds_since_1970(value.time))
    if isinstance(value, bytes | complex | np.complexfloating | np.ndarray):
        return None
    try:
        return value if isinstance(value, Seconds) else float(value)
    except OverflowError:
        return math.inf
    except (TypeError, ValueError):
        return _seconds(value.start_time) if type(value).__name__ == "Period" else None  # of pandas


def to_label(value: object) -> str | None:
    """The cell as the name of a level. 3, 3.0 and "3" are one level, as are True and "true"."""
    if isinstance(value, str):
        text = value.strip()
        return text.lower() if text.lower() in TRUTH_WORDS else text or None
    if is_missing(value) or (is_scalar(value) and _is_nan(value)):
        return None
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return None if type(value) in (list, dict) and _is_deep(value) else str(value)


def _is_deep(value: Any) -> bool:
    """JSON can nest a cell so deeply that whether `str` can write it out depends on who is calling."""
    level = [value]
    for _ in range(MAX_DEPTH):
        inner = (cell for each in level for cell in (each.values() if type(each) is dict else each))
        # Each container is visited once a level, however many others share it.
        level = list({id(cell): cell for cell in inner if type(cell) in (list, dict)}.values())
        if not level:
            return False
    return True


def key_name(label: str | None) -> str | None:
    """A label as the name of a group. Text files write 3 as 3.0 beside a gap, and a day with its midnight."""
    if not label:
        return label
    if " days " in label and (parts := _PANDAS_DURATION.fullmatch(label)):
        days, hours, minutes, seconds = map(float, parts.groups())
        return str(dt.timedelta(days, seconds, hours=hours, minutes=minutes))
    if label[-1] == "0" and (match := _PADDED.fullmatch(label)):
        return match[1] or match[2]
    return label


def steady(cell: Any) -> Any:
    """The cell's present value, if it is an array of no dimensions, which its owner could change."""
    if getattr(cell, "ndim", None) != 0 or isinstance(cell, np.generic) or is_missing(cell):
        return cell
    return cell[()] if isinstance(cell, np.ndarray) else cell.item()


def _is_nan(value: Any) -> bool:
    return value.is_nan() if isinstance(value, decimal.Decimal) else bool(value != value)


def to_key(value: Any) -> Any:
    """The cell as a group's key: as it stood if it is a plain number, truth value or date, else its label."""
    label = to_label(value)
    if hasattr(value, "to_pydatetime"):
        value = value.to_pydatetime()
    if isinstance(value, np.generic):
        value = value.item()
    is_finite_float = type(value) is float and math.isfinite(value)
    is_plain = is_finite_float or type(value) in (int, bool, dt.date, dt.datetime)
    # The conversions may have lost something, such as nanoseconds. Then the label is the truer key.
    return value if is_plain and to_label(value) == label else label


def _seconds(value: Any) -> Seconds:
    """The length of a duration, or the time since 1970, which is cut to whole microseconds."""
    if isinstance(value, dt.timedelta | np.timedelta64):
        return Seconds(np.timedelta64(value) / np.timedelta64(1, "s"))
    if isinstance(value, dt.datetime) and value.tzinfo is not None:
        return Seconds(dt.datetime.timestamp(value))  # the method of pandas would round nanoseconds up
    return NaiveSeconds(seconds_since_1970(np.datetime64(value)))


def seconds_since_1970(times: Any) -> Any:
    """Of NumPy's datetimes. A float cannot hold nanoseconds, and rounding them up could change the day."""
    if np.datetime_data(times.dtype)[0] == "ns":
        times = times.astype("M8[us]")
    return (times - np.datetime64(0, "s")) / np.timedelta64(1, "s")
