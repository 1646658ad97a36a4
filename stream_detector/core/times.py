"""Times and durations as users write them. Inside, both are whole milliseconds."""

import math
import numbers
import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo

from stream_detector.core.errors import InputError

SECOND_MS = 1000
MINUTE_MS = 60 * SECOND_MS
HOUR_MS = 60 * MINUTE_MS
DAY_MS = 24 * HOUR_MS
WEEK_MS = 7 * DAY_MS

# The years 1000 to 8999: any zone, horizon or duration added to these is still a date.
EARLIEST_MS = -30_610_224_000_000
LATEST_MS = 221_845_392_000_000

# Only abbreviations that mean one offset the world over; CST, IST and BST do not.
_ZONES_BY_HOURS = {
    -8: "pst",
    -7: "pdt mst",
    -6: "mdt",
    -5: "est",
    -4: "edt",
    0: "z utc gmt wet",
    1: "cet west",
    2: "cest eet",
    3: "eest",
    9: "jst kst",
    10: "aest",
    11: "aedt",
}
ZONE_HOURS = {name: hours for hours, names in _ZONES_BY_HOURS.items() for name in names.split()}

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MILLISECOND = timedelta(milliseconds=1)
_UNITS = {"w": WEEK_MS, "d": DAY_MS, "h": HOUR_MS, "m": MINUTE_MS, "s": SECOND_MS, "ms": 1}
_DURATION_PART = re.compile(r"(\d{1,12}(?:\.\d+)?) *(ms|[wdhms]) *")
_NUMBER = re.compile(r"[-+]?\d+(\.\d*)?([eE][-+]?\d+)?")


def parse_time(given: object, zone: tzinfo = UTC) -> int:
    """Unix milliseconds of an RFC 3339 time, or of a Unix time in s, ms, µs or ns.

    The size of a number tells its unit. A time without an offset, or a zone's abbreviation such
    as CET, is in `zone`.
    """
    if isinstance(given, str) and _NUMBER.fullmatch(given.strip()):
        given = int(given) if given.isdigit() and len(given) < 30 else float(given)
    if isinstance(given, numbers.Real) and not isinstance(given, bool):
        time_ms = _from_unix(given if isinstance(given, int) else float(given))
    else:
        try:
            moment = given if isinstance(given, datetime) else _from_text(given)
        except ValueError:
            raise InputError(f"{given!r:.60} is not an RFC 3339 or Unix time") from None
        time_ms = from_datetime(moment if moment.tzinfo else moment.replace(tzinfo=zone))
    if not EARLIEST_MS <= time_ms < LATEST_MS:
        raise InputError(f"the time {given!s:.60} is outside the years 1000 to 8999")
    return time_ms


def _from_text(given: object) -> datetime:
    text = str(given).strip().upper()
    clock, _, word = text.rpartition(" ")
    if (hours := ZONE_HOURS.get(word.lower())) is None:
        return datetime.fromisoformat(text)
    moment = datetime.fromisoformat(clock)
    return moment if moment.tzinfo else moment.replace(tzinfo=timezone(timedelta(hours=hours)))


def _from_unix(number: float) -> int:
    size = abs(number)
    if not size < 1e21:  # NaN too
        return LATEST_MS
    if size < 1e11:
        return math.floor(number * 1000 + 0.5)
    return int(number // (1 if size < 1e14 else 1000 if size < 1e17 else 1_000_000))


def from_datetime(moment: datetime) -> int:
    """Unix milliseconds of a time that has a zone."""
    return (moment - _EPOCH) // _MILLISECOND


def to_datetime(time_ms: int, zone: tzinfo = UTC) -> datetime:
    """A time as the clocks of `zone` show it."""
    return (_EPOCH + int(time_ms) * _MILLISECOND).astimezone(zone)


def format_time(time_ms: int) -> str:
    """RFC 3339 in UTC, with milliseconds only where there are any."""
    precision = "milliseconds" if time_ms % 1000 else "seconds"
    return to_datetime(time_ms).isoformat(timespec=precision)[:-6] + "Z"


def parse_duration(text: str) -> int:
    """Milliseconds of a duration such as `90s`, `15m` or `1d12h`."""
    if not text.strip() or len(text) > 40 or _DURATION_PART.sub("", text.strip()):
        raise InputError(f"{text!r:.60} is not a duration such as '30s', '15m', '2h' or '7d'")
    return round(sum(float(n) * _UNITS[unit] for n, unit in _DURATION_PART.findall(text)))


def format_duration(duration_ms: int) -> str:
    """A duration as `parse_duration` reads it."""
    parts, rest = [], int(duration_ms)
    for unit in ("d", "h", "m", "s", "ms"):
        count, rest = divmod(rest, _UNITS[unit])
        if count:
            parts.append(f"{count}{unit}")
    return "".join(parts) or "0s"
