"""Days that are known to differ: public holidays, and the user's own days."""

import functools
import re
from collections.abc import Iterable, Iterator
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from stream_detector.core.errors import InputError
from stream_detector.core.text import suggestion
from stream_detector.core.times import DAY_MS
from stream_detector.schedule.days import date_of, day_of
from stream_detector.schedule.recurrence import parse_recurrence
from stream_detector.schedule.spans import OnDays

if TYPE_CHECKING:
    from holidays import HolidayBase

_FIRST_DAY = day_of(date(1970, 1, 1))
_END_DAY = day_of(date(2101, 1, 1))
_MAX_CALENDAR_BYTES = 5 * 1024 * 1024
_MAX_CALENDAR_DAYS = 100_000
_MAX_RANGE_DAYS = 366
_DATES = re.compile(r"(\d{4}-\d\d-\d\d)(?: *(?:\.\.|to) *(\d{4}-\d\d-\d\d))?")

OwnDays = tuple[tuple[str, tuple[str, ...]], ...]


class SpecialDays(NamedTuple):
    """Local day numbers from 1970 to 2100, ascending and distinct, and which occasion each is.

    `names[kinds[i]]` names `days[i]`. Days of one name are expected to behave alike.
    """

    days: NDArray[np.int32]
    kinds: NDArray[np.int32]
    names: tuple[str, ...]

    def name_of(self, day: int) -> str | None:
        """The occasion on a local day, if there is one."""
        index = int(np.searchsorted(self.days, day))
        found = index < len(self.days) and self.days[index] == day
        return self.names[self.kinds[index]] if found else None


@functools.lru_cache(maxsize=256)
def special_days(
    holidays: str | None = None, own: OwnDays = (), calendar: Path | None = None, zone: str = "UTC"
) -> SpecialDays:
    """The days of a country or region, of an iCalendar file, and of `own` (name, entries) pairs.

    Where two fall together, own days come before the file's, and those before holidays.
    The arrays are shared: only read them.
    """
    named = dict(_holiday_days(holidays)) if holidays else {}
    if calendar:
        named.update(_calendar_days(calendar, ZoneInfo(zone)))
    for name, entries in own:
        named.update((day, name) for entry in entries for day in own_days(entry))
    days = sorted(day for day in named if _FIRST_DAY <= day < _END_DAY)
    kinds = {name: kind for kind, name in enumerate(sorted({named[day] for day in days}))}
    return SpecialDays(
        np.array(days, np.int32),
        np.array([kinds[named[day]] for day in days], np.int32),
        tuple(kinds),
    )


def check_holidays(place: str) -> str:
    """`place` if it is a country or region, such as `US` or `US-CA`; otherwise an InputError."""
    _holiday_calendar(place, ())
    return place


