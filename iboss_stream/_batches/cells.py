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
# Neither 007 nor 12E4 matches: a leading zero, or an exponent with no sign or point, is the mark of a code.
_NUMBER = re.compile(
    r"[-+]?(?:(?:0|[1-9]\d*)(?:[eE][-+]\d{1,3})?|(?=\.?\d)(?:0|[1-9]\d*)?\.\d*(?:[eE][-+]?\d{1,3})?)", re.A
)
_ISO_TIME = re.compile(
    r"(\d{4}-\d\d-\d\d[ T]\d\d:\d\d(?::\d\d)?)(?:(?<=:\d\d:\d\d)\.(\d+))? ?(Z|UTC|[-+]\d\d(?::?\d\d)?)?", re.A
)
_PANDAS_DURATION = re.compile(r"(-?\d{1,8}) days \+?(\d\d):(\d\d):(\d\d(?:\.\d{6})?)")
_FIRST_CHARACTERS = frozenset("0123456789+-.")  # of all that these patterns match
# A shortcut for the usual labels: words, whole numbers, short decimals that end in no zero, and other dates
# than ISO's, which come as labels under a `time_format`.
_IS_OWN_NAME = re.compile(
    r"(?!(?i:true|false)\Z)[a-zA-Z].*(?<!\s)|[0-9]+|[1-9][0-9]{0,6}\.[0-9]{0,4}[1-9]"
    r"|(?:[0-9][0-9]?([-/.])\w+\1|[0-9]{4}/).*(?<!\s)"
).fullmatch
_SURE_DIGITS = 15  # a float holds any number of so many
_WIDENED_LENGTH = 14  # 0.1 in 32 bits is 0.10000000149011612 in 64. Nobody types a label so long.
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
    return (
        isinstance(value, str | bytes | memoryview)
        or not hasattr(value, "__len__")
        or getattr(value, "ndim", 1) == 0
    )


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
    if (
        type(value).__name__ == "MonthDayNano"
    ):  # an INTERVAL, whose month has 30 days in DuckDB and PostgreSQL
        return Seconds((value.months * 30 + value.days) * 86_400 + value.nanoseconds / 1e9)
    if isinstance(value, bytes | bytearray | memoryview | complex | np.complexfloating | np.ndarray):
        return None
    try:
        return value if isinstance(value, Seconds) else float(value)
    except OverflowError:
        return math.inf
    except (TypeError, ValueError):
        return _seconds(value.start_time) if type(value).__name__ == "Period" else None  # of pandas


def to_label(value: object) -> str | None:
    """The cell's name, or None if it is empty. 1.5, "1.50" and Decimal("1.500") have one.

    Saved state holds these names and their hashes, so to change this rule is to change the state format.
    """
    if type(value) is str and _IS_OWN_NAME(value):
        return value
    return _float_name(value) if type(value) is float and math.isfinite(value) else key_name(as_text(value))


def key_name(text: str | None) -> str | None:
    """The one spelling of a number, a time or a duration. Any other text stays as it is."""
    if not text or text[0] not in _FIRST_CHARACTERS or text.isdigit():
        return text
    if _NUMBER.fullmatch(text):
        return _number_name(text)
    if parts := _ISO_TIME.fullmatch(text):
        return _time_name(*parts.groups("")) or text
    if parts := _PANDAS_DURATION.fullmatch(text):
        days, hours, minutes, seconds = map(float, parts.groups())
        return str(dt.timedelta(days, seconds, hours=hours, minutes=minutes))
    return text


def _time_name(clock: str, fraction: str, offset: str) -> str | None:
    """As Python prints it, but in UTC if it has a zone. A midnight is its day. None if it is no time."""
    try:
        moment = dt.datetime.fromisoformat(clock + offset.replace("UTC", "Z"))
        name = str(moment.astimezone(dt.UTC).replace(tzinfo=None) if offset else moment)
    except (ValueError, OverflowError):
        return None
    fraction = fraction.rstrip("0")
    return f"{name}.{fraction:0<6}" if fraction else name.removesuffix(" 00:00:00")


def _number_name(text: str) -> str:
    """That of the float which the text was printed from. One with more digits than a float keeps them."""
    value = float(text)
    if len(text) > _SURE_DIGITS or not 0 < abs(value) < math.inf:
        exact = decimal.Decimal(text)
        digits = len(exact.as_tuple().digits)
        is_long_id = abs(value) >= 2**53 and "e" not in text.lower()
        if is_long_id or exact not in map(decimal.Decimal, (repr(value), f"{value:.{digits - 1}e}")):
            plain = f"{exact:f}"
            return plain.rstrip("0").rstrip(".") if "." in plain else plain
    return _float_name(value)


def _float_name(value: float) -> str:
    if value.is_integer():
        return str(int(value))
    name = repr(value)
    is_widened = len(name) >= _WIDENED_LENGTH and float(np.float32(value)) == value
    return repr(float(str(np.float32(value)))) if is_widened else name


def as_text(value: object) -> str | None:
    """The cell as it is spelt. None if it is empty, or has no text that would be the same next time."""
    if isinstance(value, str):
        text = value.strip()
        return text.lower() if text.lower() in TRUTH_WORDS else text or None
    if is_missing(value) or (is_scalar(value) and _is_nan(value)) or is_nameless(value):
        return None
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    if isinstance(value, memoryview | bytearray):
        return str(bytes(value))
    return None if type(value) in (list, dict) and _is_deep(value) else str(value)


def is_nameless(value: object) -> bool:
    """Whether an object prints as its address, as do those of a class that says nothing else."""
    kind = type(value)
    return kind.__repr__ is object.__repr__ and kind.__str__ is object.__str__


def _is_nan(value: Any) -> bool:
    return value.is_nan() if isinstance(value, decimal.Decimal) else bool(value != value)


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


def to_key(value: Any, name: str | None) -> Any:
    """The cell as the key of the group of that name: a plain number, truth value or date, or else text."""
    if type(value) is int:  # the commonest key of all, and the rest takes ten times as long
        return value
    key: Any = as_text(value)
    if hasattr(value, "to_pydatetime"):
        value = value.to_pydatetime()
    if isinstance(value, np.generic):
        value = value.item()
    if type(value) is float and math.isfinite(value):
        key = float(str(name))  # 0.1, also if it came in 32 bits
    elif type(value) in (int, bool, dt.date, dt.datetime):
        key = value
    # A conversion may have lost something, such as nanoseconds. Then the name is the truer key.
    return key if to_label(key) == name else name


def steady(cell: Any) -> Any:
    """The cell's present value, if it is an array of no dimensions, which its owner could change."""
    if getattr(cell, "ndim", None) != 0 or isinstance(cell, np.generic) or is_missing(cell):
        return cell
    return cell[()] if isinstance(cell, np.ndarray) else cell.item()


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
