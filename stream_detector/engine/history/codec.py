"""Packs a block of RAW rows into 5 to 12 bytes each, where their records take 48.

Times, values and flags come back exactly. A band is rounded to about a percent of its width,
and always so that the value stays on the same side of each edge.

A row is a header byte and then whatever differs from the row before it, as in Gorilla (Pelkonen
et al., 2015), but in whole bytes. Integers are zigzag varints, as in Protocol Buffers.
"""

import math
import struct
from typing import Any

import numpy as np

from stream_detector.core.compiled import compiled, inner
from stream_detector.core.errors import RunError
from stream_detector.core.schema import Field, Schema
from stream_detector.engine.history.rows import RAW, Rows

MAGIC = b"SDH1"
_HEADER = struct.Struct("<4sI")  # the magic bytes and the number of rows
_MOST_ROW_BYTES = 96

# The header: three flags, two bits for the value's form and three for the band's.
_ANOMALY, _NEW_SERIES, _NEW_STEP = 1, 2, 4
_VALUE_SHIFT, _BAND_SHIFT = 3, 5
_SAME_VALUE, _SAME_DIGITS, _NEW_DIGITS, _WHOLE_VALUE = range(4)
_NO_BAND, _FLAT_BAND, _SIMILAR_BAND, _NEW_BAND, _WHOLE_BAND = range(5)

_POWERS_OF_TEN = 10.0 ** np.arange(7)
_EXACT = 2.0**52
_BAND_BITS = 8  # A band is 2^7 to 2^8 units wide when its unit is chosen.
_LEAST_UNITS, _MOST_UNITS = 96, 384
_LARGEST = 1e200

# What the rows so far have set. `units` is the value as a whole number of its last digit, and
# `below` and `above` are the band's two halves in units of `unit`.
_CURSOR = Schema(
    *(Field(name, "i8") for name in ("at", "series", "first_ms", "time_ms", "step_ms")),
    *(Field(name, "i8") for name in ("bits", "digits", "units", "below", "above")),
    Field("unit", "f8", start=1.0),
).blank()


def pack_rows(rows: Rows) -> bytes:
    """Rows that are grouped by slot, as bytes."""
    data, cursor = np.empty(len(rows) * _MOST_ROW_BYTES, np.uint8), _CURSOR.copy()
    _pack(rows, data, cursor)
    return _HEADER.pack(MAGIC, len(rows)) + data[: cursor["at"][0]].tobytes()


def unpack_rows(block: bytes) -> Rows:
    """What `pack_rows` packed."""
    count, size = _HEADER.unpack_from(block)[1], len(block) - _HEADER.size
    # The margin lets the compiled loop check its place once a row, and not once a byte.
    data = np.zeros(size + _MOST_ROW_BYTES, np.uint8)
    data[:size] = np.frombuffer(block, np.uint8, offset=_HEADER.size)
    rows, cursor = np.zeros(min(count, size), RAW), _CURSOR.copy()
    if _unpack(data, size, rows, cursor) != count or cursor["at"][0] != size:
        raise RunError("the saved history is damaged: a block does not hold what its header says")
    return rows


@compiled
def _pack(rows: Rows, data: Any, cursors: Rows) -> None:
    cursor = cursors[0]
    for row in rows:
        header_at = cursor["at"]
        cursor["at"] += 1
        header = _put_time(row, data, cursor) | _ANOMALY * row["anomaly"]
        header |= _put_value(row["value"], header & _NEW_SERIES != 0, data, cursor) << _VALUE_SHIFT
        data[header_at] = header | _put_band(row, data, cursor) << _BAND_SHIFT


@compiled
def _unpack(data: Any, size: int, rows: Rows, cursors: Rows) -> int:
    cursor = cursors[0]
    for index in range(len(rows)):
        if cursor["at"] >= size:
            return index
        row, header = rows[index], _get_byte(data, cursor)
        row["anomaly"] = header & _ANOMALY != 0
        _get_time(row, header, data, cursor)
        row["value"] = _get_value(header >> _VALUE_SHIFT & 3, data, cursor)
        _get_band(row, header >> _BAND_SHIFT, data, cursor)
    return len(rows)