def own_days(entry: str) -> list[int]:
    """The days of a date, of a range `2026-07-01..2026-07-14`, or of a schedule of whole days."""
    if match := _DATES.fullmatch(entry.strip()):
        try:
            first, last = (day_of(date.fromisoformat(text)) for text in match.groups(match[1]))
        except ValueError as error:
            raise InputError(f"{entry!r} is not a date: {error}") from None
        if not 0 <= last - first < _MAX_RANGE_DAYS:
            raise InputError(f"{entry!r} must run forwards, for at most {_MAX_RANGE_DAYS} days")
        return list(range(first, last + 1))
    recurrence = parse_recurrence(entry)
    if not isinstance(recurrence, OnDays) or recurrence.start_ms or recurrence.length_ms % DAY_MS:
        raise InputError(f"{entry!r} has hours, but special days are whole days")
    days: list[int] = []
    for first in recurrence.days.walk(_FIRST_DAY, 1):
        if first >= _END_DAY:
            break
        start = max(first, days[-1] + 1) if days else first
        days.extend(range(start, first + recurrence.length_ms // DAY_MS))
    return days


def _holiday_days(place: str) -> Iterator[tuple[int, str]]:
    """A day off in lieu has its holiday's name, since it is the one that behaves like it."""
    calendar = _holiday_calendar(place, range(date_of(_FIRST_DAY).year, date_of(_END_DAY).year))
    for when in calendar:
        name = calendar.get_list(when)[0]
        yield day_of(when), re.sub(r" \((observed|estimated)[^)]*\)$", "", name)


def _holiday_calendar(place: str, years: Iterable[int]) -> "HolidayBase":
    import holidays  # slow to load, and most configurations name no country

    country, _, region = place.strip().partition("-")
    countries = holidays.list_supported_countries()
    if country.upper() not in countries:
        hint = _country_hint(country, countries)
        raise InputError(f"{country!r:.60} is not a country code such as 'US' or 'DE-BY'{hint}")
    kind = type(holidays.country_holidays(country.upper()))
    regions = {code: code for code in kind.subdivisions} | dict(kind.subdivisions_aliases)
    code = {name.casefold(): code for name, code in regions.items()}.get(region.casefold())
    if region and code is None:
        known = f"it has {', '.join(kind.subdivisions)}" if regions else "it has none"
        hint = suggestion(region, regions)
        raise InputError(f"{region!r:.60} is not a region of {country.upper()} ({known}){hint}")
    # Names are stored with what was learned, so they must not follow the host's locale.
    language = "en_US" if "en_US" in kind.supported_languages else kind.default_language
    return kind(years=years, subdiv=code, language=language)


def _country_hint(wrong: str, codes: Iterable[str]) -> str:
    from holidays.registry import COUNTRIES

    by_name = {name.replace("_", " "): entry[1] for name, entry in COUNTRIES.items()}
    if len(wrong) <= 3:
        return suggestion(wrong, codes)
    hint = suggestion(wrong, by_name)
    return hint and f"; did you mean '{by_name[hint.split(chr(39))[1]]}'?"


def _calendar_days(path: Path, zone: ZoneInfo) -> dict[int, str]:
    import icalendar
    import recurring_ical_events

    try:
        with path.open("rb") as file:
            data = file.read(_MAX_CALENDAR_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if len(data) > _MAX_CALENDAR_BYTES:
        raise InputError(f"{path}: a calendar may have {_MAX_CALENDAR_BYTES} bytes")
    try:
        calendars = icalendar.Calendar.from_ical(data.decode("utf-8-sig", "replace"), multiple=True)
        if not calendars or any(calendar.name != "VCALENDAR" for calendar in calendars):
            raise ValueError("it has no complete VCALENDAR")
        events = []
        for calendar in calendars:
            _check_rules(calendar)
            query = recurring_ical_events.of(calendar)
            events.append(query.after(date_of(_FIRST_DAY)))
        return _named_days(events, zone)
    except (ValueError, KeyError, TypeError, OverflowError, AttributeError) as error:
        raise InputError(f"{path}: not a usable iCalendar file: {error!s:.200}") from None


def _check_rules(calendar: Any) -> None:
    """Refuse rules that would be passed over in silence, or take for ever to expand."""
    for event in calendar.walk("VEVENT"):
        given = event.get("RRULE", [])
        for rule in given if isinstance(given, list) else [given]:
            text = rule.to_ical().upper()
            is_slow = re.search(rb"FREQ=(DAI|WEEK|MONTH|YEAR)LY", text)
            if not is_slow or re.search(rb"INTERVAL=(-|0+\b)", text):
                name = event.get("SUMMARY", "")
                raise ValueError(f"'{name}' must repeat by days, weeks, months or years")


def _named_days(calendars: list[Iterator[Any]], zone: ZoneInfo) -> dict[int, str]:
    named, count = {}, 0
    for events in calendars:
        for event in events:
            days = _event_days(event["DTSTART"].dt, event["DTEND"].dt, zone)
            if days.start >= _END_DAY:
                break
            if (count := count + len(days)) > _MAX_CALENDAR_DAYS:
                raise ValueError(f"its events cover more than {_MAX_CALENDAR_DAYS} days")
            if str(event.get("STATUS", "")).upper() != "CANCELLED":
                name = " ".join(str(event.get("SUMMARY", "")).split())[:100] or "calendar day"
                named.update(dict.fromkeys(days, name))
    return named


def _event_days(start: date, end: date, zone: ZoneInfo) -> range:
    """The local days that an event touches. Its end is exclusive."""
    first, last = (
        day_of(
            moment.astimezone(zone) if isinstance(moment, datetime) and moment.tzinfo else moment
        )
        for moment in (start, end - timedelta(seconds=1))
    )
    if not isinstance(end, datetime):
        last = day_of(end) - 1
    return range(first, max(first, last) + 1)
