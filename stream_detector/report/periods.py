"""The bars of the anomaly histogram."""

from datetime import datetime, timedelta, tzinfo
from typing import Literal

from stream_detector.core.times import HOUR_MS, MINUTE_MS, from_datetime, to_datetime

Period = Literal["hour", "day", "week", "month"] | int


def grain_ms(period: Period) -> int:
    """A length that no bar's edge cuts. Every time zone in use is whole quarter hours from UTC."""
    return period if isinstance(period, int) else 15 * MINUTE_MS


def period_around(time_ms: int, period: Period, zone: tzinfo) -> tuple[int, int]:
    """The start and end of the period that holds `time_ms`. A number is a fixed width in ms."""
    if isinstance(period, int):
        return time_ms // period * period, (time_ms // period + 1) * period
    local = to_datetime(time_ms, zone)
    if period == "hour":
        start_ms = from_datetime(local.replace(minute=0, second=0, microsecond=0))
        return start_ms, start_ms + HOUR_MS
    start = datetime(local.year, local.month, local.day, tzinfo=zone)
    if period == "day":
        end = start + timedelta(days=1)
    elif period == "week":
        start -= timedelta(days=start.weekday())
        end = start + timedelta(weeks=1)
    else:
        start = start.replace(day=1)
        end = (start + timedelta(days=31)).replace(day=1)
    return from_datetime(start), from_datetime(end)