@inner
def _put_time(row: Any, data: Any, cursor: Any) -> int:
    series, time_ms, flags = 2 * int(row["slot"]) + int(row["imported"]), row["time_ms"], 0
    if series != cursor["series"]:
        _put(series - cursor["series"], data, cursor)
        _put(time_ms - cursor["first_ms"], data, cursor)
        cursor["series"], cursor["first_ms"], flags = series, time_ms, _NEW_SERIES
    elif time_ms - cursor["time_ms"] != cursor["step_ms"]:
        _put(time_ms - cursor["time_ms"] - cursor["step_ms"], data, cursor)
        cursor["step_ms"], flags = time_ms - cursor["time_ms"], _NEW_STEP
    cursor["time_ms"] = time_ms
    return flags


@inner
def _get_time(row: Any, header: int, data: Any, cursor: Any) -> None:
    if header & _NEW_SERIES:
        cursor["series"] += _get(data, cursor)
        cursor["first_ms"] += _get(data, cursor)
        cursor["time_ms"] = cursor["first_ms"]
    else:
        if header & _NEW_STEP:
            cursor["step_ms"] += _get(data, cursor)
        cursor["time_ms"] += cursor["step_ms"]
    row["slot"], row["imported"] = cursor["series"] >> 1, cursor["series"] & 1
    row["time_ms"] = cursor["time_ms"]


@inner
def _put_value(value: float, is_first: bool, data: Any, cursor: Any) -> int:
    """Most values were written as decimals, and take few bytes as a count of their last digit."""
    bits = np.float64(value).view(np.int64)
    if bits == cursor["bits"]:
        return _SAME_VALUE
    cursor["bits"] = bits
    for digits in range(0 if is_first else cursor["digits"], len(_POWERS_OF_TEN)):
        units = np.rint(value * _POWERS_OF_TEN[digits])
        if abs(units) < _EXACT and units / _POWERS_OF_TEN[digits] == value and (units or not bits):
            form = _SAME_DIGITS
            if digits != cursor["digits"]:
                _put(digits, data, cursor)
                cursor["digits"], cursor["units"], form = digits, 0, _NEW_DIGITS
            _put(int(units) - cursor["units"], data, cursor)
            cursor["units"] = int(units)
            return form
    _put_whole(value, data, cursor)
    return _WHOLE_VALUE


@inner
def _get_value(form: int, data: Any, cursor: Any) -> Any:
    if form == _SAME_VALUE:
        return np.int64(cursor["bits"]).view(np.float64)
    if form == _WHOLE_VALUE:
        value = _get_whole(data, cursor)
    else:
        if form == _NEW_DIGITS:
            cursor["digits"], cursor["units"] = _get(data, cursor) % len(_POWERS_OF_TEN), 0
        cursor["units"] += _get(data, cursor)
        value = cursor["units"] / _POWERS_OF_TEN[cursor["digits"]]
    cursor["bits"] = np.float64(value).view(np.int64)
    return value


