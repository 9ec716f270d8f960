"""The ways in which people write a number, a time or a name."""

from __future__ import annotations

import functools
import math
import re
import unicodedata
from collections.abc import Callable, Iterable

from iboss_stream._batches.cells import MISSING_WORDS, to_label, to_number
from iboss_stream._batches.times import STARTS_WITH_DATE, parse_time

# The kinds of cell.
NUMBER = "number"
TIME = "time"
TEXT = "text"
EMPTY = "empty"

CURRENCIES = "$€£¥₹"
CURRENCY = re.compile(f"[{CURRENCIES}]")

# Typeset and full-width minus signs, points, commas, spaces and apostrophes.
_LOOKALIKES = str.maketrans("\u2212\u2013\uff0d\uff0e\uff0c\xa0\u202f\u2009\u2019", "---.,   '")
_MAX_LENGTH = 400  # longer than the largest float written out, and bounds the time that a match can take


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    """A number with signs or units on either side, groups of digits, and an exponent such as e5 or D+05."""
    thousands = rf"[1-9]\d{{0,2}}(?P<group>[{group} '])\d{{3}}(?:(?P=group)\d{{3}})*"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if group == "," else ""  # as in India: 12,34,567
    return re.compile(
        rf"(?P<before>[-+({CURRENCIES} ]*)"
        rf"(?P<digits>(?:\d+|{thousands}{lakhs})(?:[{decimal}]\d+)?|[{decimal}]\d+)"
        rf"(?:[eE](?P<power>[-+]?\d{{1,4}})|[dD](?P<fortran>[-+]\d{{1,4}}))?(?P<after>[-)%{CURRENCIES} ]*)"
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
# Labels with more groups of digits, or with plain spaces between them, are addresses and other codes.
_PUNCTUATED = {
    mark: re.compile(
        rf"-?(?:0|[1-9]\d*|[1-9]\d{{0,2}}(?:[{group}\xa0\u202f]\d{{3}}){{1,2}})(?:[{mark}]\d+)?", re.A
    )
    for mark, group in (".,", ",.")
}
# The sign, by what stands before and after the digits. Accountants write -5 as 5- or (5).
_SIGNS = {("", ""): "", ("+", ""): "", ("-", ""): "-", ("", "-"): "-", ("(", ")"): "-"}


def read_number(text: str, decimal: str) -> float | None:
    """The cell as a float, given the decimal mark: NaN if it is empty, None if it is no number."""
    if "." not in text or decimal == ".":
        if (value := to_number(text)) is not None:
            return value
    elif text.strip().lower() in MISSING_WORDS:
        return math.nan
    match = len(text) < _MAX_LENGTH and _PATTERNS[decimal].fullmatch(text.translate(_LOOKALIKES).strip())
    if not match:
        return None
    sign = _SIGNS.get((re.sub(r"[^-+(]", "", match["before"]), re.sub(r"[^-)]", "", match["after"])))
    units = re.sub(r"[-+() ]", "", match["before"] + match["after"])
    if sign is None or len(units) > 1:
        return None
    digits = re.sub(rf"[^\d{decimal}]", "", match["digits"]).replace(",", ".")
    power = int(match["power"] or match["fortran"] or 0)
    if units == "%":
        power -= 2  # in the exponent, since a division by 100 would round twice
    return float(f"{sign}{digits}e{power}")


def label_under(mark: str, text: str) -> str | None:
    """The name of a label in a file with this decimal mark, where 0,5 or 1,030 may be a number."""
    if _PUNCTUATED[mark].fullmatch(text.strip()):
        text = re.sub(rf"[^-\d{mark}]", "", text).replace(",", ".")
    return to_label(text)


def read_time(text: str) -> float | None:
    """Seconds since 1970: NaN if the cell is empty, None if it is no time or could be two."""
    text = text.strip()
    return math.nan if text.lower() in MISSING_WORDS else parse_time(text)


def read_written(cell: object) -> float | None:
    """`to_number`, and for text every spelling that has one meaning without a look at other cells."""
    if type(cell) is str and STARTS_WITH_DATE.match(cell):
        return read_time(cell)
    if (value := to_number(cell)) is not None or not isinstance(cell, str):
        return value
    mark = decimal_of(cell)
    if mark == "?":
        # 1.234 is read as Python would read it, but 1,234 may be above or below 2.
        return read_number(cell, ".") if "." in cell else None
    value = read_number(cell, mark or ".")
    return read_time(cell) if value is None else value


def column_rule(cells: Iterable[object]) -> Callable[[object], float | None]:
    """`read_written` with a look at the column, whose other cells may tell what 1,234 and 1.234 are."""
    texts = dict.fromkeys(cell for cell in cells if type(cell) is str)
    values = {text: read_written(text) for text in texts}
    if any("," in text for text in texts):
        marks = {text: decimal_of(text) for text in texts}
        shown = {"." if mark == "?" and "." in text else mark for text, mark in marks.items()} - {None, "?"}
        for text in (text for text, mark in marks.items() if mark == "?"):
            values[text] = read_number(text, *shown) if len(shown) == 1 else None  # type: ignore[arg-type]
    priced = {text: sign[0] for text in texts if values[text] is not None and (sign := CURRENCY.search(text))}
    first_currency = next(iter(priced.values()), None)
    values |= {text: None for text, sign in priced.items() if sign != first_currency}
    return lambda cell: values[cell] if type(cell) is str else read_written(cell)


def fold(name: str) -> str:
    """A name without what people do not see in it: case, stray spaces and the encoding of accents."""
    if name.isascii():  # the same, sooner
        return " ".join(name.lower().split())
    return " ".join(unicodedata.normalize("NFC", name).strip("\ufeff\u200b").casefold().split())


def kind_of_cell(text: str) -> str:
    """NUMBER under either decimal mark, EMPTY, TIME or TEXT."""
    return _remembered_kind(text) if len(text) < _MAX_LENGTH else _kind(text)


def _kind(text: str) -> str:
    for decimal in ".,":
        if (value := read_number(text, decimal)) is not None:
            return EMPTY if math.isnan(value) else NUMBER
    return TEXT if read_time(text) is None else TIME


# Words are slow to rule out, and every file of a folder has the same ones in its header.
_remembered_kind = functools.lru_cache(1024)(_kind)


def decimal_of(text: str) -> str | None:
    """The only decimal mark under which the cell is a number; '?' if it is two different numbers."""
    point = read_number(text, ".")
    comma = read_number(text, ",")
    if point is None:
        return None if comma is None else ","
    if comma is None:
        return "."
    return "?" if point != comma and not math.isnan(point) else None
