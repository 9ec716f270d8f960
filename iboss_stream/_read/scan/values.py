"""The value of one cell, in compiled code: a plain number, a word such as NA or true, or a strict ISO time.

Each reader takes the place where its cell starts, and returns where it ends. That is -1 for any spelling
that the rule for a cell might read otherwise.
"""

from __future__ import annotations

import math

import numpy as np
from numba import float64, int64, uint64
from numba.cpython.unsafe.numbers import leading_zeros

from iboss_stream._batches.cells import MISSING_WORDS, TRUTH_WORDS
from iboss_stream._jit import inlined, inner
from iboss_stream._read.scan.machine import byte_at, float_from_bits, high_product, lowest_bit, word_at

# What the spelling of a cell showed. They are bits, so that a column can collect them.
FRACTION = 1
"""A decimal mark that cannot be a separator of thousands."""
THREE_DECIMALS = 2
"""A mark that could be one, as in 1.234."""
TIME = 4
NO_ZONE = 8
"""A time with neither a Z nor an offset."""

_QUOTE, _PLUS, _MINUS, _POINT, _COLON, _SPACE, _ZERO = b'"+-.: 0'
_E, _T, _Z, _A = b"eTZA"
_ZEROS = int.from_bytes(b"00000000")
_LOWER_CASE = 32  # the bit that makes an ASCII letter small
_LOWEST, _HIGHEST = -342, 308  # the decimal exponents between which 19 digits can give a float
_MOST_DIGITS = 19  # that fit 64 bits
_EXACT_DIGITS = 15  # that fit a float
_TENS = 10 ** np.arange(_MOST_DIGITS, dtype=np.int64)
_MEANINGS = dict.fromkeys(sorted(MISSING_WORDS), math.nan) | TRUTH_WORDS
_WORDS = np.array([int.from_bytes(word.encode(), "big") for word in _MEANINGS], np.int64)
_WORD_VALUES = np.array(list(_MEANINGS.values()))
_LONGEST_WORD = 7
_DAYS_IN_MONTH = np.array([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
_FIRST_YEAR, _LAST_YEAR = 1700, 2249  # between these, microseconds since 1970 fit a float exactly


def _powers_of_five() -> np.ndarray:
    """The leading 128 bits of each, in two words. Those with a small negative exponent are rounded up."""
    words: list[int] = []
    for exponent in range(_LOWEST, _HIGHEST + 1):
        power = 5 ** abs(exponent)
        size = power.bit_length()
        bits = (power << 128) >> size if exponent >= 0 else (1 << size + 127) // power + (exponent >= -27)
        words += divmod(bits, 1 << 64)
    return np.array(words, np.uint64)


_POWERS_OF_FIVE = _powers_of_five()


@inlined
def _nearest_float(digits: int, exponent: int) -> int:
    """The bits of digits * 10**exponent by the Eisel-Lemire method, or 0 if that is no normal float."""
    if not _LOWEST <= exponent <= _HIGHEST:
        return uint64(0)
    one = uint64(1)
    at = uint64(2 * (exponent - _LOWEST))
    zeros = leading_zeros(digits)
    digits <<= zeros
    high = high_product(digits, _POWERS_OF_FIVE[at])
    low = digits * _POWERS_OF_FIVE[at]
    if high & uint64(511) == uint64(511):  # only then can the second word carry into the bits that are kept
        extra = high_product(digits, _POWERS_OF_FIVE[at + one])
        low += extra
        high += uint64(low < extra)
    dropped = (high >> uint64(63)) + uint64(9)
    kept = high >> dropped  # 53 bits, and one to round by
    if low <= one:
        # Exactly between two floats of which the lower is even, the lower is the nearest.
        kept -= uint64((-4 <= exponent <= 23) & (kept & uint64(3) == one) & (kept << dropped == high))
    binary = (217_706 * exponent >> 16) + int64(dropped) - int64(zeros) + 1076  # 217,706 / 2**16 is log2(10)
    return (uint64(binary) << uint64(52)) + ((kept + one) >> one) if 0 <= binary < 2045 else uint64(0)


@inlined
def _non_digits(word: int) -> int:
    """The top bit of each byte that is above 9. It may be wrong after the first of them."""
    return ((word + uint64(0x7676767676767676)) | word) & uint64(0x8080808080808080)


@inlined
def _eight_digits(word: int) -> int:
    """The number that they spell, from the lowest byte on. Neighbours join in three rounds."""
    word = (word * uint64(10) + (word >> uint64(8))) & uint64(0x00FF00FF00FF00FF)
    word = (word * uint64(100) + (word >> uint64(16))) & uint64(0x0000FFFF0000FFFF)
    return (word * uint64(10_000) + (word >> uint64(32))) & uint64(0xFFFFFFFF)


@inlined
def _digits(text: np.ndarray, at: int, value: int) -> tuple[int, int]:
    """Where a run of digits ends, and `value` with them appended. A loop by digits would be mispredicted."""
    while True:
        word = word_at(text, at) ^ uint64(_ZEROS)
        others = _non_digits(word)
        count = 8
        if others:
            count = lowest_bit(others) >> 3
            word = word << uint64(8) << uint64(56 - 8 * count)  # in two steps, as a shift by 64 is undefined
        value = value * uint64(_TENS[uint64(count)]) + _eight_digits(word)
        if others:
            return at + count, value
        at += 8


@inlined
def _as_float(digits: int, count: int, exponent: int) -> float:
    """digits * 10**exponent, where there are `count` digits. It is negative if that is no normal float."""
    if (count <= _EXACT_DIGITS) & (uint64(-exponent) <= uint64(_EXACT_DIGITS)) | (digits == uint64(0)):
        # Both are exact as floats, so the division rounds correctly.
        return float64(int64(digits)) / float64(_TENS[uint64(-exponent & _EXACT_DIGITS)])
    bits = _nearest_float(digits, exponent)
    return float_from_bits(bits) if bits else -1.0


@inlined
def read_decimal(text: np.ndarray, start: int, end: int, mark: int) -> tuple[bool, float, int]:
    """A shortcut for the usual number, with no exponent, in a cell whose end is known.

    Returns whether the cell is one, its value, and what its decimal mark showed.
    """
    negative = byte_at(text, start) == _MINUS
    at = start + negative
    count = end - at
    word = word_at(text, at) ^ uint64(_ZEROS)
    whole = lowest_bit(_non_digits(word)) >> 3  # the digits before the mark, up to 8
    if whole == count:
        value = float64(int64(_eight_digits(word << uint64(-8 * count & 63))))
        return count > 0, value * (1 - 2 * negative), 0
    count -= 1
    if not (whole < min(count, 8)) & (count <= _MOST_DIGITS) & (byte_at(text, at + whole) == mark):
        return False, 0.0, 0

    # The bytes after the mark move up to close its gap.
    after_mark = ~uint64(0) << uint64(8 * whole)
    word = word & ~after_mark | (word_at(text, at + 1) ^ uint64(_ZEROS)) & after_mark
    digits = others = uint64(0)
    left = count
    while left > 8:
        others |= _non_digits(word)
        digits = digits * uint64(10**8) + _eight_digits(word)
        left -= 8
        word = word_at(text, end - left) ^ uint64(_ZEROS)
    word <<= uint64(64 - 8 * left)
    others |= _non_digits(word)
    digits = digits * uint64(_TENS[uint64(left)]) + _eight_digits(word)
    value = _as_float(digits, count, whole - count)
    return not others, value * (1 - 2 * negative), THREE_DECIMALS if count - whole == 3 else FRACTION


@inlined
def read_number(text: np.ndarray, at: int, mark: int, is_json: bool) -> tuple[int, float, int]:
    """A number of at most 19 digits: its end, its value, and what its decimal mark showed."""
    negative = byte_at(text, at) == _MINUS
    start = at + negative
    at = start
    digits = uint64(0)
    while uint64(byte_at(text, at) - _ZERO) <= uint64(9):
        digits = digits * uint64(10) + uint64(byte_at(text, at) - _ZERO)
        at += 1
    count = at - start
    is_valid = not (is_json & ((count == 0) | (count > 1) & (byte_at(text, start) == _ZERO)))
    exponent = shown = 0
    if byte_at(text, at) == mark:
        end, digits = _digits(text, at + 1, digits)
        exponent = at + 1 - end
        count -= exponent
        is_valid &= exponent < 0
        shown = THREE_DECIMALS if exponent == -3 else FRACTION
        at = end
    while count > _MOST_DIGITS:  # leading zeros do not count
        is_zero = byte_at(text, start) == _ZERO
        if not is_zero | (byte_at(text, start) == mark):
            return -1, 0.0, 0
        count -= is_zero
        start += 1
    if byte_at(text, at) | _LOWER_CASE == _E:
        sign = byte_at(text, at + 1)
        start = at + 1 + ((sign == _MINUS) | (sign == _PLUS))
        at, power = _digits(text, start, uint64(0))
        is_valid &= 0 < at - start < 5
        exponent += -int64(power) if sign == _MINUS else int64(power)
    if not is_valid & (count > 0):
        return -1, 0.0, 0
    value = _as_float(digits, count, exponent)
    return at if value >= 0 else -1, value * (1 - 2 * negative), shown


@inner
def read_word(text: np.ndarray, at: int, stop: int) -> tuple[int, float]:
    """A word for an empty cell or a truth value, in any case, before the byte `stop`, a space or a quote."""
    word = 0
    end = at
    while (byte_at(text, end) > _QUOTE) & (byte_at(text, end) != stop) & (end - at < _LONGEST_WORD):
        byte = byte_at(text, end)
        word = word << 8 | byte | _LOWER_CASE * (uint64(byte - _A) < uint64(26))
        end += 1
    index = 0
    while index < len(_WORDS):
        if _WORDS[uint64(index)] == word:
            return end, _WORD_VALUES[uint64(index)]
        index += 1
    return -1, 0.0


@inner
def _two_digits(text: np.ndarray, at: int) -> int:
    """Their value. Anything else gives one that is too large for any part of a time."""
    tens = byte_at(text, at) - _ZERO
    ones = byte_at(text, at + 1) - _ZERO
    return 10 * tens + ones if (uint64(tens) <= uint64(9)) & (uint64(ones) <= uint64(9)) else 10_000


@inner
def read_time(text: np.ndarray, at: int) -> tuple[int, float, int]:
    """Seconds since 1970 of YYYY-MM-DD[(T| )hh:mm[:ss[.f]][Z|(+|-)hh[[:]mm]]]. With no zone it is UTC."""
    year = 100 * _two_digits(text, at) + _two_digits(text, at + 2)
    month = _two_digits(text, at + 5)
    day = _two_digits(text, at + 8)
    has_dashes = (byte_at(text, at + 4) == _MINUS) & (byte_at(text, at + 7) == _MINUS)
    if not has_dashes & (year >= _FIRST_YEAR) & (year <= _LAST_YEAR) & (month >= 1) & (month <= 12):
        return -1, 0.0, 0
    is_leap = (year % 4 == 0) & ((year % 100 != 0) | (year == 2000))
    is_valid = (day >= 1) & (day <= _DAYS_IN_MONTH[uint64(month)] + (is_leap & (month == 2)))
    # In years that start with March, the leap day comes last, and five months take 153 days.
    year -= month < 3
    month += 9 if month < 3 else -3
    days = 365 * year + year // 4 - year // 100 + year // 400 + (153 * month + 2) // 5 + day - 719_469
    seconds = 86_400 * days
    microseconds = 0
    has_zone = False
    at += 10
    if ((byte_at(text, at) == _T) | (byte_at(text, at) == _SPACE)) & (byte_at(text, at + 3) == _COLON):
        hour = _two_digits(text, at + 1)
        minute = _two_digits(text, at + 4)
        second = 0
        at += 6
        if byte_at(text, at) == _COLON:
            second = _two_digits(text, at + 1)
            at += 3
            if byte_at(text, at) == _POINT:
                end, fraction = _digits(text, at + 1, uint64(0))
                count = end - at - 1
                if not 0 < count <= 9:
                    return -1, 0.0, 0
                microseconds = int64(fraction) * _TENS[uint64(9 - count)] // 1000
                at = end
        is_valid &= (hour < 24) & (minute < 60) & (second < 60)
        seconds += 3600 * hour + 60 * minute + second
        sign = byte_at(text, at)
        has_zone = (sign == _Z) | (sign == _PLUS) | (sign == _MINUS)
        at += sign == _Z
        if (sign == _PLUS) | (sign == _MINUS):
            hour = _two_digits(text, at + 1)
            minute = 0
            at += 3
            minute_at = at + (byte_at(text, at) == _COLON)
            if _two_digits(text, minute_at) < 60:
                minute = _two_digits(text, minute_at)
                at = minute_at + 2
            is_valid &= hour < 24
            seconds += (3600 * hour + 60 * minute) * (1 if sign == _MINUS else -1)
    value = (seconds * 1_000_000 + microseconds) / 1e6
    return (at if is_valid else -1), value, (TIME if has_zone else TIME | NO_ZONE)


@inlined
def read_cell(
    text: np.ndarray, at: int, mark: int, stop: int, is_json: bool, times: bool
) -> tuple[int, float, int]:
    """Any of the three: its end, its value, and what its spelling showed."""
    end, value, shown = read_number(text, at, mark, is_json)
    if end < 0:
        end, value = read_word(text, at, stop)
    elif times & (byte_at(text, end) == _MINUS):
        end, value, shown = read_time(text, at)
    return end, value, shown
