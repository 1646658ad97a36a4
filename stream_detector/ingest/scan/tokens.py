"""The plain tokens of JSON. Each function takes a position and returns the one after its token.

A zero byte comes before the text and after each record in it, and no token holds one. So no loop
needs a bounds check, and FAILED, the position of that first zero, makes every later step fail too.
"""

import math

import numpy as np
from numpy.typing import NDArray

from stream_detector.core.compiled import inner
from stream_detector.core.pointers import CHUNK, Bytes, plain_bytes

FAILED = 0
QUOTE, COMMA, COLON, OPEN, CLOSE, OPEN_LIST, CLOSE_LIST = b'",:{}[]'
_SPACE = ord(" ")
_WHITE_SPACE = sum(1 << byte for byte in b" \t\n\r")
_MINUS, _PLUS, _POINT, _ZERO, _NINE, _E, _T, _Z = b"-+.09eTZ"
_SMALL = 0x20  # the bit that makes a capital letter small
_MAX_NUMBER_BYTES = 40
_EXACT_DIGITS = 15
_POWERS_OF_TEN = np.array([float(10**power) for power in range(_EXACT_DIGITS)])
_DAYS_BEFORE_MONTH = np.cumsum([0, 0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
_DAYS_BEFORE_1970 = 719_162


def word(text: bytes) -> NDArray[np.uint8]:
    """A constant for `starts_with`."""
    return np.frombuffer(text, np.uint8).copy()


_LEAST_TIME, _MOST_TIME = word(b'"1000-00-00 00:00:00'), word(b'"2999-19-39T29:59:59')
_LEAST_OFFSET, _MOST_OFFSET = word(b"+00:00"), word(b"-19:59")


@inner
def after_space(text: Bytes, at: int) -> int:
    """Pass white space."""
    while text[at] <= _SPACE and _WHITE_SPACE >> text[at] & 1:
        at += 1
    return at


@inner
def after_mark(text: Bytes, at: int, mark: int) -> int:
    """Pass a punctuation mark and the white space around it."""
    at = after_space(text, at)
    return after_space(text, at + 1) if text[at] == mark else FAILED


@inner
def after_string(text: Bytes, at: int) -> int:
    """Pass a string that has no escapes, and so is spelled as a series key spells it."""
    if text[at] != QUOTE:
        return FAILED
    at, count = at + 1, CHUNK
    while count == CHUNK:
        count = plain_bytes(text, at)
        at += count
    return at + 1 if text[at] == QUOTE else FAILED


@inner
def starts_with(text: Bytes, at: int, wanted: NDArray[np.uint8]) -> bool:
    """Whether `wanted` is at `at`."""
    length = 0
    while length < len(wanted) and text[at + length] == wanted[length]:
        length += 1
    return length == len(wanted)


@inner
def _after_digits(text: Bytes, at: int) -> int:
    start = at
    while _ZERO <= text[at] <= _NINE:
        at += 1
    return at if at > start else FAILED


@inner
def after_whole_number(text: Bytes, at: int) -> int:
    """Pass digits that have no needless zero before them."""
    return at + 1 if text[at] == _ZERO else _after_digits(text, at)


@inner
def after_number(text: Bytes, start: int) -> int:
    """Pass a number too short to overflow a double."""
    at = after_whole_number(text, start + 1 if text[start] == _MINUS else start)
    if text[at] == _POINT:
        at = _after_digits(text, at + 1)
    if text[at] | _SMALL == _E:
        exponent = at + 2 if text[at + 1] == _MINUS or text[at + 1] == _PLUS else at + 1
        at = _after_digits(text, exponent)
        if at > exponent + 2:
            return FAILED
    return at if at - start <= _MAX_NUMBER_BYTES else FAILED


@inner
def short_number(text: Bytes, start: int, end: int) -> float:
    """The value of a number that `after_number` has passed, or NaN if it is not a short one.

    Up to 15 digits, and a power of ten that small, are exact as doubles. So their quotient is
    rounded correctly (Clinger, "How to read floating point numbers accurately", 1990).
    """
    first = start + (text[start] == _MINUS)
    if end - first > _EXACT_DIGITS:
        return math.nan
    digits = decimals = 0
    while first < end:
        if _ZERO <= text[first] <= _NINE:
            digits = digits * 10 + (text[first] & 0xF)
        elif text[first] == _POINT:
            decimals = end - first - 1
        else:
            return math.nan
        first += 1
    number: float = digits / _POWERS_OF_TEN[decimals]
    # Whether a zero keeps its minus depends on how it is written.
    return number if text[start] != _MINUS else -number if digits else math.nan


@inner
def _digits(text: Bytes, at: int, count: int) -> int:
    """The number that `count` digits make, with zeros for any that are not there."""
    number = 0
    while count > 0:
        number, count = number * 10, count - 1
        if _ZERO <= text[at] <= _NINE:
            number, at = number + (text[at] & 0xF), at + 1
    return number


@inner
def unix_time(text: Bytes, start: int) -> tuple[int, int]:
    """Pass a Unix time in s, ms, µs or ns, and give its milliseconds as `parse_time` would."""
    at = after_whole_number(text, start)
    digits = at - start
    if at == FAILED or digits > 19 or (digits == 19 and text[start] == _NINE):
        return FAILED, 0
    whole = _digits(text, start, digits)
    if digits > 11:
        return at, whole // (1 if digits <= 14 else 1000 if digits <= 17 else 1_000_000)
    if text[at] != _POINT:
        return at, whole * 1000
    end = _after_digits(text, at + 1)
    fraction = _digits(text, at + 1, 5)
    # So near half a millisecond, the rounding depends on the nearest double.
    if digits > 10 or 49 <= fraction % 100 <= 50:
        return FAILED, 0
    return end, whole * 1000 + (fraction + 50) // 100


@inner
def may_be_compact_date(text: Bytes, start: int, end: int) -> bool:
    """Whether a number could be a date such as 20260315, with or without a time of day."""
    return end - start in (8, 12, 14) and 19 <= _pair(text, start) <= 20


@inner
def _after_form(text: Bytes, at: int, least: NDArray[np.uint8], most: NDArray[np.uint8]) -> int:
    """Pass characters that each lie between their counterparts in `least` and `most`."""
    length = 0
    while length < len(least) and least[length] <= text[at + length] <= most[length]:
        length += 1
    return at + length if length == len(least) else FAILED


@inner
def _pair(text: Bytes, at: int) -> int:
    number: int = (text[at] & 0xF) * 10 + (text[at + 1] & 0xF)
    return number


@inner
def _day_number(year: int, month: int, day: int) -> int:
    """Days since 1970. A day past the month's end runs into the next month."""
    years = year if month > 2 else year - 1
    leap_days = years // 4 - years // 100 + years // 400
    days: int = (year - 1) * 365 + leap_days + _DAYS_BEFORE_MONTH[month] + day - 1
    return days - _DAYS_BEFORE_1970


@inner
def rfc3339_time(text: Bytes, quote: int, local_is_utc: bool) -> tuple[int, int]:
    """Pass a time in quotes, and give its Unix milliseconds."""
    at = _after_form(text, quote, _LEAST_TIME, _MOST_TIME)
    if at == FAILED or (text[quote + 11] != _T and text[quote + 11] != _SPACE):
        return FAILED, 0
    year = _pair(text, quote + 1) * 100 + _pair(text, quote + 3)
    month, day, hour = _pair(text, quote + 6), _pair(text, quote + 9), _pair(text, quote + 12)
    if year == 1000 or month < 1 or month > 12 or day < 1 or hour > 23:
        return FAILED, 0
    days = _day_number(year, month, day)
    minutes = (days * 24 + hour) * 60 + _pair(text, quote + 15)
    time_ms = minutes * 60_000 + _pair(text, quote + 18) * 1000
    if text[at] == _POINT:
        time_ms += _digits(text, at + 1, 3)
        at = _after_digits(text, at + 1)
    if text[at] == _Z:
        at += 1
    elif text[at] != COMMA and _after_form(text, at, _LEAST_OFFSET, _MOST_OFFSET) != FAILED:
        offset_ms = (_pair(text, at + 1) * 60 + _pair(text, at + 4)) * 60_000
        time_ms += offset_ms if text[at] == _MINUS else -offset_ms
        at += len(_LEAST_OFFSET)
    elif not local_is_utc:
        return FAILED, 0
    whole = text[at] == QUOTE and days < _day_number(year, month + 1, 1)
    return (at + 1 if whole else FAILED), time_ms