@inner
def _put_band(row: Any, data: Any, cursor: Any) -> int:
    value, expected, lower, upper = row["value"], row["expected"], row["lower"], row["upper"]
    if math.isnan(expected) and math.isnan(lower) and math.isnan(upper):
        return _NO_BAND
    if expected == value and lower == value and upper == value:
        return _FLAT_BAND
    width, size = upper - lower, abs(value) + abs(expected) + abs(lower) + abs(upper)
    if not (1 / _LARGEST < width < _LARGEST and size / width * _MOST_UNITS < _EXACT):
        return _put_whole_band(row, data, cursor)
    unit, form = cursor["unit"], _SIMILAR_BAND
    if not _LEAST_UNITS * unit <= width < _MOST_UNITS * unit:
        unit, form = math.ldexp(1.0, math.frexp(width)[1] - _BAND_BITS), _NEW_BAND
    scale = 1 / unit
    bottom = math.floor(lower * scale) if value >= lower else math.ceil(lower * scale)
    top = math.ceil(upper * scale) if value <= upper else math.floor(upper * scale)
    if (value < bottom * unit) != (value < lower) or (value > top * unit) != (value > upper):
        return _put_whole_band(row, data, cursor)  # An edge was too small to be scaled.
    middle, cursor["unit"] = int(np.rint(expected * scale)), unit
    below, above = middle - bottom, top - middle
    _put(middle - math.floor(value * scale), data, cursor)
    low, high = below - cursor["below"] + 8, above - cursor["above"] + 8
    cursor["below"], cursor["above"] = below, above
    if form == _SIMILAR_BAND and 0 <= low < 16 and 0 <= high < 16:
        _put_byte(low << 4 | high, data, cursor)
        return _SIMILAR_BAND
    for count in (math.frexp(cursor["unit"])[1] - 1, below, above):
        _put(count, data, cursor)
    return _NEW_BAND


@inner
def _put_whole_band(row: Any, data: Any, cursor: Any) -> int:
    for number in (row["expected"], row["lower"], row["upper"]):
        _put_whole(number, data, cursor)
    return _WHOLE_BAND


@inner
def _get_band(row: Any, form: int, data: Any, cursor: Any) -> None:
    if form <= _FLAT_BAND:
        number = row["value"] if form == _FLAT_BAND else math.nan
        row["expected"] = row["lower"] = row["upper"] = number
    elif form >= _WHOLE_BAND:
        row["expected"] = _get_whole(data, cursor)
        row["lower"] = _get_whole(data, cursor)
        row["upper"] = _get_whole(data, cursor)
    else:
        offset = _get(data, cursor)
        if form == _SIMILAR_BAND:
            changes = _get_byte(data, cursor)
            cursor["below"] += (changes >> 4) - 8
            cursor["above"] += (changes & 15) - 8
        else:
            cursor["unit"] = math.ldexp(1.0, int(_get(data, cursor)))
            cursor["below"] = _get(data, cursor)
            cursor["above"] = _get(data, cursor)
        middle = offset + np.floor(row["value"] * (1 / cursor["unit"]))
        row["expected"] = middle * cursor["unit"]
        row["lower"] = (middle - cursor["below"]) * cursor["unit"]
        row["upper"] = (middle + cursor["above"]) * cursor["unit"]


@inner
def _put_byte(byte: int, data: Any, cursor: Any) -> None:
    data[cursor["at"]] = byte
    cursor["at"] += 1


@inner
def _get_byte(data: Any, cursor: Any) -> int:
    cursor["at"] += 1
    return int(np.int64(data[cursor["at"] - 1]))


@inner
def _put(number: int, data: Any, cursor: Any) -> None:
    """A number of at most 62 bits and a sign."""
    rest, at = (number << 1) ^ (number >> 63), cursor["at"]
    while rest >= 128:
        data[at], rest, at = rest & 127 | 128, rest >> 7, at + 1
    data[at], cursor["at"] = rest, at + 1


@inner
def _get(data: Any, cursor: Any) -> int:
    number = 0
    for shift in range(0, 63, 7):
        byte = _get_byte(data, cursor)
        number |= (byte & 127) << shift
        if byte < 128:
            break
    return (number >> 1) ^ -(number & 1)


@inner
def _put_whole(number: float, data: Any, cursor: Any) -> None:
    bits, at = np.float64(number).view(np.int64), cursor["at"]
    for byte in range(8):
        data[at + byte] = bits >> 8 * byte & 255
    cursor["at"] = at + 8


@inner
def _get_whole(data: Any, cursor: Any) -> Any:
    bits = np.int64(0)
    for byte in range(8):
        bits |= np.int64(_get_byte(data, cursor)) << 8 * byte
    return np.int64(bits).view(np.float64)
