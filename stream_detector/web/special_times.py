"""When a series is expected to differ: its special days, and its special models' schedules."""

from collections.abc import Iterable, Iterator
from datetime import datetime, time
from itertools import islice
from zoneinfo import ZoneInfo

from stream_detector.config.metrics import MetricSettings
from stream_detector.core.times import format_time, from_datetime, to_datetime
from stream_detector.schedule.days import date_of, day_of
from stream_detector.schedule.recurrence import parse_recurrence
from stream_detector.schedule.special_days import special_days
from stream_detector.web.http.replies import Json

_MOST_OF_EACH = 100

_Span = tuple[int, int, str]


def special_times(
    settings: MetricSettings, special_models: Iterable[Json], start_ms: int, end_ms: int
) -> list[Json]:
    """The spans that overlap a range, oldest first; of the days and of each model the first few."""
    zone = ZoneInfo(settings.timezone)
    sources = [_days(settings, zone, start_ms, end_ms)] + [
        _occurrences(model["name"], zone, start_ms, end_ms)
        for model in special_models
        if model["origin"] in ("learned", "operator")
    ]
    spans = sorted(span for source in sources for span in islice(source, _MOST_OF_EACH))
    return [
        {"name": name, "start": format_time(start), "end": format_time(end)}
        for start, end, name in spans
    ]


def _days(settings: MetricSettings, zone: ZoneInfo, start_ms: int, end_ms: int) -> Iterator[_Span]:
    def midnight(day: int) -> int:
        return from_datetime(datetime.combine(date_of(day), time(), zone))

    own = tuple(settings.special_days.items())
    known = special_days(settings.holidays, own, settings.calendar, settings.timezone)
    first, last = (day_of(to_datetime(at, zone).date()) for at in (start_ms, end_ms - 1))
    inside = (first <= known.days) & (known.days <= last)
    for day, kind in zip(known.days[inside].tolist(), known.kinds[inside].tolist(), strict=True):
        yield midnight(day), midnight(day + 1), known.names[kind]


def _occurrences(schedule: str, zone: ZoneInfo, start_ms: int, end_ms: int) -> Iterator[_Span]:
    recurrence = parse_recurrence(schedule)
    span = recurrence.next_span(start_ms, zone)
    while span[0] < end_ms:
        yield *span, schedule
        span = recurrence.next_span(span[1], zone)
