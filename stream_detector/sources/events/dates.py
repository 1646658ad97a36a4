"""The dates of a feed's entries.

feedparser reads a zone that it does not know as UTC, so zones are settled here before it is asked.
"""

import calendar
import re
from zoneinfo import ZoneInfo

from stream_detector.core.errors import InputError
from stream_detector.core.times import HOUR_MS, ZONE_HOURS, from_datetime, to_datetime

# RFC 822, which RSS follows, gives these North American meanings.
_RFC_822 = {"ut": 0, "z": 0, "edt": -4, "est": -5, "cdt": -5, "cst": -6}
_RFC_822 |= {"mdt": -6, "mst": -7, "pdt": -7, "pst": -8}
_ZONE = re.compile(
    r"(?P<clock>.*?\d:\d\d(?::\d\d(?:\.\d+)?)?) ?(?P<half>[AP]M\b)? ?"
    r"(?:(?:GMT|UTC)? ?(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?\b.*"
    r"|\(?(?P<word>[A-Z][\w/]*)\)?(?P<year> \d{4})?)?",
    re.IGNORECASE,
)
_MAX_CHARACTERS = 100


def parse_date(text: str, zone: str | None) -> int | None:
    """Unix milliseconds, or None if `text` is no date. A doubtful zone is an InputError.

    `zone` is the feed's own, if it is known.
    """
    text = " ".join(text[:_MAX_CHARACTERS].split())
    found = _ZONE.fullmatch(text)
    clock_ms = _as_utc(found["clock"] + (found["year"] or "") if found else text)
    if clock_ms is None or found is None:
        return clock_ms
    if found["half"]:
        hour = to_datetime(clock_ms).hour
        clock_ms += (hour % 12 + 12 * (found["half"].upper() == "PM") - hour) * HOUR_MS
    if found["sign"]:
        minutes = int(found["hours"]) * 60 + int(found["minutes"] or 0)
        return clock_ms - int(found["sign"] + "1") * minutes * 60_000
    return _local(clock_ms, zone, found["word"] or "", text)


def _as_utc(clock: str) -> int | None:
    from feedparser.datetimes import _parse_date  # slow to load, and most workers have no feeds

    # Its reader of RSS's dates drops the time of day unless a zone follows.
    is_rfc_822 = re.match(r"(\w+, ?)?\d\d? [A-Za-z]+ \d+ \d+:", clock)
    parsed = _parse_date(f"{clock} GMT" if is_rfc_822 else clock)
    return calendar.timegm(parsed) * 1000 if parsed and 1000 <= parsed[0] < 9000 else None


def _local(clock_ms: int, zone: str | None, word: str, text: str) -> int:
    """The feed's own zone has the first say on an abbreviation: CST is also China's."""
    for fold in (0, 1) if zone else ():
        moment = to_datetime(clock_ms).replace(tzinfo=ZoneInfo(zone or ""), fold=fold)
        if word.upper() in ("", moment.tzname()):
            return from_datetime(moment)
    hours = (ZONE_HOURS | _RFC_822).get(word.lower() or "z")
    if hours is None:
        raise InputError(f"the zone in {text!r:.60} is unknown or ambiguous; set 'timezone'")
    return clock_ms - round(hours * HOUR_MS)
