"""A column of dates, Unix times or spreadsheet serial numbers, as clock readings."""

import re
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_detector.core.errors import InputError
from stream_detector.core.times import (
    DAY_MS,
    EARLIEST_MS,
    HOUR_MS,
    LATEST_MS,
    MINUTE_MS,
    ZONE_HOURS,
)
from stream_detector.ingest.files.options import DateOrder
from stream_detector.ingest.tables.cells import Cells, Shape
from stream_detector.ingest.tables.spellings import (
    COMPACT,
    DURATION,
    NUMERIC_TIME,
    date_match,
    month_number,
)

Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]

_SERIAL_OF_1970 = 25_569
_UNIX_DIGITS = 9
# The day number on which each month begins, from January of the year 1000.
_MONTH_STARTS = np.arange("1000-01", "9000-02", dtype="M8[M]").astype("M8[D]").astype(np.int64)
# A reading of the dates is out when it leaves this many times more of them unreadable.
_DECISIVE = 10


class Moments(NamedTuple):
    """Milliseconds since 1970: in UTC, or where `local` is set on the clock of an unnamed zone."""

    time_ms: Integers
    usable: Mask
    local: Any


def parse_dates(cells: Cells, order: DateOrder | None) -> Moments:
    """Read a column. Raises InputError if it leaves open whether day or month comes first."""
    size = len(cells)
    result = Moments(np.zeros(size, np.int64), np.zeros(size, np.bool_), np.zeros(size, np.bool_))
    dated = [(shape, match) for shape in cells.shapes if (match := date_match(shape.text))]
    open_order = [(shape, match) for shape, match in dated if "one" in match.re.groupindex]
    order = order or _evident_order(open_order)
    parts = [(shape, _from_date(shape, match, order)) for shape, match in dated]
    for shape, moments in parts + _from_numbers(cells):
        for whole, part in zip(result, moments, strict=True):
            whole[shape.rows] = part
    result.usable[(result.time_ms < EARLIEST_MS) | (result.time_ms >= LATEST_MS)] = False
    return result


def duration_seconds(cells: Cells) -> tuple[NDArray[np.float64], Mask]:
    """The seconds in cells such as `00:05:12`, and which cells are such or empty."""
    seconds, usable = np.full(len(cells), np.nan), cells.starts == cells.ends
    for shape in cells.shapes:
        if match := DURATION.fullmatch(shape.text):
            hours, minutes, whole = (shape.digits(*match.span(part)) for part in (1, 2, 3))
            seconds[shape.rows] = (hours * 60 + minutes) * 60 + whole + _fraction(shape, match)
            usable[shape.rows] = True
    return seconds, usable


def _evident_order(dated: list[tuple[Shape, re.Match[str]]]) -> DateOrder:
    """The one order of day, month and year that makes dates of (nearly) all the cells."""
    if not dated:
        return "dmy"
    orders: list[DateOrder] = ["dmy", "mdy"]
    if all(match["mark"] != "." and len(match["year"]) == 2 for _, match in dated):
        orders += ["ymd"] if dated[0][1]["mark"] == "-" else []
    readings = {o: [_from_date(shape, match, o) for shape, match in dated] for o in orders}
    usable = {o: np.concatenate([m.usable for m in readings[o]]) for o in orders}
    best = max(orders, key=lambda o: int(usable[o].sum()))
    rivals = [
        o
        for o in orders
        if (usable[o] & ~usable[best]).sum() * _DECISIVE >= (usable[best] & ~usable[o]).sum()
    ]
    if "dmy" in rivals and all(match["mark"] == "." for _, match in dated):
        return "dmy"  # nobody puts the month first with dots
    for rival in rivals:
        for (shape, _), one, other in zip(dated, readings[best], readings[rival], strict=True):
            if len(differing := np.flatnonzero((one.time_ms != other.time_ms) & one.usable)):
                raise AmbiguousDateError(int(shape.rows[differing[0]]), rivals)
    return best


class AmbiguousDateError(InputError):
    """The cell in `row` is a different date under each of several orders."""

    def __init__(self, row: int, orders: list[DateOrder]) -> None:
        flags = " or ".join(f"--date-order {order}" for order in orders)
        super().__init__(f"does not tell the day from the month; say {flags}")
        self.row = row


