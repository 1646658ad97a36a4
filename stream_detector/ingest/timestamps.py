"""Timestamps in JSON, which producers spell in more ways than RFC 3339 and Unix time."""

import contextlib
import re
from datetime import datetime, timedelta, timezone, tzinfo

from stream_detector.core.errors import InputError
from stream_detector.core.times import ZONE_HOURS, parse_time
from stream_detector.ingest.tables.spellings import date_match, month_number, shape_of

# As Unix times, these would fall in 1970, 1976 or 2612.
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:(\d\d)(\d\d)(\d\d)?)?(?:\.0)?", re.ASCII)


def read_timestamp(given: object, zone: tzinfo) -> int:
    """Unix milliseconds of what `parse_time` reads, of 20260315, or of a date in words."""
    if isinstance(given, str | int | float) and (compact := _COMPACT.fullmatch(str(given))):
        year, month, day, hour, minute, second = (int(part or 0) for part in compact.groups())
        with contextlib.suppress(ValueError):
            given = datetime(year, month, day, hour, minute, second)
    try:
        return parse_time(given, zone)
    except InputError as error:
        error.field = "timestamp"
        if not isinstance(given, str) or not (match := date_match(shape_of(given.strip()))):
            raise
        if match.groupdict().get("mark", ".") != ".":
            raise InputError(
                f"the time {given!r:.60} does not tell the day from the month; send RFC 3339",
                "timestamp",
            ) from None
        with contextlib.suppress(ValueError):
            return parse_time(_spelled_date(given.strip(), match), zone)
        raise


def _spelled_date(text: str, match: re.Match[str]) -> datetime:
    """The date in `text`, whose shape `match` has taken apart. Raises ValueError if it is none."""
    parts = {name: text[slice(*match.span(name))] for name, x in match.groupdict().items() if x}

    def number(name: str, absent: int = 0) -> int:
        return int(parts.get(name, absent))

    year, hour = number("year"), number("hour")
    if len(parts["year"]) == 2:
        year += 2000 if year < 69 else 1900
    month = month_number(parts["name"]) if "name" in parts else number("month", number("two"))
    if "half" in parts:
        hour = hour % 12 + (12 if parts["half"] in "pP" else 0)
    offset = timedelta(hours=number("zone_hour"), minutes=number("zone_minute"))
    offset *= -1 if parts.get("sign") == "-" else 1
    offset += timedelta(hours=ZONE_HOURS[parts.get("zone", "z").lower()])
    has_zone = "zone" in parts or "sign" in parts or match.string.endswith("9z")
    return datetime(
        year,
        month or 0,
        number("day", number("one", 1)),
        hour,
        number("minute"),
        number("second"),
        int(parts.get("fraction", "")[:6].ljust(6, "0")),
        timezone(offset) if has_zone else None,
    )