def _from_date(shape: Shape, match: re.Match[str], order: DateOrder) -> Moments:
    parts = match.groupdict()

    def field(name: str, absent: int = 0) -> Any:
        return shape.digits(*match.span(name)) if parts.get(name) else absent

    names = {"y": "year", "m": "month", "d": "day"}
    if "one" in parts:
        spoken = "dmy" if order == "ymd" and len(match["year"]) == 4 else order
        names = dict(zip(spoken, ("one", "two", "year"), strict=True))
    year = field(names["y"])
    if len(match[names["y"]]) <= 2:
        year += np.where(year < 69, 2000, 1900)
    month = month_number(match["name"]) if "name" in parts else field(names["m"], 1)
    days, usable = _day_numbers(year, month, field(names["d"], 1))
    hour, minute, second = field("hour"), field("minute"), field("second")
    if parts.get("half"):
        usable &= hour <= 12
        hour = hour % 12 + (12 if parts["half"] == "p" else 0)
    clock_ms = hour * HOUR_MS + minute * MINUTE_MS + second * 1000 + _milliseconds(shape, match)
    usable &= (clock_ms <= DAY_MS) & (minute < 60) & (second <= 60)
    offset_ms = field("zone_hour") * HOUR_MS + field("zone_minute") * MINUTE_MS
    usable &= offset_ms < DAY_MS
    offset_ms *= -1 if parts.get("sign") == "-" else 1
    offset_ms += ZONE_HOURS[parts.get("zone") or "z"] * HOUR_MS
    local = not (parts.get("zone") or parts.get("sign") or shape.text.endswith("9z"))
    return Moments(days * DAY_MS + clock_ms - offset_ms, usable, local)


def _day_numbers(year: Integers, month: Any, day: Any) -> tuple[Integers, Mask]:
    usable = (year >= 1000) & (year < 9000) & (month >= 1) & (month <= 12) & (day >= 1)
    months = np.where(usable, (year - 1000) * 12 + month - 1, 0)
    days = _MONTH_STARTS[months] + day - 1
    return days, usable & (days < _MONTH_STARTS[months + 1])


def _milliseconds(shape: Shape, match: re.Match[str]) -> Any:
    if not match.groupdict().get("fraction"):
        return 0
    start, digits = match.start("fraction"), min(len(match["fraction"]), 3)
    return shape.digits(start, start + digits) * 10 ** (3 - digits)


def _from_numbers(cells: Cells) -> list[tuple[Shape, Moments]]:
    """Cells that are plain numbers. The column as a whole tells what they count."""
    numeric = [(s, match) for s in cells.shapes if (match := NUMERIC_TIME.fullmatch(s.text))]
    most = len(cells) / 2
    compact = [
        (s, _from_compact(s, match)) for s, _ in numeric if (match := COMPACT.fullmatch(s.text))
    ]
    if sum(moments.usable.sum() for _, moments in compact) > 0.9 * _size(numeric) > 0.9 * most:
        return compact
    serial = [(s, match) for s, match in numeric if len(match["whole"]) == 5]
    if _size(serial) > most and not _size([p for p in numeric if len(p[1]["whole"]) == 4]):
        return [(shape, _from_serial(shape, match)) for shape, match in serial]
    unix = [(s, m) for s, m in numeric if len(m["whole"]) >= _UNIX_DIGITS or m["exponent"]]
    # Small numbers are seconds from a start where all are so, and mistakes among real times.
    chosen = numeric if _size(numeric) - _size(unix) > most else unix
    return [(shape, _from_unix(shape, match)) for shape, match in chosen]


def _size(shapes: list[tuple[Shape, Any]]) -> int:
    return sum(len(shape.rows) for shape, _ in shapes)


def _from_compact(shape: Shape, match: re.Match[str]) -> Moments:
    """2026, 202603, 20260315, 202603151200 or 20260315120000."""
    moments, year = _from_date(shape, match, "ymd"), shape.digits(0, 4)
    usable = moments.usable & (year >= 1800) & (year < 2200)
    if not shape.text.isdecimal():  # a data frame writes 20260315.0 if the column has a gap
        usable &= shape.byte_at(len(shape.text) - 1) == ord("0")
    return moments._replace(usable=usable)


def _fraction(shape: Shape, match: re.Match[str]) -> Any:
    start, digits = match.start("fraction"), min(len(match["fraction"] or ""), 15)
    return shape.digits(start, start + digits) / 10.0**digits


def _from_serial(shape: Shape, match: re.Match[str]) -> Moments:
    """Days since 1900, as spreadsheets count. Their few decimals are good for whole seconds."""
    days = shape.digits(*match.span("whole")) - _SERIAL_OF_1970
    seconds = np.rint(_fraction(shape, match) * 86_400).astype(np.int64)
    return Moments(days * DAY_MS + seconds * 1000, np.full(len(days), not match["exponent"]), True)


def _from_unix(shape: Shape, match: re.Match[str]) -> Moments:
    """Seconds, or by their size ms, µs or ns, as `times.parse_time` reads them."""
    whole, fraction = shape.digits(*match.span("whole")), _fraction(shape, match)
    if match["exponent"]:
        number = (whole + fraction) * 10.0 ** shape.digits(*match.span("exponent"))
        whole = np.where(number < 9e18, np.rint(number), -1).astype(np.int64)
        fraction = np.where(number < 1e11, number - whole, 0)
    per_ms = np.where(whole < 10**14, 1, np.where(whole < 10**17, 1000, 1_000_000))
    from_seconds = whole * 1000 + np.floor(fraction * 1000 + 0.5).astype(np.int64)
    return Moments(np.where(whole < 10**11, from_seconds, whole // per_ms), whole >= 0, False)
